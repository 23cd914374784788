"""Calling and tracing users' functions, with errors that name the function and the usual cure."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._tracing.functions import as_pytree
from .._tracing.hoisting import is_ref
from .._tracing.indices import find_bad_index
from .._tracing.programs import Program
from .inputs import Numbers, as_numbers, one_number

NumberOrFunction: TypeAlias = Array | Callable[[Array], Numbers]
"""A coefficient or a lag, once it has been checked."""


def as_function(name: str, fn: object) -> Callable[..., Any]:
    """A user's function as a pytree, so that a problem which holds it can pass through `jit`."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but got {fn!r}.")
    return as_pytree(fn)


def as_coefficient(name: str, value: object) -> NumberOrFunction:
    """A number, or a function of x."""
    if callable(value):
        return as_function(name, value)
    number = as_numbers(name, value)
    if number.ndim:
        raise ValueError(
            f"{name} must be a number or a function of x, but has shape {number.shape}. For "
            "samples, pass the function lambda x: jax.numpy.interp(x, times, samples) with "
            "breaks=times; if all coefficients are constant, jaxfrac.respond is faster. For a "
            "batch, use jax.vmap; for a system, use NonlinearProblem."
        )
    return number


def call(name: str, fn: Callable[..., Any], *args: object, **kwargs: object) -> Any:
    """Call a user's function on traced arguments. If that fails, say why in terms of `name`."""
    try:
        return fn(*args, **kwargs)
    except (TypeError, ValueError, IndexError) as error:
        if advice := _find_advice(name, fn, error):
            raise TypeError(advice) from error
        error.add_note(f"This was raised while JAX traced {name}.")
        raise


def coefficient_at(
    name: str, coefficient: NumberOrFunction, x: Array, variable: str = "x"
) -> Array:
    """A coefficient at one point, checked to be one number. Messages call the point `variable`."""
    if not callable(coefficient):
        return coefficient
    value = as_numbers(f"{name}({variable})", call(name, coefficient, x))
    cure = f"It is called with one scalar {variable}; for a batch, use jax.vmap."
    return one_number(f"{name}({variable})", value, cure)


def sample(name: str, coefficient: NumberOrFunction, x: ArrayLike) -> Array:
    """A coefficient at each point of the vector `x`. A number stays one number."""
    if not callable(coefficient):
        return coefficient
    return jax.vmap(lambda point: jnp.asarray(coefficient_at(name, coefficient, point)))(x)


def trace(name: str, fn: Callable[..., object], *example: PyTree, beside: PyTree = None) -> Program:
    """Trace `fn`, which calls the user's function `name`, and refuse what a solver cannot run.

    `example` and `beside` are as for `Program.trace_beside`.
    """
    program = Program.trace_beside(beside, fn, *example)
    if any(map(is_ref, program.constants)):
        raise TypeError(
            f"{name} writes to a jax.Ref, or reads one at a traced index or inside a jit, a branch "
            "or a loop. It must be a pure function: read the Ref whole on the first line of "
            f"{name}, or before it, as in values = ref[...], and use those values."
        )
    if name.startswith("rhs") and program.uses("new_ref"):
        raise TypeError(
            f"{name} makes a jax.Ref, which cannot pass through the solver's derivative rules. "
            "Use an array in its place, and update it as in out = out.at[0].set(...)."
        )
    if found := find_bad_index(program.code.jaxpr, program.constants):
        index, length = found
        raise IndexError(
            f"{name} uses the index {index} on an axis of length {length}, which JAX would replace "
            f"in silence. Indices start at 0 here: the entries are 0 to {length - 1}."
        )
    return program


def _find_advice(name: str, fn: Callable[..., object], error: Exception) -> str | None:
    """The cause of a common mistake, and the form that works; None for any other error."""
    reason = str(error).partition("\n")[0]
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame in frames]
    if modules[-1] == "jaxfrac":  # The call itself failed, or one of this package's own checks did.
        is_misfit = " argument" in reason and ("positional" in reason or "keyword" in reason)
        return f"{name} was called with arguments that do not fit: {reason}" if is_misfit else None
    if name.startswith("rhs") and (advice := _advice_on_rhs(name, fn, reason)):
        return advice
    if "pandas" in modules or "pandas" in str(error):
        return (
            f"{name} hands a pandas column to JAX, which takes only arrays. Convert it first, as "
            "in jax.numpy.interp(x, times.to_numpy(), samples.to_numpy())."
        )
    if "setting an array element" in reason or "immutable" in reason or _assigns_item(error):
        return (
            f"{name} assigns into an array, as in out[0] = ..., which JAX cannot trace. Build the "
            "result whole, with jax.numpy.array([first, second]), or use out = out.at[0].set(...)."
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            f"JAX cannot trace {name}, which branches on a traced value. Use jax.numpy.where in "
            "place of `if`, and jax.numpy.maximum and minimum in place of max and min."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            f"JAX cannot trace {name}, which needs a plain value where it has a traced one. Write "
            "it with jax.numpy in place of numpy, scipy or math, and with no float() or int(). "
            "To index a table, make it a jax.numpy array."
        )
    return None


def _assigns_item(error: Exception) -> bool:
    """Whether the failing line looks like out[k] = ..., where NumPy asks for a plain number."""
    lines = [frame.line or "" for frame in traceback.extract_tb(error.__traceback__)]
    targets = (line.partition(" = ")[0] for line in lines if " = " in line)
    return isinstance(error, jax.errors.JAXTypeError) and any(t.endswith("]") for t in targets)


def _advice_on_rhs(name: str, fn: Callable[..., object], reason: str) -> str | None:
    """Advice for an rhs that calls y, or that takes its arguments in the wrong order."""
    if "not callable" in reason and "Tracer" in reason:
        return (
            f"{name} calls y, but y is the value at x, and not a function. For y(x - lag), pass "
            "delays=[lag]: rhs then gets that value as one more argument, rhs(x, y, y_past)."
        )
    treats_scalar_as_array = "0-d" in reason or "0-dimensional" in reason or "unsized" in reason
    if treats_scalar_as_array or "Too many indices" in reason:
        return (
            f"{name} indexes or unpacks a scalar. Its arguments are x first and then y, unlike "
            f"odeint's; here they are named {_argument_names(fn)[:2]}. y has the shape of the "
            "values in conditions, so a system needs jaxfrac.initial([first, second])."
        )
    return None


def _argument_names(fn: Callable[..., object]) -> list[str]:
    """The names of a function's parameters, or none if Python cannot inspect it."""
    try:
        return list(inspect.signature(getattr(fn, "__wrapped__", fn)).parameters)
    except (TypeError, ValueError):
        return []
