"""The Mittag-Leffler function of a complex argument, by the method of `mittag_leffler.py`.

With s = w², and the nodes w_k = a + i(k + shift)·h on a parabola,

    E_{α,β}(z) ≈ h/π·Σ_k w_k·e^s·s^(α-β)/(s^α - z) + Σ_poles residue/(1 - exp(-2π(w - w₀)/h)),

where w₀ is any node. The poles solve s^α = z, and each has the residue e^s·s^(1-β)/α.

Without the symmetry of a real z, the sum runs over both halves of the parabola. There are at most
two poles, since α ≤ 2, but they are not conjugate. So there are three grids, with the shifts 0 and
±1/3, of which one always has its nodes clear of both poles.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .mittag_leffler import MIN_POLE_RADIUS, PARABOLAS, Parabola, usable_parameters

_SHIFTS = np.array([0, 1, -1]) / 3


def evaluate_complex(z: Array, alpha: Array, beta: Array) -> Array:
    """E_{α,β}(z), or NaN outside the domain. α and β have one shape, which broadcasts with z's."""
    parabola = PARABOLAS[jnp.finfo(alpha.dtype).bits]
    alpha, beta, valid = usable_parameters(alpha, beta)
    valid = valid & jnp.isfinite(z)
    z = jnp.where(valid, z, 0.0)
    log_poles, is_pole = _poles(z, alpha)
    turns = jnp.exp(log_poles / 2).imag / parabola.step
    shifted = turns - _SHIFTS.reshape(-1, *[1] * turns.ndim)
    clearance = jnp.where(is_pole, jnp.abs(shifted - jnp.round(shifted)), 1.0).min(axis=1)
    grid = jnp.argmax(clearance, axis=0)
    terms = _pole_terms(parabola, log_poles, alpha, beta, jnp.asarray(_SHIFTS)[grid])
    of_poles = jnp.where(is_pole, terms, 0.0).sum(axis=0)
    return jnp.where(valid, _trapezoid(parabola, z, alpha, beta, grid) + of_poles, jnp.nan)


def _poles(z: Array, alpha: Array) -> tuple[Array, Array]:
    """log s for two solutions of s^α = z, along a new first axis, and whether each counts.

    A solution counts if it lies on the principal sheet, |arg s| < π, and is not too near to 0.
    """
    is_far = jnp.abs(z) > MIN_POLE_RADIUS**alpha
    log_z = jnp.log(jnp.where(is_far, z, 1.0))
    log_poles = jnp.stack([log_z, log_z - 2j * np.pi * jnp.where(log_z.imag > 0, 1, -1)]) / alpha
    is_pole = is_far & (jnp.abs(log_poles.imag) < np.pi)
    # A huge |s| is capped, so that s and its derivatives stay finite.
    max_log_radius = np.log(jnp.finfo(alpha.dtype).max) / 4
    log_poles -= lax.stop_gradient(jnp.maximum(log_poles.real - max_log_radius, 0))
    return jnp.where(is_pole, log_poles, 0.0), is_pole


def _pole_terms(parabola: Parabola, log_s: Array, alpha: Array, beta: Array, shift: Array) -> Array:
    """residue/(1 - exp(-2π(w - w₀)/h)) for each pole, on the grid of this `shift`."""
    w = jnp.exp(log_s / 2)
    turns = w.imag / parabola.step - shift
    damping = 2 * np.pi * (parabola.offset - w.real) / parabola.step
    # The numerator and the denominator are both divided by exp(scale), so that neither the quotient
    # nor its derivative overflows.
    scale = lax.stop_gradient(jnp.maximum(damping, 0))
    exponent = damping - scale - 2j * np.pi * (turns - jnp.round(turns))
    denominator = jnp.exp(-scale) - jnp.exp(exponent)
    return jnp.exp(jnp.exp(log_s) + (1 - beta) * log_s - scale) / (alpha * denominator)


def _trapezoid(parabola: Parabola, z: Array, alpha: Array, beta: Array, grid: Array) -> Array:
    """The sum over the nodes, with the shift `_SHIFTS[grid]` for each z."""
    v = parabola.step * (np.arange(1 - parabola.nodes, parabola.nodes)[:, None] + _SHIFTS)

    def on_grid(choices: Array) -> Array:
        return jnp.where(grid == 0, choices[0], jnp.where(grid == 1, choices[1], choices[2]))

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        numerator, rise = map(on_grid, node)
        return total + numerator / (rise + (1 - z)), None

    return lax.scan(add, jnp.zeros_like(z * alpha), parabola.terms(v, alpha, beta), unroll=5)[0]
