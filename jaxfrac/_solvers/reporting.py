"""A solve's status, turned into an error or a warning."""

import sys
import warnings

import jax
import numpy as np

from .._methods.method import Method
from .._tracing.hoisting import LIBRARY_FOLDERS
from .._types.functions import sample
from .._types.inputs import show
from .._types.matrices import PRECONDITIONER_ADVICE
from .._types.problems import LinearProblem, Problem
from .._types.solution import Solution
from .._types.status import AccuracyWarning, Cause, SolveError, Status

_NAN_ADVICE = (
    "Remove the NaN or the infinity: look for a division by zero, or a root or logarithm out of "
    "range."
)
# These causes have the same message under every method. {x} is where the solve stopped.
_BY_CAUSE = {
    Cause.BAD_SYMBOL: f"symbol is 0, or is not finite, for some s > 0. {_NAN_ADVICE}",
    Cause.NOT_REAL: (
        "symbol is not real for s > 0. Put a complex coefficient in rhs instead; and look for a "
        "root or a power of a negative number, as in (s - 1)**0.5."
    ),
    Cause.NOT_ENCLOSED: (
        "symbol has a zero or a branch cut that the contour misses, or is not analytic. Both must "
        "lie near the negative axis, or within about 1/length of 0. Use a shorter length, or move "
        "the terms that make y oscillate or grow from the symbol into rhs."
    ),
    Cause.TOO_MANY_EVENTS: (
        "The solve stopped at x = {x:.6g}, where an event happened once more than its max_count. "
        "Raise max_count, unless the events accumulate there (Zeno behaviour)."
    ),
    Cause.ZENO: (
        "The solve stopped at x = {x:.6g}, where events accumulate, as the bounces of a ball do "
        "(Zeno behaviour). No max_count would be enough. End the solve before that, by length or "
        "by an event with stop."
    ),
    Cause.MOVING_JUMP: (
        "rhs has a jump that moves with what is being differentiated. The values are right, but "
        "the derivatives would leave that movement out, so they are NaN. List the jump's x in "
        "breaks, as in breaks=[t0]. Mark a switch in y with an event, as in "
        "events=[jaxfrac.Event(lambda x, y: y - c)]."
    ),
    Cause.COINCIDING: (
        "Doses, breaks, events or delayed jumps coincide, and may part with what is being "
        "differentiated. The values are right, but these derivatives hold only if the points move "
        "together. Only a first derivative by the default method follows each, and at a very low "
        "order only if rhs is linear and has no lags. Move the points apart, as by 1e-6 of length."
    ),
    Cause.MOVING_KINK: (
        "rhs has a kink that moves with what is being differentiated. The values and the first "
        "derivatives are right, but higher ones leave that movement out. List the kink's x in "
        "breaks, or mark a kink in y with an event, as in [jaxfrac.Event(lambda x, y: y - c)]."
    ),
    Cause.LOST_DELAYS: (
        "The lags carry discontinuities forward that the derivatives do not follow: x - lag(x) "
        "turns back, or there are too many of them for so low an order. The values are right. "
        "Take finite differences in the lags and the times."
    ),
    Cause.HIDDEN_POLE: (
        "The slightest change in what is being differentiated gives symbol a zero or a branch cut "
        "that the contour misses, as when the gain of a resonance is 0. The values are right, but "
        "the derivatives may not be. Use a shorter length, or move that term into rhs."
    ),
    Cause.PASSES_THROUGH: (
        "A reset stopped y on the surface where its event's when is 0, and y then passed through. "
        "If y should rest there, end the solve with stop=True, or make rhs hold it. If it should "
        "go on, let the reset put y a little past the surface."
    ),
    Cause.UNDECIDED: (
        "An event's when comes within its own error of 0, and does not clearly cross, so an event "
        "may be missing. Move the level away from where y turns or settles; for a tiny level, "
        "solve for log y."
    ),
    Cause.SINGULAR_MASS: (
        "mass is a singular matrix, as far as the solver can tell, but a matrix or a function must "
        "be invertible. For algebraic equations, give its diagonal as numbers in y's form, such as "
        "mass=[1.0, 0.0]. If a large mass is only ill conditioned, pass a preconditioner."
    ),
    Cause.NONLINEAR_MASS: (
        "mass must be a linear function of y, with finite values. If the factor of the derivative "
        "depends on y, divide rhs by it instead."
    ),
    Cause.HIGHER_INDEX: (
        "The equations whose mass is 0 do not determine their own components at the start: their "
        "Jacobian in those components is singular, so the index is higher than 1. Rewrite each "
        "constraint so that it can be solved for them, or start where it can. If they are stiff "
        "and the system is large, the preconditioner must cover them too."
    ),
    Cause.INCONSISTENT: (
        "The equations whose mass is 0 have no solution at the start that Newton's method finds. "
        "Check the constraints and the other initial values, or give the algebraic components a "
        "closer guess in conditions."
    ),
    Cause.KRYLOV_STALLS: (
        "The solve stopped at x = {x:.6g}, where the linear iteration stalls on all but narrow "
        f"cells. {PRECONDITIONER_ADVICE} Or pass bandwidth in its place."
    ),
    Cause.DIVERGES: (
        "The iteration diverges, even on narrow cells. The problem is stiff, "
        "or y blows up, or rhs returns NaN. Drop stiff=False, and the default method will "
        "solve it or say which. If the problem is not stiff but long, raise max_cells."
    ),
    Cause.UNRESOLVED: (
        "Equal cells do not reach the tolerance. The data have a jump, a pulse or a singularity, "
        "or the equation magnifies every small error, as a chaotic one does. Drop stiff=False, and "
        "the default method will choose its cells. If the problem is just long, raise max_cells."
    ),
}


def report(problem: Problem, method: Method, solution: Solution) -> None:
    """Raise or warn as the status of a solution with known values demands."""
    status = Status(int(solution.status))
    if status == Status.INACCURATE:
        warn(describe(problem, method, solution))
    elif status != Status.OK:
        error = ValueError if status == Status.INVALID else SolveError
        raise error(describe(problem, method, solution))


def describe(problem: Problem, method: Method, solution: Solution) -> str:
    """What went wrong with a problem that passed its checks, where, and what to try."""
    if message := _BY_CAUSE.get(Cause(int(solution._cause))):
        return message.format(x=float(solution._start) + float(solution._stopped_at))
    if solution.status == Status.INVALID:
        return describe_bad_function(problem, max(float(solution._stopped_at), 0.0))
    if solution.status == Status.SINGULAR:
        return (
            "The problem has no unique solution, as far as this mesh can tell: with zero data, "
            "a nonzero y still meets the equation and the conditions. Change the conditions or "
            "the coefficients."
        )
    is_inaccurate = solution.status == Status.INACCURATE
    opening = _describe_error(method, solution) if is_inaccurate else _describe_stop(solution)
    return f"{opening} {method._advice(problem, solution)}".strip()


def _describe_error(method: Method, solution: Solution) -> str:
    """The estimated error beside the warning threshold; empty if it does not exceed that."""
    error, threshold = solution.error_estimate, method._warning_threshold()
    if error is None or not error > threshold:
        return ""
    size = f"The estimated error is {error:.1e}"
    if error >= 1:
        size = "No digit is left in parts of the run"
    until = float(solution.reliable_until)
    where = f" It is within that up to x = {until:.6g}." if until > solution._start else ""
    return f"{size}, above the warning threshold of {show(threshold)}.{where}"


def _describe_stop(solution: Solution) -> str:
    """Where a solve that did not converge stopped, and the likely reason."""
    offset = float(solution._stopped_at)
    if offset < 0:
        return (
            "Newton's method did not converge. The problem may have no solution; if it has one, "
            "pass a guess closer to it."
        )
    opening = f"The solve stopped at x = {float(solution._start) + offset:.6g}"
    if solution._cause == Cause.NO_CAPACITY:
        return f"{opening}."
    if solution._cause == Cause.UNSTABLE:
        return f"{opening}, where the explicit rule blows up."
    if solution._cause == Cause.NO_STEP:
        return (
            f"{opening}, past which the step has no finite value: y blows up, or rhs or the "
            "noise's scale returns NaN there."
        )
    if solution._cause == Cause.CHATTERS:
        return (
            f"{opening}, where y chatters across a switch of rhs, too fast for any mesh. Smooth "
            "the switch: write tanh(s / 0.01) for sign(s). If rhs jumps in x instead, list those "
            "points in breaks."
        )
    # y is taken to blow up if it has tripled over the last tenth of the part that was solved.
    values = np.asarray(solution._curve.values(offset * np.array([0.9, 1.0])))
    before, last = np.abs(values).max(axis=1)
    if last > 3 * before:
        return f"{opening}, where y blows up: it has reached {last:.1e}. Shorten length."
    if solution._cause == Cause.NOT_FINITE:
        return (
            f"{opening}, past which rhs returns NaN or infinity. Look for a division by zero, or "
            "a root or logarithm out of range; or shorten length."
        )
    return (
        f"{opening}, past which no solution was found. Either y blows up or leaves the domain of "
        "rhs there, which then returns NaN, or y is caught on a switch of rhs. Shorten length, "
        "guard the root or logarithm with jax.numpy.maximum, or smooth the switch with tanh."
    )


def describe_bad_function(problem: Problem, near: float) -> str:
    """Name the function of x that is at fault. Each is sampled, most finely after offset `near`."""
    length = float(problem.length)
    offsets = np.union1d(np.linspace(0, 1, 4097)[1:], near / length + np.geomspace(1e-15, 1e-3, 50))
    x = float(problem.start) + length * offsets[offsets <= 1]
    for name, datum in problem._functions_of_x().items():
        values = np.asarray(jax.lax.stop_gradient(sample(name, datum, x)))
        if not np.isfinite(values).all():
            at = x[np.argmin(np.isfinite(values))]
            return f"{name} is not finite at x = {at:.6g}. {_NAN_ADVICE}"
        # In a problem with delays, the only functions of x alone are the lags.
        if problem.delays and np.any(values < 0):
            return (
                f"{name} is negative at x = {x[np.argmax(values < 0)]:.6g}, but a lag must be at "
                "least 0. It counts backward: a lag of x/2 gives y(x/2)."
            )
    names = ["rhs", *(name for name in ("guess", "history") if getattr(problem, name) is not None)]
    culprit = "g, f or a term" if isinstance(problem, LinearProblem) else " or ".join(names)
    at = float(problem.start) + near
    return f"{culprit} is not finite just after x = {at:.6g}. {_NAN_ADVICE}"


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line: the innermost frame outside jaxfrac, JAX and `contextlib`."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(LIBRARY_FOLDERS)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
