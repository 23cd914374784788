"""`Filter`, against closed forms, SciPy's discretisations and `respond`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from jax import lax
from scipy.special import rgamma

import jaxfrac as jf
from tests import oracles, processes

H = 0.01
U = np.random.default_rng(0).normal(size=2000) + np.sin(np.arange(2000) / 90) + 1
X = H * np.arange(len(U) + 1)


@jax.jit
def run(system, u):
    return lax.scan(system.advance, system.init(u[0]), u)[1]


def ratio(above, below, s):
    """Sums of c·s^a, from pairs (c, a). All such functions with as many terms share a program."""
    above, below = (
        np.array([*terms, *[(0, 0)] * (3 - len(terms))], float) for terms in (above, below)
    )
    return above[:, 0] @ s ** above[:, 1] / (below[:, 0] @ s ** below[:, 1])


ONE = [(1, 0)]
PID = functools.partial(ratio, [(2, 0), (0.5, -0.8), (0.3, 1.15)], ONE)
COLE_COLE = functools.partial(ratio, ONE, [(1, 0), (2**0.6, 0.6)])


def power(order):
    return functools.partial(ratio, [(1, order)], ONE)


def test_a_pid_follows_a_ramp():
    outputs = run(jf.Filter(PID, H), H * np.arange(1, 10_001))
    np.testing.assert_allclose(outputs[np.array([99, -1])], [2.567908884030, 1387.458023059], 1e-10)


def test_a_cole_cole_element_relaxes_under_a_held_step():
    assert run(jf.Filter(COLE_COLE, H, hold=True), np.ones(2000))[1000] == pytest.approx(
        0.817999486207, abs=1e-10
    )


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("order", [-2, -1, -0.5, 0, 0.5, 1, 1.5, 2.5])
def test_a_power_gives_its_closed_form_within_the_estimate(order, hold):
    system, k = jf.Filter(power(order), H, hold=hold), np.arange(1.0, len(U) + 1)
    # These are the outputs for samples that are all 1.
    exact = np.diff(k ** (1 - order), prepend=0) * rgamma(2 - order) * H**-order
    if hold:
        exact = np.append(order == 0, (H * k[:-1]) ** -order * rgamma(1 - order))
    error = abs(run(system, np.ones(len(U))) - exact).max() / max(abs(exact).max(), H**-order / 10)
    assert error < 2 * system.error_estimate < 2e-9
    assert system.gain == pytest.approx(exact[0], rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize(
    "below", [[1, 0.1, 1], [1, 0, 4], [1, 2, 1], [1, 2**0.5, 1], [1, 30, 1e6], [1e-6, 1, 1]]
)
def test_a_rational_function_is_discretised_as_scipy_does(below, hold):
    transfer = functools.partial(ratio, [(-1, 1), (1, 0)], list(zip(below, (2, 1, 0), strict=True)))
    system = jf.Filter(transfer, H, hold=hold)
    exact = scipy.signal.lsim(([-1, 1], below), np.append(0, U), X, interp=not hold)[1][1:]
    assert oracles.error(run(system, U), exact) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transfer", "hold", "tol"),
    [
        (COLE_COLE, False, None),
        (PID, False, None),
        (PID, True, 1e-6),
        (power(-0.5), True, 1e-3),
        (lambda s: 1 / (s**1.8 + 1), False, None),
        (lambda s: jnp.exp(-jnp.sqrt(s)) + 1 / jnp.cosh(jnp.sqrt(s)), False, 1e-6),
        (lambda s: 1 / (jnp.sqrt(s + 0.5 + 1j) * jnp.sqrt(s + 0.5 - 1j)), True, None),
    ],
)
def test_a_million_samples_agree_with_respond(transfer, hold, tol):
    x = H * np.arange(10**6 + 1)
    u = np.stack([np.random.default_rng(0).normal(size=len(x)), np.sin(x) + np.sqrt(x)], axis=1)
    u[0] = 0
    system = jf.Filter(transfer, H, hold=hold, tol=tol)
    exact = jf.respond(transfer, x, u, hold=hold).values[1:]
    errors = abs(run(system, u[1:]) - exact).max(axis=0) / abs(exact).max(axis=0)
    assert max(*errors, system.error_estimate) < (tol or 1e-9)


def beam(s):
    squares = np.arange(1, 11) ** 2
    return jnp.sum(1 / (s**2 + 0.02 * squares * s + squares**2))


@pytest.mark.slow
def test_many_resonances_are_found_outside_jit_and_flagged_inside():
    modes = (([1], [1, 0.02 * k**2, k**4]) for k in range(1, 11))
    exact = sum(scipy.signal.lsim(mode, np.append(0, U), X)[1][1:] for mode in modes)
    assert oracles.error(run(jf.Filter(beam, H), U), exact) < 1e-9
    assert jax.jit(lambda: jf.Filter(beam, H).status)() == jf.Status.INACCURATE
    assert jax.jit(lambda: jf.Filter(beam, H, resonances=16).ok)()


def notch(p, s):
    return (s ** p[0] + p[1] * s + p[3]) / (s**2 + p[2] * s + p[3])


@pytest.mark.slow
def test_derivatives_see_a_pole_even_where_a_zero_cancels_it():
    @jax.jit
    def by_respond(p):
        return jf.respond(functools.partial(notch, p), X, np.append(0, U)).values[-1]

    def by_filter(p):
        return run(jf.Filter(functools.partial(notch, p), H), U)[-1]

    gradients = [jax.jit(jax.grad(fn)) for fn in (by_filter, by_respond)]
    hessian, steps = jax.jit(jax.hessian(by_filter)), 1e-5 * np.eye(4)
    for point in np.array([[1.5, 1.0, 0.2, 4.0], [2.0, 0.2, 0.2, 4.0]]):
        exact = [(by_respond(point + e) - by_respond(point - e)) / 2e-5 for e in steps]
        assert max(oracles.error(gradient(point), exact) for gradient in gradients) < 1e-6
        exact = [(gradients[0](point + e) - gradients[0](point - e)) / 2e-5 for e in steps]
        assert oracles.error(hessian(point), exact) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tol", "max_steps", "gains"),
    [(None, 10**6, [0, 1]), (None, 10**4, [0, 1e-8]), (1e-4, 10**4, [0, 1e-8])],
)
def test_a_resonant_term_has_its_derivative_at_a_gain_of_zero(tol, max_steps, gains):
    def output(p):
        options = {"hold": True, "tol": tol, "max_steps": max_steps}
        system = jf.Filter(lambda s: s**-0.5 + p[0] * s / (s**2 + p[1]), H, **options)
        return run(system, np.ones(31))[-1], system.ok

    gradient_of = jax.jit(jax.grad(output, has_aux=True))
    for gain in gains:
        gradient, ok = gradient_of(np.array([gain, 2500.0]))
        assert ok
        assert gradient[0] == pytest.approx(np.sin(15) / 50, rel=tol or 1e-6)  # the manual's bound


@pytest.mark.slow
def test_a_short_run_that_loses_its_digits_to_a_growing_response_is_flagged():
    with pytest.warns(jf.AccuracyWarning, match="grows so much.*Lower max_steps"):
        jf.Filter(power(-5), H)

    def spring(stiffness, max_steps):
        system = jf.Filter(lambda s: 1 / (s**2 + stiffness), H, hold=True, max_steps=max_steps)
        return run(system, np.ones(301))[-1]

    with pytest.warns(jf.AccuracyWarning, match="values are right, but their derivatives"):
        jax.grad(spring)(0.0, 10**6)
    assert jax.grad(spring)(0.0, 1000) == pytest.approx(-(3**4) / 24, rel=1e-8)


@pytest.mark.slow
def test_a_second_derivative_of_an_undamped_resonance_is_right_or_flagged():
    def spring(stiffness, max_steps):
        system = jf.Filter(lambda s: 1 / (s**2 + stiffness), H, hold=True, max_steps=max_steps)
        return run(system, np.ones(301))[-1], system.ok

    hessian = jax.jit(jax.hessian(spring, has_aux=True), static_argnums=1)
    exact = jax.hessian(lambda k: (1 - jnp.cos(3 * k**0.5)) / k)(1.0)
    assert hessian(1.0, 1000) == (pytest.approx(float(exact), rel=1e-6), True)
    assert not hessian(1.0, 10**6)[1]


@pytest.mark.slow
def test_a_derivative_term_has_its_sensitivity_at_a_gain_of_zero():
    def by_filter(gain):
        return run(jf.Filter(lambda s: 1 + gain * s**0.5, H, hold=True), np.ones(101))

    def by_respond(gain):
        return jf.respond(lambda s: 1 + gain * s**0.5, X[:101], np.ones(101), hold=True).values

    for fn in (by_filter, by_respond):
        exact = np.append(0, (np.pi * X[1:101]) ** -0.5)
        assert oracles.error(jax.jit(jax.jacfwd(fn))(0.0), exact) < 1e-8


@pytest.mark.slow
def test_a_gain_of_zero_whose_derivative_has_no_digits_is_flagged():
    def output(gain):
        system = jf.Filter(lambda s: 1 / s + gain * s, 0.001)
        return run(system, 0.001 * jnp.arange(1, 1001))[-1], system.ok

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(output, has_aux=True))
        assert gradient(0.1) == (pytest.approx(1, rel=1e-2), True)
        assert not gradient(0.0)[1]


@pytest.mark.slow
def test_a_bad_member_touches_neither_the_others_nor_their_gradient():
    def member(order, rate, u):
        system = jf.Filter(lambda s: s**order + 0 / (s + rate) + (rate < 0) / (s + rate), H)
        state, outputs = lax.scan(system.advance, system.init(), u)
        return outputs[-1], state.status

    def total(order):
        u = np.tile(H * np.arange(1, 101), (4, 1))
        u[1, 5] = np.nan
        y, status = jax.vmap(member, (None, 0, 0))(order, np.array([1, 1, -1, np.nan]), u)
        return jnp.nansum(y), (y, status)

    gradient, (y, status) = jax.jit(jax.grad(total, has_aux=True))(0.5)
    assert list(status) == [jf.Status.OK] + 3 * [jf.Status.INVALID]
    np.testing.assert_allclose(y, [rgamma(1.5), np.nan, np.nan, np.nan], 1e-9)
    assert gradient == pytest.approx(oracles.differences(lambda a: rgamma(2 - a), 0.5), rel=1e-7)


def test_a_plain_loop_takes_a_complex_pytree_and_gain_is_its_tangent():
    system, scales = jf.Filter(power(-0.5), H), {"a": np.ones((2, 3)), "b": 2j}
    state = system.init(scales)
    for k in range(1, 101):
        state, output = system.advance(state, jax.tree.map(lambda one, k=k: one * k * H, scales))
    for name, scale in scales.items():
        np.testing.assert_allclose(output[name], scale * rgamma(2.5), 1e-10)
    tangent = jax.grad(lambda u: system.advance(system.init(), u)[1])(1.0)
    assert tangent == system.gain == pytest.approx(H**0.5 * rgamma(2.5), rel=1e-9)


def test_a_plain_loop_warns_once_of_a_nan():
    system = jf.Filter(PID, H)
    with pytest.warns(jf.AccuracyWarning, match="sample is not finite"):
        state, _ = system.advance(system.init(), np.nan)
    state, output = system.advance(state, 1.0)
    assert (state.status, np.isnan(output)) == (jf.Status.INVALID, True)


@pytest.mark.slow
def test_a_state_past_max_steps_is_inaccurate_but_keeps_its_values():
    system = jf.Filter(power(0), H, max_steps=3)
    state = lax.scan(system.advance, system.init(), np.ones(3))[0]
    assert state.ok
    with pytest.warns(jf.AccuracyWarning, match="past max_steps=3"):
        state, output = system.advance(state, 2.0)
    assert (state.status, output) == (jf.Status.INACCURATE, pytest.approx(2))


@pytest.mark.slow
def test_a_dead_time_is_flagged():
    with pytest.warns(jf.AccuracyWarning, match="dead time"):
        system = jf.Filter(lambda s: jnp.exp(-s) / (s + 1), H, resonances=4)
    assert system.status == system.init().status == jf.Status.INACCURATE


def first(sample=1.0, transfer=PID, **options):
    return jf.Filter(PID, H).advance(jf.Filter(transfer, **{"step": H, **options}).init(), sample)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: first(step=-1.0), "step=-1 must be positive"),
        (lambda: first(tol=0.0), "tol=0 must be positive"),
        (lambda: jax.jit(lambda tol: first(tol=tol))(1e-3), "tol sets the size of the state"),
        (
            lambda: first(transfer=functools.partial(ratio, ONE, [(1, 0.5), (-1, 0)])),
            r"near s = 1\+",
        ),
        (lambda: first(transfer=functools.partial(ratio, ONE, [(1, 2.2), (1, 0)])), "unstable"),
        (lambda: first(transfer=power(np.nan)), "returns NaN"),
        (lambda: first(transfer=COLE_COLE), "another filter, which differs in transfer"),
        (lambda: first(step=1.0), "another filter, which differs in transfer or step"),
        (lambda: first(hold=True), "another filter, which differs in hold"),
        (lambda: first(np.ones(2)), r"sample has shape \(2,\)"),
        (lambda: first(1j), "sample is complex"),
        (lambda: jf.Filter(PID, H).advance(first(), 1.0), "advance returns a pair"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mistake()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transfer", "most"),
    [
        (COLE_COLE, 25),
        (PID, 28),
        (power(-1), 1),
        (power(-1.5), 45),
        (lambda s: 1 / (s + 1) ** 3, 3),
        (lambda s: s / (s**2 + 1), 2),
    ],
)
def test_the_state_space_is_small_and_stable_and_holds_for_a_million_steps(transfer, most):
    system = jf.Filter(transfer, H, hold=True, tol=1e-6).state_space()
    assert len(system.A) <= most
    assert abs(np.linalg.eigvals(system.A)).max() < 1

    def step(x, _):
        return system.A @ x + system.B[:, 0], system.C[0] @ x + system.D[0, 0]

    y = lax.scan(step, np.zeros(len(system.A)), length=10**6)[1]
    k = np.unique(np.geomspace(1, 10**6 - 1, 200).astype(int))
    exact = (
        np.sin(H * k) if most == 2 else jf.inverse_laplace(lambda s: transfer(s) / s, H * k).values
    )
    assert oracles.error(y[k], exact) < 1e-6


@pytest.mark.slow
def test_scipy_and_python_control_run_the_state_space():
    import control

    pid = jf.Filter(PID, H)
    system, exact = pid.state_space(), jf.respond(PID, X, np.append(0, U)).values[1:]
    theirs = control.ss(system.A, system.B, system.C, system.D, system.dt)
    assert oracles.error(scipy.signal.dlsim(system, U)[1][:, 0], exact) < 1e-9
    assert oracles.error(control.forced_response(theirs, X[:-1], U).outputs, exact) < 1e-9


@pytest.mark.slow
def test_fit_and_sweep_take_a_filter():
    def model(u, order):
        return run(jf.Filter(lambda s: 1 / (s**order + 1), H, max_steps=len(U)), u)

    y = jf.respond(lambda s: 1 / (s**1.5 + 1), X, np.append(0, U)).values[1:]
    assert jf.fit(model, U, y, {"order": 0.9}).params["order"] == pytest.approx(1.5, abs=1e-8)
    study = jf.sweep(functools.partial(model, U), {"order": [0.5, 1.5]})
    assert oracles.error(study.values[1], y) < 1e-9


@pytest.mark.slow
def test_a_batched_gradient_of_a_closed_loop_lowers_for_cuda():
    def loop(order):
        controller = jf.Filter(lambda s: 1 + s**-order, H)
        plant = jf.Stepper(order, lambda x, y, u: u - y, H, rule="trapezoid")

        def step(states, _):
            control, u = controller.advance(states[0], 1 - states[1].y)
            return (control, plant.advance(states[1], u)), None

        return lax.scan(step, (controller.init(), plant.init(0.0)), length=9)[0][1].y

    traced = jax.jit(jax.vmap(jax.grad(loop))).trace(np.array([0.5, 0.7]))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_float32_holds_for_a_million_samples_and_on_two_devices():
    script = """
        import jax, jax.numpy as jnp, jaxfrac as jf
        def end(order, steps=10**6):
            system = jf.Filter(lambda s: s**-order, 1 / steps, hold=True)
            return jax.lax.scan(system.advance, system.init(), jnp.ones(steps + 1))[1][-1]
        mesh, spec = jax.make_mesh((2,), "i", (jax.sharding.AxisType.Auto,)), jax.P("i")
        shared = jf.Filter(lambda s: s**-0.5, 0.01, hold=True)
        def both(order):
            u = jnp.full(101, 2 * order)
            return end(order, 100), jax.lax.scan(shared.advance, shared.init(u[0]), u)[1][-1]
        sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=spec, out_specs=spec)
        print(*jax.jit(end)(0.5)[None], *jnp.hstack(jax.jit(sharded)(jnp.full(2, 0.5))))
    """
    flags = "--xla_force_host_platform_device_count=2"
    values = processes.finish(processes.start(script, xla_flags=flags)).split()
    np.testing.assert_allclose(np.array(values, float), [rgamma(1.5)] * 5, 1e-5)
