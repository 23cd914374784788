"""x in any of the user's forms: an array, or several columns; for one experiment or many.

The dicts here are `OrderedDict`s, because JAX sorts the keys of a plain dict in a pytree, and
a model may rely on their order.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._tracing.pytrees import take
from ..._tracing.values import array_module, is_traced
from . import labels
from .columns import ONLY, Data, as_array, as_column, as_variable, label
from .labels import Names, is_dataframe, is_numbering


class ColumnSet(NamedTuple):
    """An x of several columns. The wrapper tells a dict of them from a dict of experiments."""

    given: tuple[Data, ...] | Mapping[Hashable, Data]

    @property
    def keyed(self) -> dict[Hashable, Data]:
        return dict(self.given if isinstance(self.given, Mapping) else enumerate(self.given))

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.keyed.values())).shape[:1]


Points = Array | ColumnSet
"""One experiment's x, once it is numbers."""


def parts_of(values: Data) -> Mapping[Hashable, Data]:
    """x or y by experiment. If it is not a dict, its one key is `ONLY`."""
    return values if isinstance(values, Mapping) else {ONLY: values}


def part_of(values: Data, key: Hashable) -> Data:
    """An experiment's own x or sigma, or the one that all share."""
    return values[key] if isinstance(values, Mapping) else values


def for_each(fn: Callable[[Hashable, Data], Data], x: Data) -> Data:
    """`fn(key, part)` for each experiment's own x, or for the one that all share."""
    if isinstance(x, Mapping):
        return OrderedDict((key, fn(key, one)) for key, one in x.items())
    return fn(ONLY, x)


def mark_columns(x: Data, y: Data) -> Data:
    """Wrap each x of several columns in a `ColumnSet`.

    A dict holds experiments if y is a dict too. A tuple of sequences holds rows if it is as long as
    y, and else columns.
    """

    def length(values: Data) -> int | None:
        return len(values) if isinstance(values, list | tuple) or np.ndim(values) else None

    def mark(one: Data, y: Data) -> Data:
        is_nested = isinstance(one, tuple) and any(length(item) is not None for item in one)
        is_split = isinstance(one, Mapping) or is_nested and len(one) != length(y)
        return ColumnSet(one) if is_split else one

    if isinstance(x, Mapping) and isinstance(y, Mapping):
        return for_each(lambda key, one: mark(one, y.get(key)), x)
    return mark(x, next(iter(parts_of(y).values()), None))


def split_table(x: Data) -> Data:
    """A DataFrame as its columns by name. Any other x is returned as it is."""
    return ColumnSet({name: x[name] for name in x.columns}) if is_dataframe(x) else x


def named_columns(name: str, x: Data) -> dict[str, Data]:
    """One experiment's columns, by their names in messages."""
    keyed = x.keyed if isinstance(x, ColumnSet) else {ONLY: x}
    return {label(name, key): one for key, one in keyed.items()}


def as_points(x: Data) -> Data:
    """Convert the result of `mark_columns` to arrays."""
    return for_each(lambda key, one: _as_points(label("x", key), one), x)


def _as_points(name: str, x: Data) -> Points:
    """Convert one experiment's x. In a `ColumnSet`, a single number stands for a whole column."""
    if not isinstance(x, ColumnSet):
        return as_column(name, x)
    matched = zip(x.keyed, labels.match_rows(named_columns(name, x)), strict=True)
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
    if not (isinstance(fitted, dict) and isinstance(x, Mapping)):
        return _like("x", x, fitted, tables.get(ONLY, ()))

    def like(key: Hashable, one: Data) -> Data:
        known = key if key in fitted else next(iter(fitted))
        return _like(label("x", key), one, fitted[known], tables[known])

    return for_each(like, _ordered_like(x, fitted))


def _like(name: str, x: Data, fitted: Data, table: Names) -> Data:
    """One experiment's new x, in the form of `fitted`, whose columns had the names `table`."""
    if isinstance(fitted, ColumnSet):
        return _as_points(name, _columns_like(name, x, fitted, table))
    width = fitted.shape[1] if np.ndim(fitted) == 2 else None
    if _has_keys(x, table) and (isinstance(x, Mapping) or x.ndim == 1):
        x = tuple(x[key] for key in table)
    elif isinstance(x, Mapping):
        return for_each(lambda key, one: as_column(label(name, key), one), x)
    elif not _holds_columns(x, width, table):
        points = as_column(name, labels.columns_like(name, x, "the fitted x", table))
        if points.ndim == 2 and len(points) == width != points.shape[1]:
            raise ValueError(
                f"{name} has shape {points.shape}, but the fitted x had {width} columns. Give a "
                "row for each point, as with its transpose."
            )
        return points
    columns = _as_points(name, ColumnSet(labels.in_order_of(x, table)))
    return as_column(name, as_table(jax.tree.map(lambda one: one.reshape(-1), columns)))


def _has_keys(x: Data, keys: Names) -> bool:
    """Whether the keys name entries of a dict, columns of a DataFrame, or items of its row."""
    return hasattr(x, "keys") and not is_numbering(keys) and set(keys) <= set(x.keys())


def _holds_columns(x: Data, width: int | None, names: Names) -> bool:
    """Whether x is a tuple of `width` columns. If it could be rows, its names must match."""
    if not isinstance(x, tuple) or len(x) != width:
        return False
    is_named = not is_numbering(names) and set(labels.column_labels(x)) == set(names)
    return is_named or any(np.shape(one) not in ((), (width,)) for one in x)


def _columns_like(name: str, x: Data, fitted: ColumnSet, names: Names) -> ColumnSet:
    """x as the columns of `fitted`. If those were a tuple of Series, `names` has their names."""
    keys, is_dict = tuple(fitted.keyed), isinstance(fitted.given, Mapping)
    if isinstance(x, tuple):
        return ColumnSet(labels.in_order_of(x, keys if is_dict else names))
    if is_dict and isinstance(x, Mapping):
        return ColumnSet(_ordered_like(x, keys))
    if is_dict and hasattr(x, "keys") and set(keys) <= set(x.keys()):
        return ColumnSet({key: x[key] for key in keys})
    if not is_dict and _has_keys(x, names):
        return ColumnSet(tuple(x[key] for key in names))
    if isinstance(x, Mapping) and set(x) == set(keys):
        return ColumnSet(tuple(x[key] for key in keys))
    if isinstance(x, Mapping) or is_dataframe(x):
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
        if isinstance(one, ColumnSet):
            return labels.column_labels(one.keyed.values())
        return labels.table_columns(one)

    return tuple((key, names(one)) for key, one in parts_of(x).items())


def as_given(x: Data) -> Data:
    """x as the model takes it: with plain dicts, and no `ColumnSet`."""
    x = x.given if isinstance(x, ColumnSet) else x
    return {key: as_given(one) for key, one in x.items()} if isinstance(x, dict) else x


def as_table(x: Points) -> Array:
    """One experiment's x as a real matrix, with a row for each point, and NaN where masked.

    A complex column is replaced by its modulus.
    """
    parts = [abs(one) if np.iscomplexobj(one) else one * 1.0 for one in jax.tree.leaves(x)]
    parts = [one.filled(np.nan) if np.ma.isMaskedArray(one) else one for one in parts]
    parts = [one.reshape(len(one), math.prod(one.shape[1:])) for one in parts]
    return array_module(parts).concatenate(parts, axis=1)


def any_in_row(flags: np.ndarray) -> np.ndarray:
    """For each point, whether any of its components is flagged."""
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def masked_rows(x: Points) -> np.ndarray:
    """The rows where a column of integers has a gap, which is masked since it cannot be NaN."""
    masks = [np.ma.getmaskarray(one) for one in jax.tree.leaves(x) if np.ma.isMaskedArray(one)]
    return np.any([np.zeros(x.shape[:1], bool), *map(any_in_row, masks)], axis=0)


def fill_gaps(x: Points, gaps: np.ndarray) -> Points:
    """Make each row in `gaps` repeat the one before, so the model stays finite and x in order.

    Gaps at the beginning take the first complete row.
    """
    if not gaps.any():
        return x
    rows = np.maximum.accumulate(np.where(gaps, np.argmin(gaps), np.arange(len(gaps))))
    x = take(x, rows)
    return jax.tree.map(lambda one: one.filled(0) if np.ma.isMaskedArray(one) else one, x)


def find_gaps(x: Points) -> np.ndarray:
    """The rows that are masked or not finite. If x is traced, only the masked ones are known."""
    return masked_rows(x) if is_traced(x) else any_in_row(~np.isfinite(as_table(x)))
