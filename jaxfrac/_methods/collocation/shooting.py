"""Godunov's stabilised shooting, for a linear two-point problem.

The march carries particular solutions, and one homogeneous solution for each initial value. These
are the *columns*, along a first axis, with the homogeneous ones last. Plain shooting would lose
every digit to a growing mode. So after each cell the homogeneous columns are made orthonormal, and
are taken out of the particular ones. The conditions then pick a combination, which is carried back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.linalg import LU
from ..._kernels.powers import nonzero
from ..._tracing.implicit import linear_solve
from ..._tracing.scans import Scan
from .cell import Terms
from .integrals import Integrals, Memory
from .jacobians import Dense
from .mesh import Cell, Mesh
from .posing import Posed


def as_weights(sizes: Array) -> Array:
    """Sizes of the entries of y to divide by. One that is not known is like the largest."""
    return jnp.where(sizes > 0, sizes, nonzero(jnp.max(sizes)))


class Columns(NamedTuple):
    """At the end of the last cell."""

    memory: Memory
    readings: Array  # (columns, readings, entries)
    last_y: Array

    @classmethod
    def at_start(
        cls, posed: Posed, integrals: Integrals, particular: int, sizes: Array
    ) -> "Columns":
        depth, entries = posed.counts.depth, posed.counts.entries
        units = np.eye(particular + depth * entries, depth * entries, -particular)
        initial = sizes * units.reshape(-1, depth, entries)
        readings = jnp.zeros((len(initial), len(posed.counts.readings), entries))
        return cls(integrals.begin(initial), readings, initial[:, 0])

    def as_vectors(self, y: Array, sizes: Array) -> tuple[Array, int]:
        """The columns as they are to be made orthonormal, and how many are homogeneous.

        `y` is on the next cell. The initial values count too, so that a decaying solution is not
        blown up.
        """
        initial = self.memory.initial
        states = jnp.concatenate([initial.mT, y / np.sqrt(y.shape[-1])], axis=-1) / sizes[:, None]
        return states.reshape(len(y), -1), initial[0].size

    def absorb(
        self,
        posed: Posed,
        integrals: Integrals,
        mesh: Mesh,
        cell: Cell,
        z: Array,
        u: Array,
        next_start: Array,
    ) -> "Columns":
        """Past this cell. A reading keeps the last value that its segment gives it."""
        at_end = u[..., -1]
        is_open = cell.segment <= mesh.segments_ending_at(posed.reading_positions)
        readings = jnp.where(
            is_open[:, None], at_end[:, np.array(posed.counts.readings, int)], self.readings
        )
        return Columns(integrals.absorb(self.memory, cell, z, next_start), readings, at_end[:, 0])

    def mixed(self, mixing: Array) -> "Columns":
        """In the new basis."""
        columns, homogeneous = mixing.shape
        change = jnp.concatenate([np.eye(columns, columns - homogeneous), mixing], axis=1)
        return jax.tree.map(lambda leaf: jnp.tensordot(change, leaf, 1), self)

    def weights(self, posed: Posed, values: Array, ok: Any = None) -> Array:
        """Those of the homogeneous columns, with which each particular one meets these `values`."""
        particular, homogeneous = jnp.split(
            posed.conditions.weigh(self.memory.initial, self.readings), [len(values)]
        )
        inverse = LU.of(lax.stop_gradient(homogeneous.T), jnp.ones(len(homogeneous)))
        return linear_solve(lambda weights: weights @ homogeneous, inverse, values - particular, ok)


def carry_back(weights: Array, mixings: Array, columns: Array, count: Array, scan: Scan) -> Array:
    """The particular solutions on each cell, from the `columns` in that cell's basis."""

    def undo(weights: Array, _: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        mixing, columns = cell
        weights = combine(mixing, weights)
        return weights, combine(columns, weights)

    return scan(undo, weights, count, (mixings, columns), reverse=True)[1]


def combine(columns: Array, weights: Array) -> Array:
    """Each particular column, plus its share of the homogeneous ones."""
    return columns[: len(weights)] + jnp.tensordot(weights, columns[len(weights) :], 1)


class LinearCell(NamedTuple):
    """The equation on one cell, linearised: rhs = offset + ∂rhs/∂u · u."""

    jacobian: Dense
    offset: Array
    own: Array  # these three are for the equation's terms, without the readings
    past: Array
    known: Array

    @classmethod
    def of(cls, posed: Posed, terms: Terms, about: Array, slopes_at: Array) -> "LinearCell":
        count = posed.counts.terms
        jacobian = Dense.of(posed.equation, terms.points, slopes_at)
        offset = posed.equation.rhs(terms.points, about) - jacobian.times(about)
        return cls(jacobian, offset, terms.own[:count], terms.past[:, :count], terms.known[:count])

    def sides(self, *forcings: Array) -> Array:
        """Of the cell's system, for each column. The `forcings` drive those after the first."""
        given = jnp.stack([self.offset, *forcings])
        padding = ((0, len(self.past) - len(given)), (0, 0), (0, 0))
        return self.jacobian.times(self.with_doses(self.past)) + jnp.pad(given, padding)

    def with_doses(self, u: Array) -> Array:
        """The equation's terms of all columns, of which the first is the solution."""
        return u[:, : len(self.own)] + np.eye(len(u))[0][:, None, None, None] * self.known
