"""Initial-value problems: each cell's equations M·z = f(x, H + A·z) are solved in turn."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._kernels.shapes import OnCells, Scalar
from ...._types.status import Cause
from ...method import Tolerances
from ...posing.posed import Posed
from ..control.controller import Proposal
from ..error import sensitivity
from ..error.coincidences import Resets
from ..error.columns import Columns
from ..plan import Plan
from ..results import Result, Unknowns
from .attempt import CellRecord, MarchState, solve_cell
from .global_error import Maxima, RunningMaxima
from .march import Attempt, March, march
from .replay import replay_initial_value
from .setup import Setup


@dataclasses.dataclass(frozen=True)
class InitialValueMarch:
    """The `Driver` of an initial-value problem with no events."""

    is_uniform: ClassVar[bool] = False
    replay = staticmethod(replay_initial_value)

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        kernel = plan.kernel(posed)

        def one_pass(tol: Scalar, earlier: Result) -> Result:
            return _march_once(Setup.of(plan, posed, kernel, tol), earlier)

        return plan.controller.run(one_pass, plan.blank_result(posed), tolerances, posed.valid)

    def save(self, posed: Posed, result: Result) -> OnCells | None:
        """The roots. A linear problem finds them again more cheaply than a batch stores them."""
        return None if posed.equation.traits.is_linear else lax.stop_gradient(result.unknowns.z)


def _march_once(setup: Setup, earlier: Result) -> Result:
    def attempt_cell(proposal: Proposal, run: March[MarchState, CellRecord]) -> Attempt:
        resets = Resets.none(0, setup.posed.counts.entries)
        solved = solve_cell(setup, proposal, run, earlier.report.sizes, resets)
        return Attempt(solved.test, solved.if_rejected(), solved.record, solved.advance)

    (start, records), context = begin_pass(setup, earlier), setup.context(earlier.mesh)
    run = march(attempt_cell, start, records, setup.plan.controller, context, setup.posed.valid)
    return finish_pass(setup, run)


def begin_pass(setup: Setup, earlier: Result) -> tuple[MarchState, CellRecord]:
    """The first state, and storage for the records, which reuses that of an `earlier` pass."""
    posed, counts, zero = setup.posed, setup.posed.counts, jnp.zeros_like(setup.posed.initial)
    varied = sensitivity.response(lambda posed: posed.initial, posed, setup.change, zero)
    initial = Columns(posed.initial, zero, zero, varied, homogeneous=varied[:0]).stack()
    nothing = Maxima(*jnp.zeros((len(Maxima._fields), counts.entries)))
    maxima = RunningMaxima(
        accepted=jnp.stack(nothing._replace(y=jnp.abs(posed.initial[0]))),
        attempted=jnp.stack(nothing),
        integrals=jnp.stack(nothing) if posed.equation.traits.may_have_pole else None,
    )
    u = posed.initial[0] * np.eye(counts.terms + counts.lags, 1)
    start = MarchState(
        setup.kernel.begin(initial),
        last_u=u,
        last_y=initial[:, 0],
        maxima=maxima,
        is_stiff=earlier.is_stiff,
        caveats=jnp.int32(0),
        last_terms=u if setup.motion else None,
    )
    z, series = earlier.unknowns.z, earlier.unknowns.series
    y = jnp.zeros((len(z), len(initial), *z.shape[1:])) if counts.lags else None
    return start, CellRecord(z, series, earlier.report.by_cell, y, earlier.coincidences)


def finish_pass(setup: Setup, run: March[MarchState, CellRecord]) -> Result:
    """The result of a finished march, with the report on its global error."""
    posed, state, records = setup.posed, run.state, run.records
    report = state.maxima.report(setup, run.mesh, records.error)
    # The data are to blame for a NaN on the first cell, or in a linear equation whose y is not
    # about to overflow.
    is_bounded = jnp.isfinite(report.sizes.max() ** 1.5)
    is_data = (run.mesh.count == 0) | posed.equation.traits.is_linear & is_bounded
    cause = jnp.where((run.cause == Cause.NOT_FINITE) & is_data, Cause.BAD_DATA, run.cause)
    report = report.ending(jnp.max(Maxima(*state.maxima.accepted).residual), cause, run.stopped_at)
    report = report._replace(caveats=state.caveats)
    unknowns = Unknowns(records.z, records.series, posed.initial)
    return Result(unknowns, run.mesh, report, state.is_stiff, coincidences=records.coincidence)
