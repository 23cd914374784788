"""The local error estimator, and the report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfrac._methods.collocation.error import report
from jaxfrac._methods.collocation.error.local_error import LocalError
from tests.methods.collocation.parts.posed import cell_of, posed_with


def with_estimator(use, rhs=lambda x, y: y):
    plan, posed = posed_with(rhs, 1.0)
    return jax.jit(
        lambda: use(LocalError(posed, plan.kernel(posed), cell_of(0.5, 0.25)), plan.nodes)
    )()


def test_the_defect_is_nothing_for_a_low_polynomial_and_sees_a_step_before_the_first_node():
    def both(estimator, nodes):
        z = jnp.array(1 + nodes.t[None] ** 3)
        smooth, stepped = (estimator.defect(z, jnp.array([k]), z, 0).truncation for k in (1, 0))
        return smooth, stepped[0] @ nodes.weights / nodes.t[0]

    smooth, share = with_estimator(both)
    assert np.abs(smooth).max() < 1e-13
    assert share == pytest.approx(1)


def test_the_probes_find_the_area_of_a_pulse():
    def area(estimator, nodes):
        zero = jnp.zeros((1, nodes.count))
        missed = estimator.probed(64, estimator.posed.equation.residual, zero, zero[None])
        return -estimator.cell.width * missed[0] @ nodes.weights

    pulse = with_estimator(area, lambda x, y: jnp.exp(-(((x - 0.6) / 1e-3) ** 2)))
    assert pulse == pytest.approx(1e-3 * np.pi**0.5, rel=1e-6)


def test_a_report_takes_the_worst_entry_and_passes_over_one_that_is_noise():
    errors = report.Errors(jnp.array([1e-8, 1e-8, 1e-16]), jnp.zeros(3))
    sizes, is_noise = jnp.array([1, 1e-3, 1e-16]), jnp.array([False, False, True])
    assert report.Report.of(errors, jnp.zeros(1), sizes, is_noise).error == pytest.approx(1e-5)
