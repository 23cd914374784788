"""A two-sided problem as the compiled code takes it: traced functions, and valid numbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._kernels.shapes import AtPoints, Flag, PerEntry, Scalar
from ..._tracing.implicit import call_at_node, finite
from ..._tracing.programs import Program
from ..._tracing.values import array_module, frozen
from ..._types.problems import LinearProblem, Problem
from ..._types.structure import Structure, pooled
from ..._types.two_sided import TwoSided
from ..posing.functions import check_forward_mode, trace_equation, trace_in_x
from ..posing.harmless import finite_or_zero, or_else, safe_length
from .derivative import FourierSymbol
from .nodes import Level, Position
from .series import EndBehaviour


class PosedTwoSided(NamedTuple):
    """D y = rhs(x, y, lower terms), for one real vector y with given end values."""

    structure: Structure
    symbol: FourierSymbol
    rhs: Program  # of x, and of y stacked with the lower terms, in the user's units
    is_slope: Bool[Array, "lower entries"]  # whether each lower term is y′, and not y
    first: PerEntry
    last: PerEntry
    start: Scalar
    length: Scalar
    guess: Program | None  # x -> y and y′
    valid: Flag

    def ends(self, level: Level) -> EndBehaviour:
        """The end values, and the exponents that hold at the outermost nodes.

        A term c·y′ in rhs acts at a distance d from an end as if it took c·d^(α-1) from the odd
        part of the symbol. Near order 1 that is not small at any d that floats can hold. With the
        limiting exponent in its place, the end value at an inflow would hardly constrain y.
        """
        symbol = self.symbol
        if not len(self.is_slope):
            return EndBehaviour(self.first, self.last, *symbol.exponents())
        outermost = level.nodes().part(np.array([0, -1]))
        distances = (outermost.log_x + outermost.log_w)[:, None] + jnp.log(self.length)
        shifts = self._advection(outermost) * jnp.exp((symbol.order - 1) * distances)
        a, b = symbol._replace(odd=symbol.odd - frozen(finite(shifts))).exponents()
        return EndBehaviour(self.first, self.last, a[0], b[1])

    def _advection(self, outermost: Position) -> Float[Array, "2 entries"]:
        """The derivative of each entry of rhs in its own y′, at the two ends."""
        posed = frozen(self)

        def at_end(x: Scalar, y: PerEntry) -> PerEntry:
            return jnp.diag(jax.jacfwd(lambda slope: posed.rhs_at(x, y, slope))(0 * y))

        return jax.vmap(at_end)(posed.x_at(outermost), jnp.stack([posed.first, posed.last]))

    def pooled(self, sizes: PerEntry) -> PerEntry:
        return pooled(sizes, self.structure.is_complex)

    def rhs_at(self, x: Scalar, y: PerEntry, slope: PerEntry) -> PerEntry:
        lower = jnp.where(self.is_slope, slope, y)
        return call_at_node(self.rhs, x, jnp.concatenate([y[None], lower]))

    def x_at(self, at: Position) -> AtPoints:
        """The points in the user's units. They avoid the ends, where the data may be infinite."""
        end, eps = self.start + self.length, jnp.finfo(self.length.dtype).eps
        from_start = self.length * jnp.maximum(at.x, frozen(eps * abs(self.start) / self.length))
        rounding = frozen(eps * (1 + abs(self.start) / self.length))
        to_end = self.length * jnp.maximum(at.w, rounding)
        return jnp.where(at.t < 0, self.start + from_start, end - to_end)


def pose(problem: Problem, valid: Flag) -> PosedTwoSided:
    """Trace the functions, and read the end values. The conditions have passed their checks."""
    assert isinstance(problem.order, TwoSided)
    structure, rhs, _ = trace_equation(problem)
    if not isinstance(problem, LinearProblem):
        check_forward_mode(rhs)
    first, last = sorted(problem.conditions, key=lambda one: len(one.right))

    def end_value(value: Array, weight: Array) -> PerEntry:
        return finite_or_zero(structure.flatten(value) / _or_one(structure.per_entry(weight)))

    flags = [structure.per_entry(a) == 1 for a in problem._lower_orders()]
    xp, shape = array_module(flags), (len(flags), structure.size)
    is_slope = xp.array([xp.broadcast_to(one, shape[1:]) for one in flags], bool).reshape(shape)
    return PosedTwoSided(
        structure=structure,
        symbol=_symbol(problem.order, structure),
        rhs=rhs,
        is_slope=is_slope,
        first=end_value(first.value, *first.left),
        last=end_value(last.value, *last.right),
        start=finite_or_zero(problem.start),
        length=safe_length(problem),
        guess=None if problem.guess is None else _trace_guess(problem, structure),
        valid=valid,
    )


def _or_one(weight: Array) -> Array:
    return or_else(finite_or_zero(weight) != 0, weight, 1.0)


def _symbol(derivative: TwoSided, structure: Structure) -> FourierSymbol:
    numbers = list(map(structure.per_entry, derivative._numbers().values()))
    xp = array_module(numbers)
    order, *weights = xp.broadcast_arrays(*numbers)
    lowest = 1 if weights else 0
    order = or_else((order > lowest) & (order <= 2), order, 1.5)
    if not weights:
        return FourierSymbol(order, -xp.ones(order.shape), xp.zeros(order.shape))
    left, right = (or_else((one >= 0) & (one < np.inf), one, 1.0) for one in weights)
    # The cosine is written as a sine, which keeps its digits as the order nears 1.
    even = -_or_one(left + right) * xp.sin(np.pi * (order - 1) / 2)
    return FourierSymbol(order, even, (left - right) * xp.sin(np.pi * order / 2))


def _trace_guess(problem: Problem, structure: Structure) -> Program:
    def y(x: Scalar) -> PerEntry:
        return jnp.asarray(structure.flatten(problem._given_y_at("guess", x)).real, x.dtype)

    def with_slope(x: Scalar) -> Array:
        if not problem._lower_orders():
            return y(x)[None]
        value, slope = jax.jvp(y, (x,), (jnp.ones_like(x),))
        return jnp.stack([value, finite_or_zero(slope)])

    return frozen(trace_in_x("guess", with_slope, problem))
