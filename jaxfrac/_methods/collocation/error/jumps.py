"""Finding a jump of rhs that moves with what is being differentiated, and that no edge follows.

The derivative of the discrete equations would leave its movement out. A cell's edge lies at the
jump, so a small change takes the nearest nodes across it. The second difference of rhs in that
change is then the size of the jump, however large the change. At a kink it grows with the change.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...._kernels.powers import uneven
from ...._kernels.shapes import AtNodes, Flag, PerEntry, Scalar, Terms
from ...._tracing.implicit import with_leaves
from ...posing.posed import Posed
from ..cell.step import Step
from ..mesh import is_narrowest
from .variation import Change, leaf_numbers, sized_change

_DISCONTINUOUS = (
    "lt",
    "le",
    "gt",
    "ge",
    "sign",
    "floor",
    "ceil",
    "round",
    "rem",
    "argmax",
    "argmin",
)
_LARGER = 8  # the second change over the first; a square root then grows by 2.8, and a kink by 8
_LEAST_JUMP = 1e-6  # of rhs: a smaller one leaves the derivative six digits


def rhs_may_jump(posed: Posed) -> bool:
    """It takes a switch in rhs, or a lag that carries a jump to an unlisted x."""
    function, lags = posed.equation.function, posed.equation.lags
    return function.uses(*_DISCONTINUOUS) or bool(lags and lags.reads_argument(0))


def may_have_moving_jump(posed: Posed, varied: tuple[int, ...]) -> bool:
    """In rhs, or in an event's function."""
    return bool(varied) and (bool(posed.events) or rhs_may_jump(posed))


def has_moving_jump(
    posed: Posed,
    varied: tuple[int, ...],
    step: Step,
    terms_of: Callable[[Posed], Terms],
    sizes: PerEntry,
    tol: Scalar,
    is_rough: Flag | bool,
) -> Flag:
    """At the nodes of this step, whose terms are `terms_of(posed)`, where y has these `sizes`."""
    numbered, cell, equation = leaf_numbers(posed), step.cell, posed.equation
    scales = jax.tree.leaves((numbered.equation.factor, numbered.equation.units))
    data = set(jax.tree.leaves(numbered.equation)) - set(scales)
    change: Change = sized_change(posed, data & set(varied))
    leaves, offsets = jax.tree.leaves(posed), step.kernel.offsets(cell)
    # The cells place a jump to about the tolerance.
    least = jnp.clip(100 * tol, 1e-7, 1e-3)

    def rhs(share: Scalar) -> AtNodes:
        moved = with_leaves(
            posed, {k: leaves[k] + (share * one).astype(one.dtype) for k, one in change.items()}
        )
        u = terms_of(moved)
        u += share * uneven(*u.shape[:2], 1) * (jnp.abs(u) + sizes[:, None])
        return moved.equation.rhs(cell.points(moved.equation, offsets), u)

    values = jax.vmap(rhs)(least * np.array([0, -1, 1, -_LARGER, _LARGER]))
    near, far = jnp.abs(values[1::2] + values[2::2] - 2 * values[0])
    share = jnp.maximum(_LEAST_JUMP, 1e4 * jnp.finfo(near.dtype).eps)
    is_jump = (near > share * jnp.abs(values).max(axis=(0, 2))[:, None]) & (
        far < _LARGER / 2 * near
    )
    # The controller has marked any jump. If the breaks move, one of them is taken to follow it.
    is_followed = (cell.start == posed.breaks[cell.segment]) & (numbered.breaks in varied)
    is_marked = cell.is_mapped & (cell.start > 0) | is_rough | is_narrowest(equation, cell)
    return is_marked & ~is_followed & jnp.any(is_jump)
