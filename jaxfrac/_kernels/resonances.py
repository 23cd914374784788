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
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing.implicit import finite
from .._tracing.loops import while_loop
from .._tracing.pytrees import zeros_like
from .fit_errors import Family, FitErrors, assess_fit
from .linalg import LU, eigenvalues, thin_qr
from .poles import CLUSTER, PoleGrid, Poles, Samples
from .powers import largest, nonzero, uneven
from .rational import LeastSquares, normalised, pole_columns, real_rows
from .shapes import Flag, Index

# Each round takes new samples near the resonances, and then moves those several times.
_ROUNDS, _MOVES_PER_ROUND = 4, 4


class PoleSearch(NamedTuple):
    rounds: Index
    system: LeastSquares
    errors: FitErrors
    zeros: Poles  # of the last w: the trial poles, before any unstable one is reflected
    is_running: Flag


def find_resonances(grid: PoleGrid, family: Family) -> PoleSearch:
    """The last round of the search, for θ = 0. Nothing here may carry derivatives."""
    is_significant, count = ~family.is_rounding_error(grid)[:, None], len(family.theta)
    assess = functools.partial(assess_fit, grid, family)

    def run_round(search: PoleSearch) -> PoleSearch:
        resonances = _usable(grid, search.zeros)
        s = grid.samples(resonances)
        values, derivatives = family.values(s), is_significant * family.derivatives(s)
        system, errors, is_missed = assess(resonances, values, derivatives)
        # Once H itself fits, a generic combination of the missed derivatives is added to it, so
        # that the search finds their poles too.
        first, is_fitted = derivatives[:count], errors.value <= grid.accuracy
        sizes = nonzero(largest(system.weights * first, axis=1))
        target = finite(values) + (is_fitted * is_missed * uneven(count) / sizes) @ first
        is_done = is_fitted & ~is_missed.any()
        is_running = ~is_done & (errors.value < jnp.inf) & (search.rounds < _ROUNDS)

        def move(_: Array, poles: Poles) -> Poles:
            return _zeros_of_w(grid, system, target, _usable(grid, poles))

        zeros = lax.fori_loop(0, is_running * _MOVES_PER_ROUND, move, search.zeros)
        return PoleSearch(search.rounds + 1, system, errors, zeros, is_running)

    guesses = jnp.asarray(grid.first_guesses())
    s = grid.samples(guesses)
    blank = jax.eval_shape(assess, guesses, s, is_significant * s)
    system, errors, _ = zeros_like(blank)
    start = PoleSearch(jnp.int32(0), system, errors, guesses, jnp.ones((), bool))
    return while_loop(lambda search: search.is_running, run_round, start, family.values(s))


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
