"""One Newton step on a two-point problem: a sweep of stabilised shooting, from cell to cell.

On each cell, every column solves (M - J·A)·z = J·H + forcing. With u₀ the iterate that is
linearised about, the forcing is f(x, u₀) - J·u₀ for the solution, the defects of the sweep before
for the two errors, ∂f/∂θ·δθ for a sensitivity, and 0 for the homogeneous solutions. `shooting.py`
then combines the columns to meet the conditions, and `sweep_errors.py` tests each cell.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.linalg import orthonormalising
from ...._kernels.newton import Iterate
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, Initial, OnCells, PerEntry, Scalar, Terms
from ...._tracing.implicit import finite
from ...._tracing.pytrees import all_finite, zeros_like
from ...._tracing.scans import scan_forward
from ...._types.status import Cause
from ...posing.equation import Points
from ...posing.posed import Posed
from ..cell.step import Step
from ..cell.system import Linearisation
from ..control.controller import Proposal
from ..control.predictive import Revising
from ..error import sensitivity
from ..error.coincidences import Coincidence, Resets
from ..error.local_error import CellSolution, LocalError, rounding_defect
from ..error.report import Errors
from ..memory.kernel import integrate
from ..mesh import Mesh, interpolation
from .march import Attempt, March, march
from .setup import Setup
from .shooting import LinearCell, Mixing, Parts, Shots, as_weights, carry_back, combine
from .sweep_errors import SensitivityMaxima, SweepErrors, misses_sensitivity


class LinearisationPoint(NamedTuple):
    u: Terms  # where J is taken, on each cell
    sizes: PerEntry  # of y, or 0 while they are not known


class SweepResult(NamedTuple):
    """What a sweep finds, beside z and u."""

    mesh: Mesh
    initial: Initial
    values: OnCells  # that each cell's series interpolates
    defect: OnCells  # of truncation; the next sweep finds the response to it
    errors: Errors  # the largest global errors of the trial, on each cell
    residual: Scalar  # of the trial
    caveats: Index
    cause: Index
    stopped_at: Scalar
    coincidences: Coincidence | None
    misses_sensitivity: Flag | None  # under differentiation, whether the cells are too wide for it


class _SweepState(NamedTuple):
    shots: Shots
    ahead: PerEntry  # the largest y of each particular column, on any cell that was attempted
    residual: Scalar
    caveats: Index
    sensitivity: SensitivityMaxima | None  # under differentiation


class _SweepRecord(NamedTuple):
    parts: Float[Array, "columns parts entries nodes"]
    mixing: Mixing
    trial_u: Terms
    coincidence: Coincidence | None


class Sweep(NamedTuple):
    """The full Newton step from a `trial` iterate, with J taken at the `linearisation` point."""

    setup: Setup
    linearisation: LinearisationPoint
    trial: Iterate
    refines: Flag | bool  # whether to choose a new mesh, and not follow that of the trial
    is_from_root: Flag | bool  # whether Newton's method began at a root, for the sensitivity's sake

    @property
    def particular(self) -> int:
        """The number of particular columns: the solution, its two errors, and any sensitivity."""
        return 3 + bool(self.setup.change)

    def run(self) -> tuple[LinearisationPoint, Iterate, Iterate]:
        """The linearisation point and the trial on this sweep's mesh, and then the full step."""
        (setup, (jacobian_at, sizes), trial, refines, _), posed = self, self.setup.posed
        shots = Shots.at_start(posed, setup.kernel, self.particular, as_weights(sizes))
        count, capacity, z = len(shots.last_y), len(trial.u), trial.unknowns[0]
        records = _SweepRecord(
            parts=zeros_like(Parts(z, z, z, trial.u[0]).stack(), (capacity, count)),
            mixing=jnp.zeros((capacity, count, count - self.particular)),
            trial_u=jnp.zeros_like(trial.u),
            coincidence=trial.extra.coincidences,
        )
        ahead, context = jnp.zeros((self.particular, len(sizes))), setup.context(trial.extra.mesh)
        varied = jnp.zeros(2) if setup.change else None
        start = _SweepState(shots, ahead, jnp.zeros(()), jnp.int32(0), varied)
        run = march(self._attempt_cell, start, records, Revising(refines), context, posed.valid)

        shots, records = run.state.shots, run.records
        weights = shots.weights(posed, self._condition_values())
        solved = carry_back(weights, records.mixing, records.parts, run.mesh.count, scan_forward)
        columns = setup.columns(solved.swapaxes(0, 1))
        z, defect, values, u = Parts.of(columns.solution)
        errors = (Parts.of(one).u[:, 0] for one in (columns.truncation, columns.rounding))
        varied, y_sizes = run.state.sensitivity, largest(u[:, 0], (0, 2))
        misses = None if varied is None else misses_sensitivity(setup, sizes, y_sizes, varied)
        found = SweepResult(
            run.mesh,
            initial=setup.columns(combine(shots.memory.initial, weights)).solution,
            values=values,
            defect=defect,
            errors=Errors(*(largest(y, axis=-1) for y in errors)),
            residual=run.state.residual,
            caveats=run.state.caveats,
            cause=run.cause,
            stopped_at=run.stopped_at,
            coincidences=records.coincidence,
            misses_sensitivity=misses,
        )
        return (
            LinearisationPoint(jnp.where(refines, records.trial_u, jacobian_at), sizes),
            Iterate(jnp.where(refines, z, trial.unknowns), records.trial_u, found),
            Iterate(z, jnp.where(run.cause == Cause.NONE, u, jnp.nan), found),
        )

    def _condition_values(self) -> Float[Array, "particular rows"]:
        """The right-hand side of the conditions, for each particular column.

        A y of 0 gets the rounding of a y of 1. The sensitivity gets 0, since a change in the
        conditions' values adds only homogeneous solutions, and the error test covers those.
        """
        conditions, sizes = self.setup.posed.conditions, self.linearisation.sizes
        absolute, count = jax.tree.map(jnp.abs, conditions), len(conditions.values)
        magnitude = absolute.weigh(jnp.abs(self.trial.extra.initial), sizes[None]) + absolute.values
        rounding = jnp.finfo(sizes.dtype).eps * uneven(count) * (magnitude + jnp.all(sizes == 0))
        zeros = self.setup.columns(jnp.zeros((self.particular, count)))
        return zeros._replace(solution=conditions.values, rounding=rounding).stack()

    def _linearised(self, step: Step, index: Index) -> tuple[LinearCell, Terms, Terms]:
        """The linearised equation, the u₀ at which it is exact, and the trial's u on this cell."""
        trial, solver = self.trial, self.setup.plan.linear_solver
        if step.equation.traits.is_linear:
            zero, trial_u = jnp.zeros_like(trial.u[0]), jnp.where(self.refines, 0.0, trial.u[index])
            return LinearCell.of(solver, step, zero, zero), zero, trial_u
        about = self._trial_on(step, index)
        jacobian_at = jnp.where(self.refines, about, self.linearisation.u[index])
        return LinearCell.of(solver, step, about, jacobian_at), about, about

    def _trial_on(self, step: Step, index: Index) -> Terms:
        """The trial's u at this cell's nodes, which may be on a new mesh."""
        earlier, _, t = self.trial.extra.mesh.place(step.points.position, step.kernel.q)
        u = self.trial.u
        moved = jnp.einsum("nm,ntcm->tcn", interpolation(step.kernel.nodes, t), u[earlier])
        return jnp.where(self.refines, moved, u[index])

    def _attempt_cell(self, proposal: Proposal, run: March[_SweepState, _SweepRecord]) -> Attempt:
        setup, cell, state, index = self.setup, proposal.cell, run.state, run.mesh.count
        sizes, weights = self.linearisation.sizes, as_weights(self.linearisation.sizes)
        step = Step.onto(cell, setup.posed.equation, setup.kernel, state.shots.memory)
        linear, about, trial_u = self._linearised(step, index)
        jacobian = linear.jacobian
        inverse = setup.plan.linear_solver.invert(jacobian, linear.local, weights)

        # The two error columns are driven by the trial's defects.
        left = jacobian.mass.times(self.trial.unknowns[index])
        magnitude = jnp.abs(left) + jacobian.magnitude(jnp.abs(trial_u).at[0].add(sizes[:, None]))
        defects = self.trial.extra.defect[index], rounding_defect(magnitude + jnp.all(sizes == 0))
        # ∂f/∂θ depends on y even if f is linear.
        is_varied_linear = setup.change and step.equation.traits.is_linear
        varied_at = finite(self._trial_on(step, index)) if is_varied_linear else about
        forcings = *defects, *self._sensitivity_forcing(step, varied_at)
        z = inverse.solve(linear.right_hand_sides(*forcings))
        u = step.history.terms + integrate(step.local, z)
        residual = left - linear.offset - jacobian.times(trial_u)
        residual = largest(residual / nonzero(magnitude + sizes[:, None]))

        resets, earlier = Resets.none(0, len(sizes)), run.records.coincidence
        finding = setup.examine_edge(step, trial_u, sizes, run.mesh, earlier, resets)
        estimator, terms = setup.estimator(step, finding), linear.with_doses(u)
        solution = CellSolution(z, terms, step.history, step.memory.last_z, state.shots.last_y)
        probed = self._probed(estimator, z, terms, about, varied_at)
        local = estimator.estimate(solution, linear.local, Linearisation(jacobian, inverse), probed)
        noise = largest(local.noise, axis=-1) + estimator.x_rounding(local.y)
        errors = SweepErrors(setup, sizes, largest(u[:, 0], axis=-1), local.error, noise)
        is_rough = cell.width < setup.tol**0.5
        if setup.change:
            is_root = jnp.logical_or(self.is_from_root, jnp.logical_not(self.refines))
            errors = errors.at_root(is_root, varied_at, is_rough)
        test, ahead = errors.test(state.ahead, all_finite(z))
        test = test.if_thin(finding.coincidence.is_thin) if finding else test
        mixing = orthonormalising(*state.shots.as_vectors(u[:, 0], weights))

        def advance(next_start: Scalar) -> _SweepState:
            shots = state.shots.advanced(step, setup.posed, run.mesh, z, u, next_start)
            worst = jnp.maximum(state.residual, residual)
            caveats = setup.caveats(step, lambda _: trial_u, sizes, finding, is_rough)
            caveats, varied = state.caveats | caveats, state.sensitivity
            varied = None if varied is None else jnp.maximum(varied, errors.of_sensitivity())
            return _SweepState(shots.mixed(mixing), state.ahead, worst, caveats, varied)

        defect = local.defect.truncation * estimator.global_weight(local.error, local.y)[..., None]
        parts = Parts(z, defect, local.values, terms).stack()
        record = _SweepRecord(parts, mixing, trial_u, finding and finding.coincidence)
        return Attempt(test, state._replace(ahead=ahead), record, advance)

    def _sensitivity_forcing(self, step: Step, about: Terms) -> AtNodes:
        """∂f/∂θ·δθ, along a first axis that is empty unless the solve is being differentiated."""

        def rhs(posed: Posed) -> AtNodes:
            moved = posed.equation.dosed(step.points.position) - step.known[0]
            points = step.cell.points(posed.equation, step.kernel.offsets(step.cell))
            return posed.equation.rhs(points, about.at[0].add(moved))

        return finite(sensitivity.response(rhs, self.setup.posed, self.setup.change, about[0]))

    def _probed(
        self, estimator: LocalError, z: AtNodes, u: Terms, about: Terms, varied_at: Terms
    ) -> AtNodes | float:
        """The residual of the linearised equation at the probes, for each column."""
        equation, is_column = self.setup.posed.equation, np.eye(len(z))[..., None, None]
        is_solution = is_column[0]

        def residual(points: Points, z: AtNodes, u: Terms, about: Terms) -> AtNodes:
            rhs, times = jax.linearize(functools.partial(equation.rhs, points), about)
            residual = equation.mass.times(z) - is_solution * rhs
            residual -= jax.vmap(times)(u - is_solution[:, None] * about)
            # The errors' forcing is known at the nodes only, and the sensitivity's is probed apart.
            return residual.at[1 : self.particular].set(0.0)

        # The homogeneous columns already show any pulse in J, so the terms of s are left out.
        blocks, terms = estimator.probe_blocks(0), jnp.stack([varied_at, 0 * varied_at])
        probed, missed = sensitivity.probed(
            estimator, self.setup.change, terms, blocks, residual, z, u, about
        )
        return probed if missed is None else probed - is_column[self.particular - 1] * missed
