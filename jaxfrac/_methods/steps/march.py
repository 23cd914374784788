"""The march on equal steps, as `init` and `step`. JAX differentiates both as they stand.

The problem D^γ y = rhs(x, y) is solved in its Volterra form

    y(x) = T(x) + I^γ rhs(x, y(x)),    T(x) = Σ_(k<γ) y⁽ᵏ⁾(x_0)·(x - x_0)^k/k!,

at the points x_n = x_0 + n·h. A step from x_n adds rhs(x_n, y_n) to the convolution that stands for
I^γ (`_kernels/product_rules.py`), and any noise (`noise.py`). That gives the history terms at
x_(n+1), from which a rule finds y_(n+1) (`rules.py`).

`FixedSteps` takes that step in blocks, by `step_block`, since the modes take in several steps at
once faster than one by one. Its rhs is continuous, so the only jump is the one at the start, and
its term c_n·f_0 has a closed form.

A `Stepper` takes the step alone, by `step`. Between two steps its inputs may change, or y may get a
dose. So rhs has a left and a right limit at each point, and the convolution takes in the jump.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels import product_rules
from ..._kernels.product_rules import (
    RECTANGLE,
    TRAPEZOID,
    Convolution,
    ConvolutionState,
    JumpConvolution,
    MemorySize,
)
from ..._kernels.shapes import Flag, Index, Initial, PerEntry, PerOrder, Scalar, Values
from ..._tracing.implicit import call_with_finite_jvp, finite
from ..._tracing.loops import true_after
from ..._tracing.programs import Program
from ..._tracing.pytrees import Node
from ..._tracing.sharding import vary_alike
from .fields import FieldSolver
from .monitor import GrowthMonitor
from .noise import NoisePath
from .rules import Rule, StepEquation, without_drift

_NEVER = np.iinfo(np.int32).max  # an index that no march reaches


class Origin(NamedTuple):
    """The data at x_0 that every later step needs."""

    x: Scalar
    initial: Initial  # unit^k·y⁽ᵏ⁾(x_0), for some unit of x
    scaled_step: Scalar  # h/unit
    rhs: Any  # f_0, with 0 for what is not finite; None if the convolution takes in the jumps

    def taylor_polynomial(self, order: PerOrder, n: Index) -> PerEntry:
        """T(x_n), by Horner's rule."""
        total, position = jnp.zeros(()), self.scaled_step * n
        for k in range(len(self.initial) - 1, 0, -1):
            total = (jnp.where(k < order, self.initial[k], 0.0) + total) * position / k
        return self.initial[0] + total


class FixedMarchState(NamedTuple):
    """The whole state at x_n. Its shapes and types are the same for every n."""

    origin: Origin
    n: Index
    y: PerEntry
    rhs: PerEntry  # if it may jump, its limit from the left
    memories: tuple[ConvolutionState, ...]  # of the points before x_n, one for each convolution
    monitor: GrowthMonitor  # `step_block` leaves x_n itself to `FixedMarch.monitor`.
    residual: Scalar  # the largest relative residual that an implicit rule has left so far
    largest_rhs: PerEntry | None = None  # max |rhs| so far, for `without_drift`


class FixedMarch(Node):
    """An equation, a rule and a step h, with the weights that they determine."""

    rule: Rule
    function: Program  # rhs
    order: PerOrder
    h: Scalar
    path: NoisePath | None
    fields: FieldSolver | None = None  # for an implicit rule that forms no matrix
    # The first convolution is for rhs. Noise always takes the rectangle rule, so it has a second
    # convolution, unless rhs takes only that rule too.
    convolutions: tuple[Convolution, ...]

    _static = ("rule",)

    def __init__(
        self,
        rule: Rule,
        function: Program | None,
        order: PerOrder,
        h: Scalar,
        size: MemorySize,
        path: NoisePath | None = None,
        may_jump: bool = False,
    ) -> None:
        """With `may_jump` the march is for `step`. It has no noise, and may get its rhs later."""
        needed = dict.fromkeys([rule.quadratures, (RECTANGLE,)] if path else [rule.quadratures])
        kind = JumpConvolution if may_jump and TRAPEZOID in rule.quadratures else Convolution
        convolutions = tuple(kind(one, order, h, size) for one in needed)
        self._set(rule=rule, function=function, order=order, h=h, path=path)
        self._set(convolutions=convolutions)

    def init(self, start: Scalar, initial: Initial, unit: Scalar) -> FixedMarchState:
        """The state at x_0 = `start`, where `initial` holds unit^k·y⁽ᵏ⁾ for k = 0, 1, ..."""
        y, zero = initial[0], jnp.zeros(())
        rhs = call_with_finite_jvp(self.function, start, y[None])
        state = FixedMarchState(
            origin=Origin(start, initial, self.h / unit, finite(rhs)),
            n=jnp.int32(0),
            y=y,
            rhs=rhs,
            memories=tuple(one.init(len(y)) for one in self.convolutions),
            monitor=GrowthMonitor(peak=zero, growth=jnp.ones(()), points=jnp.int32(0)),
            residual=zero,
        )
        # Inside `shard_map`, only the index n keeps a type that is the same on every device.
        return vary_alike(state, self)._replace(n=state.n)

    def init_for_jumps(self, start: Scalar, initial: Initial) -> FixedMarchState:
        """The state that `step` starts from. rhs is not called, since its inputs are not known."""
        y, memories = initial[0], tuple(one.init(initial.shape[1]) for one in self.convolutions)
        return FixedMarchState(
            origin=Origin(start, initial, self.h, None),
            n=jnp.int32(0),
            y=y,
            rhs=jnp.zeros_like(y),
            memories=memories,
            monitor=GrowthMonitor(peak=jnp.zeros(()), growth=jnp.ones(()), points=jnp.int32(0)),
            residual=jnp.zeros(()),
            largest_rhs=jnp.zeros_like(y) if len(self.rule.quadratures) > 1 else None,
        )

    def step(self, state: FixedMarchState, is_active: Flag | bool = True) -> FixedMarchState:
        """The state one step later, where rhs may have jumped since the last step."""
        rhs = call_with_finite_jvp(self.function, state.origin.x + self.h * state.n, state.y[None])
        (convolution,), (memory,), right = self.convolutions, state.memories, finite(rhs)
        if isinstance(convolution, JumpConvolution):
            state = state._replace(memories=(convolution.with_jump(memory, right - state.rhs),))
        if state.largest_rhs is not None:
            state = state._replace(largest_rhs=jnp.maximum(state.largest_rhs, jnp.abs(right)))
        next_x = state.origin.x + self.h * (state.n + 1)
        following, (delayed,) = self._step(
            state, jnp.int32(0), next_x, [right], is_active=is_active
        )
        memory = convolution.end_block(following.memories[0], delayed[None])
        # The monitor sees the limit from the left, since a jump of an input is no sign that the
        # rule is unstable. Euler's rule has no other use for that limit, and lets it be NaN.
        left = following.rhs if TRAPEZOID in self.rule.quadratures else finite(following.rhs)
        # The term 0·rhs shows the monitor a NaN at the step's start.
        monitor = self.monitor(following._replace(rhs=left + 0 * rhs))
        return following._replace(
            n=state.n + 1, rhs=finite(left), memories=(memory,), monitor=monitor
        )

    def step_block(
        self, state: FixedMarchState, size: int, noise: Array | None, stop: int = _NEVER
    ) -> tuple[FixedMarchState, Values]:
        """The state `size` steps later, and y before each of those steps, for a continuous rhs.

        `noise` holds the rows of `path.terms` for these steps, if the path has any. Steps from the
        index `stop` on only pad the block: they leave y, rhs, the monitor and the residual as they
        are, but no step can follow them.
        """
        start_weights = None
        if TRAPEZOID in self.rule.quadratures:
            before_start = jax.checkpoint(product_rules.weight_before_start)
            start_weights = before_start(self.order, self.h, state.n + 1 + np.arange(size))
        # The place in the block is counted apart from n. So the weights that it selects are the
        # same in every block, and reverse mode stores them once.
        advance, carry = functools.partial(self._step_within, stop=stop), (jnp.int32(0), state)
        carry, outputs = lax.scan(advance, carry, (start_weights, noise), length=size)
        (_, state), (y, delayed) = carry, outputs
        memories = map(Convolution.end_block, self.convolutions, state.memories, delayed)
        return state._replace(n=state.n + size, memories=tuple(memories)), y

    def monitor(self, state: FixedMarchState, is_active: Flag | bool = True) -> GrowthMonitor:
        """The state's monitor, once it has observed the state's own point too."""
        weight = self.rule.is_explicit * self.h**self.order
        return state.monitor.observe(*lax.stop_gradient((state.y, state.rhs, weight)), is_active)

    def _step_within(
        self, carry: tuple[Index, FixedMarchState], inputs: tuple[Array | None, ...], stop: int
    ) -> tuple[tuple[Index, FixedMarchState], tuple[PerEntry, tuple[PerEntry, ...]]]:
        """One step of a block, in the form that `lax.scan` takes.

        The carry is the step's place in the block, and a state whose n stays at the block's start.
        The inputs are the weight c_(n+1) of `rules.py` and the step's noise terms, each None if it
        is not used. The outputs are y_n, and each convolution's input for its `end_block`.
        """
        (place, state), (start_weight, noise_terms) = carry, inputs
        origin, n = state.origin, state.n + place
        is_active, next_x = n < stop, origin.x + self.h * jnp.minimum(n + 1, stop)
        monitor = self.monitor(state, is_active)
        missed: PerEntry | float = 0.0
        # After a failure rhs counts as 0, so that the memories stay finite.
        forcings = [jnp.where(monitor.is_running & is_active, state.rhs, 0.0)]
        if self.path:
            x = origin.x + self.h * jnp.minimum(n, stop)
            noise, missed = self.path.at(n, x, state.y, noise_terms)
            forcings = [*forcings, noise] if self.convolutions[1:] else [forcings[0] + noise]
        start_term = 0.0 if start_weight is None else start_weight * origin.rhs
        following, delayed = self._step(
            state, place, next_x, forcings, missed, start_term, is_active
        )
        following = vary_alike(following._replace(monitor=monitor), state)
        # `scan` must see that the origin passes unchanged, or reverse mode stores it at each step.
        return (place + 1, following._replace(origin=origin, n=state.n)), (state.y, delayed)

    def _step(
        self,
        state: FixedMarchState,
        place: Index,
        next_x: Scalar,
        forcings: list[PerEntry],
        missed: PerEntry | float = 0.0,
        start_term: PerEntry | float = 0.0,
        is_active: Flag | bool = True,
    ) -> tuple[FixedMarchState, tuple[PerEntry, ...]]:
        """The step itself: give each convolution its forcing, and apply the rule.

        `missed` is the part of the noise that its convolution misses. `start_term` is c·f_0, unless
        the convolution has taken in that jump. The second result is each convolution's `delayed`.
        """
        origin, n = state.origin, state.n + place
        advance = functools.partial(Convolution.advance, place=place)
        advanced = map(advance, self.convolutions, state.memories, forcings)
        memories, sums, delayed = zip(*advanced, strict=True)
        weight = product_rules.local_weight(self.order, self.h)

        # The history terms have one row for each of the rule's quadratures.
        history_terms = sum(sums, origin.taylor_polynomial(self.order, n + 1) + missed)
        predicted, history = history_terms[0], history_terms[-1] - start_term
        if state.largest_rhs is not None:  # `without_drift` has the formulas.
            (rectangle, trapezoid), scale = sums[0], weight * state.largest_rhs
            gap = rectangle - trapezoid - weight * forcings[0]
            if len(origin.initial) > 1:  # Only an order above 1 has a kernel that grows.
                scale *= (n + 1.0) ** jnp.maximum(self.order - 1, 0)
            predicted += without_drift(gap, (self.order + 1) ** 2 * scale) - gap
        equation = StepEquation(self.function, next_x, weight, history, self.fields)
        following = self._apply_rule(state, equation, predicted, is_active)
        return following._replace(memories=memories), delayed

    def _apply_rule(
        self,
        state: FixedMarchState,
        equation: StepEquation,
        predicted: PerEntry,
        is_active: Flag | bool,
    ) -> FixedMarchState:
        """The state with y, rhs and the residual at the step's end.

        `predicted` is the rectangle rule's y_(n+1). An implicit rule has none, and ignores it.
        """
        from_guess = functools.partial(self.rule.from_guess, equation)
        if self.rule.is_explicit:
            y = jnp.where(is_active, from_guess(predicted), state.y)
            return state._replace(y=y, rhs=equation.rhs(y))
        # The `cond` also keeps the root's derivative rule, in a user's scan too: see `true_after`.
        y = lax.cond(is_active & true_after((equation, state.y)), from_guess, lambda y: y, state.y)
        rhs = equation.rhs(y)
        residual = lax.stop_gradient(jnp.where(is_active, equation.relative_residual(y, rhs), 0.0))
        return state._replace(y=y, rhs=rhs, residual=jnp.maximum(state.residual, residual))
