"""The fit itself: minimise with no derivatives, then differentiate the condition for a minimum.

Let p be anything that the cost depends on: the data, the priors, or what the model closes over.
At the minimum the gradient g(θ, p) of the cost in θ vanishes. By the implicit function theorem

    dθ/dp = -(∂g/∂θ)⁻¹ · ∂g/∂p,

where ∂g/∂θ is the full Hessian, and not Gauss–Newton's approximation. So no step of the search is
differentiated. A parameter on a bound follows that bound instead. Along directions that the data
do not determine, the Hessian is singular, and the projector on them is added to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._kernels.linalg import LU
from ..._tracing.cache import compiled
from ..._tracing.implicit import already_computed, differentiable_if, differentiable_root
from ..._tracing.loops import true_after
from ..._tracing.pytrees import take, where
from ..._tracing.sharding import is_sharded, vary_alike
from ..._tracing.values import array_module, frozen, is_traced
from ..._types.status import Status
from .descent import Count, Ends, Minimiser, best_of
from .model import Model
from .objective import Objective, Point
from .uncertainty import Curvature, Uncertainty, assess


class Optimum(NamedTuple):
    """All that a fit found. No leaf is NaN; `valid` says whether the others mean anything."""

    theta: Array
    start: Array  # the starting point from which θ was reached
    residuals: Array  # y - f(θ), unweighted
    deviance: Array  # without the priors
    uncertainty: Uncertainty
    on_bound: Array  # -1 on the low bound, 1 on the high one, else 0
    last_invalid: Array  # as in `Descent`
    runaways: Array
    ends: Ends
    steps: Array
    converged: Array
    status: Array
    valid: Array


def find_optimum(objective: Objective, starts: Array, limit: Count, method: Minimiser) -> Optimum:
    """Minimise from each start, for at most `limit` steps, and assess the best minimum."""
    xp, valid = array_module(starts), _is_valid(objective, starts)
    descent, ends = best_of(*frozen((objective, starts, xp.where(valid, limit, 0), method)))
    point, runaways = descent.point, descent.runaways(frozen(objective))
    valid &= point.is_finite
    converged = valid & descent.converged
    on_bound = (point.theta >= objective.high).astype(int) - (point.theta <= objective.low)
    curvature = Curvature.of(frozen(objective), point)

    theta, values, jacobian = point.theta, point.model.values, point.model.jacobian
    if is_traced(starts):
        objective = differentiable_if(valid, objective)
        frame = _Frame(objective, theta, curvature, on_bound)
        theta, values, jacobian = _with_derivatives(frame, point, valid, converged)
    whitened, misfit = where(valid, objective.compare(values))
    uncertainty = assess(objective, curvature, whitened, jacobian)
    failure = xp.where(valid, Status.NOT_CONVERGED.value, Status.INVALID.value)
    return Optimum(
        theta=theta,
        start=descent.start,
        residuals=where(valid, objective.data.y - values),
        deviance=objective.deviance(misfit),
        uncertainty=uncertainty._replace(undetermined=uncertainty.undetermined | runaways),
        on_bound=on_bound,
        last_invalid=descent.last_invalid,
        runaways=runaways,
        ends=ends,
        steps=descent.steps.clip(0),
        converged=converged,
        status=xp.where(converged, point.model.status, failure).astype(np.int32),
        valid=valid,
    )


def _is_valid(objective: Objective, starts: Array) -> Array:
    """Repeat the checks of the input as a flag, since traced values cannot raise."""
    data, loss, low, high = objective.data, objective.loss, objective.low, objective.high
    valid = data.is_valid() & (objective.count_known() >= starts.shape[1]) & (loss.scale > 0)
    valid &= ((starts >= low) & (starts <= high) & (low < high)).all()
    if loss.takes_counts:
        valid &= (data.y >= 0).all()
    return valid & (objective.priors.sd > 0).all() if objective.priors else valid


@compiled
def traced_optimum(objective: Objective, starts: Array, limit: Count, method: Minimiser) -> Optimum:
    """`find_optimum`, as one program."""
    rest, starts = vary_alike((objective._replace(model=None), starts), objective.model)
    return find_optimum(rest._replace(model=objective.model), starts, limit, method)


class _Frame(NamedTuple):
    """Coordinates θ = origin + shift/scale about the optimum, where the Hessian is of order 1."""

    objective: Objective
    origin: Array
    curvature: Curvature
    on_bound: Array

    def theta(self, shift: Array) -> Array:
        bound = jnp.where(self.on_bound < 0, self.objective.low, self.objective.high)
        return jnp.where(self.on_bound == 0, self.origin + shift / self.curvature.scale, bound)

    def stationarity(self, shift: Array) -> Array:
        """The equations of the minimum: g/scale + null·shift = 0, or shift = 0 on a bound."""
        gradient = self.objective.gradient(self.theta(shift)) / self.curvature.scale
        return jnp.where(self.on_bound == 0, gradient + self.curvature.null @ shift, shift)

    def invert_hessian(self, shift: Array) -> LU:
        return LU.of(jax.jacfwd(self.stationarity)(shift), jnp.ones_like(shift))


def _with_derivatives(frame: _Frame, point: Point, valid: Array, converged: Array) -> list[Array]:
    """θ, the model's values and its Jacobian there, each with its implicit derivatives."""
    model, equations, linearise = frame.objective.model, _Frame.stationarity, _linearise
    # Inside `shard_map`, JAX 0.10 and 0.12 give the operands of a batched `cond` the wrong types.
    if isinstance(model, Model) and model.has_branches() and not is_sharded():
        equations, linearise = _without_branches(equations), _without_branches(linearise)
    zero, known = where(valid, 0 * point.theta), (point.model.values, point.model.jacobian)

    def attach() -> list[Array]:
        shift = differentiable_root(equations, _Frame.invert_hessian, frame, zero, None, converged)
        theta = frame.theta(shift)
        arguments = frame.objective, differentiable_if(valid, theta)
        return [theta, *where(valid, already_computed(linearise, known, arguments))]

    if is_sharded():
        return attach()
    return lax.cond(true_after(point), attach, lambda: [point.theta, *known])


def _linearise(arguments: tuple[Objective, Array]) -> tuple[Array, Array]:
    objective, theta = arguments
    return objective.linearise(theta)[:2]


def _without_branches(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, run as a batch of one, so that each `cond` is a `select` before it is differentiated.

    Under `grad` of `vmap`, JAX 0.10 and 0.12 differentiate a custom rule's body first and batch it
    afterwards. Batching a `cond` then puts `stop_gradient` on its tangents, which cannot be
    transposed.
    """

    def run(*arguments: PyTree) -> PyTree:
        batch = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), arguments)
        return take(jax.vmap(fn)(*batch), 0)

    return run
