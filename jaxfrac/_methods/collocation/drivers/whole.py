"""One matrix for a whole mesh: a single cell, or the fixed mesh of a two-point problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._kernels.linalg import LU
from ...._kernels.newton import Iterate, damped_newton
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, OnCells, PerCell, PerEntry, Terms
from ...._tracing.implicit import differentiable_if, differentiable_root
from ...._tracing.pytrees import all_finite, take, where
from ...._tracing.scans import Scan
from ...._types.status import Cause
from ...posing.posed import Posed
from ..cell.jacobians import Dense
from ..cell.system import min_sizes
from ..control.controller import FixedEdges
from ..error import sensitivity
from ..error.local_error import MIN_PROBES, UNIFORM_PROBES, LocalError, Probes, rounding_defect
from ..error.report import Errors, Report, SolvedMesh, is_singular, relative, report_on_mesh
from ..memory.kernel import integrate, integrate_y
from ..memory.powers import PowerKernel, Powers
from ..mesh import Cell, Mesh
from ..moving_mesh import following
from ..plan import Driver, FrozenSolve, Plan
from ..results import Result, Tolerances, Unknowns
from .guess import guess_at
from .mesh_system import MeshSystem, Unknown, cells_read


def _edges(plan: Plan) -> FixedEdges:
    assert isinstance(plan.controller, FixedEdges)
    return plan.controller


class _Discretisation(NamedTuple):
    posed: Posed
    mesh: Mesh
    kernel: PowerKernel
    system: MeshSystem

    @classmethod
    def of(cls, plan: Plan, posed: Posed) -> "_Discretisation":
        assert isinstance(plan.kernel, Powers)
        mesh = following(_edges(plan).mesh(posed.breaks, posed.end), posed.breaks)
        kernel = plan.kernel(posed)
        return cls(posed, mesh, kernel, MeshSystem.of(posed, kernel, mesh))

    def by_cell(self, values: AtNodes) -> OnCells:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], self.mesh.capacity, -1), -2, 0)

    def as_unknown(self, by_cell: OnCells, on_conditions: Array) -> Unknown:
        at_nodes = by_cell.swapaxes(0, 1).reshape(by_cell.shape[1], -1)
        return self.system.joined(at_nodes, on_conditions)

    def z(self, w: Unknown) -> OnCells:
        return self.by_cell(self.system.split(w)[0])

    def y(self, w: Unknown) -> OnCells:
        """Less what is known beforehand."""
        return self.by_cell(integrate_y(self.system.cells.local, w))

    def at_end_before(self, by_cell: OnCells) -> PerCell:
        return jnp.roll(by_cell @ self.kernel.nodes.at(1.0), 1, axis=0)

    def series_values(self, w: Unknown, is_stiff: EntryFlags | None) -> OnCells:
        z = self.z(w)
        y = z if self.mesh.capacity == 1 else self.y(w)  # The first cell has no use for y.
        of_cells = jax.vmap(self.kernel.series_values, (0, 0, 0, None))
        return of_cells(self.mesh.all_cells(), z, y, is_stiff)

    def unknowns(self, w: Unknown, values: OnCells) -> Unknowns:
        initial = self.system.split(w)[1] if self.posed.is_two_point else self.posed.initial
        return Unknowns(self.z(w), values @ self.kernel.nodes.to_chebyshev(), initial)


class _MeshRoot(NamedTuple):
    w: Unknown
    jacobian: Dense
    inverse: LU
    cause: Index  # of a failure


def assemble(plan: Plan, posed: Posed) -> tuple[Array, Array]:
    """The matrix and the right-hand side of a linear problem, with the unknowns node by node."""
    system = _Discretisation.of(plan, posed).system
    (equation, points, local, *_), entries = system.cells, posed.counts.entries
    zero = jnp.zeros((entries, local.shape[-1]))
    matrix = system.matrix(Dense.of(equation, points, system.cells.terms(zero)))
    return matrix.transpose(1, 0, 3, 2).reshape(zero.size, -1), -system.residual(zero).T.ravel()


def _solve(plan: Plan, posed: Posed, _: Tolerances) -> Result:
    whole = _Discretisation.of(plan, posed)
    root, is_stiff = _find_root(posed, whole.system), None
    if not plan.nodes.is_radau:  # Only a fixed mesh keeps a first cell that is stiff.
        is_stiff = whole.kernel.find_stiff(take(whole.mesh.cells, 0), whole.z(root.w)[0])
    values = whole.series_values(root.w, is_stiff)
    report = _report(plan, whole, root, values, is_stiff)
    w, values = where(posed.valid & report.is_solved, (root.w, values))
    return Result(whole.unknowns(w, values), whole.mesh, is_stiff, report, (w, root.inverse))


def _replay(plan: Plan, posed: Posed, found: FrozenSolve, _: Scan) -> Unknowns:
    """After a march nothing is kept, and the root of the one cell is found again."""
    whole, ok = _Discretisation.of(plan, posed), found.is_solved
    if found.kept is None:
        root = _find_root(*lax.stop_gradient((posed, whole.system)))
    w, inverse = found.kept or (where(ok, root.w), root.inverse)
    system = differentiable_if(ok, whole.system)
    w = differentiable_root(MeshSystem.residual, None, system, w, inverse, ok)
    return whole.unknowns(w, whole.series_values(w, found.is_stiff))


ONE_MATRIX = Driver(_solve, lambda _, result: lax.stop_gradient(result.factors), _replay, True)


def _find_root(posed: Posed, system: MeshSystem) -> _MeshRoot:
    (equation, points, local, known, _), entries = system.cells, posed.counts.entries

    def linearise(iterate: Iterate) -> tuple[tuple[Dense, LU], PerEntry]:
        jacobian = Dense.of(equation, points, iterate.u)
        sizes = min_sizes(equation, jacobian, iterate.u, jnp.ones(1), jnp.zeros(entries))
        return (jacobian, system.invert(jacobian, nonzero(sizes))), sizes

    def full_step(
        linear: tuple[Dense, LU], trial: Iterate, _: Flag | bool
    ) -> tuple[tuple[Dense, LU], Iterate, Iterate]:
        (jacobian, inverse), w = linear, trial.unknowns
        missed = equation.residual(points, system.split(w)[0], trial.u)
        missed -= jacobian.times(system.cells.terms(w) - trial.u)
        w -= inverse.solve(system.joined(missed, system.missed_conditions(w)))
        return linear, trial, Iterate(w, system.cells.terms(w))

    zero = jnp.zeros((entries, local.shape[-1]))
    if equation.traits.is_linear:
        u = jnp.broadcast_to(known, (posed.counts.terms, entries, system.point_count))
        ((jacobian, inverse), _), rhs = linearise(Iterate(zero, u)), equation.rhs(points, u)
        w = inverse.solve(system.joined(rhs, system.conditions.values))
        # A two-point problem that has no finite solution is singular, which the estimate finds.
        failure = jnp.where(posed.is_two_point or all_finite(w), Cause.NONE, Cause.NO_ROOT)
        return _MeshRoot(w, jacobian, inverse, jnp.where(all_finite(rhs), failure, Cause.BAD_DATA))
    start, accuracy = Iterate(zero, guess_at(posed, points)), jnp.array(jnp.finfo(zero.dtype).eps)
    is_finite = all_finite((start.u, equation.rhs_at(take(points, 0), start.u[..., 0])))
    root = damped_newton(linearise, full_step, start, accuracy, posed.valid & is_finite)
    iterate = where(root.converged, root.iterate, start)
    failure = jnp.where(root.converged, Cause.NONE, Cause.NO_ROOT)
    cause = jnp.where(is_finite, failure, Cause.BAD_DATA)
    return _MeshRoot(iterate.unknowns, *linearise(iterate)[0], cause)


def _report(
    plan: Plan,
    whole: _Discretisation,
    root: _MeshRoot,
    values: OnCells,
    is_stiff: EntryFlags | None,
) -> Report:
    (posed, mesh, kernel, system), w = whole, root.w
    u = system.cells.terms(w)
    missed = system.residual(w)
    initial = whole.unknowns(w, values).initial
    sizes = posed.equation.pooled(jnp.maximum(largest(u[0], axis=-1), jnp.abs(initial[0])))
    summed, magnitude = _magnitudes(system, root, u)
    # If y is 0, the response to a rounding of 1 tells whether the problem is singular.
    rounding = rounding_defect(_signs(system) * (magnitude + jnp.all(sizes == 0)))
    change = sensitivity.typical_change(posed, plan.varied)
    varied = sensitivity.response(
        lambda posed: MeshSystem.of(posed, kernel, mesh).residual(w), posed, change, w
    )
    truncation = _truncation(whole, w, u, _edges(plan).cells) + missed
    responses = root.inverse.solve(jnp.stack([truncation, rounding, *varied]))
    truncated, rounded, *varied_y = largest(whole.y(responses), axis=-1).swapaxes(0, 1)

    y_before = whole.at_end_before(whole.y(w))
    summed_y = largest(summed[0], axis=-1)
    solved = SolvedMesh(mesh.all_cells(), values, y_before, is_stiff, sizes, summed_y)
    report = report_on_mesh(posed, kernel, solved, Errors(truncated, rounded))
    # An initial-value problem has one solution, however strongly it amplifies its data.
    has_no_inverse = posed.is_two_point and is_singular(rounded, sizes)
    cause = jnp.where((root.cause == Cause.NONE) & has_no_inverse, Cause.SINGULAR, root.cause)
    report = report.ending(largest(missed / nonzero(magnitude + sizes[:, None])), cause)
    if not change:
        return report
    top_modes = whole.z(responses[-1]) @ kernel.nodes.tail()
    tail = largest(whole.y(whole.as_unknown(top_modes, 0 * posed.conditions.values)), (0, 2))
    unresolved = relative(tail, sensitivity.LOOSENESS * posed.equation.pooled(varied_y[0].max(0)))
    return report._replace(truncation=jnp.maximum(report.truncation, unresolved))


def _signs(system: MeshSystem) -> np.ndarray:
    """Smooth along the nodes and uneven in the conditions, so no symmetry hides a null vector."""
    unknowns, points = system.cells.local.shape[-1], system.point_count
    smooth = 1.25 + np.cos(1 + 2 * np.linspace(0, 1, points)) / 2
    return np.concatenate([smooth, uneven(unknowns - points)])


def _truncation(whole: _Discretisation, w: Unknown, u: Terms, equal_cells: int) -> Unknown:
    posed, mesh, kernel, system = whole
    probes = Probes(1, max(-(-UNIFORM_PROBES // equal_cells), MIN_PROBES))

    def of_cell(cell: Cell, z: AtNodes, z_before: PerEntry, u: Terms) -> AtNodes:
        estimator = LocalError(posed, kernel, cell)
        probed = estimator.probed(probes, posed.equation.residual, z, u)
        return estimator.defect(z, z_before, z).truncation + probed

    z = whole.z(w)
    defect = jax.vmap(of_cell)(mesh.all_cells(), z, whole.at_end_before(z), whole.by_cell(u))
    if kernel.nodes.is_radau:
        return whole.as_unknown(defect, jnp.zeros_like(posed.conditions.values))
    # Stiffness pins y at Gauss nodes, but not at a cell's end, which is where a condition reads it.
    # So this is its miss if it reads y from the polynomial through the nodes.
    ends = (whole.y(w) @ kernel.nodes.at(1.0))[cells_read(posed, mesh)]
    gaps = jnp.where(
        np.equal(posed.counts.functionals, 0)[:, None], ends - system.functionals(w), 0.0
    )
    misread = posed.conditions.weigh(jnp.zeros_like(system.split(w)[1]), gaps)
    return whole.as_unknown(defect, misread)


def _magnitudes(system: MeshSystem, root: _MeshRoot, u: Terms) -> tuple[Terms, Unknown]:
    """The size of what is summed in each term, and in each equation. They set its rounding."""
    z, initial = system.split(jnp.abs(root.w))

    def summed(basis: Array, total: Array) -> Array:
        return 2 * integrate(jnp.abs(basis[..., system.point_count :]), initial.T) + jnp.abs(total)

    in_terms = summed(system.cells.local, u) + 2 * jnp.abs(system.cells.history)
    conditions = jax.tree.map(jnp.abs, system.conditions)
    in_functionals = summed(system.functional_basis, system.functionals(root.w)[..., None])[..., 0]
    in_conditions = conditions.weigh(initial, in_functionals) + conditions.values
    return in_terms, system.joined(z + root.jacobian.magnitude(in_terms), in_conditions)
