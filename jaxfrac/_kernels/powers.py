"""Powers and gamma functions, with finite derivatives at their awkward points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._tracing.values import array_module

# ψ(z) = log z - 1/(2z) - Σ B_2k/(2k·z^2k) reaches rounding with these terms once z is past 10.
_DIGAMMA_SHIFT = 10
_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0)


@jax.custom_jvp
def inverse_factorial(a: Array) -> Array:
    """1 / Γ(a + 1), for a > -1."""
    return jnp.exp(-gammaln(a + 1))


@inverse_factorial.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is -ψ(a + 1)/Γ(a + 1). XLA's own ψ is nine kernels to compile, and ψ′ far more."""
    a, value = jnp.asarray(primals[0]), inverse_factorial(*primals)
    inverses = 1 / (a[..., None] + np.arange(1, _DIGAMMA_SHIFT + 2))
    last = inverses[..., -1]
    series = functools.reduce(lambda total, c: total * last**2 + c, _DIGAMMA_SERIES, 0 * last)
    digamma = last / 2 - jnp.log(last) - series - inverses.sum(axis=-1)
    return value, -value * digamma * tangents[0]


def reciprocal_gamma(a: Array) -> Array:
    """1 / Γ(a), for a > -13. It is smooth through its zeros."""
    rising = a
    for k in range(1, 13):
        rising = rising * jnp.where(a + k < 1, a + k, 1.0)
    return rising * inverse_factorial(a + jnp.maximum(jnp.ceil(-a), 0))


def positive_power(x: Array, p: ArrayLike) -> Array:
    """x**p where x > 0, and 0 elsewhere."""
    positive = x > 0
    return jnp.where(positive, jnp.exp(p * jnp.log(jnp.where(positive, x, 1.0))), 0.0)


def one_minus_power(log_u: ArrayLike, q: Array) -> Array:
    """1 - u**q, accurate as u -> 1, where the kernel is singular."""
    return -jnp.expm1(q * log_u)


def largest(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """max |x|, which is 0 for an empty array."""
    xp = array_module(x)
    return xp.max(xp.abs(x), axis=axis, initial=0.0)


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return array_module(scale).where(scale > 0, scale, 1.0)


def uneven(*shape: int) -> np.ndarray:
    """Fixed numbers of size 1/2 to 1, with no pattern: a direction that no symmetry can hide."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, shape)
    return draws + np.copysign(0.5, draws)


@jax.custom_jvp
def damped_exp(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The two parts of exp(real + i·imaginary), where that matters only within some ten turns.

    XLA calls the C library for each sine. This series is several times as fast, as it vectorises.
    """
    turns = imaginary / (2 * np.pi)
    half = np.pi * (turns - jnp.round(turns))
    sine = cosine = jnp.ones_like(half)
    for k in range(10, 0, -1):
        sine = 1 - sine * half**2 * (1 / (2 * k * (2 * k + 1)))
        cosine = 1 - cosine * half**2 * (1 / (2 * k * (2 * k - 1)))
    size = jnp.exp(real)
    return size * (1 - 2 * (half * sine) ** 2), size * 2 * half * sine * cosine


@damped_exp.defjvp
def _(
    primals: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (a, b), (da, db) = damped_exp(*primals), changes
    return (a, b), (a * da - b * db, b * da + a * db)
