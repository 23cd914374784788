"""When two traces are the same program.

A jaxpr's text is no identity: it names a custom rule without its body, and shortens arrays. A
fingerprint holds every operation with all of its parameters. A parameter that cannot be looked
into, such as a callback, matches only itself, so a doubt costs a compilation and never a wrong hit.
"""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var

from .jaxprs import is_jaxpr, is_library_call, is_literal, rebuild, without_constants
from .pytrees import Same
from .values import is_traced

# A Hessian of a solve takes the third derivative of its equation.
_RULE_DEPTH = 3

_nested: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """Equal only for jaxprs that compute the same, with the same first `depth` derivatives."""
    jaxpr, constants = without_constants(jaxpr)
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        return (atom.aval, _array(atom.val)) if is_literal(atom) else numbers[atom]

    inputs = tuple(variable.aval for variable in numbers)
    steps = []
    for position, equation in enumerate(jaxpr.eqns):
        arguments = tuple(map(name, equation.invars))
        steps.append((equation.primitive, arguments, _parameters(jaxpr, equation, depth)))
        numbers |= {variable: (position, k) for k, variable in enumerate(equation.outvars)}
    return inputs, tuple(map(_array, constants)), tuple(steps), tuple(map(name, jaxpr.outvars))


def _parameters(jaxpr: Any, equation: Any, depth: int) -> Hashable:
    parameters = dict(equation.params)
    if is_library_call(equation):
        return Same(parameters["jaxpr"])  # `compiled` gives one object for each program
    if equation.primitive.name == "custom_jvp_call" and not parameters["symbolic_zeros"]:
        rule = _derivative_rule(jaxpr, equation, depth) if depth else None
        return _parameter(parameters["call_jaxpr"], 0), rule
    return tuple((key, _parameter(value, depth)) for key, value in sorted(parameters.items()))


def _parameter(value: Any, depth: int) -> Hashable:
    if is_jaxpr(value):
        known = _nested.setdefault(value, {})
        if depth not in known:
            known[depth] = fingerprint(value, depth)
        return known[depth]
    if type(value) in (tuple, list):
        return tuple(_parameter(item, depth) for item in value)
    return _array(value) if isinstance(value, float | np.number | np.ndarray) else Same(value)


def _array(value: Any) -> Hashable:
    if is_traced(value):
        return object()
    dtype = jax.typeof(value).dtype
    if jnp.issubdtype(dtype, jax.dtypes.extended):
        return Same(value)
    return dtype, np.shape(value), np.asarray(value).tobytes()


def _derivative_rule(jaxpr: Any, equation: Any, depth: int) -> Hashable:
    """The fingerprint of what a `custom_jvp` rule computes."""
    inputs = [Var(atom.aval) for atom in equation.invars]
    call = rebuild(jaxpr, inputs, [equation.replace(invars=inputs)], equation.outvars)
    closed_over = equation.params["num_consts"]

    def derivative(values: list[Any], tangents: list[Any]) -> Any:
        def of_arguments(*arguments: Any) -> Any:
            return jax.core.eval_jaxpr(call, [], *values[:closed_over], *arguments)

        return jax.jvp(of_arguments, values[closed_over:], tangents)

    types = [variable.aval for variable in inputs]
    tangents = [kind.to_tangent_aval() for kind in types[closed_over:]]
    try:
        return fingerprint(jax.make_jaxpr(derivative)(types, tangents), depth - 1)
    except Exception:  # A rule that fails here is for JAX to report, if it is ever needed.
        return object()
