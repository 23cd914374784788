"""The collocation system A·Y = b of Pellegrino, Pezza and Pitolli, section 5.

With the basis functions B_ℓ(x) = B_n(x/h - ℓ), the point x_r = r·δ has the row

    A[r, ℓ] = D^γ B_ℓ(x_r) + f(x_r)·B_ℓ(x_r) + Σ_i c_i(x_r)·D^(a_i) B_ℓ(x_r),    b[r] = g(x_r),

and each condition adds one more. An operator's value on B_ℓ depends only on the distance from B_ℓ's
left end, and on how many of its pieces lie left of 0, where Caputo's derivative does not see them.
So each operator is stored as a short table: table[m, d] is its value d steps of δ past a spline's
left end, on that spline without its first m pieces. Its matrix is

    table[max(-ℓ, 0), r - ℓ·h/δ].
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.implicit import forward_in_scalar
from .basis import piece_values, pieces, split_order, table_weights
from .grid import SplineGrid
from .posing import SampledProblem


def _skew(rows: Array, step: int) -> Array:
    """Row k moved k·step places to the right. Unlike a gather, it has a cheap transpose."""
    count, width = rows.shape
    padded = jnp.pad(rows, ((0, 0), (0, step * count))).reshape(-1)
    return padded[: len(padded) - step * count].reshape(count, -1)[:, :width]


def _table(grid: SplineGrid, by_piece: Array) -> Array:
    """table[m, d] = Σ_(p≥m) by_piece[p, d - p·h/δ]. `by_piece` counts from each piece's start."""
    return jnp.triu(jnp.ones((len(by_piece),) * 2)) @ _skew(by_piece, grid.points_per_cell)


def _distances(grid: SplineGrid) -> np.ndarray:
    """The distance d·δ/h, in cells, of each column of a table."""
    steps = (grid.max_cells + grid.max_degree) * grid.points_per_cell
    return np.arange(steps + 1) / grid.points_per_cell


def _value_table(grid: SplineGrid) -> Array:
    """The table of the identity operator."""
    s = _distances(grid)
    values = piece_values(pieces(grid.degree, grid.max_degree), s.clip(0, 1))
    return _table(grid, jnp.where((s > 0) & (s <= 1), values.T, 0.0))


def _caputo_table(grid: SplineGrid, order: Array) -> Array:
    """The table of D^order. Reverse mode stores only the table's derivative in the order."""
    return forward_in_scalar(_integrate_pieces, order, grid)


def _integrate_pieces(order: Array, grid: SplineGrid) -> Array:
    """The table of D^order = h^-order·I^β·(d/ds)^m, by the formulas of `basis.py`."""
    whole, beta = split_order(order)
    ends = pieces(grid.degree, grid.max_degree, whole) * grid.cells**order
    weights = table_weights(grid.max_degree + 1, beta, _distances(grid))
    return _table(grid, jnp.einsum("epk,dek->pd", ends, weights))


def _condition_rows(grid: SplineGrid, posed: SampledProblem) -> Array:
    """Σ_k [left_k·B_ℓ⁽ᵏ⁾(0) + right_k·B_ℓ⁽ᵏ⁾(1)], for each condition and each ℓ."""
    ends = grid.local_pieces()

    def at_end(end: int, weights: Array, first_column: Array | int) -> Array:
        depth = min(weights.shape[1], grid.max_degree + 1)
        scaled = weights[:, :depth] * (1.0 * grid.cells) ** np.arange(depth)
        place = grid.columns == first_column + jnp.arange(grid.max_degree + 1)[:, None]
        return scaled @ ends[end, :, :depth].T @ place

    return at_end(0, posed.left, 0) + at_end(1, posed.right, grid.cells - 1)


def _gather(grid: SplineGrid, table: Array) -> Array:
    """The matrix of the operator that has this table. `shift` is the ℓ of each column."""
    shift = jnp.asarray(grid.columns) - grid.degree
    reach = jnp.maximum(jnp.asarray(grid.steps)[:, None] - grid.points_per_cell * shift, 0)
    return table.reshape(-1).at[jnp.maximum(-shift, 0) * table.shape[1] + reach].get(mode="clip")


def _convolve(grid: SplineGrid, table: Array, x: Array) -> Array:
    """`_gather(grid, table) @ x`, without the matrix.

    The splines with ℓ ≥ 0 are shifts of one, so their sum is a convolution, which is taken as one
    matrix product over blocks of √cells splines. Each spline with ℓ < 0 is then added alone.
    """
    step = grid.points_per_cell
    points = len(grid.steps)
    block = math.isqrt(grid.max_cells)
    inner = jnp.take(x, grid.degree + np.arange(grid.max_cells), mode="clip")
    inner = jnp.pad(inner, (0, -len(inner) % block)).reshape(-1, block)
    shifted = _skew(jnp.broadcast_to(table[0, 1 : points + 1], (block, points)), step)
    total = _skew(inner @ shifted, step * block).sum(axis=0)
    for m in range(1, grid.max_degree + 1):
        total += table[m, step * m + 1 :][:points] * x[grid.degree - m]
    return total


class SplineSystem(NamedTuple):
    """A and b: the equations, the conditions, and rows that pin each padded unknown to zero."""

    grid: SplineGrid
    terms: list[tuple[Array, Array]]  # a coefficient at the points, and its operator's table
    conditions: Array
    b: Array

    @classmethod
    def of(cls, grid: SplineGrid, posed: SampledProblem) -> "SplineSystem":
        """The system of a `scaled` problem. All terms with constant coefficients share a table."""
        g, *coefficients = posed.data
        lower = [_value_table(grid), *(_caputo_table(grid, a) for a in posed.lower_orders)]
        pairs = list(zip(coefficients, lower, strict=True))
        constant = _caputo_table(grid, posed.order) + sum(c * t for c, t in pairs if not c.ndim)
        terms = [(jnp.ones(()), constant), *((c, table) for c, table in pairs if c.ndim)]
        pins = jnp.zeros(len(grid.columns) * grid.is_padded)
        b = jnp.concatenate([jnp.where(grid.is_point, g, 0.0), posed.values, pins])
        return cls(grid, terms, _condition_rows(grid, posed), b)

    def matrix(self) -> Array:
        grid = self.grid
        equations = sum(c.reshape(-1, 1) * _gather(grid, table) for c, table in self.terms)
        equations = jnp.where(grid.is_point[:, None] & grid.is_spline, equations, 0.0)
        pins = [jnp.diag(1.0 - grid.is_spline)] if grid.is_padded else []
        return jnp.concatenate([equations, self.conditions, *pins])

    def times(self, x: Array) -> Array:
        """A·x without forming A, which makes derivatives several times faster."""
        grid, used = self.grid, jnp.where(self.grid.is_spline, x, 0.0)
        equations = sum(c * _convolve(grid, table, used) for c, table in self.terms)
        equations = jnp.where(grid.is_point, equations, 0.0)
        pins = [x - used] if grid.is_padded else []
        return jnp.concatenate([equations, self.conditions @ x, *pins])
