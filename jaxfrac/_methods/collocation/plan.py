"""The static choices of a solve. Each part is chosen once, and no loop asks which it is."""

import dataclasses
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.polynomials import Nodes
from ..._kernels.shapes import EntryFlags, Flag, PerEntry
from ..._tracing.pytrees import zeros_like
from ..._tracing.scans import Scan
from ..method import Tolerances
from ..posing.posed import Posed
from .cell.linear_solvers import LinearSolver
from .cell.roots import RootFinder
from .control.controller import Controller
from .error.coincidences import Coincidence, may_separate
from .error.report import Errors, Report
from .memory.algebraic import WithAlgebraic
from .memory.powers import Powers
from .memory.symbols import Symbols
from .mesh import Mesh, empty_mesh
from .results import Result, Unknowns

Saved = TypeVar("Saved")


class ForwardSolve(NamedTuple, Generic[Saved]):
    """What a replay is given of the solve before it. None of it has derivatives."""

    mesh: Mesh  # with no cell in use if the solve failed, since a failure has no derivatives
    is_stiff: EntryFlags | None
    sizes: PerEntry  # of y
    saved: Saved  # from `Driver.save`
    coincidences: Coincidence | None
    by_shortcut: Flag | np.bool_

    @property
    def is_thin(self) -> Array | None:
        return self.coincidences and self.coincidences.is_thin

    @property
    def is_solved(self) -> Flag:
        return self.mesh.count > 0


class Driver(Protocol[Saved]):
    """The loop of one kind of problem. It is static, so it must be hashable."""

    is_uniform: ClassVar[bool]  # all members of a batch take much the same steps

    def solve(self, plan: "Plan", posed: Posed, tolerances: Tolerances) -> Result:
        """Find the cells and the roots, on inputs that have no derivatives."""

    def save(self, posed: Posed, result: Result) -> Saved:
        """What `replay` needs of the result."""

    def replay(
        self, plan: "Plan", posed: Posed, forward: ForwardSolve[Saved], scan: Scan
    ) -> Unknowns:
        """The same unknowns, as a smooth function of the problem, for JAX to differentiate."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    capacity: int  # the most cells that can be stored
    kernel: Powers | Symbols | WithAlgebraic
    controller: Controller
    find_root: RootFinder
    linear_solver: LinearSolver
    driver: Driver
    shortcut: "Plan | None" = None  # what is attempted first (`shortcuts.py`)
    is_shortcut: bool = False  # this plan is another's shortcut, and may give way to it
    has_atol: bool = False  # small entries may get an absolute tolerance (`error/scales.py`)
    blanks_inaccurate: bool = False  # the values of an `INACCURATE` solution are NaN
    varied: tuple[int, ...] = ()  # the leaves of the posed problem that are being differentiated
    is_repeated: bool = False  # this is a second derivative or a higher one

    @property
    def nodes(self) -> Nodes:
        return self.kernel.nodes

    def blank_result(self, posed: Posed) -> Result:
        """The result before any pass. Nothing is known of y's sizes, so they are infinite."""
        z, zero = jnp.zeros((self.capacity, posed.counts.entries, self.nodes.count)), jnp.zeros(())
        sizes = jnp.full(posed.counts.entries, jnp.inf, zero.dtype)
        report = Report.of(Errors(z[0, :, 0], z[0, :, 0]), z[:, 0, 0], sizes, sizes < 0)
        unknowns = Unknowns(z, z, jnp.zeros_like(posed.initial))
        result = Result(unknowns, empty_mesh(self.capacity, posed.breaks, posed.end), report)
        if not may_separate(posed, self.varied):
            return result
        return result._replace(coincidences=zeros_like(Coincidence.blank(posed), (self.capacity,)))
