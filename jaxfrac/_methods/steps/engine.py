"""The compiled solve on equal steps, and its error estimate from a second run on half as many."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import Scalar
from ..._tracing.cache import compiled
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..posing.posed import Posed
from .curve import StepCurve
from .march import StepPlan, march
from .noise import PosedNoise

_ROUNDINGS = 10  # of the largest entry; a run on fixed steps has no better gauge of noise


class FixedStepsTask(NamedTuple):
    steps: StepPlan
    posed: Posed
    noise: PosedNoise | None
    tol: Scalar | None


@compiled
def solve_by_steps(task: FixedStepsTask) -> Solution:
    """Never raises on a value: a failure goes in the status."""
    steps, posed = task.steps, task.posed.strongly_typed(task.noise)
    values, monitor, residual = march(steps, posed, task.noise)
    curve = _curve(steps, posed, values)
    status, error = jnp.where(monitor.is_running, Status.OK, Status.NOT_CONVERGED), None
    good_points = monitor.points - ~monitor.is_running
    reached = curve.length * jnp.clip(good_points - 1, 0) / steps.count
    reliable_until = reached
    if task.tol is not None:
        errors = _errors(*lax.stop_gradient((task._replace(posed=posed), values)))
        error, is_good = jnp.max(errors), errors <= task.tol
        status = jnp.where(monitor.is_running & ~is_good.all(), Status.INACCURATE, status)
        good = curve.length * jnp.clip(jnp.argmin(is_good) - 1, 0) / steps.intervals
        reliable_until = jnp.where(is_good.all(), reached, jnp.minimum(good, reached))
    is_valid = posed.valid & (good_points > 0)
    outcome = Outcome(
        jnp.where(is_valid, status, Status.INVALID),
        residual,
        error,
        steps.count,
        reliable_until=jnp.where(is_valid, reliable_until, 0.0),
        stopped_at=jnp.where(monitor.is_running, -1.0, reached),
        cause=jnp.where(
            monitor.is_unstable,
            Cause.UNSTABLE,
            jnp.where(monitor.is_running, Cause.NONE, Cause.NO_STEP),
        ),
    )
    return Solution._build(curve, outcome, posed.structure, posed.equation.start)


def _curve(steps: StepPlan, posed: Posed, values: Array) -> StepCurve:
    length, start = posed.end * posed.equation.unit, posed.equation.start
    return StepCurve._of(
        order=posed.order, length=length, points=values, start=start, is_joined=steps.is_joined
    )


def _errors(
    task: FixedStepsTask, values: Float[Array, "points entries"]
) -> Float[Array, " points"]:
    """At each stored point, relative to max |y|, by Richardson's rule for the least order there is.

    The coarse run's lines are read between its steps too, so the error of lines counts.
    """
    steps, posed, noise, _ = task
    intervals = steps.intervals if steps.count > steps.intervals else steps.count // 2
    count = intervals * max(steps.count // steps.intervals // 2, 1)
    coarse = dataclasses.replace(steps, count=count, intervals=intervals, stride=2, is_joined=True)
    run = march(coarse, posed, noise)
    lines = _curve(coarse, posed, run.values)
    gaps = jnp.abs(values - lines.values(lines.length * np.linspace(0, 1, len(values))))
    sizes = posed.equation.pooled(largest(values, axis=0))
    # An entry that is 0 but for rounding is measured against the others.
    sizes = jnp.where(
        sizes < _ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes.max(), sizes.max(), sizes
    )
    power = jnp.minimum(2 * jnp.min(posed.order), 1 if noise is None else 0.5)
    errors = jnp.max(gaps / nonzero(sizes), axis=1) / ((steps.count / count) ** power - 1)
    return jnp.where(run.monitor.is_running, errors, jnp.inf)
