"""The compiled solve: from level to level until the tolerance is met, and the derivatives.

The choice of a level is not differentiable. But on one level v solves F(v, θ) = 0, so

    dv = -(∂F/∂v)⁻¹·∂F/∂θ·dθ.

So the solve runs on frozen inputs, and its derivative rule goes back to the level that it chose.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import AtNodes, Flag, Index, Scalar, Terms
from ..._tracing.batching import max_anywhere
from ..._tracing.cache import compiled, compiled_solve
from ..._tracing.calls import SpeculativeTag
from ..._tracing.implicit import differentiable_if, differentiable_root, finite, moving_leaves
from ..._tracing.members import Work, per_member, tangent_per_member
from ..._tracing.programs import vary_around_programs
from ..._tracing.pytrees import where
from ..._tracing.scans import Scan
from ..._tracing.values import library_settings, working_dtype
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..method import Tolerances
from ..posing.changes import leaf_numbers, sized_change
from .curve import SincCurve
from .equations import Pointwise, SincEquations
from .estimate import amplification, estimate_errors, find_defects, sensitivity_error, sizes_of
from .nodes import Level, Transformation, nearest_covered
from .posing import PosedTwoSided
from .series import EndBehaviour

# The equations are singular if a relative change of eps**_SINGULAR_POWER in ∂rhs/∂y makes them so.
# In float64 that is 1e-9, which catches an eigenvalue that is given to ten digits.
_SINGULAR_POWER = 0.575
# A sensitivity may have this many times y's error. So that it seldom costs a level, it may also miss
# the tolerance by a further margin, as long as it stays under the warning threshold.
_SENSITIVITY_FACTOR, _SENSITIVITY_MARGIN = 5.0, 100.0
_USABLE_GUESS = 0.1  # A solution with an error below this is the next level's guess.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SincPlan:
    """The static choices of a solve."""

    levels: tuple[Level, ...]
    capacity: int  # the length to which v is padded
    is_linear: bool
    blanks_inaccurate: bool
    done: int = 0  # how many of the levels an earlier call has solved
    varied: tuple[int, ...] = ()  # the leaves of the problem that are being differentiated


class SincResult(NamedTuple):
    """The solution so far."""

    curve: SincCurve
    status: Index
    error: Scalar  # infinite if there are no values
    residual: Scalar
    stopped_at: Scalar
    cause: Index
    is_final: Flag  # whether a finer level is of no use


@compiled_solve
def solve_by_sinc(
    plan: SincPlan, posed: PosedTwoSided, tolerances: Tolerances, earlier: SincResult | None
) -> tuple[Solution, SincResult]:
    """Solve without raising on a value: a failure goes in the status."""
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
    strict = tolerances._replace(warning_threshold=tolerances.tol)
    return solve_by_sinc(plan, posed, strict, None)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    plan: SincPlan, posed: PosedTwoSided, tolerances: Tolerances, earlier: SincResult | None
) -> SincResult:
    @library_settings()
    def refine(arguments: tuple[PosedTwoSided, Tolerances, SincResult], _: Scan) -> SincResult:
        posed, tolerances, result = arguments
        for level in plan.levels[plan.done :]:
            attempt = functools.partial(_solve_on, plan, level, posed, tolerances, result)
            if result is None:
                result = vary_around_programs(attempt(), posed)
            else:
                result = _where_needed(~result.is_final, attempt, result)
        return result

    return per_member(Work(refine), (posed, tolerances, earlier))


def _where_needed(is_needed: Flag, compute: PyTree, otherwise: PyTree) -> PyTree:
    """`compute() if is_needed else otherwise`. A batch skips it unless some member needs it."""

    def computed() -> PyTree:
        return where(is_needed, compute(), otherwise)

    otherwise = vary_around_programs(otherwise, is_needed)
    return lax.cond(max_anywhere(is_needed), computed, lambda: otherwise)


def _solve_on(
    plan: SincPlan,
    level: Level,
    posed: PosedTwoSided,
    tolerances: Tolerances,
    coarser: SincResult | None,
) -> SincResult:
    """Solve on one level, estimate the error, and decide whether to go on."""
    equations = SincEquations.of(posed, level)
    (_, ends, at), (tol, threshold, _) = equations.nodes, tolerances
    if plan.is_linear:
        root = equations.solve_linear(_guess(equations.nodes, None))
    else:
        root = equations.solve_nonlinear(_guess(equations.nodes, coarser), tol)
    v, linearised = finite(root.iterate.unknowns), root.linearisation
    if plan.varied and not plan.is_linear:
        linearised = equations.linearise(root.iterate.u)

    defects = find_defects(posed, level, v)
    sizes = sizes_of(equations, linearised, defects.y)
    error, continuation = estimate_errors(equations, linearised, defects, nonzero(sizes))
    numbered = leaf_numbers(posed)
    data = numbered.rhs, numbered.first, numbered.last, numbered.start, numbered.length
    if change := sized_change(posed, plan.varied, data):
        of_change = sensitivity_error(equations, linearised, v, sizes, change) / _SENSITIVITY_FACTOR
        is_resolved = of_change <= jnp.minimum(_SENSITIVITY_MARGIN * tol, threshold)
        error = jnp.where(is_resolved, error, jnp.maximum(error, of_change))
    residual = largest(equations.left_side(v, linearised.viscosity) - defects.rhs)

    is_bad_data = ~root.converged & ~linearised.is_finite.all()
    eps = np.finfo(working_dtype()).eps
    is_singular = ~(amplification(linearised, ends, at) < eps**-_SINGULAR_POWER)
    status = jnp.select(
        [~posed.valid | is_bad_data, is_singular, ~root.converged, ~(error <= threshold)],
        [Status.INVALID, Status.SINGULAR, Status.NOT_CONVERGED, Status.INACCURATE],
        Status.OK,
    ).astype(jnp.int32)
    error = jnp.where(status <= Status.INACCURATE, error, jnp.inf)
    lowest = jnp.where(continuation <= threshold, -jnp.inf, np.log(nearest_covered()))
    bad_offset = posed.length * jnp.asarray(at.x)[jnp.argmin(linearised.is_finite)]
    result = SincResult(
        curve=_curve(plan, level, posed, ends, v, jnp.where(status == Status.OK, lowest, -jnp.inf)),
        status=status,
        error=error,
        residual=finite(residual / nonzero(jnp.maximum(largest(defects.rhs), largest(v)))),
        stopped_at=jnp.where(is_bad_data, bad_offset, -1.0),
        cause=jnp.where(2 * continuation > error, Cause.POLE, Cause.NONE).astype(jnp.int32),
        is_final=(error <= tol) | (status == Status.INVALID) | (status == Status.SINGULAR),
    )
    return result if coarser is None else _compared(coarser, result)


def _compared(coarser: SincResult, finer: SincResult) -> SincResult:
    """The result to keep, which is final if refining has ceased to help."""
    has_stalled = (finer.status == Status.OK) & (finer.error > coarser.error / 2)
    fails_again = (finer.status == Status.NOT_CONVERGED) & (coarser.status == finer.status)
    finer = finer._replace(is_final=finer.is_final | has_stalled | fails_again)
    # Finer nodes have more rounding, and come so near to the ends that rhs may overflow there.
    is_worse = (finer.error > coarser.error) & (finer.status != Status.SINGULAR)
    is_kept = is_worse & (coarser.status == Status.OK)
    return where(is_kept, coarser._replace(is_final=is_kept), finer)


def _guess(nodes: Pointwise, coarser: SincResult | None) -> Terms:
    """The terms of a coarser solution; or else of the user's guess; or else of v = 0."""
    posed, _, at = nodes
    if posed.guess is None:
        zero = jnp.zeros((len(posed.first), len(at.t)))
        u = nodes.terms(zero, zero)
    else:
        u = jax.vmap(posed.guess, out_axes=2)(posed.x_at(at))
        u = u.at[1:].multiply(posed.length * at.x * at.w)
    if coarser is None:
        return u
    at = jax.tree.map(lax.optimization_barrier, at)
    refined = jnp.stack([coarser.curve.y(at), coarser.curve.dy_dt(at)][: len(u)])
    return jnp.where(coarser.error < _USABLE_GUESS, refined, u)


def _curve(
    plan: SincPlan,
    level: Level,
    posed: PosedTwoSided,
    ends: EndBehaviour,
    v: AtNodes,
    lowest: Scalar,
) -> SincCurve:
    exponents = jnp.stack(posed.symbol.exponents())
    return SincCurve._of(
        order=posed.symbol.order,
        length=posed.length,
        v=_padded(plan, v),
        count=jnp.int32(level.count),
        ends=ends,
        transformation=Transformation(*(jnp.asarray(one, v.dtype) for one in level.transformation)),
        has_finite_slope=exponents >= 1 - 8 * jnp.finfo(v.dtype).eps,
        lowest=lowest.astype(v.dtype),
    )


def _padded(plan: SincPlan, v: AtNodes) -> AtNodes:
    return jnp.pad(v, [(0, 0), (0, plan.capacity - v.shape[1])])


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
        posed, (curve, status, *_) = arguments
        found = curve.v, curve.ends
        for level in plan.levels:
            is_chosen = (curve.count == level.count) & (status <= Status.INACCURATE)
            root = jax.checkpoint(functools.partial(_differentiable_on, plan, level))
            found = _where_needed(
                is_chosen, functools.partial(root, posed, curve.v, is_chosen), found
            )
        return found

    like = result.curve.v, result.curve.ends
    v, ends = tangent_per_member(Work(replay), (posed, lax.stop_gradient(result)), moving, like)
    return result, change._replace(curve=change.curve._replace(v=v, ends=ends))


def _differentiable_on(
    plan: SincPlan, level: Level, posed: PosedTwoSided, v: AtNodes, is_root: Flag
) -> tuple[AtNodes, EndBehaviour]:
    """v and the ends, as smooth functions of the problem."""
    posed, v = differentiable_if(is_root, posed), v[:, : level.count]
    equations = SincEquations.of(lax.stop_gradient(posed), level)
    linearised = equations.linearise(equations.terms(v))

    def residual(parameters: tuple[PosedTwoSided, Array], v: AtNodes) -> AtNodes:
        return SincEquations.of(parameters[0], level).residual(v, parameters[1])

    parameters = posed, linearised.viscosity
    v = differentiable_root(residual, None, parameters, v, linearised.inverse, is_root)
    return _padded(plan, v), posed.ends(level)
