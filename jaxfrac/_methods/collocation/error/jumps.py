"""Detecting a jump of rhs that moves with the parameters, and that no edge follows.

The derivative of the discrete equations would leave the jump's movement out. The controller has put
an edge or a very narrow cell at the jump, so a small change σ in the parameters and the terms takes
the nearest nodes across it. The second difference

    S(σ) = |rhs(σ) - 2·rhs(0) + rhs(-σ)|

tells what lies there. At a jump, S is the size of the jump, whatever σ is. At a kink S grows like
σ, and only a second derivative is wrong. Where rhs is smooth, S grows like σ². So the test compares
S(8σ) with S(σ).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ...._kernels.powers import uneven
from ...._kernels.shapes import AtNodes, AtPoints, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.values import working_dtype
from ...method import by_precision
from ...posing.changes import leaf_numbers, sized_change
from ...posing.motion import edges_move, has_smooth_data, has_variable_lags
from ...posing.posed import Posed
from ..cell.step import Step
from ..mesh import Cell, is_narrowest, thin_width
from .caveats import Caveat
from .sensitivity import changed

MIN_SHARE = 1e-7  # the least σ, relative to each number that is changed
# The change 8σ is assumed to move a jump by at most this many times σ.
_MAX_SPEED = 200
_STEP_RATIO = 8  # the larger change over the smaller
# At the singular point of |x|^p, S grows by 8^p. For p above 0.4 the cells resolve the derivative
# to six digits, so only less growth counts as a jump.
_MIN_GROWTH = _STEP_RATIO**0.4


def min_jump() -> float:
    """The least jump that counts, relative to rhs. Ignoring less leaves a derivative six digits."""
    return max(1e-6, 1e4 * float(np.finfo(working_dtype()).eps))


def may_jump(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Whether the test is needed: under differentiation, unless rhs is known to be smooth.

    A lag that varies needs the test too, since it propagates a jump to an x that is not listed.
    """
    return bool(varied) and (has_variable_lags(posed) or not has_smooth_data(posed))


class JumpDetector(NamedTuple):
    """The test on one solved cell."""

    posed: Posed
    varied: tuple[int, ...]
    step: Step
    terms_of: Callable[[Posed], Terms]  # u at the nodes for a changed problem, with z held fixed
    sizes: PerEntry  # of y
    tol: Scalar

    def caveats(self, is_rough: Flag, followed_at: Scalar | None, counts_kinks: bool) -> Index:
        """The caveats for a moving jump on this cell, and for a moving kink if `counts_kinks`.

        Only the nodes near a jump are tested: all of them if the cell `is_rough` or cannot be
        narrowed, and otherwise the first half of any mapped cell after the first.

        Breaks that move follow the jumps in x that lie on them, and so does the edge at
        `followed_at`. Those jumps are no fault, so the change in the parameters is kept too small
        to bring them to a node that is tested.
        """
        posed, cell, offsets = self.posed, self.step.cell, self.step.kernel.offsets(self.step.cell)
        is_inside = is_rough | is_narrowest(posed.equation, cell)
        is_marked = is_inside | cell.is_mapped & (cell.start > 0) & (offsets < cell.width / 2)
        # The cells locate a jump to about the tolerance, and σ must reach well across that.
        share = data_share = jnp.clip(100 * self.tol, MIN_SHARE, 1e-3)
        if edges_move(posed, self.varied):
            low, high = posed.breaks[cell.segment + np.arange(2)]
            low = low if followed_at is None else followed_at
            distance = jnp.minimum(cell.start - low, high - cell.start - cell.width / 2)
            # A relative change in a start far from 0 moves a jump further.
            max_speed = _MAX_SPEED * (1 + jnp.abs(posed.equation.start) / posed.equation.unit)
            is_on_edge = distance < by_precision(100, 2) * thin_width(posed.equation)
            data_share = jnp.minimum(share, jnp.where(is_on_edge, 0.0, distance) / max_speed)
            to_next_break = high - cell.start - offsets
            is_marked &= to_next_break >= jnp.minimum(max_speed * data_share, cell.width / 2)
        arguments = (cell, offsets, self.terms_of, self.sizes, share, data_share)
        is_jump, is_kink = jnp.any(is_marked & jumps_at(posed, self.varied, *arguments), axis=1)
        return Caveat.MOVING_JUMP.where(is_jump) | Caveat.MOVING_KINK.where(is_kink & counts_kinks)


def jumps_at(
    posed: Posed,
    varied: tuple[int, ...],
    cell: Cell,
    offsets: AtPoints,
    terms_of: Callable[[Posed], Terms],
    sizes: PerEntry,
    terms_share: Scalar | float,
    data_share: Scalar,
) -> Bool[Array, "2 points"]:
    """Whether a jump (row 0) or a kink (row 1) lies within a small change of each point.

    The relative size σ of that change is `terms_share` in the terms, and `data_share` in the
    parameters. Row 1 is set at a jump too, if the jump is large enough to count as a kink.
    """
    equation = leaf_numbers(posed).equation
    functions = equation.function, equation.lags, equation.initial_function
    change = sized_change(posed, varied, functions, equation.start, equation.doses)

    def rhs(factor: Scalar) -> AtNodes:
        moved = changed(posed, change, factor * data_share)
        u = terms_of(moved)
        u += factor * terms_share * uneven(*u.shape[:2], 1) * (jnp.abs(u) + sizes[:, None])
        return moved.equation.rhs(cell.points(moved.equation, offsets), u)

    values = jax.vmap(rhs)(jnp.array([0.0, -1, 1, -_STEP_RATIO, _STEP_RATIO]))
    # These are S(σ) and S(8σ).
    small, large = jnp.abs(values[1::2] + values[2::2] - 2 * values[0])
    size = jnp.abs(values).max(axis=(0, 2))[:, None]
    is_jump = (small > min_jump() * size) & (large < _MIN_GROWTH * small)
    min_kink = jnp.maximum(min_jump() * terms_share, 1e3 * jnp.finfo(small.dtype).eps)
    is_significant = small > min_kink * (size + sizes[:, None])
    is_kink = is_significant & (large < _STEP_RATIO * _MIN_GROWTH * small)
    return jnp.stack([is_jump, is_kink]).any(axis=1)
