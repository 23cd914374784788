"""The state of a `Stepper`, and its compiled steps.

A dose changes y and leaves the memory running. So y = base + rise, where the base is y's initial
value plus its doses, and the rise is all else: the initial derivatives' polynomial, and I^γ rhs.
The march holds the base, as its Taylor polynomial's constant term. A user sees y and the rise, which
is the first row of `memory`. Setting either one moves the base, so that the other stays as it is.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ..._kernels.product_rules import Accumulator, MemorySize
from ..._kernels.shapes import Flag, Initial, PerEntry, PerOrder, Scalar
from ..._tracing.cache import compiled
from ..._tracing.implicit import finite
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite
from ..._tracing.sharding import vary_alike
from ..._tracing.values import has_complex, is_inexact, library_settings
from ..._types.inputs import as_real, show
from ..._types.status import Status
from ..._types.stepping import SteppedState, has_failed, next_status
from ..._types.structure import State, Structure, as_state, describe
from .march import FixedMarch, FixedMarchState, Origin
from .rules import RULES


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepperForm:
    """The static choices of a state."""

    rule: str
    size: MemorySize
    structure: Structure


class Moving(NamedTuple):
    """The parts of a state that a step changes."""

    x: Scalar
    y: State  # in the user's form, and NaN after a failure
    status: Array
    march: FixedMarchState  # without its origin and its y


class StepperState(SteppedState):
    """The state of a `Stepper` after some steps. `Stepper.init` describes its attributes."""

    _moving: Moving
    _origin: Origin
    _order: PerOrder  # of the stepper that made the state; `_origin` has its step
    _form: StepperForm

    _static = ("_form",)

    @property
    def x(self) -> Scalar:
        return self._moving.x

    @property
    def y(self) -> Any:
        return self._moving.y

    @property
    def status(self) -> Array:  # type: ignore[override]
        return self._moving.status

    @property
    def memory(self) -> Float[Array, "rows entries"]:
        return _read_memory(self)

    @library_settings()
    def replace(self, *, y: State | None = None, memory: ArrayLike | None = None) -> Self:
        """The state with a new y, a new memory, or both. What is not given stays as it is."""
        structure = self._form.structure
        check_single(self._moving, structure)
        if y is not None:
            y = as_state("y", y)
            if not structure.matches(y) or has_complex(y) > structure.is_complex:
                kind = "is complex and has" if has_complex(y) > structure.is_complex else "has"
                raise ValueError(
                    f"y {kind} {describe(y)}, but the state's y has {structure}, and is "
                    f"{'complex' if structure.is_complex else 'real'}. Give y the form of state.y."
                )
        if memory is not None:
            memory, shape = as_real("memory", memory), _read_memory.eval_shape(self).shape
            if memory.shape != shape:
                raise ValueError(
                    f"memory has shape {memory.shape}, but the state's memory has shape {shape}. "
                    "Reshape it, or take it from a state of the same stepper."
                )
        return _replaced(self, y, memory)

    def __repr__(self) -> str:
        return f"StepperState(x={show(self.x)}, y={show(self.y)}, status={self._describe_status()})"


def check_single(moving: Moving, structure: Structure) -> None:
    if np.ndim(moving.status) or not structure.matches(moving.y):
        raise ValueError(
            f"state has a y of {describe(moving.y)}, but it began with {structure}. To step a "
            "batch of states, use jax.vmap."
        )


def _memory_parts(state: StepperState) -> PyTree:
    """The continuous state, but for y. Each array has the entries along its last axis."""
    march, initial = state._moving.march, state._origin.initial
    rise = finite(state._form.structure.flatten(state.y)) - initial[0]
    has_jumps = len(march.memories) > 1
    return rise, initial[1:], march.rhs if has_jumps else None, march.largest_rhs, march.memories


def _is_sum(part: object) -> bool:
    return isinstance(part, Accumulator)


@jax.jit
def _read_memory(state: StepperState) -> Float[Array, "rows entries"]:
    """The parts, stacked. A sum's compensation is only rounding error, and is left out."""
    batch, entries = jnp.shape(state.status), state._form.structure.size
    if batch:
        return jax.vmap(_read_memory)(state)
    parts = jax.tree.leaves(_memory_parts(state), is_leaf=_is_sum)
    return jnp.concatenate([(p.value if _is_sum(p) else p).reshape(-1, entries) for p in parts])


@jax.jit
@library_settings()
def _replaced(state: StepperState, y: State | None, memory: Array | None) -> StepperState:
    """`StepperState.replace`, for arguments of the right form."""
    (x, old_y, status, march), structure = state._moving, state._form.structure
    old = structure.flatten(old_y)
    new = old if y is None else structure.flatten(y)
    is_valid, initial = all_finite((new, memory)), state._origin.initial
    # The base moves by differences, so that it keeps all its digits if nothing has changed.
    base, derivatives = initial[0] + finite(new - old), initial[1:]
    if memory is not None:
        parts = _memory_parts(state)
        rise, derivatives, rhs, largest_rhs, memories = _filled(parts, finite(memory))
        base -= rise - parts[0]
        rhs = march.rhs if rhs is None else rhs
        march = march._replace(rhs=rhs, largest_rhs=largest_rhs, memories=memories)
    status = jnp.where(is_valid | has_failed(status), status, Status.INVALID.value)
    origin = state._origin._replace(initial=jnp.concatenate([base[None], derivatives]))
    moving = Moving(x, _shown(new, status, structure), status, march)
    return state._replace(_moving=moving, _origin=origin)


def _filled(parts: PyTree, rows: Array) -> PyTree:
    """The parts, with their values taken in turn from the rows. It undoes `_read_memory`."""
    leaves, tree = jax.tree.flatten(parts, is_leaf=_is_sum)
    arrays = [part.value if _is_sum(part) else part for part in leaves]
    pieces = jnp.split(rows, np.cumsum([array.size // rows.shape[1] for array in arrays])[:-1])
    values = (piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True))
    pairs = zip(leaves, values, strict=True)
    return tree.unflatten(part._replace(value=new) if _is_sum(part) else new for part, new in pairs)


def _shown(y: PerEntry, status: Array, structure: Structure) -> State:
    return structure.unflatten(jnp.where(has_failed(status), jnp.nan, y))


@compiled
def build_march(form: StepperForm, order: PerOrder, h: Scalar) -> FixedMarch:
    """The march's weights. Its rhs is left out, since that holds the inputs of one step."""
    return FixedMarch(RULES[form.rule], None, order, h, form.size, may_jump=True)


@compiled
def first_state(
    form: StepperForm, order: PerOrder, h: Scalar, start: Scalar, initial: Initial, valid: Flag
) -> StepperState:
    """The state at the start, where `initial` holds y, y′ and so on."""
    state = build_march(form, order, h).init_for_jumps(start, initial)
    status = jnp.where(valid, Status.OK.value, Status.INVALID.value).astype(jnp.int32)
    y = _shown(state.y, status, form.structure)
    moving = Moving(start, y, status, state._replace(origin=None, y=None))
    return vary_alike(StepperState._of(_moving=moving, _origin=state.origin, _order=order, _form=form))


class StepTask(NamedTuple):
    """What all steps of a run share."""

    form: StepperForm
    march: FixedMarch
    function: Program  # (inputs, x, y) -> rhs
    valid: Flag  # whether the stepper's own numbers are


def is_own(march: FixedMarch, origin: Origin, order: PerOrder) -> Flag:
    """Whether a state with this origin and order was made with the march's step and order."""
    return (origin.scaled_step == march.h) & jnp.all(order == march.order)


def has_nan(inputs: list[Array]) -> Flag:
    """An infinite input is allowed, since it may be a limit that is never reached."""
    return jnp.any(jnp.array([jnp.isnan(one).any() for one in inputs if is_inexact(one)]))


def take_step(
    task: StepTask, moving: Moving, origin: Origin, order: PerOrder, inputs: list[Array]
) -> Moving:
    """One step with these inputs. A failure goes in the status."""
    structure, march = task.form.structure, task.march
    check_single(moving, structure)
    march = march._replace(function=task.function.partial(inputs))
    state = moving.march._replace(origin=origin, y=finite(structure.flatten(moving.y)))
    state = march.step(state)
    is_valid = task.valid & is_own(march, origin, order) & ~has_nan(inputs)
    status = next_status(moving.status, is_valid, moving.march.n, task.form.size.capacity)
    status = jnp.where(state.monitor.is_running | has_failed(status), status, Status.NOT_CONVERGED.value)
    x, y = origin.x + march.h * state.n, _shown(state.y, status, structure)
    return vary_alike(Moving(x, y, status, state._replace(origin=None, y=None)), moving)
