"""The columns of a march: y, and the solutions of linearised equations that go along with it.

They share the memory's products and the cell's matrix, so they are stacked on a first axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Columns(NamedTuple):
    """One quantity, such as z or y, of each column. The last two are stacks that may be empty."""

    solution: Array
    truncation: Array  # the global error that the truncation defects cause
    rounding: Array  # the global error that the rounding defects cause
    sensitivities: Array  # under differentiation, the response to a typical change
    homogeneous: Array  # for a two-point problem, one solution for each initial value

    @classmethod
    def of(cls, stacked: Array, sensitivities: int) -> "Columns":
        singles, end = stacked[:3], 3 + sensitivities
        return cls(singles[0], singles[1], singles[2], stacked[3:end], stacked[end:])

    def stack(self) -> Array:
        singles = [self.solution[None], self.truncation[None], self.rounding[None]]
        return jnp.concatenate([*singles, self.sensitivities, self.homogeneous])
