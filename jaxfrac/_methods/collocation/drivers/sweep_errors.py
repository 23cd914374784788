"""The error test of a sweep, and whether its cells resolve the sensitivity.

The sensitivity's forcing depends on y, so only a sweep about a root sees it as it is. But there the
forcing may cancel, and leave only the error of that root, which no mesh resolves. So at a root, the
sensitivity's error counts only as far as it exceeds y's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import largest
from ...._kernels.shapes import Flag, PerEntry, Terms
from ..control.controller import AHEAD_SHARE, EASY, ErrorTest
from ..error import sensitivity
from .setup import Setup
from .shooting import as_weights

# A homogeneous solution may grow by this factor on one cell. The next change of basis cancels it,
# and loses as many digits.
_MAX_GROWTH = 2e3
_ROOT_SHARE = 0.1  # The error of a root is taken to be this share of the cell tolerance.
# The sensitivity may exceed its tolerance by this factor, since new cells would double the cost.
_REMESH_MARGIN = 10

SensitivityMaxima = Float[Array, "2"]
"""The sensitivity's largest size, and its largest local error above rounding."""


class SweepErrors(NamedTuple):
    """The local errors of every column on one cell."""

    setup: Setup
    known_sizes: PerEntry  # of y, or 0 while they are not known
    sizes: PerEntry  # of each column on the cell
    error: PerEntry
    noise: PerEntry  # the part of the error that rounding may cause

    def at_root(self, is_root: Flag, u: Terms, is_rough: Flag) -> "SweepErrors":
        """The errors if the terms u are a root's. On a rough cell, the root's error is unknown."""
        errors, sizes = self.setup.columns(self.error), largest(u[0], axis=-1)
        of_root = _ROOT_SHARE * self.setup.tol * jnp.maximum(self.known_sizes, sizes)
        less = jnp.where(is_rough, 0.0, jnp.maximum(errors.sensitivities - of_root, 0))
        errors = errors._replace(sensitivities=jnp.where(is_root, less, errors.sensitivities))
        return self._replace(error=errors.stack())

    def test(self, ahead: PerEntry, is_finite: Flag) -> tuple[ErrorTest, PerEntry]:
        """Every column but the two errors must be resolved, relative to its own size.

        `ahead` is the largest y of each particular column so far, and is returned with this cell's.
        """
        (setup, known_sizes, sizes, error, _), count = self, len(ahead)
        weights, columns = as_weights(known_sizes), setup.columns
        coming = columns(AHEAD_SHARE * jnp.broadcast_to(weights, sizes.shape).at[:count].set(ahead))
        coming = coming._replace(solution=jnp.maximum(coming.solution, known_sizes))
        growths = jnp.max(sizes / weights, axis=1)
        allowed = columns(setup.tol * jnp.maximum(coming.stack(), growths[:, None] * weights))
        allowed = allowed._replace(sensitivities=sensitivity.TOL_FACTOR * allowed.sensitivities)
        error = columns(error)._replace(truncation=0 * weights, rounding=0 * weights).stack()
        test = ErrorTest.of(is_finite, error, allowed.stack(), self._all_noise(), is_finite)
        growth = (jnp.max(columns(growths).homogeneous) / _MAX_GROWTH) ** 2
        ahead = jnp.where(test.is_solved & (growth <= 1), jnp.maximum(ahead, sizes[:count]), ahead)
        ratio, is_easy = jnp.maximum(test.ratio, growth), test.is_easy & (growth < EASY)
        return test._replace(ratio=ratio, is_easy=is_easy), ahead

    def of_sensitivity(self) -> SensitivityMaxima:
        above_noise = self.error - sensitivity.NOISE_MARGIN * self._all_noise()
        both = [self.setup.columns(one).sensitivities[0] for one in (self.sizes, above_noise)]
        return jnp.max(jnp.stack(both) / as_weights(self.known_sizes), axis=1)

    def _all_noise(self) -> PerEntry:
        """A sensitivity's forcing may cancel, and leave only the rounding of y."""
        noises, eps = self.setup.columns(self.noise), jnp.finfo(self.sizes.dtype).eps
        rounding = self.setup.columns(self.sizes).rounding + eps * self.known_sizes
        return noises._replace(sensitivities=noises.sensitivities + rounding).stack()


def misses_sensitivity(
    setup: Setup, known_sizes: PerEntry, y_sizes: PerEntry, maxima: SensitivityMaxima
) -> Flag:
    """Whether the cells of a whole sweep are too wide for the sensitivity."""
    (size, error), of_y = maxima, jnp.max(y_sizes / as_weights(known_sizes))
    return error > _REMESH_MARGIN * setup.tol * (sensitivity.TOL_FACTOR * size + of_y)
