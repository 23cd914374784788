"""Running a program in stages, so that its costly parts are compiled on their own.

When a fit gains or loses an observation, only the stage that evaluates the solution is compiled
again, and not the solve.
"""

import collections
import itertools
from collections.abc import Callable, Hashable

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree

from .cache import compiled
from .calls import SolveTag, is_tagged
from .jaxprs import live_equations, rebuild, variables, variables_read
from .programs import Program

# Each effect is treated as if it read and wrote this variable, so that effects keep their order.
_EFFECTS = "effects"


def _split_into_stages(equations: list[JaxprEqn]) -> list[list[JaxprEqn]]:
    """Group the equations into stages, in an order in which they can run.

    Each solve is a stage of its own. So is any other `compiled` call that occurs more than twice,
    since one compilation then serves every occurrence.
    """
    calls = collections.Counter(id(one.params["jaxpr"]) for one in filter(is_tagged, equations))

    def stands_alone(equation: JaxprEqn) -> bool:
        return is_tagged(equation, SolveTag) or calls[id(equation.params.get("jaxpr"))] > 2

    # Each equation gets the lowest level at which its operands are ready: an odd level if it stands
    # alone, and else an even one. An even level is one stage. If they kept their written order,
    # the equations between the solves of a fit to many experiments would make more stages than
    # the cache holds.
    levels: dict[Hashable, int] = {}
    for one in equations:
        effects = [_EFFECTS] if one.effects else []
        ready = max((levels.get(need, 0) for need in [*variables(one.invars), *effects]), default=0)
        level = ready | 1 if stands_alone(one) else ready + ready % 2
        levels |= dict.fromkeys([id(one), *one.outvars, *effects], level)
    ordered = sorted(equations, key=lambda one: levels[id(one)])
    runs = itertools.groupby(ordered, lambda one: stands_alone(one) and id(one))
    return [list(run) for _, run in runs]


@compiled
def run_stage(stage: Program, inputs: list[Array]) -> list[Array]:
    return stage(inputs)


def in_stages(program: Program) -> Callable[..., PyTree]:
    """The program as a function of untraced arguments, which runs one compiled stage at a time."""
    jaxpr = program.code.jaxpr
    stages: list[tuple[Program, list[Var], list[Var]]] = []
    needed = variables(jaxpr.outvars)
    for equations in reversed(_split_into_stages(live_equations(jaxpr.eqns, jaxpr.outvars))):
        made = variables(result for one in equations for result in one.outvars)
        inputs = [one for one in variables_read(equations) if one not in made]
        outputs = [one for one in made if one in needed]
        stage = Program(rebuild(jaxpr, inputs, equations, outputs), jax.tree.structure(outputs))
        stages.insert(0, (jax.device_put(stage), inputs, outputs))
        needed |= variables(inputs)
    constants = jax.device_put(program.constants)

    def run(*args: PyTree) -> PyTree:
        values = dict(zip(jaxpr.invars, [*constants, *jax.tree.leaves(args)], strict=True))
        for stage, inputs, outputs in stages:
            results = run_stage(stage, [values[one] for one in inputs])
            values.update(zip(outputs, results, strict=True))
        leaves = [one.val if isinstance(one, Literal) else values[one] for one in jaxpr.outvars]
        return program.code.result.unflatten(leaves)

    return run
