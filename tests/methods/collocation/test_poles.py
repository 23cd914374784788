"""Forcing with a pole, under which y may be unbounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import jaxfrac as jf


def forced(order, strength, at=0.0, conditions=None):
    def g(x):
        return jnp.where(x > at, jnp.abs(x - at) ** -strength, 0.0) + jnp.sin(5 * x)

    return jf.solve(jf.LinearProblem(order, 0.0, g, conditions or jf.initial(0.0), length=50.0))


def exact(order, strength, x, at=0.0):
    wave = 5 * x ** (1 + order) * jf.mittag_leffler(-25 * x**2, 2, 2 + order)
    return gamma(1 - strength) / gamma(1 - strength + order) * (x - at) ** (order - strength) + wave


@pytest.mark.parametrize(
    ("order", "strength", "at"),
    [(0.5, 0.6, 0), (0.58, 0.6, 0), (0.2, 0.6, 0), (0.3, 0.88, 0), (0.2, 0.3, 3), (0.24, 0.25, 3)],
)
def test_an_unbounded_y_is_right_away_from_its_pole(order, strength, at):
    x = at + np.array([1e-3, 0.1, 10.0])
    values = forced(order, strength, float(at))(x)
    np.testing.assert_allclose(values, exact(order, strength, x, at), rtol=1e-8)


def test_forcing_with_a_pole_gives_the_reference_value():
    assert forced(0.5, 0.6)(10.0) == pytest.approx(1.296345, abs=1e-6)


@pytest.mark.parametrize(
    ("order", "strength", "at"), [(0.5, 0.99, 0), (0.5, 1.3, 0), (0.5, 0.9, 3), (1.0, 0.7, 3)]
)
def test_a_pole_that_floats_cannot_resolve_is_reported(order, strength, at):
    with pytest.warns(jf.AccuracyWarning, match="pole so strong"):
        forced(order, strength, float(at))


@pytest.mark.slow
def test_a_pole_under_a_terminal_condition_is_solved_or_reported():
    terminal = jax.jit(lambda a, end: forced(a, 0.6, conditions=jf.Condition(end, right=(1,))))
    mild, strong = (terminal(a, exact(a, 0.6, 50.0)) for a in (0.7, 0.2))
    assert mild.ok
    assert mild(10.0) == pytest.approx(float(exact(0.7, 0.6, 10.0)), rel=1e-9)
    assert not strong.ok
