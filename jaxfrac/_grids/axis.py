"""One axis of a grid, with n equispaced points on an interval of length L.

    boundary     points, from the start    a field's extension  its modes, k = 0, ..., n - 1
    dirichlet    (j + 1)·L/(n + 1)         odd                  sin((k + 1)πx/L)
    neumann      (j + 1/2)·L/n             even                 cos(kπx/L)
    periodic     j·L/n                     periodic             exp(2πikx/L)

So every field extends to a periodic one, whose period is 2L if the axis has walls.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.shapes import Scalar

# The distance from the start to the first point, in spacings.
OFFSETS = {"dirichlet": 1.0, "neumann": 0.5, "periodic": 0.0}


class Axis(NamedTuple):
    size: int  # n
    boundary: str
    start: Scalar
    length: Scalar
    place: int  # among a field's axes, counted from the last, which is -1

    @property
    def intervals(self) -> int:
        return self.size + (self.boundary == "dirichlet")

    @property
    def spacing(self) -> Scalar:
        return self.length / self.intervals

    @property
    def period(self) -> int:
        """The number of points in one period of the continued field."""
        return self.size if self.boundary == "periodic" else 2 * self.intervals

    @property
    def points(self) -> Array:
        steps = np.arange(self.size) + OFFSETS[self.boundary]
        return self.start + self.length * steps / self.intervals

    def along(self, vector: Array | np.ndarray) -> Array:
        """The vector, shaped so that it broadcasts along this axis of a field."""
        return vector.reshape(-1, *[1] * (-1 - self.place))  # type: ignore[return-value]

    def part(self, u: Array, low: int | None, high: int | None) -> Array:
        """u[low:high] along this axis."""
        return u[(..., slice(low, high), *[slice(None)] * (-1 - self.place))]

    def continued(self, u: Array) -> Array:
        """One period of the continued field, from the first point on."""
        if self.boundary == "periodic":
            return u
        mirrored, wall = jnp.flip(u, self.place), jnp.zeros_like(self.part(u, 0, 1))
        parts = [u, mirrored] if self.boundary == "neumann" else [u, wall, -mirrored, wall]
        return jnp.concatenate(parts, self.place)

    def source(self, index: Array) -> tuple[Array, Array]:
        """The point and the sign that give the continued field at any whole index."""
        index, n = index % self.period, self.size
        if self.boundary != "dirichlet":
            return jnp.minimum(index, 2 * n - 1 - index), jnp.ones_like(index)
        sign = jnp.where(index == 2 * n + 1, 0, jnp.sign(n - index))
        return jnp.clip(jnp.minimum(index, 2 * n - index), 0, n - 1), sign


Axes = tuple[Axis, ...]
