"""Noise on equal steps. It enters as scale·ΔW/h at a step's start, with the rectangle rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ..._kernels.brownian import correlated, missed_deviation
from ..._kernels.powers import uneven
from ..._kernels.shapes import Index, PerEntry, PerOrder, Scalar
from ..._tracing.implicit import call_with_finite_slopes, finite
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
    hurst = None if noise._hurst is None else or_else(_is_index(noise.hurst), noise.hurst, 0.5)
    return PosedNoise(program, noise.key, increments, hurst)


def _is_index(hurst: Real) -> ArrayLike:
    return (hurst > 0) & (hurst < 1)


def noise_faults(
    problem: Problem, noise: Noise, structure: Structure, posed: PosedNoise
) -> list[Fault]:
    hurst, order = noise.hurst, structure.per_entry(problem.order)
    is_too_low = order + hurst <= 1
    if is_traced(is_too_low) or is_too_low.any():
        # A component is noisy unless its scale is 0 at a point with no pattern.
        x, y = problem.start + problem.length * abs(uneven(1)[0]), np.abs(uneven(structure.size))
        y = structure.unflatten(jnp.asarray(y))
        scale = noise._scale_at(jnp.asarray(x), y, structure)
        is_too_low &= (scale != 0).reshape(structure.size, -1).any(axis=1)
    given = jax.tree.leaves(noise.increments)
    return [
        Fault(
            array_module(hurst).logical_not(_is_index(hurst)),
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
            (hurst < 0.5) & posed.scale.reads_argument(1),
            lambda: (
                f"hurst={show(hurst)} is below 1/2, where sums of scale(y)·ΔW have no limit. Use a "
                "scale that does not depend on y, or a hurst of 1/2 or more."
            ),
        ),
        Fault(
            ~all_finite([0.0, *given]),
            lambda: "increments is not finite. Remove the NaN or the infinity.",
        ),
    ]


class Kick(NamedTuple):
    """The noise of one step."""

    forcing: PerEntry
    newest: PerEntry  # what the rectangle rule misses, which counts in the next y alone


class Path(NamedTuple):
    """W on the steps of one run. Each of those is `stride` of the method's own."""

    noise: PosedNoise
    increments: Float[Array, "steps sources"] | None  # unless they are drawn as they are needed
    sources: int
    step: Scalar
    stride: int
    deviation: PerOrder  # of the newest share, for a scale of 1; infinite at too low an order

    @classmethod
    def of(
        cls,
        noise: PosedNoise,
        structure: Structure,
        order: PerOrder,
        step: Scalar,
        steps: int,
        stride: int,
    ) -> "Path":
        shape = noise.scale.result_shapes().shape
        sources = shape[1] if len(shape) > 1 else structure.components
        hurst = jnp.asarray(0.5 if noise.hurst is None else noise.hurst)
        increments = noise.increments
        if noise.key is not None and noise.hurst is not None:
            white = jax.vmap(lambda n: _draws(noise.key, n, sources)[0])(
                jnp.arange(2 * steps * stride)
            )
            increments = (step / stride) ** hurst * correlated(white, hurst)
        deviation = step ** (order + hurst - 1) * missed_deviation(order, hurst)
        # A scale that was 0 where it was checked may not stay so.
        return cls(
            noise,
            increments,
            sources,
            step,
            stride,
            jnp.where(order + hurst > 1, deviation, jnp.inf),
        )

    def kick(self, n: Index, x: Scalar, y: PerEntry) -> Kick:
        steps, key = self.stride * n + np.arange(self.stride), self.noise.key
        if key is None:
            draws = jnp.zeros((self.stride, 2, self.sources))
        else:
            draws = jax.vmap(lambda n: _draws(key, n, self.sources))(steps)
        if self.increments is None:
            change = jnp.sqrt(self.step / self.stride) * draws[:, 0].sum(axis=0)
        else:
            change = self.increments[steps].sum(axis=0)
        scale = call_with_finite_slopes(self.noise.scale, x, y)
        usable, sources = finite(scale), jnp.stack([change / self.step, draws[0, 1]])
        if scale.ndim == 2:
            forcing, newest = jnp.sum(usable * sources[:, None], axis=-1)
        else:  # The two parts of a complex number share their W.
            forcing, newest = usable * jnp.repeat(sources, len(y) // self.sources, axis=1)
        # A failure must reach y as NaN, but not the derivatives.
        fails = jnp.isinf(self.deviation) & (forcing != 0) | ~all_finite(scale)
        return Kick(forcing, jnp.where(fails, jnp.nan, finite(self.deviation) * newest))


def _draws(key: PyTree, n: Index, sources: int) -> Float[Array, "2 sources"]:
    return jax.random.normal(jax.random.fold_in(key, n), (2, sources), working_dtype())
