"""The posed equation M·z = f(x, u), for one real vector y.

Here z = D^γ y, and u holds the terms: y, its lower derivatives and its delayed values. M is the
mass matrix, and f is the user's rhs in a unit of x that makes the interval at most 1 long.
"""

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
from ..._types.structure import Structure, pooled
from ..method import by_precision
from .mass import Mass


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of an equation before its numbers are."""

    is_linear: bool
    is_complex: bool
    reads_x: bool  # rhs depends on x, or a lag or the history before the start is a function
    may_have_pole: bool  # `reads_x`, and rhs or that history is not known to be smooth
    # The equation or an event depends on x, and the start may not be 0. Then x is rounded more
    # coarsely than its offset from the start.
    has_start: bool
    bandwidth: int | None  # of ∂f/∂y, in entries of the real vector
    may_be_bounded: bool  # the operator's symbol may stay bounded as s grows
    has_variable_order: bool
    # In a system that is solved with no matrix, each array of y is a field with one scale.
    fields: Structure | None = None

    def field_maxima(self, sizes: PerEntry) -> PerEntry:
        """For each entry, the largest of the sizes in its field; with no fields, its own."""
        return self.fields.field_maxima(sizes) if self.fields else sizes


class Points(NamedTuple):
    """The points at which rhs is called."""

    position: AtPoints  # from the start, in the posed unit
    x: AtPoints  # in the user's units
    # With a start far from 0, x is rounded. The exact point lies `share` of the way from x to the
    # float `neighbour`, so rhs is interpolated between the two.
    neighbour: AtPoints | None = None
    share: AtPoints | None = None


class Doses(NamedTuple):
    """The jumps that are added to y, sorted by time."""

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
    units: PerTerm  # unit^a, for the order a of each term
    doses: Doses | None
    lags: Program | None  # x -> (lags,)
    initial_function: Program | None  # x -> y before the start; if None, y's initial value
    symbol: Program | None  # s -> the symbol of an operator in place of D^γ; γ is then taken as 1
    # For each entry of a large system: from 0 if it has its own units, to 1 if it is in a field. A
    # field is a set of entries that are coupled so strongly that they share one scale.
    membership: PerEntry | None = None
    mass: Mass = Mass()
    preconditioner: Program | None = None  # the function of a `Resolvent`

    def x_at(self, position: AtPoints) -> AtPoints:
        """A position in the user's units."""
        return self.start + self.unit * position

    def resolution(self, position: Scalar) -> Scalar:
        """The least change in this position that the user's functions can see, as x is rounded."""
        coarse = jnp.abs(self.start) / self.unit if self.traits.has_start else 0.0
        return jnp.finfo(position.dtype).eps * (8 * position + coarse)

    def rhs_at(self, point: Points, u: Float[Array, "terms entries"]) -> PerEntry:
        """f at one point."""
        function: Callable[..., Array] = self.function
        if self.traits.reads_x:
            function = functools.partial(call_at_node, function)
        value = function(point.x, u / self.units)
        if point.share is not None:
            value += point.share * (function(point.neighbour, u / self.units) - value)
        return self.mass.scaled(self.factor * value)

    def rhs(self, points: Points, u: Terms) -> AtNodes:
        return jax.vmap(self.rhs_at, (0, 2), 1)(points, u)

    def residual(self, points: Points, z: AtNodes, u: Terms) -> AtNodes:
        """M·z - f(x, u), at each point."""
        return self.mass.times(z) - self.rhs(points, u)

    def dosed(self, position: AtPoints) -> AtNodes:
        """The sum of the doses up to each position. The solvers' unknown is y less this sum."""
        if self.doses is None:
            return jnp.zeros((1, 1))
        return doses_until(self.doses.positions, self.doses.amounts, position).T

    def pooled(self, sizes: PerEntry) -> PerEntry:
        return pooled(sizes, self.traits.is_complex)

    def sizes(self, largest_y: PerEntry, atol_share: float | None = None) -> PerEntry:
        """The scale of each entry's error: its largest value, but in a field at least a minimum.

        That minimum acts as an absolute tolerance, and is `atol_share` of the largest entry. If
        None, the share is the default warning threshold, below which no digit is guaranteed anyway.
        With no matrix, it is the largest entry of the same field.
        """
        sizes = self.pooled(largest_y)
        if self.membership is None:
            return sizes
        if self.traits.fields:
            return jnp.maximum(sizes, self.membership * self.traits.field_maxima(sizes))
        shares = (atol_share or by_precision(1e-6, 1e-3)) * self.membership
        return jnp.maximum(sizes, shares * jnp.max(sizes, axis=-1, keepdims=True))
