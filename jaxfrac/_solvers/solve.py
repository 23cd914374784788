"""`solve` and `assemble`. A problem goes one way: checked, posed, solved, reported."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._kernels.shapes import AtPoints, Values
from .._methods.collocation.adaptive import Adaptive
from .._methods.collocation.graded import Graded
from .._methods.method import Method
from .._methods.sinc.method import SincCollocation
from .._methods.splines.method import CardinalSplines
from .._methods.steps.method import FixedSteps
from .._tracing.deferring import in_this_trace, is_compiled_batch
from .._tracing.pytrees import all_finite
from .._tracing.sharding import is_sharded
from .._tracing.statuses import Note, leave_note
from .._tracing.values import is_traced, known_values, library_settings, runs_at_once
from .._tracing.waiting import waiting_for
from .._types.checks import check_counts, find_faults
from .._types.faults import Fault, first_message, is_valid, raise_first
from .._types.options import Option, options_of
from .._types.problems import LinearProblem, Problem
from .._types.solution import Solution
from .._types.status import Status
from .._types.two_sided import TwoSided
from .comparison import with_estimate
from .reporting import describe, describe_bad_function, report, warn


@library_settings()
def solve(problem: Problem, method: Method | None = None) -> Solution:
    """Solve a problem. It is a pure function: use it under `jit`, `vmap` and `grad`.

    On concrete values, a failure raises and an inaccurate result warns. Under `jit` and `vmap`, a
    failure only sets the solution's `status` and makes its values NaN. Under `grad` alone it does
    that, and warns too.

    Args:
        problem: A `LinearProblem` or a `NonlinearProblem`.
        method: `Adaptive`, `Graded`, `FixedSteps` or `CardinalSplines`; `Adaptive()` by default.

    Returns:
        The `Solution`, which gives y at any x, and has the status and the error estimate.

    Raises:
        ValueError: The input is invalid.
        SolveError: There is no unique solution, or the solve could not reach the end.

    Warns:
        AccuracyWarning: The error estimate is above the method's warning threshold.

    Examples:
        >>> def end_value(order):
        ...     problem = jf.LinearProblem(order, f=1.0, g=0.0, conditions=jf.initial(1.0))
        ...     return jf.solve(problem)(1.0)
        >>> print(f"{jax.grad(end_value)(0.5):.10f}")
        -0.1440705813
    """
    method = Adaptive() if method is None else method
    faults = check(problem, method)
    valid = is_valid(faults)
    if isinstance(problem.order, TwoSided):  # Only `Adaptive` takes it, and lends its options.
        assert isinstance(method, Adaptive)
        options = {name: getattr(method, name) for name in ("tol", "max_cells", "on_inaccurate")}
        method = SincCollocation._of(**options)
    posed = method._pose(problem, valid)
    if is_sharded():
        # y varies over every device that any input does, and only posing reveals what the user's
        # functions close over. So they are traced a second time, for such a y.
        problem = problem._replace(_beside=posed)
        posed = method._pose(problem, valid)
    if method._can_evaluate(posed) and is_compiled_batch((posed, method)):
        return Solution._deferred(
            in_this_trace(functools.partial(_solve_batch, problem, method, posed))
        )
    is_plain = runs_at_once((posed, method))
    if is_plain:
        raise_first(faults)
    with waiting_for("solving"):
        solution = method._solve(posed)
        # The splines' estimate comes from the default method, and no method imports another.
        if isinstance(method, CardinalSplines):
            solution = with_estimate(solution, problem, valid, method.tol)
        if is_plain:
            jax.block_until_ready(solution.status)
    if is_plain and not is_traced(solution):
        report(problem, method, solution)
    else:
        _leave_note(problem, solution)
        _warn_if_known(problem, method, solution)
    return solution


def _solve_batch(
    problem: Problem, method: Method, posed: PyTree, x: AtPoints | None
) -> tuple[Solution, Values | None]:
    """A solve that has waited for its first use, and its curve at x if that use is a call."""
    solution, values = (method._solve(posed), None) if x is None else method._solve_at(posed, x)
    _leave_note(problem, solution)
    return solution, values


def _leave_note(problem: Problem, solution: Solution) -> None:
    leave_note(Note(solution.status, problem.start, problem.start + problem.length))


def _warn_if_known(problem: Problem, method: Method, solution: Solution) -> None:
    """Under `grad` a failure cannot raise, but its zero derivatives must not pass in silence."""
    status = known_values(solution.status)
    if status is None or status == Status.OK:
        return
    if (known := known_values((problem, method, solution))) is None:
        return
    problem, method, solution = known
    message = first_message(check(problem, method)) or describe(problem, method, solution)
    warn(message + ("" if status == Status.INACCURATE else " Its derivatives are returned as 0."))


@library_settings()
def assemble(problem: LinearProblem, method: Method) -> tuple[Array, Array]:
    """The linear system that a method with a fixed mesh makes of a linear problem.

    The rows are the collocation equations, then the conditions, with x rescaled to about [0, 1].
    An invalid problem raises `ValueError`, or gives NaN when traced.

    Args:
        problem: A `LinearProblem`.
        method: `CardinalSplines` or `Graded`.

    Returns:
        The matrix and the right-hand side, as a pair.

    Examples:
        >>> problem = jf.LinearProblem(1.5, 1.0, 0.0, jf.dirichlet(1.0, 0.4))
        >>> jf.assemble(problem, jf.CardinalSplines(degree=6, cells=64))[0].shape
        (130, 70)
    """
    method = Graded() if method is None else method
    faults = check(problem, method)
    if not isinstance(problem, LinearProblem):
        raise TypeError("problem must be a LinearProblem: a nonlinear one has no fixed matrix.")
    problem = problem._replace(_beside=problem)
    matrix, b = method._assemble(problem, is_valid(faults))
    usable = is_valid(faults) & all_finite((matrix, b))
    if is_traced(usable):
        return jnp.where(usable, matrix, jnp.nan), jnp.where(usable, b, jnp.nan)
    raise_first(faults)
    if not usable:
        raise ValueError(describe_bad_function(problem, 0.0))
    return matrix, b


def check(problem: object, method: object) -> list[Fault]:
    """Raise for wrong types and counts, and list what else may be wrong."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a LinearProblem or a NonlinearProblem, but is a "
            f"{type(problem).__name__}. The problem comes first: solve(problem, method)."
        )
    if not isinstance(method, Method):
        raise TypeError(
            f"method={method!r} must be a method object, such as jaxfrac.Adaptive(tol=1e-8). "
            "For y at points x, call the solution: solve(problem)(x)."
        )
    if np.ndim(problem.length):
        raise ValueError(
            f"problem is a batch of shape {np.shape(problem.length)}. Use jax.vmap(jaxfrac.solve)."
        )
    check_counts(problem)
    _check_options(options_of(problem), method)
    return find_faults(problem) + method._faults(problem)


def _check_options(options: list[Option], method: Method) -> None:
    """Raise for the first option that the method lacks, and name any method that takes all."""
    names: dict[type[Method], str] = {
        Adaptive: "the default method, Adaptive",
        Graded: "Graded",
        FixedSteps: "FixedSteps(steps)",
    }
    for option in (one for one in options if one not in method._takes):
        able = [name for kind, name in names.items() if kind._takes >= set(options)]
        others = ", ".join(one for one in options if one not in (option, Option.NONLINEAR))
        cure = f"Use {', or '.join(able)}." if able else f"No method takes that with {others}."
        raise ValueError(f"{type(method).__name__} cannot take {option}. {cure}")
