"""`FixedSteps` with no noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import jaxfrac as jf
from tests import oracles
from tests.methods.steps import by_hand

RULES = ["euler", "pece", "trapezoid"]
INITIAL = np.array([[1, 0.5, -1, 2], [0, 0, 0.3, 1], [0, 0, 0, -0.5]])
POINT = np.array([0.3, 0.95, 1.6, 2.5, 0.7, 1.5])  # the orders, a rate and the length


def coupled(xp, rate, x, y):
    return xp.cos(x) - rate * y + xp.sin(xp.roll(y, 1)) / 2


def decay(order=0.8, rate=1.0, **options):
    return jf.NonlinearProblem(order, lambda x, y: -rate * y, jf.initial(1.0, 0.0), **options)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_a_mixed_system_and_its_gradient_are_those_of_the_plain_sums(rule):
    def ours(p):
        rhs = functools.partial(coupled, jnp, p[4])
        problem = jf.NonlinearProblem(p[:4], rhs, jf.initial(*INITIAL), length=p[5], start=2.0)
        y = jf.solve(problem, jf.FixedSteps(37, rule=rule))(2 + p[5] * np.linspace(0, 1, 38))
        return y.sum(), y

    def theirs(p):
        return by_hand.solve(
            rule, p[:4], functools.partial(coupled, np, p[4]), INITIAL, 37, p[5], 2
        )

    gradient, y = jax.jit(jax.grad(ours, has_aux=True))(POINT)
    assert oracles.error(y, theirs(POINT)) < 1e-11
    np.testing.assert_allclose(
        gradient, oracles.differences(lambda p: theirs(p).sum(), POINT), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("rule", "exact"), [("euler", 0.37183990940388734), ("pece", 0.38781184090701837)]
)
def test_pycaputos_values(rule, exact):
    solution = jf.solve(
        jf.LinearProblem(0.8, 1.0, 0.0, jf.initial(1.0)), jf.FixedSteps(10, rule=rule)
    )
    assert solution(1.0) == pytest.approx(exact, abs=1e-14)
    assert (solution.cells, solution.error_estimate, solution.reliable_until) == (10, None, 1)


def test_a_large_complex_system_with_kept_points():
    rates, initial = np.linspace(0.5, 1, 600) + 1j, np.ones(600, complex)
    problem = jf.NonlinearProblem(
        0.7, lambda x, y: {"u": -rates * y["u"]}, jf.initial({"u": initial})
    )
    solution = jf.solve(problem, jf.FixedSteps(21, keep=3))
    exact = by_hand.solve("pece", 0.7, lambda x, y: -rates * y, [initial], 21)
    np.testing.assert_allclose(solution(np.linspace(0, 1, 4))["u"], exact[::7], rtol=1e-12)
    assert np.isnan(solution(0.5)["u"]).all()
    with pytest.raises(ValueError, match="keep stores too little"):
        solution.integral(1.0)


@pytest.mark.parametrize(("steps", "keep"), [(1, None), (33, 11), (34, 2), (19, 19)])
def test_points_are_kept_wherever_they_fall_in_a_block(steps, keep):
    y = jf.solve(decay(), jf.FixedSteps(steps, rule="euler", keep=keep))(
        np.linspace(0, 1, (keep or 1) + 1)
    )
    exact = by_hand.solve("euler", 0.8, lambda x, y: -y, [[1.0]], steps)[:: steps // (keep or 1), 0]
    np.testing.assert_allclose(y, exact, atol=1e-14)


@pytest.mark.parametrize("bits", [32, 64])
def test_a_long_run_keeps_the_rules_accuracy(bits):
    with jax.enable_x64(bits == 64):
        y = jf.solve(decay(0.6, length=100.0), jf.FixedSteps(200_000, keep=1))(100.0)
    assert y == pytest.approx(oracles.relaxation(100, 0.6, 1)[0], rel=1e-4 if bits == 32 else 1e-7)


def test_rounding_does_not_grow_over_a_long_run_in_float32():
    """The rule is exact for a constant. Order 1 sums it in a mode, and 1.5 in a running sum too."""
    orders, zero = np.array([1.0, 1.5]), np.zeros(2)
    with jax.enable_x64(False):
        problem = jf.NonlinearProblem(orders, lambda x, y: np.ones(2), jf.initial(zero, zero))
        y = jf.solve(problem, jf.FixedSteps(300_000, rule="euler", keep=1))(1.0)
    np.testing.assert_allclose(y, 1 / gamma(orders + 1), rtol=2e-6)


def test_derivatives_and_integrals_are_those_of_the_lines():
    problem = jf.NonlinearProblem(
        1.0, lambda x, y: jnp.where(x < 0.9, 2.0, -1.0), jf.initial(1.0), length=2.0
    )
    solution, x = jf.solve(problem, jf.FixedSteps(4, rule="euler")), np.array([0, 0.3, 1, 1.7, 2])
    for order in (-1.5, -1, 0, 0.4):
        found = solution.derivative(x, order) if order >= 0 else solution.integral(x, -order)
        ramps = [oracles.power_derivative(1, order, np.maximum(x - at, 0)) for at in (0, 1)]
        level = oracles.power_derivative(0, order, x) if order <= 0 else 0
        np.testing.assert_allclose(found, level + 2 * ramps[0] - 3 * ramps[1], atol=1e-13)
    np.testing.assert_allclose(solution.derivative(x), [2, 2, 2, -1, -1])


def test_an_explicit_rule_takes_a_custom_vjp_and_the_implicit_one_says_that_it_cannot():
    negated = jax.custom_vjp(jnp.negative)
    negated.defvjp(lambda y: (-y, None), lambda _, weight: (-weight,))

    def end(order, rule):
        problem = jf.NonlinearProblem(order, lambda x, y: negated(y), jf.initial(1.0))
        return jf.solve(problem, jf.FixedSteps(10, rule=rule))(1.0)

    exact = oracles.differences(
        lambda a: by_hand.solve("pece", a, lambda x, y: -y, [[1.0]], 10)[-1, 0], 0.8
    )
    assert jax.grad(end)(0.8, "pece") == pytest.approx(exact, rel=1e-7)
    with pytest.raises(TypeError, match="custom_jvp"):
        end(0.8, "trapezoid")


@pytest.mark.parametrize("rule", RULES[:2])
@pytest.mark.parametrize("rate", [100.0, 1e6])
def test_an_explicit_rule_that_blows_up_fails_though_it_never_overflows(rule, rate):
    with pytest.raises(jf.SolveError, match=r'stopped at x = 0\.\d.*"trapezoid" or the default'):
        jf.solve(decay(rate=rate), jf.FixedSteps(20, rule=rule))


def test_the_implicit_rule_follows_that_advice_and_a_steep_rhs_too():
    def rhs(xp, x, y):
        return 30 - xp.sinh(y / 0.05)

    problem = jf.NonlinearProblem(0.8, functools.partial(rhs, jnp), jf.initial(0.0))
    solution = jf.solve(problem, jf.FixedSteps(50, rule="trapezoid"))
    assert solution(1.0) == pytest.approx(0.05 * np.arcsinh(30), rel=1e-2)
    assert 0 < solution.residual < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_a_failed_member_says_where_and_has_zero_derivatives(rule):
    def end(order, rate):
        problem = jf.NonlinearProblem(
            order, lambda x, y: -rate * jnp.sqrt(1 - x * rate) * y, jf.initial(1.0)
        )
        solution = jf.solve(problem, jf.FixedSteps(20, rule=rule))
        return solution(1.0), (solution.status, solution.failed_at)

    members = np.array([0.8, 0.8, -1, 0.8]), np.array([0.5, 1.9, 0.5, np.nan])
    gradients, (status, at) = jax.jit(jax.vmap(jax.grad(end, (0, 1), has_aux=True)))(*members)
    assert status.tolist() == [0, jf.Status.NOT_CONVERGED, jf.Status.INVALID, jf.Status.INVALID]
    assert at[1] == pytest.approx(0.5)
    assert (np.array(gradients) != 0).tolist() == [[True, False, False, False]] * 2


@pytest.mark.parametrize(("rule", "steps", "keep"), [("euler", 200, 2), ("pece", 101, None)])
def test_the_estimate_is_near_the_true_error_and_warns(rule, steps, keep):
    x = np.linspace(0, 1, 3 if keep else 405)
    with pytest.warns(jf.AccuracyWarning, match="more steps"):
        solution = jf.solve(decay(0.7), jf.FixedSteps(steps, rule=rule, keep=keep, tol=1e-5))
    assert (
        0.8
        < solution.error_estimate / oracles.error(solution(x), oracles.relaxation(x, 0.7, 1))
        < 3
    )


def test_it_fits_and_sweeps():
    def model(x, order):
        return jf.solve(decay(order), jf.FixedSteps(400))

    x = np.linspace(0.1, 1, 10)
    y = oracles.relaxation(x, 0.7, 1) + 1e-6 * np.sin(40 * x)
    assert jf.fit(model, x, y, {"order": 0.9}).params["order"] == pytest.approx(0.7, abs=1e-3)
    study = jf.sweep(functools.partial(model, x), {"order": [0.7, 1.0]}, progress=False)
    np.testing.assert_allclose(study.values(1.0), [y[-1], np.exp(-1)], rtol=1e-4)


def test_a_count_may_be_whole_but_for_rounding():
    quotients = [0.7 / 0.1, 0.07 / 0.01, (100.7 - 100) / 0.1, np.float32(1.3) / np.float32(0.1)]
    assert not any(float(one).is_integer() for one in quotients)
    assert [jf.FixedSteps(one).steps for one in quotients] == [7, 7, 7, 13]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jf.FixedSteps(10, keep=3), "keep=3 must divide steps=10"),
        (lambda: jf.FixedSteps(7.000001), r"steps=7.000001 must be a whole number.*Use round"),
        (lambda: jf.FixedSteps(np.float32(1_000_000.25)), "must be a whole number"),
        (lambda: jf.FixedSteps(np.inf), "steps=inf must be a whole number"),
        (lambda: jf.FixedSteps(10, rule="rk4"), "rule='rk4'"),
        (lambda: jf.FixedSteps(10**9), "steps=1000000000 is past the limit"),
        (lambda: jf.solve(wide(100), jf.FixedSteps(10**7)), "past the limit.*keep"),
    ],
)
def test_bad_sizes_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def wide(size):
    return jf.NonlinearProblem(0.5, lambda x, y: -y, jf.initial(np.ones(size)))


@pytest.mark.slow
def test_an_implicit_solve_keeps_its_second_derivative_inside_a_scan():
    def end(rate):
        def restart(y, _):
            problem = jf.LinearProblem(1.0, rate, 0.0, jf.initial(y), length=1.0)
            return jf.solve(problem, jf.FixedSteps(2, rule="trapezoid"))(1.0), None

        return jax.lax.scan(restart, 1.0, length=2)[0]

    exact = jax.hessian(lambda rate: ((4 - rate) / (4 + rate)) ** 4)(1.0)
    assert jax.jit(jax.hessian(end))(1.0) == pytest.approx(exact)
