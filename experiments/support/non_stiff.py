"""Random problems for the non-stiff march: mild ones, and those where it must give way or fail.

They take the draws of `manufactured.py`, with the rate brought down to between 0.6 and 8. No rhs
holds a Mittag-Leffler function, which a failing member would evaluate on thousands of cells.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

import jaxfrac as jf

from .cases import Case
from .manufactured import Draw


def _slow(p: Draw) -> Draw:
    return p._replace(rate=p.rate**0.2)


def _powers(p: Draw, x: Array, order: Array | float = 0.0) -> Array:
    """D^order of a singular power, a steep one, and the power that the equation itself makes."""
    powers = jnp.stack([p.power, 3 + p.frequency / 5, p.order])
    ratios = jnp.exp(gammaln(powers + 1) - gammaln(powers + 1 - order))  # Γ overflows in float32.
    factors = jnp.stack([p.singular, p.wavy, 0.3]) * ratios
    return jnp.asarray(x)[..., None] ** (powers - order) @ factors


def _linear(p: Draw) -> Case:
    def rhs(x: Array, y: Array) -> Array:
        return _powers(p, x, p.order) + p.rate * (0.5 + _powers(p, x) - y)

    def exact(x: Array) -> Array:
        return 0.5 + _powers(p, x) + p.relaxing * p.decay(x)

    return Case(jf.NonlinearProblem(p.order, rhs, jf.initial(0.5 + p.relaxing, 0)), exact)


def mild(p: Draw) -> Case:
    return _linear(_slow(p))


def mild_system(p: Draw) -> Case:
    p = _slow(p)
    other = p._replace(order=0.3 + 0.7 * p.place, singular=0.0, power=2.0)

    def exact(x: Array) -> Array:
        return 0.5 + jnp.stack([_powers(p, x), _powers(other, x)], axis=-1)

    def rhs(x: Array, y: Array) -> Array:
        known = jnp.stack([_powers(p, x, p.order), _powers(other, x, other.order)])
        return known + p.rate * jnp.sin(y - exact(x)) @ np.array([[-1.0, -0.5], [0.5, -0.3]])

    return Case(jf.NonlinearProblem([p.order, other.order], rhs, jf.initial([0.5, 0.5], 0)), exact)


def low_order(p: Draw) -> Case:
    return _linear(p._replace(order=p.order / 7, rate=_slow(p).rate / 4))


def unstable(p: Draw) -> Case:
    """A y of size 1, whose errors grow by up to exp(40), as in chaos."""
    return _linear(p._replace(rate=-((5 * _slow(p).rate) ** p.order), relaxing=0.0))


def _with_steps(p: Draw, first: float, places: Array, heights: Array) -> Case:
    """D^γ y = -rate·y + unlisted steps, from y(0) = `first`."""

    def rhs(x: Array, y: Array) -> Array:
        return p.rate * (heights @ (x > places) - y)

    def exact(x: Array) -> Array:
        since = x[..., None] - places
        responses = jnp.where(since > 0, 1 - p.decay(jnp.where(since > 0, since, 1.0)), 0.0)
        return first * p.decay(x) + responses @ heights

    return Case(jf.NonlinearProblem(p.order, rhs, jf.initial(first, 0)), exact)


def jump(p: Draw) -> Case:
    """A step of 1e-8 to 1, which moves with the order. Half of them lie just past a cell's edge."""
    near_edge = jnp.ceil(7 * p.step_at) / 8 + 1e-3 * p.place**4
    at = jnp.where(p.two_point, near_edge, p.step_at)
    at += 0.1 * (p.order - lax.stop_gradient(p.order))
    return _with_steps(_slow(p), 1.0, at[None], p.frequency[None] ** -4)


def pulse(p: Draw) -> Case:
    """A pulse of 1/500 to 1/50 of the length, added to a small y that grows by up to exp(12)."""
    places = 0.9 * p.step_at + jnp.array([0, 1 / 500 * 10**p.place])
    growing = p._replace(rate=-((1.5 * _slow(p).rate) ** p.order))
    return _with_steps(growing, 1e-5, places, 1e-4 * p.frequency**-3 * jnp.array([1, -1]))


KINDS = mild, mild_system, low_order, unstable, jump, pulse
