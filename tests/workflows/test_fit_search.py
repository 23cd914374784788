"""Narrow valleys, parameters that diverge, several starts, progress, and advice that fits."""

import ast
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares, minimize

import jaxfrac as jf
from experiments.support.regressions import regressions

HARD = {problem.name: problem for problem in regressions()}
X = np.linspace(0.05, 2, 40)
Y = 2 * np.exp(-1.5 * X) + 0.02 * np.random.default_rng(0).normal(size=40)
INIT = {"rate": 1.0, "height": 1.0}


def decay(x, rate, height):
    return height * jnp.exp(-rate * x)


def fit_hard(name, start, **options):
    problem = HARD[name]
    model = functools.partial(problem.model, jnp)
    return jf.fit(model, problem.x, problem.y, {"b": start}, progress=False, **options)


def cost_by_scipy(name, start):
    problem = HARD[name]
    with np.errstate(all="ignore"):
        return 2 * least_squares(lambda b: problem.model(np, problem.x, b) - problem.y, start).cost


@pytest.mark.parametrize("name", ["Bennett", "MGH10", "MGH09", "near rates", "BoxBOD", "Eckerle"])
def test_a_narrow_valley_is_followed_from_near_and_far(name):
    least = cost_by_scipy(name, fit_hard(name, HARD[name].starts[-1]).params["b"])
    assert least <= 1.0001 * cost_by_scipy(name, HARD[name].starts[-1])
    for start in HARD[name].starts:
        assert np.sum(fit_hard(name, start).residuals ** 2) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "published"), [("Meyer", 87.9458), ("Brown and Dennis", 85822.2), ("Box", 0)]
)
def test_the_minima_of_more_garbow_and_hillstrom(name, published):
    for start in HARD[name].starts[:2]:
        result = fit_hard(name, start)
        assert result.converged
        assert np.sum(result.residuals**2) == pytest.approx(published, rel=1e-5)


def test_under_jit_the_search_is_the_same():
    start = HARD["Bennett"].starts[0]
    plain, traced = fit_hard("Bennett", start), jax.jit(lambda b: fit_hard("Bennett", b))(start)
    np.testing.assert_allclose(traced.params["b"], plain.params["b"], rtol=1e-6)


def test_shifts_with_no_best_value_are_named_and_the_others_reach_theirs():
    start = HARD["shifts"].starts[0]
    with pytest.warns(jf.AccuracyWarning, match=r"nothing: b\[3\]=[\d.]+\. The others"):
        result = fit_hard("shifts", start)
    assert np.sum(result.residuals**2) <= 1.0001 * cost_by_scipy("shifts", start)
    assert np.isinf(result.stderr["b"]).nonzero()[0].tolist() == [3]
    assert "b[3] diverged" in result.summary()
    # The advice works.
    assert fit_hard("shifts", start, fixed={"b[3]": 20.0}).converged
    assert fit_hard("shifts", start, priors={"b[3]": (10, 5)}).converged


def test_a_parameter_with_no_effect_stays_put():
    result = jf.fit(lambda x, idle, **p: decay(x, **p) + 0 * idle, X, Y, INIT | {"idle": 3.0})
    assert result.params["idle"] == pytest.approx(3)
    assert result.params["rate"] == pytest.approx(jf.fit(decay, X, Y, INIT).params["rate"])


@pytest.mark.parametrize("height", [1e-12, 0.0, -5.0, 1e12])
def test_a_linear_parameter_may_start_anywhere(height):
    result = jf.fit(decay, X, Y, {"rate": 1.0, "height": height})
    assert result.params["rate"] == pytest.approx(jf.fit(decay, X, Y, INIT).params["rate"])


def test_many_bounds_are_met_as_scipy_meets_them():
    matrix = np.random.default_rng(1).normal(size=(40, 12)) + np.linspace(1, -1, 40)[:, None] * (
        -1
    ) ** np.arange(12)
    result = jf.fit(lambda x, b: x @ b, matrix, Y, {"b": np.ones(12)}, bounds={"b": (0, None)})
    best = least_squares(lambda b: matrix @ b - Y, np.ones(12), bounds=(0, np.inf), gtol=1e-14).x
    assert 3 < np.sum(result.params["b"] == 0) < 12
    np.testing.assert_allclose(result.params["b"], best, atol=1e-6)


def undefined_beyond(x, rate, height):
    return jnp.where(rate < 1.2, decay(x, rate, height), jnp.nan)


def rough(x, rate, height):
    return decay(x, rate, height) + 0.3 * jax.lax.stop_gradient(jnp.sin(1e9 * rate))


@pytest.mark.parametrize(
    ("model", "options", "said", "unsaid"),
    [
        (decay, {"max_steps": 1}, "Raise max_steps", "bounds"),
        (undefined_beyond, {}, "give bounds", "max_steps"),
        (undefined_beyond, {"bounds": {"rate": (0, 9)}}, "narrow the range", "bounds"),
        (rough, {}, "noise in its parameters", "max_steps"),
        (lambda x, rate, height: decay(x + 1e3, rate, height), {}, "nothing was fitted", "bounds"),
    ],
)
def test_the_advice_fits_what_happened(model, options, said, unsaid):
    with pytest.warns(jf.AccuracyWarning, match=said) as caught:
        jf.fit(model, X, Y, INIT, **options)
    assert unsaid not in str(caught[0].message)


def test_the_summary_counts_the_starts_and_lists_the_other_minima():
    def model(x, a):
        return jnp.stack([a**2, 0.1 * a])

    result = jf.fit(model, [0, 1], [1, 0.1], {"a": 2.0}, starts=[{"a": -2}, {"a": 0.5}])
    other = least_squares(lambda a: [a[0] ** 2 - 1, 0.1 * (a[0] - 1)], [-2], ftol=1e-14)
    assert result.summary().splitlines()[-2:] == [
        "2 of 3 starts reached the best minimum. Other minima:",
        f"  RMS {other.cost**0.5:.4g}, from 1: a={other.x[0]:.6g}",
    ]


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
def test_progress_shows_the_step_and_the_rms(optimizer, capsys):
    result = jf.fit(decay, X, Y, INIT, optimizer=optimizer, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"step {result.steps} " in last
    assert f"RMS {result.rms:.6g}" in last
    jf.fit(decay, X, Y, INIT, optimizer=optimizer, progress=False)
    assert not capsys.readouterr().err


def test_k_steps_call_the_model_once_more():
    calls = []

    def model(x, rate, height):
        jax.debug.callback(calls.append, rate)
        return decay(x, rate, height)

    result = jf.fit(model, X, Y, INIT)
    jax.effects_barrier()
    assert len(calls) == result.steps + 1


def test_an_interrupt_prints_the_best_parameters_so_far(monkeypatch, capsys):
    with pytest.warns(jf.AccuracyWarning):
        after_two = jf.fit(decay, X, Y, INIT, max_steps=2)

    def interrupt(bar, steps):
        bar.n += steps
        if bar.n == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.auto.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jf.fit(decay, X, Y, INIT)
    assert ast.literal_eval(capsys.readouterr().err.splitlines()[-1]) == after_two.params


def test_a_minimum_on_a_kink_is_reached_in_few_steps():
    """A Monte Carlo price has a kink in its parameters for each path."""
    rng = np.random.default_rng(22)
    draws, strikes = rng.normal(size=(200, 1)), np.linspace(-1, 1, 11)

    def prices(x, mean, spread, xp=jnp):
        return xp.maximum(mean + spread * draws - x, 0).mean(axis=0)

    y = prices(strikes, 0.1, 0.7) + 0.02 * rng.normal(size=11)
    result = jf.fit(prices, strikes, y, {"mean": 0.5, "spread": 1.5})
    simplex = minimize(
        lambda b: np.sum((prices(strikes, *b, np) - y) ** 2),
        [0.1, 0.7],
        method="Nelder-Mead",
        tol=1e-10,
    )
    assert result.converged
    assert result.steps < 40
    for name, best in zip(result.names, simplex.x, strict=True):
        assert abs(result.params[name] - best) < 0.1 * result.stderr[name]
