"""Whether the derivatives hold, where that is known only after the solve."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._kernels.shapes import AtNodes, Flag, Index
from ..._tracing.loops import map_in_blocks
from ..._tracing.pytrees import take, zeros_like
from ..method import by_precision
from ..posing.breaks import shortest_segment
from ..posing.motion import edges_move, leaf_numbers
from ..posing.posed import Posed
from .error.coincidences import Coincidence, Motion, Resets
from .error.doubts import Doubt
from .error.edges import Edge
from .error.jumps import LEAST_SHARE, jumps_at, may_jump
from .mesh import Cell, Mesh
from .plan import Plan
from .results import Result

_BLOCK = 256  # cells at a time


def later_doubts(plan: Plan, posed: Posed, result: Result, varied: tuple[int, ...]) -> Index:
    """All those of a solve that is being differentiated in these leaves."""
    doubts = jnp.asarray(result.report.doubts)
    if plan.varied and result.coincidences:
        # This is a second derivative, and an impulse is right to first order only.
        is_used = jnp.arange(result.mesh.room) < result.mesh.count
        doubts |= Doubt.COINCIDING.where(jnp.any(result.coincidences.is_thin & is_used))
    if len(posed.inner) and leaf_numbers(posed).inner in varied:
        # An inner point on the start weighs the initial values, which do not move with it.
        doubts |= Doubt.COINCIDING.where(jnp.any(posed.inner <= shortest_segment()))
    if plan.controller.resolves_variations:
        return doubts
    if motion := Motion.of(posed, varied):
        doubts |= Doubt.COINCIDING.where(_any_part(posed, motion, result.mesh))
    if may_jump(posed, varied) and result.mesh.room > 1:
        doubts |= Doubt.MOVING_JUMP.where(_has_jump_on_edge(posed, varied, result))
    return doubts


def _any_part(posed: Posed, motion: Motion, mesh: Mesh) -> Flag:
    """Whether any discontinuities that coincide do. A fixed mesh has no thin cell for them."""
    earlier = zeros_like(Coincidence.blank(posed), (mesh.room,))
    segments, per_segment = mesh.cells.segment, mesh.room // (len(mesh.breaks) - 1)
    earlier = earlier._replace(site=segments * per_segment, speed=motion.breaks[segments])
    resets = Resets.none(0, posed.counts.entries)

    def parts(cell: Cell) -> Flag:
        return Edge(posed, motion, mesh, cell, resets, earlier).parts()

    first_cells = take(mesh.cells, np.s_[::per_segment])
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
        in_data = jnp.where(cell.is_mapped & edges_move(posed, varied), 0.0, share)
        return jumps_at(posed, varied, cell, offsets, lambda _: u, sizes, share, in_data)[0]

    later = take((result.mesh.cells, result.unknowns.series), np.s_[1:])
    return map_in_blocks(jax.vmap(has_jump), later, _BLOCK).any()
