"""Derivatives of a march: those of the discrete equations, on the cells that it chose.

The search for cells and roots runs on frozen inputs. Each function here replays the march as a
smooth function of the problem, for JAX to differentiate. Only its derivatives are ever used.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ...._kernels.linalg import LU, smoothly_orthonormalising
from ...._kernels.shapes import AtNodes, Index, Terms
from ...._tracing.implicit import differentiable_root, linear_solve
from ...._tracing.scans import Lookup, Scan
from ...posing.posed import Posed
from ..cell.delays import Earlier, Lookback
from ..cell.linear_solvers import Iterative, factorise
from ..cell.step import Step
from ..cell.system import CellSystem
from ..memory.kernel import Kernel, Memory, integrate
from ..mesh import Mesh
from ..plan import FrozenSolve, Plan
from ..results import Unknowns
from .impulses import with_impulse
from .shooting import LinearCell, Parts, Shots, as_weights, carry_back, combine


def moving_root(plan: Plan, step: Step, root: AtNodes | None) -> AtNodes:
    """z on one cell, with the derivatives that its equations imply. A linear one finds it again."""

    def invert(system: CellSystem, z: AtNodes) -> LU | Iterative:
        return system.linearise(plan.linear_solver, system.terms(z), jnp.zeros(len(z)))[0].inverse

    system, inverse = step.system(step.history.terms), None
    if root is None:
        zero, frozen = jnp.zeros(system.history.shape[1:]), lax.stop_gradient(system)
        inverse = invert(frozen, zero)
        root = -inverse.solve(frozen.residual(zero))
    root = lax.stop_gradient(root)
    return differentiable_root(CellSystem.residual, invert, system, root, inverse, None)


def cells_read(posed: Posed, kernel: Kernel, mesh: Mesh, index: Index) -> Array:
    """Those that the lags look back on, from the nodes of this one."""
    cell = mesh.cell(index)
    points = cell.points(posed.equation, kernel.offsets(cell))
    return Lookback.of(posed.equation, mesh, points).cell_index


def replay_initial_value(plan: Plan, posed: Posed, found: FrozenSolve, scan: Scan) -> Unknowns:
    """On each cell, z is the root of z - rhs(x, past + own·z), and the past is linear in z."""
    kernel, mesh, roots = plan.kernel(posed), found.mesh, found.kept

    def replay(
        memory: Memory, index: Index, root: AtNodes, earlier: Earlier
    ) -> tuple[Memory, PyTree]:
        step = Step.onto(mesh.cell(index), posed.equation, kernel, memory)
        step = with_impulse(
            step, found.coincidences, index, mesh, lambda cells: (mesh.cell(cells), earlier)
        )
        z = moving_root(plan, step, None if roots is None else root)
        y = step.y(z)
        series = step.series_values(z, y, found.is_stiff) @ plan.nodes.to_chebyshev()
        return step.advance(z, mesh.start_after(index)), (y, z, series)

    tape = jax.ShapeDtypeStruct((posed.counts.entries, plan.nodes.count), posed.end.dtype)
    reads = functools.partial(cells_read, posed, kernel, mesh)
    lookup = Lookup(reads, tape) if posed.counts.lags else None
    items = mesh.cells.segment if roots is None else roots
    _, (_, z, series) = scan(replay, kernel.begin(posed.initial), mesh.count, items, lookup=lookup)
    return Unknowns(z, series, posed.initial)


def replay_two_point(plan: Plan, posed: Posed, found: FrozenSolve, scan: Scan) -> Unknowns:
    """One Newton step from the solved u. At a root, that has the derivatives of the root.

    Any changes of basis give the same solution. But frozen ones would let the derivatives of the
    columns grow as in plain shooting, so these move with the problem.
    """
    kernel = plan.kernel(posed)
    mesh = found.mesh
    solved = found.kept
    sizes = as_weights(found.sizes)

    def replay(
        shots: Shots, index: Index, about: Terms, _: None
    ) -> tuple[Shots, tuple[Array, Array]]:
        step = Step.onto(mesh.cell(index), posed.equation, kernel, shots.memory)
        step = with_impulse(step, found.coincidences, index, mesh, None)
        if solved is None:
            about = jnp.zeros((posed.counts.terms, *step.history.terms.shape[2:]))
        linear = LinearCell.of(step, about, about)
        inverse = factorise(*lax.stop_gradient((linear.jacobian, linear.local)), sizes)
        z = linear_solve(linear.times, inverse, linear.right_hand_sides())
        u = step.history.terms + integrate(step.local, z)
        mixing = smoothly_orthonormalising(*shots.as_vectors(u[:, 0], sizes))
        parts = Parts(z, jnp.zeros_like(z), step.series_values(z, u[:, 0]), linear.with_doses(u))
        shots = shots.advanced(step, posed, mesh, z, u, mesh.start_after(index))
        return shots.mixed(mixing), (mixing, parts.stack())

    items = mesh.cells.segment if solved is None else solved
    first = Shots.at_start(posed, kernel, 1, sizes)
    shots, (mixings, stacked) = scan(replay, first, mesh.count, items)
    weights = shots.weights(posed, posed.conditions.values[None], ok=found.is_solved)
    parts = Parts.of(carry_back(weights, mixings, stacked, mesh.count, scan)[:, 0])
    initial = combine(shots.memory.initial, weights)[0]
    series = parts.values @ plan.nodes.to_chebyshev()
    return Unknowns(parts.z, series, initial, None if solved is None else parts.u)
