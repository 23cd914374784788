"""One Newton step on a two-point problem: a sweep of stabilised shooting, from cell to cell."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.linalg import LU, orthonormalising
from ...._kernels.newton import Iterate
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, Initial, OnCells, PerEntry, Scalar, Terms
from ...._tracing.implicit import finite
from ...._tracing.pytrees import all_finite, where, zeros_like
from ...._tracing.scans import scan_forward
from ...._types.status import Cause
from ...posing.equation import Points
from ...posing.motion import edges_move
from ...posing.posed import Posed
from ..cell.linear_solvers import factorise
from ..cell.step import Step
from ..control.controller import AHEAD_SHARE, EASY, ErrorTest, MarchContext
from ..control.predictive import Revising
from ..error import sensitivity
from ..error.coincidences import Coincidence, Motion, Resets
from ..error.columns import Columns
from ..error.edges import Edge, Finding, terms_before
from ..error.jumps import JumpDetector, may_jump
from ..error.local_error import CellError, LocalError, rounding_defect
from ..error.report import Errors
from ..memory.kernel import Kernel, integrate, integrate_y
from ..mesh import Cell, Mesh, interpolation
from ..plan import Plan
from .march import Attempt, March, march
from .shooting import LinearCell, Mixing, Parts, Shots, as_weights, carry_back, combine

_MAX_GROWTH = 2e3  # over one cell; the next change of basis cancels that many digits


class LinearisationPoint(NamedTuple):
    u: Terms  # where the slopes are taken, on each cell
    sizes: PerEntry  # of y, or 0 while they are not known


class SweepResult(NamedTuple):
    """Of a sweep, beside z and u."""

    mesh: Mesh
    initial: Initial
    values: OnCells  # of each cell's series
    defect: OnCells  # which drives the next sweep's truncation error
    errors: Errors  # the largest on each cell, of the sweep before
    residual: Scalar  # likewise
    caveats: Index
    cause: Index
    stopped_at: Scalar
    coincidences: Coincidence | None


class Sweep(NamedTuple):
    """What stays the same over one sweep."""

    posed: Posed
    kernel: Kernel
    tol: Scalar
    plan: Plan
    change: sensitivity.Change
    motion: Motion | None
    linearisation: LinearisationPoint
    trial: Iterate
    refines: Flag | bool

    def columns(self, stacked: Array) -> Columns:
        return Columns.of(stacked, int(bool(self.change)))

    @property
    def particular(self) -> int:
        """The solution, its two errors, and perhaps a variation."""
        return 3 + bool(self.change)


class _SweepState(NamedTuple):
    shots: Shots
    ahead: PerEntry  # the largest y of each particular column, on any cell that was tried
    residual: Scalar
    caveats: Index


class _SweepRecord(NamedTuple):
    parts: Float[Array, "columns parts entries nodes"]
    mixing: Mixing
    trial_u: Terms
    coincidence: Coincidence | None


def take_step(this: Sweep) -> tuple[LinearisationPoint, Iterate, Iterate]:
    """One Newton step from the trial. It also gives the trial and the linearisation on its mesh."""
    posed, trial, sizes = this.posed, this.trial, this.linearisation.sizes
    shots = Shots.at_start(posed, this.kernel, this.particular, as_weights(sizes))
    count, capacity = len(shots.last_y), len(trial.u)
    parts = Parts(trial.unknowns[0], trial.unknowns[0], trial.unknowns[0], trial.u[0]).stack()
    mixings = jnp.zeros((capacity, count, count - this.particular))
    records = _SweepRecord(
        zeros_like(parts, (capacity, count)),
        mixings,
        jnp.zeros_like(trial.u),
        trial.extra.coincidences,
    )
    start = _SweepState(
        shots, jnp.zeros((this.particular, len(sizes))), jnp.zeros(()), jnp.int32(0)
    )
    context = MarchContext(
        posed.equation, this.kernel, trial.extra.mesh, edges_move(posed, this.plan.varied)
    )
    attempt_cell = functools.partial(_attempt_cell, this)
    run = march(attempt_cell, start, records, Revising(this.refines), context, posed.valid)

    (shots, _, residual, caveats), records = run.state, run.records
    weights = shots.weights(posed, _condition_values(this))
    solved = carry_back(weights, records.mixing, records.parts, run.mesh.count, scan_forward)
    columns = this.columns(solved.swapaxes(0, 1))
    z, defect, values, u = Parts.of(columns.solution)
    responses = Errors(Parts.of(columns.truncation).u[:, 0], Parts.of(columns.rounding).u[:, 0])
    errors = jax.tree.map(lambda y: largest(y, axis=-1), responses)
    initial = this.columns(combine(shots.memory.initial, weights)).solution
    found = SweepResult(
        run.mesh,
        initial,
        values,
        defect,
        errors,
        residual,
        caveats,
        run.cause,
        run.stopped_at,
        records.coincidence,
    )
    return (
        LinearisationPoint(jnp.where(this.refines, records.trial_u, this.linearisation.u), sizes),
        Iterate(jnp.where(this.refines, z, trial.unknowns), records.trial_u, found),
        Iterate(z, jnp.where(run.cause == Cause.NONE, u, jnp.nan), found),
    )


def _condition_values(this: Sweep) -> Float[Array, "particular rows"]:
    """What each particular column is to meet. If y is 0, the rounding is that of a y of size 1."""
    values, sizes = this.posed.conditions.values, this.linearisation.sizes
    absolute = jax.tree.map(jnp.abs, this.posed.conditions)
    magnitude = absolute.weigh(jnp.abs(this.trial.extra.initial), sizes[None]) + absolute.values
    rounding = jnp.finfo(sizes.dtype).eps * uneven(len(values)) * (magnitude + jnp.all(sizes == 0))
    zeros = this.columns(jnp.zeros((this.particular, len(values))))
    return zeros._replace(solution=values, rounding=rounding).stack()


def _linearised(this: Sweep, step: Step, index: Index) -> tuple[LinearCell, Terms, Terms]:
    """The linearised equation, where it is linearised, and the trial's u on this cell."""
    trial, kernel = this.trial, this.kernel
    if this.posed.equation.traits.is_linear:
        zero = jnp.zeros_like(trial.u[0])
        return LinearCell.of(step, zero, zero), zero, jnp.where(this.refines, 0.0, trial.u[index])
    earlier, _, t = trial.extra.mesh.place(step.points.position, kernel.q)
    moved = jnp.einsum("nm,ntcm->tcn", interpolation(kernel.nodes, t), trial.u[earlier])
    kept = (trial.u[index], this.linearisation.u[index])
    about, jacobian_at = where(this.refines, (moved, moved), kept)
    return LinearCell.of(step, about, jacobian_at), about, about


def _attempt_cell(
    this: Sweep, cell: Cell, run: March[_SweepState, _SweepRecord]
) -> Attempt[_SweepState, _SweepRecord]:
    posed = this.posed
    state = run.state
    index = run.mesh.count
    known_sizes = this.linearisation.sizes
    step = Step.onto(cell, posed.equation, this.kernel, state.shots.memory)
    linear, about, trial_u = _linearised(this, step, index)
    jacobian = linear.jacobian
    weights = as_weights(known_sizes)
    trial_z = this.trial.unknowns[index]
    inverse = factorise(jacobian, linear.local, weights)

    # The two errors are driven by the trial's defects, which the sweep before has gauged.
    summed = jnp.abs(trial_u).at[0].add(known_sizes[:, None])
    magnitude = jnp.abs(trial_z) + jacobian.magnitude(summed)
    rounding = rounding_defect(magnitude + jnp.all(known_sizes == 0))
    truncation = this.trial.extra.defect[index]
    z = inverse.solve(
        linear.right_hand_sides(truncation, rounding, *_sensitivity_forcing(this, step, about))
    )
    u = step.history.terms + integrate(step.local, z)
    y = u[:, 0]
    parts = Parts(z, z, step.series_values(z, y), linear.with_doses(u))
    finding = _find_coincidence(this, step, run, trial_u)
    estimator = LocalError(
        posed, this.kernel, cell, finding.coincidence.is_thin if finding else False
    )
    defect, error, noise = _estimate(
        this, estimator, step, linear, inverse, parts, about, state.shots
    )
    test, ahead = _error_test(this, state.ahead, all_finite(z), error, noise, largest(y, axis=-1))
    test = test.if_thin(finding.coincidence.is_thin) if finding else test

    mixing = orthonormalising(*state.shots.as_vectors(y, weights))
    missed = trial_z - linear.offset - jacobian.times(trial_u)
    residual = largest(missed / nonzero(magnitude + known_sizes[:, None]))

    def advance(next_start: Scalar) -> _SweepState:
        shots = state.shots.advanced(step, posed, run.mesh, z, u, next_start).mixed(mixing)
        caveats = state.caveats | finding.caveats if finding else state.caveats
        if may_jump(posed, this.plan.varied):
            detector = JumpDetector(
                posed, this.plan.varied, step, lambda _: trial_u, known_sizes, this.tol
            )
            followed_at = finding.followed_at if finding else None
            caveats |= detector.caveats(
                cell.width < this.tol**0.5, followed_at, this.plan.is_repeated
            )
        return _SweepState(shots, state.ahead, jnp.maximum(state.residual, residual), caveats)

    stacked = parts._replace(defect=defect).stack()
    record = _SweepRecord(stacked, mixing, trial_u, finding and finding.coincidence)
    return Attempt(test, state._replace(ahead=ahead), record, advance)


def _find_coincidence(
    this: Sweep, step: Step, run: March[_SweepState, _SweepRecord], u: Terms
) -> Finding | None:
    if this.motion is None:
        return None
    assert run.records.coincidence
    resets = Resets.none(0, this.posed.counts.entries)
    edge = Edge(this.posed, this.motion, run.mesh, step.cell, resets, run.records.coincidence)
    before = terms_before(step.equation, step.cell, step.points.position, u)
    return edge.find(before, u, this.linearisation.sizes, step.kernel.order)


def _sensitivity_forcing(this: Sweep, step: Step, about: Terms) -> AtNodes:
    def rhs(posed: Posed) -> AtNodes:
        moved = posed.equation.dosed(step.points.position) - step.known[0]
        points = step.cell.points(posed.equation, this.kernel.offsets(step.cell))
        return posed.equation.rhs(points, about.at[0].add(moved))

    right_hand_sides = sensitivity.response(rhs, this.posed, this.change, about[0])
    return finite(right_hand_sides)


def _estimate(
    this: Sweep,
    estimator: LocalError,
    step: Step,
    linear: LinearCell,
    inverse: LU,
    parts: Parts,
    about: Terms,
    old: Shots,
) -> tuple[AtNodes, PerEntry, PerEntry]:
    """For each column: its truncation defect, its error on this cell, and its rounding there."""
    z, eps = parts.z, jnp.finfo(about.dtype).eps
    y = step.y(z)
    is_solution = np.eye(len(z))[0][:, None, None]

    def residual(points: Points, z: AtNodes, u: Terms, about: Terms) -> AtNodes:
        rhs, times = jax.linearize(functools.partial(step.equation.rhs, points), about)
        missed = z - is_solution * rhs - jax.vmap(times)(u - is_solution[:, None] * about)
        return missed.at[1 : this.particular].set(0.0)  # Their forcing is known at the nodes only.

    summed = step.history.magnitude[:, : len(about), :, None] + jnp.abs(parts.u)
    defect = estimator.defect(z, old.memory.last_z, jnp.abs(z) + linear.jacobian.magnitude(summed))
    truncation = defect.truncation + estimator.probed(
        estimator.probes(0), residual, z, parts.u, about
    )
    responses = inverse.solve(jnp.stack([truncation, defect.rounding]))
    truncated, rounded = integrate_y(linear.local, responses)
    between = estimator.between(parts.values, old.last_y, None)
    error = CellError(truncated, between, defect.later).total
    noise = largest(jnp.abs(rounded) + eps * summed[:, 0], axis=-1) + estimator.x_rounding(y)
    return truncation * estimator.discount(error, y)[..., None], error, noise


def _error_test(
    this: Sweep, ahead: PerEntry, is_finite: Flag, error: PerEntry, noise: PerEntry, sizes: PerEntry
) -> tuple[ErrorTest, PerEntry]:
    """Every column but the two errors must be resolved, relative to its own size."""
    known_sizes, count = this.linearisation.sizes, this.particular
    weights, noises = as_weights(known_sizes), this.columns(noise)
    # A variation's forcing may cancel, and leave only the rounding of y.
    rounding = this.columns(sizes).rounding + jnp.finfo(sizes.dtype).eps * known_sizes
    noise = noises._replace(sensitivities=noises.sensitivities + rounding).stack()
    coming = jnp.broadcast_to(weights, sizes.shape).at[:count].set(ahead)
    min_scales = this.columns(AHEAD_SHARE * coming)
    min_scales = min_scales._replace(solution=jnp.maximum(min_scales.solution, known_sizes))
    growths = jnp.max(sizes / weights, axis=1)
    scales = jnp.maximum(min_scales.stack(), growths[:, None] * weights)
    allowed = this.columns(this.tol * scales)
    allowed = allowed._replace(sensitivities=sensitivity.LOOSENESS * allowed.sensitivities)
    error = this.columns(error)._replace(truncation=0 * weights, rounding=0 * weights).stack()
    test = ErrorTest.of(is_finite, error, allowed.stack(), noise, is_finite)
    growth = (jnp.max(this.columns(growths).homogeneous) / _MAX_GROWTH) ** 2
    ahead = jnp.where(test.is_solved & (growth <= 1), jnp.maximum(ahead, sizes[:count]), ahead)
    ratio, is_easy = jnp.maximum(test.ratio, growth), test.is_easy & (growth < EASY)
    return test._replace(ratio=ratio, is_easy=is_easy), ahead
