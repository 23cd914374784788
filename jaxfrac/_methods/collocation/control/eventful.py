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
from ...posing.breaks import most_bounces, shortest_segment
from ...posing.equation import Equation
from ..mesh import Cell, Mesh, is_narrowest, least_width, thin_width
from .controller import Course, Decision, Interruption, Proposal, Verdict
from .predictive import Predictive, State, graded_after, needs_thin_cell, next_proposal

_NEWTON_STEPS = 8  # to the echo through a lag that varies
# A cell that is cut to an event may have this much more error. The controller would take its
# rejection for the sign of a jump.
_CUT_ALLOWANCE = 4.0
_SLIGHT = 1.001  # Any cell bears being made this much longer.


class Echoes(NamedTuple):
    """The events and the echoes so far, each of which comes back through each lag."""

    positions: Float[Array, " room"]
    bounces: Int[Array, " room"]
    count: Index  # type: ignore[assignment]  # hides tuple.count
    pending: Int[Array, " lags"]  # the first that has yet to come back
    by_cell: Int[Array, " room"]  # the lag whose echo ends each cell, or -1

    def next(self, equation: Equation, start: Scalar) -> Float[Array, " lags"]:
        """Where x - lag(x) is each pending position."""
        sources, lags = self.positions[self.pending], equation.lags
        if lags is None:
            return sources

        def missed(at: Array) -> Array:
            own = jnp.diagonal(jax.vmap(lags)(equation.start + equation.unit * at))
            return at - own / equation.unit - sources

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
    ) -> "Echoes":
        """After a cell. Each lag's next one `is_behind` its end, and may have `arrived` on it."""
        most, room = most_bounces(len(self.pending), 0), len(self.positions)
        bounces = jnp.min(jnp.where(arrived, self.bounces[self.pending] + 1, most), initial=most)
        bounces = jnp.where(is_source, 0, bounces)
        logged = store(
            (self.positions, self.bounces),
            jnp.where(bounces < most, self.count, room),
            (end, bounces),
        )
        lag = jnp.max(jnp.where(arrived, jnp.arange(len(arrived), dtype=jnp.int32), -1), initial=-1)
        return Echoes(
            *logged,
            self.count + (bounces < most),
            self.pending + is_behind,
            store(self.by_cell, index, lag),
        )


class EventSearch(NamedTuple):
    usual: State
    cut: Scalar  # the width to try next, or infinity
    echoes: Echoes


def is_accurate(state: EventSearch, equation: Equation, cell: Cell, verdict: Verdict) -> Flag:
    allowed = jnp.where(state.cut < jnp.inf, _CUT_ALLOWANCE, 1.0)
    return verdict.is_solved & ((verdict.excess <= allowed) | is_narrowest(equation, cell))


@dataclasses.dataclass(frozen=True)
class Eventful:
    """A `Stepper` that follows the `interruption` of each verdict."""

    lags: int
    follows_jumps: bool = False  # the lags carry forward the jumps that are not listed, too
    follows_breaks: bool = False  # and the start and the breaks, which a lag that varies needs

    def begin(self, mesh: Mesh) -> EventSearch:
        whole, first = jnp.zeros(mesh.room, jnp.int32), jnp.zeros(self.lags, jnp.int32)
        echoes = Echoes(
            jnp.zeros(mesh.room), whole, jnp.int32(self.follows_breaks), first, whole - 1
        )
        return EventSearch(Predictive().begin(mesh), jnp.full((), jnp.inf, mesh.end.dtype), echoes)

    def _limit(self, state: EventSearch, course: Course) -> tuple[Scalar, Array]:
        """The next break or echo, and all the next echoes."""
        search, _ = state.usual
        limit = course.mesh.breaks[search.segment + 1]
        echoes = state.echoes.next(course.equation, search.start)
        # A derivative may jump at an echo where y does not, so no cell may reach past one then.
        least = course.equation.resolution(limit) / 2 if course.edges_move else shortest_segment()
        is_apart = (echoes > search.start + shortest_segment()) & (echoes < limit - least)
        return jnp.min(jnp.where(is_apart, echoes, limit), initial=limit), echoes

    def propose(self, state: EventSearch, course: Course) -> Proposal:
        cell, end = next_proposal(state.usual[0], course.equation, self._limit(state, course)[0])
        # The width is not rounded with the end, since a steep y moves far between two positions.
        is_cut = state.cut < jnp.inf
        width = jnp.where(is_cut, state.cut, cell.width)
        return Proposal(cell._replace(width=width), jnp.where(is_cut, cell.start + width, end))

    def decide(
        self, state: EventSearch, course: Course, proposal: Proposal, verdict: Verdict
    ) -> tuple[Decision, EventSearch]:
        search, patience = state.usual
        cell, end = proposal
        limit, echoes = self._limit(state, course)
        cut, fires, stops, failure = verdict.interruption or Interruption.none()
        passes, excess = is_accurate(state, course.equation, cell, verdict), verdict.excess
        verdict = verdict._replace(excess=jnp.where(passes, jnp.minimum(excess, 1), excess))
        passes &= ~needs_thin_cell(search, course, verdict)
        may_extend = excess * (cut / cell.width) ** course.kernel.nodes.count < 1
        may_extend |= cut < _SLIGHT * cell.width + 4 * least_width(course.equation, end)
        may_extend &= (cell.start + cut < limit) & (cut < search.failed)
        retries = passes & (cut != cell.width) & ((cut < cell.width) | may_extend)
        fires &= passes

        # A cell that ends at an event is kept as it is, and not bisected towards a cliff.
        calm = search._replace(was_troubled=search.was_troubled & ~fires)
        decision, (onward, patience) = Predictive().decide(
            (calm, patience), course, proposal, verdict
        )
        keeps = decision.keeps & ~retries
        is_behind = keeps & (echoes <= end + shortest_segment())
        arrived = is_behind & (echoes >= end - shortest_segment())
        is_break = onward.segment > search.segment
        is_jump = onward.is_mapped & ~is_break & (search.failed != thin_width(course.equation))
        is_source = is_break & self.follows_breaks | is_jump & self.follows_jumps
        is_source = keeps & (fires | is_source & ~jnp.any(arrived))
        # A cell that was cut short says nothing of how wide a mapped one can be.
        width = jnp.where(state.cut < jnp.inf, search.mapped_width, onward.mapped_width)
        yes = jnp.ones_like(keeps)
        restarted = onward._replace(
            is_mapped=yes, width=width, was_troubled=yes, last_ideal=0 * end, mapped_width=width
        )
        if course.edges_move:  # A break just past this edge lies on it, and gets no cell between.
            following_break = course.mesh.breaks[onward.segment + 1]
            is_passed = following_break - end < shortest_segment()
            is_passed &= following_break < course.mesh.breaks[-1]
            restarted = restarted._replace(segment=onward.segment + is_passed)
        restarted = graded_after(restarted._replace(singular_at=search.singular_at), course)
        onward = where(keeps & (fires | jnp.any(arrived)), restarted, onward)
        waiting = search._replace(passed=jnp.where(cut > cell.width, cell.width, 0.0))
        slot = jnp.where(keeps, course.mesh.count, course.mesh.room)
        following = EventSearch(
            (where(retries, waiting, onward), patience),
            jnp.where(retries, cut, jnp.inf),
            state.echoes.after(slot, is_behind, arrived, is_source, end),
        )
        has_failed = keeps & fires & (failure != Cause.NONE)
        is_last = (decision.is_last | fires & stops) & ~has_failed
        return Decision(keeps, is_last, jnp.where(has_failed, failure, decision.failure)), following

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        return store(cells, slot, cell)
