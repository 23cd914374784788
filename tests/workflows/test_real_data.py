"""Fits through the equation, against SciPy's curve_fit on the closed form."""

import itertools
import os

import jax
import numpy as np
import pytest

import jaxfrac as jf
from experiments import battery
from experiments.support import datasets

pytestmark = pytest.mark.skipif(
    "JAXFRAC_DATA" not in os.environ, reason="JAXFRAC_DATA is unset: see experiments/README.md"
)


def relax(x, order, rate, first, final):
    conditions = jf.initial(first, 0.0)
    return jf.solve(jf.LinearProblem(order, rate, rate * final, conditions, length=x.max()))


def clearance(x, order, rate):
    return relax(x, order, rate, 9.0, 0.0)


def stress(x, order, tau, first, final):
    return relax(x, order, tau**-order, first, final)


def ringing(x, order, tau, final):
    return relax(x, order, tau**-order, 0.0, final)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "model", "reference", "bounds", "rms", "autocorrelation"),
    [
        (
            datasets.diazepam,
            clearance,
            {"order": (0.628520, 0.0396), "rate": (14.2811, 1.00)},
            {"order": (0.1, 1.0), "rate": (0, None)},
            0.145244,
            0.69,  # within each of the subjects, who are stacked in x
        ),
        (
            datasets.relaxation,
            stress,
            {
                "order": (0.592022, 0.00487),
                "tau": (2.05289, 0.0551),
                "first": (776.081, 6.12),
                "final": (82.9862, 1.01),
            },
            {"order": (0.1, 1.0), "tau": (1e-2, 1e3)},
            6.9795,
            0.95,
        ),
        (
            datasets.creep,
            ringing,
            {"order": (1.859805, 0.00786), "tau": (0.0085157, 5.25e-5), "final": (6.28697, 0.0624)},
            {"order": (0.1, 2.0), "tau": (1e-3, 1)},
            0.711004,
            0.97,
        ),
    ],
)
def test_the_reference_fit_from_starts_five_times_off(
    load, model, reference, bounds, rms, autocorrelation
):
    (x, y), (values, errors) = load(), np.transpose(list(reference.values()))
    fit = jax.jit(
        lambda start: jf.fit(model, x, y, dict(zip(reference, start, strict=True)), bounds=bounds)
    )
    for factors in itertools.product((0.2, 5), repeat=len(values)):
        start = values * factors
        start[0] = min(start[0], 0.95 * bounds["order"][1])
        result = fit(start)
        assert result.status == jf.Status.OK, factors
        np.testing.assert_allclose([result.params[name] for name in reference], values, rtol=1e-3)
    np.testing.assert_allclose([result.stderr[name] for name in reference], errors, rtol=0.02)
    assert result.rms == pytest.approx(rms, rel=1e-4)
    assert "autocorrelated" in result.summary()
    assert result.autocorrelation == pytest.approx(autocorrelation, abs=0.01)


def test_a_batterys_spectrum():
    result = jf.fit(battery.spectrum, *datasets.battery_spectrum(), battery.INIT)
    reference = {"r0": 20.7349, "coil": 2.54629e-4, "r1": 7.50282, "tau": 1.95659e-3}
    reference |= {"a": 0.686658, "q": 2.65289, "b": 0.531422}
    assert jax.tree.map(float, result.params) == pytest.approx(reference, rel=1e-4)
    assert [result.stderr["a"], result.stderr["b"]] == pytest.approx([0.0252, 0.00372], rel=0.01)


def test_a_batterys_pulses():
    seconds, amperes, volts = datasets.battery_pulses()

    def voltage(seconds, rest, r, q, b):
        return rest + jf.respond(lambda s: r + q / s**b, seconds, amperes).values

    result = jf.fit(voltage, seconds, volts, {"rest": 3.6, "r": 0.02, "q": 0.003, "b": 0.6})
    reference = {"rest": 3.662935, "r": 0.0279684, "q": 0.00225201, "b": 0.540694}
    assert jax.tree.map(float, result.params) == pytest.approx(reference, rel=1e-4)
    assert result.rms == pytest.approx(2.304e-3, rel=1e-3)
