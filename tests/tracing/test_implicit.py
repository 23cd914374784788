"""Derivative rules, against closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxfrac._tracing import implicit


class Reciprocal(NamedTuple):
    derivative: float

    def solve(self, b):
        return b / self.derivative

    solve_transposed = solve


def cube_root(a, ok=True):
    root = lax.stop_gradient(jnp.cbrt(a))
    return implicit.differentiable_root(
        lambda a, w: w**3 - a, lambda a, w: Reciprocal(3 * w**2), a, root, None, jnp.array(ok)
    )


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_frozen_root_has_the_derivatives_of_its_equation(inner, outer):
    assert inner(cube_root)(8.0) == pytest.approx(1 / 12)
    assert outer(inner(cube_root))(8.0) == pytest.approx(-1 / 144)


def test_a_failed_root_has_zero_derivatives_even_where_the_equations_are_singular():
    assert jax.grad(cube_root)(0.0, False) == 0


def test_a_value_at_hand_has_its_functions_derivative():
    both = jax.value_and_grad(lambda a: implicit.already_computed(jnp.sin, jnp.array(5.0), a))(1.0)
    np.testing.assert_allclose(both, [5, np.cos(1)])


def test_a_leaf_that_stands_still_on_a_singular_point_gives_no_nan():
    _, tangent = implicit.sparse_jvp(lambda p: jnp.sqrt(p[0]) + 3 * p[1], [0.0, 1.0], {1: 1.0})
    assert tangent == 3


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_node_may_move_where_a_power_has_not_yet_begun(derivative):
    def at(p):
        ramp = Partial(lambda scale, x: scale * jnp.maximum(x - 1, 0) ** 0.5 + x**2, p[0])
        return implicit.call_at_node(ramp, p[1])

    np.testing.assert_array_equal(derivative(at)(np.array([3.0, 0.5])), [0, 1])
    np.testing.assert_allclose(derivative(at)(np.array([3.0, 5.0])), [2, 10.75])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_a_divisor_that_overflows_or_vanishes_gives_a_factor_of_zero(derivative, wrap):
    def at(fn, x):
        return lambda k: implicit.call_with_finite_jvp(Partial(wrap(fn)), k, jnp.array(x)) + k**2

    sigmoid = at(lambda k, x: k / (1 + jnp.exp(x)), 1000.0)
    hill = at(lambda k, y: 1 / (1 + k / y), 0.0)
    for found in (derivative(sigmoid), jax.jacfwd(derivative(sigmoid)), derivative(hill)):
        assert found(jnp.array(1.0)) == 2


def test_a_divisor_that_also_multiplies_is_kept():
    def terms(x, k):
        return jnp.where(x > 0, jnp.log(x), 0) + (1 + x) * k + x * k

    found = jax.jacfwd(implicit.call_with_finite_jvp, (1, 2))(Partial(terms), 0.0, 3.0)
    np.testing.assert_array_equal(found, [6, 1])
