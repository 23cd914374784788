"""Nonlinear problems on fixed and chosen cells, against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxfrac as jf
from experiments.support import cases
from tests import oracles
from tests.oracles import UNIT

pytestmark = pytest.mark.slow


def test_diethelms_equation_to_13_digits():
    method = jf.Graded(nodes=24, layers=4, cells=4)
    solve = jax.jit(lambda order: jf.solve(cases.diethelm(order).problem, method)(UNIT))
    for order in (0.25, 0.5, 1.3):
        assert oracles.error(solve(order), cases.diethelm(order).exact(UNIT)) < 1e-13


def test_a_singular_two_point_problem_with_a_lower_order():
    def rhs(x, y, lower):
        exact_lower = oracles.power_derivative(1, 0.4, x) + oracles.power_derivative(1.4, 0.4, x)
        return gamma(2.4) + y * lower - (1 + x + x**1.4) * exact_lower

    problem = jf.NonlinearProblem(1.4, rhs, jf.dirichlet(1, 3), lower_orders=[0.4])
    assert oracles.error(jf.solve(problem)(UNIT), 1 + UNIT + UNIT**1.4) < 1e-9


def test_a_singular_terminal_value_problem():
    def rhs(x, y):
        return gamma(1.6) - y**3 + (1 + x**0.6) ** 3

    solution = jf.solve(jf.NonlinearProblem(0.6, rhs, jf.Condition(2, right=(1,))))
    assert oracles.error(solution(UNIT), 1 + UNIT**0.6) < 1e-9


def test_a_system_with_three_orders_on_both_sides_of_1():
    orders = np.array([0.3, 0.7, 1.4])

    def exact(x):
        return 1 + x[..., None] ** orders + x[..., None] ** 2

    def rhs(x, y):
        known = gamma(orders + 1) + oracles.power_derivative(2, orders, x)
        return known + jnp.roll(exact(x), 1) * exact(x) - jnp.roll(y, 1) * y

    solution = jf.solve(jf.NonlinearProblem(orders, rhs, jf.initial([1, 1, 1], 0)))
    assert oracles.error(solution(UNIT), exact(UNIT)) < 1e-9


def test_the_brusselator_agrees_with_scipy_at_order_1_and_with_the_reference_at_0_8():
    problem, x = cases.brusselator(1.0), np.linspace(0, 20, 50)
    method = jf.adapt([problem, cases.brusselator(0.8)])
    theirs = solve_ivp(
        cases.brusselator_rhs, (0, 20), [0.2, 0.03], "DOP853", x, args=(np,), rtol=1e-13, atol=1e-13
    )
    assert oracles.error(jf.solve(problem, method)(x), theirs.y.T) < 1e-9
    values = jf.solve(cases.brusselator(0.8), method)(list(cases.BRUSSELATOR))
    assert oracles.error(values, list(cases.BRUSSELATOR.values())) < 1e-9


def test_a_stiff_system():
    matrix = np.array([[-10000.6, 0, 1.2], [-0.15, -0.28, -0.2], [1, -0.5, -1.8]])
    powers = np.array([0.5, 1, 1.5, 2, 2.5])
    weights = np.array([[0.5, 0.8, 0, 0, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]])

    def rhs(x, y):
        return matrix @ (y - 1 - weights @ x**powers) + weights @ oracles.power_derivative(
            powers, 0.5, x
        )

    problem = jf.NonlinearProblem(0.5, rhs, jf.initial([1, 1, 1]))
    values = jf.solve(problem, jf.adapt(problem))(UNIT)
    assert oracles.error(values, 1 + UNIT[:, None] ** powers @ weights.T) < 1e-9


def test_the_heat_equation_of_order_one_half():
    problem, exact = cases.heat_from_a_step(13, order=0.5, bandwidth=None)
    values = jf.solve(problem, jf.Graded(nodes=24, layers=14, cells=1))(UNIT)
    assert oracles.error(values, exact(UNIT)) < 1e-9


@pytest.mark.parametrize(("order", "end"), [(1.5, 7.9988127483619), (2, 5.575527649636796)])
def test_a_square_root_nonlinearity(order, end):
    problem = jf.NonlinearProblem(order, lambda x, y: 9 / 4 * jnp.sqrt(y) + y, jf.initial(1, 2))
    assert jf.solve(problem, jf.Graded(cells=1))(1.0) == pytest.approx(end, rel=1e-9)


def bratu(strength, guess):
    problem = jf.NonlinearProblem(
        2, lambda x, y: -strength * jnp.exp(y), jf.dirichlet(0, 0), guess=guess
    )
    return jf.solve(problem, jf.Graded(nodes=24, cells=4))


def test_bratus_problem_has_two_solutions_and_none_past_the_fold():
    roots = [brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), *ends) for ends in ((0, 4), (4, 20))]
    solve = jax.jit(lambda strength, height: bratu(strength, lambda x: 4 * height * x * (1 - x)))
    for root, height in zip(roots, (0.0, 4.0), strict=True):
        assert solve(1.0, height)(0.5) == pytest.approx(2 * np.log(np.cosh(root / 4)), rel=1e-9)
    assert solve(3.6, 1.0).status == jf.Status.NOT_CONVERGED


def blow_up(start):
    return jf.solve(jf.NonlinearProblem(1, lambda x, y: y**2, jf.initial(start), length=2))


def test_blow_up_is_an_error_that_says_where():
    with pytest.raises(jf.SolveError, match=r"x = (1|0\.9999\d*),.*blows up"):
        blow_up(1.0)


def test_a_member_that_blows_up_stays_apart():
    def total(starts):
        solutions = jax.vmap(blow_up)(starts)
        return jnp.nansum(solutions(2.0)), solutions

    gradient, solutions = jax.jit(jax.grad(total, has_aux=True))(np.array([0.25, 1.0]))
    assert solutions.status.tolist() == [jf.Status.OK, jf.Status.NOT_CONVERGED]
    np.testing.assert_allclose(solutions(2.0), [0.5, np.nan])
    np.testing.assert_allclose(gradient, [4, 0])
    np.testing.assert_allclose(solutions.failed_at, [np.nan, 1], atol=1e-3)


def test_an_rhs_of_the_wrong_shape_names_both_shapes():
    with pytest.raises(ValueError, match=r"\(3,\).*\(2,\)"):
        jf.solve(jf.NonlinearProblem(0.5, lambda x, y: jnp.ones(3), jf.initial([1, 2])))


def test_a_changed_closure_is_never_served_from_the_cache():
    state, method = {}, jf.Graded(nodes=4, cells=1)
    problem = jf.NonlinearProblem(
        1, lambda x, y: jax.jit(lambda: state["slope"] + 0 * y)().sum(), jf.initial(0)
    )
    for slope in (1.0, 2.0):
        state["slope"] = np.array([slope, 0.0])
        assert jf.solve(problem, method)(1.0) == pytest.approx(slope)
