"""Starts, samples, doses, lags, inner conditions, complex values and fields, by default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx, gamma

import jaxfrac as jf
from experiments.support import cases
from tests import oracles
from tests.oracles import UNIT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("start", [-3.0, 2020.0, 1.7e9])
def test_the_memory_begins_at_start_and_functions_see_the_true_x(start):
    def g(x):
        return oracles.power_derivative(2, 0.6, x - start) + (x - start) ** 2

    solution = jf.solve(jf.LinearProblem(0.6, 1, g, jf.initial(1), start=start, length=64))
    t = np.arange(65.0)
    assert oracles.error(solution(start + t), t**2 + oracles.relaxation(t, 0.6, 1)) < 1e-9
    assert np.isnan(solution(start - 1))


def test_float32_refuses_times_that_it_cannot_tell_apart():
    with jax.enable_x64(False), pytest.raises(ValueError, match="start=.*jax_enable_x64"):
        jf.solve(jf.LinearProblem(0.6, 1, 0, jf.initial(1), start=1.7e9, length=600))


def test_samples_as_breaks_may_be_unsorted_repeated_and_on_the_ends():
    k, current = oracles.sampled_current()
    breaks = np.random.default_rng(0).permutation(np.tile(k, 2))

    def g(x):
        return jnp.interp(x, k, current) / 500

    problem = jf.LinearProblem(0.8, 0.1, g, jf.initial(0), length=600, breaks=breaks)
    exact = [-0.024332693699, -0.023595235816]
    np.testing.assert_allclose(jf.solve(problem)([100, 600]), exact, rtol=1e-9)


def test_a_nonlinear_solve_over_5000_uneven_samples_and_its_gradient():
    rng = np.random.default_rng(0)
    times = np.append(0, np.cumsum(rng.uniform(0.001, 0.01, 4999)))
    samples = np.append(0, np.sin(times[1:]) + 0.1 * rng.normal(size=4999))

    def end(rate):
        def rhs(x, y):  # The components stay equal, and so follow the linear equation.
            return jnp.interp(x, times, samples) - rate * y + y[::-1] ** 3 - y**3

        start = jf.initial(np.zeros(2))
        problem = jf.NonlinearProblem(0.5, rhs, start, length=times[-1], breaks=times)
        return jf.solve(problem)(times[-1])[0]

    def exact(rate):
        """A sum of responses to ramps, of which one begins at each sample."""
        z = rate * np.sqrt(times[-1] - times[:-1])
        ramps = (1 - z / gamma(1.5) + z**2 - erfcx(z)) / rate**3
        return np.diff(np.diff(samples) / np.diff(times), prepend=0) @ ramps

    wanted = exact(2.0), exact(2 + 1e-20j).imag / 1e-20
    np.testing.assert_allclose(jax.value_and_grad(end)(2.0), wanted, rtol=1e-8)


def test_doses_linear_and_nonlinear():
    options = {"conditions": jf.initial(1), "length": 6, "jumps": [(4, 0.5), (2, 1)]}
    exact = [0.50124218541046, 1.32481582362828, 0.73316116822059, 0.45516094913024]
    for problem in (
        jf.LinearProblem(0.8, 0.7, 0, **options),
        jf.NonlinearProblem(0.8, lambda x, y: -0.7 * y, **options),
    ):
        solution = jf.solve(problem)
        assert oracles.error(solution([1, 2, 3, 6]), exact) < 1e-9
    area = sum(
        dose * t * float(oracles.mittag_leffler(-0.7 * t**0.8, 0.8, 2))
        for dose, t in [(1, 6), (1, 4), (0.5, 2)]
    )
    assert solution.integral(6.0) == pytest.approx(area, rel=1e-9)


@pytest.mark.parametrize(
    ("order", "weights", "lag", "values"),
    [
        (0.7, (-1, -2), 0.8, {0.8: -0.65925293000168, 2: 0.46422192205689, 4: 0.25224066083495}),
        (0.94, (0, -1.5), 0.009, {1: 0.23087018950722, 3: 0.033611815575228}),
        (0.6, (-1, 0.5), lambda x: x / 2, {2: 0.539619753424578}),
    ],
    ids=["long", "shorter than a cell", "proportional"],
)
def test_a_lag(order, weights, lag, values):
    def rhs(x, y, delayed):
        return weights[0] * y + weights[1] * delayed

    problem = jf.NonlinearProblem(order, rhs, jf.initial(1), length=max(values), delays=[lag])
    assert oracles.error(jf.solve(problem)(list(values)), list(values.values())) < 1e-9


def test_a_system_with_a_lag():
    def rhs(x, y, delayed):
        (u, v, w), p = y, delayed[1]
        return [0.05 * (1 - u / 8) * u, 0.4 * w * v**0.6 * u**0.4 - 0.2 * p, 0.06 * w + 0.01 * p]

    start = jf.initial([4.0152, 0.1383, 1.7788])
    end = jf.solve(jf.NonlinearProblem(0.7, rhs, start, length=10, delays=[2]))(10.0)
    np.testing.assert_allclose(end, [4.56108420, 52.2868687, 3.31554461], rtol=1e-8)


def test_two_lags_a_history_a_dose_a_start_and_a_complex_pytree_together():
    def exact(x):
        return {"a": (1 + 1j) * (x - 5) ** 2 + 2j * (x >= 6), "b": (x - 5) ** 3 * jnp.ones(2) + 0j}

    def rhs(x, y, near, far):
        wanted, then, before = exact(x), exact(x - 0.3), exact(x - 0.45)
        coupling = near["b"][0] * far["a"] - then["b"][0] * before["a"]
        return {
            "a": (1 + 1j) * oracles.power_derivative(2, 0.6, x - 5) + coupling,
            "b": oracles.power_derivative(3, 0.9, x - 5) + 1j * (y["a"] - wanted["a"]) * np.ones(2),
        }

    problem = jf.NonlinearProblem(
        {"a": 0.6, "b": 0.9},
        rhs,
        jf.initial({"a": 0, "b": np.zeros(2)}),
        start=5,
        length=2,
        delays=[0.3, 0.45],
        history=exact,
        jumps=[(6, {"a": 2j, "b": 0})],
    )
    x = 5 + 2 * UNIT
    values, wanted = jf.solve(problem)(x), jax.vmap(exact)(x)
    assert max(oracles.error(values[key], wanted[key]) for key in "ab") < 1e-9


def test_three_point_and_integral_conditions():
    far = jf.Condition(0.2, right=(1,), inner=[(0.4, 0, -0.5), (1, -1, -1)])
    solution = jf.solve(jf.LinearProblem(1.6, 3, 0, [jf.initial(1), far]))
    assert solution(0.5) == pytest.approx(-6.0103656724363, rel=1e-9)


def test_a_fractional_derivative_as_the_condition_of_a_nonlinear_problem():
    def rhs(x, y):
        return gamma(2.5) + (1 + x + x**1.5) ** 2 - y**2

    value = sum(oracles.power_derivative(power, 0.4, 0.7) for power in (1, 1.5))
    conditions = [jf.initial(1), jf.Condition(value, inner=[(0.7, 0.4, 1)])]
    solution = jf.solve(jf.NonlinearProblem(1.5, rhs, conditions, guess=lambda x: 1 + 2 * x))
    assert oracles.error(solution(UNIT), 1 + UNIT + UNIT**1.5) < 1e-9


def test_a_complex_rate_gives_a_complex_solution_and_integral():
    solution, z = jf.solve(jf.LinearProblem(0.8, 1 - 2j, 0, jf.initial(1))), -1 + 2j
    assert solution(1.0) == pytest.approx(-0.007919416261255 + 0.230810624515669j, abs=1e-10)
    for order in (0.38, 1, 2.5):
        exact = complex(oracles.mittag_leffler(z, 0.8, 1 + order))
        assert solution.integral(1.0, order) == pytest.approx(exact, abs=1e-10)


def test_y_may_be_an_array_of_any_shape():
    rates = np.array([[0.5, 1, 2], [3, 40, 500]])
    solution = jf.solve(jf.NonlinearProblem(0.7, lambda x, y: -rates * y, jf.initial(rates**0)))
    exact = np.reshape([oracles.relaxation(1, 0.7, rate) for rate in rates.flat], (2, 3))
    np.testing.assert_allclose(solution(1.0), exact, atol=1e-10)
    assert solution(np.ones((4, 5))).shape == (4, 5, 2, 3)


@pytest.mark.parametrize("bandwidth", [1, 3, 0])
def test_diffusion_from_a_step_whatever_bandwidth_is_claimed(bandwidth):
    problem, exact = cases.heat_from_a_step(200 if bandwidth else 40, bandwidth=bandwidth)
    solution = jf.solve(problem)
    assert np.abs(solution(UNIT) - exact(UNIT)).max() < 1e-8
    assert solution.residual < 1e-6


def test_a_dense_stiff_nonlinear_system_of_120_equations():
    problem, exact = cases.dense_system(120)
    assert oracles.error(jf.solve(problem)(UNIT), exact(UNIT)) < 1e-9


def nonlinear(rhs=lambda x, y, *_: -y, conditions=None, order=0.5, **options):
    return jf.NonlinearProblem(order, rhs, conditions or jf.initial(1), **options)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"delays": [-0.1]}, ValueError, "delays=.*negative"),
        ({"jumps": [(1.5, 1)]}, ValueError, "jumps must lie between"),
        ({"breaks": [0.5, -1]}, ValueError, "breaks must lie.*entry 1"),
        ({"breaks": np.zeros(100_001)}, ValueError, "breaks has 100,001.*limit"),
        ({"conditions": jf.Condition(1, inner=[(2, 0, 1)])}, ValueError, "inner must lie between"),
        ({"conditions": jf.Condition(1, right=(1,)), "delays": [1]}, ValueError, "delays need"),
        ({"conditions": jf.initial(np.ones(600_000))}, ValueError, "limit.*coarser grid"),
        ({"rhs": lambda x, y: {"u": y}}, ValueError, "rhs returns the structure.*y has shape"),
        ({"rhs": lambda x, y: -y(x - 1)}, TypeError, r"delays=\[lag\]"),
        ({"rhs": lambda x, y: -y, "delays": [1]}, TypeError, r"rhs\(x, y, y_past\)"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jf.solve(nonlinear(**changes))
