"""Finding a jump of rhs that moves with what is being differentiated, and that no edge follows.

The derivative of the discrete equations would leave its movement out. A cell's edge lies at the
jump, so a small change takes the nearest nodes across it. The second difference of rhs in that
change is then the size of the jump, however large the change. At a kink it grows with the change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ...._kernels.powers import uneven
from ...._kernels.shapes import AtNodes, AtPoints, Flag, PerEntry, Scalar, Terms
from ...._tracing.switches import is_smooth
from ...._tracing.values import working_dtype
from ...method import by_precision
from ...posing.equation import Equation
from ...posing.motion import edges_move, leaf_numbers
from ...posing.posed import Posed
from ..cell.step import Step
from ..mesh import Cell, is_narrowest, thin_width
from .variation import changed, sized_change

LEAST_SHARE = 1e-7  # of each number, by which it is changed
_LARGER = 8  # the second change over the first
# Over that, x^p grows by 8^p. For p above 0.4 the cells resolve its derivative to six digits.
_LEAST_GROWTH = _LARGER**0.4


def least_jump() -> float:
    """Relative to rhs. A smaller one leaves the derivative six digits."""
    return max(1e-6, 1e4 * float(np.finfo(working_dtype()).eps))


def may_jump(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Under differentiation, any operation that is not known to be smooth is a suspect.

    So is a lag that varies, since it carries a jump to an x that is not listed.
    """
    function, lags, history = posed.equation.function, posed.equation.lags, posed.equation.history
    is_suspect = not all(is_smooth(one) for one in (function, history) if one)
    return bool(varied) and (is_suspect or bool(lags and lags.reads_argument(0)))


def edge_reach(equation: Equation) -> Scalar:
    """The cells this near after a moving edge take its discontinuity for their own."""
    return by_precision(1e3, 10) * thin_width(equation)


class Suspect(NamedTuple):
    """A cell, whose terms are `terms_of(posed)`, where y has these `sizes`."""

    posed: Posed
    varied: tuple[int, ...]
    step: Step
    terms_of: Callable[[Posed], Terms]
    sizes: PerEntry
    tol: Scalar

    def has_moving_jump(self, is_rough: Flag, is_explained: Flag | bool) -> Flag:
        """The controller has marked any jump: a mapped cell starts there, or it is inside one.

        If the breaks move, they follow a jump in x that lies on them and `is_explained`.
        """
        posed, cell, offsets = self.posed, self.step.cell, self.step.kernel.offsets(self.step.cell)
        is_inside = is_rough | is_narrowest(posed.equation, cell)
        is_followed = cell.start - posed.breaks[cell.segment] < edge_reach(posed.equation)
        is_followed &= is_explained & edges_move(posed, self.varied)
        # The cells place a jump to about the tolerance.
        share = jnp.clip(100 * self.tol, LEAST_SHARE, 1e-3)
        arguments = (cell, offsets, self.terms_of, self.sizes, share, is_followed)
        is_marked = is_inside | cell.is_mapped & (cell.start > 0) & (offsets < cell.width / 2)
        return jnp.any(is_marked & jumps_at(posed, self.varied, *arguments))


def jumps_at(
    posed: Posed,
    varied: tuple[int, ...],
    cell: Cell,
    offsets: AtPoints,
    terms_of: Callable[[Posed], Terms],
    sizes: PerEntry,
    least: Scalar | float,
    is_followed: Flag,
) -> Bool[Array, " points"]:
    """Whether a relative change of `least` takes each point of the cell across a jump.

    If the jumps in x there are followed by the mesh, only the terms are changed.
    """
    equation = leaf_numbers(posed).equation
    data = (equation.function, equation.start, equation.doses, equation.lags, equation.history)
    change = sized_change(posed, set(jax.tree.leaves(data)) & set(varied))

    def rhs(share: Scalar) -> AtNodes:
        moved = changed(posed, change, jnp.where(is_followed, 0.0, share))
        u = terms_of(moved)
        u += share * uneven(*u.shape[:2], 1) * (jnp.abs(u) + sizes[:, None])
        return moved.equation.rhs(cell.points(moved.equation, offsets), u)

    values = jax.vmap(rhs)(least * np.array([0, -1, 1, -_LARGER, _LARGER]))
    near, far = jnp.abs(values[1::2] + values[2::2] - 2 * values[0])
    is_large = near > least_jump() * jnp.abs(values).max(axis=(0, 2))[:, None]
    return jnp.any(is_large & (far < _LEAST_GROWTH * near), axis=0)
