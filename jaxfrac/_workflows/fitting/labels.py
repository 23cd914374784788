"""Matching the labels of pandas and xarray, so that all that follows may go by position.

Rows are put in the order of x, and sigma in the layout of y. Labels that have nothing in common,
such as times and row numbers, say nothing about each other, so they are matched by position.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Number
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._solvers.reporting import warn
from .columns import Data, as_array, as_column, label

if TYPE_CHECKING:
    import pandas

Names: TypeAlias = tuple[Hashable, ...]
Shape: TypeAlias = tuple[int, ...]
Places: TypeAlias = list[int] | None
"""The indices that put an axis in order; None if it is to be left as it is."""

_MAX_SHOWN = 4


def _dims(values: Data) -> Names:
    """The names of a DataArray's axes."""
    return values.dims if hasattr(type(values), "get_axis_num") else ()


def _index(values: Data, axis: int) -> "pandas.Index | None":
    """The labels along an axis, if it has any."""
    if dims := _dims(values):
        return values.indexes.get(dims[axis]) if axis < len(dims) else None
    return values.axes[axis] if hasattr(type(values), "iloc") and axis < values.ndim else None


def _labels(values: Data, axis: int) -> Names:
    return () if (index := _index(values, axis)) is None else tuple(index)


def is_dataframe(values: Data) -> bool:
    return hasattr(type(values), "columns")


def table_columns(values: Data) -> Names:
    """The names of a table's columns. Any other value has none."""
    return tuple(values.columns) if is_dataframe(values) else _labels(values, 1)


def _take(values: Data, places: Places | int, axis: int = 0) -> Data:
    if places is None:
        return values
    by_position = values.iloc if hasattr(type(values), "iloc") else values
    return by_position[(slice(None),) * axis + (places,)]


def _show(labels: Sequence[Hashable]) -> str:
    return str(list(labels[:_MAX_SHOWN]))[:-1] + ", ..." * (len(labels) > _MAX_SHOWN) + "]"


def is_numbering(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are 0, 1, 2, ..., which pandas gives to anything that has no labels."""
    return all(isinstance(one, int) and one == k for k, one in enumerate(labels))


def _is_reordering(labels: Sequence[Hashable], wanted: Sequence[Hashable]) -> bool:
    """Whether both hold the same labels, once each."""
    return len(labels) == len(wanted) == len(set(wanted)) and set(labels) == set(wanted)


def _names_all(labels: Names, wanted: Names) -> bool:
    """Whether the labels are the `wanted` ones, and those are more than a default numbering."""
    return _is_reordering(labels, wanted) and not is_numbering(wanted)


def _find_places(name: str, labels: Names, other: str, wanted: Names, what: str) -> Places:
    """Where each `wanted` label lies among `labels`; None if they go by position."""
    if len(labels) != len(wanted) or labels == wanted or set(labels).isdisjoint(wanted):
        return None  # Unequal lengths are refused later, as they are for arrays.
    if _is_reordering(labels, wanted):
        places = {one: k for k, one in enumerate(labels)}
        return [places[one] for one in wanted]
    k = next(k for k, one in enumerate(labels) if one != wanted[k])
    warn(
        f"The {what} of {name} were matched to those of {other} by position, since their labels "
        f"overlap but do not pair off: at position {k} they are {labels[k]!r} and {wanted[k]!r}. "
        f"Take both from the same {what} of one table. If position is right, pass .to_numpy()."
    )
    return None


def _in_one_type(*indexes: "pandas.Index") -> Sequence["pandas.Index"]:
    """Convert the indexes so that a date equals its text, and a float its rounding to float32."""
    kinds = {one.dtype.kind for one in indexes}
    if indexes[0].dtype == indexes[1].dtype or any(one.nlevels > 1 for one in indexes):
        return indexes
    if kinds != {"f"} and "O" not in kinds:
        return indexes
    converted = [one.astype(np.float32 if kinds == {"f"} else str) for one in indexes]
    return converted if _is_reordering(*map(tuple, converted)) else indexes


def _find_rows(name: str, values: Data, other: str, leader: Data, axis: int = 0) -> Places:
    """The indices that put an axis of `values` in the order of the rows of `leader`.

    `name` and `other` are what a warning calls `values` and `leader`.
    """
    index, wanted = _index(values, axis), _index(leader, 0)
    if index is None or wanted is None:
        return None
    if index.nlevels > 1 and _is_reordering(index.names, wanted.names):
        index = index.reorder_levels(wanted.names)
    alike = _in_one_type(index, wanted)
    if alike[0].equals(alike[1]):
        return None
    pair = tuple(index), tuple(wanted)
    if is_numbering(pair[1]) and np.array_equal(index, leader):
        return None  # The labels are x's own values, so the positions agree.
    places = _find_places(name, tuple(alike[0]), other, tuple(alike[1]), "rows")
    if places and any(map(is_numbering, pair)):
        warn(
            f"The rows of {name}, {_show(pair[0])}, were matched by label to those of {other}, "
            f"{_show(pair[1])}. But 0, 1, 2, ... may be only pandas' default. If position is "
            f"right, pass {name}.to_numpy(); if the labels are, put both in one order, with .loc."
        )
    return places


def _has_along(table: Data, axis: int, wanted: Names) -> bool:
    """Whether the `wanted` labels run along this axis of the table, and not along the other."""
    along, across = (_labels(table, one) for one in (axis, 1 - axis))
    return _names_all(along, wanted) and not _is_reordering(across, wanted)


def upright(table: Data, rows: Names = (), columns: Names = ()) -> Data:
    """The table, transposed if its labels show these rows across it, or these columns down it."""
    if getattr(table, "ndim", 0) != 2:
        return table
    return table.T if _has_along(table, 1, rows) or _has_along(table, 0, columns) else table


def column_labels(columns: Iterable[Data]) -> Names:
    """The names of these Series or DataArrays, if each has one of its own."""
    names = tuple(getattr(one, "name", None) for one in columns)
    return names if None not in names and len(set(names)) == len(names) else ()


def in_order_of(columns: tuple[Data, ...], wanted: Names) -> tuple[Data, ...]:
    """The columns in the `wanted` order, if they have those names; otherwise as they are."""
    names = column_labels(columns)
    is_named = _names_all(names, wanted)
    return tuple(columns[names.index(one)] for one in wanted) if is_named else columns


def columns_like(name: str, table: Data, other: str, wanted: Names) -> Data:
    """A table with the `wanted` columns, in their order."""
    table = upright(table, columns=wanted)
    columns = table_columns(table)
    if wanted and set(wanted) < set(columns) and not is_numbering(wanted):
        return _take(table, [columns.index(one) for one in wanted], axis=1)
    return _take(table, _find_places(name, columns, other, wanted, "columns"), axis=1)


def has_row_labels(values: Data) -> bool:
    return _index(values, 0) is not None


def _first_labelled(parts: dict[str, Data]) -> tuple[str, Data]:
    """The name and the value of the first part that has row labels."""
    return next((part for part in parts.items() if has_row_labels(part[1])), ("", None))


def match_rows(parts: dict[str, Data]) -> list[Data]:
    """The parts, given by their names, with their rows in the order of the first labelled one."""
    first, leader = _first_labelled(parts)
    places = {name: _find_rows(name, one, first, leader) for name, one in parts.items()}
    if moved := [name for name in parts if places[name]]:
        for name, one in parts.items():
            if not has_row_labels(one) and np.ndim(one):
                raise ValueError(_describe_unlabelled(name, moved[0], first))
    return [_take(one, places[name]) for name, one in parts.items()]


def _labelled_by_itself(x: Data, y: Data) -> Data:
    """A pandas Index as x stands for its own labels, if y's rows have those."""
    is_index = hasattr(type(x), "get_indexer")
    return x.to_series() if is_index and _is_reordering(_labels(y, 0), tuple(x)) else x


def _describe_unlabelled(name: str, moved: str, first: str) -> str:
    return (
        f"The rows of {moved} are labelled in another order than those of {first}, and {name} has "
        "no labels, so it could follow either. Put all three in one order, or give it an index too."
    )


def match_observations(
    key: Hashable, columns: dict[str, Data], y: Data, sigma: Data
) -> tuple[Data, Data]:
    """One experiment's y in the order of x's `columns`, and its sigma in the layout of that y."""
    y_name, name = label("y", key), label("sigma", key)
    along_rows = [dim for one in columns.values() for dim in _dims(one)[:1] if dim in _dims(y)]
    if along_rows:
        given = y.transpose(along_rows[0], ...)
    else:
        given = upright(y, rows=_labels(_first_labelled(columns)[1], 0)) if table_columns(y) else y
    columns = {name: _labelled_by_itself(one, given) for name, one in columns.items()}
    *matched, y = match_rows(columns | {y_name: given})
    x_name, x = _first_labelled(dict(zip(columns, matched, strict=True)))
    rows = _first_labelled({y_name: y, x_name: x})

    def match(name: str, sigma: Data, shape: Shape) -> Data:
        """One array of sigma as numbers, with its axes and labels in the order of y's."""
        sigma = upright(sigma, columns=table_columns(y)) if len(shape) == 2 else sigma
        values: Data = as_column(name, 1.0 if sigma is None else sigma)
        axes = _axes_of_y(sigma, values.shape, y, shape)
        if y is not given and 0 in axes and _index(sigma, axes.index(0)) is None:
            raise ValueError(_describe_unlabelled(name, y_name, x_name))
        if not axes or not (has_row_labels(sigma) or _dims(sigma)):
            return values
        for k, axis in enumerate(axes):
            if axis:
                places = _find_places(name, _labels(sigma, k), y_name, _labels(y, axis), "columns")
            else:
                places = _find_rows(name, sigma, *rows, axis=k)
            values = _take(values, places, k)
        if axes == (0, 0):
            return values
        # Broadcast in full, sigma cannot be taken along the wrong axis of a square y.
        values = values.reshape(values.shape + (1,) * (len(shape) - len(axes)))
        return np.broadcast_to(np.moveaxis(values, range(len(axes)), axes), shape)

    shape = as_array(y_name, y).shape
    if not isinstance(sigma, Mapping):
        return y, match(name, sigma, shape)
    if not _is_reordering(list(sigma), names := table_columns(y)):
        raise ValueError(
            f"{name} has the keys {list(sigma)}, but {y_name} has "
            f"{f'the columns {list(names)}' if names else 'no keys or named columns'}. Give a "
            "dict with an entry for each experiment or for each column, or give an array."
        )
    return y, {one: match(label(name, one), sigma[one], shape[:1]) for one in names}


def _axes_of_y(sigma: Data, shape: Shape, y: Data, y_shape: Shape) -> tuple[int, ...]:
    """The axis of y that each axis of sigma runs along; none if the shapes do not fit."""
    # sigma may have one number per row, be a covariance matrix, or have one number per component or
    # per observation. The first choice that fits wins, so labels put theirs in front.
    choices = [(0,), (0, 0), tuple(range(1, len(y_shape))), tuple(range(len(y_shape)))]
    if shape == y_shape:
        choices.reverse()
    elif _names_all(table_columns(y), _labels(sigma, 0)):
        choices.insert(0, (1,))
    if set(_dims(sigma)) <= set(_dims(y)) and len(_dims(sigma)) == len(shape):
        choices.insert(0, tuple(map(_dims(y).index, _dims(sigma))))
    fitting = (axes for axes in choices if shape == sum((y_shape[k : k + 1] for k in axes), ()))
    return next(fitting, ())


def by_name(sigma: Data, names: Names, rows: set[int]) -> Data:
    """sigma as a dict, if it is a table or a Series that is labelled by `names`; else as it is.

    `rows` holds the experiments' lengths. A Series labelled 0, 1, 2, ... that is as long as every
    experiment is taken to have an entry for each row, and is left as it is.
    """
    if _is_reordering(columns := table_columns(sigma), names):
        return {one: _take(sigma, k, axis=1) for k, one in enumerate(columns)}
    labels = _labels(sigma, 0)
    if columns or not _is_reordering(labels, names):
        return sigma
    is_by_row = is_numbering(labels) and rows == {len(labels)}
    return sigma if is_by_row else {one: _take(sigma, k) for k, one in enumerate(labels)}


def _indexes(name: str, values: Data, axis: int) -> Iterator[tuple[str, "pandas.Index"]]:
    """The labels along this axis of the array that `values` make, even from within a list."""
    if not isinstance(values, list | tuple):
        if (index := _index(values, axis)) is not None:
            yield name, index
    elif axis and not all(issubclass(kind, Number) for kind in set(map(type, values))):
        for k, one in enumerate(values):
            yield from _indexes(label(name, k), one, axis - 1)


def warn_of_unlike_orders(parts: Mapping[str, Data], axis: int) -> None:
    """Warn if two parts have the same labels in different orders, and could not be matched.

    Both were matched by position to an array with no labels, so nothing says whose order is right.
    """
    seen: dict[frozenset[Hashable], tuple[str, pandas.Index]] = {}
    for name, index in (one for part in parts.items() for one in _indexes(*part, axis)):
        first, wanted = seen.setdefault(frozenset(index), (name, index))
        if not index.equals(wanted) and _is_reordering(index, wanted):
            what = "columns" if axis and name in parts else "rows"
            warn(
                f"The {what} of {name}, {_show(index)}, are those of {first} in another order, but "
                "both were taken by position. Put them in one order, with .loc. If position is "
                "right, pass .to_numpy()."
            )
            return
