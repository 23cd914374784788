"""The poles and the samples of the fit in `rational.py`, and the scale of its errors.

Time is in units of one step. A run of N steps sees a transfer function H only on the line
Re s = σ = 1/N, where the samples lie.

Most poles are fixed. They lie along a hyperbola like those of `contours.py`, and serve any H whose
singularities are near the negative axis. The others follow the resonances of H. Each of those is
surrounded by three more, so that the fit also holds a double pole, which is the derivative of a
pole that moves.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .._tracing.values import array_module, working_dtype

Poles = Complex[Array, " poles"]
Samples = Complex[Array, " samples"]

CLUSTER = 4  # the number of poles for each resonance
_TILT = 1.15  # the hyperbola's δ
# With a spacing Δ of log |p|, the fixed poles leave an error of about exp(-_CONVERGENCE/Δ).
_CONVERGENCE = 6.8
_SAMPLES_PER_POLE = 2.3
# Each resonance is also sampled at these distances from its peak, in units of its width.
_NEAR_PEAK = (-9, -3, -1, -0.3, 0.3, 1, 3, 9)
SHORT_RUN = 2e-3  # A short run resolves frequencies to about this many radians a step.
# Frequencies above this many radians a step hardly reach the samples of the output. They are fitted
# ever more loosely, only to find any pole there that is unstable or that rings.
BANDWIDTH = 20
# Errors are relative to the gain, which counts as changing no faster than this power of |s|.
_MAX_SLOPE = 2


class PoleGrid(NamedTuple):
    """The static choices of a fit."""

    steps: int  # N
    accuracy: float  # the relative error that is aimed for
    resonances: int
    hold: bool  # whether the input is held over each step, or is a line

    @property
    def abscissa(self) -> float:
        return 1 / self.steps

    @property
    def highest(self) -> float:
        """The highest frequency that is sampled."""
        return 1e5 if working_dtype() == np.float64 else 1e3

    @property
    def spacing(self) -> float:
        return _CONVERGENCE / math.log(30 / self.accuracy)

    @property
    def damping(self) -> float:
        """Tikhonov's λ. Without it the terms would grow huge, and cancel, for a negligible gain."""
        return max(8 * float(np.finfo(working_dtype()).eps), min(1e-5 * self.accuracy, 1e-10))

    def fixed_poles(self) -> np.ndarray:
        """The midpoints in v of s(v) = σ/2·(sin δ + sin(iv - δ)), which passes through 0."""
        v = np.arange(0.5, math.log(12 * self.highest * self.steps) / self.spacing) * self.spacing
        return self.abscissa / 2 * (np.sin(_TILT) + np.sin(1j * v - _TILT))

    def points(self) -> np.ndarray:
        spacing = self.spacing / _SAMPLES_PER_POLE
        v = np.arange(0.5, math.log(2 * self.highest * self.steps) / spacing) * spacing
        return self.abscissa * (1 + 1j * np.sinh(v))

    def first_guesses(self) -> np.ndarray:
        return np.geomspace(3 * self.abscissa, 3, self.resonances) * (-0.2 + 1j)

    def points_near(self, resonances: Poles | np.ndarray) -> Samples:
        widths = self.abscissa - resonances.real[:, None]
        # One more sample has the gain that a short run sees of the peak.
        in_widths = np.append(_NEAR_PEAK, 0)
        offsets = widths * in_widths + 1.01 * SHORT_RUN * (in_widths == 0)
        return self.abscissa + 1j * (resonances.imag[:, None] + offsets).reshape(-1)

    def samples(self, resonances: Poles) -> Samples:
        return jnp.concatenate([self.points(), self.points_near(resonances)])

    def poles(self, resonances: Poles) -> Poles:
        """The fixed poles, and then a cluster for each resonance.

        A ring of relative radius ρ leaves an error ρ³ in a derivative, and costs a factor ρ⁻² in
        the rounding of a second derivative.
        """
        radius = np.finfo(working_dtype()).eps ** (1 / 6)
        ring = radius * np.append(0, np.exp(2j * np.pi * np.arange(3) / 3))
        clusters = resonances[:, None] + (self.abscissa - resonances.real[:, None]) * ring
        return jnp.concatenate([self.fixed_poles(), clusters.reshape(-1)])


def error_scale(
    grid: PoleGrid, s: Samples | np.ndarray, values: Samples, count: int, fall: int = _MAX_SLOPE
) -> Float[Array, " samples"]:
    """What each error is measured against: the gain |H|, within some bounds.

    Below Nyquist's frequency π, and but for a term for rounding,

        scale(s) = max over |s'| < π of |H(s')|·min(|s'/s|^fall, |s/s'|²).

    The s' are the first `count` samples, which are in order of frequency. Above π the scale is at
    most the largest gain at low frequencies, and past `BANDWIDTH` it rises like |s|².
    """
    xp = array_module(values)
    gains, sizes = xp.abs(values), xp.abs(s)
    # The smaller of two neighbours ignores a narrow peak that one sample happens to meet.
    smooth, at = xp.minimum(gains[: count - 1], gains[1:count]), sizes[: count - 1]
    ratios, below_nyquist = at / sizes[:, None], smooth * (at < np.pi)
    # A gain that falls steeply, or has a notch, need not keep all its digits there.
    sloped = xp.max(below_nyquist * xp.minimum(ratios**fall, ratios**-_MAX_SLOPE), axis=1)
    # The modes' terms fall no faster than 1/s, and their sum is rounded.
    terms = gains + xp.max(below_nyquist * xp.minimum(ratios, 1), axis=1)
    rounding = 10 * grid.damping / grid.accuracy * terms
    scale = xp.maximum(gains, sloped) + rounding
    beyond = (sizes / BANDWIDTH) ** 2
    at_nyquist = xp.max(scale[: count - 1] * (at > 1) * (at < np.pi))
    scale = xp.maximum(scale, (sizes > BANDWIDTH) * beyond * at_nyquist)
    # Sampling folds the errors above Nyquist's frequency back, where the gain may be far smaller.
    # Past the bandwidth this cap rises like |s|⁴, and so gives way to the bound just above.
    folded = xp.max(smooth * (at < 1)) * (1 if grid.hold else xp.maximum(sizes / np.pi, 1))
    return xp.where(sizes > np.pi, xp.minimum(scale, folded * (1 + beyond**2) + rounding), scale)
