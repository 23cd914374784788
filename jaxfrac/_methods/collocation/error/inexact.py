"""The error estimate of a large system, whose linear solves are inexact.

A mode far below the tolerance is not resolved, but it may later grow. The estimate's own solves
keep one digit, so they would overlook its error beside those of the other modes. So the column for
rounding is also driven by noise of the size that can be overlooked. Its random signs reach every
mode, and the one that grows most soon dominates that column, as in the power method. The
factors of a stored Jacobian give a digit of every mode, so they need no such noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.krylov import Stopping
from ...._kernels.newton import NEWTON_SHARE
from ...._kernels.powers import largest, uneven
from ...._kernels.shapes import AtNodes, CellMatrix, Flag, PerEntry
from ..cell.linear_solvers import CellInverse
from ..memory.kernel import integrate_y

# An estimate needs only one digit, so an iterative solve stops at this residual.
ONE_DIGIT = Stopping(tol=0.05)
# A rough solve understates an error's growth on every cell. So once an error from earlier cells is
# large enough to matter, its residual must be smaller by this factor.
_TIGHTENING = 0.002
# Noise of this share of the truncation defect moves y as far as the part that a rough solve misses.
_OVERLOOKED = 0.01

Four = Float[Array, "4 entries nodes"]
"""For this cell's truncation and rounding, and then for those of the earlier cells."""


class Inexact(NamedTuple):
    """What the estimate needs to know of one cell's iteration."""

    allowed: PerEntry  # the local error that the error test allows
    residual: AtNodes  # that Newton's method left
    earlier: Float[Array, "2 entries nodes"]  # the errors in y from the earlier cells
    is_matrix_free: bool

    @property
    def accuracy(self) -> PerEntry:
        """The error that Newton's method may leave in y."""
        return NEWTON_SHARE * self.allowed

    def outweighs(self, local: CellMatrix, rounding: AtNodes) -> Flag:
        """Whether that exceeds the effect of this rounding defect, so that a tighter pass helps."""
        return jnp.all(largest(integrate_y(local, rounding), axis=-1) <= self.accuracy)

    def responses(self, inverse: CellInverse, local: CellMatrix, forcings: Four) -> Four:
        """ζ for each forcing. A small rounding defect joins the last, which saves a solve."""
        truncation, rounding, from_truncation, from_rounding = forcings
        moved = self.outweighs(local, rounding) * rounding
        from_rounding += moved
        if self.is_matrix_free:
            overlooked = largest(jnp.abs(self.residual) + _OVERLOOKED * jnp.abs(truncation), -1)
            from_rounding += (uneven(len(rounding)) * overlooked)[:, None]
        matters = jnp.any(largest(self.earlier, axis=-1) > self.allowed, axis=-1)
        factors = jnp.where(jnp.pad(matters, (2, 0)), _TIGHTENING, 1.0)
        forcings = jnp.stack([truncation, rounding - moved, from_truncation, from_rounding])
        return inverse.solve(forcings, ONE_DIGIT._replace(tol_factor=factors))
