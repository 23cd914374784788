"""Every check on a problem's values, each beside its message.

Counts and sizes are known even under `jit`, so a wrong one always raises. Every other check yields
a `Fault`, which raises if its values are known, and otherwise gives the status `INVALID`.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from .._kernels.powers import largest, nonzero
from .._tracing.pytrees import all_finite
from .._tracing.values import array_module, frozen, is_traced, working_dtype
from .faults import PRECISION_ADVICE, Fault, fault_if, fault_in_rows
from .inputs import is_positive, show
from .operator import Operator
from .problems import LinearProblem, Problem
from .rows import Rows, depth, functionals
from .structure import Structure
from .two_sided import TwoSided

MAX_CONDITIONS = 20
MAX_BREAKS = 100_000
MAX_INNER_INTEGRAL = 4


def check_counts(problem: Problem) -> None:
    """Raise for the counts and sizes that are known even under `jit`."""
    if not problem.conditions:
        raise ValueError("conditions is empty. Give one at least, such as jaxfrac.initial(y0).")
    if isinstance(problem.order, TwoSided):
        _check_end_values(problem)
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
    _check_number_of_conditions(problem)


def _check_end_values(problem: Problem) -> None:
    """Raise unless one condition weighs only y at the start, and the other only y at the end."""
    forms = sorted((len(one.left), len(one.right), len(one.inner)) for one in problem.conditions)
    weights = [weight for one in problem.conditions for weight in one._weights()]
    has_matrix = problem._structure().is_vector and any(np.ndim(one) == 2 for one in weights)
    if forms != [(0, 1, 0), (1, 0, 0)] or has_matrix:
        raise ValueError(
            f"conditions={show(problem.conditions)} must be the two end values, since order is a "
            "TwoSided derivative. Pass jaxfrac.dirichlet(left, right). For no flux or a periodic "
            "y, discretise x with a jaxfrac.Grid."
        )


def _check_number_of_conditions(problem: Problem) -> None:
    """Raise unless Σ⌈γ⌉ scalar conditions constrain y, as far as known values can tell."""
    structure = problem._structure()
    order = structure.spread(problem._order)
    if is_traced(order) or not is_positive(order).all():
        return
    needed = int(np.ceil(order).sum())
    given = listed = len(problem.conditions) * order.size
    if listed > needed:
        if is_traced([one._weights() for one in problem.conditions]):
            return
        # A traced value may yet be the zero that makes its condition a surplus one.
        traced_as_zero = jax.tree.map(
            lambda leaf: np.zeros(leaf.shape) if is_traced(leaf) else leaf, problem.conditions
        )
        rows = Rows.of(problem._replace(conditions=traced_as_zero), structure)
        given = max(needed, int(rows.binding(order).sum()))
    if given == needed:
        return
    cure = "Give one per derivative below the order: jaxfrac.initial(y0, dy0, ...)."
    if given > needed:
        cure = (
            "Remove the surplus. The only surplus allowed sets to exactly 0 a derivative at the "
            "start that the order does not need, as jaxfrac.initial(y0, 0.0) does."
        )
    elif order.max() <= 2 and problem._is_initial_value():
        cure = "Add the derivative y'(0): jaxfrac.initial(y0, dy0)."
    raise ValueError(
        f"order={show(problem.order)} needs {needed} condition{'s' * (needed != 1)}, "
        f"but {listed} {'was' if listed == 1 else 'were'} given. {cure}"
    )


def find_faults(problem: Problem) -> list[Fault]:
    """All faults that a problem may have. The most basic come first, as only one is reported."""
    structure = problem._structure()
    return [
        *(problem.order._faults() if isinstance(problem.order, Operator) else ()),
        *_faults_in_orders(problem, structure),
        *_faults_in_interval(problem),
        *_faults_in_data(problem),
        *_faults_in_conditions(problem, structure),
    ]


def _faults_in_orders(problem: Problem, structure: Structure) -> Iterator[Fault]:
    name = "the orders in terms" if isinstance(problem, LinearProblem) else "lower_orders"
    if isinstance(problem.order, TwoSided):
        yield from problem.order._faults(structure, problem._lower_orders(), name)
        return
    order = structure.per_entry(problem._order)
    given = {"order": problem.order, "lower": problem._lower_orders()}
    yield fault_if(~is_positive(order).all(), "order={order} must be positive and finite.", **given)
    rule = name + ", {lower}, must be at least 0 and below order={order}."
    for lower in map(structure.per_entry, problem._lower_orders()):
        yield fault_if(
            (lower < 0).any(),
            f"{rule} For an integral of y of order a, add a component v with D^a v = y and v = 0 "
            "at the start: NonlinearProblem([order, a], rhs, ...).",
            **given,
        )
        yield fault_if(~(lower < order).all(), rule, **given)


def _faults_in_interval(problem: Problem) -> Iterator[Fault]:
    start, length, eps = problem.start, problem.length, np.finfo(working_dtype()).eps
    rule = "length={length} must be positive and finite."
    yield fault_if(~is_positive(length), rule, length=length)
    yield fault_if(~all_finite(start), "start={start} must be finite.", start=start)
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
        "the x of jumps": np.zeros(0) if problem.jumps is None else problem.jumps.times,
        "the x of inner": array_module(inner).asarray(inner),
    }
    rounding = 8 * eps * (length + abs(start))
    for name, x in points.items():
        if len(x):
            end = start + length
            is_inside = (x >= start - rounding) & (x <= end + rounding)
            template = (
                name + " must lie between start={start} and start + length = {end}, but entry "
                "{row} is {value}. Drop it, or change start or length."
            )
            yield fault_in_rows(~is_inside, template, x, start=start, end=end)
    if problem.jumps is not None and problem.mass is not None and not callable(problem.mass):
        xp = array_module(problem.mass)
        has_zero = xp.any(xp.array([xp.any(one == 0) for one in jax.tree.leaves(problem.mass)]))
        yield fault_if(
            has_zero & (problem.jumps.times >= start + length - rounding).any(),
            "jumps has a dose at the very end, where the components with a zero in mass cannot "
            "follow it. Drop that dose, or use a slightly larger length.",
        )


def _faults_in_data(problem: Problem) -> Iterator[Fault]:
    """The faults in constants. A function's values are checked by the method that samples it."""
    data = {"history": problem.history, "guess": problem.guess, "jumps": problem.jumps}
    data["mass"] = problem.mass
    for name, datum in (problem._functions_of_x() | data).items():
        if datum is not None and not callable(datum):
            message = f"{name} is not finite. Remove the NaN or the infinity."
            yield fault_if(~all_finite(datum), message)
    rule = "delays={lags} must not be negative. A lag counts back: delays=[0.8] gives y(x - 0.8)."
    for lag in problem.delays:
        if not callable(lag):
            yield fault_if(lag < 0, rule, lags=problem.delays)


def _faults_in_conditions(problem: Problem, structure: Structure) -> Iterator[Fault]:
    """The conditions must be finite, independent, ⌈γ⌉ in number, and on derivatives that y has."""
    rows = Rows.of(problem, structure)
    order = structure.per_entry(problem._order)
    binding, unknowns, highest = rows.binding(order), rows.unknowns(order), rows.in_blocks(order)

    def fault(is_bad: Array, words: str) -> Fault:
        template = "conditions={conditions} " + words
        return fault_if(is_bad.any(), template, conditions=problem.conditions, order=problem.order)

    yield fault(~all_finite(rows), "must have finite values and weights.")
    needed = array_module(order).ceil(highest).sum(axis=(1, 2))
    yield fault(
        binding.sum(axis=1) > needed,
        "are too many for order={order}. Give one per derivative below it.",
    )
    yield fault(
        (rows.left != 0) & ~unknowns[:, None] & binding[:, :, None, None],
        "put weight on a derivative at the start that order={order} leaves infinite in general. "
        "At the start, use only the derivatives below the order.",
    )
    for k, (x, derivative) in enumerate(functionals(problem)):
        weighs = rows.far[:, :, k] != 0
        if x is None and derivative > 1:
            yield fault(
                weighs & (derivative >= highest),
                "put weight on too high a derivative at the right end for order={order}. "
                "Use y, y' and the derivatives below the order.",
            )
        elif x is not None:
            # D^γ y and y′ may be infinite at the start, but exist after it.
            exists_there = ((derivative == highest) | (derivative == 1)) & (x > problem.start)
            exists = (derivative < highest) | exists_there
            yield fault(
                weighs & ~(exists & (derivative >= -MAX_INNER_INTEGRAL)),
                "have an inner derivative that y lacks at order={order}. The orders in inner must "
                f"lie between -{MAX_INNER_INTEGRAL} and the problem's, or be 1 past the start.",
            )
    if any(one.inner for one in problem.conditions):
        # An integral from the start to the start is 0, so a row that weighs nothing else is void.
        flags = [x is not None and (x <= problem.start) & (a < 0) for x, a in functionals(problem)]
        weighs, vanishes = (rows.far != 0).any(axis=3), array_module(flags).asarray(flags)
        weighs_others = (weighs & ~vanishes).any(axis=2) | rows.left.any(axis=(2, 3))
        yield fault(
            (weighs & vanishes).any(axis=2) & ~weighs_others,
            "weigh only an integral from the start to the start, which is 0 for any bounded y. The "
            "Riemann–Liouville initial value is not covered: give y(0), as jaxfrac.initial(y0).",
        )
    yield fault(
        (binding.sum(axis=1) < needed) | (unknowns.sum(axis=(1, 2)) < needed),
        "are too few for order={order}: those that set an unneeded derivative to 0 do not count. "
        "Give one per derivative below the order.",
    )
    yield fault(
        binding & _repeats_earlier_rows(rows),
        "are linearly dependent: one has no weight, or repeats or contradicts the others. "
        "Replace it with an independent condition.",
    )


def _repeats_earlier_rows(rows: Rows) -> Bool[Array, "blocks rows"]:
    """Whether each row lies in the span of the rows before it, by Gram–Schmidt in each block.

    The columns and then the rows are scaled to a largest weight of 1, so that units do not count.
    """
    xp = array_module(rows.left, rows.far)
    weights = frozen(xp.concatenate([rows.left, rows.far], axis=2).reshape(*rows.values.shape, -1))
    weights = weights / nonzero(largest(weights, axis=1))[:, None, :]
    weights = weights / nonzero(largest(weights, axis=2))[:, :, None]
    threshold = 100 * np.finfo(working_dtype()).eps

    def eliminate(remaining: Array, row: Array | int) -> tuple[Array, Array]:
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
    return xp.transpose(repeats)
