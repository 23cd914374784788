"""Confidence intervals by profile likelihood (Bates and Watts, 1988, chapter 6).

Hold θₖ = t, and minimise the deviance over the other parameters. Let D(t) be its rise above the
best fit's. The interval is the set of t with D(t) ≤ threshold. For least squares that is

    threshold = z²                        if the variance is known: a χ² test,
    threshold = n·ln(1 + q²/(n - p))      if it is estimated: an F test,

where z and q are the normal and Student quantiles, for n observations and p parameters. Each end
is a root of the statistic √(D(t)/threshold) - 1, which is nearly linear in t.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ..._solvers.reporting import warn
from ..._tracing.waiting import waiting_for
from ..._types.inputs import as_scalar
from .model import prepare_model
from .objective import Objective, Point
from .trust_region import TrustRegion
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from .result import Fit

# An end is taken as open if it is not found within this many times the parameter's magnitude.
_MAX_DISTANCE = 1e6
# Each fit along a profile starts near its minimum, so it needs few steps.
_MAX_STEPS = 300
# An end is found to this share of its distance from the best value.
_TOL = 1e-4
# A value whose statistic is below this lies inside the interval, and is no end.
_INSIDE = -0.01
# The statistic is capped, since it is infinite where the model is invalid.
_MAX_STATISTIC = 10.0
# An end is sought at most this many times, each from a better local minimum than the last.
_MAX_RESTARTS = 5


@waiting_for("profiling the likelihood")
def find_intervals(fit: "Fit", level: float) -> np.ndarray:
    """The intervals of θ's entries, as a row of low ends and a row of high ones."""
    if not 0 < as_scalar("level", level) < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
    optimum, size = fit._found, fit._layout.size
    if not optimum.valid:
        return np.full((2, size), np.nan)
    model = prepare_model(fit._call.flat(fit._x, fit._form), size, beside=None)
    objective = jax.device_get(fit._objective)._replace(model=model)
    best, errors = objective.at(optimum.theta.astype(float)), optimum.uncertainty
    quantile, thresholds = _thresholds(objective, best, errors, float(level))
    stderr = np.where(errors.undetermined, np.inf, errors.covariance.diagonal() ** 0.5)
    ends = np.array(objective.within_bounds(best.theta + quantile * stderr * np.array([[-1], [1]])))
    if best.misfit <= objective.absolute_tol(best) and not objective.loss.is_absolute:
        return ends  # The profile of an exact fit is all rounding, so the linear interval stands.
    for k, name in enumerate(fit._layout.labels):
        # For a linear model, the profile's minimum moves as dθ/dt = covariance[k]/covariance[k, k].
        tangent, guess = np.nan_to_num(errors.covariance[k] / stderr[k] ** 2), quantile * stderr[k]
        for row, bounds in enumerate((objective.low, objective.high)):
            profile = _Profile(objective, best, k, thresholds[k], tangent)
            ends[row, k] = profile.end(2 * row - 1, guess, float(bounds[k]), optimum.start)
            profile.report(name)
    return ends


def _thresholds(
    objective: Objective, best: Point, uncertainty: Uncertainty, level: float
) -> tuple[float, np.ndarray]:
    """The half-width of a linear model's interval in standard errors, and each threshold."""
    import scipy.stats  # A top-level import would slow `import jaxfrac`.

    loss = objective.loss
    quantile = normal = scipy.stats.norm.ppf((1 + level) / 2)
    if not loss.has_known_spread:
        quantile = scipy.stats.t.ppf((1 + level) / 2, max(objective.count - len(best.theta), 1))
    curvature = loss.mean_curvature(best.model.residuals, objective.data.present)
    rise = quantile**2 * uncertainty.variance * curvature
    threshold = objective.deviance(best.misfit + rise) - objective.deviance(best.misfit)
    # A prior's variance is known, so the threshold moves to z² as far as the prior sets the error.
    sd = objective.priors.sd if objective.priors else np.inf
    of_prior = np.minimum(uncertainty.covariance.diagonal() / sd**2, 1)
    return quantile, threshold + of_prior * (normal**2 - threshold)


class _Profile:
    """The profile of one parameter, in one direction from its best value."""

    def __init__(
        self, objective: Objective, best: Point, index: int, threshold: float, tangent: Array
    ) -> None:
        self.objective, self.index, self.threshold = objective, index, threshold
        self.best_deviance = objective.total_deviance(best)
        # The last θ inside the interval, and dθ/dt there, predict where the next fit will end.
        self.inside, self.tangent = best.theta, tangent
        self.statistics = {float(best.theta[index]): -1.0}
        self.min_rise, self.converged = 0.0, True

    def statistic(self, value: float) -> float:
        """The statistic at t = value: -1 at the best value, and 0 at the interval's end."""
        if value not in self.statistics:
            distance = value - self.inside[self.index]
            point = self._refit(value, self.inside + self.tangent * distance, self.inside)
            self.statistics[value] = self._statistic_at(point)
            if self.statistics[value] < 0:
                self.inside, self.tangent = point.theta, (point.theta - self.inside) / distance
        return self.statistics[value]

    def _statistic_at(self, point: Point) -> float:
        rise = self.objective.total_deviance(point) - self.best_deviance
        self.min_rise = min(self.min_rise, rise)
        return min(max(rise / self.threshold, 0) ** 0.5 - 1, _MAX_STATISTIC)

    def _refit(self, value: float, *starts: Array) -> Point:
        """Fit with the parameter held at `value`, from each start in turn until one succeeds."""
        is_held = np.arange(len(self.inside)) == self.index
        low, high = np.where(is_held, value, np.stack([self.objective.low, self.objective.high]))
        held, found = self.objective._replace(low=low, high=high), []
        for start in starts:
            found.append(TrustRegion().descend(held, held.within_bounds(start), 0, _MAX_STEPS))
            if found[-1].converged and not found[-1].runaways(held).any():
                break
        lowest = min(found, key=lambda one: held.total_deviance(one.point))
        self.converged = bool(lowest.converged or lowest.steps < _MAX_STEPS)
        return lowest.point

    def end(self, direction: int, guess: float, bound: float, start: Array) -> float:
        """The interval's end, which is expected at about the distance `guess`.

        The profile may have followed a plateau or a local minimum. So each end is checked by a fit
        from the user's `start`, and the search goes on from that fit if it is better.
        """
        for _ in range(_MAX_RESTARTS):
            end, converged = self._crossing(direction, guess, bound), self.converged
            if end == bound or self._statistic_at(point := self._refit(end, start)) > _INSIDE:
                self.converged = converged
                break
            self.inside, self.tangent = point.theta, 0 * self.tangent
            self.statistics = {end: self._statistic_at(point)}
        return end

    def _crossing(self, direction: int, guess: float, bound: float) -> float:
        """Bracket the statistic's root by growing steps, and refine it; or else give the bound."""
        from scipy.optimize import brentq

        inner = origin = float(self.inside[self.index])
        size = max(abs(origin), guess if guess < np.inf else 0.0) or 1.0
        distance, growth = guess if 0 < guess < np.inf else size / 2, 2.0
        while True:
            outer = origin + direction * distance
            outer = float(bound if direction * (outer - bound) > 0 else outer)
            if (statistic := self.statistic(outer)) >= 0:
                break
            if outer == bound or distance > _MAX_DISTANCE * size:
                return bound
            # If the statistic is linear, a factor of 1/(1 + statistic) reaches its root. The step
            # goes 10% further, so as to bracket the root.
            inner, distance = outer, distance * min(1.1 / max(1 + statistic, 1e-3), growth)
            growth = min(1.5 * growth, 10)
        end = brentq(self.statistic, inner, outer, xtol=_TOL * abs(outer - origin), disp=False)
        # Where the model turns invalid, the statistic jumps over 0, and the data set no end.
        nearest = min((one for one in self.statistics.values() if one >= 0), default=np.inf)
        return bound if nearest == _MAX_STATISTIC and self.statistic(end) < _INSIDE else end

    def report(self, name: str) -> None:
        """Warn if the profile found a better minimum, or if its last fit ran out of steps."""
        if self.min_rise < -0.01 * self.threshold:
            warn(
                f"The profile of {name} fits better than this fit does, so its interval cannot be "
                "trusted. Fit again with more starts."
            )
        elif not self.converged:
            warn(
                f"A fit along the profile of {name} did not converge, so its interval may be too "
                "narrow. Hold the parameters that the data hardly determine, or give them priors."
            )
