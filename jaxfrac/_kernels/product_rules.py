"""I^γ f on equal steps, by product integration, at a fixed cost for each step.

With steps of 1 and K(x) = x^(γ-1)/Γ(γ), the value f_(n-k) counts in y_n with the weight

    b_k = ∫ K over [k - 1, k]          in the rectangle rule,
    a_k = ∫ K times the hat about k    in the trapezoidal rule.

Above order 1 these grow, so their m-th differences are summed m times, with m = ⌈γ⌉ - 1. The first
few lags are weighed as they are. Past them the kernel of order γ - m is Σ c_j·exp(-r_j·x), so the
past is one mode for each rate. The rates do not depend on the order, and the c_j weigh f as it
enters a mode. Reverse mode then stores no mode: it needs f alone.

The steps go in blocks. The modes reach a block, and take it in, by one matrix product each.

A slow mode and a running sum gain little at each step, so their rounding grows with the steps. On
a long run in float32 they take Kahan's compensated summation.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from .._tracing.pytrees import row
from .._tracing.values import working_dtype
from .memory import DECAYED, Exponentials, RateGrid
from .powers import inverse_factorial, positive_power
from .quadrature import gauss, tabulated
from .shapes import Index, PerEntry, PerOrder, Scalar

RECTANGLE, TRAPEZOID = 1, 2  # how many boxes, convolved, make the shape that a rule gives to f

_SAMPLES = 400  # of x, several for each rate that can be chosen
_MAX_PLAIN_STEPS = 10_000  # in float32, where plain sums over this many lose about 1e-5


class SkeletonRates(NamedTuple):
    """A few rates, whose exponentials span those of a whole ladder and of the rate 0."""

    rate_grid: RateGrid
    chosen: np.ndarray
    interpolation: np.ndarray  # (chosen, 1 + rungs), none much above 1


@tabulated
def skeleton_rates(steps: int) -> SkeletonRates:
    """For 1 ≤ x ≤ steps + 1, by an interpolative decomposition.

    See Cheng, Gimbutas, Martinsson and Rokhlin, SIAM J. Sci. Comput. 26 (2005). It takes a
    third of those on the ladder, and no slow polynomial.
    """
    eps = float(np.finfo(working_dtype()).eps)
    spacing = RateGrid.reaching(DECAYED, 1, eps).step
    log_slowest = math.log(eps / steps)
    rate_grid = RateGrid(
        log_slowest, spacing, int((math.log(DECAYED) - log_slowest) / spacing) + 1, 1
    )
    rates = np.append(0, np.exp(log_slowest + spacing * np.arange(rate_grid.count)))
    x = (steps + 1.0) ** (np.sin(np.linspace(0, np.pi / 2, _SAMPLES)) ** 2)[:, None]
    # The weight √x spreads the error evenly over the scales. The rate 0 is picked first.
    columns = np.sqrt(x) * np.exp(-rates * x)
    norms = np.linalg.norm(np.sqrt(x) * np.exp(-rates * (x - 1)), axis=0) / np.where(rates, 1, 2)
    triangle, pivots = scipy.linalg.qr(columns / norms, mode="r", pivoting=True)
    rank = np.sum(np.abs(np.diag(triangle)) > max(4 * eps / steps**0.25, 4e-15))
    interpolation = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    interpolation = interpolation[:, np.argsort(pivots)] * norms / norms[pivots[:rank], None]
    return SkeletonRates(rate_grid, rates[pivots[:rank]], interpolation)


class Accumulator(NamedTuple):
    """A sum of many small terms."""

    value: Array
    compensation: Array | None  # to rounding, which the next term makes up; None for a plain sum

    @classmethod
    def zeros(cls, shape: tuple[int, ...], is_compensated: bool) -> "Accumulator":
        return cls(jnp.zeros(shape), jnp.zeros(shape) if is_compensated else None)

    def plus(self, term: Array) -> "Accumulator":
        if self.compensation is None:
            return Accumulator(self.value + term, None)
        term += self.compensation
        value = self.value + term
        return Accumulator(value, term - (value - self.value))


class ConvolutionState(NamedTuple):
    """All that later steps need of f."""

    recent: Float[Array, "depth-1 entries"]  # the newest first
    pending: Float[Array, "rules block entries"]  # the modes' share of each step of this block
    modes: Accumulator  # (rates, entries), at the block's start
    sums: tuple[Accumulator, ...]  # depth - 1 of (rules, entries), which undo the differences


class Advance(NamedTuple):
    history: ConvolutionState
    total: Float[Array, "rules entries"]  # the sum for y_(n+1), up to f_n
    oldest: PerEntry  # the f that has left `recent`, for the modes to take in


class Convolution(NamedTuple):
    """The weights of one or more rules, which share a history."""

    near: Float[Array, "rules depth-1 orders"]
    within: Float[Array, "rules lags orders"]  # within a block, after as many zeros less one
    inflow: Float[Array, "rates orders"]  # c_j
    outflow: Float[Array, "rules rates orders"]
    rates: np.ndarray
    differences: PerOrder  # m
    is_compensated: bool

    @classmethod
    def of(
        cls,
        rules: tuple[int, ...],
        order: PerOrder,
        step: Scalar,
        steps: int,
        block: int,
        depth: int,
    ) -> "Convolution":
        """For orders up to `depth`."""
        rate_grid, rates, interpolation = skeleton_rates(steps)
        m, scale, boxes = jnp.ceil(order) - 1, step**order, np.array(rules)[:, None, None]
        sums = Exponentials.of(rate_grid, order - m)
        inflow = scale * (
            interpolation @ jnp.concatenate([sums.coefficients(), sums.weights()], -1).T
        )
        # Each difference convolves the rule's shape with one more box.
        box = scipy.special.exprel(-rates)[:, None]
        outflow = jnp.exp((m - depth) * rates[:, None] + (m + boxes) * np.log(box))
        near = jnp.stack([scale * _first_weights(rule, order, depth) for rule in rules])
        for level in range(depth - 1):
            near = jnp.where(level < m, jnp.diff(near, axis=1, prepend=0.0), near)
        modal = np.exp(-np.arange(block - 1)[:, None] * rates) @ (outflow * inflow)
        within = jnp.concatenate([jnp.zeros_like(modal), near[:, -1:], modal], axis=1)
        is_compensated = steps > _MAX_PLAIN_STEPS and working_dtype() != np.float64
        return cls(near[:, :-1], within, inflow, outflow, rates, m, is_compensated)

    def begin(self, entries: int) -> ConvolutionState:
        (rules, delay, _), block = self.near.shape, (self.within.shape[1] + 1) // 2
        return ConvolutionState(
            recent=jnp.zeros((delay, entries)),
            pending=jnp.zeros((rules, block, entries)),
            modes=Accumulator.zeros((len(self.rates), entries), self.is_compensated),
            sums=(Accumulator.zeros((rules, entries), self.is_compensated),) * delay,
        )

    def advance(self, history: ConvolutionState, place: Index, f: PerEntry) -> Advance:
        """Take in f_n, at this place in its block."""
        recent, size = jnp.concatenate([f[None], history.recent]), history.pending.shape[1]
        weights = lax.dynamic_slice_in_dim(
            self.within, size - 1 - place, size, 1, allow_negative_indices=False
        )
        # The transpose of a matrix product is ten times as fast as that of the same broadcast.
        pushed = weights @ recent[-1:] if weights.shape[-1] == 1 else weights * recent[-1]
        pending, sums = history.pending + pushed, []
        total = jnp.sum(self.near * recent[:-1], axis=1) + row(pending, place, axis=1)
        for level, running in enumerate(history.sums):
            value = jnp.where(level < self.differences, running.value, 0.0)
            sums.append(running._replace(value=value).plus(total))
            total = sums[-1].value
        return Advance(
            ConvolutionState(recent[:-1], pending, history.modes, tuple(sums)), total, recent[-1]
        )

    def after_block(
        self, history: ConvolutionState, oldest: Float[Array, "block entries"]
    ) -> ConvolutionState:
        """The modes take in the block, and reach the next."""
        rates, size = self.rates[:, None], len(oldest)
        decays = np.exp(-rates * np.arange(size))
        to_modes, from_modes = decays[:, ::-1], decays.T
        # As an increment, a slow decay has no rounding bias.
        change = np.expm1(-size * rates) * history.modes.value
        if len(self.differences) == 1:  # Then the weights go into the small matrices.
            modes = history.modes.plus(change + (self.inflow * to_modes) @ oldest)
            return history._replace(
                pending=(from_modes * self.outflow.mT) @ modes.value, modes=modes
            )
        modes = history.modes.plus(change + self.inflow * (to_modes @ oldest))
        return history._replace(pending=from_modes @ (self.outflow * modes.value), modes=modes)


def _first_weights(rule: int, order: PerOrder, depth: int) -> Float[Array, "depth orders"]:
    """For the lags from 1: differences of the kernel's first or second integral."""
    power = order + rule - 1
    integral = positive_power(jnp.arange(0.0, depth + rule)[:, None], power)
    return jnp.diff(integral, rule, axis=0) * inverse_factorial(power)


def newest_weight(order: PerOrder, step: Scalar) -> PerOrder:
    """That of f_n in y_n, in the trapezoidal rule."""
    return step**order * inverse_factorial(order + 1)


def weight_before_start(order: PerOrder, step: Scalar, n: Array) -> Float[Array, "points orders"]:
    """The weight of the half of f_0's hat that lies before the start, for each y_n.

    The closed form is a second difference, which would lose the digits of n².
    """
    u, weights = gauss(np.finfo(working_dtype()).precision * 3 // 4 + 1)
    powers = jnp.exp((order - 1) * jnp.log(n[:, None] + u)[..., None])
    return step**order * order * inverse_factorial(order) * ((weights * (1 - u)) @ powers)
