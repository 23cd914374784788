"""Cardinal B-splines and their fractional integrals, piece by piece.

With the backward difference Δ, the B-spline of degree n and its Caputo derivative are

    B_n(s) = Δ^(n+1) s₊^n/n!,    D^γ B_n(s) = Δ^(n+1) s₊^(n-γ)/Γ(n + 1 - γ)

(Pellegrino, Pezza and Pitolli, sections 2 and 3). But that high difference cancels far from the
support [0, n + 1]. So here D^γ = I^β·(d/ds)^m, with m = ⌈γ⌉ and β = m - γ, and each polynomial
piece P is integrated over its own cell. At the distance d from that cell's start,

    I^β P(d) = Σ_k [P⁽ᵏ⁾(0)·d₊^(k+β) - P⁽ᵏ⁾(1)·(d - 1)₊^(k+β)]/Γ(k + β + 1)    for d ≤ 2,
    I^β P(d) = ∫₀¹ (d - u)^(β-1)/Γ(β)·P(u) du, by Gauss–Legendre quadrature,   for d > 2.

An array `ends[end, p, k]` holds the P⁽ᵏ⁾(end) of each piece p, for end = 0 and 1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.powers import inverse_factorial, positive_power
from ..._kernels.quadrature import gauss, tabulated
from ..._tracing.values import array_module

# Up to this many cells from a piece's start, its integral is taken in closed form.
_NEAR = 2.0

MAX_DEGREE = 20
MAX_CELLS = 8192


@tabulated
def _piece_table(max_degree: int) -> np.ndarray:
    """The `ends` of B_n for each n ≤ `max_degree`, from its formula, in exact integers."""
    size = max_degree + 1
    table = np.zeros((size, 2, size, size))
    for n, end, p, k in np.ndindex(table.shape):
        if p <= n and k <= n:
            s = p + end
            terms = ((-1) ** j * math.comb(n + 1, j) * (s - j) ** (n - k) for j in range(p + 1))
            table[n, end, p, k] = sum(terms) / math.factorial(n - k)
    return table


def pieces(degree: int | Array, max_degree: int, derivative: int | Array = 0) -> Array:
    """The `ends` of a derivative of B_degree, padded with zeros. Both numbers may be traced."""
    table = jnp.asarray(_piece_table(max_degree))[degree]
    return jnp.take(table, derivative + jnp.arange(max_degree + 1), -1, mode="fill", fill_value=0)


def monomials(u: Array | np.ndarray, count: int) -> Array:
    """u^k/k! for k < `count`, along a new last axis."""
    return jnp.stack([u**k / math.factorial(k) for k in range(count)], axis=-1)


def piece_values(ends: Array, u: Array | np.ndarray) -> Array:
    """P(u) = Σ_k P⁽ᵏ⁾(0)·u^k/k! for each piece, along a new last axis."""
    return monomials(u, ends.shape[-1]) @ ends[0].T


def integral_weights(count: int, beta: Array, distance: Array) -> Array:
    """The weights [..., end, k] of the P⁽ᵏ⁾(end) in I^β P(distance), for β ≥ 0 and k < `count`."""
    is_far = distance > _NEAR
    near = _near_weights(count, beta, jnp.where(is_far, 0.0, distance))
    far = _far_weights(count, beta, jnp.where(is_far, distance, _NEAR))
    return jnp.where(is_far[..., None, None], far, near)


def table_weights(count: int, beta: Array, distances: np.ndarray) -> Array:
    """`integral_weights` at known, increasing distances. Each takes only the formula it needs."""
    near, far = distances[distances <= _NEAR], distances[distances > _NEAR]
    return jnp.concatenate([_near_weights(count, beta, near), _far_weights(count, beta, far)])


def _near_weights(count: int, beta: Array, distance: Array | np.ndarray) -> Array:
    """Nearby, a piece is its Taylor series from its left end, less that from its right end."""
    powers = beta + jnp.arange(count)
    from_ends = jnp.asarray(distance)[..., None, None] - np.array([[0.0], [1.0]])
    return positive_power(from_ends, powers) * inverse_factorial(powers) * np.array([[1.0], [-1.0]])


def _far_weights(count: int, beta: Array, distance: Array | np.ndarray) -> Array:
    """Far away Gauss's rule serves, and only the derivatives at the left end have weight."""
    nodes, weights = gauss(11 + count // 2)
    kernel = jnp.exp((beta - 1) * array_module(distance).log(distance[..., None] - nodes))
    factor = beta * inverse_factorial(beta)  # 1/Γ(β), which is 0 at β = 0
    moments = factor * (kernel @ (monomials(nodes, count) * weights[:, None]))
    return moments[..., None, :] * np.eye(2, 1)


def piece_integrals(ends: Array, beta: Array, distance: Array) -> Array:
    """I^β of each piece in `ends`, at its own distance along the last axis."""
    return jnp.einsum("...pek,epk->...p", integral_weights(ends.shape[-1], beta, distance), ends)


def split_order(order: Array) -> tuple[Array, Array]:
    """m and β, where D^order = I^β · (d/dx)^m."""
    whole = jnp.ceil(order)
    return whole.astype(int), whole - order


def spline_values(ends: Array, coefficients: Array, cells: int | Array, s: Array) -> Array:
    """Σ_i coefficients[i]·B(s - i + n) on [0, cells]. `ends` has B's pieces in reverse order."""
    cell = jnp.clip(jnp.floor(s), 0, cells - 1)
    local = coefficients[cell.astype(int)[..., None] + jnp.arange(ends.shape[1])]
    return jnp.sum(local * piece_values(ends, s - cell), axis=-1)
