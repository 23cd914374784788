"""Fractional derivatives of samples: exact for their interpolant S, with time scaled to [0, 1].

    D^γ S = I^(1-γ) S′ + powers of t that depend on S and its derivatives at 0.

The integral is in closed form over the newest interval, and by exponential modes over the rest.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .caputo import unbounded_at_start
from .memory import Exponentials, RateGrid
from .powers import positive_power, reciprocal_gamma
from .quadrature import tabulated
from .recurrence import weighted_modes

_SLOW_MODES = 19


def shortest_step(dtype: np.dtype) -> float:
    """The shortest that the modes resolve, as a share of the whole span."""
    return 8 * float(np.finfo(dtype).eps)


def interpolant(steps: Array, y: Array, degree: int) -> Array:
    """S′, S″, ... at the left end of each interval: (degree, intervals, signals)."""
    h = steps[:, None]
    chords = jnp.diff(y, axis=0) / h
    if degree == 1:
        return chords[None]
    derivatives = _not_a_knot_derivatives(h, chords)
    bend = derivatives[:-1] + derivatives[1:] - 2 * chords
    return jnp.stack(
        [derivatives[:-1], 2 * (chords - derivatives[:-1] - bend) / h, 6 * bend / h**2]
    )


def _not_a_knot_derivatives(h: Array, chords: Array) -> Array:
    """S′ at the samples, where S″ is continuous, and S‴ is at the second and last but one."""
    if len(h) == 1:
        return jnp.concatenate([chords, chords])
    if len(h) == 2:  # a parabola
        curvature = (chords[1] - chords[0]) / (h[0] + h[1])
        return jnp.stack(
            [
                chords[0] - h[0] * curvature,
                chords[0] + h[0] * curvature,
                chords[1] + h[1] * curvature,
            ]
        )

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
    """D^order S at each t, from the left, of shape (samples, signals)."""
    pieces, alpha = interpolant(steps, y, degree), 1 - order
    k = jnp.arange(degree)[:, None, None]
    newest = jnp.sum(
        pieces * steps[:, None] ** (k + alpha) * reciprocal_gamma(k + alpha + 1), axis=0
    )
    values = newest + _earlier_intervals(steps, pieces, alpha)

    # I^(1-γ) S′ is Riemann and Liouville's derivative of S - S(0).
    at_start = [y[0], *pieces[:, 0]]
    for j, derivative in enumerate(at_start):
        is_dropped = (j < order) & is_caputo
        sign = jnp.where(is_dropped, 0.0, 1.0) - (j > 0)
        power = positive_power(t[1:, None], jnp.where(sign == 0, 0.0, j - order))
        values += sign * derivative * power * reciprocal_gamma(j + 1 - order)
    first = jnp.select([order == j for j in range(len(at_start))], at_start)
    if not is_caputo:
        first = unbounded_at_start(first, at_start, order)
    return jnp.concatenate([first[None], values])


@tabulated
def _slow_modes() -> tuple[np.ndarray, np.ndarray]:
    """Rates in [-1, 1], and the matrix from a series' coefficients c_k to weights on them.

    Σ c_k·x^k/k! ≈ Σ weights·exp(-rates·x) holds if Σ weights·(-rates)^k = c_k.
    """
    rates = np.polynomial.chebyshev.chebpts1(_SLOW_MODES)
    others = (np.delete(-rates, j) for j in range(_SLOW_MODES))
    lagrange = [
        np.poly(roots)[::-1] / np.prod(-rate - roots)
        for rate, roots in zip(rates, others, strict=True)
    ]
    return rates, np.array(lagrange)


def _earlier_intervals(steps: Array, pieces: Array, alpha: Array) -> Array:
    """I^α S′ at the end of each interval, over the intervals before it."""
    eps = float(jnp.finfo(steps.dtype).eps)
    rate_grid = RateGrid.reaching(50 / shortest_step(steps.dtype), 2, eps)
    kernel = Exponentials.of(rate_grid, alpha)
    (slow_rates, to_weights) = _slow_modes()
    coefficients = jnp.pad(kernel.coefficients(), (0, _SLOW_MODES))[:_SLOW_MODES]
    rates = jnp.concatenate([slow_rates, rate_grid.rates()])
    weights = jnp.concatenate([to_weights @ coefficients, kernel.weights()])

    def over_steps(block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, last_step, last_pieces = block
        h = last_step[:, None, None]
        phis = _phi_functions(-rates * h, last_pieces.shape[1])
        gain: Any = sum(
            last_pieces[:, k, :, None] * h ** (k + 1) * phi for k, phi in enumerate(phis)
        )
        return jnp.exp(-rates * step[:, None, None]), gain, jnp.zeros(())

    before = jnp.pad(pieces.swapaxes(0, 1)[:-1], ((1, 0), (0, 0), (0, 0)))
    return weighted_modes(
        over_steps, (steps, jnp.roll(steps, 1), before), weights, pieces.shape[-1]
    )


def _phi_functions(z: Array, count: int) -> list[Array]:
    """φ_k(z) = ∫₀¹ exp(z(1 - u))·u^(k-1)/(k-1)! du for k = 1 to count; φ_k = 1/k! + z·φ_(k+1)."""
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
