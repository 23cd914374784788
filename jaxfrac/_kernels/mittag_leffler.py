"""The Mittag-Leffler function of a real argument, by inverting its Laplace transform.

    E_{α,β}(z) = 1/(2πi) ∫ e^s·s^(α-β)/(s^α - z) ds = 1/π ∫ w·e^s·s^(α-β)/(s^α - z) dv,

along the parabola s = w², w = a + iv, plus the residues e^s·s^(1-β)/α at any poles s^α = z to its
right. The integral is taken by the trapezoidal rule in v, of step h, as in Garrappa, SIAM J. Numer.
Anal. 53 (2015). There the parabola is fitted to the poles. Here it is the same for every z, so each
z costs one short, fixed sum. A pole at w = √s, on either side of the parabola, adds to that sum

    residue/(1 - exp(-2π(w - w₀)/h)),

where w₀ is any node. That term tends to the whole residue far to the right, and to 0 far to the
left. It is infinite if the pole lies on a node. So there are two grids, the second staggered by
h/2, and the one whose nodes are farther from the pole is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_BETA = 5
# A pole nearer to 0 than this is part of the singularity there, which the rule already resolves.
MIN_POLE_RADIUS = 0.04


class Parabola(NamedTuple):
    """The trapezoidal rule on s = (a + iv)²."""

    offset: float  # a
    step: float  # h
    nodes: int  # how many have v ≥ 0

    def terms(
        self, v: np.ndarray, alpha: Array, beta: Array, multiplicity: np.ndarray | int = 1
    ) -> tuple[Array, Array]:
        """multiplicity·h/π·w·e^s·s^(α-β), and s^α - 1, with v's axes before α's.

        The denominator is formed as (s^α - 1) + (1 - z), which is accurate for a small α and z ≈ 1.
        """
        w, shape = self.offset + 1j * v, (*v.shape, *[1] * alpha.ndim)
        weights = (multiplicity * self.step / np.pi * w * np.exp(w**2)).reshape(shape)
        log_s = 2 * np.log(w).reshape(shape)
        return weights * jnp.exp((alpha - beta) * log_s), jnp.expm1(alpha * log_s)


# The rule for each number of bits in a real number.
PARABOLAS = {64: Parabola(1.6, 0.2, 33), 32: Parabola(1.4, 0.3, 16)}


def usable_parameters(alpha: Array, beta: Array) -> tuple[Array, Array, Array]:
    """α, β, and whether they lie in the domain where the accuracy is established.

    Outside that domain both are replaced by 1, so that the arithmetic stays finite.
    """
    valid = (alpha > 0) & (alpha <= 2) & (beta > 0) & (beta <= MAX_BETA)
    return jnp.where(valid, alpha, 1.0), jnp.where(valid, beta, 1.0), valid


def evaluate(z: Array, alpha: Array, beta: Array) -> Array:
    """E_{α,β}(z), or NaN outside the domain. α and β have one shape, which broadcasts with z's."""
    info = jnp.finfo(z.dtype)
    parabola = PARABOLAS[info.bits]
    alpha, beta, valid = usable_parameters(alpha, beta)
    # At α = 2 there may be no limit as z → -∞: E_{2,1}(z) = cos √-z has none.
    valid = valid & ~jnp.isnan(z) & ~((z == -jnp.inf) & (alpha == 2))
    z = jnp.clip(jnp.where(valid, z, 0.0), -info.max / 8, info.max / 8)
    pole_term, staggered = _pole_term(parabola, z, alpha, beta)
    return jnp.where(valid, _trapezoid(parabola, z, alpha, beta, staggered) + pole_term, jnp.nan)


def _trapezoid(parabola: Parabola, z: Array, alpha: Array, beta: Array, staggered: Array) -> Array:
    """The rule's sum on each z's grid, in real arithmetic. The terms at ±v are conjugate."""
    v = parabola.step * (np.arange(parabola.nodes)[:, None] + np.array([0.0, 0.5]))
    numerator, rise = parabola.terms(v, alpha, beta, multiplicity=np.where(v == 0, 1, 2))
    # The denominator is divided by a large |z|, so that its square does not overflow.
    scale = 1 / lax.stop_gradient(jnp.maximum(jnp.abs(z), 1))
    gap = (1 - z) * scale

    def add(total: Array, node: tuple[Array, ...]) -> tuple[Array, None]:
        a, b, c, d = (jnp.where(staggered, part[1], part[0]) for part in node)
        real, imaginary = c * scale + gap, d * scale
        return total + (a * real + b * imaginary) / (real**2 + imaginary**2), None

    nodes = (numerator.real, numerator.imag, rise.real, rise.imag)
    return lax.scan(add, jnp.zeros_like(gap), nodes, unroll=11)[0] * scale


def _pole_term(parabola: Parabola, z: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """What the poles add to the rule's sum, and whether the staggered grid is the one to use.

    For z > 0 there is one pole, at s = z^(1/α). For z < 0 and α > 1 there is a conjugate pair, at
    the angles ±π/α.
    """
    log_max, is_negative = np.log(jnp.finfo(z.dtype).max), z < 0
    has_pole = (jnp.abs(z) > MIN_POLE_RADIUS**alpha) & (~is_negative | (alpha > 1))
    size = jnp.where(has_pole, jnp.abs(z), 1.0)
    log_radius = jnp.log(size) / alpha
    is_huge = log_radius > log_max / 2
    size = jnp.where(is_huge, 1.0, size)
    log_radius = jnp.minimum(log_radius, log_max / 2)
    # e^s magnifies the rounding of |s|, so one Newton step on |s|^α = |z| restores its last bits.
    radius = jnp.exp(log_radius)
    newton = (size / jnp.where(is_huge, 1.0, radius) ** alpha - 1) / alpha
    radius = radius + lax.stop_gradient(radius * jnp.where(jnp.abs(newton) < 1e-3, newton, 0.0))

    # Form the real and imaginary parts of the pole s and of w = √s. `turns` is Im w/h.
    paired = jnp.maximum(alpha, 1.0)
    tilt = np.pi * (2 - paired) / (2 * paired)  # π/α - π/2, which is exactly 0 at α = 2
    s_real = radius * jnp.where(is_negative, -jnp.sin(tilt), 1.0)
    s_imag = radius * jnp.where(is_negative, jnp.cos(tilt), 0.0)
    w_real = jnp.sqrt(radius) * jnp.where(is_negative, jnp.cos(np.pi / (2 * paired)), 1.0)
    w_imag = jnp.sqrt(radius) * jnp.where(is_negative, jnp.sin(np.pi / (2 * paired)), 0.0)
    turns = w_imag / parabola.step
    past_node = turns - jnp.round(turns)
    staggered = has_pole & (jnp.abs(past_node) < 0.25)

    # 1 - exp(-2π(w - w₀)/h) = (real + i·imaginary)/norm, and `phase` is the residue's argument.
    damping = jnp.exp(2 * np.pi * (parabola.offset - w_real) / parabola.step)
    angle = 2 * np.pi * past_node + np.pi * staggered
    norm = 1 / lax.stop_gradient(1 + damping)
    real = (1 - damping * jnp.cos(angle)) * norm
    imaginary = damping * jnp.sin(angle) * norm
    phase = s_imag + jnp.where(is_negative, (1 - beta) * np.pi / paired, 0.0)
    share = (jnp.cos(phase) * real + jnp.sin(phase) * imaginary) / (real**2 + imaginary**2) * norm
    # |e^s| is applied as two factors |e^(s/2)|, so that it does not overflow before the result.
    half = jnp.exp(jnp.minimum(s_real, 1.9 * log_max) / 2)
    factor = jnp.exp((1 - beta) * jnp.where(s_real > 1e4, 0.0, log_radius)) / alpha
    term = half * (factor * share * (1 + is_negative)) * half
    return jnp.where(has_pole, term, 0.0), staggered
