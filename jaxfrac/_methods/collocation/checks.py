"""Whether the derivatives hold, where that is known only after the solve."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from ..._kernels.shapes import AtNodes, Flag
from ..._tracing.loops import map_in_blocks
from ..._tracing.pytrees import take, zeros_like
from ..._types.status import Cause
from ..method import by_precision
from ..posing.breaks import shortest_segment
from ..posing.motion import edges_move, leaf_numbers
from ..posing.posed import Posed
from .error.coincidences import Coincidence, Edge, Motion, Resets
from .error.jumps import LEAST_SHARE, jumps_at, may_jump
from .error.report import Report
from .mesh import Cell, Mesh
from .plan import Plan
from .results import Result

_BLOCK = 256  # cells at a time


def checked(plan: Plan, posed: Posed, result: Result, moving: Iterable[int]) -> Report:
    """The report of a solve that is being differentiated in these leaves."""
    report, varied, doubts = result.report, tuple(moving), []
    if plan.varied and result.coincidences:
        # This is a second derivative, and an impulse is right to first order only.
        is_used = jnp.arange(result.mesh.room) < result.mesh.count
        doubts.append(jnp.any(result.coincidences.is_thin & is_used))
    if len(posed.inner) and leaf_numbers(posed).inner in varied:
        # An inner point on the start weighs the initial values, which do not move with it.
        doubts.append(jnp.any(posed.inner <= shortest_segment()))
    if not plan.controller.resolves_variations:
        if motion := Motion.of(posed, varied):
            doubts.append(_any_part(posed, motion, result.mesh))
        if may_jump(posed, varied) and result.mesh.room > 1:
            has_jump = report.has_moving_jump | _has_jump_on_edge(posed, varied, result)
            report = report._replace(has_moving_jump=has_jump)
    for is_in_doubt in doubts:
        report = report._replace(doubt=jnp.where(is_in_doubt, Cause.COINCIDING, report.doubt))
    return report


def _any_part(posed: Posed, motion: Motion, mesh: Mesh) -> Flag:
    """Whether any discontinuities that coincide do. A fixed mesh has no thin cell for them."""
    earlier = zeros_like(Coincidence.blank(posed), (mesh.room,))
    earlier = earlier._replace(speed=motion.speeds[mesh.cells.segment])
    resets = Resets.none(0, posed.counts.entries)

    def parts(cell: Cell) -> Flag:
        return Edge(posed, motion, mesh, cell, resets, earlier).parts()

    first_cells = take(mesh.cells, np.s_[:: mesh.room // (len(mesh.breaks) - 1)])
    return map_in_blocks(jax.vmap(parts), first_cells, _BLOCK).any()


def _has_jump_on_edge(posed: Posed, varied: tuple[int, ...], result: Result) -> Flag:
    """Whether a jump that moves lies on an edge of a fixed mesh. The estimate shows any other."""
    counts, offsets, sizes = posed.counts, jnp.zeros(1), result.report.sizes
    share = by_precision(LEAST_SHARE, 1e-4)

    def has_jump(cell_and_series: tuple[Cell, AtNodes]) -> Flag:
        cell, series = cell_and_series
        position = cell.points(posed.equation, offsets).position
        y = series @ (-1.0) ** np.arange(series.shape[-1])[:, None] + posed.equation.dosed(position)
        u = jnp.broadcast_to(
            y, (counts.terms + counts.lags, *y.shape)
        )  # y stands in for each term.
        is_followed = cell.is_mapped & edges_move(posed, varied)
        return jumps_at(posed, varied, cell, offsets, lambda _: u, sizes, share, is_followed)[0]

    later = take((result.mesh.cells, result.unknowns.series), np.s_[1:])
    return map_in_blocks(jax.vmap(has_jump), later, _BLOCK).any()
