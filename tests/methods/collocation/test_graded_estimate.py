"""The error estimate on a fixed mesh, and the warnings that it gives."""

import jax
import numpy as np
import pytest

import jaxfrac as jf
from experiments import honesty
from experiments.support import cases


@pytest.mark.slow
def test_the_estimate_is_honest_on_random_problems():
    result = honesty.run(jf.Graded(), 200)
    ok, warned = (result["status"] == status for status in (jf.Status.OK, jf.Status.INACCURATE))
    assert ok.sum() > 50
    assert (ok | warned).all()
    assert result["error"][ok].max() < 10 * honesty.TOL
    assert np.mean(warned & (result["error"] < 1e-10)) < 0.05


def test_a_layer_inside_the_first_node_warns():
    with pytest.warns(jf.AccuracyWarning, match="adapt") as caught:
        solution = jf.solve(cases.relaxation(0.4, 1e14).problem, jf.Graded())
    assert solution.status == jf.Status.INACCURATE
    assert np.isfinite(solution(1.0))
    assert caught[0].filename == __file__


def test_the_estimate_includes_the_error_of_a_boundary_functional_on_a_stiff_cell():
    order, rate, amplitude = 0.72, 2e4, 1e-5

    def exact(x):
        return 0.5 + amplitude * jf.mittag_leffler(-rate * x**order, order)

    both_ends = jf.Condition(exact(0.0) + exact(1.0) / 2, left=(1,), right=(0.5,))
    with pytest.warns(jf.AccuracyWarning):
        solution = jf.solve(jf.LinearProblem(order, rate, rate / 2, [both_ends]), jf.Graded())
    error = abs(solution(0.0) / exact(0.0) - 1)
    assert 10 * honesty.TOL < error < 10 * solution.error_estimate


@pytest.mark.parametrize(("start", "end"), [(0, 0.3), (0, 0.9999), (0, 1e-4), (0.5, 0.503)])
def test_an_unlisted_step_or_pulse_warns(start, end):
    problem = jf.LinearProblem(0.6, 1, lambda x: 1.0 * (x > start) * (x < end), jf.initial(1))
    with pytest.warns(jf.AccuracyWarning, match="breaks"):
        assert jf.solve(problem, jf.Graded()).status == jf.Status.INACCURATE


def test_on_inaccurate_nan_blanks_only_the_inaccurate_members():
    method = jf.Graded(on_inaccurate="nan")
    batch = jax.vmap(lambda rate: jf.solve(cases.relaxation(0.5, rate).problem, method))(
        np.array([1, 1e4])
    )
    assert batch.status.tolist() == [jf.Status.OK, jf.Status.INACCURATE]
    np.testing.assert_allclose(batch(1.0), [0.427583576155807, np.nan])


@pytest.mark.parametrize("method", [jf.Graded(), jf.Adaptive()], ids=repr)
def test_a_zero_solution_has_a_zero_estimate(method):
    assert jf.solve(jf.LinearProblem(0.5, 1, 0, jf.initial(0, 0)), method).error_estimate == 0
