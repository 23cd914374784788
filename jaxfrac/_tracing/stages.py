"""Running a program in stages, so that its costly parts are compiled on their own.

With a reading more or less, a fit then compiles the evaluation again, and not the solve.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .cache import LIBRARY_PREFIX, compiled
from .jaxprs import is_library_call, is_literal, live_equations, rebuild, variables
from .programs import Program

_EFFECTS = "effects"  # as if each effect read and wrote this, so that they keep their order


def _cut(equations: list[Any]) -> list[list[Any]]:
    """Each solve stands alone, and so does a call that recurs: one compilation then serves all."""
    calls = collections.Counter(
        id(one.params["jaxpr"]) for one in filter(is_library_call, equations)
    )

    def stands_alone(equation: Any) -> bool:
        return is_library_call(equation) and (
            equation.params["name"].startswith(LIBRARY_PREFIX + "solve")
            or calls[id(equation.params["jaxpr"])] > 2
        )

    # All else runs as early as it can, at the even levels. Cut up between the solves of many
    # experiments, it would make more programs than the cache keeps.
    levels: dict[Any, int] = {}
    for one in equations:
        needs = [*variables(one.invars), *[_EFFECTS] * bool(one.effects)]
        ready = max((levels.get(need, 0) for need in needs), default=0)
        level = ready | 1 if stands_alone(one) else ready + ready % 2
        levels |= dict.fromkeys([id(one), *one.outvars, *[_EFFECTS] * bool(one.effects)], level)
    ordered = sorted(equations, key=lambda one: levels[id(one)])
    runs = itertools.groupby(ordered, lambda one: stands_alone(one) and id(one))
    return [list(run) for _, run in runs]


@compiled
def run_stage(stage: Program, inputs: list[Any]) -> list[Any]:
    return stage(inputs)


def in_stages(program: Program) -> Callable[..., Any]:
    """The same function, for plain arguments. Each solve is a stage, as is what lies between."""
    jaxpr = program.code.jaxpr
    stages: list[tuple[Program, list[Any], list[Any]]] = []
    needed = variables(jaxpr.outvars)
    for equations in reversed(_cut(live_equations(jaxpr))):
        made = dict.fromkeys(result for one in equations for result in one.outvars)
        read = variables([atom for one in equations for atom in one.invars])
        inputs = [one for one in read if one not in made]
        outputs = [one for one in made if one in needed]
        result = jax.tree.structure([0] * len(outputs))
        stage = Program(rebuild(jaxpr, inputs, equations, outputs), result)
        stage = stage._replace(constants=jax.device_put(stage.constants))
        stages.insert(0, (stage, inputs, outputs))
        needed |= read
    constants = jax.device_put(program.constants)

    def run(*args: PyTree) -> Any:
        values = dict(zip(jaxpr.invars, [*constants, *jax.tree.leaves(args)], strict=True))
        for stage, inputs, outputs in stages:
            results = run_stage(stage, [values[one] for one in inputs])
            values.update(zip(outputs, results, strict=True))
        leaves = [one.val if is_literal(one) else values[one] for one in jaxpr.outvars]
        return program.code.result.unflatten(leaves)

    return run
