"""`lax.scan` over the first `count` of some items, at a cost that follows `count`, not the room.

JAX cannot reverse a loop of traced length, so there are three forms of one function, each for the
derivatives that will be taken of it. `members.py` knows which those are, and picks the form.

`step(state, index, item, earlier)` returns the next state and an output; the outputs past `count`
are zero. `earlier` is None, unless there is a `Lookup`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import PyTree

from .batching import any_device, any_member, is_sharded, most_of_members, vary_alike
from .implicit import with_leaves
from .pytrees import store, take, where, zeros_like

Scan = Callable[..., tuple[Any, Any]]

_STORED_NUMBERS = 2**19  # of states; past this, reverse mode keeps only one in √room


class Lookup(NamedTuple):
    """For a step that looks back, as a delay does, on the first part of earlier steps' outputs."""

    reads: Callable[[Array], Array]  # from a step's index, to those of the earlier ones
    tape: jax.ShapeDtypeStruct  # that part


class _Form(NamedTuple):
    """The static part of a scan."""

    step: Any  # (constants, state, index, item, earlier) -> (state, output)
    reads: Any  # (constants, index) -> indices
    output: Any  # the shapes of one
    room: int
    reverse: bool


class _Data(NamedTuple):
    constants: list[Any]  # what `step` and `reads` closed over
    start: Any
    items: Any
    count: Array  # type: ignore[assignment]  # hides tuple.count


def _trace(
    step: Callable[..., PyTree],
    start: PyTree,
    count: Array,
    items: PyTree,
    *,
    reverse: bool = False,
    lookup: Lookup | None = None,
) -> tuple[_Form, _Data]:
    start, items, count = vary_alike((start, items, count))
    index, earlier, looking = jnp.zeros_like(count), None, None
    if lookup is not None:
        looking = jax.make_jaxpr(lookup.reads)(index)
        earlier = vary_alike(zeros_like(lookup.tape, looking.out_avals[0].shape), count)
    stepping, shapes = jax.make_jaxpr(step, return_shape=True)(
        start, index, take(items, 0), earlier
    )
    own = len(stepping.consts)

    def step_with(constants: list[Array], *arguments: Any) -> Any:
        flat = jax.core.eval_jaxpr(stepping.jaxpr, constants[:own], *jax.tree.leaves(arguments))
        return vary_alike(jax.tree.unflatten(jax.tree.structure(shapes), flat), arguments)

    def reads_with(constants: list[Array], index: Array) -> Array:
        assert looking is not None
        return jax.core.eval_jaxpr(looking.jaxpr, lax.stop_gradient(constants[own:]), index)[0]

    form = _Form(
        step_with, looking and reads_with, shapes[1], len(jax.tree.leaves(items)[0]), reverse
    )
    return form, _Data(
        [*stepping.consts, *(looking.consts if looking else [])], start, items, count
    )


def _arguments(form: _Form, data: _Data, k: Array, outputs: Any) -> tuple[Array, Any, Any]:
    """Those of step k, but for the state. A member that has ended repeats its last step."""
    index = jnp.clip(data.count - 1 - k if form.reverse else k, 0, jnp.maximum(data.count - 1, 0))
    earlier = None if form.reads is None else outputs[0][form.reads(data.constants, index)]
    return index, take(data.items, index), earlier


def _advance(form: _Form, data: _Data, k: Array, state: Any, outputs: Any) -> tuple[Any, Any]:
    arguments, is_due = _arguments(form, data, k, outputs), k < data.count
    following, output = form.step(data.constants, state, *arguments)
    slot = jnp.where(is_due, arguments[0], form.room)
    return where(is_due, following, state), store(outputs, slot, output)


def _repeat(low: Array | int, high: Array, step: Callable[[Array, Any], Any], start: Any) -> Any:
    """`lax.fori_loop`, where the counter is the same on every device."""
    return lax.fori_loop(jnp.asarray(low, high.dtype), high, step, start)


def _longest(count: Array) -> Array:
    return any_device(most_of_members(count))


def scan_forward(*args: Any, **options: Any) -> tuple[Any, Any]:
    """For values and forward derivatives."""
    return _forward(*_trace(*args, **options))


def _forward(form: _Form, data: _Data) -> tuple[Any, Any]:
    start = vary_alike((data.start, zeros_like(form.output, (form.room,))))
    return _repeat(0, _longest(data.count), lambda k, pair: _advance(form, data, k, *pair), start)


def scan_any(*args: Any, **options: Any) -> tuple[Any, Any]:
    """For any derivatives. It keeps a state for each place in the room."""
    form, data = _trace(*args, **options)

    @jax.checkpoint
    def advance(pair: tuple[Any, Any], k: Array) -> tuple[Any, Any]:
        def run() -> tuple[Any, Any]:
            state, output = form.step(data.constants, pair[0], *_arguments(form, data, k, pair[1]))
            return where(k < data.count, (state, output), (pair[0], zeros_like(output)))

        skipped = vary_alike((pair[0], zeros_like(form.output)))
        state, output = lax.cond(any_device(any_member(k < data.count)), run, lambda: skipped)
        return (state, pair[1] and store(pair[1], k, output[:1])), output

    tape = vary_alike(form.reads and zeros_like(form.output[:1], (form.room,)), data.count)
    (end, _), outputs = lax.scan(
        advance, (data.start, tape), jnp.arange(form.room, dtype=data.count.dtype)
    )
    if not form.reverse:
        return end, outputs
    return end, take(outputs, (data.count - 1 - jnp.arange(form.room)) % form.room)


def scan_reverse(*args: Any, **options: Any) -> tuple[Any, Any]:
    """For one reverse derivative, and any forward ones of that."""
    form, data = _trace(*args, **options)
    numbers = form.room * sum(leaf.size for leaf in jax.tree.leaves(data.start))
    stride = 1 if numbers <= _STORED_NUMBERS else math.isqrt(form.room)
    moving: list[int] = []

    def keeping_states(given: _Data) -> tuple[Any, Any]:
        moving[:] = [k for k, one in enumerate(given.constants) if one.perturbed]
        data = custom_vjp_primal_tree_values(given)
        end, outputs, kept = _forward_keeping(form, data, stride)
        return (end, outputs), (data, kept, form.reads and outputs[:1])

    def backward(saved: tuple[_Data, Any, Any], weights: Any) -> tuple[_Data]:
        data, kept, tape = saved
        return _backward(form, stride, moving, data, kept, tape, weights)

    scan = jax.custom_vjp(functools.partial(_forward, form))
    scan.defvjp(keeping_states, backward, symbolic_zeros=True)
    return scan(data)


def _forward_keeping(form: _Form, data: _Data, stride: int) -> tuple[Any, Any, Any]:
    """The scan, and the state before every `stride`-th step."""

    def advance(k: Array, loop: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        state, outputs, kept = loop
        slot = jnp.where(k % stride == 0, k // stride, form.room)
        return *_advance(form, data, k, state, outputs), store(kept, slot, state)

    blanks = (
        zeros_like(form.output, (form.room,)),
        zeros_like(data.start, (-(-form.room // stride),)),
    )
    return _repeat(0, _longest(data.count), advance, vary_alike((data.start, *blanks)))


def _backward(
    form: _Form, stride: int, moving: list[int], data: _Data, kept: Any, tape: Any, weights: Any
) -> tuple[_Data]:
    """The cotangents of the data, from the `weights` on the last state and on the outputs."""
    longest = _longest(data.count)
    on_end, on_outputs = jax.tree.map(
        lambda one: zeros_like(one) if isinstance(one, SymbolicZero) else one, weights
    )
    on_end, on_outputs = vary_alike((on_end, on_outputs), data.count)
    has_items = jnp.issubdtype(jax.tree.leaves(data.items)[0].dtype, jnp.inexact)
    moved = {k: data.constants[k] for k in moving}

    def undo(k: Array, state: Any, sums: tuple[Any, ...]) -> tuple[Any, ...]:
        on_moved, on_state, on_items, on_outputs = sums
        (index, item, earlier) = _arguments(form, data, k, tape)
        is_due = k < data.count

        def step(moved: dict[int, Array], state: Any, item: Any, earlier: Any) -> Any:
            return form.step(with_leaves(data.constants, moved), state, index, item, earlier)

        shares = jax.vjp(step, moved, state, item, earlier)[1](
            where(is_due, (on_state, take(on_outputs, index)))
        )
        if has_items:
            on_items = jax.tree.map(
                lambda total, share: total.at[index].add(share), on_items, shares[2]
            )
        if earlier is not None:
            on_outputs = (
                on_outputs[0].at[form.reads(data.constants, index)].add(shares[3]),
                *on_outputs[1:],
            )
        return (
            jax.tree.map(jnp.add, on_moved, shares[0]),
            where(is_due, shares[1], on_state),
            on_items,
            on_outputs,
        )

    def undo_block(done: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
        block = (longest - 1) // stride - done
        first, state = block * stride, take(kept, block)
        if stride == 1:
            return undo(first, state, sums)

        def again(j: Array, loop: tuple[Any, Any]) -> tuple[Any, Any]:
            following, _ = form.step(
                data.constants, loop[0], *_arguments(form, data, first + j, tape)
            )
            return where(first + j < data.count, following, loop[0]), store(loop[1], j, loop[0])

        size = jnp.minimum(stride, longest - first)
        _, states = _repeat(0, size, again, vary_alike((state, zeros_like(state, (stride,)))))
        return _repeat(
            0,
            size,
            lambda j, sums: undo(first + size - 1 - j, take(states, size - 1 - j), sums),
            sums,
        )

    blank = jax.tree.map(jnp.zeros_like, (moved, data.items if has_items else None))
    on_moved, on_start, on_items, _ = _repeat(
        0, -(-longest // stride), undo_block, (blank[0], on_end, blank[1], on_outputs)
    )
    if not is_sharded():  # A member with no steps may have run one with the others, and made NaN.
        on_moved = where(data.count > 0, on_moved)
    no_items = jax.tree.map(lambda _: None, data.items)
    on_constants = [on_moved.get(k) for k in range(len(data.constants))]
    return (_Data(on_constants, on_start, on_items if has_items else no_items, None),)  # type: ignore[arg-type]
