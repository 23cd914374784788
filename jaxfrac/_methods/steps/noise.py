"""Noise on equal steps. With b the weights of the rectangle rule, it adds to y_n

    Σ_k b_(n-k)·scale_k·ΔW_k/h + scale_(n-1)·h^(γ+hurst-1)·N_n,

where each scale is taken at its step's start, and N is what the rule misses on the newest step
(`_kernels/brownian.py`). Given increments have no N: lines join their W.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from ..._kernels import brownian
from ..._kernels.powers import uneven
from ..._kernels.shapes import Index, PerEntry, PerOrder, Scalar
from ..._tracing.implicit import call_with_finite_jvp, finite
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite
from ..._tracing.values import array_module, is_traced, working_dtype
from ..._types.faults import Fault
from ..._types.inputs import Real, show
from ..._types.noise import Noise
from ..._types.problems import Problem
from ..._types.structure import Structure
from ..posing.functions import trace_in_x
from ..posing.harmless import finite_or_zero, or_else
from ..posing.posed import Posed
from .feedback import has_rough_feedback, probe_positions


class PosedNoise(NamedTuple):
    scale: Program  # (x, y) -> (entries,) or (entries, channels)
    key: Array | None
    increments: Float[Array, "steps sources"] | None
    hurst: Scalar | None  # None for white noise


def pose_noise(problem: Problem, noise: Noise, structure: Structure, steps: int) -> PosedNoise:
    def scale(x: Scalar, y: PerEntry) -> Array:
        return noise._scale_at(x, structure.unflatten(y), structure).astype(working_dtype())

    program = trace_in_x("scale", scale, problem, np.zeros(structure.size, working_dtype()))
    increments = (
        None
        if noise.increments is None
        else finite_or_zero(noise._flat_increments(steps, structure))
    )
    hurst = (
        None if noise._hurst is None else or_else(_is_valid_hurst(noise.hurst), noise.hurst, 0.5)
    )
    return PosedNoise(program, noise.key, increments, hurst)


def _is_valid_hurst(hurst: Real) -> ArrayLike:
    return (hurst > 0) & (hurst < 1)


def noise_faults(problem: Problem, noise: Noise, structure: Structure, steps: int) -> list[Fault]:
    posed = pose_noise(problem, noise, structure, steps)
    hurst, order = noise.hurst, structure.per_entry(problem.order)
    is_too_low, positions = order + hurst <= 1, probe_positions(posed.scale, steps)
    if is_traced(is_too_low) or is_too_low.any():
        # A component is noisy unless its scale is 0 at all those x, for a y with no pattern.
        y = structure.unflatten(jnp.asarray(np.abs(uneven(structure.size))))
        x = jnp.asarray(problem.start + problem.length * positions)
        scales = jax.vmap(lambda x: noise._scale_at(x, y, structure))(x)
        is_too_low &= (scales != 0).reshape(len(x), structure.size, -1).any(axis=(0, 2))
    has_no_limit = (
        has_rough_feedback(problem, noise, order, posed.hurst, positions)
        if posed.hurst is not None and posed.scale.reads_argument(1)
        else np.False_
    )
    given = jax.tree.leaves(noise.increments)
    return [
        Fault(
            array_module(hurst).logical_not(_is_valid_hurst(hurst)),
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
            ~all_finite([0.0, *given]),
            lambda: "increments is not finite. Remove the NaN or the infinity.",
        ),
    ]


class NoiseInput(NamedTuple):
    """The noise of one step."""

    forcing: PerEntry
    newest: PerEntry  # what the rectangle rule misses, which counts in the next y alone


NoiseTerms = Float[Array, "terms sources"]
"""Of one step: ΔW/h; the terms of what the rule misses; and last, any of the start correction."""


class NoisePath(NamedTuple):
    """W on the steps of one run. Each of those is `stride` of the method's own."""

    noise: PosedNoise
    sources: int
    step: Scalar
    stride: int
    is_too_low: Bool[Array, " orders"]  # the order, for a finite variance
    weights: Float[Array, "terms orders"]  # of those terms that the rule misses, for a scale of 1
    terms: Float[Array, "steps terms sources"] | None = None  # unless each step draws its own
    start_correction: PerOrder | None = None

    @classmethod
    def of(
        cls, noise: PosedNoise, posed: Posed, step: Scalar, steps: int, stride: int
    ) -> "NoisePath":
        shape, order = noise.scale.result_shapes().shape, posed.order
        sources = shape[1] if len(shape) > 1 else posed.structure.components
        hurst = jnp.asarray(0.5 if noise.hurst is None else noise.hurst)
        is_too_low = order + hurst <= 1
        noise = noise if noise.key is None else noise._replace(key=_safe_to_batch(noise.key))
        path = functools.partial(cls, noise, sources, step, stride, is_too_low)
        if noise.increments is not None:
            changes = noise.increments.reshape(steps, stride, 1, sources).sum(axis=1)
            return path(jnp.zeros((0, 1)), changes / step)
        if noise.hurst is None:
            return path((step ** (order + hurst - 1) * brownian.white_deviation(order))[None])

        order = jnp.where(is_too_low, 1.0, order)  # Such a component has no noise, or fails.
        draws = _draws(noise.key, jnp.arange(2 * steps * stride), sources)
        sample = brownian.fractional_sample(draws, hurst, order, stride)
        quotients = step ** (hurst - 1) * sample.increments[:, None]
        terms, correction = [quotients, sample.terms], None
        if posed.counts.depth > 2:  # Otherwise no order is above 2.
            terms.append(jnp.diff(jnp.eye(steps, 1), axis=0, prepend=0.0)[:, None] * quotients[0])
            correction = brownian.start_correction(order, hurst)
        weights = step ** (order + hurst - 1) * sample.weights
        return path(weights, jnp.concatenate(terms, axis=1), correction)

    def input_at(self, n: Index, x: Scalar, y: PerEntry, terms: NoiseTerms | None) -> NoiseInput:
        """That of the step n, whose row of `terms` is given if there are any."""
        if terms is None:
            draws = _draws(self.noise.key, self.stride * n + np.arange(self.stride), self.sources)
            change = jnp.sqrt(self.step / self.stride) * draws[:, 0].sum(axis=0)
            terms = jnp.stack([change / self.step, draws[0, 1]])
        scale = call_with_finite_jvp(self.noise.scale, x, y)
        if scale.ndim == 2:
            scaled = jnp.sum(finite(scale) * terms[:, None], axis=-1)
        else:  # The two parts of a complex number share their W.
            scaled = finite(scale) * jnp.repeat(terms, len(y) // self.sources, axis=1)
        forcing = scaled[0]
        newest = sum(weight * scaled[k] for k, weight in enumerate(self.weights, 1))
        if self.start_correction is not None:
            forcing += self.start_correction * scaled[-1]
        # A scale that was 0 where it was checked may not stay so. A failure must reach y as NaN,
        # but not the derivatives.
        fails = self.is_too_low & (forcing != 0) | ~all_finite(scale)
        return NoiseInput(forcing, jnp.where(fails, jnp.nan, newest))


def _safe_to_batch(key: Array) -> Array:
    """Under `vmap`, JAX draws for a whole batch of `rbg` keys from the first (0.8 to 0.12).

    So such a key seeds one of threefry. All its words count, since its two halves may be equal.
    """
    if jax.random.key_impl(key) not in ("rbg", "unsafe_rbg"):
        return key
    words = jax.random.key_data(key)
    seed = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(seed, words[2]), words[3])


def _draws(
    key: PyTree, steps: Int[Array, " steps"], sources: int
) -> Float[Array, "steps 2 sources"]:
    def at(n: Index) -> Float[Array, "2 sources"]:
        return jax.random.normal(jax.random.fold_in(key, n), (2, sources), working_dtype())

    return jax.vmap(at)(steps)
