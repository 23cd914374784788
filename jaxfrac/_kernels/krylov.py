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


class _Search(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # A·directions, orthonormal
    steps: Array


def minimal_residual(times: Callable[[Array], Array], side: Array, tol: float) -> Array:
    """x with |A·x - side| ≤ tol·|side|, or NaN if there is none within reach.

    A search that runs out of steps still counts if it has half the digits. A side that is all
    rounding, as in the derivative of a y that hardly depends on a parameter, converges slowly.

    This is the generalised conjugate residual method of Eisenstat, Elman and Schultz, which
    equals GMRES until it starts to forget its oldest directions.
    """
    capacity = _FEW if tol > _MANY_DIGITS else _MANY
    size = nonzero(largest(side))
    side = side / size
    goal = tol**2 * jnp.sum(side**2)

    def step(search: _Search) -> _Search:
        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = jnp.vdot(search.images[k], pair[1])
            return pair[0] - overlap * search.directions[k], pair[1] - overlap * search.images[k]

        kept = jnp.minimum(search.steps, capacity)
        direction, image = lax.fori_loop(
            0, kept, orthogonalise, (search.residual, times(search.residual))
        )
        norm = jnp.sqrt(jnp.vdot(image, image))
        direction, image = direction / norm, image / norm
        length = jnp.vdot(image, search.residual)
        slot = search.steps % capacity
        return _Search(
            search.x + length * direction,
            search.residual - length * image,
            search.directions.at[slot].set(direction),
            search.images.at[slot].set(image),
            search.steps + 1,
        )

    def is_running(search: _Search) -> Array:
        return (jnp.sum(search.residual**2) > goal) & (search.steps < _ROUNDS * capacity)

    blank = jnp.zeros((capacity, *side.shape))
    end = while_loop(is_running, step, _Search(0 * side, side, blank, blank, jnp.zeros((), int)))
    enough = max(tol**2, float(jnp.finfo(side.dtype).eps)) * jnp.sum(side**2)
    return jnp.where(jnp.sum(end.residual**2) <= enough, end.x * size, jnp.nan)
