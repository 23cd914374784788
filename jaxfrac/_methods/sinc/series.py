"""y from the unknowns v, at the nodes and between them.

    y = y(0) + (y(1) - y(0))·x^a + x^a·w^b·v(s),    v(s) = Σ_j v_j·sinc(s - j)·exp(-(s - j)²/2r²).

The Gaussian window (Qian, Proc. AMS 131, 2003) makes the series local. Without it, an error in the
middle of the interval would reach the ends, where y - y(0) is smaller by many orders of magnitude.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import polynomial

from ..._kernels.quadrature import tabulated
from ..._kernels.shapes import AtNodes, AtPoints, Index, PerEntry, PerOrder
from .nodes import GHOSTS, Position

# With this r², the terms that are more than `GHOSTS` nodes away are below rounding.
_VARIANCE = 17.0
_DEGREE = 21  # Within half a step of a node, its Taylor polynomial of this degree reaches rounding.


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
    coefficients, total = differences @ _taylor_coefficients(), jnp.zeros_like(centre)
    for power in range(_DEGREE, 0, -1):
        total = (total + coefficients[..., power]) * (s - nearest)
    return centre + total


def oversampled(v: AtNodes, factor: int, ghosts: int) -> tuple[AtNodes, AtNodes]:
    """v and dv/ds at `factor` points for each node and for so many ghost nodes at each end.

    The points are evenly spaced in s, and begin half a step before the first of those nodes.
    """
    d, count, table = np.arange(factor) / factor - 0.5, v.shape[1], _taylor_coefficients().T
    centre, differences = _around(v, jnp.arange(-ghosts, count + ghosts), count)
    values = centre[..., None] + differences @ polynomial.polyval(d, table)
    slopes = differences @ polynomial.polyval(d, polynomial.polyder(table))
    return values.reshape(len(v), -1), slopes.reshape(len(v), -1)


def _around(v: AtNodes, nodes: Array, count: Index | int) -> tuple[AtNodes, Array]:
    """v at these nodes, and the differences from there to their neighbours.

    The series' weights sum to 1. On differences, their rounding adds nothing to a constant v.
    """
    neighbours = v[:, jnp.clip(nodes[:, None] + _offsets(), 0, count - 1)]
    centre = neighbours[..., GHOSTS]
    return centre, neighbours - centre[..., None]


def _offsets() -> np.ndarray:
    return np.arange(-GHOSTS, GHOSTS + 1)


@tabulated
def _taylor_coefficients() -> Float[np.ndarray, "offsets powers"]:
    """The windowed sinc(d - k) in powers of d, for each offset k, by Cauchy's formula.

    The row k = 0 multiplies a difference of 0, and is left as 0.
    """
    k, radius = _offsets()[:, None], 0.75
    d = radius * np.exp(2j * np.pi * np.arange(64) / 64)
    weights = (-1.0) ** k * np.sinc(d) * d / (d - k) * np.exp(-((d - k) ** 2) / (2 * _VARIANCE))
    powers = np.arange(_DEGREE + 1)
    return np.fft.fft(weights * (k != 0), norm="forward").real[:, powers] / radius**powers


def slope_stencil() -> Float[np.ndarray, " offsets"]:
    """The weights of dv/ds at a node."""
    return _taylor_coefficients()[:, 1]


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
