import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma

import jaxfrac as jf
from experiments import paper
from experiments.support import cases
from tests import oracles


@pytest.mark.parametrize(
    ("example", "published"),
    [(cases.example_2, paper.EXAMPLE_2), (cases.example_3, paper.EXAMPLE_3)],
)
def test_the_published_errors(example, published):
    np.testing.assert_allclose(paper.table(example), published, rtol=0.01)


def test_the_published_condition_numbers():
    errors, matrices = paper.error_and_matrix_1(np.array([0.25, 0.5, 0.75]))
    np.testing.assert_allclose(np.linalg.cond(matrices), [25.8, 16.7, 16.4], rtol=0.01)
    assert errors.max() < 1e-12


def test_without_the_end_point_the_matrix_is_worse_conditioned():
    method = jf.CardinalSplines.from_step(3, 1 / 8, include_end=False)
    assert np.linalg.cond(jf.assemble(cases.example_1(0.25).problem, method)[0]) == pytest.approx(
        247, rel=0.01
    )


def test_the_error_keeps_falling_past_the_published_meshes():
    (problem, exact), x = cases.example_2(1.25), np.linspace(0, 1, 4097)
    assert (
        np.abs(jf.solve(problem, jf.CardinalSplines(6, 512, solver="qr"))(x) - exact(x)).max()
        < 3e-9
    )


QUARTIC = np.polynomial.Polynomial([0.7, -1.0, 0.4, 0.3, -0.1])


@jax.jit
def solve_for_quartic(order, left, right, x_unit=1.0, y_unit=1.0):
    def derivative(a, x):
        terms = (
            jnp.where(
                k >= a, c * gamma(k + 1.0) / gamma(jnp.maximum(k - a, 0) + 1) * x ** (k - a), 0
            )
            for k, c in enumerate(QUARTIC.coef)
        )
        return sum(terms)

    def g(x):
        s = x / x_unit
        total = (
            derivative(order, s)
            + s / 3 * derivative(order / 3, s)
            + (2 + jnp.sin(s)) * derivative(0, s)
        )
        return y_unit * total / x_unit**order

    ends = np.array([[QUARTIC.deriv(k)(x) for k in range(3)] for x in (0, 3.4)])
    units = x_unit ** np.arange(3)
    conditions = [
        jf.Condition(y_unit * (a @ ends[0] + b @ ends[1]), a * units, b * units)
        for a, b in zip(left, right, strict=True)
    ]
    terms = [(order / 3, lambda x: x / x_unit / 3 / x_unit ** (2 * order / 3))]
    f = lambda x: (2 + jnp.sin(x / x_unit)) / x_unit**order  # noqa: E731
    problem = jf.LinearProblem(order, f, g, conditions, length=3.4 * x_unit, terms=terms)
    return jf.solve(problem, jf.CardinalSplines(4, 12))(3.4 * x_unit * oracles.UNIT) / y_unit


@pytest.mark.parametrize("order", [0.05, 0.5, 1.0, 1.001, 1.6, 2.0, 2.5, 3.0])
@pytest.mark.parametrize("kind", ["robin", "periodic"])
@pytest.mark.parametrize(
    ("x_unit", "y_unit", "weight"), [(1.0, 1.0, 1), (1e-9, 1e9, 1e7), (1e9, 1e-9, 1e-7)]
)
def test_polynomials_are_reproduced_in_any_units(order, kind, x_unit, y_unit, weight):
    count = int(np.ceil(order))
    left = np.eye(count, 3)
    right = -left if kind == "periodic" else np.array([[2, 0.5, 0], [1, -1, 0], [0, 1, 1]])[:count]
    values = solve_for_quartic(order, weight * left, weight * right, x_unit, y_unit)
    assert oracles.error(values, QUARTIC(3.4 * oracles.UNIT)) < 1e-9


def test_one_vmap_over_order_degree_and_step_matches_separate_solves():
    def midpoint(order, degree, step, **padding):
        method = jf.CardinalSplines.from_step(degree, step, **padding)
        return jf.solve(jf.LinearProblem(order, 1, 1, jf.dirichlet(1, 0.4)), method)(0.5)

    padded = jax.value_and_grad(lambda *point: midpoint(*point, max_degree=6, max_cells=16))
    points = [(1.3, 3, 1 / 8), (1.8, 6, 1 / 16), (1.5, 7, 1 / 8), (1.5, 4, 0.3)]
    values, derivatives = jax.jit(jax.vmap(padded))(*map(np.array, zip(*points, strict=True)))
    for k, (order, *sizes) in enumerate(points[:2]):
        alone = jax.jit(jax.value_and_grad(midpoint), static_argnums=(1, 2))(order, *sizes)
        np.testing.assert_allclose((values[k], derivatives[k]), alone, rtol=1e-10)
    assert np.isnan(values[2:]).all()
    assert not derivatives[2:].any()


def test_a_high_degree_is_solved_until_rounding_draws_a_warning():
    def g(x):
        return oracles.power_derivative(2, 1.9, x) + x**2

    problem = jf.LinearProblem(1.9, 1, g, jf.dirichlet(0, 1))
    twelve, eighteen = (jf.CardinalSplines(n, 20, max_degree=18, solver="qr") for n in (12, 18))
    assert oracles.error(jf.solve(problem, twelve)(oracles.UNIT), oracles.UNIT**2) < 1e-8
    with pytest.warns(jf.AccuracyWarning, match="lower degree"):
        assert jf.solve(problem, eighteen).status == jf.Status.INACCURATE


def test_at_a_high_degree_derivatives_keep_the_digits_of_the_values():
    def end(rate, degree):
        method = jf.CardinalSplines(degree, 16, max_degree=12, solver="qr")
        return jf.solve(jf.LinearProblem(1, rate, 0, jf.initial(1)), method)(1.0)

    derivative = jax.jit(jax.grad(end))
    for degree, bound in [(8, 1e-10), (10, 1e-8), (12, 1e-6)]:
        assert abs(derivative(0.5, degree) + np.exp(-0.5)) < bound


def test_a_tolerance_turns_on_the_estimate_and_its_warning():
    problem, exact = cases.example_3(1.5)
    assert jf.solve(problem, jf.CardinalSplines(5, 16)).error_estimate is None
    with pytest.warns(jf.AccuracyWarning, match="more cells"):
        solution = jf.solve(problem, jf.CardinalSplines(5, 16, tol=1e-6))
    x = np.linspace(0, 1, 999)
    assert solution.error_estimate == pytest.approx(oracles.error(solution(x), exact(x)), rel=0.05)
    assert jf.solve(problem, jf.CardinalSplines(5, 16, tol=1e-2)).ok


def test_with_a_tolerance_a_coarse_mesh_does_not_miss_a_resonance():
    problem = jf.LinearProblem(2, (9 * np.pi) ** 2, 0, jf.dirichlet(1, 0.4))
    with pytest.raises(jf.SolveError, match="no unique solution"):
        jf.solve(problem, jf.CardinalSplines(5, 16, tol=1e-2))


@pytest.mark.slow
def test_a_solve_keeps_its_second_derivative_inside_a_scan():
    def restart(y, _):
        problem = jf.LinearProblem(1.0, y, 0.0, jf.initial(y), length=0.5)
        return jf.solve(problem, jf.CardinalSplines(4, 16))(0.5), None

    def exact(y):
        return y * jnp.exp(-y / 2)

    hessian = jax.jit(jax.hessian(lambda y: jax.lax.scan(restart, y, length=2)[0]))
    assert hessian(1.0) == pytest.approx(jax.hessian(lambda y: exact(exact(y)))(1.0))
