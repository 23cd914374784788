"""The few operations of a fit that NumPy and JAX spell differently.

The rest of `fitting/` is written once, on `array_module`. Outside `jit` a fit runs in NumPy, so
that only the model is compiled.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from ..._tracing.values import array_module, is_traced


def update_rows(rows: Array, chosen: Array, fn: Callable[[Array | int, Array], Array]) -> Array:
    """Replace row k by `fn(k, row)` where `chosen[k]`. `fn` does not run on the other rows."""

    def update(k: Array, rows: Array) -> Array:
        return rows.at[k].set(lax.cond(chosen[k], fn, lambda _, row: row, k, rows[k]))

    if is_traced((rows, chosen)):
        return lax.fori_loop(0, len(rows), update, rows)
    new = [fn(k, row) if chosen[k] else row for k, row in enumerate(rows)]
    return array_module(new).stack(new) if chosen.any() else rows


def sum_into(places: Array, rows: Array) -> Array:
    """sums[i] = Σ rows[k], over the k with places[k] = i."""
    sums = array_module(places, rows).zeros_like(rows)
    if isinstance(sums, jnp.ndarray):
        return sums.at[places].add(rows)
    np.add.at(sums, places, rows)
    return sums


def discounted_sums(rows: Array, links: Array) -> Array:
    """Solve sums[i] = links[i]·(sums[i - 1] + rows[i - 1]), where links[0] = 0."""

    def advance(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] * total + row[0], row[1] * total

    if is_traced((rows, links)):
        return lax.scan(advance, 0 * rows[0], (rows, links))[1]
    # The recurrence is bidiagonal. A band of zeros above it selects LAPACK's tridiagonal solver.
    bands = np.stack([0 * links, np.ones(len(links)), -np.roll(links, -1)])
    b = links[:, None] * np.roll(rows, 1, axis=0)
    return scipy.linalg.solve_banded((1, 1), bands, b, check_finite=False)
