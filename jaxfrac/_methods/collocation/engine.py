"""The compiled solve: from a plan and a posed problem to a `Solution`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from ..._tracing.batching import vary_alike
from ..._tracing.cache import compiled
from ..._tracing.implicit import moving_leaves
from ..._tracing.members import per_member, tangent_per_member
from ..._tracing.scans import Scan
from ..._tracing.values import own_settings
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from . import whole
from .curve import CellCurve
from .derivatives import replay_initial_value, replay_two_point
from .estimate import Report
from .floors import field_membership
from .initial_value import solve_initial_value
from .mesh import Mesh, empty_mesh, graded_mesh, park_spare_breaks
from .passes import meet_tolerance
from .plan import Plan, Tolerances, exponent_of
from .posing import Posed
from .results import Result, Unknowns
from .two_point import first_guess, solve_two_point


@compiled
def solve_by_collocation(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Never raises on a value: a failure goes in the status."""
    posed = _prepared(plan, posed)
    result = whole.solve_whole(plan, posed) if plan.is_whole else _march(plan, posed, tolerances)
    unknowns = result.unknowns
    (mesh, is_stiff, report) = lax.stop_gradient(result[1:])
    curve = CellCurve._of(
        order=posed.order,
        length=posed.end * posed.equation.unit,
        unit=posed.equation.unit,
        mesh=mesh._replace(breaks=posed.breaks, end=posed.end),
        q=exponent_of(posed),
        z=unknowns.z,
        series=unknowns.series,
        initial=unknowns.initial,
        is_stiff=is_stiff,
        is_radau=plan.nodes.is_radau,
    )
    equation = posed.equation
    doses = None if posed.dose_times is None else (posed.dose_times, equation.dose_amounts)
    outcome = _outcome(posed, mesh, report, tolerances.alarm)
    return Solution._build(
        curve, outcome, posed.structure, equation.start, doses, plan.blanks_inaccurate
    )


@compiled
def assemble_by_collocation(plan: Plan, posed: Posed) -> tuple[Array, Array]:
    return whole.assemble(plan, _prepared(plan, posed))


def _prepared(plan: Plan, posed: Posed) -> Posed:
    """With every number of the engine's own strongly typed, so that loops keep their types."""
    programs = {name: getattr(posed.equation, name) for name in ("function", "lags", "history")}
    absent: Any = dict.fromkeys(programs)
    own = posed._replace(equation=posed.equation._replace(**absent), guess=None)
    own = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), own)
    own = vary_alike(own, posed)
    equation = own.equation._replace(**programs)
    breaks = own.breaks if plan.grading is None else park_spare_breaks(own.breaks)
    posed = own._replace(equation=equation, guess=posed.guess, breaks=breaks)
    if not plan.is_iterative:
        return posed
    return posed._replace(equation=equation._replace(membership=field_membership(posed)))


def _outcome(posed: Posed, mesh: Mesh, report: Report, alarm: Array) -> Outcome:
    cause, unit = report.cause, posed.equation.unit
    status = jnp.select(
        [
            ~posed.valid | (cause == Cause.BAD_DATA),
            cause == Cause.SINGULAR,
            ~report.is_solved,
            ~(report.error <= alarm),
        ],
        [Status.INVALID, Status.SINGULAR, Status.NOT_CONVERGED, Status.INACCURATE],
        Status.OK,
    )
    # No cell is held to less than a few roundings, so a truncation of that size is rounding too.
    is_rounding = (10 * report.rounding > report.truncation) & (report.rounding < 1e-3)
    remark = jnp.where(
        report.is_cramped, Cause.NO_ROOM, jnp.where(is_rounding, Cause.ROUNDING, Cause.NONE)
    )
    return Outcome(
        status,
        report.residual,
        report.error,
        mesh.count,
        reliable_until=unit * jnp.where(posed.valid, report.reliable_until(mesh, alarm), 0.0),
        stopped_at=unit * report.stopped_at,
        cause=jnp.where(report.is_solved, remark, cause),
    )


def may_take_one_cell(plan: Plan, posed: Posed) -> bool:
    """Whether a single cell, with no memory and no loop, is worth a try first."""
    is_cheap = posed.equation.traits.is_linear or posed.conditions is not None
    return plan.grading is None and len(posed.breaks) == 2 and is_cheap


def _has_shortcut(plan: Plan, posed: Posed) -> bool:
    return may_take_one_cell(plan, posed) and posed.equation.traits.is_linear


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _march(plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
    def shortcut(arguments: tuple[Posed, Tolerances]) -> tuple[Result, Array]:
        posed, tolerances = arguments
        result = whole.solve_whole(plan.on_one_cell(), posed)
        is_final = result.report.is_solved & (result.report.error <= tolerances.aim)
        return result.padded(plan.room), is_final | ~posed.valid

    search = functools.partial(_search, plan)
    return per_member(search, shortcut if _has_shortcut(plan, posed) else None, (posed, tolerances))


@own_settings()
def _search(plan: Plan, arguments: tuple[Posed, Tolerances], _: Scan) -> Result:
    posed, tolerances = arguments
    integrals, blank = plan.integrals(posed), _blank(plan, posed)
    if plan.grading is not None:
        blank = blank._replace(mesh=graded_mesh(*plan.grading, posed.breaks, posed.end))
        return solve_initial_value(plan, posed, integrals, jnp.zeros(()), blank)
    solve = solve_initial_value
    if posed.conditions is not None:
        solve = solve_two_point
        blank = first_guess(plan, posed, integrals, blank)
    return meet_tolerance(
        functools.partial(solve, plan, posed, integrals), blank, tolerances, posed.valid
    )


def _blank(plan: Plan, posed: Posed) -> Result:
    counts, zero = posed.counts, jnp.zeros(())
    z = jnp.zeros((plan.room, counts.entries, plan.nodes.count))
    per_entry = jnp.zeros(counts.entries)
    keeps_u = posed.conditions is not None and not posed.equation.traits.is_linear
    u = jnp.zeros((plan.room, counts.terms, *z.shape[1:])) if keeps_u else None
    return Result(
        Unknowns(z, z, jnp.zeros((counts.depth, counts.entries)), u),
        empty_mesh(plan.room, posed.breaks, posed.end),
        None if plan.grading is None else per_entry > 0,
        Report(zero, zero, z[:, 0, 0], per_entry + jnp.inf, zero, jnp.int32(0), zero - 1, zero > 0),
    )


@functools.partial(_march.defjvp, symbolic_zeros=True)
@own_settings()
def _march_tangent(
    plan: Plan, primals: tuple[Posed, Tolerances], tangents: tuple[Any, Any]
) -> tuple[Result, Result]:
    """The tangent is that of the replay. Marching again first lets higher derivatives recur."""
    (posed, tolerances) = primals
    moving = moving_leaves(primals[0], tangents[0])
    varied = () if plan.grading else tuple(sorted({*plan.varied, *moving}))
    result = _march(dataclasses.replace(plan, varied=varied), posed, tolerances)
    change = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
    if not moving:
        return result, change

    mesh, is_stiff, report = lax.stop_gradient(result[1:])
    # A failure has no derivatives, so nothing of it is replayed.
    count = jnp.where(posed.valid & report.is_solved, mesh.count, 0)
    is_two_point = posed.conditions is not None
    kept = result.unknowns.u
    if not is_two_point and not posed.equation.traits.is_linear:
        kept = lax.stop_gradient(result.unknowns.z)

    def replay(arguments: tuple[Any, ...], scan: Scan) -> Unknowns:
        posed, cells, count, is_stiff, sizes, kept = arguments
        live = Mesh(cells, count, posed.breaks, posed.end)
        if is_two_point:
            return replay_two_point(plan, posed, live, sizes, kept, scan)
        return replay_initial_value(plan, posed, live, is_stiff, kept, scan)

    def shortcut(arguments: tuple[Any, ...]) -> tuple[Unknowns, Array]:
        posed, _, count, *_ = arguments
        return whole.solve_whole(plan.on_one_cell(), posed).unknowns.padded(plan.room), count == 1

    arguments = (posed, mesh.cells, count, is_stiff, report.sizes, kept)
    unknowns = tangent_per_member(
        replay, shortcut if _has_shortcut(plan, posed) else None, arguments, moving, result.unknowns
    )
    return result, change._replace(unknowns=unknowns)
