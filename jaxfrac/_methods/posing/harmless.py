"""A problem's numbers, with each invalid one replaced by a harmless one before any arithmetic.

A traced number cannot raise an error, and masking a NaN afterwards would not mask its gradient. A
number is replaced only if it is invalid itself, and not whenever the problem is. So under `vmap`, a
number that the batch shares stays unbatched, and what follows from it is computed once.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._kernels.shapes import PerOrder, PerTerm, Scalar
from ..._tracing.values import array_module
from ..._types.inputs import is_positive
from ..._types.problems import Problem
from ..._types.rows import depth
from ..._types.structure import Structure


def or_else(is_usable: ArrayLike, value: ArrayLike, harmless: ArrayLike) -> Array:
    """`value` where it is usable, and `harmless` elsewhere. Concrete arguments stay in NumPy."""
    return array_module(is_usable, value, harmless).where(is_usable, value, harmless)


def finite_or_zero(value: ArrayLike) -> Array:
    return or_else(array_module(value).isfinite(value), value, 0.0)


def safe_length(problem: Problem) -> Scalar:
    """The length of the interval, or 1 unless that is positive and finite."""
    return or_else(is_positive(problem.length), problem.length, 1.0)


class Orders(NamedTuple):
    """The orders of the equation. The last axis has length 1 if all entries of y share them."""

    main: PerOrder  # γ
    lower: PerTerm  # 0 for y itself, then the equation's lower orders

    @classmethod
    def of(cls, problem: Problem, structure: Structure) -> "Orders":
        """A γ outside (0, depth] becomes 1/2, and a lower order outside [0, γ) becomes 0."""
        main, *lower = map(structure.per_entry, [problem._order, *problem._lower_orders()])
        shape = np.broadcast_shapes(main.shape, *(one.shape for one in lower))
        main = or_else((main > 0) & (main <= depth(problem)), main, 0.5) + np.zeros(shape)
        lower = [or_else((a >= 0) & (a < main), a, 0.0) for a in lower]
        return cls(main, array_module(lower).stack([np.zeros(shape), *lower]))
