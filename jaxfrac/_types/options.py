"""What a problem may ask of a method, which the method takes or refuses by name."""

import enum

from .operator import Operator
from .problems import LinearProblem, Problem


class Option(enum.StrEnum):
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


# No method takes both of any of these pairs.
_CONFLICTS = {
    Option.OPERATOR: (Option.INNER, Option.TWO_POINT, Option.LOWER_TERMS),
    Option.EVENTS: (Option.INNER, Option.TWO_POINT),
}


def options_of(problem: Problem) -> list[Option]:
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
    options = [option for option, use in uses.items() if use]
    for option in options:
        for other in (one for one in _CONFLICTS.get(option, ()) if one in options):
            cure = "Give initial values, by jaxfrac.initial."
            if other == Option.LOWER_TERMS:
                cure = "Put a constant term in the symbol, as in Operator(lambda s: s + c * s**a)."
            raise ValueError(f"A problem cannot have {option} together with {other}. {cure}")
    return options
