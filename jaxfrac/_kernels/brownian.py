"""Fractional Brownian motion B on steps of 1, and what a rectangle rule misses of its integral.

With K(u) = u^(γ-1)/Γ(γ), the rule gives ∫ K(n - t) dB(t) as if B were linear on each step. What it
misses lies mostly in the newest step. With the bridge β(u), which is B(n - u) less that step's
chord, the missed part is

    N = (γ - 1)/Γ(γ) · ∫ u^(γ-2)·β(u) du    over [0, 1].

N is its conditional mean, given all the increments, plus a remainder that is independent of them
and takes a second draw. For white noise the mean is 0, and this is the hybrid scheme of Bennedsen,
Lunde and Pakkanen (Finance Stoch. 21, 2017). For other noise the mean is correlated with the
rule's sum, so N can lower the variance as well as raise it.

With q = 2·hurst, the conditional mean of B is the kriging interpolant Σ μ_m·|t - m|^q, summed over
the integers m. On the newest step the terms m = n and m = n - 1 are taken exactly, and the others,
which are smooth there, are approximated by a parabola:

    E[β(u) | increments] = μ_n·φ(u) + μ_(n-1)·φ(1 - u) + 6u(1 - u)·A,

where A is the integral of that mean over the step, and φ(u) is u^q - u less the multiple of
u(1 - u) that has the same area.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .powers import inverse_factorial, positive_power
from .quadrature import tanh_sinh
from .shapes import PerOrder, Scalar

_NODE_DENSITY = 5  # The tanh-sinh rule's error is then far below the parabola's.


class BrownianSample(NamedTuple):
    """One path. On each step N is Σ weights·terms."""

    increments: Float[Array, "steps sources"]
    terms: Float[Array, "steps terms sources"]
    weights: Float[Array, "terms orders"]


def white_deviation(order: PerOrder) -> PerOrder:
    """(1 - γ)/(Γ(γ + 1)·√(2γ - 1)): N's standard deviation for white noise, up to its sign.

    The sign keeps it smooth at order 1.
    """
    return (1 - order) * inverse_factorial(order) * positive_power(2 * order - 1, -0.5)


def fractional_sample(
    draws: Float[Array, "draws 2 sources"], hurst: Scalar, order: PerOrder, stride: int
) -> BrownianSample:
    """A path, from 2·`stride` pairs of standard normal numbers a step, for order + hurst > 1.

    The covariance of the increments is part of a circulant matrix (Davies and Harte, Biometrika
    74, 1987). Its symmetric square root is the identity at hurst = 1/2, so the path is that of
    white noise there, and is smooth in `hurst`. A `stride` above 1 gives the same B on steps that
    many times as long, rescaled to steps of 1.
    """
    steps, sources = len(draws) // (2 * stride), draws.shape[-1]
    spectrum = _spectrum(steps * stride, hurst)
    modes = jnp.fft.rfft(draws[:, 0], axis=0) * positive_power(spectrum, 0.5)[:, None]
    if stride > 1:
        sums = jnp.fft.irfft(modes, axis=0).reshape(-1, stride, sources).sum(axis=1)
        modes, spectrum = jnp.fft.rfft(sums, axis=0) / stride**hurst, _spectrum(steps, hurst)

    filters = _kriging_filters(spectrum, hurst)
    weights, variance = _bridge_integral(order, 2 * hurst)
    # The covariance of μ_n, μ_(n-1) and A follows from Parseval's theorem. In a real FFT, every
    # frequency but the first and the last stands for two.
    power = spectrum * np.where(np.arange(steps + 1) % steps, 1.0, 0.5) / steps
    covariance = ((filters.conj().T * power) @ filters).real
    # The remainder has the part of the variance that the conditional mean does not explain.
    remainder = positive_power(variance - jnp.sum(weights * (covariance @ weights), axis=0), 0.5)
    if len(order) == 1:  # With one order, the three terms are summed before the inverse FFT.
        # JAX 0.8 warns as it transposes the product of a complex matrix and a real one.
        filters, weights = filters @ weights.astype(filters.dtype), jnp.ones((1, 1))
    filters = jnp.concatenate([jnp.ones((steps + 1, 1)), filters], axis=1)
    filtered = jnp.fft.irfft(filters[:, :, None] * modes[:, None], axis=0)[:steps]
    return BrownianSample(
        increments=filtered[:, 0],
        terms=jnp.concatenate([filtered[:, 1:], draws[: steps * stride : stride, 1:]], axis=1),
        weights=(order - 1) * inverse_factorial(order) * jnp.vstack([weights, -remainder]),
    )


def _spectrum(steps: int, hurst: Scalar) -> Float[Array, " steps+1"]:
    """The eigenvalues of the circulant covariance matrix of 2·`steps` increments."""
    return jnp.fft.hfft(_covariance(np.arange(steps + 1.0), hurst))[: steps + 1]


def _covariance(lag: np.ndarray, hurst: Scalar) -> Float[Array, " lags"]:
    """((k + 1)^q - 2k^q + |k - 1|^q)/2, the covariance of increments at the lag k.

    It is written in a form that does not cancel at a large lag.
    """
    k = np.maximum(lag, 2)
    mean, half_gap = hurst * np.log1p(-(k**-2)), 2 * hurst * np.arctanh(1 / k)
    ratio = jnp.expm1(mean) * jnp.cosh(half_gap) + 2 * jnp.sinh(half_gap / 2) ** 2
    far = k ** (2 * hurst) * ratio
    return jnp.where(lag == 0, 1.0, jnp.where(lag == 1, 2 ** (2 * hurst - 1) - 1, far))


def _area(q: Scalar) -> Scalar:
    """∫ (u^q - u) du over [0, 1]."""
    return (1 - q) / (2 * (1 + q))


def _kriging_filters(spectrum: Float[Array, " steps+1"], hurst: Scalar) -> Complex[Array, "_ 3"]:
    """The transfer functions from the increments to μ at a step's end and start, and to A.

    μ is half the difference of covariance⁻¹·increments. A is Σ μ_m times the area between
    |t - m|^q and its chord, which away from m is -1/12 of the second derivative.
    """
    steps, q = len(spectrum) - 1, 2 * hurst
    lag, shift = np.arange(steps), np.exp(1j * np.linspace(0, np.pi, steps + 1))
    areas = jnp.where(lag == 0, _area(q), q * (1 - q) / 12 * (lag + 0.5) ** (q - 2))
    to_area = jnp.fft.rfft(jnp.concatenate([areas, areas[::-1]]))
    to_start = (1 - 1 / shift) / 2 * positive_power(spectrum, -1.0)
    return jnp.stack([shift * to_start, to_start, to_area * to_start], axis=1)


def _bridge_integral(order: PerOrder, q: Scalar) -> tuple[Float[Array, "3 orders"], PerOrder]:
    """The weights of μ_n, μ_(n-1) and A in the mean of γ·∫ u^(γ-2)·β(u) du, and its variance.

    `near` and `far` are γ·∫ u^(γ-2)·(v^q - v) du, for v = u and for v = 1 - u. The closed form of
    the second, by the beta function, is 0/0 at γ = 1, so its regular part is found by quadrature.
    """
    rule, margin = tanh_sinh(_NODE_DENSITY), order - (2 - q)
    regular = jnp.expm1(q * rule.log_gaps) * np.exp(-rule.log_nodes) + q
    powers = jnp.exp(rule.log_nodes[:, None] * (order - 1))
    far = 1 - q + order * ((rule.weights * regular) @ powers)
    inverse = 1 / (order - 1 + q)
    near, parabola = (1 - q) * inverse, 6 / (order + 1)
    weights = jnp.stack([near - parabola * _area(q), far - parabola * _area(q), parabola])
    return weights, (margin * far + order * inverse) / (order + margin)


def start_correction(order: PerOrder, hurst: Scalar) -> PerOrder:
    """The fraction c of the first increment to add to the first step, and to take from the second.

    Above order 2 the oldest steps weigh most. By the Euler–Maclaurin formula the rule then loses
    -ζ(-q)·K(n)·K′(n)·(γ - 2)/(2γ - 3) of the variance after n steps, and the correction puts back
    c·K(n)·K′(n). `_area` approximates -ζ(-q): they agree at q = 0, where the loss is largest, and
    `_area` is 0 for white noise, which is left alone. An exponential approximates
    (γ - 2)/(2γ - 3), and is smooth at order 2.
    """
    is_high = order > 2
    ratio = jnp.exp(-0.5 / jnp.where(is_high, order - 2, 1.0)) / 2
    return jnp.where(is_high, _area(2 * hurst) * ratio, 0.0)
