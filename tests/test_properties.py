"""What must hold for every problem, on seeded random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfrac as jf

pytestmark = pytest.mark.slow

X = np.linspace(0, 1, 9)
METHODS = (jf.Adaptive(), jf.Graded(), jf.CardinalSplines(6, 64, solver="qr"))
orders, rates, methods = st.floats(1.05, 2), st.floats(0, 3), st.sampled_from(METHODS)
data = st.tuples(*[st.integers(-50, 50)] * 3).map(lambda numbers: np.array(numbers) / 10)


def plain_solve(method, order, rate, data, x_unit, y_unit):
    left, right, force = data * y_unit

    def g(x):
        return force * jnp.cos(x / x_unit) / x_unit**order

    problem = jf.LinearProblem(
        order, rate / x_unit**order, g, jf.dirichlet(left, right), length=x_unit
    )
    return jf.solve(problem, method)(X * x_unit) / y_unit


solve = jax.jit(plain_solve)
solve_batch = jax.jit(jax.vmap(plain_solve, (None, 0, 0, 0, None, None)))


@given(methods, orders, rates, data, data)
def test_the_solution_is_linear_in_the_data(method, order, rate, first, second):
    a, b, both = (
        solve(method, order, rate, d, 1.0, 1.0) for d in (first, second, 2 * first - second)
    )
    np.testing.assert_allclose(both, 2 * a - b, atol=1e-9)


@given(methods, orders, rates, data, st.floats(-9, 9), st.floats(-9, 9))
def test_units_do_not_matter(method, order, rate, data, x_digits, y_digits):
    scaled = solve(method, order, rate, data, 10**x_digits, 10**y_digits)
    np.testing.assert_allclose(scaled, solve(method, order, rate, data, 1.0, 1.0), atol=1e-9)


@given(st.floats(1.5, 2), rates, data)
def test_the_methods_agree_to_the_splines_first_order(order, rate, data):
    adaptive, graded, splines = (solve(method, order, rate, data, 1.0, 1.0) for method in METHODS)
    np.testing.assert_allclose(adaptive, graded, atol=1e-8)
    np.testing.assert_allclose(splines, graded, atol=0.005 * np.abs(data).max())


@given(methods, st.lists(st.tuples(orders, rates, data), min_size=3, max_size=3))
def test_a_batch_equals_a_loop(method, members):
    batch = solve_batch(method, *map(np.array, zip(*members, strict=True)), 1.0, 1.0)
    np.testing.assert_allclose(
        batch, [solve(method, *one, 1.0, 1.0) for one in members], atol=1e-10
    )
