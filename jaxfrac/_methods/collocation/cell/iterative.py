"""Solving (M - J·A)·z = b on one cell by a Krylov iteration, for a large system.

The iteration is preconditioned with M - J·L, where A = L·U and U has a unit diagonal, as in
Weiser's deferred corrections (BIT 55, 2015). L is lower triangular in the nodes, so that takes one
solve at each node i in turn. With e = Σ_(j<i) L_ij·z_j from the earlier nodes, and c = e/L_ii,

    (M - J·L_ii)·(z_i + c) = b_i + M·c,

which needs no product with J. The user's preconditioner makes that solve, or else the factors of a
stored J do. A stored J also gives the further terms, for lower derivatives and lags.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.krylov import LinearMap, Stopping, full_accuracy, minimal_residual
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, CellMatrix, Flag, Index, PerEntry, Terms
from ...._tracing.implicit import Inverse, finite
from ...._tracing.loops import cond
from ...._tracing.pytrees import Node, take
from ...._tracing.sharding import vary_alike
from ...posing.equation import Equation, Points
from .jacobians import ByNode, MatrixFree, StoredMatrix, TermsByNode, by_node, store_at_nodes
from .preconditioning import UserInverse, excess_gain, missed_constraints

# A stored J is formed again once its product is off by this share. Until then it costs at most a
# few more iterations, which are far cheaper than new factors.
_STALE = 0.2


@dataclasses.dataclass(frozen=True)
class Iterative:
    """A `LinearSolver`. It stores J as a matrix of this `kind`, or stores nothing."""

    kind: type[StoredMatrix] | None
    newton_tol: float = 1e-4
    tol: float = 0.0  # of a solve for derivatives

    @property
    def reuses(self) -> bool:
        return self.kind is not None

    def linearise(
        self, equation: Equation, points: Points, u: Terms, earlier: MatrixFree | None = None
    ) -> MatrixFree:
        jacobian, kind = MatrixFree(equation, points, u), self.kind
        if kind is None:
            return jacobian
        if earlier is None:
            return jacobian._replace(
                stored=store_at_nodes(kind, jacobian), is_new=jnp.ones((), bool)
            )
        is_new = _is_stale(jacobian._replace(stored=earlier.stored))
        stored = cond(is_new, lambda: store_at_nodes(kind, jacobian), earlier.stored)
        return jacobian._replace(stored=stored, is_new=is_new)

    def invert(
        self,
        jacobian: MatrixFree,
        local: CellMatrix,
        sizes: PerEntry,
        earlier: Any = None,
    ) -> "KrylovInverse":
        lower, factors = jnp.moveaxis(_lower_factor(local), -2, 0), None
        if (stored := jacobian.stored) is not None:

            def factorise() -> Inverse:
                pairs = stored, jnp.moveaxis(jnp.diagonal(lower, axis1=0, axis2=-1), -1, 0)
                return lax.map(lambda pair: pair[0].factorise(jacobian.mass, pair[1]), pairs)

            assert jacobian.is_new is not None
            factors = cond(jacobian.is_new, factorise, earlier.factors) if earlier else factorise()
        # The scale of z is that of y, over the change in y for a unit change in z.
        scales = sizes / nonzero(jnp.abs(local[0, :, -1].sum(axis=-1)))
        parts = {"jacobian": jacobian, "local": local, "lower": lower, "factors": factors}
        probed = jacobian, lower[0, 0, :, 0], sizes
        parts |= {"missed": missed_constraints(*probed), "excess": excess_gain(*probed)}
        return KrylovInverse._of(**parts, scales=scales, tol=self.tol)


def _is_stale(jacobian: MatrixFree) -> Flag:
    """Whether the stored J fails to predict a product at the last node, or is the initial 0."""
    assert jacobian.stored is not None
    stored, point, u = take(jacobian.stored, -1), take(jacobian.points, -1), jacobian.u[..., -1]
    probe = uneven(*u.shape) * (jnp.abs(u) + jnp.finfo(u.dtype).eps * nonzero(largest(u)))
    _, product = jax.jvp(functools.partial(jacobian.equation.rhs_at, point), (u,), (probe,))
    allowed = _STALE * (jacobian.magnitude(probe[..., None])[:, 0] + jnp.abs(probe[0]))
    is_close = jnp.abs(finite(product) - stored.times(probe)) <= allowed
    return ~is_close.all() | (largest(jax.tree.leaves(stored)[0]) == 0)


class KrylovInverse(Node):
    """A `CellInverse`. Its vectors have the nodes first, so each node's field is contiguous."""

    jacobian: MatrixFree
    local: CellMatrix
    lower: Float[Array, "nodes terms orders nodes"]  # the rows of L
    factors: Inverse | None  # of M - J·L_ii, stacked by node
    missed: PerEntry | None  # from `missed_constraints`
    excess: PerEntry  # from `excess_gain`
    scales: PerEntry  # of z
    tol: float

    _static = ("tol",)

    def solve(self, b: AtNodes, stopping: Stopping | None = None) -> AtNodes:
        def solve_unless_zero(pair: tuple[AtNodes, Array]) -> AtNodes:
            one, factor = pair
            return cond(one.any(), lambda: self.solve(one, rule._replace(tol_factor=factor)), one)

        rule = stopping or Stopping()
        if b.ndim > 2:
            return lax.map(solve_unless_zero, (b, jnp.broadcast_to(rule.tol_factor, len(b))))
        iterate, coupling = self._iteration(self._substitute, self.scales), self._coupling()
        rule = rule._replace(tol=rule.tol or self._tight_tol)
        return iterate(lambda z: self._mass(z) - coupling(z), b.T, rule).T

    def solve_transposed(self, b: AtNodes) -> AtNodes:
        mass, coupling = (_transposed(one, b.T) for one in (self._mass, self._coupling()))
        iterate = self._iteration(self._substitute_back, 1 / self.scales)
        return iterate(lambda z: mass(z) - coupling(z), b.T, Stopping(self._tight_tol)).T

    @property
    def _tight_tol(self) -> float:
        return max(self.tol, full_accuracy(self.scales.dtype))

    def _iteration(self, substitute: LinearMap, scales: PerEntry) -> Callable[..., ByNode]:
        is_given = self.jacobian.equation.preconditioner is not None
        precondition = substitute if is_given or self.factors is not None else None
        return functools.partial(
            minimal_residual, precondition=precondition, scales=scales, is_rough=is_given
        )

    def _mass(self, z: ByNode) -> ByNode:
        return jax.vmap(self.jacobian.mass.times_at)(z)

    def _coupling(self) -> LinearMap:
        """z ↦ J·A·z. The nodes are moved to the front here, outside the iteration."""
        u, rows = by_node(self.jacobian.u), jnp.moveaxis(self.local, -2, 0)
        return lambda z: self.jacobian.times_by_node(u, _combine(rows, z))

    def _inverse_at(self, node: Index, weights: Array) -> Inverse:
        if self.factors is not None:
            return take(self.factors, node)
        return UserInverse.of(self.jacobian.equation, weights[0, :, node], self.missed, self.excess)

    def _carried(self, node: Index, weights: Array, earlier: Array) -> tuple[PerEntry, PerEntry]:
        """What the `earlier` nodes' part e of the terms adds to b_i; and the shift c = e/L_ii.

        It adds M·c. A further term k adds J_k·(e_k - L_k,ii·c) too.
        """
        own, stored = weights[:, :, node], self.jacobian.stored
        c = earlier[0] / jnp.where(own[0] != 0, own[0], 1)
        forcing = self.jacobian.mass.times_at(c)
        if stored is not None and len(earlier) > 1:
            forcing += take(stored, node).times(earlier - own * c)
        return forcing, c

    def _substitute(self, b: ByNode) -> ByNode:
        """(M - J·L)⁻¹·b, by forward substitution."""

        def substitute(z: ByNode, inputs: tuple[Index, Array, PerEntry]) -> tuple[ByNode, None]:
            node, weights, known = inputs
            forcing, c = self._carried(node, weights, _combine(weights[None], z)[0])
            solved = self._inverse_at(node, weights).solve(known + forcing) - c
            return lax.dynamic_update_index_in_dim(z, solved, node, 0), None

        inputs = jnp.arange(len(b)), self.lower, b
        return lax.scan(substitute, vary_alike(jnp.zeros_like(b), self), inputs)[0]

    def _substitute_back(self, b: ByNode) -> ByNode:
        """(M - J·L)⁻ᵀ·b, by backward substitution."""

        def substitute(later: TermsByNode, inputs: tuple) -> tuple[TermsByNode, PerEntry]:
            node, weights, column, known = inputs
            known += _combine(column[None], later, is_transposed=True)[0]
            solved = self._inverse_at(node, weights).solve_transposed(known)
            _, pull_back = jax.vjp(functools.partial(self._carried, node, weights), later[0])
            return later.at[node].set(pull_back((solved, -known))[0]), solved

        inputs = jnp.arange(len(b)), self.lower, self.lower.swapaxes(0, -1), b
        zeros = vary_alike(jnp.zeros_like(by_node(self.jacobian.u)), self)
        return lax.scan(substitute, zeros, inputs, reverse=True)[1]


def _combine(
    rows: Float[Array, "rows terms orders nodes"], z: Array, is_transposed: bool = False
) -> Array:
    """Σ_j rows_ij·z_j for each term. If transposed, z has the terms, and they are summed too."""
    given, result = ("jtc", "ic") if is_transposed else ("jc", "itc")
    if rows.shape[2] == 1:
        return jnp.einsum(f"itj,{given}->{result}", rows[:, :, 0], z)
    z = z if is_transposed else z[:, None]
    total = functools.reduce(jnp.add, (rows[..., j] * z[j] for j in range(len(z))))
    return total.sum(axis=1) if is_transposed else total


def _transposed(linear: LinearMap, like: Array) -> LinearMap:
    return lambda weights: finite(jax.vjp(linear, jnp.zeros_like(like))[1](weights)[0])


def _lower_factor(matrix: CellMatrix) -> CellMatrix:
    """L of matrix = L·U, where U has ones on its diagonal. A zero pivot is skipped."""
    columns = np.arange(matrix.shape[-1])

    def eliminate(k: Array, matrix: Array) -> Array:
        row, pivot = matrix[..., k, :], matrix[..., k, k, None]
        factors = jnp.where((columns > k) & (pivot != 0), row / pivot, 0.0)
        return matrix - matrix[..., :, k, None] * factors[..., None, :]

    return jnp.tril(lax.fori_loop(0, len(columns) - 1, eliminate, matrix))
