"""`mass`: invertible matrices, and algebraic equations of index 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.special import erfcx

import jaxfrac as jf
from tests import oracles

X = np.array([0.0, 1e-6, 0.3, 1.0])
MATRIX = np.array([[2.0, 1.0], [-1.0, 3.0]])


def constrained(constraint, guess=0.0, order=0.5, **options):
    """D^order y = -z, and 0 = constraint(x, y, z), from y = 1."""

    def rhs(x, u):
        return [-u[1], constraint(x, *u)]

    return jf.NonlinearProblem(order, rhs, jf.initial([1.0, guess]), mass=[1, 0], **options)


def cubic(guess, scale=1.0, order=0.5):
    """z = y is the only real root."""
    return constrained(lambda x, y, z: scale * (z**3 + z - y**3 - y), guess, order)


@pytest.mark.parametrize(("guess", "scale"), [(0.0, 1.0), (1.0, 1e-12), (-30.0, 1e12)])
def test_a_constraint_holds_from_the_start_whatever_its_guess_and_its_units(guess, scale):
    solution = jf.solve(cubic(guess, scale))
    np.testing.assert_allclose(solution(X), np.outer(erfcx(X**0.5), [1, 1]), rtol=1e-9)


@pytest.mark.slow
def test_an_algebraic_start_that_no_cell_resolves_is_flagged():
    def solve(power):
        return jf.solve(constrained(lambda x, y, z: z - y - x**power))

    np.testing.assert_allclose(solve(jnp.array(0.2))(0.0), [1, 1], rtol=1e-8)
    with pytest.warns(jf.AccuracyWarning):
        solve(jnp.array(0.02))


@pytest.mark.slow
def test_a_constrained_solutions_integral_and_derivatives():
    solution = jf.solve(cubic(0.0))
    np.testing.assert_allclose(solution.integral(1.0, 0.5), 1 - erfcx(1), rtol=1e-9)
    np.testing.assert_allclose(solution.derivative(1.0), erfcx(1) - np.pi**-0.5, rtol=1e-7)
    np.testing.assert_allclose(solution.derivative(1.0, [0.5, 0]), [-erfcx(1), erfcx(1)])
    with pytest.raises(ValueError, match="algebraic"):
        solution.derivative(1.0, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_derivatives_in_the_order_and_in_a_mass_beside_a_zero(transform):
    def end(numbers):
        problem = cubic(numbers[2], order=numbers[0])
        mass = jnp.array([numbers[1], 0.0])
        return jf.solve(
            jf.NonlinearProblem(numbers[0], problem.rhs, problem.conditions, mass=mass)
        )(1.0)[1]

    point = np.array([0.5, 2.0, 0.0])
    exact = oracles.differences(lambda p: oracles.relaxation(1, p[0], 1 / p[1])[0], point)
    np.testing.assert_allclose(jax.jit(transform(end))(point), exact, atol=1e-8)


def stepped(at, breaks):
    """z jumps from 0 to 3, beyond the reach of plain Newton steps. So y = 1 - 3·I^½ of a step."""
    return constrained(lambda x, y, z: jnp.sinh(z) - np.sinh(3) * (x > at), breaks=breaks)


@pytest.mark.slow
@pytest.mark.parametrize("breaks", [[0.5], []])
def test_an_algebraic_component_jumps_with_its_data(breaks):
    x = np.array([0.25, 0.5 - 1e-9, 0.5 + 1e-6, 1.0])
    y = 1 - 6 * np.sqrt(np.maximum(x - 0.5, 0) / np.pi)
    found = jf.solve(stepped(0.5, breaks))(x)
    np.testing.assert_allclose(found, np.column_stack([y, 3 * (x > 0.5)]), atol=1e-8)


@pytest.mark.slow
def test_the_time_of_such_a_jump_has_a_derivative_only_if_it_is_a_break():
    def end(at, is_listed):
        solution = jf.solve(stepped(at, [at] * is_listed))
        return solution(1.0)[0], solution.ok

    derivative = jax.jit(jax.grad(end, has_aux=True), static_argnums=1)
    assert derivative(0.5, True) == (pytest.approx(3 / np.sqrt(np.pi / 2)), True)
    assert not derivative(0.5, False)[1]


@pytest.mark.slow
def test_a_solve_stops_at_a_fold_and_does_not_change_branch():
    """z³ - 3z = 8x - 4 loses its lower root at x = 3/4, and still has one at z = 2."""
    problem = constrained(lambda x, y, z: z**3 - 3 * z - 8 * x + 4, guess=-2.0)
    with pytest.raises(jf.SolveError, match=r"x = 0\.75.*constraint"):
        jf.solve(problem)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x, y, z: y - jnp.cos(x), "index is higher"),
        pytest.param(lambda x, y, z: z**2 + y, "no solution at the start", marks=pytest.mark.slow),
    ],
)
def test_a_constraint_that_cannot_be_solved_is_named(constraint, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(constrained(constraint))


def relaxing(mass, matrix=MATRIX, order=0.5):
    """matrix·D^order y = -matrix·y, so that each component relaxes by itself."""
    return jf.NonlinearProblem(order, lambda x, y: -matrix @ y, jf.initial([1.0, 2.0]), mass=mass)


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_an_invertible_matrix_in_any_units(scale):
    found = jf.solve(relaxing(scale * MATRIX, scale * MATRIX))(X)
    np.testing.assert_allclose(found, np.outer(erfcx(X**0.5), [1, 2]), rtol=1e-9)


def test_a_singular_matrix_is_named():
    for matrix in ([[1.0, 0.0], [0.0, 0.0]], [[0.1, 0.3], [0.3, 0.9]]):
        with pytest.raises(ValueError, match=r"mass is a singular matrix.*mass=\[1.0, 0.0\]"):
            jf.solve(relaxing(matrix))


@pytest.mark.slow
@pytest.mark.parametrize(
    "mass", [lambda y: MATRIX @ y, scipy.sparse.csr_array(MATRIX), BCOO.fromdense(MATRIX)]
)
def test_a_function_or_a_sparse_matrix_with_mixed_orders_on_a_long_interval(mass):
    problem = relaxing(mass)
    problem = jf.NonlinearProblem(
        [0.5, 1.0], problem.rhs, problem.conditions, mass=mass, length=9.0
    )
    np.testing.assert_allclose(jf.solve(problem)(9.0), [erfcx(3), 2 * np.exp(-9)], rtol=1e-8)


@pytest.mark.slow
def test_an_imaginary_mass_makes_y_complex():
    problem = jf.NonlinearProblem(1.0, lambda x, y: y, jf.initial(1.0), mass=1j)
    assert jf.solve(problem)(1.0) == pytest.approx(np.exp(-1j), rel=1e-9)


@pytest.mark.slow
def test_a_mass_that_is_not_linear_is_named():
    with pytest.raises(ValueError, match="mass must be a linear function"):
        jf.solve(relaxing(lambda y: y + y**3))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: relaxing(np.ones(3)), r"mass has shape \(3,\).*\(2, 2\)"),
        (lambda: relaxing([1.0, np.nan]), "mass is not finite"),
        (lambda: relaxing(lambda y: y[0]), r"mass returns shape \(\)"),
        (
            lambda: constrained(lambda x, y, z: z, delays=[1.0]),
            "zeros in mass together with delays",
        ),
    ],
)
def test_bad_input_is_named(problem, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(problem())


@pytest.mark.slow
def test_an_algebraic_component_has_its_new_value_at_the_time_of_a_dose():
    def problem(times):
        return jf.NonlinearProblem(
            0.5,
            lambda x, u: jnp.stack([-u[1], u[1] ** 3 + u[1] - u[0] ** 3 - u[0]]),
            jf.initial([1.0, 0.0]),
            mass=[1.0, 0.0],
            jumps=[(time, [1.0, 5.0]) for time in times],
        )

    times, x = np.array([0.0, 0.1 * 3, 0.5, 0.5]), np.array([0.0, 0.3, 0.1 * 3, 0.5, 1.0])
    ages, solution = x[:, None] - times, jf.solve(problem(times))
    exact = erfcx(x**0.5) + np.sum((ages >= 0) * erfcx(abs(ages) ** 0.5), axis=1)
    np.testing.assert_allclose(solution(x).T, [exact, exact], atol=1e-7)
    assert np.ptp(solution.integral(1.0)) < 1e-9
    with pytest.raises(ValueError, match="dose at the very end"):
        jf.solve(problem([1.0]))
