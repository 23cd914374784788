"""`respond`, `inverse_laplace` and `differintegral`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import erfc, gamma, rgamma

import jaxfrac as jf
from tests import oracles

RNG = np.random.default_rng(0)
UNEVEN = np.append(0, np.cumsum(RNG.uniform(0.001, 0.05, 199)))
EVEN = np.linspace(0, 5, 200)
NOISY = np.sin(3 * EVEN) + 0.3 * RNG.normal(size=200) + 0.5


def convolved(order, rate, x, u, hold=False, at=None):
    """The response of 1/(s^order + rate), as a sum of exact steps and ramps."""
    ages = (x if at is None else at)[:, None] - x
    ages, has_begun = np.where(ages > 0, ages, 1), ages > 0
    step, ramp = (
        has_begun
        * ages ** (order + k)
        * jf.mittag_leffler(-rate * ages**order, order, order + 1 + k)
        for k in (0, 1)
    )
    if hold:
        return step @ np.diff(u, prepend=0)
    return step[:, 0] * u[0] + ramp[:, :-1] @ np.diff(np.diff(u) / np.diff(x), prepend=0)


@pytest.mark.parametrize("x", [UNEVEN, EVEN], ids=["uneven", "even"])
@pytest.mark.parametrize("hold", [False, True])
def test_noisy_samples_against_exact_convolution(x, hold):
    for order, rate in [(0.3, 2), (1.0, 2), (1.5, 20), (1.9, 20), (2.0, 20)]:
        response = jf.respond(lambda s, a=order, k=rate: 1 / (s**a + k), x, NOISY, hold=hold)
        assert oracles.error(response.values, convolved(order, rate, x, NOISY, hold)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("x", [UNEVEN, EVEN], ids=["uneven", "even"])
def test_the_gradient_in_the_order_with_a_dead_time(x):
    def output(order):
        return jf.respond(lambda s: 1 / (s**order + 2), x, NOISY, delay=0.33).values @ NOISY

    exact = jax.value_and_grad(lambda a: convolved(a, 2, x, NOISY, at=x - 0.33) @ NOISY)(0.7)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(output))(0.7), exact, rtol=1e-8)


def test_a_sampled_current_from_pandas_and_a_list():
    k, current = oracles.sampled_current()
    response = jf.respond(lambda s: 1 / 500 / (s**0.8 + 0.1), pd.Series(k), current.tolist())
    exact = [-0.024332693699, -0.023595235816]
    np.testing.assert_allclose(response.values[np.array([100, 600])], exact, rtol=1e-9)
    assert len(response.plot().lines) == 1
    plt.close("all")


def test_a_repeated_time_is_a_jump_that_a_resistor_follows_at_once():
    x, u = [0, 1, 1, 2], np.array([[0, 1], [0, 1], [1, 1], [1, 1]])
    values = jf.respond(lambda s: 3 + s**-0.5, x, u).values
    rise = 1 / gamma(1.5)
    exact = [[0, 3], [0, 3 + rise], [3, 3 + rise], [3 + rise, 3 + rise * 2**0.5]]
    np.testing.assert_allclose(values, exact, atol=1e-9)


def closed_loop(s):
    gain = (2 + 0.5 / s**0.8) / (10 * s + 1)
    return gain / (1 + gain) / s


def distributed(s):
    a, weights = np.polynomial.legendre.leggauss(40)
    w = jnp.sum(weights * 0.75 * (1 - a**2) * s ** ((a + 1) / 2))
    return w / (s * (w + 0.1))


@pytest.mark.parametrize(
    ("transform", "values"),
    [
        (closed_loop, {10: 0.9583582055878, 50: 0.9789883774391, 1e5: 0.9999564060289}),
        (distributed, {0.5: 0.9241367481299, 1: 0.8940016163942, 5: 0.7984651199261}),
        (
            lambda s: 1 / (s + 4 * s ** (1 - (0.6 * s + 1.6) / (s + 2))),
            {0.5: 0.2020997567192, 1: 0.1066210411122, 2: 0.03928202031796},
        ),
        (lambda s: s**0.2 / (s**0.8 + 2) ** 1.5, {1: 0.03162874389059}),
        (
            lambda s: jnp.exp(-jnp.sqrt(s)) / s,
            {x: erfc(0.5 / x**0.5) for x in np.geomspace(1e-4, 1e4, 9)},
        ),
    ],
    ids=["closed loop", "distributed", "variable", "Prabhakar", "eight decades"],
)
def test_inverse_transforms(transform, values):
    response = jf.inverse_laplace(transform, list(values))
    assert oracles.error(response.values, list(values.values())) < 1e-9


@pytest.mark.filterwarnings("ignore::jaxfrac.AccuracyWarning")
@pytest.mark.parametrize(
    ("transform", "exact"),
    [
        (lambda s: 1 / (s - 2), lambda x: np.exp(2 * x)),
        (lambda s: 1 / (s - 30), lambda x: np.exp(30 * x)),
        (lambda s: 1 / (s**2 + 4e2), lambda x: np.sin(20 * x) / 20),
        (lambda s: 1 / (s**2 + 1e8), lambda x: np.sin(1e4 * x) / 1e4),
        (lambda s: jnp.exp(-s) / (s + 1), lambda x: np.exp(1 - x) * (x > 1)),
    ],
    ids=["unstable", "very unstable", "undamped", "fast and undamped", "a delay inside"],
)
def test_a_hard_transform_is_right_or_flagged(transform, exact):
    response = jf.inverse_laplace(transform, EVEN[1:])
    assert not response.ok or oracles.error(response.values, exact(EVEN[1:])) < 1e-6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x": [0, 2, 1]}, "x goes backward in row 2"),
        ({"u": [0, np.nan, 1]}, "u is not finite in row 1"),
        ({"u": [0, 1]}, "length 3.*length 2"),
        ({"x": [0], "u": [1]}, "need 2 at least"),
        ({"transfer": lambda s: s * np.nan}, "transfer returns NaN"),
        ({"transfer": lambda s: 1 / (1 + 1j * s)}, "transfer is not real for real s"),
        ({"delay": -1}, "delay=-1"),
        ({"u": np.broadcast_to(0.0, (3, 4_000_000))}, "u has 12,000,000 numbers.*limit"),
    ],
)
def test_a_bad_signal_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        jf.respond(**{"transfer": lambda s: 1 / s, "x": [0, 1, 2], "u": [0, 1, 1], **changes})


def test_in_a_batch_a_bad_signal_has_its_status():
    signals = np.array([[1.0, 1, 1], [1, np.nan, 1]])
    batch = jax.vmap(lambda u: jf.respond(lambda s: 1 / s, [0, 1, 2], u))(signals)
    assert batch.status.tolist() == [jf.Status.OK, jf.Status.INVALID]
    np.testing.assert_allclose(batch.values, [[0, 1, 2], [np.nan] * 3], atol=1e-10)


def test_the_half_derivative_of_lines():
    k = np.arange(21)
    values = jf.differintegral(k, np.sin(0.3 * k), 0.5, degree=1)
    assert values[-1] == pytest.approx(0.245456338890, abs=1e-11)


@pytest.mark.parametrize("kind", ["caputo", "riemann-liouville"])
@pytest.mark.parametrize("order", [-3.5, -1, -0.3, 0, 0.5, 1, 1.6, 2, 2.4])
def test_it_is_exact_for_scipys_spline(order, kind):
    x, y = UNEVEN[:12], NOISY[:12]
    cubics = CubicSpline(x, y).c
    exact = np.maximum(x[1:, None] - x[1:-1], 0) ** (3 - order) @ np.diff(cubics[0]) * 6
    exact *= rgamma(4 - order)
    for k in range(4):
        if k >= order or kind != "caputo":
            exact += cubics[3 - k, 0] * gamma(k + 1) * rgamma(k + 1 - order) * x[1:] ** (k - order)
    assert oracles.error(jf.differintegral(x + 7, y, order, kind=kind)[1:], exact) < 1e-9


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"x": [0, 1, 1]}, "x repeats in row 2"), ({"order": 4}, "order=4"), ({"kind": "gl"}, "kind")],
)
def test_bad_samples_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        jf.differintegral(**{"x": [0, 1, 2], "y": [0, 1, 1], "order": 0.5, **changes})
