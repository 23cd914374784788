"""Implicit steps with no matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import jaxfrac as jf
from tests import oracles

GRID, STEPS = jf.Grid((40, 40)), 20
MODE = np.outer(np.sin(np.pi * np.arange(1, 41) / 41), np.sin(2 * np.pi * np.arange(1, 41) / 41))


def amplitude_by_hand(numbers):
    """The product trapezoidal rule for the mode's own equation, D^order a = -rate·a."""
    (order, diffusivity), a = numbers, [1.0]
    weight = diffusivity * 5 * np.pi**2 * STEPS**-order / gamma(order + 2)
    for n in range(1, STEPS + 1):
        inner = np.diff(np.arange(n + 1.0) ** (order + 1), 2)[::-1]
        first = (n - 1) ** (order + 1) - n**order * (n - order - 1)
        a.append((1 - weight * (first + inner @ a[1:])) / (1 + weight))
    return a[-1]


def by_solve(order, rhs, preconditioner):
    problem = jf.NonlinearProblem(order, rhs, jf.initial(MODE), preconditioner=preconditioner)
    return jf.solve(problem, jf.FixedSteps(STEPS, rule="trapezoid"))(1.0)


def by_stepper(order, rhs, preconditioner):
    options = {"rule": "trapezoid", "max_steps": STEPS, "preconditioner": preconditioner}
    stepper = jf.Stepper(order, rhs, 1 / STEPS, **options)
    return jax.lax.fori_loop(
        0, STEPS, lambda _, state: stepper.advance(state), stepper.init(MODE)
    ).y


def amplitude(run, numbers, is_preconditioned=True):
    order, diffusivity = numbers
    preconditioner = GRID.preconditioner(3 * diffusivity) if is_preconditioned else None
    u = run(order, lambda x, u: diffusivity * GRID.laplacian(u), preconditioner)
    return jnp.vdot(u, MODE) / np.vdot(MODE, MODE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "transform"), [(by_solve, jax.grad), (by_stepper, jax.jacfwd), (by_stepper, jax.grad)]
)
def test_the_derivatives_are_those_of_the_rule(run, transform):
    point = np.array([0.7, 0.5])
    found = jax.jit(transform(lambda numbers: amplitude(run, numbers)))(point)
    np.testing.assert_allclose(found, oracles.differences(amplitude_by_hand, point), atol=1e-9)


@pytest.mark.parametrize("run", [by_solve, by_stepper])
def test_a_large_system_is_tried_with_no_preconditioner(run):
    exact = amplitude_by_hand((0.7, 0.01))
    assert amplitude(run, (0.7, 0.01), is_preconditioned=False) == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
def test_a_wrong_preconditioner_is_named():
    def rhs(x, u):
        return GRID.laplacian(u) + 1

    def singular(weight, r):
        return GRID.preconditioner(1.0)(weight, r - r.mean())

    with pytest.raises(jf.SolveError, match="stalled.*preconditioner"):
        by_solve(0.7, rhs, singular)
    stepper = jf.Stepper(0.7, rhs, 0.1, rule="trapezoid", preconditioner=singular)
    with pytest.warns(jf.AccuracyWarning, match="stalled.*preconditioner"):
        assert stepper.advance(stepper.init(MODE)).status == jf.Status.NOT_CONVERGED


def test_an_explicit_stepper_refuses_a_preconditioner():
    with pytest.raises(ValueError, match="rule='pece' cannot take a preconditioner"):
        jf.Stepper(0.7, lambda x, u: -u, 0.1, preconditioner=GRID.preconditioner(1.0))
