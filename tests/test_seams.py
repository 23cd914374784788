"""jaxfrac inside other JAX programs."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxfrac as jf
from tests import oracles, processes

RATES = np.array([0.5, 1.0])


def default(rate):
    return jf.solve(jf.NonlinearProblem(1.0, lambda x, y: -rate * y, jf.initial(1)))(1.0)


def graded(rate):
    return jf.solve(jf.LinearProblem(1.0, rate, 0, jf.initial(1, 0)), jf.Graded())(1.0)


def splines(rate):
    return jf.solve(jf.LinearProblem(1.0, rate, 0, jf.initial(1)), jf.CardinalSplines(8, 16))(1.0)


def marching(rate):
    problem = jf.NonlinearProblem(1.0, lambda x, y: -rate * y, jf.initial(1))
    return jf.solve(problem, jf.Graded(nodes=20, cells=2))(1.0)


def stepping(rate):
    problem = jf.NonlinearProblem(1.0, lambda x, y: -rate * y, jf.initial(np.ones(2)))
    return jf.solve(problem, jf.FixedSteps(20_000, rule="trapezoid", keep=1))(1.0)[0]


def field(rate):
    grid = jf.Grid((3, 4), (np.pi, 1.0), boundary=("dirichlet", "periodic"))
    problem = jf.NonlinearProblem(
        1.0,
        lambda x, u: 2 * rate * grid.laplacian(u),
        jf.initial(jnp.sin(grid.points[0])),
        mass=2.0,
        preconditioner=grid.preconditioner(rate),
    )
    return jf.solve(problem)(1.0)[1, 0]


def two_sided(rate):
    problem = jf.LinearProblem(
        jf.TwoSided(2.0),
        -(rate**2),
        0,
        jf.dirichlet(jnp.exp(rate), 1 / jnp.exp(rate)),
        start=-1,
        length=2,
    )
    return jf.solve(problem, jf.Adaptive(max_cells=602))(0.5) ** 2


DEFAULT, MARCHING, FIELD, TWO_SIDED = (
    pytest.param(one, marks=pytest.mark.slow) for one in (default, marching, field, two_sided)
)
each_solve = pytest.mark.parametrize(
    "solve", [DEFAULT, graded, splines, MARCHING, stepping, TWO_SIDED]
)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_with_and_without_jit(self):
        chex.assert_trees_all_close(self.variant(graded)(1.0), np.exp(-1), rtol=1e-13)


@each_solve
def test_gradients_inside_shard_map_and_scan(solve):
    def gradients(rates):
        return jax.lax.scan(lambda _, rate: (None, jax.grad(solve)(rate)), None, rates)[1]

    mesh, spec = Mesh(jax.devices(), ("rates",)), PartitionSpec("rates")
    sharded = jax.jit(jax.shard_map(gradients, mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(sharded(RATES), -np.exp(-RATES), rtol=1e-9)


@each_solve
def test_a_batched_gradient_lowers_for_cuda_with_no_callback(solve):
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(solve))), platforms=["cuda"])
    text = exported(RATES).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets
    assert all(target.startswith("cu") for target in targets), targets


@pytest.mark.slow
def test_a_fields_batched_gradient_lowers_for_cuda_with_no_custom_call():
    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(field))), platforms=["cuda"])
    assert "stablehlo.custom_call" not in exported(RATES).mlir_module()


@pytest.mark.parametrize("solve", [DEFAULT, graded])
def test_on_cuda_a_float32_batch_is_data_parallel_and_at_full_precision(solve):
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.vmap(jax.grad(solve))), platforms=["cuda"])
        text = exported(np.ones(37, np.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    factorisations = [line for line in text.splitlines() if "getrf" in line and "tensor<" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert factorisations
    assert all("tensor<37x" in line for line in factorisations)


@pytest.mark.parametrize("solve", [DEFAULT, graded, splines, stepping, FIELD])
def test_strict_promotion_is_obeyed(solve):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert solve(1.0) == pytest.approx(np.exp(-1))
        assert jax.grad(solve)(1.0) == pytest.approx(-np.exp(-1))


def test_an_exported_solve_runs():
    assert jax.export.export(jax.jit(graded))(1.0).call(1.0) == pytest.approx(np.exp(-1))


@each_solve
def test_a_valid_problem_passes_under_debug_nans(solve):
    with jax.debug_nans(True):
        assert jax.jvp(solve, (1.0,), (1.0,))[1] == pytest.approx(-np.exp(-1))


def test_problems_stack_through_tree_map_and_cross_jit():
    problems = [jf.LinearProblem(order, 1, jnp.zeros_like, jf.initial(1)) for order in (0.5, 0.8)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems)
    exact = [oracles.relaxation(1, order, 1)[0] for order in (0.5, 0.8)]
    np.testing.assert_allclose(jax.jit(jax.vmap(jf.solve))(stacked)(1.0), exact)


@pytest.mark.slow
def test_independent_batched_solves_do_not_deadlock():
    script = """
        import jax, numpy as np, jaxfrac as jf
        jax.config.update("jax_enable_x64", True)
        methods = [jf.CardinalSplines(5, 48, solver=solver) for solver in ("lstsq", "qr")]
        methods.append(jf.Graded(nodes=64))
        def total(order):
            problem = jf.LinearProblem(order, 1, 0, jf.dirichlet(1, 0.4))
            return sum(jf.solve(problem, method)(0.5) for method in methods)
        gradients, orders = jax.jit(jax.vmap(jax.grad(total))), np.linspace(1.1, 1.9, 64)
        print(sum(bool(np.isfinite(gradients(orders)).all()) for _ in range(100)))
    """
    assert processes.finish(processes.start(script)) == "100"


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        jax.vmap,
        jax.checkpoint,
        lambda fn: lambda x: jnp.diag(jax.jacrev(fn)(x)),
        lambda fn: lambda x: jax.lax.map(fn, x),
    ],
    ids=["jit", "vmap", "checkpoint", "jacrev", "map"],
)
def test_a_solve_of_constants_inside_a_transformation(transform):
    scaled = transform(lambda x: x * graded(1.0))
    np.testing.assert_allclose(scaled(jnp.ones(2)), np.exp(-1), rtol=1e-12)


@pytest.mark.slow
def test_quick_and_full_compilations_agree_under_xlas_defaults():
    script = """
        import jax, jaxfrac as jf
        jax.config.update("jax_enable_x64", True)
        def end():
            return jf.solve(jf.NonlinearProblem(1, lambda x, y: y * (1 - y), jf.initial(0.5)))(1.0)
        print(float(end()), float(jax.jit(end)()))
    """
    ends = np.array(processes.finish(processes.start(script)).split(), float)
    np.testing.assert_allclose(ends, [1 / (1 + np.exp(-1))] * 2, rtol=1e-12)
