"""The small kernels: powers, doses, modes along a signal, and contours."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import gamma, rgamma

from jaxfrac._kernels import contours, doses, powers, recurrence


def test_the_reciprocal_gamma_function_is_smooth_through_its_zeros():
    a = np.linspace(-12, 6, 73)
    np.testing.assert_allclose(powers.reciprocal_gamma(a), rgamma(a), rtol=1e-13)
    assert jax.grad(powers.reciprocal_gamma)(-3.0) == pytest.approx(-6)


def test_a_positive_power_has_finite_derivatives_at_zero_and_below():
    x = np.array([-1.0, 0.0, 4.0])
    derivatives = jax.vmap(jax.grad(powers.positive_power), (0, None))(x, 0.5)
    np.testing.assert_allclose(derivatives, [0, 0, 0.25])


def test_a_dose_counts_from_its_own_time():
    times, amounts = jnp.array([1.0, 2.0]), jnp.array([[3.0], [4.0]])
    assert doses.doses_until(times, amounts, np.array([0.5, 1, 2.5]))[:, 0].tolist() == [0, 3, 7]
    exact = (3 * 1.5**0.5 + 4 * 0.5**0.5) / gamma(1.5)
    assert doses.integrated_doses(times, amounts, 2.5, 0.5)[0] == pytest.approx(exact)


def test_modes_follow_a_first_order_filter_across_blocks():
    u, decays = np.random.default_rng(0).normal(size=10_000), np.array([0.9, 0.5 + 0.5j])

    def over_steps(block):
        gain = block[:, None, None] * np.ones(2, complex)
        return decays + 0 * gain, gain

    found = recurrence.weighted_modes(over_steps, jnp.array(u), jnp.ones(2, complex), 1)
    exact = sum(lfilter([1], [1, -decay], u) for decay in decays).real
    np.testing.assert_allclose(found[:, 0], exact, atol=1e-12)


def test_the_chosen_contour_encloses_poles_far_up_the_imaginary_axis():
    def transform(s):
        return 60 / (s**2 + 3600)

    contour = contours.choose_contour(transform, jnp.array(0.5)).contour
    s, weights = jax.vmap(contour.nodes)(np.arange(contour.blocks_for(0.5)))
    assert np.sum(weights * transform(s) * np.exp(s)).real == pytest.approx(np.sin(60), abs=1e-11)
