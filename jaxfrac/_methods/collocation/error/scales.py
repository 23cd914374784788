"""The least size of each entry of y, from the sizes of those that drive it.

An entry may be tiny because it is the far tail of a field, or because what drives it cancels. Then
it is never accurate relative to itself. One that is small in its own units can be, and shows by its
couplings: it would stay small even if all the others were large.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import PerEntry
from ...posing.posed import Posed
from ..cell.linear_solvers import LinearSolver
from ..mesh import Cell


def driven_sizes(posed: Posed, solver: LinearSolver, sizes: PerEntry) -> PerEntry:
    """How large the others, at these sizes, would make each entry if nothing cancelled."""
    equation, counts = posed.equation, posed.counts
    whole = Cell(0 * posed.end, posed.end, jnp.zeros((), bool), jnp.int32(0))
    middle = whole.points(equation, posed.end * np.array([0.5]))
    u = sizes[:, None] * np.abs(uneven(counts.terms + counts.lags, counts.entries, 1))
    jacobian = solver.linearise(equation, middle, u)
    local = jnp.abs(jacobian.diagonal())
    return equation.pooled(((jacobian.magnitude(u) - local * u[0]) / (1 + local))[:, 0])


def field_membership(posed: Posed, solver: LinearSolver) -> PerEntry:
    """For each entry of a large system: from 0 if it has its own units, to 1 in a field.

    The couplings are not taken at y itself: where a field is 0 they may be too, as in a porous
    medium.
    """
    posed = lax.stop_gradient(posed)
    size = nonzero(largest(posed.initial[0]))
    driven = driven_sizes(posed, solver, jnp.full(posed.counts.entries, size))
    return jnp.clip(2 * driven / size, 0, 1)
