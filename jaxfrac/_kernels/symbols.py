"""The kernel k of an operator, from its Laplace transform K = 1/symbol, for 0 < x ≤ 1.

On the hyperbola s(v) = μ·(1 + sin(iv - δ)) of `contours.py`, with nodes s_j and weights w_j,

    k(x) ≈ Re Σ_j w_j·K(s_j)·exp(s_j·x).

That sum of exponentials makes a short memory, as in Schädle, López-Fernández and Lubich, SIAM J.
Sci. Comput. 28 (2006). Near x = 0, k may be singular or hold an impulse. But its integral k₁, the
inverse transform of K(s)/s, is bounded, and is smooth in log x. So this step response k₁ is
tabulated, with the contour scaled to each x:

    k₁(x) ≈ Re Σ_j w_j·K(s_j/x)·exp(s_j)/s_j.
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
from .shapes import AtPoints, Index, PerOrder, Scalar

KernelTransform = Callable[[Complex[Array, " points"]], Complex[Array, "points orders"]]
"""K at a vector of s, with a column for each of the operators in a system."""

# δ and μ, as for the cheapest contour of `contours.py`.
_TILT, _CROSSING = np.pi / 4, 2.0
# The nodes are closer by this fraction where the contour passes s = 0, at which K may have a strong
# pole. The midpoint rule is taken in u, where v = u - 2·_CROWDING·tanh(u/2).
_CROWDING = 0.35
_PANEL_NODES = 18
# The table's panels are 1 wide in p, where -log x = p/(1 - p/_DEEP). In log x that is 1 wide near
# x = 1, and 4 wide at log x = -_DEEP. The panels can widen because a symbol has no features at so
# small a scale: k₁ is a plain power of x there, and needs less resolution as it falls.
_DEEP = 40.0


def _is_double() -> bool:
    return working_dtype() == np.float64


def _step() -> float:
    """The step in u that gives 13 digits, or all of float32's. The modes number O(1/step)."""
    return 0.15 if _is_double() else 0.28


@tabulated
def _contour_rule(fastest: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes s_j out to Re s = -`fastest`, and their weights w_j."""
    reach = math.acosh((1 + fastest / _CROSSING) / math.sin(_TILT)) + 2 * _CROWDING
    u = step * (np.arange(math.ceil(reach / step)) + 0.5)
    v, dv_du = u - 2 * _CROWDING * np.tanh(u / 2), 1 - _CROWDING / np.cosh(u / 2) ** 2
    weights = _CROSSING * step / np.pi * dv_du * np.cos(1j * v - _TILT)
    return _CROSSING * (1 + np.sin(1j * v - _TILT)), weights


def memory_rule(fastest: float) -> tuple[np.ndarray, np.ndarray]:
    """The s_j and w_j of the memory's modes, out to Re s = -`fastest`."""
    return _contour_rule(fastest, _step())


def first_node(position: Scalar) -> Index:
    """The j of the slowest mode that the memory carries at x = `position`.

    Very near the start, the slower modes all have exp(s_j·x) ≈ 1, and are lumped into this one.
    """
    height = jnp.log(lumping_error() / (2 * _CROSSING * jnp.where(position > 0, position, 1.0)))
    return jnp.maximum(height / _step(), 0).astype(int)


def mismatch(transform: KernelTransform) -> Scalar:
    """By how much Cauchy's formula fails, as it does for a pole or a cut outside the contour."""
    # One generic combination of the columns, each scaled to size 1, checks them all.
    typical = transform(jnp.array([4 * _CROSSING + 0j]))[0]
    mixture = uneven(len(typical)) / jnp.abs(typical)
    contour = Contour(*jnp.array([_TILT, 0, _CROSSING]))
    shortest = jnp.sqrt(jnp.finfo(contour.tilt.dtype).eps)
    return check_contour(contour, lambda s: transform(s) @ mixture, shortest).mismatch


def order_near_start(transform: KernelTransform) -> tuple[PerOrder, PerOrder]:
    """Two exponents as x → 0: the γ of k₁ ~ x^γ, 0 for a bounded symbol; and that of k₁ - k₁(0).

    They are the rates at which K(s) ~ s^-γ and its differences decay, at three large real s.
    """
    ratio = 100.0 if _is_double() else 10.0
    first, second, third = transform(jnp.asarray(ratio ** np.arange(2.0, 5.0) + 0j)).real
    quotients = jnp.stack([second / third, (first - second) / (second - third)])
    exponents = jnp.log(quotients) / np.log(ratio)
    order, varying = jnp.where(jnp.isfinite(exponents), exponents, 1.0)
    return order, varying


class StepResponse(NamedTuple):
    """A table of k₁, as a Chebyshev series in p on each panel, where -log x = p/(1 - p/_DEEP)."""

    series: Float[Array, "panels orders terms"]
    # Below the table k₁ is a constant plus height·(x/x₀)^power, where x₀ is the table's end.
    height: PerOrder
    power: PerOrder

    @classmethod
    def of(cls, transform: KernelTransform) -> "StepResponse":
        nodes = Nodes(_PANEL_NODES if _is_double() else 10, False)
        panels = 35 if _is_double() else 24
        places = np.arange(panels)[:, None] + nodes.t
        # K(s)/s is more singular at 0 than K, and takes a finer step.
        s, weights = _contour_rule(DECAYED if _is_double() else DECAYED / 2, 0.85 * _step())
        depths = places / (1 - places / _DEEP)
        scaled = np.exp(depths)[..., None] * s
        values = transform(jnp.asarray(scaled.ravel())).reshape(*scaled.shape, -1)
        at_nodes = jnp.einsum("pnjo,j->pon", values, weights * np.exp(s) / s).real
        # Three values on the last panel, at even steps in log x, give the height and the power, as
        # in Aitken's extrapolation. If their differences do not fall, k₁ is taken as constant.
        spaced = np.linspace(depths[-1, 0], panels / (1 - panels / _DEEP), 3)
        on_last = nodes.lagrange(spaced / (1 + spaced / _DEEP) - (panels - 1))
        upper, lower = jnp.unstack(at_nodes[-1] @ np.diff(-on_last, axis=0).T, axis=-1)
        is_resolved = jnp.abs(lower) > np.finfo(lower.dtype).tiny ** 0.4
        falls = (jnp.sign(lower) * upper > 1.001 * jnp.abs(lower)) & is_resolved
        logs = [jnp.log(jnp.abs(jnp.where(falls, one, 1.0))) for one in (upper, lower)]
        log_ratio = jnp.where(falls, logs[0] - logs[1], 1.0)
        height = jnp.where(falls, lower / jnp.expm1(log_ratio), 0.0)
        return cls(at_nodes @ nodes.to_chebyshev(), height, log_ratio / (spaced[1] - spaced[0]))

    def __call__(self, log_x: AtPoints) -> Float[Array, "*points orders"]:
        """k₁(x), by Clenshaw's recurrence. The table ends at x₀ ≈ 1e-121, or 1e-26 in float32."""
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
