"""Global error control: meeting the tolerance on the whole interval by repeating the march.

The error test bounds each cell's local error by a cell tolerance τ, but those errors may add up or
grow. So after each pass the global estimate E is compared with the tolerance. E is about
proportional to τ, so if E is too large, the next pass takes

    τ ← τ·max(0.2·tol/E, 1e-4).

If the mesh runs out of capacity, τ is loosened instead, to give a less accurate solution rather
than none.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...._kernels.shapes import Flag, Index, Scalar
from ...._tracing.loops import while_loop
from ...._types.status import Cause
from ...method import Tolerances
from ..error.report import LOST
from ..results import Result
from .controller import Solve

_FIRST_SHARE = 0.3  # the first τ over the tolerance; with more, most solves would need two passes
_TIGHTER_SHARE = 0.2  # the next E over the tolerance; it is low, so that a second miss is rare
_MAX_TIGHTENING = 1e-4  # the least factor on τ, since a huge estimate predicts little
_MAX_TOL = 1e-2  # Above this τ, the local error estimate cannot be trusted.
_LOOSENING = 1e3  # the factor on τ when capacity runs out; it about halves the cells
_MAX_PASSES = 7


class _Passes(NamedTuple):
    """The state between two passes."""

    result: Result
    tol: Scalar  # τ for the next pass
    solved_tol: Scalar  # the τ of the last pass if that reached the end, and otherwise 0
    lacks_capacity: Flag  # whether a pass has run out of capacity, or a tighter one has failed
    passes: Index
    is_running: Flag


def meet_tolerance(solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
    """Repeat `solve` until its estimate meets the tolerance, or no τ can do better.

    `blank` gives the first pass its arrays, and is the result unless `is_active`.
    """
    target = jnp.minimum(tolerances.tol, _MAX_TOL)
    min_tol = 8 * jnp.finfo(blank.mesh.end.dtype).eps

    def run(state: _Passes) -> _Passes:
        result = solve(state.tol, state.result)
        report = result.report
        is_full = report.cause == Cause.NO_CAPACITY
        # A smaller τ does not reduce rounding errors. But above `LOST` their estimate is no longer
        # linear, and truncation may be the real cause.
        is_rounding = report.rounding >= jnp.maximum(report.truncation, target)
        can_improve = ~is_rounding | (report.rounding > LOST)
        # Near the level of rounding the estimate of truncation is noise too, and stops falling.
        has_stalled = (state.solved_tol > 0) & (report.error > state.result.report.error / 2)
        has_stalled &= report.truncation < 3 * report.rounding
        tightens = report.is_solved & (report.error > target) & can_improve & ~has_stalled
        tightens &= (state.tol > 2 * min_tol) & ~state.lacks_capacity
        tighter = state.tol * jnp.maximum(_TIGHTER_SHARE * target / report.error, _MAX_TIGHTENING)
        # If a tighter pass fails, the one before is repeated, unless it ran out of capacity and the
        # caller will provide more.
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
            # The last pass is reserved for going back.
            is_running=tightens & (state.passes + 2 < _MAX_PASSES) | goes_back | loosens,
        )

    tol = jnp.maximum(_FIRST_SHARE * target, min_tol)
    solved_tol, lacks_capacity, passes = 0 * tol, jnp.zeros((), bool), jnp.int32(0)
    first = _Passes(blank, tol, solved_tol, lacks_capacity, passes, is_running=is_active)
    end = while_loop(lambda state: state.is_running, run, first)
    return end.result._replace(report=end.result.report._replace(lacks_capacity=end.lacks_capacity))
