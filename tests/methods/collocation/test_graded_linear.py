"""Linear problems on fixed and chosen cells, against closed forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxfrac as jf
from experiments.support import cases
from tests import oracles
from tests.oracles import UNIT

both_methods = pytest.mark.parametrize("method", [jf.Graded(), jf.Adaptive()], ids=repr)


@pytest.mark.parametrize(
    ("example", "order", "bound"),
    [(cases.example_1, order, 1e-8) for order in (0.25, 0.5, 0.75)]
    + [(cases.example_2, order, 1e-10) for order in (1.25, 1.5, 1.75)],
)
@both_methods
def test_examples_1_and_2(example, order, bound, method):
    problem, exact = example(order)
    assert oracles.error(jf.solve(problem, method)(UNIT), exact(UNIT)) < bound


@pytest.mark.parametrize("order", [1.25, 1.5, 1.75])
@both_methods
def test_example_3(order, method):
    values = jf.solve(cases.example_3(order).problem, method)(UNIT)
    assert oracles.error(values, oracles.relaxation(UNIT, order, 1)) < 1e-10


@pytest.mark.parametrize("order", [0.2, 0.35, 0.5, 0.999, 1, 1.001, 1.5, 2])
@pytest.mark.parametrize("rate", [0.1, 2])
@both_methods
def test_mild_relaxation_everywhere(order, rate, method):
    values = jf.solve(cases.relaxation(order, rate).problem, method)(UNIT)
    assert oracles.error(values, oracles.relaxation(UNIT, order, rate)) < 1e-10


@pytest.mark.parametrize("order", [0.3, 0.7, 1.3, 2])
def test_one_cell_of_24_nodes_gives_eight_digits(order):
    solution = jf.solve(cases.relaxation(order, 3).problem, jf.Graded(nodes=24, layers=0, cells=1))
    assert oracles.error(solution(UNIT), oracles.relaxation(UNIT, order, 3)) < 1e-8


@pytest.mark.slow
def test_the_gradient_in_the_order_has_ten_digits_across_1():
    orders = np.array([0.2, 0.5, 0.999, 1, 1.001, 2])
    derivative = jax.grad(lambda order: jf.solve(cases.relaxation(order, 2).problem)(1.0))
    with mp.workdps(40):
        ends = [
            [oracles.mittag_leffler(-2, mp.mpf(a) + h) for h in (1e-12, -1e-12)] for a in orders
        ]
        exact = [float((up - down) / 2e-12) for up, down in ends]
    np.testing.assert_allclose(jax.jit(jax.vmap(derivative))(orders), exact, atol=1e-10, rtol=0)


@pytest.mark.parametrize("x_unit", [1e-9, 1e9])
@pytest.mark.parametrize("y_unit", [1e-9, 1e9])
def test_units_change_no_digit(x_unit, y_unit):
    problem = jf.LinearProblem(0.5, x_unit**-0.5, 0, jf.initial(y_unit, 0), length=x_unit)
    assert jf.solve(problem)(x_unit) / y_unit == pytest.approx(0.427583576155807, rel=1e-13)


def test_a_condition_may_hold_the_derivative_at_the_right_end_below_order_1():
    def g(x):
        return oracles.power_derivative(2, 0.6, x) + x**2

    solution = jf.solve(jf.LinearProblem(0.6, 1, g, jf.Condition(3, right=(1, 1))))
    assert oracles.error(solution(UNIT), UNIT**2) < 1e-10


@pytest.mark.slow
def test_the_derivatives_of_a_solution_satisfy_its_equation():
    problem = jf.LinearProblem(1.5, 2, jnp.cos, jf.dirichlet(1, 0), terms=[(0.5, jnp.exp)])
    y, x = jf.solve(problem), np.linspace(0.01, 1, 9)
    left = y.derivative(x, 1.5) + np.exp(x) * y.derivative(x, 0.5) + 2 * y(x)
    np.testing.assert_allclose(left, np.cos(x), atol=1e-8)


def test_assemble_returns_the_system_that_solve_solves():
    problem = cases.example_3(1.5).problem
    unknowns = np.linalg.solve(*jf.assemble(problem, jf.Graded()))
    np.testing.assert_allclose(
        unknowns, jf.solve(problem, jf.Graded()).coefficients.ravel(), atol=1e-13
    )


@both_methods
def test_float32_is_right_to_its_own_precision(method):
    with jax.enable_x64(False):
        solution = jf.solve(cases.relaxation(0.5, 1).problem, method)
        values = solution(UNIT)
        assert solution.ok
    assert values.dtype == np.float32
    assert oracles.error(values, oracles.relaxation(UNIT, 0.5, 1)) < 3e-6
