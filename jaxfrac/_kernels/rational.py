"""A transfer function H as a polynomial and a sum of simple poles, by weighted least squares.

With the poles p_j and the samples of `poles.py`,

    H(s) ≈ Σ_k d_k·s^k + Σ_j (c_j·φ(s, p_j) + c̄_j·φ(s, p̄_j))/2,

where φ(s, p) = 1/(s - p), or s³/(s - p) for a fast pole, which has |p| > 1. The factor s³ keeps
such a term from cancelling against the polynomial at low frequencies.

The poles and the weights have no derivatives. So the coefficients are linear in the samples of H,
and their derivatives are the same fit to the derivatives of H.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._tracing.implicit import finite, linear_solve
from .._tracing.values import array_module
from .contours import Transform
from .linalg import LU, thin_qr
from .poles import PoleGrid, Poles, Samples
from .powers import nonzero

DEGREE = 3  # of the polynomial


class Rational(NamedTuple):
    """The fitted H."""

    polynomial: Float[Array, " degree+1"]  # d_k
    poles: Poles
    coefficients: Poles  # c_j


def is_fast(poles: Poles) -> Array:
    return abs(poles) > 1


def real_rows(values: Any) -> Any:
    """Complex equations as twice as many real ones."""
    return array_module(values).concatenate([values.real, values.imag])


def pole_columns(s: Samples, poles: Poles, is_proper: bool = False) -> Array:
    """The terms for c_j = 1 and for c_j = i, in adjacent columns. A proper φ is 1/(s - p)."""
    factor = 1 if is_proper else jnp.where(is_fast(poles), s[:, None] ** DEGREE, 1)
    term, conjugate = factor / (s[:, None] - poles), factor / (s[:, None] - poles.conj())
    return jnp.stack([term + conjugate, 1j * (term - conjugate)], axis=-1).reshape(len(s), -1) / 2


def normalised(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a largest entry of 1 in each column, and the factors that made it so."""
    factors = 1 / nonzero(jnp.max(jnp.abs(matrix), axis=0))
    return matrix * factors, factors


class LeastSquares(NamedTuple):
    """The fit for some resonances and weights: [A; λI] = Q·R, with the grid's damping λ."""

    resonances: Poles
    weights: Float[Array, " samples"]
    factors: Float[Array, " columns"]  # by which the columns of A were multiplied
    q: Float[Array, "rows columns"]
    r: Float[Array, "columns columns"]

    @classmethod
    def of(
        cls,
        grid: PoleGrid,
        resonances: Poles,
        weights: Float[Array, " samples"],
        values: Complex[Array, "functions samples"],
    ) -> tuple["LeastSquares", Float[Array, "functions samples"]]:
        """The factors, and the error of the fit to each of these functions at each sample."""
        s = grid.samples(resonances)
        powers = jnp.stack([s**k for k in range(DEGREE + 1)], axis=1)
        columns = jnp.concatenate([powers, pole_columns(s, grid.poles(resonances))], axis=1)
        matrix, factors = normalised(real_rows(weights[:, None] * columns))
        q, r = thin_qr(jnp.concatenate([matrix, grid.damping * jnp.eye(len(factors))]))
        b = real_rows((weights * values).T).T
        residuals = LU.of_upper(r).solve(b @ q[: len(matrix)]) @ matrix.T - b
        errors = abs(residuals).reshape(len(b), 2, -1).max(axis=1) / nonzero(weights)
        return cls(resonances, weights, factors, q, r), errors

    def fit(self, grid: PoleGrid, transfer: Transform) -> Rational:
        """The fit to a function, with its derivatives."""
        s = grid.samples(self.resonances)
        values = finite(transfer(jnp.where(self.weights > 0, s, s[0])))
        b = real_rows(self.weights * values) @ self.q[: 2 * len(s)]
        x = self.factors * linear_solve(lambda x: self.r @ x, LU.of_upper(self.r), b)
        polynomial, pairs = x[: DEGREE + 1], x[DEGREE + 1 :]
        return Rational(
            polynomial, grid.poles(self.resonances), lax.complex(pairs[::2], pairs[1::2])
        )
