"""Hoisting: turning the numbers that are written in a jaxpr into its first inputs.

Two functions that differ only in their numbers then have the same jaxpr. A number inside a `cond`,
or inside a user's `jit` or `checkpoint`, becomes one more operand of that operation. The numbers of
JAX's own functions never change, so they stay where XLA can simplify them. A number inside any
other operation stays too, and a change in it costs a compilation.
"""

import os
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.extend.core.primitives import cond_p, jit_p
from jax.typing import ArrayLike

from .calls import bodies, checkpoint_call, equations_within, is_like, is_tagged
from .jaxprs import Atom, JaxprLike, closed, live_equations, opened, rebuild, variables_read
from .values import is_inexact

# The folders of JAX and of this package. Code anywhere else is a user's.
LIBRARY_FOLDERS = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)

Hoisted = tuple[Jaxpr, list[ArrayLike]]
"""A jaxpr with no constants, and the values of its first inputs."""


def hoist_numbers(traced: JaxprLike) -> Hoisted:
    """Make the constants and the floating-point literals of a jaxpr its first inputs."""
    jaxpr, numbers = opened(traced)
    inputs = list(jaxpr.constvars)

    def hoist_atom(atom: Atom) -> Atom:
        if not isinstance(atom, Literal) or not is_inexact(atom.aval):
            return atom
        numbers.append(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        inputs.append(Var(atom.aval))
        return inputs[-1]

    def hoist_equation(equation: JaxprEqn) -> JaxprEqn:
        equation = equation.replace(invars=list(map(hoist_atom, equation.invars)))
        if not _may_hold_users_numbers(equation):
            return equation
        hoisted = list(map(hoist_numbers, bodies(equation)))
        added = [Var(one.aval) for body, values in hoisted for one in body.invars[: len(values)]]
        inputs.extend(added)
        numbers.extend(number for _, values in hoisted for number in values)
        return _with_bodies(equation, hoisted, added) if added else equation

    equations = list(map(hoist_equation, jaxpr.eqns))
    outputs = list(map(hoist_atom, jaxpr.outvars))
    return rebuild(jaxpr, [*inputs, *jaxpr.invars], equations, outputs), numbers


def _can_rebuild(equation: JaxprEqn) -> bool:
    """Whether `_with_bodies` knows how to give this operation more operands."""
    if equation.primitive in (cond_p, jit_p):
        return not is_tagged(equation)
    return "jaxpr" in equation.params and is_like(equation, checkpoint_call)


def _may_hold_users_numbers(equation: JaxprEqn) -> bool:
    """Whether the operation can be rebuilt, and is or contains a user's function or a `cond`.

    Every `cond` counts, because `jnp.piecewise` wraps the user's functions in JAX's own.
    """
    if not _can_rebuild(equation):
        return False
    within = [one for b in bodies(equation) for one in equations_within(b, skips_library=True)]
    candidates = filter(_can_rebuild, [equation, *within])
    return any(one.primitive is cond_p or any(map(_is_users, bodies(one))) for one in candidates)


def _is_users(body: JaxprLike) -> bool:
    """Whether a function was defined outside JAX and this package, or at an unknown place."""
    path = opened(body)[0].debug_info.func_filename or ""
    return not path.startswith(LIBRARY_FOLDERS)


def _with_bodies(equation: JaxprEqn, hoisted: Sequence[Hoisted], added: list[Var]) -> JaxprEqn:
    """The equation with its hoisted bodies, each of which takes all of the `added` operands."""
    widened, used = [], 0
    for body, numbers in hoisted:
        count, first = len(numbers), [Var(one.aval) for one in added]
        first[used : used + count] = body.invars[:count]
        used += count
        widened.append(rebuild(body, [*first, *body.invars[count:]], body.eqns, body.outvars))

    if equation.primitive is cond_p:
        index, *operands = equation.invars
        parameters = {**equation.params, "branches": tuple(map(closed, widened))}
        return equation.replace(invars=[index, *added, *operands], params=parameters)
    (body,) = widened
    parameters = {**equation.params, "jaxpr": body}
    if equation.primitive is jit_p:  # Some of its parameters have an entry for each operand.
        call = jax.jit(lambda *inputs: jax.core.eval_jaxpr(body, [], *inputs))
        parameters = jax.make_jaxpr(call)(*body.in_avals).eqns[-1].params
    return equation.replace(invars=[*added, *equation.invars], params=parameters)


def is_ref(value: object) -> bool:
    """Whether this is a mutable array from `jax.new_ref`, traced or not."""
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def _read_ref(x: jax.Array) -> jax.Array:
    return jax.new_ref(x)[...]


def hoist_reads(traced: JaxprLike) -> JaxprLike:
    """Read at once from each `Ref` that the jaxpr closes over, and close over the values instead.

    A `Ref` can pass through neither `stop_gradient` nor a derivative rule. It remains a constant
    only if it is written to, read in a nested jaxpr, or read at an index that depends on the
    arguments.
    """
    jaxpr, constants = opened(traced)
    if not any(map(is_ref, constants)):
        return traced
    known, early = set(jaxpr.constvars), []  # `early` depends on the constants alone.
    for one in jaxpr.eqns:
        if (is_like(one, _read_ref) or not one.effects) and known.issuperset(variables_read([one])):
            early.append(one)
            known.update(one.outvars)
    reads = [one.outvars[0] for one in early if is_like(one, _read_ref)]
    reader = rebuild(jaxpr, jaxpr.constvars, live_equations(early, reads), reads)
    values = dict(zip(jaxpr.constvars, constants, strict=True))
    values.update(zip(reads, jax.core.eval_jaxpr(reader, [], *constants), strict=True))
    rest = [one for one in jaxpr.eqns if set(one.outvars).isdisjoint(reads)]
    used = [one for one in variables_read(rest, jaxpr.outvars) if one in values]
    bare = rebuild(jaxpr, jaxpr.invars, rest, jaxpr.outvars)
    return closed(bare.replace(constvars=used), [values[one] for one in used])
