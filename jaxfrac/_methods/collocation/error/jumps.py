"""Finding a jump of rhs that moves with what is being differentiated, and that no edge follows.

The derivative of the discrete equations would leave its movement out. A cell's edge lies at the
jump, so a small change takes the nearest nodes across it. The second difference of rhs in that
change is then the size of the jump, however large the change. At a kink it grows with the change,
and a second derivative leaves that movement out. Elsewhere it grows with the change's square.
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
from ...posing.motion import edges_move, has_smooth_data, has_variable_lags, leaf_numbers
from ...posing.posed import Posed
from ..cell.step import Step
from ..mesh import Cell, is_narrowest, thin_width
from .caveats import Caveat
from .sensitivity import changed, sized_change

MIN_SHARE = 1e-7  # of each number, by which it is changed
# The larger change is taken to move a jump by at most this, over the size of the smaller change.
_MAX_SPEED = 200
_STEP_RATIO = 8  # the second change over the first
# Between the two, the second difference of |x|^p grows by 8^p. For p above 0.4 the cells resolve
# its derivative to six digits, so only less growth counts as a jump.
_MIN_GROWTH = _STEP_RATIO**0.4


def min_jump() -> float:
    """Relative to rhs. A smaller one leaves the derivative six digits."""
    return max(1e-6, 1e4 * float(np.finfo(working_dtype()).eps))


def may_jump(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Under differentiation, any operation that is not known to be smooth is a suspect.

    So is a lag that varies, since it carries a jump to an x that is not listed.
    """
    return bool(varied) and (has_variable_lags(posed) or not has_smooth_data(posed))


class JumpDetector(NamedTuple):
    """A cell, whose terms are `terms_of(posed)`, where y has these `sizes`."""

    posed: Posed
    varied: tuple[int, ...]
    step: Step
    terms_of: Callable[[Posed], Terms]
    sizes: PerEntry
    tol: Scalar

    def caveats(self, is_rough: Flag, followed_at: Scalar | None, counts_kinks: bool) -> Index:
        """Whether a jump of rhs on this cell moves, or a kink does if that counts.

        The controller has marked any jump: a mapped cell starts there, or it is inside the cell.
        If the breaks move, they follow the jumps in x that lie on them, as does the edge that was
        `followed_at`. So the change in the data must not bring one of those to a node.
        """
        posed, cell, offsets = self.posed, self.step.cell, self.step.kernel.offsets(self.step.cell)
        is_inside = is_rough | is_narrowest(posed.equation, cell)
        is_marked = is_inside | cell.is_mapped & (cell.start > 0) & (offsets < cell.width / 2)
        # The cells place a jump to about the tolerance.
        share = data_share = jnp.clip(100 * self.tol, MIN_SHARE, 1e-3)
        if edges_move(posed, self.varied):
            low, high = posed.breaks[cell.segment + np.arange(2)]
            low = low if followed_at is None else followed_at
            distance = jnp.minimum(cell.start - low, high - cell.start - cell.width / 2)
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
    """Whether relative changes of these sizes take each point across a jump; and across a kink."""
    equation = leaf_numbers(posed).equation
    functions = equation.function, equation.lags, equation.initial_function
    change = sized_change(posed, varied, functions, equation.start, equation.doses)

    def rhs(factor: Scalar) -> AtNodes:
        moved = changed(posed, change, factor * data_share)
        u = terms_of(moved)
        u += factor * terms_share * uneven(*u.shape[:2], 1) * (jnp.abs(u) + sizes[:, None])
        return moved.equation.rhs(cell.points(moved.equation, offsets), u)

    values = jax.vmap(rhs)(jnp.array([0.0, -1, 1, -_STEP_RATIO, _STEP_RATIO]))
    small, large = jnp.abs(values[1::2] + values[2::2] - 2 * values[0])
    size = jnp.abs(values).max(axis=(0, 2))[:, None]
    is_jump = (small > min_jump() * size) & (large < _MIN_GROWTH * small)
    min_kink = jnp.maximum(min_jump() * terms_share, 1e3 * jnp.finfo(small.dtype).eps)
    is_significant = small > min_kink * (size + sizes[:, None])
    is_kink = is_significant & (large < _STEP_RATIO * _MIN_GROWTH * small)
    return jnp.stack([is_jump, is_kink]).any(axis=1)
