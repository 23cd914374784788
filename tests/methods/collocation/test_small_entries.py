"""Entries that are 0 but for rounding, and entries that are small in their own units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfrac as jf
from tests import oracles

pytestmark = pytest.mark.slow


def second_difference(u):
    return jnp.diff(u, 2, prepend=0.0, append=0.0)


def heat(points, rate, order=0.5, waves=2, **options):
    """The solution from a sine, and its first entry's true value at 1."""
    angle = waves * np.pi / (points + 1)
    start = np.sin(angle * np.arange(1, points + 1))
    problem = jf.NonlinearProblem(
        order, lambda x, u: rate * second_difference(u), jf.initial(start), **options
    )
    decay = oracles.relaxation(1, order, rate * (2 - 2 * np.cos(angle)))[0]
    return jf.solve(problem), start[0] * decay


@pytest.mark.parametrize("order", [0.5, 0.2])
def test_a_node_of_a_wave_costs_no_cells_in_float32(order):
    with jax.enable_x64(False):
        solution, exact = heat(19, 400.0, order)
        without_node, _ = heat(19, 400.0, order, waves=3)
        assert solution(1.0)[0] == pytest.approx(exact, rel=1e-4)
        assert solution.cells <= without_node.cells + 4


def test_a_node_of_a_wave_causes_no_warning_in_a_long_field():
    solution, exact = heat(999, 1e6, bandwidth=1)
    assert solution(1.0)[0] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("method", [None, jf.Graded(nodes=40)], ids=["default", "graded"])
def test_entries_that_cancel_cost_no_cells_in_a_two_point_problem(method):
    shape = np.sin(np.pi / 4 * np.arange(1, 8))
    problem = jf.NonlinearProblem(
        2.0, lambda x, u: -second_difference(u), jf.dirichlet(0 * shape, shape)
    )
    solution, root = jf.solve(problem, method), (2 - 2**0.5) ** 0.5
    np.testing.assert_allclose(solution(0.5), shape * np.sinh(root / 2) / np.sinh(root), atol=1e-10)
    assert solution.cells < 8


def test_a_small_entry_beside_a_large_field_keeps_its_digits():
    def rhs(x, u):
        return jnp.append(10 * second_difference(u[:-1]), -3000 * u[-1])

    start, x = np.append(np.sin(np.pi * np.arange(1, 61) / 61), 1e-15), np.array([1e-7, 1.0])
    solution = jf.solve(jf.NonlinearProblem(0.5, rhs, jf.initial(start), bandwidth=1))
    np.testing.assert_allclose(solution(x)[:, -1], 1e-15 * oracles.relaxation(x, 0.5, 3000), 1e-8)
