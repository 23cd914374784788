"""The errors and warnings of a fit on concrete values."""

import warnings

import jax
import numpy as np
from jax import Array

from ..._solvers.reporting import warn
from ..._tracing.pytrees import take
from ..._tracing.values import working_dtype
from ..._types.inputs import show
from ..._types.status import SolveError, Status
from .forms import ByExperiment
from .model import PlainModel
from .points import ColumnSet, any_in_row, as_given, part_of, parts_of
from .result import Fit

# Observations are late if they begin more than this many times their span after the solve's start.
_LATE = 5
_OTHER_STARTS = "Start nearer the answer, or try more starts, as with starts=10."


def report(result: Fit, start: Array, max_steps: int, model: PlainModel | None) -> None:
    """Raise if the fit is invalid, and warn if it cannot be trusted.

    `model` is None if an optax optimiser made the search.
    """
    optimum = result._found
    if not optimum.valid:
        raise ValueError(_describe_bad_start(result, start))
    if model is not None:
        _warn_of_late_observations(result, model)
    place = result._layout.show(optimum.theta)
    if optimum.status == Status.INACCURATE:
        cause = _rerun(result, optimum.theta)[1] or (
            "Outside fit the same solve raises its capacity, and is accurate: give the model's "
            "solve a method such as jaxfrac.Adaptive(max_cells=4096)."
        )
        warn(f"The solve at the optimum is INACCURATE, so the fit cannot be trusted. {cause}")
    elif optimum.runaways.any():
        warn(_describe_runaways(result))
    elif not optimum.converged:
        warn(_describe_failure(result, place, max_steps, by_optax=model is None))
    elif optimum.status != Status.OK:
        warn(f"A solve fails at {place}: {_rerun(result, optimum.theta)[1]} {_keep_away(result)}")
    elif not optimum.uncertainty.inflation.any():
        warn(
            f"No parameter moves the model at {place}, so nothing was fitted. {_OTHER_STARTS} "
            "If the model rounds or compares its parameters, make it smooth."
        )


def _is_bounded(result: Fit) -> np.ndarray:
    """Whether each entry of θ has a finite bound."""
    return np.isfinite(result._objective.low) | np.isfinite(result._objective.high)


def _keep_away(result: Fit) -> str:
    """Advice on keeping the search away from where the model fails."""
    if _is_bounded(result).any():
        return f"{_OTHER_STARTS} Or narrow the range of the parameter that leads there."
    return "To keep the search away from there, give bounds, or try other starts."


def _describe_runaways(result: Fit) -> str:
    theta, chosen = result._found.theta, result._found.runaways
    others = "" if chosen.all() else " The others are at their minimum."
    cures = "fixed or priors" if _is_bounded(result)[chosen].any() else "fixed, bounds or priors"
    return (
        "These parameters diverged to where they no longer move the model, so their values mean "
        f"nothing: {result._layout.show(theta, chosen)}."
        f"{others if result.converged else ' The fit did not converge.'} If the data cannot tell "
        f"their values, hold them with {cures}. If they can: {_OTHER_STARTS.lower()}"
    )


def _describe_failure(result: Fit, place: str, max_steps: int, by_optax: bool) -> str:
    optimum = result._found
    is_cut_short = optimum.steps >= max_steps
    if np.any(optimum.last_invalid != optimum.theta) and (by_optax or not is_cut_short):
        negative = ", or is negative" * result._objective.loss.takes_counts
        cause = _rerun(result, optimum.last_invalid)[1] or f"it is not finite there{negative}."
        return (
            f"The fit did not converge. It stopped at {place}, because the model is invalid or "
            f"fails just beyond: {cause} {_keep_away(result)}"
        )
    if is_cut_short:
        advice = _OPTIMISER_ADVICE if by_optax else "Raise max_steps, or start from result.params."
        return f"The fit did not converge in {optimum.steps} steps, and is at no minimum. {advice}"
    precision = ' Or set jax.config.update("jax_enable_x64", True).'
    return (
        f"The fit did not converge. At {place} no step lowers the misfit, though its gradient says "
        "that one should. The model is all but flat there, or has a kink, a jump or noise in its "
        f"parameters. {_OTHER_STARTS}{precision * (working_dtype() == np.float32)}"
    )


_OPTIMISER_ADVICE = (
    "Leave optimizer out, for Levenberg–Marquardt. If you need this one, raise max_steps; its "
    "learning rate is relative to each start, and its updates must point downhill, as adam's do."
)


def _rerun(result: Fit, theta: Array) -> tuple[ByExperiment | None, str]:
    """Call the model outside any trace, where its solves can explain themselves.

    The results are its values, or None if it raised, and the text of its error or warnings.
    """
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            values, _ = result._call(result._x, jax.device_put(theta))
    except (ValueError, SolveError) as error:
        return None, str(error)
    return values, " ".join(dict.fromkeys(str(one.message) for one in caught))


def _describe_bad_start(result: Fit, start: Array) -> str:
    """Why the cost or its gradient is not finite at the first start."""
    values, cause = _rerun(result, start)
    if values is None:
        return f"model is not finite at the start, init, because its solve fails: {cause}"
    counts = result._form.by_name(result._objective.data.y)
    for name, present in result._form.by_name(result._objective.data.present * 1.0).items():
        x, one = part_of(result._x, name), values[name]
        if (bad := any_in_row(~np.isfinite(one) & (present != 0))).any():
            return (
                f"model is not finite at the start, init, for {bad.sum()} of the points: "
                f"x = {show(as_given(take(x, bad)))}. A solution is NaN outside "
                "[start, start + length], so check the problem's length and start."
            )
        if result._objective.loss.takes_counts:
            bad = any_in_row(np.where(counts[name] > 0, one <= 0, one < 0) & (present != 0))
            if bad.any():
                return (
                    f"model is not positive at the start, init, at x = "
                    f"{show(as_given(take(x, bad)))}, but loss='poisson' takes it as the mean "
                    "count. Start elsewhere, or add a background to the model."
                )
    return (
        f"model's derivative is not finite at the start, init, or it overflows. {cause} Start "
        "elsewhere. If its solve needs many cells, give it jaxfrac.Adaptive(max_cells=4096)."
    )


def _warn_of_late_observations(result: Fit, model: PlainModel) -> None:
    """Warn if the data begin long after the memory does, as when x is the calendar year."""
    points = [x for x in parts_of(result._x).values() if not isinstance(x, ColumnSet) and x.size]
    for x in points:
        if x.ndim != 1 or np.iscomplexobj(x) or not np.ptp(x):
            continue
        starts = [a for a, b in model.intervals if a <= x.min() and x.max() <= b + 1e-6 * abs(b)]
        first = min(one.real.min() for one in points)
        if starts and x.min() == first and first - max(starts) > _LATE * np.ptp(x):
            warn(
                f"The observations begin at x = {show(first)}, long after the solution's start at "
                f"{show(max(starts))}, so the fit sees only a late tail. If the process began with "
                f"the observations, give the problem start={show(first)} and "
                f"length={show(np.ptp(x))}."
            )
            return
