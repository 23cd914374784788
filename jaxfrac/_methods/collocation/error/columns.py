"""What a march carries beside y. They share every product and solve, so they travel stacked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Columns(NamedTuple):
    """The same quantity of each. The last two have a first axis, which may be empty."""

    solution: Array
    truncation: Array  # these two are the linearised equation's responses to the defects
    rounding: Array
    sensitivities: Array  # under differentiation, the response to a typical change
    homogeneous: Array  # for a two-point problem, one solution for each initial value

    @classmethod
    def of(cls, stacked: Array, sensitivities: int) -> "Columns":
        singles = stacked[:3]
        varied = stacked[3 : 3 + sensitivities]
        others = stacked[3 + sensitivities :]
        return cls(singles[0], singles[1], singles[2], varied, others)

    def stack(self) -> Array:
        singles = [self.solution[None], self.truncation[None], self.rounding[None]]
        return jnp.concatenate([*singles, self.sensitivities, self.homogeneous])
