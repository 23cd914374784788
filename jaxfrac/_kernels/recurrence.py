"""Exponential modes along a sampled signal, at a cost linear in its length."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._tracing.loops import in_blocks
from .._tracing.sharding import vary_alike

_BLOCK_NUMBERS = 2**14  # so that a block's modes stay in the cache


def weighted_modes(
    over_steps: Callable[[Any], tuple[Array, Array, Array]],
    steps: Any,
    weights: Array,
    signals: int,
) -> Array:
    """Σ_k weights_k·m_k after each step, where m ← decay·(m + before) + after, from m = 0.

    `over_steps` turns a block of the `steps` into their decay, of shape (block, 1, modes), and what
    they add before and after it, of shape (block, signals, modes). The result is (steps, signals).
    """
    count = len(jax.tree.leaves(steps)[0])
    size = min(count, max(_BLOCK_NUMBERS // (len(weights) * signals), 16))

    def advance(modes: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (step[0] * modes + step[1],) * 2

    @jax.checkpoint
    def run_block(modes: Array, block: Any) -> tuple[Array, Array]:
        decay, before, after = over_steps(block)
        modes, history = lax.scan(advance, modes, (decay, decay * before + after))
        return modes, jnp.sum((history * weights).real, axis=-1)

    start = vary_alike(jnp.zeros((signals, len(weights)), weights.dtype), steps, weights)
    return lax.scan(run_block, start, in_blocks(steps, size))[1].reshape(-1, signals)[:count]
