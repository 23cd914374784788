"""Levenberg–Marquardt in a trust region, with geodesic acceleration.

With R and Qᵀb from `objective.py`, the step v solves

    minimise ‖R·v - Qᵀb‖² + vᵀS·v    subject to ‖v/widths‖ ≤ 1,

so that (RᵀR + S + λ·diag(widths)⁻²)·v = RᵀQᵀb for a damping λ ≥ 0 (Moré, Lecture Notes in Math.
630, 1978). The widths are a radius times a scale for each parameter. The radius follows the ratio
of the cost's actual reduction to its predicted reduction. S is a second-order term, defined below.
λ is chosen as if S were 0, so with S the step may leave the region.

The scales are the magnitudes that the parameters have had recently, so that units do not count,
and a parameter that has stopped moving the model cannot leap away. If that search fails, a second
variant scales each parameter by the largest norm that its column has had, as MINPACK does.

A straight step soon leaves a narrow curved valley. So v is corrected by a/2, where the acceleration
a solves the same system for the right-hand side -Jᵀ·H(v, v), and H is the second derivative of the
whitened model (Transtrum and Sethna, arXiv 1201.5885). H(v, v) is estimated from the last two
Jacobians, and costs no call of the model.

Where the residuals are large, Gauss–Newton's steps converge slowly, since they leave out
S = -Σ rᵢ·Hᵢ. Near a minimum the same Jacobians give S by a secant update, as in Dennis, Gay and
Welsch's NL2SOL (ACM TOMS 7, 1981). Elsewhere S = 0.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._kernels.linalg import eigh, svd
from ..._kernels.powers import nonzero
from ..._tracing.loops import iterate
from ..._tracing.pytrees import all_finite, where
from ..._tracing.values import array_module
from .descent import Count, Descent, Minimiser
from .objective import Objective, Point, epsilon

# The first radius, and its usual limit in variant 0. At 1 a step could take a parameter to 0, where
# many models degenerate.
_RADIUS = 0.7
# The radius may pass that limit once the actual reduction is within this share of the predicted.
_LINEAR = 0.02
# A parameter's scale decays by at most this factor in a step. If the scale were just its present
# magnitude, the parameter could never cross 0.
_SCALE_DECAY = 0.7
# The correction a/2 is dropped if it is longer than this share of the step.
_MAX_CORRECTION = 0.75
# S may lower the curvature in any direction to this share of the damped Gauss–Newton one.
_MIN_CURVATURE = 0.3
# S is used once the Gauss–Newton step predicts a reduction of less than this share of the cost.
_NEAR_MINIMUM = 0.1
# Newton's method on the damping seldom needs five iterations.
_MAX_ITERATIONS = 12
# A step that is rejected though its length and its predicted reduction are both this small has met
# a kink in the model. The gradient need not vanish there.
_KINK_STEP = 1e-4
# A kink counts as the minimum if the Gauss–Newton step's predicted reduction is below this many
# variances, which is a distance of 10% of a standard error.
_KINK_REDUCTION = 1e-2


class _Region(NamedTuple):
    """The trust region in which the trial was proposed."""

    radius: Array
    sizes: Array  # the recent magnitude of each parameter
    secant: Array  # S
    reduction: Array  # the predicted reduction of the undamped Gauss–Newton step
    taken: Array  # the length of the step to the trial, in the units of the radius
    predicted: Array  # the predicted reduction of the step to the trial


class TrustRegion(Minimiser):
    """The default minimiser. Variant 0 scales by magnitudes, and variant 1 by column norms."""

    variants = 2

    def descend(self, objective: Objective, start: Array, variant: Count, limit: Count) -> Descent:
        def step(state: Descent) -> Descent:
            state = _step(objective, state, by_size=variant == 0)
            self.monitor(state)
            return state._replace(stopped=state.stopped | (state.steps >= limit))

        one, sizes = array_module(start).ones((), start.dtype), nonzero(abs(start)) / _SCALE_DECAY
        secant, zero = 0 * start * start[:, None], 0 * one
        region = _Region(_RADIUS * one, sizes, secant, reduction=one, taken=zero, predicted=zero)
        return iterate(lambda state: ~state.stopped, step, Descent.begin(objective, start, region))


def _step(objective: Objective, state: Descent, by_size: Array | bool) -> Descent:
    """Accept or reject the trial, update the region, propose the next, and test for the end."""
    xp, eps, region = array_module(state.start), epsilon(), state.inner
    old, new = state.point, objective.at(state.trial)
    actual = old.misfit - new.misfit + old.variance * (old.penalty - new.penalty)
    reduction = state.after(new, new).reduction()
    # `noise` is the rounding error of the cost.
    noise = 16 * eps * xp.sqrt(new.cost * (new.cost + objective.data_scale))
    # Once rounding hides the change in the cost, a smaller predicted reduction shows progress.
    is_better = (actual > 0) | (actual > -noise) & (reduction < region.reduction / 2)
    accepted = new.is_finite & is_better
    # `other` is the point that is not kept. Its Jacobian still serves the second derivatives.
    point, other, reduction = where(accepted, (new, old, reduction), (old, new, region.reduction))
    state = state.after(new, point)

    ratio = xp.where(region.predicted > noise, actual / nonzero(region.predicted), 1.0)
    radius = _next_radius(region, xp.where(accepted, ratio, xp.minimum(ratio, 0.0)), by_size)
    radius = xp.where(new.is_finite, radius, region.taken / 4)
    sizes = xp.maximum(abs(point.theta), xp.where(accepted, _SCALE_DECAY, 1.0) * region.sizes)
    largest = (state.max_norms * nonzero(abs(state.start))).max()
    widths = radius * xp.where(by_size, sizes, largest / nonzero(state.max_norms))
    secant, is_useful = _update_secant(objective, region.secant, point, other)
    used = where(is_useful & (reduction < _NEAR_MINIMUM * point.cost), secant)
    trial, length, predicted = _propose(objective, point, other, widths, used)

    variance, taken = point.cost / objective.count, radius * length
    is_tiny = (region.taken < _KINK_STEP) & (region.predicted < _KINK_STEP * variance)
    is_at_kink = ~accepted & new.is_finite & is_tiny
    is_close = objective.is_close(point, reduction)
    is_close |= is_at_kink & (reduction < _KINK_REDUCTION * variance)
    # A search that is close goes on until a step is rejected, or only rounding is left to gain.
    is_exact = reduction <= 0.05 * eps * point.cost + objective.rounding(point)
    is_stuck = ~accepted & (is_close | is_at_kink | (radius < eps)) | (trial == point.theta).all()
    ended = is_exact | is_stuck | ~point.is_finite
    region = _Region(radius, sizes, secant, reduction=reduction, taken=taken, predicted=predicted)
    return state._replace(trial=trial, converged=ended & is_close, stopped=ended, inner=region)


def _next_radius(region: _Region, ratio: Array, by_size: Array | bool) -> Array:
    """The new radius: larger if `ratio` = actual/predicted reduction > 3/4, smaller if < 1/4."""
    xp, taken = array_module(ratio), region.taken
    larger = xp.minimum(xp.maximum(region.radius, 3 * taken), xp.where(by_size, _RADIUS, np.inf))
    larger = xp.where(abs(ratio - 1) < _LINEAR, xp.maximum(region.radius, 6 * taken), larger)
    smaller = taken * xp.where(ratio < -1, 0.25, 0.5)
    return xp.where(ratio > 0.75, larger, xp.where(ratio < 0.25, smaller, region.radius))


def _update_secant(
    objective: Objective, secant: Array, point: Point, other: Point
) -> tuple[Array, Array]:
    """The new S, and whether the old S predicted this step better than S = 0 did.

    For the step s between the points, S·s should equal t = (J - J_other)ᵀψ(r). With the miss
    m = t - S·s and w = RᵀR·s/‖R·s‖², the update is S + m·wᵀ + w·mᵀ - (mᵀs)·w·wᵀ.
    """
    xp, s, units = array_module(point), other.theta - point.theta, nonzero(point.column_norms)
    influence = objective.loss.influence(point.model.residuals)
    wanted = influence @ (point.model.jacobian - other.model.jacobian)
    is_useful = (((wanted - secant @ s) / units) ** 2).sum() < ((wanted / units) ** 2).sum()
    # An old S that is too large dates from larger residuals, so it is scaled down.
    sizing = xp.minimum(1, abs(wanted @ s) / nonzero(abs(s @ secant @ s)))
    secant = secant * xp.where(is_useful, 1.0, sizing)
    miss, w = wanted - secant @ s, (point.system.r_factor @ s) @ point.system.r_factor
    w = w / nonzero(w @ s)
    half = (miss - (miss @ s) * w / 2) * w[:, None]
    is_known = other.is_finite & all_finite(half)
    return where(is_known, secant + half + half.T), is_known & is_useful


def _damped_step(matrix: Array, b: Array, secant: Array) -> tuple[Array, Array, Array]:
    """Solve (AᵀA + S + λ)·step = Aᵀb, with the least λ that gives ‖step‖ ≤ 1 for S = 0, to 5%.

    λ is found from A's singular values, by Newton's method on 1/‖step‖ = 1, which is nearly linear
    in λ. The results are the step, a G with GᵀG = (AᵀA + S + λ)⁻¹, and ‖step‖ for S = 0.
    """
    left, values, right = svd(matrix)
    xp, unit = array_module(values, b), nonzero(values[0])
    downhill, squares = b @ left / unit * values / unit, (values / unit) ** 2

    def length(damping: Array) -> Array:
        return ((downhill / (squares + damping)) ** 2).sum() ** 0.5

    def is_too_long(loop: tuple[int, Array]) -> Array:
        return (length(loop[1]) > 1.05) & (loop[0] < _MAX_ITERATIONS)

    def newton(loop: tuple[int, Array]) -> tuple[int, Array]:
        count, damping = loop
        shares = (downhill / (squares + damping) / length(damping)) ** 2
        return count + 1, damping + (length(damping) - 1) / (shares / (squares + damping)).sum()

    # Newton's method starts from a lower bound of λ, and rises to the root.
    least = xp.maximum((abs(downhill) - squares).max(), (50 * epsilon()) ** 2)
    _, damping = iterate(is_too_long, newton, (0, least))
    damped = (squares + damping) ** 0.5
    root = right / (damped * unit)[:, None]
    # In the coordinates where AᵀA + λ is the identity, S adds its eigenvalues to 1.
    eigenvalues, vectors = eigh(root @ secant @ root.T)
    turn = (vectors * xp.maximum(1 + eigenvalues, _MIN_CURVATURE) ** -0.5).T
    root = turn @ root
    return turn @ (downhill * unit / damped) @ root, root, length(damping)


class _BoundedStep(NamedTuple):
    """The step v within the bounds, before its geodesic correction."""

    change: Array  # v
    is_free: Array  # which parameters have not stopped at a bound
    root: Array  # G of `_damped_step`, for the free parameters in units of their widths
    length: Array  # the length of their step for S = 0, in the same units
    is_final: Array  # whether no further parameter reached a bound


def _bounded_step(objective: Objective, point: Point, widths: Array, secant: Array) -> _BoundedStep:
    """A parameter that would pass a bound stops there, and the others' step is found again."""
    xp, (r_factor, qt_b, active) = array_module(point), point.system
    gaps = xp.stack([objective.low - point.theta, objective.high - point.theta])
    # A model often degenerates on a bound, and traps the search. So early steps stop short of it.
    is_far = abs(gaps) * point.column_norms > 1e-3 * point.cost**0.5
    is_early = (qt_b**2).sum() > 0.1 * point.cost
    low, high = xp.where(is_far & is_early, _RADIUS * gaps, gaps)

    def solve(last: _BoundedStep) -> _BoundedStep:
        held, scales = last.change * ~last.is_free, widths * last.is_free
        matrix, b = r_factor * scales, qt_b - r_factor @ held
        step, root, length = _damped_step(matrix, b, secant * scales * scales[:, None])
        change = held + scales * step
        is_inside = ~((change < low) | (change > high))
        change, is_free = xp.clip(change, low, high), last.is_free & is_inside
        # Each further round holds one more parameter. So the loop ends even for an invalid member
        # of a batch, whose bounds may be reversed.
        is_final = (is_free == last.is_free).all()
        return _BoundedStep(change, is_free, root=root, length=length, is_final=is_final)

    zeros, root = xp.zeros_like(widths), xp.zeros_like(secant)
    first = _BoundedStep(zeros, ~active, root=root, length=zeros[0], is_final=xp.zeros((), bool))
    return iterate(lambda last: ~last.is_final, solve, first)


def _propose(
    objective: Objective, point: Point, other: Point, widths: Array, secant: Array
) -> tuple[Array, Array, Array]:
    """The next trial θ + v + a/2, the length ‖v/widths‖, and the predicted reduction of v.

    The length is raised to that of the step for S = 0, and is at most 1.
    """
    xp, step = array_module(point), _bounded_step(objective, point, widths, secant)
    change, scales = step.change, widths * step.is_free
    length = ((change / nonzero(widths)) ** 2).sum() ** 0.5
    second = _second_derivative(point, other, change, nonzero(widths))
    b = (second * objective.loss.curvatures(point.model.residuals)) @ point.model.jacobian
    correction = -(step.root @ (b * scales)) @ step.root / 2
    is_usable = other.is_finite & ((correction**2).sum() ** 0.5 < _MAX_CORRECTION * length)
    trial = point.theta + change + xp.where(is_usable, correction, 0.0) * scales
    # Rounding may leave θ + (bound - θ) just short of the bound.
    for bound in (objective.low, objective.high):
        trial = xp.where(change == bound - point.theta, bound, trial)
    moved = point.system.r_factor @ change
    predicted = moved @ (2 * point.system.qt_b - moved) - change @ secant @ change
    return objective.within_bounds(trial), xp.clip(length, step.length, 1), predicted


def _second_derivative(point: Point, other: Point, change: Array, widths: Array) -> Array:
    """H(v, v) for the step v = c·s + w, where s leads to the other point and w is normal to s.

    The change in the Jacobian is H(s, ·), which gives c²·H(s, s) + 2c·H(s, w): all but H(w, w).
    """
    s = other.theta - point.theta
    c = (change / widths) @ (s / widths) / nonzero(((s / widths) ** 2).sum())
    return (other.model.jacobian - point.model.jacobian) @ (c * (2 * change - c * s))
