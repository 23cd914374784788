"""The loop over equal steps. JAX differentiates it as it stands."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from ..._kernels import product_rules
from ..._kernels.powers import nonzero
from ..._kernels.product_rules import RECTANGLE, TRAPEZOID, Convolution, ConvolutionState
from ..._kernels.shapes import Flag, Index, PerEntry, PerOrder, Scalar, Values
from ..._tracing.implicit import call_with_finite_jvp, finite
from ..._tracing.loops import in_blocks
from ..._tracing.sharding import vary_alike
from ..posing.posed import Posed
from .monitor import GrowthMonitor
from .noise import NoisePath, NoiseTerms, PosedNoise
from .rules import Rule, StepEquation

_BLOCK = 8  # XLA runs so few steps of a small system as one kernel, five times as fast.
_MANY_ENTRIES = 1024  # Past this a block only adds passes over memory, and copies to a gradient.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StepPlan:
    count: int
    intervals: int  # y is stored at the ends of these
    rule: Rule
    is_joined: bool  # by lines
    stride: int = 1  # how many of the noise's steps make one of these

    def block(self, entries: int) -> int:
        """How many steps go together. The last block runs past the end, by as little as can be."""
        return (
            1 if entries > _MANY_ENTRIES else math.ceil(self.count / math.ceil(self.count / _BLOCK))
        )


Oldest = tuple[PerEntry, ...]


class Run(NamedTuple):
    values: Values  # finite, even past a failure
    monitor: GrowthMonitor
    residual: Scalar


class FixedMarchState(NamedTuple):
    """At one point."""

    y: PerEntry
    rhs: PerEntry
    histories: tuple[ConvolutionState, ...]  # before this point, one for each of the convolutions
    monitor: GrowthMonitor
    residual: Scalar


class FixedMarch(NamedTuple):
    """What stays the same over a run."""

    steps: StepPlan
    posed: Posed
    step: Scalar
    # That of rhs; then that of the noise, unless the rule weighs both alike.
    convolutions: tuple[Convolution, ...]
    path: NoisePath | None

    def x_at(self, n: Index) -> Scalar:
        return self.posed.equation.start + self.step * jnp.minimum(n, self.steps.count)

    def rhs_at(self, n: Index, y: PerEntry) -> PerEntry:
        return call_with_finite_jvp(self.posed.equation.function, self.x_at(n), y[None])

    def monitored(self, state: FixedMarchState, is_active: Flag | bool) -> GrowthMonitor:
        step_power = self.steps.rule.is_explicit * self.step**self.posed.order
        return state.monitor.after(*lax.stop_gradient((state.y, state.rhs, step_power)), is_active)

    def advance(
        self,
        state: FixedMarchState,
        n: Index,
        place: Index,
        correction: PerEntry | float,
        noise: NoiseTerms | None,
    ) -> tuple[FixedMarchState, Oldest]:
        """From the point n to the next, whose last sum over the past gets this `correction`.

        After a failure rhs counts as 0, so that the rest stays finite. Past the end y stays.
        """
        steps, posed, is_active = self.steps, self.posed, n < self.steps.count
        monitor = self.monitored(state, is_active)
        forcings = [jnp.where(monitor.is_running & is_active, state.rhs, 0.0)]
        known = _initial_polynomial(posed, posed.end * (n + 1) / steps.count)
        if self.path:
            input_at = self.path.input_at(n, self.x_at(n), state.y, noise)
            forcings = (
                [*forcings, input_at.forcing]
                if self.convolutions[1:]
                else [forcings[0] + input_at.forcing]
            )
            known += input_at.newest
        parts = zip(self.convolutions, state.histories, forcings, strict=True)
        histories, sums, oldest = zip(
            *(one.advance(history, place, f) for one, history, f in parts), strict=True
        )
        history_terms, weight = (
            sum(sums, known),
            product_rules.newest_weight(posed.order, self.step),
        )
        equation = StepEquation(
            posed.equation.function, self.x_at(n + 1), weight, history_terms[-1] + correction
        )
        finish = functools.partial(steps.rule.finish, equation, history_terms, state.y)
        # JAX's `scan` drops a root's rule after one reverse derivative, unless a `cond` hides it.
        y = (
            jnp.where(is_active, finish(), state.y)
            if steps.rule.is_explicit
            else lax.cond(is_active, finish, lambda: state.y)
        )
        state = FixedMarchState(y, self.rhs_at(n + 1, y), histories, monitor, state.residual)
        if steps.rule.is_explicit:
            return state, oldest
        missed = jnp.abs(y - equation.history - weight * state.rhs) / nonzero(equation.sizes(y))
        worst = jnp.max(jnp.where(is_active, finite(missed), 0.0))
        return state._replace(
            residual=jnp.maximum(state.residual, lax.stop_gradient(worst))
        ), oldest

    def run_block(
        self, state: FixedMarchState, first: Index, first_rhs: PerEntry, noise: Array | None
    ) -> tuple[FixedMarchState, Values]:
        """y before each of its steps. `noise` holds their terms, if the path has them all."""
        order, size = self.posed.order, self.steps.block(len(state.y))
        start_weights = None
        if TRAPEZOID in self.steps.rule.sums:
            before_start = jax.checkpoint(product_rules.weight_before_start)
            start_weights = before_start(order, self.step, first + 1 + np.arange(size))

        def advance(
            loop: tuple[Index, FixedMarchState], inputs: tuple[PerOrder | None, NoiseTerms | None]
        ) -> tuple[PyTree, PyTree]:
            (place, state), (start_weights, noise) = loop, inputs
            correction = 0.0 if start_weights is None else -start_weights * first_rhs
            following, oldest = self.advance(state, first + place, place, correction, noise)
            return (place + 1, vary_alike(following, state)), (state.y, oldest)

        loop = (jnp.int32(0), state)
        (_, state), (y, oldest) = lax.scan(advance, loop, (start_weights, noise), length=size)
        histories = map(Convolution.after_block, self.convolutions, state.histories, oldest)
        return state._replace(histories=tuple(histories)), y


def march(steps: StepPlan, posed: Posed, noise: PosedNoise | None) -> Run:
    (depth, entries), step = posed.initial.shape, posed.end * posed.equation.unit / steps.count
    rules = dict.fromkeys([steps.rule.sums, (RECTANGLE,)] if noise else [steps.rule.sums])
    convolutions = tuple(
        Convolution.of(one, posed.order, step, steps.count, steps.block(entries), depth)
        for one in rules
    )
    path = NoisePath.of(noise, posed, step, steps.count, steps.stride) if noise else None
    this, y = FixedMarch(steps, posed, step, convolutions, path), posed.initial[0]
    histories = tuple(one.begin(entries) for one in convolutions)
    start = FixedMarchState(
        y, this.rhs_at(jnp.int32(0), y), histories, GrowthMonitor.begin(), jnp.zeros(())
    )
    size, spacing = steps.block(entries), steps.count // steps.intervals
    max_kept = math.ceil(size / spacing)
    # The loops scan these: if they indexed them, reverse mode would pass over all in each block.
    terms = in_blocks(path.terms, size) if path else None

    def run_block(
        loop: tuple[Index, FixedMarchState, Values], terms: Array | None
    ) -> tuple[PyTree, None]:
        first, state, values = loop
        state, y = this.run_block(state, first, finite(start.rhs), terms)
        slots = (first + spacing - 1) // spacing + np.arange(max_kept)
        places = spacing * slots - first
        kept = jnp.where(places[:, None] < size, y[places.clip(0, size - 1)], 0.0)
        # Reverse mode would copy all the values in each block if this set them, and did not add.
        values = values.at[slots].add(kept, unique_indices=True, mode="promise_in_bounds")
        return (first + size, state, values), None

    values = jnp.zeros((steps.intervals + max_kept, entries))
    loop = (jnp.int32(0), *vary_alike((start, values), posed, noise))
    (_, end, values), _ = lax.scan(run_block, loop, terms, length=math.ceil(steps.count / size))
    # No step needs rhs at the last point.
    monitor = this.monitored(end._replace(rhs=finite(end.rhs)), True)
    return Run(
        finite(jnp.concatenate([values[: steps.intervals], end.y[None]])), monitor, end.residual
    )


def _initial_polynomial(posed: Posed, position: Scalar) -> PerEntry:
    total = jnp.zeros(())
    for k in range(len(posed.initial) - 1, 0, -1):
        total = (jnp.where(k < posed.order, posed.initial[k], 0.0) + total) * position / k
    return posed.initial[0] + total
