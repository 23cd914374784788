"""One matrix for a whole mesh: a single cell, or the fixed mesh of a two-point problem.

Damped Newton steps solve the system F(w) = 0 of `mesh_system.py`. The same factors then give the
global error, (∂F/∂w)⁻¹·d for the defects d of all cells, and the sensitivities, -(∂F/∂w)⁻¹·∂F/∂θ.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._kernels.linalg import LU
from ...._kernels.newton import Iterate, damped_newton
from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, OnCells, PerCell, PerEntry, Terms
from ...._tracing.implicit import differentiable_if, differentiable_root, sparse_jvp
from ...._tracing.pytrees import all_finite, take, where
from ...._tracing.scans import Scan
from ...._types.status import Cause
from ...method import Tolerances
from ...posing.posed import Posed
from ..cell.jacobians import Dense
from ..cell.linear_solvers import factorise
from ..cell.system import min_sizes
from ..control.controller import FixedEdges
from ..error import sensitivity
from ..error.local_error import MIN_PROBES, UNIFORM_PROBES, LocalError, rounding_defect
from ..error.report import Errors, Report, SolvedMesh, is_singular, relative
from ..memory.kernel import integrate, integrate_y
from ..memory.powers import PowerKernel, Powers
from ..mesh import Cell, Mesh
from ..moving_mesh import with_moving_edges
from ..plan import ForwardSolve, Plan
from ..results import Result, Unknowns
from .guess import guess_at
from .mesh_system import MeshSystem, Unknown, functional_cells


class _Discretisation(NamedTuple):
    posed: Posed
    mesh: Mesh
    kernel: PowerKernel
    system: MeshSystem

    def with_stiff(self, is_stiff: EntryFlags | None) -> "_Discretisation":
        return self._replace(kernel=self.kernel.with_stiff(is_stiff))

    def by_cell(self, values: AtNodes) -> OnCells:
        return jnp.moveaxis(values.reshape(*values.shape[:-1], self.mesh.capacity, -1), -2, 0)

    def as_unknown(self, by_cell: OnCells, on_conditions: Array) -> Unknown:
        at_nodes = by_cell.swapaxes(0, 1).reshape(by_cell.shape[1], -1)
        return self.system.joined(at_nodes, on_conditions)

    def z(self, w: Unknown) -> OnCells:
        return self.by_cell(self.system.split(w)[0])

    def y(self, w: Unknown) -> OnCells:
        """y less the doses, and less the Taylor terms of any initial values that are given."""
        return self.by_cell(integrate_y(self.system.cells.local, w))

    def at_end_before(self, by_cell: OnCells) -> PerCell:
        return jnp.roll(by_cell @ self.kernel.nodes.at(1.0), 1, axis=0)

    def series_values(self, w: Unknown) -> OnCells:
        z = self.z(w)
        y = z if self.mesh.capacity == 1 else self.y(w)  # The first cell's series needs z alone.
        return jax.vmap(self.kernel.series_values)(self.mesh.all_cells(), z, y)

    def unknowns(self, w: Unknown, values: OnCells) -> Unknowns:
        initial = self.system.split(w)[1] if self.posed.is_two_point else self.posed.initial
        return Unknowns(self.z(w), values @ self.kernel.nodes.to_chebyshev(), initial)


class _MeshRoot(NamedTuple):
    w: Unknown
    jacobian: Dense
    inverse: LU
    cause: Index  # of a failure, or `Cause.NONE`


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OneMatrix:
    """The `Driver` that solves all cells of a fixed mesh at once."""

    edges: FixedEdges
    kernel: Powers

    is_uniform: ClassVar[bool] = True

    def _discretise(self, posed: Posed) -> _Discretisation:
        mesh = with_moving_edges(self.edges.mesh(posed.breaks, posed.end), posed.breaks)
        kernel = self.kernel(posed)
        return _Discretisation(posed, mesh, kernel, MeshSystem.of(posed, kernel, mesh))

    def assemble(self, posed: Posed) -> tuple[Array, Array]:
        """The matrix and right-hand side of a linear problem, with the unknowns node by node."""
        system = self._discretise(posed).system
        equation, points, local, *_ = system.cells
        zero = jnp.zeros((posed.counts.entries, local.shape[-1]))
        matrix = system.matrix(Dense.of(equation, points, system.cells.terms(zero)))
        return matrix.transpose(1, 0, 3, 2).reshape(zero.size, -1), -system.residual(zero).T.ravel()

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        whole = self._discretise(posed)
        root, is_stiff = _find_root(posed, whole.system), None
        if not plan.nodes.is_radau:  # An adaptive solve would go on to narrow a stiff first cell.
            is_stiff = whole.kernel.find_stiff(take(whole.mesh.cells, 0), whole.z(root.w)[0])
        whole = whole.with_stiff(is_stiff)
        values = whole.series_values(root.w)
        report = _report(whole, root, values, plan.varied, self.edges.cells)
        w, values = where(posed.valid & report.is_solved, (root.w, values))
        return Result(whole.unknowns(w, values), whole.mesh, report, is_stiff, (w, root.inverse))

    def save(self, posed: Posed, result: Result) -> tuple[Unknown, LU] | None:
        return lax.stop_gradient(result.factorised)

    def replay(
        self, plan: Plan, posed: Posed, forward: ForwardSolve[tuple[Unknown, LU] | None], scan: Scan
    ) -> Unknowns:
        """The root, with the derivatives that F(w) = 0 implies.

        As another driver's shortcut, this driver has nothing saved, and solves its cell again.
        """
        whole, ok = self._discretise(posed).with_stiff(forward.is_stiff), forward.is_solved
        if forward.saved is None:
            root = _find_root(*lax.stop_gradient((posed, whole.system)))
        w, inverse = forward.saved or (where(ok, root.w), root.inverse)
        system = differentiable_if(ok, whole.system)
        w = differentiable_root(MeshSystem.residual, None, system, w, inverse, ok)
        return whole.unknowns(w, whole.series_values(w))


def _find_root(posed: Posed, system: MeshSystem) -> _MeshRoot:
    """One linear solve, or damped Newton steps. The factors are those at the root."""
    (equation, points, local, known, _), entries = system.cells, posed.counts.entries

    def linearise(iterate: Iterate) -> tuple[tuple[Dense, LU], PerEntry]:
        jacobian = Dense.of(equation, points, iterate.u)
        sizes = min_sizes(equation, jacobian, iterate.u, jnp.ones(1), jnp.zeros(entries))
        return (jacobian, factorise(system.matrix(jacobian), nonzero(sizes))), sizes

    def full_step(
        linear: tuple[Dense, LU], trial: Iterate, _: Flag | bool
    ) -> tuple[tuple[Dense, LU], Iterate, Iterate]:
        (jacobian, inverse), w = linear, trial.unknowns
        residual = equation.residual(points, system.split(w)[0], trial.u)
        residual -= jacobian.times(system.cells.terms(w) - trial.u)
        w -= inverse.solve(system.joined(residual, system.condition_residual(w)))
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
    whole: _Discretisation, root: _MeshRoot, values: OnCells, leaves: tuple[int, ...], cells: int
) -> Report:
    """The global error of the root, and whether the problem is singular.

    `leaves` are those being differentiated, and `cells` is the number of equal cells in a segment.
    """
    (posed, mesh, kernel, system), w = whole, root.w
    u = system.cells.terms(w)
    residual = system.residual(w)
    initial = whole.unknowns(w, values).initial
    sizes = posed.equation.pooled(jnp.maximum(largest(u[0], axis=-1), jnp.abs(initial[0])))
    summed, magnitude = _magnitudes(system, root, u)
    # If y is 0, the response to a rounding of 1 tells whether the problem is singular.
    rounding = rounding_defect(_signs(system) * (magnitude + jnp.all(sizes == 0)))
    change, terms = sensitivity.typical_change(posed, leaves), u[None]
    if change:
        varied, varied_u = _sensitivity(whole, root, change)
        terms = jnp.stack([u, varied_u])
    truncation, missed = _truncation(whole, w, terms, cells, change)
    responses = root.inverse.solve(jnp.stack([truncation + residual, rounding, *missed]))
    truncated, rounded, *missed_y = largest(whole.y(responses), axis=-1).swapaxes(0, 1)

    y_before = whole.at_end_before(whole.y(w))
    summed_y = largest(summed[0], axis=-1)
    solved = SolvedMesh(mesh.all_cells(), values, y_before, sizes, summed_y)
    report = solved.report(posed, kernel, Errors(truncated, rounded))
    # An initial-value problem has one solution, however strongly it amplifies its data.
    has_no_inverse = posed.is_two_point and is_singular(rounded, sizes)
    cause = jnp.where((root.cause == Cause.NONE) & has_no_inverse, Cause.SINGULAR, root.cause)
    report = report.ending(largest(residual / nonzero(magnitude + sizes[:, None])), cause)
    if not change:
        return report
    # The sensitivity must be resolved too, so its top modes and what its nodes miss are errors.
    top_modes = whole.z(varied) @ kernel.nodes.tail()
    tail = largest(whole.y(whole.as_unknown(top_modes, 0 * posed.conditions.values)), (0, 2))
    error = tail + sum(one.max(axis=0) for one in missed_y)
    size = posed.equation.pooled(largest(whole.y(varied), (0, 2)))
    unresolved = relative(error, sensitivity.TOL_FACTOR * size)
    return report._replace(truncation=jnp.maximum(report.truncation, unresolved))


def _sensitivity(
    whole: _Discretisation, root: _MeshRoot, change: sensitivity.Change
) -> tuple[Unknown, Terms]:
    """The sensitivity's w and its terms."""

    def residual_and_known(posed: Posed) -> tuple[Unknown, Terms]:
        system = MeshSystem.of(posed, whole.kernel, whole.mesh)
        return system.residual(root.w), system.cells.history

    residual, known = sparse_jvp(residual_and_known, whole.posed, change)[1]
    w = -root.inverse.solve(residual)
    return w, known + integrate(whole.system.cells.local, w)


def _signs(system: MeshSystem) -> np.ndarray:
    """Factors on the rounding defect, with no symmetry that could hide a null vector from it."""
    unknowns, points = system.cells.local.shape[-1], system.point_count
    smooth = 1.25 + np.cos(1 + 2 * np.linspace(0, 1, points)) / 2
    return np.concatenate([smooth, uneven(unknowns - points)])


def _truncation(
    whole: _Discretisation, w: Unknown, terms: Array, equal_cells: int, change: sensitivity.Change
) -> tuple[Unknown, list[Unknown]]:
    """The truncation defect of every equation, and any that the probes find for a sensitivity.

    `terms` holds those of y, and under differentiation those of the sensitivity.
    """
    posed, mesh, kernel, system = whole
    probes = max(-(-UNIFORM_PROBES // equal_cells), MIN_PROBES)

    def of_cell(cell: Cell, z: AtNodes, z_before: PerEntry, terms: Array) -> tuple:
        estimator = LocalError(posed, kernel, cell)
        probed, missed = sensitivity.probed(
            estimator, change, terms, 1, posed.equation.residual, z, terms[0], size=probes
        )
        # The truncation part does not depend on the magnitude, so z stands in for that.
        return estimator.defect(z, z_before, z, probed).truncation, missed

    z, zeros = whole.z(w), jnp.zeros_like(posed.conditions.values)
    on_cells = mesh.all_cells(), z, whole.at_end_before(z), whole.by_cell(terms)
    defect, missed = jax.vmap(of_cell)(*on_cells)
    missed = [] if missed is None else [whole.as_unknown(missed, zeros)]
    if kernel.nodes.is_radau:
        return whole.as_unknown(defect, zeros), missed
    # Stiffness pins y at Gauss nodes, but not at a cell's end, where a condition takes it. So the
    # condition's defect is its residual for the y of the polynomial through the nodes.
    ends = (whole.y(w) @ kernel.nodes.at(1.0))[functional_cells(posed, mesh)]
    is_y = np.equal(posed.counts.functionals, 0)[:, None]
    gaps = jnp.where(is_y, ends - system.functionals(w), 0.0)
    on_conditions = posed.conditions.weigh(jnp.zeros_like(system.split(w)[1]), gaps)
    return whole.as_unknown(defect, on_conditions), missed


def _magnitudes(system: MeshSystem, root: _MeshRoot, u: Terms) -> tuple[Terms, Unknown]:
    """The size of what is summed in each term, and in each equation. They set its rounding."""
    z, initial = system.split(jnp.abs(root.w))

    def summed(basis: Array, total: Array) -> Array:
        return 2 * integrate(jnp.abs(basis[..., system.point_count :]), initial.T) + jnp.abs(total)

    in_terms = summed(system.cells.local, u) + 2 * jnp.abs(system.cells.history)
    conditions = jax.tree.map(jnp.abs, system.conditions)
    in_functionals = summed(system.functional_basis, system.functionals(root.w)[..., None])[..., 0]
    in_conditions = conditions.weigh(initial, in_functionals) + conditions.values
    in_equations = root.jacobian.mass.times(z) + root.jacobian.magnitude(in_terms)
    return in_terms, system.joined(in_equations, in_conditions)
