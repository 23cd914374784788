"""A solution between the nodes: on each cell, a Chebyshev series in t.

On the first cell, y = Taylor terms + t^power·series(t), as `memory/powers.py` explains. Any other
derivative or integral is formed when it is asked for, from D^a y = Taylor terms + I^(γ-a) z.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ..._kernels.memory import RateGrid, fastest_rate
from ..._kernels.polynomials import Nodes, chebyshev_basis
from ..._kernels.powers import inverse_factorial, positive_power
from ..._kernels.shapes import AtNodes, AtPoints, EntryFlags, Initial, OnCells, Scalar, Values
from ..._tracing.implicit import already_computed
from ..._tracing.members import Work, per_member
from ..._tracing.scans import Scan
from ..._types.curve import Curve
from .memory.kernel import Memory, integrate_y
from .memory.powers import PowerKernel, Powers, first_power
from .memory.taylor import combine_taylor, taylor_basis
from .mesh import Mesh

_MANY_POINTS = 2048  # For fewer points, Clenshaw's recurrence is not worth its longer compilation.


class CellCurve(Curve):
    """y on a mesh of cells.

    The names of its attributes are stored in exports, so they cannot change without a migration.
    """

    unit: Scalar
    mesh: Mesh
    q: Scalar
    z: OnCells
    series: OnCells
    initial: Initial
    is_stiff: EntryFlags | None
    is_radau: bool

    _static = ("is_radau",)

    @property
    def nodes(self) -> Nodes:
        return Nodes(self.z.shape[-1], self.is_radau)

    def values(self, offset: AtPoints) -> Values:
        position = offset / self.unit
        index, _, t = self.mesh.place(position, self.q)
        initial = jnp.where(np.arange(len(self.initial))[:, None] < self.order, self.initial, 0.0)
        taylor, s = initial[-1], position[:, None]
        for k in range(len(initial) - 1, 0, -1):
            taylor = initial[k - 1] + taylor * s / k
        power = first_power(self.q, self.order, self.is_stiff)
        series = _sum((self.series, index, t))
        # t has no derivative in x at the start. So at order 1, a term that is 0 in value supplies
        # y′ there.
        if self.is_stiff is None:
            derivative = series / self.mesh.cell(jnp.int32(0)).width
        else:
            derivative = self.z[0] @ self.nodes.at(0.0)
        taylor += jnp.where((s == 0) & (self.order == 1), derivative * s, 0.0)
        # An algebraic entry has the order 0, and so its series alone, at the start too.
        on_first = taylor + jnp.where(power == 0, 1, positive_power(t[:, None], power)) * series
        return jnp.where(index[:, None] == 0, on_first, series)

    def derivative(self, offset: AtPoints, order: Array, max_integral: int) -> Values:
        is_above = order > self.order  # y′, at an order below 1
        lower = jnp.where(is_above, 0.0, order)
        below = self._from_z(offset / self.unit, lower, max_integral) / self.unit**lower
        if max_integral:
            return below
        _, derivative = jax.jvp(self.values, (offset,), (jnp.ones_like(offset),))
        return jnp.where(is_above, jnp.where(offset[:, None] == 0, jnp.nan, derivative), below)

    def _from_z(self, position: AtPoints, lower: Array, max_integral: int) -> Values:
        """D^lower y = Taylor terms + I^α z, with α = γ - lower."""
        depth, eps = len(self.initial), np.finfo(position.dtype).eps
        rate_grid = RateGrid.reaching(fastest_rate(), depth + max_integral, eps)
        powers = Powers(self.nodes, rate_grid if self.mesh.capacity > 1 else None)
        kernel = powers.of(self.order, lower[None], self.q, False)
        first = self.mesh.cell(jnp.int32(0))
        alpha, kernel = kernel.alpha[0], kernel.with_stiff(kernel.find_stiff(first, self.z[0]))
        if self.mesh.capacity == 1:
            values = kernel.series_values(first, self.z, self.z)
            series, jumps = values @ self.nodes.to_chebyshev(), jnp.zeros((1, 1))
        else:
            series, jumps = per_member(Work(_expand_integral), (kernel, self.mesh, self.z))

        index, cell, t = self.mesh.place(position, self.q)
        power = first_power(self.q, alpha, kernel.is_stiff)
        at_start = position[:, None] == 0
        factor = jnp.where(at_start, power == 0, positive_power(t[:, None], power))
        integral = jnp.where(index[:, None] == 0, factor, 1.0) * _sum((series, index, t))
        integral += jumps[index] * positive_power((position - cell.start)[:, None], alpha)

        log_x = jnp.log(jnp.where(position > 0, position, 1.0))
        basis = taylor_basis(log_x, self.order, lower[None], depth)
        vanishes = (position == 0) & (np.arange(depth) != lower[:, None])[:, :, None]
        return combine_taylor(jnp.where(vanishes, 0.0, basis), self.initial)[0].T + integral

    def unknowns(self) -> Array:
        by_entry = self.z.swapaxes(0, 1).reshape(self.z.shape[1], -1)
        return jnp.concatenate([by_entry.T, self.initial])

    def plot_offsets(self) -> np.ndarray:
        starts = np.asarray(self.mesh.cells.start)[: int(self.mesh.count)]
        return np.append(starts * np.asarray(self.unit), self.length)

    @property
    def capacity(self) -> int:
        return self.z.shape[-3]

    def padded(self, capacity: int) -> "CellCurve":
        """The same curve with a larger capacity, and with a series as long as z."""

        def pad(leaf: OnCells) -> OnCells:
            return jnp.pad(leaf, [(0, n) for n in np.subtract(shape, leaf.shape)])

        shape = (capacity, *self.z.shape[1:])
        return self._replace(
            mesh=self.mesh.padded(capacity), z=pad(self.z), series=pad(self.series)
        )

    def resized(self, cells: int) -> "CellCurve":
        axis = self.length.ndim

        def resize(leaf: np.ndarray) -> np.ndarray:
            return np.take(leaf, np.arange(cells), axis=axis, mode="clip")

        all_cells, z, series = jax.tree.map(resize, (self.mesh.cells, self.z, self.series))
        return self._replace(mesh=self.mesh._replace(cells=all_cells), z=z, series=series)


class OperatorCurve(CellCurve):
    """y under an operator, which follows no single power at the start.

    The curve has the order 0, so that its z is y itself.
    """

    @classmethod
    def of(cls, curve: CellCurve) -> "OperatorCurve":
        at_nodes = curve.series @ np.linalg.inv(curve.nodes.to_chebyshev())
        return cls._of(**vars(curve._replace(order=jnp.zeros_like(curve.order), z=at_nodes)))

    def values(self, offset: AtPoints) -> Values:
        index, _, t = self.mesh.place(offset / self.unit, self.q)
        return jnp.where(offset[:, None] == 0, self.initial[0], _sum((self.series, index, t)))

    def derivative(self, offset: AtPoints, order: Array, max_integral: int) -> Values:
        derivative = super().derivative(offset, order, max_integral)
        return jnp.where(order == 0, self.values(offset), derivative)


_SeriesAtPoints = tuple[OnCells, Int[Array, " points"], AtPoints]
"""The series of all cells, and each point's cell and t."""


def _sum(lookup: _SeriesAtPoints) -> Values:
    """Σ series_k·T_k(2t - 1). For many points, by Clenshaw's recurrence (Math. Comp. 9, 1955).

    The recurrence runs five times as fast as a table of T_k, but its derivatives would take long to
    compile, so those come from the table.
    """
    series, index, t = lookup
    if len(t) < _MANY_POINTS:
        return _sum_of_basis(lookup)
    s, total, later = 2 * t[:, None] - 1, jnp.zeros(()), jnp.zeros(())
    for k in range(series.shape[-1] - 1, -1, -1):
        total, later = series[..., k][index] + (2 if k else 1) * s * total - later, total
    return already_computed(_sum_of_basis, total, lookup)


def _sum_of_basis(lookup: _SeriesAtPoints) -> Values:
    series, index, t = lookup
    basis = chebyshev_basis(t, series.shape[-1])
    if len(series) == 1:
        return basis.T @ series[0].T
    if len(index) == 1:  # A gather's gradient would hold a second array as large as `series`.
        is_chosen = (jnp.arange(len(series)) == index)[:, None, None]
        row = series[index][0]
        row = already_computed(lambda pair: jnp.sum(pair[0] * pair[1], 0), row, (series, is_chosen))
        return basis.T @ row.T
    return jnp.sum(series[index] * basis.T[:, None, :], axis=-1)


def _expand_integral(
    arguments: tuple[PowerKernel, Mesh, OnCells], scan: Scan
) -> tuple[OnCells, Array]:
    """The series of I^α z on each cell, and the factor of the term offset^α that it leaves out.

    That term is the response to z's jump at the start of a mapped cell, and is not smooth in t.
    """
    kernel, mesh, all_z = arguments

    def expand(
        memory: Memory, index: Array, z: AtNodes, _: None
    ) -> tuple[Memory, tuple[Array, Array]]:
        cell = mesh.cell(index)
        jump = (z @ kernel.nodes.at(0.0) - memory.last_z) * inverse_factorial(kernel.alpha[0])
        jump = jnp.where(cell.is_mapped & (index > 0), jump, 0.0)
        integral = kernel.recall(memory, cell).terms[0] + integrate_y(kernel.local_matrix(cell), z)
        integral -= jump[:, None] * kernel.powers(cell)[0]
        series = kernel.series_values(cell, z, integral) @ kernel.nodes.to_chebyshev()
        return kernel.absorb(memory, cell, z, mesh.start_after(index)), (series, jump)

    return scan(expand, kernel.begin(jnp.zeros((1, all_z.shape[1]))), mesh.count, all_z)[1]
