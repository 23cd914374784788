"""Where the cells lie. Positions are offsets from the start, in a unit that makes the end ≤ 1.

Breaks cut the interval into segments. The first cell of each is mapped, since y is singular there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._kernels.memory import DECAYED, fastest_rate
from ..._kernels.polynomials import Nodes, chebyshev_basis
from ..._kernels.shapes import AtPoints, Flag, Index, Scalar
from ..._tracing.batching import any_member
from ..._tracing.implicit import moving_part
from ..._tracing.loops import while_loop
from ..._tracing.pytrees import take
from ..method import by_precision
from ..posing.breaks import shortest_segment
from ..posing.equation import Equation, Points
from ..posing.motion import coincidence_distance

LAYER_RATIO = 4  # A polynomial of n nodes follows a power over such a layer to 3⁻ⁿ.
_EDGE_ROUNDINGS = 8  # roundings from an edge: enough to survive the change to the user's units


class Cell(NamedTuple):
    """One cell, or an array of them. On a mapped one the offset is width·t^q, else width·t."""

    start: Float[Array, "*cells"]
    width: Float[Array, "*cells"]
    is_mapped: Bool[Array, "*cells"]
    segment: Int[Array, "*cells"]

    @property
    def spacing(self) -> Scalar:
        """Of the positions that rhs can tell apart here."""
        return _EDGE_ROUNDINGS * jnp.finfo(self.start.dtype).eps * self.start

    def points(self, equation: Equation, offsets: AtPoints) -> Points:
        """Strictly inside the cell, so that a jump on an edge is seen from the proper side."""
        eps, end = jnp.finfo(offsets.dtype).eps, self.start + self.width
        margin = _EDGE_ROUNDINGS * eps
        # Not nearer to 0 than where the second derivative of a power of x is finite.
        low = self.start * (1 + margin) + by_precision(1e-140, 1e-30)
        position = jnp.maximum(jnp.minimum(self.start + offsets, end * (1 - margin)), low)
        start, unit = equation.start, equation.unit
        x = start + unit * position
        if not equation.traits.has_start:
            return Points(position, x)
        step = lax.stop_gradient(eps * jnp.abs(start))
        x = jnp.maximum(jnp.minimum(x, start + unit * end - step), start + unit * self.start + step)
        # On a cell with no float to spare, a neighbour could lie on a pole at its edge.
        step = jnp.where(unit * self.width > _EDGE_ROUNDINGS * step, step, 0.0)
        neighbour = x + jnp.where(2 * offsets < self.width, step, -step)
        gap, rounding = lax.stop_gradient((neighbour - x, unit * position - (x - start)))
        share = jnp.where(gap != 0, rounding / jnp.where(gap != 0, gap, 1), 0)
        return Points(position, x, neighbour, share)


class Mesh(NamedTuple):
    """The first `count` cells are in use."""

    cells: Cell
    count: Index  # type: ignore[assignment]  # hides tuple.count
    breaks: AtPoints  # the edges of the segments, from 0 to the end; frozen
    end: Scalar

    @property
    def capacity(self) -> int:
        return len(self.cells.start)

    def cell(self, index: Int[Array, "*cells"]) -> Cell:
        """The end moves the last edge alone, so that a change of length leaves the others."""
        start, width, is_mapped, segment = take(self.cells, index if self.capacity > 1 else 0)
        width += jnp.where(index == self.count - 1, moving_part(self.end), 0.0)
        return Cell(start, width, is_mapped, segment)

    def all_cells(self) -> Cell:
        return jax.vmap(self.cell)(jnp.arange(self.capacity, dtype=jnp.int32))

    def start_after(self, index: Index) -> Scalar:
        """Where the next cell starts, frozen. Past the last cell it means nothing."""
        return lax.stop_gradient(self.cells.start.at[index + 1].get(mode="clip"))

    def segments_ending_at(self, positions: AtPoints) -> Int[Array, "*points"]:
        """For breaks, or for the end."""
        return jnp.sum(self.breaks[1:] < positions[:, None] - shortest_segment(), axis=1)

    def padded(self, capacity: int) -> "Mesh":
        """The same, with room for more cells."""
        spare = empty_mesh(capacity - self.capacity, self.breaks, self.end).cells
        return self._replace(cells=Cell(*map(jnp.append, self.cells, spare)))

    def locate(self, position: AtPoints) -> Int[Array, "*points"]:
        """The cell of each position, by bisection. An edge belongs to the cell on its left."""
        first = jnp.zeros(position.shape, self.count.dtype)
        if self.capacity == 1:
            return first
        position = lax.stop_gradient(position)

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            low, remaining = state
            half = remaining // 2
            is_later = self.cells.start[low + half] < position
            return jnp.where(is_later, low + half, low), remaining - half

        start = (first, self.count)
        return while_loop(lambda state: any_member(state[1] > 1), halve, start, position)[0]

    def place(self, position: AtPoints, q: Scalar) -> tuple[Array, Cell, Array]:
        """For each position, the index of its cell, that cell, and its t there."""
        index = self.locate(position)
        cell = self.cell(index)
        return index, cell, local_t(cell, position, q)


def deepest_width() -> float:
    """On a narrower first cell, the second derivative of a power of x would overflow."""
    return by_precision(1e-120, 1e-22)


def min_width(equation: Equation, start: Scalar) -> Scalar:
    """That of the narrowest cell that both x and the memory can resolve.

    The memory needs its fastest rate to have decayed by the first node, at 1/400 of the width.
    Nearer to the start its rates slide up.
    """
    for_memory = jnp.minimum(start / 60, 400 * DECAYED / fastest_rate())
    return jnp.maximum(jnp.maximum(equation.resolution(start), for_memory), deepest_width())


def thin_width(equation: Equation) -> Scalar:
    """That of the cell that holds all the discontinuities which coincide on its first edge."""
    return 8 * coincidence_distance(equation)


def is_narrowest(equation: Equation, cell: Cell) -> Flag:
    return cell.width <= 2 * min_width(equation, cell.start)


def may_hold_pole(equation: Equation, cell: Cell) -> Flag:
    """Whether the cell is about as narrow as a pole of rhs would make it."""
    return cell.width < 1e5 * min_width(equation, cell.start)


def hidden_share(equation: Equation, cell: Cell) -> Scalar:
    """Of a cell that may hold a pole, the part that neither x nor a narrower cell can resolve."""
    narrowest = min_width(equation, cell.start)
    hidden = jnp.where(is_narrowest(equation, cell), narrowest, equation.resolution(cell.start))
    return jnp.where(may_hold_pole(equation, cell), jnp.minimum(hidden / cell.width, 1), 0.0)


def local_t(cell: Cell, position: AtPoints, q: Scalar) -> AtPoints:
    """The t at which the cell reaches a position, held within [0, 1]."""
    share = (position - cell.start) / cell.width
    share = lax.stop_gradient(jnp.clip(share, 0, 1)) + moving_part(share)
    root = jnp.exp(jnp.log(jnp.where(share > 0, share, 1.0)) / q)
    return jnp.where(cell.is_mapped, jnp.where(share > 0, root, 0.0), share)


def interpolation(nodes: Nodes, t: AtPoints) -> Float[Array, "*points nodes"]:
    """The Lagrange polynomials at t, along a new last axis, with derivatives that hold at nodes."""
    return jnp.tensordot(chebyshev_basis(t, nodes.count), nodes.to_chebyshev(), (0, 1))


def empty_mesh(capacity: int, breaks: AtPoints, end: Scalar) -> Mesh:
    """Room for cells, none of them in use."""
    start, width = jnp.zeros(capacity), jnp.ones(capacity)
    is_mapped, segment = jnp.zeros(capacity, bool), jnp.zeros(capacity, jnp.int32)
    return Mesh(Cell(start, width, is_mapped, segment), jnp.zeros((), jnp.int32), breaks, end)


def graded_mesh(layers: int, cells: int, breaks: AtPoints, end: Scalar) -> Mesh:
    """Each segment gets `cells` equal cells, of which the first is split `layers` times by 4."""
    frozen, segments = lax.stop_gradient(breaks), len(breaks) - 1
    low, width = frozen[:-1, None], jnp.diff(frozen)[:, None] / cells
    # After a break the layers stop where x can no longer tell them apart.
    finest = _EDGE_ROUNDINGS * np.finfo(breaks.dtype).eps * low / width
    ratio = jnp.clip(finest ** (1 / max(layers, 1)), 1 / LAYER_RATIO, 0.9)
    equal = np.ones((segments, 1)) + np.arange(cells)
    ends = jnp.concatenate([ratio ** np.arange(layers, 0, -1), equal], axis=1)
    starts = jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))
    segment, local = np.divmod(np.arange(ends.size, dtype=np.int32), layers + cells)
    positions = (low + width * starts).ravel()
    widths = (width * (ends - starts)).ravel()
    all_cells = Cell(positions, widths, jnp.asarray(local == 0), jnp.asarray(segment))
    return Mesh(all_cells, jnp.int32(ends.size), frozen, end)


def park_spare_breaks(breaks: AtPoints) -> AtPoints:
    """A fixed mesh has no empty segments, so the spare breaks at the end split the widest one."""
    if len(breaks) == 2:
        return breaks
    gaps, inner = jnp.diff(breaks), breaks[1:-1]
    is_spare, widest = gaps[1:] == 0, jnp.argmax(gaps)
    parked = breaks[widest] + gaps[widest] * jnp.cumsum(is_spare) / (is_spare.sum() + 1)
    return breaks.at[1:-1].set(jnp.sort(jnp.where(is_spare, parked, inner)))
