"""The covariance of a noisy y, found with no sampling error, against closed forms.

y is linear in the normal draws, so as many paths as there are draws determine it. The bounds here
are the figures of docs/steps.md.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, rgamma

import jaxfrac as jf
from jaxfrac._kernels.brownian import fractional_sample

STEPS = 64
X = np.array([0.25, 1.0])
HURSTS = [1e-4, 0.005, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 0.999]
MARGINS = np.array([1e-4, 0.001, 0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8])
KEYS = jax.random.split(jax.random.key(0), 4 * STEPS)


@functools.cache
def inverse_of_draws():
    def draws(key, step):
        return jax.random.normal(jax.random.fold_in(key, step), (2,))

    of_all = jax.jit(jax.vmap(jax.vmap(draws, (None, 0)), (0, None)))
    return np.linalg.inv(of_all(KEYS, np.arange(2 * STEPS)).reshape(len(KEYS), -1))


@functools.partial(jax.jit, static_argnames="depth")
def paths(order, hurst, rate, depth):
    """The paths of D^order y = -rate·y + dB/dx from rest, where all components share one B."""
    zero = jnp.zeros_like(order)

    def path(key):
        noise = jf.Noise(1 + zero[..., None], key, hurst=hurst, channels=1)
        conditions = jf.initial(*[zero] * depth)
        problem = jf.NonlinearProblem(order, lambda x, y: -rate * y, conditions, noise=noise)
        return jf.solve(problem, jf.FixedSteps(STEPS))(X)

    return jax.vmap(path)(KEYS)


def weights(order, hurst, rate=0.0, depth=2):
    """The weight of each draw in y at each of X."""
    values = paths(np.asarray(order, float), hurst, rate, depth)
    return np.tensordot(inverse_of_draws(), values, 1)


def covariance(a, b, hurst, x):
    """Cov(I^a dB, I^b dB) at x: H(2H - 1)·∬ K_a(u)·K_b(v)·|u - v|^(2H-2), continued in H."""
    power = a + b + 2 * hurst - 2
    both = rgamma(a) * rgamma(b + 2 * hurst - 1) + rgamma(b) * rgamma(a + 2 * hurst - 1)
    return gamma(2 * hurst + 1) * both * x**power / (2 * power)


def errors(order, hurst, rate=0.0):
    """The variance's relative error at each of X, for y = Σ (-rate)^k·I^(order·(k+1)) dB."""
    k = np.arange(int(25 / order) if rate else 1)
    signs, orders = (-rate) ** k, order * (k + 1)
    exact = [signs @ covariance(orders[:, None], orders, hurst, x) @ signs for x in X]
    return np.sum(weights(order, hurst, rate) ** 2, axis=0) / exact - 1


def grid(hursts=HURSTS, margins=MARGINS):
    return [(order, H) for H in hursts for order in [*(1 - H + margins), 1.5, 1.75, 2.0]]


def test_the_oracle_gives_known_variances():
    found = [covariance(a, a, hurst, 1) for a, hurst in [(0.95, 0.1), (1.1, 0.02), (1, 0.3)]]
    np.testing.assert_allclose(found, [1.43108, 0.64068, 1], rtol=1e-5)


@pytest.mark.slow
def test_the_variance_is_right_at_every_hurst_and_every_order_up_to_2():
    assert np.abs([errors(*point) for point in grid()]).max() < 0.009


@pytest.mark.parametrize(
    ("points", "bound"),
    [
        (grid(HURSTS[3:], MARGINS[8:]), 0.02),
        (grid(HURSTS[:3]), 0.06),
        ([(0.55, 0.5)], 0.09),
        ([(0.35, 0.7)], 0.22),
    ],
    ids=["most", "least hurst", "white, near the bound", "low order, near the bound"],
)
def test_the_variance_with_a_drift(points, bound):
    assert max(abs(errors(*point, rate=1.0)[-1]) for point in points) < bound


@pytest.mark.slow
def test_components_of_mixed_orders_up_to_20_share_one_path():
    for hurst in HURSTS:
        orders = np.array([1, *(1 - hurst + MARGINS), 1.5, 2, 2.2, 2.5, 3, 4, 6, 8, 12, 16, 20])
        found = weights(orders, hurst, depth=20)
        exact = covariance(orders, orders, hurst, X[:, None])
        early, late = np.abs(np.sum(found**2, axis=0) / exact - 1)
        assert late.max() < 0.014
        assert early[orders <= 8].max() < 0.032
        # The component of order 1 is B itself.
        with_b = found[:, -1, 0] @ found[:, -1] - covariance(1, orders, hurst, 1)
        assert np.abs(with_b / np.sqrt(exact[-1]))[orders <= 6].max() < 0.02


@pytest.mark.parametrize(("order", "hurst"), [(1.1, 0.02), (0.95, 0.1), (0.35, 0.7)])
def test_the_run_on_half_the_steps_has_the_variance_too(order, hurst):
    steps, each_draw = STEPS // 2, np.eye(4 * STEPS).reshape(2 * STEPS, 2, -1)
    sample = jax.jit(fractional_sample, static_argnums=3)(each_draw, hurst, np.array([order]), 2)
    increments, terms, of_terms = map(np.asarray, sample)
    boxes = np.diff(np.arange(steps + 1) ** order) / gamma(order + 1)
    y = boxes[::-1] @ increments + of_terms[:, 0] @ terms[-1]
    assert y @ y == pytest.approx(covariance(order, order, hurst, steps), rel=0.01)


@pytest.mark.parametrize("hurst", [0.02, 0.8])
def test_fractional_brownian_motion_has_its_covariance(hurst):
    found, powers = weights(1.0, hurst), X ** (2 * hurst)
    exact = (powers + powers[:, None] - np.abs(X - X[:, None]) ** (2 * hurst)) / 2
    np.testing.assert_allclose(found.T @ found, exact, rtol=1e-9)
