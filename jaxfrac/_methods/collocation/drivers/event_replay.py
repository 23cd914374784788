"""Derivatives of a march with events. Each cell's width h is one more unknown, with the equation

    g(start + h, y) = 0                       if an event ends the cell,
    start + h - lag(start + h) = source       if a propagated discontinuity does,
    h = its share of what is left             otherwise.

So the cells after an event move with it, less and less up to the next singular point, and y's
singularity stays at the start of its mapped cell. On a steep approach to an event, each edge holds
the value of g, since y's derivative at a fixed x would be huge. An event at a cell's very start
moves with that start, so there h has no derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.linalg import Reciprocal
from ...._kernels.shapes import AtNodes, Index, OnCells, PerCell, PerEntry, Scalar
from ...._tracing.implicit import call_with_finite_jvp, differentiable_root, finite, moving_part
from ...._tracing.pytrees import take
from ...._tracing.scans import Scan
from ...posing.posed import Posed
from ..cell.crossings import PerEvent
from ..cell.event_location import rate_at_end
from ..cell.step import Step
from ..error.jumps import min_jump
from ..memory.kernel import Kernel, Memory, stepped
from ..mesh import Cell
from ..moving_mesh import singular_edges
from ..plan import ForwardSolve, Plan
from ..results import EventRecord, EventUnknowns, Unknowns
from .impulses import with_impulse
from .replay import lag_lookup, moving_root


class SavedEvents(NamedTuple):
    """What the replay needs of the solve, for each cell."""

    z: OnCells
    events: EventRecord
    amounts: PerCell


class _Tape(NamedTuple):
    """What a lag reads of an earlier cell."""

    y: AtNodes
    start: Scalar
    width: Scalar
    time_shifts: PerEvent  # of the events at its start


class _OpenCell(NamedTuple):
    """A cell whose end is yet to be found."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    forward: ForwardSolve
    number: Index  # of the cell
    carry: "_ReplayState"
    cell: Cell  # with the width that it has if nothing happens at its end
    root: AtNodes
    earlier: _Tape | None  # stacked by lag and node
    record: EventRecord

    def solve(self, width: Scalar) -> tuple[Step, AtNodes]:
        """The step onto the cell at this width, and its z."""
        mesh, carry, earlier = self.forward.mesh, self.carry, self.earlier
        cell, coincidences = self.cell._replace(width=width), self.forward.coincidences

        def look_up(index: Array) -> tuple[Cell, Array]:
            assert earlier
            return mesh.cell(index)._replace(start=earlier.start, width=earlier.width), earlier.y

        step = Step.onto(cell, self.posed.equation, self.kernel, carry.memory)
        time_shifts = carry.time_shifts, earlier.time_shifts if earlier else None
        step = with_impulse(step, coincidences, self.number, mesh, look_up, time_shifts)
        return step, moving_root(self.plan, step, self.root)

    def x_at_end(self, width: Scalar) -> Scalar:
        return self.posed.equation.x_at(self.cell.start + width)

    def residual(self, width: Scalar) -> Scalar:
        """The equation for the width."""
        assert self.posed.events
        step, z = self.solve(width)
        x, equation = self.x_at_end(width), self.posed.equation
        fired, first, is_sudden, is_steep, k = self.record
        residual = width - self.cell.width
        if equation.lags and self.earlier:
            # The last node looks back on the cell that ends at the discontinuity's source.
            source = self.earlier.start[k, -1] + self.earlier.width[k, -1]
            lag = call_with_finite_jvp(equation.lags, x)[k] / equation.unit
            residual = jnp.where(k >= 0, self.cell.start + width - lag - source, residual)
        g = call_with_finite_jvp(self.posed.events.when, x, (step.y(z) + step.known[0])[:, -1])
        return jnp.where(is_sudden, width, jnp.where(fired.any() | is_steep, g[first], residual))

    def invert(self, width: Scalar) -> Reciprocal:
        return Reciprocal(1 / jax.jvp(self.residual, (width,), (jnp.ones_like(width),))[1])


class _ReplayState(NamedTuple):
    memory: Memory
    offset: PerEntry  # the sum of all resets so far
    # These two are 0 in value, and matter only for their derivatives.
    shift: Scalar  # of this edge, beyond what the breaks give it
    time_shifts: PerEvent  # of each event's time from this edge


def replay_with_events(
    plan: Plan, posed: Posed, forward: ForwardSolve[SavedEvents], scan: Scan
) -> Unknowns:
    assert posed.events
    kernel, mesh, events = plan.kernel(posed), forward.mesh, posed.events
    (roots, events_by_cell, frozen_amounts), frozen = forward.saved, lax.stop_gradient(mesh)
    # Each cell's anchor is the next singular point, which the events before it do not move.
    anchors = jnp.append(frozen.cells.start, frozen.end)[singular_edges(frozen, forward.is_thin)[1]]
    is_free = ~jnp.roll(mesh.cells.is_mapped, -1) & (jnp.arange(mesh.capacity) < mesh.count - 1)
    events_by_cell = events_by_cell._replace(is_steep=events_by_cell.is_steep & is_free)

    def replay(
        carry: _ReplayState, index: Index, root: AtNodes, earlier: _Tape | None
    ) -> tuple[_ReplayState, tuple]:
        base, record = mesh.cell(index), take(events_by_cell, index)
        share = lax.stop_gradient(base.width / jnp.maximum(anchors[index] - base.start, base.width))
        cell = base._replace(start=base.start + carry.shift, width=base.width - share * carry.shift)
        problem = _OpenCell(plan, posed, kernel, forward, index, carry, cell, root, earlier, record)
        width = differentiable_root(
            _OpenCell.residual, _OpenCell.invert, problem, lax.stop_gradient(base.width), None, None
        )
        step, z = problem.solve(width)
        y, x = step.y(z), problem.x_at_end(width)

        whole = y + step.known[0]
        before = jnp.where(record.is_sudden, whole @ plan.nodes.at(0.0), whole[:, -1])
        time_shifts, y_rates = _time_shifts(problem, step, x, whole, z)
        times, ys = x + posed.equation.unit * time_shifts, before + y_rates * time_shifts[:, None]
        amounts = call_with_finite_jvp(events.resets, times, ys, record.fired)
        amount = frozen_amounts[index] + moving_part(finite(amounts)).sum(axis=0)
        series = step.series_values(z, y - carry.offset[:, None]) @ plan.nodes.to_chebyshev()
        memory = stepped(step.advance(z, mesh.start_after(index)), amount)
        shift = carry.shift + (width - base.width)
        following = _ReplayState(memory, carry.offset + amount, shift, time_shifts)
        tape = _Tape(y, cell.start, width, carry.time_shifts)
        return following, (tape, z, series, amount, time_shifts)

    zero, no_shifts = jnp.zeros(()), jnp.zeros(len(events.rules.stops))
    start = _ReplayState(
        kernel.begin(posed.initial), jnp.zeros(posed.counts.entries), zero, no_shifts
    )
    lookup = lag_lookup(posed, kernel, mesh, _Tape(roots[0], zero, zero, no_shifts))
    _, (tape, z, series, *resets) = scan(replay, start, mesh.count, roots, lookup=lookup)
    return Unknowns(z, series, posed.initial, moved=EventUnknowns(tape.start, tape.width, *resets))


def _time_shifts(
    problem: _OpenCell, step: Step, x: Scalar, y: AtNodes, z: AtNodes
) -> tuple[PerEvent, Float[Array, "events entries"]]:
    """For events that fire together: each one's time less that of the first, and y′ just before it.

    That difference is 0, but its derivatives are not. The earlier resets change y′. If they move an
    event's function at once, as any jump in z does below order 1, its time is tied to the first
    one's.
    """
    posed, forward, (fired, first, is_sudden, *_) = problem.posed, problem.forward, problem.record
    assert posed.events
    if len(fired) == 1 or forward.coincidences is None:
        return jnp.zeros(len(fired)), jnp.zeros((len(fired), 1))
    values = call_with_finite_jvp(posed.events.when, x, y[:, -1])
    when, step, x, y, z = lax.stop_gradient((posed.events.when, step, x, y, z))
    in_x, gradients = map(finite, jax.jacrev(call_with_finite_jvp, (1, 2))(when, x, y[:, -1]))
    following = take(forward.coincidences, problem.number + 1)
    has_next = problem.number + 1 < forward.mesh.count
    is_before = np.tri(len(fired), k=-1) * following.is_thin * has_next
    steps, jumps = (is_before @ one[: len(fired)] for one in (following.steps, following.jumps))
    order = step.kernel.order
    y_rates = rate_at_end(step, y, z) + jnp.where(order == 1, jumps, 0.0)
    rates = step.equation.unit * in_x + jnp.sum(gradients * y_rates, axis=1)
    at_once = jnp.sum(gradients * (steps + jnp.where(order < 1, jumps, 0.0)), axis=1)
    is_tied = jnp.abs(at_once) > min_jump() * (jnp.abs(gradients) @ forward.sizes)
    is_free = fired & (np.arange(len(fired)) != first) & ~is_sudden & ~is_tied
    return jnp.where(is_free, finite(-1 / rates), 0.0) * moving_part(finite(values)), y_rates
