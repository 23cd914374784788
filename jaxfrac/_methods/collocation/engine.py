"""The compiled solve: from a plan and a posed problem to a `Solution`, with its derivatives.

JAX cannot reverse a loop of unknown length, and the choice of cells is not differentiable. But on
fixed cells the unknowns w solve smooth discrete equations F(w, θ) = 0, so their sensitivities are

    dw = -(∂F/∂w)⁻¹·∂F/∂θ·dθ.

So the driver first solves on frozen inputs, and then replays that solve as a smooth function of θ.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from ..._kernels.shapes import EntryFlags, Flag, Index, Values
from ..._tracing.cache import compiled, compiled_solve
from ..._tracing.calls import SpeculativeTag
from ..._tracing.implicit import finite, moving_leaves, moving_part
from ..._tracing.members import Work, per_member, tangent_per_member
from ..._tracing.pytrees import take
from ..._tracing.scans import Scan
from ..._tracing.sharding import vary_alike
from ..._tracing.values import library_settings
from ..._types.solution import Solution
from ..._types.status import Cause
from ..method import Tolerances
from ..posing.motion import (
    breaks_from_causes,
    breaks_move,
    edges_move,
    moving_breaks,
    propagates_unlisted,
)
from ..posing.posed import Posed
from .cell.constraints import with_consistent_start
from .checks import later_caveats
from .curve import CellCurve
from .drivers.whole import OneMatrix
from .error.caveats import Caveat
from .error.coincidences import may_separate
from .error.jumps import may_jump
from .error.scales import field_membership
from .mesh import Cell, Mesh, park_spare_breaks
from .moving_mesh import Carried, with_moving_edges
from .plan import ForwardSolve, Plan
from .planning import with_sensitivities
from .results import Result, Unknowns
from .wrapping import curve_of, wrap


@compiled_solve
def solve_by_collocation(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Solve without raising on a value: a failure goes in the status."""
    return _solution(plan, posed, tolerances)[0]


@compiled_solve
def solve_and_evaluate(plan: Plan, posed: Posed, tolerances: Tolerances) -> tuple[Solution, Values]:
    """The solution, and its curve at `posed.requested`, which each member evaluates itself."""
    solution, values = _solution(plan, posed, tolerances)
    assert values is not None
    return solution, values


@functools.partial(compiled, tag=SpeculativeTag)
def solve_speculatively(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Solve by the plan's shortcut alone. The status is OK only if the result is final."""
    assert plan.shortcut
    return _solution(plan.shortcut, posed, tolerances._replace(warning_threshold=tolerances.tol))[0]


@compiled_solve
def solve_by_shortcut(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """`solve_speculatively`, with arrays of the same shapes as the general plan gives."""
    solution = solve_speculatively(plan, posed, tolerances)
    assert isinstance(solution._curve, CellCurve)
    return solution._replace(_curve=solution._curve.padded(plan.capacity))


@compiled
def assemble_by_collocation(driver: OneMatrix, posed: Posed) -> tuple[Array, Array]:
    """The matrix and the right-hand side of a linear problem on a fixed mesh."""
    posed = posed.strongly_typed()
    posed = posed._replace(breaks=park_spare_breaks(posed.breaks))
    if len(posed.breaks) > 2:
        posed = posed._replace(breaks=breaks_from_causes(posed))
    return driver.assemble(posed)


def _solution(plan: Plan, posed: Posed, tolerances: Tolerances) -> tuple[Solution, Values | None]:
    posed, fault = _prepared(plan, posed)
    posed = posed._replace(valid=posed.valid & (fault == Cause.NONE))
    result = _solve(plan, posed, tolerances)
    threshold = jnp.asarray(tolerances.warning_threshold)
    return wrap(plan, posed, result, threshold, fault), result.unknowns.values


def _prepared(plan: Plan, posed: Posed) -> tuple[Posed, Index | int]:
    """The problem with its breaks placed, a consistent start, and the tolerances of any field.

    The second result is the cause for which the problem turns out invalid, or `Cause.NONE`.
    """
    posed = posed.strongly_typed()
    if not plan.controller.is_adaptive:
        posed = posed._replace(breaks=park_spare_breaks(posed.breaks))
    membership = field_membership(posed, plan.linear_solver) if plan.has_atol else None
    posed = posed._replace(equation=posed.equation._replace(membership=membership))
    fault = plan.kernel.fault(posed)
    if posed.equation.mass.function is None:
        return posed, fault
    posed, in_mass = with_consistent_start(plan.linear_solver, posed)
    return posed, jnp.where(fault == Cause.NONE, in_mass, fault)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    """The driver's solve. A batch first attempts the plan's shortcut, on all members at once."""

    @library_settings()
    def solve_by(plan: Plan, arguments: tuple[Posed, Tolerances], _: Scan) -> Result:
        result = plan.driver.solve(plan, *arguments)
        unknowns = _completed(plan, arguments[0], result.unknowns, result.mesh, result.is_stiff)
        return result._replace(unknowns=unknowns)

    def shortcut(arguments: tuple[Posed, Tolerances], scan: Scan) -> tuple[Result, Flag]:
        assert plan.shortcut
        posed, tolerances = arguments
        short = dataclasses.replace(plan.shortcut, varied=plan.varied, is_repeated=plan.is_repeated)
        result = solve_by(short, arguments, scan)
        is_final = result.report.is_solved & (result.report.error <= tolerances.tol)
        is_final |= ~posed.valid
        return result._replace(factorised=None, by_shortcut=is_final), is_final

    general = functools.partial(solve_by, plan)
    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    result = per_member(work, (posed, tolerances))
    # Under `shard_map`, the caveats must vary by device here, as they do in the derivative rule.
    return _with_caveats(result, vary_alike(result.report.caveats, posed))


def _completed(
    plan: Plan, posed: Posed, unknowns: Unknowns, mesh: Mesh, is_stiff: EntryFlags | None
) -> Unknowns:
    """A driver's unknowns, with the rest of what defines its curve, and any requested values."""
    if unknowns.q is None:
        unknowns = unknowns._replace(q=plan.kernel.exponent(posed), end=posed.end)
    if posed.requested is None:
        return unknowns
    curve = curve_of(plan, posed, unknowns, mesh, is_stiff)
    offsets = finite(posed.requested - posed.equation.start)
    offsets = lax.stop_gradient(jnp.clip(offsets, 0, curve.length)) + moving_part(offsets)
    return unknowns._replace(values=curve.values(offsets))


def _with_caveats(result: Result, caveats: Index) -> Result:
    return result._replace(report=result.report._replace(caveats=caveats))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@library_settings()
def _solve_tangent(plan: Plan, primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
    """The tangent of the replay. Higher derivatives come back to this rule through `_solve`."""
    (posed, tolerances), moving = primals, moving_leaves(primals[0], tangents[0])
    result = _solve(with_sensitivities(plan, posed, moving), posed, tolerances)
    if moving:
        caveats = later_caveats(plan, *lax.stop_gradient((posed, result)), tuple(moving))
        result = _with_caveats(result, caveats)
    # The replay needs the coincidences, but the result must have the form that `plan` gives it.
    coincidences = lax.stop_gradient(result.coincidences)
    result = result if may_separate(posed, plan.varied) else result._replace(coincidences=None)
    change = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    if not moving:
        return result, change

    mesh, report = lax.stop_gradient((result.mesh, result.report))
    mesh = mesh._replace(count=jnp.where(posed.valid & report.is_solved, mesh.count, 0))
    saved = plan.driver.save(posed, result)
    forward = ForwardSolve(
        mesh, result.is_stiff, report.sizes, saved, coincidences, result.by_shortcut
    )

    # The first two arrays of the cells, their starts and widths, have tangents if the breaks move.
    count = 2 if breaks_move(posed, moving) else 0

    def replay(
        plan: Plan, arguments: tuple[Posed, ForwardSolve], scan: Scan
    ) -> tuple[Unknowns, tuple]:
        posed, forward = arguments
        posed = posed._replace(breaks=moving_breaks(posed))
        carried = _carried(posed, forward)
        mesh = with_moving_edges(forward.mesh, posed.breaks, forward.is_thin, carried)
        forward = forward._replace(mesh=mesh._replace(end=posed.end))
        unknowns = plan.driver.replay(plan, posed, forward, scan)
        return _completed(plan, posed, unknowns, mesh, forward.is_stiff), mesh.cells[:count]

    def shortcut(
        arguments: tuple[Posed, ForwardSolve], scan: Scan
    ) -> tuple[tuple[Unknowns, tuple], Flag]:
        assert plan.shortcut
        posed, forward = arguments
        count = jnp.where(forward.by_shortcut, forward.mesh.count, 0)
        cells = take(forward.mesh.cells, slice(plan.shortcut.capacity))
        forward = forward._replace(mesh=forward.mesh._replace(cells=cells, count=count))
        return replay(plan.shortcut, (posed, forward), scan), jnp.asarray(forward.by_shortcut)

    general = functools.partial(replay, plan)
    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    like = (result.unknowns, mesh.cells[:count])
    unknowns, edges = tangent_per_member(work, (posed, forward), moving, like)
    cells = Cell(*edges, *change.mesh.cells[count:])
    if may_jump(posed, tuple(moving)) or edges_move(posed, tuple(moving)):
        is_incomplete = Caveat.MOVING_JUMP.is_in(report.caveats) & forward.is_solved
        unknowns = _nan_if(is_incomplete, unknowns, moving)
    return result, change._replace(unknowns=unknowns, mesh=change.mesh._replace(cells=cells))


def _carried(posed: Posed, forward: ForwardSolve) -> Carried | None:
    """The edges at unlisted propagated discontinuities. With events, the replay moves those."""
    if forward.coincidences is None or posed.events or not propagates_unlisted(posed):
        return None
    lags, sources = forward.coincidences.lag, forward.coincidences.sources
    return Carried(posed.equation, lags, sources[jnp.arange(len(lags)), lags])


def _nan_if(is_incomplete: Flag, tangents: Unknowns, moving: dict[int, Array]) -> Unknowns:
    """NaN in place of a derivative that leaves out the movement of a jump.

    The NaN multiplies each input's tangent, so that in reverse mode it reaches even a number that
    does nothing but place the jump.
    """
    total = sum(jnp.sum(one.real + one.imag).astype(tangents.z.dtype) for one in moving.values())
    nan_or_zero = jnp.where(is_incomplete, jnp.nan, 0.0) * total
    return jax.tree.map(lambda one: one + nan_or_zero, tangents)
