"""The controllers, on models of the error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfrac._methods.collocation.control.controller import ErrorTest, FixedEdges, MarchContext
from jaxfrac._methods.collocation.control.predictive import Predictive
from jaxfrac._methods.collocation.drivers.march import Attempt, march
from jaxfrac._methods.collocation.mesh import Cell, empty_mesh
from jaxfrac._types.status import Cause
from tests.methods.collocation.parts.posed import YES, posed_with


def controlled(ratio_of, breaks=(0.0, 1.0), controller=None, mesh=None):
    """A march that solves nothing, and counts its step attempts."""
    plan, posed = posed_with(lambda x, y: y, 1.0, 1.0)
    mesh = mesh or empty_mesh(300, jnp.array(breaks), posed.end)

    def attempt_cell(proposal, run):
        cell = proposal.cell
        ratio = ratio_of(cell.start, cell.start + cell.width)
        test = ErrorTest.of(YES, ratio, jnp.ones(()), jnp.zeros(()), YES)
        return Attempt(test, run.state + 1, (), lambda _: run.state + 1)

    def run():
        context = MarchContext(posed.equation, plan.kernel(posed), mesh)
        return march(attempt_cell, jnp.int32(0), (), controller or Predictive(), context, YES)

    end = jax.device_get(jax.jit(run)())
    return Cell(*(leaf[: end.mesh.count] for leaf in end.mesh.cells)), end


def test_it_settles_near_the_widest_cell_that_passes_and_stops_at_breaks():
    cells, end = controlled(lambda a, b: ((b - a) / 0.02) ** 8, (0, 0.4, 1.0))
    assert np.max(cells.width) <= 0.02
    assert 50 <= len(cells.start) <= end.state < 80
    assert cells.start[cells.is_mapped].tolist() == [0, 0.4]


def test_it_finds_a_jump_by_bisection_and_maps_the_cell_there():
    cells, _ = controlled(lambda a, b: 1e9 * ((a < 0.3141) & (b > 0.3141)))
    assert cells.start[cells.is_mapped][-1] == pytest.approx(0.3141, abs=1e-14)


def test_fixed_edges_accept_any_cell_that_is_solved_and_stop_at_the_first_that_is_not():
    edges = FixedEdges(2, 2)
    mesh = edges.mesh(jnp.array([0, 0.5, 1.0]), jnp.ones(()))
    cells, end = controlled(lambda a, b: jnp.where(a > 0.7, jnp.nan, 1e9), None, edges, mesh)
    np.testing.assert_allclose(cells.start * 64, [0, 1, 4, 16, 32, 33, 36])
    assert (end.cause, end.stopped_at) == (Cause.STALLED, 0.75)
    assert mesh.locate(jnp.array([0, 0.25, 0.26, 1])).tolist() == [0, 2, 3, 7]
