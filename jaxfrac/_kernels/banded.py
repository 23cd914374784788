"""Banded matrices: their storage, their products and their linear systems.

A matrix A of bandwidth p has A[i, j] = 0 wherever |i - j| > p. It is stored by diagonals,

    bands[k, i] = A[i, i + k - p],    k = 0, ..., 2p,

with zeros for the columns that lie outside A. Cut into blocks of at least p rows, A is block
tridiagonal, with blocks L_k, D_k and U_k in row k. Block Gaussian elimination then solves A·x = b:

    S_k = D_k - L_k·S_(k-1)⁻¹·U_(k-1),
    y_k = S_k⁻¹·(b_k - L_k·y_(k-1)),    x_k = y_k - S_k⁻¹·U_k·x_(k+1).

Rows are exchanged within a block, but not between blocks.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.sharding import vary_alike

# With fewer rows in a block, the loop over the blocks costs more than their products.
_MIN_BLOCK = 16
# A sum over more bands than this costs more to compile, if unrolled, than it saves.
_MAX_UNROLLED = 11


def bands_of(times: Callable[[Array], Array], size: int, bandwidth: int) -> Array:
    """The bands of A, from 2p + 1 products `times(v)` = A·v.

    Columns that are 2p + 1 apart share no row, so one product finds them all (Curtis, Powell and
    Reid, J. Inst. Math. Appl. 13, 1974).
    """
    width, rows = 2 * bandwidth + 1, np.arange(size)
    products = jax.vmap(times)(jnp.asarray(rows % width == np.arange(width)[:, None], float))
    columns = rows + np.arange(width)[:, None] - bandwidth
    bands = jnp.take_along_axis(products, columns % width, axis=0)
    return jnp.where((columns >= 0) & (columns < size), bands, 0.0)


def neighbours(rows: Array, bandwidth: int) -> Array:
    """The array whose entry [k, i] is rows[i + k - p], or 0 where there is no such row."""
    return _padded(rows, bandwidth)[np.arange(2 * bandwidth + 1)[:, None] + np.arange(len(rows))]


def _padded(rows: Array, bandwidth: int) -> Array:
    return jnp.pad(rows, [(bandwidth, bandwidth)] + [(0, 0)] * (rows.ndim - 1))


def banded_product(bands: Array, vector: Array) -> Array:
    """(A·vector)[i] = Σ_k bands[k, i]·vector[i + k - p]. Further axes hold further matrices."""
    bandwidth = len(bands) // 2
    if len(bands) > _MAX_UNROLLED:
        return jnp.sum(bands * neighbours(vector, bandwidth), axis=0)
    # XLA sums over a short axis ten times slower than it adds arrays.
    padded = _padded(vector, bandwidth)
    return functools.reduce(jnp.add, (a * padded[k : k + len(a)] for k, a in enumerate(bands)))


def factorise_bands(bands: Array) -> "BandFactors":
    """An object whose `solve(b)` is A⁻¹·b, and whose `solve_transposed(b)` is A⁻ᵀ·b."""
    return Tridiagonal(bands) if len(bands) == 3 else BlockTridiagonal.of(bands)


class Tridiagonal(NamedTuple):
    """A matrix of bandwidth 1, which JAX solves directly, with no stored factors."""

    bands: Array

    def solve(self, b: Array) -> Array:
        below, diagonal, above = self.bands
        return lax.linalg.tridiagonal_solve(below, diagonal, above, b[:, None])[:, 0]

    def solve_transposed(self, b: Array) -> Array:
        below, diagonal, above = self.bands
        transposed = jnp.stack([jnp.roll(above, 1), diagonal, jnp.roll(below, -1)])
        return Tridiagonal(transposed).solve(b)


class BlockTridiagonal(NamedTuple):
    """The factors of the block elimination. Each field has one matrix for each block."""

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
        # Entry [i, j] of the strip [L_k, D_k, U_k] lies on the diagonal band[i, j].
        band = np.arange(-block, 2 * block) - np.arange(block)[:, None] + bandwidth
        inside = (band >= 0) & (band < len(bands))
        strips = jnp.where(inside, rows[:, np.arange(block)[:, None], band * inside], 0.0)
        lower, diagonal, upper = jnp.split(strips, 3, axis=2)

        def eliminate(above: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            lower, diagonal, upper = row
            inverse = jnp.linalg.inv(diagonal - lower @ above)
            return inverse @ upper, (inverse, inverse @ upper)

        start = vary_alike(jnp.zeros((block, block)), bands)
        return cls(lower, *lax.scan(eliminate, start, (lower, diagonal, upper))[1])

    def solve(self, b: Array) -> Array:
        def forward(above: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            lower, inverse, part = row
            return (inverse @ (part - lower @ above),) * 2

        def backward(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            upper, part = row
            return (part - upper @ below,) * 2

        count, block, _ = self.lower.shape
        parts = jnp.pad(b, (0, count * block - len(b))).reshape(count, block)
        start = vary_alike(jnp.zeros(block), parts)
        _, y = lax.scan(forward, start, (self.lower, self.inverses, parts))
        _, x = lax.scan(backward, start, (self.upper, y), reverse=True)
        return x.reshape(-1)[: len(b)]

    def solve_transposed(self, b: Array) -> Array:
        # `solve` is linear, so its reverse derivative at any point is A⁻ᵀ.
        return jax.vjp(self.solve, b)[1](b)[0]


BandFactors = Tridiagonal | BlockTridiagonal
