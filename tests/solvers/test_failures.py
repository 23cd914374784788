"""The table of failures, for each method."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac import Condition, Status

SPLINES = jf.CardinalSplines(5, 16)
each_method = pytest.mark.parametrize("method", [jf.Adaptive(), jf.Graded(), SPLINES], ids=repr)


def problem(order=1.5, f=1.0, g=0.0, conditions=None, **options):
    return jf.LinearProblem(order, f, g, conditions or jf.dirichlet(1, 0.4), **options)


@each_method
@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"order": 1.05, "conditions": jf.initial(1)}, ValueError, r"needs 2 conditions.*y'\(0\)"),
        ({"order": 0.5}, ValueError, "needs 1 condition, but 2"),
        ({"order": 0.5, "conditions": jf.initial(1, 2)}, ValueError, "surplus"),
        ({"order": -1}, ValueError, "order=-1 must be positive"),
        ({"order": np.nan}, ValueError, "order=nan"),
        ({"length": 0}, ValueError, "length=0"),
        ({"length": np.inf}, ValueError, "length=inf"),
        ({"f": np.nan}, ValueError, "f is not finite"),
        ({"g": lambda x: jnp.log(x - 0.5)}, ValueError, "g is not finite"),
        ({"g": lambda: 1}, TypeError, "g was called with arguments that do not fit"),
        ({"g": math.sin}, TypeError, "trace g.*jax.numpy"),
        ({"f": lambda x: 1 if x < 0.5 else 0}, TypeError, "trace f.*jax.numpy"),
        ({"g": lambda x: jnp.ones(2)}, ValueError, r"g\(x\) has shape \(2,\)"),
        ({"conditions": jf.dirichlet(np.nan, 0)}, ValueError, "finite values"),
        (
            {"conditions": [Condition(1, (1,), (1,)), Condition(2, (2,), (2,))]},
            ValueError,
            "dependent",
        ),
        ({"f": np.pi**2, "order": 2}, jf.SolveError, "no unique solution"),
        (
            {"f": 0, "conditions": [Condition(0, (0, 1)), Condition(0, (), (0, 1))]},
            jf.SolveError,
            "no unique",
        ),
    ],
)
def test_a_bad_problem_raises_in_the_users_terms(method, changes, error, words):
    with pytest.raises(error, match=words):
        jf.solve(problem(**changes), method)


@pytest.mark.parametrize(
    ("changes", "method", "words"),
    [
        ({}, jf.CardinalSplines(1, 16, max_degree=5), "degree=1 is too low"),
        ({}, jf.CardinalSplines(6, 2), "fewer equations than unknowns"),
        ({}, jf.CardinalSplines.from_step(4, 0.3), "does not divide"),
        ({}, jf.CardinalSplines(4, 8192, points_per_cell=100), "past the limit"),
        ({"breaks": [0.5]}, SPLINES, "Use the default method, Adaptive, or Graded"),
        ({"jumps": [(0.5, 1)]}, SPLINES, "cannot take jumps.*default method"),
        ({"g": 1j}, SPLINES, "real problem only.*default method"),
        ({}, jf.Graded(cells=100_000), "past the limit"),
        ({"terms": [(1.5, 1)]}, None, "orders in terms"),
        ({"order": 0.5, "conditions": Condition(1, (1, 1))}, None, "infinite in general"),
        (
            {"order": 0.5, "conditions": Condition(1, inner=[(0, -0.5, 1)])},
            None,
            "Riemann–Liouville initial value is not covered",
        ),
    ],
)
def test_a_problem_that_a_method_cannot_take_is_refused(changes, method, words):
    with pytest.raises(ValueError, match=words):
        jf.solve(problem(**changes), method)


def test_splines_allow_4096_cells():
    assert jax.eval_shape(
        lambda: jf.solve(problem(), jf.CardinalSplines(6, 4096)).coefficients
    ).shape == (4102,)


def test_splines_refuse_float32_and_name_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jf.solve(problem(), SPLINES)


def test_a_count_known_at_trace_time_raises_under_jit():
    with pytest.raises(ValueError, match="needs 2 conditions"):
        jax.jit(lambda f: jf.solve(problem(f=f, conditions=jf.initial(1))))(1.0)


@each_method
@pytest.mark.slow
def test_failed_members_are_nan_and_touch_no_gradient(method):
    orders, fs, lengths = np.array(
        [[1.5, 1, 1], [np.nan, 1, 1], [0.5, 1, 1], [1.5, np.inf, 1], [1.5, 1, -1], [2, np.pi**2, 1]]
    ).T

    def total(orders, shared):
        def member(order, f, length):
            return jf.solve(problem(order, f, shared, length=length), method)

        solutions = jax.vmap(member)(orders, fs, lengths)
        return jnp.nansum(solutions(0.5)), (solutions(0.5), solutions.status)

    (by_order, by_shared), (values, status) = jax.jit(jax.grad(total, (0, 1), has_aux=True))(
        orders, 0.0
    )
    assert status.tolist() == [Status.OK, *[Status.INVALID] * 4, Status.SINGULAR]
    alone, forced = (jf.solve(problem(g=g), method)(0.5) for g in (0.0, 1.0))
    np.testing.assert_allclose(values, [alone, *[np.nan] * 5], rtol=1e-12)
    assert by_shared == pytest.approx(float(forced - alone), rel=1e-9)
    assert by_order[0] > 0
    assert not by_order[1:].any()


@each_method
def test_a_loop_over_fresh_lambdas_compiles_once(method, caplog):
    def compilations(k):
        caplog.clear()
        with jax.log_compiles():
            jf.solve(problem(1.5 + k / 10, g=lambda x: k * jnp.arctan(x / 3)), method)(
                np.full(11, 0.5)
            )
        return sum("Compiling" in record.message for record in caplog.records)

    counts = [compilations(k) for k in (0.5, 1.0, 2.0)]
    assert counts[0] > 0
    assert counts[1:] == [0, 0]
