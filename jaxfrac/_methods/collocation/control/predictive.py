"""Choosing the width of the next cell.

On smooth stretches this is Gustafsson's predictive controller (ACM Trans. Math. Softw. 20, 1994).
A jump or a kink shows as a cliff: a cell that fails, while a slightly shorter one passes with ease.
Bisection then finds the edge of the cliff, and a mapped cell starts there, as after a listed break.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...._kernels.memory import lumping_error
from ...._kernels.shapes import AtPoints, Flag, Index, Scalar
from ...._tracing.pytrees import store, where
from ...._types.status import Cause
from ...posing.equation import Equation
from ...posing.motion import coincidence_distance
from ..mesh import Cell, Mesh, is_narrowest, least_width, thin_width
from .controller import EASY, Course, Decision, Following, Proposal, Verdict
from .passes import meet_tolerance

_TARGET = 0.25  # of the error that is allowed: nearer to 1, too many tries fail
_MOST_GROWTH = 4.0  # the ratio of the layers that resolve a singular point
_MOST_MAPPED_GROWTH = 16.0
_UNSOLVED_SHRINKING = 0.3  # with no error to go by
_LEAST_TREND = 0.6  # A trend is taken from two cells, so it may cut no more than this.
_STRETCHING = 1.05  # to reach a break, rather than leave a sliver before it
_CLIFF_GAP = 1e-3  # A smooth error cannot go from passing to failing within this share of a width.

_TRIES_PER_CELL, _SPARE_CELLS = 40, 20  # Bisecting a cliff down to rounding takes about 60 tries.
_MOST_NARROWEST = 40  # in a row; crossing a jump takes a few
_PACE_CELLS = 128  # more than it takes to cross any one jump
_MOST_ROUGH_CELLS = 20_000  # half a minute, as each takes many tries


class Search(NamedTuple):
    """Where the next cell starts, and what is known of its width."""

    start: Scalar
    segment: Index
    is_mapped: Flag
    width: Scalar
    passed: Scalar  # the widest that passed from this start, or 0
    failed: Scalar  # the narrowest that was too inaccurate from it, or infinity
    was_troubled: Flag  # the cell before had such a failure too
    last_ideal: Scalar  # the width that would have met the target there, or 0 if that is no guide
    mapped_width: Scalar  # to try after the next break
    singular_at: Scalar  # the start of the last mapped cell, if edges move


class Patience(NamedTuple):
    """What tells that a march will not end."""

    tries: Index
    narrowest: Index  # cells in a row
    rough: Index  # cells since the last look at the pace
    looked_at: Scalar  # where that was. Reading it off the mesh would copy the mesh at each cell.


State = tuple[Search, Patience]


@dataclasses.dataclass(frozen=True)
class Predictive:
    """A `Controller` that chooses its cells."""

    least_probe_blocks: ClassVar[int] = 0
    resolves_variations: ClassVar[bool] = True
    run = staticmethod(meet_tolerance)

    def place_breaks(self, breaks: AtPoints) -> AtPoints:
        return breaks

    def begin(self, mesh: Mesh) -> State:
        zero, one, yes, none = jnp.zeros(()), jnp.ones(()), jnp.ones((), bool), jnp.int32(0)
        search = Search(zero, none, yes, one, zero, jnp.inf * one, yes, zero, one, zero)
        return search, Patience(none, none, none, zero)

    def propose(self, state: State, course: Course) -> Proposal:
        return next_proposal(state[0], course.equation, course.mesh.breaks[state[0].segment + 1])

    def decide(
        self, state: State, course: Course, proposal: Proposal, verdict: Verdict
    ) -> tuple[Decision, State]:
        keeps, search = _next_search(state[0], course, proposal, verdict)
        failure, patience = _next_patience(state[1], course, proposal, verdict, keeps)
        return Decision(keeps, proposal.end == course.mesh.breaks[-1], failure), (search, patience)

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        return store(cells, slot, cell)


def next_proposal(search: Search, equation: Equation, limit: Scalar) -> Proposal:
    """It leaves no sliver before the `limit`."""
    start = search.start
    least = least_width(equation, start)
    # Near the start, the memory's rates hold only a little way ahead.
    is_early = (start > 0) & (start < lumping_error())
    width = jnp.where(is_early, jnp.minimum(search.width, _MOST_GROWTH * start), search.width)
    width = jnp.maximum(width, least)
    remaining = limit - start
    is_fresh = search.failed == jnp.inf
    reaches = jnp.where(is_fresh, _STRETCHING * width, width) + least > remaining
    width = jnp.where(is_fresh, jnp.minimum(width, remaining / 2), width)
    end = jnp.where(reaches, limit, start + width)
    return Proposal(Cell(start, end - start, search.is_mapped, search.segment), end)


def _next_search(
    search: Search, course: Course, proposal: Proposal, verdict: Verdict
) -> tuple[Flag, Search]:
    """Whether to keep the cell, and what to try next."""
    (cell, end), equation, width = proposal, course.equation, proposal.cell.width
    least = jnp.maximum(least_width(equation, cell.start), equation.resolution(end))
    passes = verdict.is_solved & ((verdict.excess <= 1) | is_narrowest(equation, cell))
    is_inaccurate = ~passes & (verdict.is_solved | (search.passed > 0))
    failed = jnp.where(is_inaccurate, width, jnp.where(passes, search.failed, jnp.inf))
    # From another guess, a width that has passed by a hair may fail.
    passed = jnp.where(passes, width, jnp.where(search.passed < width, search.passed, 0.0))
    has_gap = (failed < jnp.inf) & (failed - passed > 2 * least)
    bisects = has_gap & jnp.where(passes, verdict.is_easy & search.was_troubled, passed > 0)
    keeps = passes & ~bisects

    # The error goes as a power of the width: about nodes·2/3 in t, and q times less in x.
    ideal = (_TARGET / jnp.maximum(verdict.excess, EASY / 10)) ** (1.5 / course.kernel.nodes.count)
    factor = jnp.clip(ideal, 1 / _MOST_GROWTH, _MOST_GROWTH)
    stretch = jnp.where(cell.is_mapped, 0.8 * course.kernel.q, 1.0)
    base = jnp.where(verdict.is_solved, factor, _UNSOLVED_SHRINKING)
    resized = width * base ** jnp.where(verdict.is_solved, stretch, stretch / 2 + 0.5)
    between = jnp.sqrt(passed) * jnp.sqrt(failed)
    retry = jnp.where(bisects, between, jnp.where(passed > 0, passed, resized))
    again = search._replace(width=retry, passed=passed, failed=failed)

    trend = jnp.where(search.last_ideal > 0, width * ideal / search.last_ideal, 1.0)
    growth = factor * jnp.clip(trend, _LEAST_TREND, _MOST_GROWTH)
    growth = jnp.where(cell.is_mapped, 2.0, jnp.clip(growth, _UNSOLVED_SHRINKING, _MOST_GROWTH))
    at_break = end == course.mesh.breaks[search.segment + 1]
    at_cliff = failed - width < jnp.maximum(_CLIFF_GAP * width, 2.5 * least)
    restarts = at_break | at_cliff
    mapped = jnp.minimum(resized, _MOST_MAPPED_GROWTH * width)
    mapped = jnp.where(at_break & (factor >= 1), jnp.maximum(mapped, search.mapped_width), mapped)
    mapped = jnp.where(cell.is_mapped & (cell.start > 0), mapped, search.mapped_width)
    onward = Search(
        start=end,
        segment=search.segment + at_break,
        is_mapped=restarts,
        width=jnp.where(at_break, mapped, width * jnp.where(at_cliff, 1.0, growth)),
        passed=0 * width,
        failed=jnp.inf * width,
        was_troubled=restarts | (failed < jnp.inf),
        last_ideal=jnp.where(cell.is_mapped | restarts, 0.0, width * ideal),
        mapped_width=mapped,
        singular_at=search.singular_at,
    )
    search_after = where(keeps, graded_after(onward, course), again)
    if verdict.must_be_thin is None:
        return keeps, search_after
    # A width that has failed is a cliff, so a mapped cell follows the thin one.
    thin, waits = thin_width(equation), needs_thin_cell(search, course, verdict)
    asked = search._replace(width=thin, passed=0 * thin, failed=thin)
    return keeps & ~waits, where(waits, asked, search_after)


def needs_thin_cell(search: Search, course: Course, verdict: Verdict) -> Flag:
    """Whether the cell that was tried must be thin, and was not."""
    if verdict.must_be_thin is None:
        return jnp.zeros((), bool)
    return verdict.must_be_thin & (search.failed != thin_width(course.equation))


def graded_after(search: Search, course: Course) -> Search:
    """A mapped cell stays within a few times its distance from the singular point before it.

    When two near points part, y's derivative is singular even where y is too smooth to show it.
    """
    if not course.edges_move:
        return search
    gap = search.start - search.singular_at
    is_apart = search.is_mapped & (gap > coincidence_distance(course.equation) / 2)
    return search._replace(
        width=jnp.where(is_apart, jnp.minimum(search.width, _MOST_GROWTH * gap), search.width),
        singular_at=jnp.where(is_apart, search.start, search.singular_at),
    )


def _next_patience(
    patience: Patience, course: Course, proposal: Proposal, verdict: Verdict, keeps: Flag
) -> tuple[Index, Patience]:
    """The cause to stop for, if any. Where y slides along a switch, z jumps in most cells."""
    mesh, (cell, end) = course.mesh, proposal
    is_narrow = is_narrowest(course.equation, cell)
    narrowest = jnp.where(keeps, is_narrow * (patience.narrowest + 1), patience.narrowest)
    is_stuck = ~verdict.is_solved & is_narrow | (narrowest > _MOST_NARROWEST)
    is_stuck |= patience.tries > _TRIES_PER_CELL * (mesh.count + _SPARE_CELLS)

    looks = keeps & ((mesh.count + 1) % _PACE_CELLS == 0)
    rough = patience.rough + (keeps & verdict.is_rough)
    covered = end - patience.looked_at
    crawls = covered * max(_MOST_ROUGH_CELLS, mesh.room) < (mesh.breaks[-1] - end) * _PACE_CELLS
    chatters = looks & crawls & (3 * rough > _PACE_CELLS)
    failure = jnp.where(chatters, Cause.CHATTERS, jnp.where(is_stuck, verdict.failure, Cause.NONE))
    rough, looked_at = jnp.where(looks, 0, rough), jnp.where(looks, end, patience.looked_at)
    return failure, Patience(patience.tries + 1, narrowest, rough, looked_at)


class Revising(NamedTuple):
    """A `Stepper` that chooses new cells if it `refines`, and otherwise follows the old ones."""

    refines: Flag | bool

    def begin(self, mesh: Mesh) -> tuple[State, Index]:
        return Predictive().begin(mesh), Following().begin(mesh)

    def propose(self, state: tuple[State, Index], course: Course) -> Proposal:
        chosen = Predictive().propose(state[0], course)
        given = Following().propose(state[1], course)
        return where(self.refines, chosen, given)

    def decide(
        self, state: tuple[State, Index], course: Course, proposal: Proposal, verdict: Verdict
    ) -> tuple[Decision, tuple[State, Index]]:
        chosen, search = Predictive().decide(state[0], course, proposal, verdict)
        given, count = Following().decide(state[1], course, proposal, verdict)
        return where(self.refines, chosen, given), (search, count)

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        return store(cells, slot, cell)
