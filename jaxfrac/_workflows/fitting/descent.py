"""Two ways downhill: Levenberg–Marquardt, or an optax optimiser.

Each loop evaluates the model in one place, the start included, so that it is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.powers import nonzero
from ..._tracing.cache import compiled
from ..._tracing.loops import iterate
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite, where
from ..._tracing.sharding import vary_alike
from ..._tracing.values import array_module, working_dtype
from .objective import Objective, Point, epsilon


class Descent(NamedTuple):
    """The state of a loop, and at last its outcome."""

    point: Point
    trial: Array
    blocked: Array  # the last trial where the model was not finite, or the point if none was near
    steps: Array
    converged: Array
    stopped: Array
    memory: Any


def _begin(objective: Objective, start: Array, memory: Any) -> Descent:
    xp = array_module(start)
    size = len(start)
    count = len(objective.readings.y)
    nowhere = Point(
        theta=start,
        cost=xp.full((), np.inf, start.dtype),
        values=xp.zeros(count),
        status=xp.zeros((), np.int32),
        jacobian=xp.zeros((count, size)),
        triangle=xp.zeros((size, size)),
        target=xp.zeros(size),
        pinned=xp.zeros(size, bool),
    )
    no = xp.zeros((), bool)
    return Descent(nowhere, start, start, xp.zeros((), int) - 1, no, no, memory)


def _run(
    objective: Objective, step: Callable[[Descent], Descent], start: Array, memory: Any
) -> Descent:
    return iterate(lambda state: ~state.stopped, step, _begin(objective, start, memory))._replace(
        memory=None
    )


def _blocked(state: Descent, tried: Point, point: Point) -> Array:
    """A wall counts for as long as the search stays about as near to it as it was."""
    distance, last = (
        abs((state.blocked - one.theta) * point.scale).sum() for one in (point, state.point)
    )
    return where(
        tried.cost == np.inf,
        tried.theta,
        where((distance <= 2 * last) & (last > 0), state.blocked, point.theta),
    )


def levenberg_marquardt(objective: Objective, start: Array, max_steps: Array) -> Descent:
    """Damped Gauss–Newton steps, scaled by the Jacobian's columns so that units do not count."""
    xp, eps, size = array_module(start), epsilon(), objective.size

    def step(state: Descent) -> Descent:
        damping, scale, last_gain, promised = state.memory
        before, tried = state.point, objective.at(state.trial)
        noise = 16 * eps * xp.sqrt(tried.cost * (tried.cost + size))
        drop, gain = before.cost - tried.cost, tried.gain()
        # Once the cost is too flat to tell, a smaller gradient still can.
        accepted = (tried.cost < np.inf) & ((drop > 0) | (drop > -noise) & (gain < last_gain / 2))
        point, gain = where(accepted, (tried, gain), (before, last_gain))
        quality = xp.where(accepted & (promised > noise), drop / nonzero(promised), 1.0)
        damping = damping * xp.where(
            accepted, xp.maximum(0.1, 1 - (2 * quality.clip(0, 1) - 1) ** 3), 4
        )
        damping = xp.maximum(damping, eps**1.2)
        scale = xp.where(accepted, xp.maximum(point.scale, scale / 2), scale)

        trial = _damped_step(objective, point, scale, damping)
        moved = point.triangle @ (trial - point.theta)
        promised = moved @ (2 * point.target - moved)
        is_exact = gain <= 0.05 * eps * point.cost + (4 * eps) ** 2 * size
        is_stuck = ~accepted & (objective.is_close(point, gain) | (damping > 1 / eps))
        ended = is_exact | is_stuck | (point.cost == np.inf)
        stopped = ended | (state.steps + 1 >= max_steps)
        converged = ended & objective.is_close(point, gain)
        memory = (damping, scale, gain, promised)
        return Descent(
            point, trial, _blocked(state, tried, point), state.steps + 1, converged, stopped, memory
        )

    one = xp.ones((), start.dtype)
    return _run(objective, step, start, (one, xp.zeros_like(start), np.inf * one, 0 * one))


def _damped_step(objective: Objective, point: Point, scale: Array, damping: Array) -> Array:
    xp, (along, values, right) = array_module(point), point.spectrum(scale)
    change = (along * values / (values**2 + damping)) @ right / nonzero(scale)
    # An early step stops short of a bound and of 0. There a model is often degenerate, as with a
    # time constant, and traps the search.
    low = xp.where(point.theta > 0, xp.maximum(objective.low, 0), objective.low)
    high = xp.where(point.theta < 0, xp.minimum(objective.high, 0), objective.high)
    walls, bounds = xp.stack([low, high]), xp.stack([objective.low, objective.high])
    is_far = (damping > 1e-2) & (abs(walls - point.theta) * scale > 1e-3 * point.cost**0.5)
    low, high = xp.where(is_far, point.theta + 0.7 * (walls - point.theta), bounds)
    return xp.clip(point.theta + change * ~point.pinned, low, high)


@compiled
def _cost_and_slope(objective: Objective, theta: Array) -> tuple[Array, Array]:
    point = objective.at(objective.within_bounds(theta))
    return point.cost, jnp.where(theta == point.theta, point.slope, 0.0)


class Optimiser(NamedTuple):
    """An optax optimiser, traced, so that a fresh one with the same operations compiles nothing.

    It sees each parameter over its start, and the cost over the data's own size.
    """

    begin: Program
    update: Program

    @classmethod
    def trace(cls, optimizer: Any, objective: Objective, size: int) -> "Optimiser":
        import optax  # Here, because it would double the time of `import jaxfrac`.

        def update(
            slope: Array, state: Any, scaled: Array, cost: Array, unit: Array, objective: Objective
        ) -> Any:
            def loss(scaled: Array) -> Array:
                """For a line search, which asks for its value and its gradient."""
                theta = scaled * unit
                cost, slope = _cost_and_slope(objective, lax.stop_gradient(theta))
                return (cost + slope @ (theta - lax.stop_gradient(theta))) / nonzero(objective.size)

            extended = optax.with_extra_args_support(optimizer)
            return extended.update(slope, state, scaled, value=cost, grad=slope, value_fn=loss)

        vector = np.ones(size, working_dtype())
        try:
            begin = Program.trace_beside(objective, optimizer.init, vector)
            state = jax.eval_shape(begin, vector)
            return cls(
                begin,
                Program.trace_beside(
                    objective, update, vector, state, vector, vector[0], vector, objective
                ),
            )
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

    def descend(self, objective: Objective, start: Array, max_steps: Array) -> Descent:
        unit, size = nonzero(jnp.abs(start)), nonzero(objective.size)

        def step(state: Descent) -> Descent:
            tried = objective.at(state.trial)
            accepted = tried.cost < jnp.inf
            point = where(accepted, tried, state.point)
            slope = point.slope * unit / size
            change, memory = self.update(
                slope, state.memory, point.theta / unit, point.cost / size, unit, objective
            )
            proposal = objective.within_bounds(
                point.theta + jnp.where(all_finite(change), change, -slope) * unit
            )
            # A step onto a non-finite model is halved until it lands.
            trial = jnp.where(accepted, proposal, (point.theta + state.trial) / 2)
            memory = where(accepted, memory, state.memory)
            converged = objective.is_close(point, point.gain())
            stopped = converged | (point.cost == jnp.inf) | (state.steps + 1 >= max_steps)
            return Descent(
                point,
                trial,
                _blocked(state, tried, point),
                state.steps + 1,
                converged,
                stopped,
                memory,
            )

        return _run(objective, step, start, self.begin(start / unit))


def best_of(
    objective: Objective, starts: Array, max_steps: Array, optimiser: Optimiser | None
) -> Descent:
    """The lowest of the descents from each start. They run in turn, to bound the memory."""
    descend = levenberg_marquardt if optimiser is None else optimiser.descend
    if len(starts) == 1:
        return descend(objective, starts[0], max_steps)

    def keep_better(state: tuple[Any, Descent]) -> tuple[Any, Descent]:
        index, best = state
        new = descend(objective, starts[index], max_steps)
        new_cost, best_cost = (one.point.cost * (1 - 1e-6 * one.converged) for one in (new, best))
        return index + 1, where(new_cost < best_cost, new, best)

    first = vary_alike((np.zeros((), int), _begin(objective, starts[0], None)))
    return iterate(lambda state: state[0] < len(starts), keep_better, first)[1]
