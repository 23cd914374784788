"""An initial-value march with events. A reset is a step in y's initial value, from there on."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from ...._kernels.shapes import AtNodes, Flag, PerEntry, Scalar
from ...._tracing.implicit import finite
from ...._tracing.pytrees import all_finite, take, where, zeros_like
from ...._types.status import Cause
from ...method import by_precision
from ...posing.posed import Posed
from ..cell.crossings import Crossing, Edge, PerEvent, Trace, find_crossing
from ..control.controller import EASY, Course, Interruption
from ..control.eventful import Eventful
from ..memory.kernel import Kernel, integrate_y, stepped
from ..mesh import Cell, is_narrowest
from ..plan import Driver, Plan
from ..results import Happenings, Moved, Result, Tolerances
from .event_replay import replay_with_events
from .initial_value import begin_pass, finish_pass
from .march import Attempt, March, march
from .one_try import Pass, Record, State, Tried, solve_cell

_SLACK_SHARE = 1e-3  # of a cell's tolerance, so that the nudges of a thousand events add up to it
_SLACK_ROUNDINGS = 30
_MOST_TAIL = 0.03  # of an event's function; the probes then follow it


class _Passed(NamedTuple):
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


class _State(NamedTuple):
    flow: State
    sides: PerEvent
    sizes: PerEvent  # of the functions, so far
    swings: PerEvent  # the same, since each last fired
    counts: Int[Array, " events"]
    offset: PerEntry  # all the resets so far
    time_error: Scalar
    follows_event: Flag  # or its echo
    passed: _Passed


class _Record(NamedTuple):
    flow: Record
    happenings: Happenings
    amount: PerEntry


def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    assert posed.events
    blank, count = Result.blank(posed, plan.room, plan.nodes.count), len(posed.events.rules.stops)
    flags, whole = jnp.zeros((plan.room, count), bool), blank.mesh.cells.segment
    moved = Moved(blank.mesh.cells.start, blank.mesh.cells.width, blank.unknowns.z[..., 0])
    blank = blank._replace(
        unknowns=blank.unknowns._replace(moved=moved),
        factors=Happenings(flags, whole, flags[:, 0], whole),
    )
    one_pass = functools.partial(_march_once, plan, posed, plan.kernel(posed))
    return plan.controller.run(one_pass, blank, tolerances, posed.valid)


def _keep(_: Posed, result: Result) -> PyTree:
    return lax.stop_gradient((result.unknowns.z, result.factors, result.unknowns.moved))


EVENTS = Driver(_solve, _keep, replay_with_events)


def _march_once(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    assert posed.events and earlier.unknowns.moved
    this, flow, records = begin_pass(plan, posed, kernel, tol, earlier)
    at_start = posed.events.when(posed.equation.start, posed.initial[0])
    zero, counts = jnp.zeros_like(at_start), jnp.zeros(len(at_start), jnp.int32)
    no, nowhere = jnp.zeros((), bool), take(earlier.mesh.cells, 0)._replace(start=-jnp.ones(()))
    passed = _Passed(nowhere, records.z[0], 0 * posed.initial[0])
    start = _State(
        flow,
        jnp.sign(at_start),
        zero,
        zero + jnp.inf,
        counts,
        passed.y_rate,
        jnp.zeros(()),
        no,
        passed,
    )
    blank = _Record(records, zeros_like(earlier.factors), earlier.unknowns.moved.amounts)
    course, stepper = Course(posed.equation, kernel, earlier.mesh), Eventful(posed.counts.lags)
    run = march(functools.partial(_try_cell, this), start, blank, stepper, course, posed.valid)

    result, cells = finish_pass(this, _flow(run)), run.mesh.cells
    report = result.report._replace(
        truncation=jnp.maximum(result.report.truncation, run.state.time_error / posed.end)
    )
    unknowns = result.unknowns._replace(moved=Moved(cells.start, cells.width, run.records.amount))
    happenings = run.records.happenings._replace(echo=run.control.echoes.by_cell)
    return result._replace(unknowns=unknowns, report=report, factors=happenings)


def _flow(run: March[_State, _Record]) -> March[State, Record]:
    return March(run.mesh, run.state.flow, run.records.flow, run.cause, run.stopped_at, run.control)


def _try_cell(this: Pass, cell: Cell, run: March[_State, _Record]) -> Attempt[_State, _Record]:
    assert this.posed.events
    state, rules = run.state, this.posed.events.rules
    tried = solve_cell(this, cell, _flow(run), state.passed.guess(cell, this.kernel))
    trace = Trace(this.posed.events, tried.step, tried.root.iterate.u[0])
    share = jnp.maximum(_SLACK_SHARE * this.tol, _SLACK_ROUNDINGS * jnp.finfo(this.tol.dtype).eps)
    # The memory starts the next cell some tens of roundings from where this one ends.
    edge = Edge.of(trace, share * tried.scales.y + by_precision(200, 5) * tried.noise)
    crossing = find_crossing(trace, edge, state.sides)
    fired, fires = crossing.fired, jnp.any(crossing.fired)
    sizes, swings = jnp.maximum(jnp.stack([state.sizes, state.swings]), crossing.sizes)

    # Once a function swings hardly past its dead zone, the next crossing could be missed.
    piles_up = jnp.any(fired & (swings < by_precision(1e3, 10) * edge.dead_zone))
    is_full = jnp.any(fired & (state.counts == np.array(rules.max_counts)))
    failure = jnp.where(
        piles_up, Cause.PILES_UP, jnp.where(is_full, Cause.TOO_MANY_EVENTS, Cause.NONE)
    )
    unresolved = jnp.max(finite(crossing.tails / (_MOST_TAIL * sizes + edge.dead_zone))) ** 4
    is_finite = all_finite(crossing.tails) | ~tried.verdict.is_solved
    verdict = tried.verdict._replace(
        is_solved=tried.verdict.is_solved & is_finite,
        is_finite=tried.verdict.is_finite & is_finite,
        excess=jnp.maximum(tried.verdict.excess, unresolved),
        is_easy=tried.verdict.is_easy & (unresolved < EASY),
        interruption=Interruption(
            crossing.cut, fires, jnp.any(fired & np.array(rules.stops)), failure
        ),
    )
    x = trace.x(cell.start + cell.width)
    y = jnp.where(crossing.is_sudden, trace.y_at(0.0), trace.y[:, -1])
    nudged = y + edge.nudge(fired & ~crossing.is_sudden, crossing.sides)
    amount = jnp.where(fires, this.posed.events.reset(x, nudged, fired) - y, 0.0)

    passes = verdict.is_solved & ((verdict.excess <= 1) | is_narrowest(this.posed.equation, cell))
    passed = where(passes, _Passed(cell, trace.y, edge.y_rate), state.passed)

    def advance(next_start: Scalar) -> _State:
        assert this.posed.events
        ends_at_event = fires | run.control.echoes.arrive(this.posed.equation, cell)
        is_explained = ends_at_event | cell.is_mapped & state.follows_event
        flow, delays = _past_event(tried, trace, edge, crossing, amount, next_start, is_explained)
        if flow.has_moving_jump is not None:
            # With no jump at the cell's start to take it across, the event's time has no equation.
            is_lost = crossing.is_sudden & ~cell.is_mapped
            flow = flow._replace(has_moving_jump=flow.has_moving_jump | is_lost)
        after = this.posed.events.when(x, y + amount)
        new_sides = jnp.where(jnp.abs(after) > edge.dead_zone, jnp.sign(after), 0.0)
        errors = this.columns(jnp.abs(delays))
        return _State(
            flow,
            jnp.where(fired, new_sides, crossing.sides),
            sizes,
            jnp.where(fired, 0.0, swings),
            state.counts + fired,
            state.offset + amount,
            jnp.maximum(state.time_error, errors.truncation + errors.rounding),
            ends_at_event,
            passed,
        )

    flow = tried.record._replace(series=tried.record.series.at[:, 0].add(-state.offset))
    happenings = Happenings(
        fired, crossing.first.astype(jnp.int32), crossing.is_sudden, jnp.int32(-1)
    )
    return Attempt(
        verdict,
        state._replace(flow=tried.state, passed=passed),
        _Record(flow, happenings, finite(amount)),
        advance,
    )


def _past_event(
    tried: Tried,
    trace: Trace,
    edge: Edge,
    crossing: Crossing,
    amount: PerEntry,
    next_start: Scalar,
    is_explained: Flag,
) -> tuple[State, Array]:
    """The state after the cell, and how much later the event is for each column beside y.

    An error e in y delays the event by d = -∇when·e / (d when/dx). That changes the reset, and
    leaves z at its old value for d longer. The gauge spreads that impulse over the cell.
    """
    step, gauged, y = tried.step, tried.gauged, trace.y[:, -1]
    fires, is_beside = jnp.any(crossing.fired), np.arange(len(gauged.y)) > 0
    errors, x = gauged.y[..., -1], trace.x(step.cell.start + step.cell.width)
    delays = finite(-errors @ edge.gradients[crossing.first] / edge.rates[crossing.first])
    delays = jnp.where(fires & ~crossing.is_sudden & is_beside, delays, 0.0)

    def change_in_amount(delay: Scalar, error: PerEntry) -> PerEntry:
        moved = (step.equation.unit * delay, error + edge.y_rate * delay)
        return jax.jvp(lambda x, y: trace.events.reset(x, y, crossing.fired) - y, (x, y), moved)[1]

    changes = jnp.where(fires, finite(jax.vmap(change_in_amount)(delays, errors)), 0.0)
    steps = jnp.where(is_beside[:, None], changes, amount)
    following = take(step.cell._replace(start=next_start).points(step.equation, jnp.zeros(1)), 0)
    z_after = step.equation.rhs_at(following, tried.root.iterate.u[..., -1].at[0].add(amount))
    impulses = finite(delays[:, None] * (tried.root.iterate.unknowns[:, -1] - z_after))
    spread = jnp.broadcast_to(impulses[..., None] / step.cell.width, gauged.z.shape)
    gauged = gauged._replace(z=gauged.z + spread, y=gauged.y + integrate_y(step.own, spread))
    flow = tried._replace(gauged=gauged).advance(next_start, is_explained)
    last_u = flow.last_u.at[0].add(amount)
    return flow._replace(
        memory=stepped(flow.memory, steps), last_u=last_u, last_y=flow.last_y + steps
    ), delays
