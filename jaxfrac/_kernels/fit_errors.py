"""How well the fit of `rational.py` holds for a transfer function H(θ, s) and for its derivatives.

The fit is weighted for H over the whole run. So its error is also measured on each derivative that
is being taken, and at the frequencies that a short run sees.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from .._tracing.implicit import finite
from .poles import BANDWIDTH, SHORT_RUN, PoleGrid, Poles, Samples, error_scale
from .powers import largest, nonzero
from .rational import LeastSquares
from .shapes import Scalar

Derivatives = Complex[Array, "derivatives samples"]

# A derivative of H is less smooth than H, so its error may be this many times as large.
DERIVATIVE_ALLOWANCE = 100
# A second derivative's may be this many times larger again: see `PoleGrid.poles`.
_SECOND_ALLOWANCE = 10


class Family(NamedTuple):
    """H(θ, s), where θ is the change in the parameters that are being differentiated."""

    function: Callable[[Float[Array, " parameters"], Samples], Samples]
    theta: Float[Array, " parameters"]  # which is 0
    is_zero: Bool[Array, " parameters"]  # whether the parameter itself is 0
    is_second_order: bool

    def values(self, s: Samples) -> Samples:
        return self.function(self.theta, s)

    def derivatives(self, s: Samples) -> Derivatives:
        """Each ∂H/∂θ_k; and then, if second derivatives are being taken, each ∂²H/∂θ_k²."""

        def along(direction: Array) -> tuple[Samples, ...]:
            def first(theta: Array) -> Samples:
                return jax.jvp(lambda theta: self.function(theta, s), (theta,), (direction,))[1]

            if self.is_second_order:
                return jax.jvp(first, (self.theta,), (direction,))
            return (first(self.theta),)

        directions = jnp.eye(len(self.theta)) + self.theta  # θ gives its type in `shard_map`.
        return finite(jnp.concatenate(jax.vmap(along)(directions)))

    def is_rounding_error(self, grid: PoleGrid) -> Bool[Array, " derivatives"]:
        """Which derivatives are 0 but for rounding, as when θ_k moves a pole and an equal zero.

        Nothing fits such a derivative. It is known by changing wholly with the last digits of s.
        """
        s = jnp.asarray(grid.points())
        both = jnp.concatenate([s, s * (1 + 8 * np.finfo(s.dtype).eps)])
        here, beside = jnp.split(self.derivatives(both) / nonzero(abs(self.values(both))), 2, 1)
        return largest(here - beside, axis=1) >= 0.1 * largest(here, axis=1)


class FitErrors(NamedTuple):
    """The largest relative errors of a fit."""

    value: Scalar  # of H, relative to `error_scale`
    derivative: Scalar  # of any ∂H/∂θ_k
    # The errors follow the largest response of the whole run. If that is far above the response of
    # a short run, as for three integrators, these are the errors relative to the latter.
    early_value: Scalar
    early_derivative: Scalar


def assess_fit(
    grid: PoleGrid, family: Family, resonances: Poles, values: Samples, derivatives: Derivatives
) -> tuple[LeastSquares, FitErrors, Bool[Array, " parameters"]]:
    """The fit with these resonances, its errors, and which of the ∂H/∂θ_k it misses."""
    s, count = grid.samples(resonances), len(family.theta)
    # H may overflow beyond the bandwidth, as cosh √s does. Such samples get no weight.
    is_finite, values, first = jnp.isfinite(values), finite(values), derivatives[:count]
    is_usable = jnp.all(is_finite | (abs(s) > 5 * BANDWIDTH))
    # An H that is 0 everywhere has no scale of its own.
    gains = jnp.where(values.any(), abs(values), largest(first, axis=0))
    # The fit strives for the digits of a steep fall, which a double integrator's first steps need.
    # But it is not judged by them, since a low-pass filter's stop band need not have any.
    scale = functools.partial(error_scale, grid, s, gains, len(grid.points()))
    functions = jnp.concatenate([values[None], derivatives])
    system, errors = LeastSquares.of(grid, resonances, is_finite / nonzero(scale()), functions)
    reference = nonzero(scale(fall=1))
    whole = largest(errors[: 1 + count] / reference, axis=1)
    of_derivatives = whole[1:] / nonzero(largest(first / reference, axis=1))

    # A short run sees neither the lowest frequencies nor the top of a narrow peak.
    is_resolved = jnp.all(abs(s[:, None] - jnp.append(resonances, 0)) > SHORT_RUN, axis=1)

    def errors_up_to(frequency: float) -> Array:
        is_seen = is_resolved & (abs(s) < frequency)
        return largest(is_seen * errors, axis=1) / nonzero(largest(is_seen * functions, axis=1))

    early = errors_up_to(np.pi)
    # A term whose gain is 0 has no say in the weights. If it would dominate the high frequencies,
    # its derivative may have no digits at the low ones.
    low = family.is_zero * errors_up_to(10 * SHORT_RUN)[1 : 1 + count]
    others = jnp.concatenate([early[1 : 1 + count], low, early[1 + count :] / _SECOND_ALLOWANCE])
    # A short run of a slow low-pass filter has no digits either, but nobody asks for them. So H
    # counts only if it still grows like t² at the end, and a derivative only if it is worse than H.
    # Over a decade of s, the gain of one integrator falls 10-fold, and that of two 100-fold.
    decade = np.searchsorted(abs(grid.points()), 10 * grid.abscissa)
    found = FitErrors(
        value=jnp.where(is_usable, whole[0], jnp.inf),
        derivative=largest(of_derivatives),
        early_value=(gains[0] > 30 * gains[decade]) * early[0],
        early_derivative=largest((others > DERIVATIVE_ALLOWANCE * early[0]) * others),
    )
    return system, found, of_derivatives > DERIVATIVE_ALLOWANCE * grid.accuracy
