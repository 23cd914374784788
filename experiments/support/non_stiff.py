"""Random problems for the non-stiff march: mild ones, and those where it must give way or fail.

Each is a problem of `manufactured.py`, whose rate is brought down to between 0.6 and 8.
"""

import jax.numpy as jnp
from jax import Array, lax

import jaxfrac as jf

from . import manufactured
from .cases import Case
from .manufactured import Draw


def _slow(p: Draw) -> Draw:
    return p._replace(rate=p.rate**0.2, step=0.0)


def mild(p: Draw) -> Case:
    return manufactured.nonlinear(_slow(p))


def mild_system(p: Draw) -> Case:
    return manufactured.system(_slow(p))


def low_order(p: Draw) -> Case:
    p = _slow(p)
    return manufactured.nonlinear(p._replace(order=p.order / 7, rate=p.rate / 4))


def unstable(p: Draw) -> Case:
    """A y of size 1, whose errors grow by up to exp(40), as in chaos."""
    rate = -((5 * _slow(p).rate) ** p.order)
    rest = p._replace(rate=rate, relaxing=0.0, step=0.0)
    problem = jf.LinearProblem(p.order, rate, rest.g, jf.initial(rest.smooth(0.0), 0))
    return Case(problem, rest.smooth)


def _with_steps(p: Draw, first: Array, places: Array, heights: Array) -> Case:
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
    return _with_steps(_slow(p), jnp.ones(()), at[None], p.frequency[None] ** -4)


def pulse(p: Draw) -> Case:
    """A pulse of 1/500 to 1/50 of the length, added to a small y that grows by up to exp(12)."""
    places = 0.9 * p.step_at + jnp.array([0, 1 / 500 * 10**p.place])
    growing = p._replace(rate=-((1.5 * _slow(p).rate) ** p.order))
    return _with_steps(growing, 1e-5, places, 1e-4 * p.frequency**-3 * jnp.array([1, -1]))


KINDS = mild, mild_system, low_order, unstable, jump, pulse
