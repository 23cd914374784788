"""What a march carries beside y. They share every product and solve, so they travel stacked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Columns(NamedTuple):
    """The same quantity of each. The last two have a first axis, which may be empty."""

    solution: Array
    truncation: Array  # these two are the linearised equation's responses to the defects
    rounding: Array
    variations: Array  # under differentiation, the response to a typical change
    homogeneous: Array  # for a two-point problem, one solution for each initial value

    @classmethod
    def of(cls, stacked: Array, variations: int) -> "Columns":
        singles = stacked[:3]
        varied = stacked[3 : 3 + variations]
        others = stacked[3 + variations :]
        return cls(singles[0], singles[1], singles[2], varied, others)

    def stack(self) -> Array:
        singles = [self.solution[None], self.truncation[None], self.rounding[None]]
        return jnp.concatenate([*singles, self.variations, self.homogeneous])
