"""Which observations follow one another, so that their noise may be correlated.

The same experiments may come as a dict, stacked in one x, or told apart by a column of x. Each of
those layouts is cut into the same series here. A table is x as real numbers, a row for each point.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._tracing.values import array_module, frozen

# A series must be this long on average to count as one. Shuffled rows make runs of about 2.
_MIN_LENGTH = 5
# An x with more columns is a table of features, and only the order of its rows counts.
_MAX_COLUMNS = 8


class Ordering(NamedTuple):
    """One way to divide the points into series, and to order each."""

    series: Array  # the number of the series that each point belongs to
    position: Array  # the key by which a series is sorted


def candidates(table: Array) -> list[Ordering]:
    """The plausible orderings: by row, or along any column. The residuals later choose one."""
    table, (count, columns) = frozen(table), table.shape
    if count and columns == 1:
        return [Ordering(_runs(table[:, 0]), table[:, 0])]
    by_row = Ordering(np.zeros(count, int), np.arange(count, dtype=float))  # type: ignore[arg-type]
    return [by_row, *(along(table, k) for k in range(columns) if count and columns <= _MAX_COLUMNS)]


def _runs(x: Array) -> Array:
    """Number the long monotone runs of x, which are stacked experiments. Any other x is one run."""
    xp, steps = array_module(x), x[1:] - x[:-1]
    signs = (steps > 0).astype(int) - (steps < 0)
    # A repeated x takes the direction of the step before it.
    signs = signs[xp.maximum.accumulate(xp.where(signs != 0, np.arange(len(signs)), 0))]
    turns = xp.append(False, signs[1:] * signs[:-1] < 0)[: len(signs)]
    # A jump back to the beginning is two turns, and begins one run.
    begins = turns & ~xp.append(False, turns[:-1])[: len(signs)]
    is_stacked = _MIN_LENGTH * (turns.sum() / 2 + 1) <= len(x)
    return xp.append(0, begins.cumsum()) * is_stacked


def count_distinct(table: Array) -> Array:
    """How many different values each column has."""
    xp = array_module(table)
    return 1 + (xp.diff(xp.sort(table, axis=0), axis=0) > 0).sum(axis=0)


def along(table: Array, column: int) -> Ordering:
    """Order by this column, with a series for each setting of the others that take few values."""
    xp, is_other = array_module(table), np.arange(table.shape[1]) != column
    is_label = (_MIN_LENGTH * count_distinct(table) <= len(table)) & is_other
    labels = xp.where(is_label & xp.isfinite(table), table, 0.0)
    ranking = xp.lexsort(labels.T)
    is_new = (xp.diff(labels[ranking], axis=0) != 0).any(axis=1)
    return Ordering(xp.append(0, is_new.cumsum())[ranking.argsort()], xp.asarray(table[:, column]))
