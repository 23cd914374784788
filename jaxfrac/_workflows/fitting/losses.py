"""The misfit: what the whitened residuals r cost.

    linear     Σ r², which is χ²
    robust     Σ f²·ρ(z), with z = (r/f)² and f = `f_scale`
    poisson    2·Σ (y·ln(y/μ) - y + μ), the deviance of counts y whose means μ are the model

The robust losses are those of SciPy's `least_squares`:

    soft_l1    ρ(z) = 2·(√(1 + z) - 1)
    huber      ρ(z) = z up to z = 1, and 2·√z - 1 beyond
    cauchy     ρ(z) = ln(1 + z)

The cost of one residual has the derivative 2ψ, where ψ(r) = r·ρ′(z) is the influence function.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._tracing.pytrees import Node
from ..._tracing.values import array_module, is_traced
from ..._types.inputs import Real, as_scalar, show
from .model import epsilon
from .observations import Observations

_ROBUST = ("soft_l1", "huber", "cauchy")
_NAMES = ("linear", *_ROBUST, "poisson")
# A model whose true value is 0 may be off by ε to this power, and so be slightly negative.
_MEAN_DIGITS = 0.6


class _LossTerms(NamedTuple):
    """A loss and its derivatives, at each residual."""

    cost: Array  # f²·ρ(z)
    weight: Array | float  # ρ′(z)
    curvature: Array | float  # ψ′(r)


class Loss(Node):
    """One of the module's losses, and whether the observations' variance is known."""

    name: str
    scale: Array  # f
    is_absolute: bool  # The observations' variance is known, and not estimated from the residuals.

    _static = ("name", "is_absolute")

    def __init__(self, name: str, f_scale: Real, absolute_sigma: bool) -> None:
        if name not in _NAMES:
            raise ValueError(f"loss={name!r} must be one of {', '.join(map(repr, _NAMES))}.")
        scale = as_scalar("f_scale", f_scale)
        if not is_traced(scale) and not 0 < scale < float("inf"):
            raise ValueError(
                f"f_scale={show(scale)} must be positive: the size of an ordinary residual."
            )
        self._set(name=name, scale=scale, is_absolute=bool(absolute_sigma) or name == "poisson")

    @property
    def is_robust(self) -> bool:
        return self.name in _ROBUST

    @property
    def takes_counts(self) -> bool:
        return self.name == "poisson"

    @property
    def has_known_spread(self) -> bool:
        """Whether the errors use s² = 1. Those of a robust estimate come from the residuals."""
        return self.is_absolute and not self.is_robust

    def weighted(self, data: Observations, values: Array) -> Observations:
        """Give counts the standard deviation √μ, which makes Gauss–Newton Fisher's scoring."""
        return data._replace(sigma=_as_mean(values) ** 0.5) if self.takes_counts else data

    def misfit(self, data: Observations, values: Array, residuals: Array) -> Array:
        """The sum in the module's table. It is infinite if a count has an impossible mean."""
        if not self.takes_counts:
            return self._terms(residuals).cost.sum()
        xp, counts = array_module(data, values), data.y
        ratio = _as_mean(values) / xp.where(counts > 0, counts, 1.0)
        # Near a ratio of 1 this form keeps its digits, where y·ln(y/μ) - y + μ would not.
        halves = xp.where(counts > 0, counts * (ratio - 1 - xp.log(ratio)), abs(values))
        is_mean = values > xp.where(counts > 0, 0.0, -(epsilon() ** _MEAN_DIGITS))
        return 2 * xp.where(data.present, xp.where(is_mean, halves, np.inf), 0.0).sum()

    def _terms(self, residuals: Array) -> _LossTerms:
        if not self.is_robust:
            return _LossTerms(residuals**2, 1.0, 1.0)
        xp, z = array_module(residuals, self), (residuals / self.scale) ** 2
        if self.name == "soft_l1":
            root = xp.sqrt(1 + z)
            return _LossTerms(self.scale**2 * (2 * z / (root + 1)), 1 / root, 1 / root**3)
        if self.name == "huber":
            root = xp.sqrt(xp.maximum(z, 1))
            rho = xp.where(z <= 1, z, 2 * root - 1)
            return _LossTerms(self.scale**2 * rho, 1 / root, xp.where(z <= 1, 1.0, 0.0))
        return _LossTerms(self.scale**2 * xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2)

    def influence(self, residuals: Array) -> Array:
        """ψ(r) for each residual."""
        return residuals * self._terms(residuals).weight

    def curvatures(self, residuals: Array) -> Array | float:
        """max(ψ′, 0.3·ρ′) for each residual. ψ′ alone may be 0 or less, and give no finite step."""
        _, weight, curvature = self._terms(residuals)
        return array_module(weight).maximum(curvature, 0.3 * weight)

    def as_least_squares(self, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        """b = ψ/√c and A = √c·J, for c = `curvatures`. ‖A·step - b‖² has the loss's gradient."""
        if not self.is_robust:
            return residuals, jacobian
        root = array_module(residuals, self).sqrt(self.curvatures(residuals))
        return self.influence(residuals) / root, jacobian * root[:, None]

    def mean_curvature(self, residuals: Array, present: Array) -> Array:
        """The mean of ψ′, at least 1/n: the cost's curvature relative to that of least squares."""
        count = present.sum()
        mean = (present * self._terms(residuals).curvature).sum() / count
        return array_module(mean).maximum(mean, 1 / count)

    def pseudo_residuals(self, residuals: Array, present: Array, unknowns: int) -> Array:
        """K·ψ/mean(ψ′), with K = 1 + (p/n)·var(ψ′)/mean(ψ′)² for p unknowns and n observations.

        Taken as plain residuals, they give Huber's covariance of a robust estimate.
        """
        if not self.is_robust:
            return residuals
        terms, count = self._terms(residuals), present.sum()
        mean = self.mean_curvature(residuals, present)
        variance = ((terms.curvature - mean) ** 2 * present).sum() / count
        return (1 + unknowns / count * variance / mean**2) * residuals * terms.weight / mean


def _as_mean(values: Array) -> Array:
    """|values|, kept far enough from 0 for its logarithm to have a finite derivative."""
    return array_module(values).maximum(abs(values), (epsilon() ** _MEAN_DIGITS) ** 3)
