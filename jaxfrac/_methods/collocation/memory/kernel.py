"""What the engine asks of a kernel.

On a cell, each term D^a y is the integral over the cell itself, a matrix times z, plus that over
the whole past, which a short memory holds. So a run costs time linear in its cells.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ...._kernels.polynomials import Nodes
from ...._kernels.shapes import (
    AtNodes,
    CellMatrix,
    EntryFlags,
    Flag,
    Initial,
    PerEntry,
    PerOrder,
    Scalar,
    Terms,
)
from ..mesh import Cell

# x^γ becomes t⁴. Less leaves a slope in γ, t⁴·log t, too rough; more crowds the nodes at the start.
MAPPED_POWER = 4


class Memory(NamedTuple):
    """All that later cells need of z up to some x."""

    modes: Float[Array, "*columns entries rates"]  # ∫ exp(-r(x - ξ)) z(ξ) dξ
    slow: Float[Array, "*columns terms entries powers"]  # the slow rates' share, as derivatives
    last_z: PerEntry
    initial: Initial


class HistoryTerm(NamedTuple):
    """Each term on a cell, as if z were 0 there."""

    terms: Terms
    magnitude: Float[Array, "*columns terms entries"]  # of what was summed, which sets its rounding


class Kernel(Protocol):
    @property
    def nodes(self) -> Nodes: ...

    @property
    def q(self) -> Scalar:
        """That of the mapped cells."""

    @property
    def order(self) -> PerOrder:
        """A step in z makes y start like x to this power."""

    @property
    def error(self) -> Scalar | float:
        """Of the memory, relative to what it sums. It counts as rounding where it exceeds that."""

    def offsets(self, cell: Cell) -> Float[Array, " targets"]:
        """From the cell's start."""

    def local_matrix(self, cell: Cell) -> CellMatrix:
        """What `integrate` takes, for the integral over the cell itself."""

    def begin(self, initial: Initial) -> Memory:
        """The memory at the start."""

    def recall(self, memory: Memory, cell: Cell) -> HistoryTerm: ...

    def absorb(self, memory: Memory, cell: Cell, z: AtNodes, next_start: Scalar) -> Memory:
        """The memory at the cell's end."""

    def may_jump(self, cell: Cell) -> Flag | bool:
        """Whether y may jump with z at the cell's start, as it does under a bounded symbol."""

    def first_factor(self, is_stiff: EntryFlags | None) -> ArrayLike:
        """At the nodes of the first cell, a bound on the factor by which its series counts in y."""

    def series_values(self, cell: Cell, z: AtNodes, y: AtNodes, is_stiff: Array | None) -> AtNodes:
        """What the solution's series takes at the nodes: y, except on the first cell."""


def stepped(memory: Memory, amount: PerEntry) -> Memory:
    """With y raised by this amount from here on. Every kernel keeps y's level in the same place."""
    return memory._replace(slow=memory.slow.at[..., 0, :, 0].add(amount))


def integrate(matrix: CellMatrix, z: AtNodes) -> Terms:
    """matrix·z."""
    if matrix.shape[1] == 1:
        return jnp.einsum("inm,...cm->...icn", matrix[:, 0], z)
    return jnp.einsum("icnm,...cm->...icn", matrix, z)


def integrate_y(matrix: CellMatrix, z: AtNodes) -> AtNodes:
    """The first term alone."""
    return integrate(matrix[:1], z)[..., 0, :, :]
