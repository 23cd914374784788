"""A traced function computes what the function does, and is told from every other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfrac._tracing.programs import Program, has_effects

WITH_A_NUMBER = {
    "plain": lambda k: lambda x: k * x,
    "array": lambda k: lambda x: jnp.sum(np.array([k, 2.0]) * x),
    "cond": lambda k: lambda x: lax.cond(x > 1, lambda: k * x + 3.0, lambda: 5.0 * k - x),
    "piecewise": lambda k: lambda x: jnp.piecewise(x, [x < 1], [lambda x: k * x, lambda x: k - x]),
    "jit": lambda k: jax.jit(lambda x: jnp.sum(np.array([k, 2.0]) * x) ** k),
    "checkpoint": lambda k: jax.checkpoint(
        jax.jit(lambda x: lax.cond(x > 1, lambda: k, lambda: x))
    ),
}


def code(fn):
    return Program.trace(fn, 1.0).code


@pytest.mark.parametrize("make", WITH_A_NUMBER.values(), ids=WITH_A_NUMBER)
def test_a_number_is_data_wherever_it_is_written(make):
    first, second = (Program.trace(make(k), 1.0) for k in (1.5, 2.5))
    assert first.code == second.code
    swapped = first._replace(constants=second.constants)
    for x in (0.5, 3.0):
        np.testing.assert_allclose(jax.value_and_grad(swapped)(x), jax.value_and_grad(make(2.5))(x))


def with_derivative(derivative):
    fn = jax.custom_jvp(lambda x: x + 1)
    fn.defjvp(lambda primals, tangents: (fn(*primals), derivative * tangents[0]))
    return fn


@pytest.mark.parametrize(
    "pair",
    [
        (jnp.sin, jnp.cos),
        (lambda x: x**2, lambda x: x**3),
        (lambda x: x - jnp.sin(x), lambda x: jnp.sin(x) - x),
        (lambda x: lax.fori_loop(0, 2, lambda _, y: 2.0 * y, x),)
        + (lambda x: lax.fori_loop(0, 2, lambda _, y: 3.0 * y, x),),
        (with_derivative(1.0), with_derivative(2.0)),
    ],
    ids=["operation", "parameter", "operands", "loop body", "derivative rule"],
)
def test_functions_that_differ_have_different_fingerprints(pair):
    assert code(pair[0]) == code(pair[0]) != code(pair[1])


def test_what_is_read_from_a_ref_is_data_as_of_the_trace():
    ref = jax.new_ref(np.array([2.0, 3.0]))

    def fn(x):
        return ref[-1] * x + ref[np.array([0])][0]

    before = Program.trace(fn, 1.0)
    ref[1] = 5.0
    after = Program.trace(fn, 1.0)
    assert before.code == after.code
    assert not has_effects(after)
    assert (before(10.0), after(10.0)) == (32, 52)
