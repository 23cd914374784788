"""The splines' error estimate: how far they are from the default method's solution.

    error = max |y_splines - y_default| / max |y_default| + rounding + the default's estimate

No second spline solve could give an estimate. The splines' error may fall as slowly as h^γ, and a
mesh that misses a resonance still misses it with half the step.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._kernels.powers import largest, nonzero
from .._kernels.shapes import Flag, Scalar
from .._methods.collocation.adaptive import Adaptive
from .._methods.splines.curve import SplineCurve
from .._tracing.cache import compiled
from .._types.problems import Problem
from .._types.solution import Solution
from .._types.status import Cause, Status

# Derivatives have been seen to lose this many times more to rounding than the splines estimate.
_ROUNDING_MARGIN = 100


def with_estimate(
    splines: Solution, problem: Problem, valid: Flag, tol: float | Scalar | None
) -> Solution:
    """`splines`, with a full error estimate in place of that of rounding; with none if no `tol`."""
    if tol is None:
        return splines._replace(error_estimate=None)
    default = Adaptive()
    return _compare(splines, default._solve(lax.stop_gradient(default._pose(problem, valid))), tol)


@compiled
def _compare(splines: Solution, reference: Solution, tol: float | Scalar) -> Solution:
    """`splines`, with the estimate, status and `reliable_until` that the reference implies."""
    curve, reference_curve = lax.stop_gradient((splines._curve, reference._curve))
    assert isinstance(curve, SplineCurve)
    assert splines.error_estimate is not None and reference.error_estimate is not None
    # The points crowd towards the start too, where y may behave like x^γ.
    points = 8 * curve.grid.max_cells
    fractions = np.union1d(np.linspace(0, 1, min(points, 16_384) + 1), np.geomspace(1e-12, 1, 100))
    exact, values = (one.values(curve.length * fractions)[:, 0] for one in (reference_curve, curve))
    differences = jnp.abs(values - exact) / nonzero(largest(exact))
    rounding = _ROUNDING_MARGIN * lax.stop_gradient(splines.error_estimate)
    errors = differences + rounding + reference.error_estimate
    error, is_solved = jnp.max(errors), splines.status <= Status.INACCURATE

    is_singular = is_solved & (reference.status == Status.SINGULAR)
    status = jnp.where(is_solved & ~(error <= tol), Status.INACCURATE, splines.status)
    last_reliable = jnp.asarray(fractions)[(jnp.argmax(errors > tol) - 1).clip(0)]
    reliable = jnp.where(is_solved, jnp.where(error <= tol, 1.0, last_reliable), 0.0)
    cause = jnp.where(rounding > jnp.max(differences), Cause.ROUNDING, splines._cause)
    return splines._replace(
        status=jnp.where(is_singular, Status.SINGULAR, status).astype(jnp.int32),
        error_estimate=jnp.where(is_solved, error, jnp.inf),
        reliable_until=lax.stop_gradient(splines._start) + curve.length * reliable,
        _has_values=splines._has_values & ~is_singular,
        _cause=cause.astype(jnp.int32),
    )
