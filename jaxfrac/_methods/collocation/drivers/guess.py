"""The first iterate of Newton's method for a two-point problem.

Unless the user gives a guess, it is the solution of D^γ y = 0 under the problem's conditions:

    y = Σ_k c_k·x^k/k! + the steps of the doses,    k < γ.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...._kernels.linalg import solve_square
from ...._kernels.shapes import Initial, Terms
from ...posing.equation import Points
from ...posing.posed import Posed
from ..cell.step import doses_as_terms
from ..memory.taylor import combine_taylor, taylor_basis


def guess_at(posed: Posed, points: Points) -> Terms:
    """The terms u of the first iterate at these points."""
    equation, counts = posed.equation, posed.counts
    if posed.guess is not None:
        return jax.vmap(posed.guess, out_axes=2)(points.x) * equation.units[..., None]
    log_x, lower = jnp.log(points.position), posed.lower[: counts.terms]
    basis = taylor_basis(log_x, posed.order, lower, counts.depth)
    u = combine_taylor(basis, polynomial_values(posed))
    return u + doses_as_terms(equation, points, counts.terms)


def polynomial_values(posed: Posed) -> Initial:
    """The c_k = y⁽ᵏ⁾(0) that meet the conditions with z = 0, or zeros if none do."""
    left, far, values = posed.conditions
    rows, positions = np.array(posed.counts.functionals, int), posed.functional_positions
    log_x = jnp.log(jnp.where(positions > 0, positions, 1.0))[:, None, None, None]
    basis = taylor_basis(log_x, posed.order, posed.lower[rows], posed.counts.depth)
    # Each boundary functional is then linear in the c_k, with the Taylor basis as its weights.
    matrix = left + jnp.sum(far[..., None] * basis[..., 0], axis=1).mT
    return solve_square(matrix.reshape(len(values), -1), values).reshape(left.shape[1:])
