"""The state of a `Stepper`: the march's state, packed for speed, and shown as y and a memory.

The march holds y as T(x) + I^γ rhs, where T is the Taylor polynomial of the initial values, and a
dose adds to T's constant term. A user sees y, and a memory that does not refer to the start: the
integral y - T, the derivatives of T at the present x, the last and the largest rhs if the rule
needs them, and the convolution's state. Setting y or the memory changes T, so that the other stays
as it is.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ..._kernels.product_rules import Accumulator, ConvolutionState, MemorySize
from ..._kernels.shapes import Index, Initial, PerEntry, PerOrder, Scalar
from ..._tracing.implicit import finite
from ..._tracing.packing import Packing
from ..._tracing.pytrees import all_finite
from ..._tracing.values import has_complex, library_settings
from ..._types.inputs import as_real
from ..._types.status import Status
from ..._types.stepping import SteppedState, check_single, has_failed
from ..._types.structure import State, Structure, as_state, describe
from .march import FixedMarchState, Origin
from .monitor import GrowthMonitor


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepperForm:
    """The static choices of a state."""

    rule: str
    size: MemorySize
    structure: Structure


class SmallParts(NamedTuple):
    """The arrays that travel as one vector. There must be at most eight: see `Packing`."""

    status: Array  # It comes first, so that a plain loop reads it without unpacking.
    n: Index
    y: PerEntry  # NaN after a failure
    rhs: PerEntry
    peak: Scalar
    growth: Scalar
    largest_rhs: PerEntry | None
    pending: Array

    @classmethod
    def of(cls, state: FixedMarchState, status: Array) -> "SmallParts":
        return cls(
            status=status,
            n=state.n,
            y=jnp.where(has_failed(status), jnp.nan, state.y),
            rhs=state.rhs,
            peak=state.monitor.peak,
            growth=state.monitor.growth,
            largest_rhs=state.largest_rhs,
            pending=state.memories[0].pending,
        )


class Packed(NamedTuple):
    """The parts of a state that a step changes."""

    numbers: Array  # the `SmallParts`
    modes: Accumulator
    # The rest of the `ConvolutionState`, which is empty, and left out, for orders up to 1.
    rest: tuple[Array, tuple[Accumulator, ...], Array | None] | None


def pack(packing: Packing, state: FixedMarchState, status: Array) -> Packed:
    (memory,) = state.memories
    rest = (memory.recent, memory.sums, memory.recent_jumps) if memory.sums else None
    return Packed(packing.pack(SmallParts.of(state, status)), memory.modes, rest)


def unpack(packing: Packing, packed: Packed, origin: Origin) -> tuple[FixedMarchState, Array]:
    """The march's state, and the status."""
    small = packing.unpack(packed.numbers)
    empty = jnp.zeros((0, len(small.y)))
    recent, sums, recent_jumps = packed.rest or (empty, (), empty)
    state = FixedMarchState(
        origin=origin,
        n=small.n,
        y=small.y,
        rhs=small.rhs,
        memories=(ConvolutionState(recent, small.pending, packed.modes, sums, recent_jumps),),
        monitor=GrowthMonitor(small.peak, small.growth, points=small.n),
        residual=jnp.zeros(()),
        largest_rhs=small.largest_rhs,
    )
    return state, small.status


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
        return _read_status(self._packing, self._packed.numbers)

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
        return unpack(self._packing, self._packed, self._origin)

    def __repr__(self) -> str:
        return self._describe(self._packed.numbers, "x", "y")


# Outside `jit`, one compiled call reads an attribute faster than its few operations would.
@jax.jit
def _read_status(packing: Packing, numbers: Array) -> Array:
    return packing.unpack(numbers).status


@jax.jit
@library_settings()
def _read_x(packing: Packing, numbers: Array, origin: Origin) -> Scalar:
    return origin.x + origin.scaled_step * packing.unpack(numbers).n


@jax.jit
def _read_y(form: StepperForm, packing: Packing, numbers: Array) -> State:
    return form.structure.unflatten(packing.unpack(numbers).y)


class _MemoryParts(NamedTuple):
    """The continuous state, but for y. Each array has the entries along its last axis."""

    integral: PerEntry
    derivatives: Initial
    rhs: PerEntry | None  # Euler's rule has no use for the limit from the left.
    largest_rhs: PerEntry | None
    memories: tuple[ConvolutionState, ...]

    @classmethod
    def of(cls, whole: StepperState) -> "_MemoryParts":
        state = whole._unpacked()[0]
        origin, rhs = state.origin, None if whole._form.rule == "euler" else state.rhs
        now = _expanded(origin.initial, whole._order, origin.scaled_step * state.n)
        return cls(finite(state.y) - now[0], now[1:], rhs, state.largest_rhs, state.memories)


def _expanded(derivatives: Initial, order: PerOrder, offset: Scalar) -> Initial:
    """The derivatives of T, an `offset` later. Only those below the order count."""
    rows = list(jnp.where(np.arange(len(derivatives))[:, None] < order, derivatives, 0.0))
    terms = (enumerate(rows[k:]) for k in range(len(rows)))
    return jnp.stack([sum(c * offset**j / math.factorial(j) for j, c in one) for one in terms])


def _is_sum(part: object) -> bool:
    return isinstance(part, Accumulator)


def _arrays(parts: _MemoryParts) -> list[Array]:
    """A sum's compensation is only rounding error, and is left out."""
    return [one.value if _is_sum(one) else one for one in jax.tree.leaves(parts, is_leaf=_is_sum)]


@jax.jit
@library_settings()
def _read_memory(state: StepperState) -> Float[Array, "rows entries"]:
    if state._packed.numbers.ndim > 1:
        return jax.vmap(_read_memory)(state)
    arrays = _arrays(_MemoryParts.of(state))
    return jnp.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


def _filled(parts: _MemoryParts, rows: Array) -> _MemoryParts:
    """The parts, with their values taken in turn from the rows. It undoes `_read_memory`."""
    counts = [array.size // rows.shape[1] for array in _arrays(parts)]
    pieces = iter(jnp.split(rows, np.cumsum(counts)[:-1]))

    def fill(part: PyTree) -> PyTree:
        if _is_sum(part):
            return part._replace(value=fill(part.value))
        return next(pieces).reshape(part.shape)

    return jax.tree.map(fill, parts, is_leaf=_is_sum)


@jax.jit
@library_settings()
def _replaced(old: StepperState, y: State | None, memory: Array | None) -> tuple[Packed, Initial]:
    """`StepperState.replace`, for arguments of the right form: the parts that it changes."""
    state, status = old._unpacked()
    new = state.y if y is None else old._form.structure.flatten(y)
    status = jnp.where(all_finite((new, memory)) | has_failed(status), status, Status.INVALID.value)
    # T changes by differences, so that it keeps all its digits if nothing has changed.
    initial = state.origin.initial.at[0].add(finite(new - state.y))
    if memory is not None:
        before = _MemoryParts.of(old)
        integral, derivatives, rhs, largest_rhs, memories = _filled(before, finite(memory))
        change = jnp.vstack([before.integral - integral, derivatives - before.derivatives])
        initial += _expanded(change, old._order, -state.origin.scaled_step * state.n)
        rhs = state.rhs if rhs is None else rhs
        state = state._replace(rhs=rhs, largest_rhs=largest_rhs, memories=memories)
    # A peak that a dose has made is no sign that the rule is unstable.
    peak = jnp.maximum(state.monitor.peak, lax.stop_gradient(jnp.sum(abs(finite(new)))))
    state = state._replace(y=new, monitor=state.monitor._replace(peak=peak))
    return pack(old._packing, state, status), initial
