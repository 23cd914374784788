"""What a march asks of a controller, and the simplest one: edges that are fixed."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ...._kernels.shapes import AtPoints, Flag, Index, Scalar
from ...._tracing.pytrees import take
from ...._types.status import Cause
from ...posing.equation import Equation
from ..memory.kernel import Kernel
from ..mesh import Cell, Mesh, graded_mesh, park_spare_breaks
from ..results import Result, Tolerances

EASY = 1e-3  # of the error that is allowed; a smooth z does not fall so far in one small step
# Errors count against this share of any larger y that a try has seen ahead. Otherwise a y that
# starts like x⁸ would never be accurate relative to itself.
AHEAD_SHARE = 1e-3
_NOISE_MARGIN = 10  # The gauge of rounding is one draw, and the error that it causes another.


class EventTest(NamedTuple):
    """What the events make of a cell."""

    cut: Scalar  # the width that it should have instead, or infinity
    fires: Flag  # at its end
    stops: Flag
    failure: Index  # if it fires

    @classmethod
    def none(cls) -> "EventTest":
        no = jnp.zeros((), bool)
        return cls(jnp.full((), jnp.inf, float), no, no, jnp.int32(Cause.NONE))


class ErrorTest(NamedTuple):
    """On one try at a cell."""

    is_solved: Flag
    ratio: Scalar  # the error over what is allowed
    is_easy: Flag  # the error is far below that, or is rounding
    is_finite: Flag  # the equation was, at the first guess
    is_rough: Flag | bool = False  # z jumps inside the cell
    event: EventTest | None = None
    must_be_thin: Flag | None = None  # discontinuities on its first edge part under differentiation

    @classmethod
    def of(
        cls, is_solved: Flag, error: Array, allowed: Array, noise: Array, is_finite: Flag
    ) -> "ErrorTest":
        """From absolute errors. Rounding is allowed on top, as no width would lessen it."""
        margin = _NOISE_MARGIN * noise + 100 * jnp.finfo(error.dtype).tiny
        bounds = jnp.stack([allowed + margin, EASY * allowed + margin / _NOISE_MARGIN])
        ratios = error.ravel() / bounds.reshape(2, -1)
        ratio, unease = jnp.max(jnp.where(is_solved & (ratios < jnp.inf), ratios, jnp.inf), axis=1)
        return cls(ratio < jnp.inf, ratio, unease <= 1, is_finite)

    def if_thin(self, is_thin: Flag) -> "ErrorTest":
        """A thin cell is kept whatever its error, as a narrowest one is."""
        ratio, is_easy = jnp.where(is_thin, 0.0, self.ratio), self.is_easy & ~is_thin
        return self._replace(ratio=ratio, is_easy=is_easy, must_be_thin=is_thin)

    @property
    def failure(self) -> Index:
        """The cause, if the march can go no further."""
        return jnp.where(self.is_finite, jnp.int32(Cause.STALLED), jnp.int32(Cause.NOT_FINITE))


class MarchContext(NamedTuple):
    """What a controller may look at. The mesh holds the cells that were kept so far."""

    equation: Equation
    kernel: Kernel
    mesh: Mesh
    edges_move: bool = False  # with the numbers that are being differentiated


class Proposal(NamedTuple):
    cell: Cell
    end: Scalar  # exactly, which start + width is not


class Decision(NamedTuple):
    accepts: Flag
    is_last: Flag  # the cell reaches the end
    failure: Index  # why there is no way on, or `Cause.NONE`


class StepSizeControl(Protocol):
    """A controller's part in one march. Its state is its own."""

    def begin(self, mesh: Mesh) -> PyTree:
        """The first state, given the mesh of the march before, or the fixed one."""

    def propose(self, state: PyTree, context: MarchContext) -> Proposal: ...

    def decide(
        self, state: PyTree, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, PyTree]: ...

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        """The mesh's cells, with this one in its place."""


Solve = Callable[[Scalar, Result], Result]
"""From a tolerance for each cell, and the result of the pass before, to a new result."""


class Controller(StepSizeControl, Protocol):
    min_probe_blocks: ClassVar[int]
    resolves_sensitivities: ClassVar[bool]

    def place_breaks(self, breaks: AtPoints) -> AtPoints:
        """Where the segments' edges lie, given that spare ones repeat the end."""

    def run(self, solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
        """As many passes as it takes."""


class Following:
    """A `StepSizeControl` along the cells of a mesh that is given. Its state is their number."""

    def begin(self, mesh: Mesh) -> Index:
        return mesh.count

    def propose(self, state: Index, context: MarchContext) -> Proposal:
        index = context.mesh.count
        return Proposal(take(context.mesh.cells, index), context.mesh.start_after(index))

    def decide(
        self, state: Index, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, Index]:
        failure = jnp.where(test.is_solved, Cause.NONE, test.failure)
        return Decision(test.is_solved, context.mesh.count + 1 == state, failure), state

    def laid(self, cells: Cell, slot: Index, cell: Cell) -> Cell:
        return cells


@dataclasses.dataclass(frozen=True)
class FixedEdges(Following):
    """A `Controller` that lays a graded mesh, and takes one pass along it."""

    layers: int
    cells: int
    min_probe_blocks: ClassVar[int] = 1  # No cell was narrowed for a pulse, so all are probed.
    resolves_sensitivities: ClassVar[bool] = False

    def place_breaks(self, breaks: AtPoints) -> AtPoints:
        return park_spare_breaks(breaks)

    def mesh(self, breaks: AtPoints, end: Scalar) -> Mesh:
        return graded_mesh(self.layers, self.cells, breaks, end)

    def run(self, solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
        mesh = self.mesh(blank.mesh.breaks, blank.mesh.end)
        return solve(jnp.zeros(()), blank._replace(mesh=mesh, is_stiff=blank.report.sizes < 0))
