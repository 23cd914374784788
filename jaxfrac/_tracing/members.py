"""Batching work whose length differs between the members of a batch.

`vmap` runs a loop until its slowest member ends, and gives every member its own scratch arrays.
That suits a GPU. On a CPU it is better to take the members in turn, each with the whole of its
derivative, forward or reverse. `custom_vmap` cannot be transposed (JAX 0.8 to 0.12), so this is a
primitive, P[f], which applies a task f to each member. Members are independent, so the Jacobian of
P[f] is block diagonal, and each transformation of P[f] is P of a transformed task:

    jvp        P[f](x), P[(x, ẋ) ↦ J(x)·ẋ](x, ẋ)          J = ∂f/∂x
    transpose  P[(x, ȳ) ↦ J(x)ᵀ·ȳ](x, ȳ)
    vmap       P[f], with more members

The primitive's parameter `batched` says which inputs have the members along a first axis. If any
input has, then so have all outputs.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .batching import Batched, batch_shape, gpu_route, over_members, vmap_in_blocks
from .implicit import moving_leaves, sparse_jvp
from .loops import while_loop
from .programs import has_effects
from .pytrees import structure_of, where, zeros_like
from .scans import scan_any, scan_forward
from .sharding import any_device, vary_alike, varying_axes
from .tasks import MemberTask, Work, with_shape
from .values import Tree, is_inexact, library_settings


def per_member(work: Work, argument: PyTree) -> PyTree:
    """`work.general(argument, scan)`. Under `vmap`, the members are taken as suits the device."""
    # This primitive cannot order side effects or pass on a check's error, as JAX's own loops can.
    if has_effects(argument):
        return work.general(argument, scan_forward)
    # With `jit`, the trace that finds the shapes is reused when the primitive is lowered.
    traced = jax.jit(work.general, static_argnums=1)
    # The lowering sets the mesh even if it is empty, and `jit` tells that from no setting at all.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        jaxpr, shapes = jax.make_jaxpr(traced, 1, return_shape=True)(argument, scan_forward)
    task = MemberTask.of(work._replace(general=traced), argument, jaxpr.out_avals)
    leaves = jax.tree.leaves(argument)
    return structure_of(shapes).unflatten(_bind(task, leaves, [False] * len(leaves)))


def tangent_per_member(work: Work, argument: PyTree, moving: dict[int, Array], like: Tree) -> Tree:
    """The tangent of `per_member`, without its value, for the tangents of the `moving` leaves.

    `like` has the structure and the types of the result.
    """
    if has_effects(argument):
        return sparse_jvp(lambda moved: work.general(moved, scan_any), argument, moving)[1]
    task = MemberTask.of(work, argument, list(map(jax.typeof, jax.tree.leaves(like))))
    leaves = [*jax.tree.leaves(argument), *moving.values()]
    tangents = _bind(task.tangent(list(moving)), leaves, [False] * len(leaves))
    return structure_of(like).unflatten(tangents)


_primitive = Primitive("per_member")
_primitive.multiple_results = True


def _bind(task: MemberTask, inputs: Sequence[Array], batched: Batched) -> list[Array]:
    if batch_shape(inputs, batched) == (0,):
        return zeros_like(list(task.outputs), (0,))
    return _primitive.bind(*inputs, task=task, batched=tuple(batched))


@_primitive.def_abstract_eval
def _output_types(*inputs: ShapedArray, task: MemberTask, batched: Batched) -> list[ShapedArray]:
    return [with_shape(one, batch_shape(inputs, batched) + one.shape) for one in task.outputs]


@library_settings()
def _run_together(*inputs: Array, task: MemberTask, batched: Batched) -> list[Array]:
    """All members at once. The general computation runs only if some member's shortcut fails."""
    if not task.has_shortcut(batched):
        return over_members(task.run, inputs, batched)
    short, is_final = vary_alike(over_members(task.run_shortcut, inputs, batched), inputs)

    def finish() -> list[Array]:
        general = over_members(task.run, inputs, batched)
        return jax.vmap(where)(is_final, _padded(task, short), general)

    return lax.cond(any_device(jnp.any(~is_final)), finish, lambda: _padded(task, short))


def _padded(task: MemberTask, short: list[Array]) -> list[Array]:
    """A batch's results from the shortcut, padded with zeros to their full shapes."""

    def pad(one: Array, full: ShapedArray) -> Array:
        return jnp.pad(one, [(0, n) for n in np.subtract((len(one), *full.shape), one.shape)])

    return list(map(pad, short, task.outputs))


@library_settings()
def _run_in_turn(*inputs: Array, task: MemberTask, batched: Batched) -> list[Array]:
    """The shortcut for all members, and then the general computation for the rest, one by one."""
    # Devices of a `shard_map` may have to sum a gradient, so they must all take the same steps.
    if not any(batched) or any(map(varying_axes, inputs)) or gpu_route.value:
        return _run_together(*inputs, task=task, batched=batched)
    if task.work.is_uniform:
        return vmap_in_blocks(task.run, inputs, batched, list(task.outputs))
    (members,) = batch_shape(inputs, batched)
    if not task.has_shortcut(batched):
        outputs = zeros_like(list(task.outputs), (members,))
        queue, waiting = jnp.arange(members), jnp.asarray(members)
    else:
        like = list(task.outputs), jax.ShapeDtypeStruct((), bool)
        outputs, is_final = vmap_in_blocks(task.run_shortcut, inputs, batched, like)
        queue, waiting = jnp.nonzero(~is_final, size=members)[0], jnp.sum(~is_final)

    def finish_next(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        done, outputs = state
        member = queue[done]
        of_member = [one[member] if has else one for one, has in zip(inputs, batched, strict=True)]
        pairs = zip(outputs, task.run(of_member), strict=True)
        return done + 1, [lax.dynamic_update_index_in_dim(a, b, member, 0) for a, b in pairs]

    start = (jnp.zeros((), int), outputs)
    return while_loop(lambda state: state[0] < waiting, finish_next, start)[1]


def _jvp(
    inputs: Sequence[Array], tangents: Sequence[Array | ad.Zero], task: MemberTask, batched: Batched
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """ẏ = J(x)·ẋ is bound apart from y, so that reverse mode finds it as one linear operation."""
    outputs = _bind(task, inputs, batched)
    moving = moving_leaves(list(inputs), list(tangents))
    flags = [*batched, *(batched[index] for index in moving)]
    results = iter(_bind(task.tangent(list(moving)), [*inputs, *moving.values()], flags))
    return outputs, [
        next(results) if is_inexact(one) else ad.Zero(jax.typeof(one).to_tangent_aval())
        for one in outputs
    ]


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *inputs: Array, task: MemberTask, batched: Batched
) -> list[Array | None]:
    """The transpose of ẋ ↦ J(x)·ẋ is ȳ ↦ J(x)ᵀ·ȳ, the reverse derivative of the source task at x.

    Any other linear task L is its own Jacobian, so Lᵀ·ȳ is the reverse derivative of L at 0. An
    input that the members share was broadcast, so its cotangent is the sum over the members.
    """
    unknown = {k: one.aval for k, one in enumerate(inputs) if isinstance(one, ad.UndefinedPrimal)}
    given = {k: one for k, one in enumerate(cotangents) if not isinstance(one, ad.Zero)}
    results: list[Array | None] = [None] * len(inputs)
    if not given:
        return results
    source, moving = task.source or (task, [])
    count = len(inputs) - len(moving)
    if min(unknown) >= count:  # The task is a tangent, and is transposed only in its inputs ẋ.
        wanted = [moving[index - count] for index in unknown]
    else:
        source, wanted, count = task, list(unknown), len(inputs)
    point = [ad.zeros_like_aval(unknown[k]) if k in unknown else inputs[k] for k in range(count)]
    types = [with_shape(kind, kind.shape[batched[k] :]) for k, kind in unknown.items()]
    flags = [*batched[:count], *[any(batched)] * len(given)]
    parts = _bind(source.reverse(wanted, list(given), types), [*point, *given.values()], flags)
    for index, part in zip(unknown, parts, strict=True):
        results[index] = part.sum(axis=0) if any(batched) and not batched[index] else part
    return results


def _batch(
    _: object, args: Sequence[Array], axes: Sequence[int | None], task: MemberTask, batched: Batched
) -> tuple[list[Array], Sequence[int | None]]:
    """The rule for `vmap`: the new axis adds members, unless only tangents have it."""
    is_new = [axis is not None for axis in axes]
    if not any(is_new):
        return _bind(task, args, batched), [None] * len(task.outputs)
    inputs = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(args, axes, strict=True)]
    (size,) = batch_shape(inputs, is_new)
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

    # Two nested batches are merged into one, of size·old members.
    old = next(one.shape[new] for one, new, has in zip(inputs, is_new, batched, strict=True) if has)
    flags = [new or has for new, has in zip(is_new, batched, strict=True)]
    merged = map(functools.partial(_merged, (size, old)), inputs, is_new, batched)
    outputs = _bind(task, list(merged), flags)
    return [one.reshape(size, old, *one.shape[1:]) for one in outputs], [0] * len(outputs)


def _merged(sizes: tuple[int, int], array: Array, *has_axes: bool) -> Array:
    """The array with one first axis in place of two batch axes, of which it may lack one."""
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
