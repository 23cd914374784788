"""The size that each entry of y would have from the entries that drive it.

An entry may be tiny because it lies far out in a decaying field, or because its forcing cancels. It
is then never accurate relative to itself, and needs an absolute tolerance. An entry that is merely
small in its own units needs none. The Jacobian J = ∂rhs/∂u tells them apart. Over an interval of
length about 1, the terms u_j other than y_i itself would drive entry i to about

    driven_i = Σ_(j≠i) |J_ij|·|u_j| / (1 + |J_ii|),

if nothing cancelled. For an entry in small units, driven_i is small too.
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
    """driven_i, with J taken at the middle of the interval, and at a y of about these `sizes`."""
    equation, counts = posed.equation, posed.counts
    whole = Cell(0 * posed.end, posed.end, jnp.zeros((), bool), jnp.int32(0))
    middle = whole.points(equation, posed.end * np.array([0.5]))
    # Uneven factors avoid a symmetric y, at which a coupling might vanish.
    u = sizes[:, None] * np.abs(uneven(counts.terms + counts.lags, counts.entries, 1))
    jacobian = solver.linearise(equation, middle, u)
    local = jnp.abs(jacobian.diagonal())
    return equation.pooled(((jacobian.magnitude(u) - local * u[0]) / (1 + local))[:, 0])


def field_membership(posed: Posed, solver: LinearSolver) -> PerEntry:
    """For each entry of a large system: from 0 if it has its own units, to 1 in a field.

    This is min(2·driven_i/s, 1), when every entry has the size s of the largest initial value. J is
    not taken at y itself, since it may vanish where the field does, as in a porous medium.
    """
    if posed.equation.preconditioner:  # Only a field needs one.
        return jnp.ones(posed.counts.entries)
    posed = lax.stop_gradient(posed)
    size = nonzero(largest(posed.initial[0]))
    driven = driven_sizes(posed, solver, jnp.full(posed.counts.entries, size))
    # With no matrix, `driven` is a rough estimate, and any clear coupling counts in full.
    is_coupled = bool(posed.equation.traits.fields) & (driven > size / 100)
    return jnp.where(is_coupled, 1.0, jnp.clip(2 * driven / size, 0, 1))
