"""A linear problem on [0, 1], with its data sampled at the collocation points."""

from typing import Any, NamedTuple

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
    """The conditions are left·y⁽ᵏ⁾(0) + right·y⁽ᵏ⁾(1) = values. A surplus one is a row of zeros."""

    order: Array
    lower_orders: Array
    start: Array
    length: Array
    left: Array
    right: Array
    values: Array
    data: list[Any]  # g, f and each c: one number, or one for each point
    valid: Array

    def scaled_data(self) -> tuple[Array, list[Array], Array]:
        """g, the coefficient of y and of each lower derivative, and whether all are finite."""
        powers = self.order - jnp.concatenate([jnp.zeros(2), self.lower_orders])
        factors = self.length**powers
        is_finite = all_finite(
            [datum * factor for datum, factor in zip(self.data, factors, strict=True)]
        )
        g, *coefficients = (
            jnp.where(self.valid & is_finite, datum, 0.0) * factor
            for datum, factor in zip(self.data, factors, strict=True)
        )
        return g, coefficients, is_finite


def pose(problem: LinearProblem, points: Any, valid: Any) -> SampledProblem:
    """`points` lie in [0, 1]."""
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
    left = left[0, :, :, 0] * rows.unknowns(orders.main)[0]
    return SampledProblem(
        orders.main[0],
        orders.lower[1:, 0],
        start,
        length,
        left,
        right[0, :, :, 0],
        values[0],
        data,
        valid,
    )
