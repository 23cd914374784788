"""The kernel k of an operator, from its Laplace transform K = 1/symbol, for 0 < x ≤ 1.

On the hyperbola of `contours.py`, k(x) = Re Σ_j W_j·exp(s_j·x), where W_j is the rule's weight
times K(s_j). That makes a short memory, as in Schädle, López-Fernández and Lubich, SIAM J. Sci.
Comput. 28 (2006). Near x = 0, k may be singular or hold an impulse. Its integral k₁, the inverse
transform of K(s)/s, is bounded, and is smooth in log x. So that is tabulated, each x on a contour
of its own scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from .._tracing.values import working_dtype
from .contours import Contour, check_contour
from .memory import DECAYED, lumping_error
from .polynomials import Nodes
from .powers import uneven
from .quadrature import tabulated
from .shapes import AtPoints, Index, Scalar

KernelTransform = Callable[[Complex[Array, " points"]], Complex[Array, "points orders"]]

_TILT, _CROSSING = np.pi / 4, 2.0  # the cheapest of the contours that `respond` tries
_CROWDING = 0.35  # The nodes are this much closer near s = 0, where K may have a strong pole.
_PANEL_NODES = 18
# The table's panels are 1 wide in log x near x = 1, and 4 wide this far down. A symbol has no
# features so deep, and a plain power needs ever fewer panels as it falls.
_DEEP = 40.0


def _is_double() -> bool:
    return working_dtype() == np.float64


def _step() -> float:
    """For 13 digits, or for all of float32's: the memory's cost goes with the inverse of this."""
    return 0.15 if _is_double() else 0.28


@tabulated
def contour_rule(fastest: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes s_j out to Re s = -`fastest`, and the weights that K(s_j) is multiplied by."""
    reach = math.acosh((1 + fastest / _CROSSING) / math.sin(_TILT)) + 2 * _CROWDING
    u = step * (np.arange(math.ceil(reach / step)) + 0.5)
    v, slopes = u - 2 * _CROWDING * np.tanh(u / 2), 1 - _CROWDING / np.cosh(u / 2) ** 2
    weights = _CROSSING * step / np.pi * slopes * np.cos(1j * v - _TILT)
    return _CROSSING * (1 + np.sin(1j * v - _TILT)), weights


def memory_rule(fastest: float) -> tuple[np.ndarray, np.ndarray]:
    return contour_rule(fastest, _step())


def first_node(position: Scalar) -> Index:
    """Where the memory's rates begin. Very near the start the slower ones are all alike."""
    height = jnp.log(lumping_error() / (2 * _CROSSING * jnp.where(position > 0, position, 1.0)))
    return jnp.maximum(height / _step(), 0).astype(int)


def mismatch(transform: KernelTransform) -> Scalar:
    """By how much Cauchy's formula fails, as it does for a pole or a cut outside the contour."""
    at_crossing = transform(jnp.array([4 * _CROSSING + 0j]))[0]
    mixture = uneven(len(at_crossing)) / jnp.abs(at_crossing)
    contour = Contour(*jnp.array([_TILT, 0, _CROSSING]))
    shortest = jnp.sqrt(jnp.finfo(contour.tilt.dtype).eps)
    return check_contour(contour, lambda s: transform(s) @ mixture, shortest).mismatch


def order_near_start(
    transform: KernelTransform,
) -> tuple[Float[Array, " orders"], Float[Array, " orders"]]:
    """The γ of k₁ ~ x^γ, which is 0 for a bounded symbol; and the γ of k₁ - k₁(0) ~ x^γ."""
    ratio = 100.0 if _is_double() else 10.0
    first, second, third = transform(jnp.asarray(ratio ** np.arange(2.0, 5.0) + 0j)).real
    slopes = jnp.log(jnp.stack([second / third, (first - second) / (second - third)])) / np.log(
        ratio
    )
    order, varying = jnp.where(jnp.isfinite(slopes), slopes, 1.0)
    return order, varying


class StepResponse(NamedTuple):
    """k₁, as a Chebyshev series on each panel."""

    series: Float[Array, "panels orders terms"]
    # Below the table k₁ is a constant plus height·(x/x₀)^power, where x₀ is the table's end.
    height: Float[Array, " orders"]
    power: Float[Array, " orders"]

    @classmethod
    def of(cls, transform: KernelTransform) -> "StepResponse":
        nodes = Nodes(_PANEL_NODES if _is_double() else 10, False)
        panels = 35 if _is_double() else 24
        places = np.arange(panels)[:, None] + nodes.t
        # K(s)/s is more singular at 0 than K, and takes a finer step.
        s, weights = contour_rule(DECAYED if _is_double() else DECAYED / 2, 0.85 * _step())
        depths = places / (1 - places / _DEEP)
        scaled = np.exp(depths)[..., None] * s
        values = transform(jnp.asarray(scaled.ravel())).reshape(*scaled.shape, -1)
        at_nodes = jnp.einsum("pnjo,j->pon", values, weights * np.exp(s) / s).real
        # Three values at even steps in log x give both, by Aitken's rule.
        spaced = np.linspace(depths[-1, 0], panels / (1 - panels / _DEEP), 3)
        on_last = nodes.lagrange(spaced / (1 + spaced / _DEEP) - (panels - 1))
        upper, lower = jnp.unstack(at_nodes[-1] @ np.diff(-on_last, axis=0).T, axis=-1)
        falls = (jnp.sign(lower) * upper > 1.001 * jnp.abs(lower)) & (
            jnp.abs(lower) > np.finfo(lower.dtype).tiny ** 0.4
        )
        logs = [jnp.log(jnp.abs(jnp.where(falls, one, 1.0))) for one in (upper, lower)]
        log_ratio = jnp.where(falls, logs[0] - logs[1], 1.0)
        height = jnp.where(falls, lower / jnp.expm1(log_ratio), 0.0)
        return cls(at_nodes @ nodes.to_chebyshev(), height, log_ratio / (spaced[1] - spaced[0]))

    def __call__(self, log_x: AtPoints) -> Float[Array, "*points orders"]:
        """The table ends at 1e-121, or at 1e-26 in float32."""
        place = -log_x / (1 - log_x / _DEEP)
        last = len(self.series)
        below = jnp.where(place < last, 0.0, log_x + last / (1 - last / _DEEP))[..., None]
        place = jnp.where(place < last, place, last)
        panel = jnp.clip(place.astype(int), 0, last - 1)
        series, s = self.series[panel], 2 * (place - panel)[..., None] - 1
        total = later = jnp.zeros_like(s)
        for k, coefficient in reversed(list(enumerate(jnp.unstack(series, axis=-1)))):
            total, later = coefficient + (2 if k else 1) * s * total - later, total
        return total + self.height * jnp.expm1(self.power * below)
