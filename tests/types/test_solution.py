import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles


@pytest.fixture(
    scope="module", params=[jf.Adaptive(), jf.Graded(), jf.CardinalSplines(5, 16)], ids=repr
)
def cubic(request):
    def g(x):
        return oracles.power_derivative(3, 1.5, x) + x**3

    return jf.solve(jf.LinearProblem(1.5, 1, g, jf.dirichlet(0, 0.027), length=0.3), request.param)


def test_values_take_the_shape_of_x_and_are_nan_outside(cubic):
    x = np.array([[0, 0.2, 0.1 + 0.2], [-1e-6, 0.300001, np.nan]])
    np.testing.assert_allclose(cubic(x), [x[0] ** 3, [np.nan] * 3], atol=1e-12)


@pytest.mark.parametrize("order", [0, 0.4, 1, 1.2, 1.5])
def test_every_derivative_up_to_the_order(cubic, order):
    x = np.linspace(0, 0.3, 7)
    np.testing.assert_allclose(
        cubic.derivative(x, order), oracles.power_derivative(3, order, x), atol=1e-9
    )


def test_a_derivative_above_the_order_is_refused(cubic):
    with pytest.raises(ValueError, match="order=1.7 is out of range"):
        cubic.derivative(0.1, 1.7)


def test_jax_differentiates_a_solution_in_x(cubic):
    assert jax.grad(cubic)(0.3) == pytest.approx(0.27, abs=1e-9)


def test_a_stacked_solution_puts_its_batch_axis_in_front(cubic):
    pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), cubic)
    np.testing.assert_allclose(pair([0.1, 0.2, 0.3]), [[0.001, 0.008, 0.027]] * 2, atol=1e-12)
    assert repr(pair) == "Solution(batch=(2,), 2 OK)"


def test_a_good_solution_says_so(cubic):
    assert cubic.ok
    assert cubic.residual < 1e-12
    assert np.isnan(cubic.failed_at)
    assert "status=OK" in repr(cubic)


@pytest.mark.parametrize("order", [0, 0.4, 1])
def test_integrals(cubic, order):
    x = np.linspace(0, 0.3, 7)
    exact = oracles.power_derivative(3, -order, x)
    np.testing.assert_allclose(cubic.integral(x, order), exact, atol=1e-11)


def test_derivatives_on_many_cells_satisfy_the_equation():
    solution = jf.solve(jf.LinearProblem(1.9, 400, 0, jf.initial(1, 0), length=3))
    x = np.linspace(0.01, 3, 7)
    derivative = [-400 * t**0.9 * float(oracles.mittag_leffler(-400 * t**1.9, 1.9, 1.9)) for t in x]
    assert solution.cells > 3
    assert oracles.error(solution.derivative(x), derivative) < 1e-8
    assert oracles.error(solution.derivative(x, 1.9), -400 * oracles.relaxation(x, 1.9, 400)) < 1e-8


def test_the_plot_of_a_system_names_its_components():
    def rhs(x, y):
        return {"prey": -y["prey"], "fox": y["prey"]}

    problem = jf.NonlinearProblem(1, rhs, jf.initial({"prey": 1, "fox": 0}))
    axes = jf.solve(problem, jf.Graded(cells=1)).plot()
    plt.close(axes.figure)
    assert axes.get_legend_handles_labels()[1] == ["fox", "prey"]
    x, y = axes.lines[1].get_data()
    np.testing.assert_allclose(y, np.exp(-x))


def test_many_points_are_evaluated_in_blocks_with_their_derivatives():
    x = np.linspace(0.01, 1, 10_001)
    solution = jf.solve(jf.LinearProblem(1.0, 50.0, 0.0, jf.initial(1.0)))
    np.testing.assert_allclose(solution(x), np.exp(-50 * x), atol=1e-10)
    derivatives = jax.grad(lambda x: solution(x).sum())(x)
    np.testing.assert_allclose(derivatives, -50 * np.exp(-50 * x), atol=1e-6)
