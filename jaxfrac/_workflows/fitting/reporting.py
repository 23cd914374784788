"""What a fit on plain values has to raise or warn of."""

import warnings
from typing import Any

import jax
import numpy as np

from ..._solvers.reporting import warn
from ..._tracing.values import working_dtype
from ..._types.inputs import show
from ..._types.status import SolveError, Status
from .model import PlainModel
from .points import ColumnSet, any_in_row, as_given, part_of, rows_of
from .result import Fit

_LATE = 5  # times the observations' own span
_OTHER_STARTS = "Start nearer the answer, or try more starts, as with starts=10."


def report(result: Fit, start: np.ndarray, max_steps: int, model: PlainModel | None) -> None:
    """The model is called again only if something is wrong, to hear what it says.

    `model` is None if an optax optimiser made the search.
    """
    optimum, layout = jax.device_get(result._optimum), result._layout
    if not optimum.valid:
        raise ValueError(_describe_bad_start(result, start))
    if model is not None:
        _warn_of_late_observations(result, model.intervals)
    if optimum.status == Status.INACCURATE:
        diagnosis = _diagnosis(result, optimum.theta) or (
            "Outside fit the same solve makes more room, and is accurate: give the model's solve "
            "a method such as jaxfrac.Adaptive(max_cells=4096)."
        )
        warn(f"The solve at the optimum is INACCURATE, so the fit cannot be trusted. {diagnosis}")
    elif optimum.runaways.any():
        warn(_describe_runaways(result, optimum))
    elif not optimum.converged:
        warn(_describe_failure(result, optimum, max_steps, by_optax=model is None))
    elif optimum.status != Status.OK:
        diagnosis = _diagnosis(result, optimum.theta)
        warn(f"A solve fails at {layout.show(optimum.theta)}: {diagnosis} {_keep_away(result)}")
    elif not optimum.uncertainty.inflation.any():
        warn(
            f"No parameter moves the model at {layout.show(optimum.theta)}, so nothing was fitted. "
            f"{_OTHER_STARTS} If the model rounds or compares its parameters, make it smooth."
        )


def _has_bounds(result: Fit, chosen: Any = slice(None)) -> bool:
    return bool(np.isfinite([result._objective.low[chosen], result._objective.high[chosen]]).any())


def _keep_away(result: Fit) -> str:
    if _has_bounds(result):
        return f"{_OTHER_STARTS} Or narrow the range of the parameter that leads there."
    return "To keep the search away from there, give bounds, or try other starts."


def _describe_runaways(result: Fit, optimum: Any) -> str:
    chosen = optimum.runaways
    others = "The others are at their minimum." * bool(not chosen.all())
    cures = "fixed or priors" if _has_bounds(result, chosen) else "fixed, bounds or priors"
    return " ".join(
        f"These parameters ran off to where they no longer move the model, so their values mean "
        f"nothing: {result._layout.show(optimum.theta, chosen)}. "
        f"{others if optimum.converged else 'The fit did not converge.'} If the data cannot tell "
        f"their values, hold them with {cures}. If they can: {_OTHER_STARTS.lower()}".split()
    )


def _describe_failure(result: Fit, optimum: Any, max_steps: int, by_optax: bool) -> str:
    place, is_cut_short = result._layout.show(optimum.theta), optimum.steps >= max_steps
    if np.any(optimum.last_invalid != optimum.theta) and (by_optax or not is_cut_short):
        diagnosis = _diagnosis(result, optimum.last_invalid) or (
            "it is not finite there"
            + ", or is negative" * result._objective.loss.takes_counts
            + "."
        )
        return (
            f"The fit did not converge. It stopped at {place}, because the model is invalid or "
            f"fails just beyond: {diagnosis} {_keep_away(result)}"
        )
    if is_cut_short:
        advice = _OPTIMISER_ADVICE if by_optax else "Raise max_steps, or start from result.params."
        return f"The fit did not converge in {optimum.steps} steps, and is at no minimum. {advice}"
    is_single = working_dtype() == np.float32
    precision = ' Or set jax.config.update("jax_enable_x64", True).' * is_single
    return (
        f"The fit did not converge. At {place} no step lowers the misfit, though its slope says "
        "that one should. The model is all but flat there, or has a kink, a jump or noise in its "
        f"parameters. {_OTHER_STARTS}{precision}"
    )


_OPTIMISER_ADVICE = (
    "Leave optimizer out, for Levenberg–Marquardt. If you need this one, raise max_steps; its "
    "learning rate is relative to each start, and its updates must point downhill, as adam's do."
)


def _call(result: Fit, theta: np.ndarray) -> tuple[dict[Any, Any] | None, str]:
    """The model's values on plain parameters, if it has any, and what it raised or warned."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            values, _ = result._call(result._x, jax.device_put(theta))
    except (ValueError, SolveError) as error:
        return None, str(error)
    return values, " ".join(dict.fromkeys(str(one.message) for one in caught))


def _diagnosis(result: Fit, theta: np.ndarray) -> str:
    return _call(result, theta)[1]


def _describe_bad_start(result: Fit, start: np.ndarray) -> str:
    values, diagnosis = _call(result, start)
    if values is None:
        return f"model is not finite at the start, init, because its solve fails: {diagnosis}"
    counts = result._form.by_name(result._objective.observations.y)
    for name, present in result._form.by_name(result._present * 1.0).items():
        x, one = part_of(result._x, name), values[name]
        if (bad := any_in_row(~np.isfinite(one) & (present != 0))).any():
            return (
                f"model is not finite at the start, init, for {bad.sum()} of the points: "
                f"x = {show(as_given(rows_of(x, bad)))}. A solution is NaN outside "
                "[start, start + length], so check the problem's length and start."
            )
        if result._objective.loss.takes_counts:
            bad = any_in_row(np.where(counts[name] > 0, one <= 0, one < 0) & (present != 0))
            if bad.any():
                return (
                    f"model is not positive at the start, init, at x = "
                    f"{show(as_given(rows_of(x, bad)))}, but loss='poisson' takes it as the mean "
                    "count. Start elsewhere, or add a background to the model."
                )
    return (
        f"model's derivative is not finite at the start, init, or it overflows. {diagnosis} Start "
        "elsewhere. If its solve needs many cells, give it jaxfrac.Adaptive(max_cells=4096)."
    )


def _warn_of_late_observations(result: Fit, intervals: Any) -> None:
    """As when x is in years, and the memory begins in the year 0."""
    points = list(result._x.values()) if isinstance(result._x, dict) else [result._x]
    points = [x for x in points if not isinstance(x, ColumnSet) and x.size]
    for x in points:
        if x.ndim != 1 or np.iscomplexobj(x) or not np.ptp(x):
            continue
        starts = [
            start
            for start, end in intervals
            if start <= x.min() and x.max() <= end + 1e-6 * abs(end)
        ]
        earliest = min(one.real.min() for one in points)
        if starts and x.min() == earliest and earliest - max(starts) > _LATE * np.ptp(x):
            warn(
                f"The observations begin at x = {show(earliest)}, long after the solution's start at "
                f"{show(max(starts))}, so the fit sees only a late tail. If the process began with "
                f"the observations, give the problem start={show(earliest)} and "
                f"length={show(np.ptp(x))}."
            )
            return
