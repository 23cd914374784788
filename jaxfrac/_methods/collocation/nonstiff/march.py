"""One pass along a mesh, and its error estimate.

The pass before had cells twice as wide. The difference between the two, at the edges that they
share, estimates the global error of the coarser one, however the equation magnifies it. That bounds
the error of this pass at the edges. Between them, each cell of width h adds the local estimate

    top(y) + h^min(γ, 1)·d,    d = top(z) + |jump in z at its start| + max |residual at the probes|,

where top(·) is the size of the highest two Chebyshev coefficients, and d bounds the defect. The
iteration's last change in y is added too.

At a jump or a pulse, both passes may have about the same error in the quadrature of z. So a bound
on that error is added to the memory on one level, and subtracted on the next. The difference of the
passes then holds its magnified effect.

Under differentiation, a sensitivity s (`error/sensitivity.py`) is marched beside y, as a second
column, and must be resolved too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import largest, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, Initial, OnCells, PerEntry, PerOrder, Scalar
from ...._tracing.batching import max_anywhere
from ...._tracing.implicit import finite, leaves_at, with_leaves
from ...._tracing.loops import cond, while_loop
from ...._tracing.pytrees import row, store
from ...posing.equation import Points
from ...posing.posed import Posed
from ..error import sensitivity
from ..error.local_error import UNIFORM_PROBES
from ..mesh import Cell
from .iteration import FixedPoint, fixed_point
from .memory import CellTerms, Modes, TabulatedKernel
from .meshes import COARSEST, Meshes

# The first pass that can be accepted has all the uniform probes, on its equal cells.
_PROBES_PER_CELL = UNIFORM_PROBES // 2 ** (COARSEST + 1)
# The iteration stops at this share of the tolerance, or within so many roundings. Passes that
# stopped alike would have the same error, and so would agree. So those of odd level go further.
_EVEN_SHARE, _EVEN_ROUNDINGS = 0.05, 16
_ODD_SHARE, _ODD_ROUNDINGS = 0.002, 4
# The relative change in y that tests the iteration, and that measures how rhs magnifies rounding.
_PERTURBATION = 1e-3
# Over two degrees, the coefficients of a smooth z fall by this factor, and those of a jump do not.
_SMOOTH_DECAY = 5
# The bound on the quadrature's error has this margin, so that it outweighs the error itself.
_QUADRATURE_MARGIN = 3


class Stored(NamedTuple):
    """What a pass writes over the pass before."""

    z: OnCells
    series: OnCells
    ends: Float[Array, "cells columns entries"]  # y at the end of each cell


class Largest(NamedTuple):
    """The largest absolute values on any cell, for each column."""

    y: PerEntry
    z: PerEntry
    error: PerEntry
    defect: PerEntry
    residual: PerEntry  # the iteration's last change in y
    noise: PerEntry  # the error that rhs makes in y of a few roundings, on one cell


class Pass(NamedTuple):
    """A pass so far."""

    next_cell: Index
    is_solved: Flag  # the iteration has converged on every cell
    solved_cells: Index
    modes: Modes
    last_z: PerEntry
    last_y: PerEntry
    largest: Largest
    stored: Stored


class Marcher(NamedTuple):
    """The constants of all passes."""

    posed: Posed
    meshes: Meshes
    kernel: TabulatedKernel
    tol: Scalar
    change: sensitivity.Change
    initial: Initial  # of each column
    # Whether `Largest` tracks z and its defect. XLA would not remove them if they were unused.
    tracks_defect: bool

    def blank(self) -> Stored:
        capacity, (columns, _, entries) = self.meshes.capacity, self.initial.shape
        cells = jnp.zeros((capacity, entries, self.kernel.static.nodes.count))
        return Stored(cells, cells, ends=jnp.zeros((capacity, columns, entries)))

    def run(self, level: Index, stored: Stored, has_coarser: Flag, is_active: Flag) -> Pass:
        """The pass on this level. If it `has_coarser`, then `stored` is that pass's."""

        def is_running(state: Pass) -> Flag:
            return (state.next_cell < self.meshes.count(level)) & max_anywhere(state.is_solved)

        def advance(state: Pass) -> Pass:
            return self._advance(state, level, stored.ends, has_coarser)

        first, zero = self.initial[:, 0], jnp.zeros_like(self.initial[:, 0])
        start = Pass(
            next_cell=jnp.int32(0),
            is_solved=is_active,
            solved_cells=jnp.int32(0),
            modes=self.kernel.begin(self.initial),
            last_z=self._first_z() if self.posed.equation.traits.reads_x else zero,
            last_y=first,
            largest=Largest._make([zero] * len(Largest._fields))._replace(y=jnp.abs(first)),
            stored=stored,
        )
        return while_loop(is_running, advance, start, self.posed)

    def _advance(self, state: Pass, level: Index, coarse_ends: Array, has_coarser: Flag) -> Pass:
        """Solve the next cell, estimate its error, and take it into the memory."""
        meshes, nodes, is_odd = self.meshes, self.kernel.static.nodes, level % 2 == 1
        h, width_row = self.posed.end / (1 << level), meshes.width_row(state.next_cell)
        cell = meshes.cell(state.next_cell, h)
        terms = self.kernel.terms(
            self.posed.equation, self.initial, state.modes, cell, h, width_row
        )
        # An error in z changes y by up to this factor, here or further on.
        weight = jnp.maximum(terms.factors[:, -1], cell.width)
        root, noise = self._iterate(state, terms, weight, is_odd, has_coarser)
        z, mean, is_solved = root.z, terms.mean(root.z), state.is_solved & root.has_converged
        y = terms.y(mean)

        # One product gives the value at the cell's start and the coefficients, of both z and y.
        values = jnp.stack([z, terms.series_values(cell, mean)])
        products = values @ np.column_stack([nodes.at(0.0), nodes.to_chebyshev()])
        z_at_start, (z_series, series) = products[0, ..., 0], products[..., 1:]
        probed = self._probe(cell, meshes.cell(state.next_cell, 1 / (1 << level)).width, z, y)
        defect, quadrature_error = self._defect(cell, z_at_start - state.last_z, z_series, probed)
        error = weight * defect + _top(series)

        # Every second equal cell ends where a cell of the pass before did.
        place = state.next_cell - meshes.layers
        difference = jnp.abs(y[..., -1] - row(coarse_ends, meshes.layers + place // 2))
        error += jnp.where((place > 0) & (place % 2 == 1), difference, 0.0)

        residual, before = largest(y - terms.y(root.mean), -1), state.largest
        on_cell = Largest(largest(y, -1), largest(z, -1), error, defect, residual, noise)
        after = Largest._make(map(jnp.maximum, before, on_cell))
        absorbed = z + jnp.where(is_odd, -quadrature_error, quadrature_error)[..., None]
        record = Stored(z[0], series[0], y[..., -1])
        return Pass(
            next_cell=state.next_cell + 1,
            is_solved=is_solved,
            solved_cells=state.solved_cells + is_solved,
            modes=self.kernel.absorb(state.modes, width_row, absorbed),
            last_z=z[..., -1],
            last_y=y[..., -1],
            largest=after
            if self.tracks_defect
            else after._replace(z=before.z, defect=before.defect),
            stored=store(state.stored, state.next_cell, record, is_solved),
        )

    def _rhs(self, points: Points, y: AtNodes) -> AtNodes:
        """f for the first column, and its linearisation for any second."""
        if not self.change:
            return self.posed.equation.rhs(points, y)[None]

        def rhs(moved: sensitivity.Change, y: AtNodes) -> AtNodes:
            equation = with_leaves(self.posed, moved).equation
            shift = equation.start - self.posed.equation.start
            return equation.rhs(points._replace(x=points.x + shift), y)

        z, change = jax.jvp(rhs, (leaves_at(self.posed, self.change), y[:1]), (self.change, y[1:]))
        return jnp.stack([z, finite(change)])

    def _first_z(self) -> PerEntry:
        """f at the very start, which shows any change in the data before the first node."""
        cell = self.meshes.cell(jnp.int32(0), self.posed.end)
        start = cell.points(self.posed.equation, jnp.zeros(1))
        return finite(self._rhs(start, self.initial[:, 0, :, None])[..., 0])

    def _iterate(
        self, state: Pass, terms: CellTerms, weight: PerOrder, is_odd: Flag, has_coarser: Flag
    ) -> tuple[FixedPoint, PerEntry]:
        """The root on one cell, and the `noise` that it may leave in y."""
        equation, eps = self.posed.equation, jnp.finfo(self.tol.dtype).eps
        rounding = eps * jnp.where(is_odd, _ODD_ROUNDINGS, _EVEN_ROUNDINGS)
        accuracy = jnp.maximum(self.tol * jnp.where(is_odd, _ODD_SHARE, _EVEN_SHARE), rounding)

        # rhs turns the rounding of y into an error in z, which matters where an entry is near 0.
        factors = 1 + _PERTURBATION * uneven(self.posed.counts.entries, 1) * np.arange(2)
        perturbed = state.last_y[..., None] * factors
        ends = jax.tree.map(lambda one: jnp.broadcast_to(one[-1], 2), terms.points)
        jacobian_times_y = jnp.diff(equation.rhs(ends, perturbed[:1]))[:, 0] / _PERTURBATION
        coupling = jnp.abs(finite(jacobian_times_y)) * terms.factors[:, -1]

        # At an equilibrium the iteration would stop at once, even on cells far too wide for an
        # instability. So a pass that cannot be accepted anyway must converge from a perturbed y.
        guess = state.last_z + jnp.where(has_coarser, 0.0, jnp.diff(perturbed)[..., 0] / weight)
        guess = jnp.broadcast_to(guess[..., None], terms.history.shape)
        # Only the sizes so far count, since y may yet grow, and its errors with it.
        sizes = equation.sizes(state.largest.y)
        atol = (accuracy * sizes + rounding * (coupling + sizes[0])) / weight
        rhs = functools.partial(self._rhs, terms.points)
        root = fixed_point(rhs, terms, guess, atol, accuracy, state.is_solved)
        return root, _ODD_ROUNDINGS * eps * coupling

    def _defect(
        self, cell: Cell, jump: PerEntry, z_series: AtNodes, probed: tuple[PerEntry, PerEntry]
    ) -> tuple[PerEntry, PerEntry]:
        """d, and a bound on the quadrature's error in z's mean.

        The coefficients of a smooth z fall off, and the highest exceed its jump and its residual.
        Then the second bound is 0.
        """
        (largest_residual, mean_residual), top = probed, _top(z_series)
        # If rhs does not depend on x, it has no jump just after the start, and none was looked for.
        jump = jnp.where(
            cell.is_mapped & (not self.posed.equation.traits.reads_x), 0, jnp.abs(jump)
        )
        # A jump lies before the first node, which on the mapped cell is very near the start.
        ordinary, mapped = self.kernel.fractions[:, 0]
        jump_weight = jnp.where(cell.is_mapped, jnp.maximum(mapped, self.kernel.powers[1, :, 0]), 1)
        # The mapped cell's coefficients fall slowly because of the start, where little mean lies.
        slow_decay = jnp.where(cell.is_mapped, 0, top - _top(z_series[..., :-2]) / _SMOOTH_DECAY)
        at_start = jnp.where(cell.is_mapped, mapped, ordinary) * (jump - top)
        in_mean = sum(jnp.maximum(one, 0) for one in (slow_decay, at_start, mean_residual - top))
        return top + jump_weight * jump + largest_residual, _QUADRATURE_MARGIN * jnp.asarray(
            in_mean
        )

    def _probe(
        self, cell: Cell, width: Scalar, z: AtNodes, y: AtNodes
    ) -> tuple[PerEntry, PerEntry]:
        """The largest and the mean |residual| at the probes of a cell of this relative width.

        They are 0 if rhs does not depend on x, or if the nodes are as close as probes would be.
        """
        nodes, zero = self.kernel.static.nodes, jnp.zeros_like(z[..., 0])
        if not self.posed.equation.traits.reads_x:
            return zero, zero

        def probe() -> tuple[PerEntry, PerEntry]:
            t = (np.arange(_PROBES_PER_CELL) + 0.5) / _PROBES_PER_CELL
            z_at, y_at = jnp.stack([z, y]) @ nodes.lagrange(t).T
            residual = self._rhs(cell.points(self.posed.equation, cell.width * t), y_at) - z_at
            residual = jnp.where(jnp.isnan(residual), jnp.inf, residual)
            return largest(residual, -1), jnp.abs(residual).mean(axis=-1)

        # The widest gap between the nodes is below 2/count of the cell.
        is_wide = 2 * width / nodes.count > 1 / UNIFORM_PROBES
        return cond(is_wide & ~cell.is_mapped, probe, (zero, zero))


def _top(series: AtNodes) -> PerEntry:
    """The size of the highest two coefficients. One alone may vanish by symmetry."""
    return jnp.abs(series[..., -1]) + jnp.abs(series[..., -2])
