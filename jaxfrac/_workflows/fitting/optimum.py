"""The fit itself: descend on frozen inputs, then differentiate the condition for a minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.linalg import LU
from ..._tracing.cache import compiled
from ..._tracing.implicit import already_computed, differentiable_if, differentiable_root
from ..._tracing.pytrees import where
from ..._tracing.sharding import vary_alike
from ..._tracing.values import array_module, is_traced
from ..._types.status import Status
from .descent import Optimiser, best_of
from .objective import Objective, Point
from .uncertainty import Curvature, Uncertainty, assess


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Errors:
    """How the errors are scaled."""

    is_absolute: bool


class Optimum(NamedTuple):
    """All that a fit found. No leaf is NaN; `valid` says whether the others mean anything."""

    theta: Array
    residuals: Array
    misfit: Array  # -2·log likelihood, less a constant that depends on the data alone
    uncertainty: Uncertainty
    side: Array  # -1 on the low bound, 1 on the high one, else 0
    blocked: Array  # as in `Descent`
    steps: Array
    converged: Array
    status: Array
    valid: Array


def find_optimum(
    objective: Objective,
    starts: Array,
    max_steps: Any,
    optimiser: Optimiser | None,
    errors: Errors,
) -> Optimum:
    """Minimise from each start, and assess the best."""
    xp, is_frozen = array_module(starts), not is_traced(starts)
    readings, low, high = objective.readings, objective.low, objective.high
    valid = (
        readings.is_valid()
        & (readings.present.sum() >= starts.shape[1])
        & (objective.loss.scale > 0)
    )
    valid &= ((starts >= low) & (starts <= high) & (low < high)).all()
    frozen = (objective, starts, xp.where(valid, max_steps, 0), optimiser)
    descent = best_of(*(frozen if is_frozen else lax.stop_gradient(frozen)))
    point = descent.point
    valid &= point.cost < np.inf
    converged = valid & descent.converged
    side = (point.theta >= high).astype(int) - (point.theta <= low)
    curvature = Curvature.of(point, is_weighted=objective.loss.name != "linear")

    theta, values, jacobian = point.theta, point.values, point.jacobian
    if not is_frozen:
        objective = differentiable_if(valid, objective)
        theta, values, jacobian = _with_derivatives(
            _Frame(objective, theta, curvature, side), point, valid, converged
        )
    readings, loss = objective.readings, objective.loss
    residuals = where(valid, readings.y - values)
    whitened = where(valid, readings.whiten(residuals))
    count = readings.present.sum()
    # A robust estimate's spread always comes from the residuals.
    is_absolute = errors.is_absolute and loss.name == "linear"
    uncertainty = assess(
        curvature,
        jacobian,
        loss.pseudo_residuals(whitened, readings.present, len(theta)),
        readings,
        is_absolute,
    )
    cost = loss.terms(whitened)[0].sum()
    misfit = (
        cost
        if errors.is_absolute
        else count * xp.log(xp.maximum(cost / count.clip(1), np.finfo(cost.dtype).tiny))
    )
    status = xp.where(
        converged, point.status, xp.where(valid, Status.NOT_CONVERGED.value, Status.INVALID.value)
    )
    return Optimum(
        theta,
        residuals,
        misfit,
        uncertainty,
        side,
        descent.blocked,
        descent.steps,
        converged,
        status.astype(np.int32),
        valid,
    )


@compiled
def compiled_optimum(
    objective: Objective,
    starts: Array,
    max_steps: Any,
    optimiser: Optimiser | None,
    errors: Errors,
) -> Optimum:
    """`find_optimum`, as one program."""
    rest, starts = vary_alike((objective[1:], starts), objective.model)
    return find_optimum(Objective(objective.model, *rest), starts, max_steps, optimiser, errors)


class _Frame(NamedTuple):
    """Coordinates about the optimum, in which the Hessian is of order 1."""

    objective: Objective
    origin: Array
    curvature: Curvature
    side: Array

    def theta(self, shift: Array) -> Array:
        bound = jnp.where(self.side < 0, self.objective.low, self.objective.high)
        return jnp.where(self.side == 0, self.origin + shift / self.curvature.scale, bound)


def _with_derivatives(
    frame: _Frame, point: Point, valid: Array, converged: Array
) -> tuple[Array, Array, Array]:
    """θ, the model's values and its Jacobian there."""
    shift = differentiable_root(
        _stationarity, _invert_hessian, frame, where(valid, 0 * point.theta), None, converged
    )
    theta = frame.theta(shift)
    arguments = (frame.objective, differentiable_if(valid, theta))
    values, jacobian = already_computed(_linearise, (point.values, point.jacobian), arguments)
    return theta, where(valid, values), where(valid, jacobian)


def _stationarity(frame: _Frame, shift: Array) -> Array:
    """The gradient is 0. What sits on a bound, or is not seen by the data, stays where it is."""
    slope = frame.objective.slope(frame.theta(shift)) / frame.curvature.scale
    return jnp.where(frame.side == 0, slope + frame.curvature.null @ shift, shift)


def _invert_hessian(frame: _Frame, shift: Array) -> LU:
    return LU.of(jax.jacfwd(_stationarity, 1)(frame, shift), jnp.ones_like(shift))


def _linearise(arguments: tuple[Objective, Array]) -> tuple[Array, Array]:
    objective, theta = arguments
    return objective.linearise(theta)[:2]
