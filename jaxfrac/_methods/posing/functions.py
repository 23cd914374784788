"""Tracing the user's functions, as functions of the real vector.

They keep the user's units. `equation.py` scales their arguments and their results.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._kernels.caputo import fractional_derivative
from ..._kernels.shapes import PerEntry, Scalar
from ..._tracing.calls import callback_call, custom_vjp_call, custom_vjp_tangent
from ..._tracing.programs import Program
from ..._tracing.values import frozen, has_complex, working_dtype
from ..._types.functions import call, coefficient_at, trace
from ..._types.inputs import as_real
from ..._types.operator import Operator
from ..._types.problems import Problem
from ..._types.rows import depth
from ..._types.structure import State, Structure, as_state
from .harmless import Orders, finite_or_zero


def trace_in_x(name: str, fn: Callable[..., Array], problem: Problem, *more: PyTree) -> Program:
    """Trace fn(x, *more), for a scalar x. Error messages call the function `name`."""
    return trace(name, fn, np.zeros((), working_dtype()), *more, beside=problem._beside)


def trace_equation(problem: Problem) -> tuple[Structure, Program, Program | None]:
    """The structure of y, the traced rhs(x, u), and the traced initial function if there is one.

    y is complex if its conditions, doses or mass are, or if either function returns a complex
    value. That last case shows only in a trace, so both are then traced again with a complex y.
    """
    values = [one.value for one in problem.conditions]
    is_complex = has_complex([problem.jumps, problem.mass, values])
    structure = dataclasses.replace(problem._structure(), is_complex=is_complex)
    gives_complex: list[bool] = []

    def flat(value: State) -> PerEntry:
        gives_complex.append(has_complex(value))
        return jnp.asarray(structure.flatten(value).real, working_dtype())

    def flat_rhs(x: Scalar, u: Array) -> Array:
        return flat(problem._rhs(x, *map(structure.unflatten, u)))

    terms = 1 + len(problem._lower_orders()) + len(problem.delays)
    while True:
        u = np.zeros((terms, structure.size), working_dtype())
        function, history = trace_in_x("rhs", flat_rhs, problem, u), None
        if problem.history is not None:
            history = trace_in_x(
                "history", lambda x: flat(problem._given_y_at("history", x)), problem
            )
        if structure.is_complex or not any(gives_complex):
            return structure, function, history
        structure = dataclasses.replace(structure, is_complex=True)


def trace_symbol(problem: Problem, structure: Structure) -> Program | None:
    """The operator's symbol as a function of one complex s, or None for Caputo's derivative."""
    if not isinstance(operator := problem.order, Operator):
        return None

    def symbol(s: Array) -> Array:
        value = as_state("the value of symbol", call("symbol", operator.symbol, s))
        cure = (
            "It is called with one complex s, and must return one number, or y's form as the "
            "conditions give it."
        )
        structure.check_fits("symbol returns", value, cure)
        return jnp.asarray(structure.per_entry(value), s.dtype)

    s = np.zeros((), np.result_type(working_dtype(), np.complex64))
    return trace("symbol", symbol, s, beside=problem._beside)


def check_forward_mode(function: Program) -> None:
    """Raise unless rhs has a forward derivative in y, which Newton's method needs.

    Otherwise JAX would refuse only from deep inside the solver.
    """
    if not function.uses(custom_vjp_call, callback_call):
        return
    u = jnp.zeros_like(function.code.jaxpr.in_avals[-1])
    try:
        of_u = functools.partial(function, np.zeros((), u.dtype))
        jvp = jax.make_jaxpr(lambda u: jax.jvp(of_u, (u,), (u,)))(u)
        # JAX 0.10 and 0.12 trace the JVP of a `custom_vjp` function to `custom_lin`, and raise only
        # when that is run.
        is_possible = not Program(jvp, None).uses(custom_vjp_tangent)
    except (TypeError, ValueError):
        is_possible = False
    if not is_possible:
        raise TypeError(
            "rhs passes y through a jax.custom_vjp function or a callback, but the solver needs "
            "the forward derivative of rhs in y. Give that function a rule with jax.custom_jvp, "
            "which serves grad too."
        )


def trace_lags(problem: Problem) -> Program | None:
    """All the lags as one function of x, or None if there are no delays."""

    def lags(x: Scalar) -> Array:
        named = problem._functions_of_x().items()
        return jnp.stack([as_real(name, coefficient_at(name, lag, x)) for name, lag in named])

    return trace_in_x("delays", lags, problem) if problem.delays else None


def trace_guess(problem: Problem, structure: Structure, orders: Orders) -> Program | None:
    """The user's guess as a function x -> u: y, and its derivatives of the lower orders."""
    if problem.guess is None:
        return None
    start, lower_orders = frozen((problem.start, orders.lower[1:]))

    def y(offset: Scalar) -> PerEntry:
        return jnp.asarray(structure.flatten(problem._given_y_at("guess", start + offset)).real)

    def terms(x: Scalar) -> Array:
        def derivative(order: Array) -> Array:
            whole_orders = range(depth(problem) + 1)
            return fractional_derivative(y, order, x - start, jnp.zeros(1), whole_orders)[0]

        # Each entry takes the derivative of its own order. If all share one order, len(a) is 1.
        entries = np.arange(structure.size)
        lower = [jax.vmap(derivative)(a)[entries % len(a), entries] for a in lower_orders]
        return jnp.stack([y(x - start), *map(finite_or_zero, lower)])

    return frozen(trace_in_x("guess", terms, problem))
