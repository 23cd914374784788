"""What stays the same over one march, and the checks that it makes under differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.shapes import Flag, Index, PerEntry, Scalar, Terms
from ...posing.motion import edges_move
from ...posing.posed import Posed
from ..cell.step import Step
from ..control.controller import MarchContext
from ..error import sensitivity
from ..error.coincidences import Coincidence, Motion, Resets
from ..error.columns import Columns
from ..error.edges import Edge, Finding, terms_before
from ..error.jumps import JumpDetector, may_jump
from ..error.local_error import LocalError
from ..memory.kernel import Kernel
from ..mesh import Mesh
from ..plan import Plan


class Setup(NamedTuple):
    """The constants of one pass."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    tol: Scalar  # on the local error of each cell
    change: sensitivity.Change  # whose sensitivity is resolved beside y
    motion: Motion | None  # if coinciding discontinuities can move apart

    @classmethod
    def of(cls, plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar) -> "Setup":
        change = sensitivity.typical_change(posed, plan.varied)
        return cls(plan, posed, kernel, tol, change, Motion.of(posed, plan.varied))

    def context(self, mesh: Mesh) -> MarchContext:
        moves = edges_move(self.posed, self.plan.varied)
        return MarchContext(self.posed.equation, self.kernel, mesh, moves)

    def columns(self, stacked: Array) -> Columns:
        return Columns.of(stacked, int(bool(self.change)))

    def estimator(self, step: Step, finding: Finding | None) -> LocalError:
        is_thin = finding.coincidence.is_thin if finding else False
        return LocalError(self.posed, step.kernel, step.cell, is_thin)

    def examine_edge(
        self,
        step: Step,
        u: Terms,
        sizes: PerEntry,
        mesh: Mesh,
        earlier: Coincidence | None,
        resets: Resets,
        last_terms: Float[Array, "terms entries"] | None = None,
    ) -> Finding | None:
        """The discontinuities on the cell's first edge, if any can move apart.

        `mesh` and `earlier` hold the cells before, and `last_terms` is u at their end, if known.
        """
        if self.motion is None:
            return None
        assert earlier is not None
        before = terms_before(step.equation, step.cell, step.points.position, u)
        if last_terms is not None:
            before = jnp.where(step.cell.start == 0, before, last_terms)
        edge = Edge(self.posed, self.motion, mesh, step.cell, resets, earlier)
        return edge.find(before, u, sizes, self.kernel.order)

    def caveats(
        self,
        step: Step,
        terms_of: Callable[[Posed], Terms],
        sizes: PerEntry,
        finding: Finding | None,
        is_rough: Flag,
        is_explained: Flag | bool = False,
    ) -> Index | int:
        """Why derivatives may be wrong on this cell.

        If an event accounts for any jump of f here, the jump `is_explained` and is no fault.
        """
        caveats = finding.caveats if finding else 0
        if not may_jump(self.posed, self.plan.varied):
            return caveats
        detector = JumpDetector(self.posed, self.plan.varied, step, terms_of, sizes, self.tol)
        followed_at = finding.followed_at if finding else None
        of_jumps = detector.caveats(is_rough, followed_at, self.plan.is_repeated)
        return caveats | jnp.where(is_explained, 0, of_jumps)
