"""Noise on equal steps h. With b the weights of the rectangle rule, scale·dW/dx adds to y_n

    Σ_(k<n) b_(n-k)·scale_k·ΔW_k/h + scale_(n-1)·h^(γ+hurst-1)·N_n.

Each scale is taken at the start of its step, as in Itô's integral. N_n is the part of the integral
over the newest step that the rule misses (`_kernels/brownian.py`), as in the hybrid scheme of
Bennedsen, Lunde and Pakkanen, Finance Stoch. 21 (2017). If the user gives the increments ΔW, then W
is taken to be linear on each step, and N is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._kernels import brownian
from ..._kernels.powers import uneven
from ..._kernels.shapes import Flag, Index, PerEntry, PerOrder, Scalar
from ..._tracing.implicit import call_with_finite_jvp, finite
from ..._tracing.programs import Program
from ..._tracing.pytrees import Node, all_finite
from ..._tracing.values import is_traced, working_dtype
from ..._types.faults import Fault
from ..._types.inputs import show
from ..._types.noise import Noise
from ..._types.problems import Problem
from ..._types.structure import Structure
from ..posing.functions import trace_in_x
from ..posing.harmless import finite_or_zero, or_else
from ..posing.posed import Posed
from .feedback import has_rough_feedback, probe_positions


class PosedNoise(NamedTuple):
    """A problem's noise, as the compiled solve takes it. It has either a key or increments."""

    scale: Program  # (x, y) -> (entries,) or (entries, channels)
    key: Array | None
    increments: Float[Array, "steps sources"] | None
    hurst: Scalar | None  # None for white noise


def pose_noise(problem: Problem, noise: Noise, structure: Structure, steps: int) -> PosedNoise:
    """Trace the scale, and replace the invalid numbers that `noise_faults` reports."""

    def scale(x: Scalar, y: PerEntry) -> Array:
        return noise._scale_at(x, structure.unflatten(y), structure).astype(working_dtype())

    program = trace_in_x("scale", scale, problem, np.zeros(structure.size, working_dtype()))
    increments = hurst = None
    if noise.increments is not None:
        increments = finite_or_zero(noise._flat_increments(steps, structure))
    if noise._hurst is not None:
        hurst = or_else((noise.hurst > 0) & (noise.hurst < 1), noise.hurst, 0.5)
    return PosedNoise(program, noise.key, increments, hurst)


def noise_faults(problem: Problem, noise: Noise, structure: Structure, steps: int) -> list[Fault]:
    """The ways in which the noise can be invalid, or too rough for the equation's order."""
    posed = pose_noise(problem, noise, structure, steps)
    hurst, order = noise.hurst, structure.per_entry(problem.order)
    is_too_low, positions = order + hurst <= 1, probe_positions(posed.scale, steps)
    if is_traced(is_too_low) or is_too_low.any():
        # A component is noisy unless its scale is 0 at every probed x, for a y with no pattern.
        y = structure.unflatten(jnp.asarray(np.abs(uneven(structure.size))))
        x = jnp.asarray(problem.start + problem.length * positions)
        scales = jax.vmap(lambda x: noise._scale_at(x, y, structure))(x)
        is_too_low &= (scales != 0).reshape(len(x), structure.size, -1).any(axis=(0, 2))
    has_no_limit: Flag | np.bool_ = np.False_
    if posed.hurst is not None and posed.scale.reads_argument(1):
        has_no_limit = has_rough_feedback(problem, noise, order, posed.hurst, positions)
    return [
        Fault(
            # `pose_noise` has replaced the hurst if, and only if, it is invalid.
            np.False_ if posed.hurst is None else posed.hurst != hurst,
            lambda: f"hurst={show(hurst)} must lie between 0 and 1.",
        ),
        Fault(
            is_too_low.any(),
            lambda: (
                f"order={show(problem.order)} is too low for noise with hurst={show(hurst)}: y "
                "would have an infinite variance. A noisy component needs order + hurst > 1. Raise "
                "either, or give that component a scale of 0."
            ),
        ),
        Fault(
            has_no_limit,
            lambda: (
                f"order={show(problem.order)} is too low for a scale that depends on y, with "
                f"hurst={show(hurst)}: sums of scale(y)·ΔW have no limit. Each noisy component "
                "that scale reads needs order + 2·hurst > 2. Raise either; or use a scale that "
                "does not depend on y; or, above order 1/2, use hurst=0.5 for Itô's integral."
            ),
        ),
        Fault(
            ~all_finite([0.0, *jax.tree.leaves(noise.increments)]),
            lambda: "increments is not finite. Remove the NaN or the infinity.",
        ),
    ]


class NoisePath(Node):
    """One path of W, on the steps of one run.

    Each step has a few random terms for each source. The first is ΔW/h. The next ones, times
    `weights`, sum to h^(γ+hurst-1)·N. With a `start_correction` there is one more, which is ΔW_0/h
    on the first step, minus that on the second, and otherwise 0.
    """

    noise: PosedNoise
    sources: int  # the number of independent W
    h: Scalar
    stride: int  # how many steps of the user's method make one step of this run
    is_too_low: Bool[Array, " orders"]  # whether order + hurst ≤ 1, where the variance is infinite
    weights: Float[Array, "terms orders"]
    # White noise from a key stores no terms, since each step can draw its own.
    terms: Float[Array, "steps terms sources"] | None = None
    start_correction: PerOrder | None = None

    _static = ("sources", "stride")

    def __init__(self, noise: PosedNoise, posed: Posed, h: Scalar, steps: int, stride: int) -> None:
        shape, order = noise.scale.result_shapes().shape, posed.order
        sources = shape[1] if len(shape) > 1 else posed.structure.components
        hurst = jnp.asarray(0.5 if noise.hurst is None else noise.hurst)
        noise = noise if noise.key is None else noise._replace(key=_safe_to_batch(noise.key))
        self._set(noise=noise, sources=sources, h=h, stride=stride, is_too_low=order + hurst <= 1)
        if noise.increments is not None:
            changes = noise.increments.reshape(steps, stride, 1, sources).sum(axis=1)
            self._set(weights=jnp.zeros((0, 1)), terms=changes / h)
        elif noise.hurst is None:
            self._set(weights=(h ** (order + hurst - 1) * brownian.white_deviation(order))[None])
        else:
            # A component of too low an order has no noise or fails, so any valid order will do.
            order = jnp.where(self.is_too_low, 1.0, order)
            draws = self._draws(jnp.arange(2 * steps * stride))
            sample = brownian.fractional_sample(draws, hurst, order, stride)
            quotients = h ** (hurst - 1) * sample.increments[:, None]
            terms = [quotients, sample.terms]
            if posed.counts.depth > 2:  # Only an order above 2 needs the start correction.
                signs = jnp.diff(jnp.eye(steps, 1), axis=0, prepend=0.0)  # 1, -1, 0, 0, ...
                terms.append(signs[:, None] * quotients[0])
                self._set(start_correction=brownian.start_correction(order, hurst))
            weights = h ** (order + hurst - 1) * sample.weights
            self._set(weights=weights, terms=jnp.concatenate(terms, axis=1))

    def _draws(self, steps: Int[Array, " steps"]) -> Float[Array, "steps 2 sources"]:
        """Two standard normal numbers for each source, fixed by the key and the step alone."""
        key, shape = self.noise.key, (2, self.sources)
        assert key is not None
        return jax.vmap(lambda n: jax.random.normal(jax.random.fold_in(key, n), shape))(steps)

    def at(self, n: Index, x: Scalar, y: PerEntry, terms: Array | None) -> tuple[Array, Array]:
        """The noise of the step from x = x_n: scale·ΔW/h, and the term in N for y_(n+1) alone.

        `terms` is row n of the path's terms, or None if it stores none.
        """
        if terms is None:
            draws = self._draws(self.stride * n + np.arange(self.stride))
            change = jnp.sqrt(self.h / self.stride) * draws[:, 0].sum(axis=0)
            terms = jnp.stack([change / self.h, draws[0, 1]])
        scale = call_with_finite_jvp(self.noise.scale, x, y)
        if scale.ndim == 2:
            scaled = jnp.sum(finite(scale) * terms[:, None], axis=-1)
        else:  # The two parts of a complex number share their W.
            scaled = finite(scale) * jnp.repeat(terms, len(y) // self.sources, axis=1)
        forcing = scaled[0]
        missed = sum(weight * scaled[k] for k, weight in enumerate(self.weights, 1))
        if self.start_correction is not None:
            forcing += self.start_correction * scaled[-1]
        # A component of too low an order passes `noise_faults` if its scale is 0 at every probe,
        # but the scale may not stay 0. The failure reaches y as a NaN, through `where`, so that the
        # derivatives stay finite.
        fails = self.is_too_low & (forcing != 0) | ~all_finite(scale)
        return forcing, jnp.where(fails, jnp.nan, missed)


def _safe_to_batch(key: Array) -> Array:
    """A threefry key in place of an `rbg` key, and any other key as it is.

    Under `vmap`, JAX 0.8 to 0.12 draws for a whole batch of `rbg` keys from the first one. All four
    words of the key go into the new one, since its two halves may be equal.
    """
    if jax.random.key_impl(key) not in ("rbg", "unsafe_rbg"):
        return key
    words = jax.random.key_data(key)
    seed = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(seed, words[2]), words[3])
