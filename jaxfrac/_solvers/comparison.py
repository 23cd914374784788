"""The splines' error estimate: how far they are from the default method's solution.

No second spline solve could give one. Their error may fall as slowly as h^γ, and a mesh that
misses a resonance misses it when it is halved too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.powers import largest, nonzero
from .._methods.splines.curve import SplineCurve
from .._tracing.cache import compiled
from .._types.solution import Solution
from .._types.status import Cause, Status

_ROUNDING_MARGIN = 100  # Derivatives have lost that much more than the gauge of rounding says.


@compiled
def with_estimate(splines: Solution, reference: Solution, tol: Array) -> Solution:
    """`splines`, whose own estimate is of rounding alone, with the whole estimate and its alarm."""
    curve, reference_curve = lax.stop_gradient((splines._curve, reference._curve))
    assert isinstance(curve, SplineCurve)
    assert splines.error_estimate is not None and reference.error_estimate is not None
    points = 8 * curve.grid.max_cells
    fractions = np.union1d(np.linspace(0, 1, min(points, 16_384) + 1), np.geomspace(1e-12, 1, 100))
    exact = reference_curve.values(curve.length * fractions)[:, 0]
    differences = jnp.abs(curve.values(curve.length * fractions)[:, 0] - exact) / nonzero(
        largest(exact)
    )
    rounding = _ROUNDING_MARGIN * lax.stop_gradient(splines.error_estimate)
    errors = differences + rounding + reference.error_estimate
    error, is_solved = jnp.max(errors), splines.status <= Status.INACCURATE

    is_singular = is_solved & (reference.status == Status.SINGULAR)
    status = jnp.where(is_solved & ~(error <= tol), Status.INACCURATE, splines.status)
    reliable = jnp.where(
        error <= tol, 1.0, jnp.asarray(fractions)[(jnp.argmax(errors > tol) - 1).clip(0)]
    )
    return splines._replace(
        status=jnp.where(is_singular, Status.SINGULAR, status).astype(jnp.int32),
        error_estimate=jnp.where(is_solved, error, jnp.inf),
        reliable_until=lax.stop_gradient(splines._start)
        + curve.length * jnp.where(is_solved, reliable, 0.0),
        _has_values=splines._has_values & ~is_singular,
        _cause=jnp.where(rounding > jnp.max(differences), Cause.ROUNDING, splines._cause).astype(
            jnp.int32
        ),
    )
