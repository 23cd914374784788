"""The Mittag-Leffler function of a real argument, by inverting its Laplace transform.

E(z) = 1/(2πi) ∫ e^s s^(α-β) / (s^α - z) ds, along the parabola s = w², w = a + iv. The nodes of
the trapezoidal rule do not depend on z, so each point costs a fixed, short sum. A pole s^α = z
spoils that rule by a term that is known in closed form, and which becomes the pole's whole
residue once it lies outside the parabola. Of two staggered grids the one farther from the pole is
used, so that nothing cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_BETA = 5


class Parabola(NamedTuple):
    offset: float  # a
    step: float
    nodes: int


PARABOLAS = {64: Parabola(1.6, 0.2, 33), 32: Parabola(1.4, 0.3, 16)}


def in_domain(alpha: Array, beta: Array) -> Array:
    """Where the accuracy has been established."""
    return (alpha > 0) & (alpha <= 2) & (beta > 0) & (beta <= MAX_BETA)


def evaluate(z: Array, alpha: Array, beta: Array) -> Array:
    """E_{α,β}(z), broadcast; NaN outside the domain."""
    info = jnp.finfo(z.dtype)
    parabola, valid = PARABOLAS[info.bits], in_domain(alpha, beta)
    alpha, beta = jnp.where(valid, alpha, 1.0), jnp.where(valid, beta, 1.0)
    valid = valid & ~jnp.isnan(z) & ~((z == -jnp.inf) & (alpha == 2))
    z = jnp.clip(jnp.where(valid, z, 0.0), -info.max / 8, info.max / 8)
    pole_term, staggered = _pole(parabola, z, alpha, beta)
    return jnp.where(valid, _trapezoid(parabola, z, alpha, beta, staggered) + pole_term, jnp.nan)


def _trapezoid(parabola: Parabola, z: Array, alpha: Array, beta: Array, staggered: Array) -> Array:
    """Σ Re[weight·s^(α-β)/(s^α - z)] over v ≥ 0, in real arithmetic, on each z's grid."""
    v = parabola.step * (np.arange(parabola.nodes)[:, None] + np.array([0.0, 0.5]))
    w = parabola.offset + 1j * v
    weights = np.where(v == 0, 1, 2) * parabola.step / np.pi * w * np.exp(w**2)
    log_s, weights = (one.reshape(*v.shape, *[1] * alpha.ndim) for one in (2 * np.log(w), weights))
    numerator = weights * jnp.exp((alpha - beta) * log_s)
    rise = jnp.expm1(alpha * log_s)  # s^α - 1, which matters when α is small and z is near 1
    scale = 1 / lax.stop_gradient(jnp.maximum(jnp.abs(z), 1))
    gap = (1 - z) * scale

    def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        a, b, c, d = (jnp.where(staggered, part[1], part[0]) for part in node)
        real, imaginary = c * scale + gap, d * scale
        return total + (a * real + b * imaginary) / (real**2 + imaginary**2), None

    nodes = (numerator.real, numerator.imag, rise.real, rise.imag)
    return lax.scan(add, jnp.zeros_like(gap), nodes, unroll=11)[0] * scale


def _pole(parabola: Parabola, z: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """What the poles add to the rule, and whether the staggered grid is the one to use."""
    info, is_negative = jnp.finfo(z.dtype), z < 0
    # A pole this close to 0 is part of the singularity there, which the step already resolves.
    matters = (jnp.abs(z) > 0.04**alpha) & (~is_negative | (alpha > 1))
    size = jnp.where(matters, jnp.abs(z), 1.0)
    log_radius = jnp.log(size) / alpha
    is_huge = log_radius > np.log(info.max) / 2
    size = jnp.where(is_huge, 1.0, size)
    log_radius = jnp.minimum(log_radius, np.log(info.max) / 2)
    # The exponential magnifies the rounding of |s|, so one Newton step restores its last bits.
    radius = jnp.exp(log_radius)
    repair = (size / jnp.where(is_huge, 1.0, radius) ** alpha - 1) / alpha
    radius = radius + lax.stop_gradient(radius * jnp.where(jnp.abs(repair) < 1e-3, repair, 0.0))

    # For z < 0 the poles are a conjugate pair, at the angles ±π/α.
    paired = jnp.maximum(alpha, 1.0)
    tilt = np.pi * (2 - paired) / (2 * paired)  # π/α - π/2, exact at α = 2
    s_real = radius * jnp.where(is_negative, -jnp.sin(tilt), 1.0)
    s_imag = radius * jnp.where(is_negative, jnp.cos(tilt), 0.0)
    w_real = jnp.sqrt(radius) * jnp.where(is_negative, jnp.cos(np.pi / (2 * paired)), 1.0)
    turns = (
        jnp.sqrt(radius)
        * jnp.where(is_negative, jnp.sin(np.pi / (2 * paired)), 0.0)
        / parabola.step
    )
    staggered = matters & (jnp.abs(turns - jnp.round(turns)) < 0.25)

    # residue / (1 - exp(-2π(w - node)/step)), where residue = e^s s^(1-β) / α
    damping = jnp.exp(2 * np.pi * (parabola.offset - w_real) / parabola.step)
    angle = 2 * np.pi * (turns - jnp.round(turns)) + np.pi * staggered
    norm = 1 / lax.stop_gradient(1 + damping)
    real = (1 - damping * jnp.cos(angle)) * norm
    imaginary = damping * jnp.sin(angle) * norm
    phase = s_imag + jnp.where(is_negative, (1 - beta) * np.pi / paired, 0.0)
    share = (jnp.cos(phase) * real + jnp.sin(phase) * imaginary) / (real**2 + imaginary**2) * norm
    # e^s is put in as two halves, so that it does not overflow early.
    half = jnp.exp(jnp.minimum(s_real, 1.9 * np.log(info.max)) / 2)
    factor = jnp.exp((1 - beta) * jnp.where(s_real > 1e4, 0.0, log_radius)) / alpha
    term = half * (factor * share * (1 + is_negative)) * half
    return jnp.where(matters, term, 0.0), staggered
