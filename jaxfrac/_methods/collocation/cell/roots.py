"""Three ways to the root of a cell's equations. A plan holds one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...._kernels.shapes import Flag, PerEntry, Scalar, Terms
from ..memory.kernel import integrate
from .linear_solvers import DIRECT, LinearSolver
from .newton import FullStep, Iterate, Linearise, Root, damped_newton, plain_newton
from .system import CellSystem, Linearisation

_NEWTON_RESIDUAL = 1e-4  # for an iterative solve: each Newton step then gains four digits or so
_MOST_STEPS = 9  # From the last cell's y, a root that takes more is better sought on less width.
_MOST_FIRST_STEPS = 20  # At the start, a chain of entries that are 0 takes a step for each link.


class Start(NamedTuple):
    """Of the search."""

    guess: Terms
    seen: PerEntry  # the size of y so far
    accuracy: Scalar  # relative to that
    is_first_cell: Flag


RootFinder = Callable[[CellSystem, LinearSolver, Start], Root]


def linear_root(system: CellSystem, solver: LinearSolver, start: Start) -> Root:
    """One solve."""
    linear, _ = system.linearise(solver, system.past, start.seen)
    z = linear.inverse.solve(system.equation.rhs(system.points, system.past))
    return Root(Iterate(z, system.terms(z)), linear, jnp.ones((), bool), jnp.int32(1))


def nearby_root(system: CellSystem, solver: LinearSolver, start: Start) -> Root:
    """For a cell that can be narrowed if this fails."""
    most_steps = jnp.where(start.is_first_cell, _MOST_FIRST_STEPS, _MOST_STEPS)
    is_inexact = solver != DIRECT
    return plain_newton(*_for_newton(system, solver, start), start.accuracy, most_steps, is_inexact)


def distant_root(system: CellSystem, solver: LinearSolver, start: Start) -> Root:
    """For a cell that is fixed."""
    return damped_newton(*_for_newton(system, solver, start), start.accuracy, jnp.ones((), bool))


def _for_newton(
    system: CellSystem, solver: LinearSolver, start: Start
) -> tuple[Linearise, FullStep, Iterate]:
    shape = system.past.shape
    first = Iterate(jnp.zeros(shape[1:]), jnp.broadcast_to(start.guess, shape))
    full_step = functools.partial(_full_step, system)
    return lambda iterate: system.linearise(solver, iterate.u, start.seen), full_step, first


def _full_step(
    system: CellSystem, linear: Linearisation, trial: Iterate, _: Flag | bool
) -> tuple[Linearisation, Iterate, Iterate]:
    """The change δ in z solves (I - J·own)·δ = J·(terms(z) - u) - residual(z, u)."""
    z, u = trial.unknowns, system.terms(trial.unknowns)
    side = linear.jacobian.times(u - trial.u) - system.equation.residual(system.points, z, trial.u)
    change = linear.inverse.solve(side, _NEWTON_RESIDUAL)
    return linear, trial, Iterate(z + change, u + integrate(system.own, change))
