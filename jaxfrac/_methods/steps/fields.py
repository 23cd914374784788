"""The linear systems (I - weight·J)·v = r of an implicit step, solved with no matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._kernels.krylov import LinearMap, Stopping, full_accuracy, minimal_residual
from ..._kernels.shapes import PerEntry, PerOrder, Scalar
from ..._tracing.implicit import finite
from ..._tracing.programs import Program
from ..._tracing.pytrees import Node
from ..._types.matrices import PRECONDITIONER_ADVICE
from ..._types.structure import Structure
from ..posing.preconditioner import MAX_DENSE_ENTRIES, Resolvent

# The relative tolerance of an inexact Newton step. More digits are wasted on a nonlinear equation.
_NEWTON_TOL = 1e-4


class FieldSolver(NamedTuple):
    """What a step needs in place of a matrix."""

    structure: Structure  # Each array of y is a field with one scale.
    preconditioner: Program | None


def field_solver(structure: Structure, preconditioner: Program | None) -> FieldSolver | None:
    """None, if the step's matrix is factorised."""
    is_dense = preconditioner is None and structure.components <= MAX_DENSE_ENTRIES
    return None if is_dense else FieldSolver(structure, preconditioner)


def stall_advice(structure: Structure, preconditioner: Any) -> str:
    """What to pass if a step with no matrix has failed; empty for a step with one."""
    if field_solver(structure, preconditioner) is None:
        return ""
    return f"Or the step's linear iteration has stalled. {PRECONDITIONER_ADVICE}"


class StepInverse(Node):
    """The `Inverse` of I - weight·J at y. An inexact one serves only a Newton step."""

    function: Program  # rhs
    x: Scalar
    y: PerEntry
    weight: PerOrder
    sizes: PerEntry
    preconditioner: Program | None
    is_inexact: bool

    _static = ("is_inexact",)

    def solve(self, r: PerEntry) -> PerEntry:
        def precondition(r: PerEntry) -> PerEntry:
            return self._resolvent().solve(r / self.weight)

        return self._iterate(lambda v: v - self._coupling(v), precondition, r, self.sizes)

    def solve_transposed(self, r: PerEntry) -> PerEntry:
        def precondition(r: PerEntry) -> PerEntry:
            return self._resolvent().solve_transposed(r) / self.weight

        def times(v: PerEntry) -> PerEntry:
            return v - finite(jax.vjp(self._coupling, jnp.zeros_like(v))[1](v)[0])

        return self._iterate(times, precondition, r, 1 / self.sizes)

    def _resolvent(self) -> Resolvent:
        assert self.preconditioner
        return Resolvent(self.preconditioner, self.weight)

    def _coupling(self, v: PerEntry) -> PerEntry:
        change = jax.jvp(lambda y: self.function(self.x, y[None]), (self.y,), (v,))[1]
        return self.weight * finite(change)

    def _iterate(
        self, times: LinearMap, precondition: Callable, r: PerEntry, scales: PerEntry
    ) -> PerEntry:
        stopping = Stopping(_NEWTON_TOL, full_accuracy(r.dtype)) if self.is_inexact else Stopping()
        if self.preconditioner is None:
            return minimal_residual(times, r, stopping, scales=scales)
        return minimal_residual(times, r, stopping, precondition, scales, is_rough=True)
