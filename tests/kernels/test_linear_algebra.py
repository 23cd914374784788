"""The dense, banded and Krylov solvers, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfrac._kernels import banded, linalg
from jaxfrac._kernels.krylov import Stopping, minimal_residual

RNG = np.random.default_rng(0)
MATRIX, B = RNG.normal(size=(37, 37)) + 8 * np.eye(37), jnp.array(RNG.normal(size=37))


def assert_inverts(inverse, matrix):
    np.testing.assert_allclose(matrix @ inverse.solve(B), B, atol=1e-12)
    np.testing.assert_allclose(matrix.T @ inverse.solve_transposed(B), B, atol=1e-12)


@pytest.mark.parametrize("sizes", [None, np.geomspace(1e-3, 1e3, 37)])
def test_lu(sizes):
    assert_inverts(linalg.LU.of(MATRIX[::-1], sizes), MATRIX[::-1])


@pytest.mark.parametrize("bandwidth", [1, 3, 17])
def test_bands_are_found_multiplied_and_solved(bandwidth):
    matrix = np.triu(np.tril(MATRIX, bandwidth), -bandwidth)
    bands = banded.bands_of(lambda vector: matrix @ vector, 37, bandwidth)
    np.testing.assert_array_equal(bands[bandwidth + 1, :-1], np.diag(matrix, 1))
    np.testing.assert_allclose(banded.banded_product(bands, B), matrix @ B, atol=1e-13)
    assert_inverts(banded.factorise_bands(bands), matrix)


@pytest.mark.parametrize("scale", [1.0, 1e-200, 0.0])
def test_krylov_solves_at_any_scale(scale):
    found = minimal_residual(lambda x: MATRIX @ x, jnp.array(scale * B), Stopping(1e-12))
    np.testing.assert_allclose(found, scale * np.linalg.solve(MATRIX, B), atol=1e-11 * scale)


def test_krylov_gives_nan_where_there_is_no_solution():
    assert np.isnan(
        minimal_residual(lambda x: np.arange(37) * x, jnp.array(B), Stopping(1e-12))
    ).all()


def test_least_squares_by_a_triangle():
    triangle, b = jax.jit(linalg.triangularise)(MATRIX[:, :5], B)
    exact = np.linalg.lstsq(MATRIX[:, :5], B)[0]
    np.testing.assert_allclose(linalg.solve_by_svd(triangle, b), exact)


def test_the_last_vectors_become_orthonormal_and_stay_apart_as_they_move():
    def mixed(step):
        vectors = MATRIX[:5] + step * MATRIX[5:10]
        mixing = linalg.smoothly_orthonormalising(vectors, 3)
        return mixing @ vectors[2:] + jnp.pad(vectors[:2], ((0, 3), (0, 0)))

    new, derivative, curvature = (fn(0.0) for fn in (mixed, jax.jacfwd(mixed), jax.hessian(mixed)))
    np.testing.assert_allclose(new @ new[2:].T, np.eye(5, 3, -2), atol=1e-14)
    np.testing.assert_allclose(np.stack([derivative, curvature]) @ new[2:].T, 0, atol=1e-13)
