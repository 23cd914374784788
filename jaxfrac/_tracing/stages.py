"""Running a program in stages, so that its costly parts are compiled on their own.

With a reading more or less, a fit then compiles the evaluation again, and not the solve.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .cache import OWN_PREFIX, compiled
from .jaxprs import is_literal, is_own_call, live_equations, rebuild, variables
from .programs import Program


def _is_costly(equation: Any) -> bool:
    return is_own_call(equation) and equation.params["name"].startswith(OWN_PREFIX + "solve")


@compiled
def run_stage(stage: Program, inputs: list[Any]) -> list[Any]:
    return stage(inputs)


def in_stages(program: Program) -> Callable[..., Any]:
    """The same function, for plain arguments. Each solve is a stage, as is what lies between."""
    jaxpr = program.code.jaxpr
    groups = [list(group) for _, group in itertools.groupby(live_equations(jaxpr), _is_costly)]
    stages: list[tuple[Program, list[Any], list[Any]]] = []
    needed = variables(jaxpr.outvars)
    for equations in reversed(groups):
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
