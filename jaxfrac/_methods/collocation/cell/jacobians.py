"""The Jacobian J = ∂f/∂u at the nodes of a cell: as full matrices, as bands, or by products alone.

A cell's equations are M·z = f(x, H + A·z), with the history term H and the local matrix A. So their
Newton matrix is M - J·A. A partial derivative that is infinite, as for √y at 0, counts as 0, which
turns Newton's step there into Picard's.
"""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.banded import BandFactors, banded_product, bands_of, factorise_bands, neighbours
from ...._kernels.linalg import StackableLU
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, CellMatrix, Flag, PerEntry, Terms
from ...._tracing.implicit import finite
from ...._tracing.pytrees import all_finite, take
from ...._tracing.sharding import vary_alike
from ...posing.equation import Equation, Points
from ...posing.mass import Mass
from ..memory.kernel import integrate

ByNode = Float[Array, "nodes entries"]
TermsByNode = Float[Array, "nodes terms entries"]

# This many products with random signs give the size of each row of J, to within a small factor.
_PROBES = 4


class Jacobian(Protocol):
    """What the engine asks of J. An implementation is a pytree."""

    @property
    def mass(self) -> Mass: ...

    def times(self, u: Terms) -> AtNodes:
        """J·u, at all nodes."""

    def magnitude(self, u: Terms) -> AtNodes:
        """|J|·|u|, which sets the rounding error of f. It may be an estimate."""

    def diagonal(self) -> AtNodes:
        """∂fᵢ/∂yᵢ. It may be an estimate."""


def newton_product(jacobian: Jacobian, local: CellMatrix, z: AtNodes) -> AtNodes:
    """(M - J·A)·z."""
    return jacobian.mass.times(z) - jacobian.times(integrate(local, z))


class Dense(NamedTuple):
    """A `Jacobian` that holds every partial derivative, for a small system."""

    partials: Float[Array, "entries terms entries nodes"]
    mass: Mass

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Terms) -> "Dense":
        partials = jax.vmap(jax.jacfwd(equation.rhs_at, 1), (0, 2), 3)(points, u)
        return cls(finite(partials), equation.mass)

    def times(self, u: Terms) -> AtNodes:
        return jnp.sum(self.partials * u[..., None, :, :, :], axis=(-3, -2))

    def magnitude(self, u: Terms) -> AtNodes:
        return self._replace(partials=jnp.abs(self.partials)).times(jnp.abs(u))

    def diagonal(self) -> AtNodes:
        return jnp.sum(self.partials[:, 0] * np.eye(len(self.partials))[:, :, None], axis=1)

    def newton_matrix(self, local: CellMatrix) -> Float[Array, "entries targets entries nodes"]:
        """M - J·A. A may have further columns, for unknowns other than z."""
        product = jnp.sum(self.partials[..., None] * local, axis=1).swapaxes(1, 2)
        entries, targets, _, unknowns = product.shape
        mass = self.mass.matrix(entries)[:, None, :, None] * np.eye(targets, unknowns)[:, None]
        return jnp.asarray(mass) - product


class FullMatrix(NamedTuple):
    """J at one node, or stacked by node, as it preconditions a large system."""

    partials: Float[Array, "*nodes entries terms entries"]

    @classmethod
    def of(cls, equation: Equation, point: Points, u: Array) -> "FullMatrix":
        return cls(finite(jax.jacfwd(equation.rhs_at, 1)(point, u)))

    def times(self, u: Float[Array, "terms entries"]) -> PerEntry:
        return jnp.tensordot(self.partials, u, 2)

    def diagonal(self) -> PerEntry:
        return jnp.diagonal(self.partials[:, 0])

    def factorise(self, mass: Mass, weights: Float[Array, "terms orders"]) -> StackableLU:
        """The factors of M - Σ_terms J·weights."""
        matrix = mass.matrix(len(self.partials)) - jnp.sum(self.partials * weights, axis=1)
        return StackableLU.of(matrix)


class BandMatrix(NamedTuple):
    """The same, for the bands of J. It is only approximate if the bandwidth is too small."""

    bands: Float[Array, "*nodes terms bands entries"]

    @classmethod
    def of(cls, equation: Equation, point: Points, u: Array) -> "BandMatrix":
        def of_term(term: Array) -> Array:
            def times(change: PerEntry) -> PerEntry:
                rhs = functools.partial(equation.rhs_at, point)
                return jax.jvp(rhs, (u,), (vary_alike(term[:, None] * change, u),))[1]

            return bands_of(times, u.shape[1], equation.traits.bandwidth or 1)

        return cls(finite(jax.vmap(of_term)(jnp.eye(len(u)))))

    def times(self, u: Float[Array, "terms entries"]) -> PerEntry:
        return functools.reduce(jnp.add, map(banded_product, self.bands, u))

    def diagonal(self) -> PerEntry:
        return self.bands[0, self.bands.shape[1] // 2]

    def factorise(self, mass: Mass, weights: Float[Array, "terms orders"]) -> BandFactors:
        terms, count, entries = self.bands.shape
        if weights.shape[1] > 1:
            weights = jax.vmap(neighbours, (0, None))(weights, count // 2)
        weighted = jnp.sum(self.bands * weights.reshape(terms, -1, weights.shape[-1]), axis=0)
        return factorise_bands(mass.bands(count, entries) - weighted)


StoredMatrix = FullMatrix | BandMatrix


class MatrixFree(NamedTuple):
    """A `Jacobian` for a large system, whose products are forward derivatives of f.

    A `stored` approximation serves only to precondition, and to give the sizes of J's entries.
    """

    equation: Equation
    points: Points
    u: Terms
    stored: StoredMatrix | None = None  # stacked by node
    is_new: Flag | None = None  # whether `stored` was formed at this u

    @property
    def mass(self) -> Mass:
        return self.equation.mass

    def times_by_node(self, at: TermsByNode, u: TermsByNode) -> ByNode:
        """`times`, with the nodes first, as an operator in space needs them. `at` is `self.u`."""
        rhs = functools.partial(jax.vmap(self.equation.rhs_at), self.points)
        return finite(jax.jvp(rhs, (at,), (u,))[1])

    def times(self, u: Terms) -> AtNodes:
        if u.ndim > 3:
            return jax.vmap(self.times)(u)
        return self.times_by_node(by_node(self.u), by_node(u)).T

    def magnitude(self, u: Terms) -> AtNodes:
        if self.stored is None:
            return self._probed(u)[1]
        absolute = jax.tree.map(jnp.abs, take(self.stored, -1))  # One node gives an estimate.
        return absolute.times(largest(u, axis=-1))[:, None]

    def diagonal(self) -> AtNodes:
        if self.stored is None:
            return self._probed(self.u)[0]
        return jax.vmap(lambda matrix: matrix.diagonal())(self.stored).T

    def has_finite_f(self) -> Flag:
        """Whether f itself is finite at u. If so, a NaN in a solve is the iteration's own."""
        return all_finite(self.equation.rhs(self.points, self.u))

    def _probed(self, u: Terms) -> tuple[AtNodes, AtNodes]:
        """The diagonal and |J|·|u| at the last node, from products J·(s·|u|) with random signs s.

        In such a product, the diagonal's part has the sign s_i, and the rest averages to 0.
        """
        sizes = self.equation.traits.field_maxima(largest(u, axis=-1))
        signs = np.sign(uneven(_PROBES, *sizes.shape)).astype(np.int8)
        rhs = functools.partial(self.equation.rhs_at, take(self.points, -1))
        products = jax.vmap(lambda s: jax.jvp(rhs, (self.u[..., -1],), (s * sizes,))[1])(signs)
        # XLA fuses these few terms, but is slow to reduce along so short an axis.
        signed = list(finite(products) * signs[:, 0])
        own = sum(signed) / _PROBES
        others = functools.reduce(jnp.maximum, (jnp.abs(one - own) for one in signed))
        return (own / nonzero(sizes[0]))[:, None], (jnp.abs(own) + others)[:, None]


def by_node(u: Terms) -> TermsByNode:
    return jnp.moveaxis(u, -1, 0)


def store_at_nodes(kind: type[StoredMatrix], jacobian: MatrixFree) -> StoredMatrix:
    """J at each node. `lax.map` would repeat the work that does not depend on the node."""
    form = functools.partial(kind.of, jacobian.equation)
    return lax.stop_gradient(jax.vmap(form)(jacobian.points, by_node(jacobian.u)))
