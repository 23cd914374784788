"""A plain fit solves its model speculatively, by a shortcut, for as long as that is accurate."""

import jax
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac._tracing.calls import SpeculativeTag, equations_within, is_tagged
from jaxfrac._tracing.speculation import speculating
from tests import oracles

pytestmark = pytest.mark.slow

X = np.geomspace(1e-9, 1, 30)


def relaxing(x, order, log_rate):
    return jf.solve(jf.LinearProblem(order, 10**log_rate, 0.0, jf.initial(1.0)))(x)


def is_speculative(fn):
    equations = equations_within(jax.make_jaxpr(lambda: fn(X, 0.5, 1.0))())
    return any(is_tagged(one, SpeculativeTag) for one in equations)


@pytest.mark.parametrize("log_rate", [0.5, 5.0], ids=["mild", "too stiff for one cell"])
def test_a_fit_has_all_its_digits_either_way(log_rate):
    y = jf.mittag_leffler(-(10**log_rate) * X**0.7, 0.7)
    result = jf.fit(relaxing, X, y, {"order": 0.8, "log_rate": 1.0}, bounds={"order": (0.3, 1)})
    assert result.status == jf.Status.OK
    assert [*result.params.values()] == pytest.approx([0.7, log_rate], abs=1e-8)
    assert oracles.error(result.predict(X), y) < 1e-10


@pytest.mark.parametrize("log_rate", [0.5, 4.0], ids=["mild", "stiff"])
def test_a_nonlinear_fit_has_all_its_digits_either_way(log_rate):
    def model(x, order, log_rate):
        problem = jf.NonlinearProblem(order, lambda x, y: -(10**log_rate) * y, jf.initial(1.0))
        return jf.solve(problem)(x)

    with speculating(True):
        assert is_speculative(model)
    y = jf.mittag_leffler(-(10**log_rate) * X**0.7, 0.7)
    result = jf.fit(model, X, y, {"order": 0.8, "log_rate": 0.0}, bounds={"order": (0.3, 1)})
    assert result.status == jf.Status.OK
    assert [*result.params.values()] == pytest.approx([0.7, log_rate], abs=1e-8)


def test_a_jitted_model_serves_no_speculative_trace_to_another_caller():
    model = jax.jit(relaxing)
    with speculating(True):
        assert is_speculative(model)
    assert not is_speculative(model)


def test_a_solve_whose_status_is_hidden_in_a_jit_is_never_speculative():
    y = jf.mittag_leffler(-1e5 * X**0.7, 0.7)
    init = {"order": 0.7, "log_rate": 5.0}
    result = jf.fit(jax.jit(relaxing), X, y, init, bounds={"order": (0.3, 1)})
    assert result.rms < 1e-10
