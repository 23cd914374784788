"""A typical change in the numbers that are being differentiated.

A mesh that resolves y need not resolve its derivatives: at an equilibrium, y is constant and they
are not. So under differentiation the march also resolves the response to this one change.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import PerEntry, Scalar
from ...._tracing.implicit import sparse_jvp, with_leaves
from ...posing.motion import leaf_numbers
from ...posing.posed import Posed

# The response is held to a looser tolerance than y, so that it seldom costs a cell.
_TOLERANCE_FACTOR = 30
NOISE_MARGIN = 10  # Its forcing is a difference of terms, each with a rounding of its own.

Change = dict[int, Array]
"""By the number of a leaf of the posed problem. It is empty unless that is differentiated."""


def typical_change(posed: Posed, varied: tuple[int, ...]) -> Change:
    """In each varied leaf that feeds the equation or the conditions."""
    numbered = leaf_numbers(posed)
    equation = numbered.equation
    start = equation.start if equation.traits.reads_x else None
    history = equation.initial_function and (equation.initial_function, equation.lags)
    in_equation = (equation.function, start, history, equation.doses and equation.doses.amounts)
    return sized_change(posed, varied, in_equation, numbered.initial, numbered.conditions.values)


def sized_change(posed: Posed, varied: tuple[int, ...], *parts: object) -> Change:
    """For each of these leaves, a change of its own size."""
    leaves = jax.tree.leaves(posed)
    signs = uneven(len(leaves))

    def change(k: int) -> Array:
        sizes = jnp.abs(leaves[k])
        typical = jnp.where(sizes > 0, sizes, nonzero(largest(sizes)))
        return (signs[k] * uneven(*sizes.shape) * typical).astype(leaves[k].dtype)

    return {k: change(k) for k in sorted(set(jax.tree.leaves(parts)) & set(varied))}


def changed(posed: Posed, change: Change, share: Scalar) -> Posed:
    """The problem after this share of the change."""
    leaves = jax.tree.leaves(posed)
    moved = {k: leaves[k] + (share * one).astype(one.dtype) for k, one in change.items()}
    return with_leaves(posed, moved)


def response(fn: Callable[[Posed], Array], posed: Posed, change: Change, like: Array) -> Array:
    """The change in `fn`, along a first axis that is empty if nothing changes."""
    return sparse_jvp(fn, posed, change)[1][None] if change else like[None][:0]


def allowed_error(tol: Scalar, sizes: PerEntry) -> PerEntry:
    """In a variation of these sizes. One that is about to overflow, as in chaos, is let go."""
    return jnp.where(jnp.isfinite((1e6 * sizes) ** 2), _TOLERANCE_FACTOR * tol * sizes, jnp.inf)
