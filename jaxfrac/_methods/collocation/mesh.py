"""The mesh: the cells on which z is a polynomial.

A position is x measured from the problem's start, in a unit that makes the whole interval [0, end]
at most 1 long. Breaks cut that interval into segments, and each segment is cut into cells. On a
cell, z is a polynomial in t from 0 to 1, where

    position = start + width·t^q    on a mapped cell,
    position = start + width·t      on any other.

Just after a singular point y holds powers such as (position - start)^γ, which the map makes smooth
in t. So the first cell of each segment is mapped, as is one after an event or a detected
discontinuity. `memory/powers.py` and `memory/symbols.py` choose q.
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

# The ratio of the widths of successive layers in a graded mesh. On [h, 4h], interpolation of a
# power of x at n nodes has an error of about 3⁻ⁿ.
LAYER_RATIO = 4
# rhs is called at least this many roundings inside a cell, which is enough to stay inside after the
# change to the user's units.
_EDGE_ROUNDINGS = 8


class Cell(NamedTuple):
    """One cell, or an array of them."""

    start: Float[Array, "*cells"]
    width: Float[Array, "*cells"]
    is_mapped: Bool[Array, "*cells"]
    segment: Int[Array, "*cells"]

    @property
    def spacing(self) -> Scalar:
        """The distance between two positions that rhs can tell apart on this cell."""
        return _EDGE_ROUNDINGS * jnp.finfo(self.start.dtype).eps * self.start

    def exponent(self, q: Scalar) -> Scalar:
        """The power of t in the cell's offset, given that of the mapped cells."""
        return jnp.where(self.is_mapped, q, 1.0)

    def points(self, equation: Equation, offsets: AtPoints) -> Points:
        """The points at these `offsets` from the cell's start, at which to call rhs.

        They are moved strictly inside, so that a jump on an edge is seen from the cell's own side.
        """
        eps, end = jnp.finfo(offsets.dtype).eps, self.start + self.width
        margin = _EDGE_ROUNDINGS * eps
        # The last term keeps away from 0, where the second derivative of a power of x overflows.
        low = self.start * (1 + margin) + by_precision(1e-140, 1e-30)
        position = jnp.maximum(jnp.minimum(self.start + offsets, end * (1 - margin)), low)
        start, unit = equation.start, equation.unit
        x = start + unit * position
        if not equation.traits.has_start:
            return Points(position, x)
        # With a start far from 0, x is rounded more coarsely than the position. So x is moved
        # inside too, and rhs is interpolated to the exact point from x and a neighbouring float.
        step = lax.stop_gradient(eps * jnp.abs(start))
        x = jnp.maximum(jnp.minimum(x, start + unit * end - step), start + unit * self.start + step)
        # On a cell with no float to spare, a neighbour could lie on a pole at its edge.
        step = jnp.where(unit * self.width > _EDGE_ROUNDINGS * step, step, 0.0)
        neighbour = x + jnp.where(2 * offsets < self.width, step, -step)
        gap, rounding = lax.stop_gradient((neighbour - x, unit * position - (x - start)))
        share = jnp.where(gap != 0, rounding / jnp.where(gap != 0, gap, 1), 0)
        return Points(position, x, neighbour, share)


class Mesh(NamedTuple):
    """A fixed capacity of cells, of which the first `count` are in use."""

    cells: Cell
    count: Index  # type: ignore[assignment]  # hides tuple.count
    breaks: AtPoints  # the edges of the segments, from 0 to the end; frozen
    end: Scalar

    @property
    def capacity(self) -> int:
        return len(self.cells.start)

    @property
    def is_used(self) -> Bool[Array, " cells"]:
        return jnp.arange(self.capacity) < self.count

    def cell(self, index: Int[Array, "*cells"]) -> Cell:
        """The cell at `index`. A derivative in the end moves the last edge, and no other."""
        start, width, is_mapped, segment = take(self.cells, index if self.capacity > 1 else 0)
        width += jnp.where(index == self.count - 1, moving_part(self.end), 0.0)
        return Cell(start, width, is_mapped, segment)

    def all_cells(self) -> Cell:
        """`cell` at every index, in use or not."""
        return jax.vmap(self.cell)(jnp.arange(self.capacity, dtype=jnp.int32))

    def start_after(self, index: Index) -> Scalar:
        """The frozen start of the next cell. After the last cell its value means nothing."""
        return lax.stop_gradient(self.cells.start.at[index + 1].get(mode="clip"))

    def segments_ending_at(self, positions: AtPoints) -> Int[Array, "*points"]:
        """The index of the segment that ends at each position, which is a break or the end."""
        return jnp.sum(self.breaks[1:] < positions[:, None] - shortest_segment(), axis=1)

    def padded(self, capacity: int) -> "Mesh":
        """The same mesh with a larger capacity."""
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


def min_first_width() -> float:
    """The least width of the first cell. On less, a power's second derivative overflows."""
    return by_precision(1e-120, 1e-22)


def min_width(equation: Equation, start: Scalar) -> Scalar:
    """The width of the narrowest cell at `start` that both x and the memory can resolve.

    The memory's fastest exponential must have decayed by the first node, at about 1/400 of the
    width. Very near to 0 the memory's rates scale up, so that a width of start/60 is always
    resolved.
    """
    for_memory = jnp.minimum(start / 60, 400 * DECAYED / fastest_rate())
    return jnp.maximum(jnp.maximum(equation.resolution(start), for_memory), min_first_width())


def thin_width(equation: Equation) -> Scalar:
    """The width of a thin cell: one that just covers the discontinuities on its first edge.

    `error/coincidences.py` explains why a derivative needs such a cell.
    """
    return 8 * coincidence_distance(equation)


def is_narrowest(equation: Equation, cell: Cell) -> Flag:
    """Whether the cell is too narrow to be halved."""
    return cell.width <= 2 * min_width(equation, cell.start)


def may_hold_pole(equation: Equation, cell: Cell) -> Flag:
    """Whether the cell is about as narrow as the error test would make it at a pole of rhs."""
    return cell.width < 1e5 * min_width(equation, cell.start)


def unresolved_share(equation: Equation, cell: Cell) -> Scalar:
    """The fraction of the cell that no x or narrower cell resolves; 0 unless `may_hold_pole`."""
    narrowest = min_width(equation, cell.start)
    hidden = jnp.where(is_narrowest(equation, cell), narrowest, equation.resolution(cell.start))
    return jnp.where(may_hold_pole(equation, cell), jnp.minimum(hidden / cell.width, 1), 0.0)


def local_t(cell: Cell, position: AtPoints, q: Scalar) -> AtPoints:
    """The t at which the cell reaches a position, held within [0, 1]."""
    share = (position - cell.start) / cell.width
    # The clipping is frozen, so that a position on an edge keeps its derivative.
    share = lax.stop_gradient(jnp.clip(share, 0, 1)) + moving_part(share)
    root = jnp.exp(jnp.log(jnp.where(share > 0, share, 1.0)) / q)
    return jnp.where(cell.is_mapped, jnp.where(share > 0, root, 0.0), share)


def interpolation(nodes: Nodes, t: AtPoints) -> Float[Array, "*points nodes"]:
    """The Lagrange polynomials at t, along a new last axis.

    They are summed as Chebyshev series, since the barycentric formula loses its derivative at a
    node.
    """
    return jnp.tensordot(chebyshev_basis(t, nodes.count), nodes.to_chebyshev(), (0, 1))


def empty_mesh(capacity: int, breaks: AtPoints, end: Scalar) -> Mesh:
    """A mesh with no cell in use. The spare cells have width 1, which is safe to divide by."""
    start, width = jnp.zeros(capacity), jnp.ones(capacity)
    is_mapped, segment = jnp.zeros(capacity, bool), jnp.zeros(capacity, jnp.int32)
    return Mesh(Cell(start, width, is_mapped, segment), jnp.zeros((), jnp.int32), breaks, end)


def graded_mesh(layers: int, cells: int, breaks: AtPoints, end: Scalar) -> Mesh:
    """Cut each segment into `cells` equal cells, and refine the first one geometrically.

    With h the equal width, the edges after a break are at h·4^-layers, ..., h/4, h, 2h, ...
    """
    frozen, segments = lax.stop_gradient(breaks), len(breaks) - 1
    low, width = frozen[:-1, None], jnp.diff(frozen)[:, None] / cells
    # Where x could not resolve the finest layer, the ratio is moved nearer to 1.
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
    """Move the spare breaks, which repeat the end, to even places in the widest segment.

    A fixed mesh gives cells to every segment, so none may be empty.
    """
    if len(breaks) == 2:
        return breaks
    gaps, inner = jnp.diff(breaks), breaks[1:-1]
    is_spare, widest = gaps[1:] == 0, jnp.argmax(gaps)
    parked = breaks[widest] + gaps[widest] * jnp.cumsum(is_spare) / (is_spare.sum() + 1)
    return breaks.at[1:-1].set(jnp.sort(jnp.where(is_spare, parked, inner)))
