"""A linear problem mapped to [0, 1], with its data sampled at the collocation points.

With x = start + L·t, a derivative of order a gains the factor L^-a. So the equation of Pellegrino,
Pezza and Pitolli, section 1, with any lower derivatives added, becomes

    D^γ y + L^γ·f·y + Σ_i L^(γ-a_i)·c_i·D^(a_i) y = L^γ·g,    0 < t < 1,

with the conditions Σ_k [left_k·y⁽ᵏ⁾(0) + right_k·y⁽ᵏ⁾(1)] = values, each scaled to a largest weight
of 1. In the problem's own units, the equations on a short interval would drown the conditions.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.pytrees import all_finite
from ..._types.functions import sample
from ..._types.problems import LinearProblem
from ..._types.rows import Rows
from ..posing.conditions import functional_orders, square_rows
from ..posing.harmless import Orders, finite_or_zero, safe_length


class SampledProblem(NamedTuple):
    """The problem as arrays alone. A condition that the order does not need is a row of zeros.

    `left`, `right` and `values` hold the conditions, and are already scaled.
    """

    order: Array
    lower_orders: Array
    start: Array
    length: Array
    left: Array
    right: Array
    values: Array
    data: list[Array]  # g, f and each c_i: one number, or one for each point
    valid: Array

    def scaled(self) -> Self:
        """The problem with each datum times its power of L, or with zeros if it is invalid.

        A scaled datum that is not finite makes the problem invalid.
        """
        powers = self.order - jnp.concatenate([jnp.zeros(2), self.lower_orders])
        pairs = list(zip(self.data, self.length**powers, strict=True))
        valid = self.valid & all_finite([datum * factor for datum, factor in pairs])
        data = [jnp.where(valid, datum, 0.0) * factor for datum, factor in pairs]
        return self._replace(data=data, valid=valid)


def pose(problem: LinearProblem, points: Array, valid: Array) -> SampledProblem:
    """The problem at these `points` of [0, 1]. Its data have yet to be `scaled`."""
    structure = problem._structure()
    orders = Orders.of(problem, structure)
    length = safe_length(problem)
    start = finite_or_zero(problem.start)
    rows = Rows.of(problem, structure)
    left, right, values = square_rows(rows, orders.main, functional_orders(problem), length)
    x = start + length * points
    data = [sample(name, datum, x) for name, datum in problem._functions_of_x().items()]
    if any(map(np.iscomplexobj, [values, *data])):
        raise ValueError(
            "CardinalSplines solves a real problem only. Use the default method, Adaptive."
        )
    return SampledProblem(
        order=orders.main[0],
        lower_orders=orders.lower[1:, 0],
        start=start,
        length=length,
        left=left[0, :, :, 0] * rows.unknowns(orders.main)[0],
        right=right[0, :, :, 0],
        values=values[0],
        data=data,
        valid=valid,
    )
