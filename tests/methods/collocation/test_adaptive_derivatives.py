"""Derivatives on cells that the solver chooses, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxfrac as jf
from experiments import honesty
from experiments.support import manufactured
from tests import oracles

pytestmark = pytest.mark.slow


def decay(order, rate, x):
    """E(-rate·x^order). tests/kernels checks it and its derivatives against mpmath."""
    return jf.mittag_leffler(-rate * x**order, order)


def test_derivatives_in_the_order_the_rate_the_length_a_break_and_a_dose():
    def solved(p):
        order, rate, length, off, time, amount = p
        problem = jf.NonlinearProblem(
            order,
            lambda x, y: rate * ((x < off) - y),
            jf.initial(0),
            length=length,
            breaks=[off],
            jumps=[(time, amount)],
        )
        return jf.solve(problem)(length)

    def exact(p):
        order, rate, length, off, time, amount = p
        pulse = decay(order, rate, length - off) - decay(order, rate, length)
        return pulse + amount * decay(order, rate, length - time)

    point = np.array([0.7, 8.0, 3.0, 1.1, 2.2, 0.5])
    derivatives = jax.jit(jax.grad(solved))(point)
    assert oracles.error(derivatives, jax.grad(exact)(point)) < 1e-9


def test_the_sensitivity_is_resolved_at_an_equilibrium_where_y_alone_needs_one_cell():
    def end(start):
        problem = jf.NonlinearProblem(0.6, lambda x, y: 50 * y * (1 - y), jf.initial(start))
        return jf.solve(problem)(np.array([1e-3, 1.0]))

    exact = oracles.relaxation([1e-3, 1.0], 0.6, 50)
    np.testing.assert_allclose(jax.jacfwd(end)(1.0), exact, atol=1e-8)


def pulse_in(kind, pulse):
    """With no pulse y is 1, so the derivative s in the pulse's height solves D s = pulse."""
    if kind == "initial":
        return jf.LinearProblem(1.6, 0.0, pulse, jf.initial(1, 0))
    if kind == "linear":
        return jf.LinearProblem(1.6, lambda x: -pulse(x), 0.0, jf.dirichlet(1, 1))
    # One Newton step reaches the root, so its cells are chosen about a y of 0.
    return jf.NonlinearProblem(
        1.6, lambda x, y: pulse(x) * y**2, jf.dirichlet(1, 1), guess=lambda x: 0.0
    )


def integral_of_pulse(x, width, order):
    def integrand(t):
        return (
            np.exp(-(((t - 0.4137) / width) ** 2)) * (x - t) ** (order - 1) / special.gamma(order)
        )

    points = np.clip(0.4137 + width * np.array([-6, 0, 6]), 0, x)
    return integrate.quad(integrand, 0, x, points=points, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("kind", ["initial", "linear", "nonlinear"])
def test_a_pulse_that_is_only_in_the_derivative_is_resolved_in_a_batch(kind):
    def solved(height, width):
        problem = pulse_in(kind, lambda x: height * jnp.exp(-(((x - 0.4137) / width) ** 2)))
        return jf.solve(problem)(x)

    x, widths = np.array([0.45, 0.6, 0.9]), np.array([0.1, 0.005, 0.001])
    derivatives = jax.jit(jax.vmap(jax.jacrev(solved)))(np.zeros(3), widths)
    for width, found in zip(widths, derivatives, strict=True):
        line = x * integral_of_pulse(1.0, width, 1.6) * (kind != "initial")
        assert oracles.error(found, [integral_of_pulse(one, width, 1.6) for one in x] - line) < 1e-8


@pytest.mark.parametrize("is_two_point", [False, True])
def test_a_pulse_in_a_coefficient_counts_in_the_derivative_where_y_is_zero(is_two_point):
    """The pulse is made so that y = start·shape(x) solves y″ + f·y = 0."""

    def shape(x):
        return 1 + 0.01 * jnp.logaddexp(0, (x - 0.55) / 0.001)

    def solved(start):
        ends = jf.dirichlet(start, start * shape(1.0)) if is_two_point else jf.initial(start, 0)
        problem = jf.LinearProblem(2, lambda x: -jax.grad(jax.grad(shape))(x) / shape(x), 0, ends)
        return jf.solve(problem)(0.8)

    assert float(jax.grad(solved)(0.0)) == pytest.approx(float(shape(0.8)), rel=1e-8)


def test_a_pulse_in_the_history_counts_in_y_and_in_its_derivative():
    def solved(height):
        def history(x):
            return 1 + height * jnp.exp(-(((x + 1 - 0.4137) / 0.002) ** 2))

        problem = jf.NonlinearProblem(
            1.6, lambda x, y, before: before - 1, jf.initial(1, 0), delays=[1.0], history=history
        )
        return jf.solve(problem)(0.9) - 1

    exact = integral_of_pulse(0.9, 0.002, 1.6)
    assert (solved(1.0), jax.jacfwd(solved)(0.0)) == pytest.approx((exact, exact), rel=1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    def solved(p):
        return jf.solve(jf.NonlinearProblem(p[0], lambda x, y: -p[1] * y, jf.initial(1)))(1.0)

    point = np.array([0.6, 20.0])
    exact = jax.hessian(lambda p: decay(*p, 1.0))(point)
    np.testing.assert_allclose(jax.jit(outer(jax.grad(solved)))(point), exact, atol=1e-9)


def test_derivatives_of_a_stiff_two_point_problem():
    def solved(p):
        return jf.solve(jf.LinearProblem(p[0], p[1], 0, jf.dirichlet(1, 2)))(0.5)

    def exact(p):
        def ramp(x):
            return x * jf.mittag_leffler(-p[1] * x ** p[0], p[0], 2)

        return decay(*p, 0.5) + (2 - decay(*p, 1.0)) * ramp(0.5) / ramp(1.0)

    point = np.array([1.3, 1000.0])
    np.testing.assert_allclose(jax.jit(jax.grad(solved))(point), jax.grad(exact)(point), rtol=1e-7)


def test_the_derivative_in_a_lag():
    def solved(lag):
        def rhs(x, y, delayed):
            return -y - 2 * delayed

        return jf.solve(jf.NonlinearProblem(0.7, rhs, jf.initial(1), length=4, delays=[lag]))(3.0)

    assert jax.jit(jax.grad(solved))(0.8) == pytest.approx(-1.3436719003, abs=1e-7)


def test_the_derivative_of_a_banded_system():
    from_a_sine = np.sin(np.pi * np.arange(1, 61) / 61)

    def solved(order):
        def rhs(x, u):
            return jnp.diff(u, 2, prepend=0.0, append=0.0) * 61**2

        problem = jf.NonlinearProblem(order, rhs, jf.initial(from_a_sine), bandwidth=1)
        return jf.solve(problem)(1.0)[30] / from_a_sine[30]

    exact = jax.grad(decay)(0.7, (122 * np.sin(np.pi / 122)) ** 2, 1.0)
    assert jax.jit(jax.grad(solved))(0.7) == pytest.approx(float(exact), rel=1e-8)


@pytest.mark.parametrize(("method", "members"), [(jf.Graded(), 301), (None, 4099)])
def test_every_member_of_a_batch_that_runs_in_blocks_has_its_own_answer(method, members):
    def solved(order, rate):
        return jf.solve(jf.LinearProblem(order, rate, 0, jf.initial(1, 0)), method)(1.0)

    orders, rates = np.linspace(0.5, 1.5, members), np.linspace(0.1, 2, members)
    if method is None:
        rates[::500] = 300  # too stiff for one cell
    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(solved)))(orders, rates)
    exact = jax.vmap(jax.value_and_grad(decay), (0, 0, None))(orders, rates, 1.0)
    np.testing.assert_allclose(values, exact[0], atol=1e-9)
    np.testing.assert_allclose(derivatives, exact[1], atol=1e-8)


def test_the_derivative_of_a_dense_system_that_is_solved_by_iteration():
    weights = np.random.default_rng(0).normal(size=(40, 40)) / np.sqrt(40)

    def total(order):
        network = jf.NonlinearProblem(
            order, lambda x, y: jnp.tanh(y @ weights), jf.initial([1] * 40)
        )
        return jf.solve(network)(1.0).sum()

    assert jax.jit(jax.value_and_grad(total))(0.7) == pytest.approx((41.02541227, -3.43278896))


def test_the_derivative_in_a_low_order_after_an_unlisted_step_with_a_cusp():
    def exact(order, x):
        return 1 - decay(order, 20.0, jnp.maximum(x - 0.7238, 0))

    def solved(order):
        def rhs(x, y):
            return 20 * ((x > 0.7238) - y) + exact(order, x) ** 3 - y**3

        return jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(0.0)))(1.0)

    found = jax.jit(jax.value_and_grad(solved))
    for order in (0.1, 0.16, 0.3):
        np.testing.assert_allclose(found(order), jax.value_and_grad(exact)(order, 1.0), atol=1e-8)


def assert_derivatives(kind, draws, x):
    def solved(p):
        problem, exact = kind(p)
        solution = jf.solve(problem)
        return honesty.Outcome(solution, solution(x), exact(x))

    trial = jax.jit(lambda p: honesty.trial(solved, p))
    for result in map(trial, draws):
        assert result["status"] == jf.Status.OK
        assert result["derivative_error"] < 1e-6


def drawn(index):
    return manufactured.Draw(**{name: one[index] for name, one in manufactured.draw(1500).items()})


def test_a_stiff_wave_that_hardly_depends_on_its_rate_has_finite_derivatives():
    """On these draws the iterative solve for a tangent runs out of steps."""
    assert_derivatives(manufactured.banded, map(drawn, (244, 849, 1311)), jnp.linspace(0, 1, 11))


def test_a_stiff_step_that_is_not_listed_stays_where_it_is_as_an_event_moves():
    """Rounding decides whether a cell starts on the step, or a very narrow one holds it."""
    p = drawn(794)
    draws = [p._replace(rate=p.rate * (1 + 1e-13 * k)) for k in range(10)]
    assert_derivatives(manufactured.reset, draws, jnp.array([0.0, p.step_at + 1e-4, 1.0]))
