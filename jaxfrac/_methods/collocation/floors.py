"""The least size of each entry of y, from the sizes of those that drive it.

An entry may be tiny because it is the far tail of a field, or because what drives it cancels. Then
it is never accurate relative to itself. One that is small in its own units can be, and shows by its
couplings: it would stay small even if all the others were large.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.powers import largest, nonzero, uneven
from ..._tracing.values import working_dtype
from .jacobians import linearise
from .mesh import Cell
from .posing import Posed


def cancelling_share() -> float:
    """Of what drives an entry: its least size, in which Newton's √eps is 10,000 roundings."""
    return min(1.0, 1e4 * float(np.finfo(working_dtype()).eps) ** 0.5)


def driven_sizes(posed: Posed, sizes: Array, is_iterative: bool) -> Array:
    """How large the others, at these sizes, would make each entry if nothing cancelled."""
    equation, counts = posed.equation, posed.counts
    whole = Cell(0 * posed.end, posed.end, np.False_, np.int32(0))
    middle = equation.points(whole, posed.end * np.array([0.5]))
    u = sizes[:, None] * np.abs(uneven(counts.terms + counts.lags, counts.entries, 1))
    jacobian = linearise(equation, middle, u, is_iterative)
    own = jnp.abs(jacobian.diagonal())
    return equation.pooled(((jacobian.magnitude(u) - own * u[0]) / (1 + own))[:, 0])


def field_membership(posed: Posed) -> Array:
    """For each entry of a large system: from 0 if it has its own units, to 1 in a field.

    The couplings are not taken at y itself: where a field is 0 they may be too, as in a porous
    medium.
    """
    posed = lax.stop_gradient(posed)
    size = nonzero(largest(posed.initial[0]))
    driven = driven_sizes(posed, jnp.full(posed.counts.entries, size), True)
    return jnp.clip(2 * driven / size, 0, 1)
