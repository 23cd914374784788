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
from ..control.controller import ErrorTest, MarchContext, StepSizeControl
from ..mesh import Cell, Mesh

State = TypeVar("State")
Record = TypeVar("Record")

_RUNNING = -1  # in place of a cause


class Attempt(NamedTuple, Generic[State, Record]):
    """One try at a cell."""

    test: ErrorTest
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
    attempt_cell: Callable[[Cell, March[State, Record]], Attempt[State, Record]],
    start: State,
    records: Record,
    controller: StepSizeControl,
    context: MarchContext,
    is_active: Flag,
) -> March[State, Record]:
    """Try the stepper's cells until the end is reached. `attempt_cell` gets the march so far.

    A finished march does nothing, so a batch can run on.
    """

    def step(run: March[State, Record]) -> March[State, Record]:
        so_far = context._replace(mesh=run.mesh)
        index = run.mesh.count
        is_running = run.cause == _RUNNING
        cell, end = proposal = controller.propose(run.control, so_far)
        attempt = attempt_cell(cell, run)
        decision, control = controller.decide(run.control, so_far, proposal, attempt.test)
        accepts = is_running & decision.accepts

        cause = jnp.where(index + accepts == run.mesh.capacity, Cause.NO_CAPACITY, _RUNNING)
        cause = jnp.where(decision.failure == Cause.NONE, cause, decision.failure)
        cause = jnp.where(accepts & decision.is_last, Cause.NONE, cause)
        stops = is_running & (cause > Cause.NONE)
        slot = jnp.where(accepts, index, run.mesh.capacity)
        return March(
            run.mesh._replace(
                cells=controller.laid(run.mesh.cells, slot, cell), count=index + accepts
            ),
            cond(accepts, lambda: attempt.advance(end), attempt.state),
            store(run.records, slot, attempt.record),
            jnp.where(is_running, cause, run.cause),
            jnp.where(stops, jnp.where(accepts, end, cell.start), run.stopped_at),
            control,
        )

    cause = jnp.where(is_active, jnp.int32(_RUNNING), jnp.int32(Cause.NONE))
    mesh = context.mesh._replace(count=jnp.int32(0))
    first = March(mesh, start, records, cause, -jnp.ones(()), controller.begin(context.mesh))
    return while_loop(lambda run: any_member(run.cause == _RUNNING), step, first, context.equation)
