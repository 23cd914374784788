"""The response of a linear system to a sampled input, with time scaled to [0, 1].

With F(s) = transfer(s)/s, the output is ∫ f(t - τ) du(τ). Each node s of the contour is one mode
m = ∫ exp(s(t - τ)) du(τ), which a line between two samples advances exactly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.loops import sum_first
from .contours import BLOCK, MAX_NODES, Contour, Transform, finite_values
from .recurrence import weighted_modes


class System(NamedTuple):
    """A transform, on a contour that serves the times from `shortest` to 1."""

    transform: Transform
    contour: Contour
    shortest: Array

    def over_blocks(
        self, of_block: Callable[[Array, Array], Array], count: Array | None = None
    ) -> Array:
        """The sum of `of_block(s, weights)` over the contour."""

        def term(block: Array) -> Array:
            s, weights = self.contour.nodes(block)
            return of_block(s, weights * finite_values(self.transform, s))

        count = self.contour.blocks_for(self.shortest) if count is None else count
        return sum_first(term, count, 2 * MAX_NODES // BLOCK)

    def inverse(self, t: Array) -> Array:
        """f(t)."""
        return self.over_blocks(
            lambda s, weights: (_exp(s * t[:, None]) * weights).real.sum(axis=1)
        )

    def ramp_response(self) -> Array:
        """Of the modes too fast for the contour, which follow the slope: m = -slope/s.

        Their sum converges slowly. But F(s)/s·ψ(s) integrates to 0, where ψ rises from 0 to 1 near
        s = 1/shortest, and what is left after taking that away falls off fast.
        """
        blocks, h = self.contour.blocks_for(self.shortest), self.shortest
        edge = jnp.abs(self.contour.nodes(blocks - 1)[0][-1]) * (1 + 1e-3 * self.contour.step)

        def of_block(s: Array, weights: Array) -> Array:
            p = 1 / (1 + s * h)
            psi = (s * h * p) ** 2 * (1 + 2 * p + 3 * p**2)
            one_minus_psi = p**3 * (4 - 3 * p)
            share = jnp.where(jnp.abs(s) <= edge, -psi, one_minus_psi)
            return -(weights / s * share).real.sum()

        return self.over_blocks(of_block, self.contour.blocks_until(1e7 / h))

    def feedthrough(self) -> Array:
        """transfer(∞), by which the output follows a jump at once; 0 if that is unbounded."""
        exponent = math.log10(jnp.finfo(self.shortest.dtype).max) / 2 - 4
        s = 10.0 ** (exponent * np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])) + 0j
        is_finite = jnp.isfinite(lax.stop_gradient(self.transform(jnp.asarray(s))))
        last = jnp.maximum(jnp.sum(jnp.cumprod(is_finite)) - 1, 0)
        pair = jnp.where(is_finite[0], jnp.asarray(s)[last], 1.0) * np.array([1e-3, 1.0])
        nearer, limit = (pair * self.transform(pair)).real
        return jnp.where(is_finite[0] & (jnp.abs(limit) <= 1.001 * jnp.abs(nearer)), limit, 0.0)


def _expm1(z: Array) -> Array:
    """From real functions, which are several times faster. Far to the left it is -1."""
    is_gone = z.real < -45
    growth, half = jnp.expm1(z.real), jnp.where(is_gone, 0.0, z.imag / 2)
    sine, cosine = jnp.sin(half), jnp.cos(half)
    return lax.complex(growth - 2 * sine**2 * (growth + 1), 2 * sine * cosine * (growth + 1))


def _exp(z: Array) -> Array:
    return jnp.exp(jnp.where(z.real < -700, -700, z))


def _mean_exp(z: Array, expm1: Array) -> Array:
    """(e^z - 1)/z."""
    is_tiny = jnp.abs(z.real) + jnp.abs(z.imag) < 1e-5
    return jnp.where(is_tiny, 1 + z / 2 + z**2 / 6, expm1 / jnp.where(is_tiny, 1.0, z))


def uneven_response(system: System, steps: Array, jumps: Array, ramps: Array) -> Array:
    """The modes' share of the output after each step.

    In a step the input `jumps`, and then changes evenly by `ramps`; both are (steps, signals).
    """

    def of_block(s: Array, weights: Array) -> Array:
        def over_steps(block: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z = s * block[0][:, None, None]
            change = _expm1(z)
            return 1 + change, block[1][..., None], block[2][..., None] * _mean_exp(z, change)

        return weighted_modes(over_steps, (steps, jumps, ramps), weights, ramps.shape[1])

    return system.over_blocks(of_block)


def even_response(system: System, step: Array, offset: Array, u: Array, hold: bool) -> Array:
    """The modes' share of the output at `offset` past each sample but the last, by convolution.

    The times are (iB + j)·step + offset, so the modes at all of them are an outer product.
    """
    count = len(u) - 1
    width = math.isqrt(count - 1) + 1

    def of_block(s: Array, weights: Array) -> Array:
        coarse, fine = (
            _exp(s * step * stride * np.arange(width)[:, None]) for stride in (width, 1)
        )
        to_jump = weights * _exp(s * offset)
        to_ramp = to_jump * _mean_exp(s * step, _expm1(s * step))
        left = jnp.stack([to_jump] if hold else [to_jump, to_ramp])[:, None] * coarse
        pairs = (
            jnp.concatenate([left.real, -left.imag], axis=-1)
            @ jnp.concatenate([fine.real, fine.imag], axis=-1).T
        )
        to_newest = (weights * _mean_exp(s * offset, _expm1(s * offset))).real.sum() * offset / step
        return jnp.pad(
            pairs.reshape(len(left), -1)[:, :count], ((0, 0), (1, 0)), constant_values=to_newest
        )

    kernels = system.over_blocks(of_block)
    if hold:
        return _convolve(kernels[0, 1:], jnp.diff(u, axis=0, prepend=0.0)[:-1])
    return kernels[0, 1:, None] * u[0] + _convolve(kernels[1, :-1], jnp.diff(u, axis=0))


def _convolve(kernel: Array, signals: Array) -> Array:
    """Σ_(i≤j) kernel[j - i]·signals[i]."""
    needed = 2 * len(kernel) - 1
    size = min(factor << max(math.ceil(math.log2(needed / factor)), 0) for factor in (1, 3, 5))
    spectrum = jnp.fft.rfft(kernel, size) * jnp.fft.rfft(signals.T, size)
    return jnp.fft.irfft(spectrum, size)[:, : len(kernel)].T
