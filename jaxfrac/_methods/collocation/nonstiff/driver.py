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
from ...posing.equation import Equation
from ...posing.posed import Posed
from ..error import sensitivity
from ..error.jumps import may_jump
from ..error.report import Report, is_noise, relative
from ..mesh import Mesh
from ..plan import ForwardSolve, Plan
from ..results import Result, Tolerances, Unknowns
from .iteration import NeumannSeries
from .march import Marcher, Pass, Stored
from .memory import CellTerms, Modes, TabulatedPowers
from .meshes import Meshes

# From this level on, a pass costs enough to ask whether the estimate falls fast enough.
_FIRST_COSTLY_LEVEL = 5
# A jump in z that moves with the parameters changes the derivatives by its own size, however narrow
# the cells are. So where rhs may have one, z's roughness has at least this weight in the estimate,
# and a jump that matters fails the test. A kink is such a jump for a second derivative.
_JUMP_WEIGHT, _KINK_WEIGHT = 0.3, 3.0
# A derivative's iteration stops at this power of the memory's error, which is within the tolerance.
_SERIES_POWER = 0.75
# With more entries y is taken to be one field, whose tiny entries have an absolute tolerance. It
# would take a Jacobian to tell, so as a shortcut the march gives way instead.
_MAX_SEPARATE_ENTRIES = 32


class _Refinement(NamedTuple):
    """The passes so far."""

    next_level: Index
    is_running: Flag
    stored: Stored
    # The rest describe the member's last pass.
    level: Index
    solved_cells: Index
    is_solved: Flag
    sizes: PerEntry
    residual: Scalar
    error: Scalar  # infinite unless the pass before was solved too


@dataclasses.dataclass(frozen=True)
class NonStiffMarch:
    """The `Driver` of a non-stiff initial-value problem. It uses none of the plan's other parts."""

    kernel: TabulatedPowers
    gives_way: bool  # it stops as soon as it is unlikely to meet the tolerance

    is_uniform: ClassVar[bool] = True

    @property
    def meshes(self) -> Meshes:
        return self.kernel.meshes

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        if not self.gives_way and posed.counts.entries > _MAX_SEPARATE_ENTRIES:
            everywhere = jnp.ones(posed.counts.entries)
            posed = posed._replace(equation=posed.equation._replace(membership=everywhere))
        marcher = self._marcher(plan, posed, jnp.asarray(tolerances.tol))

        def refine(state: _Refinement) -> _Refinement:
            level = state.next_level
            run = marcher.run(level, state.stored, state.is_solved, state.is_running)
            error = jnp.where(run.is_solved & state.is_solved, _error(posed.equation, run), jnp.inf)
            goes_on = state.is_running & ~(error <= marcher.tol) & (level < self.meshes.finest)
            if self.gives_way:
                # The rate of convergence may still rise, but hardly to three times what it is.
                hoped = error * (error / state.error) ** (3.0 * (self.meshes.finest - level))
                goes_on &= ~(hoped > marcher.tol) | (level < _FIRST_COSTLY_LEVEL)
            residual = relative(run.residuals[0], posed.equation.sizes(run.sizes[0]))
            last = level, run.solved_cells, run.is_solved, run.sizes, residual, error
            return _Refinement(
                level + 1, goes_on, run.stored, *where(state.is_running, last, state[3:])
            )

        start = _Refinement(
            next_level=jnp.int32(self.meshes.coarsest),
            is_running=jnp.asarray(posed.valid),
            stored=marcher.blank(),
            level=jnp.int32(0),
            solved_cells=jnp.int32(0),
            is_solved=jnp.zeros((), bool),
            sizes=jnp.zeros_like(marcher.initial[:, 0]),
            residual=jnp.zeros_like(marcher.tol),
            error=jnp.full_like(marcher.tol, jnp.inf),
        )
        last = while_loop(lambda state: max_anywhere(state.is_running), refine, start, posed)
        return self._result(plan, marcher, last, tolerances)

    def _marcher(self, plan: Plan, posed: Posed, tol: Scalar) -> Marcher:
        change = sensitivity.typical_change(posed, plan.varied)
        varied = sensitivity.response(lambda posed: posed.initial, posed, change, posed.initial)
        initial = jnp.concatenate([posed.initial[None], varied])
        weights = np.array([[_JUMP_WEIGHT], [_KINK_WEIGHT * plan.is_repeated]])[: len(initial)]
        weights *= may_jump(posed, plan.varied)
        kernel = self.kernel(posed.order)
        return Marcher(posed, self.meshes, kernel, tol, change, initial, weights)

    def _result(
        self, plan: Plan, marcher: Marcher, last: _Refinement, tolerances: Tolerances
    ) -> Result:
        posed, meshes = marcher.posed, self.meshes
        h = posed.end / (1 << last.level)
        cells = meshes.cell(jnp.arange(meshes.capacity, dtype=jnp.int32), h)
        mesh = Mesh(cells, meshes.count(last.level), posed.breaks, posed.end)
        is_accurate = last.error <= tolerances.warning_threshold
        cause = jnp.where(last.is_solved, Cause.UNRESOLVED, Cause.DIVERGES)
        stopped_at = meshes.cell(last.solved_cells, h).start
        zero = jnp.zeros_like(last.error)
        report = Report(
            truncation=last.error,
            rounding=zero,
            by_cell=jnp.full(meshes.capacity, last.error),
            sizes=posed.equation.sizes(last.sizes[0]),
            residual=last.residual,
            cause=jnp.int32(jnp.where(is_accurate, Cause.NONE, cause)),
            stopped_at=jnp.where(last.is_solved, -1.0, stopped_at),
            lacks_capacity=jnp.zeros((), bool),
        )
        z, series = _resampled(last.stored.z, self.kernel.nodes, plan.nodes), last.stored.series
        return Result(
            Unknowns(z, series, posed.initial, q=marcher.kernel.q, end=posed.end), mesh, report
        )

    def save(self, posed: Posed, result: Result) -> OnCells | None:
        """The roots. A linear problem finds them again more cheaply than a batch stores them."""
        return None if posed.equation.traits.is_linear else lax.stop_gradient(result.unknowns.z)

    def replay(
        self, plan: Plan, posed: Posed, forward: ForwardSolve[OnCells | None], scan: Scan
    ) -> Unknowns:
        """The last pass, with the derivatives that each cell's equations imply.

        y does not depend on where the interval ends, so the cells stay where they are.
        """
        posed = posed._replace(end=lax.stop_gradient(posed.end))
        kernel, meshes, nodes = self.kernel(posed.order), self.meshes, self.kernel.nodes
        h = posed.end / jnp.maximum(forward.mesh.count - meshes.layers, 1)
        accuracy = max(self.kernel.rate_grid.error**_SERIES_POWER, float(jnp.finfo(h.dtype).eps))
        roots = lax.stop_gradient(forward.saved)

        def replay(modes: Modes, index: Index, stored: AtNodes, _: None) -> tuple[Modes, tuple]:
            # A member that has ended repeats its last cell. It takes the tables of the others.
            cell, kind = meshes.cell(index, h), meshes.kind(max_anywhere(index))
            terms = kernel.terms(posed.equation, posed.initial, modes, cell, h, kind)
            parameters = posed.equation, terms
            frozen = lax.stop_gradient(parameters)
            root = (
                jnp.zeros_like(terms.history)
                if roots is None
                else _resampled(stored, plan.nodes, nodes)
            )
            inverse = NeumannSeries(*frozen, root, forward.sizes, accuracy, forward.is_solved)
            if roots is None:
                root = inverse.solve(-_residual(frozen, root))
            z = differentiable_root(_residual, None, parameters, root, inverse, None)
            series = terms.series_values(cell, terms.mean(z)) @ nodes.to_chebyshev()
            return kernel.absorb(modes, kind, z), (_resampled(z, nodes, plan.nodes), series)

        # With no saved roots, any array with a row for each cell gives the scan its length.
        items = (forward.mesh.cells.segment if roots is None else roots)[: meshes.capacity]
        _, (z, series) = scan(replay, kernel.begin(posed.initial), forward.mesh.count, items)
        return Unknowns(z, series, posed.initial, q=kernel.q, end=posed.end)


def _resampled(z: AtNodes, nodes: Nodes, others: Nodes) -> AtNodes:
    """The polynomial z at other nodes. As a shortcut, the march stores z at the general plan's."""
    return z if nodes == others else z @ nodes.lagrange(others.t).T


def _residual(parameters: tuple[Equation, CellTerms], z: AtNodes) -> AtNodes:
    equation, terms = parameters
    return terms.residual(equation, z)


def _error(equation: Equation, run: Pass) -> Scalar:
    """The largest relative error. An entry that is 0 but for rounding does not count."""
    errors = run.errors + run.residuals
    errors = jnp.where(is_noise(jnp.maximum(run.sizes, errors), run.noise), 0.0, errors)
    factors = np.array([1, sensitivity.TOL_FACTOR])[: len(errors)]
    return jnp.max(relative(errors, equation.sizes(run.sizes)) / factors)
