"""Whether the nodes resolve the derivatives of y, in the numbers θ that are being differentiated.

y may be constant while its derivatives are not. So the estimate of `estimate.py` is also applied to
a sensitivity (∂y/∂θ)·δθ, whose defects are the tangents of y's. The typical change δθ moves each
number by about its own size, which makes the sensitivity comparable with y. A number that is 0 has
no size, so those get a second sensitivity, whose scale means nothing. The order and the weights
are left out, since their sensitivities are as smooth as y.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import AtNodes, Flag, PerEntry, Scalar
from ..._tracing.implicit import finite, sparse_jvp
from ..._tracing.switches import is_smooth
from ..._tracing.values import working_dtype
from ..method import Tolerances
from ..posing.changes import Change, leaf_numbers, sized_change
from .equations import Linearised, Pointwise, SincEquations
from .estimate import Defects, estimate_errors, find_defects, sizes_of
from .nodes import Position
from .posing import PosedTwoSided

# A sensitivity is resolved if error/_FACTOR ≤ min(_MARGIN·tol, the warning threshold). The margin
# is there so that it seldom costs a level.
_FACTOR, _MARGIN = 5.0, 100.0


class Resolution(NamedTuple):
    """How well the derivatives are resolved."""

    error: Scalar  # what counts as an error of y; 0 if that is negligible
    wants_finer: Flag  # whether a sensitivity with no scale is in doubt


def check_derivatives(
    equations: SincEquations,
    linearised: Linearised,
    v: AtNodes,
    defects: Defects,
    varied: tuple[int, ...],
    tolerances: Tolerances,
) -> Resolution:
    """`linearised` and `defects` must be those at the root v. `varied` lists the leaves in θ."""
    posed, numbers = equations.nodes.posed, leaf_numbers(equations.nodes.posed)
    data = numbers.rhs, numbers.start, numbers.length
    if not (change := sized_change(posed, varied, data, numbers.first, numbers.last)):
        return Resolution(jnp.zeros(()), jnp.zeros((), bool))
    leaves, sizes = jax.tree.leaves(posed), sizes_of(equations, linearised, defects.y)
    # The first sensitivity is in the numbers that are not 0, and the second in those that are.
    both = {k: one * jnp.stack([leaves[k] != 0, leaves[k] == 0]) for k, one in change.items()}
    errors = jax.vmap(lambda one: _errors(equations, linearised, v, sizes, one), 0, 1)(both)
    beside_y, (_, of_zeros_alone) = errors / _FACTOR

    allowed = jnp.minimum(_MARGIN * tolerances.tol, tolerances.warning_threshold)
    error = jnp.where(beside_y > allowed, beside_y, 0.0).max()
    if sized_change(posed, varied, data) and not is_smooth(posed.rhs):
        # However little a jump changes y, its movement is missing from the derivatives.
        jump = _largest_jump(equations, linearised, defects)
        error = jnp.maximum(error, jnp.where(jump > tolerances.warning_threshold, jump, 0.0))
    return Resolution(error, of_zeros_alone > allowed)


def _errors(
    equations: SincEquations, linearised: Linearised, v: AtNodes, sizes: PerEntry, change: Change
) -> Float[Array, "2"]:
    """A sensitivity's error: over the larger of its own size and y's, and over its own alone."""
    (posed, _, at), level = equations.nodes, equations.level

    def residual(posed: PosedTwoSided) -> AtNodes:
        moved = equations._replace(nodes=Pointwise(posed, posed.ends(level), at))
        return moved.residual(v, linearised.viscosity)

    dv = -linearised.inverse.solve(finite(sparse_jvp(residual, posed, change)[1]))
    moving = change | {len(jax.tree.leaves(posed)): dv}
    tangents = sparse_jvp(lambda both: find_defects(both[0], level, both[1]), (posed, v), moving)[1]
    y, rhs, mean, alternating, at_probes, mismatch = map(finite, tangents)
    is_inside = _is_inside(at)  # That leaves out the continuation too.
    defects = Defects(
        y, rhs, mean * is_inside, alternating * is_inside, at_probes, jnp.zeros_like(mismatch)
    )
    own = sizes_of(equations, linearised, y)
    scales = nonzero(jnp.stack([jnp.maximum(sizes, own), own]))
    return jax.vmap(lambda one: estimate_errors(equations, linearised, defects, one).covered)(
        scales
    )


def _is_inside(at: Position) -> Bool[np.ndarray, " nodes"]:
    """Whether each node is more than √eps from the ends.

    δθ moves each number alone, and so may part a singularity of the data from the end that it
    belongs to. The nodes that would see this are left out, since that change is not the user's.
    """
    return np.abs(at.t) < -math.log(np.finfo(working_dtype()).eps) / 2


def _largest_jump(equations: SincEquations, linearised: Linearised, defects: Defects) -> Scalar:
    """The largest part of rhs that the nodes miss, relative to the terms of its equation."""
    missed = jnp.where(_is_inside(equations.nodes.at), largest(defects.at_probes, axis=2), 0.0)
    of_y = largest(linearised.jacobian[:, 0] * defects.y, axis=(1, 2))
    terms = largest(defects.rhs, axis=1) + of_y + largest(defects.y, axis=1)
    return jnp.max(largest(missed, axis=1) / nonzero(equations.nodes.posed.pooled(terms)))
