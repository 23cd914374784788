"""Powers and gamma functions with finite derivatives at their awkward points, and safe scales.

Fractional calculus is made of the terms x₊^p/Γ(p + 1). Formed naively, they or their derivatives
are NaN at x ≤ 0 and at the poles of Γ. The functions here rest on

    1/Γ(a) = a(a + 1)···(a + n - 1)/Γ(a + n),    d/da 1/Γ(a) = -ψ(a)/Γ(a),
    ψ(z) = ψ(z + 1) - 1/z,    ψ(z) ~ log z - 1/(2z) - Σ_k B_2k/(2k·z^2k),

where ψ is the digamma function, and the last is Stirling's series, in the Bernoulli numbers B.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .._tracing.values import array_module

_ComplexParts = tuple[Array, Array]

# With these B_2k/2k, from k = 7 down, the series for ψ(z) reaches rounding once z is past 10.
_DIGAMMA_SHIFT = 10
_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0)


@jax.custom_jvp
def inverse_factorial(a: Array) -> Array:
    """1 / Γ(a + 1), for a > -1."""
    return jnp.exp(-gammaln(a + 1))


@inverse_factorial.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative is -ψ(a + 1)/Γ(a + 1).

    JAX's own rule calls its digamma ψ, which XLA compiles as nine kernels, and ψ′ as far more. So ψ
    is found here from Stirling's series and the recurrence.
    """
    a, value = jnp.asarray(primals[0]), inverse_factorial(*primals)
    inverses = 1 / (a[..., None] + np.arange(1, _DIGAMMA_SHIFT + 2))
    last = inverses[..., -1]
    series = functools.reduce(lambda total, c: total * last**2 + c, _DIGAMMA_SERIES, 0 * last)
    digamma = last / 2 - jnp.log(last) - series - inverses.sum(axis=-1)
    return value, -value * digamma * tangents[0]


def reciprocal_gamma(a: Array) -> Array:
    """1 / Γ(a), for a ≥ -12. It is smooth through its zeros."""
    rising = a
    for k in range(1, 13):
        rising = rising * jnp.where(a + k < 1, a + k, 1.0)
    return rising * inverse_factorial(a + jnp.maximum(jnp.ceil(-a), 0))


def positive_power(x: Array, p: ArrayLike) -> Array:
    """x**p where x > 0, and 0 elsewhere."""
    positive = x > 0
    return jnp.where(positive, jnp.exp(p * jnp.log(jnp.where(positive, x, 1.0))), 0.0)


def one_minus_power(log_u: ArrayLike, q: Array) -> Array:
    """1 - u**q, from log u. It does not cancel as u → 1, where a fractional kernel is singular."""
    return -jnp.expm1(q * log_u)


def largest(x: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The maximum norm: max |x| over `axis`, or over all of x. It is 0 if x is empty.

    Known values are reduced by NumPy, so that nothing is compiled.
    """
    xp = array_module(x)
    return xp.max(xp.abs(x), axis=axis, initial=0.0)


def nonzero(scale: Array) -> Array:
    """`scale` where it is positive, and 1 where it is 0, negative or NaN: a safe divisor.

    It has nothing to do with `numpy.nonzero`. Known values are selected by NumPy.
    """
    return array_module(scale).where(scale > 0, scale, 1.0)


def uneven(*shape: int) -> np.ndarray:
    """A pseudo-random array, uniform on [-1, -1/2] ∪ [1/2, 1], and the same at every call.

    It serves as a generic direction in which to probe or perturb. No entry is small, and unlike a
    vector of ones it is not orthogonal to a mode merely because the problem is symmetric.
    """
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, shape)
    return draws + np.copysign(0.5, draws)


@jax.custom_jvp
def damped_exp(real: Array, imaginary: Array) -> _ComplexParts:
    """The real and imaginary parts of exp(real + i·imaginary), for a mode that decays as it turns.

    XLA calls the C library for each sine. Taylor's series in half the reduced angle is several
    times as fast, since it vectorises. Reducing the angle costs eps·|imaginary|, so the exponential
    should have decayed within some ten turns.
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
def _(primals: _ComplexParts, tangents: _ComplexParts) -> tuple[_ComplexParts, _ComplexParts]:
    """d exp(z) = exp(z)·dz, in real and imaginary parts."""
    (a, b), (da, db) = damped_exp(*primals), tangents
    return (a, b), (a * da - b * db, b * da + a * db)
