"""The two-sided derivative, as a quadrature rule on evenly spaced values of s.

On the whole line, the derivative of order α multiplies exp(iωx) by |ω|^α·(even + i·odd·sign ω).
For left·D₊ + right·D₋ that has even = (left + right)·cos(πα/2) and odd = (left - right)·sin(πα/2).
Riesz's derivative has even = -1 and odd = 0, so nothing is singular at order 1. On the interval,

    D y(x) = ∫₀¹ K(x - ξ)·(y(ξ) - y(x)) dξ - κ₊·x^-α·(y(x) - y(0)) - κ₋·w^-α·(y(x) - y(1)).

The integral is a finite part, with K(z) = α·κ±·|z|^(-1-α) for ±z > 0. The other terms are the rest
of the line, where y keeps its end values. In the variable s, with σ = s(ξ),

    K(x - ξ) dξ = K(s - σ)·R(σ) dσ,    R = |(s - σ)/(x - ξ)|^(1+α)·dξ/dσ,

and R is smooth through σ = s. So the rule replaces R·(y(ξ) - y(x)) by its sinc series, and
integrates that against K exactly. Its weights are the derivative of sinc at the integers,

    W_k = 1/π·∫₀^π ω^α·(even·cos kω - odd·sin kω) dω.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._kernels.powers import inverse_factorial
from ..._kernels.quadrature import tabulated
from ..._kernels.shapes import AtNodes, AtPoints, PerOrder
from .nodes import Position
from .series import EndBehaviour

# These reach rounding in the slowest case of `_scaled_weights`, which is k = 1 at order 2.
_TAYLOR_TERMS, _LAGUERRE_POINTS = 30, 64


class FourierSymbol(NamedTuple):
    """|ω|^order·(even + i·odd·sign ω), where even is negative."""

    order: PerOrder
    even: PerOrder
    odd: PerOrder

    def exponents(self) -> tuple[PerOrder, PerOrder]:
        """The a and b for which the derivative of x^a·w^b is constant.

        They solve a + b = order and left·sin πb = right·sin πa.
        """
        skew = jnp.arctan(self.odd / self.even) / np.pi
        return self.order / 2 + skew, self.order / 2 - skew

    def exterior(self) -> tuple[PerOrder, PerOrder]:
        """κ₊ = -left/Γ(1 - α) and κ₋, in a form that is finite at order 1."""
        angle, gamma = np.pi * self.order / 2, 1 / inverse_factorial(self.order - 1)
        mean, skew = self.even * jnp.sin(angle), self.odd * jnp.cos(angle)
        return -gamma / np.pi * (mean + skew), -gamma / np.pi * (mean - skew)


class Quadrature(NamedTuple):
    """The rule for D y at some of its own points, the targets. Each row is scaled to about 1."""

    points: Position
    targets: slice
    weights: Float[Array, "orders targets points"]
    is_target: Bool[Array, "targets points"]
    to_first: Float[Array, "orders targets"]  # the factor of y(x) - y(0)
    to_last: Float[Array, "orders targets"]

    @classmethod
    def of(
        cls,
        symbol: FourierSymbol,
        points: Position,
        density: AtPoints,
        targets: slice,
        log_scale: Float[Array, "orders targets"],
    ) -> "Quadrature":
        """The rule on `points` with `density` of them for each unit of t, times exp(log_scale)."""
        at, alpha = points.part(targets), symbol.order[:, None]
        # The barrier keeps XLA from computing whole matrices of constants while it compiles.
        x, w, index = lax.optimization_barrier((points.x, points.w, np.arange(len(density))))
        gaps = jnp.where(at.t[:, None] < 0, x - x[targets, None], w - w[targets, None])
        k = index[targets, None] - index
        gaps = jnp.where(k == 0, 1.0, jnp.abs(gaps))
        row_scale, exponent = (masked(one[..., None], k == 0) for one in (log_scale, alpha))
        powers = jnp.exp(row_scale - exponent * jnp.log(gaps))
        steps = points.x * points.w / density
        weights = _scaled_weights(symbol, len(index))[:, k + len(index) - 1] * powers
        from_first, from_last = symbol.exterior()
        return cls(
            points,
            targets,
            weights * (steps / gaps),
            k == 0,
            -from_first[:, None] * jnp.exp(log_scale - alpha * at.log_x),
            -from_last[:, None] * jnp.exp(log_scale - alpha * at.log_w),
        )

    def apply(self, ends: EndBehaviour, v: AtNodes) -> AtNodes:
        """D y at the targets, from v at all the points."""
        from_first, from_last = ends.departures(self.points, v)
        first, last = from_first[:, self.targets], from_last[:, self.targets]
        differences = jnp.where(
            self.points.t[self.targets, None] < 0,
            from_first[:, None, :] - first[:, :, None],
            from_last[:, None, :] - last[:, :, None],
        )
        inside = masked(self.weights * differences, self.is_target).sum(axis=-1)
        return inside + self.to_first * first + self.to_last * last

    def diagonal(self) -> Float[Array, "orders targets"]:
        """The factor of y at each target in its own row."""
        return self.to_first + self.to_last - masked(self.weights, self.is_target).sum(axis=-1)


def masked(terms: Array, is_unused: Array | np.ndarray) -> Array:
    """The terms, with 0 where they are unused, for a long sum here or in a reverse derivative.

    XLA hands such a sum to YNNPACK, with all the arithmetic that leads up to it. In jaxlib 0.10.2 a
    long chain of that can crash, or give a wrong result (JAX issues 39103 and 39257). A `where`
    ends the chain.
    """
    return jnp.where(is_unused, 0.0, terms)


def _scaled_weights(symbol: FourierSymbol, count: int) -> Float[Array, "orders offsets"]:
    """|k|^(1+α)·W_k for |k| < count, with 0 at k = 0, where the difference of y is 0.

    The path of the integral is moved onto the two vertical half-lines above its ends:

        k^(1+α)/π·∫₀^π ω^α·exp(ikω) dω = Γ(1 + α)/π·i^(1+α) - i·(-1)^k·(πk)^α/π·J_k(α),

    where J_k(α) = ∫₀^∞ (1 + iu/(πk))^α·exp(-u) du.
    """
    alpha, k = symbol.order[:, None], np.arange(1, count)
    series = alpha ** np.arange(_TAYLOR_TERMS) @ _taylor_coefficients(count)
    real, imaginary = jnp.split(series, 2, axis=1)
    factor = (-1.0) ** k / np.pi * jnp.exp(alpha * np.log(np.pi * k))
    even, odd = symbol.even[:, None] * factor * imaginary, symbol.odd[:, None] * factor * real
    from_first, from_last = (alpha * one[:, None] for one in symbol.exterior())
    parts = (from_last + even - odd)[:, ::-1], jnp.zeros_like(alpha), from_first + even + odd
    return jnp.concatenate(parts, axis=1)


@tabulated
def _taylor_coefficients(count: int) -> Float[np.ndarray, "terms 2*offsets"]:
    """The Taylor coefficients of J_k in α, for 0 < k < count: the real parts, then the others."""
    u, weights = scipy.special.roots_laguerre(_LAGUERRE_POINTS)
    logs = np.log(1 + 1j * u / (np.pi * np.arange(1, count)[:, None]))
    term, columns = np.ones_like(logs), []
    for m in range(_TAYLOR_TERMS):
        columns.append((term * weights).sum(axis=1))
        term *= logs / (m + 1)
    table = np.stack(columns)
    return np.concatenate([table.real, table.imag], axis=1)
