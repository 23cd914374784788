"""One cell: Newton's method, the linear solvers, and a whole step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

from jaxfrac._kernels import newton
from jaxfrac._methods.collocation.cell import linear_solvers, roots
from jaxfrac._methods.collocation.cell.step import Step
from tests.methods.collocation.parts.posed import YES, cell_of, posed_with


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
    found = find_root(newton.plain_newton, lambda w: w * jnp.exp(w) - 1, 0.5, max_steps=9)
    assert found == (pytest.approx(lambertw(1).real, rel=1e-14), True)


def test_only_the_damped_one_finds_the_root_of_arctan_from_afar():
    assert not find_root(newton.plain_newton, jnp.arctan, 5.0, max_steps=9)[1]
    root, converged = find_root(newton.damped_newton, jnp.arctan, 5.0, is_active=YES)
    assert converged
    assert abs(root) < 1e-14


def test_neither_claims_a_root_that_is_not_there():
    assert not find_root(newton.plain_newton, lambda w: w**2 + 1, 0.7, max_steps=20)[1]
    assert not find_root(newton.damped_newton, lambda w: w**2 + 1, 0.7, is_active=YES)[1]


@pytest.mark.parametrize("bandwidth", [None, 1, 2])
def test_a_large_cells_iteration_inverts_its_matrix_and_the_transpose(bandwidth):
    rng = np.random.default_rng(0)
    coupling = np.triu(np.tril(rng.normal(size=(35, 35)), 1), -1) * 30 - 100 * np.eye(35)
    plan, posed = posed_with(lambda x, y: coupling @ y, np.ones(35), bandwidth=bandwidth)
    b = rng.normal(size=(35, plan.nodes.count))

    @jax.jit
    def solve(posed):
        kernel, cell = plan.kernel(posed), cell_of(0.5, 0.1)
        points = cell.points(posed.equation, kernel.offsets(cell))
        local = kernel.local_matrix(cell)
        jacobian = plan.linear_solver.linearise(posed.equation, points, jnp.ones((1, *b.shape)))
        inverse = plan.linear_solver.invert(jacobian, local, jnp.ones(35))
        return local[0, 0], inverse.solve(b), inverse.solve_transposed(b)

    local, solved, transposed = solve(posed)
    matrix = np.eye(b.size) - np.kron(coupling, local)
    np.testing.assert_allclose(matrix @ solved.ravel(), b.ravel(), atol=1e-9)
    np.testing.assert_allclose(matrix.T @ transposed.ravel(), b.ravel(), atol=1e-9)


@pytest.mark.parametrize("find_root", [roots.nearby_root, roots.distant_root])
def test_one_step_solves_the_logistic_equation(find_root):
    plan, posed = posed_with(lambda x, y: y * (1 - y), 0.5, 1.0)

    @jax.jit
    def solve(posed):
        kernel = plan.kernel(posed)
        step = Step.onto(cell_of(0.0, 1.0), posed.equation, kernel, kernel.begin(posed.initial))
        start = roots.RootSearch(step.history.terms, jnp.ones(1), jnp.array(1e-15), YES, YES)
        root = find_root(step.system(step.history.terms), linear_solvers.DIRECT, start)
        return step.points.x, step.y(root.iterate.unknowns)[0]

    x, y = solve(posed)
    np.testing.assert_allclose(y, 1 / (1 + np.exp(-x)), rtol=1e-10)
