"""Fixed-point iteration on the equations z = f(x, H + A·z) of one cell.

The iteration z ← f(x, H + A·z) is Picard's. With J = ∂f/∂y and a cell of width h, its error after k
steps is about (|J|·h^γ)^k/Γ(kγ + 1), until the nodes no longer resolve x^(kγ). So it is quick where
|J|·h^γ is about 1 or less, and diverges on a stiff problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Scalar
from ...._tracing.batching import max_anywhere
from ...._tracing.loops import while_loop
from ...posing.equation import Equation
from .memory import CellTerms

# A cell that needs more is cheaper to halve. Ten digits take about 12 at order 1, and 30 at 0.2.
MAX_ITERATIONS = 40


class FixedPoint(NamedTuple):
    z: AtNodes
    mean: AtNodes  # `CellTerms.mean` of the z before
    ratio: Scalar  # the last change in z over what is allowed, at its largest


def fixed_point(
    rhs: Callable[[AtNodes], AtNodes],
    terms: CellTerms,
    guess: AtNodes,
    atol: PerEntry,
    rtol: Scalar,
    is_active: Flag,
) -> FixedPoint:
    """Iterate until no z changes by more than atol + rtol·|z|, so that the `ratio` is at most 1.

    A batch iterates together. A member that has converged repeats its last step, which changes
    nothing, and is cheaper than masking each of its results.
    """

    def is_running(state: FixedPoint) -> Flag:
        return (state.ratio > 1) & (state.ratio < jnp.inf)

    def step(count: Index, state: FixedPoint) -> tuple[Index, FixedPoint]:
        mean = jnp.where(is_running(state), terms.unrolled_mean(state.z), state.mean)
        z = rhs(terms.y(mean))
        ratios = jnp.abs(z - state.z) / (atol[..., None] + rtol * jnp.abs(z))
        # XLA's maximum may pass over a NaN.
        ratio = jnp.max(jnp.where(jnp.isnan(ratios), jnp.inf, ratios))
        return count + 1, FixedPoint(z, mean, jnp.where(is_running(state), ratio, state.ratio))

    atol += jnp.finfo(atol.dtype).tiny
    start = FixedPoint(guess, guess, jnp.where(is_active, 2, jnp.inf).astype(guess.dtype))
    return while_loop(
        lambda loop: (loop[0] < MAX_ITERATIONS) & max_anywhere(is_running(loop[1])),
        lambda loop: step(*loop),
        (jnp.int32(0), start),
        terms,
    )[1]


class NeumannSeries(NamedTuple):
    """The `Inverse` of I - J·A, as the sum of (J·A)^k: the same iteration, on a linear equation."""

    equation: Equation
    terms: CellTerms
    root: AtNodes
    sizes: PerEntry  # of y, which make the test for convergence independent of units
    accuracy: Scalar

    def _times(self) -> Callable[[AtNodes], AtNodes]:
        return jax.linearize(lambda z: self.terms.residual(self.equation, z), self.root)[1]

    def solve(self, b: AtNodes) -> AtNodes:
        return self._sum(self._times(), b, 1 / nonzero(self.sizes))

    def solve_transposed(self, b: AtNodes) -> AtNodes:
        transposed = jax.linear_transpose(self._times(), self.root)
        return self._sum(lambda v: transposed(v)[0], b, nonzero(self.sizes))

    def _sum(self, times: Callable[[AtNodes], AtNodes], b: AtNodes, weights: PerEntry) -> AtNodes:
        """The v with times(v) = b, or NaN if the series does not converge."""
        bound = self.accuracy * largest(weights[:, None] * b)

        def is_running(state: tuple[AtNodes, AtNodes, Scalar, Index]) -> Array:
            return (state[2] > bound) & (state[3] < 4 * MAX_ITERATIONS)

        def add_term(
            state: tuple[AtNodes, AtNodes, Scalar, Index],
        ) -> tuple[AtNodes, AtNodes, Scalar, Index]:
            total, term, _, count = state
            term -= times(term)
            return total + term, term, largest(weights[:, None] * term), count + 1

        start = (b, b, jnp.full_like(bound, jnp.inf), jnp.int32(0))
        total, _, size, _ = while_loop(is_running, add_term, start, self)
        return jnp.where(size > bound, jnp.nan, total)
