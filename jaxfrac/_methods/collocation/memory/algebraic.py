"""The kernel of a system with algebraic entries, which have no memory.

An algebraic entry counts as one of order 0. Its z is y itself, its local matrix is the identity,
and its history term is 0. So it needs no initial value, and may jump wherever a cell is mapped.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ...._kernels.polynomials import Nodes
from ...._kernels.shapes import AtNodes, CellMatrix, EntryFlags, Index, Initial, PerOrder, Scalar
from ...posing.posed import Posed
from ..mesh import Cell
from .kernel import HistoryTerm, Kernel, Memory
from .powers import Powers
from .symbols import Symbols


@dataclasses.dataclass(frozen=True)
class WithAlgebraic:
    """The static part of the kernel."""

    differential: Powers | Symbols

    @property
    def nodes(self) -> Nodes:
        return self.differential.nodes

    def exponent(self, posed: Posed) -> Scalar:
        return self.differential.exponent(posed)

    def fault(self, posed: Posed) -> Index | int:
        return self.differential.fault(posed)

    def __call__(self, posed: Posed) -> "AlgebraicKernel":
        assert posed.equation.mass.is_algebraic is not None
        return AlgebraicKernel(self.differential(posed), posed.equation.mass.is_algebraic)


class AlgebraicKernel(NamedTuple):
    """A `Kernel`. The algebraic entries never enter the memory, so theirs stays 0."""

    differential: Kernel
    is_algebraic: Bool[Array, " orders"]

    @property
    def nodes(self) -> Nodes:
        return self.differential.nodes

    @property
    def q(self) -> Scalar:
        return self.differential.q

    @property
    def order(self) -> PerOrder:
        return jnp.where(self.is_algebraic, 0.0, self.differential.order)

    @property
    def error(self) -> Scalar | float:
        return self.differential.error

    def offsets(self, cell: Cell) -> Float[Array, " targets"]:
        return self.differential.offsets(cell)

    def local_matrix(self, cell: Cell) -> CellMatrix:
        identity, flags = np.eye(self.nodes.count), self.is_algebraic[:, None, None]
        return jnp.where(flags, identity, self.differential.local_matrix(cell))

    def begin(self, initial: Initial) -> Memory:
        return self.differential.begin(jnp.where(self.is_algebraic, 0.0, initial))

    def recall(self, memory: Memory, cell: Cell) -> HistoryTerm:
        return self.differential.recall(memory, cell)

    def absorb(self, memory: Memory, cell: Cell, z: AtNodes, next_start: Scalar) -> Memory:
        z = jnp.where(self.is_algebraic[:, None], 0.0, z)
        return self.differential.absorb(memory, cell, z, next_start)

    def may_jump(self, cell: Cell) -> EntryFlags:
        return self.is_algebraic & cell.is_mapped | self.differential.may_jump(cell)

    def first_factor(self) -> ArrayLike:
        return jnp.where(self.is_algebraic[:, None], 1.0, self.differential.first_factor())

    def series_values(self, cell: Cell, z: AtNodes, y: AtNodes) -> AtNodes:
        return jnp.where(self.is_algebraic[:, None], y, self.differential.series_values(cell, z, y))

    def find_stiff(self, cell: Cell, z: AtNodes) -> EntryFlags:
        return self.differential.find_stiff(cell, z) & ~self.is_algebraic

    def with_stiff(self, is_stiff: EntryFlags | None) -> "AlgebraicKernel":
        return self._replace(differential=self.differential.with_stiff(is_stiff))
