"""The ways to solve a cell's equations M·z = f(x, H + A·z) for z. A plan holds one of them.

Newton's method linearises f at a u that need not be H + A·z, so that it can start from a guess of y
alone. Its step Δz solves

    (M - J·A)·Δz = f(x, u) + J·(H + A·z - u) - M·z.

The loops around that step are in `_kernels/newton.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...._kernels.krylov import Stopping
from ...._kernels.newton import FullStep, Iterate, Linearise, Root, damped_newton, plain_newton
from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import take
from ..memory.kernel import integrate
from .linear_solvers import LinearSolver
from .system import CellSystem, Linearisation, min_sizes

_LINEAR_SHARE = 0.3  # of Newton's accuracy; an iterative linear solve may leave this error
_MAX_STEPS = 9  # If a root takes more steps than this, a narrower cell is the cheaper way to it.
# In a chain of entries that start at 0, each Newton step reaches only one more entry.
_MAX_FIRST_STEPS = 20
_RELAXED = 1e-4  # a relative step from which Newton's method is safe
# Leaving an unstable root takes many steps, since each may only double y's distance from it.
_MAX_RELAXING_STEPS = 200


class RootSearch(NamedTuple):
    """Where the search for a root starts, and when it stops."""

    guess: Terms
    sizes_so_far: PerEntry  # the largest |y| of each entry
    accuracy: Scalar  # relative to those sizes
    is_first_cell: Flag
    is_mapped: Flag
    is_narrowest: Flag | bool = False
    is_impatient: Flag | bool = False


RootFinder = Callable[[CellSystem, LinearSolver, RootSearch], Root]


def linear_root(system: CellSystem, solver: LinearSolver, start: RootSearch) -> Root:
    """For a linear equation: one linear solve."""
    linear, _ = system.linearise(solver, system.history, start.sizes_so_far)
    z = linear.inverse.solve(system.equation.rhs(system.points, system.history))
    return Root(Iterate(z, system.terms(z)), linear, jnp.ones((), bool), jnp.int32(1))


def nearby_root(system: CellSystem, solver: LinearSolver, start: RootSearch) -> Root:
    """Plain Newton steps, for a cell that can be narrowed if they fail."""
    max_steps = jnp.where(start.is_first_cell, _MAX_FIRST_STEPS, _MAX_STEPS)
    parts = _for_newton(system, solver, start)
    return plain_newton(*parts, start.accuracy, max_steps, solver.reuses, solver.newton_tol)


def distant_root(
    system: CellSystem, solver: LinearSolver, start: RootSearch, is_active: Flag | bool = True
) -> Root:
    """Damped Newton steps, for a cell that cannot be narrowed, as on a fixed mesh."""
    return damped_newton(*_for_newton(system, solver, start), start.accuracy, jnp.bool_(is_active))


def _for_newton(
    system: CellSystem, solver: LinearSolver, start: RootSearch
) -> tuple[Linearise, FullStep, Iterate]:
    """The linearisation, the full step and the first iterate, as the Newton loops take them."""
    shape = system.history.shape
    first = Iterate(jnp.zeros(shape[1:]), jnp.broadcast_to(start.guess, shape))
    if (is_algebraic := system.equation.mass.is_algebraic) is not None:
        # From z = 0, an inexact first step would spoil the guess of an algebraic entry.
        guessed = (first.u - system.history)[0]
        first = first._replace(unknowns=jnp.where(is_algebraic[:, None], guessed, 0.0))

    def linearise(iterate: Iterate, *earlier: Linearisation) -> tuple[Linearisation, PerEntry]:
        return system.linearise(solver, iterate.u, start.sizes_so_far, *earlier)

    # Above order 1 an error in z moves y further after the cell than on it: by its width, not by A.
    weight = jnp.min(jnp.abs(system.local[0, :, -1].sum(axis=-1)))
    width = jnp.maximum(jnp.ptp(system.points.position), weight)
    atol = _LINEAR_SHARE * start.accuracy * weight / nonzero(width)
    stopping = Stopping(solver.newton_tol, atol, is_impatient=start.is_impatient)
    return linearise, functools.partial(_full_step, system, stopping), first


def _full_step(
    system: CellSystem,
    stopping: Stopping,
    linear: Linearisation,
    trial: Iterate,
    _: Flag | bool,
) -> tuple[Linearisation, Iterate, Iterate]:
    """The undamped step from the trial, in the form that `_kernels/newton.py` asks for."""
    z, u = trial.unknowns, system.terms(trial.unknowns)
    b = linear.jacobian.times(u - trial.u) - system.equation.residual(system.points, z, trial.u)
    change = linear.inverse.solve(b, stopping)
    return linear, trial, Iterate(z + change, u + integrate(system.local, change))


class _Relaxation(NamedTuple):
    u: Terms  # at one node
    radius: Scalar  # of the trust region, relative to y
    size: Scalar  # of the last undamped step, relative to y
    is_running: Flag
    steps: Index


def relaxed_root(system: CellSystem, solver: LinearSolver, start: RootSearch) -> Root:
    """`nearby_root`, for an operator whose symbol may be bounded.

    Just after a singular point, y then solves y = H + c·f(y), for a c that does not shrink with the
    cell. Of its roots, the one that continues from c = 0 is where dy/ds = H + c·f(y) - y comes to
    rest. Linearly implicit Euler steps follow that flow. They stay within a trust region that grows
    only while the linear model holds, so that they pass over no root. The flow is followed at the
    first node only, and its end is the guess for Newton's method.
    """
    equation, point = system.equation, take(system.points, np.s_[:1])
    # The weights are c: the change in y at the first node, for a unit change in all of z.
    weights, history = system.local[:, :, :1].sum(axis=-1), system.history[..., :1]
    weights, eps = weights.at[1:].set(0.0), jnp.finfo(history.dtype).eps

    def flow(u: Terms) -> PerEntry:
        return (equation.mass.times(history[0] - u[0]) + weights[0] * equation.rhs(point, u))[:, 0]

    def relax(state: _Relaxation) -> _Relaxation:
        u, jacobian = state.u, solver.linearise(equation, point, state.u)
        growth = jnp.max(weights[0] * jacobian.diagonal())
        # An Euler step of length Δs has share = Δs/(1 + Δs), so a share of 1 is Newton's step. The
        # share keeps share·growth below 1, so that a step follows an unstable flow too.
        share, here = 1 / jnp.maximum(2.001 * growth - 1, 1), flow(u)
        scale = min_sizes(equation, jacobian, u, jnp.abs(weights[0]), start.sizes_so_far)
        inverse = solver.invert(
            jacobian, share * weights[..., None], nonzero(equation.sizes(scale))
        )
        change = share * inverse.solve(here[:, None], Stopping(solver.newton_tol))[:, 0]
        scale = nonzero(scale + jnp.minimum(jnp.abs(here), jnp.abs(change)))
        size = largest(change / scale)
        damping = jnp.minimum(1, state.radius / nonzero(size))
        trial = u.at[0, :, 0].add(damping * change)
        predicted = (1 - damping) * here + damping * (1 / share - 1) * change
        holds = largest((flow(trial) - predicted) / scale) <= largest(here / scale) / 4
        return _Relaxation(
            jnp.where(holds, trial, u),
            radius=damping * size * jnp.where(holds, 2, 0.25),
            size=size,
            # The steps are short beside an unstable root too, but there the flow is not at rest.
            is_running=size > jnp.where(growth < 1, _RELAXED, 100 * eps),
            steps=state.steps + 1,
        )

    guess, one = jnp.broadcast_to(start.guess, system.history.shape), jnp.ones((), history.dtype)
    # The flow is needed only after a singular point, and only if c is not negligible.
    is_instant = start.is_mapped & (largest(weights) > _RELAXED)
    end = while_loop(
        lambda state: state.is_running & (state.steps < _MAX_RELAXING_STEPS),
        relax,
        _Relaxation(guess[..., :1], _RELAXED * one, one, is_instant, jnp.int32(0)),
        system,
    )
    guess = guess.at[0].set(jnp.where(end.size <= _RELAXED, end.u[0], guess[0]))
    return nearby_root(system, solver, start._replace(guess=guess))
