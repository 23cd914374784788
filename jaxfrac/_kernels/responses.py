"""The response of a linear system to a sampled input u, with time scaled to [0, 1].

With F(s) = transfer(s)/s, whose inverse transform f is the step response, the output is

    y(t) = ∫ f(t - τ) du(τ) ≈ Re Σ_k w_k·F(s_k)·m_k(t),    m_k(t) = ∫ exp(s_k(t - τ)) du(τ),

by the rule of `contours.py`. Over a step of length h, in which u first jumps by J and then rises
along a line by R, each mode advances exactly:

    m ← e^(sh)·(m + J) + R·(e^(sh) - 1)/(sh).

The contour ends where e^(sh) is negligible for the shortest step. The modes beyond its end have no
memory: they respond to u's present slope (`ramp_response`), and to a present jump (`feedthrough`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.loops import sum_first
from .._tracing.values import working_dtype
from .contours import BLOCK, MAX_NODES, Contour, Transform, perturbation
from .memory import DECAYED
from .powers import nonzero
from .rational import DEGREE, Rational, is_fast
from .recurrence import weighted_modes

# The Taylor coefficients of (e^p - 1 - p)/p², highest first, which reach rounding for |p| ≤ 1.
_RAMP_SERIES = tuple(1 / math.factorial(k) for k in range(19, 1, -1))


class System(NamedTuple):
    """A transform F, on a contour that serves the times from `shortest` to 1."""

    transform: Transform
    nearby: Transform  # F for `perturbed` parameters
    contour: Contour
    shortest: Array

    def sum(self, of_block: Callable[[Array, Array], Array], blocks: Array | None = None) -> Array:
        """The sum of `of_block(s, w·F(s))` over the contour's blocks, or over so many `blocks`."""

        def term(block: Array) -> Array:
            s, weights = self.contour.nodes(block)
            # F counts as 0 where it overflows, as sinh √s does. The contour was checked that way.
            is_finite = jnp.isfinite(lax.stop_gradient(self.transform(s)))
            values = jnp.where(is_finite, self.transform(jnp.where(is_finite, s, 1 + 1j)), 0.0)
            return of_block(s, weights * values)

        blocks = self.contour.blocks_for(self.shortest) if blocks is None else blocks
        # The capacity is above MAX_NODES, since `ramp_response` sums beyond the contour's end.
        return sum_first(term, blocks, 2 * MAX_NODES // BLOCK)

    def inverse(self, t: Array) -> Array:
        """f(t) = Re Σ_k w_k·F(s_k)·exp(s_k·t), at a vector of times."""
        return self.sum(lambda s, weights: (_exp(s * t[:, None]) * weights).real.sum(axis=1))

    def ramp_response(self) -> Array:
        """The output for u′ = 1 of the modes beyond the contour's end, where m = -u′/s.

        That is -Re Σ w·F(s)/s over those modes, which converges slowly. But F(s)/s·ψ(s) integrates
        to 0 over the whole contour, for a rational ψ that rises from 0 to 1 near |s| = 1/shortest.
        Subtracting it leaves terms with 1 - ψ = O(s⁻³) beyond the end, and with -ψ before it.
        """
        blocks, h = self.contour.blocks_for(self.shortest), self.shortest
        end = jnp.abs(self.contour.nodes(blocks - 1)[0][-1]) * (1 + 1e-3 * self.contour.step)

        def of_block(s: Array, weights: Array) -> Array:
            p = 1 / (1 + s * h)  # ψ = 1 - 4p³ + 3p⁴. Both ψ and 1 - ψ are used in factored form.
            psi = (s * h * p) ** 2 * (1 + 2 * p + 3 * p**2)
            one_minus_psi = p**3 * (4 - 3 * p)
            factor = jnp.where(jnp.abs(s) <= end, -psi, one_minus_psi)
            return -(weights / s * factor).real.sum()

        return self.sum(of_block, self.contour.blocks_until(1e7 / h))


def feedthrough(transform: Transform, nearby: Transform) -> Array:
    """transfer(∞), by which the output follows a jump at once; or 0 if that is unbounded.

    The limit is the value at the farthest of five real points before any overflow. It counts as
    unbounded if it has grown over the three decades before that point.

    `nearby` is the transform for `perturbed` parameters. If only that is unbounded, as for 1 + k·√s
    at k = 0, the limit has no derivative, and takes that of its neighbours, which is 0.
    """
    exponent = math.log10(jnp.finfo(working_dtype()).max) / 2 - 4
    s = jnp.asarray(10.0 ** (exponent / np.array([16, 8, 4, 2, 1])) + 0j)
    is_finite = jnp.isfinite(lax.stop_gradient(transform(s)))
    last = jnp.maximum(jnp.sum(jnp.cumprod(is_finite)) - 1, 0)
    pair = jnp.where(is_finite[0], s[last], 1.0) * np.array([1e-3, 1.0])
    nearer, limit = (pair * transform(pair)).real
    # Perturbing two exponents that cancel leaves a slight growth, which is allowed.
    before, after = jnp.abs(pair * nearby(pair))
    is_smooth = after / nonzero(before) < 1 + 50 * perturbation()
    limit = jnp.where(is_smooth, limit, lax.stop_gradient(limit))
    return jnp.where(is_finite[0] & (jnp.abs(limit) <= 1.001 * jnp.abs(nearer)), limit, 0.0)


def _expm1(z: Array) -> Array:
    """e^z - 1 from real functions, which are several times faster. Far to the left it is -1."""
    has_decayed = z.real < -45
    growth, half = jnp.expm1(z.real), jnp.where(has_decayed, 0.0, z.imag / 2)
    sine, cosine = jnp.sin(half), jnp.cos(half)
    return lax.complex(growth - 2 * sine**2 * (growth + 1), 2 * sine * cosine * (growth + 1))


def _exp(z: Array) -> Array:
    """e^z. Far to the left, where it is negligible, its huge phase is dropped."""
    return jnp.exp(jnp.where(z.real < -700, -700, z))


def _mean_exp(z: Array, expm1: Array) -> Array:
    """(e^z - 1)/z, given e^z - 1."""
    is_tiny = jnp.abs(z.real) + jnp.abs(z.imag) < 1e-5
    return jnp.where(is_tiny, 1 + z / 2 + z**2 / 6, expm1 / jnp.where(is_tiny, 1.0, z))


class Modes(NamedTuple):
    """A system on equal steps, as a recurrence for its modes m_k.

        y = gain·u + Re Σ_k m_k,    and then    m_k ← m_k + change_k·m_k + inflow_k·u.

    The weights are on the way in, so reverse mode needs u alone, and stores none of the modes.
    """

    gain: Array
    change: Array  # e^p - 1, which keeps its digits for a slow pole p
    inflow: Array


def sample_rational(system: Rational, is_kept: np.ndarray, jump_gain: Array | None) -> Modes:
    """The exact recurrence for steps of length 1, with a mode for each pole that `is_kept`.

    The input is joined by lines, or is held if there is a `jump_gain`, which is the `feedthrough`.
    With E = (e^p - 1)/p, the term 1/(s - p) weighs the sample k ≥ 1 steps back by e^(p(k-1))·E if
    it is held. If not, it weighs that by e^(p(k-1))·E², and the newest sample by (E - 1)/p.

    A fast term s³/(s - p) is p³/(s - p) + p² + p·s + s². A polynomial has no memory beyond the last
    sample, which one more mode holds, with e^p = 0.
    """
    p, (constant, slope, *_) = system.poles[is_kept], system.polynomial
    # The parts of a term that decays within a step cancel exactly, so it is left out.
    c, fast = jnp.where(p.real > -DECAYED, system.coefficients[is_kept], 0), is_fast(p)
    change = _expm1(p)
    mean, residues = change / p, jnp.where(fast, c * p**DEGREE, c)
    if jump_gain is not None:
        gain, inflow = jump_gain, residues * mean
        last = constant + jnp.sum(fast * c * p**2).real - gain
    else:
        series = jnp.polyval(np.array(_RAMP_SERIES), jnp.where(fast, 0, p))
        gain = constant + slope + jnp.sum(c * jnp.where(fast, p * (1 + change), series)).real
        inflow, last = residues * mean**2, -slope - jnp.sum(fast * c * p).real
    return Modes(gain, jnp.append(change, -1), jnp.append(inflow, last))


def uneven_response(system: System, steps: Array, jumps: Array, ramps: Array) -> Array:
    """The output of the contour's modes after each step, by their recurrence.

    `steps` holds each h. `jumps` and `ramps` hold each J and R, with the shape (steps, signals).
    """

    def of_block(s: Array, weights: Array) -> Array:
        def over_steps(block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            h, jump, ramp = block
            z = s * h[:, None, None]
            expm1 = _expm1(z)
            decay = 1 + expm1
            return decay, decay * jump[..., None] + ramp[..., None] * _mean_exp(z, expm1)

        return weighted_modes(over_steps, (steps, jumps, ramps), weights, ramps.shape[1])

    return system.sum(of_block)


def even_response(system: System, step: Array, offset: Array, u: Array, hold: bool) -> Array:
    """The output of the contour's modes at `offset` past each sample but the last.

    On equal steps it is the convolution of u's differences with the response to one jump, if u is
    held, or else to one ramp. Those responses are needed at the times (i·width + j)·step + offset,
    where i, j < width ≈ √samples. The exponentials factorise in i and j, so one matrix product sums
    the modes at all the times.
    """
    count = len(u) - 1
    width = math.isqrt(count - 1) + 1

    def of_block(s: Array, weights: Array) -> Array:
        coarse = _exp(s * step * width * np.arange(width)[:, None])
        fine = _exp(s * step * np.arange(width)[:, None])
        to_jump = weights * _exp(s * offset)
        to_ramp = to_jump * _mean_exp(s * step, _expm1(s * step))
        left = jnp.stack([to_jump] if hold else [to_jump, to_ramp])[:, None] * coarse
        # Re(left·fineᵀ) is formed as one real product.
        right = jnp.concatenate([fine.real, fine.imag], axis=-1).T
        products = jnp.concatenate([left.real, -left.imag], axis=-1) @ right
        responses = products.reshape(len(left), -1)[:, :count]
        # The ramp that is under way has only run for `offset`. Its response goes in front.
        to_newest = (weights * _mean_exp(s * offset, _expm1(s * offset))).real.sum() * offset / step
        return jnp.pad(responses, ((0, 0), (1, 0)), constant_values=to_newest)

    kernels = system.sum(of_block)
    if hold:
        return _convolve(kernels[0, 1:], jnp.diff(u, axis=0, prepend=0.0)[:-1])
    return kernels[0, 1:, None] * u[0] + _convolve(kernels[1, :-1], jnp.diff(u, axis=0))


def _convolve(kernel: Array, signals: Array) -> Array:
    """Σ_(i≤j) kernel[j - i]·signals[i], by an FFT whose size is 1, 3 or 5 times a power of 2."""
    needed = 2 * len(kernel) - 1
    size = min(factor << max(math.ceil(math.log2(needed / factor)), 0) for factor in (1, 3, 5))
    spectrum = jnp.fft.rfft(kernel, size) * jnp.fft.rfft(signals.T, size)
    return jnp.fft.irfft(spectrum, size)[:, : len(kernel)].T
