"""Networks of Equinox and Flax as rhs. `make test` installs neither, and leaves this file out."""

import contextlib
import gc

import equinox as eqx
import jax
import numpy as np
import pytest
from flax import linen, nnx

import jaxfrac as jf

pytestmark = [pytest.mark.slow, pytest.mark.long]


class EquinoxField(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, x, y):
        return self.net(y)


class FlaxField(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0), param_dtype=float)

    def __call__(self, x, y):
        return nnx.relu(self.layer(y)) - y


@contextlib.contextmanager
def checking_leaks():
    """JAX's check turns the caches off, so give it only a trace.

    It also collects garbage after each inner trace. Freezing keeps what earlier tests have left out
    of those passes.
    """
    gc.freeze()
    try:
        with jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def misfit(rhs):
    problem = jf.NonlinearProblem(0.8, rhs, jf.initial([1.0]))
    return (jf.solve(problem, jf.Graded(nodes=16, cells=1, tol=1e-2))(1.0)[0] - 0.3) ** 2


def test_an_equinox_module_trains_and_evaluates():
    @eqx.filter_jit
    def step(field):
        gradients = eqx.filter_grad(misfit)(field)
        return eqx.apply_updates(field, jax.tree.map(lambda gradient: -0.05 * gradient, gradients))

    first = field = EquinoxField(eqx.nn.MLP(1, 1, 4, 1, key=jax.random.key(1)))
    with checking_leaks():
        eqx.filter_eval_shape(step, field)
    for _ in range(10):
        field = step(field)
    assert misfit(field) < misfit(first) / 2


@pytest.mark.parametrize("kind", ["nnx", "linen"])
def test_a_flax_module_trains_and_evaluates(kind):
    layer = linen.Dense(1, param_dtype=float)
    graph, weights = nnx.split(FlaxField())
    if kind == "linen":
        weights = layer.init(jax.random.key(0), np.ones(1))

    def loss(weights):
        is_nnx = kind == "nnx"
        return misfit(nnx.merge(graph, weights) if is_nnx else lambda x, y: layer.apply(weights, y))

    before, gradients_of = loss(weights), jax.jit(jax.grad(loss))
    with checking_leaks():
        jax.eval_shape(gradients_of, weights)
    for _ in range(20):
        weights = jax.tree.map(
            lambda w, gradient: w - 0.05 * gradient, weights, gradients_of(weights)
        )
    assert loss(weights) < before / 2
