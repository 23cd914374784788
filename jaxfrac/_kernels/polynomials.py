"""Polynomials in t on [0, 1], given by their values at nodes, and their fractional integrals.

On a cell of width h the offset from its start is h·t^q. An ordinary cell has q = 1. A mapped cell
has a larger q, which makes the powers x^γ of a fractional equation smooth in t.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.sharding import vary_alike
from .._tracing.values import array_module
from .powers import inverse_factorial, one_minus_power
from .quadrature import gauss, radau, tabulated, tanh_sinh


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nodes:
    """The collocation nodes of a cell, and constant matrices that act on a last axis of values."""

    count: int
    is_radau: bool  # else Gauss

    @property
    def t(self) -> np.ndarray:
        return (radau if self.is_radau else gauss)(self.count)[0]

    @property
    def weights(self) -> np.ndarray:
        return (radau if self.is_radau else gauss)(self.count)[1]

    @property
    def targets(self) -> np.ndarray:
        """Where integrals are wanted: the nodes, and the cell's end if that is not one of them."""
        return self.t if self.is_radau else np.append(self.t, 1.0)

    def lagrange(self, t: Any) -> Any:
        """The Lagrange polynomials ℓⱼ(t), along a new last axis, by the barycentric formula."""
        xp = array_module(t)
        gaps = 4 * (self.t[:, None] - self.t) + np.eye(self.count)
        distance = xp.asarray(t)[..., None] - self.t
        terms = 1 / gaps.prod(axis=1) / xp.where(distance == 0, 1e-25, distance)
        return terms / terms.sum(axis=-1, keepdims=True)

    @tabulated
    def at(self, t: float) -> np.ndarray:
        """values @ at(t) is the polynomial's value there."""
        return self.lagrange(t)

    @tabulated
    def to_chebyshev(self) -> np.ndarray:
        """values @ to_chebyshev() holds the coefficients of T_k(2t - 1)."""
        return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * self.t - 1, self.count - 1)).T

    @property
    def tail_modes(self) -> int:
        """How many of the top modes gauge the error. One alone may vanish by symmetry."""
        return min(2 if self.is_radau else max(2, self.count // 6), self.count - 1)

    @tabulated
    def tail(self) -> np.ndarray:
        """values @ tail() is the part of the polynomial in its top Legendre modes."""
        legendre = np.polynomial.legendre.legvander(2 * self.t - 1, self.count - 1)
        top = slice(-self.tail_modes, None)
        return (legendre[:, top] @ np.linalg.inv(legendre)[top]).T

    @tabulated
    def start_and_top_modes(self) -> np.ndarray:
        """values @ this holds the value at 0, then up to eight top Legendre coefficients."""
        legendre = np.polynomial.legendre.legvander(2 * self.t - 1, self.count - 1)
        top = np.linalg.inv(legendre)[-2 * min(4, self.count // 2) :]
        return np.vstack([self.at(0.0), top]).T

    @tabulated
    def euler(self) -> np.ndarray:
        """[i, j] = tᵢ·ℓⱼ′(tᵢ)."""
        legendre = np.polynomial.legendre.legvander(2 * self.t - 1, self.count - 1)
        derivatives = 2 * legendre[:, :-1] @ np.polynomial.legendre.legder(np.eye(self.count))
        return self.t[:, None] * derivatives @ np.linalg.inv(legendre)

    @tabulated
    def dilations(self) -> np.ndarray:
        """[m, i, j] = ℓⱼ(tₘ · target i)."""
        return self.lagrange(self.t[:, None] * self.targets)

    @tabulated
    def singular_rule(self, min_density: int) -> tuple[np.ndarray, np.ndarray]:
        """log τ of a tanh-sinh rule, and [p, j] = its weight p times ℓⱼ(τₚ) - ℓⱼ(1).

        With the value at 1 taken out, the rule copes with any kernel that is singular there.
        """
        rule = tanh_sinh(max(min_density, min_density * self.count // 24 + 1))
        change = self.lagrange(np.exp(rule.log_nodes)) - self.at(1.0)
        return rule.log_nodes, rule.weights[:, None] * change

    @tabulated
    def rule_for_derivatives(self, min_density: int) -> tuple[np.ndarray, np.ndarray]:
        """Likewise, with [p, j] = the weight p times ℓⱼ′(τₚ)."""
        rule = tanh_sinh(max(min_density * self.count // 24, 8))
        derivatives = self.lagrange(np.exp(rule.log_nodes)) @ (self.euler() / self.t[:, None])
        return rule.log_nodes, rule.weights[:, None] * derivatives


def integration_matrix(nodes: Nodes, alpha: Array, q: Array, may_be_negative: bool) -> Array:
    """M, of shape (..., targets, nodes), with I^α z = offset^α · M z on the cell that holds z.

    I^α z(t) = offset^α/Γ(α) · ∫ (1 - τ^q)^(α-1) z(tτ) d(τ^q), and z(tτ) is a polynomial in τ. So
    M is a weighted sum of constant matrices, one for each node τ. It holds for α ≥ 0, and through
    I^(α-1) = d/dx I^α down to -1 if α `may_be_negative`.
    """
    alpha, q = alpha[..., None], q[..., None]
    is_negative = alpha < 0
    if may_be_negative:
        alpha = alpha + is_negative
    log_tau, change = nodes.singular_rule(14)
    kernel = jnp.exp((q - 1) * log_tau + (alpha - 1) * jnp.log(one_minus_power(log_tau, q)))
    weights = (nodes.at(1.0) + alpha * q * (kernel @ change)) * inverse_factorial(alpha)
    if may_be_negative:
        weights = jnp.where(is_negative, alpha * weights + weights @ nodes.euler() / q, weights)
    return jnp.tensordot(weights, nodes.dilations(), 1)


def chebyshev_basis(t: Array, count: int) -> Array:
    """T_k(2t - 1) for k < count, along a new first axis, by T_(k+1) = 2s·T_k - T_(k-1)."""
    s = 2 * t - 1

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * s * following - current), current

    return lax.scan(advance, vary_alike((jnp.ones_like(s), s)), length=count)[1]
