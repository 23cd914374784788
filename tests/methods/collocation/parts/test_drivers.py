"""Shooting alone. The drivers as a whole are tested through `solve`."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

from jaxfrac._kernels.linalg import orthonormalising
from jaxfrac._methods.collocation.drivers import shooting
from jaxfrac._tracing.scans import scan_forward


def test_stabilised_shooting_keeps_a_solution_under_a_mode_that_grows_by_1e43():
    """y″ = 10⁴·y from y(0) = 1 to y(1) = 0, where a column is (y, y′/100)."""
    advance, columns = expm(5 * np.array([[0, 1.0], [1, 0]])), np.eye(2)
    mixings, kept = [], []
    for _ in range(20):
        columns = columns @ advance
        mixing = np.array(orthonormalising(jnp.array(columns), 1))
        mixings.append(mixing), kept.append(columns)
        columns = mixing @ columns[1:] + [[1], [0]] * columns
    weights = jnp.array([[-columns[0, 0] / columns[1, 0]]])
    stored = (jnp.array(mixings), jnp.array(kept))
    y = shooting.carry_back(weights, *stored, jnp.int32(20), scan_forward)[:, 0, 0]
    x = np.arange(1, 21) / 20
    np.testing.assert_allclose(y[:-1], (np.sinh(100 * (1 - x)) / np.sinh(100))[:-1], rtol=1e-9)
