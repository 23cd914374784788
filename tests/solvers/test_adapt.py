import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfrac as jf
from experiments.support import cases
from tests import oracles
from tests.oracles import UNIT

pytestmark = pytest.mark.slow


def size(method):
    return method.nodes * (method.layers + method.cells)


@pytest.mark.parametrize(
    ("order", "rate", "length", "exact", "max_size"),
    [
        (0.02, 1, 1, (0.5316160559059075, 0.5005801534557617, 0.4971138797066253), 32),
        (0.8, 10, 5, (0.858706504905152, 0.01113384596618209, 0.006224922986745357), 120),
        (0.4, 1e4, 1, (0.00106371582596486, 8.860181937997019e-5, 6.714831882360486e-5), 480),
        (1.9, 400, 1, (0.9995632815517084, 0.2484670483712404, -0.03439141031171024), 120),
    ],
)
def test_hard_relaxation_gets_a_small_method_that_serves(order, rate, length, exact, max_size):
    problem = cases.relaxation(order, rate, length).problem
    method = jf.adapt(problem)
    solution = jf.solve(problem, method)
    np.testing.assert_allclose(
        solution(length * np.array([1e-3, 0.5, 1])), exact, atol=1e-10, rtol=0
    )
    assert solution.error_estimate <= method.tol == 1e-10
    assert size(method) <= max_size


def test_a_list_of_problems_gets_one_method_for_all():
    problems = [cases.example_1(order).problem for order in (0.25, 0.75, 0.9)]
    method = jf.adapt(problems)
    for problem in problems:
        assert oracles.error(jf.solve(problem, method)(UNIT), 2 * UNIT) < 1e-9


def test_listed_jumps():
    problems = [
        jf.LinearProblem(a, 1, lambda x: 1.0 * (x < 1), jf.initial(0), length=2, breaks=[1])
        for a in (1, 0.6)
    ]
    method = jf.adapt(problems)
    exact = [
        (0.6321205588285577, 0.6314887542246814, 0.2325441579348296),
        (0.5866726590568937, 0.5693315669965684, 0.1127434742699231),
    ]
    values = [jf.solve(problem, method)([1, 1.001, 2]) for problem in problems]
    np.testing.assert_allclose(values, exact, atol=1e-10, rtol=0)


def test_bagley_torvik():
    problem = jf.LinearProblem(
        2, 1, lambda x: 8.0 * (x <= 1), jf.initial(0, 0), length=30, terms=[(1.5, 1)], breaks=[1]
    )
    exact = np.array([2.315525822792576, -0.4556413405384094, 0.03587938288263848])
    assert oracles.error(jf.solve(problem, jf.adapt(problem))([1, 5, 30]), exact) < 1e-9


def test_many_terms_over_a_long_interval():
    terms, x = [(2.5, 1), (2, 1), (1, 4), (0.5, 1)], np.linspace(0, 100, 333)
    problem = jf.LinearProblem(
        3, 4, lambda x: 6 * jnp.cos(x), jf.initial(1, 1, -1), length=100, terms=terms
    )
    assert oracles.error(jf.solve(problem, jf.adapt(problem))(x), np.sin(x) + np.cos(x)) < 1e-9


def test_a_looser_tolerance_gets_a_smaller_method():
    problem = cases.relaxation(0.5, 1).problem
    assert size(jf.adapt(problem, 1e-5)) <= 16


def test_a_tolerance_out_of_reach_raises_with_the_best_error():
    with pytest.raises(jf.SolveError, match=r"best estimated error was \d\.\de-1[56]"):
        jf.adapt(cases.relaxation(0.5, 1).problem, 1e-18)


def test_an_invalid_problem_raises_as_in_solve():
    with pytest.raises(ValueError, match="order=-1"):
        jf.adapt(cases.relaxation(-1, 1).problem)


def test_adapt_says_that_it_runs_outside_jit():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda order: jf.adapt(cases.relaxation(order, 1).problem))(0.5)


def test_robertsons_reactions_need_more_nodes_inside_a_layer():
    def rhs(x, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    problem = jf.NonlinearProblem(1, rhs, jf.initial([1, 0, 0]), length=40)
    x = np.geomspace(1e-5, 40, 30)
    reference = solve_ivp(rhs, (0, 40), [1, 0, 0], "Radau", x, rtol=1e-12, atol=1e-18).y.T
    assert oracles.error(jf.solve(problem, jf.adapt(problem))(x), reference) < 1e-9


def test_a_smooth_solution_whose_fractional_derivative_is_not():
    def g(x):
        return oracles.power_derivative(1, 0.7, x) + x

    problem = jf.LinearProblem(0.7, 1.0, g, jf.initial(0.0))
    method = jf.adapt(problem)
    assert oracles.error(jf.solve(problem, method)(UNIT), UNIT) < 1e-10
    assert size(method) <= 200


@pytest.mark.long
def test_a_nonlinear_two_point_problem_with_a_smooth_solution():
    def rhs(x, y):
        return oracles.power_derivative(2, 1.5, x) + x**4 - y**2

    problem = jf.NonlinearProblem(1.5, rhs, jf.dirichlet(0.0, 1.0))
    assert oracles.error(jf.solve(problem, jf.adapt(problem))(UNIT), UNIT**2) < 1e-10
