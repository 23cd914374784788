"""The default method, with no argument, against closed forms and published or separate solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma
from scipy.optimize import brentq

import jaxfrac as jf
from experiments.support import cases
from tests import oracles
from tests.oracles import UNIT

slow = pytest.mark.slow


def epidemic(x, y):
    s, e, i, r, _ = y
    new = 0.3 * s * e + 0.4 * s * i
    changes = [new - 0.55 * e, 0.3 * e - 0.57 * i, 0.25 * e + 0.45 * i - 0.23 * r, 0.12 * i]
    return [0.23 * r - new, *changes]


def robertson(x, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def neuron(x, y):
    v, w, z = y
    return [v - v**3 / 3 - w + z + 0.3125, 0.08 * (0.7 + v - 0.8 * w), 1e-4 * (-0.775 - v - z)]


def van_der_pol(mu):
    return lambda x, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]


def lorenz(x, y):
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def saturation(x, y):
    return jnp.clip(-5 * y, -1, 1) + 0.8 * jnp.sin(3 * x)


REFERENCES = {
    "epidemic in head counts": (
        (0.8, epidemic, [100, 10, 3, 0, 0]),
        {100: (1.0493259027, 14.9921908444, 8.0151904044, 32.7917564375, 56.1515364111)},
    ),
    "Robertson": (
        (0.8, robertson, [1, 0, 0]),
        {1e5: (0.1841849596381, 9.000939030388e-7, 0.815814140268)},
    ),
    "ignition": (
        (0.7, lambda x, y: y**2 - y**3, 0.001),
        {5e3: 0.00206514431, 1e4: 0.997504611802, 2e4: 0.999507458309},
    ),
    "saturation": ((0.8, saturation, 2), {5: 0.146712901289, 10: -0.110303738867}),
    "bursting neuron": (
        (0.98, neuron, [-1, -0.5, 0]),
        {200: (-0.984095393595, -0.351672253583, 0.001819049455)},
    ),
    "van der Pol, 4": ((0.9, van_der_pol(4), [2, 0]), {30: (0.611573490323, -1.447648097343)}),
    "van der Pol, 100": ((0.9, van_der_pol(100), [2, 0]), {200: (-0.94073859533, 0.43413626448)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_hard_initial_value_problems_to_nine_digits(name):
    (order, rhs, start), values = REFERENCES[name]
    solution = jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(start), length=max(values)))
    assert oracles.error(solution(list(values)), list(values.values())) < 1e-9
    assert solution.reliable_until == max(values)


@pytest.mark.parametrize("order", [0.3, 0.5, 1.0])
def test_an_epidemic_keeps_its_population_at_any_order(order):
    problem = jf.NonlinearProblem(order, epidemic, jf.initial([100, 10, 3, 0, 0]), length=100)
    solution = jf.solve(problem)
    np.testing.assert_allclose(solution(100 * UNIT).sum(axis=1), 113, rtol=1e-10)
    assert solution.error_estimate < 1e-9


@pytest.mark.parametrize(
    ("order", "rate", "length"),
    [(0.9, 1, 100), (0.1, 3e4, 1), (0.4, 1e14, 1), (1.9, 400, 3), (0.02, 1, 1), (0.6, 1, 1e9)],
)
def test_stiff_long_and_oscillating_relaxation(order, rate, length):
    solution, x = jf.solve(cases.relaxation(order, rate, length).problem), length * UNIT
    assert oracles.error(solution(x), oracles.relaxation(x, order, rate)) < 1e-9


@slow
def test_xues_benchmark_which_is_not_lipschitz_at_the_start():
    def rhs(x, y):
        u, v, w = y
        first = (((v - 0.5) * (w - 0.3)) ** (1 / 6) + jnp.sqrt(x)) / np.sqrt(np.pi)
        return [first, gamma(2.2) * (u - 1), gamma(2.8) / gamma(2.2) * (v - 0.5)]

    problem = jf.NonlinearProblem([0.5, 0.2, 0.6], rhs, jf.initial([1, 0.5, 0.3]), length=5)
    x = 5 * UNIT
    exact = np.stack([1 + x, 0.5 + x**1.2, 0.3 + x**1.8], axis=1)
    assert oracles.error(jf.solve(problem)(x), exact) < 1e-9


def test_guglielmi_and_hairers_brusselator():
    end = jf.solve(cases.guglielmi_hairer())(220.0)
    np.testing.assert_allclose(end, cases.GUGLIELMI_HAIRER, rtol=1e-9)


@slow
def test_guglielmi_and_hairers_multi_term_equation_over_800_periods():
    terms, x = [(2.5, 1), (2, 1), (1, 4), (0.5, 1)], np.linspace(0, 5000, 333)
    problem = jf.LinearProblem(
        3, 4, lambda x: 6 * jnp.cos(x), jf.initial(1, 1, -1), length=5000, terms=terms
    )
    assert oracles.error(jf.solve(problem)(x), np.sin(x) + np.cos(x)) < 1e-9


@slow
def test_a_chaotic_run_comes_back_whole_and_says_how_far_it_holds():
    problem = jf.NonlinearProblem(0.995, lorenz, jf.initial([1, 1, 1]), length=100)
    with pytest.warns(jf.AccuracyWarning, match="chaotic.*reliable_until") as caught:
        solution = jf.solve(problem)
    exact = [
        (-7.078960359046, -8.75991502733, 22.610182914076),
        (-4.457397255, -4.659571893, 21.889102532),
    ]
    assert oracles.error(solution([10, 20]), exact) < 1e-9
    assert 20 < solution.reliable_until < 60
    assert np.abs(solution(np.linspace(0, 100, 999))).max() < 60
    assert "layers" not in str(caught[0].message)


@pytest.mark.slow
def test_chaos_is_within_the_warning_threshold_up_to_reliable_until():
    x, exact = oracles.lorenz_of_order_one([-8, 7, 27], 26)
    problem = jf.NonlinearProblem(1.0, lorenz, jf.initial([-8, 7, 27]), length=100)
    with pytest.warns(jf.AccuracyWarning):
        solution = jf.solve(problem)
    holds = x <= solution.reliable_until
    assert 15 < x[holds][-1] < x[-1]
    assert oracles.error(solution(x)[holds], exact[holds]) < 1e-6


@pytest.mark.parametrize(("begin", "end"), [(0, 1), (0, 1.9999), (0, 1e-4), (0.5, 0.506)])
def test_an_unlisted_step_or_pulse_is_found(begin, end):
    def g(x):
        return 1.0 * (x > begin) * (x < end)

    x = np.append(2 * UNIT, end + 1e-5)
    off, on = (oracles.relaxation(np.maximum(x - at, 0), 0.6, 1) for at in (end, begin))
    solution = jf.solve(jf.LinearProblem(0.6, 1, g, jf.initial(0), length=2))
    assert oracles.error(solution(x), off - on) < 1e-9


@pytest.mark.parametrize(
    ("order", "rate", "exact"),
    [
        (1.5, -1000, (0.5932387991378, 0.08058506097035, 0.7718892238107)),
        (1.9, 2000, (-157.1823844097, -32.47868701497, 0.5601621991198)),
        (1.3, 1000, (10.6269370448, 2.463268959863, 2.006046222904)),
    ],
    ids=["a mode that grows by e^100", "oscillation", "stiffness"],
)
def test_hard_two_point_problems(order, rate, exact):
    solution = jf.solve(jf.LinearProblem(order, rate, 0, jf.dirichlet(1, 2)))
    assert oracles.error(solution([0.01, 0.5, 0.99]), exact) < 1e-9


@slow
def test_bratus_problem_takes_the_branch_of_its_guess():
    def bratu(strength, height):
        def rhs(x, y):
            return -strength * jnp.exp(y)

        ends = jf.dirichlet(0, 0)
        return jf.solve(jf.NonlinearProblem(2, rhs, ends, guess=lambda x: 4 * height * x * (1 - x)))

    roots = [brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), *ends) for ends in ((0, 4), (4, 20))]
    for root, height in zip(roots, (0.0, 4.0), strict=True):
        assert bratu(1.0, height)(0.5) == pytest.approx(2 * np.log(np.cosh(root / 4)), rel=1e-9)
    with pytest.raises(jf.SolveError, match="no solution.*guess"):
        bratu(3.6, 1.0)


@slow
def test_a_batch_of_nonlinear_two_point_problems():
    def middle(strength):
        bratu = jf.NonlinearProblem(2, lambda x, y: -strength * jnp.exp(y), jf.dirichlet(0, 0))
        return jf.solve(bratu)(0.5)

    roots = np.array([0.5, 2.0, 4.0])
    found = jax.vmap(middle)((roots / np.cosh(roots / 4)) ** 2 / 2)
    np.testing.assert_allclose(found, 2 * np.log(np.cosh(roots / 4)), rtol=1e-9)


@pytest.mark.slow
def test_the_rotating_disk_from_the_default_guess():
    def rhs(x, y, derivatives):
        f, g, h = y
        return [f**2 - g**2 + derivatives[0] * h, 2 * f * g + derivatives[1] * h, -2 * f]

    far = np.array([1.0, 1, 0])
    conditions = [jf.Condition([0, 1, 0], left=(1,)), jf.Condition([0, 0, 0], (0, 1 - far), (far,))]
    problem = jf.NonlinearProblem([2, 2, 1], rhs, conditions, lower_orders=[far], length=20.0)
    derivatives = jf.solve(problem).derivative(0.0)[:2]
    np.testing.assert_allclose(derivatives, [0.51023262, -0.61592201], atol=1e-8, rtol=0)


def test_each_member_of_a_batch_gets_its_own_cells():
    rates = np.array([0.5, 1e4, np.nan])
    batch = jax.jit(jax.vmap(lambda rate: jf.solve(cases.relaxation(0.5, rate).problem)))(rates)
    exact = [*(oracles.relaxation(1, 0.5, rate)[0] for rate in rates[:2]), np.nan]
    np.testing.assert_allclose(batch(1.0), exact, atol=1e-10)
    assert batch.cells[0] == 1 < batch.cells[1]
    assert batch.status.tolist() == [jf.Status.OK, jf.Status.OK, jf.Status.INVALID]


def test_a_stiff_system_in_float32():
    with jax.enable_x64(False):
        solution = jf.solve(jf.NonlinearProblem(0.8, robertson, jf.initial([1, 0, 0]), length=1e5))
        end = solution(1e5)
    assert end.dtype == np.float32
    np.testing.assert_allclose(end, REFERENCES["Robertson"][1][1e5], rtol=1e-3)


def test_a_loose_tolerance_is_met_with_fewer_nodes():
    (order, rhs, start), values = REFERENCES["van der Pol, 4"]
    problem = jf.NonlinearProblem(order, rhs, jf.initial(start), length=30)
    loose, default = jf.solve(problem, jf.Adaptive(1e-4)), jf.solve(problem)
    assert np.abs(loose(30.0) - np.array(values[30])).max() < 1e-4
    assert loose.cells * loose._curve.nodes.count < 0.7 * default.cells * default._curve.nodes.count


def test_a_loose_tolerance_uses_the_default_nodes_when_max_cells_is_given():
    problem = cases.relaxation(1.95, 1e4, 3.0).problem
    solutions = [
        jax.eval_shape(lambda method=method: jf.solve(problem, method))
        for method in (jf.Adaptive(1e-4, max_cells=16), jf.Adaptive())
    ]
    assert solutions[0]._curve.nodes == solutions[1]._curve.nodes


@slow
def test_a_loose_tolerance_holds_through_many_steps_of_an_input_at_every_order():
    starts, points = np.arange(300) / 300, np.linspace(0, 1, 401)
    levels = jnp.asarray(np.random.default_rng(0).normal(size=300))

    def error(order, rate):
        held = lambda x: rate * levels[jnp.floor(300 * x).astype(int)]  # noqa: E731
        problem = jf.LinearProblem(order, rate, held, jf.initial(0.0, 0.0), breaks=starts[1:])
        solution, elapsed = jf.solve(problem, jf.Adaptive(1e-4)), points[:, None] - starts
        steps = 1 - jf.mittag_leffler(-rate * np.maximum(elapsed, 1e-300) ** order, order)
        exact = jnp.where(elapsed > 1e-12, steps, 0.0) @ jnp.diff(levels, prepend=0.0)
        is_apart = np.abs(elapsed).min(axis=1) > 1e-9
        return (solution(points) - exact)[is_apart] / jnp.abs(exact).max(), solution

    with_derivative = jax.jit(lambda order: jax.jvp(error, (order, 3.0), (1.0, 0.0), has_aux=True))
    for order in (0.1, 0.3, 0.7, 1.5):
        errors, derivative_errors, solution = with_derivative(order)
        assert solution.ok
        assert solution._curve.nodes.count == 16
        assert np.abs(errors).max() < solution.error_estimate
        assert np.abs(derivative_errors).max() < 1e-3


@slow
def test_an_amplified_error_of_a_coarse_memory_warns_and_the_advice_works():
    def forcing(x):
        return x**0.5 / gamma(1.5) - 4 * x

    breaks = np.linspace(0, 1, 300)[1:-1]
    unstable = jf.LinearProblem(0.5, -4.0, forcing, jf.initial(0.0), breaks=breaks)
    with pytest.warns(jf.AccuracyWarning, match="fewer digits of the memory"):
        loose = jf.solve(unstable, jf.Adaptive(1e-4))
    assert oracles.error(loose(UNIT), UNIT) < loose.error_estimate
    assert oracles.error(jf.solve(unstable)(UNIT), UNIT) < 1e-6


def test_a_tolerance_below_rounding_says_so_and_its_advice_works():
    problem = cases.relaxation(0.5, 30).problem
    with pytest.warns(jf.AccuracyWarning, match="rounding of float64") as caught:
        jf.solve(problem, jf.Adaptive(1e-18))
    advised = float(str(caught[0].message).partition("tol=")[2].partition(")")[0])
    assert jf.solve(problem, jf.Adaptive(advised)).ok


def test_too_little_capacity_names_max_cells_and_where_it_ran_out():
    with pytest.raises(jf.SolveError, match=r"stopped at x = \d.*max_cells=3\b"):
        jf.solve(cases.relaxation(2, 1e6).problem, jf.Adaptive(max_cells=3))


def test_an_rhs_that_turns_nan_part_way_says_where():
    problem = jf.NonlinearProblem(0.7, lambda x, y: jnp.sqrt(0.5 - x) - y, jf.initial(1))
    with pytest.raises(jf.SolveError, match=r"stopped at x = 0\.(5|4999).*NaN"):
        jf.solve(problem)


@slow
def test_a_solution_that_chatters_on_a_switch_is_an_error():
    problem = jf.NonlinearProblem(0.7, lambda x, y: -jnp.sign(y), jf.initial(0.1))
    with pytest.raises(jf.SolveError, match="switch"):
        jf.solve(problem)


def test_a_failure_under_grad_alone_warns():
    with pytest.warns(jf.AccuracyWarning, match="order=-0.5 must be positive.*returned as 0"):
        derivative = jax.grad(lambda a: jf.solve(cases.relaxation(a, 1).problem, jf.Graded())(1.0))(
            -0.5
        )
    assert derivative == 0
