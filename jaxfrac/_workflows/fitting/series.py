"""Which observations follow one another, so that their noise may be correlated.

The same experiments may come as a dict, stacked in one x, or told apart by a column of x. Each
layout is cut into the same series here.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._tracing.values import array_module, frozen

_MIN_LENGTH = 5  # of a series, on average. Shuffled rows make runs of about 2.
_MAX_COLUMNS = 8  # Past this x is a table of features, and only the order of its rows counts.


class Ordering(NamedTuple):
    number: Array  # of the series that each point belongs to
    position: Array  # by which a series is put in order


def candidates(table: Array) -> list[Ordering]:
    """For several columns, any may be the one that the series run along. The residuals tell."""
    table, (count, columns) = frozen(table), table.shape
    if not count:
        return [Ordering(np.zeros(0, int), np.zeros(0))]  # type: ignore[arg-type]
    if columns == 1:
        return [Ordering(_runs(table[:, 0]), table[:, 0])]
    by_row = Ordering(np.zeros(count, int), np.arange(count, dtype=float))  # type: ignore[arg-type]
    return [by_row, *(along(table, k) for k in range(columns if columns <= _MAX_COLUMNS else 0))]


def _runs(x: Array) -> Array:
    """Stacked experiments show as long runs in one direction. Any other x is one series."""
    xp, steps = array_module(x), x[1:] - x[:-1]
    signs = (steps > 0).astype(int) - (steps < 0)
    signs = signs[xp.maximum.accumulate(xp.where(signs != 0, np.arange(len(signs)), 0))]
    turns = xp.append(False, signs[1:] * signs[:-1] < 0)[: len(signs)]
    # A jump back to the beginning is two turns, and begins one run.
    begins = turns & ~xp.append(False, turns[:-1])[: len(signs)]
    is_stacked = _MIN_LENGTH * (turns.sum() / 2 + 1) <= len(x)
    return xp.append(0, begins.cumsum()) * is_stacked


def count_distinct(table: Array | np.ndarray) -> Array:
    """In each column."""
    xp = array_module(table)
    return 1 + (xp.diff(xp.sort(table, axis=0), axis=0) > 0).sum(axis=0)


def along(table: Array | np.ndarray, column: Any) -> Ordering:
    """Along this column, with a series for each setting of those others that take few values."""
    xp = array_module(table)
    is_label = (_MIN_LENGTH * count_distinct(table) <= len(table)) & (
        np.arange(table.shape[1]) != column
    )
    labels = xp.where(is_label & xp.isfinite(table), table, 0.0)
    ranking = xp.lexsort(labels.T)
    is_new = (xp.diff(labels[ranking], axis=0) != 0).any(axis=1)
    return Ordering(xp.append(0, is_new.cumsum())[ranking.argsort()], xp.asarray(table[:, column]))
