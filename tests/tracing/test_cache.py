"""No function gets another's program, and a change of numbers compiles nothing."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxfrac as jf
from jaxfrac._tracing import cache
from jaxfrac._tracing.functions import as_pytree

SMALL = jf.Graded(nodes=16, cells=1)
GRID = np.linspace(0, 1, 2001)
X = np.linspace(0.1, 1, 20)


def end(rhs, start=0.0):
    return jf.solve(jf.NonlinearProblem(1.0, rhs, jf.initial(start)), SMALL)(1.0)


def from_a_table(table, x, y):
    look_up = functools.partial(np.interp, xp=GRID, fp=table)
    return jax.pure_callback(look_up, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims")


@pytest.fixture
def compilations(caplog):
    def count(work):
        caplog.clear()
        with jax.log_compiles():
            jax.block_until_ready(work())
        return [one.message[:60] for one in caplog.records if "Compiling" in one.message]

    return count


@pytest.mark.slow
def test_callbacks_that_print_alike_are_told_apart():
    ends = [end(Partial(from_a_table, scale * GRID)) for scale in (1, 5)]
    np.testing.assert_allclose(ends, [0.5, 2.5])


def test_static_settings_of_a_sweep_that_print_alike_are_told_apart():
    def fn(scale, x):
        return from_a_table(scale * GRID, x, None)

    study = jf.sweep(fn, {"scale": [1, 5], "x": [0.5]}, static=["scale"])
    np.testing.assert_allclose(study.values, [[0.5], [2.5]])


@pytest.mark.slow
def test_a_corrected_derivative_rule_is_used():
    def derivative_with_rule(factor):
        double = jax.custom_jvp(lambda a: 2 * a)
        double.defjvp(lambda primals, tangents: (double(*primals), factor * tangents[0]))
        return jax.jacfwd(lambda a: end(lambda x, y: double(a + x)))(1.0)

    np.testing.assert_allclose([derivative_with_rule(3.0), derivative_with_rule(2.0)], [3, 2])


def test_a_changed_number_in_a_fresh_lambda_compiles_nothing(compilations):
    ends = []
    counts = [
        compilations(lambda k=k: ends.append(end(lambda x, y: -k * jnp.cbrt(8.0) * y, 1.0)))
        for k in (0.25, 0.5)
    ]
    assert counts[0]
    assert not counts[1]
    np.testing.assert_allclose(ends, np.exp([-0.5, -1]))


@pytest.mark.parametrize("optimizer", [lambda: None, lambda: optax.adam(0.05)], ids=["lm", "adam"])
def test_a_fresh_model_and_a_fresh_optimiser_compile_nothing(optimizer, compilations):
    def fit(height):
        y = height * np.exp(-X) + 0.01 * np.sin(50 * X)
        return jf.fit(
            lambda x, k: height * jnp.exp2(-k * x), X, y, {"k": 1.2}, optimizer=optimizer()
        )

    assert compilations(lambda: fit(2.5))
    assert not compilations(lambda: fit(3.5))


def test_a_row_less_does_not_compile_the_solve_again(compilations):
    def model(x, rate):
        return jf.solve(jf.LinearProblem(1.0, rate, 0, jf.initial(1)), jf.Graded(nodes=17))

    first, second = (
        compilations(lambda x=x: jf.fit(model, x, np.exp(-x), {"rate": 2})) for x in (X, X[1:])
    )
    assert len(second) == 1 < len(first)


def test_old_programs_are_dropped():
    double = cache.compiled(lambda x: 2 * x)
    for size in range(cache.MAX_PROGRAMS + 5):
        double(np.ones(size))
    assert cache._program.cache_info().currsize == cache.MAX_PROGRAMS


@dataclasses.dataclass
class Layer:
    weight: np.ndarray
    activation: object = jax.nn.relu

    def __call__(self, x, y):
        return -self.activation(self.weight @ y)


def test_each_instance_of_a_dataclass_has_its_own_weights():
    ends = [end(Layer(rate * np.eye(2)), [1, 1]) for rate in (1, 2)]
    np.testing.assert_allclose(ends, np.exp([[-1, -1], [-2, -2]]))


@dataclasses.dataclass
class Mutable:
    rates: dict

    def __call__(self, x, y):
        return self.rates["a"] * self.rates["b"][0] + 0 * y

    def method(self, x, y):
        return self(x, y)


def test_jit_sees_a_change_in_a_slot_that_is_declared_by_a_plain_string():
    class Scaled:
        __slots__ = "rate"

        def __call__(self, x):
            return self.rate * x

    model, call = Scaled(), jax.jit(lambda fn: fn(1.0))
    for model.rate in (1.0, 2.0):
        assert call(as_pytree(model)) == model.rate


@pytest.mark.slow
@pytest.mark.parametrize(
    "as_rhs",
    [lambda one: one, lambda one: one.method, functools.partial],
    ids=["self", "method", "partial"],
)
def test_jit_sees_a_change_in_an_objects_fields(as_rhs):
    model = Mutable({"a": 1.0, "b": np.ones(1)})
    rhs, solve = as_rhs(model), jax.jit(lambda problem: jf.solve(problem, SMALL)(1.0))

    def solved():
        return solve(jf.NonlinearProblem(1.0, rhs, jf.initial(0.0)))

    assert solved() == pytest.approx(1)
    model.rates["a"] = 2.0
    assert solved() == pytest.approx(2)
    model.rates["b"][0] = 3.0
    assert solved() == pytest.approx(6)
