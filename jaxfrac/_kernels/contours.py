"""Contours for inverting a Laplace transform F over a range of times, with time scaled to ≤ 1.

    f(t) = 1/(2πi) ∫ exp(st)·F(s) ds ≈ Re Σ_k weights_k·exp(s_k·t),

by the midpoint rule in v > 0 along s = μ·(1 + exp(-W)·sin(iv - δ) + iv·[W > 0]). That is a
hyperbola which opens to the left, δ from the vertical, after running straight up to the height μW.
A pole that it leaves outside would be a silent error, so each contour is first tried on Cauchy's
formula, where the answer is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.loops import while_loop
from .._tracing.pytrees import take, where
from .powers import largest, nonzero

Transform = Callable[[Array], Array]
"""From a vector of complex s to the values there."""

BLOCK = 32
MAX_NODES = 256 * BLOCK
_TEST_FACTORS = 6
_DECAYED = 38

# δ, W and μ, from the cheapest: the negative axis; ringing, few turns or many; and growth.
_CANDIDATES = np.array(
    [
        (np.pi / 4, 0, 2),
        (np.pi / 4, 12, 2),
        (np.pi / 12, 0, 2),
        (np.pi / 4, 50, 2),
        (np.pi / 36, 0, 2),
        (np.pi / 4, 250, 2),
        (np.pi / 80, 0, 2),
        (np.pi / 4, 1000, 2),
        (np.pi / 160, 0, 2),
        (np.pi / 4, 20, 7),
        (np.pi / 4, 20, 14),
        (np.pi / 4, 20, 24),
        (np.pi / 4, 300, 8),
    ]
)


class Contour(NamedTuple):
    tilt: Array  # δ
    height: Array  # W
    crossing: Array  # μ

    @property
    def step(self) -> Array:
        """The error falls as exp(-2π·δ/step), if the contour can be turned by δ either way."""
        digits = -np.log(jnp.finfo(self.tilt.dtype).eps)
        return 2 * np.pi * 0.9 * self.tilt / (digits - 2 + self.crossing)

    def nodes(self, block: Array) -> tuple[Array, Array]:
        """s on one block of nodes, and the weights that F(s) is multiplied by."""
        v = self.step * (block * BLOCK + np.arange(BLOCK) + 0.5)
        rising = jnp.exp(v - self.height) / 2
        falling = jnp.exp(-v - self.height) / 2
        cosh = rising + falling
        sinh = rising - falling
        is_raised = self.height > 0
        sine, cosine = jnp.sin(self.tilt), jnp.cos(self.tilt)
        s = lax.complex(1 - sine * cosh, cosine * sinh + is_raised * v)
        ds_over_i = lax.complex(cosine * cosh + is_raised, sine * sinh)
        return self.crossing * s, self.crossing * self.step / np.pi * ds_over_i

    def blocks_until(self, decay_rate: Array) -> Array:
        """How many blocks reach Re s = -`decay_rate`."""
        v = self.height + jnp.log(2 * (1 + decay_rate / self.crossing) / jnp.sin(self.tilt))
        return jnp.ceil(v / (self.step * BLOCK)).astype(int)

    def blocks_for(self, shortest: Array) -> Array:
        """How many blocks serve the times from `shortest` to 1."""
        return self.blocks_until(_DECAYED / shortest)


def finite_values(transform: Transform, s: Array) -> Array:
    """F(s), with 0 where it overflows, as sinh √s does far out. Cauchy's formula checks that."""
    is_finite = jnp.isfinite(lax.stop_gradient(transform(s)))
    return jnp.where(is_finite, transform(jnp.where(is_finite, s, 1 + 1j)), 0.0)


class Trial(NamedTuple):
    """How well a contour serves a transform."""

    contour: Contour
    mismatch: Array  # in Cauchy's formula, relative to the terms of the sum
    error: Array  # absolute, in f
    is_defined: Array  # F is finite on the real axis
    is_real: Array  # and real there
    overflows_right: Array  # far along that axis, as sinh √s does
    overflows_left: Array  # on the contour, as a dead time does


def choose_contour(transform: Transform, shortest: Array) -> Trial:
    """The first contour that passes, or else the best. The inputs must be frozen."""
    candidates = Contour(*jnp.asarray(_CANDIDATES.T, shortest.dtype))
    enough = float(jnp.finfo(shortest.dtype).eps) ** 0.8

    def check_next(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
        index, best = state
        trial = check_contour(take(candidates, index), transform, shortest)
        # Rounding grows with μ, so a later contour must be clearly better.
        return index + 1, where((index == 0) | (trial.mismatch < best.mismatch / 4), trial, best)

    def is_running(state: tuple[Array, Trial]) -> Array:
        index, best = state
        return (
            (index < len(_CANDIDATES)) & (best.mismatch > enough) & best.is_defined & best.is_real
        )

    yes, infinity = jnp.ones((), bool), jnp.full_like(shortest, jnp.inf)
    first = Trial(take(candidates, 0), infinity, infinity, yes, yes, ~yes, ~yes)
    return while_loop(is_running, check_next, (jnp.zeros((), int), first), shortest)[1]


def check_contour(contour: Contour, transform: Transform, shortest: Array) -> Trial:
    """Cauchy's formula with the weights φ(s) = Π a_i/(a_i - s), over six a_i in ratios of 2:

        1/(2πi) ∫ F(s)·φ(s) ds = Σ_i a_i·F(a_i)·Π_(j≠i) a_j/(a_j - a_i).

    φ is like exp(st) for t ≈ 2/a_0. The a run far past 1/shortest, since a fast pole may ring on.
    """
    is_double = shortest.dtype == np.float64
    points = 4 * contour.crossing * 2.0 ** np.arange(80 if is_double else 36)
    on_axis = transform(points + 0j)
    is_needed = points * shortest < 100 * contour.crossing
    is_defined = jnp.sum(~jnp.isfinite(on_axis[:4])) < 2
    is_real = 2 * jnp.sum(jnp.abs(on_axis.imag) > 1e-5 * jnp.abs(on_axis)) <= jnp.sum(
        jnp.abs(on_axis) > 0
    )

    ratios = 2.0 ** np.arange(_TEST_FACTORS)
    shares = np.prod(
        np.where(
            np.eye(_TEST_FACTORS), 1, ratios / (ratios - ratios[:, None] + np.eye(_TEST_FACTORS))
        ),
        axis=1,
    )
    windows = np.arange(0, len(points) - _TEST_FACTORS + 1, 2)[:, None] + np.arange(_TEST_FACTORS)
    exact = jnp.where(jnp.isfinite(on_axis), points * on_axis.real, 0.0)[windows] @ shares
    farthest = jnp.minimum((1e8 if is_double else 1e2) / shortest, points[windows[-1, 0]])

    def add_block(block: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        total, magnitude, in_time, overflow = sums
        s, weights = contour.nodes(block)
        values = transform(s)
        terms = jnp.where(jnp.isfinite(values), weights * values, 0.0)
        tested = terms * jnp.prod(1 / (1 - s / points[:, None])[windows], axis=1)
        loudest = jnp.abs(terms) * jnp.exp(jnp.maximum(s.real, s.real * shortest))
        nearest = jnp.min(jnp.where(jnp.isfinite(values), jnp.inf, jnp.abs(s)))
        return (
            total + tested.real.sum(axis=1),
            magnitude + jnp.abs(tested).sum(axis=1),
            in_time + loudest.sum(),
            jnp.minimum(overflow, nearest),
        )

    zero = jnp.zeros_like(exact)
    blocks = contour.blocks_until(1e4 * farthest * jnp.sin(contour.tilt))
    total, magnitude, in_time, overflow = lax.fori_loop(
        0, blocks, add_block, (zero, zero, zero[0], jnp.inf + zero[0])
    )
    lowest = points[windows[:, 0]]
    counts = (lowest <= jnp.maximum(farthest, lowest[0])) & (
        is_needed[windows[:, 0]] | (1e4 * lowest < overflow)
    )
    misses = jnp.where(counts, jnp.abs(total - exact) / nonzero(magnitude), 0.0)
    fits = contour.blocks_for(shortest) * BLOCK <= MAX_NODES
    mismatch = largest(jnp.where(fits & (misses < jnp.inf), misses, jnp.inf))
    return Trial(
        contour,
        mismatch,
        (mismatch + 30 * jnp.finfo(zero.dtype).eps) * in_time,
        is_defined,
        is_real,
        overflows_right=~jnp.isfinite(on_axis[: len(points) // 3]).all(),
        overflows_left=overflow < jnp.inf,
    )
