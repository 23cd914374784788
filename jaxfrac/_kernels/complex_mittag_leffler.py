"""The Mittag-Leffler function of a complex argument, on the parabola of `mittag_leffler.py`.

Without the symmetry of a real z, the rule runs over both halves of the parabola, and the two poles
s^α = z that there may be are unrelated. Of three staggered grids, one is clear of both.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .mittag_leffler import PARABOLAS, Parabola, in_domain

_SHIFTS = np.array([0, 1, -1]) / 3


def evaluate_complex(z: Array, alpha: Array, beta: Array) -> Array:
    """E_{α,β}(z), broadcast; NaN outside the domain."""
    parabola = PARABOLAS[jnp.finfo(alpha.dtype).bits]
    valid = in_domain(alpha, beta)
    alpha, beta = jnp.where(valid, alpha, 1.0), jnp.where(valid, beta, 1.0)
    valid = valid & jnp.isfinite(z)
    z = jnp.where(valid, z, 0.0)
    log_poles, matters = _poles(z, alpha)
    turns = jnp.exp(log_poles / 2).imag / parabola.step
    misses = turns - _SHIFTS.reshape(-1, *[1] * turns.ndim)
    clearance = jnp.where(matters, jnp.abs(misses - jnp.round(misses)), 1.0).min(axis=1)
    grid = jnp.argmax(clearance, axis=0)
    poles = jnp.where(
        matters, _pole_terms(parabola, log_poles, alpha, beta, jnp.asarray(_SHIFTS)[grid]), 0.0
    )
    return jnp.where(valid, _trapezoid(parabola, z, alpha, beta, grid) + poles.sum(axis=0), jnp.nan)


def _poles(z: Array, alpha: Array) -> tuple[Array, Array]:
    """log s of the two candidates, along a new first axis, and whether each matters."""
    is_far = jnp.abs(z) > 0.04**alpha  # Nearer to 0, it is part of the singularity there.
    log_z = jnp.log(jnp.where(is_far, z, 1.0))
    log_poles = jnp.stack([log_z, log_z - 2j * np.pi * jnp.where(log_z.imag > 0, 1, -1)]) / alpha
    matters = is_far & (jnp.abs(log_poles.imag) < np.pi)
    largest = np.log(jnp.finfo(alpha.dtype).max) / 4
    log_poles -= lax.stop_gradient(jnp.maximum(log_poles.real - largest, 0))
    return jnp.where(matters, log_poles, 0.0), matters


def _pole_terms(parabola: Parabola, log_s: Array, alpha: Array, beta: Array, shift: Array) -> Array:
    """residue / (1 - exp(-2π(w - node)/step)), where residue = e^s·s^(1-β)/α and w = √s."""
    w = jnp.exp(log_s / 2)
    turns = w.imag / parabola.step - shift
    damping = 2 * np.pi * (parabola.offset - w.real) / parabola.step
    # Scaled by its own size, so that neither it nor its derivative overflows.
    scale = lax.stop_gradient(jnp.maximum(damping, 0))
    denominator = jnp.exp(-scale) - jnp.exp(
        damping - scale - 2j * np.pi * (turns - jnp.round(turns))
    )
    return jnp.exp(jnp.exp(log_s) + (1 - beta) * log_s - scale) / (alpha * denominator)


def _trapezoid(parabola: Parabola, z: Array, alpha: Array, beta: Array, grid: Array) -> Array:
    """1/(2πi) ∫ e^s·s^(α-β)/(s^α - z) ds, with s = w² and w = offset + iv."""
    v = parabola.step * (np.arange(1 - parabola.nodes, parabola.nodes)[:, None] + _SHIFTS)
    w = (parabola.offset + 1j * v).reshape(*v.shape, *[1] * alpha.ndim)
    numerators = parabola.step / np.pi * w * np.exp(w**2) * jnp.exp((alpha - beta) * 2 * np.log(w))
    rises = jnp.expm1(
        alpha * 2 * np.log(w)
    )  # s^α - 1, which matters when α is small and z is near 1

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        numerator, rise = (
            jnp.where(grid == 0, one[0], jnp.where(grid == 1, one[1], one[2])) for one in node
        )
        return total + numerator / (rise + (1 - z)), None

    return lax.scan(add, jnp.zeros_like(z * alpha), (numerators, rises), unroll=5)[0]
