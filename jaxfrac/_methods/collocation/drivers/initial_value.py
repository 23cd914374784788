"""Initial-value problems: one Newton solve on each cell in turn.

Beside y, the march carries the `Columns` that make the error estimate.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, EntryFlags, PerEntry, Scalar
from ...._tracing.implicit import finite
from ...._types.status import Cause
from ...posing.posed import Posed
from ..cell.newton import NEWTON_SHARE, Root
from ..cell.roots import Start
from ..cell.step import Step
from ..control.controller import AHEAD_SHARE, Course, Verdict
from ..error import variation
from ..error.columns import Columns
from ..error.gauge import CellError, Gauge
from ..error.report import Errors, Report, is_noise, relative, with_margin
from ..memory.kernel import Kernel, Memory, integrate_y
from ..mesh import Cell
from ..plan import Driver, Plan
from ..results import Result, Tolerances, Unknowns
from .march import Attempt, March, march
from .replay import replay_initial_value

_ESTIMATE_RESIDUAL = 0.05  # for an iterative solve of a column that needs one digit
_VARIATION_RESIDUAL = 1e-10  # for one whose top modes are read
_ROUGH_SHARE = 1e-3  # of the terms of z: a jump leaves more in its top modes, and a kink less


class _Pass(NamedTuple):
    """What stays the same over one march."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    tol: Scalar
    final_sizes: PerEntry  # of y, if an earlier pass has found them
    change: variation.Change

    def columns(self, stacked: Array) -> Columns:
        return Columns.of(stacked, int(bool(self.change)))


class _Sizes(NamedTuple):
    """The largest on one cell, or so far. They are stacked in the state, to share one kernel."""

    y: PerEntry
    truncation: PerEntry
    rounding: PerEntry
    noise: PerEntry  # the rounding of a single cell
    residual: PerEntry
    variation: PerEntry


class _State(NamedTuple):
    """At the end of the last cell."""

    memory: Memory
    last_u: Float[Array, "terms entries"]  # less the doses and the history
    last_y: PerEntry  # of each column
    seen: Float[Array, "sizes entries"]
    ahead: Float[Array, "sizes entries"]  # the same, on cells that were tried and not kept
    is_stiff: EntryFlags | None


class _Record(NamedTuple):
    z: AtNodes
    series: AtNodes
    error: Scalar
    y: AtNodes | None  # of each column, for lags to look back on


class _Gauged(NamedTuple):
    """A solved cell, with the responses to its defects and to those of the past."""

    z: AtNodes  # these two are of each column
    y: AtNodes
    values: AtNodes  # of the solution's series
    error: PerEntry  # this cell's own
    sizes: Float[Array, "sizes entries"]
    is_rough: Array


def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    one_pass = functools.partial(_march_once, plan, posed, plan.kernel(posed))
    blank = Result.blank(posed, plan.room, plan.nodes.count)
    return plan.controller.run(one_pass, blank, tolerances, posed.valid)


def _keep(posed: Posed, result: Result) -> Array | None:
    """The roots. A linear problem finds them again more cheaply than a batch stores them."""
    return None if posed.equation.traits.is_linear else lax.stop_gradient(result.unknowns.z)


MARCH = Driver(_solve, _keep, replay_initial_value)


def _march_once(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    """It reuses the arrays of an `earlier` pass."""
    counts, equation, zero = posed.counts, posed.equation, jnp.zeros_like(posed.initial)
    change = variation.typical_change(posed, plan.varied)
    this = _Pass(plan, posed, kernel, tol, earlier.report.sizes, change)
    varied = variation.response(lambda posed: posed.initial, posed, change, zero)
    initial = Columns(posed.initial, zero, zero, varied, varied[:0]).stack()
    nothing = _Sizes(*jnp.zeros((len(_Sizes._fields), counts.entries)))
    start = _State(
        kernel.begin(initial),
        last_u=posed.initial[0] * np.eye(counts.terms + counts.lags, 1),
        last_y=initial[:, 0],
        seen=jnp.stack(nothing._replace(y=jnp.abs(posed.initial[0]))),
        ahead=jnp.stack(nothing),
        is_stiff=earlier.is_stiff,
    )
    z, series = earlier.unknowns.z, earlier.unknowns.series
    tape = jnp.zeros((len(z), len(initial), *z.shape[1:])) if counts.lags else None
    try_cell = functools.partial(_try_cell, this)
    records = _Record(z, series, earlier.report.by_cell, tape)
    course = Course(equation, kernel, earlier.mesh)
    run = march(try_cell, start, records, plan.controller, course, posed.valid)

    seen = _Sizes(*run.state.seen)
    sizes, ignored = equation.sizes(seen.y), is_noise(equation.pooled(seen.y), seen.noise)
    # Short of overflow, only its data can make a linear equation fail.
    is_data = (run.mesh.count == 0) | equation.traits.is_linear & jnp.isfinite(sizes.max() ** 1.5)
    cause = jnp.where((run.cause == Cause.NOT_FINITE) & is_data, Cause.BAD_DATA, run.cause)
    report = Report.of(Errors(seen.truncation, seen.rounding), run.records.error, sizes, ignored)
    report = report.ending(jnp.max(seen.residual), cause, run.stopped_at)
    unknowns = Unknowns(run.records.z, run.records.series, posed.initial)
    return Result(unknowns, run.mesh, run.state.is_stiff, report)


def _try_cell(this: _Pass, cell: Cell, run: March[_State, _Record]) -> Attempt[_State, _Record]:
    state, nodes, equation = run.state, this.plan.nodes, this.posed.equation
    step = _step(this, this.posed, cell, run)
    root = _find_root(this, step, state)
    if state.is_stiff is not None:
        is_stiff = this.kernel.find_stiff(cell, root.iterate.unknowns)
        state = state._replace(is_stiff=jnp.where(cell.start == 0, is_stiff, state.is_stiff))
    gauged = _gauge(this, step, root, state, _varied_z(this, step, root, run))

    seen = jnp.maximum(state.seen, gauged.sizes)
    so_far, scales = _Sizes(*seen), _scales(this, seen, state.ahead)
    ignored = is_noise(equation.pooled(so_far.y), so_far.noise)
    own_error = jnp.where(ignored & is_noise(gauged.error, so_far.noise), 0.0, gauged.error)
    verdict = _judge(this, step, root, gauged._replace(error=own_error), state, scales)

    def advance(next_start: Scalar) -> _State:
        last_u, last_y = (root.iterate.u - step.known)[..., -1], gauged.y @ nodes.at(1.0)
        memory = step.advance(gauged.z, next_start)
        return _State(memory, last_u, last_y, seen, state.ahead, state.is_stiff)

    error = relative(jnp.where(ignored, 0.0, so_far.truncation + so_far.rounding), scales.y)
    tape = gauged.y if this.posed.counts.lags else None
    record = _Record(root.iterate.unknowns, gauged.values @ nodes.to_chebyshev(), error, tape)
    ahead = jnp.where(verdict.is_solved, jnp.maximum(state.ahead, gauged.sizes), state.ahead)
    return Attempt(verdict, run.state._replace(ahead=ahead), record, advance)


def _step(this: _Pass, posed: Posed, cell: Cell, run: March[_State, _Record]) -> Step:
    step = Step.onto(cell, posed.equation, this.kernel, run.state.memory)
    return step.with_lags(run.mesh, lambda index: jnp.asarray(run.records.y)[index])


def _find_root(this: _Pass, step: Step, state: _State) -> Root:
    """From a y that stays as it was at the end of the cell before."""
    system, counts = step.system(this.columns(step.past.terms).solution), this.posed.counts
    guess = state.last_u[..., None] + step.known
    if counts.lags:  # A past value on an earlier cell is known already.
        is_settled = jnp.all(step.own == 0, axis=-1)
        guess = jnp.where(is_settled, system.past, guess.at[counts.terms :].set(guess[0]))
    accuracy = jnp.maximum(NEWTON_SHARE * this.tol, jnp.finfo(this.tol.dtype).eps)
    start = Start(guess, _Sizes(*state.seen).y, accuracy, step.cell.start == 0)
    return this.plan.find_root(system, this.plan.linear_solver, start)


def _varied_z(this: _Pass, step: Step, root: Root, run: March[_State, _Record]) -> AtNodes:
    """Of the variations. Their own past drives them, and so does the change in the problem."""
    (z, u, _), (jacobian, inverse) = root.iterate, root.linearisation
    if not this.change:
        return z[None][:0]

    def rhs(posed: Posed) -> AtNodes:
        known = _step(this, posed, step.cell, run).known
        return posed.equation.rhs(step.points, u + (known - step.known))

    sides = variation.response(rhs, this.posed, this.change, z)
    sides += jacobian.times(this.columns(step.past.terms).variations)
    return inverse.solve(finite(sides), _VARIATION_RESIDUAL)


def _gauge(this: _Pass, step: Step, root: Root, state: _State, varied_z: AtNodes) -> _Gauged:
    (z, u, _), (jacobian, inverse), equation = root.iterate, root.linearisation, step.equation
    gauge = Gauge(this.posed, this.kernel, step.cell)
    past = this.columns(step.past.terms)
    eps = jnp.finfo(z.dtype).eps
    summed = this.columns(step.past.magnitude).solution[..., None] + jnp.abs(u)
    magnitude = jnp.abs(z) + jacobian.magnitude(summed)
    missed = equation.residual(step.points, z, u)
    defect = gauge.defect(z, this.columns(state.memory.last_z).solution, magnitude)
    probes = gauge.probes(this.plan.controller.least_probe_blocks)
    truncation = defect.truncation + gauge.probed(probes, equation.residual, z, u) + missed

    # One solve gives the responses to this cell's defects, and to the errors of the past.
    inheriting = jacobian.times(jnp.stack([past.truncation, past.rounding]))
    sides = jnp.stack([truncation, defect.rounding, *inheriting])
    own, inherited = jnp.split(inverse.solve(sides, _ESTIMATE_RESIDUAL), 2)
    integral, truncated, rounded = integrate_y(step.own, jnp.concatenate([z[None], own]))
    solved = past.solution[0] + integral
    values = step.series_values(z, solved, state.is_stiff)
    between = gauge.between(values, this.columns(state.last_y).solution, state.is_stiff)
    if this.posed.counts.lags:  # They read y as a plain polynomial, on the first cell too.
        between += jnp.abs(solved @ this.plan.nodes.tail())
    error = CellError(truncated, between, defect.later).total

    weight = gauge.discount(error, solved)[:, None]
    limit = jnp.finfo(z.dtype).max ** 0.5  # In chaos the responses would overflow.
    responses = jnp.clip(jnp.concatenate([weight * own + inherited, varied_z]), -limit, limit)
    all_z = jnp.concatenate([z[None], responses])
    all_y, seen = step.y(all_z), _Sizes(*state.seen)
    y, noise = this.columns(all_y), jnp.abs(rounded) + eps * summed[0]
    rounding = with_margin(jnp.abs(y.rounding), jnp.maximum(noise, seen.noise[:, None]))
    at_nodes = _Sizes(
        y=u[0],
        truncation=jnp.abs(y.truncation) + weight * between,
        rounding=rounding + eps * summed[0],
        noise=noise,
        residual=missed / nonzero(magnitude + equation.sizes(seen.y)[:, None]),
        variation=y.variations.sum(axis=0),
    )
    is_rough = jnp.any(largest(defect.truncation, -1) > _ROUGH_SHARE * largest(magnitude, -1))
    return _Gauged(all_z, all_y, values, error, largest(jnp.stack(at_nodes), axis=-1), is_rough)


def _scales(this: _Pass, seen: Array, ahead: Array) -> _Sizes:
    """What errors are measured against: the size so far, or a share of what is known to come."""
    coming = _Sizes(*this.posed.equation.sizes(ahead, tail_share=1.0))
    coming = coming._replace(y=jnp.minimum(coming.y, this.final_sizes))
    pairs = zip(seen, coming, strict=True)
    return _Sizes(*(this.posed.equation.sizes(jnp.maximum(a, AHEAD_SHARE * b)) for a, b in pairs))


def _judge(
    this: _Pass, step: Step, root: Root, gauged: _Gauged, state: _State, scales: _Sizes
) -> Verdict:
    nodes = this.plan.nodes
    blur = this.columns(Gauge(this.posed, this.kernel, step.cell).blur(gauged.y))
    error, allowed = gauged.error, this.tol * scales.y
    noise = _Sizes(*gauged.sizes).noise + blur.solution
    if this.change:
        varied = this.columns(gauged.y).variations[0]
        last = this.columns(state.last_y).variations[0]
        gap = jnp.abs(varied @ nodes.at(0.0) - last)
        error = jnp.stack([error, jnp.maximum(largest(varied @ nodes.tail(), axis=-1), gap)])
        allowed = jnp.stack([allowed, variation.allowed_error(this.tol, scales.variation)])
        summed = this.columns(step.past.magnitude).variations[0, 0] + jnp.max(scales.variation)
        # Its forcing may cancel, and leave only the rounding of y.
        rounding = jnp.finfo(error.dtype).eps * summed + blur.variations[0]
        noise = jnp.stack([noise, noise + variation.NOISE_MARGIN * rounding])
    is_finite = ~step.has_bad_lag & ((root.steps > 1) | jnp.isfinite(jnp.sum(error)))
    verdict = Verdict.of(root.converged & ~step.has_bad_lag, error, allowed, noise, is_finite)
    return verdict._replace(is_rough=gauged.is_rough)
