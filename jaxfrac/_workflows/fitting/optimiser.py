"""An optax optimiser as the way downhill."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.powers import nonzero
from ..._tracing.cache import compiled
from ..._tracing.loops import while_loop
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite, where
from ..._tracing.values import is_traced, working_dtype
from .descent import Descent, Monitor
from .objective import Objective

_LAP_SECONDS = 0.2  # Outside `jit`, the compiled loop returns about this often, to be watched.


@compiled
def _cost_and_gradient(objective: Objective, theta: Array, variance: Array) -> tuple[Array, Array]:
    inside = objective.within_bounds(theta)
    point = objective.at(inside)._replace(variance=variance)
    gradient = objective.gradient(inside, variance) if objective.priors else point.gradient
    return point.cost, jnp.where((theta == inside) & ~point.active & point.is_finite, gradient, 0.0)


class Optimiser(NamedTuple):
    """An optax optimiser, traced, so that a fresh one with the same operations compiles nothing.

    It sees each parameter over its start, and the cost over the data's own size.
    """

    begin: Program
    update: Program

    @property
    def variants(self) -> int:
        return 1

    @classmethod
    def trace(cls, optimizer: Any, objective: Objective, size: int) -> "Optimiser":
        if not hasattr(optimizer, "update"):
            raise TypeError(
                f"optimizer={optimizer!r} must be an optax optimiser, such as optax.lbfgs()."
            )
        vector = np.ones(size, working_dtype())
        try:
            begin = Program.trace_beside(objective, optimizer.init, vector)
            example = vector, jax.eval_shape(begin, vector), vector, vector[0], vector[0], vector
            update = functools.partial(_update, optimizer)
            return cls(begin, Program.trace_beside(objective, update, *example, objective))
        except (
            TypeError,
            ValueError,
            AttributeError,
            KeyError,
            AssertionError,
            NotImplementedError,
        ) as error:
            raise TypeError(
                "optimizer cannot work in fit, which gives it the parameters as one flat vector, "
                "with the cost and its gradient. Use one that needs no more, such as optax.adam or "
                f"optax.lbfgs; or leave it out, for Levenberg–Marquardt. It raised: {error}"
            ) from error

    def descend(
        self,
        objective: Objective,
        start: Array,
        variant: Any,
        max_steps: Any,
        monitor: Monitor | None,
    ) -> Descent:
        if is_traced(start):
            state = _run(self, objective, _begin(self, objective, start), max_steps)
            return state._replace(inner=None)
        state, lap = _begin(self, objective, start), 1
        while not state.stopped and state.steps < max_steps:
            began, until = time.monotonic(), np.minimum(int(state.steps) + lap, max_steps)
            state = jax.block_until_ready(_run(self, objective, state, until))
            lap *= 2 if time.monotonic() - began < _LAP_SECONDS else 1
            if monitor:
                monitor(jax.device_get(state))
        return jax.device_get(state._replace(inner=None))


def _update(
    optimizer: Any,
    gradient: Array,
    state: Any,
    scaled: Array,
    cost: Array,
    variance: Array,
    unit: Array,
    objective: Objective,
) -> Any:
    import optax  # Here, because it would double the time of `import jaxfrac`.

    def loss(scaled: Array) -> Array:
        """For a line search, which asks for its value and its gradient."""
        theta = scaled * unit
        cost, gradient = _cost_and_gradient(objective, lax.stop_gradient(theta), variance)
        return (cost + gradient @ (theta - lax.stop_gradient(theta))) / nonzero(objective.size)

    extended = optax.with_extra_args_support(optimizer)
    return extended.update(gradient, state, scaled, value=cost, grad=gradient, value_fn=loss)


@compiled
def _begin(optimiser: Optimiser, objective: Objective, start: Array) -> Descent:
    return Descent.begin(objective, start, optimiser.begin(start / nonzero(jnp.abs(start))))


@compiled
def _run(optimiser: Optimiser, objective: Objective, state: Descent, until: Array) -> Descent:
    unit, size = nonzero(jnp.abs(state.start)), nonzero(objective.size)

    def step(state: Descent) -> Descent:
        candidate = objective.at(state.trial)
        point = where(candidate.is_finite, candidate, state.point)
        gradient, scaled = point.gradient * unit / size, point.theta / unit
        change, inner = optimiser.update(
            gradient, state.inner, scaled, point.cost / size, point.variance, unit, objective
        )
        change = jnp.where(all_finite(change), change, -gradient)
        proposal = objective.within_bounds(point.theta + change * unit)
        # A step onto a non-finite model is halved until it lands.
        trial = jnp.where(candidate.is_finite, proposal, (point.theta + state.trial) / 2)
        state = state.after(candidate, point)
        converged = objective.is_close(point, state.reduction())
        return state._replace(
            trial=trial,
            converged=converged,
            stopped=converged | ~point.is_finite,
            inner=where(candidate.is_finite, inner, state.inner),
        )

    return while_loop(lambda state: ~state.stopped & (state.steps < until), step, state)
