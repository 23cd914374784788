"""Turning the numbers that are written in a jaxpr into its first inputs.

Those inside a user's branches and `jit`s become further operands of these. The numbers of
JAX's own functions never change, so they stay where XLA can simplify them. What is read from a
`Ref` becomes an input too.
"""

import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from .jaxprs import (
    closed,
    equations_within,
    is_library_call,
    is_literal,
    live_equations,
    rebuild,
    variables,
    without_constants,
)

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)


def hoist_numbers(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes its constants and its floating-point literals first, and those."""
    jaxpr, numbers = without_constants(jaxpr)
    inputs = list(jaxpr.constvars)

    def hoisted(atom: Any) -> Any:
        if not is_literal(atom) or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return atom
        numbers.append(np.asarray(atom.val, atom.aval.dtype))
        inputs.append(Var(atom.aval))
        return inputs[-1]

    def opened(equation: Any) -> Any:
        operands = list(map(hoisted, equation.invars))
        if not _may_hold_users_numbers(equation):
            return equation.replace(invars=operands)
        bodies = [hoist_numbers(body) for body in _bodies(equation)]
        added = [
            Var(one.aval)
            for body, body_numbers in bodies
            for one in body.invars[: len(body_numbers)]
        ]
        if not added:
            return equation.replace(invars=operands)
        inputs.extend(added)
        numbers.extend(number for _, body_numbers in bodies for number in body_numbers)
        return _with_bodies(equation, bodies, added, operands)

    equations = list(map(opened, jaxpr.eqns))
    outputs = list(map(hoisted, jaxpr.outvars))
    return rebuild(jaxpr, [*inputs, *jaxpr.invars], equations, outputs), numbers


def is_ref(value: object) -> bool:
    """Whether this is a mutable array from `jax.new_ref`, traced or not."""
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def hoist_reads(traced: Any) -> Any:
    """Read now from each `Ref` that the jaxpr closes over, and close over the values instead.

    A `Ref` can be neither frozen nor passed through a derivative rule. It remains a constant only
    if it is written to, read in a nested jaxpr, or read at an index that follows the arguments.
    """
    jaxpr, constants = without_constants(traced)
    if not any(map(is_ref, constants)):
        return traced
    known, early = set(jaxpr.constvars), []
    for one in jaxpr.eqns:
        is_read = one.primitive.name == "get"
        if (is_read or not one.effects) and known.issuperset(variables(one.invars)):
            early.append(one)
            known.update(one.outvars)
    reads = {one.outvars[0]: one for one in early if one.primitive.name == "get"}
    reader = rebuild(jaxpr, jaxpr.constvars, early, list(reads))
    reader = reader.replace(eqns=live_equations(reader))
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(reads, jax.core.eval_jaxpr(reader, [], *constants), strict=True))
    rest = [one for one in jaxpr.eqns if reads.keys().isdisjoint(one.outvars)]
    used = variables([*(atom for one in rest for atom in one.invars), *jaxpr.outvars])
    values = {name: value for name, value in values.items() if name in used}
    bare = rebuild(jaxpr, jaxpr.invars, rest, jaxpr.outvars)
    return closed(bare.replace(constvars=list(values)), list(values.values()))


def _bodies(equation: Any) -> Sequence[Any]:
    """The jaxprs of an equation that `_with_bodies` can rebuild."""
    name = equation.primitive.name
    if name == "cond":
        return equation.params["branches"]
    return [equation.params["jaxpr"]] if name in ("jit", "remat2") else []


def _may_hold_users_numbers(equation: Any) -> bool:
    """A branch always may: `jnp.piecewise` wraps the user's functions in its own."""
    bodies = _bodies(equation)
    if not bodies or is_library_call(equation):
        return False
    within = [one for body in bodies for one in equations_within(body, skips_library=True)]
    return any(
        one.primitive.name == "cond" or any(map(_is_users, _bodies(one)))
        for one in [equation, *within]
    )


def _is_users(body: Any) -> bool:
    source = without_constants(body)[0].debug_info.func_src_info or ""
    return not source.partition(" at ")[2].startswith(_LIBRARIES)


def _with_bodies(
    equation: Any, bodies: list[tuple[Any, list[Any]]], added: list[Any], operands: list[Any]
) -> Any:
    """The equation, whose bodies all take the `added` operands before their old ones."""
    widened, used = [], 0
    for body, body_numbers in bodies:
        first = [Var(one.aval) for one in added]
        first[used : used + len(body_numbers)] = body.invars[: len(body_numbers)]
        used += len(body_numbers)
        widened.append(
            rebuild(body, [*first, *body.invars[len(body_numbers) :]], body.eqns, body.outvars)
        )

    if equation.primitive.name == "cond":
        branches = tuple(map(closed, widened))
        return equation.replace(
            invars=[operands[0], *added, *operands[1:]],
            params={**equation.params, "branches": branches},
        )
    (body,) = widened
    parameters = {**equation.params, "jaxpr": body}
    if equation.primitive.name == "jit":  # It has parameters for each operand, which JAX makes.
        call = jax.jit(lambda *inputs: jax.core.eval_jaxpr(body, [], *inputs))
        parameters = jax.make_jaxpr(call)(*(one.aval for one in body.invars)).eqns[-1].params
    return equation.replace(invars=[*added, *operands], params=parameters)
