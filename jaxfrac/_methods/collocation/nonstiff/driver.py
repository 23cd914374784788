"""Passes on finer and finer meshes, until the estimate meets the tolerance; and their replay.

All members of a batch take each pass together. A member keeps the first pass that meets its
tolerance, so its result does not depend on the others.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._kernels.polynomials import Nodes
from ...._kernels.shapes import AtNodes, Flag, Index, OnCells, PerEntry, Scalar
from ...._tracing.batching import max_anywhere
from ...._tracing.implicit import differentiable_root
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import where
from ...._tracing.scans import Scan
from ...._types.status import Cause
from ...method import Tolerances
from ...posing.equation import Equation
from ...posing.posed import Posed
from ..drivers.initial_value import InitialValueMarch
from ..error import sensitivity
from ..error.jumps import may_jump, min_jump
from ..error.report import Report, is_noise, relative
from ..mesh import Mesh
from ..plan import ForwardSolve, Plan
from ..results import Result, Unknowns
from .iteration import NeumannSeries
from .march import Largest, Marcher, Stored
from .memory import CellTerms, Modes, TabulatedPowers
from .meshes import COARSEST, Meshes

# From this level on, a pass costs enough to ask whether the estimate falls fast enough.
_FIRST_COSTLY_LEVEL = 5
# A jump in z leaves at least about this share of itself in the bound on the defect.
_DEFECT_OF_JUMP = 0.1
# A derivative's iteration stops at this power of the memory's error, which is within the tolerance.
_SERIES_POWER = 0.75


class _LastPass(NamedTuple):
    level: Index
    solved_cells: Index
    is_solved: Flag
    sizes: PerEntry  # of y
    residual: Scalar
    error: Scalar  # infinite unless the pass before was solved too


class _Refinement(NamedTuple):
    """The passes so far."""

    next_level: Index
    is_running: Flag
    stored: Stored
    last: _LastPass  # that this member took


@dataclasses.dataclass(frozen=True)
class NonStiffMarch:
    """The `Driver` of a non-stiff initial-value problem. It uses none of the plan's other parts."""

    kernel: TabulatedPowers
    is_one_field: bool  # every entry of y has an absolute tolerance, as in `Equation.sizes`

    is_uniform: ClassVar[bool] = True

    @property
    def meshes(self) -> Meshes:
        return self.kernel.meshes

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        marcher = self._marcher(plan, posed, jnp.asarray(tolerances.tol))
        equation = marcher.posed.equation

        def refine(state: _Refinement) -> _Refinement:
            level, before = state.next_level, state.last
            run = marcher.run(level, state.stored, before.is_solved, state.is_running)
            error = _error(plan, marcher, tolerances, run.largest)
            error = jnp.where(run.is_solved & before.is_solved, error, jnp.inf)
            sizes = equation.sizes(jnp.where(run.is_solved, run.largest.y[0], 0.0))
            residual = relative(run.largest.residual[0], sizes)
            last = _LastPass(level, run.solved_cells, run.is_solved, sizes, residual, error)
            goes_on = state.is_running & ~self._stops(plan, tolerances, last, before.error)
            return _Refinement(
                level + 1, goes_on, run.stored, where(state.is_running, last, before)
            )

        nothing = _LastPass(
            level=jnp.int32(0),
            solved_cells=jnp.int32(0),
            is_solved=jnp.zeros((), bool),
            sizes=jnp.zeros_like(posed.initial[0]),
            residual=jnp.zeros_like(marcher.tol),
            error=jnp.full_like(marcher.tol, jnp.inf),
        )
        start = _Refinement(jnp.int32(COARSEST), jnp.asarray(posed.valid), marcher.blank(), nothing)
        end = while_loop(lambda state: max_anywhere(state.is_running), refine, start, posed)
        z = _resampled(end.stored.z, self.kernel.nodes, plan.nodes)
        unknowns = Unknowns(z, end.stored.series, posed.initial, q=marcher.kernel.q, end=posed.end)
        return Result(unknowns, *self._mesh_and_report(posed, tolerances, end.last))

    def _marcher(self, plan: Plan, posed: Posed, tol: Scalar) -> Marcher:
        if self.is_one_field:
            membership = jnp.ones(posed.counts.entries)
            posed = posed._replace(equation=posed.equation._replace(membership=membership))
        change = sensitivity.typical_change(posed, plan.varied)
        varied = sensitivity.response(lambda posed: posed.initial, posed, change, posed.initial)
        return Marcher(
            posed,
            self.meshes,
            self.kernel(posed.order),
            tol,
            change,
            initial=jnp.concatenate([posed.initial[None], varied]),
            tracks_defect=may_jump(posed, plan.varied),
        )

    def _stops(
        self, plan: Plan, tolerances: Tolerances, last: _LastPass, error_before: Scalar
    ) -> Flag:
        """Whether the tolerance is met, or more passes are impossible or unlikely to meet it."""
        remaining = self.meshes.finest - last.level
        stops = (last.error <= tolerances.tol) | (remaining == 0)
        if not plan.is_shortcut:
            return stops
        # The rate of convergence may still rise, but hardly to three times what it is. Until two
        # passes have an estimate, the prediction is 0 or NaN, and the march goes on.
        predicted = last.error * (last.error / error_before) ** (3.0 * remaining)
        return stops | (predicted > tolerances.tol) & (last.level >= _FIRST_COSTLY_LEVEL)

    def _mesh_and_report(
        self, posed: Posed, tolerances: Tolerances, last: _LastPass
    ) -> tuple[Mesh, Report]:
        meshes, h = self.meshes, posed.end / (1 << last.level)
        cells = meshes.cell(jnp.arange(meshes.capacity, dtype=jnp.int32), h)
        failure = jnp.where(last.error < jnp.inf, Cause.UNRESOLVED, Cause.DIVERGES)
        is_accurate = last.error <= tolerances.warning_threshold
        report = Report(
            truncation=last.error,
            rounding=jnp.zeros_like(last.error),
            by_cell=jnp.full(meshes.capacity, last.error),
            sizes=last.sizes,
            residual=last.residual,
            cause=jnp.int32(jnp.where(is_accurate, Cause.NONE, failure)),
            stopped_at=jnp.where(last.is_solved, -1.0, meshes.cell(last.solved_cells, h).start),
            lacks_capacity=jnp.zeros((), bool),
        )
        return Mesh(cells, meshes.count(last.level), posed.breaks, posed.end), report

    def save(self, posed: Posed, result: Result) -> OnCells | None:
        """What the general driver saves, since in a batch it saves for its shortcut too."""
        return InitialValueMarch().save(posed, result)

    def replay(
        self, plan: Plan, posed: Posed, forward: ForwardSolve[OnCells | None], scan: Scan
    ) -> Unknowns:
        """The last pass, with the derivatives that each cell's equations imply.

        y does not depend on where the interval ends, so the cells stay where they are.
        """
        posed = posed._replace(end=lax.stop_gradient(posed.end))
        kernel, meshes, nodes = self.kernel(posed.order), self.meshes, self.kernel.nodes
        count, roots = forward.mesh.count, lax.stop_gradient(forward.saved)
        h = posed.end / jnp.maximum(count - meshes.layers, 1)
        accuracy = max(self.kernel.rate_grid.error**_SERIES_POWER, float(jnp.finfo(h.dtype).eps))

        def replay(modes: Modes, index: Index, stored: AtNodes, _: None) -> tuple[Modes, tuple]:
            # A member that has ended repeats its last cell, and shares the tables of the others.
            cell, width_row = meshes.cell(index, h), meshes.width_row(max_anywhere(index))
            terms = kernel.terms(posed.equation, posed.initial, modes, cell, h, width_row)
            parameters = posed.equation, terms
            frozen, root = lax.stop_gradient(parameters), jnp.zeros_like(terms.history)
            if roots is not None:
                root = _resampled(stored, plan.nodes, nodes)
            inverse = NeumannSeries(*frozen, root, forward.sizes, accuracy, forward.is_solved)
            if roots is None:  # The equation is linear.
                root = inverse.solve(-_residual(frozen, root))
            z = differentiable_root(_residual, None, parameters, root, inverse, None)
            series = terms.series_values(cell, terms.mean(z)) @ nodes.to_chebyshev()
            # The last cell stays out of the memory, or its repeat could leave the domain of rhs.
            modes = jnp.where(index < count - 1, kernel.absorb(modes, width_row, z), modes)
            return modes, (_resampled(z, nodes, plan.nodes), series)

        # With no saved roots, any array with a row for each cell gives the scan its length.
        items = (forward.mesh.cells.segment if roots is None else roots)[: meshes.capacity]
        _, (z, series) = scan(replay, kernel.begin(posed.initial), count, items)
        return Unknowns(z, series, posed.initial, q=kernel.q, end=posed.end)


def _resampled(z: AtNodes, nodes: Nodes, others: Nodes) -> AtNodes:
    """The polynomial z at other nodes. As a shortcut, the march stores z at the general plan's."""
    return z if nodes == others else z @ nodes.lagrange(others.t).T


def _residual(parameters: tuple[Equation, CellTerms], z: AtNodes) -> AtNodes:
    equation, terms = parameters
    return terms.residual(equation, z)


def _error(plan: Plan, marcher: Marcher, tolerances: Tolerances, largest: Largest) -> Scalar:
    """The largest relative error of a pass; above the threshold if a derivative is in doubt."""
    errors, sizes = largest.error + largest.residual, marcher.posed.equation.sizes(largest.y)
    # An entry that is 0 but for rounding does not count, nor does a sensitivity's own rounding.
    is_zero = is_noise(jnp.maximum(largest.y, errors), largest.noise)
    errors -= np.array([[0], [sensitivity.NOISE_MARGIN]])[: len(errors)] * largest.noise
    errors = jnp.where(is_zero & is_zero[0], 0.0, jnp.maximum(errors, 0))
    error = jnp.max(relative(errors, sizes) / np.array([1, sensitivity.TOL_FACTOR])[: len(errors)])
    if marcher.tracks_defect:
        ratio = _jump_ratio(plan, tolerances, largest)
        error = jnp.maximum(error, jnp.where(ratio > 1, ratio * tolerances.warning_threshold, 0))
    if plan.is_shortcut and plan.varied:
        # No perturbation has tested the iteration on an entry that is exactly 0. If that entry is
        # stiff, the iteration for a reverse derivative would diverge.
        error = jnp.where(jnp.all(sizes.max(axis=0) > 0), error, jnp.inf)
    return error


def _jump_ratio(plan: Plan, tolerances: Tolerances, largest: Largest) -> Scalar:
    """The largest jump that z may have, over the least that counts.

    A jump that moves with the parameters changes the derivatives by its own size, however narrow
    the cells are. A kink is a jump in the sensitivity's z, and counts for a second derivative. On
    its own, the march lets a jump within the tolerance pass, since a network's kinks look like one.
    """
    least = min_jump() if plan.is_shortcut else jnp.maximum(min_jump(), 10 * tolerances.tol)
    # The rounding of z is no jump, even where z is near 0.
    rounding = 1e3 * (largest.noise + jnp.finfo(largest.y.dtype).eps * largest.y)
    ratios = relative(largest.defect, _DEFECT_OF_JUMP * least * largest.z + rounding)
    return jnp.max(ratios) if plan.is_repeated else ratios[0]
