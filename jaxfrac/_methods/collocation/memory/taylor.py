"""The part of each term that the initial values give.

For a lower order a < γ, and z = D^γ y,

    D^a y(x) = I^(γ-a) z(x) + Σ_k y⁽ᵏ⁾(0)·x^(k-a)/Γ(k - a + 1),    a ≤ k < γ.

This module forms the sum, which is D^a of y's Taylor polynomial.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import inverse_factorial
from ...._kernels.shapes import AtPoints, Initial, PerOrder, PerTerm, Terms

Basis = Float[Array, "terms orders depth points"]


def taylor_basis(log_x: AtPoints, order: PerOrder, lower: PerTerm, depth: int) -> Basis:
    """D^a (x^k/k!) = x^(k-a)/Γ(k - a + 1) for a ≤ k < γ, and 0 for any other k below `depth`."""
    k = np.arange(depth)
    survives = (k >= lower[..., None]) & (k < order[:, None])
    power = jnp.where(survives, k - lower[..., None], 0.0)
    scale = jnp.where(survives, inverse_factorial(power), 0.0)
    return scale[..., None] * jnp.exp(power[..., None] * log_x)


def combine_taylor(basis: Basis, initial: Initial) -> Terms:
    """Σ_k basis_k·y⁽ᵏ⁾(0), for each term."""
    return jnp.sum(basis * initial.mT[..., None, :, :, None], axis=-2)
