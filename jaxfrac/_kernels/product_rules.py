"""I^γ f on equal steps h, by product integration, at a fixed cost for each step.

With K(x) = x^(γ-1)/Γ(γ), the value f_(n-k) counts in I^γ f at x_n with the weight

    b_k = h^γ·∫ K over [k - 1, k]                   in the rectangle rule,
    a_k = h^γ·∫ K times the hat function about k    in the trapezoidal rule.

Where f jumps, the half of the hat that lies before the point must carry the limit from the left. So
the jump is subtracted, with the weight c_k of that half. At the start f jumps from 0 to f_0.

Above order 1 the weights grow with k. So f is convolved with their m-th differences, m = ⌈γ⌉ - 1,
and the result is summed m times. The lags k up to `depth`, a whole number that bounds the order,
use those differences directly. At longer lags the kernel of order γ - m is a sum of exponentials
Σ w_j·exp(-r_j·x) (`memory.py`), so the history term is held in one mode for each rate r_j:

    mode_j ← exp(-r_j)·mode_j + h^γ·w_j·f.

The rates do not depend on the order, and the w_j weigh f as it enters a mode, and not as it leaves.
So reverse-mode differentiation needs f alone, and stores none of these modes.

The steps go in blocks. Within a block the weights are applied directly. At its end, one matrix
product adds the block to the modes, and another gives their contribution to the next block.

A slow mode and a running sum gain little at each step, so their rounding error grows with the
number of steps. A long run in float32 therefore uses Kahan's compensated summation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from .._tracing.packing import fused_sum
from .._tracing.pytrees import Node, row
from .._tracing.values import array_module, working_dtype
from .memory import DECAYED, Exponentials, RateGrid
from .powers import inverse_factorial
from .quadrature import gauss, tabulated
from .shapes import Index, PerEntry, PerOrder, Scalar, Values

# A quadrature is named by the order of the B-spline that interpolates f: a box, or a hat.
RECTANGLE, TRAPEZOID = 1, 2

# `skeleton_rates` compares the exponentials at this many x, several for each rate that it chooses.
_SAMPLES = 400
# The kernel's relative error is up to 1/_PIVOT_SHARE times the first pivot that is dropped.
_PIVOT_SHARE = 0.1
_LOOSEST = 0.1  # A looser tolerance would save few rates, and could make a rule unstable.
_MAX_PLAIN_STEPS = 10_000  # In float32, plain sums over this many steps lose about 1e-5.


class SkeletonRates(NamedTuple):
    """A few rates, whose exponentials span those of a whole rate grid and of the rate 0."""

    rate_grid: RateGrid
    chosen: np.ndarray
    # Column j gives the j-th exponential in terms of the chosen ones; column 0 is for the rate 0.
    # No entry is much above 1.
    interpolation: np.ndarray


@tabulated
def skeleton_rates(steps: int, tol: float | None = None) -> SkeletonRates:
    """The rates that serve 1 ≤ x ≤ steps + 1, by an interpolative decomposition.

    See Cheng, Gimbutas, Martinsson and Rokhlin, SIAM J. Sci. Comput. 26 (2005). About a third of
    the grid's rates are chosen. The grid reaches rates so slow that the series Σ c_k·x^k/k! of
    `memory.py` is its constant c_0, which is a mode of rate 0. The relative error of the kernel is
    below `tol`, and by default near rounding.
    """
    eps = float(np.finfo(working_dtype()).eps)
    tol = min(tol or 0, _LOOSEST)
    spacing, log_slowest = RateGrid.reaching(DECAYED, 1, max(eps, tol)).step, math.log(eps / steps)
    count = int((math.log(DECAYED) - log_slowest) / spacing) + 1
    rate_grid = RateGrid(log_slowest, spacing, count, powers=1)
    rates = np.append(0, np.exp(log_slowest + spacing * np.arange(count)))
    x = (steps + 1.0) ** (np.sin(np.linspace(0, np.pi / 2, _SAMPLES)) ** 2)[:, None]
    # The weight √x spreads the error evenly over the scales. The column of the rate 0 is doubled,
    # so that pivoting picks it first.
    columns = np.sqrt(x) * np.exp(-rates * x)
    norms = np.linalg.norm(np.sqrt(x) * np.exp(-rates * (x - 1)), axis=0) / np.where(rates, 1, 2)
    triangle, pivots = scipy.linalg.qr(columns / norms, mode="r", pivoting=True)
    smallest = max(4 * eps / steps**0.25, 4e-15, _PIVOT_SHARE * tol)
    rank = np.sum(np.abs(np.diag(triangle)) > smallest)
    pivoted = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    interpolation = pivoted[:, np.argsort(pivots)] * norms / norms[pivots[:rank], None]
    return SkeletonRates(rate_grid, rates[pivots[:rank]], interpolation)


class Accumulator(NamedTuple):
    """A sum of many small terms, with or without Kahan's compensation."""

    value: Array
    compensation: Array | None  # what rounding has dropped, which joins the next term

    def plus(self, term: Array) -> "Accumulator":
        if self.compensation is None:
            return Accumulator(self.value + term, None)
        term += self.compensation
        value = self.value + term
        return Accumulator(value, term - (value - self.value))


class ConvolutionState(NamedTuple):
    """All that later steps need of the earlier values of f."""

    recent: Float[Array, "depth-1 entries"]  # the last values of f, newest first
    pending: Float[Array, "quadratures block entries"]  # older values' sums, for this block
    modes: Accumulator  # (rates, entries), at the start of the block
    sums: tuple[Accumulator, ...]  # depth - 1 running sums, which undo the differences
    recent_jumps: Float[Array, "depth-1 entries"] | None = None  # like `recent`, if f may jump


class MemorySize(NamedTuple):
    """The static choices of a convolution."""

    capacity: int  # the number of steps for which the memory is accurate
    block: int  # the most steps that are taken at a time
    depth: int  # a bound on the order
    tol: float | None = None  # as in `skeleton_rates`

    def numbers(self, entries: int, is_mixed: bool) -> int:
        """Each entry has its modes and running sums, and with mixed orders its own weights too."""
        rates = skeleton_rates(self.capacity, self.tol)
        return entries * (len(rates.chosen) + 3 * self.depth + is_mixed * rates.rate_grid.count)


class Convolution(Node):
    """The weights of one or more quadratures of I^γ f, which share their modes."""

    near: Float[Array, "quadratures depth-1 orders"]  # the weights of the lags below the depth
    # The weights of the `block` lags from `depth` on. They follow block - 1 zeros, so that a slice
    # can shift them to any place in the block.
    within: Float[Array, "quadratures 2*block-1 orders"]
    inflow: Float[Array, "rates orders"]  # h^γ·w_j, the weight of f in each mode
    outflow: Float[Array, "quadratures rates orders"]  # the weight of each mode in the result
    differences: PerOrder  # m
    capacity: int
    tol: float | None

    _static = ("capacity", "tol")

    def __init__(
        self, quadratures: tuple[int, ...], order: PerOrder, h: Scalar, size: MemorySize
    ) -> None:
        capacity, block, depth, tol = size
        rate_grid, rates, interpolation = skeleton_rates(capacity, tol)
        # Up to order 1 nothing is differenced, and so `outflow` is known without compiling it.
        m: Any = jnp.ceil(order) - 1 if depth > 1 else np.zeros(order.shape, working_dtype())
        scale, boxes = h**order, np.array(quadratures)[:, None, None]
        kernel = Exponentials.of(rate_grid, order - m)
        # Joining c_0 to the other weights first would give XLA two more kernels to compile.
        constant = interpolation[:, :1] * kernel.coefficients().T
        inflow = scale * (constant + (kernel.weights() @ interpolation[:, 1:].T).T)
        # Each difference convolves the B-spline with one more box, and each box multiplies the
        # mode of rate r by (1 - exp(-r))/r.
        box = scipy.special.exprel(-rates)[:, None]
        outflow = array_module(m).exp((m - depth) * rates[:, None] + (m + boxes) * np.log(box))
        # b_k and a_k are differences of K's first and second integral.
        integrals = _integrals(order, h, depth)
        first_lags = [jnp.diff(integrals[one - 1], one, axis=0)[:depth] for one in quadratures]
        near = _differenced(jnp.stack(first_lags), m)
        modal = np.exp(-np.arange(block - 1)[:, None] * rates) @ (outflow * inflow)
        within = jnp.concatenate([jnp.zeros_like(modal), near[:, -1:], modal], axis=1)
        self._set(near=near[:, :-1], within=within, inflow=inflow, outflow=outflow)
        self._set(differences=m, capacity=capacity, tol=tol)

    def init(self, entries: int) -> ConvolutionState:
        """The state before any value of f."""
        (quadratures, delay, _), block = self.near.shape, (self.within.shape[1] + 1) // 2
        is_compensated = self.capacity > _MAX_PLAIN_STEPS and working_dtype() != np.float64

        def empty_sum(rows: int) -> Accumulator:
            zeros = jnp.zeros((rows, entries))
            return Accumulator(zeros, zeros if is_compensated else None)

        recent, pending = jnp.zeros((delay, entries)), jnp.zeros((quadratures, block, entries))
        sums = (empty_sum(quadratures),) * delay
        return ConvolutionState(recent, pending, empty_sum(len(self.inflow)), sums)

    def advance(
        self, state: ConvolutionState, f: PerEntry, place: Index
    ) -> tuple[ConvolutionState, Float[Array, "quadratures entries"], PerEntry]:
        """Take in f_n, at this place in its block.

        Returns the new state; each quadrature's sum for x_(n+1), over f_0 to f_n; and the value
        f_(n+1-depth) that has left `recent`, which `end_block` takes as `delayed`.
        """
        recent, block = jnp.concatenate([f[None], state.recent]), state.pending.shape[1]
        weights = lax.dynamic_slice_in_dim(
            self.within, block - 1 - place, block, 1, allow_negative_indices=False
        )
        # In reverse mode, a matrix product is ten times as fast as the equivalent broadcast.
        added = weights @ recent[-1:] if weights.shape[-1] == 1 else weights * recent[-1]
        pending, sums = state.pending + added, []
        total = jnp.sum(self.near * recent[:-1], axis=1) + row(pending, place, axis=1)
        for level, running in enumerate(state.sums):
            value = jnp.where(level < self.differences, running.value, 0.0)
            sums.append(running._replace(value=value).plus(total))
            total = sums[-1].value
        state = state._replace(recent=recent[:-1], pending=pending, sums=tuple(sums))
        return state, total, recent[-1]

    def end_block(self, state: ConvolutionState, delayed: Values) -> ConvolutionState:
        """Add a block's values of f to the modes, and find the modes' part in the next block.

        `delayed` holds the value that each `advance` returned. The block may be shorter than the
        longest that the weights allow.
        """
        rates, size = skeleton_rates(self.capacity, self.tol).chosen[:, None], len(delayed)
        decays = np.exp(-rates * np.arange(state.pending.shape[1]))
        to_modes, from_modes = decays[:, size - 1 :: -1], decays.T
        # A factor exp(-size·r) near 1 would be rounded the same way in every block, so the decay
        # is applied as an increment.
        change = np.expm1(-size * rates) * state.modes.value
        if len(self.differences) == 1:  # One order's weights can scale the small matrices.
            modes = state.modes.plus(change + (self.inflow * to_modes) @ delayed)
            if state.pending.shape[1:] == (1, 1):  # A single step of a scalar.
                pending = fused_sum(self.outflow * modes.value)[:, None]
                return state._replace(pending=pending, modes=modes)
            return state._replace(pending=(from_modes * self.outflow.mT) @ modes.value, modes=modes)
        modes = state.modes.plus(change + self.inflow * (to_modes @ delayed))
        return state._replace(pending=from_modes @ (self.outflow * modes.value), modes=modes)


class JumpConvolution(Convolution):
    """The convolution of an f that may jump at any point, in blocks of one step.

    Each step gives it two values: f's limit from the right, and its jump J. The trapezoidal rule's
    modes take in both. The rectangle rule's take in only f, so each rule has modes of its own.
    """

    near_jumps: Float[Array, "quadratures depth orders"]  # -c_k for the trapezoidal rule, else 0
    jump_inflow: Float[Array, "quadratures rates orders"]  # the weight of J in each mode

    def __init__(
        self, quadratures: tuple[int, ...], order: PerOrder, h: Scalar, size: MemorySize
    ) -> None:
        super().__init__(quadratures, order, h, size)
        takes_jumps = (np.array(quadratures) == TRAPEZOID)[:, None, None]
        # With K_1 and K_2 the integrals of K, c_k = K_2(k + 1) - K_2(k) - K_1(k).
        first, second = _integrals(order, h, size.depth)
        halves = jnp.diff(second[1:], axis=0) - first[1:-1]
        near_jumps = -_differenced(takes_jumps * halves, self.differences)
        # Before it decays over a step, a mode weighs half a hat by this share of the whole hat.
        rates = skeleton_rates(size.capacity, size.tol).chosen[:, None]
        share = scipy.special.hyp1f1(1, 3, -rates) / (2 * scipy.special.exprel(-rates) ** 2)
        self._set(near_jumps=near_jumps, jump_inflow=-(takes_jumps * share) * self.inflow)

    def init(self, entries: int) -> ConvolutionState:
        state = super().init(entries)
        modes = jax.tree.map(lambda one: jnp.stack([one] * len(self.near)), state.modes)
        return state._replace(modes=modes, recent_jumps=state.recent)

    def with_jump(self, state: ConvolutionState, jump: PerEntry) -> ConvolutionState:
        """Take in J_n, before `advance` takes in f_n."""
        assert state.recent_jumps is not None
        jumps = jnp.concatenate([jump[None], state.recent_jumps])
        pending = state.pending + jnp.sum(self.near_jumps * jumps, axis=1, keepdims=True)
        modes = state.modes.plus(self.jump_inflow * jumps[-1])
        return state._replace(pending=pending, modes=modes, recent_jumps=jumps[:-1])


def _integrals(order: PerOrder, h: Scalar, depth: int) -> tuple[Array, Array]:
    """h^γ times K's first and second integral, with a row for each x from 0 to `depth` + 1."""
    x = np.arange(depth + 2.0)[:, None]
    powers = jnp.exp(order * np.log(np.maximum(x, 1))) * (x > 0) * local_weight(order, h)
    return powers * (order + 1), powers * x


def _differenced(weights: Float[Array, "quadratures depth orders"], m: PerOrder) -> Array:
    """The m-th differences of weights along their lags."""
    for level in range(weights.shape[1] - 1):
        weights = jnp.where(level < m, jnp.diff(weights, axis=1, prepend=0.0), weights)
    return weights


def local_weight(order: PerOrder, h: Scalar) -> PerOrder:
    """a_0 = h^γ/Γ(γ + 2), the weight of f_n at x_n in the trapezoidal rule."""
    return h**order * inverse_factorial(order + 1)


def weight_before_start(order: PerOrder, h: Scalar, n: Array) -> Float[Array, "points orders"]:
    """c_n = h^γ·∫ K(n + u)·(1 - u) du over [0, 1], by Gauss's rule.

    The closed form is a second difference, whose relative rounding error would grow like n².
    """
    u, weights = gauss(np.finfo(working_dtype()).precision * 3 // 4 + 1)
    powers = jnp.exp((order - 1) * jnp.log(n[:, None] + u)[..., None])
    return h**order * order * inverse_factorial(order) * ((weights * (1 - u)) @ powers)
