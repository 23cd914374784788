"""y from the unknowns v, at the nodes and between them.

    y = y(0) + (y(1) - y(0))·x^a + x^a·w^b·v(s),    v(s) = Σ_j v_j·sinc(s - j)·exp(-(s - j)²/2σ²).

The Gaussian window (Qian, Proc. AMS 131, 2003) makes the series local. Without it, an error in the
middle of the interval would reach the ends, where y - y(0) is smaller by many orders of magnitude.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.shapes import AtNodes, AtPoints, Index, PerEntry, PerOrder
from .nodes import GHOSTS, Position

# With this σ², the terms that are more than `GHOSTS` nodes away are below rounding.
_VARIANCE = 17.0
_OFFSETS = np.arange(-GHOSTS, GHOSTS + 1)
# The Taylor series of sinc d in d², from its highest term. It reaches rounding for |d| ≤ 1/2.
_SINC_SERIES = [(-(math.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)]


class EndBehaviour(NamedTuple):
    """The end values of y, and the exponents with which it leaves them."""

    first: PerEntry
    last: PerEntry
    a: PerOrder
    b: PerOrder

    def weight(self, at: Position) -> Float[Array, "orders points"]:
        """x^a·w^b."""
        return jnp.exp(self.log_weight(at))

    def log_weight(self, at: Position) -> Float[Array, "orders points"]:
        return self.a[:, None] * at.log_x + self.b[:, None] * at.log_w

    def log_weight_slope(self, at: Position) -> Float[Array, "orders points"]:
        """d/dt log(x^a·w^b)."""
        return self.a[:, None] * at.w - self.b[:, None] * at.x

    def departures(self, at: Position, v: AtNodes) -> tuple[AtNodes, AtNodes]:
        """y - y(0) and y - y(1). Neither loses digits near its own end."""
        rise, log_power = (self.last - self.first)[:, None], self.a[:, None] * at.log_x
        rest = self.weight(at) * v
        return rest + rise * jnp.exp(log_power), rest + rise * jnp.expm1(log_power)

    def y(self, at: Position, v: AtNodes) -> AtNodes:
        from_first, from_last = self.departures(at, v)
        first, last = self.first[:, None], self.last[:, None]
        return jnp.where(at.t < 0, first + from_first, last + from_last)

    def dy_dt(self, at: Position, v: AtNodes, dv_dt: AtNodes) -> AtNodes:
        """x·w·y′, which is bounded where y′ is not."""
        rise, a = (self.last - self.first)[:, None], self.a[:, None]
        of_rest = self.weight(at) * (self.log_weight_slope(at) * v + dv_dt)
        return of_rest + rise * a * jnp.exp(a * at.log_x + at.log_w)


def interpolate(v: AtNodes, s: AtPoints, count: Index | int) -> AtNodes:
    """The series at `s`, for the first `count` nodes. Beyond them, v keeps its last value."""
    s = jnp.clip(s, -GHOSTS, count - 1 + GHOSTS)
    nearest = jnp.round(s).astype(jnp.int32)
    neighbours = v[:, jnp.clip(nearest[:, None] + _OFFSETS, 0, count - 1)]
    # The weights sum to 1. With differences, their rounding adds nothing to a constant v.
    centre = neighbours[..., GHOSTS]
    return centre + jnp.sum((neighbours - centre[..., None]) * _weights(s - nearest), axis=-1)


def interpolate_with_slope(v: AtNodes, s: AtPoints, count: Index | int) -> tuple[AtNodes, AtNodes]:
    """v and dv/ds."""
    return jax.jvp(lambda s: interpolate(v, s, count), (s,), (jnp.ones_like(s),))


def _weights(d: AtPoints) -> Float[Array, "points offsets"]:
    """The windowed sinc(d - k) for each offset k but 0, where the result is not used."""
    sine = d * functools.reduce(lambda total, c: total * d**2 + c, _SINC_SERIES)  # sin(πd)/π
    gaps = d[:, None] - np.where(_OFFSETS == 0, 1, _OFFSETS)
    return sine[:, None] * (-1.0) ** _OFFSETS / gaps * jnp.exp(-(gaps**2) / (2 * _VARIANCE))


class Stencil(NamedTuple):
    """A difference formula Σ_k weights_k·(v_(i+k) - v_i) at each node i, for |k| ≤ `GHOSTS`."""

    weights: tuple[float, ...]

    def apply(self, padded: AtNodes) -> AtNodes:
        """The formula at the nodes, from v at the nodes and the ghost nodes."""
        nodes = jnp.arange(GHOSTS, padded.shape[-1] - GHOSTS)[:, None]
        differences = padded[:, nodes + _OFFSETS] - padded[:, GHOSTS:-GHOSTS, None]
        return jnp.sum(differences * np.array(self.weights), axis=-1)

    def matrix(self, k: Array) -> Array:
        """The factor of v_(i+k), for an array of offsets."""
        table = np.pad(self.weights - sum(self.weights) * (_OFFSETS == 0), 1)
        return jnp.asarray(table)[jnp.clip(k + GHOSTS + 1, 0, len(table) - 1)]


_ALTERNATING = np.where(_OFFSETS, (-1.0) ** _OFFSETS * np.exp(-(_OFFSETS**2) / (2 * _VARIANCE)), 0)
SLOPE = Stencil(tuple(-_ALTERNATING / np.where(_OFFSETS, _OFFSETS, 1)))
"""dv/ds."""
HIGH_PASS = Stencil(tuple(_ALTERNATING / math.sqrt(2 * math.pi * _VARIANCE)))
"""A filter that keeps v_j = (-1)^j, and removes every wave that the series resolves."""
