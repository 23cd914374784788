"""Caveats: the reasons for a warning that the error estimate does not show."""

import enum

import jax.numpy as jnp
from jax.typing import ArrayLike

from ...._kernels.shapes import Flag, Index
from ...._types.status import Cause


class Caveat(enum.IntFlag):
    """A solve collects its caveats as the bits of one integer.

    Each has the name of the `Cause` that reports it. They are in rising order of seriousness.
    """

    COINCIDING = enum.auto()
    MOVING_KINK = enum.auto()
    LOST_DELAYS = enum.auto()
    HIDDEN_POLE = enum.auto()
    UNDECIDED = enum.auto()
    PASSES_THROUGH = enum.auto()
    MOVING_JUMP = enum.auto()

    def where(self, is_present: ArrayLike) -> Index:
        """This caveat's bit if it is present, and 0 if not."""
        return jnp.where(is_present, jnp.int32(self), jnp.int32(0))

    def is_in(self, caveats: ArrayLike) -> Flag:
        """Whether this caveat's bit is set in `caveats`."""
        return jnp.bitwise_and(caveats, int(self)) > 0


def most_serious(caveats: ArrayLike, otherwise: Index) -> Index:
    """The `Cause` of the most serious of these caveats, or `otherwise` if there are none."""
    for name, caveat in Caveat.__members__.items():
        otherwise = jnp.where(caveat.is_in(caveats), Cause[name], otherwise)
    return otherwise
