"""Small rules for `vmap`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .sharding import is_sharded

_BLOCK = 64  # members; their matrices of some 30 rows then take about a megabyte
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

    def store(outputs: PyTree, start: Array) -> tuple[Any, None]:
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
    With `columns`, it takes a matrix and right-hand sides, and a batch of them is one call.
    """
    fn = jax.jit(fn)  # so that both platforms' branches share one trace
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
def max_over_members(value: Array) -> Array:
    """A count or a flag; under `vmap`, the largest of any member.

    A loop whose length differs between members copies its whole state at every step.
    """
    return value


@max_over_members.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return max_over_members(jnp.max(values, initial=values.dtype.type(0))), False


any_member = max_over_members
