"""`lax.scan` over the first `count` items, at a cost that follows `count`, and not the capacity.

    (sₖ₊₁, yₖ) = step(sₖ, k, itemₖ, earlierₖ),    k = 0, …, count - 1.

The result is the last state and the outputs y, which are zero from `count` on. With `reverse`, k
counts down. `earlier` is None, unless a `ScanLookup` asks for some of the earlier steps' outputs.

JAX cannot reverse a loop of traced length, so this one function has three forms, which differ in
the derivatives that they allow: `scan_forward`, `scan_reverse` and `scan_any`. `tasks.py` knows
which derivatives are being taken, and picks the form.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.tree_util import Partial
from jaxtyping import PyTree

from .batching import max_anywhere
from .implicit import leaves_at, with_leaves
from .jaxprs import opened
from .pytrees import store, take, where, zeros_like
from .sharding import is_sharded, vary_alike
from .values import Tree, is_inexact

Scan = Callable[..., PyTree]
"""`scan(step, start, count, items, *, reverse=False, lookup=None)`."""

# Reverse mode stores the state at every step if all those states together hold at most this many
# numbers. Otherwise it stores one every √capacity steps.
_MAX_STORED_NUMBERS = 2**19


class ScanLookup(NamedTuple):
    """Which earlier outputs a step reads, as in a delay equation.

    Each output y must then be a tuple. Only y[0] can be read, and the stored y[0] form the tape.
    """

    reads: Callable[[Array], Array]  # From a step's index to the indices of the steps it reads.
    tape: PyTree  # Arrays, or their types, like one step's y[0].


class _ScanForm(NamedTuple):
    """The static part of a scan."""

    output: PyTree  # The types of one step's output.
    capacity: int
    reverse: bool


class _ScanData(NamedTuple):
    """The arrays of a scan, in which it may be differentiated."""

    step: Partial  # Its leaves are the constants that it closed over.
    reads: Partial | None
    start: PyTree
    items: PyTree
    length: Array  # The number of steps, `count`.


def _scan(
    run: Callable[[_ScanForm, _ScanData], PyTree],
    step: Callable[..., PyTree],
    start: PyTree,
    count: Array,
    items: PyTree,
    *,
    reverse: bool = False,
    lookup: ScanLookup | None = None,
) -> PyTree:
    """Trace `step`, so that what it closes over is among the data, and call `run` on those."""
    start, items, count = vary_alike((start, items, count))
    index, reads, earlier = jnp.zeros_like(count), None, None
    if lookup is not None:
        reads, indices = _closure_as_pytree(lookup.reads, index)
        earlier = vary_alike(zeros_like(lookup.tape, indices.shape), count)
    step, (_, output) = _closure_as_pytree(step, start, index, take(items, 0), earlier)
    form = _ScanForm(output, capacity=len(jax.tree.leaves(items)[0]), reverse=reverse)
    return run(form, _ScanData(step=step, reads=reads, start=start, items=items, length=count))


def _closure_as_pytree(fn: Callable[..., PyTree], *example: PyTree) -> tuple[Partial, PyTree]:
    """`fn` as a pytree whose leaves are the arrays that it closes over, and its result's types."""
    traced, types = jax.make_jaxpr(fn, return_shape=True)(*example)
    jaxpr, constants = opened(traced)

    def call(constants: list[Array], *arguments: PyTree) -> PyTree:
        flat = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return vary_alike(jax.tree.unflatten(jax.tree.structure(types), flat), arguments)

    return Partial(call, constants), types


def _arguments(form: _ScanForm, data: _ScanData, k: Array, outputs: PyTree) -> PyTree:
    """(index, item, earlier) for the k-th step. A member that has ended repeats its last step."""
    last = data.length - 1
    index = jnp.clip(last - k if form.reverse else k, 0, jnp.maximum(last, 0))
    earlier = None if data.reads is None else take(outputs[0], lax.stop_gradient(data.reads)(index))
    return index, take(data.items, index), earlier


def _advance(form: _ScanForm, data: _ScanData, k: Array, state: PyTree, outputs: PyTree) -> PyTree:
    """The state and the outputs after the k-th step. Those of a member that has ended stay."""
    arguments, is_active = _arguments(form, data, k, outputs), k < data.length
    following, output = data.step(state, *arguments)
    slot = jnp.where(is_active, arguments[0], form.capacity)
    return where(is_active, following, state), store(outputs, slot, output)


def _repeat(high: Array, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop` from 0, with a counter that is typed as the same on every device."""
    return lax.fori_loop(jnp.zeros((), high.dtype), high, step, start)


def _forward(form: _ScanForm, data: _ScanData) -> PyTree:
    """A loop of traced length, which allows forward derivatives of any order."""
    start = vary_alike((data.start, zeros_like(form.output, (form.capacity,))))
    return _repeat(max_anywhere(data.length), lambda k, pair: _advance(form, data, k, *pair), start)


def _padded(form: _ScanForm, data: _ScanData) -> PyTree:
    """A `lax.scan` over the whole capacity, which skips the steps that no member takes.

    It allows any derivatives, but reverse mode stores a state for each step, taken or not.
    """

    @jax.checkpoint
    def advance(pair: PyTree, k: Array) -> PyTree:
        def run() -> PyTree:
            state, output = data.step(pair[0], *_arguments(form, data, k, pair[1]))
            return where(k < data.length, (state, output), (pair[0], zeros_like(output)))

        skipped = vary_alike((pair[0], zeros_like(form.output)))
        state, output = lax.cond(max_anywhere(k < data.length), run, lambda: skipped)
        return (state, pair[1] and store(pair[1], k, output[:1])), output

    tape = vary_alike(data.reads and zeros_like(form.output[:1], (form.capacity,)), data.length)
    steps = jnp.arange(form.capacity, dtype=data.length.dtype)
    (end, _), outputs = lax.scan(advance, (data.start, tape), steps)
    if not form.reverse:
        return end, outputs
    return end, take(outputs, (data.length - 1 - jnp.arange(form.capacity)) % form.capacity)


def _with_adjoint(form: _ScanForm, data: _ScanData) -> PyTree:
    """`_forward` with a rule for one reverse derivative, and for forward derivatives of that."""
    numbers = form.capacity * sum(leaf.size for leaf in jax.tree.leaves(data.start))
    stride = 1 if numbers <= _MAX_STORED_NUMBERS else math.isqrt(form.capacity)
    moving: list[int] = []  # The forward pass learns which constants are being differentiated.

    def with_checkpoints(given: PyTree) -> PyTree:
        moving[:] = [k for k, one in enumerate(jax.tree.leaves(given.step)) if one.perturbed]
        data = custom_vjp_primal_tree_values(given)
        end, outputs, checkpoints = _forward_with_checkpoints(form, data, stride)
        return (end, outputs), (data, checkpoints, data.reads and outputs[:1])

    scan = jax.custom_vjp(functools.partial(_forward, form))
    backward = functools.partial(_backward, form, stride, moving)
    scan.defvjp(with_checkpoints, backward, symbolic_zeros=True)
    return scan(data)


scan_forward = functools.partial(_scan, _forward)
scan_reverse = functools.partial(_scan, _with_adjoint)
scan_any = functools.partial(_scan, _padded)


def _forward_with_checkpoints(form: _ScanForm, data: _ScanData, stride: int) -> PyTree:
    """The results of `_forward`, and the state before every `stride`-th step."""

    def advance(k: Array, loop: PyTree) -> PyTree:
        state, outputs, checkpoints = loop
        slot = jnp.where(k % stride == 0, k // stride, form.capacity)
        return *_advance(form, data, k, state, outputs), store(checkpoints, slot, state)

    outputs = zeros_like(form.output, (form.capacity,))
    checkpoints = zeros_like(data.start, (-(-form.capacity // stride),))
    start = vary_alike((data.start, outputs, checkpoints))
    return _repeat(max_anywhere(data.length), advance, start)


class _Adjoint(NamedTuple):
    """The cotangents that the backward pass carries."""

    constants: dict[int, Array]  # Only for the constants that move, by their indices.
    state: PyTree
    items: PyTree
    outputs: PyTree


def _add_at(totals: Tree, index: Array, parts: Tree) -> Tree:
    return jax.tree.map(lambda total, part: total.at[index].add(part), totals, parts)


def _step_back(
    form: _ScanForm, data: _ScanData, tape: PyTree, k: Array, state: PyTree, on: _Adjoint
) -> _Adjoint:
    """Pull the cotangents `on` back over the k-th step, given the state before that step.

    Let c be the step's constants, and S the Jacobian of (sₖ₊₁, yₖ) = step(c, sₖ, itemₖ, earlierₖ).
    With a bar for a cotangent,

        (δc̄, s̄ₖ, δitemₖ, δearlierₖ) = Sᵀ·(s̄ₖ₊₁, ȳₖ).

    Each δ is added to the cotangent of its input. `earlier` holds outputs yⱼ with j < k, so its δ
    is added to ȳⱼ, which is therefore complete by the time that step j is reached.
    """
    (index, item, earlier), is_active = _arguments(form, data, k, tape), k < data.length

    def step(moved: dict[int, Array], state: PyTree, item: PyTree, earlier: PyTree) -> PyTree:
        return with_leaves(data.step, moved)(state, index, item, earlier)

    _, pull_back = jax.vjp(step, leaves_at(data.step, on.constants), state, item, earlier)
    delta = _Adjoint(*pull_back(where(is_active, (on.state, take(on.outputs, index)))))
    items, outputs = on.items, on.outputs  # In `delta`, the field `outputs` holds δearlier.
    if items is not None:
        items = _add_at(items, index, delta.items)
    if data.reads is not None:
        read = lax.stop_gradient(data.reads)(index)
        outputs = _add_at(outputs[0], read, delta.outputs), *outputs[1:]
    constants = jax.tree.map(jnp.add, on.constants, delta.constants)
    return _Adjoint(constants, where(is_active, delta.state, on.state), items, outputs)


def _backward(
    form: _ScanForm, stride: int, moving: list[int], saved: PyTree, cotangents: PyTree
) -> PyTree:
    """The cotangents of the data, from those of the last state and of the outputs.

    The steps are reversed in blocks of `stride`, last block first. A block's states are computed
    again from its checkpoint (Griewank, Optim. Methods Softw. 1). So capacity/stride + stride
    states are stored, which is least for a stride of √capacity.
    """
    data, checkpoints, tape = saved
    steps, step_back = max_anywhere(data.length), functools.partial(_step_back, form, data, tape)

    def reverse_block(done: Array, on: _Adjoint) -> _Adjoint:
        block = (steps - 1) // stride - done
        first, state = block * stride, take(checkpoints, block)
        if stride == 1:
            return step_back(first, state, on)

        def recompute(j: Array, loop: PyTree) -> PyTree:
            (state, states), arguments = loop, _arguments(form, data, first + j, tape)
            following, _ = data.step(state, *arguments)
            return where(first + j < data.length, following, state), store(states, j, state)

        def reverse_step(j: Array, on: _Adjoint) -> _Adjoint:
            return step_back(first + last - j, take(states, last - j), on)

        last = jnp.minimum(stride, steps - first) - 1
        _, states = _repeat(last + 1, recompute, vary_alike((state, zeros_like(state, (stride,)))))
        return _repeat(last + 1, reverse_step, on)

    dense = jax.tree.map(lambda c: zeros_like(c) if isinstance(c, SymbolicZero) else c, cotangents)
    on_end, on_outputs = vary_alike(dense, data.length)
    inexact_items = data.items if is_inexact(jax.tree.leaves(data.items)[0]) else None
    moved, items = jax.tree.map(jnp.zeros_like, (leaves_at(data.step, moving), inexact_items))
    on = _repeat(-(-steps // stride), reverse_block, _Adjoint(moved, on_end, items, on_outputs))
    # A member with no steps may have run one with the others, and made a NaN.
    moved = on.constants if is_sharded() else where(data.length > 0, on.constants)
    constants, structure = jax.tree.flatten(data.step)  # None stands for a zero cotangent.
    step = jax.tree.unflatten(structure, map(moved.get, range(len(constants))))
    return (data._replace(step=step, reads=None, start=on.state, items=on.items, length=None),)
