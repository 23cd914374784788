"""Derivatives of a march with events. An edge at an event, or at its echo, is one more unknown.

The cells after such an edge move with it, less and less up to the next singular point. So y's own
singularity there stays at the start of its mapped cell. On a steep approach to an event, each
edge keeps the value of the event's function, since y's derivative at a fixed x would be huge.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.linalg import Reciprocal
from ...._kernels.shapes import AtNodes, Index, PerEntry, Scalar
from ...._tracing.implicit import call_with_finite_jvp, differentiable_root, finite, moving_part
from ...._tracing.pytrees import take
from ...._tracing.scans import Lookup, Scan
from ...posing.posed import Posed
from ..cell.crossings import PerEvent
from ..cell.event_location import rate_at_end
from ..cell.step import Step
from ..error.jumps import min_jump
from ..memory.kernel import Kernel, Memory, stepped
from ..mesh import Cell
from ..moving_mesh import singular_edges
from ..plan import FrozenSolve, Plan
from ..results import EventRecord, EventUnknowns, Unknowns
from .impulses import with_impulse
from .replay import cells_read, moving_root


class _OpenCell(NamedTuple):
    """A cell whose end is yet to be found."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    found: FrozenSolve
    number: Index  # of the cell
    carry: "_ReplayState"
    cell: Cell  # with the width that it has if nothing happens at its end
    root: AtNodes
    earlier: Array | None  # the rows of the tape that its lags read
    record: EventRecord

    def taped(self) -> tuple[Array, Array]:
        """y on the cells that the lags read; and their starts, widths and events' time shifts."""
        assert self.earlier is not None
        y, more = jnp.split(self.earlier, [self.posed.counts.entries], axis=-2)
        return y, more.reshape(*more.shape[:2], -1)[..., : 2 + len(self.carry.time_shifts)]

    def solve(self, width: Scalar) -> tuple[Step, AtNodes]:
        mesh, carry = self.found.mesh, self.carry

        def look_up(index: Array) -> tuple[Cell, Array]:
            y, more = self.taped()
            return mesh.cell(index)._replace(start=more[..., 0], width=more[..., 1]), y

        cell = self.cell._replace(width=width)
        step = Step.onto(cell, self.posed.equation, self.kernel, carry.memory)
        time_shifts = carry.time_shifts, None if self.earlier is None else self.taped()[1][..., 2:]
        step = with_impulse(step, self.found.coincidences, self.number, mesh, look_up, time_shifts)
        return step, moving_root(self.plan, step, self.root)

    def x_at_end(self, width: Scalar) -> Scalar:
        return self.posed.equation.start + self.posed.equation.unit * (self.cell.start + width)

    def missed(self, width: Scalar) -> Scalar:
        """0 at the right width."""
        assert self.posed.events
        step, z = self.solve(width)
        x = self.x_at_end(width)
        fired, first, is_sudden, is_steep, echo = self.record
        missed, lags = width - self.cell.width, self.posed.equation.lags
        if lags and self.earlier is not None:
            # The last node looks back to just before the edge whose echo this is.
            source = self.taped()[1][echo, -1, :2].sum()
            lag = call_with_finite_jvp(lags, x)[echo] / self.posed.equation.unit
            missed = jnp.where(echo >= 0, self.cell.start + width - lag - source, missed)
        when = call_with_finite_jvp(self.posed.events.when, x, (step.y(z) + step.known[0])[:, -1])
        return jnp.where(is_sudden, width, jnp.where(fired.any() | is_steep, when[first], missed))

    def invert(self, width: Scalar) -> Reciprocal:
        return Reciprocal(1 / jax.jvp(self.missed, (width,), (jnp.ones_like(width),))[1])


class _ReplayState(NamedTuple):
    memory: Memory
    shift: Scalar  # 0, with the derivatives of this edge beyond those that the breaks give it
    offset: PerEntry  # all the resets so far
    time_shifts: PerEvent  # 0, with the derivatives of each event's time less the edge's


def replay_with_events(plan: Plan, posed: Posed, found: FrozenSolve, scan: Scan) -> Unknowns:
    assert posed.events
    kernel, mesh, events = plan.kernel(posed), found.mesh, posed.events
    roots, events_by_cell, moved = found.kept
    frozen = lax.stop_gradient(mesh)
    anchors = jnp.append(frozen.cells.start, frozen.end)[singular_edges(frozen, found.is_thin)[1]]
    is_free = ~jnp.roll(mesh.cells.is_mapped, -1) & (jnp.arange(mesh.capacity) < mesh.count - 1)
    events_by_cell = events_by_cell._replace(is_steep=events_by_cell.is_steep & is_free)
    count, nodes = len(events.rules.stops), plan.nodes.count
    more_rows = -(-(2 + count) // nodes)

    def replay(
        carry: _ReplayState, index: Index, root: AtNodes, earlier: Array | None
    ) -> tuple[_ReplayState, tuple[Array, ...]]:
        base, record = mesh.cell(index), take(events_by_cell, index)
        share = lax.stop_gradient(base.width / jnp.maximum(anchors[index] - base.start, base.width))
        cell = base._replace(start=base.start + carry.shift, width=base.width - share * carry.shift)
        problem = _OpenCell(plan, posed, kernel, found, index, carry, cell, root, earlier, record)
        width = differentiable_root(
            _OpenCell.missed, _OpenCell.invert, problem, lax.stop_gradient(base.width), None, None
        )
        step, z = problem.solve(width)
        y, x = step.y(z), problem.x_at_end(width)

        whole = y + step.known[0]
        before = jnp.where(record.is_sudden, whole @ plan.nodes.at(0.0), whole[:, -1])
        time_shifts, y_rates = _time_shifts(problem, step, x, whole, z)
        at_event_times = (
            x + posed.equation.unit * time_shifts,
            before + y_rates * time_shifts[:, None],
        )
        amounts = call_with_finite_jvp(events.resets, *at_event_times, record.fired)
        amount = moved.amounts[index] + moving_part(finite(amounts)).sum(axis=0)
        series = step.series_values(z, y - carry.offset[:, None]) @ plan.nodes.to_chebyshev()
        memory = stepped(step.advance(z, mesh.start_after(index)), amount)
        more = jnp.concatenate([jnp.stack([cell.start, width]), carry.time_shifts])
        tape = jnp.concatenate([y, jnp.pad(more, (0, -len(more) % nodes)).reshape(-1, nodes)])
        shift = carry.shift + (width - base.width)
        following = _ReplayState(memory, shift, carry.offset + amount, time_shifts)
        return following, (tape, z, series, cell.start, width, amount, time_shifts)

    tape = jax.ShapeDtypeStruct((posed.counts.entries + more_rows, nodes), posed.end.dtype)
    reads = functools.partial(cells_read, posed, kernel, mesh)
    lookup = Lookup(reads, tape) if posed.counts.lags else None
    zero = jnp.zeros(posed.counts.entries)
    start = _ReplayState(kernel.begin(posed.initial), jnp.zeros(()), zero, jnp.zeros(count))
    _, (_, z, series, *edges) = scan(replay, start, mesh.count, roots, lookup=lookup)
    return Unknowns(z, series, posed.initial, None, EventUnknowns(*edges))


def _time_shifts(
    problem: _OpenCell, step: Step, x: Scalar, y: AtNodes, z: AtNodes
) -> tuple[PerEvent, Float[Array, "events entries"]]:
    """For events that fire together: each one's time less the first's, and y′ just before it.

    That difference is 0, with the right derivatives. The earlier resets change y′. If they move an
    event's function at once, as any jump in z does below order 1, its time is tied to the first's.
    """
    posed, found, (fired, first, is_sudden, *_) = problem.posed, problem.found, problem.record
    assert posed.events
    if len(fired) == 1 or found.coincidences is None:
        return jnp.zeros(len(fired)), jnp.zeros((len(fired), 1))
    values = call_with_finite_jvp(posed.events.when, x, y[:, -1])
    when, step, x, y, z = lax.stop_gradient((posed.events.when, step, x, y, z))
    in_x, gradients = map(finite, jax.jacrev(call_with_finite_jvp, (1, 2))(when, x, y[:, -1]))
    following = take(found.coincidences, problem.number + 1)
    is_before = (
        np.tri(len(fired), k=-1) * following.is_thin * (problem.number + 1 < found.mesh.count)
    )
    steps, jumps = (is_before @ one[: len(fired)] for one in (following.steps, following.jumps))
    order = step.kernel.order
    y_rates = rate_at_end(step, y, z) + jnp.where(order == 1, jumps, 0.0)
    rates = step.equation.unit * in_x + jnp.sum(gradients * y_rates, axis=1)
    at_once = jnp.sum(gradients * (steps + jnp.where(order < 1, jumps, 0.0)), axis=1)
    is_tied = jnp.abs(at_once) > min_jump() * (jnp.abs(gradients) @ found.sizes)
    is_local = fired & (np.arange(len(fired)) != first) & ~is_sudden & ~is_tied
    return jnp.where(is_local, finite(-1 / rates), 0.0) * moving_part(finite(values)), y_rates
