"""The Riemann–Liouville kernel as a sum of exponentials, so that a long memory is a short state.

For 0 < α < 1,  x^(α-1)/Γ(α) = sin(πα)/π · ∫ r^(-α) e^(-rx) dr.  The trapezoidal rule in log r
converges geometrically, and puts the rates r on a geometric ladder. The infinitely many slow rates
sum, power by power of x, to a series that is analytic in α. So for every α > -1 and 0 < x ≤ 1,

    x^(α-1)/Γ(α) = Σ_j w_j·exp(-r_j·x) + Σ_k c_k·x^k/k!.

The rule is that of Beylkin and Monzón, Appl. Comput. Harmon. Anal. 28 (2010).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._tracing.values import working_dtype

DECAYED = 40  # exp(-40) is below rounding


def lumping_error() -> float:
    """A mode counts as not yet decaying while its rate times x is below this."""
    return float(np.finfo(working_dtype()).eps) ** 0.85


def fastest_rate() -> float:
    """Enough to resolve a cell a few roundings wide. Nearer to the start, the rates slide up."""
    return 1e6 / lumping_error()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RateGrid:
    """The rates r_j = slowest·exp(j·step) for j < `count`, and the number of powers of x."""

    log_slowest: float
    step: float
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
        """Of an integral by these rates, relative to its size."""
        return math.exp(-(math.pi**2) / self.step)

    def log_rate(self, index: ArrayLike) -> Array:
        return self.log_slowest + self.step * index  # type: ignore[return-value]

    def rates(self, first: ArrayLike = 0) -> Float[Array, " rates"]:
        """`count` rates, from the rung `first`."""
        # A product keeps the ratios exact, which the weights rely on.
        return jnp.exp(self.log_rate(first)) * np.exp(self.step * np.arange(self.count))

    @property
    def factorials(self) -> np.ndarray:
        """k! for each power k."""
        return np.array([float(math.factorial(k)) for k in range(self.powers)])


class Exponentials(NamedTuple):
    """The weights of x^(α-1)/Γ(α). Each has α's shape, and one more axis."""

    rate_grid: RateGrid
    alpha: Float[Array, "*orders 1"]
    sine: Float[Array, "*orders 1"]  # step·sin(πα)/π
    sums: Float[Array, "*orders k"]  # (-1)^k·Σ_(j<0) w_j·r_j^k / r_0^(k+1-α), from k = -1

    @classmethod
    def of(cls, rate_grid: RateGrid, alpha: Array) -> "Exponentials":
        alpha, step = alpha[..., None], rate_grid.step
        nearest = jnp.round(alpha)
        fraction = alpha - nearest
        sinc = _sinh_ratio(-((np.pi * fraction) ** 2))
        sine = step * (1 - 2 * (nearest % 2)) * fraction * sinc

        # Each sum is geometric. Where k + 1 is the integer nearest α, the sine cancels its pole.
        k = np.arange(-1, rate_grid.powers)
        at_pole = k + 1 == nearest
        regular = (-1.0) ** k * sine / jnp.expm1(step * jnp.where(at_pole, 1, k + 1 - alpha))
        half = step * fraction / 2
        sums = jnp.where(at_pole, sinc * jnp.exp(half) / _sinh_ratio(half**2), regular)
        return cls(rate_grid, alpha, sine, sums)

    def weights(self, first: ArrayLike = 0) -> Float[Array, "*orders rates"]:
        """w_j = step·sin(πα)/π·r_j^(1-α), for the rates from the rung `first`.

        The rungs below `first` are lumped onto it, which holds while its rate times x is tiny.
        """
        rate_grid, indices = self.rate_grid, first + np.arange(self.rate_grid.count)
        largest = math.log(jnp.finfo(self.alpha.dtype).max) - 10
        powers = jnp.exp(jnp.minimum((1 - self.alpha) * rate_grid.log_rate(indices), largest))
        slowest = jnp.exp((1 - self.alpha) * rate_grid.log_slowest)
        skipped = jnp.where(indices == first, self.sums[..., 1:2] * (powers - slowest), 0.0)
        return self.sine * powers + skipped

    def coefficients(self) -> Float[Array, "*orders powers"]:
        """c_k, the slow rates' share."""
        exponents = np.arange(self.rate_grid.powers) + 1 - self.alpha
        return self.sums[..., 1:] * jnp.exp(exponents * self.rate_grid.log_slowest)

    def beyond(self, first: ArrayLike = 0) -> Float[Array, "*orders 1"]:
        """Σ w_j/r_j over the rates too fast for the ladder: their response to a constant."""
        log_rate = self.rate_grid.log_rate(first + self.rate_grid.count)
        return self.sums[..., :1] * jnp.exp(-self.alpha * log_rate)


@jax.custom_jvp
def decayed_sum(
    weights: Float[Array, "*columns points"],
    ages: Float[Array, " points"],
    rates: Float[Array, " rates"],
) -> Float[Array, "*columns rates"]:
    """Σ_p weights_p·exp(-rate·age_p), for each of these constant rates."""
    return weights @ jnp.exp(-ages[:, None] * rates)


@decayed_sum.defjvp
def _decayed_sum_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """From the one table of exponentials. The chain rule would make another for each direction."""
    (weights, ages, rates), (weights_change, ages_change, _) = primals, tangents
    decay = jnp.exp(-ages[:, None] * rates)
    return weights @ decay, weights_change @ decay - rates * ((weights * ages_change) @ decay)


def _sinh_ratio(square: Array) -> Array:
    """sinh(u)/u as a series in u², for |u| ≤ π/2: smooth through 0, in every derivative."""
    total = jnp.ones_like(square)
    for k in range(11, 0, -1):
        total = 1 + total * square / (2 * k * (2 * k + 1))
    return total
