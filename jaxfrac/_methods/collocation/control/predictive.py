"""Step-size control: choosing the width of the next cell.

Where y is smooth, this is Gustafsson's predictive controller (ACM Trans. Math. Softw. 20, 1994). A
cell of width h_n has the error ratio ρ_n, its local error over the allowed one. If ρ grows like
h^k, the width that would have met the target ratio is ĥ_n, and the next width extrapolates its
trend:

    ĥ_n = h_n·(target/ρ_n)^(1/k),    h_(n+1) = ĥ_n·(ĥ_n/ĥ_(n-1)).

Here k is taken to be 2/3 of the number of nodes, and every factor is clipped.

A jump or a kink that is not listed is detected when one width fails the error test, and a slightly
smaller one passes by far. Bisection between the two then locates the discontinuity, and a mapped
cell starts there, as it does after a break.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...._kernels.memory import lumping_error
from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.pytrees import where
from ...._types.status import Cause
from ...posing.motion import coincidence_distance
from ..mesh import Cell, Mesh, is_narrowest, min_width, thin_width
from .controller import EASY, Decision, ErrorTest, Following, MarchContext, Proposal
from .passes import meet_tolerance

_TARGET_RATIO = 0.25  # With a target nearer to 1, too many attempts are rejected.
_MAX_GROWTH = 4.0  # from one cell to the next; it is the ratio of a graded mesh's layers
_MAX_MAPPED_GROWTH = 16.0  # from one mapped cell to the next
# The factor on the width when Newton's method fails. It is also the least h_(n+1)/h_n.
_UNSOLVED_SHRINKING = 0.3
_MIN_TREND = 0.6  # The least ĥ_n/ĥ_(n-1) that is used, since a trend from two cells is unreliable.
_MAX_EXTENSION = 1.05  # A cell may be this much wider to reach a break, and leave no sliver.
# If two widths this close, relatively, pass and fail the error test, a discontinuity lies between
# their ends. A smooth error does not change so fast.
_JUMP_GAP = 1e-3

# A march may take _ATTEMPTS_PER_CELL·(cells + _SPARE_CELLS) attempts. That leaves enough to bisect
# discontinuities down to rounding, which takes about 60 each.
_ATTEMPTS_PER_CELL, _SPARE_CELLS = 40, 20
_MAX_NARROWEST = 40  # narrowest cells in a row before the march gives up; a jump takes a few
_PACE_CELLS = 128  # cells between two checks for chattering; more than any one jump takes
# A march that chatters gives up if it would need more cells than this. They take about half a
# minute, since each needs many attempts.
_MAX_ROUGH_CELLS = 20_000
# A matrix-free march gives up after so many stalls, on cells of which it would need so many.
_MAX_STALLS, _STALLED_CELLS = 7, 100
_SLOW_CELLS = 10_000  # After a stall, the iteration must be quick on cells that are this narrow.
_NEW_STALL_COST = 3  # A stall at a new start counts for more, since slow cells led up to it.


class WidthSearch(NamedTuple):
    """Where the next cell starts, and what is known of its width."""

    start: Scalar
    segment: Index
    is_mapped: Flag
    width: Scalar  # to attempt next
    passed: Scalar  # the widest that passed the error test from this start, or 0
    failed: Scalar  # the narrowest that failed the error test from this start, or infinity
    follows_difficulty: Flag  # the cell before had such a failure, or ended on a singular point
    last_ideal: Scalar  # ĥ of the cell before, or 0 if that is no guide
    mapped_width: Scalar  # the width to attempt after the next break
    singular_at: Scalar  # the start of the last mapped cell; it is updated only if edges move


class _Stalls(NamedTuple):
    """The stalls of a matrix-free iteration, since a cell wider than theirs was accepted."""

    total: Index
    start: Scalar  # of the last attempt that stalled
    width: Scalar

    def foretell(self, cell: Cell, end: Scalar) -> Flag:
        """Whether a slow iteration on this cell would only be the long way to the next stall."""
        return (self.total > 0) & (_SLOW_CELLS * cell.width < end - cell.start)

    def after(self, cell: Cell, end: Scalar, has_stalled: Flag, accepts: Flag) -> "_Stalls":
        """A narrower cell cures a stall. But if only narrow ones do, the rest takes too long."""
        counts = has_stalled & (_STALLED_CELLS * cell.width < end - cell.start)
        has_recovered = accepts & (cell.width > 2 * self.width)
        cost = jnp.where(cell.start > self.start, _NEW_STALL_COST, 1).astype(jnp.int32)
        return _Stalls(
            total=jnp.where(has_recovered, 0, self.total + counts * cost),
            start=jnp.where(counts, cell.start, self.start),
            width=jnp.where(counts, cell.width, self.width),
        )


class Progress(NamedTuple):
    """The counts that show when a march will not reach the end."""

    attempts: Index
    narrowest: Index  # narrowest cells in a row
    rough: Index  # cells with a jump in z, since the last check for chattering
    # The position of that check. Reading it off the mesh would copy the mesh at each cell.
    checked_at: Scalar
    stalls: _Stalls


PredictiveState = tuple[WidthSearch, Progress]


@dataclasses.dataclass(frozen=True)
class Predictive:
    """A `Controller` that chooses each cell from the error test of the attempt before."""

    first_width: float = 1.0  # By default the first attempt covers the whole first segment.

    is_adaptive: ClassVar[bool] = True
    run = staticmethod(meet_tolerance)

    def begin(self, mesh: Mesh) -> PredictiveState:
        zero, one, yes, none = jnp.zeros(()), jnp.ones(()), jnp.ones((), bool), jnp.int32(0)
        search = WidthSearch(
            start=zero,
            segment=none,
            is_mapped=yes,
            width=self.first_width * one,
            passed=zero,
            failed=jnp.inf * one,
            follows_difficulty=yes,
            last_ideal=zero,
            mapped_width=one,
            singular_at=zero,
        )
        stalls = _Stalls(total=none, start=zero, width=zero)
        return search, Progress(none, narrowest=none, rough=none, checked_at=zero, stalls=stalls)

    def propose(self, state: PredictiveState, context: MarchContext) -> Proposal:
        return next_proposal(state, context, context.mesh.breaks[state[0].segment + 1])

    def decide(
        self, state: PredictiveState, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, PredictiveState]:
        accepts, search = _next_search(state[0], context, proposal, test)
        failure, progress = _next_progress(state[1], context, proposal, test, accepts)
        is_last = proposal.end == context.mesh.breaks[-1]
        return Decision(accepts, is_last, failure), (search, progress)


def next_proposal(state: PredictiveState, context: MarchContext, limit: Scalar) -> Proposal:
    """The next cell to attempt. It ends at the `limit`, or leaves more than a sliver before it."""
    (search, progress), equation = state, context.equation
    start = search.start
    narrowest_width = min_width(equation, start)
    # Very near to 0, the memory's rates are scaled to the position, and hold only a little way
    # ahead.
    is_early = (start > 0) & (start < lumping_error())
    width = jnp.where(is_early, jnp.minimum(search.width, _MAX_GROWTH * start), search.width)
    width = jnp.maximum(width, narrowest_width)
    remaining = limit - start
    # Until a width has failed, the cell either extends to the limit or takes at most half of the
    # way there. After a failure the width is left alone, so that bisection converges.
    is_fresh = search.failed == jnp.inf
    reaches = jnp.where(is_fresh, _MAX_EXTENSION * width, width) + narrowest_width > remaining
    width = jnp.where(is_fresh, jnp.minimum(width, remaining / 2), width)
    end = jnp.where(reaches, limit, start + width)
    cell = Cell(start, end - start, search.is_mapped, search.segment)
    if equation.traits.fields is None:
        return Proposal(cell, end)
    return Proposal(cell, end, is_impatient=progress.stalls.foretell(cell, context.mesh.breaks[-1]))


def _next_search(
    search: WidthSearch, context: MarchContext, proposal: Proposal, test: ErrorTest
) -> tuple[Flag, WidthSearch]:
    """Decide whether to accept the cell, and choose the next attempt."""
    cell, end, equation, width = proposal.cell, proposal.end, context.equation, proposal.cell.width
    narrowest_width = jnp.maximum(min_width(equation, cell.start), equation.resolution(end))
    passes = test.is_solved & ((test.ratio <= 1) | is_narrowest(equation, cell))
    # Update the bracket (passed, failed). A failure of Newton's method is no sign of a
    # discontinuity, unless a narrower cell has passed.
    is_inaccurate = ~passes & (test.is_solved | (search.passed > 0))
    failed = jnp.where(is_inaccurate, width, jnp.where(passes, search.failed, jnp.inf))
    # A width that barely passed may fail when it is solved again from another guess.
    passed = jnp.where(passes, width, jnp.where(search.passed < width, search.passed, 0.0))
    has_gap = (failed < jnp.inf) & (failed - passed > 2 * narrowest_width)
    # Bisection goes on after a failure if some width has passed. After a success it goes on only if
    # the error was far below the tolerance, and the cell before also had a failure or a singular
    # end.
    bisects = has_gap & jnp.where(passes, test.is_easy & search.follows_difficulty, passed > 0)
    accepts = passes & ~bisects

    # Choose the width for another attempt from the same start. `ideal` is ĥ/h. On a mapped cell
    # that factor applies to t, so the width changes by about its q-th power.
    exponent = 1.5 / context.kernel.nodes.count
    ideal = (_TARGET_RATIO / jnp.maximum(test.ratio, EASY / 10)) ** exponent
    factor = jnp.clip(ideal, 1 / _MAX_GROWTH, _MAX_GROWTH)
    power = jnp.where(cell.is_mapped, 0.8 * context.kernel.q, 1.0)
    base = jnp.where(test.is_solved, factor, _UNSOLVED_SHRINKING)
    resized = width * base ** jnp.where(test.is_solved, power, power / 2 + 0.5)
    between = jnp.sqrt(passed) * jnp.sqrt(failed)
    retry = jnp.where(bisects, between, jnp.where(passed > 0, passed, resized))
    retrying = search._replace(width=retry, passed=passed, failed=failed)

    # Choose the next cell, in case this one is accepted. After a mapped cell the width doubles.
    trend = jnp.where(search.last_ideal > 0, width * ideal / search.last_ideal, 1.0)
    growth = factor * jnp.clip(trend, _MIN_TREND, _MAX_GROWTH)
    growth = jnp.where(cell.is_mapped, 2.0, jnp.clip(growth, _UNSOLVED_SHRINKING, _MAX_GROWTH))
    at_break = end == context.mesh.breaks[search.segment + 1]
    at_jump = failed - width < jnp.maximum(_JUMP_GAP * width, 2.5 * narrowest_width)
    restarts = at_break | at_jump
    # A mapped cell after the start predicts the width of the one after the next break. If a break
    # cut it short and it met the target, it does not lower that prediction.
    mapped = jnp.minimum(resized, _MAX_MAPPED_GROWTH * width)
    mapped = jnp.where(at_break & (factor >= 1), jnp.maximum(mapped, search.mapped_width), mapped)
    mapped = jnp.where(cell.is_mapped & (cell.start > 0), mapped, search.mapped_width)
    advancing = search._replace(
        start=end,
        segment=search.segment + at_break,
        is_mapped=restarts,
        width=jnp.where(at_break, mapped, width * jnp.where(at_jump, 1.0, growth)),
        passed=0 * width,
        failed=jnp.inf * width,
        follows_difficulty=restarts | (failed < jnp.inf),
        last_ideal=jnp.where(cell.is_mapped | restarts, 0.0, width * ideal),
        mapped_width=mapped,
    )
    search_after = where(accepts, graded_after(advancing, context), retrying)
    if test.must_be_thin is None:
        return accepts, search_after
    # With the thin width marked as failed, the thin cell's end counts as a detected discontinuity,
    # so a mapped cell follows it.
    thin, needs_thin = thin_width(equation), needs_thin_cell(search, context, test)
    thin_search = search._replace(width=thin, passed=0 * thin, failed=thin)
    return accepts & ~needs_thin, where(needs_thin, thin_search, search_after)


def needs_thin_cell(search: WidthSearch, context: MarchContext, test: ErrorTest) -> Flag:
    """Whether the attempted cell must be thin (`error/coincidences.py`), and was not."""
    if test.must_be_thin is None:
        return jnp.zeros((), bool)
    return test.must_be_thin & (search.failed != thin_width(context.equation))


def graded_after(search: WidthSearch, context: MarchContext) -> WidthSearch:
    """If edges move, limit a mapped cell to a few times its distance from the last singular point.

    When two nearby singular points move apart, the sensitivity is singular on the scale of their
    distance, even where y is too smooth to show it.
    """
    if not context.edges_move:
        return search
    gap = search.start - search.singular_at
    is_apart = search.is_mapped & (gap > coincidence_distance(context.equation) / 2)
    return search._replace(
        width=jnp.where(is_apart, jnp.minimum(search.width, _MAX_GROWTH * gap), search.width),
        singular_at=jnp.where(is_apart, search.start, search.singular_at),
    )


def _next_progress(
    progress: Progress, context: MarchContext, proposal: Proposal, test: ErrorTest, accepts: Flag
) -> tuple[Index, Progress]:
    """The cause for which the march must stop, or `Cause.NONE`; and the updated counts.

    The march is stuck if a narrowest cell cannot be solved, or if there are too many such cells or
    attempts. It chatters, as when y slides along a switch, if z jumps in over a third of the recent
    cells and the rest would take too many cells at that pace.
    """
    mesh, cell, end = context.mesh, proposal.cell, proposal.end
    is_narrow = is_narrowest(context.equation, cell)
    narrowest = jnp.where(accepts, is_narrow * (progress.narrowest + 1), progress.narrowest)
    is_stuck = ~test.is_solved & is_narrow | (narrowest > _MAX_NARROWEST)
    is_stuck |= progress.attempts > _ATTEMPTS_PER_CELL * (mesh.count + _SPARE_CELLS)

    checks_pace = accepts & ((mesh.count + 1) % _PACE_CELLS == 0)
    rough = progress.rough + (accepts & test.is_rough)
    covered = end - progress.checked_at
    is_slow = covered * max(_MAX_ROUGH_CELLS, mesh.capacity) < (mesh.breaks[-1] - end) * _PACE_CELLS
    chatters = checks_pace & is_slow & (3 * rough > _PACE_CELLS)
    failure = jnp.where(chatters, Cause.CHATTERS, jnp.where(is_stuck, test.failure, Cause.NONE))
    rough = jnp.where(checks_pace, 0, rough)
    checked_at = jnp.where(checks_pace, end, progress.checked_at)
    stalls = progress.stalls
    if test.has_stalled is not None:
        stalls = stalls.after(cell, mesh.breaks[-1], test.has_stalled, accepts)
        failure = jnp.where(stalls.total > _MAX_STALLS, Cause.KRYLOV_STALLS, failure)
    return failure, Progress(progress.attempts + 1, narrowest, rough, checked_at, stalls)


_BothStates = tuple[PredictiveState, Index]


@dataclasses.dataclass(frozen=True)
class Revising:
    """A `StepSizeControl` for the Newton steps of a two-point problem.

    It chooses new cells if it `refines`, and otherwise follows the old ones. That flag may be
    traced, so both controllers run, and one result is selected.
    """

    refines: Flag | bool
    is_adaptive: ClassVar[bool] = True

    def begin(self, mesh: Mesh) -> _BothStates:
        return Predictive().begin(mesh), Following().begin(mesh)

    def propose(self, state: _BothStates, context: MarchContext) -> Proposal:
        chosen = Predictive().propose(state[0], context)
        given = Following().propose(state[1], context)
        return where(self.refines, chosen, given)

    def decide(
        self, state: _BothStates, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, _BothStates]:
        chosen, search = Predictive().decide(state[0], context, proposal, test)
        given, count = Following().decide(state[1], context, proposal, test)
        return where(self.refines, chosen, given), (search, count)
