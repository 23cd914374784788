"""The cost that a fit minimises, and its Gauss–Newton model at a point.

W whitens the n observations y: it divides by sigma, or by the Cholesky factor of y's covariance.
For the model f, the residuals are r = W·(y - f(θ)) and the Jacobian is J = W·∂f/∂θ. Then

    cost = misfit(r) + s²·penalty,    penalty = Σ ((θ - mean)/sd)²,    low ≤ θ ≤ high,

where the misfit is χ² = ‖r‖² or another of `losses.py`, and the penalty is that of the priors. s²
is the variance of a whitened observation, which is 1 if sigma is absolute. Otherwise each step
takes s² = misfit/n at the last point, and so lowers n·ln(misfit) + penalty: the likelihood is
maximised in θ and s together.

Near a point, cost(θ + step) ≈ ‖A·step - b‖² + constant. A and b are J and r, reweighted by the
loss, with a row below for each prior. A = Q·R reduces that to the square system R·step = Qᵀb.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._kernels.linalg import svd, triangularise
from ..._kernels.powers import nonzero
from ..._tracing.pytrees import Node, all_finite, where
from ..._tracing.values import array_module
from .losses import Loss
from .model import Model, PlainModel, epsilon
from .observations import Observations
from .parameters import Priors


class Whitened(NamedTuple):
    """The model at one θ, beside the observations."""

    values: Array  # f(θ), with 0 where the observation is missing
    residuals: Array  # r
    jacobian: Array  # J
    status: Array


class GaussNewton(NamedTuple):
    """The system R·step = Qᵀb, whose solution is the Gauss–Newton step."""

    r_factor: Array
    qt_b: Array
    active: Array  # whether each parameter is on a bound that the gradient presses it against

    @property
    def gradient(self) -> Array:
        """The projected gradient of the cost: -2·Aᵀb, with 0 for each active bound."""
        return -2 * self.qt_b @ self.r_factor * ~self.active

    def reduction(self, scales: Array) -> Array:
        """The predicted reduction of the cost by the Gauss–Newton step in the free parameters.

        Directions are left out if rounding hides them once A's columns are divided by `scales`.
        """
        left, values, _ = svd(self.r_factor / nonzero(scales) * ~self.active)
        return ((self.qt_b @ left) ** 2 * is_resolved(values)).sum()


def is_resolved(singular_values: Array) -> Array:
    """Which singular values of a Jacobian with unit columns stand clear of rounding.

    AᵀA has their squares, so the threshold is near √ε.
    """
    return singular_values > epsilon() ** 0.55


class Point(NamedTuple):
    """The objective at θ. Where the model is not finite, the misfit is infinite and the rest 0."""

    theta: Array
    misfit: Array
    penalty: Array
    variance: Array  # s²
    model: Whitened
    system: GaussNewton

    @property
    def cost(self) -> Array:
        return self.misfit + self.variance * self.penalty

    @property
    def is_finite(self) -> Array:
        return self.misfit < np.inf

    @property
    def column_norms(self) -> Array:
        """The norm of each column of A: how strongly each parameter moves the model."""
        return (self.system.r_factor**2).sum(axis=0) ** 0.5


class Objective(Node):
    """A cost to minimise within bounds."""

    model: Model | PlainModel  # A `Fit` stores its objective with None here.
    data: Observations
    loss: Loss
    priors: Priors | None
    low: Array
    high: Array

    @property
    def count(self) -> Array:
        """n, the number of observations that are present, or 1 if none is."""
        return self.data.present.sum(axis=-1).clip(1)

    def count_known(self) -> Array:
        """How many parameters can be determined: n, plus one per prior if sigma is absolute."""
        count, priors = self.data.present.sum(), self.priors
        return count + (priors.sd < np.inf).sum() if priors and self.loss.is_absolute else count

    def linearise(self, theta: Array) -> tuple[Array, Array, Array]:
        """f(θ), J, and the status of the model's solves."""
        values, unweighted, status, _ = self.model.linearise(theta)
        values = where(self.data.present, values)
        return values, self.loss.weighted(self.data, values).whiten(unweighted), status

    def compare(self, values: Array) -> tuple[Array, Array]:
        """r and the misfit, for these values of the model."""
        residuals = self.loss.weighted(self.data, values).whiten(self.data.y - values)
        return residuals, self.loss.misfit(self.data, values, residuals)

    def variance(self, misfit: Array) -> Array:
        """s², the variance of a whitened observation."""
        xp = array_module(misfit)
        return xp.ones_like(misfit) if self.loss.is_absolute else misfit / self.count

    def with_priors(self, jacobian: Array, variance: Array) -> Array:
        """The Jacobian with diag(s/sd) below it, if there are priors."""
        if not self.priors:
            return jacobian
        xp = array_module(jacobian, variance, self.priors)
        return xp.concatenate([jacobian, xp.diag(variance**0.5 / self.priors.sd)])

    def gradient(self, theta: Array, variance: Array | None = None) -> Array:
        """-2·(Jᵀψ(r) + s²·(mean - θ)/sd²), by default with the s² of θ itself.

        Unlike `GaussNewton.gradient` this needs no QR factorisation, so it can be differentiated.
        """
        values, jacobian, _ = self.linearise(theta)
        residuals, misfit = self.compare(values)
        downhill = self.loss.influence(residuals) @ jacobian
        if self.priors:
            variance = self.variance(misfit) if variance is None else variance
            downhill += variance * self.priors.residuals(theta) / self.priors.sd
        return -2 * downhill

    def at(self, theta: Array) -> Point:
        """Evaluate the model and its Jacobian at θ, and form the Gauss–Newton system."""
        values, jacobian, status = self.linearise(theta)
        residuals, misfit = self.compare(values)
        penalty = (self.priors.residuals(theta) ** 2).sum() if self.priors else 0 * theta.sum()
        is_finite = all_finite((misfit, penalty, (jacobian**2).sum()))
        model = Whitened(*where(is_finite, (values, residuals, jacobian)), status)
        variance, penalty = where(is_finite, (self.variance(misfit), penalty))
        b, matrix = self.loss.as_least_squares(model.residuals, model.jacobian)
        if self.priors:
            prior_rows = where(is_finite, variance**0.5 * self.priors.residuals(theta))
            b = array_module(b, prior_rows).concatenate([b, prior_rows])
        r_factor, qt_b = triangularise(self.with_priors(matrix, variance), b)
        downhill = qt_b @ r_factor
        active = (theta <= self.low) & (downhill <= 0) | (theta >= self.high) & (downhill >= 0)
        misfit, system = where(is_finite, misfit, np.inf), GaussNewton(r_factor, qt_b, active)
        return Point(theta, misfit, penalty, variance=variance, model=model, system=system)

    def placeholder(self, theta: Array) -> Point:
        """A point of infinite misfit, which a search holds until it has evaluated its start."""
        xp, size, count = array_module(theta), len(theta), len(self.data.y)
        zero, zeros = xp.zeros((), theta.dtype), xp.zeros(count)
        model = Whitened(zeros, zeros, xp.zeros((count, size)), status=xp.zeros((), np.int32))
        system = GaussNewton(xp.zeros((size, size)), xp.zeros(size), active=xp.zeros(size, bool))
        return Point(theta, zero + np.inf, penalty=zero, variance=zero, model=model, system=system)

    def deviance(self, misfit: Array, penalty: Array | float = 0.0) -> Array:
        """-2·ln(likelihood) up to a constant: misfit, or n·ln(misfit/n), plus the penalty."""
        if self.loss.is_absolute:
            return misfit + penalty
        xp, count = array_module(misfit, self.data), self.count
        return count * xp.log(xp.maximum(misfit / count, np.finfo(misfit.dtype).tiny)) + penalty

    def total_deviance(self, point: Point) -> float:
        """The deviance of a known point, with its penalty."""
        return float(self.deviance(point.misfit, point.penalty))

    def rms(self, point: Point) -> Array:
        """The root mean square of y - f(θ), unweighted."""
        return (((self.data.y - point.model.values) ** 2).sum() / self.count) ** 0.5

    @property
    def data_scale(self) -> Array:
        """‖W·y‖², to which rounding errors in the misfit are relative."""
        return (self.loss.weighted(self.data, self.data.y).whiten(self.data.y) ** 2).sum()

    def rounding(self, point: Point) -> Array:
        """The misfit that a few units in the last place of y and of θ would cause."""
        of_theta = ((point.column_norms * point.theta) ** 2).sum()
        return (4 * epsilon()) ** 2 * (self.data_scale + of_theta)

    def absolute_tol(self, point: Point) -> Array:
        """The misfit of an exact fit, by a model that loses half of its digits.

        Single precision cannot spare half, so there the model may lose a quarter, and the
        rounding of the cost itself is added.
        """
        eps, scale = epsilon(), self.data_scale
        lost = eps**0.9 * scale if eps < 1e-10 else 8 * eps * point.cost + eps**1.5 * scale
        return lost + 16 * self.rounding(point)

    def is_close(self, point: Point, reduction: Array) -> Array:
        """The test of convergence, on the predicted reduction of the Gauss–Newton step.

        A reduction of 1e-5·cost/n puts the minimum within 0.3% of a standard error.
        """
        tol = 1e-5 * point.cost / self.count + self.absolute_tol(point)
        return point.is_finite & (reduction <= tol)

    def within_bounds(self, theta: Array) -> Array:
        return array_module(theta, self.low).clip(theta, self.low, self.high)
