"""Derivatives of a march: those of the discrete equations, on the cells that it chose.

The search for cells and roots runs on frozen inputs. Each function here replays the march as a
smooth function of the problem θ, and JAX differentiates that. On each cell, the implicit function
theorem gives

    (M - J·A)·dz = ∂f/∂θ·dθ + J·(dH + dA·z),

and H is linear in the earlier z. Only the derivatives of a replay are ever used.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ...._kernels.linalg import smoothly_orthonormalising
from ...._kernels.shapes import AtNodes, Index, OnCells, Terms
from ...._tracing.implicit import differentiable_root, linear_solve
from ...._tracing.scans import Scan, ScanLookup
from ...posing.posed import Posed
from ..cell.delays import Earlier, Lookback
from ..cell.linear_solvers import CellInverse
from ..cell.step import Step
from ..cell.system import CellSystem
from ..memory.kernel import Kernel, Memory, integrate
from ..mesh import Mesh
from ..plan import ForwardSolve, Plan
from ..results import Unknowns
from .impulses import with_impulse
from .shooting import LinearCell, Parts, Shots, as_weights, carry_back, combine


def moving_root(plan: Plan, step: Step, root: AtNodes | None) -> AtNodes:
    """z on one cell, with the derivatives that its equations imply.

    If no `root` was saved, the equations are linear, and it is found again.
    """

    def invert(system: CellSystem, z: AtNodes) -> CellInverse:
        return system.linearise(plan.linear_solver, system.terms(z), jnp.zeros(len(z)))[0].inverse

    system, inverse = step.system(step.history.terms), None
    if root is None:
        zero, frozen = jnp.zeros(system.history.shape[1:]), lax.stop_gradient(system)
        inverse = invert(frozen, zero)
        root = -inverse.solve(frozen.residual(zero))
    root = lax.stop_gradient(root)
    return differentiable_root(CellSystem.residual, invert, system, root, inverse, None)


def lag_lookup(posed: Posed, kernel: Kernel, mesh: Mesh, tape: PyTree) -> ScanLookup | None:
    """How a scan finds the earlier cells that the lags read, or None if there are no lags.

    `tape` has the shapes and types of what a lag reads from one cell.
    """

    def cells_read(index: Index) -> Array:
        cell = mesh.cell(index)
        points = cell.points(posed.equation, kernel.offsets(cell))
        return Lookback.of(posed.equation, mesh, points).cell_index

    return ScanLookup(cells_read, tape) if posed.counts.lags else None


def replay_initial_value(
    plan: Plan, posed: Posed, forward: ForwardSolve[OnCells | None], scan: Scan
) -> Unknowns:
    """The march along the solved cells, with each root made differentiable by `moving_root`."""
    kernel = plan.kernel(posed).with_stiff(forward.is_stiff)
    mesh = forward.mesh
    roots = forward.saved

    def replay(
        memory: Memory, index: Index, root: AtNodes, earlier: Earlier
    ) -> tuple[Memory, tuple]:
        step = Step.onto(mesh.cell(index), posed.equation, kernel, memory)
        step = with_impulse(
            step, forward.coincidences, index, mesh, lambda at: (mesh.cell(at), earlier)
        )
        z = moving_root(plan, step, None if roots is None else root)
        y = step.y(z)
        series = step.series_values(z, y) @ plan.nodes.to_chebyshev()
        return step.advance(z, mesh.start_after(index)), (y, z, series)

    tape = jax.ShapeDtypeStruct((posed.counts.entries, plan.nodes.count), posed.end.dtype)
    # With no saved roots, any array with a row for each cell gives the scan its length.
    items = mesh.cells.segment if roots is None else roots
    lookup = lag_lookup(posed, kernel, mesh, tape)
    _, (_, z, series) = scan(replay, kernel.begin(posed.initial), mesh.count, items, lookup=lookup)
    return Unknowns(z, series, posed.initial)


def replay_two_point(
    plan: Plan, posed: Posed, forward: ForwardSolve[Array | None], scan: Scan
) -> Unknowns:
    """One Newton step from the solved u. At a root, that step has the derivatives of the root.

    Every choice of the changes of basis gives the same solution. But frozen ones would let the
    derivatives of the columns grow as in plain shooting, so these move with the problem.
    """
    kernel = plan.kernel(posed)
    mesh = forward.mesh
    solved = forward.saved
    sizes = as_weights(forward.sizes)

    def replay(
        shots: Shots, index: Index, about: Terms, _: None
    ) -> tuple[Shots, tuple[Array, Array]]:
        step = Step.onto(mesh.cell(index), posed.equation, kernel, shots.memory)
        step = with_impulse(step, forward.coincidences, index, mesh, None)
        if solved is None:
            about = jnp.zeros((posed.counts.terms, *step.history.terms.shape[2:]))
        linear = LinearCell.of(plan.linear_solver, step, about, about)
        frozen = lax.stop_gradient((linear.jacobian, linear.local))
        inverse = plan.linear_solver.invert(*frozen, sizes)
        z = linear_solve(linear.times, inverse, linear.right_hand_sides())
        u = step.history.terms + integrate(step.local, z)
        mixing = smoothly_orthonormalising(*shots.as_vectors(u[:, 0], sizes))
        parts = Parts(z, jnp.zeros_like(z), step.series_values(z, u[:, 0]), linear.with_doses(u))
        shots = shots.advanced(step, posed, mesh, z, u, mesh.start_after(index))
        return shots.mixed(mixing), (mixing, parts.stack())

    items = mesh.cells.segment if solved is None else solved
    first = Shots.at_start(posed, kernel, 1, sizes)
    shots, (mixings, stacked) = scan(replay, first, mesh.count, items)
    weights = shots.weights(posed, posed.conditions.values[None], ok=forward.is_solved)
    parts = Parts.of(carry_back(weights, mixings, stacked, mesh.count, scan)[:, 0])
    initial = combine(shots.memory.initial, weights)[0]
    series = parts.values @ plan.nodes.to_chebyshev()
    return Unknowns(parts.z, series, initial, None if solved is None else parts.u)
