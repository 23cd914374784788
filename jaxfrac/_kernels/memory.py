"""The Riemann–Liouville kernel as a sum of exponentials, so that a long memory is a short state.

For 0 < α < 1,  x^(α-1)/Γ(α) = sin(πα)/π · ∫ r^(-α) e^(-rx) dr.  The trapezoidal rule in log r, of
step h, has a relative error of about exp(-π²/h). Its rates and weights are

    r_j = r_0·exp(jh),    w_j = h·sin(πα)/π·r_j^(1-α).

The terms of the infinitely many slow rates, j < 0, are expanded in powers of x. Each power's
coefficient is then a geometric sum, which is analytic in α. So for 0 < x ≤ 1, and by continuation
for α outside (0, 1) too,

    x^(α-1)/Γ(α) ≈ Σ_(j≥0) w_j·exp(-r_j·x) + Σ_k c_k·x^k/k!,
    c_k = Σ_(j<0) w_j·(-r_j)^k = (-1)^k·h·sin(πα)/π·r_0^(k+1-α)/(exp(h(k + 1 - α)) - 1).

The rule is that of Beylkin and Monzón, Appl. Comput. Harmon. Anal. 28 (2010).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._tracing.values import working_dtype

# A mode has decayed below rounding once its rate times x exceeds this.
DECAYED = 40


def lumping_error() -> float:
    """The r·x below which exp(-rx) counts as 1, so that all such modes can be lumped into one."""
    return float(np.finfo(working_dtype()).eps) ** 0.85


def fastest_rate() -> float:
    """A rate fast enough to resolve a cell that is a few rounding errors wide, for x near 1.

    Nearer to the start, cells can be narrower. There the slowest modes are lumped into one, and as
    many faster ones take their place: see `first` in `Exponentials.weights`.
    """
    return 1e6 / lumping_error()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RateGrid:
    """The rates r_j = r_0·exp(jh) for j < `count`, and the number of terms c_k·x^k/k!."""

    log_slowest: float  # log r_0
    step: float  # h
    count: int
    powers: int

    @classmethod
    def reaching(cls, fastest: float, max_order: int, eps: float) -> "RateGrid":
        """Rates up to `fastest`, for a relative accuracy `eps` and any α ≤ `max_order`."""
        digits = -math.log(eps)
        step = math.pi**2 / (digits + 4)
        # Splitting at a rate near α keeps the series from cancelling when α is large.
        log_slowest = math.log(max(1, max_order / 2))
        count = math.ceil((math.log(fastest) - log_slowest) / step) + 1
        return cls(log_slowest, step, count, int(digits / 2) + 2 * max_order)

    @property
    def error(self) -> float:
        """The relative error of a fractional integral that is taken with these rates."""
        return math.exp(-(math.pi**2) / self.step)

    def log_rate(self, index: ArrayLike) -> Array:
        """log r_j, for j = `index`."""
        return self.log_slowest + self.step * index  # type: ignore[return-value]

    def rates(self, first: ArrayLike = 0) -> Float[Array, " rates"]:
        """The `count` rates from j = `first` on."""
        # The weights rely on the ratio exp(h) between rates. In a product, the rounding of the
        # first rate is common to all of them, and does not change that ratio.
        return jnp.exp(self.log_rate(first)) * np.exp(self.step * np.arange(self.count))

    @property
    def factorials(self) -> np.ndarray:
        """k! for each power k."""
        return np.array([float(math.factorial(k)) for k in range(self.powers)])


class Exponentials(NamedTuple):
    """The w_j and c_k of x^(α-1)/Γ(α). Each array has α's shape, and one more axis."""

    rate_grid: RateGrid
    alpha: Float[Array, "*orders 1"]
    sine: Float[Array, "*orders 1"]  # h·sin(πα)/π
    sums: Float[Array, "*orders k"]  # c_k/r_0^(k+1-α), from k = -1

    @classmethod
    def of(cls, rate_grid: RateGrid, alpha: Array) -> "Exponentials":
        alpha, step = alpha[..., None], rate_grid.step
        nearest = jnp.round(alpha)
        fraction = alpha - nearest
        sinc = _sinh_ratio(-((np.pi * fraction) ** 2))  # sin(u)/u, at u = π·fraction
        sine = step * (1 - 2 * (nearest % 2)) * fraction * sinc

        # Each sum is geometric. Where k + 1 is the integer nearest α, the sine cancels its pole.
        k = np.arange(-1, rate_grid.powers)
        at_pole = k + 1 == nearest
        regular = (-1.0) ** k * sine / jnp.expm1(step * jnp.where(at_pole, 1, k + 1 - alpha))
        half = step * fraction / 2
        sums = jnp.where(at_pole, sinc * jnp.exp(half) / _sinh_ratio(half**2), regular)
        return cls(rate_grid, alpha, sine, sums)

    def weights(self, first: ArrayLike = 0) -> Float[Array, "*orders rates"]:
        """The w_j of the `count` rates from j = `first` on.

        The weights for 0 ≤ j < `first` are added to that of `first`. That is accurate while its
        rate times x is below `lumping_error()`.
        """
        rate_grid, indices = self.rate_grid, first + np.arange(self.rate_grid.count)
        # The cap keeps r_j^(1-α) from overflowing.
        max_exponent = math.log(jnp.finfo(self.alpha.dtype).max) - 10
        powers = jnp.exp(jnp.minimum((1 - self.alpha) * rate_grid.log_rate(indices), max_exponent))
        if isinstance(first, int) and first == 0:  # XLA would not see that nothing is skipped.
            return self.sine * powers
        slowest = jnp.exp((1 - self.alpha) * rate_grid.log_slowest)
        skipped = jnp.where(indices == first, self.sums[..., 1:2] * (powers - slowest), 0.0)
        return self.sine * powers + skipped

    def coefficients(self) -> Float[Array, "*orders powers"]:
        """The c_k, which stand for the rates below r_0."""
        exponents = np.arange(self.rate_grid.powers) + 1 - self.alpha
        return self.sums[..., 1:] * jnp.exp(exponents * self.rate_grid.log_slowest)

    def beyond(self, first: ArrayLike = 0) -> Float[Array, "*orders 1"]:
        """Σ w_j/r_j over j ≥ `first` + `count`: those fast modes' response to a constant 1."""
        log_rate = self.rate_grid.log_rate(first + self.rate_grid.count)
        return self.sums[..., :1] * jnp.exp(-self.alpha * log_rate)


@jax.custom_jvp
def decayed_sum(
    weights: Float[Array, "*columns points"],
    ages: Float[Array, " points"],
    rates: Float[Array, " rates"],
) -> Float[Array, "*columns rates"]:
    """Σ_p weights_p·exp(-rate·age_p), for each rate. The rates are not differentiated."""
    return weights @ jnp.exp(-ages[:, None] * rates)


@decayed_sum.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Reuse the one table of exponentials. The chain rule would form another for each tangent."""
    (weights, ages, rates), (weights_change, ages_change, _) = primals, tangents
    decay = jnp.exp(-ages[:, None] * rates)
    return weights @ decay, weights_change @ decay - rates * ((weights * ages_change) @ decay)


def _sinh_ratio(square: Array) -> Array:
    """sinh(u)/u as a series in u², for |u| ≤ π/2: smooth through 0, in every derivative."""
    total = jnp.ones_like(square)
    for k in range(11, 0, -1):
        total = 1 + total * square / (2 * k * (2 * k + 1))
    return total
