"""The predictive controller, with edges at events and at their echoes through lags."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.pytrees import store, where
from ...._types.status import Cause
from ...posing.breaks import max_generations, shortest_segment
from ...posing.equation import Equation
from ..mesh import Cell, Mesh, is_narrowest, min_width, thin_width
from .controller import Decision, ErrorTest, EventTest, MarchContext, Proposal
from .predictive import Predictive, State, graded_after, needs_thin_cell, next_proposal

_NEWTON_STEPS = 8  # to the echo through a lag that varies
# A cell that is cut to an event may have this much more error. The controller would take its
# rejection for the sign of a jump.
_CUT_ALLOWANCE = 4.0
_SLIGHT = 1.001  # Any cell bears being made this much longer.


class Propagation(NamedTuple):
    """The events and the echoes so far, each of which comes back through each lag."""

    positions: Float[Array, " room"]
    generations: Int[Array, " room"]
    count: Index  # type: ignore[assignment]  # hides tuple.count
    pending: Int[Array, " lags"]  # the first that has yet to come back
    by_cell: Int[Array, " room"]  # the lag whose echo ends each cell, or -1

    def next(self, equation: Equation, start: Scalar) -> Float[Array, " lags"]:
        """Where x - lag(x) is each pending position."""
        sources, lags = self.positions[self.pending], equation.lags
        if lags is None:
            return sources

        def missed(at: Array) -> Array:
            local = jnp.diagonal(jax.vmap(lags)(equation.start + equation.unit * at))
            return at - local / equation.unit - sources

        def improve(_: Index, at: Array) -> Array:
            return at - jnp.divide(*jax.jvp(missed, (at,), (jnp.ones_like(at),)))

        at = lax.fori_loop(
            0, _NEWTON_STEPS if lags.reads_argument(0) else 1, improve, start + 0 * sources
        )
        return jnp.where(
            (self.pending < self.count) & (jnp.abs(missed(at)) < shortest_segment()), at, jnp.inf
        )

    def lag_at(self, mesh: Mesh) -> Index:
        """The one that has put the end of this mesh where it is, or -1."""
        return jnp.where(mesh.count > 0, self.by_cell[mesh.count - 1], -1)

    def arrive(self, equation: Equation, cell: Cell) -> Flag:
        """Whether any does at the end of this cell."""
        gaps = self.next(equation, cell.start) - (cell.start + cell.width)
        return jnp.any(jnp.abs(gaps) <= shortest_segment())

    def after(
        self, index: Index, is_behind: Array, arrived: Array, is_source: Flag, end: Scalar
    ) -> "Propagation":
        """After a cell. Each lag's next one `is_behind` its end, and may have `arrived` on it."""
        most, capacity = max_generations(len(self.pending), 0), len(self.positions)
        generations = jnp.min(
            jnp.where(arrived, self.generations[self.pending] + 1, most), initial=most
        )
        generations = jnp.where(is_source, 0, generations)
        logged = store(
            (self.positions, self.generations),
            jnp.where(generations < most, self.count, capacity),
            (end, generations),
        )
        lag = jnp.max(jnp.where(arrived, jnp.arange(len(arrived), dtype=jnp.int32), -1), initial=-1)
        return Propagation(
            *logged,
            self.count + (generations < most),
            self.pending + is_behind,
            store(self.by_cell, index, lag),
        )


class EventSearch(NamedTuple):
    usual: State
    cut: Scalar  # the width to try next, or infinity
    propagated: Propagation


def is_accurate(state: EventSearch, equation: Equation, cell: Cell, test: ErrorTest) -> Flag:
    allowed = jnp.where(state.cut < jnp.inf, _CUT_ALLOWANCE, 1.0)
    return test.is_solved & ((test.ratio <= allowed) | is_narrowest(equation, cell))


@dataclasses.dataclass(frozen=True)
class Eventful:
    """A `StepSizeControl` that follows the `event` of each verdict."""

    lags: int
    follows_jumps: bool = False  # the lags carry forward the jumps that are not listed, too
    follows_breaks: bool = False  # and the start and the breaks, which a lag that varies needs

    def begin(self, mesh: Mesh) -> EventSearch:
        whole, first = jnp.zeros(mesh.capacity, jnp.int32), jnp.zeros(self.lags, jnp.int32)
        propagated = Propagation(
            jnp.zeros(mesh.capacity), whole, jnp.int32(self.follows_breaks), first, whole - 1
        )
        return EventSearch(
            Predictive().begin(mesh), jnp.full((), jnp.inf, mesh.end.dtype), propagated
        )

    def _limit(self, state: EventSearch, context: MarchContext) -> tuple[Scalar, Array]:
        """The next break or echo, and all the next echoes."""
        search, _ = state.usual
        limit = context.mesh.breaks[search.segment + 1]
        propagated = state.propagated.next(context.equation, search.start)
        # A derivative may jump at an echo where y does not, so no cell may reach past one then.
        least = context.equation.resolution(limit) / 2 if context.edges_move else shortest_segment()
        is_apart = (propagated > search.start + shortest_segment()) & (propagated < limit - least)
        return jnp.min(jnp.where(is_apart, propagated, limit), initial=limit), propagated

    def propose(self, state: EventSearch, context: MarchContext) -> Proposal:
        cell, end = next_proposal(state.usual[0], context.equation, self._limit(state, context)[0])
        # The width is not rounded with the end, since a steep y moves far between two positions.
        is_cut = state.cut < jnp.inf
        width = jnp.where(is_cut, state.cut, cell.width)
        return Proposal(cell._replace(width=width), jnp.where(is_cut, cell.start + width, end))

    def decide(
        self, state: EventSearch, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, EventSearch]:
        search, progress = state.usual
        cell, end = proposal
        limit, propagated = self._limit(state, context)
        cut, fires, stops, failure = test.event or EventTest.none()
        passes, ratio = is_accurate(state, context.equation, cell, test), test.ratio
        test = test._replace(ratio=jnp.where(passes, jnp.minimum(ratio, 1), ratio))
        passes &= ~needs_thin_cell(search, context, test)
        may_extend = ratio * (cut / cell.width) ** context.kernel.nodes.count < 1
        may_extend |= cut < _SLIGHT * cell.width + 4 * min_width(context.equation, end)
        may_extend &= (cell.start + cut < limit) & (cut < search.failed)
        retries = passes & (cut != cell.width) & ((cut < cell.width) | may_extend)
        fires &= passes

        # A cell that ends at an event is kept as it is, and not bisected towards a cliff.
        calm = search._replace(was_troubled=search.was_troubled & ~fires)
        decision, (onward, progress) = Predictive().decide(
            (calm, progress), context, proposal, test
        )
        accepts = decision.accepts & ~retries
        is_behind = accepts & (propagated <= end + shortest_segment())
        arrived = is_behind & (propagated >= end - shortest_segment())
        is_break = onward.segment > search.segment
        is_jump = onward.is_mapped & ~is_break & (search.failed != thin_width(context.equation))
        is_source = is_break & self.follows_breaks | is_jump & self.follows_jumps
        is_source = accepts & (fires | is_source & ~jnp.any(arrived))
        # A cell that was cut short says nothing of how wide a mapped one can be.
        width = jnp.where(state.cut < jnp.inf, search.mapped_width, onward.mapped_width)
        yes = jnp.ones_like(accepts)
        restarted = onward._replace(
            is_mapped=yes, width=width, was_troubled=yes, last_ideal=0 * end, mapped_width=width
        )
        if context.edges_move:  # A break just past this edge lies on it, and gets no cell between.
            following_break = context.mesh.breaks[onward.segment + 1]
            is_passed = following_break - end < shortest_segment()
            is_passed &= following_break < context.mesh.breaks[-1]
            restarted = restarted._replace(segment=onward.segment + is_passed)
        restarted = graded_after(restarted._replace(singular_at=search.singular_at), context)
        onward = where(accepts & (fires | jnp.any(arrived)), restarted, onward)
        waiting = search._replace(passed=jnp.where(cut > cell.width, cell.width, 0.0))
        slot = jnp.where(accepts, context.mesh.count, context.mesh.capacity)
        following = EventSearch(
            (where(retries, waiting, onward), progress),
            jnp.where(retries, cut, jnp.inf),
            state.propagated.after(slot, is_behind, arrived, is_source, end),
        )
        has_failed = accepts & fires & (failure != Cause.NONE)
        is_last = (decision.is_last | fires & stops) & ~has_failed
        return Decision(
            accepts, is_last, jnp.where(has_failed, failure, decision.failure)
        ), following

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        return store(cells, slot, cell)
