"""Standard errors: plain, and corrected for autocorrelated residuals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.linalg import svd, triangularise
from ..._kernels.powers import nonzero
from ..._tracing.pytrees import where
from ..._tracing.values import array_module, is_traced
from .objective import Objective, Point, is_resolved
from .observations import Observations
from .series import Ordering


class Evidence(NamedTuple):
    """A linear least-squares problem with the same errors as the fit. All is whitened."""

    residuals: Array
    jacobian: Array
    with_priors: Array  # the Jacobian, and a row for each prior
    variance: Array  # s²
    is_known: bool  # and not estimated from the residuals

    @classmethod
    def of(cls, objective: Objective, residuals: Array, jacobian: Array) -> "Evidence":
        xp, loss, unknowns = array_module(residuals), objective.loss, jacobian.shape[1]
        residuals = loss.pseudo_residuals(residuals, objective.observations.present, unknowns)
        # A robust estimate's spread always comes from the residuals.
        is_known = loss.is_absolute and not loss.is_robust
        estimate = (residuals**2).sum() / xp.maximum(objective.total - unknowns, 1)
        variance = xp.ones_like(estimate) if is_known else estimate
        return cls(
            residuals, jacobian, objective.with_priors(jacobian, variance), variance, is_known
        )


class Curvature(NamedTuple):
    """JᵀJ at the optimum, for a Jacobian whose columns are divided by `scale`."""

    scale: Array
    inverse: Array  # the pseudo-inverse
    null: Array  # the projector on the directions that the data do not see

    @classmethod
    def of(cls, objective: Objective, point: Point) -> "Curvature":
        """A robust loss or a prior has weighted the point's triangle, so it is formed again."""
        if objective.loss.is_robust or objective.priors:
            matrix = Evidence.of(objective, point.residuals, point.jacobian).with_priors
            point = point._replace(r_factor=triangularise(matrix, matrix[:, 0])[0])
        scale = nonzero(point.column_norms)
        _, values, right = svd(point.r_factor / scale)
        seen = is_resolved(values)
        return cls(
            scale, right.T * (seen / nonzero(values * seen) ** 2) @ right, right.T * ~seen @ right
        )

    def inverse_at(self, jacobian: Array) -> Array:
        """(JᵀJ)⁺ in the user's units. A Neumann series about its value supplies the derivatives."""
        inverse = self.inverse
        if is_traced(jacobian):
            gram = jacobian.T @ jacobian / self.scale / self.scale[:, None]
            change = self.inverse @ (gram - lax.stop_gradient(gram))
            for _ in range(3):
                inverse = self.inverse - change @ inverse
        return inverse / self.scale / self.scale[:, None]


class Uncertainty(NamedTuple):
    """Both covariances are finite: they leave out what is `undetermined`."""

    covariance: Array
    corrected: Array
    undetermined: Array
    autocorrelation: Array
    is_autocorrelated: Array
    inflation: Array  # of each variance, by the other parameters
    variance: Array  # of a whitened observation
    places: Array  # how many the observations have in their series: fewer if some share an x


def assess(curvature: Curvature, evidence: Evidence, observations: Observations) -> Uncertainty:
    """s²·(JᵀJ)⁻¹, and s²·(JᵀJ)⁻¹·JᵀΣJ·(JᵀJ)⁻¹ with Σ = ρ^|i - j|."""
    residuals, jacobian, with_priors, variance, is_known = evidence
    xp, unknowns, count = array_module(residuals), jacobian.shape[1], observations.present.sum()
    inverse = curvature.inverse_at(with_priors)
    sequence, lag_one = _most_correlated(observations, residuals)
    rows, length = sequence.arrange(jacobian), xp.maximum(sequence.length, 2)

    # Fitting absorbs slow noise, which biases both ρ and the variance downward.
    rho = lag_one + (unknowns * (1 + lag_one) + 2 * lag_one) / length
    cross = rows.T @ _lagged(rows, xp.clip(rho, 0, 1 - 2 / length) * sequence.follows)
    correction = inverse @ (cross + cross.T)  # (JᵀJ)⁻¹ · Jᵀ(Σ - I)J
    freedom = xp.maximum(count - unknowns, 1)
    unbiasing = 1.0 if is_known else freedom / xp.maximum(freedom - correction.trace(), 1)
    return Uncertainty(
        covariance=variance * inverse,
        corrected=unbiasing * variance * (inverse + correction @ inverse),
        undetermined=(curvature.null.diagonal() > 1e-8) | ((count <= unknowns) & (not is_known)),
        autocorrelation=lag_one,
        is_autocorrelated=lag_one > xp.maximum(2.5 / length**0.5, 0.1),
        inflation=curvature.inverse.diagonal(),
        variance=variance,
        places=sequence.length,
    )


def _most_correlated(observations: Observations, residuals: Array) -> tuple["_Sequence", Array]:
    """Of the ways to order the observations; and its lag-1 autocorrelation."""
    sequences = [_Sequence.of(one, observations.present) for one in observations.series]
    best, *others = ((one, one.lag_one(residuals)) for one in sequences)
    for other in others:
        # A few merged observations may look correlated by chance.
        scores = [lag_one - 2 / nonzero(one.length) ** 0.5 for one, lag_one in (other, best)]
        best = where(scores[0] > scores[1], other, best)
    return best


class _Sequence(NamedTuple):
    """The present observations, series after series and by rising x, then zeros.

    Observations of a series that share an x are merged, so that the order of the input cannot matter.
    """

    place: Array  # of each observation
    weight: Array  # of each observation in its place
    follows: Array  # whether each place continues the series of the one before
    length: Array

    @classmethod
    def of(cls, order: Ordering, present: Array) -> "_Sequence":
        xp, position = array_module(order, present), order.position
        series = xp.where(present, order.number, len(present))
        ranking = xp.lexsort((position, series))
        series = series[ranking]
        position = position[ranking]
        present = present[ranking]
        continues = xp.append(False, series[1:] == series[:-1])
        is_new = present & ~(continues & xp.append(False, position[1:] == position[:-1]))
        place = (is_new.cumsum() - 1).clip(0)
        members, follows = (_sum_into(place, one * 1.0) for one in (present, is_new & continues))
        original = ranking.argsort()
        return cls(
            place[original],
            (present / nonzero(members)[place] ** 0.5)[original],
            follows,
            is_new.sum(),
        )

    def arrange(self, rows: Array) -> Array:
        return _sum_into(self.place, rows * self.weight[:, None])

    def lag_one(self, residuals: Array) -> Array:
        noise = self.arrange(residuals[:, None])[:, 0]
        earlier, later = noise[:-1] * self.follows[1:], noise[1:] * self.follows[1:]
        norms = nonzero((earlier**2).sum()) ** 0.5 * nonzero((later**2).sum()) ** 0.5
        return (earlier * later).sum() / norms


def _sum_into(places: Array, rows: Array) -> Array:
    if is_traced((places, rows)):
        return jnp.zeros_like(rows).at[places].add(rows)
    sums = np.zeros_like(rows)
    np.add.at(sums, places, rows)
    return sums  # type: ignore[return-value]


def _lagged(rows: Array, links: Array) -> Array:
    """lagged[i] = links[i]·(lagged[i - 1] + rows[i - 1])."""
    if is_traced((rows, links)):

        def advance(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return row[1] * total + row[0], row[1] * total

        return lax.scan(advance, 0 * rows[0], (rows, links))[1]
    # In NumPy the reach is doubled at each pass, until the links have died out.
    lagged = links[:, None] * np.roll(rows, 1, axis=0)
    decays = np.array(links)
    reach = 1
    while reach < len(rows) and decays.max() > 1e-17:
        lagged[reach:] += decays[reach:, None] * lagged[:-reach]
        decays[reach:] *= decays[:-reach].copy()
        reach *= 2
    return lagged
