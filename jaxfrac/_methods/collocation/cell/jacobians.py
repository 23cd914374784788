"""∂rhs/∂u at the nodes of a cell, as full matrices or as bands.

A slope that is infinite, as for √y at 0, counts as 0. Newton's step there becomes Picard's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.banded import BandFactors, banded_product, bands_of, factorise_bands, neighbours
from ...._kernels.linalg import LU
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...._tracing.implicit import finite
from ...posing.equation import Equation, Points


class Dense(NamedTuple):
    partials: Float[Array, "entries terms entries nodes"]

    @classmethod
    def of(cls, equation: Equation, points: Points, u: Terms) -> "Dense":
        return cls(finite(jax.vmap(jax.jacfwd(equation.rhs_at, 1), (0, 2), 3)(points, u)))

    def times(self, u: Terms) -> AtNodes:
        return jnp.sum(self.partials * u[..., None, :, :, :], axis=(-3, -2))

    def magnitude(self, u: Terms) -> AtNodes:
        """The sum of the sizes of the products in `times`."""
        return Dense(jnp.abs(self.partials)).times(jnp.abs(u))

    def diagonal(self) -> AtNodes:
        """∂rhsᵢ/∂yᵢ."""
        return jnp.sum(self.partials[:, 0] * np.eye(len(self.partials))[:, :, None], axis=1)

    def matrix(self, local: CellMatrix) -> Float[Array, "entries targets entries nodes"]:
        """[i, n, j, m] = Σ_terms ∂rhsᵢ/∂uⱼ at node n · own[j, n, m]."""
        return jnp.sum(self.partials[..., None] * local, axis=1).swapaxes(1, 2)

    def invert_at_nodes(self, weights: Terms) -> LU:
        """(I - Σ_terms ∂rhs/∂u · weights)⁻¹ at each node."""
        identity = np.eye(len(self.partials))
        matrices = identity - jnp.sum(self.partials * weights, axis=1).transpose(2, 0, 1)
        return lax.map(LU.of, matrices)

    @staticmethod
    def times_at_node(partials: Array, u: Float[Array, "terms entries"]) -> PerEntry:
        return jnp.tensordot(partials, u, 2)


class Banded(NamedTuple):
    """The bands only guide the iteration. Products are exact, whatever the true bandwidth."""

    partials: Float[Array, "terms bands entries nodes"]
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
        return cls(finite(all_bands), equation, points, u)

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
        identity = np.eye(count)[count // 2][:, None]
        bands = identity - jnp.sum(self.partials * nearby, axis=0).transpose(2, 0, 1)
        return lax.map(factorise_bands, bands)

    @staticmethod
    def times_at_node(bands: Array, u: Array) -> Array:
        return functools.reduce(jnp.add, map(banded_product, bands, u))


Jacobian = Dense | Banded
