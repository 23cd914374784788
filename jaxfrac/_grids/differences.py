"""Finite differences of second order, for a spacing h.

With Grünwald's weights g_k = (-1)^k·binomial(α, k), and u = 0 outside the box,

    D₊^α u_i ≈ h^-α·Σ_(k≥0) (α/2·g_k + (1 - α/2)·g_(k-1))·u_(i-k+1).

This is the weighted and shifted formula of Tian, Zhou and Deng, Math. Comp. 84 (2015). At the
orders 1 and 2 it is the usual centred difference.

The integral (-Δ)^s is approximated by the power s of the centred second difference on an unbounded
lattice, which has the symbol λ(θ) = Σ_i 4·sin²(θ_i/2)/h_i² (Ortigueira, Int. J. Math. Math. Sci.
2006; Hao, Zhang and Du, J. Comput. Phys. 424, 2021). Both are Toeplitz matrices, which an FFT of
twice the length applies.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jax.scipy.special import gammaln

from .._kernels.shapes import Scalar
from .._tracing.values import array_module, has_complex
from .axis import Axes, Axis
from .spectral import convolve

# The trapezoidal rule in log t has this step, for an error of exp(-π²/step), about 1e-12. It goes
# so far in log t beyond the times in which heat crosses a spacing and the box.
_LOG_STEP, _LOG_MARGIN = 0.35, 25
# The lattice's heat kernel is found on a ring with this many points beyond four times the axis.
_SPARE_POINTS = 1024


def one_sided_derivative(u: Array, axis: Axis, order: Scalar, side: int) -> Array:
    """D₊u if `side` is 1, and D₋u if it is -1."""
    if side < 0:
        return jnp.flip(one_sided_derivative(jnp.flip(u, axis.place), axis, order, 1), axis.place)
    xp, k = array_module(order, axis.length), np.arange(1, axis.size + 1)
    grunwald = xp.concatenate([np.arange(2), xp.cumprod((k - 1 - order) / k)])  # from k = -1
    weights = (order / 2 * grunwald[1:] + (1 - order / 2) * grunwald[:-1]) / axis.spacing**order
    period = _fast_length(2 * axis.size + 1)
    shifted = xp.roll(xp.pad(weights, (0, period - len(weights))), -1)
    return _toeplitz_product(u, (axis,), axis.along(xp.fft.rfft(shifted)), [period])


def integral_laplacian(u: Array, axes: Axes, ratios: Array, order: Scalar) -> Array:
    """-(-Δ)^(order/2) u. `ratios` holds each axis's spacing over that of the first."""
    periods = [_fast_length(2 * axis.size) for axis in axes]
    if len(axes) == 1:
        spectrum = _riesz_spectrum(periods[0], order)
    else:
        spectrum = _lattice_spectrum(axes, periods, ratios, order / 2)
    return _toeplitz_product(u, axes, -spectrum / axes[0].spacing ** order, periods)


def _fast_length(least: int) -> int:
    """An even length for which the FFT is quick."""
    return 2 * scipy.fft.next_fast_len(-(-least // 2), real=True)


def _toeplitz_product(u: Array, axes: Axes, spectrum: Array, periods: list[int]) -> Array:
    """The convolution of u, padded with zeros to these periods, with a real kernel."""
    if has_complex(u):
        real, imaginary = (
            _toeplitz_product(one, axes, spectrum, periods) for one in (u.real, u.imag)
        )
        return real + 1j * imaginary
    padding = [(0, 0)] * u.ndim
    for axis, period in zip(axes, periods, strict=True):
        padding[axis.place] = (0, period - axis.size)
    u = convolve(jnp.pad(u, padding), list(axes), spectrum, is_real=True)
    return functools.reduce(lambda u, axis: axis.part(u, 0, axis.size), axes, u)


def _even_spectrum(half: Array) -> Array:
    """The real FFT along the last axis of an even kernel, given from 0 to half of its period."""
    xp = array_module(half)
    return xp.fft.rfft(xp.concatenate([half, half[..., -2:0:-1]], axis=-1)).real


def _inverse_gamma(a: Scalar) -> Scalar:
    return jnp.exp(-gammaln(a)) if array_module(a) is jnp else np.exp(-math.lgamma(a))


def _riesz_spectrum(period: int, order: Scalar) -> Array:
    """In one dimension, w_0 = Γ(α + 1)/Γ(α/2 + 1)², and w_(k+1)/w_k = (k - α/2)/(k + 1 + α/2)."""
    xp, k = array_module(order), np.arange(period // 2)
    first = _inverse_gamma(order / 2 + 1) ** 2 / _inverse_gamma(order + 1)
    return _even_spectrum(first * xp.cumprod(xp.append(1.0, (k - order / 2) / (k + 1 + order / 2))))


def _lattice_spectrum(axes: Axes, periods: list[int], ratios: Array, s: Scalar) -> Array:
    """The spectrum of the kernel of λ^s, cut off at half of each period. Here h₁ is 1.

    Sampling λ^s itself would add the kernel's periodic images, which decay too slowly. But

        λ^s = λ/Γ(1 - s)·∫₀^∞ t^-s·exp(-tλ) dt,

    and the kernel of exp(-tλ) is a product of one heat kernel for each axis. For small t it is the
    identity, so those terms of the trapezoidal rule add up to a geometric series.
    """
    xp = array_module(ratios, s)
    last = _LOG_MARGIN + 2 * math.log(max(periods))
    log_t = np.arange(-_LOG_MARGIN, last, _LOG_STEP)
    # 1/Γ(1 - s) is written as (1 - s)/Γ(2 - s), which is smooth through s = 1.
    weights, rate = _LOG_STEP * (1 - s) * xp.exp((1 - s) * log_t), _LOG_STEP * (1 - s)
    expm1_ratio = sum(rate**k / math.gamma(k + 2) for k in range(13))  # (exp(rate) - 1)/rate
    early = xp.exp((1 - s) * log_t[0]) / expm1_ratio

    spectra, eigenvalues = [], xp.zeros(())
    for axis, period, ratio in zip(axes, periods, ratios, strict=True):
        k = np.arange(period // 2 + 1 if axis is axes[-1] else period)
        spectrum = _even_spectrum(_heat_kernel(np.exp(log_t) / ratio**2, period // 2))
        spectra.append(spectrum[:, np.minimum(k, period - k)])
        eigenvalues = eigenvalues + axis.along(2 * np.sin(np.pi * k / period) / ratio) ** 2
    formula = "t,ti,tj->ij" if len(axes) == 2 else "t,ti,tj,tk->ijk"
    integral = early + xp.einsum(formula, weights, *spectra, optimize=True)
    return eigenvalues * integral * _inverse_gamma(2 - s)


def _heat_kernel(times: Array, reach: int) -> Array:
    """exp(-2t)·I_j(2t) for j ≤ `reach`, with a row for each time. I_j is Bessel's function.

    That is the kernel on a ring, until the heat has gone round it. By then three terms of Debye's
    expansion (DLMF 10.41.3) are exact to rounding.
    """
    xp, ring, j = array_module(times), 4 * reach + _SPARE_POINTS, np.arange(reach + 1)
    # After going the other way round the ring, the heat is then below exp(-160/4) of its peak.
    t, is_early = times[:, None], times[:, None] < (ring - reach) ** 2 / 160
    on_ring = xp.fft.irfft(xp.exp(-4 * t * np.sin(np.pi * np.fft.rfftfreq(ring)) ** 2))
    x = 2 * xp.where(is_early, ring**2, t)
    radius = xp.hypot(j, x)
    p = j / radius
    series = 1 + ((3 - 5 * p**2) / 24 + (81 - 462 * p**2 + 385 * p**4) / (1152 * radius)) / radius
    exponent = j**2 / (radius + x) - j * xp.arcsinh(j / x)
    late = xp.exp(exponent) * series / xp.sqrt(2 * np.pi * radius)
    return xp.where(is_early, on_ring[:, : reach + 1], late)


def flux_divergence(u: Array, axis: Axis, diffusivity: Array) -> Array:
    """∂(a·∂u) along one axis, with a on each face the mean of the two points beside it."""
    first, last = axis.part(u, 0, 1), axis.part(u, -1, None)
    if axis.boundary == "periodic":
        ghosts = last, first
        outer = axis.part(diffusivity, -1, None), axis.part(diffusivity, 0, 1)
    else:
        ghosts = (first, last) if axis.boundary == "neumann" else (0 * first, 0 * last)
        outer = _on_wall(diffusivity, axis), _on_wall(jnp.flip(diffusivity, axis.place), axis)
    u = jnp.concatenate([ghosts[0], u, ghosts[1]], axis.place)
    a = jnp.concatenate([outer[0], diffusivity, outer[1]], axis.place)
    flux = (axis.part(a, 1, None) + axis.part(a, None, -1)) / 2 * jnp.diff(u, axis=axis.place)
    return jnp.diff(flux, axis=axis.place) / axis.spacing**2


def _on_wall(diffusivity: Array, axis: Axis) -> Array:
    """The diffusivity one spacing before the first point, by a parabola, but not of the other sign.

    A lower degree would leave the operator less than second order beside the wall.
    """
    near = [axis.part(diffusivity, k, k + 1) for k in range(3)]
    if axis.size < 3 or axis.boundary == "neumann":  # No flux crosses a Neumann wall.
        return near[0]
    extrapolated = 3 * (near[0] - near[1]) + near[2]
    return jnp.where((extrapolated * near[0].conj()).real < 0, 0, extrapolated)
