"""Converting one of the user's arrays to numbers.

A gap is a missing entry. It becomes NaN, or a masked entry in an array of integers.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from ..._tracing.values import is_traced
from ..._types.inputs import as_numbers

Data: TypeAlias = Any
"""The user's x, y or sigma, or a part of one: numbers, arrays or tables, in lists, tuples or dicts.

pandas and xarray are optional, so their objects are recognised by their attributes.
"""

ONLY = None
"""The name of the one experiment, when y is not a dict."""


def label(name: str, key: Hashable) -> str:
    """The name of an argument's part in a message, such as y or y['warm']."""
    return name if key is ONLY else f"{name}[{key!r}]"


def as_array(name: str, values: Data) -> Array:
    """`as_numbers`, which also sees the masks within a list. NumPy would drop those."""
    return as_numbers(name, _with_gaps(values) if isinstance(values, list | tuple) else values)


def _with_gaps(values: Data) -> Data:
    """The values as nested lists, with None for each masked entry."""
    if isinstance(values, list | tuple):
        kinds = set(map(type, values))
        is_nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds)
        return list(map(_with_gaps, values)) if is_nested else values
    return values.tolist() if np.ma.isMaskedArray(values) else values


def as_column(name: str, values: Data) -> Array:
    """An array with one row per point; a column of shape (n, 1) becomes (n,)."""
    array = as_array(name, values)
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def as_variable(name: str, values: Data) -> Data:
    """`as_column`, but integers and booleans keep their type, so that a model can index by them."""
    column = as_column(name, values)
    if is_traced(column):
        is_whole = getattr(values, "dtype", column.dtype).kind in "iub"
        return values.reshape(column.shape) if is_whole else column
    if (gaps := np.isnan(column)).any():
        known = np.array(np.array(_with_gaps(values), object).reshape(gaps.shape)[~gaps].tolist())
        given: np.ndarray = np.ma.masked_all(column.shape, known.dtype)
        given[~gaps] = known
    else:
        given = np.asarray(values).reshape(column.shape)
    return given if given.dtype.kind in "iub" else column
