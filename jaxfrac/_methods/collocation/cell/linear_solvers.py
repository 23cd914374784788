"""The inverse of a cell's matrix I - ∂rhs/∂u · own matrix: by factors, or by an iteration."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from ...._kernels.banded import BandFactors
from ...._kernels.krylov import minimal_residual
from ...._kernels.linalg import LU
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...._tracing.sharding import vary_alike
from ...posing.equation import Equation, Points
from ..memory.kernel import integrate
from .jacobians import Banded, Dense, Jacobian

# An iteration's residual is eps to this power by default. Rounding keeps it from a much lower one.
_FULL_ACCURACY = 0.75

Linear = Callable[[AtNodes], AtNodes]


def factorise(jacobian: Jacobian, local: CellMatrix, sizes: PerEntry) -> LU:
    """The whole matrix. `sizes` are those of the entries of y."""
    assert isinstance(jacobian, Dense)
    rows = len(sizes) * local.shape[-1]
    matrix = jnp.asarray(np.eye(rows)) - jacobian.matrix(local).reshape(rows, rows)
    return LU.of(matrix, jnp.repeat(sizes, local.shape[-1]) if len(sizes) > 1 else None)


class Iterative(NamedTuple):
    """For a large system: an iteration, in place of a matrix of nodes × entries rows.

    It is preconditioned with the lower factor L of the cell's own matrix L·U, as in Weiser's
    deferred corrections (BIT 55, 2015). That takes one solve of the system's size at each node.
    """

    jacobian: Jacobian
    local: CellMatrix
    lower: CellMatrix
    partials: Array  # these two are for each node in turn
    inverses: LU | BandFactors
    sizes: Float[Array, "entries 1"]

    @classmethod
    def of(cls, jacobian: Jacobian, local: CellMatrix, sizes: PerEntry) -> "Iterative":
        lower = _lower_factor(local)
        inverses = jacobian.invert_at_nodes(jnp.diagonal(lower, axis1=-2, axis2=-1))
        by_node = jnp.moveaxis(jacobian.partials, -1, 0)
        return cls(jacobian, local, lower, by_node, inverses, sizes[:, None])

    def _times(self, z: AtNodes) -> AtNodes:
        return z - self.jacobian.times(integrate(self.local, z))

    def _precondition(self, b: AtNodes) -> AtNodes:
        """(I - ∂rhs/∂u · L)⁻¹ · side, by forward substitution."""

        def substitute(z: Array, row: PyTree) -> tuple[Array, None]:
            node, weights, partials, inverse, known = row
            is_shared = weights.shape[1] == 1
            earlier = weights[:, 0] @ z if is_shared else jnp.sum(weights.mT * z, axis=1)
            known += self.jacobian.times_at_node(partials, earlier)
            return z.at[node].set(inverse.solve(known)), None

        start = vary_alike(jnp.zeros_like(b.T), self)
        return lax.scan(substitute, start, (*self._rows(), b.T))[0].T

    def _precondition_transposed(self, b: AtNodes) -> AtNodes:
        """(I - ∂rhs/∂u · L)⁻ᵀ · side, by backward substitution."""

        def substitute(known: Array, row: PyTree) -> tuple[Array, Array]:
            node, weights, partials, inverse = row
            solved = inverse.solve_transposed(known[node])
            u = jnp.broadcast_to(solved, (len(weights), len(solved)))
            on_u = _transposed(functools.partial(self.jacobian.times_at_node, partials), u)(solved)
            return known + jnp.sum(weights.mT * on_u[:, None], axis=0), solved

        return lax.scan(substitute, vary_alike(b.T, self), self._rows(), reverse=True)[1].T

    def _rows(self) -> PyTree:
        by_row = jnp.moveaxis(self.lower, -2, 0)
        return np.arange(len(by_row)), by_row, self.partials, self.inverses

    def solve(self, b: AtNodes, tol: float | None = None) -> AtNodes:
        """For one side or a stack of them, to the residual `tol`."""
        if b.ndim > 2:
            return lax.map(lambda one: self.solve(one, tol), b)
        return _iterate(self._times, self._precondition, b, self.sizes, tol)

    def solve_transposed(self, b: AtNodes) -> AtNodes:
        times = _transposed(self._times, b)
        return _iterate(times, self._precondition_transposed, b, 1 / self.sizes, None)


def _transposed(linear: Linear, like: Array) -> Linear:
    return lambda weights: jax.vjp(linear, jnp.zeros_like(like))[1](weights)[0]


def _iterate(
    times: Linear, precondition: Linear, b: AtNodes, sizes: Array, tol: float | None
) -> AtNodes:
    precondition = jax.jit(precondition)
    tol = tol or float(jnp.finfo(b.dtype).eps) ** _FULL_ACCURACY
    first = precondition(b) / sizes
    return sizes * minimal_residual(lambda z: precondition(times(z * sizes)) / sizes, first, tol)


def _lower_factor(matrix: CellMatrix) -> CellMatrix:
    """L of matrix = L·U, where U has ones on its diagonal. A zero pivot is passed over."""
    columns = np.arange(matrix.shape[-1])

    def eliminate(k: Array, matrix: Array) -> Array:
        row, pivot = matrix[..., k, :], matrix[..., k, k, None]
        factors = jnp.where((columns > k) & (pivot != 0), row / pivot, 0.0)
        return matrix - matrix[..., :, k, None] * factors[..., None, :]

    return jnp.tril(lax.fori_loop(0, len(columns) - 1, eliminate, matrix))


class LinearSolver(NamedTuple):
    """How a cell's equations are linearised, and how that is inverted."""

    linearise: Callable[[Equation, Points, Terms], Jacobian]
    invert: Callable[[Jacobian, CellMatrix, PerEntry], LU | Iterative]


DIRECT = LinearSolver(Dense.of, factorise)
DENSE_ITERATIVE = LinearSolver(Dense.of, Iterative.of)
BANDED_ITERATIVE = LinearSolver(Banded.of, Iterative.of)
