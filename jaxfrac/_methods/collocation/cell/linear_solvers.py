"""Solving (M - J·A)·z = b on one cell: the protocols, and the direct method.

`iterative.py` has the method for large systems.
"""

import dataclasses
from typing import ClassVar, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.krylov import Stopping
from ...._kernels.linalg import LU
from ...._kernels.shapes import AtNodes, CellMatrix, PerEntry, Terms
from ...posing.equation import Equation, Points
from .jacobians import Dense, Jacobian

J = TypeVar("J", bound=Jacobian)


class CellInverse(Protocol):
    """(M - J·A)⁻¹, as a pytree."""

    def solve(self, b: AtNodes, stopping: Stopping = ..., /) -> AtNodes:
        """For one right-hand side or a stack of them, with one `tol_factor` for each.

        `atol` applies to the change in y, over y's size. By default the solve is accurate enough
        for derivatives.
        """

    def solve_transposed(self, b: AtNodes, /) -> AtNodes: ...


class LinearSolver(Protocol[J]):
    """How a cell's equations are linearised and inverted. It is static, so it must be hashable.

    If it `reuses` its work, each Newton step passes it the `earlier` results, which at first are 0.
    """

    @property
    def reuses(self) -> bool: ...

    @property
    def newton_tol(self) -> float | None:
        """The relative error to which a Newton step is solved."""

    def linearise(
        self, equation: Equation, points: Points, u: Terms, earlier: J | None = None, /
    ) -> J: ...

    def invert(
        self, jacobian: J, local: CellMatrix, sizes: PerEntry, earlier: CellInverse | None = None, /
    ) -> CellInverse:
        """`sizes` are those of the entries of y, so that the result does not depend on units."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """A `LinearSolver` that factorises the whole matrix."""

    reuses: ClassVar[bool] = False
    newton_tol: ClassVar[None] = None

    def linearise(self, equation: Equation, points: Points, u: Terms, _: object = None) -> Dense:
        return Dense.of(equation, points, u)

    def invert(self, jacobian: Dense, local: CellMatrix, sizes: PerEntry, _: object = None) -> LU:
        return factorise(jacobian.newton_matrix(local), sizes)


def factorise(matrix: Float[Array, "entries nodes entries nodes"], sizes: PerEntry) -> LU:
    """LU factors of a Newton matrix, with each entry scaled by its size."""
    entries, nodes = matrix.shape[:2]
    scales = jnp.repeat(sizes, nodes) if entries > 1 else None
    return LU.of(matrix.reshape(entries * nodes, -1), scales)
