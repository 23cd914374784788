"""x as people have it: an array, or several columns; for one experiment, or a dict of them.

Its dicts are ordered ones. JAX sorts the keys of any other, and a model may rely on their order.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._tracing.values import array_module, is_traced
from .columns import ONLY, Data, as_array, as_column, as_variable, label
from .labels import (
    Names,
    column_labels,
    columns_like,
    in_order_of,
    is_numbering,
    match_rows,
    table_columns,
)


class ColumnSet(NamedTuple):
    """An x of several columns. The wrapper tells a dict of them from a dict of experiments."""

    given: tuple[Any, ...] | Mapping[Any, Any]

    @property
    def keyed(self) -> dict[Hashable, Data]:
        return dict(self.given if isinstance(self.given, Mapping) else enumerate(self.given))

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.keyed.values())).shape[:1]


def part_of(values: Any, key: Any) -> Any:
    """An experiment's own x or sigma, or the one that all share."""
    return values[key] if isinstance(values, Mapping) else values


def for_each(fn: Callable[[Hashable, Data], Data], x: Data) -> Data:
    """`fn(key, part)` for each experiment's own x, or for the one that all share."""
    if isinstance(x, Mapping):
        return OrderedDict((key, fn(key, one)) for key, one in x.items())
    return fn(ONLY, x)


def mark_columns(x: Data, y: Data) -> Data:
    """A dict holds experiments if y does. A tuple as long as y holds rows, and else columns."""

    def length(values: Data) -> int | None:
        return len(values) if isinstance(values, list | tuple) or np.ndim(values) else None

    def mark(one: Data, y: Data) -> Data:
        is_nested = isinstance(one, tuple) and any(length(item) is not None for item in one)
        is_split = isinstance(one, Mapping) or is_nested and len(one) != length(y)
        return ColumnSet(one) if is_split else one

    if not isinstance(y, Mapping):
        return mark(x, y)
    if isinstance(x, Mapping):
        return for_each(lambda key, one: mark(one, y.get(key)), x)
    return mark(x, next(iter(y.values()), None))


def split_table(x: Data) -> Data:
    """A table as its columns by name. Anything else stays."""
    return ColumnSet({name: x[name] for name in x.columns}) if hasattr(type(x), "columns") else x


def named_columns(name: str, x: Data) -> dict[str, Data]:
    """One experiment's columns, by their names in messages."""
    keyed = x.keyed if isinstance(x, ColumnSet) else {ONLY: x}
    return {label(name, key): one for key, one in keyed.items()}


def as_points(x: Data) -> Data:
    """Numbers, from the result of `mark_columns`."""
    return for_each(lambda key, one: _as_points(label("x", key), one), x)


def _as_points(name: str, x: Data) -> Data:
    """A single number stands for a whole column."""
    if not isinstance(x, ColumnSet):
        return as_column(name, x)
    matched = zip(x.keyed, match_rows(named_columns(name, x)), strict=True)
    columns = OrderedDict((key, as_variable(label(name, key), one)) for key, one in matched)
    lengths = {key: len(one) for key, one in columns.items() if one.ndim}
    if not columns or len(set(lengths.values())) > 1:
        raise ValueError(f"{name} has columns of the lengths {lengths}. Give each a row per point.")
    for key in columns.keys() - lengths if lengths else ():
        columns[key] = columns[key].repeat(max(lengths.values()))
    return ColumnSet(columns if isinstance(x.given, Mapping) else tuple(columns.values()))


def as_points_like(x: Data, fitted: Data, tables: Mapping[Hashable, Names]) -> Data:
    """New points, in the form and with the order of keys of those that were fitted.

    `tables` has the names of each experiment's columns, which arrays and tuples do not keep.
    """
    if isinstance(fitted, dict) and isinstance(x, Mapping):
        first = next(iter(fitted))

        def like(key: Hashable, one: Data) -> Data:
            known = key if key in fitted else first
            return _like(label("x", key), one, fitted[known], tables[known])

        return for_each(like, _ordered_like(x, fitted))
    return _like("x", x, fitted, tables.get(ONLY, ()))


def _like(name: str, x: Data, fitted: Data, table: Names) -> Data:
    if isinstance(fitted, ColumnSet):
        return _as_points(name, _columns_like(name, x, fitted, table))
    width = fitted.shape[1] if np.ndim(fitted) == 2 else None
    if _has_keys(x, table) and (isinstance(x, Mapping) or x.ndim == 1):
        x = tuple(x[key] for key in table)
    elif isinstance(x, Mapping):
        return for_each(lambda key, one: as_column(label(name, key), one), x)
    elif not _holds_columns(x, width, table):
        points = as_column(name, columns_like(name, x, "the fitted x", table))
        if points.ndim == 2 and len(points) == width != points.shape[1]:
            raise ValueError(
                f"{name} has shape {points.shape}, but the fitted x had {width} columns. Give a "
                "row for each point, as with its transpose."
            )
        return points
    columns = _as_points(name, ColumnSet(in_order_of(x, table)))
    return as_column(name, as_table(jax.tree.map(lambda one: one.reshape(-1), columns)))


def _has_keys(x: Data, keys: Names) -> bool:
    """Whether these name entries of a dict, columns of a DataFrame, or items of one of its rows."""
    return hasattr(x, "keys") and not is_numbering(keys) and set(keys) <= set(x.keys())


def _holds_columns(x: Data, width: int | None, names: Names) -> bool:
    """Whether this is a tuple of that many columns. One that could be rows too needs names."""
    if not isinstance(x, tuple) or len(x) != width:
        return False
    is_named = not is_numbering(names) and set(column_labels(x)) == set(names)
    return is_named or any(np.shape(one) not in ((), (width,)) for one in x)


def _columns_like(name: str, x: Data, fitted: ColumnSet, names: Names) -> ColumnSet:
    """`names` are those of the Series in a tuple that was fitted."""
    keys, is_dict = tuple(fitted.keyed), isinstance(fitted.given, Mapping)
    if isinstance(x, tuple):
        return ColumnSet(in_order_of(x, keys if is_dict else names))
    if is_dict and isinstance(x, Mapping):
        return ColumnSet(_ordered_like(x, keys))
    if is_dict and hasattr(x, "keys") and set(keys) <= set(x.keys()):
        return ColumnSet({key: x[key] for key in keys})
    if not is_dict and _has_keys(x, names):
        return ColumnSet(tuple(x[key] for key in names))
    if isinstance(x, Mapping) and set(x) == set(keys):
        return ColumnSet(tuple(x[key] for key in keys))
    if isinstance(x, Mapping) or hasattr(type(x), "columns"):
        found = f"has the columns {list(x)}"
    elif not is_dict and (points := as_array(name, x)).shape[:1] == (len(keys),):
        return ColumnSet(tuple(points))
    else:
        found = f"is one array, of shape {np.shape(x)}"
    had = f"the columns {list(keys)}" if is_dict else f"a tuple of {len(keys)} columns"
    raise ValueError(f"{name} {found}, but the fit had {had}. Pass the same.")


def _ordered_like(x: Mapping[Hashable, Data], keys: Iterable[Hashable]) -> dict[Hashable, Data]:
    return {key: x[key] for key in [*keys, *x] if key in x}


def table_names(x: Data) -> tuple[tuple[Hashable, Names], ...]:
    """The `tables` of `as_points_like`, from the result of `mark_columns`."""

    def names(one: Data) -> Names:
        is_split = isinstance(one, ColumnSet)
        return column_labels(list(one.keyed.values())) if is_split else table_columns(one)

    parts = x if isinstance(x, Mapping) else {ONLY: x}
    return tuple((key, names(one)) for key, one in parts.items())


def as_given(x: Any) -> Any:
    """As the model takes it."""
    x = x.given if isinstance(x, ColumnSet) else x
    return {key: as_given(one) for key, one in x.items()} if isinstance(x, dict) else x


def as_table(x: Any) -> Any:
    """Real numbers, with a row for each point. What is masked is NaN."""
    arrays = list(x.keyed.values()) if isinstance(x, ColumnSet) else [x]
    parts = [abs(one) if np.iscomplexobj(one) else one * 1.0 for one in arrays]
    parts = [one.filled(np.nan) if np.ma.isMaskedArray(one) else one for one in parts]
    return array_module(parts).concatenate(
        [one.reshape(len(one), math.prod(one.shape[1:])) for one in parts], axis=1
    )


def any_in_row(flags: Any) -> Any:
    """For each point, whether any of its components is flagged."""
    return flags.any(axis=tuple(range(1, flags.ndim)))


def masked_rows(x: Data) -> np.ndarray:
    """Where a column of whole numbers has a gap. Unlike NaN, its stand-in would not show."""
    masks = [any_in_row(one.mask) for one in jax.tree.leaves(x) if np.ma.isMaskedArray(one)]
    return np.any([np.zeros(x.shape[:1], bool), *masks], axis=0)


def fill_gaps(x: Data, gaps: np.ndarray) -> Data:
    """Each of these rows repeats the one before. The model stays finite, and x stays in order."""
    if not gaps.any():
        return x
    rows = np.maximum.accumulate(np.where(gaps, np.argmin(gaps), np.arange(len(gaps))))
    return jax.tree.map(
        lambda one: one.filled(0) if np.ma.isMaskedArray(one) else one, rows_of(x, rows)
    )


def find_gaps(x: Data) -> np.ndarray:
    """The rows that are not finite, as far as that is known."""
    return masked_rows(x) if is_traced(x) else any_in_row(~np.isfinite(as_table(x)))


def rows_of(x: Any, rows: Any) -> Any:
    return jax.tree.map(lambda column: column[rows], x)
