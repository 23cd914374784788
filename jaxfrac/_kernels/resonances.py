"""Finding the resonances of a transfer function H(θ, s), for the fit of `rational.py`.

The method is the vector fitting of Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14 (1999). Given
trial poles p_j, linear least squares finds the w(s) = 1 + Σ e_j/(s - p_j) for which

    w·H ≈ the terms of the fixed poles + Σ c_j·φ(s, p_j).

Then the poles of H are among the zeros of w, which become the next trial poles.

A pole may have a residue of 0 for the given θ, as when its gain is 0 or a zero cancels it. It is a
pole of ∂H/∂θ all the same. So the fit must hold for each ∂H/∂θ_k too, and those for which it
does not are added to H for the search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from .._tracing.implicit import finite
from .._tracing.loops import while_loop
from .._tracing.pytrees import zeros_like
from .linalg import LU, eigenvalues, thin_qr
from .poles import BANDWIDTH, CLUSTER, PoleGrid, Poles, Samples, error_scale
from .powers import largest, nonzero, uneven
from .rational import LeastSquares, normalised, pole_columns, real_rows
from .shapes import Flag, Index, Scalar

Family = Callable[[Float[Array, " parameters"], Samples], Samples]
"""H(θ, s), where θ is the change in the parameters that are being differentiated."""
Derivatives = Complex[Array, "parameters samples"]

# Each round takes new samples near the resonances, and then moves those several times.
_ROUNDS, _MOVES_PER_ROUND = 4, 4
# A derivative of H is less smooth than H, so its error may be this many times as large.
DERIVATIVE_ALLOWANCE = 100
# The errors of a short run are those at frequencies from about this many radians a step.
_SHORT_RUN = 2e-3


class FitErrors(NamedTuple):
    """The largest relative errors of a fit."""

    value: Scalar  # of H, relative to `error_scale`
    derivative: Scalar  # of any ∂H/∂θ_k
    # The errors follow the largest response of the whole run. If that is far above the response of
    # a short run, as for three integrators, these are the errors relative to the latter.
    early_value: Scalar
    early_derivative: Scalar


class PoleSearch(NamedTuple):
    rounds: Index
    system: LeastSquares
    errors: FitErrors
    zeros: Poles  # of the last w: the trial poles, before any unstable one is reflected
    is_running: Flag


def find_resonances(grid: PoleGrid, family: Family, theta: Array) -> PoleSearch:
    """The last round of the search, for θ = 0. Nothing here may carry derivatives."""

    is_significant = ~_is_rounding_error(grid, family, theta)[:, None]

    def run_round(search: PoleSearch) -> PoleSearch:
        resonances = _usable(grid, search.zeros)
        s = grid.samples(resonances)
        values, derivatives = family(theta, s), is_significant * _derivatives(family, theta, s)
        system, errors, is_missed = _assess(grid, resonances, values, derivatives)
        # Once H itself fits, a generic combination of the missed derivatives is added to it, so
        # that the search finds their poles too.
        sizes = nonzero(largest(system.weights * derivatives, axis=1))
        is_fitted = errors.value <= grid.accuracy
        target = finite(values) + (is_fitted * is_missed * uneven(len(theta)) / sizes) @ derivatives
        is_done = is_fitted & ~is_missed.any()
        is_running = ~is_done & (errors.value < jnp.inf) & (search.rounds < _ROUNDS)

        def move(_: Array, poles: Poles) -> Poles:
            return _zeros_of_w(grid, system, target, _usable(grid, poles))

        zeros = lax.fori_loop(0, is_running * _MOVES_PER_ROUND, move, search.zeros)
        return PoleSearch(search.rounds + 1, system, errors, zeros, is_running)

    guesses = jnp.asarray(grid.first_guesses())
    s = grid.samples(guesses)
    blank = jax.eval_shape(functools.partial(_assess, grid), guesses, s, theta[:, None] * s)
    system, errors, _ = zeros_like(blank)
    start = PoleSearch(jnp.int32(0), system, errors, guesses, jnp.ones((), bool))
    return while_loop(lambda search: search.is_running, run_round, start, family(theta, s))


def _derivatives(family: Family, theta: Array, s: Samples) -> Derivatives:
    return finite(jax.jacfwd(family)(theta, s).T)


def _is_rounding_error(grid: PoleGrid, family: Family, theta: Array) -> Bool[Array, " parameters"]:
    """Which ∂H/∂θ_k are 0 but for rounding, as when θ_k moves a pole and the zero that cancels it.

    Nothing fits such a derivative. It is known by changing wholly with the last digits of s.
    """
    s = jnp.asarray(grid.points())
    both = jnp.concatenate([s, s * (1 + 8 * np.finfo(s.dtype).eps)])
    relative = _derivatives(family, theta, both) / nonzero(abs(family(theta, both)))
    here, beside = jnp.split(relative, 2, axis=1)
    return largest(here - beside, axis=1) > 0.1 * largest(here, axis=1)


def _assess(
    grid: PoleGrid, resonances: Poles, values: Samples, derivatives: Derivatives
) -> tuple[LeastSquares, FitErrors, Bool[Array, " parameters"]]:
    """The fit with these resonances, its errors, and which of the ∂H/∂θ_k it misses."""
    s = grid.samples(resonances)
    # H may overflow beyond the bandwidth, as cosh √s does. Such samples get no weight.
    is_finite, values = jnp.isfinite(values), finite(values)
    is_usable = jnp.all(is_finite | (abs(s) > 5 * BANDWIDTH))
    # An H that is 0 everywhere has no scale of its own.
    gains = jnp.where(values.any(), abs(values), largest(derivatives, axis=0))
    # The fit strives for the digits of a steep fall, which a double integrator's first steps need.
    # But it is not reference by them, since a low-pass filter's stop band need not have any.
    scale = functools.partial(error_scale, grid, s, gains, len(grid.points()))
    functions = jnp.concatenate([values[None], derivatives])
    system, errors = LeastSquares.of(grid, resonances, is_finite / nonzero(scale()), functions)
    reference = nonzero(scale(fall=1))
    whole = largest(errors / reference, axis=1)
    of_derivatives = whole[1:] / nonzero(largest(derivatives / reference, axis=1))

    is_early = (abs(s) > _SHORT_RUN) & (abs(s) < np.pi)
    early = largest(is_early * errors, axis=1) / nonzero(largest(is_early * functions, axis=1))
    # A short run of a slow low-pass filter has no digits either, but nobody asks for them. So H
    # counts only if it still grows like t² at the end, and a derivative only if it is worse than H.
    # Over a decade of s, the gain of one integrator falls 10-fold, and that of two 100-fold.
    decade = np.searchsorted(abs(grid.points()), 10 * grid.abscissa)
    is_growing = gains[0] > 30 * gains[decade]
    is_worse = early[1:] > DERIVATIVE_ALLOWANCE * early[0]
    found = FitErrors(
        value=jnp.where(is_usable, whole[0], jnp.inf),
        derivative=largest(of_derivatives),
        early_value=is_growing * early[0],
        early_derivative=largest(is_worse * early[1:]),
    )
    return system, found, of_derivatives > DERIVATIVE_ALLOWANCE * grid.accuracy


def _zeros_of_w(grid: PoleGrid, system: LeastSquares, values: Samples, poles: Poles) -> Poles:
    """One step of vector fitting. A small penalty on e leaves an unneeded pole in its place."""
    s, weights = grid.samples(system.resonances), system.weights[:, None]
    weighted = weights * values[:, None]
    parts = [-weighted * pole_columns(s, poles, is_proper=True), weights * pole_columns(s, poles)]
    matrix, factors = normalised(real_rows(jnp.concatenate(parts, axis=1)))
    # The fixed poles' columns come first in Q, and are projected out. The second pass removes what
    # rounding left of them.
    fixed = system.q[:, : -2 * CLUSTER * grid.resonances]
    both = jnp.concatenate([matrix, real_rows(weighted)], axis=1)
    both = jnp.pad(both, ((0, len(fixed) - len(both)), (0, 0)))
    for _ in range(2):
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
