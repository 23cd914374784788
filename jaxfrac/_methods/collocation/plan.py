"""The static choices of a solve. Each part is chosen once, and the loops ask nothing about it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._kernels.polynomials import Nodes
from ..._kernels.shapes import EntryFlags, Flag, PerEntry
from ..._tracing.pytrees import zeros_like
from ..._tracing.scans import Scan
from ..posing.posed import Posed
from .cell.linear_solvers import LinearSolver
from .cell.roots import RootFinder
from .control.controller import Controller
from .error.coincidences import Coincidence, may_separate
from .error.report import Errors, Report
from .memory.powers import Powers
from .memory.symbols import Symbols
from .mesh import Mesh, empty_mesh
from .results import Result, Tolerances, Unknowns


class FrozenSolve(NamedTuple):
    """What a replay is given of the solve before it."""

    mesh: Mesh  # with no cell in use if the solve failed, since a failure has no derivatives
    is_stiff: EntryFlags | None
    sizes: PerEntry
    kept: PyTree  # as the driver's `keep` gives it
    coincidences: Coincidence | None

    @property
    def is_thin(self) -> Array | None:
        return self.coincidences and self.coincidences.is_thin

    @property
    def is_solved(self) -> Flag:
        return self.mesh.count > 0


class Driver(NamedTuple):
    solve: Callable[["Plan", Posed, Tolerances], Result]  # on frozen inputs
    keep: Callable[[Posed, Result], PyTree]
    replay: Callable[
        ["Plan", Posed, FrozenSolve, Scan], Unknowns
    ]  # as a smooth function of the problem
    is_uniform: bool = False  # all members of a batch take much the same steps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    capacity: int  # for cells
    kernel: Powers | Symbols
    controller: Controller
    find_root: RootFinder
    linear_solver: LinearSolver
    driver: Driver
    shortcut: "Plan | None" = None  # what a batch tries first, on all members at once
    has_field: bool = False  # the small entries of y are the far tails of the large ones
    blanks_inaccurate: bool = False
    varied: tuple[int, ...] = ()  # the leaves of the posed problem that are being differentiated
    is_repeated: bool = False  # they are, for a second derivative or a higher one

    @property
    def nodes(self) -> Nodes:
        return self.kernel.nodes

    def blank_result(self, posed: Posed) -> Result:
        """Before any pass: nothing is known of y's sizes, so they are infinite."""
        z, zero = jnp.zeros((self.capacity, posed.counts.entries, self.nodes.count)), jnp.zeros(())
        sizes = jnp.full(posed.counts.entries, jnp.inf, zero.dtype)
        report = Report.of(Errors(z[0, :, 0], z[0, :, 0]), z[:, 0, 0], sizes, sizes < 0)
        unknowns = Unknowns(z, z, jnp.zeros_like(posed.initial))
        result = Result(unknowns, empty_mesh(self.capacity, posed.breaks, posed.end), None, report)
        if not may_separate(posed, self.varied):
            return result
        return result._replace(coincidences=zeros_like(Coincidence.blank(posed), (self.capacity,)))
