"""An iterative solver for linear systems that are too large to factorise."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.loops import while_loop
from .powers import largest, nonzero

# Directions to keep. Many digits of a stiff oscillation take more, but each must be allocated.
_FEW, _MANY, _MANY_DIGITS = 20, 50, 1e-5
_ROUNDS = 4  # of all the directions, before it gives up


class _KrylovState(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # A·directions, orthonormal
    steps: Array


def minimal_residual(times: Callable[[Array], Array], b: Array, tol: float) -> Array:
    """x with |A·x - side| ≤ tol·|side|, or NaN if there is none within reach.

    A search that runs out of steps still counts if it has half the digits. A side that is all
    rounding, as in the derivative of a y that hardly depends on a parameter, converges slowly.

    This is the generalised conjugate residual method of Eisenstat, Elman and Schultz, which
    equals GMRES until it starts to forget its oldest directions.
    """
    capacity = _FEW if tol > _MANY_DIGITS else _MANY
    size = nonzero(largest(b))
    b = b / size
    goal = tol**2 * jnp.sum(b**2)

    def step(state: _KrylovState) -> _KrylovState:
        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = jnp.vdot(state.images[k], pair[1])
            return pair[0] - overlap * state.directions[k], pair[1] - overlap * state.images[k]

        stored = jnp.minimum(state.steps, capacity)
        direction, image = lax.fori_loop(
            0, stored, orthogonalise, (state.residual, times(state.residual))
        )
        norm = jnp.sqrt(jnp.vdot(image, image))
        direction, image = direction / norm, image / norm
        length = jnp.vdot(image, state.residual)
        slot = state.steps % capacity
        return _KrylovState(
            state.x + length * direction,
            state.residual - length * image,
            state.directions.at[slot].set(direction),
            state.images.at[slot].set(image),
            state.steps + 1,
        )

    def is_running(state: _KrylovState) -> Array:
        return (jnp.sum(state.residual**2) > goal) & (state.steps < _ROUNDS * capacity)

    blank = jnp.zeros((capacity, *b.shape))
    end = while_loop(is_running, step, _KrylovState(0 * b, b, blank, blank, jnp.zeros((), int)))
    enough = max(tol**2, float(jnp.finfo(b.dtype).eps)) * jnp.sum(b**2)
    return jnp.where(jnp.sum(end.residual**2) <= enough, end.x * size, jnp.nan)
