"""Rules for `vmap`, which choose how the members of a batch share a device."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jaxtyping import PyTree

from .pytrees import zeros_like
from .sharding import any_device
from .values import Tree

Batched = Sequence[bool]
"""For each input, whether it has the members of a batch along a first axis."""

# A block has at most this many members, and fewer if their results would exceed so many numbers.
_BLOCK, _BLOCK_NUMBERS = 32, 2**23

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


def vmap_in_blocks(
    fn: Callable[..., Tree], inputs: Sequence[Array], batched: Batched, like: PyTree
) -> Tree:
    """`over_members`, on so few members at once that their scratch arrays stay in a CPU's cache.

    `like` has the types of one member's result. A smaller result is padded with zeros to fit.
    """
    (members,) = batch_shape(inputs, batched)
    numbers = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))
    most = min(max(_BLOCK_NUMBERS // max(numbers, 1), 1), _BLOCK)
    size = math.ceil(members / math.ceil(members / most))

    def run_block(outputs: Tree, start: Array) -> tuple[Tree, None]:
        def put(stored: Array, block: Array) -> Array:
            corner = start, *[jnp.zeros_like(start)] * (block.ndim - 1)
            return lax.dynamic_update_slice(stored, block, corner, allow_negative_indices=False)

        block = [
            lax.dynamic_slice_in_dim(one, start, size, allow_negative_indices=False) if has else one
            for one, has in zip(inputs, batched, strict=True)
        ]
        return jax.tree.map(put, outputs, over_members(fn, block, batched)), None

    # The last block overlaps the one before, so that all have one size.
    starts = np.minimum(np.arange(0, members, size), members - size)
    return lax.scan(run_block, zeros_like(like, (members,)), jnp.asarray(starts))[0]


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
