"""One step: from the memory at a cell's start, through its equations, to the memory at its end.

Every march takes this step, and so does its replay for derivatives. They differ only in how they
come by z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._kernels.shapes import AtNodes, CellMatrix, EntryFlags, Flag, Scalar, Terms
from ...posing.equation import Equation, Points
from ..memory.kernel import HistoryTerm, Kernel, Memory, integrate_y
from ..mesh import Cell, Mesh
from .delays import Earlier, Lookback
from .system import CellSystem

LookUp = Callable[[Array], tuple[Cell, Earlier]]
"""From the numbers of earlier cells, to those cells and y on them."""


class Step(NamedTuple):
    """u = past + known + own·z on a cell. The past has the columns that the memory has."""

    equation: Equation
    kernel: Kernel
    memory: Memory
    cell: Cell
    points: Points
    local: CellMatrix
    history: HistoryTerm
    known: Terms  # doses and history, which belong to the solution and not to its variations
    has_bad_lag: Flag | np.bool_ = np.False_
    impulse: AtNodes | None = None  # 0, with the derivatives of a further forcing

    @classmethod
    def onto(cls, cell: Cell, equation: Equation, kernel: Kernel, memory: Memory) -> "Step":
        points, local = cell.points(equation, kernel.offsets(cell)), kernel.local_matrix(cell)
        known = doses_as_terms(equation, points, len(local))
        return cls(
            equation, kernel, memory, cell, points, local, kernel.recall(memory, cell), known
        )

    def with_lags(self, mesh: Mesh, look_up: LookUp) -> "Step":
        """With a term for each lag."""
        if self.equation.lags is None:
            return self
        back = Lookback.of(self.equation, mesh, self.points)
        earlier = look_up(back.cell_index)
        local, history = back.terms(
            self.kernel, self.cell, self.local, self.history.terms, *earlier
        )
        initial = self.memory.initial.reshape(-1, *self.memory.initial.shape[-2:])[0]
        known = jnp.broadcast_to(self.known, (len(self.known), *history.shape[-2:]))
        known = jnp.concatenate([known, back.known(self.equation, initial)])
        unsummed = [(0, 0)] * (history.ndim - 3) + [(0, len(back.position)), (0, 0)]
        history_terms = HistoryTerm(history, jnp.pad(self.history.magnitude, unsummed))
        return self._replace(
            local=local, history=history_terms, known=known, has_bad_lag=back.is_negative
        )

    def system(self, history: Terms) -> CellSystem:
        """For the column whose past this is."""
        return CellSystem(
            self.equation, self.points, self.local, history + self.known, self.impulse
        )

    def y(self, z: AtNodes) -> AtNodes:
        """Of every column, less what is known."""
        return self.history.terms[..., 0, :, :] + integrate_y(self.local, z)

    def series_values(self, z: AtNodes, y: AtNodes, is_stiff: EntryFlags | None = None) -> AtNodes:
        return self.kernel.series_values(self.cell, z, y, is_stiff)

    def advance(self, z: AtNodes, next_start: Scalar) -> Memory:
        return self.kernel.absorb(self.memory, self.cell, z, next_start)


def doses_as_terms(equation: Equation, points: Points, terms: int) -> Terms:
    """The doses count in y, the first term, and in none of its derivatives."""
    return np.eye(terms)[0][:, None, None] * equation.dosed(points.position)
