"""Events that are narrow, flat, steep or chaotic, and resets onto the event's own surface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from experiments import honesty
from jaxfrac._types.status import Cause

SHAPES = {
    "kink": lambda gap, half: jnp.abs(gap) - half,
    "cusp": lambda gap, half: jnp.sqrt(jnp.abs(gap)) - jnp.sqrt(half),
    "pair": lambda gap, half: gap**2 - half**2,
    "box": lambda gap, half: jnp.clip(10 * (jnp.abs(gap) / half - 1), -1, 1),
    "three roots": lambda gap, half: gap * (gap**2 - half**2),
    "level": lambda gap, half: gap - half,
}


@jax.jit
def line(shape, centre, half, start=0.0, slope=1.0, rate=0.0, length=10.0):
    """y′ = slope - rate·y, with an event of one of the shapes."""

    def when(x, y):
        return jnp.stack([one(y - centre, half) for one in SHAPES.values()])[shape]

    events = [jf.Event(when, max_count=3)]
    problem = jf.LinearProblem(1.0, rate, slope, jf.initial(start), length=length, events=events)
    return jf.solve(problem)


def solved(shape, centre, half, start=0.0, slope=1.0, rate=0.0, length=10.0):
    return line(list(SHAPES).index(shape), centre, half, start, slope, rate, length)


@pytest.mark.parametrize(
    ("shape", "half"),
    [("kink", 0.1), ("kink", 1e-8), ("cusp", 1e-4), ("pair", 1e-4), ("box", 5.001 / 512)],
)
def test_no_window_is_missed(shape, half):
    for centre in [*np.arange(0.25, 10, 0.25), *np.random.default_rng(0).uniform(0.2, 9.8, 60)]:
        solution = solved(shape, float(centre), half)
        assert solution.ok
        np.testing.assert_allclose(
            solution.event_times[0], [centre - half, centre + half, np.nan], atol=1e-10, rtol=0
        )


def test_three_roots_in_the_first_thousandth_of_a_long_run():
    solution = solved("three roots", 2.5, 2.5, start=-1.0, length=3e4)
    np.testing.assert_allclose(solution.event_times[0], [1, 3.5, 6], atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("shape", "length", "times"),
    [("level", 1e6, [2e-9]), ("level", 1e15, [2e-9]), ("kink", 1e3, [1e-9, 2e-9])],
)
def test_a_level_that_is_tiny_beside_the_last_y_is_not_met_at_the_start(shape, length, times):
    solution = solved(shape, 1.5e-9, 0.5e-9, length=length)
    assert solution.ok
    np.testing.assert_allclose(solution.event_times[0][: len(times)], times, rtol=1e-9)


@pytest.mark.slow
def test_in_float32_an_early_stop_on_a_generous_length_is_on_time_and_taken_for_no_pole():
    events = [jf.Event(lambda x, y: y - 1, stop=True)]
    with jax.enable_x64(False):
        problem = jf.LinearProblem(
            1.0, 0.0, lambda x: x**4, jf.initial(0.0), length=1e3, events=events
        )
        assert jf.solve(problem).end == pytest.approx(5**0.2, rel=1e-4)


def decay_to(level):
    return solved("level", 0.0, level, start=5.0, slope=0.0, rate=1.0, length=100.0)


def test_a_decay_reaches_a_tiny_level_on_time():
    for level in [1e-12, 1e-14, *np.geomspace(1e-3, 1e-15, 50)]:
        solution = decay_to(float(level))
        assert solution.ok
        assert solution.event_times[0][0] == pytest.approx(np.log(5 / level), rel=1e-6)


def test_a_level_at_which_y_settles_is_undecided_but_a_decay_to_0_is_not():
    settling = solved("level", 0.0, 1.0, start=5.0, rate=1.0, length=100.0)
    assert (settling.status, settling._cause) == (jf.Status.INACCURATE, Cause.UNDECIDED)
    assert decay_to(0.0).ok
    assert np.isnan(decay_to(0.0).event_times[0]).all()


def ball(restitution, length, order=1.0):
    bounce = jf.Event(lambda x, y: y[0], reset=lambda x, y: y * jnp.array([1, -restitution]))
    problem = jf.NonlinearProblem(
        order, lambda x, y: [y[1], -9.8], jf.initial([1.0, 1.0]), length=length, events=[bounce]
    )
    return jf.solve(problem)


def test_a_weak_bounce_leaves_the_surface_and_none_at_all_is_reported():
    assert ball(0.3, 0.75)(0.75)[0] == pytest.approx(0.0842757633, abs=1e-10)
    assert ball(0.3, 0.75, order=0.9)(0.75)[0] > 0
    # A floor that only halves the speed lets the ball through, as it is meant to.
    landing = (1 + np.sqrt(20.6)) / 9.8
    fallen = np.sqrt(20.6) / 2 * (2 - landing) + 4.9 * (2 - landing) ** 2
    assert ball(-0.5, 2.0)(2.0)[0] == pytest.approx(-fallen, abs=1e-9)
    with pytest.warns(jf.AccuracyWarning, match="stopped y on the surface.*passed through"):
        ball(0.0, 2.0)


@pytest.mark.slow
def test_resets_that_are_chaotic_hold_only_until_reliable_until():
    def reset(x, y):
        return [0.0, 3.9 * (y[0] - 0.5) * (1.5 - y[0])]

    event = jf.Event(lambda x, y: y[0] - y[1] - 0.5, reset=reset)
    problem = jf.NonlinearProblem(
        1.0, lambda x, y: [1.0, 0.0], jf.initial([0.0, 0.3]), length=50.0, events=[event]
    )
    with pytest.warns(jf.AccuracyWarning, match="chaotic"):
        solution = jf.solve(problem)
    levels = [np.longdouble(0.3)]
    for _ in range(99):
        levels.append(3.9 * levels[-1] * (1 - levels[-1]))
    times = np.cumsum(np.array(levels) + 0.5).astype(float)
    is_reliable = times < solution.reliable_until
    assert 10 < is_reliable.sum() < 40
    np.testing.assert_allclose(solution.event_times[0][is_reliable], times[is_reliable], rtol=1e-6)


@pytest.mark.slow
def test_an_exponential_neuron_spikes_on_time_with_no_warning():
    def spikes(order, adaptation):
        spike = jf.Event(lambda x, y: y[0] - 25, reset=lambda x, y: [-1.0, y[1] + adaptation])

        def rhs(x, y):
            return [1 + jnp.exp(y[0]) - y[1], adaptation * (y[0] - y[1])]

        problem = jf.NonlinearProblem(order, rhs, jf.initial([0, 0]), length=4.0, events=[spike])
        return jf.solve(problem).event_times[0]

    exact = 0.6931471805 + 1.3132616875 * np.arange(3)
    np.testing.assert_allclose(spikes(1.0, 0.0)[:4], [*exact, np.nan], atol=3e-10, rtol=0)
    assert exact[1] < spikes(1.0, 0.1)[1] < exact[2]
    assert 0 < spikes(0.9, 0.1)[0] < exact[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["narrow", "flat", "steep", "chaotic"])
def test_random_hard_events_have_their_times_values_and_derivatives(kind):
    result = honesty.STUDIES[kind](24)
    is_ok = result["status"] == jf.Status.OK
    assert is_ok[result["is_well_posed"]].all()
    assert result["error"][is_ok].max() < 1e-7
    assert result["derivative_error"][is_ok].max() < 1e-5


@pytest.mark.slow
def test_a_switch_that_feeds_back_on_y_at_any_order_and_rate():
    """The switch turns on at x = 0.5·order, and y then relaxes from 0.5 to 1.2."""

    def error(order, rate):
        def when(x, y):
            return x - order / 2 + (y - 0.5) / 2

        def rhs(x, y):
            return rate * (0.5 + 0.7 * (when(x, y) > 0) - y)

        events = [jf.Event(when, max_count=1)]
        solution = jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(0.5, 0), events=events))
        decay = jf.mittag_leffler(-rate * (1 - order / 2) ** order, order)
        return solution(1.0) - (1.2 - 0.7 * decay), solution.ok

    derivative = jax.jit(jax.jacfwd(error, has_aux=True))
    for order in (0.12, 0.3, 0.6, 1.0, 1.4, 1.8):
        for rate in (0.1, 30.0, 2e4):
            assert derivative(order, rate) == (pytest.approx(0, abs=1e-7), True)


@pytest.mark.slow
def test_a_clock_that_is_0_at_the_start_but_for_rounding_does_not_tick_there():
    @jax.jit
    def ticks(start):
        tick = jf.Event(lambda x, y: jnp.sin(np.pi * x), reset=lambda x, y: y + 1, max_count=4)
        options = {"start": start, "length": 3.5, "events": [tick]}
        solution = jf.solve(jf.LinearProblem(0.7, 1.0, 0.0, jf.initial(1.0), **options))
        return solution.event_times[0] - start, solution.status

    for start in (0.0, 1.0, 2.0, 2020.0):
        times, status = ticks(start)
        assert status == jf.Status.OK
        np.testing.assert_allclose(times, [1, 2, 3, np.nan], rtol=1e-10)
