"""Values between a grid's points, by Lagrange's polynomial through the nearest on each axis.

Near a wall the polynomial also goes through points of the continued field (`axis.py`).
"""

import string

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .axis import OFFSETS, Axes, Axis

_STENCIL = np.arange(-3, 5)  # Eight points give an error of order 8.


def interpolate(u: Array, axes: Axes, sensors: Float[Array, "sensors axes"]) -> Array:
    """u at the sensors, along a last axis in place of the grid's."""
    indices, weights = zip(*map(_stencils, axes, sensors.T), strict=True)
    spread = [
        index.reshape(len(index), *[1] * k, -1, *[1] * (len(axes) - 1 - k))
        for k, index in enumerate(indices)
    ]
    letters = string.ascii_lowercase[: len(axes)]
    formula = f"...s{letters},{','.join('s' + letter for letter in letters)}->...s"
    return jnp.einsum(formula, u[(..., *spread)], *weights)


def _stencils(axis: Axis, x: Array) -> tuple[Array, Array]:
    """For each x, the indices of its points and their weights."""
    position = (x - axis.start) / axis.spacing - OFFSETS[axis.boundary]
    below = lax.stop_gradient(jnp.floor(position))
    index, sign = axis.source(below.astype(int)[:, None] + _STENCIL)
    others = np.array([np.delete(_STENCIL, k) for k in range(len(_STENCIL))])
    factors = ((position - below)[:, None, None] - others) / (_STENCIL[:, None] - others)
    return index, sign * factors.prod(axis=-1)
