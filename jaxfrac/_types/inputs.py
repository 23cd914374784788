"""Reading users' numbers, and writing them back in messages."""

import numbers
import re
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._tracing.pytrees import Node
from .._tracing.values import is_traced, working_dtype


class ArrayConvertible(Protocol):
    """Anything that NumPy can read, such as a pandas column."""

    def __array__(self) -> np.ndarray: ...


Real: TypeAlias = float | Array | np.ndarray | np.number
"""One real number, which may be traced."""

Numbers: TypeAlias = ArrayLike | ArrayConvertible | Sequence["Numbers"]
"""A number, or an array, list or column of them."""


def as_numbers(name: str, value: Any) -> Any:
    """A real or complex array from a number, a list, an array or a pandas column.

    Concrete values become NumPy arrays, which stay readable under `jit`.
    """
    if isinstance(value, Node):
        raise TypeError(f"{name} must be numeric, but is a {type(value).__name__}.")
    array = jnp.asarray(value) if is_traced(value) else _as_numpy(name, value)
    dtype = working_dtype() if isinstance(array, jax.Array) else np.dtype(np.float64)
    return array.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype)


def as_real(name: str, value: Any) -> Any:
    """`as_numbers`, for what cannot be complex."""
    array = as_numbers(name, value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex, but must be real. Pass its real part, or its modulus.")
    return array


def _as_numpy(name: str, value: Any) -> np.ndarray:
    if np.ma.isMaskedArray(value) and not value.dtype.names:  # Records are refused below.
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


def _describe_text(name: str, value: Any) -> str:
    texts = [str(item) for item in np.asarray(value, object).flat if isinstance(item, str | bytes)]
    if commas := [
        text for text in texts if re.fullmatch(r"\s*[-+]?[\d.]*\d,\d+([eE][-+]?\d+)?\s*", text)
    ]:
        return (
            f"{name} holds text with commas in its numbers, such as {commas[0]!r}. Read the file "
            "with pandas.read_csv(..., decimal=','), or with thousands=',' if they group digits."
        )
    return (
        f"{name} holds text, such as {texts[0] if texts else ''!r}, but must be numeric. Convert "
        "it with float, or with pandas.to_numeric(..., errors='coerce') to make other words NaN."
    )


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"


def as_scalar(name: str, value: Any) -> Any:
    """`as_real`, for one number."""
    array = as_real(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. "
            "To run a batch, use jax.vmap or jaxfrac.sweep."
        )
    return array


def as_count(name: str, value: Any, low: int, high: int | None = None, hint: str = "") -> int:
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
    # In float64 there is room for a difference that cancels, as in (100.7 - 100) / 0.1.
    tolerance = min(abs(number) * (5e-7 if dtype == np.float32 else 1e-11), 0.01)
    whole = round(number, 0)
    return whole if abs(number - whole) <= tolerance else number


def show(value: Any) -> str:
    """A short form of a value, for messages and `repr`."""
    if isinstance(value, jax.core.Tracer):
        return "<traced>"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ("," if len(value) == 1 else "") + ")"
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        digits: Any = {"all": lambda number: f"{number:.12g}"}
        text = np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=digits)
        return " ".join(text.split())
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {show(item)}" for key, item in value.items()) + "}"
    return repr(value)


def as_kind(kind: str) -> bool:
    """Whether a derivative is Caputo's."""
    if kind not in ("caputo", "riemann-liouville"):
        raise ValueError(f"kind={kind!r} must be 'caputo' or 'riemann-liouville'.")
    return kind == "caputo"
