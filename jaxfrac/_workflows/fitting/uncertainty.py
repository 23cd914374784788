"""The covariance of the fitted parameters: plain, and corrected for autocorrelated noise.

Take the whitened Jacobian J and residuals r at the optimum, for n observations and p parameters.
A is J with a row for each prior, and C is the pseudo-inverse of AᵀA. For independent noise

    covariance = s²·C,    s² = ‖r‖²/(n - p), or 1 if the variance is known.

`series.py` divides the observations into series. AR(1) noise has the correlations Σᵢⱼ = ρ^|i - j|
within each, and its covariance is the sandwich

    corrected = u·s²·(C + C·Jᵀ(Σ - I)J·C),    u = (n - p)/(n - p - trace(C·Jᵀ(Σ - I)J)).

A fit absorbs slow noise, which biases both s² and the residuals' lag-1 autocorrelation ρ₁ downward.
The factor u undoes the first bias, and is 1 if the variance is known. The second is undone by
ρ = ρ₁ + (p·(1 + ρ₁) + 2ρ₁)/m, where m is the total length of the series. With a robust loss, r
stands for Huber's pseudo-residuals.
"""

from typing import NamedTuple

from jax import Array

from ..._kernels.linalg import svd, triangularise
from ..._kernels.powers import nonzero
from ..._tracing.implicit import moving_part
from ..._tracing.pytrees import where
from ..._tracing.values import array_module, is_traced
from .backends import discounted_sums, sum_into
from .objective import Objective, Point, is_resolved
from .observations import Observations
from .series import Ordering


def safe_sqrt(squares: Array) -> Array:
    """The square root, with a finite derivative at 0."""
    return (squares > 0) * nonzero(squares) ** 0.5


def _noise(objective: Objective, residuals: Array) -> tuple[Array, Array]:
    """r and s², from the whitened residuals."""
    xp, loss, unknowns = array_module(residuals), objective.loss, len(objective.low)
    residuals = loss.pseudo_residuals(residuals, objective.data.present, unknowns)
    estimate = (residuals**2).sum() / xp.maximum(objective.count - unknowns, 1)
    return residuals, xp.ones_like(estimate) if loss.has_known_spread else estimate


class Curvature(NamedTuple):
    """AᵀA at the optimum, with A's columns divided by their norms, `scale`."""

    scale: Array
    inverse: Array  # the pseudo-inverse
    null: Array  # the projector on the directions that the data do not determine

    @classmethod
    def of(cls, objective: Objective, point: Point) -> "Curvature":
        """The search's R is reused, unless a robust loss or a prior has weighted it otherwise."""
        r_factor = point.system.r_factor
        if objective.loss.is_robust or objective.priors:
            _, variance = _noise(objective, point.model.residuals)
            matrix = objective.with_priors(point.model.jacobian, variance)
            r_factor, _ = triangularise(matrix, matrix[:, 0])
        scale = nonzero((r_factor**2).sum(axis=0) ** 0.5)
        _, values, right = svd(r_factor / scale)
        seen = is_resolved(values)
        inverse = right.T * (seen / nonzero(values * seen) ** 2) @ right
        return cls(scale, inverse, null=right.T * ~seen @ right)

    def inverse_at(self, matrix: Array) -> Array:
        """C in the user's units, with its derivatives in A = `matrix`.

        Let Δ be the change in AᵀA, which is 0 but has derivatives. The Neumann series
        C - CΔC + CΔCΔC - CΔCΔCΔC is exact up to the third derivative.
        """
        inverse = self.inverse
        if is_traced(matrix):
            gram = matrix.T @ matrix / self.scale / self.scale[:, None]
            change = self.inverse @ moving_part(gram)
            for _ in range(3):
                inverse = self.inverse - change @ inverse
        return inverse / self.scale / self.scale[:, None]


class Uncertainty(NamedTuple):
    """Both covariances are finite: they leave out what is `undetermined`."""

    covariance: Array
    corrected: Array
    undetermined: Array
    autocorrelation: Array  # ρ₁
    is_autocorrelated: Array
    inflation: Array  # each parameter's variance inflation factor
    variance: Array  # s²
    places: Array  # the total length of the series: below n if some observations share an x


def assess(objective: Objective, curvature: Curvature, r: Array, jacobian: Array) -> Uncertainty:
    """Both covariances, from the whitened residuals and Jacobian at the optimum."""
    xp, unknowns, count = array_module(r), jacobian.shape[1], objective.data.present.sum()
    is_known = objective.loss.has_known_spread
    r, variance = _noise(objective, r)
    inverse = curvature.inverse_at(objective.with_priors(jacobian, variance))
    sequence, lag_one = _most_correlated(objective.data, r)
    rows, length = sequence.arrange(jacobian), xp.maximum(sequence.length, 2)
    rho = lag_one + (unknowns * (1 + lag_one) + 2 * lag_one) / length
    # `lower` is JᵀLJ, where L is the part of Σ below its diagonal.
    lower = rows.T @ discounted_sums(rows, xp.clip(rho, 0, 1 - 2 / length) * sequence.follows)
    correction = inverse @ (lower + lower.T)  # C·Jᵀ(Σ - I)J
    freedom = xp.maximum(count - unknowns, 1)
    unbiasing = 1.0 if is_known else freedom / xp.maximum(freedom - correction.trace(), 1)
    return Uncertainty(
        covariance=variance * inverse,
        corrected=unbiasing * variance * (inverse + correction @ inverse),
        undetermined=(curvature.null.diagonal() > 1e-8) | ((count <= unknowns) & (not is_known)),
        autocorrelation=lag_one,
        # For independent noise, ρ₁ has a standard error of 1/√m.
        is_autocorrelated=lag_one > xp.maximum(2.5 / length**0.5, 0.1),
        inflation=curvature.inverse.diagonal(),
        variance=variance,
        places=sequence.length,
    )


def _most_correlated(data: Observations, residuals: Array) -> tuple["_Sequence", Array]:
    """The ordering of the observations in which the residuals are most correlated, and its ρ₁."""
    sequences = [_Sequence.of(one, data.present) for one in data.orderings]
    best, *others = ((one, one.lag_one(residuals)) for one in sequences)
    for other in others:
        # A short sequence may look correlated by chance, so two standard errors are subtracted.
        scores = [lag_one - 2 / nonzero(one.length) ** 0.5 for one, lag_one in (other, best)]
        best = where(scores[0] > scores[1], other, best)
    return best


class _Sequence(NamedTuple):
    """A place for each present observation: series after series, and by rising x within each.

    The k observations of a series that share an x share a place, as their sum divided by √k. So the
    order of the input cannot matter. The places past `length` hold zeros.
    """

    place: Array  # each observation's index in the sequence
    weight: Array  # each observation's weight in its place: 1/√k, or 0 if it is missing
    follows: Array  # whether each place continues the series of the one before
    length: Array

    @classmethod
    def of(cls, order: Ordering, present: Array) -> "_Sequence":
        xp = array_module(order, present)
        series = xp.where(present, order.series, len(present))
        ranking = xp.lexsort((order.position, series))
        series, position, present = series[ranking], order.position[ranking], present[ranking]
        continues = xp.append(False, series[1:] == series[:-1])
        is_new = present & ~(continues & xp.append(False, position[1:] == position[:-1]))
        place = (is_new.cumsum() - 1).clip(0)
        members, follows = (sum_into(place, one * 1.0) for one in (present, is_new & continues))
        weight, original = present / nonzero(members)[place] ** 0.5, ranking.argsort()
        return cls(place[original], weight[original], follows, length=is_new.sum())

    def arrange(self, rows: Array) -> Array:
        """From a row for each observation to a row for each place."""
        return sum_into(self.place, rows * self.weight[:, None])

    def lag_one(self, residuals: Array) -> Array:
        """ρ₁, the correlation between neighbouring places of the same series."""
        noise = self.arrange(residuals[:, None])[:, 0]
        earlier, later = noise[:-1] * self.follows[1:], noise[1:] * self.follows[1:]
        norms = nonzero((earlier**2).sum()) ** 0.5 * nonzero((later**2).sum()) ** 0.5
        return (earlier * later).sum() / norms
