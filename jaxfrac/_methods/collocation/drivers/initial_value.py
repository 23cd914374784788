"""Initial-value problems: one Newton solve on each cell in turn."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._kernels.shapes import Scalar
from ...._types.status import Cause
from ...posing.posed import Posed
from ..error import sensitivity
from ..error.coincidences import Motion, Resets
from ..error.columns import Columns
from ..error.report import Errors, Report, is_noise, peaks_unresolved
from ..memory.kernel import Kernel
from ..mesh import Cell
from ..plan import Driver, Plan
from ..results import Result, Tolerances, Unknowns
from .attempt import CellRecord, MarchState, Maxima, Pass, solve_cell
from .march import Attempt, March, march
from .replay import replay_initial_value


def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    one_pass = functools.partial(_march_once, plan, posed, plan.kernel(posed))
    return plan.controller.run(one_pass, plan.blank_result(posed), tolerances, posed.valid)


def _keep(posed: Posed, result: Result) -> Array | None:
    """The roots. A linear problem finds them again more cheaply than a batch stores them."""
    return None if posed.equation.traits.is_linear else lax.stop_gradient(result.unknowns.z)


MARCH = Driver(_solve, _keep, replay_initial_value)


def _march_once(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    this, start, records = begin_pass(plan, posed, kernel, tol, earlier)

    eventful, resets = this.eventful(), Resets.none(0, posed.counts.entries)

    def attempt_cell(
        cell: Cell, run: March[MarchState, CellRecord]
    ) -> Attempt[MarchState, CellRecord]:
        lag = run.control.propagated.lag_at(run.mesh) if eventful.follows_jumps else resets.lag
        solved = solve_cell(this, cell, run, resets._replace(lag=lag))
        return Attempt(solved.test, solved.state, solved.record, solved.advance)

    controller = eventful if eventful.follows_jumps else plan.controller
    context = this.context(earlier.mesh)
    return finish_pass(this, march(attempt_cell, start, records, controller, context, posed.valid))


def begin_pass(
    plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result
) -> tuple[Pass, MarchState, CellRecord]:
    """It reuses the arrays of an `earlier` pass."""
    counts, zero = posed.counts, jnp.zeros_like(posed.initial)
    change = sensitivity.typical_change(posed, plan.varied)
    this = Pass(
        plan, posed, kernel, tol, earlier.report.sizes, change, Motion.of(posed, plan.varied)
    )
    varied = sensitivity.response(lambda posed: posed.initial, posed, change, zero)
    initial = Columns(posed.initial, zero, zero, varied, varied[:0]).stack()
    nothing = Maxima(*jnp.zeros((len(Maxima._fields), counts.entries)))
    u = posed.initial[0] * np.eye(counts.terms + counts.lags, 1)
    start = MarchState(
        kernel.begin(initial),
        last_u=u,
        last_y=initial[:, 0],
        seen=jnp.stack(nothing._replace(y=jnp.abs(posed.initial[0]))),
        ahead=jnp.stack(nothing),
        integrals=jnp.stack(nothing) if posed.equation.traits.may_have_pole else None,
        is_stiff=earlier.is_stiff,
        caveats=jnp.int32(0),
        last_terms=u if this.motion else None,
    )
    z, series = earlier.unknowns.z, earlier.unknowns.series
    tape = jnp.zeros((len(z), len(initial), *z.shape[1:])) if counts.lags else None
    return this, start, CellRecord(z, series, earlier.report.by_cell, tape, earlier.coincidences)


def finish_pass(this: Pass, run: March[MarchState, CellRecord]) -> Result:
    posed, equation = this.posed, this.posed.equation
    seen = Maxima(*run.state.seen)
    sizes, ignored = equation.sizes(seen.y), is_noise(equation.pooled(seen.y), seen.noise)
    # Short of overflow, only its data can make a linear equation fail.
    is_data = (run.mesh.count == 0) | equation.traits.is_linear & jnp.isfinite(sizes.max() ** 1.5)
    cause = jnp.where((run.cause == Cause.NOT_FINITE) & is_data, Cause.BAD_DATA, run.cause)
    report = Report.of(Errors(seen.truncation, seen.rounding), run.records.error, sizes, ignored)
    if run.state.integrals is not None:
        means = Maxima(*run.state.integrals)
        if posed.events:  # A stop may end the run early, and the means are over what was solved.
            last = run.mesh.cell(run.mesh.count - 1)
            extent = last.start + last.width
            means = Maxima(*run.state.integrals / extent)
            means = means._replace(unresolved=means.unresolved * extent**this.kernel.order)
        errors, has_pole = (
            Errors(means.truncation, means.rounding),
            peaks_unresolved(seen.peak, seen.y),
        )
        report = report.near_poles(posed, errors, means.unresolved, means.y, has_pole, ignored)
    report = report.ending(jnp.max(seen.residual), cause, run.stopped_at)
    report = report._replace(caveats=run.state.caveats)
    unknowns = Unknowns(run.records.z, run.records.series, posed.initial)
    return Result(unknowns, run.mesh, run.state.is_stiff, report, None, run.records.coincidence)
