"""A transfer function H as a polynomial and a sum of simple poles, by weighted least squares.

With the poles p_j and the samples of `poles.py`,

    H(s) ≈ Σ_k d_k·s^k + Σ_j (c_j·φ(s, p_j) + c̄_j·φ(s, p̄_j))/2,

where φ(s, p) = 1/(s - p), or s³/(s - p) for a fast pole, which has |p| > 1. The factor s³ keeps
such a term from cancelling against the polynomial at low frequencies.

The resonances are found by the vector fitting of Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14
(1999). No pole is differentiated, so the coefficients are linear in the samples of H.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._tracing.implicit import finite, linear_solve
from .._tracing.loops import while_loop
from .._tracing.pytrees import zeros_like
from .._tracing.values import array_module
from .contours import Transform
from .linalg import LU, eigenvalues, thin_qr
from .poles import CLUSTER, LAST_FELT, PoleGrid, Poles, Samples, error_scale
from .powers import nonzero
from .shapes import Flag, Index, Scalar

DEGREE = 3  # of the polynomial
# Each round takes new samples near the resonances, and then moves those several times.
_ROUNDS, _MOVES_PER_ROUND = 4, 4


class Rational(NamedTuple):
    """The fitted H."""

    polynomial: Float[Array, " degree+1"]  # d_k
    poles: Poles
    coefficients: Poles  # c_j
    error: Scalar  # the largest error at any sample, relative to `error_scale`
    suspects: Poles  # the last zeros that vector fitting found, which may be unstable


def is_fast(poles: Poles) -> Array:
    return abs(poles) > 1


def real_rows(values: Any) -> Any:
    """Complex equations as twice as many real ones."""
    return array_module(values).concatenate([values.real, values.imag])


def _pole_columns(s: Samples, poles: Poles, factor: Array | float) -> Array:
    """The terms for c_j = 1 and for c_j = i, in adjacent columns."""
    term, conjugate = factor / (s[:, None] - poles), factor / (s[:, None] - poles.conj())
    return jnp.stack([term + conjugate, 1j * (term - conjugate)], axis=-1).reshape(len(s), -1) / 2


def _columns(s: Samples, poles: Poles) -> Array:
    return _pole_columns(s, poles, jnp.where(is_fast(poles), s[:, None] ** DEGREE, 1))


def _normalised(matrix: Array) -> tuple[Array, Array]:
    """The matrix with a largest entry of 1 in each column, and the factors that made it so."""
    factors = 1 / nonzero(jnp.max(jnp.abs(matrix), axis=0))
    return matrix * factors, factors


class _Factorised(NamedTuple):
    """The least-squares problem for some resonances: [A; λI] = Q·R, with the grid's damping λ."""

    resonances: Poles
    weights: Float[Array, " samples"]
    factors: Float[Array, " columns"]  # by which the columns of A were multiplied
    q: Float[Array, "rows columns"]
    r: Float[Array, "columns columns"]
    error: Scalar

    @property
    def rows(self) -> Array:
        """The rows of Q that belong to the samples."""
        return self.q[: 2 * len(self.weights)]


def _points(grid: PoleGrid, resonances: Poles) -> Samples:
    return jnp.concatenate([grid.points(), grid.points_near(resonances)])


def _factorise(
    grid: PoleGrid, resonances: Poles, s: Samples, values: Samples, others: Samples
) -> tuple[_Factorised, Scalar]:
    """The fit to the values, and its error on `others`.

    H may overflow where it is not felt, as cosh √s does. Such samples get no weight.
    """
    is_finite, values = jnp.isfinite(values), finite(values)
    # The fit strives for the digits of a steep fall, which a double integrator's first steps need.
    # But it is not judged by them, since a low-pass filter's stop band need not have any.
    scale = functools.partial(error_scale, grid, s, values, len(grid.points()))
    weights, judged = is_finite / nonzero(scale()), scale() / nonzero(scale(fall=1))
    powers = jnp.stack([s**k for k in range(DEGREE + 1)], axis=1)
    columns = jnp.concatenate([powers, _columns(s, grid.poles(resonances))], axis=1)
    matrix, factors = _normalised(real_rows(weights[:, None] * columns))
    q, r = thin_qr(jnp.concatenate([matrix, grid.damping * jnp.eye(len(factors))]))
    b = real_rows(weights[:, None] * jnp.stack([values, finite(others)], axis=1)).T
    residuals = LU.of_upper(r).solve(b @ q[: len(matrix)]) @ matrix.T - b
    errors = jnp.max(jnp.abs(residuals) * jnp.tile(judged, 2), axis=1)
    errors = jnp.where(jnp.all(is_finite | (abs(s) > 5 * LAST_FELT)), errors, jnp.inf)
    return _Factorised(resonances, weights, factors, q, r, errors[0]), errors[1]


def _moved(grid: PoleGrid, fit: _Factorised, s: Samples, values: Samples, poles: Poles) -> Poles:
    """One step of vector fitting: the zeros of w(s) = 1 + Σ e_j/(s - p_j), for which

        w·H ≈ the fixed terms + Σ c_j·φ_j.

    Then H's poles are among those zeros. A small penalty on e leaves an unneeded pole in its place.
    """
    fixed = fit.q[:, : -2 * CLUSTER * grid.resonances]
    weighted = (fit.weights * finite(values))[:, None]
    parts = [-weighted * _pole_columns(s, poles, 1.0), fit.weights[:, None] * _columns(s, poles)]
    matrix, factors = _normalised(real_rows(jnp.concatenate(parts, axis=1)))
    both = jnp.concatenate([matrix, real_rows(weighted)], axis=1)
    both = jnp.pad(both, ((0, len(fixed) - len(both)), (0, 0)))
    for _ in range(2):  # The second pass removes what rounding left of the fixed terms.
        both -= fixed @ (fixed.T @ both)
    penalty = grid.accuracy / 100 * jnp.eye(len(factors), len(factors) + 1)
    triangle = thin_qr(jnp.concatenate([both, penalty]))[1]
    e = (factors * LU.of_upper(triangle[:-1, :-1]).solve(triangle[:-1, -1]))[: 2 * len(poles)]
    # As a real system, w(s) = 1 + e·(sI - A)⁻¹·b, and its zeros are the eigenvalues of A - b·e.
    turn = np.array([[0, 1], [-1, 0]])
    a = jnp.kron(jnp.diag(poles.real), np.eye(2)) + jnp.kron(jnp.diag(poles.imag), turn)
    zeros = eigenvalues(a - np.tile([1, 0], len(poles))[:, None] * finite(e))
    # Each conjugate pair gives one pole. Of the real zeros, the rightmost matter most.
    return zeros[jnp.lexsort((-zeros.real, -zeros.imag))[: len(poles)]]


def _usable(grid: PoleGrid, poles: Poles) -> Poles:
    """The poles, reflected if they are unstable, and moved off the real axis and into range."""
    real = jnp.where(poles.real > grid.abscissa / 2, -poles.real, poles.real)
    poles = lax.complex(real, jnp.maximum(poles.imag, 0.1 * jnp.abs(real)))
    is_in_range = (abs(poles) > grid.abscissa / 100) & (abs(poles) < 10 * grid.highest)
    return jnp.where(is_in_range, poles, grid.first_guesses())


class _PoleSearch(NamedTuple):
    rounds: Index
    fit: _Factorised
    suspects: Poles  # as in `Rational`
    is_running: Flag


def fit_rational(
    grid: PoleGrid, transfer: Transform, frozen: Transform, nearby: Transform
) -> Rational:
    """Fit `transfer`. `frozen` is the same function without derivatives.

    `nearby` is as from `contours.nudged`. The first rounds look for its poles too.
    """

    def run_round(search: _PoleSearch) -> _PoleSearch:
        resonances = _usable(grid, search.suspects)
        s = _points(grid, resonances)
        values = frozen(s)
        target = jnp.where(search.rounds < _ROUNDS // 2, nearby(s), values)
        fit, target_error = _factorise(grid, resonances, s, values, target)
        # Once the target is met, the poles move only if H itself is not yet.
        target = jnp.where(target_error > grid.accuracy, target, values)
        error = jnp.maximum(fit.error, target_error)
        is_running = (error > grid.accuracy) & (error < jnp.inf) & (search.rounds < _ROUNDS)

        def move(_: Array, poles: Poles) -> Poles:
            return _moved(grid, fit, s, target, _usable(grid, poles))

        suspects = lax.fori_loop(0, is_running * _MOVES_PER_ROUND, move, search.suspects)
        return _PoleSearch(search.rounds + 1, fit, suspects, is_running)

    guesses = jnp.asarray(grid.first_guesses())
    s = _points(grid, guesses)
    blank = zeros_like(jax.eval_shape(functools.partial(_factorise, grid), guesses, s, s, s)[0])
    start = _PoleSearch(jnp.int32(0), blank, guesses, jnp.ones((), bool))
    _, fit, suspects, _ = while_loop(lambda search: search.is_running, run_round, start, frozen(s))

    s = _points(grid, fit.resonances)
    values = transfer(jnp.where(fit.weights > 0, s, s[0]))
    b = real_rows(fit.weights * finite(values)) @ fit.rows
    x = fit.factors * linear_solve(lambda x: fit.r @ x, LU.of_upper(fit.r), b)
    polynomial, pairs = x[: DEGREE + 1], x[DEGREE + 1 :]
    coefficients = lax.complex(pairs[0::2], pairs[1::2])
    return Rational(polynomial, grid.poles(fit.resonances), coefficients, fit.error, suspects)
