"""Detecting, with no Jacobian, that a march has failed.

Where |y| is larger than ever before, its Caputo derivative of order up to 1 is positive, and so
rhs points away from 0 (Alikhanov, Differ. Equ. 46, 2010). An unstable explicit rule instead reaches
new peaks while rhs points towards 0, strongly enough to carry y past 0 within a step:

    Σ sign(y)·(y + h^γ·rhs) < 0,    summed over the entries.

Above order 1 the same inequality marks an oscillation that the steps do not resolve. The march has
failed once the peak of Σ|y| has grown 200-fold over such steps, or once y or rhs is not finite.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp

from ..._kernels.powers import nonzero
from ..._kernels.shapes import Flag, Index, PerEntry, PerOrder, Scalar

# A jump in the forcing, or a draw of noise, can raise the peak by any factor in one step. With each
# factor capped, it takes four such steps to fail.
_MAX_GROWTH_AT_ONCE = 4.0
_MAX_GROWTH = 200.0


class GrowthMonitor(NamedTuple):
    """How far y has grown while rhs opposed it. After a failure, `growth` and `points` stay put."""

    peak: Scalar  # the largest Σ|y| so far
    growth: Scalar  # the peak's growth factor over the steps that met the inequality, or NaN
    points: Index  # how many were observed, including the one that failed

    @property
    def is_running(self) -> Flag:
        return self.growth < _MAX_GROWTH

    @property
    def is_unstable(self) -> Flag:
        """Whether the march failed by growth. After a NaN, this and `is_running` are both false."""
        return self.growth >= _MAX_GROWTH

    def observe(self, y: PerEntry, rhs: PerEntry, weight: PerOrder, is_active: Flag | bool) -> Self:
        """Count one more point, if `is_active`. `weight` is h^γ, or 0 for an implicit rule."""
        size, overshoot = jnp.sum(jnp.abs(y)), -jnp.sum(jnp.sign(y) * (weight * rhs + y))
        ratio = jnp.clip(size / nonzero(self.peak), 1, _MAX_GROWTH_AT_ONCE)
        # The last term turns the factor into NaN if y or rhs is not finite.
        factor = jnp.where(overshoot > 0, ratio, 1.0) + 0 * overshoot
        counts = self.is_running & is_active
        growth = jnp.where(counts, self.growth * factor, self.growth)
        return type(self)(jnp.maximum(size, self.peak), growth, self.points + counts)
