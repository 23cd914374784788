"""Polynomials on a cell, against NumPy's and against the integrals of powers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import eval_chebyt, eval_sh_legendre, gamma

from jaxfrac._kernels.polynomials import Nodes, chebyshev_basis, integration_matrix

T = np.linspace(0, 1, 7)
each_rule = pytest.mark.parametrize("nodes", [Nodes(12, True), Nodes(12, False)], ids=str)


@each_rule
def test_interpolation_reproduces_a_polynomial(nodes):
    polynomial = np.polynomial.Polynomial(np.arange(12.0) - 4)
    values = polynomial(nodes.t)
    np.testing.assert_allclose(nodes.lagrange(T) @ values, polynomial(T), rtol=1e-12)
    series = values @ nodes.to_chebyshev()
    np.testing.assert_allclose(series @ chebyshev_basis(T, 12), polynomial(T), rtol=1e-12)


def test_the_recurrence_gives_chebyshevs_polynomials():
    exact = eval_chebyt(np.arange(30)[:, None], 2 * T - 1)
    np.testing.assert_allclose(chebyshev_basis(T, 30), exact, atol=1e-13)


@each_rule
def test_the_tail_is_the_top_legendre_modes(nodes):
    low, top = eval_sh_legendre(5, nodes.t), eval_sh_legendre(11, nodes.t)
    np.testing.assert_allclose((low + top) @ nodes.tail(), top, atol=1e-13)


@each_rule
@pytest.mark.parametrize("q", [1.0, 5.7])
def test_the_fractional_integrals_of_powers(nodes, q):
    alpha, k = np.array([-0.7, 0.0, 0.05, 0.5, 1.0, 2.3])[:, None, None], np.arange(12)
    matrix = integration_matrix(nodes, jnp.array(alpha.ravel()), jnp.array(q), True)
    exact = gamma(k / q + 1) / gamma(k / q + 1 + alpha) * nodes.targets[:, None] ** k
    np.testing.assert_allclose(matrix @ nodes.t[:, None] ** k, exact, atol=1e-12)
