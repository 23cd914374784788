"""The step function that doses add to y, and its fractional integrals.

With doses a_i at the times t_i, and Heaviside's H with H(0) = 1,

    d(x) = Σ_i a_i·H(x - t_i),    I^α d(x) = Σ_i a_i·(x - t_i)₊^α/Γ(α + 1).

`amounts` holds the a_i, and has the shape (doses, entries).
"""

import jax.numpy as jnp
from jax import Array

from .powers import inverse_factorial, positive_power


def doses_until(times: Array, amounts: Array, x: Array) -> Array:
    """d(x), of shape (*x.shape, entries). The times must be sorted."""
    totals = jnp.concatenate([jnp.zeros_like(amounts[:1]), jnp.cumsum(amounts, axis=0)])
    method = "compare_all" if len(times) < 64 else "scan"
    return totals[jnp.searchsorted(times, x, side="right", method=method)]


def integrated_doses(times: Array, amounts: Array, x: Array, alpha: Array) -> Array:
    """I^α d at one x, for α ≥ 0."""
    powers = jnp.where((x == times) & (alpha == 0), 1.0, positive_power(x - times, alpha))
    return powers @ amounts * inverse_factorial(alpha)
