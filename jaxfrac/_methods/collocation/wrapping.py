"""From a driver's result to a `Solution`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.shapes import EntryFlags, Index, Scalar
from ..._tracing.pytrees import take
from ..._types.curve import Outcome
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..posing.posed import Posed
from .curve import CellCurve, OperatorCurve
from .error.caveats import most_serious
from .error.report import LOST
from .mesh import Mesh
from .plan import Plan
from .results import Result, Unknowns

# No cell is held to less than a few roundings, so a truncation error of that size is rounding too.
_FEW_ROUNDINGS = 10


def wrap(
    plan: Plan, posed: Posed, result: Result, threshold: Scalar, fault: Index | int
) -> Solution:
    """The `Solution`, which is `INACCURATE` if its error is above the warning `threshold`.

    `fault` is the cause for which the problem turned out invalid, or `Cause.NONE`.
    """
    equation, curve = (
        posed.equation,
        curve_of(plan, posed, result.unknowns, result.mesh, result.is_stiff),
    )
    doses = (equation.doses.times, equation.doses.amounts) if equation.doses else None
    outcome, times = _outcome(posed, lax.stop_gradient(result), threshold, fault), None
    if doses and equation.mass.is_algebraic is not None:
        curve, doses = _with_algebraic_steps(posed, curve)
    if posed.events:
        curve, doses, times = _with_events(posed, result, curve, doses)
        outcome = outcome._replace(reliable_until=jnp.minimum(outcome.reliable_until, curve.length))
    solution = Solution._build(
        curve, outcome, posed.structure, equation.start, doses, plan.blanks_inaccurate
    )
    return solution._replace(_event_times=times) if times else solution


def curve_of(
    plan: Plan, posed: Posed, unknowns: Unknowns, mesh: Mesh, is_stiff: EntryFlags | None
) -> CellCurve:
    assert unknowns.end is not None
    is_algebraic = posed.equation.mass.is_algebraic
    curve = CellCurve._of(
        order=posed.order if is_algebraic is None else jnp.where(is_algebraic, 0.0, posed.order),
        length=posed.end * posed.equation.unit,
        unit=posed.equation.unit,
        mesh=mesh._replace(end=unknowns.end),
        q=unknowns.q,
        z=unknowns.z,
        series=unknowns.series,
        initial=unknowns.initial,
        is_stiff=is_stiff,
        is_radau=plan.nodes.is_radau,
    )
    return curve if posed.equation.symbol is None else OperatorCurve.of(curve)


def _outcome(posed: Posed, result: Result, threshold: Scalar, fault: Index | int) -> Outcome:
    """The status, and its cause.

    A solved problem has a cause too, its `remark`, which selects the advice in any warning. If
    several apply, the last one here wins.
    """
    report, cause, unit = result.report, result.report.cause, posed.equation.unit
    is_accurate = (report.error <= threshold) & (report.caveats == 0)
    status = jnp.where(is_accurate, Status.OK, Status.INACCURATE)
    status = jnp.where(report.is_solved, status, Status.NOT_CONVERGED)
    status = jnp.where(cause == Cause.SINGULAR, Status.SINGULAR, status)
    is_rounding = (_FEW_ROUNDINGS * report.rounding > report.truncation) & (report.rounding < LOST)
    is_rounding |= report.error < _FEW_ROUNDINGS**2 * jnp.finfo(report.error.dtype).eps
    remark = jnp.where(is_rounding, Cause.ROUNDING, Cause.NONE)
    remark = jnp.where(report.lacks_capacity, Cause.NO_CAPACITY, remark)
    remark = jnp.where(report.has_strong_pole & (report.error > threshold), Cause.POLE, remark)
    remark = most_serious(report.caveats, remark)
    reliable_until = jnp.where(posed.valid, report.reliable_until(result.mesh, threshold), 0.0)
    return Outcome(
        jnp.where(posed.valid & (cause != Cause.BAD_DATA), status, Status.INVALID),
        report.residual,
        report.error,
        result.mesh.count,
        reliable_until=unit * reliable_until,
        stopped_at=unit * report.stopped_at,
        cause=jnp.where(fault == Cause.NONE, jnp.where(report.is_solved, remark, cause), fault),
    )


def _with_algebraic_steps(posed: Posed, curve: CellCurve) -> tuple[CellCurve, tuple[Array, Array]]:
    """The curve and the doses, with each algebraic entry's jump at a dose counted in that dose.

    A cell's edge belongs to the cell before, so only a dose can give y its new value there.
    """
    doses, flags, mesh = posed.equation.doses, posed.equation.mass.is_algebraic, curve.mesh
    assert doses and flags is not None
    holding = mesh.locate(doses.positions)
    cell = mesh.cell(holding)
    after = holding + (doses.positions > cell.start + cell.width / 2)
    is_new = (jnp.diff(after, prepend=0) > 0) & (after < mesh.count)
    jumps = curve.series[after] @ (-1.0) ** np.arange(curve.nodes.count)
    jumps = jnp.where(is_new[:, None] & flags, jumps - curve.series[after - 1].sum(axis=-1), 0.0)
    so_far = jnp.cumsum(jnp.zeros(curve.z.shape[:2]).at[after].add(jumps), axis=0)
    series, z = curve.series.at[..., 0].add(-so_far), curve.z - so_far[..., None]
    return curve._replace(series=series, z=z), (doses.times, doses.amounts + jumps)


def _with_events(
    posed: Posed, result: Result, curve: CellCurve, doses: tuple[Array, Array] | None
) -> tuple[CellCurve, tuple[Array, Array], tuple[Array, ...]]:
    """The curve on cells that move with the events; the resets among the doses; and the times."""
    assert posed.events and result.events and result.unknowns.moved
    rules = posed.events.rules
    starts, widths, amounts, time_shifts = result.unknowns.moved
    mesh, fired = lax.stop_gradient(result.mesh), result.events.fired
    ends = curve.unit * (starts + widths)
    offsets = ends[:, None] + curve.unit * time_shifts

    def where_true(flags: Array, offsets: Array, most: int) -> tuple[Array, Array]:
        cells = jnp.nonzero(flags, size=most, fill_value=mesh.capacity)[0]
        times = jnp.append(posed.equation.start + offsets, jnp.inf)
        return times[cells], jnp.pad(amounts, ((0, 1), (0, 0)))[cells]

    resets = where_true(fired.any(axis=1), ends, sum(rules.max_counts))
    if doses is not None:
        all_times, all_amounts = (jnp.concatenate(pair) for pair in zip(doses, resets, strict=True))
        resets = take((all_times, all_amounts), jnp.argsort(all_times))
    stops = fired[mesh.count - 1] & np.array(rules.stops)
    curve = curve._replace(
        mesh=mesh._replace(cells=mesh.cells._replace(start=starts, width=widths)),
        length=jnp.where(stops.any(), offsets[mesh.count - 1, jnp.argmax(stops)], curve.length),
    )
    counts = enumerate(rules.max_counts)
    return curve, resets, tuple(where_true(fired[:, k], offsets[:, k], n)[0] for k, n in counts)
