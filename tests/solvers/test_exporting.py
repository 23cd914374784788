"""A serialised export is stored data: what formats 1 and 2 wrote must keep opening."""

import pathlib
import zlib

import jax
import numpy as np
import pytest

import jaxfrac as jf
from jaxfrac._solvers import exporting


def decay(rate, method):
    return jf.solve(jf.LinearProblem(1.0, rate, 0, jf.initial(1)), method)


def open_export(name):
    stored = zlib.decompress((pathlib.Path(__file__).parent / name).read_bytes())
    return jax.export.deserialize(bytearray(stored))


@pytest.mark.parametrize(
    "method", [jf.Adaptive(), jf.FixedSteps(2000), jf.CardinalSplines(8, 16)], ids=repr
)
def test_a_returned_solution_survives_serialisation(method):
    stored = jax.export.export(jax.jit(lambda rate: decay(rate, method)))(1.0).serialize()
    solution = jax.export.deserialize(stored).call(2.0)
    assert solution.ok
    assert solution(1.0) == pytest.approx(np.exp(-2))


def test_format_1_keeps_its_layout():
    """If this fails, raise FORMAT and migrate in `_read`. Do not change these names."""
    solution = jax.eval_shape(lambda: decay(1.0, jf.Graded()))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(solution)]
    assert "".join(paths) == (
        ".status.residual.error_estimate.cells.reliable_until._curve.order._curve.length"
        "._curve.unit._curve.mesh.cells.start._curve.mesh.cells.width._curve.mesh.cells.is_mapped"
        "._curve.mesh.cells.segment._curve.mesh.count._curve.mesh.breaks._curve.mesh.end._curve.q"
        "._curve.z._curve.series._curve.initial._curve.is_stiff._start._has_values._stopped_at"
        "._cause"
    )
    stored = (
        b'{"format": 1, "static": {"y": {"dict": [["u", {"shape": [3]}]]}, "is_complex": true}}'
    )
    structure = exporting._read(stored)
    assert (structure.shapes, structure.size) == (((3,),), 6)
    assert exporting._write(structure) == stored.replace(b'"format": 1', b'"format": 3')


def test_an_export_stored_in_format_1_opens_whole():
    """Release 0.2.0 wrote it, from u′ = -rate·u and v″ = -v, with a dose of 1 in u at 0.5."""
    solution = open_export("format_1.zlib").call(2.0)
    assert (solution.ok, solution.reliable_until) == (True, 1)
    assert solution(1.0) == pytest.approx({"u": np.exp(-2) + np.exp(-1), "v": np.cos(1)})
    assert (solution.event_times, solution.end) == ((), 1)
    assert solution.integral(1.0)["v"] == pytest.approx(np.sin(1))


def test_an_export_stored_in_format_2_opens_whole():
    """Release 0.2.0 wrote it, from a function of g and a method that returns two solutions.

    The first is a constant of the program, which keeps the file small. Its operator has the symbol
    s + 1, with f = 3 and y(0) = 1, so y = 1/4 + 3/4·exp(-4x) until an event stops it at y = 1/2.
    The second solves D^½ y = g from y(0) = 1 by the method, so y = 1 + 2g·√(x/π) at each step.
    """
    stopped, stepped = open_export("format_2.zlib").call(3.0, jf.FixedSteps(4))
    end = np.log(3) / 4
    assert (stopped.ok, stopped.end) == (True, pytest.approx(end))
    np.testing.assert_allclose(stopped.event_times, [[end, np.nan]])
    x = np.array([0.0, 0.1, 0.25])
    np.testing.assert_allclose(stopped(x), 1 / 4 + 3 / 4 * np.exp(-4 * x))
    assert stopped.integral(0.25) == pytest.approx(1 / 16 + 3 / 16 * (1 - np.exp(-1)))

    x = np.linspace(0, 1, 5)
    exact = 1 + 6 * np.sqrt(x / np.pi)
    assert (stepped.ok, stepped.cells, stepped.event_times) == (True, 4, ())
    np.testing.assert_allclose(stepped(x), exact)
    assert stepped.integral(1.0) == pytest.approx(np.trapezoid(exact, x))


def test_format_2_adds_the_times_of_events_and_an_operators_curve():
    def run(level):
        events = [jf.Event(lambda x, y: y - level, stop=True, max_count=2)]
        return jf.solve(
            jf.LinearProblem(jf.Operator(lambda s: s), 1.0, 0, jf.initial(1), events=events)
        )

    solution = jax.export.deserialize(jax.export.export(jax.jit(run))(0.9).serialize()).call(0.5)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(solution)]
    assert paths[-2:] == ["._cause", "._event_times[0]"]
    np.testing.assert_allclose(solution.event_times, [[np.log(2), np.nan]])
    assert solution(0.5) == pytest.approx(np.exp(-0.5))


def test_format_3_adds_stiff_and_leaves_the_default_method_as_it_was_stored():
    stored = b'{"format": 2, "static": [["tol"], [["max_cells", null], ["on_inaccurate", "keep"]]]}'
    assert exporting._read(stored) == jax.tree.structure(jf.Adaptive()).node_data()[1]
    method = jf.Adaptive(1e-8, stiff=False)
    exported = jax.export.export(jax.jit(decay))(1.0, method).serialize()
    assert jax.export.deserialize(exported).call(2.0, method)(1.0) == pytest.approx(np.exp(-2))


def test_format_3_adds_a_two_sided_problem_and_its_curve():
    def exit_time(order):
        return jf.LinearProblem(jf.TwoSided.riesz(order), 0.0, -1.0, jf.dirichlet(0, 0))

    run = jax.jit(lambda problem: jf.solve(problem, jf.Adaptive(max_cells=218)))
    stored = jax.export.export(run)(exit_time(1.5)).serialize()
    solution = jax.export.deserialize(stored).call(exit_time(1.0))
    assert (solution(0.1), solution.integral(1.0)) == pytest.approx((0.3, np.pi / 8))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(solution._curve)]
    assert "".join(paths) == (
        ".order.length.v.count.ends.first.ends.last.ends.a.ends.b.transformation.uniform"
        ".transformation.near.transformation.far.transformation.shift.has_finite_slope.lowest"
    )


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade jaxfrac"):
        exporting._read(b'{"format": 4, "static": []}')
