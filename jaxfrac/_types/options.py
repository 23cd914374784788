"""What a problem may ask of a method, which the method takes or refuses by name."""

import enum

import jax
from jax import Array

from .._tracing.values import is_traced
from .operator import Operator
from .problems import LinearProblem, Problem
from .two_sided import TwoSided


class Option(enum.StrEnum):
    """A feature of a problem that not every method takes. Its value is its name in messages."""

    TWO_SIDED = "a TwoSided derivative"
    NOISE = "noise"
    OPERATOR = "an Operator"
    EVENTS = "events"
    NONLINEAR = "a NonlinearProblem"
    INNER = "inner conditions"
    TWO_POINT = "two-point conditions"
    LOWER_TERMS = "terms or lower_orders"
    BREAKS = "breaks"
    JUMPS = "jumps"
    DELAYS = "delays"
    MASS = "mass"
    ALGEBRAIC = "zeros in mass"
    PRECONDITIONER = "a preconditioner"


_USE_INITIAL = "Give initial values, by jaxfrac.initial."
_USE_HISTORY = "The delays need jaxfrac.initial(y0), with y before the start given as history."
_USE_SYMBOL = "Put a constant term in the symbol, as in Operator(lambda s: s + c * s**a)."
_ELIMINATE = (
    "Solve the constraints inside rhs instead, or give those components a mass of 1e-10 or so, "
    "and initial values that meet their constraints."
)
_NOT_WITH_ALGEBRAIC = (
    Option.INNER,
    Option.TWO_POINT,
    Option.LOWER_TERMS,
    Option.DELAYS,
    Option.EVENTS,
)
_NEEDING_TIME = (Option.DELAYS, Option.JUMPS, Option.EVENTS, Option.NOISE)
_USE_TIME = "There x is space. For a field that changes in time, discretise x with a jaxfrac.Grid."
# No method takes both options of any of these pairs. Each has its cure.
_CONFLICTS = {
    **{(Option.TWO_SIDED, other): _USE_TIME for other in _NEEDING_TIME},
    (Option.TWO_SIDED, Option.BREAKS): "Its data must be smooth. A jaxfrac.Grid takes any data.",
    (Option.TWO_SIDED, Option.MASS): "Divide rhs by the mass instead.",
    (Option.TWO_SIDED, Option.PRECONDITIONER): "Its system is solved directly, so leave that out.",
    (Option.DELAYS, Option.TWO_POINT): _USE_HISTORY,
    (Option.OPERATOR, Option.INNER): _USE_INITIAL,
    (Option.OPERATOR, Option.TWO_POINT): _USE_INITIAL,
    (Option.OPERATOR, Option.LOWER_TERMS): _USE_SYMBOL,
    (Option.EVENTS, Option.INNER): _USE_INITIAL,
    (Option.EVENTS, Option.TWO_POINT): _USE_INITIAL,
    (Option.PRECONDITIONER, Option.INNER): _USE_INITIAL,
    (Option.PRECONDITIONER, Option.TWO_POINT): _USE_INITIAL,
    **{(Option.ALGEBRAIC, other): _ELIMINATE for other in _NOT_WITH_ALGEBRAIC},
}


def options_of(problem: Problem) -> list[Option]:
    """The options that a problem uses. It raises if two of them conflict."""
    uses = {
        Option.TWO_SIDED: isinstance(problem.order, TwoSided),
        Option.NOISE: problem.noise,
        Option.OPERATOR: isinstance(problem.order, Operator),
        Option.EVENTS: problem.events,
        Option.NONLINEAR: not isinstance(problem, LinearProblem),
        Option.INNER: any(one.inner for one in problem.conditions),
        Option.TWO_POINT: not problem._is_initial_value(),
        Option.LOWER_TERMS: problem._lower_orders(),
        Option.BREAKS: problem.breaks.size,
        Option.JUMPS: problem.jumps,
        Option.DELAYS: problem.delays,
        Option.MASS: problem.mass is not None,
        Option.ALGEBRAIC: any(not is_traced(one) and not one.all() for one in _diagonal(problem)),
        Option.PRECONDITIONER: problem.preconditioner is not None,
    }
    for (option, other), cure in _CONFLICTS.items():
        if uses[option] and uses[other]:
            raise ValueError(f"A problem cannot have {option} together with {other}. {cure}")
    return [option for option, use in uses.items() if use]


def may_be_algebraic(problem: Problem) -> bool:
    """Whether `mass` has a zero, or is traced in a problem that could have one."""
    options = options_of(problem)
    is_allowed = set(options).isdisjoint(_NOT_WITH_ALGEBRAIC)
    return Option.ALGEBRAIC in options or is_allowed and is_traced(_diagonal(problem))


def _diagonal(problem: Problem) -> list[Array]:
    return [] if callable(problem.mass) else jax.tree.leaves(problem.mass)
