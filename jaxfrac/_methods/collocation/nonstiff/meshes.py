"""A sequence of meshes that begin alike, each with cells half as wide as the one before.

The mesh of level l has 2^l equal cells, of a width h. The first of these is refined towards the
singularity at 0, into m layers and a mapped cell. So in units of h, every mesh has the edges

    0,  1/2^m,  1/2^(m-1),  ...,  1/2,  1,  2,  ...,  2^l.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ...._kernels.shapes import Index, Scalar
from ..mesh import Cell

# The level of the first pass. Coarser ones would pay for their layers, and seldom be accurate.
COARSEST = 2


@dataclasses.dataclass(frozen=True)
class Meshes:
    """The meshes from the level `COARSEST` to the level `finest`."""

    layers: int  # m
    finest: int

    def count(self, level: Index) -> Index:
        """The number of cells."""
        return self.layers + (1 << level)

    @property
    def capacity(self) -> int:
        return self.layers + 2**self.finest

    @property
    def widths(self) -> np.ndarray:
        """In units of h: the mapped cell's, each layer's, and that of all the cells after them."""
        return 0.5 ** np.append(self.layers, np.arange(self.layers, -1, -1))

    def width_row(self, index: Int[Array, "*cells"]) -> Int[Array, "*cells"]:
        """The cell's row in `widths`."""
        return jnp.minimum(index, self.layers + 1)

    def cell(self, index: Int[Array, "*cells"], h: Scalar) -> Cell:
        halvings = jnp.clip(self.layers + 1 - index, 0, self.layers)
        width = h / (1 << halvings)
        start = width * jnp.where(index == 0, 0, jnp.maximum(index - self.layers, 1))
        return Cell(start, width, index == 0, jnp.zeros_like(index))
