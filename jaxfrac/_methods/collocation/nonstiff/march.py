"""One pass along a mesh, and its error estimate.

The pass before had cells twice as wide. The difference between the two, at the edges that they
share, estimates the global error of the coarser one, however the equation magnifies it. That bounds
the error of this pass at the edges. Between them, each cell of width h adds the local estimate

    tail(y) + h^min(γ, 1)·(tail(z) + |step in z at its start| + max |residual at the probes|),

where tail(·) is the size of the top two Chebyshev coefficients. The iteration's last change in y
is added too.

At a jump or a pulse, both passes may miss about the same part of z's integral. So a bound on that
part is added to the memory on one level, and subtracted on the next. The difference of the passes
then holds its magnified effect.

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
from .iteration import FixedPoint, fixed_point
from .memory import CellTerms, Modes, TabulatedKernel
from .meshes import Meshes

# If rhs depends on x, each cell has this many probes, until the nodes are as close as they are.
PROBES_PER_CELL = 64
# The iteration stops at this share of the tolerance, or within these roundings: on an even level,
# and on an odd one. Passes that stopped alike would have the same error, and so would agree.
_ITERATION_SHARES, _ITERATION_ROUNDINGS = (0.05, 0.002), (16, 4)
# The relative change in y that tests the iteration, and that measures how rhs magnifies rounding.
_PERTURBATION = 1e-3
# Over two degrees, the coefficients of a smooth z fall by this factor, and those of a jump do not.
_SMOOTH_DECAY = 5
# The bound on a missed mean has this margin, so that it outweighs the true one.
_MISSED_MARGIN = 3


class Stored(NamedTuple):
    """What a pass writes over the pass before."""

    z: OnCells
    series: OnCells
    ends: Float[Array, "cells columns entries"]  # y at the end of each cell


class Pass(NamedTuple):
    """A pass so far. Its sizes and errors are the largest on any cell, for each column."""

    cell_index: Index  # of the next cell
    is_solved: Flag  # the iteration has converged on every cell
    solved_cells: Index
    modes: Modes
    last_z: PerEntry
    last_y: PerEntry
    sizes: PerEntry
    errors: PerEntry
    noise: PerEntry  # of one cell's rounding
    residuals: PerEntry  # the iteration's last change in y
    stored: Stored


class Marcher(NamedTuple):
    """The constants of all passes."""

    posed: Posed
    meshes: Meshes
    kernel: TabulatedKernel
    tol: Scalar
    change: sensitivity.Change
    initial: Initial  # of each column
    # The least weight of z's roughness in the estimate, for each column. See `driver.py`.
    min_weights: np.ndarray

    def blank(self) -> Stored:
        capacity, (columns, _, entries) = self.meshes.capacity, self.initial.shape
        cells = jnp.zeros((capacity, entries, self.kernel.static.nodes.count))
        return Stored(cells, cells, ends=jnp.zeros((capacity, columns, entries)))

    def run(self, level: Index, stored: Stored, has_coarser: Flag, is_active: Flag) -> Pass:
        """The pass on this level. If it `has_coarser`, then `stored` is that pass's."""

        def is_running(state: Pass) -> Flag:
            return (state.cell_index < self.meshes.count(level)) & max_anywhere(state.is_solved)

        def advance(state: Pass) -> Pass:
            return self._advance(state, level, stored.ends, has_coarser)

        first, zero = self.initial[:, 0], jnp.zeros_like(self.initial[:, 0])
        start = Pass(
            cell_index=jnp.int32(0),
            is_solved=is_active,
            solved_cells=jnp.int32(0),
            modes=self.kernel.begin(self.initial),
            last_z=self._first_z() if self.posed.equation.traits.reads_x else zero,
            last_y=first,
            sizes=jnp.abs(first),
            errors=zero,
            noise=zero,
            residuals=zero,
            stored=stored,
        )
        return while_loop(is_running, advance, start, self.posed)

    def _first_z(self) -> PerEntry:
        """f at the very start, which shows any change in the data before the first node."""
        cell = self.meshes.cell(jnp.int32(0), self.posed.end)
        start = cell.points(self.posed.equation, jnp.zeros(1))
        return finite(self._rhs(start, self.initial[:, 0, :, None])[..., 0])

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

    def _iterate(
        self, state: Pass, terms: CellTerms, weight: PerOrder, is_odd: Flag, has_coarser: Flag
    ) -> tuple[FixedPoint, PerEntry]:
        """The root on one cell, and the rounding error that it may leave in y."""
        equation, eps = self.posed.equation, jnp.finfo(self.tol.dtype).eps
        rounding = eps * jnp.where(is_odd, *_ITERATION_ROUNDINGS[::-1])
        accuracy = jnp.maximum(self.tol * jnp.where(is_odd, *_ITERATION_SHARES[::-1]), rounding)

        # rhs turns the rounding of y into an error in z, which matters where an entry is near 0.
        factors = 1 + _PERTURBATION * uneven(self.posed.counts.entries, 1) * np.arange(2)
        perturbed = state.last_y[..., None] * factors
        ends = jax.tree.map(lambda one: jnp.broadcast_to(one[-1], 2), terms.points)
        driven = jnp.abs(jnp.diff(equation.rhs(ends, perturbed[:1])))[:, 0] / _PERTURBATION
        noise = rounding * (finite(driven) * terms.factors[:, -1] + state.sizes[0])

        # At an equilibrium the iteration would stop at once, even on cells far too wide for an
        # instability. So a pass that cannot be accepted anyway must converge from a perturbed y.
        guess = state.last_z + jnp.where(has_coarser, 0.0, jnp.diff(perturbed)[..., 0] / weight)
        # Only the sizes so far count, since y may yet grow, and its errors with it.
        atol = (accuracy * equation.sizes(state.sizes) + noise) / weight
        guess = jnp.broadcast_to(guess[..., None], terms.history.shape)
        rhs = functools.partial(self._rhs, terms.points)
        return fixed_point(rhs, terms, guess, atol, accuracy, state.is_solved), noise

    def _advance(self, state: Pass, level: Index, coarse_ends: Array, has_coarser: Flag) -> Pass:
        """Solve the next cell, estimate its error, and take it into the memory."""
        posed, nodes, is_odd = self.posed, self.kernel.static.nodes, level % 2 == 1
        h, kind = posed.end / (1 << level), self.meshes.kind(state.cell_index)
        cell = self.meshes.cell(state.cell_index, h)
        terms = self.kernel.terms(posed.equation, self.initial, state.modes, cell, h, kind)
        # An error in z changes y by up to this factor, here or further on.
        weight = jnp.maximum(terms.factors[:, -1], cell.width)
        (z, mean_before, has_converged), noise = self._iterate(
            state, terms, weight, is_odd, has_coarser
        )
        mean, is_solved = terms.mean(z), state.is_solved & has_converged
        y = terms.y(mean)

        both = jnp.stack([z, terms.series_values(cell, mean)])
        of_z, of_y = both @ np.column_stack([nodes.at(0.0), nodes.to_chebyshev()])
        series = of_y[..., 1:]
        roughness, missed = self._roughness(level, state, z, y, of_z)
        errors = jnp.maximum(weight, self.min_weights) * roughness
        errors += jnp.abs(series[..., -1]) + jnp.abs(series[..., -2])

        # Every second equal cell ends where a cell of the pass before did.
        place = state.cell_index - self.meshes.layers
        difference = jnp.abs(y[..., -1] - row(coarse_ends, self.meshes.layers + place // 2))
        errors += jnp.where((place > 0) & (place % 2 == 1), difference, 0.0)

        record = Stored(z[0], series[0], y[..., -1])
        absorbed = z + jnp.where(is_odd, -missed, missed)[..., None]
        return Pass(
            cell_index=state.cell_index + 1,
            is_solved=is_solved,
            solved_cells=state.solved_cells + is_solved,
            modes=self.kernel.absorb(state.modes, kind, absorbed),
            last_z=z[..., -1],
            last_y=y[..., -1],
            sizes=jnp.maximum(state.sizes, jnp.where(is_solved, largest(y, -1), 0.0)),
            errors=jnp.maximum(state.errors, errors),
            noise=jnp.maximum(state.noise, noise),
            residuals=jnp.maximum(state.residuals, largest(y - terms.y(mean_before), -1)),
            stored=store(state.stored, state.cell_index, record, is_solved),
        )

    def _roughness(
        self, level: Index, state: Pass, z: AtNodes, y: AtNodes, of_z: AtNodes
    ) -> tuple[PerEntry, PerEntry]:
        """A bound on z's error between the nodes, and one on the mean that the nodes may miss.

        `of_z` holds z at the cell's start, and then its Chebyshev coefficients. Those of a smooth z
        fall off, and the top ones exceed its step and its residual. Then nothing is missed.
        """
        sizes, is_first = jnp.abs(of_z), state.cell_index == 0
        top, below = sizes[..., -1] + sizes[..., -2], sizes[..., -3] + sizes[..., -4]
        step, reads_x = jnp.abs(of_z[..., 0] - state.last_z), self.posed.equation.traits.reads_x
        # The step lies before the first node, which on the mapped cell is very near the start.
        sliver = jnp.where(is_first, self.kernel.fractions[1, 0], self.kernel.fractions[0, 0])
        first_weight = jnp.maximum(sliver, self.kernel.powers[1, :, 0])
        step = jnp.where(is_first & (not reads_x), 0.0, step)
        roughness = top + jnp.where(is_first, first_weight, 1.0) * step
        # The first cell's coefficients fall slowly because of the start, where little mean lies.
        missed = jnp.where(is_first, 0.0, jnp.maximum(top - below / _SMOOTH_DECAY, 0))
        missed += sliver * jnp.maximum(step - top, 0)
        if reads_x:
            largest_residual, mean_residual = self._probe(level, state.cell_index, z, y)
            roughness += largest_residual
            missed += jnp.maximum(mean_residual - top, 0)
        return roughness, _MISSED_MARGIN * missed

    def _probe(
        self, level: Index, index: Index, z: AtNodes, y: AtNodes
    ) -> tuple[PerEntry, PerEntry]:
        """The largest and the mean |residual| at evenly spaced points of a wide cell; else 0."""
        nodes, t = self.kernel.static.nodes, (np.arange(PROBES_PER_CELL) + 0.5) / PROBES_PER_CELL

        cell = self.meshes.cell(index, self.posed.end / (1 << level))

        def probe() -> tuple[PerEntry, PerEntry]:
            z_at, y_at = jnp.stack([z, y]) @ nodes.lagrange(t).T
            residual = self._rhs(cell.points(self.posed.equation, cell.width * t), y_at) - z_at
            residual = jnp.where(jnp.isnan(residual), jnp.inf, residual)
            return largest(residual, -1), jnp.abs(residual).mean(axis=-1)

        # The widest gap between the nodes is below 2/count of the cell.
        is_wide = 2 * UNIFORM_PROBES * self.meshes.cell(index, 1 / (1 << level)).width > nodes.count
        zero = jnp.zeros_like(z[..., 0])
        return cond(is_wide & ~cell.is_mapped, probe, (zero, zero))
