"""A weighted sum of exponential modes along a sampled signal, at a cost linear in its length.

A mode m(t) = ∫ exp(s(t - τ))·g(τ) dτ, from the start to t, advances over a step of length h by

    m ← decay·m + gain,    decay = exp(sh),

where the gain is the same integral over that step alone. A convolution of g with a sum of
exponentials is then Re Σ_k weights_k·m_k.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._tracing.loops import in_blocks
from .._tracing.sharding import vary_alike
from .._tracing.values import Tree

# A block of steps holds about this many values of the modes, so that they stay in the cache.
_BLOCK_NUMBERS = 2**14


def weighted_modes(
    over_steps: Callable[[Tree], tuple[Array, Array]], steps: Tree, weights: Array, signals: int
) -> Array:
    """Re Σ_k weights_k·m_k after each step, from m = 0, of shape (steps, signals).

    Each leaf of `steps` has a row for each step. `over_steps` turns a block of those rows into
    their decay, of shape (block, 1, modes), and their gain, of shape (block, signals, modes).
    """
    count = len(jax.tree.leaves(steps)[0])
    size = min(count, max(_BLOCK_NUMBERS // (len(weights) * signals), 16))

    def advance(modes: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, gain = step
        return (decay * modes + gain,) * 2

    @jax.checkpoint
    def run_block(modes: Array, block: Tree) -> tuple[Array, Array]:
        modes, after_each = lax.scan(advance, modes, over_steps(block))
        return modes, jnp.sum((after_each * weights).real, axis=-1)

    start = vary_alike(jnp.zeros((signals, len(weights)), weights.dtype), steps, weights)
    return lax.scan(run_block, start, in_blocks(steps, size))[1].reshape(-1, signals)[:count]
