"""A spline solution, and its derivatives and integrals, at any point.

With s = x/h (Pellegrino, Pezza and Pitolli, sections 3 and 5),

    y(x) = Σ_ℓ Y_ℓ·B_n(s - ℓ),    D^γ y(x) = h^-γ·Σ_cells I^β P_cell(s - cell),

where m = ⌈γ⌉, β = m - γ, and P_cell is the polynomial piece of (d/ds)^m y on that cell. An integral
has m = 0. `basis.py` has the formula for I^β P.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._tracing.loops import map_in_blocks
from ..._types.curve import Curve
from .basis import piece_integrals, spline_values, split_order
from .grid import SplineGrid

# Points are taken in blocks of about this many pairs of a point and a cell, to bound the memory.
_BLOCK_PIECES = 2**16


class SplineCurve(Curve):
    """y(x) = Σ_i coefficients[i]·B_n(x/h - i + n), so that i = ℓ + n."""

    grid: SplineGrid
    coefficients: Array

    def values(self, offset: Array) -> Array:
        return self._whole_derivative(offset / self.length * self.grid.cells, 0)[:, None]

    def derivative(self, offset: Array, order: Array, max_integral: int) -> Array:
        grid, s = self.grid, offset / self.length * self.grid.cells
        whole, beta = (0, -order[0]) if max_integral else split_order(order[0])
        cell = jnp.arange(grid.max_cells)
        local = self.coefficients[cell[:, None] + jnp.arange(grid.max_degree + 1)]
        ends = jnp.where((cell < grid.cells)[:, None], local @ grid.local_pieces(whole), 0.0)
        at_points = jax.vmap(lambda at: piece_integrals(ends, beta, at - cell).sum())
        integral = map_in_blocks(at_points, s, _BLOCK_PIECES // len(cell))
        # At s = 0 the integral is empty, but a derivative of whole order has a value.
        at_origin = jnp.where(beta == 0, self._whole_derivative(s, whole), 0.0)
        values = jnp.where(s == 0, at_origin, integral)
        return (values * (grid.cells / self.length) ** order[0])[:, None]

    def unknowns(self) -> Array:
        return self.coefficients

    def _whole_derivative(self, s: Array, whole: Array | int) -> Array:
        return spline_values(self.grid.local_pieces(whole), self.coefficients, self.grid.cells, s)
