"""Levenberg–Marquardt in a trust region, with geodesic acceleration.

The step minimises the linearised cost within an ellipsoid (Moré, Lecture Notes in Math. 630,
1978). Its axes are the sizes that the parameters have had of late, so that units do not count,
and a parameter that has lost its effect cannot leap away. If that search fails, a second measures
each parameter by the greatest effect that it has had, as MINPACK does.

In a narrow curved valley a straight step soon leaves the floor. So it is bent by the model's
second derivative along it (Transtrum and Sethna, arXiv 1201.5885). That is read off the last two
Jacobians, and costs no call of the model.

Where the residuals are large, Gauss–Newton's steps close in slowly, since they leave out
S = -Σ residual·(the model's Hessian). Near a minimum the same Jacobians give S by a secant update,
as in Dennis, Gay and Welsch's NL2SOL (ACM TOMS 7, 1981).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._kernels.linalg import eigh, svd
from ..._kernels.powers import nonzero
from ..._tracing.loops import iterate
from ..._tracing.pytrees import all_finite, where
from ..._tracing.values import array_module
from .descent import Descent, Monitor
from .objective import Objective, Point, epsilon

_RADIUS = 0.7  # of a parameter's size. At 1 a step could reach 0, where many models degenerate.
_FADING = 0.7  # of a remembered size, each step: with none, a parameter could never cross 0
_MAX_BEND = 0.75  # of the step. Past this the second-order term is no small correction.
_LINEAR = 0.02  # A step that gains this nearly what it promised lets the region outgrow `_RADIUS`.
_FLATTEST = 0.3  # of Gauss–Newton's curvature
_LATE = 0.1  # The search is near a minimum once the best step gains under this share of the cost.
_MAX_ROUNDS = 12  # of Newton's method on the damping, which seldom needs five
# A step that fails though it is this small, in size and in promise, has met a kink in the model.
# No slope vanishes there, so it counts as the minimum if that is within 10% of a standard error.
_TINY, _KINK_REDUCTION = 1e-4, 1e-2


class _Region(NamedTuple):
    radius: Array
    sizes: Array
    length: Array  # of the step to the trial, as a share of the radius
    predicted: Array  # by that step
    reduction: Array  # at the point
    secant: Array  # S


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrustRegion:
    variants: int = 2

    def descend(
        self,
        objective: Objective,
        start: Array,
        variant: Any,
        max_steps: Any,
        monitor: Monitor | None,
    ) -> Descent:
        def step(state: Descent) -> Descent:
            state = _step(objective, state, variant == 0)
            if monitor:
                monitor(state)
            return state._replace(stopped=state.stopped | (state.steps >= max_steps))

        one = array_module(start).ones((), start.dtype)
        region = _Region(
            _RADIUS * one,
            nonzero(abs(start)) / _FADING,
            0 * one,
            0 * one,
            one,
            0 * start * start[:, None],
        )
        end = iterate(lambda state: ~state.stopped, step, Descent.begin(objective, start, region))
        return end._replace(inner=None)


def _step(objective: Objective, state: Descent, by_size: Any) -> Descent:
    """Judge the trial, and propose the next."""
    xp, eps, region = array_module(state.start), epsilon(), state.inner
    before, candidate = state.point, objective.at(state.trial)
    drop, reduction = before.drop_to(candidate), state.after(candidate, candidate).reduction()
    noise = 16 * eps * xp.sqrt(candidate.cost * (candidate.cost + objective.size))
    # Once the cost is too flat to tell, a smaller gradient still can.
    accepted = candidate.is_finite & (
        (drop > 0) | (drop > -noise) & (reduction < region.reduction / 2)
    )
    point, other, reduction = where(
        accepted, (candidate, before, reduction), (before, candidate, region.reduction)
    )
    state = state.after(candidate, point)

    ratio = xp.where(region.predicted > noise, drop / nonzero(region.predicted), 1.0)
    radius = _next_radius(region, xp.where(accepted, ratio, xp.minimum(ratio, 0.0)), by_size)
    radius = xp.where(candidate.is_finite, radius, region.radius * region.length / 4)
    sizes = xp.maximum(abs(point.theta), xp.where(accepted, _FADING, 1.0) * region.sizes)
    effect = (state.max_norms * nonzero(abs(state.start))).max()
    widths = radius * xp.where(by_size, sizes, effect / nonzero(state.max_norms))
    secant, is_telling = _updated(objective, region.secant, point, other)
    is_late = is_telling & (reduction < _LATE * point.cost)
    trial, length, predicted = _propose(objective, point, other, widths, where(is_late, secant))

    variance = point.cost / objective.total
    is_tiny = (region.radius * region.length < _TINY) & (region.predicted < _TINY * variance)
    is_at_kink = ~accepted & candidate.is_finite & is_tiny
    is_close = objective.is_close(point, reduction) | is_at_kink & (
        reduction < _KINK_REDUCTION * variance
    )
    is_exact = reduction <= 0.05 * eps * point.cost + objective.last_digit(point)
    is_stuck = ~accepted & (is_close | is_at_kink | (radius < eps)) | (trial == point.theta).all()
    ended = is_exact | is_stuck | ~point.is_finite
    region = _Region(radius, sizes, length, predicted, reduction, secant)
    return state._replace(trial=trial, converged=ended & is_close, stopped=ended, inner=region)


def _next_radius(region: _Region, ratio: Array, by_size: Any) -> Array:
    """`ratio` is the share of its promise that the last step kept."""
    xp, taken = array_module(ratio), region.radius * region.length
    larger = xp.where(
        abs(ratio - 1) < _LINEAR,
        xp.maximum(region.radius, 6 * taken),
        xp.minimum(xp.maximum(region.radius, 3 * taken), xp.where(by_size, _RADIUS, np.inf)),
    )
    smaller = taken * xp.where(ratio < -1, 0.25, 0.5)
    return xp.where(ratio > 0.75, larger, xp.where(ratio < 0.25, smaller, region.radius))


def _updated(
    objective: Objective, secant: Array, point: Point, other: Point
) -> tuple[Array, Array]:
    """S, and whether the old one foretold this step better than none would have."""
    xp, s, units = array_module(point), other.theta - point.theta, nonzero(point.column_norms)
    influence = point.residuals * objective.loss.terms(point.residuals)[1]
    wanted = influence @ (point.jacobian - other.jacobian)
    is_telling = (((wanted - secant @ s) / units) ** 2).sum() < ((wanted / units) ** 2).sum()
    # An old S that is too large dates from larger residuals.
    secant = secant * xp.where(
        is_telling, 1.0, xp.minimum(1, abs(wanted @ s) / nonzero(abs(s @ secant @ s)))
    )
    miss, across = wanted - secant @ s, (point.r_factor @ s) @ point.r_factor
    across = across / nonzero(across @ s)
    half = (miss - (miss @ s) * across / 2) * across[:, None]
    is_known = other.is_finite & all_finite(half)
    return where(is_known, secant + half + half.T), is_known & is_telling


class _Damped(NamedTuple):
    """The least ‖A·step - b‖ with ‖step‖ ≤ 1: step = (AᵀA + S + damping)⁻¹·Aᵀb."""

    step: Array
    root: Array  # of (AᵀA + S + damping)⁻¹, as rootᵀ·root
    length: Array  # of the step as it would be with no S

    @classmethod
    def solve(cls, matrix: Array, b: Array, secant: Array) -> "_Damped":
        """By Newton's method on 1/‖step‖ = 1, which is nearly linear in the damping."""
        left, values, right = svd(matrix)
        unit = nonzero(values[0])
        pull, squares = b @ left / unit * values / unit, (values / unit) ** 2

        def length(damping: Array) -> Array:
            return ((pull / (squares + damping)) ** 2).sum() ** 0.5

        def raised(loop: tuple[Any, Array]) -> tuple[Any, Array]:
            rounds, damping = loop
            shares = (pull / (squares + damping) / length(damping)) ** 2
            return rounds + 1, damping + (length(damping) - 1) / (
                shares / (squares + damping)
            ).sum()

        least = array_module(pull).maximum((abs(pull) - squares).max(), (50 * epsilon()) ** 2)
        _, damping = iterate(
            lambda loop: (loop[0] < _MAX_ROUNDS) & (length(loop[1]) > 1.05), raised, (0, least)
        )
        root = right / ((squares + damping) ** 0.5 * unit)[:, None]
        # With the identity added, no direction of S may flatten the cost past `_FLATTEST`.
        stiffness, axes = eigh(root @ secant @ root.T)
        shrinking = array_module(pull).maximum(1 + stiffness, _FLATTEST) ** -0.5
        turn = (axes * shrinking).T
        step = turn @ (pull * unit / (squares + damping) ** 0.5) @ (turn @ root)
        return cls(step, turn @ root, length(damping))


class _Straight(NamedTuple):
    change: Array
    is_free: Array
    damped: _Damped  # for the free parameters, in units of their widths
    is_settled: Array


def _propose(
    objective: Objective, point: Point, other: Point, widths: Array, secant: Array
) -> tuple[Array, Array, Array]:
    """The next trial, the length of the step to it, and what that promises."""
    xp, straight = array_module(point), _straight_step(objective, point, widths, secant)
    change, free_widths = straight.change, widths * straight.is_free
    length = ((change / nonzero(widths)) ** 2).sum() ** 0.5
    bend = _second_derivative(point, other, change, nonzero(widths))
    pull = (bend * objective.loss.curvatures(point.residuals)) @ point.jacobian
    correction = -(straight.damped.root @ (pull * free_widths)) @ straight.damped.root / 2
    is_usable = other.is_finite & ((correction**2).sum() ** 0.5 < _MAX_BEND * length)
    trial = point.theta + change + xp.where(is_usable, correction, 0.0) * free_widths
    # A sum may fall a rounding short of the bound that it aims at.
    for bound in (objective.low, objective.high):
        trial = xp.where(change == bound - point.theta, bound, trial)
    moved = point.r_factor @ change
    predicted = moved @ (2 * point.qt_b - moved) - change @ secant @ change
    return objective.within_bounds(trial), xp.clip(length, straight.damped.length, 1), predicted


def _straight_step(objective: Objective, point: Point, widths: Array, secant: Array) -> _Straight:
    """A parameter that would pass a bound stays there, and the others' step is found again."""
    xp = array_module(point)
    capacity = xp.stack([objective.low - point.theta, objective.high - point.theta])
    # A model often degenerates on a bound, and traps the search. So early steps stop short of it.
    is_far = abs(capacity) * point.column_norms > 1e-3 * point.cost**0.5
    is_early = (point.qt_b**2).sum() > 0.1 * point.cost
    low, high = xp.where(is_far & is_early, _RADIUS * capacity, capacity)

    def solve(last: _Straight) -> _Straight:
        held, free_widths = last.change * ~last.is_free, widths * last.is_free
        matrix, b = point.r_factor * free_widths, point.qt_b - point.r_factor @ held
        damped = _Damped.solve(matrix, b, secant * free_widths * free_widths[:, None])
        change = held + free_widths * damped.step
        is_inside = ~((change < low) | (change > high))
        return _Straight(
            xp.clip(change, low, high), last.is_free & is_inside, damped, is_inside.all()
        )

    zeros = xp.zeros_like(widths)
    blank = _Damped(zeros, xp.zeros_like(secant), zeros[0])
    first = _Straight(zeros, ~point.active, blank, xp.zeros((), bool))
    return iterate(lambda last: ~last.is_settled, solve, first)


def _second_derivative(point: Point, other: Point, change: Array, widths: Array) -> Array:
    """H(v, v) for the step v = a·s + w, with s the way to the other point, and w across it.

    The change in the Jacobian is H(s, ·), which gives a²·H(s, s) + 2a·H(s, w): all but H(w, w).
    """
    s = other.theta - point.theta
    a = (change / widths) @ (s / widths) / nonzero(((s / widths) ** 2).sum())
    return (other.jacobian - point.jacobian) @ (a * (2 * change - a * s))
