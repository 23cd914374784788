"""The loop from cell to cell, on a mesh that it chooses or on one that it is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._tracing.batching import any_member
from ..._tracing.loops import cond, while_loop
from ..._tracing.pytrees import take, where
from ..._types.status import Cause
from .equation import Equation
from .estimate import is_narrowest
from .integrals import Integrals
from .mesh import Cell, Mesh
from .stepping import Stepper, Verdict

_TRIES_PER_CELL = 40
_MOST_NARROWEST = 40  # in a row
_PACE_CELLS = 128  # more than it takes to cross any one jump
_MOST_ROUGH_CELLS = 20_000  # half a minute, as each takes many tries


class Attempt(NamedTuple):
    """One try at a cell."""

    verdict: Verdict
    state: Any  # whether or not the cell is kept
    record: Any  # stored if it is kept
    advance: Callable[[Array], Any]  # from the next cell's start, to the state there
    is_rough: Any = False  # z jumps inside the cell


class March(NamedTuple):
    mesh: Mesh
    state: Any
    records: Any  # one for each cell
    cause: Array  # why it stopped short, or `Cause.NONE`
    stopped_at: Array


class _Pace(NamedTuple):
    """Of the cells since the last look. Where y slides along a switch, z jumps in most of them."""

    start: Array
    rough: Array

    def after(self, kept: Array, end: Array, is_rough: Array, mesh: Mesh) -> tuple["_Pace", Array]:
        """Past one more cell, and whether the march has come to chatter."""
        looks, rough = kept % _PACE_CELLS == 0, self.rough + is_rough
        most = max(_MOST_ROUGH_CELLS, mesh.room)
        crawls = (end - self.start) * most < (mesh.breaks[-1] - end) * _PACE_CELLS
        following = _Pace(jnp.where(looks, end, self.start), jnp.where(looks, 0, rough))
        return following, looks & crawls & (3 * rough > _PACE_CELLS)


def march(
    try_cell: Callable[[Cell, March], Attempt],
    start: Any,
    records: Any,
    mesh: Mesh,
    follows: Array | bool,
    equation: Equation,
    integrals: Integrals,
    wanted: Array,
) -> March:
    """Try cells until the end is reached: those of `mesh` if it `follows`, else the stepper's.

    `try_cell` gets the march so far. A finished march does nothing, so a batch can run on.
    """
    given = mesh.count

    def step(loop: tuple[March, Stepper, _Pace, Array, Array, Array]) -> tuple[Any, ...]:
        run, stepper, pace, tries, narrowest, is_running = loop
        index = run.mesh.count
        cell, end = stepper.propose(equation, mesh.breaks)
        if follows is not False:
            listed = (take(run.mesh.cells, index), run.mesh.start_after(index))
            cell, end = listed if follows is True else where(follows, listed, (cell, end))
        attempt = try_cell(cell, run)
        verdict = attempt.verdict
        keeps, stepper = stepper.decide(
            cell, end, verdict, equation, mesh.breaks, integrals.q, integrals.nodes.count
        )
        keeps = is_running & jnp.where(follows, verdict.is_solved, keeps)
        is_done = keeps & jnp.where(follows, index + 1 == given, end == mesh.breaks[-1])

        is_narrow = is_narrowest(equation, cell)
        narrowest = jnp.where(keeps, jnp.where(is_narrow, narrowest + 1, 0), narrowest)
        is_stuck = ~verdict.is_solved & (follows | is_narrow)
        if follows is not True:
            is_stuck |= (narrowest > _MOST_NARROWEST) | (tries > _TRIES_PER_CELL * (index + 20))
        failure = jnp.where(
            verdict.is_finite, jnp.int32(Cause.STALLED), jnp.int32(Cause.NOT_FINITE)
        )
        if follows is False:
            onward, chatters = pace.after(index + 1, end, attempt.is_rough, mesh)
            pace, is_stuck = where(keeps, onward, pace), is_stuck | keeps & chatters
            failure = jnp.where(keeps & chatters, jnp.int32(Cause.CHATTERS), failure)
        is_full = index + keeps == mesh.room
        stops = is_running & ~is_done & (is_stuck | is_full)
        cause = jnp.where(stops, jnp.where(is_stuck, failure, Cause.NO_ROOM), run.cause)
        stopped_at = jnp.where(stops, jnp.where(keeps, end, cell.start), run.stopped_at)

        def store(buffer: Array, value: Array) -> Array:
            return buffer.at[jnp.where(keeps, index, mesh.room)].set(value, mode="drop")

        cells = run.mesh.cells if follows is True else jax.tree.map(store, run.mesh.cells, cell)
        run = March(
            run.mesh._replace(cells=cells, count=index + keeps),
            cond(keeps, lambda: attempt.advance(end), attempt.state),
            jax.tree.map(store, run.records, attempt.record),
            cause,
            stopped_at,
        )
        return run, stepper, pace, tries + 1, narrowest, is_running & ~is_done & ~stops

    zero = jnp.int32(0)
    first = March(mesh._replace(count=zero), start, records, zero, -jnp.ones(()))
    loop = (first, Stepper.at_start(), _Pace(jnp.zeros(()), zero), zero, zero, wanted)
    return while_loop(lambda loop: any_member(loop[-1]), step, loop, equation)[0]
