"""Derivatives where doses, breaks, events, inner points and delayed jumps lie on one x."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxfrac as jf
from experiments import honesty
from experiments.support import edge_cases
from tests import oracles


def dose_derivative(order, since):
    """-d/dx E(-x^order) at x = since: the derivative of y in the time of a unit dose."""
    return float(since ** (order - 1) * oracles.mittag_leffler(-(since**order), order, order))


def step_derivative(order, since):
    return -dose_derivative(order, since)


@jax.jit
def infusion(order, times, listed):
    """The gradient of y(3) in the times of two doses and of two steps of the forcing."""

    def end(times):
        def g(x):
            return 2.0 * (x > times[2]) + 3.0 * (x >= times[3])

        breaks = jnp.where(listed, times[2:], 3.0)
        options = {"length": 3.0, "breaks": breaks, "jumps": [(times[0], 1.0), (times[1], 2.0)]}
        solution = jf.solve(jf.LinearProblem(order, 1.0, g, jf.initial(0.0), **options))
        return solution(3.0), solution.status

    return jax.grad(end, has_aux=True)(times)


@pytest.mark.parametrize("order", [0.2, 0.7, 0.9, 1.0])
@pytest.mark.parametrize(
    "times",
    [(1, 2, 1, 2.5), (1, 1, 2, 2), (1, 1, 1, 1), (0, 0, 0, 1), (1 + 1e-12, 0.1 + 0.2, 1, 0.3)],
    ids=["a dose on a break", "in pairs", "all four", "on the start", "all but"],
)
def test_coinciding_doses_and_steps_each_have_their_own_derivative(order, times):
    gradient, status = infusion(order, np.array(times, float), np.array([True, True]))
    exact = [k * dose_derivative(order, 3 - t) for k, t in zip((1, 2, -2, -3), times, strict=True)]
    assert status == jf.Status.OK
    np.testing.assert_allclose(gradient, exact, rtol=1e-8)


def test_a_moving_step_that_is_not_listed_spoils_every_gradient():
    gradient, status = infusion(0.7, np.array([1.0, 1.5, 2, 2.5]), np.array([True, False]))
    assert status == jf.Status.INACCURATE
    assert np.isnan(gradient).all()


def relaxed(g, length=1.0, method=None, order=0.7, **options):
    problem = jf.LinearProblem(order, 1.0, g, jf.initial(0.0), length=length, **options)
    solution = jf.solve(problem, method)
    return solution(length), solution.status


def derivative_and_status(fn, at, mode=jax.jacfwd):
    return jax.jit(mode(fn, has_aux=True))(at)


@pytest.mark.slow
def test_a_fixed_step_that_is_not_listed_stays_where_it_is_as_a_dose_moves():
    derivative = jax.jit(
        jax.jacfwd(lambda t: relaxed(lambda x: 2.0 * (x > 2), 3.0, jumps=[(t, 1.0)])[0])
    )
    for time in (1.0, 2.0, 2.5):
        assert derivative(time) == pytest.approx(dose_derivative(0.7, 3 - time), rel=1e-8)


@pytest.mark.slow
def test_a_jump_moves_as_rhs_says_and_not_as_its_break_does():
    def pulse(t):
        """The pulse's end moves with t too, though its break is fixed. rhs finds it in a table."""
        times = jnp.array([0.0, t, t + 0.3])
        return relaxed(lambda x: 1.0 * (jnp.searchsorted(times, x) == 2), breaks=[t, 0.7])

    derivative, status = derivative_and_status(pulse, 0.4, jax.grad)
    assert status == jf.Status.OK
    assert derivative == pytest.approx(
        step_derivative(0.7, 0.6) - step_derivative(0.7, 0.3), rel=1e-8
    )


JUMPS = {
    "a cast": lambda x, t: 1.0 - ((x / t).astype(int) & 1),
    "a tangent's pole": lambda x, t: jnp.arctan(jnp.tan(np.pi * x / (2 * t))),
    "a sign bit": lambda x, t: jnp.copysign(1.0, x - t),
    "a division": lambda x, t: jnp.arctan(1 / (x - t)),
    "a steep tanh": lambda x, t: jnp.tanh(1e20 * (x - t)),
    "the nearest sample": lambda x, t: jnp.argmin(jnp.abs(x - jnp.array([0, 2 * t]))) * 1.0,
}


@jax.jit
def written_as(way, t):
    def end(t):
        return relaxed(lambda x: jnp.stack([jump(x, t) for jump in JUMPS.values()])[way])

    return jax.grad(end, has_aux=True)(t)


@pytest.mark.slow
@pytest.mark.parametrize("way", JUMPS)
def test_a_moving_jump_is_reported_however_rhs_writes_it(way):
    derivative, status = written_as(list(JUMPS).index(way), 0.6)
    assert np.isnan(derivative)
    assert status == jf.Status.INACCURATE


@pytest.mark.slow
def test_a_fixed_mesh_reports_a_moving_jump_on_its_edge_and_points_that_coincide():
    def end(times):
        options = {"jumps": [(times[0], 1.0)], "breaks": [0.5], "method": jf.Graded(cells=2)}
        return relaxed(lambda x: 1.0 * (x > 0.5) + times[2] * (x > times[1]), **options)

    both = jax.jit(jax.grad(end, has_aux=True))
    gradient, status = both(np.array([0.25, 0.75, 0.0]))
    assert (gradient[0], status) == (
        pytest.approx(dose_derivative(0.7, 0.75), rel=1e-6),
        jf.Status.OK,
    )
    assert both(np.array([0.5, 0.75, 0.0]))[1] == jf.Status.INACCURATE
    gradient, status = both(np.array([0.25, 0.75, 1.0]))
    assert np.isnan(gradient[1])
    assert status == jf.Status.INACCURATE


@pytest.mark.slow
def test_a_nonlinear_equation_gets_the_derivative_from_one_side():
    """Logistic growth, whose rate doubles at x = 1. A dose there comes after that."""

    def end(t):
        def rhs(x, y):
            return (1 + (x > 1)) * y * (1 - y)

        options = {"length": 2.0, "breaks": [1.0], "jumps": [(t, 0.3)]}
        solution = jf.solve(jf.NonlinearProblem(1.0, rhs, jf.initial(0.1), **options))
        return solution(2.0), solution.status

    def exact(t):
        def grown(y, time):
            return 1 / (1 + (1 / y - 1) * jnp.exp(-time))

        return grown(grown(0.1, 2 * t - 1) + 0.3, 2 * (2 - t))

    derivative, status = derivative_and_status(end, 1.0)
    assert (derivative, status) == (
        pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-8),
        jf.Status.OK,
    )


@pytest.mark.slow
def test_an_event_on_the_point_where_a_lag_first_reads_past_the_start():
    def end(level):
        drop = jf.Event(lambda x, y: y - level, reset=lambda x, y: 0.1 * y, direction=1)
        options = {"length": 3.0, "delays": [1.0], "events": [drop]}
        problem = jf.NonlinearProblem(1.0, lambda x, y, z: 1.5 - z / 2, jf.initial(0.0), **options)
        solution = jf.solve(problem)
        return solution(3.0), solution.status

    assert derivative_and_status(end, 1.5) == (pytest.approx(-1.8, rel=1e-8), jf.Status.OK)


@pytest.mark.slow
def test_a_second_derivative_is_right_where_points_are_apart_and_reported_where_they_coincide():
    def end(t):
        return relaxed(0.0, 3.0, jumps=[(t, 1.0), (1.0, 2.0)])

    second = jax.jit(jax.jacfwd(jax.jacfwd(end, has_aux=True), has_aux=True))
    exact = mpmath.diff(lambda t: oracles.mittag_leffler(-((3 - t) ** 0.7), 0.7), 1.5, 2, h=1e-4)
    assert second(1.5) == (pytest.approx(float(exact), rel=1e-6), jf.Status.OK)
    assert second(1.0)[1] == jf.Status.INACCURATE


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["coinciding_inner", "coinciding_lags", "coinciding_events", "coinciding_lag_events"]
)
def test_random_points_on_a_lattice(kind):
    trial = jax.jit(lambda p: honesty.trial(getattr(edge_cases, kind), p))
    draws = [edge_cases.EdgeDraw(*one) for one in zip(*edge_cases.draw(24).values(), strict=True)]
    for p in [*draws, *(p._replace(order=np.float64(0.1)) for p in draws[:8])]:
        result = trial(p)
        # At a low order a lag cannot carry the derivatives forward, and the solve must say so.
        is_reported = "lag" in kind and p.order < 0.35 and result["status"] == jf.Status.INACCURATE
        assert result["error"] < 1e-9
        assert is_reported or result["status"] == jf.Status.OK
        assert is_reported or result["derivative_error"] < (1e-6 if p.order > 0.1 else 1e-5)


def delayed_step(order, at, lag, slope, end=2.9):
    """y(end) for D^order y = (x > at) - y(x - lag - slope·x) from rest, by the method of steps."""
    total, weight, power = 0, 1 / mpmath.gamma(1 + order), order
    while at < end:
        total += weight * (end - at) ** power
        weight *= (
            -((1 - slope) ** power) * mpmath.gamma(power + 1) / mpmath.gamma(power + order + 1)
        )
        at, power = (at + lag) / (1 - slope), power + order
    return total


@pytest.mark.slow
def test_a_lag_that_varies_carries_the_start_and_a_listed_step_forward():
    def end(numbers, order, bend):
        at, lag, slope = numbers

        def rhs(x, y, delayed):
            return 1.0 + (x > at) - delayed

        delays = [lambda x: lag + slope * x + bend * jnp.sin(3 * x) ** 2]
        options = {"length": 3.0, "delays": delays, "breaks": [at]}
        solution = jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(0.0), **options))
        return solution(2.9), solution.status

    gradient = jax.jit(jax.grad(end, has_aux=True))
    for order, numbers in [(0.5, (0.3, 1.0, 0.1)), (0.7, (1.0, 1.0, 0.0)), (0.9, (0.5, 0.5, 0.2))]:
        exact = [
            mpmath.diff(
                lambda at, *lag, a=order: delayed_step(a, 0, *lag) + delayed_step(a, at, *lag),
                numbers,
                tuple(row),
            )
            for row in np.eye(3, dtype=int).tolist()
        ]
        found, status = gradient(np.array(numbers), order, 0.0)
        assert status == jf.Status.OK
        np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-7)
    turns_back = gradient(np.array([0.3, 0.5, 0.0]), 0.7, 0.5)
    assert turns_back[1] == jf.Status.INACCURATE


@pytest.mark.slow
def test_a_lag_carries_forward_a_step_that_is_not_listed_and_a_kink_of_the_history():
    def end(lag, order, step, ramp):
        options = {
            "length": 3.0,
            "delays": [lag],
            "history": lambda x: ramp * jnp.maximum(x + 0.5, 0),
        }

        def rhs(x, y, delayed):
            return step * (x > 0.5) - delayed

        solution = jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(ramp / 2), **options))
        return solution(jnp.where(ramp, 0.7, 2.9)), solution.status

    derivative = jax.jit(jax.grad(end, has_aux=True))
    for order, lag in [(0.5, 1.0), (0.7, 0.8)]:
        exact = float(mpmath.diff(lambda lag, a=order: delayed_step(a, 0.5, lag, 0), lag))
        assert derivative(lag, order, 1.0, 0.0) == (pytest.approx(exact, rel=1e-7), jf.Status.OK)
        exact = float((1.2 - lag) ** order / mpmath.gamma(1 + order))
        assert derivative(lag, order, 0.0, 1.0) == (pytest.approx(exact, rel=1e-7), jf.Status.OK)


@pytest.mark.slow
def test_a_second_derivative_through_a_kink_that_moves_is_right_if_listed_and_else_reported():
    def end(t, is_listed):
        return relaxed(lambda x: jnp.maximum(x - t, 0), 3.0, breaks=[jnp.where(is_listed, t, 3.0)])

    second = jax.jit(jax.jacfwd(jax.jacfwd(end, has_aux=True), has_aux=True))
    assert second(1.0, True) == (pytest.approx(dose_derivative(0.7, 2.0), rel=1e-7), jf.Status.OK)
    assert second(1.0, False)[1] == jf.Status.INACCURATE


@pytest.mark.slow
def test_a_power_that_begins_at_a_listed_point_is_differentiable_in_that_point():
    def end(t):
        return relaxed(lambda x: (x > t) * jnp.where(x > t, x - t, 1) ** 0.5, 3.0, breaks=[t])

    exact = -mpmath.gamma(1.5) * 2**0.2 * oracles.mittag_leffler(-(2**0.7), 0.7, 1.2)
    assert derivative_and_status(end, 1.0) == (pytest.approx(float(exact), rel=1e-7), jf.Status.OK)


@pytest.mark.slow
def test_a_dose_that_moves_off_the_start_comes_after_a_fixed_one_there():
    def end(t):
        options = {"length": 2.0, "jumps": [(t, 1.0), (0.0, 1.0)]}
        solution = jf.solve(
            jf.NonlinearProblem(1.0, lambda x, y: -y * y, jf.initial(0.0), **options)
        )
        return solution(2.0), solution.status

    exact = jax.grad(lambda t: 1 / (1 / (1 / (1 + t) + 1) + 2 - t))(0.0)
    assert derivative_and_status(end, 0.0) == (pytest.approx(float(exact), rel=1e-8), jf.Status.OK)


@pytest.mark.slow
def test_in_float32_the_derivative_in_a_dose_on_a_break_is_right_soon_after_it():
    def end(t):
        options = {"length": 168.0, "breaks": [24.0], "jumps": [(t, 1.0)]}
        problem = jf.LinearProblem(0.7, 1.0, lambda x: 2.0 * (x > 24), jf.initial(0.0), **options)
        solution = jf.solve(problem)
        return solution(24.125), solution.status

    with jax.enable_x64(False):
        derivative, status = derivative_and_status(end, 24.0)
    assert (derivative, status) == (
        pytest.approx(dose_derivative(0.7, 0.125), rel=1e-3),
        jf.Status.OK,
    )


@pytest.mark.slow
def test_an_event_that_a_lag_which_turns_back_carries_forward_is_reported():
    def end(level):
        kick = jf.Event(lambda x, y: y - level, reset=lambda x, y: y + 1, max_count=1)
        options = {"length": 3.0, "delays": [lambda x: 0.5 + jnp.sin(3 * x) ** 2], "events": [kick]}
        problem = jf.NonlinearProblem(
            0.7, lambda x, y, delayed: 1 + delayed / 4, jf.initial(0.0), **options
        )
        solution = jf.solve(problem)
        return solution(3.0), solution.status

    assert derivative_and_status(end, 0.5)[1] == jf.Status.INACCURATE
