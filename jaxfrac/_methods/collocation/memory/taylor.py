"""The initial values' share of each term."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import inverse_factorial
from ...._kernels.shapes import AtPoints, Initial, PerOrder, PerTerm, Terms

Basis = Float[Array, "terms orders depth points"]


def taylor_basis(log_x: AtPoints, order: PerOrder, lower: PerTerm, depth: int) -> Basis:
    """D^a (x^k/k!) = x^(k-a)/Γ(k-a+1), for a ≤ k < γ."""
    k = np.arange(depth)
    survives = (k >= lower[..., None]) & (k < order[:, None])
    power = jnp.where(survives, k - lower[..., None], 0.0)
    scale = jnp.where(survives, inverse_factorial(power), 0.0)
    return scale[..., None] * jnp.exp(power[..., None] * log_x)


def combine_taylor(basis: Basis, initial: Initial) -> Terms:
    """Σ_k basis·y⁽ᵏ⁾(0)."""
    return jnp.sum(basis * initial.mT[..., None, :, :, None], axis=-2)
