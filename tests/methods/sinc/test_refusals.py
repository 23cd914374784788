"""What a two-sided problem cannot have is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf

SKEWED, ZERO = jf.TwoSided(1.5, 0.8, 0.2), jf.dirichlet(0.0, 0.0)


def problem(order=SKEWED, conditions=ZERO, **options):
    return jf.NonlinearProblem(order, lambda x, y, *_: y - 1, conditions, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": jf.TwoSided(1.0)}, "order must be above 1 .* use TwoSided.riesz"),
        ({"order": jf.TwoSided(2.5)}, "order must be above 1 and at most 2"),
        ({"order": jf.TwoSided.riesz(0.0)}, "order must be above 0"),
        ({"order": jf.TwoSided.riesz(np.nan)}, "order must be above 0"),
        ({"order": jf.TwoSided(1.5, -0.1)}, "left must be finite and at least 0"),
        ({"order": jf.TwoSided(1.5, right=np.inf)}, "right must be finite"),
        ({"order": jf.TwoSided(1.5, 0, 0)}, "left and right are both 0"),
        ({"order": jf.TwoSided([1.5, 1.6]), "conditions": jf.dirichlet([0] * 3, 0)}, "one shape"),
        ({"conditions": jf.initial(0.0, 1.0)}, "must be the two end values"),
        ({"conditions": jf.initial(0.0)}, "must be the two end values"),
        ({"conditions": [ZERO[0], jf.Condition(0, right=(0, 1))]}, "must be the two end values"),
        ({"conditions": [ZERO[0], jf.Condition(0, inner=[(0.5, 0, 1)])]}, "two end values"),
        ({"conditions": [ZERO[0], jf.Condition(1, right=(0,))]}, "one has no weight|too few"),
        ({"conditions": jf.dirichlet(np.zeros(34), 0)}, "past the limit of 33"),
        ({"lower_orders": [0.5]}, r"lower_orders, \(0.5,\), must each be 0, or 1 if"),
        ({"order": jf.TwoSided.riesz(1.0), "lower_orders": [1]}, "1 if the order is above 1"),
        ({"delays": [0.1]}, "TwoSided derivative together with delays"),
        ({"jumps": [(0.5, 1.0)]}, "TwoSided derivative together with jumps"),
        ({"events": [jf.Event(lambda x, y: y)]}, "TwoSided derivative together with events"),
        ({"noise": jf.Noise(1.0, increments=np.ones(4))}, "together with noise"),
        ({"breaks": [0.5]}, "together with breaks.*Grid"),
        ({"mass": 2.0}, "together with mass"),
        ({"preconditioner": lambda weight, r: r}, "together with a preconditioner"),
    ],
)
def test_a_bad_problem(options, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(problem(**options))


def test_other_entry_points_and_forms():
    with pytest.raises(ValueError, match="max_cells=64 is too few"):
        jf.solve(problem(), jf.Adaptive(max_cells=64))
    with pytest.raises(ValueError, match="Graded cannot take a TwoSided"):
        jf.adapt(problem())
    with pytest.raises(ValueError, match="Stepper cannot take a TwoSided"):
        jf.Stepper(SKEWED, lambda x, y: y, 0.1)
    with pytest.raises(TypeError, match="one TwoSided for the whole system"):
        problem([SKEWED, SKEWED])
    with pytest.raises(ValueError, match="left has shape .* must be one number"):
        jf.LinearProblem(jf.TwoSided(1.5, [0.5, 1.0]), 0.0, 1.0, ZERO)


def test_data_that_are_not_finite_are_named():
    with pytest.raises(ValueError, match=r"g is not finite at x = 0\.7"):
        jf.solve(jf.LinearProblem(SKEWED, 0.0, lambda x: jnp.sqrt(0.7 - x), ZERO))


@pytest.mark.slow
def test_a_traced_order_out_of_range_is_invalid_with_a_zero_gradient():
    def middle(order):
        solution = jf.solve(problem(jf.TwoSided(order)), jf.Adaptive(max_cells=218))
        return solution(0.5), solution.status

    (y, status), slope = jax.jit(jax.value_and_grad(middle, has_aux=True))(0.9)
    assert (np.isnan(y), status, slope) == (True, jf.Status.INVALID, 0)
