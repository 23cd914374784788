"""Every check on a problem's values, each beside its message.

A count that is known raises even under `jit`. Any other fault is a `Fault`, and there becomes
the status `INVALID`.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from .._kernels.powers import largest, nonzero
from .._tracing.values import array_module, is_traced, working_dtype
from .faults import Fault, is_valid
from .inputs import show
from .operator import Operator
from .problems import LinearProblem, Problem
from .rows import Rows, depth, functionals
from .structure import Structure

MAX_CONDITIONS = 20
MAX_BREAKS = 100_000
MAX_INNER_INTEGRAL = 4


def check_counts(problem: Problem) -> None:
    """Raise for the counts and sizes that are known even under `jit`."""
    if not problem.conditions:
        raise ValueError("conditions is empty. Give one at least, such as jaxfrac.initial(y0).")
    if depth(problem) > MAX_CONDITIONS:
        raise ValueError(
            f"conditions describe {depth(problem)} derivatives, which is past the limit of "
            f"{MAX_CONDITIONS}. Write the equation as a system of lower order."
        )
    for name, points in (("breaks", problem.breaks), ("jumps", (problem.jumps or [()])[0])):
        if len(points) > MAX_BREAKS:
            raise ValueError(
                f"{name} has {len(points):,} points, past the limit of {MAX_BREAKS:,}. Thin them, "
                "or for a linear system with constant coefficients use jaxfrac.respond."
            )
    if problem.delays and not problem._is_initial_value():
        raise ValueError(
            "delays need initial conditions, but conditions weigh y past the start. "
            "Use jaxfrac.initial(y0), and give y before the start as history."
        )
    _check_number_of_conditions(problem)


def _check_number_of_conditions(problem: Problem) -> None:
    structure = problem._structure()
    order = structure.spread(problem._order)
    if is_traced(order) or not np.all((order > 0) & (order < np.inf)):
        return
    needed = int(np.ceil(order).sum())
    listed = len(problem.conditions) * order.size
    given = listed
    if listed > needed:
        if is_traced([one._weights() for one in problem.conditions]):
            return
        # A traced value may yet be the zero that makes its condition a surplus one.
        traced_as_zero = jax.tree.map(
            lambda leaf: np.zeros(leaf.shape) if is_traced(leaf) else leaf, problem.conditions
        )
        rows = Rows.of(problem._replace(conditions=traced_as_zero), structure)
        given = max(needed, rows.binding(order).sum())
    if given == needed:
        return
    fact = (
        f"order={show(problem.order)} needs {needed} condition{'s' * (needed != 1)}, "
        f"but {listed} {'was' if listed == 1 else 'were'} given."
    )
    if given > needed:
        raise ValueError(
            f"{fact} Remove the surplus. The only surplus allowed sets to exactly 0 a derivative "
            "at the start that the order does not need, as jaxfrac.initial(y0, 0.0) does."
        )
    if order.max() <= 2 and problem._is_initial_value():
        raise ValueError(f"{fact} Add the slope y'(0): jaxfrac.initial(y0, dy0).")
    raise ValueError(
        f"{fact} Give one per derivative below the order: jaxfrac.initial(y0, dy0, ...)."
    )


def find_faults(problem: Problem) -> list[Fault]:
    """The most basic first."""
    structure = problem._structure()
    return [
        *(problem.order._faults() if isinstance(problem.order, Operator) else ()),
        *_faults_in_orders(problem, structure),
        *_faults_in_interval(problem),
        *_faults_in_data(problem),
        *_faults_in_conditions(problem, structure),
    ]


def _is_finite(*arrays: Any) -> Any:
    return is_valid(Fault(~array_module(one).isfinite(one).all(), str) for one in arrays)


def _faults_in_orders(problem: Problem, structure: Structure) -> Iterator[Fault]:
    order = structure.per_entry(problem._order)
    yield Fault(
        ~((order > 0) & (order < np.inf)).all(),
        lambda: f"order={show(problem.order)} must be positive and finite.",
    )
    name = "the orders in terms" if isinstance(problem, LinearProblem) else "lower_orders"
    for lower in map(structure.per_entry, problem._lower_orders()):
        yield Fault(
            (lower < 0).any(),
            lambda: (
                f"{name}, {show(problem._lower_orders())}, must be at least 0 and below "
                f"order={show(problem.order)}. For an integral of y of order a, add a component v "
                f"with D^a v = y and v = 0 at the start: NonlinearProblem([order, a], rhs, ...)."
            ),
        )
        yield Fault(
            ~(lower < order).all(),
            lambda: (
                f"{name}, {show(problem._lower_orders())}, must be at least 0 and below "
                f"order={show(problem.order)}."
            ),
        )


def _faults_in_interval(problem: Problem) -> Iterator[Fault]:
    start = problem.start
    length = problem.length
    eps = np.finfo(working_dtype()).eps
    yield Fault(
        ~((length > 0) & (length < np.inf)),
        lambda: f"length={show(length)} must be positive and finite.",
    )
    yield Fault(~_is_finite(start), lambda: f"start={show(start)} must be finite.")
    yield Fault(
        eps * abs(start) > 1e-4 * length,
        lambda: (
            f"In {working_dtype()}, x moves in steps of {eps * abs(start):.1g} near "
            f"start={show(start)}, which is too coarse for length={show(length)}. "
            + PRECISION_ADVICE
        ),
    )
    inner = [functional.x for functional in functionals(problem) if functional.x is not None]
    points = {
        "breaks": problem.breaks,
        "the x of jumps": () if problem.jumps is None else problem.jumps.times,
        "the x of inner": array_module(inner).asarray(inner),
    }
    rounding = 8 * eps * (length + abs(start))
    for name, x in points.items():
        if len(x):
            yield _outside(
                name, x, (x >= start - rounding) & (x <= start + length + rounding), problem
            )


PRECISION_ADVICE = (
    'Count x from the start, or begin your program with jax.config.update("jax_enable_x64", True).'
)


def _outside(name: str, x: Any, is_inside: Any, problem: Problem) -> Fault:
    def message() -> str:
        row, end = np.argmin(is_inside), problem.start + problem.length
        return (
            f"{name} must lie between start={show(problem.start)} and start + length = "
            f"{show(end)}, but entry {row} is {show(x[row])}. Drop it, or change start or length."
        )

    return Fault(~is_inside.all(), message)


def _faults_in_data(problem: Problem) -> Iterator[Fault]:
    data = {"history": problem.history, "guess": problem.guess, "jumps": problem.jumps}
    for name, datum in (problem._functions_of_x() | data).items():
        if datum is not None and not callable(datum):
            yield Fault(
                ~_is_finite(*jax.tree.leaves(datum)),
                lambda name=name: f"{name} is not finite. Remove the NaN or the infinity.",  # type: ignore[misc]
            )
    for lag in problem.delays:
        if not callable(lag):
            yield Fault(
                lag < 0,
                lambda: (
                    f"delays={show(problem.delays)} must not be negative. "
                    "A lag counts backward: delays=[0.8] gives y(x - 0.8)."
                ),
            )


def _faults_in_conditions(problem: Problem, structure: Structure) -> Iterator[Fault]:
    rows = Rows.of(problem, structure)
    order = structure.per_entry(problem._order)
    binding, unknowns = rows.binding(order), rows.unknowns(order)

    def fault(is_present: Any, words: str) -> Fault:
        return Fault(
            is_present.any(),
            lambda: f"conditions={show(problem.conditions)} {words}".replace(
                "the order", f"order={show(problem.order)}", 1
            ),
        )

    yield fault(~_is_finite(*rows), "must have finite values and weights.")
    needed = array_module(order).ceil(rows.in_blocks(order)).sum(axis=(1, 2))
    yield fault(
        binding.sum(axis=1) > needed,
        "are too many for the order. Give one per derivative below it.",
    )
    yield fault(
        (rows.left != 0) & ~unknowns[:, None] & binding[:, :, None, None],
        "put weight on a derivative at the start that the order leaves infinite in general. "
        "At the start, use only the derivatives below the order.",
    )
    for k, (x, derivative) in enumerate(functionals(problem)):
        weighs, highest = rows.far[:, :, k] != 0, rows.in_blocks(order)
        if x is None and derivative > 1:
            yield fault(
                weighs & (derivative >= highest),
                "put weight on too high a derivative at the right end for the order. "
                "Use y, y' and the derivatives below the order.",
            )
        elif x is not None:
            is_past_start = ((derivative == highest) | (derivative == 1)) & (x > problem.start)
            is_known = (derivative < highest) | is_past_start
            yield fault(
                weighs & ~(is_known & (derivative >= -MAX_INNER_INTEGRAL)),
                "have an inner derivative that y lacks at the order. The orders in inner must lie "
                f"between -{MAX_INNER_INTEGRAL} and the problem's, or be 1 past the start.",
            )
    is_void = [x is not None and (x <= problem.start) & (a < 0) for x, a in functionals(problem)]
    if any(x is not None for x, _ in functionals(problem)):
        weighs, void = (rows.far != 0).any(axis=3), array_module(is_void).asarray(is_void)
        yield fault(
            (weighs & void).any(axis=2)
            & ~(weighs & ~void).any(axis=2)
            & ~rows.left.any(axis=(2, 3)),
            "weigh only an integral from the start to the start, which is 0 for any bounded y. The "
            "Riemann–Liouville initial value is not covered: give y(0), as jaxfrac.initial(y0).",
        )
    yield fault(
        (binding.sum(axis=1) < needed) | (unknowns.sum(axis=(1, 2)) < needed),
        "are too few for the order: those that set an unneeded derivative to 0 do not count. "
        "Give one per derivative below the order.",
    )
    yield fault(
        binding & _repeats_earlier_rows(rows),
        "are linearly dependent: one has no weight, or repeats or contradicts the others. "
        "Replace it with an independent condition.",
    )


def _repeats_earlier_rows(rows: Rows) -> Any:
    """Gram–Schmidt in each block, on columns scaled alike so that units do not count."""
    xp = array_module(rows.left, rows.far)
    weights = xp.concatenate([rows.left, rows.far], axis=2).reshape(*rows.values.shape, -1)
    weights = weights if xp is np else lax.stop_gradient(weights)
    weights = weights / nonzero(largest(weights, axis=1))[:, None, :]
    weights = weights / nonzero(largest(weights, axis=2))[:, :, None]
    threshold = 100 * np.finfo(working_dtype()).eps

    def eliminate(remaining: Any, row: Any) -> tuple[Any, Any]:
        size = xp.linalg.norm(remaining[:, row], axis=1)[:, None]
        direction = xp.where(size > threshold, remaining[:, row] / nonzero(size), 0.0)[:, None]
        overlap = (remaining * direction).sum(axis=2, keepdims=True)
        return remaining - overlap * direction, size[:, 0] <= threshold

    if xp is not np:
        return lax.scan(eliminate, weights, xp.arange(weights.shape[1]))[1].T
    repeats = []
    for row in range(weights.shape[1]):
        weights, is_repeat = eliminate(weights, row)
        repeats.append(is_repeat)
    return np.transpose(repeats)
