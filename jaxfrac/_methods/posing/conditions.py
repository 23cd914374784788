"""A problem's conditions as a square linear system, with one row for each initial value:

    Σ_k left_k·y⁽ᵏ⁾(0) + Σ_j far_j·ℓ_j(y) = values.

The boundary functional ℓ_j(y) = D^(a_j) y(x_j) is taken at the end or at an inner point. A negative
a_j is an integral. In the scaled x of `posed.py`, a derivative of order a is unit^a times the
user's, so its weight is divided by unit^a.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import Initial, PerOrder, Scalar
from ..._tracing.values import array_module
from ..._types.problems import Problem
from ..._types.rows import Rows, functionals
from .harmless import finite_or_zero


def functional_orders(problem: Problem) -> Float[Array, " functionals"]:
    """The order a_j of each boundary functional."""
    orders = [finite_or_zero(functional.order) for functional in functionals(problem)]
    return array_module(orders).asarray(orders)


def square_rows(rows: Rows, order: PerOrder, far_orders: ArrayLike, unit: Scalar) -> Rows:
    """Scale the conditions, and give each block one row for each y⁽ᵏ⁾(0).

    A block is one entry of y, or all of them if a weight is a matrix (`_types/rows.py`). The value
    y⁽ᵏ⁾(0) is unknown if k < γ. The n-th unknown gets the n-th of the binding rows, which are those
    that constrain y, divided by its largest weight. Each other value gets the row y⁽ᵏ⁾(0) = 0.
    """
    blocks, _, derivatives, width = rows.left.shape
    is_unknown = rows.unknowns(order).reshape(blocks, -1)
    binding = rows.binding(order)
    left, far, values = map(finite_or_zero, rows)
    left = left / (unit ** np.arange(derivatives))[:, None]
    far = far / (unit**far_orders)[:, None]
    scale = nonzero(largest(array_module(left, far).concatenate([left, far], axis=2), axis=(2, 3)))

    # pairing[b, s, r] takes row r to the place s, in block b. A product, unlike indexing by a mask,
    # has a fixed shape when the order is traced.
    is_paired = is_unknown.cumsum(axis=1)[:, :, None] == binding.cumsum(axis=1)[:, None, :]
    pairing = (is_paired & is_unknown[:, :, None] & binding[:, None, :]) / scale[:, None, :]

    def reordered(part: Array) -> Array:
        return array_module(pairing, part).einsum("bsr,br...->bs...", pairing, part)

    left, far, values = map(reordered, (left, far, values))
    identity = np.eye(derivatives * width).reshape(-1, derivatives, width)
    return Rows(left + identity * ~is_unknown[:, :, None, None], far, values)


class Conditions(NamedTuple):
    """The linear system of this module's docstring, for all the entries of y together."""

    left: Float[Array, "rows depth entries"]
    far: Float[Array, "rows functionals entries"]
    values: Float[Array, " rows"]

    @classmethod
    def none(cls, entries: int) -> "Conditions":
        """The empty system of an initial-value problem."""
        empty = array_module().zeros((0, 0, entries))
        return cls(empty, empty, empty.reshape(0))

    @classmethod
    def of(cls, rows: Rows) -> "Conditions":
        """Join the blocks that `square_rows` gives into one block-diagonal system."""
        blocks, count, _, width = rows.left.shape

        def joined(part: Array) -> Array:
            spread = part[:, :, :, None, :] * np.eye(blocks)[:, None, None, :, None]
            return spread.reshape(blocks * count, part.shape[2], blocks * width)

        return cls(joined(rows.left), joined(rows.far), rows.values.reshape(-1))

    def weigh(self, initial: Initial, functionals: Array) -> Float[Array, "*columns rows"]:
        """Σ left·initial + Σ far·functionals. Both arguments may have more axes in front."""
        near = (self.left * initial[..., None, :, :]).sum(axis=(-2, -1))
        return near + (self.far * functionals[..., None, :, :]).sum(axis=(-2, -1))
