"""The discrete equations of a whole mesh, as one system for an unknown w:

    M·z = f(x, known + A·w) at every node,    left·y⁽ᵏ⁾(0) + far·(B·w) = values.

w has a row for each entry of y: z at every node, then any initial values y⁽ᵏ⁾(0) that are not
given. A holds the local and the history terms of all cells, and B gives the boundary functionals.
`left`, `far` and `values` are those of `posing/conditions.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...._kernels.shapes import AtNodes, Index, Initial
from ...._tracing.pytrees import take
from ...._tracing.sharding import vary_alike
from ...posing.conditions import Conditions
from ...posing.posed import Posed
from ..cell.jacobians import Dense
from ..cell.step import doses_as_terms
from ..cell.system import CellSystem
from ..memory.kernel import Memory, integrate
from ..memory.powers import PowerKernel
from ..memory.taylor import combine_taylor
from ..mesh import Mesh
from .shooting import functional_shifts

Unknown = Float[Array, "*columns entries unknowns"]


class MeshSystem(NamedTuple):
    """The system. `cells` treats all cells as one, with A as its local matrix."""

    cells: CellSystem
    functional_basis: Float[Array, "functionals orders 1 unknowns"]  # B
    conditions: Conditions

    @classmethod
    def of(cls, posed: Posed, kernel: PowerKernel, mesh: Mesh) -> "MeshSystem":
        equation = posed.equation
        counts = posed.counts
        nodes = kernel.nodes.count
        cells = mesh.all_cells()
        points = jax.vmap(lambda cell: cell.points(equation, kernel.offsets(cell)[:nodes]))(cells)
        points = jax.tree.map(jnp.ravel, points)
        taylor = jax.vmap(lambda cell: kernel.taylor_basis(cell, counts.depth))(cells)
        basis = _integration_basis(kernel, mesh)
        known = doses_as_terms(equation, points, counts.terms)
        if posed.is_two_point:
            basis = jnp.concatenate([basis, taylor.mT], axis=-1)
        else:  # An initial-value problem comes here only on a single cell.
            known += combine_taylor(taylor[0], posed.initial)
        read = zip(functional_cells(posed, mesh), counts.functionals, strict=True)
        by_functional = [basis[cell if mesh.capacity > 1 else 0, row, :, -1:] for cell, row in read]
        functional_basis = jnp.stack(by_functional) if by_functional else basis[0, :0, :, -1:]
        if len(posed.inner):
            ending = functional_cells(posed, mesh)
            shifts = functional_shifts(posed, kernel, take(cells, ending))
            rows = basis[ending, np.array(counts.functionals), :, :nodes]
            functional_basis += jnp.einsum("ron,ronw->row", shifts, rows)[:, :, None]
        at_nodes = jnp.moveaxis(basis[:, : counts.terms, :, :nodes], 0, 2)
        at_nodes = at_nodes.reshape(*at_nodes.shape[:2], -1, basis.shape[-1])
        system = CellSystem(equation, points, at_nodes, known)
        return cls(system, functional_basis, posed.conditions)

    @property
    def point_count(self) -> int:
        return self.cells.local.shape[2]

    def split(self, w: Unknown) -> tuple[AtNodes, Initial]:
        """z at all nodes, and the initial values that are unknown."""
        return w[..., : self.point_count], w[..., self.point_count :].mT

    def joined(self, at_nodes: AtNodes, on_conditions: Float[Array, " rows"]) -> Unknown:
        """A value for each collocation equation and each condition, in the shape of w."""
        shape = (len(at_nodes), len(on_conditions) // len(at_nodes))
        return jnp.concatenate([at_nodes, on_conditions.reshape(shape)], axis=1)

    def functionals(self, w: Unknown) -> Float[Array, "functionals entries"]:
        return integrate(self.functional_basis, w)[..., 0]

    def condition_residual(self, w: Unknown) -> Float[Array, " rows"]:
        return self.conditions.weigh(self.split(w)[1], self.functionals(w)) - self.conditions.values

    def residual(self, w: Unknown) -> Unknown:
        equation, points, *_ = self.cells
        residual = equation.residual(points, self.split(w)[0], self.cells.terms(w))
        return self.joined(residual, self.condition_residual(w))

    def matrix(self, jacobian: Dense) -> Float[Array, "entries unknowns entries unknowns"]:
        """∂residual/∂w."""
        (left, far, _), points = self.conditions, self.point_count
        entries, unknowns = len(jacobian.partials), self.cells.local.shape[-1]
        by_functionals = jnp.sum(far[..., None] * self.functional_basis[:, :, 0], axis=1)
        conditions = by_functionals + jnp.pad(left.mT, ((0, 0), (0, 0), (points, 0)))
        conditions = conditions.reshape(entries, unknowns - points, entries, unknowns)
        return jnp.concatenate([jacobian.newton_matrix(self.cells.local), conditions], axis=1)


def functional_cells(posed: Posed, mesh: Mesh) -> Int[Array, " functionals"]:
    """For each boundary functional, the cell at whose end it is taken."""
    cells_per_segment = mesh.capacity // (len(mesh.breaks) - 1)
    return (mesh.segments_ending_at(posed.functional_positions) + 1) * cells_per_segment - 1


def _integration_basis(
    kernel: PowerKernel, mesh: Mesh
) -> Float[Array, "cells terms orders targets points"]:
    """I^α of each node's Lagrange polynomial, at the nodes of every cell."""
    if mesh.capacity == 1:
        return kernel.local_matrix(mesh.cell(jnp.int32(0)))[None]
    orders, nodes = kernel.alpha.shape[1], kernel.nodes.count
    units = jnp.eye(mesh.capacity * nodes).reshape(mesh.capacity, nodes, 1, -1).swapaxes(1, 3)

    @jax.checkpoint
    def step(memory: Memory, row: tuple[Index, AtNodes]) -> tuple[Memory, Array]:
        index, z, cell = row[0], jnp.repeat(row[1], orders, axis=1), mesh.cell(row[0])
        values = kernel.recall(memory, cell).terms + integrate(kernel.local_matrix(cell), z)
        following = vary_alike(kernel.absorb(memory, cell, z, mesh.start_after(index)), memory)
        return following, jnp.moveaxis(values, 0, -1)

    start = vary_alike(kernel.begin(jnp.zeros((mesh.capacity * nodes, 1, orders))), kernel, mesh)
    return lax.scan(step, start, (jnp.arange(mesh.capacity, dtype=jnp.int32), units))[1]
