"""Work whose length differs between the members of a batch.

`vmap` runs a loop until its slowest member ends, and gives every member its own scratch arrays.
That suits a GPU. On a CPU it is better to take the members in turn, each with the whole of its
derivative, forward or reverse. `custom_vmap` cannot be transposed, so this is a primitive: each
transformation of it is the same primitive, holding the transformed task.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .batching import is_as_on_gpu, over_members, vmap_in_blocks
from .implicit import moving_leaves, sparse_jvp
from .loops import while_loop
from .programs import has_effects
from .pytrees import structure_of, where, zeros_like
from .scans import scan_any, scan_forward
from .sharding import any_device, vary_alike, varying_axes
from .tasks import MemberTask, Work, is_inexact, with_shape
from .values import Tree, library_settings


def per_member(work: Work, argument: PyTree) -> PyTree:
    """`work.general(argument, scan)`, with a batch taken as suits the device."""
    if has_effects(argument):  # Only JAX's own loops know how to order or to check these.
        return work.general(argument, scan_forward)
    traced = jax.jit(work.general, static_argnums=1)  # so that its shapes and code share one trace
    jaxpr, shapes = jax.make_jaxpr(traced, 1, return_shape=True)(argument, scan_forward)
    task = MemberTask.of(work._replace(general=traced), argument, jaxpr.out_avals)
    leaves = jax.tree.leaves(argument)
    return structure_of(shapes).unflatten(_bind(task, leaves, [False] * len(leaves)))


def tangent_per_member(work: Work, argument: PyTree, moving: dict[int, Array], like: Tree) -> Tree:
    """The tangent alone of `per_member`, whose result is `like`, as the given leaves move."""
    if has_effects(argument):
        return sparse_jvp(lambda moved: work.general(moved, scan_any), argument, moving)[1]
    task = MemberTask.of(work, argument, list(map(jax.typeof, jax.tree.leaves(like))))
    leaves = [*jax.tree.leaves(argument), *moving.values()]
    tangents = _bind(task.tangent(list(moving)), leaves, [False] * len(leaves))
    return structure_of(like).unflatten(tangents)


_primitive = Primitive("per_member")
_primitive.multiple_results = True


def _bind(task: MemberTask, inputs: Sequence[Any], batched: Sequence[bool]) -> list[Array]:
    """The `batched` inputs have the members along their first axis, as all outputs then have."""
    if _members(inputs, batched) == (0,):
        return zeros_like(list(task.outputs), (0,))
    return _primitive.bind(*inputs, task=task, batched=tuple(batched))


def _members(inputs: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((one.shape[:1] for one, has in zip(inputs, batched, strict=True) if has), ())


@_primitive.def_abstract_eval
def _output_types(*inputs: PyTree, task: MemberTask, batched: tuple[bool, ...]) -> list[Any]:
    return [with_shape(one, _members(inputs, batched) + one.shape) for one in task.outputs]


@library_settings()
def _run_together(*inputs: Array, task: MemberTask, batched: tuple[bool, ...]) -> list[Array]:
    if task.shortcut is None or not any(batched):
        return over_members(task.run, inputs, batched)
    attempt = over_members(functools.partial(task.shortcut, ()), inputs, batched)
    short, is_final = vary_alike(attempt, inputs)

    def finish() -> list[Array]:
        general = over_members(task.run, inputs, batched)
        return jax.vmap(where)(is_final, _filled(task, short), general)

    return lax.cond(any_device(jnp.any(~is_final)), finish, lambda: _filled(task, short))


def _filled(task: MemberTask, short: list[Array]) -> list[Array]:
    """A batch's results from the shortcut, with zeros up to their full shapes."""
    gaps = (
        np.subtract((len(a), *b.shape), a.shape) for a, b in zip(short, task.outputs, strict=True)
    )
    return [jnp.pad(one, [(0, n) for n in gap]) for one, gap in zip(short, gaps, strict=True)]


@library_settings()
def _run_in_turn(*inputs: Array, task: MemberTask, batched: tuple[bool, ...]) -> list[Array]:
    # Where devices may have to sum a gradient, they keep in step.
    if not any(batched) or any(map(varying_axes, inputs)) or is_as_on_gpu():
        return _run_together(*inputs, task=task, batched=batched)
    if task.is_uniform:
        return vmap_in_blocks(task.run, inputs, batched)
    (members,) = _members(inputs, batched)
    if task.shortcut is None:
        outputs = zeros_like(list(task.outputs), (members,))
        queue, waiting = jnp.arange(members), jnp.asarray(members)
    else:
        short, is_final = vmap_in_blocks(functools.partial(task.shortcut, ()), inputs, batched)
        outputs = _filled(task, short)
        queue = jnp.nonzero(~is_final, size=len(is_final))[0]
        waiting = jnp.sum(~is_final)

    def finish_next(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        done, outputs = state
        member = queue[done]
        of_member = [one[member] if has else one for one, has in zip(inputs, batched, strict=True)]
        pairs = zip(outputs, task.run(of_member), strict=True)
        return done + 1, [lax.dynamic_update_index_in_dim(a, b, member, 0) for a, b in pairs]

    start = (jnp.zeros((), int), outputs)
    return while_loop(lambda state: state[0] < waiting, finish_next, start)[1]


def _jvp(
    inputs: Sequence[Array],
    input_tangents: Sequence[Any],
    *,
    task: MemberTask,
    batched: tuple[bool, ...],
) -> tuple[list[Array], list[Any]]:
    outputs = _bind(task, inputs, batched)
    moving = moving_leaves(list(inputs), list(input_tangents))
    flags = [*batched, *(batched[index] for index in moving)]
    tangents = iter(_bind(task.tangent(list(moving)), [*inputs, *moving.values()], flags))
    return outputs, [
        next(tangents) if is_inexact(one) else ad.Zero(jax.typeof(one).to_tangent_aval())
        for one in outputs
    ]


def _transpose(
    cotangents: Sequence[Any], *inputs: PyTree, task: MemberTask, batched: tuple[bool, ...]
) -> list[Any]:
    """The transpose of a tangent is the reverse derivative of the task that it derives from."""
    unknown = [index for index, one in enumerate(inputs) if ad.is_undefined_primal(one)]
    given = {k: one for k, one in enumerate(cotangents) if not isinstance(one, ad.Zero)}
    results: list[Any] = [None] * len(inputs)
    if not given:
        return results
    source, moving = task.source or (task, [])
    count = len(inputs) - len(moving)
    if unknown[0] >= count:
        wanted = [moving[index - count] for index in unknown]
    else:  # Any linear task is its own tangent, at zero.
        source, wanted, count = task, unknown, len(inputs)
    point = [
        ad.zeros_like_aval(one.aval) if ad.is_undefined_primal(one) else one
        for one in inputs[:count]
    ]
    types = [with_shape(inputs[k].aval, inputs[k].aval.shape[batched[k] :]) for k in unknown]
    flags = [*batched[:count], *[any(batched)] * len(given)]
    parts = _bind(source.reverse(wanted, list(given), types), [*point, *given.values()], flags)
    for index, part in zip(unknown, parts, strict=True):
        results[index] = part.sum(axis=0) if any(batched) and not batched[index] else part
    return results


def _batch(
    _: object,
    inputs: Sequence[Array],
    axes: Sequence[Any],
    *,
    task: MemberTask,
    batched: tuple[bool, ...],
) -> tuple[list[Array], Sequence[int | None]]:
    is_new = [axis is not None for axis in axes]
    if not any(is_new):
        return _bind(task, inputs, batched), [None] * len(task.outputs)
    inputs = [
        one if axis is None else jnp.moveaxis(one, axis, 0)
        for one, axis in zip(inputs, axes, strict=True)
    ]
    (size,) = _members(inputs, is_new)
    if task.source and not any(is_new[: -len(task.source[1])]):
        # The columns of a Jacobian take the same steps, so they run together on any device.
        inputs = [
            one.swapaxes(0, 1) if new and has else one
            for one, new, has in zip(inputs, is_new, batched, strict=True)
        ]
        outputs = _bind(task.vectorised(is_new, size), inputs, batched)
        return outputs, [int(any(batched))] * len(outputs)
    if not any(batched):
        return _bind(task, inputs, is_new), [0] * len(task.outputs)

    # Two nested batches are one.
    old = next(one.shape[new] for one, new, has in zip(inputs, is_new, batched, strict=True) if has)
    flags = [new or has for new, has in zip(is_new, batched, strict=True)]
    merged = map(functools.partial(_merged, (size, old)), inputs, is_new, batched)
    outputs = _bind(task, list(merged), flags)
    return [one.reshape(size, old, *one.shape[1:]) for one in outputs], [0] * len(outputs)


def _merged(sizes: tuple[int, int], array: Array, *has_axes: bool) -> Array:
    if not any(has_axes):
        return array
    array = jnp.expand_dims(array, [axis for axis in (0, 1) if not has_axes[axis]])
    return lax.collapse(jnp.broadcast_to(array, sizes + array.shape[2:]), 0, 2)


_primitive.def_impl(_run_together)
mlir.register_lowering(_primitive, mlir.lower_fun(_run_together))
mlir.register_lowering(_primitive, mlir.lower_fun(_run_in_turn), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
