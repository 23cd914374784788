"""The compiled solve on equal steps: a scan over the march, and an estimate of its error.

The estimate is Richardson's. If the error is C·h^p, and a second run has steps r times as long,

    error of y_h ≈ |y_h - y_(rh)| / (r^p - 1).

Here r is 2, or up to 3 if an odd number of steps must be halved. p is the lowest rate of
convergence that any rule shows: min(2γ, 1), which holds near a start where y goes like x^γ, or
min(2γ, 1/2) with noise.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._kernels.powers import largest, nonzero
from ..._kernels.product_rules import MemorySize
from ..._kernels.shapes import Scalar, Values
from ..._tracing.cache import compiled_solve
from ..._tracing.implicit import finite
from ..._tracing.loops import in_blocks
from ..._tracing.sharding import vary_alike
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..posing.posed import Posed
from .curve import StepCurve
from .fields import field_solver
from .march import FixedMarch, FixedMarchState
from .noise import NoisePath, PosedNoise
from .rules import Rule

# XLA compiles a loop of this many steps of a small system as one kernel, which is five times as
# fast as updating the modes at every step.
_MAX_BLOCK = 8
# For a larger system a block only adds passes over memory, and copies in a gradient.
_MAX_BLOCKED_ENTRIES = 1024
_ROUNDINGS = 10  # An entry that is below this many eps times the largest entry counts as 0.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepPlan:
    """The static choices of a solve."""

    steps: int
    intervals: int  # y is stored at the ends of this many equal intervals
    rule: Rule
    is_joined: bool  # whether lines join the stored points


class FixedStepsTask(NamedTuple):
    """The input of the compiled solve."""

    plan: StepPlan
    posed: Posed
    noise: PosedNoise | None
    tol: Scalar | None


@compiled_solve
def solve_by_steps(task: FixedStepsTask) -> Solution:
    """Solve, and estimate the error if there is a `tol`. A failure goes in the status."""
    task = task._replace(posed=task.posed.strongly_typed(task.noise))
    (plan, posed, _, tol), (curve, end) = task, _scan_march(task)
    is_running = end.monitor.is_running
    status, error = jnp.where(is_running, Status.OK, Status.NOT_CONVERGED), None
    good_points = end.monitor.points - ~is_running
    reliable_until = reached = curve.length * jnp.clip(good_points - 1, 0) / plan.steps
    if tol is not None:
        errors = _richardson_errors(*lax.stop_gradient((task, curve.points)))
        error, is_good = jnp.max(errors), errors <= tol
        status = jnp.where(is_running & ~is_good.all(), Status.INACCURATE, status)
        good = curve.length * jnp.clip(jnp.argmin(is_good) - 1, 0) / plan.intervals
        reliable_until = jnp.where(is_good.all(), reached, jnp.minimum(good, reached))
    is_valid = posed.valid & (good_points > 0)
    cause = jnp.where(is_running, Cause.NONE, Cause.NO_STEP)
    outcome = Outcome(
        status=jnp.where(is_valid, status, Status.INVALID),
        residual=end.residual,
        error=error,
        cells=plan.steps,
        reliable_until=jnp.where(is_valid, reliable_until, 0.0),
        stopped_at=jnp.where(is_running, -1.0, reached),
        cause=jnp.where(end.monitor.is_unstable, Cause.UNSTABLE, cause),
    )
    return Solution._build(curve, outcome, posed.structure, posed.equation.start)


def _scan_march(task: FixedStepsTask, stride: int = 1) -> tuple[StepCurve, FixedMarchState]:
    """y at the stored points, finite even past a failure, and the last state.

    Each step spans `stride` steps of the noise. The last state's monitor includes the last point.
    """
    (plan, posed, noise, _), entries = task, task.posed.counts.entries
    start, length = posed.equation.start, posed.end * posed.equation.unit
    h, spacing = length / plan.steps, plan.steps // plan.intervals
    blocks = plan.steps if entries > _MAX_BLOCKED_ENTRIES else math.ceil(plan.steps / _MAX_BLOCK)
    size = math.ceil(plan.steps / blocks)  # The last block is padded, by as little as can be.
    stored_per_block = math.ceil(size / spacing)
    path = NoisePath(noise, posed, h, plan.steps, stride) if noise else None
    memory = MemorySize(plan.steps, size, posed.counts.depth)
    march = FixedMarch(plan.rule, posed.equation.function, posed.order, h, memory, path)
    if not plan.rule.is_explicit:
        march = march._replace(fields=field_solver(posed.structure, posed.equation.preconditioner))

    def step_and_store(
        carry: tuple[FixedMarchState, Values], noise_terms: Array | None
    ) -> tuple[tuple[FixedMarchState, Values], None]:
        (state, values), first = carry, carry[0].n
        state, y = march.step_block(state, size, noise_terms, stop=plan.steps)
        # `slots` numbers the stored points from this block on, and `places` finds them within it.
        slots = (first + spacing - 1) // spacing + np.arange(stored_per_block)
        places = spacing * slots - first
        stored = jnp.where(places[:, None] < size, y[places.clip(0, size - 1)], 0.0)
        # If the values were set and not added, reverse mode would copy them all in each block.
        values = values.at[slots].add(stored, unique_indices=True, mode="promise_in_bounds")
        return (state, values), None

    state = march.init(start, posed.initial, posed.equation.unit)
    values = vary_alike(jnp.zeros((plan.intervals + stored_per_block, entries)), state)
    # If the blocks indexed the noise terms, reverse mode would pass over them all in each block.
    noise_terms = in_blocks(path.terms, size) if path else None
    (end, values), _ = lax.scan(step_and_store, (state, values), noise_terms, length=blocks)
    points = finite(jnp.concatenate([values[: plan.intervals], end.y[None]]))
    curve = StepCurve._of(
        order=posed.order, length=length, points=points, start=start, is_joined=plan.is_joined
    )
    # No step uses rhs at the last point, so it is no failure if that is not finite.
    return curve, end._replace(monitor=march.monitor(end._replace(rhs=finite(end.rhs))))


def _richardson_errors(task: FixedStepsTask, values: Values) -> Float[Array, " points"]:
    """The error at each stored point, relative to max |y|; infinite if the coarse run fails.

    The coarse solution is interpolated between its steps, so the error of the lines counts too.
    """
    plan, posed, noise, _ = task
    intervals = plan.intervals if plan.steps > plan.intervals else plan.steps // 2
    steps = intervals * max(plan.steps // plan.intervals // 2, 1)
    coarse_plan = StepPlan(steps, intervals, plan.rule, is_joined=True)
    coarse, end = _scan_march(task._replace(plan=coarse_plan), stride=2)
    gaps = jnp.abs(values - coarse.values(coarse.length * np.linspace(0, 1, len(values))))
    sizes = posed.equation.pooled(largest(values, axis=0))
    # An entry that is 0 but for rounding is measured against the largest entry.
    is_zero = sizes < _ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes.max()
    sizes = jnp.where(is_zero, sizes.max(), sizes)
    power = jnp.minimum(2 * jnp.min(posed.order), 1 if noise is None else 0.5)
    errors = jnp.max(gaps / nonzero(sizes), axis=1) / ((plan.steps / steps) ** power - 1)
    return jnp.where(end.monitor.is_running, errors, jnp.inf)
