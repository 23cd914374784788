"""The compiled solve: from a plan and a posed problem to a `Solution`, with its derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from ..._kernels.shapes import Flag
from ..._tracing.cache import compiled
from ..._tracing.implicit import moving_leaves
from ..._tracing.members import Work, per_member, tangent_per_member
from ..._tracing.scans import Scan, scan_forward
from ..._tracing.values import own_settings
from ..._types.solution import Solution
from ..._types.status import Cause
from ..posing.posed import Posed
from .drivers.whole import assemble
from .error.floors import field_membership
from .error.jumps import may_have_moving_jump
from .plan import Found, Plan
from .results import Result, Tolerances, Unknowns
from .wrapping import wrap


@compiled
def solve_by_collocation(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Never raises on a value: a failure goes in the status."""
    return _solution(plan, posed, tolerances)


@compiled
def solve_as_draft(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """It is OK only if it meets the aim."""
    return _solution(plan, posed, tolerances._replace(alarm=tolerances.aim))


@compiled
def assemble_by_collocation(plan: Plan, posed: Posed) -> tuple[Array, Array]:
    return assemble(plan, _prepared(plan, posed))


def _solution(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    posed = _prepared(plan, posed)
    fault = plan.kernel.fault(posed)
    posed = posed._replace(valid=posed.valid & (fault == Cause.NONE))
    return wrap(plan, posed, _solve(plan, posed, tolerances), jnp.asarray(tolerances.alarm), fault)


def _prepared(plan: Plan, posed: Posed) -> Posed:
    posed = posed.strongly_typed()
    posed = posed._replace(breaks=plan.controller.place_breaks(posed.breaks))
    membership = field_membership(posed, plan.linear_solver) if plan.has_field else None
    return posed._replace(equation=posed.equation._replace(membership=membership))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    @own_settings()
    def general(arguments: tuple[Posed, Tolerances], _: Scan) -> Result:
        return plan.driver.solve(plan, *arguments)

    def shortcut(arguments: tuple[Posed, Tolerances]) -> tuple[Result, Flag]:
        assert plan.shortcut
        posed, tolerances = arguments
        short = dataclasses.replace(plan.shortcut, varied=plan.varied)
        result = short.driver.solve(short, posed, tolerances)
        is_final = result.report.is_solved & (result.report.error <= tolerances.aim)
        return result._replace(factors=None), is_final | ~posed.valid

    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    return per_member(work, (posed, tolerances))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
@own_settings()
def _solve_tangent(plan: Plan, primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
    """The discrete solution is a smooth function of the problem, once its cells are held fixed.

    The replay is that function, so its tangent is the one wanted. Calling `_solve` for the values
    lets higher derivatives come back to this rule.
    """
    (posed, tolerances), moving = primals, moving_leaves(primals[0], tangents[0])
    varied = tuple(sorted({*plan.varied, *moving})) * plan.controller.resolves_variations
    result = _solve(dataclasses.replace(plan, varied=varied), posed, tolerances)
    change = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    if not moving:
        return result, change

    mesh, report = lax.stop_gradient((result.mesh, result.report))
    mesh = mesh._replace(count=jnp.where(posed.valid & report.is_solved, mesh.count, 0))
    found = Found(mesh, result.is_stiff, report.sizes, plan.driver.keep(posed, result))

    def replay(plan: Plan, arguments: tuple[Posed, Found], scan: Scan) -> Unknowns:
        posed, found = arguments
        live = found.mesh._replace(breaks=posed.breaks, end=posed.end)
        return plan.driver.replay(plan, posed, found._replace(mesh=live), scan)

    def shortcut(arguments: tuple[Posed, Found]) -> tuple[Unknowns, Flag]:
        assert plan.shortcut
        return replay(plan.shortcut, arguments, scan_forward), arguments[1].mesh.count == 1

    general = functools.partial(replay, plan)
    work = Work(general, shortcut if plan.shortcut else None, plan.driver.is_uniform)
    unknowns = tangent_per_member(work, (posed, found), moving, result.unknowns)
    if may_have_moving_jump(posed, varied):  # NaN, rather than a derivative that is short.
        factor = jnp.where(report.has_moving_jump & found.is_solved, jnp.nan, 1.0)
        unknowns = unknowns._replace(z=factor * unknowns.z, series=factor * unknowns.series)
    return result, change._replace(unknowns=unknowns)
