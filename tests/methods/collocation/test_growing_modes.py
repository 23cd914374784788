"""Derivatives where plain shooting loses every digit, against series summed by mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles

pytestmark = pytest.mark.slow

TWO_POINT = [(1.4, 200, 0.7), (1.4, 1000, 0.7), (1.4, 1000, 0.99), (1.95, 1e4, 0.98)]
TERMINAL = [(0.6, 15, 0.99), (0.9, 100, 0.98)]


@functools.cache
def exact(order, rate, x):
    """The first and second derivatives of y(x), in the order and the logarithm of the rate."""
    return oracles.exact_derivatives(
        lambda order, log_rate: oracles.boundary_layer(order, mp.exp(log_rate), x),
        (order, np.log(rate)),
        digits=int(rate ** (1 / order) / 2),
    )


def linear(p, x):
    return jf.solve(jf.LinearProblem(p[0], -jnp.exp(p[1]), 0.0, jf.dirichlet(1.0, 0.4)))(x)


def disguised(conditions, p, x):
    def rhs(x, y):
        return jnp.exp(p[1]) * jnp.sinh(jnp.arcsinh(y))

    return jf.solve(jf.NonlinearProblem(p[0], rhs, conditions))(x)


nonlinear = functools.partial(disguised, jf.dirichlet(1.0, 0.4))
terminal = functools.partial(disguised, [jf.Condition(0.4, right=(1,))])


@pytest.mark.parametrize(
    ("solved", "cases", "derivative"),
    [
        (linear, TWO_POINT, jax.grad),
        (terminal, TERMINAL, jax.jacfwd),
        (nonlinear, TWO_POINT, jax.grad),
        (linear, TWO_POINT, jax.hessian),
    ],
)
def test_derivatives_have_the_digits_of_the_values(solved, cases, derivative):
    compiled = jax.jit(derivative(solved))
    for order, rate, x in cases:
        found = compiled(np.array([order, np.log(rate)]), x)
        np.testing.assert_allclose(found, exact(order, rate, x)[found.ndim - 1], atol=1e-8)
