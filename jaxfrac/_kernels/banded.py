"""Banded matrices, kept as bands[k, i] = A[i, i + k - b] for a bandwidth b."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.sharding import vary_alike

_MIN_BLOCK = 16  # Smaller blocks spend their time in the loop, and not in products.
_MAX_UNROLLED = 11  # bands; more would cost more to compile than they save


def bands_of(times: Callable[[Array], Array], size: int, bandwidth: int) -> Array:
    """The bands of a matrix from 2b + 1 products, since columns that far apart share no row."""
    width, rows = 2 * bandwidth + 1, np.arange(size)
    products = jax.vmap(times)(jnp.asarray(rows % width == np.arange(width)[:, None], float))
    columns = rows + np.arange(width)[:, None] - bandwidth
    bands = jnp.take_along_axis(products, columns % width, axis=0)
    return jnp.where((columns >= 0) & (columns < size), bands, 0.0)


def neighbours(rows: Array, bandwidth: int) -> Array:
    """[k, i] = rows[i + k - b]."""
    return _padded(rows, bandwidth)[np.arange(2 * bandwidth + 1)[:, None] + np.arange(len(rows))]


def _padded(rows: Array, bandwidth: int) -> Array:
    return jnp.pad(rows, [(bandwidth, bandwidth)] + [(0, 0)] * (rows.ndim - 1))


def banded_product(bands: Array, vector: Array) -> Array:
    """A·vector = Σ_k bands[k, i]·vector[i + k - b]. Further axes hold further matrices."""
    bandwidth = len(bands) // 2
    if len(bands) > _MAX_UNROLLED:
        return jnp.sum(bands * neighbours(vector, bandwidth), axis=0)
    # XLA sums over a short axis ten times slower than it adds arrays.
    padded = _padded(vector, bandwidth)
    return functools.reduce(jnp.add, (a * padded[k : k + len(a)] for k, a in enumerate(bands)))


def factorise_bands(bands: Array) -> "BandFactors":
    """What solves systems with this matrix."""
    return Tridiagonal(bands) if len(bands) == 3 else BlockTridiagonal.of(bands)


class Tridiagonal(NamedTuple):
    bands: Array

    def solve(self, b: Array) -> Array:
        below, diagonal, above = self.bands
        return lax.linalg.tridiagonal_solve(below, diagonal, above, b[:, None])[:, 0]

    def solve_transposed(self, b: Array) -> Array:
        below, diagonal, above = self.bands
        transposed = jnp.stack([jnp.roll(above, 1), diagonal, jnp.roll(below, -1)])
        return Tridiagonal(transposed).solve(b)


class BlockTridiagonal(NamedTuple):
    """Block elimination: S_k = D_k - L_k·S_(k-1)⁻¹·U_(k-1). Each field has one matrix per block."""

    lower: Array  # L
    inverses: Array  # S⁻¹
    upper: Array  # S⁻¹·U

    @classmethod
    def of(cls, bands: Array) -> "BlockTridiagonal":
        bandwidth, size = len(bands) // 2, bands.shape[1]
        block = max(bandwidth, _MIN_BLOCK)
        # Rows of the identity fill the last block.
        filler = np.repeat(np.eye(len(bands))[bandwidth][:, None], -size % block, axis=1)
        rows = jnp.concatenate([bands, filler], axis=1).T.reshape(-1, block, len(bands))
        band = np.arange(-block, 2 * block) - np.arange(block)[:, None] + bandwidth
        inside = (band >= 0) & (band < len(bands))
        strips = jnp.where(inside, rows[:, np.arange(block)[:, None], band * inside], 0.0)
        lower, diagonal, upper = jnp.split(strips, 3, axis=2)

        def eliminate(above: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            inverse = jnp.linalg.inv(row[1] - row[0] @ above)
            return inverse @ row[2], (inverse, inverse @ row[2])

        start = vary_alike(jnp.zeros((block, block)), bands)
        return cls(lower, *lax.scan(eliminate, start, (lower, diagonal, upper))[1])

    def solve(self, b: Array) -> Array:
        def down(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, inverse, part = row
            return (inverse @ (part - lower @ above),) * 2

        def up(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            upper, part = row
            return (part - upper @ below,) * 2

        count, block, _ = self.lower.shape
        parts = jnp.pad(b, (0, count * block - len(b))).reshape(count, block)
        start = vary_alike(jnp.zeros(block), parts)
        _, parts = lax.scan(down, start, (self.lower, self.inverses, parts))
        _, parts = lax.scan(up, start, (self.upper, parts), reverse=True)
        return parts.reshape(-1)[: len(b)]

    def solve_transposed(self, b: Array) -> Array:
        return jax.vjp(self.solve, b)[1](b)[0]


BandFactors = Tridiagonal | BlockTridiagonal
