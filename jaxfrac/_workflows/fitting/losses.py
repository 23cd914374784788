"""What a misfit costs.

The robust losses are those of SciPy's `least_squares`: Σ f²·ρ(z), with z = (residual/f)².
"""

from typing import Any

import numpy as np
from jax import Array

from ..._tracing.pytrees import Node
from ..._tracing.values import array_module, is_traced, working_dtype
from ..._types.inputs import as_scalar, show
from .observations import Observations

_ROBUST = ("soft_l1", "huber", "cauchy")
NAMES = ("linear", *_ROBUST, "poisson")


class Loss(Node):
    name: str
    scale: Any  # f
    is_absolute: bool  # the observations' scatter is known, and is not estimated from the residuals

    def __init__(self, name: str, f_scale: Any, absolute_sigma: bool) -> None:
        if name not in NAMES:
            raise ValueError(f"loss={name!r} must be one of {', '.join(map(repr, NAMES))}.")
        scale = as_scalar("f_scale", f_scale)
        if not is_traced(scale) and not 0 < scale < float("inf"):
            raise ValueError(
                f"f_scale={show(scale)} must be positive: the size of an ordinary residual."
            )
        self._set(name=name, scale=scale, is_absolute=bool(absolute_sigma) or name == "poisson")

    def _static(self) -> tuple[str, ...]:
        return ("name", "is_absolute")

    @property
    def is_robust(self) -> bool:
        return self.name in _ROBUST

    @property
    def takes_counts(self) -> bool:
        return self.name == "poisson"

    def weighing(self, observations: Observations, values: Array) -> Observations:
        """A count's variance is its mean, so least squares on these is Fisher's scoring."""
        return (
            observations._replace(sigma=_as_mean(values) ** 0.5)
            if self.takes_counts
            else observations
        )

    def misfit(self, observations: Observations, values: Array, residuals: Array) -> Array:
        """χ², its robust form, or the deviance of counts. The residuals are whitened."""
        if not self.takes_counts:
            return self.terms(residuals)[0].sum()
        xp, counts, means = array_module(observations, values), observations.y, _as_mean(values)
        ratio = means / xp.where(counts > 0, counts, 1.0)
        # Near a ratio of 1 this form keeps its digits, where y·ln(y/mean) + mean - y would not.
        halves = xp.where(counts > 0, counts * (ratio - 1 - xp.log(ratio)), abs(values))
        is_mean = values > xp.where(counts > 0, 0.0, -_min_mean())
        return 2 * xp.where(observations.present, xp.where(is_mean, halves, np.inf), 0.0).sum()

    def terms(self, residuals: Array) -> tuple[Array, Any, Any]:
        """For each residual r: its cost, its weight ρ′, and the slope of its influence ψ = r·ρ′."""
        if not self.is_robust:
            return residuals**2, 1.0, 1.0
        xp, z = array_module(residuals, self), (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            root = xp.sqrt(1 + z)
            rho, weight, curvature = 2 * z / (root + 1), 1 / root, 1 / root**3
        elif self.name == "huber":
            root = xp.sqrt(xp.maximum(z, 1))
            rho = xp.where(z <= 1, z, 2 * root - 1)
            weight = 1 / root
            curvature = xp.where(z <= 1, 1.0, 0.0)
        else:
            rho, weight, curvature = xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2
        return self.scale**2 * rho, weight, curvature

    def curvatures(self, residuals: Array) -> Any:
        """ψ′, kept well above 0 so that a step stays finite."""
        _, weight, curvature = self.terms(residuals)
        return array_module(weight).maximum(curvature, 0.3 * weight) if self.is_robust else 1.0

    def as_least_squares(self, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        """Residuals and a Jacobian with this cost's gradient, and nearly its curvature."""
        if not self.is_robust:
            return residuals, jacobian
        root = self.curvatures(residuals) ** 0.5
        return residuals * self.terms(residuals)[1] / root, jacobian * root[:, None]

    def mean_curvature(self, residuals: Array, present: Array) -> Any:
        """Mean ψ′: how sharp the minimum is, beside that of least squares."""
        count = present.sum()
        mean = (self.terms(residuals)[2] * present).sum() / count
        return array_module(mean).maximum(mean, 1 / count)

    def pseudo_residuals(self, residuals: Array, present: Array, unknowns: int) -> Array:
        """K·ψ/mean ψ′. Taken as plain residuals, they give Huber's covariance of the estimate."""
        if not self.is_robust:
            return residuals
        (_, weight, curvature), count = self.terms(residuals), present.sum()
        mean = self.mean_curvature(residuals, present)
        variance = ((curvature - mean) ** 2 * present).sum() / count
        return (1 + unknowns / count * variance / mean**2) * residuals * weight / mean


def _min_mean() -> float:
    """Of a count. A model that is 0 may come out this far to either side."""
    return float(np.finfo(working_dtype()).eps) ** 0.6


def _as_mean(values: Array) -> Array:
    """Positive, and far enough from 0 for its logarithm's slope to be finite."""
    return array_module(values).maximum(abs(values), _min_mean() ** 3)
