"""∂rhs/∂u on one cell, and the inverse of the cell's matrix I - ∂rhs/∂u · own matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.banded import banded_product, bands_of, factorise_bands, neighbours
from ..._kernels.krylov import minimal_residual
from ..._kernels.linalg import LU
from ..._tracing.batching import vary_alike
from .equation import Equation, Points
from .integrals import integrate


def _finite(slopes: Array) -> Array:
    """Where a slope is infinite, as for √y at 0, Newton's step becomes Picard's."""
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)


class Dense(NamedTuple):
    slopes: Array  # (entries, terms, entries, nodes)

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Array) -> "Dense":
        return cls(_finite(jax.vmap(jax.jacfwd(equation.rhs_at, 1), (0, 2), 3)(points, u)))

    def times(self, u: Array) -> Array:
        """From (..., terms, entries, nodes) to (..., entries, nodes)."""
        return jnp.sum(self.slopes * u[..., None, :, :, :], axis=(-3, -2))

    def magnitude(self, u: Array) -> Array:
        """The sum of the sizes of the products in `times`."""
        return Dense(jnp.abs(self.slopes)).times(jnp.abs(u))

    def diagonal(self) -> Array:
        """∂rhsᵢ/∂yᵢ."""
        return jnp.sum(self.slopes[:, 0] * np.eye(len(self.slopes))[:, :, None], axis=1)

    def matrix(self, own: Array) -> Array:
        """[i, n, j, m] = Σ_terms ∂rhsᵢ/∂uⱼ at node n · own[j, n, m]."""
        return jnp.sum(self.slopes[..., None] * own, axis=1).swapaxes(1, 2)

    def invert_at_nodes(self, weights: Array) -> Any:
        """(I - Σ_terms ∂rhs/∂u · weights)⁻¹ at each node; `weights` has u's axes."""
        identity = np.eye(len(self.slopes))
        matrices = identity - jnp.sum(self.slopes * weights, axis=1).transpose(2, 0, 1)
        return lax.map(LU.of, matrices)

    def by_node(self) -> Array:
        """What `times_at_node` takes, for each node."""
        return jnp.moveaxis(self.slopes, -1, 0)

    @staticmethod
    def times_at_node(slopes: Array, u: Array) -> Array:
        return jnp.tensordot(slopes, u, 2)


class Banded(NamedTuple):
    """The bands only guide the iteration. Products are exact, whatever the true bandwidth."""

    bands: Array  # (terms, bands, entries, nodes)
    equation: Equation
    points: Points
    u: Array

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Array) -> "Banded":
        def bands(point: Points, u: Array, term: Array) -> Array:
            def times(change: Array) -> Array:
                return jax.jvp(
                    lambda u: equation.rhs_at(point, u), (u,), (term[:, None] * change,)
                )[1]

            return bands_of(times, u.shape[1], equation.traits.bandwidth or 1)

        by_term = jax.vmap(bands, (None, None, 0))
        all_bands = jax.vmap(by_term, (0, 2, None), 3)(points, u, jnp.eye(len(u)))
        return cls(_finite(all_bands), equation, points, u)

    def times(self, u: Array) -> Array:
        if u.ndim > 3:
            return jax.vmap(self.times)(u)
        return jax.jvp(lambda at: self.equation.rhs(self.points, at), (self.u,), (u,))[1]

    def magnitude(self, u: Array) -> Array:
        return self.times_at_node(jnp.abs(self.bands), jnp.abs(u))

    def diagonal(self) -> Array:
        return self.bands[0, self.bands.shape[1] // 2]

    def invert_at_nodes(self, weights: Array) -> Any:
        _, count, entries, nodes = self.bands.shape
        weights = jnp.broadcast_to(weights, (len(weights), entries, nodes))
        nearby = jax.vmap(neighbours, (0, None))(weights, count // 2)
        identity = np.eye(count)[count // 2][:, None]
        return lax.map(
            factorise_bands, identity - jnp.sum(self.bands * nearby, axis=0).transpose(2, 0, 1)
        )

    def by_node(self) -> Array:
        return jnp.moveaxis(self.bands, -1, 0)

    @staticmethod
    def times_at_node(bands: Array, u: Array) -> Array:
        return functools.reduce(jnp.add, map(banded_product, bands, u))


Jacobian = Dense | Banded


class Iterative(NamedTuple):
    """For a large system: an iteration, in place of a matrix of nodes × entries rows.

    It is preconditioned with the lower factor L of the cell's own matrix L·U, as in Weiser's
    deferred corrections. That takes one solve of the system's own size at each node in turn.
    """

    jacobian: Jacobian
    own: Array
    lower: Array
    slopes: Array  # these two are for each node in turn
    inverses: Any
    sizes: Array  # (entries, 1)

    @classmethod
    def of(cls, jacobian: Jacobian, own: Array, sizes: Array) -> "Iterative":
        lower = _lower_factor(own)
        inverses = jacobian.invert_at_nodes(jnp.diagonal(lower, axis1=-2, axis2=-1))
        return cls(jacobian, own, lower, jacobian.by_node(), inverses, sizes[:, None])

    def _times(self, z: Array) -> Array:
        return z - self.jacobian.times(integrate(self.own, z))

    def _precondition(self, side: Array) -> Array:
        """(I - ∂rhs/∂u · L)⁻¹ · side, by forward substitution."""

        def substitute(z: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
            node, weights, slopes, inverse, known = row
            earlier = (
                weights[:, 0] @ z if weights.shape[1] == 1 else jnp.sum(weights.mT * z, axis=1)
            )
            known += self.jacobian.times_at_node(slopes, earlier)
            return z.at[node].set(inverse.solve(known)), None

        start = vary_alike(jnp.zeros_like(side.T), self)
        return lax.scan(substitute, start, (*self._rows(), side.T))[0].T

    def _precondition_transposed(self, side: Array) -> Array:
        """(I - ∂rhs/∂u · L)⁻ᵀ · side, by backward substitution."""

        def substitute(known: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
            node, weights, slopes, inverse = row
            solved = inverse.solve_transposed(known[node])
            u = jnp.broadcast_to(solved, (len(weights), len(solved)))
            on_u = _transposed(functools.partial(self.jacobian.times_at_node, slopes), u)(solved)
            return known + jnp.sum(weights.mT * on_u[:, None], axis=0), solved

        return lax.scan(substitute, vary_alike(side.T, self), self._rows(), reverse=True)[1].T

    def _rows(self) -> tuple[Any, ...]:
        by_row = jnp.moveaxis(self.lower, -2, 0)
        return np.arange(len(by_row)), by_row, self.slopes, self.inverses

    def solve(self, side: Array, tol: float | None = None) -> Array:
        return _iterate(self._times, self._precondition, side, self.sizes, tol)

    def solve_transposed(self, side: Array) -> Array:
        times = _transposed(self._times, side)
        return _iterate(times, self._precondition_transposed, side, 1 / self.sizes, None)


def _transposed(linear: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    return lambda weights: jax.vjp(linear, jnp.zeros_like(like))[1](weights)[0]


def _iterate(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    side: Array,
    sizes: Array,
    tol: float | None,
) -> Array:
    precondition = jax.jit(precondition)
    tol = tol or float(jnp.finfo(side.dtype).eps) ** 0.75
    scaled = minimal_residual(
        lambda z: precondition(times(z * sizes)) / sizes, precondition(side) / sizes, tol
    )
    return scaled * sizes


def _lower_factor(matrix: Array) -> Array:
    """L of matrix = L·U, where U has ones on its diagonal. A zero pivot is passed over."""
    columns = np.arange(matrix.shape[-1])

    def eliminate(k: Array, matrix: Array) -> Array:
        row, pivot = matrix[..., k, :], matrix[..., k, k, None]
        factors = jnp.where((columns > k) & (pivot != 0), row / pivot, 0.0)
        return matrix - matrix[..., :, k, None] * factors[..., None, :]

    return jnp.tril(lax.fori_loop(0, len(columns) - 1, eliminate, matrix))


def linearise(equation: Equation, points: Points, u: Array, is_iterative: bool) -> Jacobian:
    """∂rhs/∂u at the points."""
    is_banded = is_iterative and equation.traits.bandwidth is not None
    return (Banded if is_banded else Dense).of(equation, points, u)


def invert(jacobian: Jacobian, own: Array, sizes: Array, is_iterative: bool) -> LU | Iterative:
    """The inverse of the cell's matrix. `sizes` are those of the entries of y."""
    if is_iterative or isinstance(jacobian, Banded):
        return Iterative.of(jacobian, own, sizes)
    nodes = own.shape[-1]
    rows = len(sizes) * nodes
    return LU.of(
        jnp.asarray(np.eye(rows)) - jacobian.matrix(own).reshape(rows, rows),
        jnp.repeat(sizes, nodes) if len(sizes) > 1 else None,
    )


def solve_roughly(inverse: LU | Iterative, sides: Array, tol: float) -> Array:
    """Solve for one side, or a stack of them. An iteration stops at the residual `tol`."""
    if isinstance(inverse, LU):
        return inverse.solve(sides)
    return (
        inverse.solve(sides, tol)
        if sides.ndim == 2
        else lax.map(lambda side: inverse.solve(side, tol), sides)
    )
