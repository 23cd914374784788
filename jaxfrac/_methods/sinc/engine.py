"""The compiled solve: from level to level until the tolerance is met, and the derivatives.

The choice of a level is not differentiable. But on one level v solves F(v, θ) = 0, so

    dv = -(∂F/∂v)⁻¹·∂F/∂θ·dθ.

So the solve runs on frozen inputs, and its derivative rule goes back to the level that it chose.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from ..._kernels.shapes import AtNodes, Flag
from ..._tracing.batching import max_anywhere
from ..._tracing.cache import compiled, compiled_solve
from ..._tracing.calls import SpeculativeTag
from ..._tracing.implicit import differentiable_if, differentiable_root, moving_leaves
from ..._tracing.members import Work, per_member, tangent_per_member
from ..._tracing.programs import vary_around_programs
from ..._tracing.pytrees import where
from ..._tracing.scans import Scan
from ..._tracing.values import Tree, library_settings
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Status
from ..method import Tolerances
from .attempt import SincPlan, SincResult, attempt
from .equations import SincEquations
from .nodes import Level
from .posing import PosedTwoSided
from .series import EndBehaviour


@compiled_solve
def solve_by_sinc(
    plan: SincPlan, posed: PosedTwoSided, tolerances: Tolerances, earlier: SincResult | None
) -> tuple[Solution, SincResult]:
    """Solve without raising on a value: a failure goes in the status."""
    # This drops weak types, so that the state of a loop keeps its type.
    posed = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), posed)
    result = _solve(plan, vary_around_programs(posed), tolerances, lax.stop_gradient(earlier))
    outcome = Outcome(
        status=result.status,
        residual=result.residual,
        error=result.error,
        cells=result.curve.count,
        reliable_until=jnp.where(result.status == Status.OK, posed.length, 0.0),
        stopped_at=result.stopped_at,
        cause=result.cause,
    )
    curve = result.curve._replace(length=posed.length)
    blank = plan.blanks_inaccurate
    return Solution._build(curve, outcome, posed.structure, posed.start, None, blank), result


@functools.partial(compiled, tag=SpeculativeTag)
def solve_speculatively(plan: SincPlan, posed: PosedTwoSided, tolerances: Tolerances) -> Solution:
    """Solve on the first level alone. The status is OK only if the result is final."""
    plan = dataclasses.replace(plan, levels=plan.levels[:1])
    solution, result = solve_by_sinc(plan, posed, tolerances, None)
    is_premature = (solution.status == Status.OK) & ~result.is_final
    return solution._replace(
        status=jnp.where(is_premature, np.int32(Status.INACCURATE), solution.status)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    plan: SincPlan, posed: PosedTwoSided, tolerances: Tolerances, earlier: SincResult | None
) -> SincResult:
    @library_settings()
    def refine(arguments: tuple[PosedTwoSided, Tolerances, SincResult], _: Scan) -> SincResult:
        posed, tolerances, result = arguments
        for level in plan.levels[plan.done :]:
            on_level = functools.partial(attempt, plan, level, posed, tolerances, result)
            if result is None:
                result = vary_around_programs(on_level(), posed)
            else:
                result = _where_needed(~result.is_final, on_level, result)
        return result

    return per_member(Work(refine), (posed, tolerances, earlier))


def _where_needed(is_needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute() if is_needed else otherwise`. A batch skips it unless some member needs it."""

    def computed() -> Tree:
        return where(is_needed, compute(), otherwise)

    otherwise = vary_around_programs(otherwise, is_needed)
    return lax.cond(max_anywhere(is_needed), computed, lambda: otherwise)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@library_settings()
def _solve_tangent(
    plan: SincPlan, primals: PyTree, tangents: PyTree
) -> tuple[SincResult, SincResult]:
    """The tangents of v and of the ends. Higher derivatives come back here through `_solve`."""
    posed, moving = primals[0], moving_leaves(primals[0], tangents[0])
    varied = tuple(sorted({*plan.varied, *moving}))
    result = _solve(dataclasses.replace(plan, varied=varied), *primals)
    change = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    if not moving:
        return result, change

    def replay(arguments: tuple[PosedTwoSided, SincResult], _: Scan) -> PyTree:
        posed, frozen = arguments
        found = frozen.curve.v, frozen.curve.ends
        for level in plan.levels:
            is_chosen = (frozen.curve.count == level.size) & (frozen.status <= Status.INACCURATE)
            # Reverse mode would otherwise store the matrices of every level, chosen or not.
            root = jax.checkpoint(functools.partial(_differentiable_on, plan, level))
            compute = functools.partial(root, posed, frozen.curve.v, is_chosen)
            found = _where_needed(is_chosen, compute, found)
        return found

    like = result.curve.v, result.curve.ends
    v, ends = tangent_per_member(Work(replay), (posed, lax.stop_gradient(result)), moving, like)
    return result, change._replace(curve=change.curve._replace(v=v, ends=ends))


def _differentiable_on(
    plan: SincPlan, level: Level, posed: PosedTwoSided, v: AtNodes, is_root: Flag
) -> tuple[AtNodes, EndBehaviour]:
    """v and the ends, as smooth functions of the problem."""
    posed, v = differentiable_if(is_root, posed), v[:, : level.size]
    equations = SincEquations.of(lax.stop_gradient(posed), level)
    linearised = equations.linearise(equations.terms(v))

    def residual(parameters: tuple[PosedTwoSided, Array], v: AtNodes) -> AtNodes:
        return SincEquations.of(parameters[0], level).residual(v, parameters[1])

    parameters = posed, linearised.viscosity
    v = differentiable_root(residual, None, parameters, v, linearised.inverse, is_root)
    return plan.padded(v), posed.ends(level)
