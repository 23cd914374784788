"""x as people have it: an array, or several columns; for one experiment, or a dict of them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._tracing.values import array_module, is_traced
from ..._types.inputs import as_numbers

ONLY = None
"""The name of the one experiment, when y is not a dict."""


class Columns(NamedTuple):
    """An x of several columns. The wrapper tells a dict of them from a dict of experiments."""

    given: tuple[Any, ...] | dict[Any, Any]

    @property
    def arrays(self) -> list[Any]:
        return list(self.given.values() if isinstance(self.given, dict) else self.given)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[0].shape[:1]


def label(name: str, key: Any) -> str:
    """Such as y, or y['warm']."""
    return name if key is ONLY else f"{name}[{key!r}]"


def part_of(values: Any, key: Any) -> Any:
    """An experiment's own x or sigma, or the one that all share."""
    return values[key] if isinstance(values, Mapping) else values


def as_column(name: str, values: Any) -> Any:
    """An array with one row per point; a column of shape (n, 1) becomes (n,)."""
    array = as_numbers(name, values)
    return array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array


def as_points(x: Any, y: Any) -> Any:
    """A dict holds experiments if y does. A tuple as long as y holds rows, and else columns."""
    if isinstance(x, Mapping) and isinstance(y, dict):
        return {key: _read(label("x", key), one, y.get(key)) for key, one in x.items()}
    return _read("x", x, next(iter(y.values()), None) if isinstance(y, dict) else y)


def _read(name: str, x: Any, y: Any) -> Any:
    has_columns = isinstance(x, tuple) and (len(x),) != np.shape(y)[:1] and any(map(np.ndim, x))
    return _as_columns(name, x) if has_columns or isinstance(x, Mapping) else as_column(name, x)


def as_points_like(x: Any, fitted: Any, name: str = "x") -> Any:
    """New points, in the form of those that were fitted."""
    if isinstance(fitted, Columns) and isinstance(x, tuple | Mapping):
        return _as_columns(name, x)
    if not isinstance(x, Mapping):
        return as_column(name, x)
    first = next(iter(fitted.values())) if isinstance(fitted, dict) else None
    return {key: as_points_like(one, first, label(name, key)) for key, one in x.items()}


def _as_columns(name: str, x: tuple[Any, ...] | Mapping[Any, Any]) -> Columns:
    """A single number stands for a whole column."""
    columns = {}
    for key, one in x.items() if isinstance(x, Mapping) else enumerate(x):
        column, given = as_column(label(name, key), one), one if is_traced(one) else np.asarray(one)
        is_whole = getattr(given, "dtype", column.dtype).kind in "iub"
        columns[key] = given.reshape(column.shape) if is_whole else column
    lengths = {key: len(one) for key, one in columns.items() if one.ndim}
    if not columns or len(set(lengths.values())) > 1:
        raise ValueError(f"{name} has columns of the lengths {lengths}. Give each a row per point.")
    for key in columns.keys() - lengths if lengths else ():
        columns[key] = array_module(columns[key]).full(max(lengths.values()), columns[key])
    return Columns(columns if isinstance(x, Mapping) else tuple(columns.values()))


def as_given(x: Any) -> Any:
    """As the model takes it."""
    if isinstance(x, dict):
        return {key: as_given(one) for key, one in x.items()}
    return x.given if isinstance(x, Columns) else x


def as_table(x: Any) -> Any:
    """Real numbers, with a row for each point."""
    arrays = x.arrays if isinstance(x, Columns) else [x]
    parts = [abs(one) if np.iscomplexobj(one) else one * 1.0 for one in arrays]
    return array_module(parts).concatenate(
        [one.reshape(len(one), math.prod(one.shape[1:])) for one in parts], axis=1
    )


def rows_of(x: Any, rows: Any) -> Any:
    return jax.tree.map(lambda column: column[rows], x)
