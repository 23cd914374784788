"""Fractional derivatives of samples: exact for their interpolant S, with time scaled to [0, 1].

S is a broken line, or the not-a-knot cubic spline. With α = 1 - γ, which may be negative,

    Riemann–Liouville:  D^γ S = I^α S′ + S(0)·t^(-γ)/Γ(1 - γ),
    Caputo:             the same, less Σ_(j<γ) S⁽ʲ⁾(0)·t^(j-γ)/Γ(j + 1 - γ).

On an interval of length h, S′ = Σ_k p_k·u^k/k!, where u is the distance from its left end. At its
right end that interval adds Σ_k p_k·h^(k+α)/Γ(k + α + 1) to I^α S′. For all earlier intervals the
kernel is the sum of exponentials of `memory.py`, so the cost is linear in the number of samples.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .caputo import unbounded_at_start
from .memory import Exponentials, RateGrid
from .powers import positive_power, reciprocal_gamma
from .quadrature import tabulated
from .recurrence import weighted_modes

# This many exponentials stand in for the power series that the kernel's slow rates sum to.
_SLOW_MODES = 19


def shortest_step(dtype: np.dtype) -> float:
    """The shortest step that the exponentials resolve, as a fraction of the whole span."""
    return 8 * float(np.finfo(dtype).eps)


def _interpolant(steps: Array, y: Array, degree: int) -> Array:
    """The p_k, which are S′, S″, ... at each interval's left end: (degree, intervals, signals)."""
    h = steps[:, None]
    chords = jnp.diff(y, axis=0) / h
    if degree == 1:
        return chords[None]
    derivatives = _not_a_knot_derivatives(h, chords)
    left, right = derivatives[:-1], derivatives[1:]
    cubic = left + right - 2 * chords
    return jnp.stack([left, 2 * (chords - left - cubic) / h, 6 * cubic / h**2])


def _not_a_knot_derivatives(h: Array, chords: Array) -> Array:
    """The spline's derivatives d_i at the samples, from the slopes c_i of the chords between them.

    S″ is continuous if h_i·d_(i-1) + 2(h_(i-1) + h_i)·d_i + h_(i-1)·d_(i+1) = 3(h_i·c_(i-1) +
    h_(i-1)·c_i). The end rows make S‴ continuous too, at the second sample and the last but one.
    Two samples give a line, and three a parabola.
    """
    if len(h) == 1:
        return jnp.concatenate([chords, chords])
    if len(h) == 2:
        half_rises = h * ((chords[1] - chords[0]) / (h[0] + h[1]))
        return jnp.concatenate([chords[:1] - half_rises[:1], chords + half_rises])

    def end_row(h: Array, chords: Array) -> Array:
        both = h[0] + h[1]
        return (((h[0] + 2 * both) * h[1] * chords[0] + h[0] ** 2 * chords[1]) / both)[None]

    inner = 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:])
    b = jnp.concatenate([end_row(h, chords), inner, end_row(h[::-1], chords[::-1])])
    h, zero = h[:, 0], jnp.zeros(1)
    below = jnp.concatenate([zero, h[1:], h[-2:-1] + h[-1:]])
    diagonal = jnp.concatenate([h[1:2], 2 * (h[:-1] + h[1:]), h[-2:-1]])
    above = jnp.concatenate([h[:1] + h[1:2], h[:-1], zero])
    return lax.linalg.tridiagonal_solve(below, diagonal, above, b)


def differintegrate(
    t: Array, steps: Array, y: Array, order: Array, degree: int, is_caputo: bool
) -> Array:
    """D^order S at each t, as the limit from the left, of shape (samples, signals)."""
    pieces, alpha = _interpolant(steps, y, degree), 1 - order
    powers = jnp.arange(degree)[:, None, None] + alpha
    newest = jnp.sum(pieces * steps[:, None] ** powers * reciprocal_gamma(powers + 1), axis=0)
    values = newest + _earlier_intervals(steps, pieces, alpha)

    # I^α S′ includes the term S⁽ʲ⁾(0)·t^(j-γ)/Γ(j + 1 - γ) for each j ≥ 1, but not for j = 0. D^γ S
    # includes them all, except that Caputo's drops those with j < γ. `sign` makes up the gap.
    at_start = [y[0], *pieces[:, 0]]
    for j, derivative in enumerate(at_start):
        is_dropped = (j < order) & is_caputo
        sign = jnp.where(is_dropped, 0.0, 1.0) - (j > 0)
        power = positive_power(t[1:, None], jnp.where(sign == 0, 0.0, j - order))
        values += sign * derivative * power * reciprocal_gamma(j + 1 - order)
    # At t = 0 Caputo's derivative is S⁽ʲ⁾(0) for a whole order j, and 0 for any other order.
    first = jnp.select([order == j for j in range(len(at_start))], at_start)
    if not is_caputo:
        first = unbounded_at_start(first, at_start, order)
    return jnp.concatenate([first[None], values])


@tabulated
def _slow_modes() -> tuple[np.ndarray, np.ndarray]:
    """Rates r_j in [-1, 1], and the matrix from a series' coefficients c_k to weights w_j on them.

    Σ c_k·x^k/k! ≈ Σ w_j·exp(-r_j·x) holds if Σ w_j·(-r_j)^k = c_k. The inverse of that Vandermonde
    matrix holds the coefficients of the Lagrange polynomials on the points -r_j.
    """
    rates = np.polynomial.chebyshev.chebpts1(_SLOW_MODES)
    lagrange = []
    for j, rate in enumerate(rates):
        roots = np.delete(-rates, j)
        lagrange.append(np.poly(roots)[::-1] / np.prod(-rate - roots))
    return rates, np.array(lagrange)


def _earlier_intervals(steps: Array, pieces: Array, alpha: Array) -> Array:
    """I^α S′ at the end of each interval, taken over the intervals before it.

    By its own end, an interval adds Σ_k p_k·h^(k+1)·φ_(k+1)(-rh) to the mode of rate r, with the φ
    of `_phi_functions`. That gain enters one step late, so that the newest interval is left out.
    """
    eps = float(jnp.finfo(steps.dtype).eps)
    rate_grid = RateGrid.reaching(50 / shortest_step(steps.dtype), 2, eps)
    kernel = Exponentials.of(rate_grid, alpha)
    slow_rates, to_weights = _slow_modes()
    coefficients = jnp.pad(kernel.coefficients(), (0, _SLOW_MODES))[:_SLOW_MODES]
    rates = jnp.concatenate([slow_rates, rate_grid.rates()])
    weights = jnp.concatenate([to_weights @ coefficients, kernel.weights()])

    def over_steps(block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        step, last_step, last_pieces = block
        h = last_step[:, None, None]
        phis = _phi_functions(-rates * h, last_pieces.shape[1])
        gain = sum(last_pieces[:, k, :, None] * h ** (k + 1) * phi for k, phi in enumerate(phis))
        decay = jnp.exp(-rates * step[:, None, None])
        return decay, decay * gain

    previous = jnp.pad(pieces.swapaxes(0, 1)[:-1], ((1, 0), (0, 0), (0, 0)))
    inputs = (steps, jnp.roll(steps, 1), previous)
    return weighted_modes(over_steps, inputs, weights, signals=pieces.shape[-1])


def _phi_functions(z: Array, count: int) -> list[Array]:
    """φ_k(z) = ∫₀¹ exp(z(1 - u))·u^(k-1)/(k-1)! du, for k = 1 to `count`.

    The recurrence φ_k = 1/k! + z·φ_(k+1) is run upwards from φ_0 = e^z. For a small z that would
    cancel, so there it is run downwards, which sums Taylor's series.
    """
    is_small = jnp.abs(z) < 0.5
    small, large = jnp.where(is_small, z, 0.0), jnp.where(is_small, -1.0, z)
    series = [jnp.zeros_like(z)]
    for k in range(15, 0, -1):
        series.insert(0, 1 / math.factorial(k) + small * series[0])
    phi, phis = jnp.exp(large), []
    for k in range(count):
        phi = (phi - 1 / math.factorial(k)) / large
        phis.append(jnp.where(is_small, series[k], phi))
    return phis
