import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import jaxfrac as jf
from tests import oracles

X = np.linspace(0.05, 2, 40)
NOISE = np.random.default_rng(0).normal(size=(400, 40))


def decay(x, rate, height):
    return height * jnp.exp(-rate * x)


def relax(x, order, rate):
    return jf.solve(jf.LinearProblem(order, rate, 0, jf.initial(1, 0), length=2))


def bridge(x, order, rate):
    return jf.solve(jf.LinearProblem(order, rate, 0, jf.dirichlet(1, -0.2), length=2))


Y, INIT = np.asarray(decay(X, 1.5, 2.0)) + 0.02 * NOISE[0], {"rate": 1.0, "height": 1.0}
CORRELATED = 1e-3 * 0.6 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))


@pytest.mark.parametrize(
    "sigma", [None, 0.01 + X / 50, CORRELATED], ids=["none", "vector", "matrix"]
)
@pytest.mark.parametrize("absolute", [False, True])
def test_parameters_and_covariance_agree_with_scipy(sigma, absolute):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    result = jf.fit(decay, X, Y, INIT, **options)
    best, covariance = curve_fit(
        lambda x, k, c: c * np.exp(-k * x), X, Y, [1, 1], ftol=1e-14, **options
    )
    assert result.names == ("rate", "height")
    np.testing.assert_allclose([result.params[name] for name in result.names], best, rtol=1e-7)
    np.testing.assert_allclose(result.covariance_matrix, covariance, rtol=1e-5)
    assert result.covariance["rate"]["height"] == pytest.approx(covariance[0, 1], rel=1e-5)
    assert result.stderr["height"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-5)


def test_scales_that_differ_by_a_billion_need_no_tuning():
    result = jf.fit(decay, 1e4 * X, 1e5 * Y, {"rate": 5e-4, "height": 4e4})
    assert 1e4 * result.params["rate"] == pytest.approx(
        float(jf.fit(decay, X, Y, INIT).params["rate"]), rel=1e-8
    )


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_reaches_the_same_minimum_past_a_non_finite_region(optimizer):
    def fragile(x, rate, height):
        return jnp.where(rate < 1.53, decay(x, rate, height), jnp.nan)

    result = jf.fit(fragile, X, Y, {"rate": 1.4, "height": 2.1}, optimizer=optimizer)
    assert result.converged
    assert result.params["rate"] == pytest.approx(
        float(jf.fit(decay, X, Y, INIT).params["rate"]), rel=1e-4
    )


@pytest.mark.parametrize(("model", "truth"), [(relax, 1.02), (bridge, 1.5)])
@pytest.mark.slow
def test_the_95_percent_interval_holds_the_true_order_95_times_in_100(model, truth):
    clean = model(X, truth, 1.0)(X)
    init = {"order": 0.7 if model is relax else 1.3, "rate": 0.7}
    fits = jax.jit(jax.vmap(lambda y: jf.fit(model, X, y, init)))(clean + 0.01 * NOISE)
    assert fits.converged.all()
    assert (
        0.92 <= np.mean(np.abs(fits.params["order"] - truth) < 1.96 * fits.stderr["order"]) <= 0.98
    )


@pytest.mark.slow
def test_corrected_errors_hold_under_ar1_noise_where_plain_ones_fail():
    x = np.linspace(0, 2, 300)
    noise = lfilter([0.01], [1, -0.85], np.random.default_rng(1).normal(size=(400, 400)))[:, 100:]
    fits = jax.jit(jax.vmap(lambda y: jf.fit(decay, x, y, INIT)))(decay(x, 1.5, 2.0) + noise)
    misses = np.abs(fits.params["rate"] - 1.5) / 1.96
    assert np.mean(misses < fits.stderr["rate"]) < 0.6
    assert 0.91 <= np.mean(misses < fits.corrected_stderr["rate"]) <= 0.98
    assert "too small" in " ".join(jax.tree.map(lambda leaf: leaf[0], fits).summary().split())


@pytest.mark.slow
def test_parameters_and_errors_are_differentiable_in_the_data():
    def outputs(shifts):
        def one(y):
            result = jf.fit(decay, X, y, INIT)
            return jnp.array([result.params["rate"], result.stderr["rate"]])

        return jax.vmap(one)(Y + 0.05 * shifts[:, None] * NOISE[1:3]).sum(axis=0)

    point = np.array([0.3, -0.2])
    exact = oracles.differences(jax.jit(outputs), point, step=0.01)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(point), exact, rtol=1e-5)


def test_a_step_onto_an_invalid_order_is_rejected():
    y = oracles.relaxation(X, 1.99, 1.0)
    result = jf.fit(relax, X, y, {"order": 1.2, "rate": 0.2})
    assert result.params["order"] == pytest.approx(1.99, abs=1e-9)


def test_an_inaccurate_solve_at_the_optimum_reaches_the_user():
    y = oracles.relaxation(X, 0.5, 300)

    def model(x, order, rate):
        problem = jf.LinearProblem(order, rate, 0, jf.initial(1, 0), length=2)
        return jf.solve(problem, jf.Graded())(x)

    with pytest.warns(jf.AccuracyWarning, match="adapt"):
        result = jf.fit(model, X, y, {"order": 0.5, "rate": 250})
    assert result.status == jf.Status.INACCURATE
    assert result.summary().startswith("These numbers cannot be trusted")


def test_running_out_of_steps_is_no_success():
    with pytest.warns(jf.AccuracyWarning, match="did not converge"):
        result = jf.fit(decay, X, Y, INIT, max_steps=1)
    assert not result.converged
    assert result.status == jf.Status.NOT_CONVERGED
    assert "NOT converged" in result.summary()


def test_the_summary_names_a_parameter_on_its_bound():
    result = jf.fit(decay, X, Y, INIT, bounds={"rate": (None, 1.4)})
    assert result.params["rate"] == 1.4
    assert "rate sits on its upper bound" in result.summary()
    assert "bound" not in jf.fit(decay, X, Y, INIT).summary()


def test_parameters_that_the_data_cannot_tell_apart_get_no_tidy_error():
    result = jf.fit(lambda x, rate, a, b: decay(x, rate, a * b), X, Y, {"rate": 1, "a": 1, "b": 3})
    assert result.stderr["a"] == result.stderr["b"] == np.inf
    assert result.stderr["rate"] == pytest.approx(
        float(jf.fit(decay, X, Y, INIT).stderr["rate"]), rel=0.02
    )
    assert "cannot tell a, b apart" in result.summary()


@pytest.mark.parametrize("starts", [12, [{"speed": 8.5}]])
def test_several_starts_escape_a_local_minimum(starts):
    y, options = np.sin(9 * X), {"init": {"speed": 2.0}, "bounds": {"speed": (1, 12)}}
    assert abs(jf.fit(lambda x, speed: jnp.sin(speed * x), X, y, **options).params["speed"] - 9) > 1
    result = jf.fit(lambda x, speed: jnp.sin(speed * x), X, y, starts=starts, **options)
    assert result.params["speed"] == pytest.approx(9)


@pytest.mark.slow
def test_a_nonlinear_system_with_an_array_parameter_and_a_fixed_one():
    def model(x, rates, order):
        problem = jf.NonlinearProblem(
            order, lambda x, y: -rates * y**2, jf.initial([1, 1]), length=2
        )
        return jf.solve(problem, jf.Graded(cells=1))

    y = 1 / (1 + np.outer(X, [0.5, 1.5]))
    y[3, 1] = np.nan
    result = jax.jit(lambda y: jf.fit(model, X, y, {"rates": [1, 1]}, fixed={"order": 1.0}))(y)
    np.testing.assert_allclose(result.params["rates"], [0.5, 1.5], rtol=1e-8)
    assert result.covariance["rates"]["rates"].shape == (2, 2)
    assert "rates[1]" in result.summary()


def test_the_band_of_a_line_is_the_textbook_one():
    result = jf.fit(lambda x, a, b: a + b * x, X, 1 + X + NOISE[0], {"a": 0, "b": 0})
    values, low, high = result.predict(3.0, band=True)
    leverage = 1 / 40 + (3 - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2)
    assert values == pytest.approx(np.polyval(np.polyfit(X, 1 + X + NOISE[0], 1), 3))
    assert high - low == pytest.approx(
        2 * 1.96 * float(result.rms) * np.sqrt(40 / 38 * leverage), rel=1e-4
    )


def test_the_plot_shows_data_curve_band_and_residuals():
    result = jf.fit(decay, X, Y, INIT)
    top, bottom = result.plot()
    plt.close(top.figure)
    assert top.get_legend_handles_labels()[1] == ["data", "fit", "95% band"]
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), Y - decay(X, **result.params))


def test_a_power_of_x_at_0_does_not_spoil_the_derivatives():
    def stretched(x, power, tau, height, xp=jnp):
        return height * xp.exp(-((x / tau) ** power))

    x = X - X[0]
    y = stretched(x, 0.6, 0.5, 2, np) + 0.01 * NOISE[0]
    result = jf.fit(stretched, x, y, {"power": 0.9, "tau": 1, "height": 1})
    _, covariance = curve_fit(lambda x, *p: stretched(x, *p, np), x, y, [0.6, 0.5, 2])
    np.testing.assert_allclose(result.covariance_matrix, covariance, rtol=1e-4)
    assert np.isfinite(result.predict(x, band=True)).all()


def sum_over_a_batch(model, power):
    def fitted(y):
        return jf.fit(lambda x, a: model(x, a, power), X[:4], y, {"a": 1.0}).params["a"]

    return jax.vmap(fitted)(Y[:8].reshape(2, 4)).sum()


def test_reverse_mode_passes_through_a_batch_of_fits_in_a_power():
    def exact(power):
        """The model is linear in `a`, so each optimum is a quotient."""
        return (Y[:8].reshape(2, 4) @ X[:4] ** power).sum() / (X[:4] ** (2 * power)).sum()

    gradient = jax.grad(lambda power: sum_over_a_batch(lambda x, a, p: a * x**p, power))
    assert jax.jit(gradient)(0.7) == pytest.approx(exact(0.7 + 1e-20j).imag / 1e-20)


def test_reverse_mode_over_a_batch_can_be_traced_through_a_cond_in_the_model():
    def model(x, a, p):
        return jax.lax.cond(a > 0, lambda: a * p * x, lambda: a * x)

    assert jax.eval_shape(jax.grad(lambda p: sum_over_a_batch(model, p)), 0.7).shape == ()


def test_a_model_may_read_a_ref():
    height = jax.new_ref(2.0)
    result = jf.fit(lambda x, rate: decay(x, rate, height[...]), X, 2 * np.exp(-3 * X), {"rate": 1})
    assert result.params["rate"] == pytest.approx(3)


def test_a_fit_can_be_traced_inside_shard_map():
    def fitted(y):
        return jf.fit(lambda x, a: a * x, X, y, {"a": 1.0}).params["a"][None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("d",)), jax.sharding.PartitionSpec("d")
    sharded = jax.shard_map(fitted, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(sharded, Y).shape == (1,)


@pytest.mark.slow
def test_a_fit_keeps_its_second_derivative_inside_a_scan():
    def square(rate, _):
        x = np.linspace(0, 1, 9)
        result = jf.fit(lambda x, a: jnp.exp(-a * x), x, jnp.exp(-(rate**2) * x), {"a": 1.0})
        return result.params["a"], None

    hessian = jax.jit(jax.hessian(lambda rate: jax.lax.scan(square, rate, length=2)[0]))
    assert hessian(1.1) == pytest.approx(12 * 1.1**2)
