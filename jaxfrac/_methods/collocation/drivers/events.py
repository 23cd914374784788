"""An initial-value march with events: the roots of functions g(x, y), at which y may be reset.

Each cell that passes its error test is searched for a root of g (`cell/crossings.py`), and the
controller cuts it until it ends there (`cell/event_location.py`). A reset by R at x₀ makes

    y = initial polynomial + R + I^γ z,    for x > x₀,

so it raises y's level in the memory, and the history of z runs on.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Scalar
from ...._tracing.implicit import finite, sparse_jvp
from ...._tracing.pytrees import take, where, zeros_like
from ...._types.status import Cause
from ...method import Tolerances, by_precision
from ...posing.breaks import shortest_segment
from ...posing.posed import Posed
from ..cell.crossings import (
    Crossing,
    EventFlags,
    EventPath,
    EventSample,
    PerEvent,
    Sides,
    find_crossing,
)
from ..cell.event_location import EventLocation, locate_event, rate_at_end
from ..control.controller import EASY, ErrorTest, EventTest, Proposal
from ..control.eventful import is_accurate
from ..error.caveats import Caveat
from ..error.coincidences import Resets
from ..memory.kernel import Kernel
from ..mesh import Cell
from ..plan import Plan
from ..results import EventRecord, EventUnknowns, Result
from .attempt import CellRecord, MarchState, SolvedCell, solve_cell
from .event_errors import EventErrors, after_event, steepness
from .event_replay import SavedEvents, replay_with_events
from .global_error import Maxima
from .initial_value import begin_pass, finish_pass
from .march import Attempt, March, march
from .setup import Setup

# y may miss a root by this share of a cell's tolerance, so that a thousand misses add up to it.
_ROOT_SHARE = 1e-3
_ROOT_ROUNDINGS = 30  # However tight the tolerance, y may miss a root by this many roundings.
# After this many slight cuts of one cell, the rounding of g itself must be what keeps it off its
# root. Each further cut then allows four times the miss.
_PATIENT_CUTS = 5
# This error ratio makes the controller narrow a cell as far as it will at once.
_UNCLEAR_RATIO = 1e10
_MAX_DECAY = 1e4  # g may shrink by this factor on one cell, which costs it as many roundings.
_FAR_ABOVE = 30  # A y within so many times its own error may seem to grow by rounding alone.
_MAX_CHAOS_MARGIN = 100  # on the error estimate, for derivatives through resets that magnify it
# A reset that leaves less than this share of dg/dx, or reverses it, has turned y back.
_HALTED = 1e-6


class _LastSolved(NamedTuple):
    """The last attempt that passed its error test."""

    cell: Cell
    y: AtNodes
    y_rate: PerEntry  # at its end

    def guess(self, cell: Cell, kernel: Kernel) -> tuple[AtNodes, Flag]:
        """y on another cell, continued by a line; and whether y is smooth from this one to that.

        The guess matters since a switch in f may hold y on whichever branch Newton's method starts.
        """
        offsets = kernel.offsets(cell) + (cell.start - self.cell.start)
        power = jnp.where(self.cell.is_mapped, 1 / kernel.q, 1)
        t = jnp.minimum(offsets / self.cell.width, 1) ** power
        line = self.y_rate[:, None] * jnp.maximum(offsets - self.cell.width, 0)
        is_smooth = (cell.start == self.cell.start) | ~cell.is_mapped
        return self.y @ kernel.nodes.lagrange(t).T + line, is_smooth


class _EventState(NamedTuple):
    """The march's state, with what the events add to it."""

    plain: MarchState
    sides: Sides
    counts: Int[Array, " events"]
    offset: PerEntry  # the sum of all resets so far
    errors: EventErrors
    resets: Resets  # at the end of the last cell
    fired_at: Scalar  # the position of the last event or propagated discontinuity
    last_solved: _LastSolved
    targeted: EventFlags  # the roots that the next cell is cut for
    cuts: Index  # how often that cell has been cut slightly


class _EventCellRecord(NamedTuple):
    plain: CellRecord
    events: EventRecord
    amount: PerEntry  # of the resets at the cell's end


@dataclasses.dataclass(frozen=True)
class MarchWithEvents:
    """A `Driver`. Its plan's controller must follow the `EventTest` of each attempt."""

    is_uniform: ClassVar[bool] = False
    replay = staticmethod(replay_with_events)

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        assert posed.events
        blank, kernel = plan.blank_result(posed), plan.kernel(posed)
        cells = blank.mesh.cells
        fired = jnp.zeros((plan.capacity, len(posed.events.rules.stops)), bool)
        moved = EventUnknowns(
            cells.start, cells.width, blank.unknowns.z[..., 0], jnp.zeros(fired.shape)
        )
        no, zero = jnp.zeros(plan.capacity, bool), jnp.zeros(plan.capacity, jnp.int32)
        events = EventRecord(fired, first=zero, is_sudden=no, is_steep=no, lag=zero - 1)
        blank = blank._replace(unknowns=blank.unknowns._replace(moved=moved), events=events)

        def one_pass(tol: Scalar, earlier: Result) -> Result:
            return _march_once(Setup.of(plan, posed, kernel, tol), earlier)

        return plan.controller.run(one_pass, blank, tolerances, posed.valid)

    def save(self, posed: Posed, result: Result) -> SavedEvents:
        assert result.events and result.unknowns.moved
        saved = SavedEvents(result.unknowns.z, result.events, result.unknowns.moved.amounts)
        return lax.stop_gradient(saved)


def _march_once(setup: Setup, earlier: Result) -> Result:
    """One pass. Its error estimate covers the times of the events, as well as y."""
    posed, (plain, records), moved = setup.posed, begin_pass(setup, earlier), earlier.unknowns.moved
    assert posed.events and earlier.events and moved
    sides = Sides.at_start(posed.events, posed.equation, posed.initial[0])
    count, zero = len(sides.signs), jnp.zeros_like(posed.initial[0])
    nowhere = take(earlier.mesh.cells, 0)._replace(start=-jnp.ones(()))
    start = _EventState(
        plain,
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
    blank = _EventCellRecord(records, zeros_like(earlier.events), moved.amounts)
    attempt_cell = functools.partial(_attempt_cell, setup, earlier.report.sizes)
    context = setup.context(earlier.mesh)
    run = march(attempt_cell, start, blank, setup.plan.controller, context, posed.valid)

    result, cells, sides = finish_pass(setup, _plain(run)), run.mesh.cells, run.state.sides
    caveats = _caveats(sides._replace(has_touched=sides.has_touched | sides.is_touching))
    error = jnp.maximum(result.report.truncation, run.state.errors.in_time)
    if setup.plan.varied:
        # Resets that magnify y's error, as in chaos, magnify a derivative's more. The symptom is an
        # error far above the tolerance, after several events.
        total = error + result.report.rounding
        magnified = total / jnp.maximum(10 * setup.tol, by_precision(1e-9, 1e-4))
        margin = jnp.where(run.state.counts.sum() > 2, jnp.clip(magnified, 1, _MAX_CHAOS_MARGIN), 1)
        error += (margin - 1) * total
    report = result.report._replace(truncation=error, caveats=result.report.caveats | caveats)
    moved = moved._replace(starts=cells.start, widths=cells.width, amounts=run.records.amount)
    unknowns = result.unknowns._replace(moved=moved)
    return result._replace(unknowns=unknowns, report=report, events=run.records.events)


def _caveats(sides: Sides) -> Index:
    has_touched, has_passed = sides.has_touched.any(), sides.has_passed.any()
    return Caveat.UNDECIDED.where(has_touched) | Caveat.PASSES_THROUGH.where(has_passed)


def _plain(run: March[_EventState, _EventCellRecord]) -> March[MarchState, CellRecord]:
    """The march, as one without events would see it."""
    return March(run.mesh, run.state.plain, run.records.plain, run.cause, run.stopped_at)


def _path(solved: SolvedCell, cuts: Index) -> EventPath:
    """g along the cell, with how far y may miss a root, and how far it may be wrong."""
    posed, tol, sizes = solved.setup.posed, solved.setup.tol, Maxima(*solved.errors.maxima)
    assert posed.events
    share = jnp.maximum(_ROOT_SHARE * tol, _ROOT_ROUNDINGS * jnp.finfo(tol.dtype).eps)
    # The memory starts the next cell some tens of roundings from where this one ends.
    tolerance = share * sizes.y + by_precision(200, 5) * sizes.noise
    tolerance *= 4.0 ** jnp.clip(cuts - _PATIENT_CUTS, 0, 10)
    error = jnp.minimum(sizes.truncation + sizes.rounding, tol * solved.scales.y)
    error += 3 * solved.errors.between
    return EventPath(
        posed.events, solved.step, solved.root.iterate.u[0], tolerance, error, posed.end
    )


def _attempt_cell(
    setup: Setup,
    final_sizes: PerEntry,
    proposal: Proposal,
    run: March[_EventState, _EventCellRecord],
) -> Attempt[_EventState, _EventCellRecord]:
    """Solve the cell, search it for a root of g, and find the resets of any events that fire."""
    state, cell, end = run.state, proposal.cell, proposal.cell.start + proposal.cell.width
    hint = state.last_solved.guess(cell, setup.kernel)
    solved = solve_cell(setup, proposal, _plain(run), final_sizes, state.resets, hint)
    passes = is_accurate(proposal, setup.posed.equation, solved.test)
    path, lag = _path(solved, state.cuts), jnp.int32(proposal.lag_at_end)

    crossing = find_crossing(path, state.sides, passes)
    targeted, at_propagated = state.targeted & proposal.is_cut, lag >= 0
    at_break = run.mesh.breaks[cell.segment + 1] - end < shortest_segment() / 2
    y_rate = rate_at_end(solved.step, path.y, solved.root.iterate.unknowns)
    is_fixed = at_propagated | at_break
    location = locate_event(path, crossing, y_rate, targeted, solved.is_thin, is_fixed, state.cuts)

    fired, is_sudden = location.fired, location.is_sudden
    x, y = path.x_at_end, jnp.where(is_sudden, path.y_at(0.0), path.y[:, -1])
    amounts = location.pushes + path.events.amounts(x, y + location.pushes.sum(axis=0), fired)
    amounts = jnp.where(fired[:, None], amounts, 0.0)
    amount = amounts.sum(axis=0)
    last_solved = where(passes, _LastSolved(cell, path.y, y_rate), state.last_solved)

    def advance(next_start: Scalar) -> _EventState:
        # Whatever f does at an event, or this soon after it, moves with the event's edge.
        is_edge = fired.any() | at_propagated
        is_explained = is_edge | (cell.start - state.fired_at < by_precision(1e-9, 1e-4))
        plain, errors, z_jump = after_event(
            solved, path, location, amount, state.errors, next_start, is_explained
        )
        return _EventState(
            plain._replace(
                caveats=plain.caveats | _sudden_caveats(solved, is_sudden, state.fired_at)
            ),
            _sides_after_reset(path, location, y + amount, z_jump),
            counts=state.counts + fired,
            offset=state.offset + amount,
            errors=errors,
            resets=_resets(solved, path, location, amounts) if setup.motion else state.resets,
            fired_at=jnp.where(is_edge, next_start, state.fired_at),
            last_solved=last_solved,
            targeted=jnp.zeros_like(fired),
            cuts=jnp.int32(0),
        )

    if_rejected = state._replace(
        plain=solved.if_rejected(),
        last_solved=last_solved,
        targeted=jnp.where(crossing.crosses.any(), crossing.crosses, targeted),
        cuts=state.cuts + (jnp.abs(location.cut - cell.width) < by_precision(1e-8, 1e-4) * end),
    )
    # The curve adds the resets as doses, so the series leaves them out.
    plain = solved.record._replace(series=solved.record.series.at[:, 0].add(-state.offset))
    is_steep = steepness(location, end - state.errors.last_at) > 1
    events = EventRecord(fired, location.first, is_sudden, is_steep, lag)
    test = _test(solved, state, path, crossing, location, proposal.is_cut)
    return Attempt(test, if_rejected, _EventCellRecord(plain, events, finite(amount)), advance)


def _test(
    solved: SolvedCell,
    state: _EventState,
    path: EventPath,
    crossing: Crossing,
    location: EventLocation,
    is_cut: Flag | bool,
) -> ErrorTest:
    """The cell's error test, which also fails if the cell is too wide to tell the sign of g."""
    # If y grows far on the cell, so do the error bands of g, which a narrower cell may avoid.
    here, before = Maxima(*solved.errors.maxima), Maxima(*state.plain.maxima.accepted)
    has_grown = jnp.any(here.y > 4 * before.y)
    has_new_caveat = _caveats(crossing.sides) != _caveats(state.sides)
    is_unclear = has_grown & has_new_caveat & (solved.step.cell.start > 0)
    is_unclear |= _starts_unresolved(path, location.start, state.sides) & ~jnp.bool_(solved.is_thin)
    decay = jnp.where(is_cut | crossing.crosses.any(), 0.0, _decay(solved, location.end))
    ratio = jnp.where(is_unclear, _UNCLEAR_RATIO, decay / _MAX_DECAY)
    stops = jnp.any(location.fired & np.array(path.events.rules.stops))
    return solved.test._replace(
        ratio=jnp.maximum(solved.test.ratio, ratio),
        is_easy=solved.test.is_easy & (ratio < EASY),
        is_solved=solved.test.is_solved & crossing.is_finite & ~crossing.is_running,
        is_finite=solved.test.is_finite & crossing.is_finite,
        event=EventTest(
            location.cut, location.fired.any(), stops, _failure(solved, state, location)
        ),
    )


def _sudden_caveats(solved: SolvedCell, is_sudden: Flag, fired_at: Scalar) -> Index | int:
    """Why the derivatives of an event at the very start of the cell may be wrong."""
    setup, cell = solved.setup, solved.step.cell
    if not setup.plan.varied:
        return 0
    # With no jump at the cell's start to take g across 0, the event's time has no equation.
    has_jump = (cell.start <= solved.run.mesh.breaks[cell.segment]) | setup.kernel.may_jump(cell)
    caveats = Caveat.MOVING_JUMP.where(is_sudden & ~has_jump & (cell.start != fired_at))
    # If the steps in y there move apart, it is unknown which one takes g across.
    if solved.finding:
        caveats |= Caveat.COINCIDING.where(is_sudden & solved.finding.steps_separate)
    return caveats


def _starts_unresolved(path: EventPath, start: EventSample, sides: Sides) -> Flag:
    """Whether y grows so far on the cell that its error hides the sign with which g starts."""
    weights = jnp.abs(start.gradients)
    least = jnp.maximum(4 * weights @ jnp.abs(path.y_at(0.0)), _FAR_ABOVE * start.bands)
    has_grown = weights @ largest(path.y, axis=-1) > least
    return jnp.any(has_grown & (sides.signs != 0) & (jnp.abs(start.values) <= start.bands))


def _decay(solved: SolvedCell, end: EventSample) -> Scalar:
    """The largest factor by which a function g and its terms have shrunk over the cell.

    The cell's error in g is in proportion to |∇g|·max|y|. If g ends far below that, as on the way
    to a tiny level, it has lost the digits that its root will need.
    """
    weights, y = jnp.abs(end.gradients), solved.root.iterate.u[0, :, -1]
    on_cell = weights @ Maxima(*solved.errors.maxima).y
    factors = on_cell / (jnp.abs(end.values) + weights @ jnp.abs(y))
    return jnp.max(jnp.where(end.is_homogeneous, 0.0, finite(factors)))


def _failure(solved: SolvedCell, state: _EventState, location: EventLocation) -> Index:
    """Why the march cannot go on, if the events fire."""
    events, tol, fired = solved.setup.posed.events, solved.setup.tol, location.fired
    assert events
    share = jnp.maximum(_ROOT_SHARE * tol, 10 * _ROOT_ROUNDINGS * jnp.finfo(tol.dtype).eps)
    end, tolerance = location.end, share * solved.scales.y
    band = 4 * jnp.abs(end.gradients) @ tolerance + 2 * end.x_rounding
    # Zeno behaviour: once g hardly leaves its band between two events, the next could be missed.
    is_zeno = fired & (state.counts > 0) & (location.sides.sizes < by_precision(1e3, 1) * band)
    is_full = fired & (state.counts == np.array(events.rules.max_counts))
    failure = jnp.where(is_full.any(), Cause.TOO_MANY_EVENTS, Cause.NONE)
    return jnp.where(is_zeno.any(), Cause.ZENO, failure)


def _sides_after_reset(
    path: EventPath, location: EventLocation, y: PerEntry, z_jump: PerEntry
) -> Sides:
    """What is known of the signs of g, once those that fired start afresh from the new `y`."""
    end, sides = location.end, location.sides
    values, bands = path.events.when(path.x_at_end, y), end.bands
    bands += jnp.where(location.is_sudden, 0.0, jnp.abs(end.values))
    is_on_surface = jnp.abs(values) <= bands
    # At order 1 a jump in z adds to y′. Below order 1 it makes y′ infinite, with the jump's sign.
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
    solved: SolvedCell,
    path: EventPath,
    location: EventLocation,
    amounts: Float[Array, "events entries"],
) -> Resets:
    """The resets, with the speed of each event under the typical change and an arbitrary one in y.

    The speeds only tell whether two events move together, so y's true sensitivity is not needed.
    """
    setup, is_sudden = solved.setup, location.is_sudden
    assert setup.motion and solved.finding
    x, y = path.x_at_end, path.y[:, -1]

    def when(posed: Posed) -> PerEvent:
        assert posed.events
        return posed.events.when(x + (posed.equation.start - setup.posed.equation.start), y)

    drifts = sparse_jvp(when, setup.posed, setup.motion.change)[1]
    drifts += location.end.gradients @ (uneven(len(y)) * nonzero(largest(solved.scales.y)))
    speeds = finite(-drifts / location.rates)
    return Resets(
        location.fired & ~is_sudden,
        jnp.where(is_sudden, 0.0, finite(amounts)),
        speeds,
        leads=location.fired.any(),
        speed=jnp.where(is_sudden, solved.finding.coincidence.speed, speeds[location.first]),
        lag=jnp.int32(-1),
    )
