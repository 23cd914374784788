"""The posed equation z = rhs(position, u), where z = D^γ y and u holds the terms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._kernels.doses import doses_until
from ..._kernels.shapes import AtNodes, AtPoints, PerEntry, PerOrder, PerTerm, Scalar, Terms
from ..._tracing.implicit import call_at_node
from ..._tracing.programs import Program
from ..method import by_precision


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of an equation before its numbers are."""

    is_linear: bool
    is_complex: bool
    reads_x: bool
    may_have_pole: bool  # it reads x, and has an operation that is not known to be smooth
    has_start: bool  # it reads x, and x is rounded more coarsely than the offset from the start
    bandwidth: int | None
    may_be_bounded: bool  # it has an operator whose symbol may stay bounded as s grows
    has_variable_order: bool


class Points(NamedTuple):
    """Where rhs is called."""

    position: AtPoints  # from the start, in the posed unit
    x: AtPoints  # in the user's units
    # With a start far from 0, x is rounded. The exact point is `share` of the way to `neighbour`.
    neighbour: AtPoints | None = None
    share: AtPoints | None = None


class Doses(NamedTuple):
    """In the order of their times."""

    times: Float[Array, " doses"]  # in the user's units
    positions: Float[Array, " doses"]
    amounts: Float[Array, "doses entries"]


class Equation(NamedTuple):
    """The user's functions, with the scaling between their units and the posed ones."""

    traits: Traits
    function: Program  # (x, u) -> D^γ y
    start: Scalar
    unit: Scalar  # of x
    factor: PerOrder  # unit^γ
    units: PerTerm  # unit^a
    doses: Doses | None
    lags: Program | None  # x -> (lags,)
    initial_function: Program | None  # x -> y; by default it is the initial value
    symbol: Program | None  # of an operator, whose order counts as 1 here: s -> (orders,)
    membership: PerEntry | None = None  # of a large system's entries in its field, from 0 to 1

    def resolution(self, position: Scalar) -> Scalar:
        """How near to a position the user's functions can still tell another from it."""
        coarse = jnp.abs(self.start) / self.unit if self.traits.has_start else 0.0
        return jnp.finfo(position.dtype).eps * (8 * position + coarse)

    def rhs_at(self, point: Points, u: Float[Array, "terms entries"]) -> PerEntry:
        """At one point."""
        function: Callable[..., Array] = self.function
        if self.traits.reads_x:
            function = functools.partial(call_at_node, function)
        value = function(point.x, u / self.units)
        if point.share is not None:
            value += point.share * (function(point.neighbour, u / self.units) - value)
        return self.factor * value

    def rhs(self, points: Points, u: Terms) -> AtNodes:
        return jax.vmap(self.rhs_at, (0, 2), 1)(points, u)

    def residual(self, points: Points, z: AtNodes, u: Terms) -> AtNodes:
        return z - self.rhs(points, u)

    def dosed(self, position: AtPoints) -> AtNodes:
        """The steps that y has taken. The unknown is y less these."""
        if self.doses is None:
            return jnp.zeros((1, 1))
        return doses_until(self.doses.positions, self.doses.amounts, position).T

    def pooled(self, sizes: PerEntry) -> PerEntry:
        """Sizes of the entries, where both parts of a complex number share the larger."""
        if not self.traits.is_complex:
            return sizes
        return jnp.repeat(sizes.reshape(*sizes.shape[:-1], -1, 2).max(axis=-1), 2, axis=-1)

    def sizes(self, largest_y: PerEntry, atol_share: float | None = None) -> PerEntry:
        """What each entry's error is measured against. The far tails of a field share a floor.

        By default that is the alarm's share of the field: below it, no digit is promised anyway.
        """
        sizes = self.pooled(largest_y)
        if self.membership is None:
            return sizes
        floors = (atol_share or by_precision(1e-6, 1e-3)) * self.membership
        return jnp.maximum(sizes, floors * jnp.max(sizes, axis=-1, keepdims=True))
