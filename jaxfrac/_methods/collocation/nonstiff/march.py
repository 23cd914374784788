"""One pass along a mesh, and its error estimate.

The pass before had cells twice as wide. The difference between the two, at the edges that they
share, estimates the global error of the coarser one, however the equation magnifies it. That bounds
the error of this pass at the edges. Between them, each cell of width h adds the local estimate

    tail(y) + h^min(γ, 1)·(tail(z) + |step in z at its start| + max |residual at the probes|),

where tail(·) is the size of the top two Chebyshev coefficients. The iteration's last change in y
is added too.

The step and the probes show features that may lie between the nodes of both passes, so that neither
sees them. Their integral is added to z's memory on one level, and subtracted on the next. The
difference of the passes then holds their magnified effect too.

Under differentiation, a sensitivity s (`error/sensitivity.py`) is marched beside y, as a second
column, and must be resolved too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import largest, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, Initial, OnCells, PerEntry, Scalar
from ...._tracing.batching import max_anywhere
from ...._tracing.implicit import finite, leaves_at, with_leaves
from ...._tracing.loops import cond, while_loop
from ...._tracing.pytrees import row, store
from ...posing.equation import Points
from ...posing.posed import Posed
from ..error import sensitivity
from ..error.local_error import UNIFORM_PROBES
from .iteration import fixed_point
from .memory import Modes, TabulatedKernel
from .meshes import Meshes

# If rhs depends on x, each cell has this many probes, until the nodes are as close as they are.
PROBES_PER_CELL = 64
# The iteration's error is this share of the tolerance.
_ITERATION_SHARE = 0.02
# The relative change in y that tests the iteration, and that measures how rhs magnifies rounding.
_PERTURBATION = 1e-3
_FEW_ROUNDINGS = 8


class Stored(NamedTuple):
    """What a pass writes over the pass before."""

    z: OnCells
    series: OnCells
    ends: Float[Array, "cells columns entries"]  # y at the end of each cell


class Pass(NamedTuple):
    """A pass so far. Its sizes and errors are the largest on any cell, for each column."""

    index: Index  # of the next cell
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

    def run(
        self, level: Index, stored: Stored, sizes: PerEntry, has_coarser: Flag, is_active: Flag
    ) -> Pass:
        """The pass on this level. If it `has_coarser`, `stored` and `sizes` are that pass's."""

        def is_running(state: Pass) -> Flag:
            return (state.index < self.meshes.count(level)) & max_anywhere(state.is_solved)

        def advance(state: Pass) -> Pass:
            return self._advance(state, level, stored.ends, sizes, has_coarser)

        first, zero = self.initial[:, 0], jnp.zeros_like(self.initial[:, 0])
        start = Pass(
            index=jnp.int32(0),
            is_solved=is_active,
            solved_cells=jnp.int32(0),
            modes=self.kernel.begin(self.initial),
            last_z=zero,
            last_y=first,
            sizes=jnp.abs(first),
            errors=zero,
            noise=zero,
            residuals=zero,
            stored=stored,
        )
        return while_loop(is_running, advance, start, self.posed)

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

    def _advance(
        self,
        state: Pass,
        level: Index,
        coarse_ends: Array,
        coarse_sizes: PerEntry,
        has_coarser: Flag,
    ) -> Pass:
        posed, nodes = self.posed, self.kernel.static.nodes
        h, kind = posed.end / (1 << level), self.meshes.kind(state.index)
        cell, eps = self.meshes.cell(state.index, h), jnp.finfo(h.dtype).eps
        terms = self.kernel.terms(posed.equation, self.initial, state.modes, cell, h, kind)

        # rhs turns the rounding of y into an error in z, which matters where an entry is near 0.
        factors = 1 + _PERTURBATION * uneven(posed.counts.entries, 1) * np.arange(2)
        perturbed = state.last_y[..., None] * factors
        ends = jax.tree.map(lambda one: jnp.broadcast_to(one[-1], 2), terms.points)
        driven = jnp.abs(jnp.diff(posed.equation.rhs(ends, perturbed[:1])))[:, 0] / _PERTURBATION
        noise = _FEW_ROUNDINGS * eps * (finite(driven) * terms.factors[:, -1] + state.sizes[0])

        # An error in z changes y by up to this factor, here or further on.
        weight = jnp.maximum(terms.factors[:, -1], cell.width)

        # At an equilibrium the iteration would stop at once, even on cells far too wide for an
        # instability. So a pass that cannot be accepted anyway must converge from a perturbed y.
        guess = state.last_z + jnp.where(has_coarser, 0.0, jnp.diff(perturbed)[..., 0] / weight)
        accuracy = jnp.maximum(_ITERATION_SHARE * self.tol, _FEW_ROUNDINGS * eps)
        sizes = posed.equation.sizes(jnp.maximum(state.sizes, coarse_sizes))
        z, mean_before, has_converged = fixed_point(
            lambda y: self._rhs(terms.points, y),
            terms,
            guess=jnp.broadcast_to(guess[..., None], terms.history.shape),
            atol=(accuracy * sizes + noise) / weight,
            rtol=accuracy,
            is_active=state.is_solved,
        )
        mean, is_solved = terms.mean(z), state.is_solved & has_converged
        y = terms.y(mean)

        both = jnp.stack([z, terms.series_values(cell, mean)])
        of_z, of_y = both @ np.column_stack([nodes.at(0.0), nodes.to_chebyshev()])
        series = of_y[..., 1:]
        step = jnp.where(cell.is_mapped, 0.0, of_z[..., 0] - state.last_z)
        roughness = jnp.abs(step) + jnp.abs(of_z[..., -1]) + jnp.abs(of_z[..., -2])
        unseen = nodes.t[0] * step
        if posed.equation.traits.reads_x:
            largest_residual, mean_residual = self._probe(level, state.index, z, y)
            roughness, unseen = roughness + largest_residual, unseen + mean_residual
        errors = jnp.maximum(weight, self.min_weights) * roughness
        errors += jnp.abs(series[..., -1]) + jnp.abs(series[..., -2])

        # Every second equal cell ends where a cell of the pass before did.
        place = state.index - self.meshes.layers
        difference = jnp.abs(y[..., -1] - row(coarse_ends, self.meshes.layers + place // 2))
        errors += jnp.where((place > 0) & (place % 2 == 1), difference, 0.0)

        record = Stored(z[0], series[0], y[..., -1])
        absorbed = z + (1 - 2 * (level % 2)) * unseen[..., None]
        return Pass(
            index=state.index + 1,
            is_solved=is_solved,
            solved_cells=state.solved_cells + is_solved,
            modes=self.kernel.absorb(state.modes, kind, absorbed),
            last_z=z[..., -1],
            last_y=y[..., -1],
            sizes=jnp.maximum(state.sizes, jnp.where(is_solved, largest(y, -1), 0.0)),
            errors=jnp.maximum(state.errors, errors),
            noise=jnp.maximum(state.noise, noise),
            residuals=jnp.maximum(state.residuals, largest(y - terms.y(mean_before), -1)),
            stored=store(state.stored, state.index, record, is_solved),
        )

    def _probe(
        self, level: Index, index: Index, z: AtNodes, y: AtNodes
    ) -> tuple[PerEntry, PerEntry]:
        """The largest and the mean residual at evenly spaced points of a wide cell; else zeros."""
        nodes, t = self.kernel.static.nodes, (np.arange(PROBES_PER_CELL) + 0.5) / PROBES_PER_CELL

        cell = self.meshes.cell(index, self.posed.end / (1 << level))

        def probe() -> tuple[PerEntry, PerEntry]:
            z_at, y_at = jnp.stack([z, y]) @ nodes.lagrange(t).T
            residual = self._rhs(cell.points(self.posed.equation, cell.width * t), y_at) - z_at
            residual = jnp.where(jnp.isnan(residual), jnp.inf, residual)
            return largest(residual, -1), residual.mean(axis=-1)

        # The widest gap between the nodes is below 2/count of the cell.
        is_wide = 2 * UNIFORM_PROBES * self.meshes.cell(index, 1 / (1 << level)).width > nodes.count
        zero = jnp.zeros_like(z[..., 0])
        return cond(is_wide & ~cell.is_mapped, probe, (zero, zero))
