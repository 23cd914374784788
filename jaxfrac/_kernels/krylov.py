"""An iterative solver for linear systems A·x = b that are too large to factorise.

This is the generalised conjugate residual method of Eisenstat, Elman and Schultz, SIAM J. Numer.
Anal. 20 (1983). Each step takes the preconditioned residual P·r for a new direction p, and subtracts
earlier directions until the images A·p are orthonormal. Then

    x ← x + (A·p, r)·p,    r ← r - (A·p, r)·A·p

minimises ‖r‖ over all those directions. The iterates are those of flexible GMRES until the store of
directions is full. From then on each new direction replaces the oldest.

r is the residual of A·x = b itself, whatever P does. So a P that is wrong, or is not even linear,
can only slow the iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._tracing.loops import while_loop
from .._tracing.pytrees import row
from .powers import largest, nonzero

LinearMap = Callable[[Array], Array]

# The store holds this many directions. A stiff oscillation needs the larger store to reach many
# digits, but each direction takes memory, so only a tolerance of _TIGHT_TOL or less gets it.
_SMALL_CAPACITY, _LARGE_CAPACITY = 20, 50
_TIGHT_TOL = 1e-5
# Each solve clears the store, so a large system gets only about this many numbers in it.
_STORED_NUMBERS, _MIN_CAPACITY = 1_000_000, 6
# The iteration has stalled if so many steps have not halved the residual.
_PATIENCE = 25
_MAX_STEPS = 600
# The updates of r are themselves rounded, so it cannot fall below this many eps times b.
_ROUNDINGS = 10


def full_accuracy(dtype: np.dtype) -> float:
    """The least `tol` that is worth asking for, since rounding prevents a much lower residual."""
    return float(jnp.finfo(dtype).eps) ** 0.75


class _KrylovState(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # A·directions, which are orthonormal
    steps: Array
    halved_at: Array  # the last step at which ‖r‖ had halved again
    halved_to: Array  # ‖r‖² at that step


def minimal_residual(
    times: LinearMap,
    b: Array,
    tol: float,
    atol: ArrayLike = 0.0,
    precondition: LinearMap | None = None,
    scales: ArrayLike = 1.0,
) -> Array:
    """An x with |A·x - b| ≤ tol·min(|b|, |x|) + atol in the maximum norm; or NaN if none is found.

    `times(x)` is A·x. The norm first divides each entry by its scale. If A shrinks no vector by
    much, the relative error of x is then about `tol`. A residual that is small only beside b would not show that: a stiff mode can
    dominate b, and add nothing to x.

    An iteration that stalls is still accepted at a `tol` of √eps. Convergence is slow when b is mere
    rounding error, as in the sensitivity of a y that hardly depends on a parameter.
    """
    capacity = _SMALL_CAPACITY if tol > _TIGHT_TOL else _LARGE_CAPACITY
    capacity = min(capacity, max(_STORED_NUMBERS // b.size, _MIN_CAPACITY))
    # b is scaled to size 1, so that its square neither overflows nor underflows.
    b = b / scales
    size, eps = nonzero(largest(b)), float(jnp.finfo(b.dtype).eps)
    b, least = b / size, atol / size + _ROUNDINGS * eps

    def exceeds(state: _KrylovState, tol: float) -> Array:
        return ~(largest(state.residual) <= tol * jnp.minimum(largest(state.x), 1) + least)

    def step(state: _KrylovState) -> _KrylovState:
        def orthogonalise(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier = row(state.images, k)
            overlap = jnp.vdot(earlier, pair[1])
            return pair[0] - overlap * row(state.directions, k), pair[1] - overlap * earlier

        direction = state.residual * scales
        direction = precondition(direction) if precondition else direction
        pair = (direction / scales, times(direction) / scales)
        direction, image = lax.fori_loop(0, jnp.minimum(state.steps, capacity), orthogonalise, pair)
        norm = jnp.sqrt(jnp.vdot(image, image))
        direction, image = direction / norm, image / norm
        length = jnp.vdot(image, state.residual)
        residual, slot = state.residual - length * image, state.steps % capacity
        square = jnp.vdot(residual, residual)
        has_halved = 4 * square <= state.halved_to
        return _KrylovState(
            x=state.x + length * direction,
            residual=residual,
            directions=lax.dynamic_update_index_in_dim(state.directions, direction, slot, 0),
            images=lax.dynamic_update_index_in_dim(state.images, image, slot, 0),
            steps=state.steps + 1,
            halved_at=jnp.where(has_halved, state.steps, state.halved_at),
            halved_to=jnp.where(has_halved | jnp.isnan(square), square, state.halved_to),
        )

    def is_running(state: _KrylovState) -> Array:
        is_falling = (state.steps <= state.halved_at + _PATIENCE) & (state.halved_to > 0)
        return exceeds(state, tol) & is_falling & (state.steps < _MAX_STEPS)

    empty, steps = jnp.zeros((capacity, *b.shape)), jnp.zeros((), int)
    start = _KrylovState(0 * b, b, empty, empty, steps, halved_at=steps, halved_to=jnp.vdot(b, b))
    end = while_loop(is_running, step, start)
    return jnp.where(exceeds(end, max(tol, eps**0.5)), jnp.nan, end.x * size * scales)
