"""An iterative solver for linear systems A·x = b that are too large to factorise.

This is the generalised conjugate residual method of Eisenstat, Elman and Schultz, SIAM J. Numer.
Anal. 20 (1983). Each step takes the residual r for a new direction p, and subtracts earlier
directions until the images A·p are orthonormal. Then

    x ← x + (A·p, r)·p,    r ← r - (A·p, r)·A·p

minimises ‖r‖ over all those directions. The iterates are those of GMRES until the store of
directions is full. From then on each new direction replaces the oldest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._tracing.loops import while_loop
from .powers import largest, nonzero

# The store holds this many directions. A stiff oscillation needs the larger store to reach many
# digits, but each direction takes memory, so only a tolerance of _TIGHT_TOL or less gets it.
_SMALL_CAPACITY, _LARGE_CAPACITY = 20, 50
_TIGHT_TOL = 1e-5
# The iteration gives up once it has filled the store this many times.
_MAX_CYCLES = 4


class _KrylovState(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # A·directions, which are orthonormal
    steps: Array


def minimal_residual(times: Callable[[Array], Array], b: Array, tol: float) -> Array:
    """An x with ‖A·x - b‖ ≤ tol·‖b‖, where `times(x)` is A·x; or NaN if none is found.

    An iteration that runs out of steps is still accepted if ‖A·x - b‖ ≤ √eps·‖b‖. Convergence is
    slow when b is mere rounding error, as in the sensitivity of a y that hardly depends on a
    parameter.
    """
    capacity = _SMALL_CAPACITY if tol > _TIGHT_TOL else _LARGE_CAPACITY
    # b is scaled to size 1, so that its square neither overflows nor underflows.
    size = nonzero(largest(b))
    b = b / size
    goal = tol**2 * jnp.sum(b**2)

    def step(state: _KrylovState) -> _KrylovState:
        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = jnp.vdot(state.images[k], pair[1])
            return pair[0] - overlap * state.directions[k], pair[1] - overlap * state.images[k]

        pair = (state.residual, times(state.residual))
        direction, image = lax.fori_loop(0, jnp.minimum(state.steps, capacity), orthogonalise, pair)
        norm = jnp.sqrt(jnp.vdot(image, image))
        direction, image = direction / norm, image / norm
        length = jnp.vdot(image, state.residual)
        slot = state.steps % capacity
        return _KrylovState(
            x=state.x + length * direction,
            residual=state.residual - length * image,
            directions=state.directions.at[slot].set(direction),
            images=state.images.at[slot].set(image),
            steps=state.steps + 1,
        )

    def is_running(state: _KrylovState) -> Array:
        return (jnp.sum(state.residual**2) > goal) & (state.steps < _MAX_CYCLES * capacity)

    empty, steps = jnp.zeros((capacity, *b.shape)), jnp.zeros((), int)
    start = _KrylovState(x=0 * b, residual=b, directions=empty, images=empty, steps=steps)
    end = while_loop(is_running, step, start)
    acceptable = max(tol**2, float(jnp.finfo(b.dtype).eps)) * jnp.sum(b**2)
    return jnp.where(jnp.sum(end.residual**2) <= acceptable, end.x * size, jnp.nan)
