"""Checks, after a solve, for the cases in which its derivatives would be wrong.

The derivatives are those of the discrete equations, on edges that move with the breaks and the
events. They miss any discontinuity that moves in another way. An adaptive march looks for those as
it goes (`error/edges.py` and `error/jumps.py`). The checks here cover the cases that it does not
see, and all the cases on a fixed mesh. One more checks an operator's contour. Each gives a
`Caveat`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._kernels.shapes import AtNodes, Flag, Index
from ..._tracing.loops import map_in_blocks
from ..._tracing.pytrees import take, zeros_like
from ..method import by_precision
from ..posing.breaks import max_generations, shortest_segment
from ..posing.changes import leaf_numbers
from ..posing.motion import breaks_move, edges_move, has_variable_lags, minus_lags
from ..posing.posed import Posed
from .error.caveats import Caveat
from .error.coincidences import Coincidence, Motion, Resets
from .error.edges import Edge
from .error.jumps import MIN_SHARE, jumps_at, may_jump
from .error.local_error import UNIFORM_PROBES
from .memory.symbols import has_hidden_pole
from .mesh import Cell, Mesh
from .plan import Plan
from .results import Result

_BLOCK = 256  # cells at a time, to bound memory


def later_caveats(plan: Plan, posed: Posed, result: Result, varied: tuple[int, ...]) -> Index:
    """All the caveats of a solve that is being differentiated in the leaves `varied`.

    `plan` is from before this differentiation, so a nonempty `plan.varied` means a higher
    derivative.
    """
    caveats = jnp.asarray(result.report.caveats)
    if plan.varied and result.coincidences:
        # The impulse on a thin cell is right to first order only.
        has_thin_cell = jnp.any(result.coincidences.is_thin & result.mesh.is_used)
        caveats |= Caveat.COINCIDING.where(has_thin_cell)
    if len(posed.inner) and breaks_move(posed, varied):
        caveats |= Caveat.COINCIDING.where(_inner_point_coincides(posed, varied))
    if posed.counts.lags and edges_move(posed, varied):
        caveats |= Caveat.LOST_DELAYS.where(_loses_delays(posed))
    if posed.equation.symbol:
        caveats |= Caveat.HIDDEN_POLE.where(has_hidden_pole(posed, varied))
    if plan.controller.is_adaptive:  # The march has made the remaining checks.
        return caveats
    if motion := Motion.of(posed, varied):
        caveats |= Caveat.COINCIDING.where(_any_separate(posed, motion, result.mesh))
    if may_jump(posed, varied) and result.mesh.capacity > 1:
        caveats |= Caveat.MOVING_JUMP.where(_has_jump_on_edge(posed, varied, result))
    return caveats


def _inner_point_coincides(posed: Posed, varied: tuple[int, ...]) -> Flag:
    """Whether a condition's inner point lies on the start or on a dose.

    The condition has a special form there, which does not hold once the points move apart. On the
    start it holds the initial values. On a dose it takes y after the dose, and y′ before it. An
    integral of y is continuous at a dose, and does not count.
    """
    is_first = (posed.inner <= shortest_segment()) & (leaf_numbers(posed).inner in varied)
    doses = posed.equation.doses.positions if posed.equation.doses else np.zeros(0)
    is_dosed = jnp.any(jnp.abs(posed.inner[:, None] - doses) <= shortest_segment(), axis=1)
    orders = posed.lower[np.array(posed.counts.functionals[-len(posed.inner) :]), 0]
    return jnp.any(is_first | is_dosed & (orders >= 0))


def _loses_delays(posed: Posed) -> Flag:
    """Whether the lags propagate a discontinuity that the edges do not follow, and that matters.

    One case is that x - lag(x) decreases somewhere, so that a source is propagated to several
    points. The other is that the first generation n that is not followed lies in the interval, and
    has nγ < 1. y then has a cusp x^(nγ) there, whose derivative in its position is unbounded.
    """
    positions = posed.end * np.linspace(0, 1, UNIFORM_PROBES if has_variable_lags(posed) else 2)
    delayed = jax.vmap(functools.partial(minus_lags, posed.equation))(positions)
    turns = jnp.any((jnp.diff(delayed, axis=0) < 0) & (delayed[:-1] > 0))
    doses = len(posed.equation.doses.positions) if posed.equation.doses else 0
    generations = max_generations(posed.counts.lags, doses + len(posed.listed)) + 1
    is_reached = generations * jnp.min(positions[:, None] - delayed) < posed.end
    return turns | is_reached & (generations * jnp.min(posed.order) < 1)


def _any_separate(posed: Posed, motion: Motion, mesh: Mesh) -> Flag:
    """Whether discontinuities on any break move apart. A fixed mesh has no thin cell for them."""
    # No march has recorded the edges. On a fixed mesh the singular ones are just the breaks.
    earlier = zeros_like(Coincidence.blank(posed), (mesh.capacity,))
    segments, per_segment = mesh.cells.segment, mesh.capacity // (len(mesh.breaks) - 1)
    earlier = earlier._replace(singular_cell=segments * per_segment, speed=motion.breaks[segments])
    resets = Resets.none(0, posed.counts.entries)

    def separates(cell: Cell) -> Flag:
        return Edge(posed, motion, mesh, cell, resets, earlier).separates()

    first_cells = take(mesh.cells, np.s_[::per_segment])
    return map_in_blocks(jax.vmap(separates), first_cells, _BLOCK).any()


def _has_jump_on_edge(posed: Posed, varied: tuple[int, ...], result: Result) -> Flag:
    """Whether a moving jump of rhs lies on an edge of a fixed mesh.

    A jump inside a cell shows in the error estimate instead.
    """
    counts, offsets, sizes = posed.counts, jnp.zeros(1), result.report.sizes
    share = by_precision(MIN_SHARE, 1e-4)

    def has_jump(cell_and_series: tuple[Cell, AtNodes]) -> Flag:
        cell, series = cell_and_series
        position = cell.points(posed.equation, offsets).position
        # At the cell's start, the Chebyshev polynomial T_k is (-1)^k.
        y = series @ (-1.0) ** np.arange(series.shape[-1])[:, None] + posed.equation.dosed(position)
        # Only y is stored, so it stands in for every term.
        u = jnp.broadcast_to(y, (counts.terms + counts.lags, *y.shape))
        # If the breaks move, they follow the jumps in x that lie on them, so only y is perturbed
        # there.
        data_share = jnp.where(cell.is_mapped & edges_move(posed, varied), 0.0, share)
        return jumps_at(posed, varied, cell, offsets, lambda _: u, sizes, share, data_share)[0, 0]

    later = take((result.mesh.cells, result.unknowns.series), np.s_[1:])
    return map_in_blocks(jax.vmap(has_jump), later, _BLOCK).any()
