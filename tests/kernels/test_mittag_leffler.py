import jax
import mpmath as mp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles

COUNT = 300


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    awkward = rng.choice([0.05, 0.5, 0.999, 1, 1.001, 1.999, 2], COUNT)
    alpha = np.where(rng.random(COUNT) < 0.3, awkward, rng.uniform(0.05, 2, COUNT))
    beta = np.where(rng.random(COUNT) < 0.4, 1, rng.uniform(0.01, 5, COUNT))
    negative = -(10 ** rng.uniform(-3, rng.choice([2, 9], COUNT)))
    z = np.where(rng.random(COUNT) < 0.7, negative, 10 ** (rng.uniform(-3, 2.8, COUNT) * alpha))
    with_gradient = jax.value_and_grad(jf.mittag_leffler, (0, 1, 2))
    values, derivatives = jax.jit(jax.vmap(with_gradient))(z, alpha, beta)
    return np.stack([z, alpha, beta], axis=1), np.array(values), np.array(derivatives).T


def test_values_agree_with_mpmath_as_far_as_the_rounding_of_z_allows(sample):
    points, values, derivatives = sample
    exact = np.array([float(oracles.mittag_leffler(*point)) for point in points])
    conditioning = 1e-15 * np.abs(points[:, 0] * derivatives[:, 0])
    assert np.all(np.abs(values - exact) < 1e-13 * (1 + np.abs(exact)) + conditioning)


def test_derivatives_in_all_three_arguments_agree_with_mpmath(sample):
    for point, derivatives in zip(sample[0][:60], sample[2], strict=False):
        for k in range(3):
            with mp.workdps(40):
                up, down = (
                    [mp.mpf(v) + (j == k) * h for j, v in enumerate(point)] for h in (1e-12, -1e-12)
                )
                exact = float((oracles.mittag_leffler(*up) - oracles.mittag_leffler(*down)) / 2e-12)
            assert abs(derivatives[k] - exact) < 1e-10 * (1 + abs(exact)), (point, k)


@pytest.mark.parametrize(
    ("z", "alpha", "beta", "exact"),
    [
        (-30, 0.5, 1, 0.01879588886141675),
        (-1, 0.125, 1, 0.4819520815350483),
        (-4, 0.3, 1, 0.1665017443155166),
        (-15, 1.5, 1, 0.01553648496786831),
        (5, 0.7, 1.3, 15261.42861442972),
        (-100, 1.9, 3, 0.01023912529855035),
        (0, 0.5, 3, 0.5),
        (-np.inf, 0.5, 1, 0),
        (1e4, 1, 1, np.inf),
    ],
)
def test_reference_values(z, alpha, beta, exact):
    assert jf.mittag_leffler(z, alpha, beta) == pytest.approx(exact, rel=1e-13, abs=1e-13)


@pytest.mark.parametrize(
    ("alpha", "beta", "name"), [(0, 1, "alpha"), (2.5, 1, "alpha"), (1, -1, "beta")]
)
def test_outside_the_domain_is_an_error_or_nan(alpha, beta, name):
    with pytest.raises(ValueError, match=name):
        jf.mittag_leffler(-1.0, alpha, beta)
    assert np.isnan(jax.jit(jf.mittag_leffler)(-1.0, float(alpha), float(beta)))


def test_complex_values_and_their_derivative_agree_with_mpmath():
    rng = np.random.default_rng(1)
    alpha, beta = rng.uniform(0.1, 2, 150), rng.uniform(0.1, 4, 150)
    # Half of the points lie beside the lines along which a pole leaves the plane.
    angle = np.where(rng.random(150) < 0.5, np.pi * alpha, rng.uniform(-np.pi, np.pi, 150))
    z = 10 ** (alpha * rng.uniform(-3, 1.8, 150)) * np.exp(1j * (angle + rng.normal(0, 1e-3, 150)))
    values, derivatives = jax.jvp(lambda z: jf.mittag_leffler(z, alpha, beta), (z,), (1 + 0 * z,))
    for point, a, b, value, derivative in zip(z, alpha, beta, values, derivatives, strict=True):
        exact, shifted = (oracles.mittag_leffler(point, a, one) for one in (b, b - 1))
        exact_derivative = complex((shifted - (b - 1) * exact) / (a * point))
        assert abs(value - complex(exact)) < 1e-12 * (1 + float(abs(exact))), (point, a, b)
        tol = 1e-10 * (1 + abs(exact_derivative))
        assert abs(derivative - exact_derivative) < tol, (point, a, b)


def test_complex_reference_values():
    exact = [-0.007919416261255 + 0.230810624515669j, -0.006526870104912 + 0.011475407714224j]
    np.testing.assert_allclose(jf.mittag_leffler([-1 + 2j, 20j], [0.8, 0.9]), exact, atol=1e-13)
