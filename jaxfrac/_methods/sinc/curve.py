"""y, y′ and the integrals of y, at any point of the interval.

y and y′ come from the series. With ξ = x·η, an integral of order β is

    I^β y(x) = x^β/Γ(β + 1)·[y(x) + β·∫₀¹ (1 - η)^(β-1)·(y(x·η) - y(x)) dη],

by the tanh-sinh rule, whose number of points follows the number of nodes.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._kernels.powers import inverse_factorial, positive_power
from ..._kernels.shapes import AtNodes, AtPoints, Index, PerEntry, PerOrder, Scalar, Values
from ..._tracing.implicit import moving_part
from ..._tracing.loops import map_in_blocks, sum_first
from ..._tracing.pytrees import where
from ..._types.curve import Curve
from .nodes import Position, Transformation
from .series import EndBehaviour, interpolate

Distances = Float[Array, "points 2"]
"""Each point's distances from the start and from the end."""

# The tanh-sinh rule has this many points for each node, which resolves whatever the nodes do. Its
# variable runs to ±`_RULE_END`, where 1 - η is 1e-101.
_POINTS_PER_NODE, _RULE_END = 1.5, 5.0
# The rule's points, and the points of y, are taken in blocks of these sizes, to bound the memory.
_RULE_BLOCK, _INTEGRAL_BLOCK, _SLOPE_BLOCK = 128, 32, 4096


class SincCurve(Curve):
    """The series of `series.py`. v is padded to one length for all the levels."""

    v: AtNodes
    count: Index
    ends: EndBehaviour
    transformation: Transformation
    has_finite_slope: Bool[Array, "2 orders"]  # at the start, and at the end
    lowest: Scalar  # y is not known where log x is below this, and is NaN there

    def coordinates(self, offset: AtPoints, to_end: AtPoints) -> Distances:
        return jnp.stack([offset, to_end], axis=1)

    def values(self, offset: Distances) -> Values:
        at, is_end = self._position(offset)
        y = self.y(at).T
        # At an end, y is its end value. It moves with x only if its slope there is finite.
        for side, value in enumerate((self.ends.first, self.ends.last)):
            moving = jnp.where(self.has_finite_slope[side], moving_part(y) - moving_part(value), 0)
            y = jnp.where(is_end[:, side, None], value + moving, y)
        return self._where_known(at, is_end, y)

    def derivative(self, offset: Distances, order: PerOrder, max_integral: int) -> Values:
        if max_integral:
            return map_in_blocks(lambda at: self._integral(at, -order[0]), offset, _INTEGRAL_BLOCK)
        slope = map_in_blocks(self._slope, offset, _SLOPE_BLOCK)
        return jnp.where(order == 1, slope, self.values(offset))

    def highest_derivative(self) -> PerOrder:
        return jnp.zeros_like(self.order)

    def unknowns(self) -> Array:
        return self.v

    def plot_offsets(self) -> np.ndarray:
        t = np.concatenate([[-np.inf], np.arange(-20.0, 21.0), [np.inf]])
        return np.asarray(self.length) / (1 + np.exp(-t))

    def y(self, at: Position) -> AtNodes:
        return self.ends.y(at, interpolate(self.v, self.transformation.s(at), self.count))

    def dy_dt(self, at: Position) -> AtNodes:
        s = self.transformation.s(at)
        v, dv_ds = jax.jvp(lambda s: interpolate(self.v, s, self.count), (s,), (jnp.ones_like(s),))
        return self.ends.dy_dt(at, v, dv_ds * self.transformation.density(at))

    def _position(
        self, distances: Distances, inside: float | None = None
    ) -> tuple[Position, Bool[Array, "points 2"]]:
        """The points, and whether each is the start or the end.

        Those two are moved `inside`, by default by one rounding, where the slope is still resolved.
        """
        shares = distances / self.length
        is_end, inside = shares <= 0, inside or float(jnp.finfo(shares.dtype).eps)
        shares = jnp.where(is_end, moving_part(shares) + inside, shares)
        is_left = shares[:, 0] < 0.5
        nearer = jnp.where(is_left, shares[:, 0], shares[:, 1])
        near, far = jnp.log(nearer), jnp.log1p(-nearer)
        return Position(jnp.where(is_left, near, far), jnp.where(is_left, far, near)), is_end

    def _where_known(self, at: Position, is_end: Array, values: Values) -> Values:
        return jnp.where(((at.log_x >= self.lowest) | is_end[:, 0])[:, None], values, jnp.nan)

    def _slope(self, distances: Distances) -> Values:
        at, is_end = self._position(distances)
        # At an end, the slope's derivative in x would be rounding error over a tiny distance.
        at = where(is_end.any(axis=1), lax.stop_gradient(at), at)
        slope = (self.dy_dt(at) * jnp.exp(-at.log_x - at.log_w)).T / self.length
        is_infinite = (is_end[:, :, None] & ~self.has_finite_slope).any(axis=1) & (slope != 0)
        slope = jnp.where(is_infinite, jnp.copysign(jnp.inf, lax.stop_gradient(slope)), slope)
        return self._where_known(at, is_end, slope)

    def _integral(self, distances: Distances, beta: Scalar) -> Values:
        # The integral leaves the end like a small power. Any nearer, derivatives would overflow.
        inside = float(jnp.finfo(self.v.dtype).tiny) ** 0.4
        (at, is_end), y = self._position(distances, inside), self.values(distances)
        # At the end itself, y(η) - y(1) tends to c·(1 - η)^b, whose integral is c/(β + b).
        c, b = is_end[:, 1:] * self.v[:, self.count - 1], self.ends.b
        blocks = jnp.ceil(_POINTS_PER_NODE * self.count / _RULE_BLOCK).astype(jnp.int32)
        step = 2 * _RULE_END / (blocks * _RULE_BLOCK).astype(y.dtype)

        def block(index: Index) -> Values:
            tau = step * (index * _RULE_BLOCK + jnp.arange(_RULE_BLOCK) + 0.5) - _RULE_END
            eta = Position.of(np.pi * jnp.sinh(tau))
            weights = step * np.pi * jnp.cosh(tau) * jnp.exp(eta.log_x + beta * eta.log_w)

            def at_one(x: Position, y: PerEntry, c: PerEntry) -> PerEntry:
                log_w = jnp.logaddexp(x.log_w, x.log_x + eta.log_w)
                known = y[:, None] + c[:, None] * jnp.exp(b[:, None] * lax.stop_gradient(log_w))
                return (self.y(Position(x.log_x + eta.log_x, log_w)) - known) @ weights

            return jax.vmap(at_one)(at, y, c)

        capacity = math.ceil(_POINTS_PER_NODE * self.v.shape[1] / _RULE_BLOCK)
        x, inner = distances[:, :1], sum_first(block, blocks, capacity) + c / (beta + b)
        # At x = 0, x^β keeps its value for β = 0, and its slope for β = 1.
        power = positive_power(x, beta) + (x <= 0) * ((beta == 0) + (beta == 1) * x)
        return power * inverse_factorial(beta) * (y + beta * inner)
