"""Loops whose cost follows the steps taken, and not the capacity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .batching import any_member, max_anywhere
from .programs import vary_around_programs
from .pytrees import where, zeros_like
from .sharding import is_sharded, vary_alike
from .values import Tree, is_traced


def while_loop(
    is_running: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree, *beside: PyTree
) -> Tree:
    """`lax.while_loop`, with a state that keeps one type inside `shard_map` too.

    `beside` is the data that `step` closes over: the state varies across devices if that data does.
    """
    start = vary_around_programs(start, beside)
    return lax.while_loop(is_running, lambda state: vary_around_programs(step(state), state), start)


def iterate(
    is_running: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree, *beside: PyTree
) -> Tree:
    """`while_loop` if anything is traced, and else a Python loop, which compiles nothing."""
    if is_traced((start, beside)):
        return while_loop(is_running, step, start, *beside)
    while is_running(start):
        start = step(start)
    return start


def either(flag: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`if_true() if flag else if_false()`, for a traced flag."""
    # Inside `shard_map`, `vmap` of a `cond` types its constants as varying, and then fails on them
    # (JAX 0.8 to 0.12).
    if is_sharded():
        return where(flag, if_true(), if_false())
    return lax.cond(flag, if_true, if_false)


def cond(flag: Array, if_true: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`either`, where the other result is known already."""
    return either(flag, if_true, lambda: otherwise)


def true_after(tree: PyTree) -> Array:
    """True, as a flag that JAX takes to depend on every leaf, and that `vmap` does not batch.

    After one reverse derivative, `scan` drops the `custom_jvp` rules in its body, so that a second
    derivative is wrong (in JAX 0.10; 0.12 no longer does). A `cond` hides a rule from every scan in
    which its flag varies, unless `vmap` turns it into a select. XLA removes a `cond` on this flag.
    """
    firsts = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(lax.stop_gradient(tree))]
    return any_member(jnp.concatenate([first == first for first in firsts]).any() | True)


def in_blocks(rows: Tree, size: int) -> Tree:
    """Each leaf with its first axis split into blocks, padded with copies of its last row."""

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def map_in_blocks(fn: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`fn(rows)`, a block at a time, so that only one block's scratch is stored, in reverse too.

    `lax.map` with a `batch_size` would compile `fn` a second time, for the remainder.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return fn(rows)
    blocks = lax.map(jax.checkpoint(fn), in_blocks(rows, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def sum_first(term: Callable[[Array], Array], count: Array, capacity: int) -> Array:
    """The sum of `term(k)` for k < count ≤ capacity. Reverse mode stores no partial sums."""
    term = jax.jit(term)  # The scan then reuses the trace that finds the shape.
    index = vary_alike(jnp.zeros((), int), count)
    zero = vary_alike(zeros_like(jax.eval_shape(term, index)), count)

    @jax.checkpoint
    def add(total: Array, index: Array) -> tuple[Array, None]:
        # All members take this branch if any has a term left, so the others must mask theirs.
        def with_term() -> Array:
            return total + jnp.where(index < count, term(jnp.minimum(index, count - 1)), 0.0)

        return lax.cond(max_anywhere(index < count), with_term, lambda: total), None

    return lax.scan(add, zero, jnp.arange(capacity))[0]
