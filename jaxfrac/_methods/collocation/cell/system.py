"""The collocation equations of one cell: at each node,

    M·z = f(x, u),    u = H + A·z.

The history term H is what the terms u would be if z were 0 on this cell. The local matrix A
integrates z over the cell itself. The kernel (`memory/kernel.py`) gives both.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...._tracing.values import working_dtype
from ...posing.equation import Equation, Points
from ..memory.kernel import integrate
from .jacobians import Jacobian
from .linear_solvers import CellInverse, LinearSolver


class Linearisation(NamedTuple):
    jacobian: Jacobian
    inverse: CellInverse


class CellSystem(NamedTuple):
    """The equations for one solution."""

    equation: Equation
    points: Points
    local: CellMatrix
    history: Terms  # with the doses and the initial function added
    impulse: AtNodes | None = None  # a further forcing, from `drivers/impulses.py`

    def terms(self, z: AtNodes) -> Terms:
        return self.history + integrate(self.local, z)

    def residual(self, z: AtNodes) -> AtNodes:
        residual = self.equation.residual(self.points, z, self.terms(z))
        return residual if self.impulse is None else residual - self.impulse

    def linearise(
        self,
        solver: LinearSolver,
        u: Terms,
        sizes_so_far: PerEntry,
        earlier: Linearisation | None = None,
    ) -> tuple[Linearisation, PerEntry]:
        """The Jacobian at u with the inverse of M - J·A, and the size of each entry of y."""
        jacobian = solver.linearise(self.equation, self.points, u, earlier and earlier.jacobian)
        local_weight = jnp.abs(self.local[0, :, -1].sum(axis=-1, keepdims=True))
        sizes = min_sizes(self.equation, jacobian, u, local_weight, sizes_so_far)
        sizes = self.equation.sizes(sizes)
        inverse = solver.invert(jacobian, self.local, nonzero(sizes), earlier and earlier.inverse)
        return Linearisation(jacobian, inverse), sizes


def cancelling_share() -> float:
    """The least size of an entry, as a share of the terms that drive it and may cancel.

    At that size, Newton's tolerance of √eps amounts to 10,000 roundings of those terms.
    """
    return min(1.0, 1e4 * float(np.finfo(working_dtype()).eps) ** 0.5)


def min_sizes(
    equation: Equation, jacobian: Jacobian, u: Terms, local_weight: AtNodes, sizes_so_far: PerEntry
) -> PerEntry:
    """How large each entry of y is, or is about to be.

    An entry that is 0 but for rounding gets a share of the terms that drive it, so that Newton's
    method can converge on it. `local_weight` is the change in y for a unit change in z, before the
    entry's own stiffness damps that change.
    """
    if len(sizes_so_far) == 1:
        return jnp.maximum(largest(u[0], axis=-1), sizes_so_far)
    stiffness = equation.traits.field_maxima(jnp.abs(jacobian.diagonal()).T).T
    response = local_weight / (1 + local_weight * stiffness)
    driven = largest(jnp.abs(u[0]) + cancelling_share() * response * jacobian.magnitude(u), axis=-1)
    return equation.pooled(jnp.maximum(driven, sizes_so_far))
