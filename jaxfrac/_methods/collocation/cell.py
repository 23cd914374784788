"""The equations on one cell, given the past: z = rhs(x, u), with u = past + own·z."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.powers import largest, nonzero
from .delays import Lookback
from .equation import Equation, Points
from .floors import cancelling_share
from .integrals import Integrals, Memory, integrate
from .jacobians import Jacobian, invert, linearise, solve_roughly
from .mesh import Cell, Mesh
from .newton import Iterate, Root

_NEWTON_RESIDUAL = 1e-4  # for an iterative solve inside a Newton step


class Terms(NamedTuple):
    """u = past + known + own·z on a cell. `past` has the axes in front that the memory has."""

    points: Points
    own: Array
    past: Array
    known: Array  # doses and history, which belong to the solution and not to its variations
    magnitude: Array  # of what was summed for the past, without the lags
    has_bad_lag: Any = np.False_

    @classmethod
    def of(
        cls,
        equation: Equation,
        integrals: Integrals,
        memory: Memory,
        cell: Cell,
        mesh: Mesh | None = None,
        look_up: Any = None,
    ) -> "Terms":
        """With lags, `look_up(index)` gives y on those cells of the `mesh`."""
        points = equation.points(cell, integrals.offsets(cell))
        own = integrals.own_matrix(cell)
        past, magnitude = integrals.recall(memory, cell)
        known = doses_as_terms(equation, points, len(own))
        if mesh is None or equation.lags is None:
            return cls(points, own, past, known, magnitude)
        back = Lookback.of(equation, mesh, points)
        own, past = back.terms(integrals, mesh, cell, own, past, look_up(back.cell_index))
        initial = memory.initial.reshape(-1, *memory.initial.shape[-2:])[0]
        known = jnp.broadcast_to(known, (len(known), *past.shape[-2:]))
        known = jnp.concatenate([known, back.known(equation, initial)])
        return cls(points, own, past, known, magnitude, back.is_negative)


def doses_as_terms(equation: Equation, points: Points, terms: int) -> Array:
    """The doses count in y, the first term, and in none of its derivatives."""
    return np.eye(terms)[0][:, None, None] * equation.doses(points.position)


class CellEquations(NamedTuple):
    """For one solution."""

    equation: Equation
    points: Points
    own: Array
    past: Array  # with what is known

    def terms(self, z: Array) -> Array:
        return self.past + integrate(self.own, z)


def residual(z: Array, cell: CellEquations) -> Array:
    return z - cell.equation.rhs(cell.points, cell.terms(z))


class Linearisation(NamedTuple):
    jacobian: Jacobian
    inverse: Any


def least_sizes(
    equation: Equation, jacobian: Jacobian, u: Array, reach: Array, seen: Array
) -> Array:
    """How large each entry of y is, or is about to be. One that is pure rounding gets a floor.

    `reach` is the change in y for a unit change in z.
    """
    if len(seen) == 1:
        return jnp.maximum(largest(u[0], axis=-1), seen)
    response = reach / (1 + reach * jnp.abs(jacobian.diagonal()))
    driven = largest(jnp.abs(u[0]) + cancelling_share() * response * jacobian.magnitude(u), axis=-1)
    return equation.pooled(jnp.maximum(driven, seen))


def linearise_cell(
    cell: CellEquations, u: Array, seen: Array, is_iterative: bool
) -> tuple[Linearisation, Array]:
    """The Jacobian at u with its inverse, and the size of each entry."""
    jacobian = linearise(cell.equation, cell.points, u, is_iterative)
    reach = jnp.abs(cell.own[0, :, -1].sum(axis=-1, keepdims=True))
    sizes = cell.equation.sizes(least_sizes(cell.equation, jacobian, u, reach, seen))
    return Linearisation(jacobian, invert(jacobian, cell.own, nonzero(sizes), is_iterative)), sizes


def solve_cell(
    cell: CellEquations, guess: Array, seen: Array, is_iterative: bool, newton: Callable[..., Root]
) -> Root:
    """z and u, from a guess of u. `seen` is the size of each entry of y so far."""

    def full_step(
        linear: Linearisation, trial: Iterate, _: Any
    ) -> tuple[Linearisation, Iterate, Iterate]:
        z, u = trial.unknowns, cell.terms(trial.unknowns)
        side = cell.equation.rhs(cell.points, trial.u) + linear.jacobian.times(u - trial.u) - z
        change = solve_roughly(linear.inverse, side, _NEWTON_RESIDUAL)
        return linear, trial, Iterate(z + change, u + integrate(cell.own, change))

    def linearise_at(iterate: Iterate) -> tuple[Linearisation, Array]:
        return linearise_cell(cell, iterate.u, seen, is_iterative)

    zero = jnp.zeros(cell.past.shape[1:])
    if not cell.equation.traits.is_linear:
        return newton(
            linearise_at, full_step, Iterate(zero, jnp.broadcast_to(guess, cell.past.shape))
        )
    linear, _ = linearise_cell(cell, cell.past, seen, is_iterative)
    z = linear.inverse.solve(cell.equation.rhs(cell.points, cell.past))
    return Root(Iterate(z, cell.terms(z)), linear, jnp.ones((), bool), jnp.int32(1))
