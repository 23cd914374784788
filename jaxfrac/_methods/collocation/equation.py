"""The posed equation z = rhs(position, u), on the points of one cell."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._kernels.doses import doses_until
from ..._tracing.implicit import call_at_node
from ..._tracing.programs import Program
from ..method import by_precision
from .mesh import Cell


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of an equation before its numbers are."""

    is_linear: bool
    is_complex: bool
    reads_x: bool
    has_start: bool  # it reads x, and x is rounded more coarsely than the offset from the start
    bandwidth: int | None


class Points(NamedTuple):
    """Points strictly inside a cell, so that a jump on an edge is seen from the proper side."""

    position: Array
    x: Array  # in the user's units
    # With a start far from 0, x is rounded. The exact point is `share` of the way to `neighbour`.
    neighbour: Any = None
    share: Any = None


class Equation(NamedTuple):
    """The user's functions, with the scaling between their units and the posed ones."""

    traits: Traits
    function: Program  # (x, u) -> D^γ y
    start: Array
    unit: Array  # of x
    factor: Array  # unit^γ
    units: Array  # (terms, 1 or entries): unit^a
    dose_positions: Any
    dose_amounts: Any
    lags: Any  # x -> (lags,)
    history: Any  # x -> y, or None for the initial value
    membership: Any = None  # of a large system's entries in its field, from 0 to 1

    def resolution(self, position: Array) -> Array:
        """How near to a position the user's functions can still tell another from it."""
        coarse = jnp.abs(self.start) / self.unit if self.traits.has_start else 0.0
        return jnp.finfo(position.dtype).eps * (8 * position + coarse)

    def points(self, cell: Cell, offsets: Array) -> Points:
        eps, end = jnp.finfo(offsets.dtype).eps, cell.start + cell.width
        # Not nearer to 0 than where the second derivative of a power of x is finite.
        low = cell.start * (1 + 8 * eps) + by_precision(1e-140, 1e-30)
        position = jnp.maximum(jnp.minimum(cell.start + offsets, end * (1 - 8 * eps)), low)
        x = self.start + self.unit * position
        if not self.traits.has_start:
            return Points(position, x)
        step = lax.stop_gradient(eps * jnp.abs(self.start))
        first, last = (self.start + self.unit * edge for edge in (cell.start, end))
        x = jnp.maximum(jnp.minimum(x, last - step), first + step)
        neighbour = x + jnp.where(2 * offsets < cell.width, step, -step)
        gap, miss = lax.stop_gradient((neighbour - x, self.unit * position - (x - self.start)))
        has_room = (gap != 0) & (self.unit * cell.width > 8 * step)
        return Points(
            position, x, neighbour, jnp.where(has_room, miss / jnp.where(has_room, gap, 1), 0)
        )

    def rhs_at(self, point: Points, u: Array) -> Array:
        """At one point, for u of shape (terms, entries)."""
        function: Any = self.function
        if self.traits.reads_x:
            function = functools.partial(call_at_node, function)
        value = function(point.x, u / self.units)
        if point.neighbour is not None:
            value += point.share * (function(point.neighbour, u / self.units) - value)
        return self.factor * value

    def rhs(self, points: Points, u: Array) -> Array:
        """Of shape (entries, points)."""
        return jax.vmap(self.rhs_at, (0, 2), 1)(points, u)

    def doses(self, position: Array) -> Array:
        """The steps that y has taken, of shape (entries, points). The unknown is y less these."""
        if self.dose_positions is None:
            return jnp.zeros((1, 1))
        return doses_until(self.dose_positions, self.dose_amounts, position).T

    def pooled(self, sizes: Array) -> Array:
        """Sizes of the entries, where both parts of a complex number share the larger."""
        if not self.traits.is_complex:
            return sizes
        return jnp.repeat(sizes.reshape(*sizes.shape[:-1], -1, 2).max(axis=-1), 2, axis=-1)

    def sizes(self, largest_y: Array, tail_share: float | None = None) -> Array:
        """What each entry's error is measured against. The far tails of a field share a floor."""
        sizes = self.pooled(largest_y)
        if self.membership is None:
            return sizes
        floors = (tail_share or by_precision(1e-6, 1e-3)) * self.membership
        return jnp.maximum(sizes, floors * jnp.max(sizes, axis=-1, keepdims=True))
