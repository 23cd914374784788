"""Telling, with no Jacobian, that a run has failed.

Where |y| is larger than ever before, its Caputo derivative of order up to 1 is positive, and so
rhs points outward (Alikhanov, Differ. Equ. 46, 2010). An explicit rule that is unstable sets such
records while rhs points inward, strongly enough to undo all of y within a step. Above order 1 the
same marks an oscillation that the steps do not resolve.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._kernels.shapes import Flag, Index, PerEntry, PerOrder, Scalar

# A jump in the forcing, or a draw of noise, can set one such record. It takes four to fail.
_MAX_GROWTH_AT_ONCE = 4.0
_MAX_GROWTH = 200.0


class GrowthMonitor(NamedTuple):
    peak: Scalar  # of Σ|y|
    growth: Scalar  # of the record, over the steps that went against rhs; NaN once any was NaN
    points: Index  # up to the one that failed, if any

    @classmethod
    def begin(cls) -> "GrowthMonitor":
        return cls(jnp.zeros(()), jnp.ones(()), jnp.int32(0))

    @property
    def is_running(self) -> Flag:
        return self.growth < _MAX_GROWTH

    @property
    def is_unstable(self) -> Flag:
        return self.growth >= _MAX_GROWTH

    def after(
        self, y: PerEntry, rhs: PerEntry, step_power: PerOrder, is_active: Flag | bool
    ) -> "GrowthMonitor":
        """One more point, if it `is_active`. `step_power` is step^γ, or 0 for a rule that is stable."""
        size, overshoot = jnp.sum(jnp.abs(y)), -jnp.sum(jnp.sign(y) * (step_power * rhs + y))
        ratio = jnp.clip(size / jnp.where(self.peak > 0, self.peak, 1), 1, _MAX_GROWTH_AT_ONCE)
        factor = jnp.where(overshoot > 0, ratio, 1.0) + 0 * overshoot
        counts = self.is_running & is_active
        growth = jnp.where(counts, self.growth * factor, self.growth)
        return GrowthMonitor(jnp.maximum(size, self.peak), growth, self.points + counts)
