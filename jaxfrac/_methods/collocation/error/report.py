"""The report on a solve's global error.

With e_T and e_R the responses of y to all truncation and all rounding defects, the estimate is

    max_i max_x |e_T,i| / size_i  +  max_i max_x |e_R,i| / size_i,    size_i = max_x |y_i|.

An entry that is 0 but for rounding does not count. Where y has a pole, its maximum says little, so
the integrals of the errors must also be small beside that of |y|.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, OnCells, PerCell, PerEntry, Scalar
from ...._tracing.pytrees import all_finite
from ...._types.status import Cause
from ...posing.posed import Posed
from ..memory.kernel import Kernel
from ..mesh import Cell, Mesh
from .local_error import LocalError

_NOISE_MARGIN = 100  # The roundings of many cells add up to some tens of those of one.
# In chaos, the response to rounding is one draw of a random growth, and the true error is another.
# So the response gets a margin, which starts to rise from 1 where it is this many times one cell's
# rounding.
_MAGNIFIED = 1e3
_MAX_CHAOS_MARGIN = 100
# A problem is singular if its response to rounding exceeds eps to this power.
_SINGULAR_POWER = 0.25
# The integral of x^-p up to a distance d is d·d^-p/(1 - p), so this factor covers p up to 0.9.
_POLE_FACTOR = 10
LOST = 1e-3  # A response to rounding above this is no longer linear, and says nothing of its cause.


class Errors(NamedTuple):
    """The global errors: the responses of y to the two kinds of defect."""

    truncation: Array
    rounding: Array


class Report(NamedTuple):
    """How a solve ended. The errors are relative to `sizes`, for the worst entry."""

    truncation: Scalar
    rounding: Scalar
    by_cell: Float[Array, " cells"]  # the sum of both errors, at each cell
    sizes: PerEntry
    residual: Scalar  # of the collocation equations, relative to their terms
    cause: Index  # of a failure, or else `Cause.NONE`
    stopped_at: Scalar  # the position of a failure, or -1
    lacks_capacity: Flag  # a pass ran out of capacity, or a tighter one failed in any way
    has_strong_pole: Flag | np.bool_ = np.False_  # a pole's unresolved part shows in `error`
    caveats: Index | np.int32 = np.int32(0)

    @classmethod
    def of(cls, worst: Errors, by_cell: Array, sizes: PerEntry, is_noise: EntryFlags) -> "Report":
        """From the absolute errors of each entry. An entry that is only noise does not count."""
        counts, zero = ~is_noise | jnp.all(is_noise), jnp.zeros((), sizes.dtype)
        truncation, rounding = relative(jnp.where(counts, jnp.stack(worst), 0.0), sizes)
        return cls(
            truncation,
            rounding,
            by_cell,
            sizes,
            residual=zero,
            cause=jnp.int32(Cause.NONE),
            stopped_at=zero - 1,
            lacks_capacity=jnp.zeros((), bool),
        )

    def near_poles(
        self,
        posed: Posed,
        errors: Errors,
        unresolved: PerEntry,
        y: PerEntry,
        has_pole: EntryFlags,
        is_noise: EntryFlags,
    ) -> "Report":
        """The report for an f that may have a pole.

        `errors`, `unresolved` and `y` are integrals over x: of the errors, of the part of z that no
        cell resolves, and of |y|. The unresolved part is the innermost part of a pole of f, and
        counts as an error. If y `has_pole` too, its largest value is no measure of its size, so the
        errors are also measured against its integral.
        """
        given = largest(posed.initial[:1], axis=0)
        if doses := posed.equation.doses:
            given = jnp.maximum(given, largest(doses.amounts, axis=0))
        sizes = jnp.where(has_pole, posed.equation.sizes(jnp.maximum(y, given)), self.sizes)
        truncation, rounding = jnp.where(has_pole, jnp.stack(errors), 0.0)
        parts = jnp.where(is_noise, 0.0, jnp.stack([truncation, rounding, unresolved]))
        truncation, rounding, missed = relative(parts, sizes)
        return self._replace(
            truncation=jnp.maximum(self.truncation, truncation),
            rounding=jnp.maximum(self.rounding, rounding) + _POLE_FACTOR * missed,
            has_strong_pole=missed > (self.error + truncation + rounding) / 100,
        )

    def ending(self, residual: Scalar, cause: ArrayLike, stopped_at: ArrayLike = -1.0) -> "Report":
        """The same report, with how the solve ended."""
        stopped_at = jnp.asarray(stopped_at, self.sizes.dtype)
        return self._replace(residual=residual, cause=jnp.int32(cause), stopped_at=stopped_at)

    @property
    def error(self) -> Scalar:
        return self.truncation + self.rounding

    @property
    def is_solved(self) -> Flag:
        return self.cause == Cause.NONE

    def reliable_until(self, mesh: Mesh, threshold: Scalar) -> Scalar:
        """The start of the first cell whose error is above the warning threshold.

        An accurate solve gives its end. A failure with no such cell gives the failure's position.
        """
        errors = jnp.where(mesh.is_used, self.by_cell, 0.0)
        worst = jnp.max(errors)
        crossing = mesh.cells.start[jnp.argmax(errors >= jnp.minimum(threshold, worst))]
        before_failure = jnp.where(worst > threshold, crossing, jnp.maximum(self.stopped_at, 0))
        when_solved = jnp.where(self.error <= threshold, mesh.end, crossing)
        return jnp.where(self.is_solved, when_solved, before_failure)


class SolvedMesh(NamedTuple):
    """A solution on all cells at once, as two-point problems and single cells give it."""

    cells: Cell
    values: OnCells  # of each cell's series
    y_before: PerCell  # at the end of the cell before each
    sizes: PerEntry  # of y
    summed: PerEntry  # the size of what was added up for y

    def report(self, posed: Posed, kernel: Kernel, responses: Errors) -> Report:
        """From the largest responses on each cell, plus the errors between nodes and in y's sum."""
        sizes, eps = self.sizes, jnp.finfo(self.sizes.dtype).eps

        def between_nodes(cell: Cell, values: AtNodes, y_before: PerEntry) -> PerEntry:
            estimator = LocalError(posed, kernel, cell)
            error = largest(estimator.between(values, y_before), axis=-1)
            return estimator.global_weight(error, values) * error

        between = jax.vmap(between_nodes)(self.cells, self.values, self.y_before)
        truncation = responses.truncation + between
        rounding = jnp.where(jnp.any(sizes > 0), responses.rounding, 0.0) + eps * self.summed
        worst = Errors(truncation.max(axis=0), rounding.max(axis=0))
        # An entry counts as noise only within a few roundings, and not once those are magnified.
        noise = jnp.minimum(worst.rounding, _NOISE_MARGIN * eps * jnp.max(sizes))
        by_cell = relative(truncation + rounding, sizes)
        return Report.of(worst, by_cell, sizes, is_noise(sizes, noise))


def peaks_unresolved(on_narrowest: PerEntry, largest_y: PerEntry) -> EntryFlags:
    """Whether y is within a factor 10 of its largest on a cell that `may_hold_pole`."""
    return 10 * on_narrowest > largest_y


def is_noise(largest_y: PerEntry, noise: PerEntry) -> EntryFlags:
    """Whether an entry is 0 but for rounding, by symmetry or cancellation."""
    return largest_y < _NOISE_MARGIN * noise


def is_singular(rounding: PerCell, sizes: PerEntry) -> Flag:
    """Whether the response to `rounding` is so large that the problem counts as singular.

    If y is 0, the caller must pass the response for a y of size 1.
    """
    most = jnp.finfo(sizes.dtype).eps ** _SINGULAR_POWER * nonzero(jnp.max(sizes))
    return ~(all_finite(rounding) & (jnp.max(rounding) < most))


def with_margin(rounding: AtNodes, noise: AtNodes) -> AtNodes:
    """The response to rounding, raised once it far exceeds one cell's `noise`."""
    return rounding * jnp.clip(rounding / nonzero(_MAGNIFIED * noise), 1, _MAX_CHAOS_MARGIN)


def relative(error: PerEntry, sizes: PerEntry) -> Float[Array, "*columns"]:
    """The largest relative error of any entry. An error in an entry of size 0 is infinite."""
    ratio = jnp.where((sizes == 0) & (error > 0), jnp.inf, error / nonzero(sizes))
    return jnp.max(jnp.where(jnp.isnan(ratio), jnp.inf, ratio), axis=-1)
