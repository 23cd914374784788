"""Other derivatives, against mpmath's inversion of the Laplace transform."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxfrac as jf
from experiments.support import cases
from tests import oracles

Operator = jf.Operator


def relax(operator, rate=2.0, **options):
    return jf.solve(jf.LinearProblem(operator, rate, 0.0, jf.initial(1.0), length=3.0, **options))


def inverse(transform, x):
    return float(mp.invertlaplace(transform, x, method="talbot"))


def relaxed(symbol, x, rate=2):
    return inverse(lambda s: symbol(s) / (s * (symbol(s) + rate)), x)


def test_the_named_forms_as_components_of_one_system():
    forms = [
        Operator.tempered(0.6, 0.5),
        Operator.distributed(lambda a: 6 * a * (1 - a)),
        Operator.variable(0.6, 0.8, 2.0),
        Operator.atangana_baleanu(0.7),
        Operator.caputo_fabrizio(0.6),
        Operator(lambda s: s**0.9 + 2 * s**0.3),
    ]
    each = Operator(lambda s: [one.symbol(s) for one in forms])
    solution = jf.solve(
        jf.NonlinearProblem(each, lambda x, y: -2 * y, jf.initial(np.ones(6)), length=3)
    )
    early = [
        0.6041571446884,
        0.5726413612924,
        0.6295610096255,
        0.5188509863005,
        0.5197261027953,
        0.8313102388907,
    ]
    late = [
        0.05038792051278,
        0.1650061160126,
        0.05909920526316,
        0.141750262299,
        0.07518626846478,
        0.4012706684046,
    ]
    np.testing.assert_allclose(solution([0, 0.1, 3]), [np.ones(6), early, late], atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_bounded_symbol_jumps_at_the_start_and_at_a_dose_and_has_derivatives():
    def at_end(p):
        solution = relax(Operator.atangana_baleanu(p[0]), jumps=[(p[1], 1.0)])
        return solution(3.0), (solution(1e-40), solution.integral(3.0), solution.derivative(3.0))

    def symbol(order):
        return lambda s: s**order / ((1 - order) * s**order + order)

    def exact(p, power=0):
        one = symbol(p[0])
        return sum(
            inverse(
                lambda s: s**power * one(s) / (s * (one(s) + 2)) - (power == 1) / (3 - 2 * p[0]), x
            )
            for x in (3, 3 - p[1])
        )

    derivative, found = jax.jit(jax.grad(at_end, has_aux=True))(np.array([0.7, 1.0]))
    np.testing.assert_allclose(found, [1 / 1.6, exact([0.7, 1], -1), exact([0.7, 1], 1)], atol=1e-9)
    np.testing.assert_allclose(derivative, oracles.differences(exact, [0.7, 1.0]), atol=1e-8)


@pytest.mark.parametrize(("order", "rate"), [(0.15, 10.0), (0.5, 1e4), (1.0, 1e8), (1.7, 300.0)])
def test_a_power_is_caputos_derivative_when_stiff_too(order, rate):
    x = np.array([1e-9, 1e-3, 0.5, 3])
    found = relax(Operator(lambda s: s**order), rate)(x)
    np.testing.assert_allclose(found, oracles.relaxation(x, order, rate), atol=1e-9, rtol=0)


def test_a_power_is_caputos_derivative_on_the_brusselator_in_float32():
    with jax.enable_x64(False):
        plain = cases.brusselator(0.8)
        problem = jf.NonlinearProblem(
            Operator(lambda s: s**0.8), plain.rhs, plain.conditions, length=20.0
        )
        np.testing.assert_allclose(jf.solve(problem)(20.0), cases.BRUSSELATOR[20.0], atol=1e-4)


@pytest.mark.slow
def test_the_derivative_in_the_order_of_a_symbol_that_overflows_in_float32():
    def end(order):
        power = Operator(lambda s: s**order)
        return jf.solve(jf.LinearProblem(power, 1.0, 0.0, jf.initial(1.0, 0.0)))(0.9)

    with jax.enable_x64(False):
        derivative = jax.jit(jax.grad(end))
        for order in (1.2, 1.4, 1.9):
            below, above = (oracles.relaxation(0.9, order + h, 1)[0] for h in (-1e-4, 1e-4))
            np.testing.assert_allclose(derivative(order), (above - below) / 2e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("symbol", "words"),
    [
        (lambda s: s**0.5 * np.nan, "not finite"),
        (lambda s: s**0.5 * 0.0, "symbol is 0"),
        (lambda s: s**0.5 * 1j, "not real"),
        (lambda s: s**0.5 - 30.0, "contour misses"),
        (lambda s: s**2.0 + 1e4, "contour misses"),
        (lambda s: (s**2.0 + 100.0) ** 0.25, "contour misses"),
    ],
)
def test_a_symbol_that_cannot_serve_is_reported(symbol, words):
    with pytest.raises(ValueError, match=words):
        relax(Operator(symbol))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: relax(Operator.atangana_baleanu(1.2)),
            "order must be finite and above 0 and at most 1",
        ),
        (lambda: relax(Operator.tempered(0.5, -1)), "rate must be finite and at least 0"),
        (lambda: relax(Operator.distributed(lambda a: 1.0 * (a > 0.3))), "weight has a jump"),
        (lambda: relax(Operator(lambda s: [s, s])), r"symbol returns shape \(2,\)"),
        (lambda: relax(Operator(jnp.sqrt), terms=[(0.2, 1)]), "together with terms"),
        (lambda: relax(Operator(lambda s: s**0.5)).derivative(1.0, 0.3), "0 for an Operator"),
        (
            lambda: jf.solve(
                jf.LinearProblem(Operator(jnp.sqrt), 1, 0, jf.Condition(1, right=(1,)))
            ),
            "Operator together with two-point",
        ),
    ],
)
def test_bad_input_is_refused_by_name(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("order", [0.03, 0.01])
def test_a_bounded_symbol_of_a_tiny_order(order):
    share = 1 / (1 + 2 * (1 - order))
    exact = share * oracles.mittag_leffler(-2 * order * share * 3**order, order)
    assert relax(Operator.atangana_baleanu(order))(3.0) == pytest.approx(float(exact), abs=1e-10)


@pytest.mark.slow
def test_a_variable_order_that_changes_much_is_solved_and_its_estimate_holds():
    def solved(last, rate, length):
        operator = Operator.variable(0.9, last, rate)
        return jf.solve(jf.LinearProblem(operator, 1.0, 0.0, jf.initial(1.0), length=length))

    solution = solved(0.2, 1.0, 10.0)
    exact = relaxed(lambda s: s ** ((0.9 * s + 0.2) / (s + 1)), 10, rate=1)
    assert exact == pytest.approx(0.34130, abs=5e-6)
    assert abs(solution(10.0) - exact) < solution.error_estimate < 1e-8
    with pytest.warns(jf.AccuracyWarning, match="order changes so much"):
        solved(0.1, 1e-3, 1e4)


@pytest.mark.slow
@pytest.mark.parametrize("form", [Operator.caputo_fabrizio, Operator.atangana_baleanu])
def test_the_first_jump_under_a_bounded_symbol_continues_from_order_one(form):
    for rate, first in [(3.0, 0.1), (100.0, 1e-6), (3.0, 2.0)]:
        problem = jf.NonlinearProblem(
            form(0.5), lambda x, y, rate=rate: rate * y * (1 - y), jf.initial(first)
        )
        positive_root = np.roots([rate / 2, 1 - rate / 2, -first]).max()
        assert jf.solve(problem)(1e-100) == pytest.approx(positive_root, abs=1e-9)


@pytest.mark.slow
def test_the_first_jump_skips_no_root_of_an_rhs_that_oscillates_or_saturates():
    def rhs(y, wave, pull, xp):
        return wave * xp.sin(y) - pull * xp.tanh(10 * y)

    @jax.jit
    def jumped(order, first, *strengths):
        operator = jf.Operator.caputo_fabrizio(order)
        problem = jf.NonlinearProblem(
            operator, lambda x, y: rhs(y, *strengths, jnp), jf.initial(first)
        )
        return jf.solve(problem)(1e-100)

    def residual(y, order, first, *strengths):
        return first + (1 - order) * rhs(y, *strengths, np) - y

    firsts = [*np.arange(0.25, 3.1, 0.25), 2 * np.pi + 1e-6]
    pairs = [(5.0, 0.0), (50.0, 0.0), (1e5, 0.0), (0.0, 1.0), (0.0, 3.0)]
    for order, first, strengths in itertools.product([0.1, 0.3, 0.4, 0.75], firsts, pairs):
        # The root lies between the start and the equilibrium that rhs points to.
        rest = np.pi * np.ceil(first / np.pi) if strengths[0] else 0.0
        root = brentq(residual, first, rest, (order, first, *strengths))
        assert jumped(order, float(first), *strengths) == pytest.approx(root, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [True, False])
def test_the_derivative_in_a_resonances_gain_of_zero_is_right_or_is_flagged(is_double):
    def end(gain, w):
        operator = Operator(lambda s: s**0.6 / (1 + gain * w**2 / ((s + 0.2) ** 2 + w**2)))
        solution = jf.solve(jf.LinearProblem(operator, 0.0, 1.0, jf.initial(0.0)))
        return solution(1.0), (solution(1.0), solution.status)

    exact = inverse(lambda s: s**-1.6 * 0.09 / ((s + 0.2) ** 2 + 0.09), 1)
    with jax.enable_x64(is_double):
        derivative, tol = jax.jit(jax.grad(end, has_aux=True)), 1e-10 if is_double else 1e-5
        slow, (_, status) = derivative(0.0, 0.3)
        assert status == jf.Status.OK and slow == pytest.approx(exact, abs=tol)
        _, (value, status) = derivative(0.0, 10.0)
        assert status == jf.Status.INACCURATE
        assert value == pytest.approx(float(mp.rgamma(1.6)), abs=tol)
