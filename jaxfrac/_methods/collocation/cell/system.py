"""The equations on one cell, given the past: z = rhs(x, u), with u = past + own·z."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...._kernels.linalg import LU
from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...._tracing.values import working_dtype
from ...posing.equation import Equation, Points
from ..memory.kernel import integrate
from .jacobians import Jacobian
from .linear_solvers import Iterative, LinearSolver


class Linearisation(NamedTuple):
    jacobian: Jacobian
    inverse: LU | Iterative


class CellSystem(NamedTuple):
    """For one solution."""

    equation: Equation
    points: Points
    local: CellMatrix
    history: Terms  # with what is known
    impulse: AtNodes | None = None

    def terms(self, z: AtNodes) -> Terms:
        return self.history + integrate(self.local, z)

    def residual(self, z: AtNodes) -> AtNodes:
        residual = self.equation.residual(self.points, z, self.terms(z))
        return residual if self.impulse is None else residual - self.impulse

    def linearise(
        self, solver: LinearSolver, u: Terms, sizes_so_far: PerEntry
    ) -> tuple[Linearisation, PerEntry]:
        """The Jacobian at u with its inverse, and the size of each entry: at least that `sizes_so_far`."""
        jacobian = solver.linearise(self.equation, self.points, u)
        local_weight = jnp.abs(self.local[0, :, -1].sum(axis=-1, keepdims=True))
        sizes = self.equation.sizes(
            min_sizes(self.equation, jacobian, u, local_weight, sizes_so_far)
        )
        return Linearisation(jacobian, solver.invert(jacobian, self.local, nonzero(sizes))), sizes


def cancelling_share() -> float:
    """Of what drives an entry: its least size, in which Newton's √eps is 10,000 roundings."""
    return min(1.0, 1e4 * float(np.finfo(working_dtype()).eps) ** 0.5)


def min_sizes(
    equation: Equation, jacobian: Jacobian, u: Terms, local_weight: AtNodes, sizes_so_far: PerEntry
) -> PerEntry:
    """How large each entry of y is, or is about to be. One that is pure rounding gets a floor.

    `local_weight` is the change in y for a unit change in z.
    """
    if len(sizes_so_far) == 1:
        return jnp.maximum(largest(u[0], axis=-1), sizes_so_far)
    response = local_weight / (1 + local_weight * jnp.abs(jacobian.diagonal()))
    driven = largest(jnp.abs(u[0]) + cancelling_share() * response * jacobian.magnitude(u), axis=-1)
    return equation.pooled(jnp.maximum(driven, sizes_so_far))
