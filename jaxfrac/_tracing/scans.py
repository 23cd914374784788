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

from .batching import any_member, max_over_members
from .implicit import with_leaves
from .jaxprs import without_constants
from .pytrees import store, take, where, zeros_like
from .sharding import any_device, is_sharded, vary_alike

Scan = Callable[..., PyTree]

_MAX_STORED_NUMBERS = 2**19  # of states; past this, reverse mode keeps only one in √room


class Lookup(NamedTuple):
    """For a step that looks back, as a delay does, on the first part of earlier steps' outputs."""

    reads: Callable[[Array], Array]  # from a step's index, to those of the earlier ones
    tape: jax.ShapeDtypeStruct  # that part


class _ScanForm(NamedTuple):
    """The static part of a scan."""

    step: Any  # (constants, state, index, item, earlier) -> (state, output)
    reads: Any  # (constants, index) -> indices
    output: Any  # the shapes of one
    capacity: int
    reverse: bool


class _ScanData(NamedTuple):
    constants: list[Any]  # what `step` and `reads` closed over
    start: PyTree
    items: PyTree
    count: Array  # type: ignore[assignment]  # hides tuple.count


def _trace(
    step: Callable[..., PyTree],
    start: PyTree,
    count: Array,
    items: PyTree,
    *,
    reverse: bool = False,
    lookup: Lookup | None = None,
) -> tuple[_ScanForm, _ScanData]:
    start, items, count = vary_alike((start, items, count))
    index, earlier, looking = jnp.zeros_like(count), None, None
    if lookup is not None:
        looking = jax.make_jaxpr(lookup.reads)(index)
        earlier = vary_alike(zeros_like(lookup.tape, looking.out_avals[0].shape), count)
    arguments = (start, index, take(items, 0), earlier)
    stepping, shapes = jax.make_jaxpr(step, return_shape=True)(*arguments)
    body, split = without_constants(stepping)[0], len(stepping.consts)

    def step_with(constants: list[Array], *arguments: Any) -> PyTree:
        flat = jax.core.eval_jaxpr(body, constants[:split], *jax.tree.leaves(arguments))
        return vary_alike(jax.tree.unflatten(jax.tree.structure(shapes), flat), arguments)

    def reads_with(constants: list[Array], index: Array) -> Array:
        reads = without_constants(looking)[0]
        return jax.core.eval_jaxpr(reads, lax.stop_gradient(constants[split:]), index)[0]

    capacity = len(jax.tree.leaves(items)[0])
    form = _ScanForm(step_with, looking and reads_with, shapes[1], capacity, reverse)
    constants = [*stepping.consts, *(looking.consts if looking else [])]
    return form, _ScanData(constants, start, items, count)


def _arguments(
    form: _ScanForm, data: _ScanData, k: Array, outputs: PyTree
) -> tuple[Array, Any, Any]:
    """Those of step k, but for the state. A member that has ended repeats its last step."""
    index = jnp.clip(data.count - 1 - k if form.reverse else k, 0, jnp.maximum(data.count - 1, 0))
    earlier = None if form.reads is None else outputs[0][form.reads(data.constants, index)]
    return index, take(data.items, index), earlier


def _advance(form: _ScanForm, data: _ScanData, k: Array, state: PyTree, outputs: PyTree) -> PyTree:
    arguments, is_active = _arguments(form, data, k, outputs), k < data.count
    following, output = form.step(data.constants, state, *arguments)
    slot = jnp.where(is_active, arguments[0], form.capacity)
    return where(is_active, following, state), store(outputs, slot, output)


def _repeat(high: Array, step: Callable[[Array, Any], Any], start: PyTree) -> PyTree:
    """`lax.fori_loop`, where the counter is the same on every device."""
    return lax.fori_loop(jnp.zeros((), high.dtype), high, step, start)


def _longest(count: Array) -> Array:
    return any_device(max_over_members(count))


def scan_forward(*args: PyTree, **options: Any) -> PyTree:
    """For values and forward derivatives."""
    return _forward(*_trace(*args, **options))


def _forward(form: _ScanForm, data: _ScanData) -> PyTree:
    start = vary_alike((data.start, zeros_like(form.output, (form.capacity,))))
    return _repeat(_longest(data.count), lambda k, pair: _advance(form, data, k, *pair), start)


def scan_any(*args: PyTree, **options: Any) -> PyTree:
    """For any derivatives. It keeps a state for each place in the room."""
    form, data = _trace(*args, **options)

    @jax.checkpoint
    def advance(pair: PyTree, k: Array) -> PyTree:
        def run() -> PyTree:
            state, output = form.step(data.constants, pair[0], *_arguments(form, data, k, pair[1]))
            return where(k < data.count, (state, output), (pair[0], zeros_like(output)))

        skipped = vary_alike((pair[0], zeros_like(form.output)))
        state, output = lax.cond(any_device(any_member(k < data.count)), run, lambda: skipped)
        return (state, pair[1] and store(pair[1], k, output[:1])), output

    tape = vary_alike(form.reads and zeros_like(form.output[:1], (form.capacity,)), data.count)
    steps = jnp.arange(form.capacity, dtype=data.count.dtype)
    (end, _), outputs = lax.scan(advance, (data.start, tape), steps)
    if not form.reverse:
        return end, outputs
    return end, take(outputs, (data.count - 1 - jnp.arange(form.capacity)) % form.capacity)


def scan_reverse(*args: PyTree, **options: Any) -> PyTree:
    """For one reverse derivative, and any forward ones of that."""
    form, data = _trace(*args, **options)
    numbers = form.capacity * sum(leaf.size for leaf in jax.tree.leaves(data.start))
    stride = 1 if numbers <= _MAX_STORED_NUMBERS else math.isqrt(form.capacity)
    moving: list[int] = []

    def with_checkpoints(given: _ScanData) -> PyTree:
        moving[:] = [k for k, one in enumerate(given.constants) if one.perturbed]
        data = custom_vjp_primal_tree_values(given)
        end, outputs, checkpoints = _forward_with_checkpoints(form, data, stride)
        return (end, outputs), (data, checkpoints, form.reads and outputs[:1])

    scan = jax.custom_vjp(functools.partial(_forward, form))
    backward = functools.partial(_backward, form, stride, moving)
    scan.defvjp(with_checkpoints, backward, symbolic_zeros=True)
    return scan(data)


def _forward_with_checkpoints(form: _ScanForm, data: _ScanData, stride: int) -> PyTree:
    """The scan, and the state before every `stride`-th step."""

    def advance(k: Array, loop: PyTree) -> PyTree:
        state, outputs, checkpoints = loop
        slot = jnp.where(k % stride == 0, k // stride, form.capacity)
        return *_advance(form, data, k, state, outputs), store(checkpoints, slot, state)

    outputs = zeros_like(form.output, (form.capacity,))
    checkpoints = zeros_like(data.start, (-(-form.capacity // stride),))
    return _repeat(_longest(data.count), advance, vary_alike((data.start, outputs, checkpoints)))


class _ScanCotangents(NamedTuple):
    moved: dict[int, Array]  # on the constants that are being differentiated, by their numbers
    state: PyTree
    items: PyTree
    outputs: PyTree


def _undo(
    form: _ScanForm, data: _ScanData, tape: PyTree, k: Array, state: PyTree, on: _ScanCotangents
) -> _ScanCotangents:
    """Back over step k, from the state before it. The chain rule adds up its shares."""
    (index, item, earlier), is_active = _arguments(form, data, k, tape), k < data.count

    def step(moved: dict[int, Array], state: PyTree, item: PyTree, earlier: PyTree) -> PyTree:
        return form.step(with_leaves(data.constants, moved), state, index, item, earlier)

    _, pull_back = jax.vjp(step, {k: data.constants[k] for k in on.moved}, state, item, earlier)
    shares = _ScanCotangents(*pull_back(where(is_active, (on.state, take(on.outputs, index)))))
    items, outputs = on.items, on.outputs
    if items is not None:
        items = jax.tree.map(lambda total, share: total.at[index].add(share), items, shares.items)
    if earlier is not None:
        outputs = (
            outputs[0].at[form.reads(data.constants, index)].add(shares.outputs),
            *outputs[1:],
        )
    moved = jax.tree.map(jnp.add, on.moved, shares.moved)
    return _ScanCotangents(moved, where(is_active, shares.state, on.state), items, outputs)


def _backward(
    form: _ScanForm, stride: int, moving: list[int], saved: PyTree, cotangents: PyTree
) -> PyTree:
    """The cotangents of the data, from the `cotangents` on the last state and on the outputs.

    The states between two that were kept are computed again (Griewank, Optim. Methods Softw. 1).
    """
    data, checkpoints, tape = saved
    longest, undo = _longest(data.count), functools.partial(_undo, form, data, tape)

    def undo_block(done: Array, on: _ScanCotangents) -> _ScanCotangents:
        block = (longest - 1) // stride - done
        first, state = block * stride, take(checkpoints, block)
        if stride == 1:
            return undo(first, state, on)

        def again(j: Array, loop: PyTree) -> PyTree:
            (state, states), arguments = loop, _arguments(form, data, first + j, tape)
            following, _ = form.step(data.constants, state, *arguments)
            return where(first + j < data.count, following, state), store(states, j, state)

        last = jnp.minimum(stride, longest - first) - 1
        _, states = _repeat(last + 1, again, vary_alike((state, zeros_like(state, (stride,)))))
        return _repeat(
            last + 1, lambda j, on: undo(first + last - j, take(states, last - j), on), on
        )

    dense = jax.tree.map(lambda w: zeros_like(w) if isinstance(w, SymbolicZero) else w, cotangents)
    on_end, on_outputs = vary_alike(dense, data.count)
    has_items = jnp.issubdtype(jax.tree.leaves(data.items)[0].dtype, jnp.inexact)
    moved = {k: jnp.zeros_like(data.constants[k]) for k in moving}
    items = jax.tree.map(jnp.zeros_like, data.items) if has_items else None
    on = _repeat(
        -(-longest // stride), undo_block, _ScanCotangents(moved, on_end, items, on_outputs)
    )
    # A member with no steps may have run one with the others, and made NaN.
    moved = on.moved if is_sharded() else where(data.count > 0, on.moved)
    items = on.items if has_items else jax.tree.map(lambda _: None, data.items)
    constants = [moved.get(k) for k in range(len(data.constants))]
    return (data._replace(constants=constants, start=on.state, items=items, count=None),)
