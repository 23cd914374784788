"""The engine's parts, each on a task of its own with a known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxfrac._methods.collocation.integrals import integrate
from jaxfrac._methods.collocation.stepping import Stepper, Verdict
from scipy.linalg import expm
from scipy.special import gamma, lambertw

import jaxfrac as jf
from jaxfrac._kernels.linalg import orthonormalising
from jaxfrac._kernels.polynomials import Nodes
from jaxfrac._methods.collocation import estimate, jacobians, newton, shooting
from jaxfrac._methods.collocation.mesh import Cell, graded_mesh
from jaxfrac._tracing.scans import scan_forward

YES = jnp.ones((), bool)


def posed_with(rhs, start, order=0.6, **options):
    problem = jf.NonlinearProblem(order, rhs, jf.initial(start, 0 * start), **options)
    plan, posed = jf.Adaptive()._pose(problem, np.True_)
    return plan, jax.tree.map(jnp.asarray, posed)


def cell_of(start, width):
    return Cell(jnp.array(start), jnp.array(width), jnp.array(start == 0), jnp.int32(0))


@pytest.mark.parametrize("order", [0.25, 1.0, 1.6])
def test_the_memory_and_a_cells_own_matrix_add_up_to_the_integral_of_a_power(order):
    plan, posed = posed_with(lambda x, y: y, 2.0, order)

    @jax.jit
    def march(posed):
        integrals = plan.integrals(posed)

        def step(memory, edges):
            cell = Cell(edges[0], edges[1] - edges[0], edges[0] == 0, jnp.int32(0))
            x = cell.start + integrals.offsets(cell)
            z = x[None] ** order
            y = integrals.recall(memory, cell)[0] + integrate(integrals.own_matrix(cell), z)
            return integrals.absorb(memory, cell, z, edges[1]), (x, y[0, 0])

        ends = np.geomspace(1e-6, 1, 20)
        cells = np.stack([np.append(0, ends[:-1]), ends], axis=1)
        return jax.lax.scan(step, integrals.begin(posed.initial), cells)[1]

    x, y = march(posed)
    exact = 2 + gamma(order + 1) / gamma(2 * order + 1) * x ** (2 * order)
    np.testing.assert_allclose(y, exact, atol=1e-13, rtol=0)


def find_root(method, fn, start, **options):
    def linearise(iterate):
        return jax.grad(fn)(iterate.u.sum()), jnp.ones(1)

    def full_step(slope, trial, _):
        u = trial.u - fn(trial.u) / slope
        return slope, trial, newton.Iterate(u, u)

    u = jnp.full((1, 1, 1), start)
    root = method(linearise, full_step, newton.Iterate(u, u), jnp.array(1e-15), **options)
    return root.iterate.u.item(), bool(root.converged)


def test_plain_newton_finds_lamberts_function():
    found = find_root(newton.plain_newton, lambda w: w * jnp.exp(w) - 1, 0.5, most_steps=9)
    assert found == (pytest.approx(lambertw(1).real, rel=1e-14), True)


def test_only_the_damped_one_finds_the_root_of_arctan_from_afar():
    assert not find_root(newton.plain_newton, jnp.arctan, 5.0, most_steps=9)[1]
    root, converged = find_root(newton.damped_newton, jnp.arctan, 5.0, wanted=YES)
    assert converged
    assert abs(root) < 1e-14


def test_neither_claims_a_root_that_is_not_there():
    assert not find_root(newton.plain_newton, lambda w: w**2 + 1, 0.7, most_steps=20)[1]
    assert not find_root(newton.damped_newton, lambda w: w**2 + 1, 0.7, wanted=YES)[1]


def controlled(excess_of, breaks=(0.0, 1.0)):
    """The cells that the controller keeps, and how many it tries, for a model of the error."""
    equation, breaks = posed_with(lambda x, y: y, 1.0)[1].equation, jnp.array(breaks)

    @jax.jit
    def attempt(stepper):
        cell, end = stepper.propose(equation, breaks)
        verdict = Verdict.of(YES, excess_of(cell.start, end), jnp.ones(()), jnp.zeros(()), YES)
        return cell, end, *stepper.decide(cell, end, verdict, equation, breaks, jnp.array(4.0), 12)

    stepper, kept = Stepper.at_start(), []
    for tries in range(1, 500):
        cell, end, keeps, stepper = attempt(stepper)
        kept += [(cell.start, end, cell.is_mapped)] * int(keeps)
        if keeps and end == 1:
            return *np.array(kept).T, tries
    pytest.fail("It never reached the end.")


def test_the_controller_settles_near_the_widest_cell_that_passes_and_stops_at_breaks():
    starts, ends, is_mapped, tries = controlled(lambda a, b: ((b - a) / 0.02) ** 8, (0, 0.4, 1.0))
    assert np.max(ends - starts) <= 0.02
    assert 50 <= len(starts) <= tries < 80
    assert starts[is_mapped == 1].tolist() == [0, 0.4]


def test_it_finds_a_jump_by_bisection_and_maps_the_cell_there():
    starts, _, is_mapped, _ = controlled(lambda a, b: 1e9 * ((a < 0.3141) & (b > 0.3141)))
    assert starts[is_mapped == 1][-1] == pytest.approx(0.3141, abs=1e-14)


def test_stabilised_shooting_keeps_a_solution_under_a_mode_that_grows_by_1e43():
    """y″ = 10⁴·y from y(0) = 1 to y(1) = 0, where a column is (y, y′/100)."""
    advance, columns = expm(5 * np.array([[0, 1.0], [1, 0]])), np.eye(2)
    mixings, kept = [], []
    for _ in range(20):
        columns = columns @ advance
        mixing = np.array(orthonormalising(jnp.array(columns), 1))
        mixings.append(mixing), kept.append(columns)
        columns = mixing @ columns[1:] + [[1], [0]] * columns
    weights = jnp.array([[-columns[0, 0] / columns[1, 0]]])
    stored = (jnp.array(mixings), jnp.array(kept))
    y = shooting.carry_back(weights, *stored, jnp.int32(20), scan_forward)[:, 0, 0]
    x = np.arange(1, 21) / 20
    np.testing.assert_allclose(y[:-1], (np.sinh(100 * (1 - x)) / np.sinh(100))[:-1], rtol=1e-9)


@pytest.mark.parametrize("bandwidth", [None, 1, 2])
def test_a_large_cells_iteration_inverts_its_matrix_and_the_transpose(bandwidth):
    rng = np.random.default_rng(0)
    coupling = np.triu(np.tril(rng.normal(size=(35, 35)), 1), -1) * 30 - 100 * np.eye(35)
    plan, posed = posed_with(lambda x, y: coupling @ y, np.ones(35), bandwidth=bandwidth)
    side = rng.normal(size=(35, plan.nodes.count))

    @jax.jit
    def solve(posed):
        integrals, cell = plan.integrals(posed), cell_of(0.5, 0.1)
        points, own = (
            posed.equation.points(cell, integrals.offsets(cell)),
            integrals.own_matrix(cell),
        )
        jacobian = jacobians.linearise(posed.equation, points, jnp.ones((1, *side.shape)), True)
        inverse = jacobians.invert(jacobian, own, jnp.ones(35), True)
        return own[0, 0], inverse.solve(side), inverse.solve_transposed(side)

    own, solved, transposed = solve(posed)
    matrix = np.eye(side.size) - np.kron(coupling, own)
    np.testing.assert_allclose(matrix @ solved.ravel(), side.ravel(), atol=1e-9)
    np.testing.assert_allclose(matrix.T @ transposed.ravel(), side.ravel(), atol=1e-9)


def test_the_defect_is_nothing_for_a_low_polynomial_and_sees_a_step_before_the_first_node():
    nodes, cell = Nodes(12, is_radau=True), cell_of(0.5, 0.1)
    z = jnp.array(1 + nodes.t[None] ** 3)
    smooth, stepped = (
        estimate.truncation_defect(nodes, cell, z, jnp.array([k]))[0] for k in (1, 0)
    )
    assert np.abs(smooth).max() < 1e-13
    assert stepped[0] @ nodes.weights == pytest.approx(nodes.t[0])


def test_a_graded_mesh_fills_each_segment_and_finds_its_points():
    mesh = graded_mesh(2, 2, jnp.array([0, 0.5, 1.0]), jnp.ones(()))
    np.testing.assert_allclose(mesh.cells.start * 64, [0, 1, 4, 16, 32, 33, 36, 48])
    assert mesh.locate(jnp.array([0, 0.25, 0.26, 1])).tolist() == [0, 2, 3, 7]
