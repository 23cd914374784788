"""From a user's problem to what a method solves: one real vector, on an interval within [0, 1].

The position p = (x - start)/unit replaces x, where the unit is the least power of 2 that is not
below the length. A derivative of order a in p is unit^a times that in x, so the equation becomes

    D^γ y = unit^γ·rhs(start + unit·p, y, D^a y/unit^a, ..., delayed values),    0 ≤ p ≤ end ≤ 1.

Pytrees and complex numbers are flattened into y's entries. The unknown is y less the steps of its
doses. `conditions.py` scales the conditions, and `breaks.py` lists the singular points.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from ..._kernels.doses import integrated_doses
from ..._kernels.linalg import solve_square
from ..._kernels.shapes import AtPoints, Flag, Initial, PerOrder, PerTerm, Scalar
from ..._tracing.programs import Program, vary_around_programs
from ..._tracing.switches import is_smooth
from ..._tracing.values import array_module, frozen, is_traced
from ..._types.checks import MAX_INNER_INTEGRAL
from ..._types.operator import Operator
from ..._types.problems import LinearProblem, Problem
from ..._types.rows import Functional, Rows, depth, functionals
from ..._types.structure import Structure
from .breaks import segment_edges, shortest_segment, singular_points
from .conditions import Conditions, functional_orders, square_rows
from .equation import Doses, Equation, Traits
from .events import Events, pose_events
from .functions import trace_equation, trace_guess, trace_lags, trace_symbol
from .harmless import Orders, finite_or_zero, or_else, safe_length
from .mass import pose_mass
from .preconditioner import trace_preconditioner


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Counts:
    """The sizes that a problem fixes."""

    entries: int  # the length of the real vector
    depth: int  # how many of y, y′, ... at the start may be given or unknown
    terms: int  # y and its lower derivatives
    lags: int
    constant_lags: tuple[int, ...]  # the indices of the lags that do not depend on x
    functionals: tuple[int, ...]  # for each boundary functional, its row in `Posed.lower`
    max_order: int  # a bound on the order of any integral of z = D^γ y that is needed


class Posed(NamedTuple):
    """A problem as a method takes it. Its points are positions, and not the user's x."""

    counts: Counts
    structure: Structure
    equation: Equation
    order: PerOrder
    lower: PerTerm  # the orders of the terms, then any more that boundary functionals need
    listed: AtPoints  # the user's breaks
    inner: AtPoints  # the inner points of conditions, which are the last `functional_positions`
    breaks: AtPoints  # all singular points, sorted from 0 to the end; spare ones repeat the end
    end: Scalar
    initial: Initial  # the given values; zeros for a two-point problem, which must find them
    conditions: Conditions  # of a two-point problem; an initial-value problem has none left
    functional_positions: Float[Array, " functionals"]
    guess: Program | None  # x -> u, in the user's units
    events: Events | None
    valid: Flag  # whether the problem passed its checks
    # Any x, in the user's units, at which the solve itself evaluates y (`_tracing/deferring.py`).
    requested: AtPoints | None = None

    @property
    def is_two_point(self) -> bool:
        return len(self.conditions.values) > 0

    def strongly_typed(self, *beside: PyTree) -> "Posed":
        """The problem with no weak types, so that the state of a loop keeps its type.

        Under `shard_map` every array also varies across devices if any here or `beside` does. The
        constants of the user's functions are left as they were traced.
        """

        def strong(part: Array | Program) -> Array | Program:
            return part if isinstance(part, Program) else lax.convert_element_type(part, part.dtype)

        typed = jax.tree.map(strong, self, is_leaf=lambda part: isinstance(part, Program))
        return vary_around_programs(typed, beside)


def pose(problem: Problem, valid: Flag, as_two_point: bool = False) -> Posed:
    """Trace the functions, and scale the numbers. Concrete numbers are handled by NumPy.

    With `as_two_point`, initial values stay as conditions, as `assemble` needs them.
    """
    structure, function, history = trace_equation(problem)
    orders, length = Orders.of(problem, structure), safe_length(problem)
    start = finite_or_zero(problem.start)
    # A power of 2 scales exactly, so a point is on the same side of a break in both units.
    unit = 2.0 ** array_module(length).ceil(array_module(length).log2(frozen(length)))
    end = length / unit

    def position_of(x: AtPoints) -> AtPoints:
        position = finite_or_zero((x - start) / unit)
        # The clipping is frozen, so that a point on either end keeps its derivative.
        return position + frozen(array_module(position, end).clip(position, 0, end) - position)

    doses = None
    if problem.jumps is not None:
        times, amounts = map(finite_or_zero, problem.jumps)
        ranking = times.argsort()
        amounts = array_module(times, amounts).asarray(structure.as_real(amounts))[ranking]
        doses = Doses(times[ranking], position_of(times[ranking]), amounts)
    reads_x = function.reads_argument(0) or any(map(callable, [*problem.delays, problem.history]))
    events = pose_events(problem, structure, function)
    rounds_x = reads_x or bool(events and events.when.reads_argument(0))
    traits = Traits(
        is_linear=isinstance(problem, LinearProblem),
        is_complex=structure.is_complex,
        reads_x=reads_x,
        may_have_pole=reads_x and not is_smooth(function, history),
        has_start=rounds_x and (is_traced(start) or bool(start)),
        # Real and imaginary parts alternate, so a complex y turns a bandwidth b into 2b + 1.
        bandwidth=problem.bandwidth and (1 + structure.is_complex) * (problem.bandwidth + 1) - 1,
        may_be_bounded=isinstance(problem.order, Operator) and problem.order._may_be_bounded(),
        has_variable_order=isinstance(problem.order, Operator) and problem.order._is_variable(),
    )
    # A delayed value is a term of order 0.
    units = unit ** _stack([*orders.lower, *np.zeros((len(problem.delays), *orders.main.shape))])
    lags, symbol, factor = trace_lags(problem), trace_symbol(problem, structure), unit**orders.main
    equation = Equation(traits, function, start, unit, factor, units, doses, lags, history, symbol)
    equation = _with_matrices(equation, problem, structure)

    is_two_point = as_two_point or not problem._is_initial_value()
    far = functionals(problem) if is_two_point else []
    far_positions = _stack([end if x is None else position_of(x) for x, _ in far])
    lower, functional_rows = _with_functionals(orders, far)
    inner = far_positions[np.array([x is not None for x, _ in far], bool)]
    listed = position_of(problem.breaks)
    constant = {k: lag for k, lag in enumerate(problem.delays) if not callable(lag)}
    constant_lags = _stack([finite_or_zero(lag) / unit for lag in constant.values()])
    singular = singular_points(doses, listed, inner, constant_lags)

    rows = Rows.of(problem, structure)
    if is_two_point:
        initial = array_module().zeros((depth(problem), structure.size))
        conditions = _two_point_conditions(problem, rows, orders.main, equation, far_positions)
    else:
        initial = _initial_values(rows, orders.main, unit)
        conditions = Conditions.none(structure.size)
    return Posed(
        counts=Counts(
            entries=structure.size,
            depth=depth(problem),
            terms=len(orders.lower),
            lags=len(problem.delays),
            constant_lags=tuple(constant),
            functionals=functional_rows,
            max_order=depth(problem) + MAX_INNER_INTEGRAL * (len(inner) > 0),
        ),
        structure=structure,
        equation=equation,
        order=orders.main,
        lower=lower,
        listed=listed,
        inner=inner,
        breaks=segment_edges(*frozen((singular, end))),
        end=end,
        initial=initial,
        conditions=conditions,
        functional_positions=frozen(far_positions),
        guess=trace_guess(problem, structure, orders) if is_two_point else None,
        events=events,
        valid=valid,
    )


def _with_matrices(equation: Equation, problem: Problem, structure: Structure) -> Equation:
    """The equation with its mass matrix, and with any preconditioner."""
    equation = equation._replace(mass=pose_mass(problem, structure, equation.factor))
    if problem.preconditioner is None:
        return equation
    # The weights differ between entries wherever the kernel does.
    symbol = equation.symbol.result_shapes() if equation.symbol else None
    parts = jax.tree.leaves((equation.factor, symbol, equation.mass.is_algebraic))
    order, orders = problem._order, max(part.shape[0] for part in parts)
    if symbol is not None and symbol.shape[0] > 1:
        order = structure.tree.unflatten([0.0] * len(structure.shapes))
    function = trace_preconditioner(
        problem.preconditioner, order, structure, orders, problem._beside
    )
    return equation._replace(preconditioner=function)


def _stack(arrays: list[ArrayLike]) -> Array:
    """`stack`, in NumPy if all are concrete. An empty list gives an empty vector."""
    return array_module(arrays).stack(arrays) if arrays else array_module().zeros(0)


def _with_functionals(orders: Orders, far: list[Functional]) -> tuple[PerTerm, tuple[int, ...]]:
    """All the orders a for which D^a y is needed, and each boundary functional's row among them."""
    lower: list[ArrayLike] = list(orders.lower)
    rows = []
    for x, a in far:
        if x is None and a == 0:
            rows.append(0)
            continue
        # An order that no valid condition can have is replaced by 0, so that the solve is finite.
        is_known = (a >= -MAX_INNER_INTEGRAL) & ((a <= orders.main) | (a == 1))
        rows.append(len(lower))
        lower.append(or_else(is_known, a, 0.0))
    return _stack(lower), tuple(rows)


def _initial_values(rows: Rows, order: PerOrder, unit: Scalar) -> Initial:
    """Solve the conditions of an initial-value problem for the y⁽ᵏ⁾(0). Only k < γ matters."""
    blocks, count, derivatives, width = rows.left.shape
    is_square = (count, width) == (derivatives, 1) and not is_traced(rows.left)
    # The conditions that `jaxfrac.initial` makes have the identity for a matrix, and need no solve.
    if is_square and np.all(rows.left[..., 0] == np.eye(derivatives)):
        return (finite_or_zero(rows.values) * unit ** np.arange(derivatives)).T
    left, _, values = square_rows(rows._replace(far=rows.far[:, :, :0]), order, np.zeros(0), unit)
    initial = jax.vmap(solve_square)(left.reshape(*values.shape, -1), values)
    return initial.reshape(blocks, derivatives, width).swapaxes(0, 1).reshape(derivatives, -1)


def _two_point_conditions(
    problem: Problem, rows: Rows, order: PerOrder, equation: Equation, positions: AtPoints
) -> Conditions:
    """The conditions on y less its doses, for boundary functionals at these `positions`."""
    far_orders = functional_orders(problem)
    left, far, values = Conditions.of(square_rows(rows, order, far_orders, equation.unit))
    # The steps of the doses count in y and its integrals, and move to the right-hand side.
    if equation.doses is not None and len(positions):
        _, doses, amounts = equation.doses
        integrate = jax.vmap(functools.partial(integrated_doses, doses, amounts))
        integrals = integrate(positions, jnp.maximum(-far_orders, 0))
        steps = jnp.where(far_orders[:, None] <= 0, integrals, 0)
        values = values - jnp.sum(far * steps, axis=(1, 2))
    # An inner point on the start is an initial value, so its weight moves from `far` to `left`.
    if any(one.inner for one in problem.conditions):
        at_start = positions <= shortest_segment()
        is_initial = at_start[:, None] & (far_orders[:, None] == np.arange(left.shape[1]))
        left = left + (far[:, :, None] * is_initial[:, :, None]).sum(axis=1)
        far = far * ~at_start[:, None]
    return Conditions(left, far, values)
