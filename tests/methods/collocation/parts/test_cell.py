"""One cell: the linear solvers, and a whole step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import jaxfrac as jf
from jaxfrac._methods.collocation.cell import linear_solvers, roots
from jaxfrac._methods.collocation.cell.jacobians import Dense, newton_product
from jaxfrac._methods.collocation.cell.step import Step
from jaxfrac._methods.collocation.engine import solve_by_collocation
from jaxfrac._methods.method import Tolerances
from jaxfrac._methods.posing.mass import Mass
from tests.methods.collocation.parts.posed import YES, cell_of, posed_with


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
        root = find_root(step.system(step.history.terms), linear_solvers.Direct(), start)
        return step.points.x, step.y(root.iterate.unknowns)[0]

    x, y = solve(posed)
    np.testing.assert_allclose(y, 1 / (1 + np.exp(-x)), rtol=1e-10)


class Explicit(NamedTuple):
    """An inverse that the engine has never heard of."""

    matrix: jax.Array

    def solve(self, b, tol=None, atol=0.0):
        return (b.reshape(-1, len(self.matrix)) @ self.matrix.T).reshape(b.shape)

    def solve_transposed(self, b):
        return Explicit(self.matrix.T).solve(b)


@dataclasses.dataclass(frozen=True)
class ByProducts:
    """A linear solver that uses nothing of the Jacobian but its protocol."""

    reuses, newton_tol = False, None

    def linearise(self, equation, points, u, earlier=None):
        return Dense.of(equation, points, u)

    def invert(self, jacobian, local, sizes, earlier=None):
        units = jnp.eye(len(sizes) * local.shape[-1]).reshape(-1, len(sizes), local.shape[-1])
        columns = newton_product(jacobian, local, units).reshape(len(units), -1)
        return Explicit(jnp.linalg.inv(columns.T))


class Doubled(Mass):
    def times(self, z):
        return 2 * z

    def matrix(self, entries):
        return 2 * np.eye(entries)


@pytest.mark.parametrize("solver", [linear_solvers.Direct(), ByProducts()])
def test_the_engine_takes_another_mass_matrix_and_another_linear_solver(solver):
    """2·D^½ y = -6y has y = erfcx(3√x)."""
    plan, posed = posed_with(lambda x, y: -6 * y, 1.0, 0.5)
    plan = dataclasses.replace(plan, linear_solver=solver)
    posed = posed._replace(equation=posed.equation._replace(mass=Doubled()))
    solution = solve_by_collocation(plan, posed, Tolerances(np.float64(1e-10), np.float64(1e-9)))
    assert solution.status == jf.Status.OK
    assert solution(1.0) == pytest.approx(erfcx(3.0), rel=1e-9)
