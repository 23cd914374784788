"""The cost of a model, and its linearisation at a point.

With priors the cost is χ² + s²·Σ((θ - mean)/sd)², where s² is the observations' variance. If that is
unknown, each step takes it as χ²/n at the last point, and so lowers n·ln χ² + Σ((θ - mean)/sd)²:
the likelihood is maximised in θ and s together.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._kernels.linalg import svd, triangularise
from ..._kernels.powers import nonzero
from ..._tracing.pytrees import all_finite, where
from ..._tracing.values import array_module, working_dtype
from .losses import Loss
from .observations import Observations
from .parameters import Priors


def epsilon() -> float:
    """Of the model's arithmetic."""
    return float(np.finfo(working_dtype()).eps)


class Point(NamedTuple):
    """The objective at θ. Where the model is not finite, the misfit is infinite and the rest 0."""

    theta: Array
    misfit: Array  # χ², or what the loss puts in its place
    penalty: Array  # of the priors
    variance: Array  # s²
    values: Array
    status: Array
    residuals: Array  # whitened
    jacobian: Array  # of the whitened model
    r_factor: Array  # with `qt_b`: the square system whose solution is the Gauss–Newton step
    qt_b: Array
    active: Array  # on a bound, and pressed against it

    @property
    def cost(self) -> Array:
        return self.misfit + self.variance * self.penalty

    @property
    def is_finite(self) -> Array:
        return self.misfit < np.inf

    @property
    def column_norms(self) -> Array:
        """The norm of each column of the Jacobian."""
        return (self.r_factor**2).sum(axis=0) ** 0.5

    @property
    def gradient(self) -> Array:
        """The gradient of the cost, in the unpinned parameters."""
        return -2 * self.qt_b @ self.r_factor * ~self.active

    def drop_to(self, other: "Point") -> Array:
        return self.misfit - other.misfit + self.variance * (self.penalty - other.penalty)

    def reduction(self, column_norms: Array) -> Array:
        """By how much the Gauss–Newton step promises to lower the cost.

        It leaves out a direction that moves the model by a mere rounding of these `column_norms`.
        """
        left, values, _ = svd(self.r_factor / nonzero(column_norms) * ~self.active)
        return ((self.qt_b @ left) ** 2 * is_resolved(values)).sum()


def is_resolved(singular_values: Array) -> Array:
    """Which directions of a Jacobian with unit columns stand clear of rounding."""
    return singular_values > epsilon() ** 0.55


class Objective(NamedTuple):
    """A cost to minimise within bounds."""

    model: Any  # a `Model` or a `PlainModel`
    observations: Observations
    loss: Loss
    priors: Priors | None
    low: Array
    high: Array

    def linearise(self, theta: Array) -> tuple[Array, Array, Array]:
        """The model's values, the Jacobian of their whitened form, and the status."""
        values, unweighted, status, _ = self.model.linearise(theta)
        values = where(self.observations.present, values)
        return values, self.loss.weighing(self.observations, values).whiten(unweighted), status

    def compare(self, values: Array) -> tuple[Array, Array]:
        """The whitened residuals, and the misfit."""
        residuals = self.loss.weighing(self.observations, values).whiten(
            self.observations.y - values
        )
        return residuals, self.loss.misfit(self.observations, values, residuals)

    def variance(self, misfit: Array) -> Any:
        is_known = self.loss.is_absolute
        return array_module(misfit).ones_like(misfit) if is_known else misfit / self.total

    def penalty(self, theta: Array) -> Array:
        return (self.priors.residuals(theta) ** 2).sum() if self.priors else 0 * theta.sum()

    def with_priors(self, jacobian: Array, variance: Array) -> Array:
        """With a row for each parameter below those of the observations."""
        if not self.priors:
            return jacobian
        xp = array_module(jacobian, variance, self.priors)
        return xp.concatenate([jacobian, xp.diag(variance**0.5 / self.priors.sd)])

    def gradient(self, theta: Array, variance: Array | None = None) -> Array:
        """The gradient of the cost; by default with the variance at θ itself."""
        values, jacobian, _ = self.linearise(theta)
        residuals, misfit = self.compare(values)
        pull = (residuals * self.loss.terms(residuals)[1]) @ jacobian
        if self.priors:
            variance = self.variance(misfit) if variance is None else variance
            pull += variance * self.priors.residuals(theta) / self.priors.sd
        return -2 * pull

    def at(self, theta: Array) -> Point:
        """Everything that a step needs."""
        values, jacobian, status = self.linearise(theta)
        (residuals, misfit), penalty = self.compare(values), self.penalty(theta)
        is_finite = all_finite((misfit, penalty, (jacobian**2).sum()))
        values, jacobian, residuals, variance, penalty = where(
            is_finite, (values, jacobian, residuals, self.variance(misfit), penalty)
        )
        b, matrix = self.loss.as_least_squares(residuals, jacobian)
        if self.priors:
            wishes = where(is_finite, variance**0.5 * self.priors.residuals(theta))
            b = array_module(b, wishes).concatenate([b, wishes])
        r_factor, qt_b = triangularise(self.with_priors(matrix, variance), b)
        downhill = qt_b @ r_factor
        active = (theta <= self.low) & (downhill <= 0) | (theta >= self.high) & (downhill >= 0)
        misfit = where(is_finite, misfit, np.inf)
        point = theta, misfit, penalty, variance, values, status, residuals, jacobian
        return Point(*point, r_factor, qt_b, active)

    def nowhere(self, theta: Array) -> Point:
        """What a search holds before its first point."""
        xp, size, count = array_module(theta), len(theta), len(self.observations.y)
        zero, zeros = xp.zeros((), theta.dtype), xp.zeros(count)
        point = theta, zero + np.inf, zero, zero, zeros, xp.zeros((), np.int32), zeros
        system = xp.zeros((count, size)), xp.zeros((size, size)), xp.zeros(size)
        return Point(*point, *system, xp.zeros(size, bool))

    def deviance(self, misfit: Array, penalty: Any = 0.0) -> Array:
        """-2·log likelihood, less a constant that depends on the data alone."""
        if self.loss.is_absolute:
            return misfit + penalty
        xp, count = array_module(misfit, self.observations), self.total
        return count * xp.log(xp.maximum(misfit / count, np.finfo(misfit.dtype).tiny)) + penalty

    def rms(self, values: Array) -> Array:
        return (((self.observations.y - values) ** 2).sum() / self.total) ** 0.5

    @property
    def total(self) -> Array:
        """How many observations there are."""
        return self.observations.present.sum().clip(1)

    def count_known(self) -> Array:
        """How many numbers can be fitted. Priors add to them only if the scatter is known."""
        count, priors = self.observations.present.sum(), self.priors
        return count + (priors.sd < np.inf).sum() if priors and self.loss.is_absolute else count

    @property
    def size(self) -> Array:
        """The sum of squares of the data themselves."""
        observations = self.loss.weighing(self.observations, self.observations.y)
        return (observations.whiten(observations.y) ** 2).sum()

    def last_digit(self, point: Point) -> Array:
        """The misfit that a few roundings of y and of θ would cause."""
        return (4 * epsilon()) ** 2 * (self.size + ((point.column_norms * point.theta) ** 2).sum())

    def rounding(self, point: Point) -> Array:
        """A misfit this small is that of an exact fit, by a model that loses half its digits."""
        eps = epsilon()
        lost = eps**0.9 * self.size if eps < 1e-10 else 8 * eps * point.cost + eps**1.5 * self.size
        return lost + 16 * self.last_digit(point)

    def is_close(self, point: Point, reduction: Array) -> Array:
        """Whether the minimum lies within 0.3% of a standard error, or the fit is all but exact."""
        return point.is_finite & (
            reduction <= 1e-5 * point.cost / self.total + self.rounding(point)
        )

    def within_bounds(self, theta: Array) -> Array:
        return array_module(theta, self.low).clip(theta, self.low, self.high)
