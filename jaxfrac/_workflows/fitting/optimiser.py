"""An optax optimiser as the minimiser.

It sees each parameter divided by the magnitude of its start, and the cost divided by the whitened
data's sum of squares, so a learning rate has no units. Its steps are projected on the bounds, and
the test of convergence is `Objective.is_close`, as for Levenberg–Marquardt.
"""

import time
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._kernels.powers import nonzero
from ..._tracing.cache import compiled
from ..._tracing.implicit import moving_part
from ..._tracing.loops import while_loop
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite, where
from ..._tracing.values import is_traced, working_dtype
from .descent import Count, Descent, Minimiser
from .objective import Objective

if TYPE_CHECKING:
    from optax import GradientTransformation

# Outside `jit`, the compiled loop returns about this often, to show progress and allow Ctrl-C.
_CHUNK_SECONDS = 0.2
# An optimiser that needs more than a flat vector may raise any of these.
_MISMATCH = TypeError, ValueError, AttributeError, KeyError, AssertionError, NotImplementedError


class Optimiser(Minimiser):
    """An optax optimiser, traced, so that a fresh one with the same operations compiles nothing."""

    init: Program
    update: Program

    def __init__(self, optimizer: "GradientTransformation", objective: Objective) -> None:
        import optax  # A top-level import would double the time of `import jaxfrac`.

        if not hasattr(optimizer, "update"):
            raise TypeError(
                f"optimizer={optimizer!r} must be an optax optimiser, such as optax.lbfgs()."
            )

        def update(
            gradient: Array, state: PyTree, scaled: Array, cost: Array, *context: PyTree
        ) -> tuple[Array, PyTree]:
            extras = {"value": cost, "grad": gradient, "value_fn": lambda at: _cost(at, *context)}
            return extended.update(gradient, state, scaled, **extras)

        vector = np.ones(len(objective.low), working_dtype())
        try:
            extended = optax.with_extra_args_support(optimizer)
            init = Program.trace_beside(objective, optimizer.init, vector)
            example = vector, jax.eval_shape(init, vector), vector, vector[0]
            context = vector[0], vector, objective
            self._set(init=init, update=Program.trace_beside(objective, update, *example, *context))
        except _MISMATCH as error:
            raise TypeError(
                "optimizer cannot work in fit, which gives it the parameters as one flat vector, "
                "with the cost and its gradient. Use one that needs no more, such as optax.adam or "
                f"optax.lbfgs; or leave it out, for Levenberg–Marquardt. It raised: {error}"
            ) from error

    def descend(self, objective: Objective, start: Array, variant: Count, limit: Count) -> Descent:
        state, chunk = _begin(self.init, objective, start), 1
        if is_traced(start):
            return _run(self.update, objective, state, limit)
        while not state.stopped and state.steps < limit:
            began, until = time.monotonic(), np.minimum(int(state.steps) + chunk, limit)
            state = jax.block_until_ready(_run(self.update, objective, state, until))
            chunk *= 2 if time.monotonic() - began < _CHUNK_SECONDS else 1
            self.monitor(jax.device_get(state))
        return jax.device_get(state)


def _cost(scaled: Array, variance: Array, unit: Array, objective: Objective) -> Array:
    """The scaled cost, for a line search. Its gradient comes from the forward-mode Jacobian."""
    theta = scaled * unit
    cost, gradient = _cost_and_gradient(objective, lax.stop_gradient(theta), variance)
    return (cost + gradient @ moving_part(theta)) / nonzero(objective.data_scale)


@compiled
def _cost_and_gradient(objective: Objective, theta: Array, variance: Array) -> tuple[Array, Array]:
    """The cost at the nearest θ within the bounds, and its projected gradient, for a fixed s²."""
    inside = objective.within_bounds(theta)
    point = objective.at(inside)._replace(variance=variance)
    gradient = objective.gradient(inside, variance) if objective.priors else point.system.gradient
    is_free = (theta == inside) & ~point.system.active & point.is_finite
    return point.cost, jnp.where(is_free, gradient, 0.0)


@compiled
def _begin(init: Program, objective: Objective, start: Array) -> Descent:
    return Descent.begin(objective, start, init(start / nonzero(jnp.abs(start))))


@compiled
def _run(update: Program, objective: Objective, state: Descent, until: Count) -> Descent:
    """Step until the search stops, or has taken `until` steps in all."""
    unit, scale = nonzero(jnp.abs(state.start)), nonzero(objective.data_scale)

    def step(state: Descent) -> Descent:
        new = objective.at(state.trial)
        point = where(new.is_finite, new, state.point)
        gradient, scaled = point.system.gradient * unit / scale, point.theta / unit
        context = point.variance, unit, objective
        change, inner = update(gradient, state.inner, scaled, point.cost / scale, *context)
        # If the optimiser's step is not finite, one of steepest descent replaces it.
        change = jnp.where(all_finite(change), change, -gradient)
        proposal = objective.within_bounds(point.theta + change * unit)
        # A step to where the model is not finite is halved until it is.
        trial = jnp.where(new.is_finite, proposal, (point.theta + state.trial) / 2)
        state = state.after(new, point)
        converged = objective.is_close(point, state.reduction())
        stopped, inner = converged | ~point.is_finite, where(new.is_finite, inner, state.inner)
        return state._replace(trial=trial, converged=converged, stopped=stopped, inner=inner)

    return while_loop(lambda state: ~state.stopped & (state.steps < until), step, state)
