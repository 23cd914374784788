"""Paths against plain sums, and moments against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles
from tests.methods.steps import by_hand

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 20_000)


def path(order, noise, steps=16, rate=0.0, length=1.0, first=1.0, **options):
    problem = jf.NonlinearProblem(
        order, lambda x, y: -rate * y, jf.initial(first), length=length, noise=noise
    )
    return jf.solve(problem, jf.FixedSteps(steps, **{"rule": "euler", **options}))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["euler", "pece", "trapezoid"])
def test_shared_channels_on_given_increments_and_the_gradient(rule):
    increments = np.random.default_rng(0).normal(size=(20, 3)) / 5
    mixing = np.array([[1, 0, 2], [0.5, -1, 0]])

    def ours(p):
        noise = jf.Noise(
            lambda x, y: p[2] * jnp.cos(x + y)[:, None] * mixing, increments=increments, channels=3
        )
        y = path(p[:2], noise, 20, rate=1.0, first=np.ones(2), rule=rule)(1.0)
        return y.sum(), y

    def theirs(p):
        def forcing(n, x, y):
            return 20 * p[2] * np.cos(x + y) * (mixing @ increments[n])

        return by_hand.solve(rule, p[:2], lambda x, y: -y, [np.ones(2)], 20, forcing=forcing)[-1]

    point = np.array([0.6, 0.9, 0.4])
    gradient, y = jax.jit(jax.grad(ours, has_aux=True))(point)
    np.testing.assert_allclose(y, theirs(point), rtol=1e-11)
    np.testing.assert_allclose(
        gradient, oracles.differences(lambda p: theirs(p).sum(), point), rtol=1e-6
    )


def test_the_moments_of_a_relaxation():
    ends = jax.jit(
        jax.vmap(lambda key: path(0.75, jf.Noise(1.0, key), 200, 1.0, 2.0, keep=1)(2.0))
    )(KEYS)
    assert ends.mean() == pytest.approx(0.243682045720, abs=0.017)  # three standard errors
    assert ends.var() == pytest.approx(0.629844475497, rel=0.03)


def test_geometric_brownian_motion_is_itos():
    increments = np.random.default_rng(0).normal(size=(200, 1600)) / 40

    def end(one):
        return path(1.0, jf.Noise(lambda x, y: y / 2, increments=one), 1600, 1.0, keep=1)(1.0)

    errors = jax.jit(jax.vmap(end))(increments) / np.exp(-1.125 + increments.sum(axis=1) / 2) - 1
    assert np.abs(errors).mean() < 0.2 / np.sqrt(1600)


@pytest.mark.slow
@pytest.mark.parametrize("point", [[1.0, 0.5], [0.8, 0.7]])
def test_a_path_is_smooth_in_the_order_and_in_hurst_and_is_the_white_one_at_a_half(point):
    def end(p):
        noise = jf.Noise(1.0, KEY, hurst=p[1])
        problem = jf.NonlinearProblem(p[0], lambda x, y: -y, jf.initial(1.0, 0.0), noise=noise)
        return jf.solve(problem, jf.FixedSteps(16))(1.0)

    compiled = (
        jax.jit(jax.value_and_grad(end))
        if point[0] == 1
        else jax.jit(lambda p: (end(p), jax.jacfwd(end)(p)))
    )
    exact = oracles.differences(lambda p: compiled(p)[0], point)
    np.testing.assert_allclose(compiled(np.array(point))[1], exact, rtol=1e-6)
    assert compiled(np.array([0.9, 0.5]))[0] == pytest.approx(float(end([0.9, 0.5])), rel=1e-12)


def test_each_component_has_its_own_path_and_a_quiet_one_may_have_any_order():
    key = jax.random.PRNGKey(1)
    with jax.enable_x64(False):
        y = path([0.8, 0.8, 0.2], jf.Noise([1.0, 1.0, 0.0], key), first=np.ones(3))(1.0)
    assert y.dtype == np.float32
    assert 1 != y[0] != y[1] != y[2] == 1


@pytest.mark.parametrize(("kind", "hurst"), [("rbg", 0.5), ("unsafe_rbg", 0.7)])
def test_the_path_of_an_rbg_key_depends_on_neither_the_batch_nor_the_steps(kind, hurst):
    @jax.jit
    @jax.vmap
    def walk(key):
        solution = path(1.0, jf.Noise(1.0, key, hurst=hurst), keep=1, tol=1.0)
        return solution(1.0), solution.error_estimate

    keys = jnp.stack([jax.random.key(seed, impl=kind) for seed in range(3)])
    (ends, estimates), (reversed_ends, _) = walk(keys), walk(keys[::-1])
    assert len(set(ends.tolist())) == 3
    np.testing.assert_allclose(ends, reversed_ends[::-1], rtol=1e-13)
    assert estimates.max() < 1e-13  # On any steps, y is W itself.


def test_the_estimate_follows_the_same_path():
    solution = path(1.0, jf.Noise(1.0, KEY), 512, rate=1.0, keep=4, tol=0.1)
    assert 1e-5 < solution.error_estimate < 0.02


def in_window(x, y):
    return y * (x > 0.4) * (x < 0.5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jf.Noise(1.0, KEY, increments=np.ones(3)), "both key and increments"),
        (lambda: jf.Noise(1.0), "neither key nor increments"),
        (lambda: jf.Noise(1.0, KEYS), "key has shape.*vmap"),
        (lambda: jf.Noise(1.0, 42), "key=42 must be a JAX random key"),
        (lambda: path(0.5, jf.Noise(1.0, KEY)), r"order=0.5 is too low.*order \+ hurst > 1"),
        (lambda: path(0.9, jf.Noise(1.0, KEY, hurst=1.0)), "hurst=1 must lie between"),
        (lambda: path(0.9, jf.Noise(lambda x, y: y, KEY, hurst=0.3)), "does not depend on y"),
        (lambda: path(0.5, jf.Noise(lambda x, y: y, KEY, hurst=0.6)), r"order \+ 2·hurst > 2"),
        (lambda: path(0.9, jf.Noise(in_window, KEY, hurst=0.3)), "does not depend on y"),
        (lambda: path(0.5, jf.Noise(lambda x, y: in_window(x, 1.0), KEY)), "infinite variance"),
        (lambda: path(0.9, jf.Noise(1.0, increments=np.ones(15))), r"increments has shape \(15,\)"),
        (lambda: path(0.9, jf.Noise(np.ones(3), KEY)), r"scale has shape \(3,\)"),
        (lambda: path(0.9, jf.Noise(np.ones(3), KEY, channels=2)), "last axis of channels=2"),
        (lambda: path(0.9, jf.Noise(1.0, KEY), 15, tol=0.1), "even number of steps"),
        (lambda: path(0.9, jf.Noise(1.0, KEY, hurst=0.7), 10**8, keep=1), "past the limit"),
    ],
)
def test_bad_noise_is_refused_by_name(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


def test_under_jit_too_low_an_order_is_a_status():
    status = jax.jit(jax.vmap(lambda order: path(order, jf.Noise(1.0, KEY)).status))
    assert status(np.array([0.4, 0.6])).tolist() == [jf.Status.INVALID, jf.Status.OK]
