"""Two-sided derivatives by the default method, against closed forms and published values."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import gamma
from scipy import optimize, special

import jaxfrac as jf
from experiments.support.two_sided import Jacobi
from jaxfrac._tracing.batching import as_on_gpu

ZERO = jf.dirichlet(0.0, 0.0)
COARSEST = jf.Adaptive(max_cells=218)  # Under `jit`, it compiles one set of nodes and not three.
X = np.array([0, 1e-300, 1e-60, 1e-12, 0.01, 0.25, 0.5, 0.9, 1 - 1e-12, 1 - 2.0**-53, 1])


def constant(derivative, f=0.0, g=-1.0, ends=ZERO, start=0.0, length=1.0):
    """All these problems share their programs."""
    return jf.LinearProblem(derivative, f, g, ends, start=start, length=length)


def riesz(order, f=0.0, g=-1.0):
    return constant(jf.TwoSided.riesz(order), f, g, start=-1.0, length=2.0)


def exit_time(order, x):
    return ((1 - x) * (1 + x)) ** (order / 2) / gamma(1 + order)


def assert_close(found, exact, tolerance=1e-10):
    np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance * np.abs(exact).max())


@pytest.mark.parametrize("order", [0.01, 0.2, 0.5, 1.0, 1.5, 2.0])
def test_getoors_exit_time_with_its_slope_and_its_integral(order):
    solution, x = jf.solve(riesz(order)), np.array([-1, 1e-15 - 1, -0.5, 0, 0.9, 1 - 1e-12, 1])
    assert_close(solution(x), exit_time(order, x), 1e-13)
    slopes = jax.vmap(jax.grad(exit_time, 1), (None, 0))(order, x[1:-1])
    np.testing.assert_allclose(solution.derivative(x[1:-1]), slopes, rtol=1e-8, atol=1e-12)
    assert_close(solution.derivative(x, 0), solution(x))
    area = special.beta(0.5, 1 + order / 2) / gamma(1 + order)
    assert_close(solution.integral([-1.0, 0.0, 1.0]), np.array([0, area / 2, area]))


@pytest.mark.parametrize(
    ("order", "middle"), [(0.5, 0.538674257), (1.0, 0.52052080115), (1.5, 0.453437800283)]
)
def test_the_middle_value_on_which_two_other_methods_agree(order, middle):
    solution = jf.solve(riesz(order, f=-1.0))
    assert float(solution(0.0)) == pytest.approx(middle, abs=5e-10)
    assert solution.error_estimate < 1e-10


@pytest.mark.parametrize(
    "numbers", [(1.5, 0.8, 0.2), (1.001, 1.0, 0.0), (1.05, 0.0, 3.0), (1.9, 0.5, 0.5), (2, 1, 0)]
)
def test_a_skewed_derivative_maps_its_power_to_a_constant(numbers):
    order, left, right = numbers
    size = np.sqrt(left**2 + right**2 + 2 * left * right * np.cos(np.pi * order))
    a = 1.0
    if order < 2:
        a = optimize.brentq(
            lambda a: left * np.sin(np.pi * (order - a)) - right * np.sin(np.pi * a),
            *(order - 1 - 1e-9, 1 + 1e-9),
            xtol=1e-16,
        )
    solution = jf.solve(constant(jf.TwoSided(*numbers), g=-special.gamma(order + 1) * size))
    assert_close(solution(X), X**a * (1 - X) ** (order - a))


@pytest.mark.parametrize("beta", [0.05, 0.5, 2.5])
def test_a_fractional_integral_of_a_power_at_each_end(beta):
    x, scale = np.array([1e-9, 0.3, 0.999]), special.gamma(1.25) / special.gamma(1.5)
    series = special.hyp2f1(-0.25, 1.25, 1.25 + beta, x) / special.gamma(1.25 + beta)
    found = jf.solve(constant(jf.TwoSided.riesz(0.5))).integral([*x, 1.0], beta)
    at_end = special.beta(1.25, 0.25 + beta) / special.gamma(beta) / special.gamma(1.5)
    np.testing.assert_allclose(found, [*(scale * x ** (0.25 + beta) * series), at_end], rtol=1e-9)


def test_an_integral_of_a_tiny_order_at_the_end_and_its_derivatives():
    solution = jf.solve(constant(jf.TwoSided.riesz(0.1), ends=jf.dirichlet(1.0, 1.0)))
    of_power = special.beta(1.05, 0.06) / special.gamma(0.01) / special.gamma(1.1)
    assert_close(solution.integral(1.0, 0.01), of_power + 1 / special.gamma(1.01))
    solution = jf.solve(constant(jf.TwoSided.riesz(0.3), ends=jf.dirichlet(1.0, 2.0)))
    assert_close(jax.vmap(jax.grad(solution.integral))(np.array([0.0, 1.0])), np.array([1, 2]))
    one = jf.solve(constant(jf.TwoSided.riesz(0.1), g=0.0, ends=jf.dirichlet(1.0, 1.0)))
    assert_close(jax.grad(one.integral, 1)(0.1, 0.0), np.log(0.1) + np.euler_gamma)


def test_the_slope_at_an_end_is_infinite_unless_the_power_there_is_one():
    np.testing.assert_array_equal(jf.solve(riesz(1.9)).derivative([-1, 1]), [np.inf, -np.inf])
    parabola = jf.solve(riesz(2.0))
    assert_close(parabola.derivative([-1, 1]), np.array([1, -1]), 1e-8)
    assert_close(jax.vmap(jax.grad(parabola))(np.array([-1.0, 1.0])), np.array([1, -1]), 1e-8)


@pytest.mark.parametrize(("start", "length"), [(0.1, 0.2), (0.0, 1e-9), (-3e6, 1e7), (1e4, 0.7)])
def test_units_do_not_matter_and_a_rounded_end_is_the_end(start, length):
    ends, order = jf.dirichlet(2e-8, 2e-8), 0.4
    problem = constant(jf.TwoSided.riesz(order), 0.0, -1e-8 / length**order, ends, start, length)
    x = np.array([start, start + 0.3 * length, round(start + length, 12)])
    exact = 1e-8 * (2 + np.array([0, 0.21**0.2, 0]) / special.gamma(1.4))
    assert_close(jf.solve(problem)(x), exact)


def with_end_values(derivative, known):
    def g(x):
        return known.derivative(x) - (1 + x) * known.y(x)

    return jf.LinearProblem(derivative, lambda x: -1 - x, g, known.conditions())


@pytest.mark.parametrize("numbers", [(1.1, 0.3, 0.7), (1.5, 0.0, 1.0), (1.95, 1.0, 0.25)])
def test_end_values_and_a_coefficient_that_varies_with_data_that_are_infinite_at_an_end(numbers):
    known = Jacobi(*numbers, 1.0, {2: 0.5})
    solution = jf.solve(with_end_values(jf.TwoSided(*numbers), known))
    assert_close(solution(X), known.y(X))


@pytest.mark.parametrize("order", [0.6, 1.4])
def test_outside_the_interval_y_keeps_its_end_values(order):
    known = Jacobi.riesz(order, 1.0, {2: 0.5})
    assert_close(jf.solve(with_end_values(jf.TwoSided.riesz(order), known))(X), known.y(X))


def advected(order, speed, x):
    """D₊y - speed·y′ = -1 with zero end values, by the series of Mittag-Leffler's function."""

    def rising(x, beta):
        z, a = speed * mpmath.mpf(x) ** (order - 1), mpmath.mpf(order) - 1
        series = mpmath.fsum(z**k * mpmath.rgamma(a * k + beta) for k in range(1500))
        return mpmath.mpf(x) ** (beta - 1) * series

    with mpmath.workdps(80):
        beta = mpmath.mpf(order)
        ratio = rising(1, beta + 1) / rising(1, beta)
        return np.array([float(ratio * rising(one, beta) - rising(one, beta + 1)) for one in x])


@pytest.mark.parametrize(("order", "speed"), [(1.5, 8.0), (1.7, -15.0), (1.1, -1.2), (1.2, 2.0)])
def test_advection_with_a_layer_at_either_end(order, speed):
    problem = jf.LinearProblem(jf.TwoSided(order, 1, 0), 0.0, -1.0, ZERO, terms=[(1, -speed)])
    x = np.array([1e-60, 1e-8, 0.01, 0.5, 0.99])
    assert_close(jf.solve(problem)(x), advected(order, speed, x), 1e-9)


@pytest.mark.parametrize("speed", [2.0, -2.0])
def test_near_order_one_the_end_value_at_the_inflow_holds(speed):
    """There D₊ is d/dx, so y is a line from the inflow, with a layer too thin for any float."""
    problem = jf.LinearProblem(jf.TwoSided(1 + 1e-8, 1, 0), 0.0, -1.0, ZERO, terms=[(1, -speed)])
    x = np.array([0.01, 0.5, 0.99])
    assert_close(jf.solve(problem)(x), (x - (speed < 0)) / (speed - 1), 1e-6)


@pytest.mark.parametrize(
    ("order", "value"),
    [
        *((0.5, 0.9701654187), (0.5, 1.6015377315), (1.0, 1.1577738837), (1.0, 2.7547547422)),
        *((1.5, 1.5975035456), (1.5, 5.0597599283), (2.0, np.pi**2)),
    ],
)
def test_an_eigenvalue_is_singular_whatever_the_forcing(order, value):
    for g in (0.0, 1.0):
        with pytest.raises(jf.SolveError, match="no unique solution"):
            jf.solve(riesz(order, value, g))
    assert jf.solve(riesz(order, value + 0.01)).ok


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 1.0])
@pytest.mark.parametrize("half_waves", [40, 200])
def test_a_high_eigenvalue_is_singular_though_a_constant_solves_the_problem(half_waves, level):
    def at(half_waves):
        value = (half_waves * np.pi) ** 2
        return constant(jf.TwoSided.riesz(2.0), value, value * level, jf.dirichlet(level, level))

    with pytest.raises(jf.SolveError, match="no unique solution"):
        jf.solve(at(half_waves))
    assert float(jf.solve(at(half_waves + 0.5))(0.3)) == pytest.approx(level, abs=1e-10)


def bratu(rate, guess):
    return jf.NonlinearProblem(
        jf.TwoSided.riesz(2.0), lambda x, y: -rate * jnp.exp(y), ZERO, guess=guess
    )


@pytest.mark.parametrize(("height", "bracket"), [(0.0, (0, 4)), (16.0, (5, 20))])
def test_a_guess_picks_the_branch_of_bratus_problem(height, bracket):
    theta = optimize.brentq(lambda theta: theta - np.sqrt(2) * np.cosh(theta / 4), *bracket)
    solution = jf.solve(bratu(1.0, lambda x: height * x * (1 - x)))
    assert_close(solution(X), 2 * np.log(np.cosh(theta / 4) / np.cosh(theta * (X - 0.5) / 2)))


def test_past_bratus_fold_there_is_no_solution():
    with pytest.raises(jf.SolveError, match="Newton's method did not converge"):
        jf.solve(bratu(4.0, lambda x: 0.0 * x * (1 - x)))


def test_a_singular_jacobian_is_singular_only_at_a_root():
    def pendulum(share):
        def rhs(x, y):
            return 1 - np.pi**2 * (share * jnp.sin(y) + (1 - share) * y)

        return jf.NonlinearProblem(jf.TwoSided(2.0), rhs, ZERO)

    with pytest.raises(jf.SolveError, match="no unique solution"):
        jf.solve(pendulum(jnp.zeros(())), COARSEST)
    with pytest.raises(jf.SolveError, match="pass a guess"):
        jf.solve(pendulum(jnp.ones(())), COARSEST)


def test_a_complex_system_in_a_dict_with_an_entry_that_is_zero():
    def rhs(x, y):
        missed = y["u"] - 1e6j * exit_time(0.5, x)
        return {"u": missed - 1e6j, "v": y["v"] + 1e-6 * missed}

    zero = {"u": 0.0, "v": 0.0}
    derivative, ends = jf.TwoSided.riesz({"u": 0.5, "v": 1.5}), jf.dirichlet(zero, zero)
    y = jf.solve(jf.NonlinearProblem(derivative, rhs, ends, start=-1, length=2))(0.3)
    assert (y["u"] / 1e6j, y["v"]) == pytest.approx((float(exit_time(0.5, 0.3)), 0), abs=1e-10)


def pulse(width, height=1.0, unit=1.0):
    """A problem whose solution is a Gaussian of that width, and that solution."""

    def y(x):
        return x + unit * (height * jnp.exp(-(((x - 0.4137) / width) ** 2)))

    return jf.LinearProblem(jf.TwoSided(2.0), 0.0, jax.grad(jax.grad(y)), jf.dirichlet(0, 1)), y


@pytest.mark.parametrize(("width", "nodes"), [(0.04, 602), (0.006, 1811)])
def test_sharp_data_get_more_nodes(width, nodes):
    (problem, y), x = pulse(width), np.linspace(0, 1, 1001)
    solution = jf.solve(problem)
    assert solution.cells == nodes
    assert_close(solution(x), y(x))
    assert float(solution.integral(1.0)) == pytest.approx(0.5 + width * np.sqrt(np.pi), abs=1e-10)


def test_a_pulse_between_the_nodes_is_flagged_and_the_options_of_adaptive_apply():
    problem = pulse(0.001)[0]
    with pytest.warns(jf.AccuracyWarning, match=r"too sharp.*jaxfrac\.Grid"):
        jf.solve(problem)
    with pytest.warns(jf.AccuracyWarning, match="max_cells=218 allows only"):
        assert np.isnan(jf.solve(problem, jf.Adaptive(max_cells=218, on_inaccurate="nan"))(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("at", [0.5, 0.25, 0.001])
def test_a_jump_is_flagged_with_an_estimate_above_its_error(at):
    problem = jf.LinearProblem(jf.TwoSided(1.5, 1, 0), 0.0, lambda x: 1.0 * (x > at), ZERO)
    with pytest.warns(jf.AccuracyWarning, match=r"jump.*jaxfrac\.Grid"):
        solution = jf.solve(problem)
    exact = (np.maximum(X - at, 0) ** 1.5 - (1 - at) ** 1.5 * X**0.5) / special.gamma(2.5)
    assert_close(solution(X), exact, float(solution.error_estimate))


def test_where_the_estimate_ends_y_is_right_or_nan():
    y = jf.solve(constant(jf.TwoSided.riesz(0.02), f=-1.0))([0, 1e-200, 1e-99])
    assert y[0] == 0 < y[2]
    assert np.isnan(y[1])


def skewed_output(numbers, method=None):
    order, left, right, g, end, start, length = numbers
    problem = constant(
        jf.TwoSided(order, left, right), 0.0, g, jf.dirichlet(end, end), start, length
    )
    solution = jf.solve(problem, method)
    return solution(0.7) + solution(start) + solution(start + length)


def exact_skewed_output(numbers):
    order, left, right, g, end, start, length = numbers
    known = Jacobi(order, left, right, 0.0, {0: 1.0})
    shape = known.y((0.7 - start) / length) - 0.5
    return 3 * end + g * length**order * shape / known.derivative(0.5)


@pytest.mark.parametrize("numbers", [(1.5, 0.8, 0.2), (1.05, 1.0, 0.0), (2.0, 0.5, 0.5)])
def test_the_gradient_in_every_number(numbers):
    point = jnp.array([*numbers, -2.0, 0.3, 0.25, 1.5])
    assert_close(jax.grad(skewed_output)(point), jax.grad(exact_skewed_output)(point), 1e-9)


def test_under_grad_a_failure_warns_and_names_its_cause():
    point = jnp.array([1.5, -0.8, 0.2, -2.0, 0.3, 0.25, 1.5])
    with pytest.warns(jf.AccuracyWarning, match="left.*derivatives are returned as 0"):
        assert jax.grad(skewed_output)(point)[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_smooth_through_rieszs_order_one(outer):
    second = jax.jit(outer(jax.grad(lambda order: jf.solve(riesz(order), COARSEST)(0.5))))
    for order in (1 - 1e-9, 1.0, 1 + 1e-9):
        assert_close(second(order), jax.hessian(exit_time)(order, 0.5))


@pytest.mark.slow
def test_the_flux_through_an_end_has_a_derivative_in_the_length():
    def flux(length):
        problem = constant(jf.TwoSided(2.0), g=1.0, ends=jf.dirichlet(1.0, -2.0), length=length)
        return jf.solve(problem).derivative(length)

    assert_close(jax.grad(flux)(0.7), 3 / 0.7**2 + 0.5, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("height", "at"), [(1e-4, 0.3), (1.0, 0.99995)])
def test_a_jump_that_moves_is_flagged_however_little_it_changes_y(height, at):
    def middle(at):
        problem = jf.LinearProblem(jf.TwoSided.riesz(1.5), 0, lambda x: 1 + height * (x > at), ZERO)
        return jf.solve(problem)(0.5)

    with pytest.warns(jf.AccuracyWarning, match="its derivatives.*jump"):
        jax.grad(middle)(at)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_derivative_gets_more_nodes_where_y_needs_none(unit):
    def peak(height):
        solution = jf.solve(pulse(0.02, height, unit)[0])
        return solution(0.4137) / unit, solution.cells

    slope, nodes = jax.grad(peak, has_aux=True)(0.0)
    assert (peak(0.0)[1], nodes > 218, slope) == (218, True, pytest.approx(1, abs=1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("route", [jax.default_matmul_precision("highest"), as_on_gpu()])
def test_each_member_of_a_batch_refines_or_fails_alone(route):
    def output(numbers):
        problem, _ = pulse(numbers[0], numbers[1])
        problem = problem._replace(order=jf.TwoSided(2.0, numbers[2], 0.5))
        solution = jf.solve(problem, jf.Adaptive(max_cells=602))
        return jnp.where(solution.ok, solution(0.4137), 0.0), (solution.status, solution.cells)

    batch = jnp.array([[0.06, 0.0, 0.5], [0.04, 2.0, 0.5], [0.04, 1.0, -1.0], [0.04, np.nan, 0.5]])
    with route:
        (values, (status, _)), slopes = jax.jit(jax.vmap(jax.value_and_grad(output, has_aux=True)))(
            batch
        )
    assert status.tolist() == [0, 0, jf.Status.INVALID, jf.Status.INVALID]
    assert_close(values[:2], np.array([0.4137, 2.4137]))
    assert_close(slopes[:2], np.array([[0, 1, 0], [0, 1, -2]]), 1e-8)
    assert not slopes[2].any()


@pytest.mark.slow
def test_a_sweep_over_the_order_and_the_capacity_returns_solutions():
    def study(order, nodes):
        return jf.solve(riesz(order), jf.Adaptive(max_cells=nodes))

    orders, x = np.array([0.5, 1.0]), 1 - 1e-12
    solutions = jf.sweep(study, {"order": orders, "nodes": [218, 602]}, static=["nodes"]).values
    np.testing.assert_allclose(solutions(x), np.tile(exit_time(orders, x), (2, 1)).T, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.3, 0.04])
def test_a_fit_finds_a_weight_whether_or_not_the_coarsest_nodes_serve(width):
    (problem, y), x = pulse(width), np.linspace(0.1, 0.9, 41)

    def model(x, left):
        derivative = jf.TwoSided(2.0, left, 0.25)
        weighted = jf.LinearProblem(derivative, 0.0, problem.g, jf.dirichlet(y(0.0), y(1.0)))
        return jf.solve(weighted, jf.Adaptive(max_cells=602))

    assert jf.fit(model, x, y(x), {"left": 1.0}).params["left"] == pytest.approx(0.75, abs=1e-8)


@pytest.mark.slow
def test_a_fit_finds_rieszs_order_from_the_other_side_of_one():
    x = np.linspace(-1, 1, 21)
    fit = jf.fit(lambda x, order: jf.solve(riesz(order)), x, exit_time(0.7, x), {"order": 1.5})
    assert fit.params["order"] == pytest.approx(0.7, abs=1e-8)


def test_float32_keeps_five_digits():
    x = np.array([-1, -0.999, 0, 0.5, 1], np.float32)
    with jax.enable_x64(False):
        found = [jf.solve(riesz(order))(x) for order in (0.3, 1.0, 2.0)]
    for order, y in zip((0.3, 1.0, 2.0), found, strict=True):
        assert y.dtype == np.float32
        assert_close(y, exit_time(order, x.astype(float)), 1e-5)
