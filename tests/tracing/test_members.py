"""Batches, on a CPU's route and on a GPU's."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxfrac as jf
from jaxfrac._tracing.batching import as_on_gpu
from jaxfrac._tracing.members import Work, per_member
from tests import oracles


def power(arguments, scan):
    base, count = arguments
    return scan(lambda y, *_: (y * base, y), jnp.ones(()), count, jnp.zeros(8))[0]


@pytest.mark.parametrize("route", [contextlib.nullcontext, as_on_gpu])
def test_members_take_their_own_steps_and_keep_a_shortcuts_result(route):
    def marked_square(arguments, _):
        return 100 + arguments[0] ** 2, arguments[1] == 2

    def member(base, count):
        return per_member(Work(power, marked_square), (base, count))

    with route():
        both = jax.jit(jax.vmap(jax.value_and_grad(member)))(np.full(3, 2.0), np.array([2, 3, 5]))
    np.testing.assert_allclose(both, [[104, 8, 32], [4, 12, 80]])


def test_only_a_cpus_route_queues_the_members_whose_shortcut_fails():
    work = Work(power, lambda arguments, _: (arguments[0], arguments[1] == 2))
    batch = jax.jit(jax.vmap(lambda *arguments: per_member(work, arguments)))

    def has_queue():
        return "cumsum" in batch.lower(np.ones(3), np.arange(3)).as_text()

    assert has_queue()
    with as_on_gpu():
        assert not has_queue()
    assert has_queue()


def two_point(order, rate):
    solution = jf.solve(jf.LinearProblem(order, rate, 0.0, jf.dirichlet(1.0, 0.4)))
    return solution(0.7), solution.status


def cubic(order, rate):
    solution = jf.solve(jf.NonlinearProblem(order - 1, lambda x, y: -rate * y**3, jf.initial(1.0)))
    return solution(0.7), solution.status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solved", "statuses"), [(two_point, [0, 0, 0, 2]), (cubic, [0, 0, 4, 2])], ids=["bvp", "ivp"]
)
def test_a_gpus_route_gives_a_cpus_values_statuses_and_gradients(solved, statuses):
    def run():
        fn = jax.jit(jax.vmap(jax.value_and_grad(solved, (0, 1), has_aux=True)))
        batches = [[1.5, 1.6, 1.4, -1], [1, 300, -200, 1]], [[1.2, 1.5, 1.7, 1.9], [1, 2, 1, 0.5]]
        return [fn(*np.array(batch, float)) for batch in batches]

    usual = run()
    with as_on_gpu():
        together = run()
    assert usual[0][0][1].tolist() == statuses
    np.testing.assert_allclose(jax.tree.leaves(together), jax.tree.leaves(usual), atol=1e-10)


@pytest.mark.parametrize("solved", [two_point, cubic])
def test_an_empty_batch_gives_empty_results(solved):
    values, status = jax.jit(jax.vmap(solved))(jnp.zeros(0), jnp.zeros(0))
    assert values.shape == status.shape == (0,)


def decay(effect, order):
    def rhs(x, y):
        effect(x, y)
        return -y

    return jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(1.0)))(1.0)


@pytest.mark.slow
def test_rhs_may_have_ordered_effects():
    seen = []

    def note(x, y):
        jax.debug.callback(seen.append, x, ordered=True)

    value, derivative = jax.jit(jax.value_and_grad(lambda order: decay(note, order)))(0.5)
    jax.effects_barrier()
    assert (value, derivative) == pytest.approx((0.4275835762, -0.1440705813))
    assert max(seen) == pytest.approx(1)


def test_a_check_in_rhs_reaches_checkify():
    @jax.jit
    @checkify.checkify
    def checked(least):
        return decay(lambda x, y: checkify.check(lax.ge(y, least), "too low"), 0.5)

    error, value = checked(0.0)
    assert error.get() is None
    assert value == pytest.approx(oracles.relaxation(1, 0.5, 1)[0])
    assert "too low" in checked(0.9)[0].get()
