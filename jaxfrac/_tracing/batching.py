"""Small rules for `vmap` and `shard_map`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .pytrees import Tree

_BLOCK = 64
_routes_as_on_gpu = False


@contextlib.contextmanager
def as_on_gpu() -> Iterator[None]:
    """For tests and benchmarks: what is first compiled in here takes a GPU's route, on any device.

    Only the guard on LAPACK stays, without which a CPU could hang.
    """
    global _routes_as_on_gpu
    before, _routes_as_on_gpu = _routes_as_on_gpu, True
    jax.clear_caches()
    try:
        yield
    finally:
        _routes_as_on_gpu = before
        jax.clear_caches()


def is_as_on_gpu() -> bool:
    return _routes_as_on_gpu


def over_members(fn: Callable[..., Any], inputs: Sequence[Array], batched: Sequence[bool]) -> Any:
    """`fn(inputs)` for each member. The `batched` inputs have the members along a first axis."""
    axes = ([0 if has else None for has in batched],)
    return (jax.vmap(fn, axes) if any(batched) else fn)(list(inputs))


def vmap_in_blocks(fn: Callable[..., Any], inputs: Sequence[Array], batched: Sequence[bool]) -> Any:
    """`over_members`, on so few at a time that their scratch arrays stay in a CPU's cache."""
    members = len(inputs[list(batched).index(True)])
    if members <= 4 * _BLOCK or is_sharded() or is_as_on_gpu():
        return over_members(fn, inputs, batched)

    @jax.jit  # so that its shapes and its code share one trace
    def run(start: Array) -> Any:
        block = [
            lax.dynamic_slice_in_dim(one, start, _BLOCK) if has else one
            for one, has in zip(inputs, batched, strict=True)
        ]
        return over_members(fn, block, batched)

    def store(outputs: Any, start: Array) -> tuple[Any, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, outputs, run(start)), None

    # The last block overlaps the one before, so that all have one size.
    starts = jnp.minimum(jnp.arange(0, members, _BLOCK), members - _BLOCK)
    shapes = jax.eval_shape(run, starts[0])
    blank = jax.tree.map(lambda one: jnp.zeros((members, *one.shape[1:]), one.dtype), shapes)
    return lax.scan(store, blank, starts)[0]


def serial_on_cpu(fn: Callable[..., Any], columns: bool = False) -> Callable[..., Any]:
    """Loop over a batch, on the CPU, so that one member's matrices stay in the cache.

    `fn` takes frozen inputs: it cannot be differentiated in reverse.
    With `columns`, the last argument holds right-hand sides, and a batch of them is one call.
    """
    fn = jax.jit(fn)  # so that both platforms' branches share one trace
    serial = jax.custom_batching.custom_vmap(fn)

    @serial.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        (leaves, structure) = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        if columns and not any(flags[:-1]):
            sides = jnp.moveaxis(args[-1], 0, 1)
            solved = serial(*args[:-1], sides.reshape(len(sides), -1))
            return jnp.moveaxis(solved.reshape(sides.shape), 1, 0), True

        def member(sliced: list[Any]) -> Any:
            merged = [leaf if s is None else s for leaf, s in zip(leaves, sliced, strict=True)]
            return serial(*jax.tree.unflatten(structure, merged))

        out = lax.map(member, [leaf if b else None for leaf, b in zip(leaves, flags, strict=True)])
        return out, jax.tree.map(lambda _: True, out)

    return lambda *args: lax.platform_dependent(*args, cpu=serial, default=fn)


@jax.custom_batching.custom_vmap
def most_of_members(value: Array) -> Array:
    """A count or a flag; under `vmap`, the largest of any member.

    A loop whose length differs between members copies its whole state at every step.
    """
    return value


@most_of_members.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return most_of_members(jnp.max(values, initial=values.dtype.type(0))), False


any_member = most_of_members


def any_device(value: Array) -> Array:
    """Inside `shard_map`, the largest count or flag of any device.

    The gradient in a number that the devices share is a sum over them, so all must take each step.
    """
    axes = tuple(varying_axes(value))
    return lax.pmax(value.astype(jnp.int32), axes).astype(value.dtype) if axes else value


def varying_axes(array: Any) -> frozenset[Any]:
    """The axes of a `shard_map` across which an array is typed as varying."""
    kind: Any = jax.typeof(array)
    return kind.mat.varying if hasattr(kind, "mat") else kind.vma


def is_sharded() -> bool:
    """Whether this runs inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_alike(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, type each leaf as varying across devices if any leaf given does.

    A loop's state must keep its type, so a constant start needs this.
    """
    if not is_sharded():
        return tree
    true = jnp.ones((), bool)
    for leaf in jax.tree.leaves((tree, others)):
        if not jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.extended):
            true &= jnp.ones_like(leaf, bool, shape=())
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)
