"""Priors, counts and profile intervals, beside closed forms and SciPy's minimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from scipy.optimize import brentq, least_squares, minimize, minimize_scalar

import jaxfrac as jf
from tests import oracles

RNG = np.random.default_rng(0)
X = np.linspace(0.1, 3, 12)
Y = 2 * np.exp(-1.5 * X) + 0.1 * RNG.normal(size=12)
COUNTS = np.array([9.0, 5, 7, 2, 3, 0, 1, 2, 0, 0, 1, 0])
INIT = {"rate": 1.0, "height": 1.0}
TIGHT = {"method": "Nelder-Mead", "options": {"xatol": 1e-10, "fatol": 1e-13}}


def decay(x, rate, height, xp=jnp):
    return height * xp.exp(-rate * x)


def line(x, a, b):
    return a + b * x


def values(result):
    return np.array([result.params[name] for name in result.names])


def test_priors_on_a_line_give_the_gaussian_posterior():
    options = {"sigma": 0.1, "absolute_sigma": True, "priors": {"b": (-1.0, 0.05)}}
    result = jf.fit(line, X, Y, {"a": 0, "b": 0}, **options)
    design = np.stack([X**0, X], axis=1) / 0.1
    covariance = np.linalg.inv(design.T @ design + np.diag([0, 400]))
    mean = covariance @ (design.T @ Y / 0.1 + [0, -400])
    np.testing.assert_allclose(values(result), mean)
    np.testing.assert_allclose(result.covariance_matrix, covariance)
    np.testing.assert_allclose(
        result.intervals()["b"], stats.norm(mean[1], covariance[1, 1] ** 0.5).interval(0.95), 1e-4
    )
    assert result.rms == pytest.approx(np.std(np.outer([1, -1], Y - line(X, *mean))))
    assert "12 observations" in result.summary()


@pytest.mark.parametrize(
    ("unit", "optimizer"), [(1, None), (1e6, None), (1, optax.lbfgs())], ids=["1", "1e6", "lbfgs"]
)
def test_with_priors_an_unknown_variance_is_estimated_too(unit, optimizer):
    def deviance(p):
        return 12 * np.log(np.sum((Y - decay(X, *p, np)) ** 2)) + ((p[0] - 1) / 0.2) ** 2

    init = {"rate": 1.0, "height": unit}
    result = jf.fit(decay, X, unit * Y, init, priors={"rate": (1, 0.2)}, optimizer=optimizer)
    best = minimize(deviance, [1, 1], **TIGHT).x
    np.testing.assert_allclose(values(result) / [1, unit], best, rtol=1e-3 if optimizer else 1e-6)


def test_priors_stand_in_for_observations_only_if_the_variance_is_known():
    priors = {"a": (0, 3.0), "b": (0, 4.0)}
    result = jf.fit(line, [1], [26], {"a": 0, "b": 0}, priors=priors, absolute_sigma=True)
    np.testing.assert_allclose(values(result), [9, 16])
    with pytest.raises(ValueError, match="absolute_sigma"):
        jf.fit(line, [1], [26], {"a": 0, "b": 0}, priors=priors)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"loss": "poisson"}], ids=["squares", "poisson"])
def test_a_fit_is_differentiable_in_its_priors_and_its_fixed_entries(options):
    def outputs(p):
        result = jf.fit(
            lambda x, b: decay(x, b[0], b[1]) + b[2],
            *(X, COUNTS, {"b": np.ones(3)}),
            **{"priors": {"b[0]": (p[0], p[1])}, "fixed": {"b[2]": p[2]}} | options,
        )
        return jnp.array([result.params["b"][1], result.stderr["b"][0]])

    point = np.array([1.0, 0.3, 0.2])
    exact = oracles.differences(outputs, point, step=0.003)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(point), exact, rtol=1e-4)


def poisson_deviance(rate, height):
    return -2 * stats.poisson.logpmf(COUNTS, decay(X, rate, height, np)).sum()


def test_counts_have_the_maximum_likelihood_and_fishers_errors():
    result = jf.fit(decay, X, COUNTS, INIT, loss="poisson")
    best = minimize(lambda p: poisson_deviance(*p), [1, 5], **TIGHT)
    np.testing.assert_allclose(values(result), best.x, rtol=1e-6)
    means = decay(X, *best.x, np)
    design = np.stack([-X * means, means / best.x[1]])
    np.testing.assert_allclose(
        result.covariance_matrix, np.linalg.inv(design / means @ design.T), rtol=1e-5
    )
    saturated = -2 * stats.poisson.logpmf(COUNTS, COUNTS).sum()
    assert result.aic == pytest.approx(best.fun - saturated + 4)
    assert "Poisson" not in result.summary()
    for rate in result.intervals(0.9)["rate"]:
        profile = poisson_deviance(rate, COUNTS.sum() / decay(X, rate, 1, np).sum())
        assert profile - best.fun == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-3)


def test_a_mean_of_0_suits_a_count_of_0_and_a_background_may_end_on_0():
    x, counts = np.arange(6.0), np.array([0, 0, 0, 4, 9, 11])
    options = {"loss": "poisson", "bounds": {"a": (0, None)}}
    result = jf.fit(line, x, counts, {"a": 1, "b": 1}, **options)
    np.testing.assert_allclose(values(result), [0, 24 / 15], atol=1e-7)
    assert result.intervals()["a"][0] == 0


def test_the_summary_tells_of_counts_that_scatter_too_much():
    counts = np.random.default_rng(0).negative_binomial(3, 3 / (3 + decay(X, 0.5, 300, np)))
    assert "overdispersed" in jf.fit(decay, X, counts, INIT, loss="poisson").summary()


def test_a_profile_interval_ends_where_the_f_test_does():
    def profile(rate):
        return 2 * least_squares(lambda c: decay(X, rate, c, np) - Y, [1]).cost

    best = minimize_scalar(profile, (1, 2))
    limit = best.fun * (1 + stats.f.ppf(0.95, 1, 10) / 10)
    ends = [brentq(lambda rate: profile(rate) - limit, best.x, far) for far in (0.5, 4)]
    np.testing.assert_allclose(jf.fit(decay, X, Y, INIT).intervals()["rate"], ends, rtol=1e-4)


def test_an_end_that_the_data_do_not_set_is_the_bound_or_infinite():
    y = np.where(X < 0.4, [2.0, 0.1] * 6, [0.1, -0.1] * 6)

    def model(x, rate, height):
        return decay(x - X[0], rate, height)

    def undefined_beyond(x, rate, height):
        return jnp.where(rate < 30, model(x, rate, height), jnp.nan)

    low, high = jf.fit(model, X, y, INIT).intervals()["rate"]
    assert 4 < low < 12
    assert high == jf.fit(undefined_beyond, X, y, INIT).intervals()["rate"][1] == np.inf
    assert jf.fit(model, X, y, INIT, bounds={"rate": (0, 50)}).intervals()["rate"][1] == 50
    alike = jf.fit(lambda x, a, b: (a + b) * x, X, Y, {"a": 1, "b": 1})
    assert alike.intervals()["a"] == (-np.inf, np.inf)


def test_a_profile_that_finds_a_better_fit_says_so():
    with pytest.warns(jf.AccuracyWarning):
        early = jf.fit(decay, X, Y, INIT, max_steps=0)
    with pytest.warns(jf.AccuracyWarning, match="fits better"):
        early.intervals()


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"priors": {"rate": 1.0}}, ValueError, r"pair \(mean, sd\)"),
        ({"priors": {"rate": (1, 0)}}, ValueError, "rate must have.*sd > 0"),
        ({"priors": {"rate": (None, 1)}}, ValueError, "finite mean"),
        ({"priors": {"rat": (1, 1)}}, ValueError, "unknown parameter 'rat'"),
        ({"loss": "poisson", "y": COUNTS - 1}, ValueError, "holds -1.*counts"),
        ({"loss": "poisson", "sigma": 2.0}, ValueError, "sigma.*poisson"),
        ({"loss": "poisson", "init": {"rate": 1, "height": -1}}, ValueError, "not positive"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        jf.fit(**{"model": decay, "x": X, "y": COUNTS, "init": INIT, **changes})


def test_intervals_refuse_a_percentage_and_a_trace():
    result = jf.fit(decay, X, Y, INIT)
    with pytest.raises(ValueError, match="level=95"):
        result.intervals(95)
    with pytest.raises(ValueError, match="intervals"):
        jax.jit(jf.Fit.intervals)(result)


def test_an_interval_leaves_the_plateau_that_its_fit_ended_on():
    """A power law has no best rate, yet higher orders fit nearly as well at a moderate one."""

    def relaxing(x, order, rate, first):
        return first * jf.mittag_leffler(-rate * x**order, order)

    x = np.linspace(0.5, 20, 40)
    counts = np.random.default_rng(5).poisson(relaxing(x, 0.7, 0.5, 20.0), (60, 40))[-1]
    init = {"order": 0.9, "rate": 0.3, "first": 15.0}
    options = {"bounds": dict.fromkeys(init, (0.05, None)), "loss": "poisson"}
    result = jf.fit(relaxing, x, counts, init, **options)
    assert result.params["rate"] > 1e4
    high = result.intervals()["order"][1]
    held = jf.fit(relaxing, x, counts, init, fixed={"order": high}, **options)
    assert held.aic + 2 - result.aic == pytest.approx(3.8415, abs=0.01)
