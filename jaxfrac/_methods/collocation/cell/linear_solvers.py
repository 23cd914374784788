"""Solving (M - J·A)·z = b on one cell: by LU factors, or by a Krylov iteration.

The iteration is preconditioned with M - J·L, where A = L·U and U has a unit diagonal, as in
Weiser's deferred corrections (BIT 55, 2015). L is lower triangular in the nodes, so the
preconditioner takes one small solve at each node, with a row for each entry of y. The whole matrix
has nodes × entries rows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.krylov import minimal_residual
from ...._kernels.linalg import LU
from ...._kernels.shapes import AtNodes, CellMatrix, Index, PerEntry, Terms
from ...._tracing.implicit import Inverse
from ...._tracing.sharding import vary_alike
from ...posing.equation import Equation, Points
from .jacobians import Dense, Jacobian, newton_product

# The default residual is eps to this power, since rounding prevents a much lower one.
_FULL_ACCURACY = 0.75

J = TypeVar("J", bound=Jacobian)
LinearMap = Callable[[AtNodes], AtNodes]


class CellInverse(Protocol):
    """(M - J·A)⁻¹, as a pytree."""

    def solve(self, b: AtNodes, tol: float | None = None, /) -> AtNodes:
        """For one right-hand side or a stack of them, to the relative residual `tol`."""

    def solve_transposed(self, b: AtNodes, /) -> AtNodes: ...


class LinearSolver(Protocol[J]):
    """How a cell's equations are linearised and inverted. It is static, so it must be hashable."""

    def linearise(self, equation: Equation, points: Points, u: Terms, /) -> J: ...

    def invert(self, jacobian: J, local: CellMatrix, sizes: PerEntry) -> CellInverse:
        """`sizes` are those of the entries of y, so that the result does not depend on units."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """A `LinearSolver` that factorises the whole matrix."""

    linearise = staticmethod(Dense.of)

    def invert(self, jacobian: Dense, local: CellMatrix, sizes: PerEntry) -> LU:
        return factorise(jacobian.newton_matrix(local), sizes)


def factorise(matrix: Float[Array, "entries nodes entries nodes"], sizes: PerEntry) -> LU:
    """LU factors of a Newton matrix, with each entry scaled by its size."""
    entries, nodes = matrix.shape[:2]
    scales = jnp.repeat(sizes, nodes) if entries > 1 else None
    return LU.of(matrix.reshape(entries * nodes, -1), scales)


@dataclasses.dataclass(frozen=True)
class Iterative:
    """A `LinearSolver` for large systems, with any kind of Jacobian."""

    linearise: Callable[[Equation, Points, Terms], Jacobian]

    def invert(self, jacobian: Jacobian, local: CellMatrix, sizes: PerEntry) -> "_KrylovInverse":
        lower = _lower_factor(local)
        rows = _NodeRow(
            node=jnp.arange(lower.shape[-1]),
            weights=jnp.moveaxis(lower, -2, 0),
            partials=jnp.moveaxis(jacobian.partials, -1, 0),
            inverse=jacobian.invert_at_nodes(jnp.diagonal(lower, axis1=-2, axis2=-1)),
        )
        return _KrylovInverse(jacobian, local, rows, sizes[:, None])


class _NodeRow(NamedTuple):
    """One node's block row of the preconditioner M - J·L."""

    node: Index
    weights: Float[Array, "terms orders nodes"]  # the row of L
    partials: Array
    inverse: Inverse  # of the block on the diagonal


class _KrylovInverse(NamedTuple):
    jacobian: Jacobian
    local: CellMatrix
    rows: _NodeRow  # stacked by node
    sizes: Float[Array, "entries 1"]

    def _times(self, z: AtNodes) -> AtNodes:
        return newton_product(self.jacobian, self.local, z)

    def _precondition(self, b: AtNodes) -> AtNodes:
        """(M - J·L)⁻¹·b, by forward substitution."""

        def substitute(z: Array, inputs: tuple[_NodeRow, PerEntry]) -> tuple[Array, None]:
            (node, weights, partials, inverse), known = inputs
            is_shared = weights.shape[1] == 1
            earlier = weights[:, 0] @ z if is_shared else jnp.sum(weights.mT * z, axis=1)
            known += self.jacobian.times_at_node(partials, earlier)
            return z.at[node].set(inverse.solve(known)), None

        return lax.scan(substitute, vary_alike(jnp.zeros_like(b.T), self), (self.rows, b.T))[0].T

    def _precondition_transposed(self, b: AtNodes) -> AtNodes:
        """(M - J·L)⁻ᵀ·b, by backward substitution."""

        def substitute(known: Array, row: _NodeRow) -> tuple[Array, Array]:
            solved = row.inverse.solve_transposed(known[row.node])
            u = jnp.broadcast_to(solved, (len(row.weights), len(solved)))
            times = functools.partial(self.jacobian.times_at_node, row.partials)
            on_u = _transposed(times, u)(solved)
            return known + jnp.sum(row.weights.mT * on_u[:, None], axis=0), solved

        return lax.scan(substitute, vary_alike(b.T, self), self.rows, reverse=True)[1].T

    def solve(self, b: AtNodes, tol: float | None = None) -> AtNodes:
        if b.ndim > 2:
            return lax.map(lambda one: self.solve(one, tol), b)
        return _iterate(self._times, self._precondition, b, self.sizes, tol)

    def solve_transposed(self, b: AtNodes) -> AtNodes:
        times = _transposed(self._times, b)
        return _iterate(times, self._precondition_transposed, b, 1 / self.sizes, None)


def _transposed(linear: LinearMap, like: Array) -> LinearMap:
    return lambda weights: jax.vjp(linear, jnp.zeros_like(like))[1](weights)[0]


def _iterate(
    times: LinearMap, precondition: LinearMap, b: AtNodes, sizes: Array, tol: float | None
) -> AtNodes:
    """Minimise the preconditioned residual, with each entry divided by its size."""
    precondition = jax.jit(precondition)
    tol = tol or float(jnp.finfo(b.dtype).eps) ** _FULL_ACCURACY
    first = precondition(b) / sizes
    return sizes * minimal_residual(lambda z: precondition(times(z * sizes)) / sizes, first, tol)


def _lower_factor(matrix: CellMatrix) -> CellMatrix:
    """L of matrix = L·U, where U has ones on its diagonal. A zero pivot is skipped."""
    columns = np.arange(matrix.shape[-1])

    def eliminate(k: Array, matrix: Array) -> Array:
        row, pivot = matrix[..., k, :], matrix[..., k, k, None]
        factors = jnp.where((columns > k) & (pivot != 0), row / pivot, 0.0)
        return matrix - matrix[..., :, k, None] * factors[..., None, :]

    return jnp.tril(lax.fori_loop(0, len(columns) - 1, eliminate, matrix))
