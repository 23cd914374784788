"""The predictive controller, with cell edges at events and at propagated discontinuities.

A cell that holds an event is cut to it, and attempted again. A discontinuity at ξ comes back
through each lag at the x that solves

    x - lag(x) = ξ,

and that x is the source of a next generation. A mapped cell starts at each of these points.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.pytrees import store, where
from ...._types.status import Cause
from ...posing.breaks import max_generations, shortest_segment
from ...posing.equation import Equation
from ..mesh import Mesh, is_narrowest, min_width, thin_width
from .controller import Decision, ErrorTest, EventTest, MarchContext, Proposal
from .passes import meet_tolerance
from .predictive import (
    Predictive,
    PredictiveState,
    WidthSearch,
    graded_after,
    needs_thin_cell,
    next_proposal,
)

_NEWTON_STEPS = 8  # These solve x - lag(x) = ξ for a lag that varies.
# A cell that is cut to an event may have this error ratio, since the controller would take its
# rejection for the sign of a jump.
_CUT_ALLOWANCE = 4.0
_SLIGHT = 1.001  # Any cell that passes may be made longer by this factor.


class Propagation(NamedTuple):
    """The discontinuities so far, each of which comes back through each lag."""

    positions: Float[Array, " capacity"]
    generations: Int[Array, " capacity"]
    count: Index  # type: ignore[assignment]  # hides tuple.count
    pending: Int[Array, " lags"]  # for each lag, the first that has yet to come back

    def next(self, equation: Equation, start: Scalar) -> Float[Array, " lags"]:
        """For each lag, where its pending discontinuity comes back, or infinity."""
        sources, lags = self.positions[self.pending], equation.lags
        if lags is None:
            return sources

        def residual(at: Array) -> Array:
            lag = jnp.diagonal(jax.vmap(lags)(equation.x_at(at)))
            return at - lag / equation.unit - sources

        def improve(_: Index, at: Array) -> Array:
            return at - jnp.divide(*jax.jvp(residual, (at,), (jnp.ones_like(at),)))

        steps = _NEWTON_STEPS if lags.reads_argument(0) else 1
        at = lax.fori_loop(0, steps, improve, start + 0 * sources)
        is_found = (self.pending < self.count) & (jnp.abs(residual(at)) < shortest_segment())
        return jnp.where(is_found, at, jnp.inf)

    def after(self, end: Scalar, is_behind: Array, arrived: Array, is_new: Flag) -> "Propagation":
        """The discontinuities after a cell that stops at `end`.

        `is_new` puts one of generation 0 there. `is_behind` marks the lags whose pending
        discontinuity has come back by then, and `arrived` those for which it lies on `end` itself.
        """
        limit = max_generations(len(self.pending), 0)
        next_generations = jnp.where(arrived, self.generations[self.pending] + 1, limit)
        generation = jnp.where(is_new, 0, jnp.min(next_generations, initial=limit))
        slot = jnp.where(generation < limit, self.count, len(self.positions))
        stored = store((self.positions, self.generations), slot, (end, generation))
        return Propagation(*stored, self.count + (generation < limit), self.pending + is_behind)


class EventSearch(NamedTuple):
    predictive: PredictiveState
    cut: Scalar  # the width to attempt next, or infinity
    propagation: Propagation
    lag: Index  # the lag that propagates a discontinuity to the next cell's start, or -1


def is_accurate(proposal: Proposal, equation: Equation, test: ErrorTest) -> Flag:
    """Whether the attempt passes the error test, whatever the events."""
    allowed = jnp.where(proposal.is_cut, _CUT_ALLOWANCE, 1.0)
    return test.is_solved & ((test.ratio <= allowed) | is_narrowest(equation, proposal.cell))


@dataclasses.dataclass(frozen=True)
class Eventful:
    """A `Controller` that adds edges to those of `Predictive`."""

    lags: int
    follows_jumps: bool = False  # whether to propagate detected discontinuities, as well as events
    follows_breaks: bool = False  # whether to propagate the start and the breaks, for a varying lag

    is_adaptive: ClassVar[bool] = True
    run = staticmethod(meet_tolerance)

    def begin(self, mesh: Mesh) -> EventSearch:
        propagation = Propagation(
            positions=jnp.zeros(mesh.capacity),
            generations=jnp.zeros(mesh.capacity, jnp.int32),
            count=jnp.int32(self.follows_breaks),
            pending=jnp.zeros(self.lags, jnp.int32),
        )
        no_cut = jnp.full((), jnp.inf, mesh.end.dtype)
        return EventSearch(Predictive().begin(mesh), no_cut, propagation, jnp.int32(-1))

    def _limit(self, state: EventSearch, context: MarchContext) -> tuple[Scalar, Array]:
        """The next break or propagated discontinuity; and each lag's next propagated one."""
        search, equation = state.predictive[0], context.equation
        limit = context.mesh.breaks[search.segment + 1]
        propagated = state.propagation.next(equation, search.start)
        # A sensitivity may jump at such a point where y does not, so then no cell may straddle it.
        gap = equation.resolution(limit) / 2 if context.edges_move else shortest_segment()
        is_apart = (propagated > search.start + shortest_segment()) & (propagated < limit - gap)
        return jnp.min(jnp.where(is_apart, propagated, limit), initial=limit), propagated

    def propose(self, state: EventSearch, context: MarchContext) -> Proposal:
        limit, propagated = self._limit(state, context)
        usual = next_proposal(state.predictive, context, limit)
        is_cut = state.cut < jnp.inf
        # The width is not rounded with the end, since a steep y moves far between two floats.
        cell = usual.cell._replace(width=jnp.where(is_cut, state.cut, usual.cell.width))
        end = jnp.where(is_cut, cell.start + cell.width, usual.end)
        lags = jnp.where(_lies_at(propagated, end), jnp.arange(self.lags, dtype=jnp.int32), -1)
        return Proposal(cell, end, is_cut, state.lag, lags.max(initial=-1), usual.is_impatient)

    def decide(
        self, state: EventSearch, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, EventSearch]:
        (search, progress), cell, end = state.predictive, proposal.cell, proposal.end
        limit, propagated = self._limit(state, context)
        cut, fires, stops, failure = test.event or EventTest.none()
        passes, ratio = is_accurate(proposal, context.equation, test), test.ratio
        test = test._replace(ratio=jnp.where(passes, jnp.minimum(ratio, 1), ratio))
        passes &= ~needs_thin_cell(search, context, test)
        # To reach an event just beyond its end, a cell grows only if it would still pass.
        may_extend = ratio * (cut / cell.width) ** context.kernel.nodes.count < 1
        may_extend |= cut < _SLIGHT * cell.width + 4 * min_width(context.equation, end)
        may_extend &= (cell.start + cut < limit) & (cut < search.failed)
        retries = passes & (cut != cell.width) & ((cut < cell.width) | may_extend)
        fires &= passes

        # A cell that ends at an event is accepted as it is, with no bisection towards a jump.
        settled = (search._replace(follows_difficulty=search.follows_difficulty & ~fires), progress)
        decision, (onward, progress) = Predictive().decide(settled, context, proposal, test)
        accepts = decision.accepts & ~retries
        # Record any discontinuity on the cell's end, for the lags to propagate.
        is_behind = accepts & (propagated <= end + shortest_segment())
        arrived = accepts & _lies_at(propagated, end)
        is_break = onward.segment > search.segment
        is_jump = onward.is_mapped & ~is_break & (search.failed != thin_width(context.equation))
        is_followed = is_break & self.follows_breaks | is_jump & self.follows_jumps
        is_new = accepts & (fires | is_followed & ~jnp.any(arrived))

        # A cell that was cut short says nothing of how wide a mapped one can be.
        width = jnp.where(proposal.is_cut, search.mapped_width, onward.mapped_width)
        restarted = _restarted(onward._replace(singular_at=search.singular_at), context, width)
        onward = where(accepts & (fires | jnp.any(arrived)), restarted, onward)
        again = search._replace(passed=jnp.where(cut > cell.width, cell.width, 0.0))
        following = EventSearch(
            predictive=(where(retries, again, onward), progress),
            cut=jnp.where(retries, cut, jnp.inf),
            propagation=state.propagation.after(end, is_behind, arrived, is_new),
            lag=jnp.where(accepts, proposal.lag_at_end, state.lag),
        )
        has_failed = accepts & fires & (failure != Cause.NONE)
        is_last = (decision.is_last | fires & stops) & ~has_failed
        failure = jnp.where(has_failed, failure, decision.failure)
        return Decision(accepts, is_last, failure), following


def _lies_at(positions: Array, end: Scalar) -> Array:
    return (positions <= end + shortest_segment()) & (positions >= end - shortest_segment())


def _restarted(search: WidthSearch, context: MarchContext, width: Scalar) -> WidthSearch:
    """The search for a mapped cell of about this width, after a discontinuity at its start."""
    yes = jnp.ones((), bool)
    search = search._replace(
        is_mapped=yes,
        width=width,
        follows_difficulty=yes,
        last_ideal=0 * search.start,
        mapped_width=width,
    )
    if context.edges_move:
        # A break just after this edge counts as lying on it, so that no cell comes between them.
        next_break = context.mesh.breaks[search.segment + 1]
        is_passed = next_break - search.start < shortest_segment()
        is_passed &= next_break < context.mesh.breaks[-1]
        search = search._replace(segment=search.segment + is_passed)
    return graded_after(search, context)
