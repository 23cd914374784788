"""Each piece of advice is drawn by its cause, and works when it is followed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx, j0

import jaxfrac as jf
from experiments.support import cases
from tests import oracles

pytestmark = pytest.mark.slow

TIMES, STEP = np.linspace(0, 1, 21), np.ones(21)


def warns(advice):
    return pytest.warns(jf.AccuracyWarning, match=advice)


def servo(control, **options):
    """A motor under the controller 7.9733 + 0.2238·s^0.9693, from rest."""

    def rhs(x, y, speed, lead):
        return (0.99217 * control(7.9733 * (1 - y) - 0.2238 * lead) - speed) / 0.2486

    return jf.NonlinearProblem(2.0, rhs, jf.initial(0.0, 0.0), lower_orders=[1, 0.9693], **options)


def test_a_relay_that_chatters_is_stopped_there_and_cured_by_smoothing():
    with pytest.raises(jf.SolveError, match=r"x = 1\.71\d*, where y chatters.*tanh\(s / 0.01\)"):
        jf.solve(servo(jnp.sign, length=10.0), jf.Adaptive(max_cells=100_000))
    smoothed = jf.solve(servo(lambda s: jnp.tanh(s / 0.01), length=10.0))
    assert smoothed(10.0) == pytest.approx(1, abs=1e-3)


def test_a_transfer_that_overflows():
    def root(s):
        return jnp.sqrt(1000 * s)

    with warns(r"overflows.*tanh\(r\)"):
        jf.respond(lambda s: jnp.sinh(root(s)) / (root(s) * jnp.cosh(root(s))), 5 * TIMES, STEP)
    response = jf.respond(lambda s: jnp.tanh(root(s)) / root(s), 5 * TIMES, STEP)
    assert response.values[-1] == pytest.approx(2 * np.sqrt(5 / 1000 / np.pi))


def test_a_branch_cut_across_the_contour():
    with warns(r"branch cut.*sqrt\(s \+ 1j\)"):
        jf.inverse_laplace(lambda s: 1 / jnp.sqrt(s**2 + 1), 1.0)
    factored = jf.inverse_laplace(lambda s: 1 / (jnp.sqrt(s + 1j) * jnp.sqrt(s - 1j)), 1.0)
    assert factored.values == pytest.approx(j0(1), abs=1e-12)


def test_a_dead_time_in_front():
    with warns("delay=lag"):
        jf.respond(lambda s: jnp.exp(-0.3 * s) / (1 + s), TIMES, STEP)
    response = jf.respond(lambda s: 1 / (1 + s), TIMES, STEP, delay=0.3)
    assert response.values[-1] == pytest.approx(1 - np.exp(-0.7))


def test_a_dead_time_inside_a_loop():
    def closed(s):
        loop = (7.9733 + 0.2238 * s**0.9693) * 0.99217 / (s * (0.2486 * s + 1)) * jnp.exp(-0.05 * s)
        return loop / (1 + loop)

    def rhs(x, y, delayed):
        """y, and the two integrals of the error that the controller and the motor leave."""
        error = (x > 0.05) - delayed[0]
        driven = 0.99217 * (7.9733 * y[1] + 0.2238 * y[2])
        return jnp.stack([(driven - y[0]) / 0.2486, error, error])

    with warns(r"feedback loop.*delays=\[lag\]"):
        jf.respond(closed, TIMES, STEP)
    problem = jf.NonlinearProblem([1, 1, 1 - 0.9693], rhs, jf.initial(np.zeros(3)), delays=[0.05])
    assert jf.solve(problem)(1.0)[0] == pytest.approx(0.93614253816, abs=1e-9)


def test_a_caputo_derivative_that_diverges():
    with warns('diverges.*kind="riemann-liouville"'):
        assert np.isnan(jf.caputo(jnp.log, 0.5, 1.0))
    found = jf.caputo(jnp.log, 0.5, 1.0, kind="riemann-liouville")
    assert found == pytest.approx(np.log(4) / np.sqrt(np.pi))


def test_an_integral_of_y_in_the_equation():
    with pytest.raises(ValueError, match=r"add a component v with D\^a v = y"):
        jf.solve(jf.LinearProblem(0.5, 0.0, 1.0, jf.initial(0.0), terms=[(-1, 1.0)]))
    system = jf.NonlinearProblem([0.5, 1], lambda x, y: [1 - y[1], y[0]], jf.initial([0.0, 0.0]))
    assert jf.solve(system)(1.0)[0] == pytest.approx(float(oracles.mittag_leffler(-1, 1.5, 1.5)))


def test_too_few_cells():
    problem = cases.relaxation(2, 1e4).problem
    with pytest.raises(jf.SolveError, match=r"Adaptive\(max_cells=16\)"):
        jf.solve(problem, jf.Adaptive(max_cells=2))
    assert jf.solve(problem, jf.Adaptive(max_cells=16))(1.0) == pytest.approx(np.cos(100))


def test_a_tolerance_below_rounding():
    problem = cases.relaxation(0.5, 1).problem
    with jax.enable_x64(False):
        with warns(r"rounding of float32.*Adaptive\(tol=") as caught:
            jf.solve(problem, jf.Adaptive(tol=1e-9))
        advised = float(str(caught[0].message).partition("Adaptive(tol=")[2].partition(")")[0])
        assert jf.solve(problem, jf.Adaptive(tol=advised))(1.0) == pytest.approx(erfcx(1), rel=1e-5)
