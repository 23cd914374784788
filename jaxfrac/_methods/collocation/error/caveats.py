"""The causes for a warning that the error estimate does not show."""

import enum

import jax.numpy as jnp
from jax.typing import ArrayLike

from ...._kernels.shapes import Flag, Index
from ...._types.status import Cause


class Caveat(enum.IntFlag):
    """They gather as the bits of one integer. Each is named as its `Cause`, the gravest last."""

    COINCIDING = enum.auto()
    MOVING_KINK = enum.auto()
    LOST_DELAYS = enum.auto()
    UNDECIDED = enum.auto()
    PASSES_THROUGH = enum.auto()
    MOVING_JUMP = enum.auto()

    def where(self, is_present: ArrayLike) -> Index:
        return jnp.where(is_present, jnp.int32(self), jnp.int32(0))

    def is_in(self, caveats: ArrayLike) -> Flag:
        return jnp.bitwise_and(caveats, int(self)) > 0


def most_serious(caveats: ArrayLike, otherwise: Index) -> Index:
    """The cause to report."""
    for name, caveat in Caveat.__members__.items():
        otherwise = jnp.where(caveat.is_in(caveats), Cause[name], otherwise)
    return otherwise
