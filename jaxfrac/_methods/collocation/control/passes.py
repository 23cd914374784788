"""Meeting a tolerance on the whole interval, by solving again with another one for each cell."""

from typing import NamedTuple

import jax.numpy as jnp

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.loops import while_loop
from ...._types.status import Cause
from ..error.report import LOST
from ..results import Result, Tolerances
from .controller import Solve

_FIRST_SHARE = 0.3  # of the aim, for each cell: with more, most runs would need a second pass
_TIGHTER_SHARE = 0.2  # of the aim, for the whole: a miss that small is seldom repeated
_MAX_TIGHTENING = 1e-4  # at once, since a wild estimate says little of the next
_MAX_TOL = 1e-2  # Past this the gauge of a cell cannot be trusted.
_LOOSENING = 1e3  # About half the cells then do.
_MAX_PASSES = 7


class _Passes(NamedTuple):
    result: Result
    tol: Scalar  # for each cell, in the next pass
    solved_tol: Scalar  # the last one that fitted the room, or 0
    lacks_capacity: Flag
    passes: Index
    is_running: Flag


def meet_tolerance(solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
    """Tighten while the estimate is above the aim, and loosen if the room runs out."""
    target = jnp.minimum(tolerances.tol, _MAX_TOL)
    min_tol = 8 * jnp.finfo(blank.mesh.end.dtype).eps

    def run(state: _Passes) -> _Passes:
        result = solve(state.tol, state.result)
        report = result.report
        is_full = report.cause == Cause.NO_CAPACITY
        is_rounding = report.rounding >= jnp.maximum(report.truncation, target)
        can_improve = ~is_rounding | (report.rounding > LOST)
        # Near the level of rounding, the gauge of truncation reads noise too.
        has_stalled = (state.solved_tol > 0) & (report.error > state.result.report.error / 2)
        has_stalled &= report.truncation < 3 * report.rounding
        tightens = report.is_solved & (report.error > target) & can_improve & ~has_stalled
        tightens &= (state.tol > 2 * min_tol) & ~state.lacks_capacity
        tighter = state.tol * jnp.maximum(_TIGHTER_SHARE * target / report.error, _MAX_TIGHTENING)
        # A tighter pass that fails, for whatever reason, gives way to the one before.
        goes_back = ~report.is_solved & (state.solved_tol > 0) & (~is_full | tolerances.may_loosen)
        loosens = is_full & tolerances.may_loosen & (state.tol < _MAX_TOL)
        looser = jnp.minimum(_LOOSENING * state.tol, _MAX_TOL)
        looser = jnp.where(goes_back, state.solved_tol, looser)
        return _Passes(
            result,
            tol=jnp.where(tightens, jnp.maximum(tighter, min_tol), looser),
            solved_tol=jnp.where(report.is_solved, state.tol, 0.0),
            lacks_capacity=state.lacks_capacity | ~report.is_solved & (is_full | goes_back),
            passes=state.passes + 1,
            is_running=tightens & (state.passes + 2 < _MAX_PASSES) | goes_back | loosens,
        )

    tol = jnp.maximum(_FIRST_SHARE * target, min_tol)
    solved_tol, lacks_capacity, passes = 0 * tol, jnp.zeros((), bool), jnp.int32(0)
    first = _Passes(blank, tol, solved_tol, lacks_capacity, passes, is_running=is_active)
    end = while_loop(lambda state: state.is_running, run, first)
    return end.result._replace(report=end.result.report._replace(lacks_capacity=end.lacks_capacity))
