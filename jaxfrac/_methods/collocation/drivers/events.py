"""An initial-value march with events. A reset is a step in y's initial value, from there on."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Scalar
from ...._tracing.implicit import finite, sparse_jvp
from ...._tracing.pytrees import take, where, zeros_like
from ...._types.status import Cause
from ...method import by_precision
from ...posing.breaks import shortest_segment
from ...posing.posed import Posed
from ..cell.crossings import EventFlags, Path, PerEvent, Sample, Sides, find_crossing
from ..cell.event_location import EventLocation, locate_event, rate_at_end
from ..control.controller import EASY, EventTest
from ..control.eventful import is_accurate
from ..error.caveats import Caveat
from ..error.coincidences import Resets
from ..memory.kernel import Kernel
from ..mesh import Cell
from ..plan import Driver, Plan
from ..results import EventRecord, EventUnknowns, Result, Tolerances
from .attempt import CellRecord, MarchState, Maxima, Pass, SolvedCell, solve_cell
from .event_errors import EventErrors, after_event, steepness
from .event_replay import replay_with_events
from .initial_value import begin_pass, finish_pass
from .march import Attempt, March, march

# y may miss a root by this share of a cell's tolerance, so that a thousand misses add up to it.
_ROOT_SHARE = 1e-3
_ROOT_ROUNDINGS = 30
# After this many slight cuts of one cell, the function's own rounding must be what keeps it off its
# root. Each further cut then allows four times the miss.
_PATIENT_CUTS = 5
_UNCLEAR_RATIO = 1e10  # The controller narrows such a cell as far as it will at once.
_MAX_DECAY = 1e4  # of an event's function on one cell, which costs it as many roundings
_FAR_ABOVE = 30  # A y within so many times its own error may seem to grow by rounding alone.
_CHAOS_MARGIN = 100
_HALTED = 1e-6  # of dg/dx: a reset that leaves less, or reverses it, has turned y back


class _LastSolved(NamedTuple):
    """The last try that passed."""

    cell: Cell
    y: AtNodes
    y_rate: PerEntry  # at its end

    def guess(self, cell: Cell, kernel: Kernel) -> tuple[AtNodes, Flag]:
        """y on another cell, continued by a line; and whether y is smooth from that try to it.

        A switch in rhs may hold y on whichever side Newton's method first puts it.
        """
        offsets = kernel.offsets(cell) + (cell.start - self.cell.start)
        t = jnp.minimum(offsets / self.cell.width, 1) ** jnp.where(
            self.cell.is_mapped, 1 / kernel.q, 1
        )
        line = self.y_rate[:, None] * jnp.maximum(offsets - self.cell.width, 0)
        return self.y @ kernel.nodes.lagrange(t).T + line, (
            cell.start == self.cell.start
        ) | ~cell.is_mapped


class _EventState(NamedTuple):
    march_state: MarchState
    sides: Sides
    counts: Int[Array, " events"]
    offset: PerEntry  # all the resets so far
    errors: EventErrors
    resets: Resets  # at the end of the last cell
    fired_at: Scalar  # where the last event was, or its last echo
    last_solved: _LastSolved
    targeted: EventFlags  # the roots that the next cell is cut for
    cuts: Index  # the slight ones of that cell so far


class _EventCellRecord(NamedTuple):
    march_state: CellRecord
    events_by_cell: EventRecord
    amount: PerEntry


def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    assert posed.events
    blank, count = plan.blank_result(posed), len(posed.events.rules.stops)
    flags, whole = jnp.zeros((plan.capacity, count), bool), blank.mesh.cells.segment
    cells, time_shifts = blank.mesh.cells, jnp.zeros(flags.shape)
    moved = EventUnknowns(cells.start, cells.width, blank.unknowns.z[..., 0], time_shifts)
    blank = blank._replace(
        unknowns=blank.unknowns._replace(moved=moved),
        factors=EventRecord(flags, whole, flags[:, 0], flags[:, 0], whole),
    )
    one_pass = functools.partial(_march_once, plan, posed, plan.kernel(posed))
    return plan.controller.run(one_pass, blank, tolerances, posed.valid)


def _keep(_: Posed, result: Result) -> PyTree:
    return lax.stop_gradient((result.unknowns.z, result.factors, result.unknowns.moved))


EVENTS = Driver(_solve, _keep, replay_with_events)


def _march_once(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    assert posed.events and earlier.unknowns.moved
    this, march_state, records = begin_pass(plan, posed, kernel, tol, earlier)
    sides = Sides.at_start(posed.events, posed.equation, posed.initial[0])
    count, zero = len(sides.signs), jnp.zeros_like(posed.initial[0])
    nowhere = take(earlier.mesh.cells, 0)._replace(start=-jnp.ones(()))
    start = _EventState(
        march_state,
        sides,
        counts=jnp.zeros(count, jnp.int32),
        offset=zero,
        errors=EventErrors.none(len(zero)),
        resets=Resets.none(count, len(zero)),
        fired_at=nowhere.start,
        last_solved=_LastSolved(nowhere, records.z[0], zero),
        targeted=jnp.zeros(count, bool),
        cuts=jnp.int32(0),
    )
    blank = _EventCellRecord(records, zeros_like(earlier.factors), earlier.unknowns.moved.amounts)
    context, controller = this.context(earlier.mesh), this.eventful()
    run = march(
        functools.partial(_attempt_cell, this), start, blank, controller, context, posed.valid
    )

    result, cells, sides = finish_pass(this, _without_events(run)), run.mesh.cells, run.state.sides
    caveats = _caveats(sides._replace(has_touched=sides.has_touched | sides.is_touching))
    error = jnp.maximum(result.report.truncation, run.state.errors.in_time)
    if plan.varied:
        # Resets that magnify y's error, as in chaos, magnify a derivative's more. The sign of that
        # is an error far above the tolerance, after several events.
        magnified = (error + result.report.rounding) / jnp.maximum(
            10 * tol, by_precision(1e-9, 1e-4)
        )
        margin = jnp.where(run.state.counts.sum() > 2, jnp.clip(magnified, 1, _CHAOS_MARGIN), 1)
        error += (margin - 1) * (error + result.report.rounding)
    report = result.report._replace(truncation=error, caveats=result.report.caveats | caveats)
    moved = earlier.unknowns.moved._replace(
        starts=cells.start, widths=cells.width, amounts=run.records.amount
    )
    events_by_cell = run.records.events_by_cell._replace(echo=run.control.propagated.by_cell)
    unknowns = result.unknowns._replace(moved=moved)
    return result._replace(unknowns=unknowns, report=report, factors=events_by_cell)


def _caveats(sides: Sides) -> Index:
    has_touched, has_passed = sides.has_touched.any(), sides.has_passed.any()
    return Caveat.UNDECIDED.where(has_touched) | Caveat.PASSES_THROUGH.where(has_passed)


def _without_events(run: March[_EventState, _EventCellRecord]) -> March[MarchState, CellRecord]:
    return March(
        run.mesh,
        run.state.march_state,
        run.records.march_state,
        run.cause,
        run.stopped_at,
        run.control,
    )


def _path(this: Pass, solved: SolvedCell, cuts: Index) -> Path:
    assert this.posed.events
    sizes, eps = Maxima(*solved.estimate.sizes), jnp.finfo(this.tol.dtype).eps
    share = jnp.maximum(_ROOT_SHARE * this.tol, _ROOT_ROUNDINGS * eps)
    # The memory starts the next cell some tens of roundings from where this one ends.
    tolerance = share * sizes.y + by_precision(200, 5) * sizes.noise
    tolerance *= 4.0 ** jnp.clip(cuts - _PATIENT_CUTS, 0, 10)
    error = jnp.minimum(sizes.truncation + sizes.rounding, this.tol * solved.scales.y)
    error += 3 * solved.estimate.between
    y = solved.root.iterate.u[0]
    return Path(this.posed.events, solved.step, y, tolerance, error, this.posed.end)


def _attempt_cell(
    this: Pass, cell: Cell, run: March[_EventState, _EventCellRecord]
) -> Attempt[_EventState, _EventCellRecord]:
    assert this.posed.events
    state, rules, equation = run.state, this.posed.events.rules, this.posed.equation
    propagated, end = run.control.propagated, cell.start + cell.width
    hint, resets = (
        state.last_solved.guess(cell, this.kernel),
        state.resets._replace(lag=propagated.lag_at(run.mesh)),
    )
    solved = solve_cell(this, cell, _without_events(run), resets, hint)
    passes = is_accurate(run.control, equation, cell, solved.test)

    is_cut, at_propagated = run.control.cut < jnp.inf, propagated.arrive(equation, cell)
    path = _path(this, solved, state.cuts)
    crossing = find_crossing(path, state.sides, passes)
    location = locate_event(
        path,
        crossing,
        rate_at_end(solved.step, path.y, solved.root.iterate.unknowns),
        targeted=state.targeted & is_cut,
        is_thin=solved.is_thin,
        is_fixed=at_propagated | (run.mesh.breaks[cell.segment + 1] - end < shortest_segment() / 2),
        cuts=state.cuts,
    )
    fired, fires = location.fired, location.fired.any()
    event = EventTest(
        location.cut,
        fires,
        stops=jnp.any(fired & np.array(rules.stops)),
        failure=_failure(this, solved, state, location),
    )
    # A y that grows far on the cell widens the bands there, which a narrower cell may not.
    has_grown = jnp.any(Maxima(*solved.estimate.sizes).y > 4 * Maxima(*state.march_state.seen).y)
    is_unclear = has_grown & (_caveats(crossing.sides) != _caveats(state.sides)) & (cell.start > 0)
    is_unclear |= _starts_unresolved(path, location.start, state.sides) & jnp.logical_not(
        solved.is_thin
    )
    decay = jnp.where(is_cut | crossing.crosses.any(), 0.0, _decay(solved, location.end))
    ratio = jnp.where(is_unclear, _UNCLEAR_RATIO, decay / _MAX_DECAY)
    test = solved.test._replace(
        ratio=jnp.maximum(solved.test.ratio, ratio),
        is_easy=solved.test.is_easy & (ratio < EASY),
        is_solved=solved.test.is_solved & crossing.is_finite & crossing.is_complete,
        is_finite=solved.test.is_finite & crossing.is_finite,
        event=event,
    )
    x, y = path.x(end), jnp.where(location.is_sudden, path.y_at(0.0), path.y[:, -1])
    amounts = location.pushes + this.posed.events.amounts(x, y + location.pushes.sum(axis=0), fired)
    amounts = jnp.where(fired[:, None], amounts, 0.0)
    amount = amounts.sum(axis=0)
    last_solved = where(passes, _LastSolved(cell, path.y, location.y_rate), state.last_solved)
    steep = steepness(location, end - state.errors.last_at)

    def advance(next_start: Scalar) -> _EventState:
        # Whatever rhs does at an event, or this near after it, the event's edge follows.
        is_explained = (
            fires | at_propagated | (cell.start - state.fired_at < by_precision(1e-9, 1e-4))
        )
        march_state, errors, z_jump = after_event(
            solved, path, location, amount, state.errors, next_start, is_explained
        )
        if this.plan.varied:
            # With no jump at the cell's start to take it across, the event's time has no equation.
            has_cause = (cell.start <= run.mesh.breaks[cell.segment]) | this.kernel.may_jump(cell)
            is_lost = location.is_sudden & ~has_cause & (cell.start != state.fired_at)
            march_state = march_state._replace(
                caveats=march_state.caveats | Caveat.MOVING_JUMP.where(is_lost)
            )
        if solved.finding:
            is_unordered = location.is_sudden & solved.finding.steps_separate
            march_state = march_state._replace(
                caveats=march_state.caveats | Caveat.COINCIDING.where(is_unordered)
            )
        return _EventState(
            march_state,
            _sides_after_reset(path, location, y + amount, z_jump),
            counts=state.counts + fired,
            offset=state.offset + amount,
            errors=errors,
            resets=_resets(this, solved, path, location, amounts) if this.motion else state.resets,
            fired_at=jnp.where(fires | at_propagated, next_start, state.fired_at),
            last_solved=last_solved,
            targeted=jnp.zeros_like(fired),
            cuts=jnp.int32(0),
        )

    targeted = jnp.where(crossing.crosses.any(), crossing.crosses, state.targeted & is_cut)
    cuts = state.cuts + (jnp.abs(location.cut - cell.width) < by_precision(1e-8, 1e-4) * end)
    again = state._replace(
        march_state=solved.state, last_solved=last_solved, targeted=targeted, cuts=cuts
    )
    march_state = solved.record._replace(series=solved.record.series.at[:, 0].add(-state.offset))
    events_by_cell = EventRecord(
        fired, location.first, location.is_sudden, steep > 1, jnp.int32(-1)
    )
    return Attempt(
        test, again, _EventCellRecord(march_state, events_by_cell, finite(amount)), advance
    )


def _starts_unresolved(path: Path, start: Sample, sides: Sides) -> Flag:
    """Whether y grows so far on the cell that its error hides on which side a function starts."""
    weights = jnp.abs(start.gradients)
    least = jnp.maximum(4 * weights @ jnp.abs(path.y_at(0.0)), _FAR_ABOVE * start.bands)
    has_grown = weights @ largest(path.y, axis=-1) > least
    return jnp.any(has_grown & (sides.signs != 0) & (jnp.abs(start.values) <= start.bands))


def _decay(solved: SolvedCell, end: Sample) -> Scalar:
    """The largest factor by which an event's function g and its terms have shrunk over the cell.

    The cell's error in g is in proportion to |∇g|·max|y|. If g ends far below that, as on the way
    to a tiny level, it has lost the digits that its root will need.
    """
    weights, y = jnp.abs(end.gradients), solved.root.iterate.u[0, :, -1]
    factors = (
        weights @ Maxima(*solved.estimate.sizes).y / (jnp.abs(end.values) + weights @ jnp.abs(y))
    )
    return jnp.max(jnp.where(end.is_homogeneous, 0.0, finite(factors)))


def _failure(this: Pass, solved: SolvedCell, state: _EventState, location: EventLocation) -> Index:
    """Why the march cannot go on, if the events fire."""
    assert this.posed.events
    eps = jnp.finfo(this.tol.dtype).eps
    tolerance = jnp.maximum(_ROOT_SHARE * this.tol, 10 * _ROOT_ROUNDINGS * eps) * solved.scales.y
    least = 4 * jnp.abs(location.end.gradients) @ tolerance + 2 * location.end.x_rounding
    # Once a function hardly leaves its band between two events, the next could be missed.
    is_zeno = (
        location.fired & (state.counts > 0) & (location.sides.sizes < by_precision(1e3, 1) * least)
    )
    is_full = location.fired & (state.counts == np.array(this.posed.events.rules.max_counts))
    failure = jnp.where(is_full.any(), Cause.TOO_MANY_EVENTS, Cause.NONE)
    return jnp.where(is_zeno.any(), Cause.ZENO, failure)


def _sides_after_reset(path: Path, location: EventLocation, y: PerEntry, z_jump: PerEntry) -> Sides:
    """An event that has fired starts afresh, from the new `y`."""
    cell, end, sides = path.step.cell, location.end, location.sides
    values, bands = path.events.when(path.x(cell.start + cell.width), y), end.bands
    bands += jnp.where(location.is_sudden, 0.0, jnp.abs(end.values))
    is_on_surface = jnp.abs(values) <= bands
    # At order 1, a jump in z adds to y′. Below that y′ is then infinite, and this gives its sign.
    rates = location.rates + end.gradients @ jnp.where(path.step.kernel.order <= 1, z_jump, 0.0)
    is_halted = rates * location.rates < _HALTED * location.rates**2
    is_halted &= is_on_surface & np.array(path.events.rules.resets) & ~location.is_sudden
    afresh = sides._replace(
        signs=jnp.where(is_on_surface, 0.0, jnp.sign(values)),
        seen_at=jnp.full_like(values, -jnp.inf),
        first_bands=jnp.where(is_on_surface, bands, 0.0),
        must_return=jnp.where(is_halted, sides.signs, 0.0),
        is_touching=jnp.zeros_like(sides.is_touching),
        sizes=jnp.zeros_like(values),
        speeds=jnp.zeros_like(values),
    )
    return where(location.fired, afresh, sides)


def _resets(
    this: Pass,
    solved: SolvedCell,
    path: Path,
    location: EventLocation,
    amounts: Float[Array, "events entries"],
) -> Resets:
    """With each event's speed, under the typical change and an arbitrary one in y.

    The speeds only tell whether two events move together, so y's true derivative is not needed.
    """
    assert this.motion and solved.finding
    x, y = path.x(path.step.cell.start + path.step.cell.width), path.y[:, -1]

    def when(posed: Posed) -> PerEvent:
        assert posed.events
        return posed.events.when(x + (posed.equation.start - this.posed.equation.start), y)

    drifts = sparse_jvp(when, this.posed, this.motion.change)[1]
    drifts += location.end.gradients @ (uneven(len(y)) * nonzero(largest(solved.scales.y)))
    speeds = finite(-drifts / location.rates)
    return Resets(
        location.fired & ~location.is_sudden,
        jnp.where(location.is_sudden, 0.0, finite(amounts)),
        speeds,
        leads=location.fired.any(),
        speed=jnp.where(
            location.is_sudden, solved.finding.coincidence.speed, speeds[location.first]
        ),
        lag=jnp.int32(-1),
    )
