"""A problem's numbers, with each invalid one swapped for a harmless one before any arithmetic.

Masking a NaN afterwards would not mask its gradient. Each is replaced on its own fault alone, so
what a batch shares is still computed once.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._kernels.shapes import PerOrder, PerTerm, Scalar
from ..._tracing.values import array_module
from ..._types.problems import Problem
from ..._types.rows import depth
from ..._types.structure import Structure


def or_else(is_usable: ArrayLike, value: ArrayLike, harmless: ArrayLike) -> Array:
    """`where`, in NumPy if all are known."""
    return array_module(is_usable, value, harmless).where(is_usable, value, harmless)


def finite_or_zero(value: ArrayLike) -> Array:
    return or_else(array_module(value).isfinite(value), value, 0.0)


def safe_length(problem: Problem) -> Scalar:
    return or_else((problem.length > 0) & (problem.length < np.inf), problem.length, 1.0)


class Orders(NamedTuple):
    """The last axis runs over the entries of y, and has length 1 if they all share their orders."""

    main: PerOrder  # γ
    lower: PerTerm  # 0 for y itself, then the equation's lower orders

    @classmethod
    def of(cls, problem: Problem, structure: Structure) -> "Orders":
        main, *lower = map(structure.per_entry, [problem._order, *problem._lower_orders()])
        shape = np.broadcast_shapes(main.shape, *(one.shape for one in lower))
        main = or_else((main > 0) & (main <= depth(problem)), main, 0.5) + np.zeros(shape)
        lower = [np.zeros(shape), *(or_else((a >= 0) & (a < main), a, 0.0) for a in lower)]
        return cls(main, array_module(lower).stack(lower))
