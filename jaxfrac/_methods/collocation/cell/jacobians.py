"""The Jacobian J = ∂f/∂u at the nodes of a cell, as full matrices or as bands.

A cell's equations are M·z = f(x, H + A·z), with the history term H and the local matrix A. So their
Newton matrix is M - J·A. A partial derivative that is infinite, as for √y at 0, is stored as 0,
which turns Newton's step there into Picard's.
"""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.banded import BandFactors, banded_product, bands_of, factorise_bands, neighbours
from ...._kernels.linalg import LU
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...._tracing.implicit import Inverse, finite
from ...posing.equation import Equation, Mass, Points
from ..memory.kernel import integrate


class Jacobian(Protocol):
    """What the engine asks of J. An implementation is a pytree."""

    @property
    def mass(self) -> Mass: ...

    @property
    def partials(self) -> Float[Array, "... nodes"]:
        """The stored derivatives, by node. `times_at_node` takes those of one node."""

    def times(self, u: Terms) -> AtNodes:
        """J·u, at all nodes."""

    def times_at_node(self, partials: Array, u: Float[Array, "terms entries"]) -> PerEntry:
        """J·u at the node whose `partials` these are. It may be approximate."""

    def magnitude(self, u: Terms) -> AtNodes:
        """|J|·|u|, which sets the rounding error of f."""

    def diagonal(self) -> AtNodes:
        """∂fᵢ/∂yᵢ."""

    def invert_at_nodes(self, weights: Terms) -> Inverse:
        """(M - Σ_terms J·weights)⁻¹, stacked by node. It may be approximate."""


def newton_product(jacobian: Jacobian, local: CellMatrix, z: AtNodes) -> AtNodes:
    """(M - J·A)·z."""
    return jacobian.mass.times(z) - jacobian.times(integrate(local, z))


class Dense(NamedTuple):
    """A `Jacobian` that holds every partial derivative."""

    partials: Float[Array, "entries terms entries nodes"]
    mass: Mass

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Terms) -> "Dense":
        partials = jax.vmap(jax.jacfwd(equation.rhs_at, 1), (0, 2), 3)(points, u)
        return cls(finite(partials), equation.mass)

    def times(self, u: Terms) -> AtNodes:
        return jnp.sum(self.partials * u[..., None, :, :, :], axis=(-3, -2))

    def times_at_node(self, partials: Array, u: Float[Array, "terms entries"]) -> PerEntry:
        return jnp.tensordot(partials, u, 2)

    def magnitude(self, u: Terms) -> AtNodes:
        return self._replace(partials=jnp.abs(self.partials)).times(jnp.abs(u))

    def diagonal(self) -> AtNodes:
        return jnp.sum(self.partials[:, 0] * np.eye(len(self.partials))[:, :, None], axis=1)

    def invert_at_nodes(self, weights: Terms) -> LU:
        weighted = jnp.sum(self.partials * weights, axis=1).transpose(2, 0, 1)
        return lax.map(LU.of, self.mass.matrix(len(self.partials)) - weighted)

    def newton_matrix(self, local: CellMatrix) -> Float[Array, "entries targets entries nodes"]:
        """M - J·A. A may have further columns, for unknowns other than z."""
        product = jnp.sum(self.partials[..., None] * local, axis=1).swapaxes(1, 2)
        entries, targets, _, unknowns = product.shape
        mass = self.mass.matrix(entries)[:, None, :, None] * np.eye(targets, unknowns)[:, None]
        return jnp.asarray(mass) - product


class Banded(NamedTuple):
    """A `Jacobian` whose bands only precondition. `times` is exact, whatever the true bandwidth."""

    partials: Float[Array, "terms bands entries nodes"]
    mass: Mass
    equation: Equation
    points: Points
    u: Terms

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Terms) -> "Banded":
        def bands(point: Points, u: Array, term: Array) -> Array:
            def times(change: PerEntry) -> PerEntry:
                rhs = functools.partial(equation.rhs_at, point)
                return jax.jvp(rhs, (u,), (term[:, None] * change,))[1]

            return bands_of(times, u.shape[1], equation.traits.bandwidth or 1)

        by_term = jax.vmap(bands, (None, None, 0))
        all_bands = jax.vmap(by_term, (0, 2, None), 3)(points, u, jnp.eye(len(u)))
        return cls(finite(all_bands), equation.mass, equation, points, u)

    def times(self, u: Terms) -> AtNodes:
        if u.ndim > 3:
            return jax.vmap(self.times)(u)
        return jax.jvp(lambda at: self.equation.rhs(self.points, at), (self.u,), (u,))[1]

    def magnitude(self, u: Terms) -> AtNodes:
        return self.times_at_node(jnp.abs(self.partials), jnp.abs(u))

    def diagonal(self) -> AtNodes:
        return self.partials[0, self.partials.shape[1] // 2]

    def invert_at_nodes(self, weights: Terms) -> BandFactors:
        _, count, entries, nodes = self.partials.shape
        weights = jnp.broadcast_to(weights, (len(weights), entries, nodes))
        nearby = jax.vmap(neighbours, (0, None))(weights, count // 2)
        bands = self.mass.bands(count) - jnp.sum(self.partials * nearby, axis=0).transpose(2, 0, 1)
        return lax.map(factorise_bands, bands)

    def times_at_node(self, partials: Array, u: Array) -> Array:
        return functools.reduce(jnp.add, map(banded_product, partials, u))
