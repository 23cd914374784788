"""A solution at equally spaced points: joined by lines, or known at those points alone.

With s = x/h and Δy_k = y_(k+1) - y_k, the lines have the Caputo derivative of order α ≤ 1

    D^α y = h^(-α)·Σ_k Δy_k·((s - k)₊^(1-α) - (s - k - 1)₊^(1-α))/Γ(2 - α).

An order α ≤ 0 is an integral, which also has the term h^(-α)·y_0·s^(-α)/Γ(1 - α).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..._kernels.powers import inverse_factorial, positive_power
from ..._kernels.shapes import AtPoints, PerEntry, PerOrder, Scalar, Values
from ..._tracing.loops import map_in_blocks
from ..._types.curve import Curve

# A derivative sums over all steps at each point. Blocks of this many terms bound its memory.
_BLOCK_NUMBERS = 2**20


class StepCurve(Curve):
    """y at the ends of equal intervals. Unless `is_joined`, it is NaN between them."""

    points: Float[Array, "intervals+1 entries"]
    start: Scalar
    is_joined: bool

    _static = ("is_joined",)

    def _locate(self, offset: AtPoints) -> tuple[AtPoints, Int[Array, " points"]]:
        """s, and the index of the interval that ends at or after it.

        An s within rounding of a stored point moves onto that point, but keeps its derivative.
        """
        count = len(self.points) - 1
        s = offset / self.length * count
        tolerance = 4 * jnp.finfo(s.dtype).eps * (s + jnp.abs(self.start) / self.length * count)
        # Without lines, y is NaN just off a stored point. So allow for an x that the user has
        # written with a few digits, or in float32.
        tolerance += 0 if self.is_joined else 1e-6 * count
        gap = lax.stop_gradient(jnp.round(s) - s)
        s += jnp.where(jnp.abs(gap) <= jnp.minimum(tolerance, 0.01), gap, 0.0)
        return s, jnp.clip(jnp.ceil(s).astype(int) - 1, 0, count - 1)

    def values(self, offset: AtPoints) -> Values:
        s, index = self._locate(offset)
        if not self.is_joined:
            return jnp.where((s % 1 == 0)[:, None], self.points[s.astype(int)], jnp.nan)
        fraction = (s - index)[:, None]
        return (1 - fraction) * self.points[index] + fraction * self.points[index + 1]

    def highest_derivative(self) -> PerOrder:
        if not self.is_joined:
            raise ValueError(
                "keep stores too little of y for a derivative or an integral. Solve without keep, "
                "or make the integral a component of the system."
            )
        return self.order.clip(0, 1)

    def derivative(self, offset: AtPoints, order: PerOrder, max_integral: int) -> Values:
        """D^order of the lines, by the module's formula."""
        (s, index), changes = self._locate(offset), jnp.diff(self.points, axis=0)
        power = 1 - order

        def at(s: Scalar) -> PerEntry:
            powers = positive_power(s - jnp.arange(len(self.points))[:, None], power)
            return -jnp.sum(jnp.diff(powers, axis=0) * changes, axis=0) * inverse_factorial(power)

        def summed() -> Values:
            total = map_in_blocks(jax.vmap(at), s, max(_BLOCK_NUMBERS // self.points.size, 1))
            alpha = jnp.maximum(-order, 0)
            weight = jnp.where(order == 0, 1.0, positive_power(s[:, None], alpha) * (order < 0))
            total += self.points[0] * weight * inverse_factorial(alpha)
            return jnp.where(order == 1, slope, total)

        slope = changes[index]  # At order 1 the derivative is the line's slope, and needs no sum.
        total = lax.cond(jnp.all(order == 1), lambda: slope, summed)
        return total * (len(changes) / self.length) ** order

    def unknowns(self) -> Array:
        return self.points

    def plot_offsets(self) -> np.ndarray:
        return np.linspace(0, self.length, len(self.points))
