"""The compiled solve: from a plan and a posed problem to a `Solution`, with its derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from ..._kernels.shapes import Flag, Index
from ..._tracing.cache import compiled
from ..._tracing.implicit import moving_leaves
from ..._tracing.members import Work, per_member, tangent_per_member
from ..._tracing.scans import Scan, scan_forward
from ..._tracing.sharding import vary_alike
from ..._tracing.values import library_settings
from ..._types.solution import Solution
from ..._types.status import Cause
from ..posing.motion import (
    breaks_from_causes,
    breaks_move,
    edges_move,
    moving_breaks,
    propagates_unlisted,
)
from ..posing.posed import Posed
from .checks import later_caveats
from .drivers.whole import assemble
from .error.caveats import Caveat
from .error.coincidences import may_separate
from .error.jumps import may_jump
from .error.scales import field_membership
from .mesh import Cell
from .moving_mesh import Carried, following
from .plan import FrozenSolve, Plan
from .results import Result, Tolerances, Unknowns
from .wrapping import wrap


@compiled
def solve_by_collocation(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Never raises on a value: a failure goes in the status."""
    return _solution(plan, posed, tolerances)


@compiled
def solve_speculatively(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """It is OK only if it meets the aim."""
    return _solution(plan, posed, tolerances._replace(warning_threshold=tolerances.tol))


@compiled
def assemble_by_collocation(plan: Plan, posed: Posed) -> tuple[Array, Array]:
    posed = _prepared(plan, posed)
    has_breaks = len(posed.breaks) > 2
    return assemble(plan, posed._replace(breaks=breaks_from_causes(posed)) if has_breaks else posed)


def _solution(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    posed = _prepared(plan, posed)
    fault = plan.kernel.fault(posed)
    posed = posed._replace(valid=posed.valid & (fault == Cause.NONE))
    return wrap(
        plan,
        posed,
        _solve(plan, posed, tolerances),
        jnp.asarray(tolerances.warning_threshold),
        fault,
    )


def _prepared(plan: Plan, posed: Posed) -> Posed:
    posed = posed.strongly_typed()
    posed = posed._replace(breaks=plan.controller.place_breaks(posed.breaks))
    membership = field_membership(posed, plan.linear_solver) if plan.has_field else None
    return posed._replace(equation=posed.equation._replace(membership=membership))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    @library_settings()
    def general(arguments: tuple[Posed, Tolerances], _: Scan) -> Result:
        return plan.driver.solve(plan, *arguments)

    def shortcut(arguments: tuple[Posed, Tolerances]) -> tuple[Result, Flag]:
        assert plan.shortcut
        posed, tolerances = arguments
        short = dataclasses.replace(plan.shortcut, varied=plan.varied)
        result = short.driver.solve(short, posed, tolerances)
        is_final = result.report.is_solved & (result.report.error <= tolerances.tol)
        return result._replace(factors=None), is_final | ~posed.valid

    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    result = per_member(work, (posed, tolerances))
    return _with_caveats(result, vary_alike(result.report.caveats, posed))


def _with_caveats(result: Result, caveats: Index) -> Result:
    return result._replace(report=result.report._replace(caveats=caveats))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@library_settings()
def _solve_tangent(plan: Plan, primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
    """The discrete solution is a smooth function of the problem, once its cells are held fixed.

    The replay is that function, so its tangent is the one wanted. Calling `_solve` for the values
    lets higher derivatives come back to this rule.
    """
    (posed, tolerances), moving = primals, moving_leaves(primals[0], tangents[0])
    varied = tuple(sorted({*plan.varied, *moving})) * plan.controller.resolves_sensitivities
    result = _solve(
        dataclasses.replace(plan, varied=varied, is_repeated=bool(plan.varied)), posed, tolerances
    )
    if moving:
        caveats = later_caveats(plan, *lax.stop_gradient((posed, result)), tuple(moving))
        result = _with_caveats(result, caveats)
    coincidences = lax.stop_gradient(result.coincidences)
    result = result if may_separate(posed, plan.varied) else result._replace(coincidences=None)
    change = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    if not moving:
        return result, change

    mesh, report = lax.stop_gradient((result.mesh, result.report))
    mesh = mesh._replace(count=jnp.where(posed.valid & report.is_solved, mesh.count, 0))
    kept = plan.driver.keep(posed, result)
    found = FrozenSolve(mesh, result.is_stiff, report.sizes, kept, coincidences)

    count = 2 * breaks_move(posed, moving)  # of the cells' arrays: their starts and widths, or none

    def replay(
        plan: Plan, arguments: tuple[Posed, FrozenSolve], scan: Scan
    ) -> tuple[Unknowns, tuple]:
        posed, found = arguments
        posed = posed._replace(breaks=moving_breaks(posed))
        live = following(found.mesh, posed.breaks, found.is_thin, _carried(posed, found))
        live = live._replace(end=posed.end)
        return plan.driver.replay(plan, posed, found._replace(mesh=live), scan), live.cells[:count]

    def shortcut(arguments: tuple[Posed, FrozenSolve]) -> tuple[tuple[Unknowns, tuple], Flag]:
        assert plan.shortcut
        return replay(plan.shortcut, arguments, scan_forward), arguments[1].mesh.count == 1

    general = functools.partial(replay, plan)
    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    like = (result.unknowns, mesh.cells[:count])
    unknowns, edges = tangent_per_member(work, (posed, found), moving, like)
    cells = Cell(*edges, *change.mesh.cells[count:])
    if may_jump(posed, tuple(moving)) or edges_move(posed, tuple(moving)):
        is_short = Caveat.MOVING_JUMP.is_in(report.caveats) & found.is_solved
        unknowns = _nan_if(is_short, unknowns, moving)
    return result, change._replace(unknowns=unknowns, mesh=change.mesh._replace(cells=cells))


def _carried(posed: Posed, found: FrozenSolve) -> Carried | None:
    """The edges that lags have put beside the listed ones. With events, the replay moves those."""
    if found.coincidences is None or posed.events or not propagates_unlisted(posed):
        return None
    lags, sources = found.coincidences.lag, found.coincidences.sources
    return Carried(posed.equation, lags, sources[jnp.arange(len(lags)), lags])


def _nan_if(is_short: Flag, tangents: Unknowns, moving: dict[int, Array]) -> Unknowns:
    """NaN, rather than a derivative that is short.

    It is a multiple of each input's tangent, so that in reverse mode it reaches even a number that
    does nothing but place the jump.
    """
    total = sum(jnp.sum(one.real + one.imag).astype(tangents.z.dtype) for one in moving.values())
    spoiler = jnp.where(is_short, jnp.nan, 0.0) * total
    return jax.tree.map(lambda one: one + spoiler, tangents)
