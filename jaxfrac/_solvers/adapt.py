"""`adapt`."""

import math
from collections.abc import Sequence
from typing import Any

from .._methods.collocation.adaptive import Adaptive
from .._methods.collocation.forecast import MOST_NODES, Forecast, Sizes, smallest_sizes
from .._methods.collocation.graded import Graded, max_layers, max_nodes_per_segment
from .._methods.method import Method, as_tolerance, by_precision
from .._tracing.values import library_settings, runs_at_once
from .._tracing.waiting import waiting_for
from .._types.faults import is_valid, raise_first
from .._types.inputs import Real
from .._types.problems import Problem
from .._types.solution import Solution
from .._types.status import SolveError, Status
from .reporting import describe
from .solve import check

_MAX_SOLVES = 8
_MAX_MISPREDICTION = 300  # A forecast that is out by more has missed what makes the error.


@library_settings()
@waiting_for("choosing a mesh")
def adapt(problem: Problem | Sequence[Problem], tol: Real | None = None) -> Graded:
    """Choose a small `Graded` method whose estimated error meets `tol`. It runs outside `jit`.

    The default method needs none of this. A fixed mesh is for the fastest batches: call this
    once, then reuse the method under `jit`, `vmap` and `grad`.

    Args:
        problem: A problem, or a list of them, such as the corners of a parameter study.
        tol: The bound on max |error| / max |y|: by default 1e-10, or 1e-4 in float32. The method
            carries it, so a harder problem later rings the alarm.

    Raises:
        SolveError: No mesh within the limits serves. The message gives the best error reached.

    Examples:
        >>> stiff = jf.LinearProblem(0.4, f=1e4, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(stiff, jf.adapt(stiff))(1.0):.6e}")
        6.714832e-05
    """
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    if not problems:
        raise ValueError("problem is an empty list. Give one problem at least.")
    bound = by_precision(1e-10, 1e-4) if tol is None else as_tolerance(tol)
    for one in problems:
        check(one, Graded())
    forecasts = [_forecast(one, bound) for one in problems]
    max_cost = min(max_nodes_per_segment(_pose(one, Adaptive())[1]) for one in problems)

    # The forecast is rough, so each choice is checked, and the next is corrected by its miss.
    target, min_nodes, best = min(bound, 0.01) / 3, 0.0, math.inf
    tried: set[Sizes] = set()
    while (
        len(tried) < _MAX_SOLVES
        and target > 0
        and (sizes := smallest_sizes(forecasts, target, min_nodes, max_cost))
    ):
        if sizes in tried:
            target /= 3
            continue
        tried.add(sizes)
        method = Graded(**sizes._asdict(), tol=bound)
        error = max(_error(_solve(one, method)) for one in problems)
        if error <= 0.8 * bound:  # The margin covers the rounding of another compilation.
            return method
        if sizes.nodes < MOST_NODES and (error > _MAX_MISPREDICTION * bound or error > best / 2):
            # Layers have a fixed ratio, so only nodes resolve them. Each adds so many digits.
            digits = math.log(bound) / math.log(error) if error < 1e-2 else 1.5
            min_nodes = min(max(sizes.nodes * digits, sizes.nodes + 1), MOST_NODES)
        else:
            target *= max(0.3 * bound / error, 1e-3)
        best = min(best, error)
    reached = (
        f"The best estimated error was {best:.1e}"
        if best < math.inf
        else "No fixed mesh within the limits serves"
    )
    raise SolveError(
        f"adapt cannot reach tol={bound:g}. {reached}. If the data jump or have a kink, list those "
        "points in breaks. Otherwise raise tol, or use the default method."
    )


def _pose(problem: Problem, method: Method) -> Any:
    faults = check(problem, method)
    posed = method._pose(problem, is_valid(faults))
    if not runs_at_once((posed, method)):
        raise ValueError(
            "adapt chooses the sizes of arrays, so it runs outside jit, vmap, grad, fit and sweep. "
            "Call it first, on a typical problem; or use the default method, which runs anywhere."
        )
    raise_first(faults)
    return posed


def _solve(problem: Problem, method: Method) -> Solution:
    return method._solve(_pose(problem, method))


def _error(solution: Solution) -> float:
    return math.inf if solution.error_estimate is None else float(solution.error_estimate)


def _forecast(problem: Problem, tol: Any) -> Forecast:
    method = Adaptive(tol / 30)
    solution = _solve(problem, method)
    if solution.status == Status.INVALID:
        raise ValueError(describe(problem, method, solution))
    opening = f"adapt cannot reach tol={tol:g}."
    if solution.status > Status.INVALID:
        raise SolveError(f"{opening} {describe(problem, method, solution)}")
    if _error(solution) > 10 * tol:
        advice = method._advice(problem, solution)
        raise SolveError(f"{opening} The best estimated error was {_error(solution):.1e}. {advice}")
    return Forecast(solution._curve, max_layers())  # type: ignore[arg-type]
