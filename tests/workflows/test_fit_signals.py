"""Spectra, several experiments, outliers, and what a fit says when it cannot go on."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.optimize import curve_fit, least_squares

import jaxfrac as jf
from tests import oracles

X = np.linspace(0.05, 2, 40)
NOISE = np.random.default_rng(0).normal(size=(300, 40))
SMALL = jf.Graded(nodes=24)


def decay(x, rate, height, xp=jnp):
    return height * xp.exp(-rate * x)


def relax(x, order, conditions=None, start=0.0):
    problem = jf.LinearProblem(order, 1, 0, conditions or jf.initial(1), length=2, start=start)
    return jf.solve(problem, SMALL)


Y, INIT = decay(X, 1.5, 2, np) + 0.02 * NOISE[0], {"rate": 1.0, "height": 1.0}


def test_a_spectrum_agrees_with_scipy_on_its_two_parts():
    def cole(f, order, tau):
        return 1 / (1 + (2j * np.pi * f * tau) ** order)

    def both_parts(f, *params):
        return np.concatenate([cole(f, *params).real, cole(f, *params).imag])

    f = pd.Series(np.geomspace(1e-2, 1e2, 40), name="frequency")
    z = (cole(f, 0.7, 0.3) + 0.01 * (NOISE[0] + 1j * NOISE[1])).rename("Z")
    result = jf.fit(cole, f, z, {"order": 0.9, "tau": 1.0})
    stacked = np.concatenate([np.real(z), np.imag(z)])
    best, covariance = curve_fit(both_parts, f.to_numpy(), stacked, [0.9, 1], ftol=1e-14)
    np.testing.assert_allclose(result.to_pandas()["value"], best, rtol=1e-6)
    np.testing.assert_allclose(result.covariance_matrix, covariance, rtol=1e-4)
    nyquist, modulus, *_ = result.plot()
    plt.close("all")
    assert (nyquist.get_xlabel(), nyquist.get_ylabel()) == ("Re Z", "−Im Z")
    assert (modulus.get_xlabel(), modulus.get_xscale()) == ("frequency", "log")


def test_experiments_of_different_lengths_share_a_parameter():
    def model(x, rate, warm, cold):
        return {"warm": decay(x["warm"], rate, warm), "cold": decay(x["cold"], rate, cold)}

    def joined(_, rate, warm, cold):
        return np.append(decay(X, rate, warm, np), decay(X[:9], rate, cold, np))

    x, y = {"warm": X, "cold": X[:9]}, {"warm": Y, "cold": Y[:9] / 3}
    result = jf.fit(model, x, y, {"rate": 1, "warm": 1, "cold": 1})
    best, covariance = curve_fit(joined, None, np.append(Y, Y[:9] / 3), [1, 1, 1], ftol=1e-14)
    np.testing.assert_allclose(list(result.params.values()), best, rtol=1e-7)
    np.testing.assert_allclose(result.covariance_matrix, covariance, rtol=1e-5)
    np.testing.assert_allclose(result.predict(x)["cold"] + result.residuals["cold"], y["cold"])
    assert [axes.get_title() for axes in result.plot()[0]] == ["warm", "cold"]
    plt.close("all")


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_robust_losses_agree_with_scipy(loss):
    y, options = Y + 2.0 * (np.arange(40) % 13 == 5), {"loss": loss, "f_scale": 0.04}
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    best = least_squares(lambda p: decay(X, *p, np) - y, [1, 1], **options, **tight).x
    result = jf.fit(decay, X, y, INIT, **options)
    np.testing.assert_allclose(list(result.params.values()), best, rtol=1e-6)


def test_robust_errors_hold_95_times_in_100_despite_outliers():
    outliers = 30.0 * (np.random.default_rng(1).random(NOISE.shape) < 0.08)
    data = decay(X, 1.5, 2, np) + 0.02 * NOISE * (1 + outliers)
    fits = jax.vmap(lambda y: jf.fit(decay, X, y, INIT, loss="huber", f_scale=0.03))(data)
    assert 0.9 <= np.mean(np.abs(fits.params["rate"] - 1.5) < 1.96 * fits.stderr["rate"]) <= 0.98


def test_the_criteria_have_their_textbook_form_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jf.fit(lambda x, a, b: a + b * x, X, Y, {"a": 0, "b": 0})
        criteria = result.aic, result.bic
    misfit = 40 * np.log(np.polyfit(X, Y, 1, full=True)[1][0] / 40)
    np.testing.assert_allclose(criteria, [misfit + 4, misfit + 2 * np.log(40)])


def test_the_plot_takes_names_weights_and_log_axes():
    x = pd.Series(np.geomspace(1e-2, 1e2, 40), name="time (s)")
    y = (x**-0.7 * (1 + 0.01 * NOISE[0])).rename("stress (Pa)")
    result = jf.fit(lambda x, power: x**-power, x, y, {"power": 0.5}, sigma=0.01 * y)
    top, bottom = result.plot()
    plt.close("all")
    assert (bottom.get_xlabel(), top.get_ylabel()) == ("time (s)", "stress (Pa)")
    assert top.get_xscale() == top.get_yscale() == "log"
    np.testing.assert_allclose(
        bottom.lines[0].get_ydata(), result.residuals / (0.01 * y.to_numpy())
    )


def test_observations_in_years_name_start():
    def model(x, height):
        return jf.solve(jf.LinearProblem(0.5, 1e-3, 0, jf.initial(height), length=2022), SMALL)

    with pytest.warns(jf.AccuracyWarning, match="start=2020.05"):
        jf.fit(model, 2020 + X, Y, {"height": 1})


def test_a_search_that_runs_into_order_1_says_that_the_problem_is_invalid_beyond():
    with pytest.warns(
        jf.AccuracyWarning, match="order=.*needs 2 conditions.*bounds.*starts"
    ) as said:
        result = jf.fit(relax, X, oracles.relaxation(X, 1.3, 1), {"order": 0.8})
    assert "max_steps" not in str(said[0].message)
    assert result.params["order"] == pytest.approx(1, abs=1e-3)
    assert not result.converged


def test_a_prediction_beyond_the_interval_warns():
    result = jf.fit(relax, X, oracles.relaxation(X, 0.6, 1), {"order": 0.8})
    with pytest.warns(jf.AccuracyWarning, match=r"x = \[3\].*length=x.max\(\)"):
        assert np.isnan(result.predict([1.0, 3.0])).tolist() == [False, True]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": ["1,5"] * 40}, TypeError, "decimal=','"),
        ({"loss": "l1"}, ValueError, "loss='l1'"),
        ({"f_scale": 0}, ValueError, "f_scale=0"),
        ({"x": {"a": X}, "y": {"b": Y}}, ValueError, "same keys"),
        ({"model": lambda x, rate, height: 1j * rate * x}, TypeError, "complex.*y is real"),
        ({"optimizer": optax.partition({0: optax.sgd(1)}, {"rate": 0})}, TypeError, "flat vector"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jf.fit(**{"model": decay, "x": X, "y": Y, "init": INIT, **changes})


@pytest.mark.slow
def test_a_fit_at_its_size_limit_plans_under_8_gib():
    def model(x, powers):
        return x ** powers[0] + jnp.polyval(powers, x)

    data = jax.ShapeDtypeStruct((10_000_000,), float)
    fit = jax.jit(lambda x, y: jf.fit(model, x, y, {"powers": np.ones(20)}).params)
    # The suite turns off XLA's loop passes, but a user's memory is planned with them.
    program = fit.lower(data, data).compile({"xla_disable_hlo_passes": ""})
    assert program.memory_analysis().temp_size_in_bytes < 8 * 2**30


def test_a_time_constant_ten_times_off_is_not_thrown_past_zero():
    def impedance(hertz, order, tau):
        return 10 / (1 + (2j * np.pi * hertz * tau) ** order)

    hertz = np.geomspace(0.1, 1e4, 40)
    arc = jf.fit(impedance, hertz, impedance(hertz, 0.7, 0.01), {"order": 0.9, "tau": 0.1})
    assert [arc.params["order"], arc.params["tau"]] == pytest.approx([0.7, 0.01])
