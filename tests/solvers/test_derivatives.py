"""Derivatives of each kind of solve, against extrapolated finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles

POINT = np.array([1.6, 0.4, 1.3, 0.7, 0.5, 0.9])


def linear(method):
    def output(p):
        order, lower, length, value, weight, k = p
        conditions = [jf.Condition(value, (1, -weight / 4)), jf.Condition(0.2, right=(1, weight))]
        problem = jf.LinearProblem(
            order,
            lambda x: k + x,
            lambda x: jnp.cos(k * x),
            conditions,
            length=length,
            terms=[(lower, k)],
        )
        return jf.solve(problem, method)(0.6)

    return output


def system(p):
    order, other, length, value, at, k = p
    tree = {"k": k, "both": jnp.array([k, 1.0])}

    def rhs(x, y):
        return -tree["both"] * y[::-1] * jnp.tanh(y) + jnp.where(x < at, tree["k"], 0)

    start = jf.initial(jnp.array([value, 1.0]), 0)
    problem = jf.NonlinearProblem(jnp.array([order, other]), rhs, start, length=length, breaks=[at])
    return jf.solve(problem, jf.Graded(nodes=12, layers=1, cells=4))(1.1).sum()


def two_point(p):
    order, lower, length, value, end, k = p
    problem = jf.NonlinearProblem(
        order,
        lambda x, y, d: k * jnp.sin(y) * d,
        jf.dirichlet(value, end),
        length=length,
        lower_orders=[lower],
    )
    return jf.solve(problem, jf.Graded(nodes=12))(0.6)


@pytest.mark.parametrize(
    "fn",
    [
        pytest.param(linear(jf.CardinalSplines(4, 8)), id="lstsq"),
        pytest.param(
            linear(jf.CardinalSplines(4, 8, solver="qr", max_degree=5, max_cells=11)), id="qr"
        ),
        pytest.param(linear(jf.Graded(nodes=12)), id="graded"),
    ],
)
@pytest.mark.slow
def test_linear_solves_to_second_order(fn):
    value_and_derivatives = jax.jit(lambda p, v: jax.jvp(jax.value_and_grad(fn), (p,), (v,)))
    (_, reverse), _ = value_and_derivatives(POINT, POINT)
    forward, hessian = map(
        np.array, zip(*(value_and_derivatives(POINT, v)[1] for v in np.eye(6)), strict=True)
    )
    differences = oracles.differences(lambda p: value_and_derivatives(p, p)[0][0], POINT)
    assert oracles.error(reverse, differences) < 1e-6
    assert oracles.error(forward, differences) < 1e-6
    assert (
        oracles.error(
            hessian, oracles.differences(lambda p: value_and_derivatives(p, p)[0][1], POINT)
        )
        < 1e-6
    )


@pytest.mark.parametrize("fn", [system, two_point])
@pytest.mark.slow
def test_nonlinear_solves_forward_and_reverse(fn):
    @jax.jit
    def value_and_gradients(p):
        value, tangent = jax.linearize(fn, p)
        return value, jax.vmap(tangent)(np.eye(6)), jax.linear_transpose(tangent, p)(1.0)[0]

    _, forward, reverse = value_and_gradients(POINT)
    differences = oracles.differences(lambda p: value_and_gradients(p)[0], POINT)
    assert oracles.error(forward, differences) < 1e-6
    assert oracles.error(reverse, differences) < 1e-6


@pytest.mark.slow
def test_the_hessian_of_a_nonlinear_march_has_the_closed_form():
    def end(rate):
        problem = jf.NonlinearProblem(1, lambda x, y: -rate * y**2, jf.initial(1))
        return jf.solve(problem, jf.Graded(nodes=20, cells=2))(1.0)

    assert jax.jit(jax.hessian(end))(1.0) == pytest.approx(2 / (1 + 1) ** 3, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jf.Graded()], ids=["default", "graded"])
def test_the_hessian_in_a_number_that_only_the_forcing_holds(method):
    def end(level):
        return jf.solve(jf.LinearProblem(0.7, 1.0, jnp.exp(level), jf.initial(0.0)), method)(1.0)

    exact = 1 - oracles.relaxation(1, 0.7, 1)[0]
    assert jax.jit(jax.hessian(end))(0.0) == pytest.approx(exact, rel=1e-9)
