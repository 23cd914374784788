"""`adapt`: choosing the sizes of a `Graded` mesh.

An adaptive solve of each problem gives a forecast of the error on any fixed mesh. The cheapest mesh
that is forecast to meet the tolerance is then solved, and each failure tightens the next choice.
"""

import math
from collections.abc import Sequence

from jax import Array
from jaxtyping import PyTree

from .._methods.collocation.adaptive import Adaptive
from .._methods.collocation.forecast import (
    MAX_FORECAST_NODES,
    Forecast,
    GradedSizes,
    smallest_sizes,
)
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

_MAX_SOLVES = 8  # the most meshes to attempt, each of which compiles a program
# An error this many times the tolerance has a source that the forecast does not model.
_MAX_MISPREDICTION = 300


@library_settings()
@waiting_for("choosing a mesh")
def adapt(problem: Problem | Sequence[Problem], tol: Real | None = None) -> Graded:
    """Choose a small `Graded` method whose estimated error meets `tol`. It runs outside `jit`.

    The default method needs none of this. A fixed mesh is for the fastest batches: call this
    once, then reuse the method under `jit`, `vmap` and `grad`.

    Args:
        problem: A problem, or a list of them, such as the corners of a parameter study.
        tol: The bound on max |error| / max |y|: by default 1e-10, or 1e-4 in float32. The method
            keeps it as its warning threshold, so a harder problem later is `INACCURATE`.

    Returns:
        A `Graded` method whose estimated error is within `tol` on every problem given.

    Raises:
        SolveError: No mesh within the limits meets `tol`. The message gives the best error reached.

    Examples:
        >>> stiff = jf.LinearProblem(0.4, f=1e4, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(stiff, jf.adapt(stiff))(1.0):.6e}")
        6.714832e-05
    """
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    if not problems:
        raise ValueError("problem is an empty list. Give one problem at least.")
    tol = as_tolerance(tol)
    bound = by_precision(1e-10, 1e-4) if tol is None else tol
    for one in problems:
        check(one, Graded())
    forecasts = [_forecast(one, bound) for one in problems]
    return _search_meshes(problems, forecasts, float(bound))


def _search_meshes(problems: list[Problem], forecasts: list[Forecast], tol: float) -> Graded:
    """Solve on the cheapest mesh forecast to meet a target, and tighten that until one passes."""
    max_cost = min(max_nodes_per_segment(_pose(one, Adaptive(stiff=True))[1]) for one in problems)
    target, min_nodes, best = min(tol, 0.01) / 3, 0.0, math.inf
    attempted: set[GradedSizes] = set()
    while len(attempted) < _MAX_SOLVES and target > 0:
        if not (sizes := smallest_sizes(forecasts, target, min_nodes, max_cost)):
            break
        if sizes in attempted:
            target /= 3
            continue
        attempted.add(sizes)
        method = Graded(**sizes._asdict(), tol=tol)
        error = max(_error(_solve(one, method)) for one in problems)
        if error <= 0.8 * tol:  # The margin covers the rounding of another compilation.
            return method
        if sizes.nodes < MAX_FORECAST_NODES and (
            error > _MAX_MISPREDICTION * tol or error > best / 2
        ):
            # The layers' widths have a fixed ratio, so only more nodes reduce an error inside one.
            # The number of correct digits is about proportional to the number of nodes.
            digits = math.log(tol) / math.log(error) if error < 1e-2 else 1.5
            min_nodes = min(max(sizes.nodes * digits, sizes.nodes + 1), MAX_FORECAST_NODES)
        else:
            target *= max(0.3 * tol / error, 1e-3)
        best = min(best, error)
    reached = "No fixed mesh within the limits serves"
    if best < math.inf:
        reached = f"The best estimated error was {best:.1e}"
    raise SolveError(
        f"adapt cannot reach tol={tol:g}. {reached}. If the data jump or have a kink, list those "
        "points in breaks. Otherwise raise tol, or use the default method."
    )


def _pose(problem: Problem, method: Method) -> PyTree:
    """Check and pose a problem, whose values must all be known."""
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
    """Solve without reporting, so that a failure only sets the status."""
    return method._solve(_pose(problem, method))


def _error(solution: Solution) -> float:
    return math.inf if solution.error_estimate is None else float(solution.error_estimate)


def _forecast(problem: Problem, tol: float | Array) -> Forecast:
    """The forecast from an adaptive solve well within `tol`. It raises if that solve fails."""
    method = Adaptive(tol / 30, stiff=True)  # The forecast reads the cells that the method chooses.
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
