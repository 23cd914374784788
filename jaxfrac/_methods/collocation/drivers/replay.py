"""Derivatives of a march: those of the discrete equations, on the cells that it chose.

The search for cells and roots runs on frozen inputs. Each function here replays the march as a
smooth function of the problem, for JAX to differentiate. Only its derivatives are ever used.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._kernels.linalg import LU, smoothly_orthonormalising
from ...._kernels.shapes import AtNodes, Index, Terms
from ...._tracing.implicit import differentiable_root, linear_solve
from ...._tracing.scans import Lookup, Scan
from ...posing.posed import Posed
from ..cell.delays import Earlier, Lookback
from ..cell.linear_solvers import Iterative, factorise
from ..cell.step import Step
from ..cell.system import CellSystem
from ..memory.kernel import Memory, integrate
from ..plan import Found, Plan
from ..results import Unknowns
from .shooting import LinearCell, Parts, Shots, as_weights, carry_back, combine


def replay_initial_value(plan: Plan, posed: Posed, found: Found, scan: Scan) -> Unknowns:
    """On each cell, z is the root of z - rhs(x, past + own·z), and the past is linear in z."""
    equation, kernel, mesh, roots = posed.equation, plan.kernel(posed), found.mesh, found.kept

    def invert(system: CellSystem, z: AtNodes) -> LU | Iterative:
        return system.linearise(plan.linear_solver, system.terms(z), jnp.zeros(len(z)))[0].inverse

    def replay(
        memory: Memory, index: Index, root: AtNodes, earlier: Earlier
    ) -> tuple[Memory, tuple[AtNodes, ...]]:
        step = Step.onto(mesh.cell(index), equation, kernel, memory)
        step = step.with_lags(mesh, lambda _: earlier)
        system, inverse = step.system(step.past.terms), None
        if roots is None:
            zero, frozen = jnp.zeros(system.past.shape[1:]), lax.stop_gradient(system)
            inverse = invert(frozen, zero)
            root = -inverse.solve(frozen.residual(zero))
        root = lax.stop_gradient(root)
        z = differentiable_root(CellSystem.residual, invert, system, root, inverse, None)
        y = step.y(z)
        series = step.series_values(z, y, found.is_stiff) @ plan.nodes.to_chebyshev()
        return step.advance(z, mesh.start_after(index)), (y, z, series)

    def reads(index: Index) -> Array:
        cell = mesh.cell(index)
        return Lookback.of(equation, mesh, cell.points(equation, kernel.offsets(cell))).cell_index

    tape = jax.ShapeDtypeStruct((posed.counts.entries, plan.nodes.count), posed.end.dtype)
    lookup = Lookup(reads, tape) if posed.counts.lags else None
    items = mesh.cells.segment if roots is None else roots
    _, (_, z, series) = scan(replay, kernel.begin(posed.initial), mesh.count, items, lookup=lookup)
    return Unknowns(z, series, posed.initial)


def replay_two_point(plan: Plan, posed: Posed, found: Found, scan: Scan) -> Unknowns:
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
        if solved is None:
            about = jnp.zeros((posed.counts.terms, *step.past.terms.shape[2:]))
        linear = LinearCell.of(step, about, about)
        inverse = factorise(*lax.stop_gradient((linear.jacobian, linear.own)), sizes)
        z = linear_solve(linear.times, inverse, linear.sides())
        u = step.past.terms + integrate(step.own, z)
        mixing = smoothly_orthonormalising(*shots.as_vectors(u[:, 0], sizes))
        parts = Parts(z, jnp.zeros_like(z), step.series_values(z, u[:, 0]), linear.with_doses(u))
        shots = shots.past(step, posed, mesh, z, u, mesh.start_after(index))
        return shots.mixed(mixing), (mixing, parts.stack())

    items = mesh.cells.segment if solved is None else solved
    first = Shots.at_start(posed, kernel, 1, sizes)
    shots, (mixings, stacked) = scan(replay, first, mesh.count, items)
    weights = shots.weights(posed, posed.conditions.values[None], ok=found.is_solved)
    parts = Parts.of(carry_back(weights, mixings, stacked, mesh.count, scan)[:, 0])
    initial = combine(shots.memory.initial, weights)[0]
    series = parts.values @ plan.nodes.to_chebyshev()
    return Unknowns(parts.z, series, initial, None if solved is None else parts.u)
