"""Polynomials in t on [0, 1], given by their values at nodes, and their fractional integrals.

On a cell of width h the offset from its start is x = h·t^q. An ordinary cell has q = 1. A mapped
cell has a larger q, which makes the powers x^γ of a fractional equation smooth in t.

With the Lagrange polynomials ℓⱼ of the nodes tⱼ, a polynomial is z(t) = Σⱼ zⱼ·ℓⱼ(t). Its integral
from the cell's start is

    I^α z(t) = x^α/Γ(α)·∫₀¹ (1 - τ^q)^(α-1)·z(tτ) d(τ^q).

Since z(tτ) is a polynomial in τ too, it equals Σₘ ℓₘ(τ)·z(t·tₘ). So

    I^α z(t) = x^α·Σₘ Wₘ·z(t·tₘ),    Wₘ = 1/Γ(α)·∫₀¹ (1 - τ^q)^(α-1)·ℓₘ(τ) d(τ^q),

and only the weights W depend on α and q. The ℓⱼ are evaluated by the barycentric formula of Berrut
and Trefethen, SIAM Review 46 (2004).
"""

import dataclasses
from typing import overload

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
    is_radau: bool  # Otherwise the nodes are Gauss's.

    @property
    def t(self) -> np.ndarray:
        """The nodes tⱼ, in increasing order."""
        return (radau if self.is_radau else gauss)(self.count)[0]

    @property
    def weights(self) -> np.ndarray:
        """The quadrature weights ∫₀¹ ℓⱼ."""
        return (radau if self.is_radau else gauss)(self.count)[1]

    @property
    def targets(self) -> np.ndarray:
        """Where integrals are wanted: the nodes, and the cell's end if that is not one of them."""
        return self.t if self.is_radau else np.append(self.t, 1.0)

    @overload
    def lagrange(self, t: np.ndarray | float) -> np.ndarray: ...
    @overload
    def lagrange(self, t: Array) -> Array: ...
    def lagrange(self, t: Array | np.ndarray | float) -> Array | np.ndarray:
        """The Lagrange polynomials ℓⱼ(t), along a new last axis, by the barycentric formula."""
        xp = array_module(t)
        # The factor 4 keeps the products near 1, and cancels in the quotient.
        gaps = 4 * (self.t[:, None] - self.t) + np.eye(self.count)
        distance = xp.asarray(t)[..., None] - self.t
        # On a node, a tiny distance in place of 0 makes that node's term dominate, so ℓⱼ = 1. Its
        # inverse square, which a derivative forms, must not overflow.
        tiny = float(xp.finfo(distance.dtype).eps) ** 1.6
        terms = 1 / gaps.prod(axis=1) / xp.where(distance == 0, tiny, distance)
        return terms / terms.sum(axis=-1, keepdims=True)

    @tabulated
    def at(self, t: float) -> np.ndarray:
        """values @ at(t) is the polynomial's value at t."""
        return self.lagrange(t)

    @tabulated
    def to_chebyshev(self) -> np.ndarray:
        """values @ to_chebyshev() holds the coefficients of T_k(2t - 1)."""
        return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * self.t - 1, self.count - 1)).T

    def _legendre(self) -> np.ndarray:
        """The matrix whose entry [i, k] is the Legendre polynomial P_k(2tᵢ - 1)."""
        return np.polynomial.legendre.legvander(2 * self.t - 1, self.count - 1)

    @property
    def tail_modes(self) -> int:
        """How many of the highest Legendre modes estimate the error.

        Two or more are taken where the nodes allow, since a single one may vanish by symmetry.
        """
        return min(2 if self.is_radau else max(2, self.count // 6), self.count - 1)

    @tabulated
    def tail(self) -> np.ndarray:
        """values @ tail() is the polynomial's part in its highest Legendre modes, at the nodes."""
        legendre, top = self._legendre(), slice(-self.tail_modes, None)
        return (legendre[:, top] @ np.linalg.inv(legendre)[top]).T

    @tabulated
    def start_and_top_modes(self) -> np.ndarray:
        """values @ this holds the value at 0, then up to eight top Legendre coefficients."""
        top = np.linalg.inv(self._legendre())[-2 * min(4, self.count // 2) :]
        return np.vstack([self.at(0.0), top]).T

    @tabulated
    def euler(self) -> np.ndarray:
        """The matrix of Euler's operator t·d/dt, whose entry [i, j] is tᵢ·ℓⱼ′(tᵢ)."""
        legendre = self._legendre()
        derivatives = 2 * legendre[:, :-1] @ np.polynomial.legendre.legder(np.eye(self.count))
        return self.t[:, None] * derivatives @ np.linalg.inv(legendre)

    @tabulated
    def dilations(self) -> np.ndarray:
        """Entry [m, i, j] is ℓⱼ(tₘ·targetᵢ), so that matrix m takes z to z(tₘ·targets)."""
        return self.lagrange(self.t[:, None] * self.targets)

    @tabulated
    def singular_rule(self, min_density: int) -> tuple[np.ndarray, np.ndarray]:
        """The log τₚ of a tanh-sinh rule, and the matrix [p, j] of weightₚ·(ℓⱼ(τₚ) - ℓⱼ(1)).

        With the value at 1 taken out, the rule copes with any kernel that is singular there.
        """
        rule = tanh_sinh(max(min_density, min_density * self.count // 24 + 1))
        change = self.lagrange(rule.nodes) - self.at(1.0)
        return rule.log_nodes, rule.weights[:, None] * change

    @tabulated
    def rule_for_derivatives(self, min_density: int) -> tuple[np.ndarray, np.ndarray]:
        """The log τₚ of a tanh-sinh rule, and the matrix [p, j] of weightₚ·ℓⱼ′(τₚ)."""
        rule = tanh_sinh(max(min_density * self.count // 24, 8))
        derivatives = self.lagrange(rule.nodes) @ (self.euler() / self.t[:, None])
        return rule.log_nodes, rule.weights[:, None] * derivatives


def integration_matrix(nodes: Nodes, alpha: Array, q: Array, may_be_negative: bool) -> Array:
    """The matrix G, of shape (..., targets, nodes), with I^α z = x^α·G·z on the cell that holds z.

    G = Σₘ Wₘ·dilations[m], for α ≥ 0. If α `may_be_negative`, down to -1, then G comes from the
    order above: where I^(α+1) z = x^(α+1)·g(t), its derivative is I^α z = x^α·((α + 1)·g + t·g′/q).
    """
    alpha, q = alpha[..., None], q[..., None]
    is_negative = alpha < 0
    if may_be_negative:
        alpha = alpha + is_negative
    log_tau, change = nodes.singular_rule(14)
    kernel = jnp.exp((q - 1) * log_tau + (alpha - 1) * jnp.log(one_minus_power(log_tau, q)))
    # The constant ℓₘ(1) integrates to ℓₘ(1)/Γ(α + 1), and the rule takes only ℓₘ(τ) - ℓₘ(1).
    weights = (nodes.at(1.0) + alpha * q * (kernel @ change)) * inverse_factorial(alpha)
    if may_be_negative:
        weights = jnp.where(is_negative, alpha * weights + weights @ nodes.euler() / q, weights)
    return jnp.tensordot(weights, nodes.dilations(), 1)


def chebyshev_basis(t: Array, count: int) -> Array:
    """T_k(s) at s = 2t - 1 for k < count, on a new first axis, by T_(k+1) = 2s·T_k - T_(k-1)."""
    s = 2 * t - 1

    def advance(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = pair
        return (following, 2 * s * following - current), current

    return lax.scan(advance, vary_alike((jnp.ones_like(s), s)), length=count)[1]
