"""The static choices of a solve. Each part is chosen once, and the loops ask nothing about it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from ..._kernels.polynomials import Nodes
from ..._kernels.shapes import EntryFlags, Flag, PerEntry
from ..._tracing.scans import Scan
from ..posing.posed import Posed
from .cell.linear_solvers import LinearSolver
from .cell.roots import RootFinder
from .control.controller import Controller
from .memory.powers import Powers
from .memory.symbols import Symbols
from .mesh import Mesh
from .results import Result, Tolerances, Unknowns


class Found(NamedTuple):
    """What a replay is given of the solve before it."""

    mesh: Mesh  # with no cell in use if the solve failed, since a failure has no derivatives
    is_stiff: EntryFlags | None
    sizes: PerEntry
    kept: PyTree  # as the driver's `keep` gives it

    @property
    def is_solved(self) -> Flag:
        return self.mesh.count > 0


class Driver(NamedTuple):
    solve: Callable[["Plan", Posed, Tolerances], Result]  # on frozen inputs
    keep: Callable[[Posed, Result], PyTree]
    replay: Callable[["Plan", Posed, Found, Scan], Unknowns]  # as a smooth function of the problem
    is_uniform: bool = False  # all members of a batch take much the same steps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    room: int  # for cells
    kernel: Powers | Symbols
    controller: Controller
    find_root: RootFinder
    linear_solver: LinearSolver
    driver: Driver
    shortcut: "Plan | None" = None  # what a batch tries first, on all members at once
    has_field: bool = False  # the small entries of y are the far tails of the large ones
    blanks_inaccurate: bool = False
    varied: tuple[int, ...] = ()  # the leaves of the posed problem that are being differentiated

    @property
    def nodes(self) -> Nodes:
        return self.kernel.nodes
