"""Godunov's stabilised shooting (Uspekhi Mat. Nauk 16, 1961), for a linear two-point problem.

The solution is y = v + Σ_k c_k·Y_k: a particular solution v, plus one homogeneous solution Y_k for
each initial value. The march carries them as columns, with the homogeneous ones last, and the
conditions then give the weights c. Plain shooting would lose every digit to a growing mode. So
after each cell the Y_k are made orthonormal, and are projected out of v. At the end, c is
carried back through those changes of basis. The errors and any sensitivity are further particular
solutions, each with its own c.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.linalg import LU
from ...._kernels.powers import nonzero
from ...._kernels.shapes import AtNodes, CellMatrix, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.implicit import already_computed, linear_solve, moving_part
from ...._tracing.scans import Scan
from ...posing.posed import Posed
from ..cell.jacobians import Jacobian, newton_product
from ..cell.linear_solvers import LinearSolver
from ..cell.step import Step
from ..memory.kernel import Kernel, Memory
from ..mesh import Cell, Mesh, interpolation

# A change of basis. Each new column is this combination of the old homogeneous ones, plus its own
# old value if it is a particular solution.
Mixing = Float[Array, "*cells columns homogeneous"]
Weights = Float[Array, "particular homogeneous"]


def as_weights(sizes: PerEntry) -> PerEntry:
    """Sizes of the entries of y to divide by. An unknown size is taken to be the largest."""
    return jnp.where(sizes > 0, sizes, nonzero(jnp.max(sizes)))


class Shots(NamedTuple):
    """All columns, at the end of the last cell."""

    memory: Memory
    functionals: Float[Array, "columns functionals entries"]
    last_y: PerEntry

    @classmethod
    def at_start(cls, posed: Posed, kernel: Kernel, particular: int, sizes: PerEntry) -> "Shots":
        """The particular columns start at 0, and each homogeneous one from one initial value."""
        depth, entries = posed.initial.shape
        units = np.eye(particular + depth * entries, depth * entries, -particular)
        initial = sizes * units.reshape(-1, depth, entries)
        functionals = jnp.zeros((len(initial), len(posed.counts.functionals), entries))
        return cls(kernel.begin(initial), functionals, initial[:, 0])

    def as_vectors(self, y: AtNodes, sizes: PerEntry) -> tuple[Float[Array, "columns size"], int]:
        """The columns as vectors for the orthonormalisation, and how many are homogeneous.

        `y` is on the next cell. The initial values count too, so that a decaying solution is not
        blown up.
        """
        initial = self.memory.initial
        states = jnp.concatenate([initial.mT, y / np.sqrt(y.shape[-1])], axis=-1) / sizes[:, None]
        return states.reshape(len(y), -1), initial[0].size

    def advanced(
        self, step: Step, posed: Posed, mesh: Mesh, z: AtNodes, u: Terms, next_start: Scalar
    ) -> "Shots":
        """The columns after this step. A functional is updated until its own segment ends."""
        at_end, rows = u[..., -1], np.array(posed.counts.functionals, int)
        read = at_end[:, rows]
        if len(posed.inner):
            read += jnp.sum(u[:, rows] * functional_shifts(posed, step.kernel, step.cell), axis=-1)
        is_open = step.cell.segment <= mesh.segments_ending_at(posed.functional_positions)
        functionals = jnp.where(is_open[:, None], read, self.functionals)
        return Shots(step.advance(z, next_start), functionals, at_end[:, 0])

    def mixed(self, mixing: Mixing) -> "Shots":
        """The columns in the new basis."""
        columns, homogeneous = mixing.shape
        change = jnp.concatenate([np.eye(columns, columns - homogeneous), mixing], axis=1)
        return jax.tree.map(lambda leaf: jnp.tensordot(change, leaf, 1), self)

    def weights(self, posed: Posed, values: Array, ok: Flag | None = None) -> Weights:
        """The weights c with which each particular column meets the conditions at its `values`."""
        weighed = posed.conditions.weigh(self.memory.initial, self.functionals)
        particular, homogeneous = jnp.split(weighed, [len(values)])
        inverse = LU.of(lax.stop_gradient(homogeneous.T), jnp.ones(len(homogeneous)))
        return linear_solve(lambda weights: weights @ homogeneous, inverse, values - particular, ok)


def functional_shifts(
    posed: Posed, kernel: Kernel, cells: Cell
) -> Float[Array, "functionals orders nodes"]:
    """Weights on the nodes of the cell at whose end a boundary functional is taken.

    Their value is 0. Their derivatives are those that an inner point adds by moving off that end.
    """
    rows, t = np.array(posed.counts.functionals, int), kernel.nodes.t
    alpha = lax.stop_gradient(posed.order - posed.lower[rows])

    def shifts(arguments: tuple[Array, Cell, Scalar, Array]) -> Array:
        inner, cells, q, alpha = arguments
        shares = jnp.pad(inner, (len(rows) - len(inner), 0)) - cells.start
        shares = 1 + moving_part(shares - cells.width) / cells.width
        q = cells.exponent(q) + 0 * shares
        moved = shares ** (1 / q)
        # A derivative above the order is a polynomial in t only after this factor.
        factors = (t / moved[:, None, None]) ** (q[:, None] * jnp.maximum(-alpha, 0))[..., None]
        weights = moving_part(interpolation(kernel.nodes, moved)[:, None] * factors)
        return weights * (np.arange(len(rows)) >= len(rows) - len(inner))[:, None, None]

    arguments = (posed.inner, cells, lax.stop_gradient(kernel.q), alpha)
    # Under `vmap`, a custom JVP needs its value to be batched wherever its tangent is.
    zero = 0 * lax.stop_gradient(sum(jnp.sum(one) for one in jax.tree.leaves(arguments)))
    return already_computed(shifts, jnp.full((*alpha.shape, len(t)), zero), arguments)


class Parts(NamedTuple):
    """What is stored of each column on each cell. It is stacked, to be carried back at once."""

    z: AtNodes
    defect: AtNodes
    values: AtNodes  # of the series
    u: Terms

    @classmethod
    def of(cls, stacked: Array) -> "Parts":
        z, defect, values = jnp.unstack(stacked[..., :3, :, :], axis=-3)
        return cls(z, defect, values, stacked[..., 3:, :, :])

    def stack(self) -> Array:
        return jnp.concatenate([jnp.stack([self.z, self.defect, self.values], -3), self.u], -3)


def carry_back(
    weights: Weights, mixings: Mixing, columns: Array, count: Index, scan: Scan
) -> Array:
    """The particular solutions on each cell, from the `columns` in that cell's basis."""

    def undo(
        weights: Weights, _: Index, cell: tuple[Mixing, Array], __: None
    ) -> tuple[Weights, Array]:
        mixing, columns = cell
        weights = combine(mixing, weights)
        return weights, combine(columns, weights)

    return scan(undo, weights, count, (mixings, columns), reverse=True)[1]


def combine(columns: Array, weights: Weights) -> Array:
    """Each particular column, plus its share of the homogeneous ones."""
    return columns[: len(weights)] + jnp.tensordot(weights, columns[len(weights) :], 1)


class LinearCell(NamedTuple):
    """The equation on one cell, linearised: M·z = offset + J·u."""

    jacobian: Jacobian
    offset: AtNodes
    local: CellMatrix  # this and the next two leave out the rows of the boundary functionals
    history: Terms
    known: Terms

    @classmethod
    def of(cls, solver: LinearSolver, step: Step, about: Terms, jacobian_at: Terms) -> "LinearCell":
        """The linearisation is exact at u = `about`, and takes J at another u, `jacobian_at`."""
        jacobian, count = solver.linearise(step.equation, step.points, jacobian_at), len(about)
        offset = step.equation.rhs(step.points, about) - jacobian.times(about)
        offset = offset if step.impulse is None else offset + step.impulse
        local = step.local[:count]
        history = step.history.terms[:, :count]
        known = step.known[:count]
        return cls(jacobian, offset, local, history, known)

    def times(self, z: AtNodes) -> AtNodes:
        return newton_product(self.jacobian, self.local, z)

    def right_hand_sides(self, *forcings: AtNodes) -> AtNodes:
        """b of (M - J·A)·z = b for each column. The `forcings` drive those after the first."""
        given = jnp.stack([self.offset, *forcings])
        padding = ((0, len(self.history) - len(given)), (0, 0), (0, 0))
        return self.jacobian.times(self.with_doses(self.history)) + jnp.pad(given, padding)

    def with_doses(self, u: Terms) -> Terms:
        """The equation's terms for all columns, with the doses added to the first, the solution."""
        return u[:, : len(self.local)] + np.eye(len(u))[0][:, None, None, None] * self.known
