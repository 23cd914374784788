"""Events, against closed forms; and jumps that move with no event to mark them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles


def neuron(order, current, max_count=100):
    spike = jf.Event(lambda x, v: v - 1, reset=lambda x, v: 0.0, max_count=max_count)
    return jf.solve(
        jf.LinearProblem(order, 1.0, current, jf.initial(0.0), length=10.0, events=[spike])
    )


@pytest.mark.slow
def test_each_neuron_of_a_batch_has_its_own_spikes_and_their_derivatives():
    def third(p):
        solution = neuron(*p)
        return solution.event_times[0][2], solution

    derivatives, batch = jax.jit(jax.vmap(jax.grad(third, has_aux=True)))(
        np.array([[0.8, 2], [1, 3], [0.8, 0.5], [1, 30]])
    )
    times = np.asarray(batch.event_times[0])
    assert np.isfinite(times).sum(axis=1).tolist()[:3] == [9, 24, 0]
    assert batch.status.tolist() == [0, 0, 0, jf.Status.NOT_CONVERGED]
    exact = [0.643440598968, 1.500851565678, 2.476538491655, 9.771678420933]
    np.testing.assert_allclose(times[0, [0, 1, 2, 8]], exact, atol=1e-10, rtol=0)
    np.testing.assert_allclose(times[1, :24], np.log(1.5) * np.arange(1, 25), atol=1e-10, rtol=0)
    np.testing.assert_allclose(derivatives[0], [-3.11680005, -2.44159410], atol=1e-8, rtol=0)
    np.testing.assert_array_equal(derivatives[2:], 0)
    assert batch(10.0)[0] == pytest.approx(0.342496751166, abs=1e-10)
    assert batch(times[0, 1])[0] == pytest.approx(0, abs=1e-9)
    assert batch.integral(times[1, 0] * 2)[1] == pytest.approx(2 * (3 * np.log(1.5) - 1), abs=1e-9)


@pytest.mark.slow
def test_one_event_too_many_says_where_and_names_max_count():
    with pytest.raises(jf.SolveError, match=r"x = 3\.54057.*max_count"):
        neuron(0.8, 2.0, max_count=3)


@pytest.mark.slow
def test_a_stop_ends_the_solution_at_a_differentiable_time():
    def end(order):
        low = jf.Event(lambda x, y: y - 0.1, stop=True)
        solution = jf.solve(
            jf.LinearProblem(order, 1.0, 0.0, jf.initial(1.0), length=100.0, events=[low])
        )
        return solution.end, solution(solution.end * np.array([1, 1.001]))

    (found, values), derivative = jax.jit(jax.value_and_grad(end, has_aux=True))(0.6)
    assert (found, derivative) == pytest.approx((13.47972892978, -95.584785), rel=1e-8)
    assert found == pytest.approx(13.47972892978, abs=1e-9)
    np.testing.assert_allclose(values, [0.1, np.nan])


def switched(c, events):
    problem = jf.NonlinearProblem(
        0.7, lambda x, y: 1 + 3 * (y > c), jf.initial(0.0), length=2.0, events=events
    )
    return jf.solve(problem)(2.0)


def stepped(at, height, breaks=()):
    problem = jf.NonlinearProblem(
        0.7, lambda x, y: height * (x > at) - y, jf.initial(0.0), length=2.0, breaks=breaks
    )
    return jf.solve(problem)(2.0)


@pytest.mark.slow
def test_a_switch_that_an_event_marks_counts_in_the_derivative():
    both = jax.jit(jax.value_and_grad(lambda c: switched(c, [jf.Event(lambda x, y: y - c)])))(0.5)
    assert both == pytest.approx((6.527270406335, -1.83228149), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn", [lambda c: switched(c, ()), lambda at: stepped(at, 1.0)], ids=["y", "x"]
)
def test_a_moving_switch_that_nothing_marks_is_reported_with_the_cure(fn):
    with pytest.warns(jf.AccuracyWarning, match="jump that moves.*breaks.*Event"):
        assert np.isnan(jax.jvp(fn, (0.8,), (1.0,))[1])


@pytest.mark.slow
def test_a_jump_that_is_listed_or_does_not_move_draws_no_report():
    assert jax.grad(lambda at: stepped(at, 1.0, [at]))(0.8) == pytest.approx(-0.17103887, abs=1e-8)
    assert jax.grad(lambda height: stepped(0.8, height))(1.0) == pytest.approx(0.638320287039)


@pytest.mark.slow
def test_a_moving_jump_in_a_two_point_problem_is_reported_too():
    def middle(at):
        solution = jf.solve(
            jf.LinearProblem(1.5, 1.0, lambda x: 1.0 * (x > at), jf.dirichlet(0, 0))
        )
        return solution(0.5), solution.status

    _, derivative, status = jax.jit(lambda at: jax.jvp(middle, (at,), (1.0,), has_aux=True))(0.3)
    assert np.isnan(derivative)
    assert status == jf.Status.INACCURATE


@jax.jit
def wave(level, speed):
    events = [jf.Event(lambda x, y: y - level, direction=way, max_count=3) for way in (1, -1)]
    events.append(jf.Event(lambda x, y: jnp.cos(speed * x), max_count=200))
    return jf.solve(
        jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0), length=3.0, events=events)
    )


@pytest.mark.slow
def test_a_crossing_that_returns_within_one_cell_is_found_and_a_near_miss_is_not():
    up, down, _ = wave(1 - 1e-6, 0.0).event_times
    np.testing.assert_allclose(
        [up[0], down[0]], np.pi / 2 + np.arccos(1 - 1e-6) * np.array([-1, 1]), atol=1e-8
    )
    assert np.isnan([up[1], down[1], *wave(1 + 1e-6, 0.0).event_times[0]]).all()


def test_a_function_that_turns_faster_than_y_is_followed():
    exact = np.pi / 200 * (np.arange(200) + 0.5)
    np.testing.assert_allclose(
        wave(2.0, 200.0).event_times[2], np.where(exact < 3, exact, np.nan), atol=1e-13
    )


def test_a_ball_bounces_until_zeno_behaviour_stops_the_solve():
    def ball(length):
        bounce = jf.Event(lambda x, y: y[0], reset=lambda x, y: y * np.array([1, -0.5]))
        problem = jf.NonlinearProblem(
            1.0, lambda x, y: [y[1], -2.0], jf.initial([1.0, 0]), length=length, events=[bounce]
        )
        return jf.solve(problem)

    np.testing.assert_allclose(ball(2.8).event_times[0][:5], [1, 2, 2.5, 2.75, np.nan], atol=1e-10)
    with pytest.raises(jf.SolveError, match=r"x = (2\.999\d*|3), where events accumulate"):
        ball(4.0)


@pytest.mark.slow
def test_a_dose_that_crosses_the_threshold_fires_at_once_and_a_lag_propagates_the_reset():
    """v is reset at the dose and once more. w, of order 0.6, is driven by v half a unit ago."""

    def w_at_end(p):
        spike = jf.Event(
            lambda x, y: y[0] - p[1], reset=lambda x, y: y * np.array([0, 1]), direction=1
        )
        options = {"jumps": [(p[0], [2.0, 0])], "delays": [0.5], "events": [spike], "length": 2.4}
        problem = jf.NonlinearProblem(
            [1, 0.6], lambda x, y, delayed: [1.0, delayed[0]], jf.initial([0, 0]), **options
        )
        solution = jf.solve(problem)
        return solution(2.4)[1], solution.event_times[0][:3]

    def exact(p):
        drops = p[0] * oracles.power_derivative(0, -0.6, 1.9 - p[0])
        drops += p[1] * oracles.power_derivative(0, -0.6, 1.9 - p[0] - p[1])
        return oracles.power_derivative(1, -0.6, 1.9) - drops

    point = np.array([0.3, 1.15])
    (value, times), derivative = jax.jit(jax.value_and_grad(w_at_end, has_aux=True))(point)
    np.testing.assert_allclose(times, [0.3, 1.45, np.nan], atol=1e-11)
    assert value == pytest.approx(float(exact(point)), abs=1e-10)
    np.testing.assert_allclose(derivative, jax.grad(exact)(point), atol=1e-8)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda: jf.Event(lambda x, y: y > 1), "true or false"),
        (lambda: jf.Event(lambda x, y: y * np.ones(2)), "must be one number"),
        (lambda: jf.Event(lambda x, y: y, reset=lambda x, y: np.ones(2)), "reset returns shape"),
        (lambda: jf.Event(lambda x, y: y, direction=2), "direction=2"),
        (lambda: jf.Event(lambda x, y: y, max_count=10**6), "past the limit"),
        (lambda: jnp.sin, "list of Event"),
    ],
)
def test_a_bad_event_is_refused_by_name(event, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jf.solve(jf.LinearProblem(0.5, 1.0, 0.0, jf.initial(1.0), events=[event()]))


def test_events_need_initial_conditions():
    with pytest.raises(ValueError, match="events together with two-point conditions"):
        jf.solve(jf.LinearProblem(1.5, 1, 0, jf.dirichlet(1, 0), events=[jf.Event(lambda x, y: y)]))
