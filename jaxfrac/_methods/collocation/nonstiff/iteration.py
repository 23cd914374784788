"""Fixed-point iteration on the equations z = f(x, H + A·z) of one cell.

The iteration z ← f(x, H + A·z) is Picard's. With J = ∂f/∂y and a cell of width h, its error after k
steps is about (|J|·h^γ)^k/Γ(kγ + 1), until the nodes no longer resolve x^(kγ). So it is quick where
|J|·h^γ is about 1 or less, and diverges on a stiff problem.
"""

import functools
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
from .memory import CellTerms, times

# A cell that needs more is cheaper to halve. Ten digits take about 12 at order 1, and 30 at 0.2.
MAX_ITERATIONS = 40
# XLA compiles a smaller sum into the loop around it. From this many terms on it calls YNNPACK,
# whose matrix product is quicker than its sum (jaxlib 0.10 and 0.12).
_LIBRARY_SIZE = 4096


class FixedPoint(NamedTuple):
    z: AtNodes
    mean: AtNodes  # A·z/offset^γ, for the z of the step before
    has_converged: Flag


def fixed_point(
    rhs: Callable[[AtNodes], AtNodes],
    terms: CellTerms,
    guess: AtNodes,
    atol: PerEntry,
    rtol: Scalar,
    is_active: Flag,
) -> FixedPoint:
    """Iterate until no z changes by more than atol + rtol·|z|.

    A batch iterates together. A member that has converged repeats its last step, which changes
    nothing, and is cheaper than masking each of its results.
    """

    def is_running(loop: tuple[Index, FixedPoint]) -> Flag:
        return (loop[0] < MAX_ITERATIONS) & max_anywhere(is_active & ~loop[1].has_converged)

    def step(loop: tuple[Index, FixedPoint]) -> tuple[Index, FixedPoint]:
        count, (z_before, mean, has_converged) = loop
        mean = jnp.where(has_converged, mean, _fused_times(z_before, terms.matrix))
        z = rhs(terms.y(mean))
        # The strict inequality fails if z is infinite.
        is_close = jnp.abs(z - z_before) < atol[..., None] + rtol * jnp.abs(z)
        return count + 1, FixedPoint(z, mean, is_close.all())

    atol += jnp.finfo(atol.dtype).tiny
    start = FixedPoint(guess, guess, jnp.zeros((), bool))
    return while_loop(is_running, step, (jnp.int32(0), start), terms)[1]


@jax.custom_batching.custom_vmap
def _fused_times(z: AtNodes, matrix: Array) -> AtNodes:
    """`CellTerms.mean`, in the form that XLA runs fastest on a CPU."""
    if z.size * z.shape[-1] >= _LIBRARY_SIZE:
        return times(z, matrix)
    return jnp.sum(z[..., None] * matrix, axis=-2)


@_fused_times.def_vmap
def _(size: int, batched: list[bool], z: AtNodes, matrix: Array) -> tuple[AtNodes, bool]:
    """A batch's sum is written out, which takes longer to compile, but stays one fused loop."""

    def unrolled(z: AtNodes, matrix: Array) -> AtNodes:
        return functools.reduce(
            jnp.add, (z[..., j, None] * matrix[:, j] for j in range(z.shape[-1]))
        )

    return jax.vmap(unrolled, tuple(0 if has else None for has in batched))(z, matrix), True


class _Sum(NamedTuple):
    terms: Index
    total: AtNodes
    term: AtNodes
    is_large: Flag  # the last term is not yet negligible


class NeumannSeries(NamedTuple):
    """The `Inverse` of I - J·A, as the sum of (J·A)^k: the same iteration, on a linear equation."""

    equation: Equation
    terms: CellTerms
    root: AtNodes
    sizes: PerEntry  # of y, which make the test for convergence independent of units
    accuracy: float
    is_wanted: Flag  # If not, the batch does not wait for this member.

    def _matrix(self) -> Callable[[AtNodes], AtNodes]:
        return jax.linearize(lambda z: self.terms.residual(self.equation, z), self.root)[1]

    def solve(self, b: AtNodes) -> AtNodes:
        return self._sum(self._matrix(), b, 1 / nonzero(self.sizes))

    def solve_transposed(self, b: AtNodes) -> AtNodes:
        transposed = jax.linear_transpose(self._matrix(), self.root)
        return self._sum(lambda v: transposed(v)[0], b, nonzero(self.sizes))

    def _sum(self, matrix: Callable[[AtNodes], AtNodes], b: AtNodes, weights: PerEntry) -> AtNodes:
        """The v with matrix(v) = b, or NaN if the series does not converge."""
        bound = self.accuracy * largest(weights[:, None] * b)

        def is_running(state: _Sum) -> Flag:
            return (state.terms < 4 * MAX_ITERATIONS) & max_anywhere(state.is_large)

        def add_term(state: _Sum) -> _Sum:
            term = jnp.where(state.is_large, state.term - matrix(state.term), 0.0)
            is_large = jnp.any(jnp.abs(weights[:, None] * term) > bound)
            return _Sum(state.terms + 1, state.total + term, term, is_large)

        end = while_loop(is_running, add_term, _Sum(jnp.int32(0), b, b, self.is_wanted), self)
        return jnp.where(end.is_large, jnp.nan, end.total)
