"""Two-point problems on cells that the solver chooses: Newton's method, with a sweep for each step.

A sweep solves the linearised problem by stabilised shooting. Each new linearisation chooses a new
mesh. The sweeps that then test the step keep that mesh, and also carry the responses to the step's
defects, which are its error estimate. So a linear problem takes two sweeps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.powers import largest
from ..._tracing.pytrees import where
from ..._types.status import Cause
from . import estimate, variation
from .curve import series_error
from .estimate import Report
from .floors import cancelling_share, driven_sizes
from .guess import guess_at, polynomial_values
from .integrals import Integrals
from .linear_step import Findings, Linearisation, Sweep, take_step
from .mesh import Cell, graded_mesh
from .newton import Iterate, damped_newton
from .plan import Plan
from .posing import Posed
from .results import Result, Unknowns

_GUESS_GRADING = (8, 24)


def first_guess(plan: Plan, posed: Posed, integrals: Integrals, blank: Result) -> Result:
    """`blank`, with the guess on a mesh of its own, and with the sizes that it suggests."""
    if posed.equation.traits.is_linear:
        return blank._replace(
            report=blank.report._replace(sizes=largest(polynomial_values(posed), axis=0))
        )
    grading = _GUESS_GRADING if plan.room >= sum(_GUESS_GRADING) else (0, 1)
    mesh = graded_mesh(*grading, posed.breaks[np.array([0, -1])], posed.end)
    u = jax.vmap(
        lambda cell: guess_at(posed, posed.equation.points(cell, integrals.offsets(cell)))
    )(mesh.cells)
    return Result(
        blank.unknowns._replace(u=blank.unknowns.u.at[: len(u)].set(u)),
        mesh.padded(plan.room)._replace(breaks=posed.breaks),
        None,
        blank.report._replace(sizes=largest(u[:, 0], (0, 2))),
    )


def solve_two_point(
    plan: Plan, posed: Posed, integrals: Integrals, tol: Array, earlier: Result
) -> Result:
    """Newton's method, from an `earlier` result. A failure keeps that one's u and mesh."""
    z, _, initial, u = earlier.unknowns
    u = jnp.zeros((len(z), posed.counts.terms, *z.shape[1:])) if u is None else u
    zero = jnp.zeros(())
    change = variation.typical_change(posed, plan.varied)
    errors = jnp.zeros((len(z), 2, z.shape[1]))
    start = Iterate(
        z,
        u,
        Findings(earlier.mesh, initial, z, jnp.zeros_like(z), errors, zero, jnp.int32(0), zero - 1),
    )

    def linearise(iterate: Iterate) -> tuple[Linearisation, Array]:
        sizes = posed.equation.pooled(largest(iterate.u[:, 0], (0, 2)))
        sizes = jnp.where(sizes > 0, sizes, earlier.report.sizes)
        if len(sizes) > 1:
            sizes = jnp.maximum(sizes, cancelling_share() * driven_sizes(posed, sizes, False))
        return Linearisation(iterate.u, sizes), jnp.maximum(sizes, 1e-6 * jnp.max(sizes))

    def full_step(
        linearisation: Linearisation, trial: Iterate, refines: Array
    ) -> tuple[Linearisation, Iterate, Iterate]:
        return take_step(Sweep(posed, integrals, tol, change, linearisation, trial, refines))

    accuracy = jnp.maximum(1e-2 * tol, jnp.finfo(z.dtype).eps)
    root = damped_newton(linearise, full_step, start, accuracy, posed.valid)
    z, u, found = where(root.converged, root.iterate, start)
    report = _report(posed, integrals, root.iterate, root.converged)
    report = report._replace(sizes=jnp.where(root.converged, report.sizes, earlier.report.sizes))
    series = found.values @ plan.nodes.to_chebyshev()
    return Result(
        Unknowns(z, series, found.initial, None if earlier.unknowns.u is None else u),
        found.mesh,
        None,
        report,
    )


def _report(posed: Posed, integrals: Integrals, iterate: Iterate, converged: Array) -> Report:
    equation = posed.equation
    found = iterate.extra
    is_linear = posed.equation.traits.is_linear
    sizes = equation.pooled(
        jnp.maximum(largest(iterate.u[:, 0], (0, 2)), jnp.abs(found.initial[0]))
    )

    def between_nodes(cell: Cell, values: Array) -> Array:
        error = series_error(integrals, cell, values, values @ integrals.nodes.at(0.0), None)
        error = largest(error, axis=-1)
        return estimate.discount(equation, posed.order, cell, error, values) * error

    truncation = found.errors[:, 0] + jax.vmap(between_nodes)(found.mesh.cells, found.values)
    rounding = (
        jnp.where(jnp.any(sizes > 0), found.errors[:, 1], 0.0) + jnp.finfo(sizes.dtype).eps * sizes
    )
    worst_rounding = jnp.max(rounding, axis=0)
    is_singular = jnp.where(converged, estimate.is_singular(found.errors[:, 1], sizes), is_linear)
    cause = jnp.where(is_singular, Cause.SINGULAR, jnp.where(converged, Cause.NONE, Cause.NO_ROOT))
    is_data = (found.cause == Cause.NOT_FINITE) & (is_linear | (found.mesh.count == 0))
    has_stopped = (found.cause == Cause.NO_ROOM) | (found.cause != Cause.NONE) & is_linear | is_data
    return Report.of(
        jnp.max(truncation, axis=0),
        worst_rounding,
        estimate.relative(truncation + rounding, sizes),
        sizes,
        estimate.is_noise_throughout(sizes, worst_rounding),
        found.residual,
        jnp.where(has_stopped, jnp.where(is_data, Cause.BAD_DATA, found.cause), cause),
        jnp.where(has_stopped, found.stopped_at, -1.0),
    )
