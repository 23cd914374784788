"""Loops whose cost follows the steps taken, and not the room kept for them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .batching import any_member
from .pytrees import where, zeros_like
from .sharding import any_device, is_sharded, vary_alike
from .values import is_traced

LoopState = TypeVar("LoopState")


def while_loop(
    is_running: Callable[[LoopState], Array],
    step: Callable[[LoopState], LoopState],
    start: LoopState,
    *beside: PyTree,
) -> LoopState:
    """`lax.while_loop`, fit for `shard_map`. `beside` is any data that `step` closes over."""
    start = vary_alike(start, beside)
    return lax.while_loop(is_running, lambda state: vary_alike(step(state), state), start)


def iterate(
    is_running: Callable[[LoopState], Any],
    step: Callable[[LoopState], LoopState],
    start: LoopState,
    *beside: PyTree,
) -> LoopState:
    """`while_loop` on traced values, and a Python loop on NumPy's."""
    if is_traced((start, beside)):
        return while_loop(is_running, step, start, *beside)
    while is_running(start):
        start = step(start)
    return start


def cond(flag: Array, if_true: Callable[[], LoopState], otherwise: LoopState) -> LoopState:
    """`if_true()` or `otherwise`, computing the first only if it is wanted."""
    if is_sharded():  # There `vmap` of a `cond` makes its constants vary, and then fails on them.
        return where(flag, if_true(), otherwise)
    return lax.cond(flag, if_true, lambda: otherwise)


def in_blocks(rows: PyTree, size: int) -> Any:
    """Each leaf with its first axis split into blocks. The last row fills the last block."""

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def map_in_blocks(fn: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`fn` of many rows, a block at a time, so that memory follows the output; in reverse mode too.

    `lax.map` with a `batch_size` would compile `fn` a second time, for the remainder.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return fn(rows)
    blocks = lax.map(jax.checkpoint(fn), in_blocks(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def sum_first(term: Callable[[Array], Array], count: Array, capacity: int) -> Array:
    """The sum of `term(index)` for index < count ≤ room. Reverse mode stores no partial sums."""
    term = jax.jit(term)  # so that it is traced once
    index = vary_alike(jnp.zeros((), int), count)
    zero = vary_alike(zeros_like(jax.eval_shape(term, index)), count)

    @jax.checkpoint
    def add(total: Array, index: Array) -> tuple[Array, None]:
        def with_term() -> Array:
            return total + jnp.where(index < count, term(jnp.minimum(index, count - 1)), 0.0)

        return lax.cond(any_device(any_member(index < count)), with_term, lambda: total), None

    return lax.scan(add, zero, jnp.arange(capacity))[0]
