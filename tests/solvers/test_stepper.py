"""`Stepper`, against plain sums, closed forms and an ODE solver."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import jaxfrac as jf
from tests import oracles, processes
from tests.methods.steps import by_hand

RULES = ["euler", "pece", "trapezoid"]
ORDERS, INITIAL = np.array([0.4, 1.0, 1.7]), np.array([[1, 0.5, -1], [0, 0, 0.3]])
START, H, STEPS = 2.0, 0.125, 21
SLOW_RULES = [one if one == "pece" else pytest.param(one, marks=pytest.mark.slow) for one in RULES]


def field(xp):
    return lambda x, y, u: xp.cos(x) - y + u * xp.sin(xp.roll(y, 1)) / 2


def control(n, y):
    return (-1) ** n - y[0]


def mixed(rule, order=ORDERS, step=H):
    return jf.Stepper(order, field(jnp), step, rule=rule, max_steps=1000)


def lag(order=0.7, step=0.1, **options):
    return jf.Stepper(order, lambda x, y, u: u - y, step, **options)


def scan(stepper, state, *inputs, length=None):
    def step(state, inputs):
        state = stepper.advance(state, *inputs)
        return state, state.y

    return lax.scan(step, state, inputs, length=length)


@pytest.mark.parametrize("rule", RULES)
def test_a_closed_loop_with_a_dose_gives_the_plain_sums(rule):
    stepper, dose = mixed(rule), np.array([0.3, -0.2, 0.1])
    state, y = stepper.init(*INITIAL, start=START), [INITIAL[0]]
    for n in range(STEPS):
        state = state.replace(y=state.y + dose) if n == 9 else state
        state = stepper.advance(state, control(n, np.asarray(state.y)))
        y.append(state.y)
    loop = rule, ORDERS, field(np), INITIAL, STEPS, H, control, START
    assert oracles.error(y, by_hand.close_loop(*loop, doses={9: dose})) < 1e-12
    assert (state.x, state.ok) == (START + STEPS * H, True)


@pytest.mark.parametrize("rule", SLOW_RULES)
def test_constant_inputs_give_the_values_of_fixed_steps(rule):
    stepper = mixed(rule)
    _, y = scan(stepper, stepper.init(*INITIAL), np.ones(400))
    conditions, x = jf.initial(*INITIAL), H * np.arange(1, 401)
    problem = jf.NonlinearProblem(ORDERS, lambda x, y: field(jnp)(x, y, 1), conditions, length=50)
    assert oracles.error(y, jf.solve(problem, jf.FixedSteps(400, rule=rule))(x)) < 1e-11


def test_a_sampled_controller_converges_to_the_exact_loop():
    stepper = lag(step=0.1 / 64)

    def sample(state, _):
        state, _ = scan(stepper, state, jnp.full(64, 2 * (1 - state.y)))
        return state, state.y

    y = lax.scan(sample, stepper.init(0.0), length=50)[1]
    exact = [0.381681918, 0.579777198, 0.640747745]  # by sums of Mittag-Leffler functions
    np.testing.assert_allclose(y[np.array([0, 9, 49])], exact, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("order", [0.3, 2.6])
def test_no_rule_smooths_a_jump_of_an_input(rule, order):
    u, k = np.random.default_rng(0).normal(size=300), np.arange(1, 301)
    stepper = jf.Stepper(order, lambda x, y, u: u, 0.01, rule=rule)
    y = scan(stepper, stepper.init(0.0, 0.0, 0.0), u)[1]
    step_response = oracles.power_derivative(0, -order, 0.01 * k)
    assert oracles.error(y, np.convolve(np.diff(u, prepend=0), step_response)[:300]) < 1e-11


@pytest.mark.slow
def test_the_predictor_does_not_drift_when_jumps_undo_the_changes_of_rhs():
    """With the rectangle rule over the whole past, the last cycle would be off by 0.1."""
    u = 1 + 0.9 * np.sin(2 * np.pi * np.arange(200_000) / 100)
    stepper = jf.Stepper(1.0, lambda x, y, u: 1 - u * y, 0.05)
    y = scan(stepper, stepper.init(1.0), u)[1]
    exact = [1.0]
    for rate in u[:2000]:  # The cycle has settled long before this ends.
        exact.append(1 / rate + (exact[-1] - 1 / rate) * np.exp(-0.05 * rate))
    assert oracles.error(y[-100:], exact[-100:]) < 1e-3


@pytest.mark.slow
def test_renormalised_tangents_give_the_lyapunov_exponents_of_an_ode():
    def point(p):
        a, b, c = p
        rises = [b * (c - 1 + a**2) + 0.1 * a, a * (3 * c + 1 - a**2) + 0.1 * b]
        return jnp.array([*rises, -2 * c * (0.98 + a * b)])

    @jax.jit
    def rhs(x, y):
        return jnp.vstack([point(y[0]), jax.jacfwd(point)(y[0]) @ y[1:]])

    def renormalised(y):
        q, r = np.linalg.qr(y[1:])
        return np.vstack([y[0], q * np.sign(np.diag(r))]), np.log(abs(np.diag(r)))

    stepper, y = jf.Stepper(1.0, rhs, 1e-3), np.vstack([[0.1, 0.1, 0.1], np.eye(3)])
    run = jax.jit(lambda state: scan(stepper, state, length=500)[0])
    state, sums = stepper.init(y), np.zeros((2, 3))
    for _ in range(30):
        state = run(state)
        flat = solve_ivp(
            lambda x, y: rhs(x, y.reshape(4, 3)).ravel(), (0, 0.5), y.ravel(), rtol=1e-9
        )
        (ours, growth), (y, exact) = (
            renormalised(state.y),
            renormalised(flat.y[:, -1].reshape(4, 3)),
        )
        state, sums = state.replace(y=ours), sums + [growth, exact]
    np.testing.assert_allclose(*sums / 15, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_y_and_the_memory_are_the_whole_state_and_have_a_transition_matrix(rule):
    stepper = mixed(rule)
    state = scan(stepper, stepper.init(*INITIAL), np.arange(5.0))[0]
    other = scan(stepper, stepper.init(*0 * INITIAL, start=3 * H), np.zeros(2))[0]
    vector, unravel = ravel_pytree((state.y, state.memory))

    @jax.jit
    def step(vector):
        y, memory = unravel(vector)
        following = scan(stepper, other.replace(y=y, memory=memory), np.ones(3))[0]
        return ravel_pytree((following.y, following.memory))[0]

    expected = scan(stepper, state, np.ones(3))[0]
    assert oracles.error(step(vector), ravel_pytree((expected.y, expected.memory))[0]) < 1e-13
    direction = np.random.default_rng(0).normal(size=len(vector))
    difference = (step(vector + 1e-6 * direction) - step(vector - 1e-6 * direction)) / 2e-6
    assert oracles.error(jax.jacfwd(step)(vector) @ direction, difference) < 1e-7


@pytest.mark.parametrize("rule", SLOW_RULES)
def test_a_loop_has_derivatives_in_the_order_the_step_and_the_gain(rule):
    def end(p):
        stepper = jf.Stepper(p[0], lambda x, y, u: u - y**3, p[1], rule=rule, max_steps=100)

        def step(state, _):
            return stepper.advance(state, p[2] * (1 - state.y)), None

        return lax.scan(step, stepper.init(0.2), length=12)[0].y

    def exact(p):
        loop = rule, p[0], lambda x, y, u: u - y**3, [[0.2]], 12, p[1]
        return by_hand.close_loop(*loop, lambda n, y: p[2] * (1 - y))[-1, 0]

    point = np.array([0.7, 0.1, 2.0])
    expected = [oracles.differences(lambda t, e=e: exact(point + t * e), 0.0) for e in np.eye(3)]
    assert oracles.error(jax.jit(jax.grad(end))(point), expected) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_second_derivatives_agree_in_every_nesting(rule):
    def end(p):
        stepper = lag(p[0], rule=rule, max_steps=100)
        return scan(stepper, stepper.init(0.2, 0.0), p[1] * jnp.cos(jnp.arange(9.0)))[0].y ** 2

    point, gradient = np.array([1.3, 2.0]), jax.jit(jax.grad(end))
    expected = [(gradient(point + e) - gradient(point - e)) / 2e-5 for e in 1e-5 * np.eye(2)]
    for hessian in (jax.hessian(end), jax.jacrev(jax.grad(end))):
        assert oracles.error(jax.jit(hessian)(point), expected) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("inside", [lax.map, lambda fn, u: lax.map(jax.vmap(fn), u[None])[0]])
def test_an_implicit_step_keeps_its_second_derivative_in_any_scan(inside):
    stepper = jf.Stepper(1.0, lambda x, y, u: -u * y, 1.0, rule="trapezoid", max_steps=10)
    state, u = stepper.init(1.0), np.array([0.5, 1.0])

    def total(scale):
        return inside(lambda u: stepper.advance(state, scale * u).y, u).sum()

    exact = np.sum(8 * u**2 / (2 + u) ** 3)  # The step gives (2 - u)/(2 + u).
    assert jax.jit(jax.hessian(total))(1.0) == pytest.approx(exact)


@pytest.mark.slow
def test_a_complex_pytree_takes_any_pytree_as_an_input():
    def rhs(x, y, network, key, count):
        draw = jax.random.normal(key) * count
        return {"z": 1j * network["apply"](network["weight"]) * y["z"], "w": draw + 0 * y["w"]}

    stepper = jf.Stepper({"z": 0.8, "w": 1.0}, rhs, 1e-3)
    network, key = {"weight": -2.0, "apply": jnp.abs, "bias": None}, jax.random.key(0)
    state = stepper.init({"z": 1 + 0j, "w": np.zeros(2)})
    for _ in range(1000):
        state = stepper.advance(state, network, key, 3)
    assert abs(state.y["z"] - complex(oracles.mittag_leffler(2j, 0.8))) < 1e-4
    np.testing.assert_allclose(state.y["w"], 3 * jax.random.normal(key))
    assert jnp.iscomplexobj(jf.Stepper(0.8, lambda x, y: 1j * y, 0.1).init(1.0).y)


@pytest.mark.slow
@pytest.mark.parametrize(("tol", "rows"), [(None, 74), (1e-6, 35), (1e-3, 23)])
def test_the_memory_meets_its_tolerance_in_the_rows_that_the_manual_lists(tol, rows):
    build = functools.partial(
        jf.Stepper, 0.3, lambda x, y: 1.0, 1.0, rule="trapezoid", memory_tol=tol
    )
    stepper = build(max_steps=50_000)
    state, y = scan(stepper, stepper.init(0.0), length=50_000)
    exact = oracles.power_derivative(0, -0.3, np.arange(1, 50_001.0))
    np.testing.assert_allclose(y, exact, rtol=tol or 1e-12)
    assert (state.ok, len(build().init(0.0).memory)) == (True, rows)


def test_an_input_that_is_changed_in_place_is_read_again():
    stepper, setting = jf.Stepper(1.0, lambda x, y, c: c.rate, 1.0), types.SimpleNamespace(rate=1.0)
    state = stepper.advance(stepper.init(0.0), setting)
    setting.rate = 5.0
    assert stepper.advance(state, setting).y == pytest.approx(6)


@pytest.mark.slow
def test_a_state_from_outside_a_trace_has_its_derivative_in_the_step():
    build = functools.partial(jf.Stepper, 2.0, lambda x, y: 0 * y)
    state = build(0.1).init(0.0, 1.0)
    assert jax.grad(lambda h: scan(build(h), state, length=10)[0].y)(0.1) == pytest.approx(10)
    assert jax.grad(lambda h: scan(build(h), state, length=10)[0].x)(0.1) == pytest.approx(10)


def test_growing_doses_are_not_taken_for_an_unstable_rule():
    stepper = jf.Stepper(1.0, lambda x, y: -15 * y, 0.1, rule="euler")
    state = stepper.init(1.0)
    for dose in 10.0 ** np.arange(1, 7):
        state = stepper.advance(state.replace(y=dose))
    assert state.ok
    assert state.y == pytest.approx(-5e5)


def test_a_plain_loop_traces_once_and_a_new_stepper_compiles_nothing(caplog):
    traces = []

    def run(rate):
        stepper = jf.Stepper(rate / 2, lambda x, y, u: traces.append(x) or u - rate * y, rate / 9)
        state = stepper.init(0.0)
        for u in (1.0, np.float64(2), jnp.asarray(3.0, float), 4.0):
            state = stepper.advance(state, u)

    run(1.1)
    with jax.log_compiles():
        run(1.2)
    assert len(traces) == 2
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("rule", SLOW_RULES)
def test_a_failure_stays_and_touches_no_other_member(rule):
    def run(order, u):
        stepper = jf.Stepper(order, lambda x, y, u: u * y**2, 0.1, rule=rule, max_steps=100)
        state = scan(stepper, stepper.init(1.0), u)[0]
        return state.y, state.status

    def total(order, inputs):
        y, status = jax.vmap(run, (None, 0))(order, inputs)
        return jnp.nansum(y), (y, status)

    inputs = np.array([-np.ones(60), np.where(np.arange(60) == 5, np.nan, -1), np.ones(60)])
    gradient, (y, status) = jax.jit(jax.grad(total, has_aux=True))(0.7, inputs)
    assert list(status) == [jf.Status.OK, jf.Status.INVALID, jf.Status.NOT_CONVERGED]

    def exact(order):
        loop = rule, order, lambda x, y, u: -(y**2), [[1.0]], 60, 0.1
        return by_hand.close_loop(*loop, lambda n, y: 0)[-1, 0]

    np.testing.assert_allclose(y, [exact(0.7), np.nan, np.nan], rtol=1e-11)
    assert gradient == pytest.approx(oracles.differences(exact, 0.7), rel=1e-6)


@pytest.mark.parametrize(
    ("step", "u", "status", "words"),
    [
        (0.1, np.nan, jf.Status.INVALID, "x = 0 failed.*input is NaN"),
        (0.1, np.inf, jf.Status.NOT_CONVERGED, "no finite value"),
        (30.0, 1.0, jf.Status.NOT_CONVERGED, "explicit rule blows up"),
        (0.1, 1.0, jf.Status.INACCURATE, "past max_steps=10"),
    ],
)
def test_a_plain_loop_warns_once(step, u, status, words):
    stepper = lag(step=step, max_steps=10)
    state = stepper.init(0.0)
    with pytest.warns(jf.AccuracyWarning, match=words) as caught:
        for _ in range(15):
            state = stepper.advance(state, u)
    assert (len(caught), state.status) == (1, status)
    assert np.isnan(state.y) == (status != jf.Status.INACCURATE)


def test_a_controller_that_oscillates_is_not_an_unstable_rule():
    stepper = lag(max_steps=10)
    state = stepper.init(1e-9)
    for _ in range(10):
        state = stepper.advance(state, np.clip(-50 * np.asarray(state.y), -1, 1))
    assert state.ok
    assert abs(state.y) > 0.01


def test_traced_faults_are_a_status():
    def status(order, step, other):
        state = lag(other, step, max_steps=10).init(1.0)
        return lag(order, step, max_steps=10).advance(state, 1.0).status

    cases = np.array(
        [[0.7, 0.1, 0.7], [0.7, 0.1, 0.5], [0.7, 0, 0.7], [1.5, 0.1, 1.5], [-1, 1, -1]]
    )
    assert list(jax.jit(jax.vmap(status))(*cases.T)) == [jf.Status.OK] + 4 * [jf.Status.INVALID]


def advance_from(y=0.0, **options):
    return lag(max_steps=10).advance(lag(**{"max_steps": 10, **options}).init(y), 1.0)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: lag(step=0.0), "step=0 must be positive"),
        (lambda: lag(order=-1.0), "order=-1 must be positive"),
        (lambda: lag(rule="rk4"), "rule='rk4'"),
        (lambda: lag(memory_tol=0), "memory_tol=0 must be positive"),
        (lambda: lag(max_steps=10**10), "max_steps=10000000000 is past the limit"),
        (lambda: lag(jf.Operator.tempered(0.5, 1.0)), "cannot take an Operator"),
        (lambda: lag(1.5).init(1.0), "needs more initial values"),
        (lambda: lag().init(1.0, 2.0), "does not need"),
        (lambda: lag().init(np.nan), "initial_values must be finite"),
        (lambda: lag([0.5, 0.6]).init(np.ones(3)), "must agree on one shape"),
        (lambda: advance_from(order=0.5), "another stepper, whose order is 0.5"),
        (lambda: advance_from(step=0.2), "another stepper, whose step is 0.2"),
        (lambda: advance_from(max_steps=5), "another stepper, whose max_steps is 5"),
        (lambda: lag().advance(1.0, 1.0), "must come from a Stepper"),
        (lambda: advance_from().replace(y=np.ones(2)), r"y has shape \(2,\)"),
        (lambda: advance_from().replace(memory=np.ones(2)), r"memory has shape \(2,\)"),
        (lambda: lag(max_steps=10).advance(advance_from()), "arguments that do not fit"),
        (lambda: lag(max_steps=10).advance(advance_from(), np.ones(2)), r"returns shape \(2,\)"),
        (lambda: lag(max_steps=10).advance(advance_from(), 1j), "Start from a complex y"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mistake()


def test_a_state_can_be_pickled():
    state = advance_from()
    following = [
        lag(max_steps=10).advance(one, 2.0) for one in (state, pickle.loads(pickle.dumps(state)))
    ]
    assert following[0].y == following[1].y


@pytest.mark.slow
def test_fit_and_sweep_take_a_scan_and_its_state():
    u = np.sign(np.sin(np.arange(200) / 9))

    def model(u, order, max_steps=200):
        stepper = lag(order, max_steps=max_steps)
        state, y = scan(stepper, stepper.init(0.0), u)
        return y, state

    y = by_hand.close_loop("pece", 0.6, lambda x, y, u: u - y, [[0.0]], 200, 0.1, lambda n, y: u[n])
    result = jf.fit(model, u, y[1:, 0], {"order": 0.9}, bounds={"order": (0, 1)})
    assert result.params["order"] == pytest.approx(0.6, abs=1e-8)
    study = jf.sweep(lambda order: model(u, order), {"order": [0.6, 0.8]})
    assert oracles.error(study.values[0][0], y[1:, 0]) < 1e-12
    short = jf.sweep(lambda order: model(u, order, max_steps=199)[1], {"order": [0.6, 0.8]})
    assert list(short.status) == [jf.Status.INACCURATE] * 2
    assert short.to_pandas()["y"].iloc[0] == pytest.approx(y[-1, 0])


@pytest.mark.slow
def test_float32_holds_for_a_million_steps_and_a_loop_runs_on_two_devices():
    script = """
        import jax, jax.numpy as jnp, numpy as np, jaxfrac as jf
        def end(u, steps=10**6, rule="pece"):
            stepper = jf.Stepper(0.5, lambda x, y, u: u - y, 1 / steps, rule=rule)
            step = lambda state, _: (stepper.advance(state, u), None)
            return jax.lax.scan(step, step(stepper.init(0.0), 0)[0], length=steps - 1)[0].y
        mesh, spec = jax.make_mesh((2,), "i", (jax.sharding.AxisType.Auto,)), jax.P("i")
        slopes = jax.vmap(jax.grad(lambda u: end(u, 1000, "trapezoid")))
        sharded = jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec)
        print(end(1.0).dtype, end(1.0), *jax.jit(sharded)(jnp.ones(2)))
    """
    flags = "--xla_force_host_platform_device_count=2"
    dtype, *values = processes.finish(processes.start(script, xla_flags=flags)).split()
    assert dtype == "float32"
    np.testing.assert_allclose(
        np.array(values, float), 1 - oracles.relaxation([1.0] * 3, 0.5, 1), atol=5e-6
    )


def test_the_gradient_through_a_sigmoid_that_overflows():
    def end(gain):
        def rhs(x, y):
            return gain / (1 + jnp.exp((0.5 - x) / 1e-4)) - y

        stepper = jf.Stepper(0.7, rhs, 0.01)
        return scan(stepper, stepper.init(0.0), length=99)[0].y

    # y is proportional to the gain.
    value, derivative = jax.jit(jax.value_and_grad(end))(2.0)
    assert value > 0.8 and derivative == pytest.approx(float(value) / 2, rel=1e-12)
