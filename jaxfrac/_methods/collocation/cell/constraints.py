"""Algebraic constraints 0 = f_a(x, y_d, y_a), and the checks on a mass matrix.

With the differential entries y_d held fixed, the equations M·z = f are those of a cell whose local
matrix A is 1 for the algebraic entries y_a, and 0 for the others. Its Newton matrix is

    M - J·A = [M_d  -∂f_d/∂y_a]
              [ 0   -∂f_a/∂y_a].

That is regular if and only if M_d is, and the constraints have index 1. So the plan's own linear
solver checks both, and Newton's method finds the y_a that are consistent with y_d.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._kernels.krylov import Stopping
from ...._kernels.newton import Root
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Terms
from ...._tracing.implicit import finite
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import all_finite, where
from ...._types.status import Cause
from ...posing.equation import Equation, Points
from ...posing.posed import Posed
from ..mesh import Cell
from .jacobians import newton_product
from .linear_solvers import LinearSolver
from .roots import RootSearch, distant_root, nearby_root
from .system import CellSystem

# If Newton's method fails from the user's guess, it starts again so many sizes away from it.
_SHIFTS = 0.0, 1.0, -1.0, 10.0, -10.0
# A move δ of y_a is a change of branch if J·δ exceeds the first share of the constraint's terms,
# while the old y_a leaves a residual below the second share of J·δ.
_LARGE_MOVE, _RESIDUAL_SHARE = 1e-3, 1e-4


def _with_only_constraints(equation: Equation, points: Points, u: Terms) -> CellSystem:
    """The system whose y_d is that of u at every point."""
    is_algebraic = equation.mass.is_algebraic
    flags = np.zeros((1, 1), bool) if is_algebraic is None else is_algebraic[:, None]
    local = flags[..., None] * np.eye(len(points.x)) * jnp.ones((len(u), 1, 1, 1))
    return CellSystem(equation, points, local, jnp.where(flags, 0.0, u))


def solve_mass(solver: LinearSolver, equation: Equation, point: Points, u: Terms) -> AtNodes:
    """The z for which M·z = f(x, u) at one point, where no entry is algebraic."""
    f = equation.rhs(point, u)
    if equation.mass.function is None:
        return f
    system = _with_only_constraints(equation, point, u)
    return system.linearise(solver, u, jnp.zeros(len(f)))[0].inverse.solve(f)


def constrained_root(system: CellSystem, solver: LinearSolver, start: RootSearch) -> Root:
    """`nearby_root`, for a system with algebraic entries.

    Where the data jump, y_a jumps too, however narrow the cell is. So there the guess is first made
    consistent: at the first node of a mapped cell, and at every node of a narrowest one.
    """
    guess = jnp.broadcast_to(start.guess, system.history.shape)
    points = jax.tree.map(lambda x: jnp.where(start.is_narrowest, x, x[0]), system.points)
    constraints = _with_only_constraints(system.equation, points, guess)
    consistent = distant_root(constraints, solver, start, start.is_mapped | start.is_narrowest)
    better = jnp.where(consistent.converged, consistent.iterate.u, guess)
    root = nearby_root(system, solver, start._replace(guess=better))
    return root._replace(converged=root.converged & ~_leaves_branch(system, guess, root))


def _leaves_branch(system: CellSystem, before: Terms, root: Root) -> Flag:
    """Whether y_a has moved to another root of its constraints, as it could at a fold.

    On one branch, y_a moves by δ only if its old value leaves a residual of about J·δ.
    """
    u, jacobian = root.iterate.u, root.linearisation.jacobian
    flags = system.equation.mass.is_algebraic
    assert flags is not None
    move = jnp.where(flags[:, None], u - before, 0.0)
    both = jnp.stack([jacobian.times(move), system.equation.rhs(system.points, u - move)])
    relative = jnp.where(flags[:, None], both / nonzero(jacobian.magnitude(u)), 0.0)
    predicted, residual = largest(relative, axis=1)
    return jnp.any((predicted > _LARGE_MOVE) & (residual < _RESIDUAL_SHARE * predicted))


class _Start(NamedTuple):
    """The search for consistent initial values."""

    attempts: Index
    u: Terms
    converged: Flag


@dataclasses.dataclass(frozen=True)
class _Origin:
    """The equations at the start, with no derivatives."""

    solver: LinearSolver
    equation: Equation
    u: Terms  # from the given initial values

    @property
    def point(self) -> Points:
        zero = jnp.zeros(())
        return Cell(zero, zero + 1, zero > 0, jnp.int32(0)).points(self.equation, zero[None])

    def sizes(self, u: Terms) -> PerEntry:
        """Those of y. Nothing is known yet of an entry that is 0, so it takes the largest."""
        sizes = self.equation.traits.field_maxima(self.equation.pooled(jnp.abs(u[0, :, 0])))
        return jnp.where(sizes > 0, sizes, nonzero(jnp.max(sizes)))

    def with_scaled_rows(self) -> "_Origin":
        """Rows of M of about size 1, and constraints in the units of their own entries."""
        mass, sizes = self.equation.mass, self.sizes(self.u)
        probes = sizes[:, None] * np.column_stack([np.ones(len(sizes)), uneven(len(sizes))])
        magnitude = largest(mass.times(probes), axis=-1)
        if mass.is_algebraic is not None:
            # The Jacobian may vanish at the guess itself, as that of z³ does at 0.
            near = self.u + jnp.where(mass.is_algebraic, sizes * uneven(len(sizes)) / 4, 0)[:, None]
            jacobian = self.solver.linearise(self.equation, self.point, near)
            coupled = jacobian.magnitude((mass.is_algebraic * sizes)[None, :, None])[:, 0]
            # For an elliptic constraint on n points, |J| overstates the effect of a smooth error
            # by a factor of up to about n. Its rows are scaled up by √n, as a compromise.
            margin = len(sizes) ** 0.5 if self.equation.traits.fields else 1
            magnitude = jnp.where(mass.is_algebraic, coupled / margin, magnitude)
        rows = nonzero(finite(self.equation.pooled(sizes / magnitude)))
        return dataclasses.replace(
            self, equation=self.equation._replace(mass=mass._replace(rows=rows))
        )

    def is_linear(self) -> Flag:
        a, b = self.sizes(self.u) * uneven(2, self.u.shape[1])
        images = self.equation.mass.times(jnp.stack([a, b, a - 3 * b], axis=1))
        error = jnp.abs(images @ np.array([1.0, -3, -1])) / self.sizes(self.u)
        return jnp.all(error < jnp.finfo(a.dtype).eps ** 0.5)

    def is_regular(self, u: Terms) -> Flag:
        """Whether a solve with M - J·A recovers a known vector."""
        system, sizes = _with_only_constraints(self.equation, self.point, u), self.sizes(u)
        (jacobian, inverse), _ = system.linearise(self.solver, u, sizes)
        known, eps = (sizes * uneven(len(sizes)))[:, None], float(jnp.finfo(u.dtype).eps)
        found = inverse.solve(newton_product(jacobian, system.local, known), Stopping(eps**0.6))
        is_close = jnp.abs(found - known) < eps ** (1 / 3) * sizes[:, None]
        flags = self.equation.mass.is_algebraic
        return all_finite(found) & jnp.all(
            is_close if flags is None else is_close | ~flags[:, None]
        )

    def consistent(self, is_active: Flag) -> _Start:
        """The initial values with y_a on its constraints; or if none is found, near the guess."""
        flags, sizes, no = self.equation.mass.is_algebraic, self.sizes(self.u), jnp.zeros((), bool)
        if flags is None:
            return _Start(jnp.int32(0), self.u, ~no)
        system = _with_only_constraints(self.equation, self.point, self.u)
        shift = (flags * sizes * np.abs(uneven(len(sizes))))[:, None]
        accuracy = jnp.finfo(sizes.dtype).eps ** 0.5

        def attempt(start: _Start) -> _Start:
            guess = self.u + jnp.array(_SHIFTS)[start.attempts] * shift
            root = distant_root(system, self.solver, RootSearch(guess, sizes, accuracy, ~no, ~no))
            u = where(root.converged, root.iterate.u, self.u + shift)
            return _Start(start.attempts + 1, u, root.converged)

        def is_running(start: _Start) -> Flag:
            return is_active & ~start.converged & (start.attempts < len(_SHIFTS))

        return while_loop(is_running, attempt, _Start(jnp.int32(0), self.u, no), self.equation)


def with_consistent_start(solver: LinearSolver, posed: Posed) -> tuple[Posed, Index]:
    """The problem with its rows scaled and its constraints met; and its fault, or `Cause.NONE`."""
    equation, y = lax.stop_gradient((posed.equation, posed.initial[0]))
    dosed = equation.dosed(jnp.zeros(1))
    u = (y[:, None] + dosed) * jnp.ones((posed.counts.terms + posed.counts.lags, 1, 1))
    origin = _Origin(solver, equation, u).with_scaled_rows()
    start, flags = origin.consistent(posed.valid), equation.mass.is_algebraic
    fault = jnp.where(start.converged, Cause.NONE, Cause.INCONSISTENT)
    singular = Cause.SINGULAR_MASS if flags is None else Cause.HIGHER_INDEX
    fault = jnp.where(origin.is_regular(start.u), fault, singular)
    fault = jnp.where(origin.is_linear(), fault, Cause.NONLINEAR_MASS)

    mass = posed.equation.mass._replace(rows=origin.equation.mass.rows)
    posed = posed._replace(equation=posed.equation._replace(mass=mass))
    if flags is not None:
        y = jnp.where(flags, (start.u[0] - dosed)[:, 0], posed.initial[0])
        posed = posed._replace(initial=posed.initial.at[0].set(y))
    return posed, fault
