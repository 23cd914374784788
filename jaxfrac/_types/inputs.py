"""Reading users' numbers, and writing them back in messages.

Each `as_…` function takes the argument's name, for its errors. Known numbers become NumPy arrays,
which stay known under `jit`. They are annotated `Array` all the same, as they are used alike.
"""

import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._tracing.pytrees import Node
from .._tracing.values import array_module, is_traced, working_dtype


class ArrayConvertible(Protocol):
    """Anything that NumPy can read, such as a pandas column."""

    def __array__(self) -> np.ndarray: ...


Real: TypeAlias = float | Array | np.ndarray | np.number
"""One real number, which may be traced."""

Numbers: TypeAlias = ArrayLike | ArrayConvertible | Sequence["Numbers"]
"""A number, or an array, list or column of them."""


def as_numbers(name: str, value: object) -> Array:
    """A real or complex array from a number, a list, an array or a pandas column.

    Known values get double precision, and traced ones the working precision.
    """
    if isinstance(value, Node):
        raise TypeError(f"{name} must be numeric, but is a {type(value).__name__}.")
    xp = array_module(value)
    array = _as_numpy(name, value) if xp is np else jnp.asarray(value)
    dtype = np.dtype(np.float64) if xp is np else working_dtype()
    dtype = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype
    return xp.astype(array, dtype)


def as_real(name: str, value: object) -> Array:
    """`as_numbers`, for an argument that must not be complex."""
    array = as_numbers(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex, but must be real. Pass its real part, or its modulus.")
    return array


def _as_numpy(name: str, value: object) -> np.ndarray:
    """A NumPy array, with NaN for masked and missing entries. Dates, text and objects raise."""
    if isinstance(value, np.ma.MaskedArray) and not value.dtype.names:  # Records raise below.
        return np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal lengths. Pass a regular array.") from None
    if array.dtype.kind == "O" and value is not None:
        items = [np.nan if _is_missing(item) else item for item in array.flat]
        if all(isinstance(item, numbers.Number) for item in items):
            is_complex = any(isinstance(item, complex) for item in items)
            return np.array(items, complex if is_complex else float).reshape(array.shape)
        # Keep the first item that is not a number, for the messages below.
        array = np.array([next(item for item in items if not isinstance(item, numbers.Number))])
    if jnp.issubdtype(array.dtype, jnp.number) and array.dtype.kind != "m" or array.dtype == bool:
        return array
    sample = array.flat[0] if array.size else value
    if array.dtype.kind in "mM" or hasattr(sample, "isoformat") or hasattr(sample, "days"):
        raise TypeError(
            f"{name} holds dates or durations, such as {sample}, but must be numeric. Convert it "
            "to elapsed time in your units, as in (t - t.min()) / numpy.timedelta64(1, 's')."
        )
    if array.dtype.kind in "SUT":
        raise TypeError(_describe_text(name, value))
    raise TypeError(f"{name} must be a number or an array of numbers, but got {sample!r}.")


def _describe_text(name: str, value: object) -> str:
    texts = [str(item) for item in np.asarray(value, object).flat if isinstance(item, str | bytes)]
    decimal_comma = re.compile(r"\s*[-+]?[\d.]*\d,\d+([eE][-+]?\d+)?\s*")
    if commas := list(filter(decimal_comma.fullmatch, texts)):
        return (
            f"{name} holds text with commas in its numbers, such as {commas[0]!r}. Read the file "
            "with pandas.read_csv(..., decimal=','), or with thousands=',' if they group digits."
        )
    return (
        f"{name} holds text, such as {texts[0] if texts else ''!r}, but must be numeric. Convert "
        "it with float, or with pandas.to_numeric(..., errors='coerce') to make other words NaN."
    )


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ == "NAType"


def as_scalar(name: str, value: object) -> Array:
    """`as_real`, for one number."""
    return one_number(name, as_real(name, value), "To run a batch, use jax.vmap or jaxfrac.sweep.")


def one_number(name: str, array: Array, cure: str) -> Array:
    """The array, if it has no axes. Otherwise raise, with `cure` as the advice."""
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}, but must be one number. {cure}")
    return array


def as_count(name: str, value: object, low: int, high: int | None = None, hint: str = "") -> int:
    """A whole number that sets a shape, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(
            f"{name} sets the size of arrays, so it cannot be traced. "
            + (hint or "Pass a Python int; in jaxfrac.sweep, list it in static.")
        )
    number = _without_rounding(float(as_scalar(name, value)), np.asarray(value).dtype)
    if not number.is_integer() or number < low or isinstance(value, bool):
        cure = f" Use round({name})." if number > low and number % 1 > 0 else ""
        raise ValueError(f"{name}={value} must be a whole number, at least {low}.{cure}")
    if high is not None and number > high:
        raise ValueError(f"{name}={value} is past the limit of {high}. Use a smaller value.")
    return int(number)


def _without_rounding(number: float, dtype: np.dtype) -> float:
    """The whole number that a quotient such as 0.7 / 0.1 stands for, if there is one."""
    # In float64 the tolerance allows for cancellation too, as in (100.7 - 100) / 0.1.
    tolerance = min(abs(number) * (5e-7 if dtype == np.float32 else 1e-11), 0.01)
    whole = round(number, 0)
    return whole if abs(number - whole) <= tolerance else number


def as_tuples(
    name: str, items: Iterable[Any], example: str, **readers: Callable[[str, object], object]
) -> tuple[tuple[Any, ...], ...]:
    """A user's list of pairs or triples, with each part converted by the reader of its name."""
    try:
        rows = [dict(zip(readers, item, strict=True)) for item in items]
    except (TypeError, ValueError):
        form = f"({', '.join(readers)}) {'pairs' if len(readers) == 2 else 'triples'}"
        raise ValueError(f"{name}={show(items)} must list {form}, such as {example}.") from None
    return tuple(
        tuple(read(f"the {part} of {name}[{j}]", row[part]) for part, read in readers.items())
        for j, row in enumerate(rows)
    )


def show(value: object) -> str:
    """A short form of a value, for messages and `repr`."""
    if isinstance(value, jax.core.Tracer):
        return "<traced>"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ("," if len(value) == 1 else "") + ")"
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        text = np.array2string(
            np.asarray(value), separator=", ", threshold=8, formatter={"all": "{:.12g}".format}
        )
        return " ".join(text.split())
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    return repr(value)


def show_call(name: str, arguments: Mapping[str, object]) -> str:
    """A call with keyword arguments, such as 'Graded(nodes=8)', for a `repr`."""
    return f"{name}({', '.join(f'{key}={show(value)}' for key, value in arguments.items())})"


def is_positive(value: Array) -> Array:
    """Whether each number is positive and finite."""
    return (value > 0) & (value < np.inf)


def is_caputo(kind: str) -> bool:
    """Whether the argument `kind` names Caputo's derivative. An unknown kind raises."""
    if kind not in ("caputo", "riemann-liouville"):
        raise ValueError(f"kind={kind!r} must be 'caputo' or 'riemann-liouville'.")
    return kind == "caputo"
