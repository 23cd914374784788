"""The error of a solution on one level.

The series meets the equation at the nodes, and between them leaves a defect d. To first order its
error e solves (∂F/∂v)·e = d, for which Newton's method has left the factors. Three things count:

- The defect at the nodes and the midpoints, where D y is found by the rule of half the step. Its
  mean over a step goes through the factors. What is left alternates, and so acts only locally.
- The part of rhs that the nodes miss, such as a narrow pulse, at probes between them.
- The continuation of y by x^a, between the first node and x = 0. Where the solution has
  d(y - y(0))/dt = a·(y - y(0)) + m, that continuation is wrong by about m/a.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.powers import largest, nonzero, uneven
from ..._kernels.shapes import AtNodes, PerEntry, Scalar
from ..._tracing.loops import while_loop
from ..._tracing.values import working_dtype
from .derivative import Quadrature, masked
from .equations import Linearised, Pointwise, SincEquations
from .nodes import GHOSTS, Level, Position, nearest_covered
from .posing import PosedTwoSided
from .series import EndBehaviour, oversampled

_PROBES = 512  # No two probes are further apart than 1 over this.
# The estimate leaves out this many floats at each end. Rounding x there is a large change in its
# distance from the end, and so in any data that behave like a power of that distance.
_LAST_FLOATS = 32
# m is read at this node and the next, where the ghost nodes no longer force it to be 0.
_FREE_NODE = 6
_SAFETY = 3.0
# An entry that is below eps**_ZERO_POWER of its size with no cancellation is taken to be 0.
_ZERO_POWER = 0.6


class Defects(NamedTuple):
    """What a solution leaves unmet, in the scale of F. The tangents are the sensitivity's."""

    y: AtNodes
    rhs: AtNodes
    mean: AtNodes  # of the defect at a node and at the midpoints beside it
    # A midpoint's defect less the node's. With both midpoints, that of advection would cancel.
    alternating: AtNodes
    at_probes: Float[Array, "entries nodes probes"]
    mismatch: Float[Array, "entries 2"]  # m/a


class SincErrors(NamedTuple):
    """Errors relative to max |y|, of the worst entry."""

    covered: Scalar  # from `nearest_covered` on
    continuation: Scalar  # before the first node


def find_defects(posed: PosedTwoSided, level: Level, v: AtNodes) -> Defects:
    """The probes are 2·`half` to a step. Every `half`-th of them is a node or a midpoint."""
    half, count = math.ceil(_PROBES / (2 * level.transformation.uniform)), level.size
    ends, points = posed.ends(level), level.oversampled(2 * half)
    density = level.transformation.density(points)
    on_points, slopes = oversampled(v, 2 * half, GHOSTS)
    slopes *= density

    # rhs is found from the midpoint before the first node to that after the last.
    inner = slice(2 * half * GHOSTS, 2 * half * (GHOSTS + count) + 1)
    pointwise = Pointwise(posed, ends, points.part(inner))
    u = pointwise.terms(on_points[:, inner], slopes[:, inner])
    rhs, nodes = pointwise.rhs(u), slice(half, None, 2 * half)
    missed = rhs[:, :-1] - oversampled(rhs[:, nodes], 2 * half, 0)[0]

    halved, targets = slice(0, None, half), slice(2 * GHOSTS, 2 * (GHOSTS + count) + 1)
    log_scale = pointwise.log_scale()[:, halved]
    rule = Quadrature.of(posed.symbol, points.part(halved), 2 * density[halved], targets, log_scale)
    defect = rule.apply(ends, on_points[:, halved]) - rhs[:, halved]
    at_nodes, beside = defect[:, 1::2], (defect[:, :-1:2] + defect[:, 2::2]) / 2

    # However small a is, the continuation ends at the least float.
    min_exponent = -1 / math.log(np.finfo(working_dtype()).tiny)
    free = 2 * half * (GHOSTS + _FREE_NODE + np.arange(2))
    mismatch = ends.weight(points.part(free)) * slopes[:, free]
    return Defects(
        y=u[0][:, nodes],
        rhs=rhs[:, nodes],
        mean=(at_nodes + beside) / 2,
        alternating=defect[:, :-1:2] - at_nodes,
        at_probes=missed.reshape(len(v), count, -1),
        mismatch=mismatch / jnp.maximum(ends.a, min_exponent)[:, None],
    )


def estimate_errors(
    equations: SincEquations, linearised: Linearised, defects: Defects, sizes: PerEntry
) -> SincErrors:
    """The errors that these defects imply. They are infinite if a defect is not finite."""
    posed, ends, at = equations.nodes
    # Nearer to an end than the probes' spacing, the midpoints are close enough together.
    is_near_end = np.abs(at.t[:, None]) > math.log(2 * _PROBES)
    at_probes = masked(jnp.abs(defects.at_probes), is_near_end).mean(axis=-1)
    smooth = jnp.abs(linearised.inverse.solve(jnp.stack([defects.mean, at_probes]))).sum(axis=0)
    errors = (smooth + jnp.abs(defects.alternating) / linearised.diagonal) * ends.weight(at)

    rounding = _LAST_FLOATS * np.finfo(working_dtype()).eps
    offset = jnp.abs(posed.start) / posed.length
    lowest = jnp.log(jnp.maximum(rounding * offset, nearest_covered()))
    is_covered = (at.log_x >= lowest) & (at.log_w >= jnp.log(rounding * (1 + offset)))

    def worst(errors: Array) -> Scalar:
        relative = jnp.abs(errors) / sizes[:, None]
        return _SAFETY * jnp.max(jnp.where(relative < jnp.inf, relative, jnp.inf))

    inside, continuation = worst(errors * is_covered), worst(defects.mismatch)
    return SincErrors(inside + jnp.where(lowest < at.log_x[0], continuation, 0.0), continuation)


def sizes_of(equations: SincEquations, linearised: Linearised, y: AtNodes) -> PerEntry:
    """max |y| for each entry, against which its errors are measured.

    An entry that is 0 but for rounding takes the size that it would have with no cancellation.
    """
    sizes = equations.nodes.posed.pooled(largest(y, axis=1))
    uncancelled = equations.uncancelled_sizes(linearised, y)
    return jnp.where(
        sizes < np.finfo(working_dtype()).eps ** _ZERO_POWER * uncancelled, uncancelled, sizes
    )


def spectral_radius(linearised: Linearised, ends: EndBehaviour, at: Position) -> Scalar:
    """About 1/δ, where a relative change δ in ∂rhs/∂y would make the equations singular.

    That is the largest eigenvalue of (∂F/∂v)⁻¹·∂rhs/∂v, found by the power method. Of the last two
    steps, the smaller growth counts, since the units of a system can make one large.
    """
    weight = ends.weight(at)

    def step(state: tuple[AtNodes, Array, Array]) -> tuple[AtNodes, Array, Array]:
        y, growths, steps = state
        y = weight * linearised.inverse.solve(jnp.sum(linearised.jacobian[:, 0] * y, axis=1))
        growth = jnp.max(jnp.where(jnp.isfinite(y), jnp.abs(y), jnp.inf))
        return y / nonzero(growth), jnp.stack([growths[1], growth]), steps + 1

    start = jnp.asarray(uneven(len(ends.first), len(at.t))), jnp.zeros(2), jnp.int32(0)
    return while_loop(lambda state: state[2] < 3, step, start, linearised)[1].min()
