"""Dense factorisations that are safe to batch.

    P·D·A = L·U      for a square system A·x = b, where D scales the rows and P permutes them;
    [A b] = Q·R      for min ‖A·x - b‖, which needs R alone, and for orthonormalising vectors;
    A = U·Σ·Vᵀ       and, for a symmetric A, A = V·Λ·Vᵀ.

These are LAPACK's factorisations, which JAX calls on a CPU. Unless a function says otherwise, its
inputs must carry no derivatives. `_tracing/implicit.py` differentiates a solution instead, by
A·dx = db - dA·x, with the same factors.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy.linalg
from jax import Array, lax

from .._tracing.batching import serial_on_cpu
from .._tracing.cache import compiled_solve
from .._tracing.implicit import linear_solve
from .._tracing.pytrees import all_finite
from .._tracing.values import array_module, is_traced
from .powers import largest, nonzero

Output = TypeVar("Output")

# Before jaxlib 0.11.1 a batched LAPACK call waits on the thread pool from inside it, so two
# independent calls can deadlock a small machine.
BATCHES_HANG = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3])) < (0, 11, 1)


def _batch_safely(fn: Callable[..., Output], columns: bool = False) -> Callable[..., Output]:
    """`fn`, which under `vmap` gives LAPACK one matrix at a time wherever batches can hang.

    With `columns`, `fn` takes a matrix and right-hand sides, and a batch of those is one call.
    """
    return serial_on_cpu(fn, columns) if BATCHES_HANG else fn


def _triangular(matrix: Array, b: Array, **options: bool) -> Array:
    return lax.linalg.triangular_solve(matrix, b, left_side=True, **options)


@_batch_safely
def _lu(matrix: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(matrix)
    return factors, permutation


@functools.partial(_batch_safely, columns=True)
def _lu_solve(factors: Array, b: Array) -> Array:
    return _triangular(factors, _triangular(factors, b, lower=True, unit_diagonal=True))


@functools.partial(_batch_safely, columns=True)
def _lu_solve_transposed(factors: Array, b: Array) -> Array:
    upper = _triangular(factors, b, transpose_a=True)
    return _triangular(factors, upper, lower=True, unit_diagonal=True, transpose_a=True)


class LU(NamedTuple):
    """P·D·A = L·U. A right-hand side may have any shape, and several may be stacked in front."""

    factors: Array  # L and U, in one matrix
    permutation: Array  # P
    row_scale: Array | None  # the diagonal of D

    @classmethod
    def of(cls, matrix: Array, sizes: Array | None = None) -> "LU":
        """The factors. Given the typical `sizes` of the unknowns, D_i = 1/max_j |A_ij·sizes_j|.

        That scaling makes the choice of pivots independent of units.
        """
        row_scale = None if sizes is None else 1 / nonzero(largest(matrix * sizes, axis=1))
        factors, permutation = _lu(matrix if row_scale is None else matrix * row_scale[:, None])
        return cls(factors, permutation, row_scale)

    @classmethod
    def of_upper(cls, triangle: Array) -> "LU":
        """An upper triangular matrix is its own factor U."""
        return cls(triangle, jnp.arange(len(triangle)), None)

    def solve(self, b: Array, *_: object) -> Array:
        """A⁻¹·b. Tolerances are ignored: they let a caller treat this like an iterative solver."""
        rows = self._scaled(b.reshape(-1, len(self.factors)))
        reordering = rows.at[:, self.permutation]
        permuted = reordering.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return _lu_solve(self.factors, permuted.T).T.reshape(b.shape)

    def solve_transposed(self, b: Array) -> Array:
        """A⁻ᵀ·b."""
        permuted = _lu_solve_transposed(self.factors, b.reshape(-1, len(self.factors)).T).T
        rows = jnp.zeros_like(permuted).at[:, self.permutation].set(permuted)
        return self._scaled(rows).reshape(b.shape)

    def _scaled(self, rows: Array) -> Array:
        return rows if self.row_scale is None else rows * self.row_scale


class StackableLU(NamedTuple):
    """`LU`, stored by columns as LAPACK wants it. So one leaves a stack with no transpose."""

    columns: Array
    permutation: Array

    @classmethod
    def of(cls, matrix: Array) -> "StackableLU":
        factors, permutation = _lu(matrix)
        return cls(factors.T, permutation)

    def solve(self, b: Array) -> Array:
        return LU(self.columns.T, self.permutation, None).solve(b)

    def solve_transposed(self, b: Array) -> Array:
        return LU(self.columns.T, self.permutation, None).solve_transposed(b)


class Reciprocal(NamedTuple):
    """The inverse of a 1 × 1 matrix, with `LU`'s methods but no call to LAPACK."""

    value: Array

    def solve(self, b: Array) -> Array:
        return self.value * b

    def solve_transposed(self, b: Array) -> Array:
        return self.value * b


@compiled_solve
def solve_square(matrix: Array, b: Array) -> Array:
    """matrix⁻¹·b, differentiable. A singular matrix gives zeros, with zero derivatives."""
    factors = LU.of(lax.stop_gradient(matrix), jnp.ones(len(b)))
    is_regular = all_finite(factors.solve(jnp.ones_like(b)))
    return linear_solve(lambda x: matrix @ x, factors, b, is_regular)


def orthonormalising(vectors: Array, count: int) -> Array:
    """The matrix M that makes the last `count` rows orthonormal, and the rest orthogonal to them.

    The last rows become M[-count:] @ last, and the others become others + M[:-count] @ last. With
    [lastᵀ othersᵀ] = Q·R, whose first `count` rows of R are [R₁ R₂], Mᵀ = R₁⁻¹·[-R₂ I].
    """
    triangle = _qr_triangle(jnp.roll(vectors, count, axis=0).T)[:count]
    b = jnp.concatenate([-triangle[:, count:], jnp.eye(count)], axis=1)
    return _triangular(triangle[:, :count], b).T


class _RightInverse(NamedTuple):
    """G⁻¹, for systems X·G = b whose unknown is on the left."""

    matrix: Array

    def solve(self, b: Array) -> Array:
        return b @ self.matrix

    def solve_transposed(self, b: Array) -> Array:
        return b @ self.matrix.T


def smoothly_orthonormalising(vectors: Array, count: int) -> Array:
    """`orthonormalising`, with derivatives of every order that keep the new vectors independent.

    Let Q be the orthonormal rows, held constant. M solves M·(last·Qᵀ) = (-others·Qᵀ, I), so as the
    vectors vary, no new vector changes its components along Q.
    """
    frozen = lax.stop_gradient(vectors)
    inverse = orthonormalising(frozen, count)[-count:]
    along = vectors @ (inverse @ frozen[-count:]).T
    b = jnp.concatenate([-along[:-count], jnp.eye(count)])
    return linear_solve(lambda mixing: mixing @ along[-count:], _RightInverse(inverse), b)


def triangularise(matrix: Array, b: Array) -> tuple[Array, Array]:
    """R and Qᵀb, where A = Q·R, so that R·x = Qᵀb minimises ‖A·x - b‖. Q is never formed.

    Known values are factorised by NumPy, so that nothing is compiled.
    """
    xp, unknowns = array_module(matrix, b), matrix.shape[1]
    both = xp.concatenate([matrix, b[:, None]], axis=1)
    triangle = xp.linalg.qr(both, mode="r") if xp is np else _qr_triangle(both)
    return triangle[:unknowns, :unknowns], triangle[:unknowns, -1]


@_batch_safely
def _qr_triangle(matrix: Array) -> Array:
    """R of matrix = Q·R. The raw mode, which does not form Q, returns R transposed."""
    size = min(matrix.shape)
    return jnp.tril(jnp.linalg.qr(matrix, mode="raw")[0][:, :size]).T


def solve_triangular(triangle: Array, b: Array, lower: bool = False) -> Array:
    """triangle⁻¹·b, without `_batch_safely`, so that JAX's own rule can differentiate it."""
    if not is_traced((triangle, b)):
        return scipy.linalg.solve_triangular(triangle, b, lower=lower, check_finite=False)
    return _triangular(triangle, b.reshape(len(b), -1), lower=lower).reshape(b.shape)


@functools.partial(_batch_safely, columns=True)
def _solve_normal(triangle: Array, b: Array) -> Array:
    return _triangular(triangle, _triangular(triangle, b, transpose_a=True))


def solve_normal(triangle: Array, b: Array) -> Array:
    """(RᵀR)⁻¹·b, for a vector b. Where A = Q·R, that is (AᵀA)⁻¹·b."""
    return _solve_normal(triangle, b[:, None])[:, 0]


@_batch_safely
def solve_by_svd(triangle: Array, b: Array) -> Array:
    """triangle⁻¹·b, by `jnp.linalg.lstsq`, with the columns scaled to a largest entry of 1."""
    scale = 1 / nonzero(largest(triangle, axis=0))
    # No singular value is dropped: a rank-deficient problem is reported, not regularised.
    return jnp.linalg.lstsq(triangle * scale, b, rcond=0.0)[0] * scale


_svd = _batch_safely(functools.partial(jnp.linalg.svd, full_matrices=False))
thin_qr = _batch_safely(lambda matrix: tuple(jnp.linalg.qr(matrix)))
eigenvalues = _batch_safely(jnp.linalg.eigvals)
_eigh = _batch_safely(functools.partial(jnp.linalg.eigh, symmetrize_input=False))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values, and Vᵀ of the thin SVD; by NumPy if the values are known."""
    xp = array_module(matrix)
    return xp.linalg.svd(matrix, full_matrices=False) if xp is np else _svd(matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, and its eigenvectors as columns; by NumPy if known."""
    xp = array_module(matrix)
    return xp.linalg.eigh(matrix) if xp is np else _eigh(matrix)
