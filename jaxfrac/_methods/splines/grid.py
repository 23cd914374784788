"""The spline space and its collocation points, on [0, 1].

With the degree n and the step h = 1/cells (Pellegrino, Pezza and Pitolli, sections 2 and 5),

    the basis is       B_n(x/h - ℓ),    ℓ = -n, ..., cells - 1,     one for each column;
    the points are     x_r = r·δ,       r = 1, ..., 1/δ,            one for each row,

where δ = h/points_per_cell. The last point, x = 1, is left out unless `include_end`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.pytrees import Node
from ..._tracing.values import array_module
from .basis import pieces


class SplineGrid(Node):
    """The sizes of the method. Arrays are padded to the two maxima, so sizes may be traced."""

    # Each of these is None if that size is not padded, so that the compiler knows its value.
    traced_degree: Array | None
    traced_cells: Array | None
    max_degree: int
    max_cells: int
    points_per_cell: int
    include_end: bool

    _static = ("max_degree", "max_cells", "points_per_cell", "include_end")

    @property
    def degree(self) -> int | Array:
        return self.max_degree if self.traced_degree is None else self.traced_degree

    @property
    def cells(self) -> int | Array:
        return self.max_cells if self.traced_cells is None else self.traced_cells

    @property
    def is_padded(self) -> bool:
        return self.traced_degree is not None or self.traced_cells is not None

    def count_points(self, cells: int | Array) -> int | Array:
        """How many collocation points that many cells have."""
        return cells * self.points_per_cell - (not self.include_end)

    @property
    def steps(self) -> np.ndarray:
        """The r of each collocation point r·δ."""
        return 1 + np.arange(int(self.count_points(self.max_cells)))

    @property
    def is_point(self) -> np.ndarray | Array:
        """Which rows are not padding."""
        return self.steps <= self.count_points(self.cells)

    @property
    def points(self) -> Array:
        """The collocation points on [0, 1]; padding repeats the last."""
        steps = array_module(self.cells).minimum(self.steps, self.count_points(self.cells))
        return steps / (self.cells * self.points_per_cell)

    @property
    def columns(self) -> np.ndarray:
        """The ℓ + n of each basis function."""
        return np.arange(self.max_cells + self.max_degree)

    @property
    def is_spline(self) -> np.ndarray | Array:
        """Which columns are not padding."""
        return self.columns < self.cells + self.degree

    def local_pieces(self, derivative: int | Array = 0) -> Array:
        """The pieces of the n + 1 splines that are not zero on a cell, in their columns' order.

        They are given as `ends`, their derivatives at the cell's two ends (`basis.py`).
        """
        piece = self.degree - jnp.arange(self.max_degree + 1)
        ends = pieces(self.degree, self.max_degree, derivative)
        return jnp.where((piece >= 0)[:, None], ends[:, piece], 0.0)
