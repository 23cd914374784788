"""y from the unknowns v, at the nodes and between them.

    y = y(0) + (y(1) - y(0))·x^a + x^a·w^b·v(s),    v(s) = Σ_j v_j·sinc(s - j)·exp(-(s - j)²/2σ²).

The Gaussian window (Qian, Proc. AMS 131, 2003) makes the series local. Without it, an error in the
middle of the interval would reach the ends, where y - y(0) is smaller by many orders of magnitude.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.shapes import AtNodes, AtPoints, Index, PerEntry, PerOrder
from ..._tracing.values import array_module
from .nodes import GHOSTS, Position

# With this σ², the terms that are more than `GHOSTS` nodes away are below rounding.
_VARIANCE = 17.0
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


def interpolate(v: AtNodes, s: AtPoints, count: Index) -> AtNodes:
    """The series at `s`, for the first `count` nodes. Beyond them, v keeps its last value."""
    s = jnp.clip(s, -GHOSTS, count - 1 + GHOSTS)
    nearest = jnp.round(s).astype(jnp.int32)
    centre, differences = _around(v, nearest, count)
    return centre + summable(differences * _weights(s - nearest), _offsets() == 0).sum(axis=-1)


def summable(terms: Array, is_unused: Array | np.ndarray) -> Array:
    """The terms, with 0 where they are unused, for a long sum here or in a reverse derivative.

    XLA hands such a sum to YNNPACK, with all the arithmetic that leads up to it. In jaxlib 0.10.2 a
    long chain of that can crash, or give a wrong result (JAX issues 39103 and 39257). A `where`
    ends the chain.
    """
    return array_module(terms).where(is_unused, 0.0, terms)


def _around(v: AtNodes, nodes: Array, count: Index | int) -> tuple[AtNodes, Array]:
    """v at these nodes, and the differences from there to their neighbours.

    The series' weights sum to 1. On differences, their rounding adds nothing to a constant v.
    """
    neighbours = v[:, jnp.clip(nodes[:, None] + _offsets(), 0, count - 1)]
    centre = neighbours[..., GHOSTS]
    return centre, neighbours - centre[..., None]


def _offsets() -> np.ndarray:
    return np.arange(-GHOSTS, GHOSTS + 1)


def _weights(d: AtPoints | np.ndarray) -> Float[Array, "points offsets"]:
    """The windowed sinc(d - k), for |d| ≤ 1/2 and each offset k but 0, where it is not used."""
    k, xp = _offsets(), array_module(d)
    sine = d * xp.polyval(xp.array(_SINC_SERIES), d**2)  # sin(πd)/π
    sine, gaps = summable(sine[:, None], k == 0), xp.where(k == 0, 1.0, d[:, None] - k)
    return sine * (-1.0) ** k / gaps * xp.exp(-(gaps**2) / (2 * _VARIANCE))


def _slope_weights(d: np.ndarray) -> Float[np.ndarray, "points offsets"]:
    """The derivative of `_weights`, by a complex step."""
    return np.asarray(_weights(d + 1e-30j)).imag / 1e-30


def oversampled(v: AtNodes, factor: int, ghosts: int) -> tuple[AtNodes, AtNodes]:
    """v and dv/ds at `factor` points for each node and for so many ghost nodes at each end.

    The points are evenly spaced in s, and begin half a step before the first of those nodes.
    """
    d, count = np.arange(factor) / factor - 0.5, v.shape[1]
    centre, differences = _around(v, jnp.arange(-ghosts, count + ghosts), count)
    values = centre[..., None] + differences @ _weights(d).T
    return values.reshape(len(v), -1), (differences @ _slope_weights(d).T).reshape(len(v), -1)


def slope_stencil() -> Float[np.ndarray, " offsets"]:
    """The weights of dv/ds at a node."""
    return _slope_weights(np.zeros(1))[0]


def high_pass_stencil() -> Float[np.ndarray, " offsets"]:
    """A filter that keeps v_j = (-1)^j, and removes every wave that the series resolves."""
    return -_offsets() * slope_stencil() / math.sqrt(2 * math.pi * _VARIANCE)


def apply_stencil(stencil: np.ndarray, v: AtNodes) -> AtNodes:
    """Σ_k stencil_k·(v_(i+k) - v_i), at each node i."""
    return _around(v, jnp.arange(v.shape[1]), v.shape[1])[1] @ stencil


def stencil_matrix(stencil: np.ndarray, k: Array) -> Array:
    """The factor of v_(i+k) in `apply_stencil`, for an array of offsets."""
    table = np.pad(stencil - stencil.sum() * (_offsets() == 0), 1)
    return jnp.asarray(table)[jnp.clip(k + GHOSTS + 1, 0, len(table) - 1)]
