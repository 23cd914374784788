"""One matrix for a whole mesh: a single cell, or the fixed mesh of a two-point problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.linalg import LU
from ..._kernels.powers import largest, nonzero, uneven
from ..._tracing.batching import in_blocks_on_cpu
from ..._tracing.implicit import (
    already_computed,
    differentiable_if,
    differentiable_root,
    sparse_jvp,
)
from ..._tracing.pytrees import all_finite, take, where
from ..._types.status import Cause
from . import estimate, variation
from .cell import least_sizes
from .curve import find_stiff, series_error, series_values
from .estimate import Report
from .guess import guess_at
from .integrals import Integrals, integrate
from .jacobians import Dense
from .mesh import Cell, Mesh, graded_mesh
from .newton import Iterate, damped_newton
from .plan import Plan
from .posing import Posed
from .results import Result, Unknowns
from .system import System, all_cells, cells_read, residual


class _Whole(NamedTuple):
    posed: Posed
    mesh: Mesh
    integrals: Integrals
    system: System

    @classmethod
    def of(cls, plan: Plan, posed: Posed) -> "_Whole":
        assert plan.grading is not None
        mesh = graded_mesh(*plan.grading, posed.breaks, posed.end)
        integrals = plan.integrals(posed)
        return cls(posed, mesh, integrals, System.of(posed, integrals, mesh))

    def split(self, w: Array) -> tuple[Array, Array]:
        """z on each cell, and the initial values."""
        z, initial = jnp.split(w, [self.system.point_count], axis=-1)
        return self.by_cell(z), initial.mT if self.posed.initial is None else self.posed.initial

    def by_cell(self, values: Array) -> Array:
        """From (..., points) to (cells, ..., nodes)."""
        return jnp.moveaxis(values.reshape(*values.shape[:-1], self.mesh.room, -1), -2, 0)

    def as_unknowns(self, by_cell: Array) -> Array:
        """A forcing at the nodes in w's shape, with none on the conditions."""
        at_points = by_cell.swapaxes(0, 1).reshape(by_cell.shape[1], -1)
        return jnp.pad(at_points, ((0, 0), (0, self.system.basis.shape[-1] - at_points.shape[1])))

    def y(self, w: Array) -> Array:
        """On each cell, less what is known beforehand."""
        return self.by_cell(integrate(self.system.basis[:1], w)[..., 0, :, :])

    def series_values(self, w: Array, is_stiff: Array | None) -> Array:
        def of_cell(cell: Cell, z: Array, y: Array) -> Array:
            return series_values(self.integrals, cell, z, y, is_stiff)

        z = self.split(w)[0]
        return jax.vmap(of_cell)(all_cells(self.mesh), z, z if self.mesh.room == 1 else self.y(w))


class _Root(NamedTuple):
    w: Array
    jacobian: Dense
    inverse: LU
    cause: Array  # of a failure


def assemble(plan: Plan, posed: Posed) -> tuple[Array, Array]:
    """The matrix and the right-hand side of a linear problem, with the unknowns node by node."""
    system = _Whole.of(plan, posed).system
    zero = jnp.zeros((posed.counts.entries, system.basis.shape[-1]))
    matrix = system.matrix(Dense.of(system.equation, system.points, system.terms(zero)))
    return matrix.transpose(1, 0, 3, 2).reshape(zero.size, -1), -residual(zero, system).T.ravel()


def solve_whole(plan: Plan, posed: Posed) -> Result:
    """Solve on frozen inputs, judge the root, and then give it derivatives if it passes."""
    solve = in_blocks_on_cpu(functools.partial(_solve_frozen, plan))
    root, is_stiff, values, report = solve(lax.stop_gradient(posed))

    whole = _Whole.of(plan, posed)
    ok = posed.valid & report.is_solved
    system = differentiable_if(ok, whole.system)
    w = differentiable_root(residual, None, where(ok, root.w), root.inverse, ok, system)
    values = already_computed(_series_values, where(ok, values), (whole, w, is_stiff))
    z, initial = whole.split(w)
    return Result(
        Unknowns(z, values @ plan.nodes.to_chebyshev(), initial),
        lax.stop_gradient(whole.mesh),
        is_stiff,
        report,
    )


def _solve_frozen(plan: Plan, posed: Posed) -> tuple[_Root, Array | None, Array, Report]:
    whole = _Whole.of(plan, posed)
    root, is_stiff = _find_root(whole.posed, whole.system), None
    if not plan.nodes.is_radau:  # Only a fixed mesh keeps a first cell that is stiff.
        is_stiff = find_stiff(
            whole.integrals, take(whole.mesh.cells, 0), root.w[:, : plan.nodes.count]
        )
    values = whole.series_values(root.w, is_stiff)
    return root, is_stiff, values, _judge(plan, whole, root, values, is_stiff)


def _series_values(arguments: tuple[_Whole, Array, Array | None]) -> Array:
    whole, w, is_stiff = arguments
    return whole.series_values(w, is_stiff)


def _find_root(posed: Posed, system: System) -> _Root:
    equation, entries = system.equation, posed.counts.entries

    def linearise(iterate: Iterate) -> tuple[tuple[Dense, LU], Array]:
        jacobian = Dense.of(equation, system.points, iterate.u)
        sizes = least_sizes(equation, jacobian, iterate.u, jnp.ones(1), jnp.zeros(entries))
        return (jacobian, system.invert(jacobian, nonzero(sizes))), sizes

    def full_step(linear: tuple[Dense, LU], trial: Iterate, _: Any) -> tuple[Any, Iterate, Iterate]:
        (jacobian, inverse), w = linear, trial.unknowns
        rhs = equation.rhs(system.points, trial.u) + jacobian.times(system.terms(w) - trial.u)
        w -= inverse.solve(system.misses(w, rhs))
        return linear, trial, Iterate(w, system.terms(w))

    zero = jnp.zeros((entries, system.basis.shape[-1]))
    if equation.traits.is_linear:
        u = jnp.broadcast_to(system.known, (posed.counts.terms, entries, system.point_count))
        (jacobian, inverse), _ = linearise(Iterate(zero, u))
        rhs = equation.rhs(system.points, u)
        side = (
            rhs
            if system.conditions is None
            else jnp.concatenate([rhs, system.conditions.values.reshape(entries, -1)], axis=1)
        )
        w = inverse.solve(side)
        # A two-point problem that has no finite solution is singular, which the estimate finds.
        failure = (
            Cause.NONE if posed.conditions else jnp.where(all_finite(w), Cause.NONE, Cause.NO_ROOT)
        )
        return _Root(w, jacobian, inverse, jnp.where(all_finite(rhs), failure, Cause.BAD_DATA))
    start = Iterate(zero, guess_at(posed, system.points))
    is_finite = all_finite((start.u, equation.rhs_at(take(system.points, 0), start.u[..., 0])))
    root = damped_newton(
        linearise, full_step, start, jnp.finfo(zero.dtype).eps, posed.valid & is_finite
    )
    iterate = where(root.converged, root.iterate, start)
    failure = jnp.where(root.converged, Cause.NONE, Cause.NO_ROOT)
    return _Root(
        iterate.unknowns, *linearise(iterate)[0], jnp.where(is_finite, failure, Cause.BAD_DATA)
    )


def _judge(plan: Plan, whole: _Whole, root: _Root, values: Array, is_stiff: Array | None) -> Report:
    assert plan.grading is not None
    posed, mesh, integrals, system = whole
    probes = max(-(-estimate.UNIFORM_PROBES // plan.grading[1]), 8)
    change = variation.typical_change(posed, plan.varied)
    w, eps = root.w, jnp.finfo(root.w.dtype).eps
    u = system.terms(w)
    missed = residual(w, system)
    initial = whole.split(w)[1]
    sizes = posed.equation.pooled(jnp.maximum(largest(u[0], axis=-1), jnp.abs(initial[0])))
    summed, magnitude = _magnitudes(system, root, u)
    is_zero = jnp.all(sizes == 0)  # Then the response to a rounding of 1 tells if it is singular.
    sides = [
        _truncation(whole, w, u, probes) + missed,
        eps * uneven(len(w), 1) * _signs(system) * (magnitude + is_zero),
    ]
    if change:
        sides.append(
            -sparse_jvp(
                lambda posed: residual(w, System.of(posed, integrals, mesh)), posed, change
            )[1]
        )
    responses = root.inverse.solve(jnp.stack(sides))
    errors = largest(whole.y(responses), axis=-1)

    def between_nodes(cell: Cell, values: Array, y_before: Array) -> Array:
        return largest(series_error(integrals, cell, values, y_before, is_stiff), axis=-1)

    truncation = errors[:, 0] + jax.vmap(between_nodes)(
        all_cells(mesh), values, _at_end_before(whole, whole.y(w))
    )
    noise = eps * largest(summed[0], axis=-1)
    rounding = jnp.where(is_zero, 0.0, errors[:, 1]) + noise
    cause = root.cause
    if posed.conditions is not None:
        # An initial-value problem has one solution, however strongly it amplifies its data.
        cause = jnp.where(
            (cause == Cause.NONE) & estimate.is_singular(errors[:, 1], sizes), Cause.SINGULAR, cause
        )
    by_cell = estimate.relative(truncation + rounding, sizes)
    worst_residual = largest(missed / nonzero(magnitude + sizes[:, None]))
    report = Report.of(
        truncation.max(axis=0),
        rounding.max(axis=0),
        by_cell,
        sizes,
        estimate.is_noise_throughout(sizes, rounding.max(axis=0)),
        worst_residual,
        cause,
    )
    if not change:
        return report
    tail = whole.y(whole.as_unknowns(whole.split(responses[2])[0] @ integrals.nodes.tail()))
    varied_sizes = posed.equation.pooled(errors[:, 2].max(axis=0))
    unresolved = estimate.relative(largest(tail, (0, 2)), varied_sizes) / variation.LOOSENESS
    return report._replace(truncation=jnp.maximum(report.truncation, unresolved))


def _signs(system: System) -> Any:
    """Smooth along the nodes and uneven in the conditions, so no symmetry hides a null vector."""
    columns, points = system.basis.shape[-1], system.point_count
    return np.concatenate(
        [1.25 + np.cos(1 + 2 * np.linspace(0, 1, points)) / 2, uneven(columns - points)]
    )


def _at_end_before(whole: _Whole, by_cell: Array) -> Array:
    return jnp.roll(by_cell @ whole.integrals.nodes.at(1.0), 1, axis=0)


def _truncation(whole: _Whole, w: Array, u: Array, probes: int) -> Array:
    """The truncation defect in w's shape, with that many `probes` on each cell."""
    equation = whole.posed.equation
    integrals = whole.integrals
    mesh = whole.mesh

    def of_cell(cell: Cell, z: Array, z_before: Array, u: Array) -> Array:
        defect, _ = estimate.truncation_defect(integrals.nodes, cell, z, z_before)
        if not equation.traits.reads_x:
            return defect
        return defect + estimate.probed_defect(
            lambda points, at: at[0] - equation.rhs(points, at[1]),
            (z, u),
            equation,
            integrals,
            cell,
            1,
            probes,
        )

    z = whole.split(w)[0]
    defect = whole.as_unknowns(
        jax.vmap(of_cell)(all_cells(mesh), z, _at_end_before(whole, z), whole.by_cell(u))
    )
    if whole.system.conditions is None or integrals.nodes.is_radau:
        return defect
    return defect.at[:, whole.system.point_count :].set(_misread(whole, w))


def _misread(whole: _Whole, w: Array) -> Array:
    """By how much each condition is missed if it reads y from the polynomial through the nodes.

    Stiffness pins y at Gauss nodes, but not at a cell's end, which is where a condition reads it.
    """
    posed, system = whole.posed, whole.system
    ends = (whole.y(w) @ whole.integrals.nodes.at(1.0))[cells_read(posed, whole.mesh)]
    is_y = np.equal(posed.counts.readings, 0)[:, None]
    gaps = jnp.where(is_y, ends - integrate(system.reading_basis, w)[..., 0], 0.0)
    return system.conditions.weigh(jnp.zeros_like(whole.split(w)[1]), gaps).reshape(len(w), -1)


def _magnitudes(system: System, root: _Root, u: Array) -> tuple[Array, Array]:
    """The size of what is summed in each term, and in each equation. They set its rounding."""
    z, initial = jnp.split(jnp.abs(root.w), [system.point_count], axis=1)

    def summed(basis: Array, total: Array) -> Array:
        return 2 * integrate(jnp.abs(basis[..., system.point_count :]), initial) + jnp.abs(total)

    in_terms = summed(system.basis, u) + 2 * jnp.abs(system.known)
    in_equations = z + root.jacobian.magnitude(in_terms)
    if system.conditions is None:
        return in_terms, in_equations
    conditions = jax.tree.map(jnp.abs, system.conditions)
    in_readings = summed(system.reading_basis, integrate(system.reading_basis, root.w))[..., 0]
    in_conditions = conditions.weigh(initial.T, in_readings) + conditions.values
    return in_terms, jnp.concatenate([in_equations, in_conditions.reshape(initial.shape)], axis=1)
