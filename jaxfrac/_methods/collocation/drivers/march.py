"""The loop from cell to cell."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import PyTree

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.batching import any_member
from ...._tracing.loops import cond, while_loop
from ...._tracing.pytrees import store
from ...._types.status import Cause
from ..control.controller import Course, Stepper, Verdict
from ..mesh import Cell, Mesh

State = TypeVar("State")
Record = TypeVar("Record")

_RUNNING = -1  # in place of a cause


class Attempt(NamedTuple, Generic[State, Record]):
    """One try at a cell."""

    verdict: Verdict
    state: State  # whether or not the cell is kept
    record: Record  # stored if it is kept
    advance: Callable[[Scalar], State]  # from the next cell's start, to the state there


class March(NamedTuple, Generic[State, Record]):
    mesh: Mesh
    state: State
    records: Record  # one for each cell
    cause: Index  # why it stopped short, or `Cause.NONE`
    stopped_at: Scalar  # or -1
    control: PyTree  # the stepper's state


def march(
    try_cell: Callable[[Cell, March[State, Record]], Attempt[State, Record]],
    start: State,
    records: Record,
    stepper: Stepper,
    course: Course,
    wanted: Flag,
) -> March[State, Record]:
    """Try the stepper's cells until the end is reached. `try_cell` gets the march so far.

    A finished march does nothing, so a batch can run on.
    """

    def step(run: March[State, Record]) -> March[State, Record]:
        so_far = course._replace(mesh=run.mesh)
        index = run.mesh.count
        is_running = run.cause == _RUNNING
        cell, end = proposal = stepper.propose(run.control, so_far)
        attempt = try_cell(cell, run)
        decision, control = stepper.decide(run.control, so_far, proposal, attempt.verdict)
        keeps = is_running & decision.keeps

        cause = jnp.where(index + keeps == run.mesh.room, Cause.NO_ROOM, _RUNNING)
        cause = jnp.where(decision.failure == Cause.NONE, cause, decision.failure)
        cause = jnp.where(keeps & decision.is_last, Cause.NONE, cause)
        stops = is_running & (cause > Cause.NONE)
        slot = jnp.where(keeps, index, run.mesh.room)
        return March(
            run.mesh._replace(cells=stepper.laid(run.mesh.cells, slot, cell), count=index + keeps),
            cond(keeps, lambda: attempt.advance(end), attempt.state),
            store(run.records, slot, attempt.record),
            jnp.where(is_running, cause, run.cause),
            jnp.where(stops, jnp.where(keeps, end, cell.start), run.stopped_at),
            control,
        )

    cause = jnp.where(wanted, jnp.int32(_RUNNING), jnp.int32(Cause.NONE))
    mesh = course.mesh._replace(count=jnp.int32(0))
    first = March(mesh, start, records, cause, -jnp.ones(()), stepper.begin(course.mesh))
    return while_loop(lambda run: any_member(run.cause == _RUNNING), step, first, course.equation)
