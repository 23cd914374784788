"""What a problem may ask of a method, which the method takes or refuses by name."""

import enum

from .problems import LinearProblem, Problem


class Option(enum.StrEnum):
    NOISE = "noise"
    NONLINEAR = "a NonlinearProblem"
    INNER = "inner conditions"
    TWO_POINT = "two-point conditions"
    LOWER_TERMS = "terms or lower_orders"
    BREAKS = "breaks"
    JUMPS = "jumps"
    DELAYS = "delays"


def options_of(problem: Problem) -> list[Option]:
    uses = {
        Option.NOISE: problem.noise,
        Option.NONLINEAR: not isinstance(problem, LinearProblem),
        Option.INNER: any(one.inner for one in problem.conditions),
        Option.TWO_POINT: not problem._is_initial_value(),
        Option.LOWER_TERMS: problem._lower_orders(),
        Option.BREAKS: problem.breaks.size,
        Option.JUMPS: problem.jumps,
        Option.DELAYS: problem.delays,
    }
    return [option for option, use in uses.items() if use]
