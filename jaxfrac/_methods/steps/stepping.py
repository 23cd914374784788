"""The state of a `Stepper`, and its compiled steps.

A dose changes y and leaves the memory running. So y = base + rise, where the base is y's initial
value plus its doses, and the rise is all else: the initial derivatives' polynomial, and I^γ rhs.
The march holds the base, as its Taylor polynomial's constant term. A user sees y and the rise, which
is the first row of `memory`. Setting either one moves the base, so that the other stays as it is.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ..._kernels.product_rules import Accumulator, ConvolutionState, MemorySize
from ..._kernels.shapes import Flag, Initial, PerOrder, Scalar
from ..._tracing.cache import compiled
from ..._tracing.implicit import finite
from ..._tracing.packing import Packing
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite
from ..._tracing.sharding import vary_alike
from ..._tracing.values import has_complex, is_inexact, library_settings
from ..._types.inputs import as_real, show
from ..._types.status import Status
from ..._types.stepping import SteppedState, check_single, has_failed, next_status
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


class Packed(NamedTuple):
    """The parts of a state that a step changes."""

    numbers: Array  # the status, and then what `_small_parts` lists
    memory: ConvolutionState  # without its `pending`


def _small_parts(state: FixedMarchState, status: Array) -> PyTree:
    """At most eight arrays, for `Packing`. The monitor's count of points is left out: it is n."""
    small = state._replace(origin=None, memories=None, monitor=state.monitor._replace(points=None))
    return status, small, state.memories[0].pending


def _pack(packing: Packing, state: FixedMarchState, status: Array) -> Packed:
    """After a failure, y becomes NaN."""
    state = state._replace(y=jnp.where(has_failed(status), jnp.nan, state.y))
    numbers = packing.pack(_small_parts(state, status))
    return Packed(numbers, state.memories[0]._replace(pending=None))


def _unpack(packing: Packing, packed: Packed, origin: Origin) -> tuple[FixedMarchState, Array]:
    status, state, pending = packing.unpack(packed.numbers)
    memory, monitor = (
        packed.memory._replace(pending=pending),
        state.monitor._replace(points=state.n),
    )
    return state._replace(origin=origin, memories=(memory,), monitor=monitor), status


class StepperState(SteppedState):
    """The state of a `Stepper` after some steps. `Stepper.init` describes its attributes."""

    _packed: Packed
    _origin: Origin
    _order: PerOrder  # of the stepper that made the state; `_origin` has its step
    _form: StepperForm
    _packing: Packing

    _static = ("_form", "_packing")

    @property
    def x(self) -> Scalar:
        return _read_x(self._packing, self._packed.numbers, self._origin)

    @property
    def y(self) -> Any:
        return _read_y(self._form, self._packing, self._packed.numbers)

    @property
    def status(self) -> Array:
        return _read_status(self._packed.numbers)

    @property
    def memory(self) -> Float[Array, "rows entries"]:
        return _read_memory(self)

    @library_settings()
    def replace(self, *, y: State | None = None, memory: ArrayLike | None = None) -> Self:
        """The state with a new y, a new memory, or both. What is not given stays as it is."""
        structure = self._form.structure
        check_single(self._packed.numbers.shape[:-1])
        if y is not None:
            y = as_state("y", y)
            if not structure.matches(y):
                raise ValueError(
                    f"y has {describe(y)}, but the state's y has {structure}. Give y that form; "
                    "for a batch, use jax.vmap."
                )
            if has_complex(y) and not structure.is_complex:
                raise TypeError("y is complex, but the state's y is real. Start from a complex y.")
        if memory is not None:
            memory, shape = as_real("memory", memory), _read_memory.eval_shape(self).shape
            if memory.shape != shape:
                raise ValueError(
                    f"memory has shape {memory.shape}, but the state's memory has shape {shape}. "
                    "Reshape it, or take it from a state of the same stepper."
                )
        packed, initial = _replaced(self, y, memory)
        return self._replace(_packed=packed, _origin=self._origin._replace(initial=initial))

    def _unpacked(self) -> tuple[FixedMarchState, Array]:
        return _unpack(self._packing, self._packed, self._origin)

    def __repr__(self) -> str:
        return self._describe(self._packed.numbers, "x", "y")


@jax.jit
def _read_status(numbers: Array) -> Array:
    return numbers[..., 0].astype(jnp.int32)


@jax.jit
@library_settings()
def _read_x(packing: Packing, numbers: Array, origin: Origin) -> Scalar:
    return origin.x + origin.scaled_step * packing.unpack(numbers)[1].n


@jax.jit
def _read_y(form: StepperForm, packing: Packing, numbers: Array) -> State:
    return form.structure.unflatten(packing.unpack(numbers)[1].y)


def _memory_parts(state: FixedMarchState) -> PyTree:
    """The continuous state, but for y. Each array has the entries along its last axis."""
    initial, rhs = state.origin.initial, state.rhs
    if state.memories[0].recent_jumps is None:  # Euler's rule has no use for rhs's left limit.
        rhs = None
    return finite(state.y) - initial[0], initial[1:], rhs, state.largest_rhs, state.memories


def _is_sum(part: object) -> bool:
    return isinstance(part, Accumulator)


@jax.jit
def _read_memory(state: StepperState) -> Float[Array, "rows entries"]:
    """The parts, stacked. A sum's compensation is only rounding error, and is left out."""
    if state._packed.numbers.ndim > 1:
        return jax.vmap(_read_memory)(state)
    parts = jax.tree.leaves(_memory_parts(state._unpacked()[0]), is_leaf=_is_sum)
    arrays = [part.value if _is_sum(part) else part for part in parts]
    return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


def _filled(parts: PyTree, rows: Array) -> PyTree:
    """The parts, with their values taken in turn from the rows. It undoes `_read_memory`."""
    leaves, tree = jax.tree.flatten(parts, is_leaf=_is_sum)
    arrays = [part.value if _is_sum(part) else part for part in leaves]
    pieces = jnp.split(rows, np.cumsum([array.size // rows.shape[1] for array in arrays])[:-1])
    values = (piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True))
    pairs = zip(leaves, values, strict=True)
    return tree.unflatten(part._replace(value=new) if _is_sum(part) else new for part, new in pairs)


@jax.jit
def _replaced(old: StepperState, y: State | None, memory: Array | None) -> tuple[Packed, Initial]:
    """`StepperState.replace`, for arguments of the right form: the parts that it changes."""
    state, status = old._unpacked()
    new = state.y if y is None else old._form.structure.flatten(y)
    status = jnp.where(all_finite((new, memory)) | has_failed(status), status, Status.INVALID.value)
    # The base moves by differences, so that it keeps all its digits if nothing has changed.
    base, derivatives = state.origin.initial[0] + finite(new - state.y), state.origin.initial[1:]
    if memory is not None:
        parts = _memory_parts(state)
        rise, derivatives, rhs, largest_rhs, memories = _filled(parts, finite(memory))
        base -= rise - parts[0]
        rhs = state.rhs if rhs is None else rhs
        state = state._replace(rhs=rhs, largest_rhs=largest_rhs, memories=memories)
    packed = _pack(old._packing, state._replace(y=new), status)
    return packed, jnp.concatenate([base[None], derivatives])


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
    packing = Packing.of(_small_parts(state, status))
    parts = {"_packed": _pack(packing, state, status), "_origin": state.origin, "_order": order}
    return vary_alike(StepperState._of(**parts, _form=form, _packing=packing))


class StepTask(NamedTuple):
    """What all steps of a run share."""

    form: StepperForm
    packing: Packing
    march: FixedMarch
    function: Program  # (inputs, x, y) -> rhs
    valid: Flag  # whether the stepper's own numbers are


def has_nan(inputs: list[Array]) -> Flag:
    """An infinite input is allowed, since it may be a limit that is never reached."""
    flags = (jnp.isnan(one).any() for one in inputs if is_inexact(one))
    return functools.reduce(jnp.logical_or, flags, jnp.zeros((), bool))


def take_step(
    task: StepTask, packed: Packed, origin: Origin, order: PerOrder, inputs: list[Array]
) -> Packed:
    """One step with these inputs. A failure goes in the status."""
    check_single(packed.numbers.shape[:-1])
    march = task.march._replace(function=task.function.partial(inputs))
    state, status = _unpack(task.packing, packed, origin)
    is_own = (origin.scaled_step == march.h) & jnp.all(order == march.order)
    is_valid = task.valid & is_own & ~has_nan(inputs)
    status = next_status(status, is_valid, state.n, task.form.size.capacity)
    state = march.step(state._replace(y=finite(state.y)))
    has_stopped = ~state.monitor.is_running & ~has_failed(status)
    status = jnp.where(has_stopped, Status.NOT_CONVERGED.value, status)
    return vary_alike(_pack(task.packing, state, status), packed)
