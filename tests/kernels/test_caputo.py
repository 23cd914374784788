import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles


@jax.jit
def value_and_derivative(power, order, x):
    both = (
        lambda a: jf.caputo(lambda s: s**power, a, x),
        lambda a: oracles.power_derivative(power, a, x),
    )
    return [jax.value_and_grad(fn)(order) for fn in both]


@pytest.mark.parametrize("x", [1e-6, 0.6, 30.0])
@pytest.mark.parametrize(
    ("power", "order"), [(1, 0.9), (0.5, 0.3), (0.1, 0.05), (2.5, 1.5), (1.2, 1.1), (3, 1), (3, 2)]
)
def test_powers_and_their_derivative_in_the_order(power, order, x):
    np.testing.assert_allclose(*value_and_derivative(float(power), float(order), x), rtol=1e-10)


def test_the_exponential_has_a_mittag_leffler_derivative():
    x = np.array([0.0, 1.0, 10.0])
    exact = [point**0.5 * float(oracles.mittag_leffler(point, 1, 1.5)) for point in x]
    np.testing.assert_allclose(jax.jit(lambda x: jf.caputo(jnp.exp, 2.5, x))(x), exact, rtol=1e-10)


def test_a_traced_order_above_max_order_is_nan():
    assert np.isnan(value_and_derivative(3.0, 2.5, 1.0)[0][0])


def test_a_kink_is_not_passed_over_in_silence():
    with pytest.warns(jf.AccuracyWarning, match="smooth"):
        jf.caputo(lambda x: jnp.abs(x - 0.4), 0.5, 1.0)


SAMPLES = np.linspace(0, 2, 9)


@pytest.mark.parametrize(
    ("fn", "order", "breaks", "exact"),
    [
        (lambda x: 1.0 * (x > 1), 0.5, [1], 1 / np.sqrt(np.pi)),
        (lambda x: jnp.minimum(x, 1), 1.5, [1], -1 / np.sqrt(np.pi)),
        (
            lambda x: jnp.interp(x, SAMPLES, SAMPLES**2),
            1.5,
            SAMPLES,
            np.sum(0.5 / np.sqrt(np.pi * (2 - SAMPLES[1:-1]))),
        ),
    ],
    ids=["step", "kink", "samples"],
)
def test_a_listed_jump_counts_in_full_and_an_unlisted_one_is_flagged(fn, order, breaks, exact):
    assert jf.caputo(fn, order, 2.0, breaks=breaks) == pytest.approx(exact, rel=1e-11)
    with pytest.warns(jf.AccuracyWarning, match="breaks"):
        jf.caputo(fn, order, 2.0)
    assert np.isnan(jax.jit(lambda x: jf.caputo(fn, order, x))(2.0))


def test_an_integral_a_start_and_riemann_and_liouvilles_kind():
    assert jf.caputo(jnp.sin, -0.5, 1.0) == pytest.approx(0.669684259578, abs=1e-11)
    assert jf.caputo(lambda x: x**3, 0.6, 1.0, start=-1) == pytest.approx(2.336973953305, abs=1e-11)
    of_a_constant = jf.caputo(jnp.ones_like, 0.5, 4.0, kind="riemann-liouville")
    assert of_a_constant == pytest.approx(0.5 / np.sqrt(np.pi), rel=1e-11)


def test_a_million_points_plan_little_memory():
    points = jax.ShapeDtypeStruct((1_000_000,), float)
    program = jax.jit(lambda x: jf.caputo(jnp.sin, 0.5, x)).lower(points).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.parametrize(
    ("fn", "order", "jump"), [(lambda t: 1.0 * (t >= 0), 0.5, 1), (jnp.sign, 0.5, 2), (abs, 1.5, 2)]
)
def test_a_break_at_zero_is_seen_from_both_sides(fn, order, jump):
    found = jf.caputo(fn, order, 1.0, start=-1.0, breaks=[0.0])
    assert found == pytest.approx(jump / np.sqrt(np.pi), rel=1e-12)


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize(("power", "order"), [(-0.9, -0.5), (-0.99, -1.5), (-0.7, 0.5)])
def test_a_pole_at_the_start_counts_in_full(power, order, start):
    def found(power):
        kind = "riemann-liouville"
        return jf.caputo(lambda t: (t - start) ** power, order, start + 1, start=start, kind=kind)

    exact = jax.value_and_grad(oracles.power_derivative)(power, order, 1.0)
    np.testing.assert_allclose(jax.value_and_grad(found)(power), exact, rtol=1e-7)
