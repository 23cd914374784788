"""A transfer function H as a sum of simple poles, with time in units of one step.

A run of N steps sees H only on the line Re s = σ = 1/N. On that line, weighted least squares gives

    H(s) ≈ Σ_k d_k·s^k + Σ_j Re-part of c_j·φ_j(s),    φ_j(s) = 1/(s - p_j), or s³/(s - p_j) if |p_j| > 1,

where the real part of a term is its mean with the term of the conjugate c_j and p_j. The factor s³
keeps a fast pole from cancelling against the polynomial at low frequencies.

Most poles are fixed. They lie along a hyperbola like those of `contours.py`, and serve any H whose
singularities are near the negative axis. The others are moved to the resonances of H, by the vector
fitting of Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14 (1999). Each is surrounded by three
more, so that the fit also holds a double pole, which is the derivative of a pole that moves.

So no pole is differentiated, and the coefficients are linear in the samples of H.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .._tracing.implicit import finite, linear_solve
from .._tracing.loops import while_loop
from .._tracing.pytrees import zeros_like
from .._tracing.values import array_module, working_dtype
from .contours import Transform
from .linalg import LU, eigenvalues, thin_qr
from .powers import nonzero
from .shapes import Flag, Index, Scalar

Poles = Complex[Array, " poles"]
Samples = Complex[Array, " samples"]

DEGREE = 3  # of the polynomial
_TILT = 1.15  # the hyperbola's δ
# With a spacing Δ of log |p|, the fixed poles leave an error of about exp(-_CONVERGENCE/Δ).
_CONVERGENCE = 6.8
_SAMPLES_PER_POLE = 2.3
# Each resonance is also sampled at these distances from its peak, in units of its width.
_NEAR_PEAK = np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9])
# Frequencies above this many radians a step hardly reach the samples of the output. They are fitted
# ever more loosely, only to find any pole there that is unstable or that rings.
_LAST_FELT = 20
# Errors are relative to the gain, which counts as changing no faster than this power of |s|.
_MAX_SLOPE = 2
_ROUNDS, _MOVES_PER_ROUND = 4, 4


class PoleGrid(NamedTuple):
    """The static choices of a fit."""

    steps: int  # N
    accuracy: float  # the relative error that is aimed for
    resonances: int
    hold: bool  # whether the input is held over each step, or is a line

    @property
    def abscissa(self) -> float:
        return 1 / self.steps

    @property
    def highest(self) -> float:
        """The highest frequency that is sampled."""
        return 1e5 if working_dtype() == np.float64 else 1e3

    @property
    def spacing(self) -> float:
        return _CONVERGENCE / math.log(30 / self.accuracy)

    @property
    def damping(self) -> float:
        """Tikhonov's λ. Without it the terms would grow huge, and cancel, for a negligible gain."""
        return max(8 * float(np.finfo(working_dtype()).eps), min(1e-5 * self.accuracy, 1e-10))

    def fixed_poles(self) -> np.ndarray:
        """The midpoints in v of s(v) = σ/2·(sin δ + sin(iv - δ)), which passes through 0."""
        v = np.arange(0.5, math.log(12 * self.highest * self.steps) / self.spacing) * self.spacing
        return self.abscissa / 2 * (np.sin(_TILT) + np.sin(1j * v - _TILT))

    def points(self) -> np.ndarray:
        spacing = self.spacing / _SAMPLES_PER_POLE
        v = np.arange(0.5, math.log(2 * self.highest * self.steps) / spacing) * spacing
        return self.abscissa * (1 + 1j * np.sinh(v))

    def first_guesses(self) -> np.ndarray:
        return np.geomspace(3 * self.abscissa, 3, self.resonances) * (-0.2 + 1j)

    def points_near(self, resonances: Poles) -> Samples:
        widths = self.abscissa - resonances.real[:, None]
        return self.abscissa + 1j * (resonances.imag[:, None] + widths * _NEAR_PEAK).reshape(-1)

    def poles(self, resonances: Poles) -> Poles:
        """The fixed poles, and then four for each resonance.

        A ring of relative radius ρ leaves an error ρ³ in a derivative, and costs a factor ρ⁻² in
        the rounding of a second derivative.
        """
        radius = np.finfo(working_dtype()).eps ** (1 / 6)
        ring = radius * np.append(0, np.exp(2j * np.pi * np.arange(3) / 3))
        clusters = resonances[:, None] + (self.abscissa - resonances.real[:, None]) * ring
        return jnp.concatenate([self.fixed_poles(), clusters.reshape(-1)])


class Rational(NamedTuple):
    """The fitted H."""

    polynomial: Float[Array, " degree+1"]  # d_k
    poles: Poles
    coefficients: Poles  # c_j
    error: Scalar  # the largest error at any sample, relative to `error_scale`
    suspects: Poles  # where vector fitting would have put its poles, had they all to be stable


def is_fast(poles: Poles) -> Array:
    return abs(poles) > 1


def error_scale(
    grid: PoleGrid, s: Samples, values: Samples, count: int, fall: int = _MAX_SLOPE
) -> Float[Array, " samples"]:
    """What each error is measured against: the gain |H|, within some bounds.

    The bounds come from the first `count` samples, which are in order of frequency. The gain
    counts as falling no faster than |s|^-`fall`.
    """
    xp, gains, sizes = array_module(values), abs(values), abs(s)
    # The smaller of two neighbours ignores a narrow peak that one sample happens to meet.
    smooth, at = xp.minimum(gains[: count - 1], gains[1:count]), sizes[: count - 1]
    ratios, below_nyquist = at / sizes[:, None], smooth * (at < np.pi)
    # A gain that falls steeply, or has a notch, need not keep all its digits there.
    sloped = xp.max(below_nyquist * xp.minimum(ratios**fall, ratios**-_MAX_SLOPE), axis=1)
    # The modes' terms fall no faster than 1/s, and their sum is rounded.
    terms = gains + xp.max(below_nyquist * xp.minimum(ratios, 1), axis=1)
    rounding = 10 * grid.damping / grid.accuracy * terms
    scale = xp.maximum(gains, sloped) + rounding
    beyond = (sizes / _LAST_FELT) ** 2
    at_nyquist = xp.max(scale[: count - 1] * (at > 1) * (at < np.pi))
    scale = xp.maximum(scale, (sizes > _LAST_FELT) * beyond * at_nyquist)
    # Sampling folds the errors above Nyquist's frequency back, where the gain may be far smaller.
    folded = xp.max(smooth * (at < 1)) * (1 if grid.hold else xp.maximum(sizes / np.pi, 1))
    return xp.where(sizes > np.pi, xp.minimum(scale, folded * (1 + beyond**2) + rounding), scale)


def _real_rows(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag])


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
    # The fit strives for the digits of a steep fall, which a short run of a double integrator needs.
    # But it is not judged by them, since a low-pass filter's stop band need not have any.
    scale = functools.partial(error_scale, grid, s, values, len(grid.points()))
    weights, judged = is_finite / nonzero(scale()), scale() / nonzero(scale(fall=1))
    powers = jnp.stack([s**k for k in range(DEGREE + 1)], axis=1)
    columns = jnp.concatenate([powers, _columns(s, grid.poles(resonances))], axis=1)
    matrix, factors = _normalised(_real_rows(weights[:, None] * columns))
    q, r = thin_qr(jnp.concatenate([matrix, grid.damping * jnp.eye(len(factors))]))
    b = _real_rows(weights[:, None] * jnp.stack([values, finite(others)], axis=1)).T
    residuals = LU.of_upper(r).solve(b @ q[: len(matrix)]) @ matrix.T - b
    errors = jnp.max(jnp.abs(residuals) * jnp.tile(judged, 2), axis=1)
    errors = jnp.where(jnp.all(is_finite | (abs(s) > 5 * _LAST_FELT)), errors, jnp.inf)
    return _Factorised(resonances, weights, factors, q, r, errors[0]), errors[1]


def _moved(grid: PoleGrid, fit: _Factorised, s: Samples, values: Samples, poles: Poles) -> Poles:
    """One step of vector fitting: the zeros of w(s) = 1 + Σ e_j/(s - p_j), for which

        w·H ≈ the fixed terms + Σ c_j·φ_j.

    Then H's poles are among those zeros. A small penalty on e leaves an unneeded pole in its place.
    """
    fixed = fit.q[:, : -8 * grid.resonances]
    weighted = (fit.weights * finite(values))[:, None]
    parts = [-weighted * _pole_columns(s, poles, 1.0), fit.weights[:, None] * _columns(s, poles)]
    matrix, factors = _normalised(_real_rows(jnp.concatenate(parts, axis=1)))
    both = jnp.concatenate([matrix, _real_rows(weighted)], axis=1)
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

    `nearby` has slightly different parameters, and is fitted first. It shows any pole whose residue
    is 0 for these very parameters, but whose residue's derivative is not.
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
    b = _real_rows(fit.weights * finite(values)) @ fit.rows
    x = fit.factors * linear_solve(lambda x: fit.r @ x, LU.of_upper(fit.r), b)
    polynomial, pairs = x[: DEGREE + 1], x[DEGREE + 1 :]
    coefficients = lax.complex(pairs[0::2], pairs[1::2])
    return Rational(polynomial, grid.poles(fit.resonances), coefficients, fit.error, suspects)
