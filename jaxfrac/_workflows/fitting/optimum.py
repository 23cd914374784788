"""The fit itself: descend on frozen inputs, then differentiate the condition for a minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._kernels.linalg import LU
from ..._tracing.cache import compiled
from ..._tracing.implicit import already_computed, differentiable_if, differentiable_root
from ..._tracing.pytrees import where
from ..._tracing.sharding import is_sharded, vary_alike
from ..._tracing.values import array_module, frozen, is_traced
from ..._types.status import Status
from .descent import Ends, Minimiser, Monitor, best_of
from .objective import Objective, Point
from .uncertainty import Curvature, Evidence, Uncertainty, assess


class Optimum(NamedTuple):
    """All that a fit found. No leaf is NaN; `valid` says whether the others mean anything."""

    theta: Array
    start: Array  # from which it was reached
    residuals: Array
    deviance: Array  # of the observations alone
    uncertainty: Uncertainty
    on_bound: Array  # -1 on the low bound, 1 on the high one, else 0
    last_invalid: Array  # as in `Descent`
    runaways: Array
    ends: Ends
    steps: Array
    converged: Array
    status: Array
    valid: Array


def find_optimum(
    objective: Objective,
    starts: Array,
    max_steps: Any,
    search: Minimiser,
    monitor: Monitor | None = None,
) -> Optimum:
    """Minimise from each start, and assess the best."""
    xp, low, high = array_module(starts), objective.low, objective.high
    valid = _is_valid(objective, starts)
    still, steps = frozen((objective, xp.where(valid, max_steps, 0)))
    descent, ends = best_of(still, frozen(starts), steps, frozen(search), monitor)
    point = descent.point
    valid &= point.is_finite
    converged, runaways = valid & descent.converged, descent.runaways(still)
    on_bound = (point.theta >= high).astype(int) - (point.theta <= low)
    curvature = Curvature.of(still, point)

    theta, values, jacobian = point.theta, point.values, point.jacobian
    if is_traced(starts):
        objective = differentiable_if(valid, objective)
        theta, values, jacobian = _with_derivatives(
            _Frame(objective, theta, curvature, on_bound), point, valid, converged
        )
    whitened, misfit = where(valid, objective.compare(values))
    uncertainty = assess(
        curvature, Evidence.of(objective, whitened, jacobian), objective.observations
    )
    status = xp.where(
        converged, point.status, xp.where(valid, Status.NOT_CONVERGED.value, Status.INVALID.value)
    )
    return Optimum(
        theta,
        descent.start,
        where(valid, objective.observations.y - values),
        objective.deviance(misfit),
        uncertainty._replace(undetermined=uncertainty.undetermined | runaways),
        on_bound,
        descent.last_invalid,
        runaways,
        ends,
        descent.steps.clip(0),
        converged,
        status.astype(np.int32),
        valid,
    )


def _is_valid(objective: Objective, starts: Array) -> Array:
    """The checks of the input, for traced values."""
    observations, loss, priors, low, high = objective[1:]
    valid = (
        observations.is_valid() & (objective.count_known() >= starts.shape[1]) & (loss.scale > 0)
    )
    valid &= ((starts >= low) & (starts <= high) & (low < high)).all()
    if loss.takes_counts:
        valid &= (observations.y >= 0).all()
    return valid & (priors.sd > 0).all() if priors else valid


@compiled
def compiled_optimum(
    objective: Objective, starts: Array, max_steps: Any, search: Minimiser
) -> Optimum:
    """`find_optimum`, as one program."""
    rest, starts = vary_alike((objective[1:], starts), objective.model)
    return find_optimum(Objective(objective.model, *rest), starts, max_steps, search)


class _Frame(NamedTuple):
    """Coordinates about the optimum, in which the Hessian is of order 1."""

    objective: Objective
    origin: Array
    curvature: Curvature
    on_bound: Array

    def theta(self, shift: Array) -> Array:
        bound = jnp.where(self.on_bound < 0, self.objective.low, self.objective.high)
        return jnp.where(self.on_bound == 0, self.origin + shift / self.curvature.scale, bound)


def _with_derivatives(
    frame: _Frame, point: Point, valid: Array, converged: Array
) -> tuple[Array, Array, Array]:
    """θ, the model's values and its Jacobian there."""
    stationarity, linearise = _stationarity, _linearise
    # Inside `shard_map`, JAX gives the operands of a batched `cond` the wrong types.
    if frame.objective.model.has_branches() and not is_sharded():
        stationarity, linearise = _without_branches(stationarity), _without_branches(linearise)
    shift = differentiable_root(
        stationarity, _invert_hessian, frame, where(valid, 0 * point.theta), None, converged
    )
    theta = frame.theta(shift)
    arguments = (frame.objective, differentiable_if(valid, theta))
    values, jacobian = already_computed(linearise, (point.values, point.jacobian), arguments)
    return theta, where(valid, values), where(valid, jacobian)


def _without_branches(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, run as a batch of one, so that each `cond` is a `select` before it is differentiated.

    Under `grad` of `vmap`, JAX differentiates a custom rule's body first and batches it afterwards.
    Batching a `cond` then puts `stop_gradient` on its tangents, which cannot be transposed.
    """

    def run(*arguments: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), arguments)
        return jax.tree.map(lambda leaf: leaf[0], jax.vmap(fn)(*batch))

    return run


def _stationarity(frame: _Frame, shift: Array) -> Array:
    """The gradient is 0. What sits on a bound, or is not seen by the data, stays where it is."""
    gradient = frame.objective.gradient(frame.theta(shift)) / frame.curvature.scale
    return jnp.where(frame.on_bound == 0, gradient + frame.curvature.null @ shift, shift)


def _invert_hessian(frame: _Frame, shift: Array) -> LU:
    return LU.of(jax.jacfwd(_stationarity, 1)(frame, shift), jnp.ones_like(shift))


def _linearise(arguments: tuple[Objective, Array]) -> tuple[Array, Array]:
    objective, theta = arguments
    return objective.linearise(theta)[:2]
