"""The sum of exponentials, against the power that it stands for."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, rgamma

from jaxfrac._kernels.memory import Exponentials, RateGrid, decayed_sum

RATE_GRID = RateGrid.reaching(1e12, 4, np.finfo(float).eps)
X = np.geomspace(1e-10, 1, 50)


@jax.jit
def summed(alpha):
    kernel, k = Exponentials.of(RATE_GRID, alpha), np.arange(RATE_GRID.powers)
    fast = jnp.exp(-X[:, None] * RATE_GRID.rates()) @ kernel.weights()
    return fast + X[:, None] ** k / RATE_GRID.factorials @ kernel.coefficients()


@pytest.mark.parametrize("alpha", [-0.6, 0.02, 0.5, 1 - 1e-9, 1.0, 1.5, 2.0, 3.7])
def test_it_is_the_riemann_liouville_kernel(alpha):
    exact = X ** (alpha - 1) * rgamma(alpha)
    np.testing.assert_allclose(summed(alpha), exact, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("alpha", [0.3, 1.0, 2.0])
def test_its_derivative_in_the_order_holds_at_whole_orders_too(alpha):
    exact = X ** (alpha - 1) * rgamma(alpha) * (np.log(X) - digamma(alpha))
    np.testing.assert_allclose(jax.jacfwd(summed)(alpha), exact, rtol=1e-12, atol=1e-13)


def test_the_rates_beyond_the_grid_complete_the_response_to_a_constant():
    kernel, rates = Exponentials.of(RATE_GRID, jnp.array(0.1)), RATE_GRID.rates()
    fast = kernel.weights() @ (-jnp.expm1(-rates) / rates)
    slow = kernel.coefficients() @ (1 / RATE_GRID.factorials / np.arange(1, RATE_GRID.powers + 1))
    assert fast + slow + kernel.beyond()[0] == pytest.approx(1 / math.gamma(1.1), rel=1e-13)


def test_a_decayed_sum_has_the_derivatives_of_its_formula():
    rates, rng = np.geomspace(0.1, 50, 7), np.random.default_rng(0)
    weights, ages = rng.normal(size=(2, 5)), rng.random(5)

    def by_rule(u):
        return decayed_sum(u[0] * weights, u[1] * ages, rates).sum()

    def plain(u):
        return (u[0] * weights @ jnp.exp(-u[1] * ages[:, None] * rates)).sum()

    for derivative in (jax.jacfwd, jax.grad, jax.hessian):
        found, exact = (derivative(fn)(jnp.array([1.3, 0.7])) for fn in (by_rule, plain))
        np.testing.assert_allclose(found, exact, rtol=1e-13)


def test_a_coarse_rate_grid_integrates_to_its_stated_error():
    rate_grid = RateGrid.reaching(1e12, 1, 1e-8)
    kernel, rates, k = (
        Exponentials.of(rate_grid, jnp.array(0.4)),
        rate_grid.rates(),
        np.arange(rate_grid.powers),
    )
    fast = (-np.expm1(-X[:, None] * rates) / rates) @ kernel.weights() + kernel.beyond()[0]
    slow = X[:, None] ** (k + 1) / rate_grid.factorials / (k + 1) @ kernel.coefficients()
    assert np.abs((fast + slow) / X**0.4 * math.gamma(1.4) - 1).max() < rate_grid.error < 1e-9
