"""One step: from the memory at a cell's start, through its equations, to the memory at its end.

On the cell, the terms are u = H + known + A·z, with the history term H and the local matrix A.
Every march takes this step, and so does its replay for derivatives. They differ only in how they
find z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._kernels.shapes import AtNodes, CellMatrix, Flag, Scalar, Terms
from ...posing.equation import Equation, Points
from ..memory.kernel import HistoryTerm, Kernel, Memory, integrate_y
from ..mesh import Cell, Mesh
from .delays import Earlier, Lookback
from .system import CellSystem

LookUp = Callable[[Array], tuple[Cell, Earlier]]
"""From the indices of earlier cells, to those cells and y on them."""


class Step(NamedTuple):
    """The parts of u on one cell. H has the same columns as the memory."""

    equation: Equation
    kernel: Kernel
    memory: Memory
    cell: Cell
    points: Points
    local: CellMatrix
    history: HistoryTerm
    known: Terms  # the doses and the initial function, which count in the solution's column alone
    has_bad_lag: Flag | np.bool_ = np.False_
    impulse: AtNodes | None = None  # 0, but with derivatives (`drivers/impulses.py`)

    @classmethod
    def onto(cls, cell: Cell, equation: Equation, kernel: Kernel, memory: Memory) -> "Step":
        """The step onto this cell, without its delayed values. `with_lags` adds those."""
        points, local = cell.points(equation, kernel.offsets(cell)), kernel.local_matrix(cell)
        known = doses_as_terms(equation, points, len(local))
        history = kernel.recall(memory, cell)
        return cls(equation, kernel, memory, cell, points, local, history, known)

    def with_lags(self, mesh: Mesh, look_up: LookUp) -> "Step":
        """The same step, with one more term y(x - lag) for each lag."""
        if self.equation.lags is None:
            return self
        back = Lookback.of(self.equation, mesh, self.points)
        earlier = look_up(back.cell_index)
        local, history = back.terms(
            self.kernel, self.cell, self.local, self.history.terms, *earlier
        )
        # The solution's column comes first, if the memory has several.
        initial = self.memory.initial.reshape(-1, *self.memory.initial.shape[-2:])[0]
        known = jnp.broadcast_to(self.known, (len(self.known), *history.shape[-2:]))
        known = jnp.concatenate([known, back.known(self.equation, initial)])
        # A delayed value is interpolated and not summed from modes, so its magnitude is 0.
        unsummed = [(0, 0)] * (history.ndim - 3) + [(0, len(back.position)), (0, 0)]
        history_terms = HistoryTerm(history, jnp.pad(self.history.magnitude, unsummed))
        return self._replace(
            local=local, history=history_terms, known=known, has_bad_lag=back.is_negative
        )

    def system(self, history: Terms) -> CellSystem:
        """The equations for the column that has this history term."""
        history = history + self.known
        return CellSystem(self.equation, self.points, self.local, history, self.impulse)

    def y(self, z: AtNodes) -> AtNodes:
        """y less the doses, for every column."""
        return self.history.terms[..., 0, :, :] + integrate_y(self.local, z)

    def series_values(self, z: AtNodes, y: AtNodes) -> AtNodes:
        return self.kernel.series_values(self.cell, z, y)

    def advance(self, z: AtNodes, next_start: Scalar) -> Memory:
        return self.kernel.absorb(self.memory, self.cell, z, next_start)


def doses_as_terms(equation: Equation, points: Points, terms: int) -> Terms:
    """The doses count in y, the first term, and in none of its derivatives."""
    return np.eye(terms)[0][:, None, None] * equation.dosed(points.position)
