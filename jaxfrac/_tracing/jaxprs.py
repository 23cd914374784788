"""Reading and cutting jaxprs, alike in every supported release of JAX."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .cache import LIBRARY_PREFIX

# By JAX 0.12 a `Jaxpr` holds its constants, and `ClosedJaxpr` and `.jaxpr` are marked for deletion.
_Closed: type = Jaxpr if hasattr(Jaxpr, "consts") else core.ClosedJaxpr


def is_jaxpr(value: object) -> bool:
    """Whether this is a jaxpr, with or without its constants."""
    return isinstance(value, (Jaxpr, _Closed))


def is_literal(atom: object) -> bool:
    """Whether an operand is a number written into the program."""
    return isinstance(atom, Literal)


def without_constants(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The bare jaxpr, and the values of its `constvars`."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, list(getattr(jaxpr, "consts", ()))


def closed(jaxpr: Jaxpr, constants: Sequence[Any] = ()) -> Any:
    """The jaxpr with the values of its `constvars`, as a branch of `cond` must be."""
    return jaxpr if _Closed is Jaxpr and not constants else _Closed(jaxpr, constants)


def rebuild(
    jaxpr: Any, inputs: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Any]
) -> Any:
    """A jaxpr with no constants, made of parts of another."""
    effects = set().union(*(equation.effects for equation in equations))
    origin = jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, outputs, equations, effects, origin)


def is_library_call(equation: JaxprEqn) -> bool:
    """Whether this calls a `compiled` function."""
    return equation.primitive.name == "jit" and equation.params["name"].startswith(LIBRARY_PREFIX)


def equations_within(jaxpr: Any, skips_library: bool = False) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and of those nested in it."""
    for equation in jaxpr.eqns:
        yield equation
        if not (skips_library and is_library_call(equation)):
            for parameter in filter(is_jaxpr, jax.tree.leaves(equation.params)):
                yield from equations_within(parameter, skips_library)


def variables(atoms: Sequence[Any]) -> dict[Var, None]:
    """Those that are no literals, once each and in order."""
    return dict.fromkeys(atom for atom in atoms if not is_literal(atom))


def live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Those that the result depends on, or that have an effect."""
    live, needed = [], variables(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(result in needed for result in equation.outvars):
            live.append(equation)
            needed |= variables(equation.invars)
    return live[::-1]
