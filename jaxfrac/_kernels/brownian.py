"""Fractional Brownian motion on steps of 1, and what a rectangle rule misses of its integral."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from .powers import inverse_factorial, positive_power
from .shapes import PerOrder, Scalar


def correlated(
    white: Float[Array, "twice_steps channels"], hurst: Scalar
) -> Float[Array, "steps channels"]:
    """Increments with the exact covariance, from twice as many standard normal numbers.

    The covariance is part of a circulant matrix (Davies and Harte, Biometrika 74, 1987). Its
    symmetric root is the identity at hurst = 1/2, so a path is smooth in `hurst` there too.
    """
    steps = len(white) // 2
    covariance = _covariance(np.arange(steps + 1.0), hurst)
    spectrum = jnp.fft.hfft(covariance, 2 * steps)[: steps + 1, None]
    mixed = jnp.fft.rfft(white, axis=0) * positive_power(spectrum, 0.5)
    return jnp.fft.irfft(mixed, 2 * steps, axis=0)[:steps]


def _covariance(lag: np.ndarray, hurst: Scalar) -> Float[Array, " lags"]:
    """((k + 1)^2H - 2k^2H + (k - 1)^2H)/2, in a form that does not cancel at a large lag k."""
    k = np.maximum(lag, 2)
    mean, half_gap = hurst * np.log1p(-(k**-2)), 2 * hurst * np.arctanh(1 / k)
    far = k ** (2 * hurst) * (
        jnp.expm1(mean) * jnp.cosh(half_gap) + 2 * jnp.sinh(half_gap / 2) ** 2
    )
    return jnp.where(lag == 0, 1.0, jnp.where(lag == 1, 2 ** (2 * hurst - 1) - 1, far))


def missed_deviation(order: PerOrder, hurst: Scalar) -> PerOrder:
    """Of ∫ (1 - t)^(γ-1) dW/Γ(γ) over the newest step, given W's increment there; with a sign.

    For white noise it is exact, and makes the hybrid scheme of Bennedsen, Lunde and Pakkanen
    (Finance Stoch. 21, 2017). Otherwise it is exact at γ = 1, and as γ + hurst falls to 1.
    """
    log_pole = gammaln(2 * hurst + 1) + gammaln(1 - hurst) - gammaln(hurst)
    pole = jnp.exp(log_pole / 2) * (1 - hurst) / hurst
    return (
        pole
        * (1 - order)
        * inverse_factorial(order)
        * positive_power(2 * (order + hurst - 1), -0.5)
    )
