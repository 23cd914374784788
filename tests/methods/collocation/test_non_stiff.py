"""The non-stiff march: alone, under `stiff=False`, and as the default's first attempt."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfrac as jf
from jaxfrac._methods.collocation import adaptive
from jaxfrac._tracing.batching import gpu_route
from tests import oracles

ALONE = jf.Adaptive(stiff=False)
X = oracles.UNIT


def relaxing(order, rate, first=1.0, level=0.0, length=1.0):
    def rhs(x, y):
        return rate * (level - y)

    return jf.NonlinearProblem(order, rhs, jf.initial(first, 0.0), length=length)


@functools.partial(jax.jit, static_argnums=0)
def solved(method, *numbers):
    return jf.solve(relaxing(*numbers), method)


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize(
    ("order", "rate"), [(0.1, 0.3), (0.3, 2.0), (0.5, -2.0), (1.0, 50.0), (1.5, 30.0), (2.0, 400.0)]
)
def test_a_relaxation_is_within_its_estimate_and_that_within_the_tolerance(order, rate, tol):
    solution = solved(jf.Adaptive(tol, stiff=False), order, rate)
    error = oracles.error(solution(X), oracles.relaxation(X, order, rate))
    assert error <= solution.error_estimate <= (tol or 1e-10)
    assert (solution.ok, solution.reliable_until) == (True, 1)


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize(("order", "growth"), [(0.4, 9.5), (0.7, 10.0), (1.0, 22.0)])
def test_growth_magnifies_no_error_that_both_passes_share(order, growth, tol):
    solution = solved(jf.Adaptive(tol, stiff=False), order, -(growth**order))
    error = oracles.error(solution(X), oracles.relaxation(X, order, -(growth**order)))
    assert error <= 2 * solution.error_estimate <= 2 * (tol or 1e-10)


def test_a_loose_tolerance_has_fewer_nodes_and_fewer_modes():
    plans = [
        jf.Adaptive(tol, stiff=False)._pose(relaxing(0.5, 1.0), np.True_)[0]
        for tol in (None, 1e-8, 1e-5)
    ]
    assert [plan.nodes.count for plan in plans] == [16, 12, 8]
    assert plans[-1].driver.kernel.rate_grid.count < 0.6 * plans[0].driver.kernel.rate_grid.count


def test_derivatives_and_integrals_of_the_solution_are_those_of_the_closed_form():
    solution, x = solved(ALONE, 0.5, 2.0), np.array([1e-3, 0.25, 1.0])
    integrals = [point * float(oracles.mittag_leffler(-2 * point**0.5, 0.5, 2)) for point in x]
    assert solution.integral(x) == pytest.approx(integrals, abs=1e-10)
    assert solution.derivative(x, 0.5) == pytest.approx(
        -2 * oracles.relaxation(x, 0.5, 2), abs=1e-9
    )


@pytest.mark.slow
def test_a_dict_with_complex_values_mixed_and_high_orders_and_a_start():
    def rhs(x, y):
        return {"turning": 2j * y["turning"], "high": -y["high"]}

    first, zero = {"turning": 1.0 + 0j, "high": 1.0}, {"turning": 0j, "high": 0.0}
    orders, conditions = {"turning": 1.0, "high": 3.5}, jf.initial(first, zero, zero, zero)
    y = jf.solve(jf.NonlinearProblem(orders, rhs, conditions, start=100.0), ALONE)(100 + X)
    assert oracles.error(y["turning"], np.exp(2j * X)) < 1e-10
    assert oracles.error(y["high"].real, oracles.relaxation(X, 3.5, 1.0)) < 1e-10


def test_float32_gives_five_digits():
    with jax.enable_x64(False):
        solution = jf.solve(relaxing(1.9, 5.0), ALONE)
        assert solution(X).dtype == np.float32
        assert oracles.error(solution(X), oracles.relaxation(X, 1.9, 5.0)) < 1e-5


@pytest.mark.slow
def test_a_system_may_be_far_larger_than_a_jacobian_allows():
    rates = np.linspace(0, 2, 50_000)
    problem = jf.NonlinearProblem(0.7, lambda x, y: -rates * y, jf.initial(np.ones_like(rates)))
    exact = oracles.relaxation(rates[::10_000] ** (1 / 0.7), 0.7, 1)
    for stiff in (False, None):
        assert jf.solve(problem, jf.Adaptive(1e-5, stiff=stiff))(1.0)[::10_000] == pytest.approx(
            exact
        )


def test_a_component_that_is_0_but_for_rounding_is_no_failure():
    def at_rest(x, y):
        return jnp.array([y[1], 0.7 - 0.3 * y[0] - y[1]])

    solution = jf.solve(jf.NonlinearProblem(0.9, at_rest, jf.initial([0.7 / 0.3, 0.0])), ALONE)
    assert solution(1.0) == pytest.approx([7 / 3, 0], abs=1e-14)


def test_a_tiny_departure_from_an_unstable_equilibrium_is_not_missed():
    solution = solved(jf.Adaptive(1e-5, stiff=False), 1.0, -25.0, 1 + 2.0**-33, 1.0)
    assert not solution.ok or solution(1.0) == pytest.approx(1 + 2.0**-33 * np.exp(25), rel=1e-5)
    assert solved(ALONE, 1.0, -5.0, 1 + 2.0**-10, 1.0)(1.0) == pytest.approx(1 + np.exp(5) / 1024)


@jax.jit
def pulsed(begin, width):
    """y′ = 10·y + a pulse, which is small beside the final y, but not beside y where it comes."""

    def rhs(x, y):
        return 10 * y + 1e-4 * ((x > begin) & (x <= begin + width))

    return jf.solve(jf.NonlinearProblem(1.0, rhs, jf.initial(1e-5)), jf.Adaptive(1e-4, stiff=False))


@pytest.mark.parametrize("begin", [0.0, 1e-7, 0.05, 0.0625, 0.1251, 0.172, 0.3])
@pytest.mark.parametrize("width", [1 / 512, 1 / 256, 2.0])
def test_a_narrow_pulse_or_a_jump_is_resolved_or_fails(begin, width):
    solution, stop = pulsed(begin, width), min(begin + width, 1)
    exact = 1e-5 * (np.exp(10) + np.exp(10 - 10 * begin) - np.exp(10 - 10 * stop))
    if solution.ok:
        assert solution(1.0) == pytest.approx(exact, rel=1e-4)
    else:
        assert solution.status == jf.Status.NOT_CONVERGED
    assert pulsed(begin, 0.0)(1.0) == pytest.approx(1e-5 * np.exp(10), rel=1e-4)


@pytest.mark.slow
def test_a_bolus_before_the_first_node_is_not_missed():
    def bolus(x, y):
        return jnp.exp(-x / 1e-9) / 1e-9 - y

    assert jf.solve(jf.NonlinearProblem(1.0, bolus, jf.initial(1.0)))(1.0) == pytest.approx(
        2 / np.e
    )


def lorenz(length):
    def rhs(x, y):
        u, v, w = y
        return jnp.array([10 * (v - u), 28 * u - u * w - v, u * v - 8 / 3 * w])

    return jf.NonlinearProblem(1.0, rhs, jf.initial([1.0, 1.0, 20.0]), length=length)


def test_chaos_is_solved_while_it_has_digits_and_then_fails_by_name():
    method, (x, y) = (
        jf.Adaptive(stiff=False, max_cells=2100),
        oracles.lorenz_of_order_one([1, 1, 20], 5),
    )
    solution = jf.solve(lorenz(5.0), method)
    assert oracles.error(solution(x), y) <= solution.error_estimate < 1e-8
    with pytest.raises(jf.SolveError, match="chaotic.*Drop stiff=False"):
        jf.solve(lorenz(40.0), method)


@pytest.mark.slow
def test_a_stiff_problem_fails_and_the_advice_works():
    assert solved(ALONE, 0.5, 1e4).status == jf.Status.NOT_CONVERGED
    with pytest.raises(jf.SolveError, match="stiff.*Drop stiff=False"):
        jf.solve(relaxing(0.5, 1e4), ALONE)
    assert jf.solve(relaxing(0.5, 1e4))(1.0) == pytest.approx(oracles.relaxation(1, 0.5, 1e4)[0])


@pytest.mark.slow
def test_a_plain_call_gets_more_cells_for_a_long_interval():
    solution = jf.solve(relaxing(2.0, 1.0, length=10_000.0), ALONE)
    assert solution.cells > 1100
    assert solution(10_000.0) == pytest.approx(np.cos(10_000.0), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"stiff": "no"}, TypeError, "stiff='no' must be None, True or False"),
        ({"stiff": False, "max_cells": 5}, ValueError, "max_cells=5 must be from 13"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jf.solve(relaxing(0.5, 1.0), jf.Adaptive(**options))


def test_a_plain_call_on_a_non_stiff_problem_never_runs_the_general_method(monkeypatch):
    def rhs(x, y):
        return y * (1 - y) + 0.3 * jnp.sin(x)

    problem = jf.NonlinearProblem(1.0, rhs, jf.initial(0.3), length=10.0)
    shapes = jax.eval_shape(jf.solve, problem)
    monkeypatch.delattr(adaptive, "solve_by_collocation")
    solution = jf.solve(problem)
    exact = solve_ivp(rhs, (0, 10), [0.3], "DOP853", rtol=1e-13, atol=1e-13).y[0, -1]
    assert solution(10.0) == pytest.approx(exact, abs=1e-10)
    assert jax.tree.structure(solution) == jax.tree.structure(shapes)
    assert [*map(np.shape, jax.tree.leaves(solution))] == [*map(np.shape, jax.tree.leaves(shapes))]
    with pytest.raises(NameError):
        jf.solve(problem, jf.Adaptive(stiff=True))


def at_end(method, order, rate):
    solution = jf.solve(relaxing(order, rate), method)
    return solution(1.0), solution.status


def exact_at_end(order, rate):
    return oracles.mittag_leffler(-rate, order)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_both_modes(outer):
    hessian = jax.jit(outer(jax.grad(lambda numbers: at_end(ALONE, *numbers)[0])))
    exact = oracles.exact_derivatives(exact_at_end, (0.7, 2.0), 20)[1]
    np.testing.assert_allclose(hessian(jnp.array([0.7, 2.0])), exact, atol=1e-9)


@pytest.mark.slow
def test_a_second_derivative_in_the_order_in_float32():
    with jax.enable_x64(False):
        second = jax.jit(jax.hessian(lambda order: at_end(ALONE, order, 2.0)[0]))(0.7)
    exact = oracles.exact_derivatives(exact_at_end, (0.7, 2.0), 20)[1][0, 0]
    assert second == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_derivatives_at_an_equilibrium_and_in_the_length():
    def end(level, first, length):
        return jf.solve(relaxing(2.0, 900.0, first, level, length), ALONE)(length)

    gradient = jax.jit(jax.grad(end, (0, 1, 2)))
    assert gradient(1.0, 1.0, 1.0) == pytest.approx((1 - np.cos(30), np.cos(30), 0), abs=1e-8)
    assert gradient(0.0, 1.0, 1.0)[2] == pytest.approx(-30 * np.sin(30), abs=1e-6)


@pytest.mark.slow
def test_a_jump_that_moves_never_passes_a_loose_tolerance():
    def end(at):
        problem = jf.NonlinearProblem(1.0, lambda x, y: 1.0 * (x > at) - y, jf.initial(1.0))
        solution = jf.solve(problem, jf.Adaptive(1e-2, stiff=False))
        return solution(1.0), solution.status

    assert end(0.3)[0] == pytest.approx(1 + np.exp(-1) - np.exp(-0.7), abs=1e-2)
    assert jax.jit(jax.grad(end, has_aux=True))(0.3)[1] == jf.Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_jump_that_moves_fails_even_if_it_is_tiny_beside_y():
    def end(at):
        problem = jf.NonlinearProblem(1.0, lambda x, y: 1.0 * (x > at) - y / 1e3, jf.initial(1e3))
        solution = jf.solve(problem, jf.Adaptive(1e-3, stiff=False))
        return solution(1.0), solution.status

    assert jax.jit(jax.grad(end, has_aux=True))(0.3)[1] == jf.Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_plain_gradient_takes_no_shortcut_that_resolves_only_a_y_of_0():
    def linear(first):
        return jf.solve(jf.LinearProblem(2.0, 1e4, 0.0, jf.initial(first, 0.0)))(1.0)

    assert jax.grad(linear)(0.0) == pytest.approx(np.cos(100), abs=1e-7)
    assert jax.grad(lambda rate: jf.solve(relaxing(0.7, rate, 0.0))(1.0))(1e4) == 0


@pytest.mark.slow
def test_a_member_that_ends_early_stays_in_the_domain_of_rhs():
    def with_waves(rate, frequency):
        def rhs(x, y):
            return jnp.array([-rate * jnp.exp(jnp.log(y[0])), jnp.cos(frequency * x)])

        return jf.solve(jf.NonlinearProblem(1.0, rhs, jf.initial([1.0, 1.0])), ALONE)(1.0)[0]

    gradients = jax.jit(jax.vmap(jax.grad(with_waves)))(np.full(2, 6.0), np.array([1.0, 300.0]))
    np.testing.assert_allclose(gradients, -np.exp(-6), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("on_gpu", [False, True])
def test_each_member_of_a_batch_falls_back_alone_with_its_gradient(on_gpu):
    orders, rates = np.array([0.7, 0.7, 1.5, -1.0, 0.05]), np.array([2.0, 1e4, 100.0, 1.0, 2.0])
    run = jax.jit(
        jax.vmap(jax.value_and_grad(functools.partial(at_end, None), (0, 1), has_aux=True))
    )
    with gpu_route(on_gpu):
        (values, status), gradients = run(orders, rates)
        among_others = run(orders[[0, 0, 0, 0, 0]], rates[[0, 0, 0, 0, 0]])
    assert status.tolist() == [0, 0, 0, jf.Status.INVALID, 0]
    for k in (0, 1, 2, 4):
        exact = oracles.exact_derivatives(exact_at_end, (orders[k], rates[k]), 20)[0]
        assert values[k] == pytest.approx(float(exact_at_end(orders[k], rates[k])), abs=1e-10)
        assert np.array(gradients)[:, k] == pytest.approx(exact, abs=1e-8)
    assert np.array(gradients)[:, 3].tolist() == [0, 0]
    assert (values[0], gradients[0][0]) == (among_others[0][0][0], among_others[1][0][0])


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_batched_gradient_calls_no_lapack_and_loops_over_no_members(platform):
    gradient = jax.jit(jax.vmap(jax.grad(functools.partial(at_end, ALONE), has_aux=True)))
    text = jax.export.export(gradient, platforms=[platform])(*np.ones((2, 29))).mlir_module()
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"AllocateBuffer"}
    loops = [line for line in text.splitlines() if "stablehlo.while" in line]
    assert loops
    assert all("tensor<29x" in line or "x29x" in line for line in loops)
