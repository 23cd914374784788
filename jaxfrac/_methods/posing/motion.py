"""The derivatives of the breaks in a problem's parameters θ.

y is singular at a break, so its derivative in the break's position is smooth only on cells that
move with the break. A break moves with its cause: a dose; an entry of the user's `breaks`; an inner
point; or one of these, propagated by the lags. If several coincide, it follows the first in that
order.

A switching function s(x, θ) is 0 where rhs is not smooth in x, as x - t is for `x > t`
(`_tracing/switches.py`). An entry of `breaks` that lies on a root of s moves as that root does:

    dx/dθ = -(∂s/∂θ) / (∂s/∂x).

Throughout, `varied` holds the indices of the leaves of the posed problem that are differentiated.
"""

import functools
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PyTree

from ..._kernels.linalg import Reciprocal
from ..._kernels.shapes import AtPoints, Index, Scalar
from ..._tracing.implicit import (
    call_at_node,
    call_with_finite_jvp,
    differentiable_root,
    finite,
    moving_leaves,
    moving_part,
    sparse_jvp,
)
from ..._tracing.loops import map_in_blocks
from ..._tracing.switches import is_smooth, switching_functions
from ..._tracing.values import library_settings
from .breaks import shortest_segment, singular_points
from .changes import leaf_numbers
from .equation import Equation
from .posed import Posed

PerSwitch = Float[Array, " switches"]

_BLOCK = 256  # breaks at a time, to bound memory: rhs may compare each with a long table


def has_variable_lags(posed: Posed) -> bool:
    """Whether any lag is a function of x."""
    return len(posed.counts.constant_lags) < posed.counts.lags


def propagates_unlisted(posed: Posed) -> bool:
    """Whether a lag may propagate a discontinuity to an x that is not among the breaks."""
    return has_variable_lags(posed) or bool(posed.counts.lags) and not has_smooth_data(posed)


def has_smooth_data(posed: Posed) -> bool:
    """Whether every operation of rhs and of the initial function is known to be smooth."""
    return is_smooth(posed.equation.function, posed.equation.initial_function)


def breaks_move(posed: Posed, varied: Collection[int]) -> bool:
    """Whether the `varied` leaves hold a dose's time, a break, an inner point or a lag."""
    numbered, leaves = leaf_numbers(posed), jax.tree.leaves(posed)
    doses, lags = numbered.equation.doses, numbered.equation.lags
    # A lag that varies is a function of the user's x, so it changes with the start.
    start = numbered.equation.start if has_variable_lags(posed) else None
    causes = (doses and doses.positions, numbered.listed, numbered.inner, lags, start)
    return any(k in varied and leaves[k].size for k in jax.tree.leaves(causes))


def edges_move(posed: Posed, varied: Collection[int]) -> bool:
    """Whether any edge of the mesh may move with the `varied` leaves, as one at an event does."""
    return bool(varied) and (bool(posed.events) or breaks_move(posed, varied))


def coincidence_distance(equation: Equation) -> Scalar:
    """The distance below which two discontinuities count as lying on one point."""
    return jnp.maximum(shortest_segment(), 2 * equation.resolution(jnp.ones(())))


def switches_at(equation: Equation, position: Scalar) -> PerSwitch:
    """The switching functions of rhs at a position. One that is not finite counts as 0."""
    x = equation.x_at(position)
    return finite(call_with_finite_jvp(Partial(switching_functions), equation.function, x))


def just_after(equation: Equation, position: Scalar) -> Scalar:
    """A position just after this one, with no derivatives of its own.

    A switching function is differentiated there, since on its root it may have no derivative.
    """
    return lax.stop_gradient(position + equation.resolution(jnp.ones(())))


def _with_derivative(fn: Callable[[Scalar], Array], position: Scalar) -> tuple[Array, Array]:
    """The value and the derivative of fn at a position."""
    return jax.jvp(fn, (position,), (1 + 0 * position,))


def switches_near(
    equation: Equation, position: Scalar, low: Scalar, high: Scalar
) -> tuple[Bool[Array, " switches"], PerSwitch, Scalar]:
    """Find the switching functions that have a root between `low` and `high`, by one Newton step.

    The results are a flag for each function; its derivative in the position, which is unit·∂s/∂x;
    and the position, just after the given one, at which those derivatives were taken.
    """
    after = just_after(equation, position)
    values, derivatives = _with_derivative(functools.partial(switches_at, equation), after)
    # The step starts from the position that the functions saw, after x was rounded.
    rounded = (equation.x_at(after) - equation.start) / equation.unit
    roots = rounded - values / derivatives
    return (roots > low) & (roots < high), derivatives, after


def switch_shift(equation: Equation, switch: Index, after: Scalar) -> Scalar:
    """0, with the derivatives of a root of one switching function, which is just before `after`."""

    def value(parameters: tuple[Equation, Index], position: Scalar) -> Scalar:
        return switches_at(parameters[0], position)[parameters[1]]

    def invert(parameters: tuple[Equation, Index], position: Scalar) -> Reciprocal:
        _, derivative = _with_derivative(functools.partial(value, parameters), position)
        return Reciprocal(finite(1 / derivative))

    # Under `vmap`, JAX 0.10 and 0.12 fail if the value of a `custom_jvp` function is unbatched and
    # its derivative is batched. So the root is made to depend on the same inputs.
    root = after + 0 * lax.stop_gradient(value((equation, switch), after))
    return moving_part(differentiable_root(value, invert, (equation, switch), root, None, None))


def minus_lags(equation: Equation, position: Scalar) -> Float[Array, " lags"]:
    """position - lag(x) for each lag: the positions at which the delayed values are taken."""
    x = equation.x_at(position)
    return position - call_at_node(equation.lags, x) / equation.unit


def _listed_breaks(equation: Equation, listed: AtPoints) -> AtPoints:
    """The user's breaks. One that lies on the root of a switching function moves with that root."""
    if not len(listed) or not len(jax.eval_shape(switches_at, equation, equation.start)):
        return listed
    frozen, radius = lax.stop_gradient((equation, coincidence_distance(equation)))

    def follow(position: Scalar) -> Scalar:
        at = lax.stop_gradient(position)
        is_near, _, after = switches_near(frozen, at, at - radius, at + radius)
        shift = switch_shift(equation, jnp.argmax(is_near), after)
        return jnp.where(is_near.any(), at + shift, position)

    return map_in_blocks(jax.vmap(follow), listed, _BLOCK)


def breaks_from_causes(posed: Posed) -> AtPoints:
    """`posed.breaks`, as a differentiable function of the rest of the problem."""
    equation, breaks, lags = posed.equation, lax.stop_gradient(posed.breaks), jnp.zeros(0)
    if constant := posed.counts.constant_lags:
        lags = call_with_finite_jvp(equation.lags, equation.start)[np.array(constant)]
    listed = _listed_breaks(equation, posed.listed)
    points = singular_points(equation.doses, listed, posed.inner, lags / equation.unit)
    # Each point falls on one break, whose cause is the first such point. A break with none gets the
    # index len(points), which picks a constant 0.
    segments = jnp.searchsorted(breaks, lax.stop_gradient(points) + shortest_segment() / 2) - 1
    none = jnp.full(len(breaks), len(points))
    causes = none.at[segments].min(jnp.arange(len(points)))
    is_inside = (breaks > 0) & (breaks < breaks[-1])
    return breaks + jnp.where(is_inside, moving_part(jnp.append(points, 0.0)[causes]), 0.0)


@jax.custom_jvp
def moving_breaks(posed: Posed) -> AtPoints:
    """`posed.breaks`, with the derivatives of `breaks_from_causes`, for one member of a batch.

    It adds nothing to a compiled derivative unless `breaks_move` is true.
    """
    return posed.breaks


@functools.partial(moving_breaks.defjvp, symbolic_zeros=True)
@library_settings()
def _breaks_tangent(primals: tuple[Posed], tangents: PyTree) -> tuple[AtPoints, AtPoints]:
    (posed,), moving = primals, moving_leaves(primals, tangents)
    breaks = moving_breaks(posed)
    if not breaks_move(posed, moving):
        return breaks, zero_from_primal(breaks, symbolic_zeros=True)
    return breaks, sparse_jvp(breaks_from_causes, posed, moving)[1]
