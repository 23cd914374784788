"""What a problem may ask of a method, which the method takes or refuses by name."""

import enum

from .operator import Operator
from .problems import LinearProblem, Problem


class Option(enum.StrEnum):
    """A feature of a problem that not every method takes. Its value is its name in messages."""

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


_USE_INITIAL = "Give initial values, by jaxfrac.initial."
_USE_HISTORY = "The delays need jaxfrac.initial(y0), with y before the start given as history."
_USE_SYMBOL = "Put a constant term in the symbol, as in Operator(lambda s: s + c * s**a)."
# No method takes both options of any of these pairs. Each has its cure.
_CONFLICTS = {
    (Option.DELAYS, Option.TWO_POINT): _USE_HISTORY,
    (Option.OPERATOR, Option.INNER): _USE_INITIAL,
    (Option.OPERATOR, Option.TWO_POINT): _USE_INITIAL,
    (Option.OPERATOR, Option.LOWER_TERMS): _USE_SYMBOL,
    (Option.EVENTS, Option.INNER): _USE_INITIAL,
    (Option.EVENTS, Option.TWO_POINT): _USE_INITIAL,
}


def options_of(problem: Problem) -> list[Option]:
    """The options that a problem uses. It raises if two of them conflict."""
    uses = {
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
    }
    for (option, other), cure in _CONFLICTS.items():
        if uses[option] and uses[other]:
            raise ValueError(f"A problem cannot have {option} together with {other}. {cure}")
    return [option for option, use in uses.items() if use]
