"""Newton's three iterations, on scalar equations whose roots are known."""

import jax
import jax.numpy as jnp
import pytest
from scipy.special import lambertw

from jaxfrac._kernels import newton
from jaxfrac._kernels.linalg import Reciprocal

YES = jnp.ones((), bool)


def find_root(method, fn, start, **options):
    def linearise(iterate):
        return jax.grad(fn)(iterate.u.sum()), jnp.ones(1)

    def full_step(derivative, trial, _):
        u = trial.u - fn(trial.u) / derivative
        return derivative, trial, newton.Iterate(u, u)

    u = jnp.full((1, 1, 1), start)
    root = method(linearise, full_step, newton.Iterate(u, u), jnp.array(1e-15), **options)
    return root.iterate.u.item(), bool(root.converged)


def backtrack(fn, start):
    def invert(y):
        return Reciprocal(1 / jax.grad(fn)(y[0]))

    y, converged = newton.backtracking_newton(fn, invert, lambda y: 1 + abs(y), jnp.array([start]))
    return y.item(), bool(converged)


def test_plain_newton_finds_lamberts_function():
    found = find_root(newton.plain_newton, lambda w: w * jnp.exp(w) - 1, 0.5, max_steps=9)
    assert found == (pytest.approx(lambertw(1).real, rel=1e-14), True)


def test_only_the_damped_one_finds_the_root_of_arctan_from_afar():
    assert not find_root(newton.plain_newton, jnp.arctan, 5.0, max_steps=9)[1]
    root, converged = find_root(newton.damped_newton, jnp.arctan, 5.0, is_active=YES)
    assert converged
    assert abs(root) < 1e-14


def test_neither_claims_a_root_that_is_not_there():
    assert not find_root(newton.plain_newton, lambda w: w**2 + 1, 0.7, max_steps=20)[1]
    assert not find_root(newton.damped_newton, lambda w: w**2 + 1, 0.7, is_active=YES)[1]


@pytest.mark.parametrize(
    ("fn", "start"),
    [(jnp.arctan, 5.0), (jnp.expm1, 150.0), (jnp.expm1, -10.0), (jnp.log1p, 20.0)],
    ids=["arctan", "down an exponential", "past an overflow", "past a NaN"],
)
def test_backtracking_finds_the_root_at_0_from_afar(fn, start):
    assert backtrack(fn, start) == (pytest.approx(0, abs=1e-14), True)


@pytest.mark.parametrize("fn", [lambda w: w**2 + 1, lambda w: jnp.sqrt(-w)])
def test_backtracking_claims_no_root_where_there_is_none_or_the_guess_gives_nan(fn):
    y, converged = backtrack(fn, 0.7)
    assert not converged
    assert jnp.isfinite(y)
