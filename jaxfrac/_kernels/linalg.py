"""Dense factorisations that are safe to batch. They are frozen: `implicit` gives derivatives."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy.linalg
from jax import Array, lax

from .._tracing.batching import serial_on_cpu
from .._tracing.cache import compiled
from .._tracing.implicit import linear_solve
from .._tracing.pytrees import all_finite
from .._tracing.values import array_module, is_traced
from .powers import largest, nonzero

# Before jaxlib 0.11.1 a batched LAPACK call waits on the thread pool from inside it, so two
# independent calls can deadlock a small machine.
BATCHES_HANG = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3])) < (0, 11, 1)


def batch_safely(fn: Callable[..., Any], columns: bool = False) -> Callable[..., Any]:
    """Give LAPACK one matrix at a time, only where batches can hang."""
    return serial_on_cpu(fn, columns) if BATCHES_HANG else fn


def _triangular(matrix: Array, b: Array, **options: bool) -> Array:
    return lax.linalg.triangular_solve(matrix, b, left_side=True, **options)


@batch_safely
def _lu(matrix: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


@functools.partial(batch_safely, columns=True)
def _lu_solve(factors: Array, b: Array) -> Array:
    return _triangular(factors, _triangular(factors, b, lower=True, unit_diagonal=True))


@functools.partial(batch_safely, columns=True)
def _lu_solve_transposed(factors: Array, b: Array) -> Array:
    upper = _triangular(factors, b, transpose_a=True)
    return _triangular(factors, upper, lower=True, unit_diagonal=True, transpose_a=True)


class LU(NamedTuple):
    """A square matrix, factorised. A side may have any shape, and several may be stacked."""

    factors: Array
    permutation: Array
    row_scale: Array | None

    @classmethod
    def of(cls, matrix: Array, sizes: Array | None = None) -> "LU":
        """Given the size of each unknown, rows are scaled so that pivots ignore units."""
        row_scale = None if sizes is None else 1 / nonzero(largest(matrix * sizes, axis=1))
        factors, permutation = _lu(matrix if row_scale is None else matrix * row_scale[:, None])
        return cls(factors, permutation, row_scale)

    def solve(self, b: Array, tol: float | None = None) -> Array:
        """matrix⁻¹ · side. It meets any `tol`, which is where an iteration might stop."""
        rows = self._scaled(b.reshape(-1, len(self.factors)))
        permuted = rows.at[:, self.permutation].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return _lu_solve(self.factors, permuted.T).T.reshape(b.shape)

    def solve_transposed(self, b: Array) -> Array:
        """matrix⁻ᵀ · side."""
        permuted = _lu_solve_transposed(self.factors, b.reshape(-1, len(self.factors)).T).T
        rows = jnp.zeros_like(permuted).at[:, self.permutation].set(permuted)
        return self._scaled(rows).reshape(b.shape)

    def _scaled(self, rows: Array) -> Array:
        return rows if self.row_scale is None else rows * self.row_scale


class Reciprocal(NamedTuple):
    """The inverse for one unknown, with no call to LAPACK."""

    value: Array

    def solve(self, b: Array) -> Array:
        return self.value * b

    def solve_transposed(self, b: Array) -> Array:
        return self.value * b


@compiled
def solve_square(matrix: Array, b: Array) -> Array:
    """matrix⁻¹ · side, differentiable. A singular matrix gives zeros, with zero derivatives."""
    factors = LU.of(lax.stop_gradient(matrix), jnp.ones(len(b)))
    is_regular = all_finite(factors.solve(jnp.ones_like(b)))
    return linear_solve(lambda x: matrix @ x, factors, b, is_regular)


def orthonormalising(vectors: Array, count: int) -> Array:
    """The mixing that makes the last `count` vectors orthonormal, and the rest normal to them.

    The new last vectors are mixing[-count:] @ the old; the others gain mixing[:-count] @ the old.
    """
    triangle = _qr_triangle(jnp.roll(vectors, count, axis=0).T)[:count]
    b = jnp.concatenate([-triangle[:, count:], jnp.eye(count)], axis=1)
    return _triangular(triangle[:, :count], b).T


class _RightInverse(NamedTuple):
    """G⁻¹, for systems m·G = side."""

    matrix: Array

    def solve(self, b: Array) -> Array:
        return b @ self.matrix

    def solve_transposed(self, b: Array) -> Array:
        return b @ self.matrix.T


def smoothly_orthonormalising(vectors: Array, count: int) -> Array:
    """`orthonormalising`, with derivatives of every order that keep the new vectors apart.

    Freeze the orthonormal vectors Q. The mixing solves mixing·(last·Qᵀ) = (-others·Qᵀ, I), so as
    the vectors move, no new one moves along Q.
    """
    frozen = lax.stop_gradient(vectors)
    inverse = orthonormalising(frozen, count)[-count:]
    along = vectors @ (inverse @ frozen[-count:]).T
    b = jnp.concatenate([-along[:-count], jnp.eye(count)])
    return linear_solve(lambda mixing: mixing @ along[-count:], _RightInverse(inverse), b)


def triangularise(matrix: Array, b: Array) -> tuple[Array, Array]:
    """R and Qᵀb: the square system with the same minimiser of ‖Ax - b‖. Q is never formed."""
    xp, unknowns = array_module(matrix, b), matrix.shape[1]
    both = xp.concatenate([matrix, b[:, None]], axis=1)
    triangle: Any = np.linalg.qr(both, mode="r") if xp is np else _qr_triangle(both)
    return triangle[:unknowns, :unknowns], triangle[:unknowns, -1]


@batch_safely
def _qr_triangle(matrix: Array) -> Array:
    size = min(matrix.shape)
    return jnp.tril(jnp.linalg.qr(matrix, mode="raw")[0][:, :size]).T


def solve_triangular(triangle: Array, b: Array, lower: bool = False) -> Array:
    """triangle⁻¹ · sides. It is not guarded for batches, and JAX's own rule differentiates it."""
    if not is_traced((triangle, b)):
        return scipy.linalg.solve_triangular(triangle, b, lower=lower, check_finite=False)
    return _triangular(triangle, b.reshape(len(b), -1), lower=lower).reshape(b.shape)


@functools.partial(batch_safely, columns=True)
def _solve_normal(triangle: Array, b: Array) -> Array:
    return _triangular(triangle, _triangular(triangle, b, transpose_a=True))


def solve_normal(triangle: Array, b: Array) -> Array:
    """(RᵀR)⁻¹ · side."""
    return _solve_normal(triangle, b[:, None])[:, 0]


@batch_safely
def solve_by_svd(triangle: Array, b: Array) -> Array:
    """triangle⁻¹ · side, by `jnp.linalg.lstsq`."""
    scale = 1 / nonzero(largest(triangle, axis=0))
    # No singular value is dropped: a rank-deficient problem is reported, not regularised.
    return jnp.linalg.lstsq(triangle * scale, b, rcond=0.0)[0] * scale


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values, and Vᵀ."""
    return _svd(matrix) if is_traced(matrix) else tuple(np.linalg.svd(matrix, full_matrices=False))  # type: ignore[return-value]


@batch_safely
def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    return _eigh(matrix) if is_traced(matrix) else tuple(np.linalg.eigh(matrix))  # type: ignore[return-value]


@batch_safely
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
