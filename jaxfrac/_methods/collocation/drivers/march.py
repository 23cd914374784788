"""The loop from cell to cell: propose a cell, attempt it, and accept or reject it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.batching import any_member
from ...._tracing.loops import cond, while_loop
from ...._tracing.pytrees import store
from ...._types.status import Cause
from ..control.controller import ErrorTest, MarchContext, Proposal, StepSizeControl
from ..mesh import Mesh

State = TypeVar("State")
Record = TypeVar("Record")
Control = TypeVar("Control")

_RUNNING = -1  # stands in place of a cause until the march ends


class Attempt(NamedTuple, Generic[State, Record]):
    """The outcome of one step attempt."""

    test: ErrorTest
    state: State  # if the cell is rejected
    record: Record  # stored if it is accepted
    advance: Callable[[Scalar], State]  # the state if it is accepted, given the cell's end


class March(NamedTuple, Generic[State, Record]):
    """A march so far, or in the end its result."""

    mesh: Mesh
    state: State
    records: Record  # one for each cell
    cause: Index  # why it stopped short, or `Cause.NONE`
    stopped_at: Scalar  # where it did, or -1


def march(
    attempt_cell: Callable[[Proposal, March[State, Record]], Attempt[State, Record]],
    start: State,
    records: Record,
    controller: StepSizeControl[Control],
    context: MarchContext,
    is_active: Flag,
) -> March[State, Record]:
    """Attempt the controller's cells until the end. `attempt_cell` gets the march so far.

    A further step changes nothing in a finished march, so the other members of a batch can go on.
    """

    def step(loop: tuple[March, Control]) -> tuple[March, Control]:
        run, control = loop
        so_far, index = context._replace(mesh=run.mesh), run.mesh.count
        is_running = run.cause == _RUNNING
        proposal = controller.propose(control, so_far)
        attempt = attempt_cell(proposal, run)
        decision, control = controller.decide(control, so_far, proposal, attempt.test)
        accepts = is_running & decision.accepts
        cause = jnp.where(index + accepts == run.mesh.capacity, Cause.NO_CAPACITY, _RUNNING)
        cause = jnp.where(decision.failure == Cause.NONE, cause, decision.failure)
        cause = jnp.where(accepts & decision.is_last, Cause.NONE, cause)
        reached = jnp.where(accepts, proposal.end, proposal.cell.start)
        # A rejected cell gets a slot beyond the capacity, so that nothing is stored.
        slot = jnp.where(accepts, index, run.mesh.capacity)
        cells = run.mesh.cells
        cells = store(cells, slot, proposal.cell) if controller.is_adaptive else cells
        return March(
            run.mesh._replace(cells=cells, count=index + accepts),
            state=cond(accepts, lambda: attempt.advance(proposal.end), attempt.state),
            records=store(run.records, slot, attempt.record),
            cause=jnp.where(is_running, cause, run.cause),
            stopped_at=jnp.where(is_running & (cause > Cause.NONE), reached, run.stopped_at),
        ), control

    cause = jnp.where(is_active, jnp.int32(_RUNNING), jnp.int32(Cause.NONE))
    mesh = context.mesh._replace(count=jnp.int32(0))
    first = March(mesh, start, records, cause, -jnp.ones(())), controller.begin(context.mesh)
    equation = context.equation
    return while_loop(lambda loop: any_member(loop[0].cause == _RUNNING), step, first, equation)[0]
