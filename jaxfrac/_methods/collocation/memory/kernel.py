"""What the engine asks of a kernel k, in the Volterra form y = initial polynomial + k ∗ z.

The terms u are y and its lower derivatives, each with its own k. On the cell that starts at x_n,
each is split as

    u(x) = H(x) + ∫ k(x - ξ)·z(ξ) dξ, over x_n < ξ < x.

At the nodes, the integral is the local term A·z. The history term H holds the initial polynomial
and the integral over 0 < ξ < x_n. Away from 0, k is a sum of exponentials, so H follows from a
memory of fixed size, and a solve costs time linear in its cells.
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

# On a mapped cell x^γ becomes t⁴. With a lower power, the derivative in γ, t⁴·log t, would be too
# rough. A higher one would crowd the nodes at the start.
MAPPED_POWER = 4


class Memory(NamedTuple):
    """All that later cells need of z up to some x."""

    modes: Float[Array, "*columns entries rates"]  # ∫ exp(-r(x - ξ))·z(ξ) dξ, for each rate r
    # The rates that are too slow to be modes add up to a polynomial, of which these are the
    # derivatives at x. The first term's polynomial includes y's initial polynomial and any resets.
    slow: Float[Array, "*columns terms entries powers"]
    last_z: PerEntry  # z just before x
    initial: Initial


class HistoryTerm(NamedTuple):
    """H: each term on a cell, if z were 0 there."""

    terms: Terms
    # The sum of the sizes of H's parts, which sets its rounding error.
    magnitude: Float[Array, "*columns terms entries"]


class Kernel(Protocol):
    @property
    def nodes(self) -> Nodes: ...

    @property
    def q(self) -> Scalar:
        """The exponent of a mapped cell, on which x - start = width·t^q."""

    @property
    def order(self) -> PerOrder:
        """A step in z makes y start like x to this power."""

    @property
    def error(self) -> Scalar | float:
        """The relative error of the sum of exponentials. If above eps, it counts as rounding."""

    def offsets(self, cell: Cell) -> Float[Array, " targets"]:
        """The distances of the nodes from the cell's start."""

    def local_matrix(self, cell: Cell) -> CellMatrix:
        """A, in the form that `integrate` takes."""

    def begin(self, initial: Initial) -> Memory:
        """The memory at the start, from the initial values."""

    def recall(self, memory: Memory, cell: Cell) -> HistoryTerm:
        """H at the cell's nodes, from the memory at its start."""

    def absorb(self, memory: Memory, cell: Cell, z: AtNodes, next_start: Scalar) -> Memory:
        """The memory at the cell's end, which is `next_start` but for rounding."""

    def may_jump(self, cell: Cell) -> EntryFlags | Flag | bool:
        """Whether y may jump with z at the cell's start, as it does under a bounded symbol."""

    def first_factor(self) -> ArrayLike:
        """A bound on t^power at the nodes, the factor on the first cell's series (`powers.py`)."""

    def series_values(self, cell: Cell, z: AtNodes, y: AtNodes) -> AtNodes:
        """What the solution's series interpolates at the nodes: y, except on the first cell."""

    def find_stiff(self, cell: Cell, z: AtNodes) -> EntryFlags:
        """Which entries are stiff on this first cell, so that their series needs another form."""

    def with_stiff(self, is_stiff: EntryFlags | None) -> "Kernel":
        """The kernel whose first cell has that form for these entries."""


def stepped(memory: Memory, amount: PerEntry) -> Memory:
    """The memory with y raised by this amount. Every kernel holds y's level in `slow`."""
    return memory._replace(slow=memory.slow.at[..., 0, :, 0].add(amount))


def integrate(matrix: CellMatrix, z: AtNodes) -> Terms:
    """The local term A·z."""
    if matrix.shape[1] == 1:
        return jnp.einsum("inm,...cm->...icn", matrix[:, 0], z)
    return jnp.einsum("icnm,...cm->...icn", matrix, z)


def integrate_y(matrix: CellMatrix, z: AtNodes) -> AtNodes:
    """The local term of y alone."""
    return integrate(matrix[:1], z)[..., 0, :, :]
