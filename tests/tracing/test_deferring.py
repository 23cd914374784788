"""In a compiled batch a solve waits for its first use, so that unused capacity is never written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfrac as jf
from jaxfrac._tracing.deferring import is_compiled_batch
from jaxfrac._tracing.programs import Program

RATES, X = np.linspace(0.5, 2, 70), np.array([0.25, 1.0])
ALONE = jf.Adaptive(1e-8, stiff=False)


def decay(rate, method=ALONE, **options):
    return jf.solve(jf.LinearProblem(1.0, rate, 0.0, jf.initial(1.0), **options), method)


def test_only_a_vmap_inside_jit_is_a_compiled_batch():
    def answer(transform, *, of_argument=True):
        answers = []

        def note(x):
            answers.append(is_compiled_batch(x if of_argument else jnp.ones(())))
            return x.sum()

        transform(note)(np.ones(3))
        return answers[0]

    assert answer(lambda f: jax.jit(jax.vmap(f)))
    assert answer(lambda f: jax.jit(jax.vmap(jax.grad(f))))
    assert not answer(lambda f: jax.jit(jax.vmap(f)), of_argument=False)
    assert not any(map(answer, [jax.jit, jax.vmap, jax.grad]))


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, jax.jacfwd])
def test_two_traces_of_a_model_are_still_one_program(transform):
    def model(rates):
        return decay(rates.sum())(X)

    assert (
        Program.trace(transform(model), RATES).code == Program.trace(transform(model), RATES).code
    )


FIRST_USES = {
    "a call": lambda solution: solution(X),
    "its status": lambda solution: jnp.where(solution.ok, solution(X), 0.0),
    "a scan": lambda solution: lax.map(solution, X) + 0 * solution(1.0),
    "a constant in a cond": lambda solution: lax.cond(True, lambda: solution(X), lambda: X),
    "a jit": lambda solution: jax.jit(lambda one: one(X))(solution),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", FIRST_USES)
def test_the_first_use_may_be_anything_and_anywhere(use):
    def both(rate):
        solution = decay(rate)
        return FIRST_USES[use](solution), solution

    values, solutions = jax.jit(jax.vmap(both))(RATES)
    np.testing.assert_allclose([values, solutions(X)], [np.exp(-RATES[:, None] * X)] * 2, atol=1e-8)


@pytest.mark.slow
def test_the_first_call_has_doses_and_nan_outside_and_a_derivative_in_the_start():
    def values(start):
        solution = decay(1.0, None, start=start, jumps=[(0.5, 1.0)])
        return solution(np.array([0.75, 5.0, np.nan]))

    y, change = jax.jit(jax.vmap(lambda at: jax.jvp(values, (at,), (1.0,))))(np.zeros(2))
    np.testing.assert_allclose(y, [[np.exp(-0.75) + np.exp(-0.25), np.nan, np.nan]] * 2)
    np.testing.assert_allclose(change[:, 0], np.exp(-0.75))


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_batch_holds_no_array_of_its_members_times_the_capacity(is_linear):
    def end(rate):
        nonlinear = jf.NonlinearProblem(1.0, lambda x, y: -rate * y, jf.initial(1.0))
        method = jf.Adaptive(max_cells=4000)
        solution = decay(rate, method) if is_linear else jf.solve(nonlinear, method)
        return solution(1.0), solution.status

    # The options turn on again the passes that the tests leave out to save time.
    lowered = jax.jit(jax.vmap(end)).lower(np.ones(1000))
    compiled = lowered.compile({"xla_disable_hlo_passes": "none"})
    padded_series = 1000 * 4000 * 24 * 8
    assert compiled.memory_analysis().temp_size_in_bytes < padded_series / 20
