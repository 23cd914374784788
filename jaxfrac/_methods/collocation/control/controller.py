"""The error test, what a march asks of a step-size controller, and the controller of a fixed mesh.

A step attempt passes the error test if its error ratio ρ is at most 1, where

    ρ = max_i  error_i / (tol·size_i + 10·noise_i),

and noise is the local error from rounding, which no narrower cell would lessen.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from ...._kernels.shapes import AtPoints, Flag, Index, Scalar
from ...._tracing.pytrees import take
from ...._types.status import Cause
from ...method import Tolerances
from ...posing.equation import Equation
from ..memory.kernel import Kernel
from ..mesh import Cell, Mesh, graded_mesh
from ..results import Result

# An attempt passes with ease below this ratio. If z is smooth, a small change in the width cannot
# take the ratio from above 1 to so little.
EASY = 1e-3
# Errors are measured against this share of any larger y that a rejected attempt has seen ahead.
# Otherwise a y that starts like x⁸ would never be accurate relative to itself.
AHEAD_SHARE = 1e-3
# The estimate of rounding is one random draw, and the error that rounding causes is another.
_NOISE_MARGIN = 10


class EventTest(NamedTuple):
    """What the search for events found on a cell."""

    cut: Scalar  # the width that the cell should have instead, or infinity
    fires: Flag  # an event lies on the cell's end
    stops: Flag  # that event ends the solve
    failure: Index  # why the march cannot go on after that event, or `Cause.NONE`

    @classmethod
    def none(cls) -> "EventTest":
        no = jnp.zeros((), bool)
        return cls(jnp.full((), jnp.inf, float), no, no, jnp.int32(Cause.NONE))


class ErrorTest(NamedTuple):
    """The outcome of one step attempt."""

    is_solved: Flag
    ratio: Scalar  # the error over what is allowed
    is_easy: Flag  # the ratio is far below 1, or the error is rounding
    is_finite: Flag  # the equation was finite at the first guess
    is_rough: Flag | bool = False  # z jumps inside the cell
    event: EventTest | None = None
    must_be_thin: Flag | None = None  # the cell starts on discontinuities that move apart
    has_stalled: Flag | None = None  # a matrix-free iteration did not converge

    @classmethod
    def of(
        cls, is_solved: Flag, error: Array, allowed: Array, noise: Array, is_finite: Flag
    ) -> "ErrorTest":
        """From the absolute local errors, what the tolerance allows, and the rounding."""
        margin = _NOISE_MARGIN * noise + 100 * jnp.finfo(error.dtype).tiny
        bounds = jnp.stack([allowed + margin, EASY * allowed + margin / _NOISE_MARGIN])
        ratios = error.ravel() / bounds.reshape(2, -1)
        ratio, easy_ratio = jnp.where(is_solved & (ratios < jnp.inf), ratios, jnp.inf).max(axis=1)
        return cls(ratio < jnp.inf, ratio, easy_ratio <= 1, is_finite)

    def if_thin(self, is_thin: Flag) -> "ErrorTest":
        """A thin cell is accepted whatever its error, as a narrowest one is."""
        ratio, is_easy = jnp.where(is_thin, 0.0, self.ratio), self.is_easy & ~is_thin
        return self._replace(ratio=ratio, is_easy=is_easy, must_be_thin=is_thin)

    @property
    def failure(self) -> Index:
        """The cause, if the march can go no further."""
        return jnp.where(self.is_finite, jnp.int32(Cause.STALLED), jnp.int32(Cause.NOT_FINITE))


class MarchContext(NamedTuple):
    """What a controller may look at. The mesh holds the cells that were accepted so far."""

    equation: Equation
    kernel: Kernel
    mesh: Mesh
    edges_move: bool = False  # whether they move with the parameters being differentiated


class Proposal(NamedTuple):
    """The cell to attempt next."""

    cell: Cell
    end: Scalar  # exact, while start + width is rounded
    is_cut: Flag | bool = False  # the cell's width was set to reach an event
    # The lag that propagates an earlier discontinuity to each edge, or -1.
    lag_at_start: Index | int = -1
    lag_at_end: Index | int = -1
    is_impatient: Flag | bool = False  # a slow matrix-free iteration is to count as a stall


class Decision(NamedTuple):
    accepts: Flag
    is_last: Flag  # the cell reaches the end
    failure: Index  # why there is no way on, or `Cause.NONE`


State = TypeVar("State")


class StepSizeControl(Protocol[State]):
    """A controller's part in one march. Only the controller looks into its state."""

    # Whether it chooses the cells, to resolve y and, under differentiation, y's sensitivity.
    is_adaptive: ClassVar[bool]

    def begin(self, mesh: Mesh) -> State:
        """The first state, given the mesh of the march before, or the fixed one."""

    def propose(self, state: State, context: MarchContext) -> Proposal: ...

    def decide(
        self, state: State, context: MarchContext, proposal: Proposal, test: ErrorTest
    ) -> tuple[Decision, State]: ...


Solve = Callable[[Scalar, Result], Result]
"""From a tolerance for each cell, and the result of the pass before, to a new result."""


class Controller(StepSizeControl[State], Protocol):
    """The step-size control of a whole solve."""

    def run(self, solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
        """As many passes over the interval as the tolerance takes."""


class Following:
    """A `StepSizeControl` that follows the cells of a given mesh. Its state is their number."""

    is_adaptive: ClassVar[bool] = False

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


@dataclasses.dataclass(frozen=True)
class FixedEdges(Following):
    """A `Controller` that lays a graded mesh, and takes one pass along it."""

    layers: int
    cells: int

    def count(self, breaks: AtPoints) -> int:
        return (len(breaks) - 1) * (self.layers + self.cells)

    def mesh(self, breaks: AtPoints, end: Scalar) -> Mesh:
        return graded_mesh(self.layers, self.cells, breaks, end)

    def run(self, solve: Solve, blank: Result, tolerances: Tolerances, is_active: Flag) -> Result:
        mesh = self.mesh(blank.mesh.breaks, blank.mesh.end)
        # An `is_stiff` that is all false, and not None, makes the march look for stiff entries.
        return solve(jnp.zeros(()), blank._replace(mesh=mesh, is_stiff=blank.report.sizes < 0))
