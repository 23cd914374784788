"""Rules for `vmap`, which choose how the members of a batch share a device."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray

from .sharding import any_device, is_sharded
from .values import Tree

Batched = Sequence[bool]
"""For each input, whether it has the members of a batch along a first axis."""

# The members in one block. With matrices of some 30 rows, a block takes about a megabyte.
_BLOCK = 64

# For tests and benchmarks: inside `as_on_gpu()`, the members of a batch run all together on any
# device, as on a GPU. `serial_on_cpu` still loops over them, or a CPU could hang. The context is
# part of `jit`'s cache key.
gpu_route = jax.make_user_context(False)
as_on_gpu = functools.partial(gpu_route, True)


def batch_shape(inputs: Sequence[Array | ShapedArray], batched: Batched) -> tuple[int, ...]:
    """(members,), or () if no input is batched."""
    return next((one.shape[:1] for one, has in zip(inputs, batched, strict=True) if has), ())


def over_members(fn: Callable[..., Tree], inputs: Sequence[Array], batched: Batched) -> Tree:
    """`fn(inputs)` for all members at once."""
    axes = ([0 if has else None for has in batched],)
    return (jax.vmap(fn, axes) if any(batched) else fn)(list(inputs))


def vmap_in_blocks(fn: Callable[..., Tree], inputs: Sequence[Array], batched: Batched) -> Tree:
    """`over_members`, on so few members at once that their scratch arrays stay in a CPU's cache."""
    (members,) = batch_shape(inputs, batched)
    if members <= 4 * _BLOCK or is_sharded() or gpu_route.value:
        return over_members(fn, inputs, batched)

    @jax.jit  # The scan then reuses the trace that finds the shapes.
    def run(start: Array) -> Tree:
        block = [
            lax.dynamic_slice_in_dim(one, start, _BLOCK) if has else one
            for one, has in zip(inputs, batched, strict=True)
        ]
        return over_members(fn, block, batched)

    def store(outputs: Tree, start: Array) -> tuple[Tree, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, outputs, run(start)), None

    # The last block overlaps the one before, so that all have one size.
    starts = jnp.minimum(jnp.arange(0, members, _BLOCK), members - _BLOCK)
    shapes = jax.eval_shape(run, starts[0])
    blank = jax.tree.map(lambda one: jnp.zeros((members, *one.shape[1:]), one.dtype), shapes)
    return lax.scan(store, blank, starts)[0]


def serial_on_cpu(fn: Callable[..., Tree], columns: bool = False) -> Callable[..., Tree]:
    """`fn`, which under `vmap` on a CPU loops over the members, one matrix at a time.

    The result cannot be differentiated in reverse, so its inputs must have no derivatives.

    With `columns`, `fn(A, B)` solves for each column of B. Members that share A then take one call,
    since A⁻¹·[B₁ B₂ …] = [A⁻¹·B₁ A⁻¹·B₂ …].
    """
    fn = jax.jit(fn)  # The branches for both platforms then share one trace.
    in_turn = serial = jax.custom_batching.sequential_vmap(fn)
    if columns:
        serial = jax.custom_batching.custom_vmap(fn)

        @serial.def_vmap
        def _(size: int, batched: list[bool], matrix: Array, b: Array) -> tuple[Array, bool]:
            if batched[0]:
                return jax.vmap(in_turn, (0, 0 if batched[1] else None))(matrix, b), True
            b = jnp.moveaxis(b, 0, 1)
            solved = serial(matrix, b.reshape(len(b), -1))
            return jnp.moveaxis(solved.reshape(b.shape), 1, 0), True

    return lambda *args: lax.platform_dependent(*args, cpu=serial, default=fn)


@jax.custom_batching.custom_vmap
def any_member(value: Array) -> Array:
    """A count or a flag itself, or under `vmap` its maximum over the members.

    It gives a loop one length for the whole batch. A loop whose length differs between members
    copies its whole state at every step.
    """
    return value


@any_member.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return any_member(jnp.max(values, initial=values.dtype.type(0))), False


def max_anywhere(value: Array) -> Array:
    """The maximum of a count or a flag over the members of a batch and over the devices."""
    return any_device(any_member(value))
