"""Deciding whether two traces are the same program.

A jaxpr's text does not identify it: the text names a custom rule without its body, and shortens
arrays. A fingerprint holds every operation with all of its parameters. A parameter that cannot be
inspected, such as a callback, matches only what it equals. So two programs that cannot be compared
cost a second compilation, and never share one by mistake.
"""

import weakref
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from .calls import custom_jvp_call, is_like, is_tagged
from .jaxprs import Atom, JaxprLike, evaluate_equation, opened
from .pytrees import Same
from .values import is_traced

# Custom rules are compared up to this order, since the Hessian of a solve takes the third
# derivative of its equation.
_RULE_DEPTH = 3

# The fingerprints of nested jaxprs, by depth. JAX reuses the jaxpr of a jitted function.
_nested: weakref.WeakKeyDictionary[JaxprLike, dict[int, Hashable]] = weakref.WeakKeyDictionary()


def fingerprint(traced: JaxprLike, depth: int = _RULE_DEPTH) -> Hashable:
    """A key that is equal only for jaxprs with the same values and first `depth` derivatives."""
    jaxpr, constants = opened(traced)
    labels: dict[Var, Hashable] = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def label(atom: Atom) -> Hashable:
        return (atom.aval, _array(atom.val)) if isinstance(atom, Literal) else labels[atom]

    inputs = tuple(variable.aval for variable in labels)
    steps = []
    for position, equation in enumerate(jaxpr.eqns):
        arguments = tuple(map(label, equation.invars))
        steps.append((equation.primitive, arguments, _parameters(jaxpr, equation, depth)))
        labels |= {variable: (position, k) for k, variable in enumerate(equation.outvars)}
    return inputs, tuple(map(_array, constants)), tuple(steps), tuple(map(label, jaxpr.outvars))


def _parameters(jaxpr: Jaxpr, equation: JaxprEqn, depth: int) -> Hashable:
    parameters = equation.params
    if is_tagged(equation):
        return Same(parameters["jaxpr"])  # Each of this package's programs is one cached object.
    # A rule that takes symbolic zeros may branch on them, so no one trace of it shows all it does.
    if parameters.get("symbolic_zeros") is False and is_like(equation, custom_jvp_call):
        rule = _derivative_rule(jaxpr, equation, depth) if depth else None
        # The rule gives every derivative, so the body is compared only for its values.
        return _parameter(parameters["call_jaxpr"], 0), rule
    return tuple((key, _parameter(value, depth)) for key, value in sorted(parameters.items()))


def _parameter(value: object, depth: int) -> Hashable:
    if isinstance(value, JaxprLike):
        known = _nested.setdefault(value, {})
        if depth not in known:
            known[depth] = fingerprint(value, depth)
        return known[depth]
    if type(value) is tuple or type(value) is list:
        return tuple(_parameter(item, depth) for item in value)
    return _array(value) if isinstance(value, float | np.number | np.ndarray) else Same(value)


def _array(value: ArrayLike) -> Hashable:
    """A key for an array's contents. A tracer has none to compare, so its key matches no other."""
    if is_traced(value):
        return object()
    dtype = jax.typeof(value).dtype
    if jnp.issubdtype(dtype, jax.dtypes.extended):  # A random key cannot become a NumPy array.
        return Same(value)
    return dtype, np.shape(value), np.asarray(value).tobytes()


def _derivative_rule(jaxpr: Jaxpr, equation: JaxprEqn, depth: int) -> Hashable:
    """The fingerprint of what a `custom_jvp` rule computes."""
    closed_over = equation.params["num_consts"]

    def derivative(values: list[Array], tangents: list[Array]) -> tuple[list[Array], ...]:
        def of_arguments(*arguments: Array) -> list[Array]:
            return evaluate_equation(jaxpr, equation, [*values[:closed_over], *arguments])

        return jax.jvp(of_arguments, values[closed_over:], tangents)

    types = [atom.aval for atom in equation.invars]
    tangents = [kind.to_tangent_aval() for kind in types[closed_over:]]
    try:
        return fingerprint(jax.make_jaxpr(derivative)(types, tangents), depth - 1)
    except Exception:  # A rule that fails here is for JAX to report, if it is ever needed.
        return object()
