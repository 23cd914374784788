"""Reading and rebuilding jaxprs, in a way that works in every supported release of JAX."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.extend.core.primitives import div_p, jit_p
from jax.typing import ArrayLike

# In JAX 0.12 a `Jaxpr` holds its constants, and `ClosedJaxpr` and `.jaxpr` are marked for deletion.
if TYPE_CHECKING or not hasattr(Jaxpr, "consts"):
    from jax.extend.core import ClosedJaxpr
else:
    ClosedJaxpr = Jaxpr

JaxprLike = Jaxpr | ClosedJaxpr
Atom = Var | Literal
"""An operand of an equation: a variable, or a number that is written into the program."""


def opened(jaxpr: JaxprLike) -> tuple[Jaxpr, list[ArrayLike]]:
    """The open jaxpr, and the values of its `constvars`."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, list(getattr(jaxpr, "consts", ()))


def closed(jaxpr: Jaxpr, constants: Sequence[ArrayLike] = ()) -> ClosedJaxpr:
    """The jaxpr with the values of its `constvars`, as a branch of `cond` must be."""
    return jaxpr if type(jaxpr) is ClosedJaxpr and not constants else ClosedJaxpr(jaxpr, constants)


def rebuild(
    jaxpr: Jaxpr, inputs: Sequence[Var], equations: Sequence[JaxprEqn], outputs: Sequence[Atom]
) -> Jaxpr:
    """A jaxpr with no constants, made of parts of `jaxpr`."""
    effects = set().union(*(equation.effects for equation in equations))
    origin = jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, outputs, equations, effects, origin, jaxpr.is_high)


def evaluate_equation(
    jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[ArrayLike]
) -> list[jax.Array]:
    """The results of one equation of `jaxpr`, on other operands."""
    inputs = [Var(atom.aval) for atom in equation.invars]
    alone = rebuild(jaxpr, inputs, [equation.replace(invars=list(inputs))], equation.outvars)
    return jax.core.eval_jaxpr(alone, [], *operands)


def variables(atoms: Iterable[Atom]) -> dict[Var, None]:
    """The atoms that are not literals, as an ordered set."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def variables_read(equations: Iterable[JaxprEqn], outputs: Iterable[Atom] = ()) -> dict[Var, None]:
    """The variables among the operands of the equations and the `outputs`, as an ordered set."""
    return variables([*(atom for equation in equations for atom in equation.invars), *outputs])


def read_other_than_as_divisors(jaxpr: Jaxpr) -> dict[Var, None]:
    """The variables that have some use other than to be divided by, also inside a `jit`."""
    atoms = list(jaxpr.outvars)
    for equation in jaxpr.eqns:
        operands = equation.invars
        if equation.primitive is div_p:
            operands = operands[:1]
        elif equation.primitive is jit_p:
            inner = opened(equation.params["jaxpr"])[0]
            read = read_other_than_as_divisors(inner)
            operands = [one for one, own in zip(operands, inner.invars, strict=True) if own in read]
        atoms += operands
    return variables(atoms)


def live_equations(equations: Sequence[JaxprEqn], outputs: Iterable[Atom]) -> list[JaxprEqn]:
    """The equations that the outputs depend on, or that have an effect."""
    live, needed = [], variables(outputs)
    for equation in reversed(equations):
        if equation.effects or any(result in needed for result in equation.outvars):
            live.append(equation)
            needed |= variables(equation.invars)
    return live[::-1]
