"""The compiled work of a `Stepper`: its weights, its first state and its step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kernels.shapes import Flag, Initial, PerOrder, Scalar
from ..._tracing.cache import compiled
from ..._tracing.implicit import finite
from ..._tracing.packing import Packing
from ..._tracing.programs import Program
from ..._tracing.sharding import vary_alike
from ..._tracing.values import is_inexact
from ..._types.inputs import is_positive
from ..._types.status import Status
from ..._types.stepping import check_single, has_failed, next_status
from ..._types.structure import State
from ..posing.harmless import or_else
from .fields import FieldSolver
from .march import FixedMarch, Origin
from .rules import RULES
from .state import Packed, SmallParts, StepperForm, StepperState, pack, unpack


def build_march(order: State, step: Scalar, form: StepperForm) -> FixedMarch:
    """The march, with a harmless number in place of an invalid order or step.

    Its rhs is left out, since that holds the inputs of one step.
    """
    orders = form.structure.per_entry(order)
    orders = or_else((orders > 0) & (orders <= form.size.depth), orders, 0.5)
    return _compiled_march(form, orders, or_else(is_positive(step), step, 1.0))


@compiled
def _compiled_march(form: StepperForm, order: PerOrder, h: Scalar) -> FixedMarch:
    return FixedMarch(RULES[form.rule], None, order, h, form.size, may_jump=True)


@compiled
def first_state(
    form: StepperForm, march: FixedMarch, start: Scalar, initial: Initial, valid: Flag
) -> StepperState:
    """The state at the start, where `initial` holds y, y′ and so on."""
    state = march.init_for_jumps(start, initial)
    status = jnp.where(valid, Status.OK.value, Status.INVALID.value).astype(jnp.int32)
    packing = Packing.of(SmallParts.of(state, status))
    parts = {"_packed": pack(packing, state, status), "_origin": state.origin}
    return vary_alike(StepperState._of(**parts, _order=march.order, _form=form, _packing=packing))


class StepTask(NamedTuple):
    """What all steps of a run share."""

    form: StepperForm
    packing: Packing
    march: FixedMarch
    function: Program  # (inputs, x, y) -> rhs
    valid: Flag  # whether the stepper's order and step are valid
    fields: FieldSolver | None


def has_nan(inputs: list[Array]) -> Flag:
    """An infinite input is allowed, since it may be a limit that is never reached."""
    flags = (jnp.isnan(one).any() for one in inputs if is_inexact(one))
    return functools.reduce(jnp.logical_or, flags, jnp.zeros((), bool))


def take_step(
    task: StepTask, packed: Packed, origin: Origin, order: PerOrder, inputs: list[Array]
) -> Packed:
    """One step with these inputs, from a state made for this `order`. A failure is a status."""
    check_single(packed.numbers.shape[:-1])
    is_own = (origin.scaled_step == task.march.h) & jnp.all(order == task.march.order)
    # The state's own copy of the step may lack the derivatives that the stepper's has.
    origin = origin._replace(scaled_step=task.march.h)
    march, packed, origin, inputs = vary_alike((task.march, packed, origin, inputs), task.function)
    march = march._replace(function=task.function.partial(inputs), fields=task.fields)
    state, status = unpack(task.packing, packed, origin)
    is_valid = task.valid & is_own & ~has_nan(inputs)
    status = next_status(status, is_valid, state.n, task.form.size.capacity)
    # After a failure, an iteration that has stalled once would stall again at every step.
    is_active = ~has_failed(status) if task.fields else True
    state = march.step(state._replace(y=finite(state.y)), is_active)
    has_stopped = ~state.monitor.is_running & ~has_failed(status)
    status = jnp.where(has_stopped, Status.NOT_CONVERGED.value, status)
    return vary_alike(pack(task.packing, state, status), packed)
