"""Confidence intervals by profile likelihood (Bates and Watts, 1988, chapter 6).

One parameter is held away from its best value, and the others are fitted again. The interval ends
where that fit is worse than the best by what an F test allows; a χ² test if the scatter is known.
"""

from typing import Any

import numpy as np

from ..._solvers.reporting import warn
from .objective import Objective, Point
from .optimum import Optimum
from .trust_region import TrustRegion

_FARTHEST = 1e6  # times a parameter's size. An end that is not found by then counts as open.
_MAX_STEPS = 300  # for each fit along a profile, which starts near its minimum
_PRECISION = 1e-4  # of an end's distance from the best value
_INSIDE = 0.01  # An excess this far below 0 is no end.
_MAX_VALLEYS = 5


def find_intervals(
    objective: Objective, optimum: Optimum, level: float, labels: list[str]
) -> np.ndarray:
    """The low ends, and the high ones."""
    best, uncertainty = objective.at(optimum.theta), optimum.uncertainty
    quantile, thresholds = _thresholds(objective, best, optimum, level)
    errors = np.where(uncertainty.undetermined, np.inf, uncertainty.covariance.diagonal() ** 0.5)
    linear = best.theta + quantile * errors * np.array([[-1], [1]])
    ends = np.array(objective.within_bounds(linear))
    if best.misfit <= objective.rounding(best) and not objective.loss.is_absolute:
        return ends  # An exact fit's profile is all rounding.
    for k, name in enumerate(labels):
        tangent = uncertainty.covariance[k] / errors[k] ** 2
        for row, bounds in enumerate((objective.low, objective.high)):
            profile = _Profile(objective, best, k, thresholds[k], np.nan_to_num(tangent))
            ends[row, k] = profile.end(
                2 * row - 1, quantile * errors[k], float(bounds[k]), np.asarray(optimum.start)
            )
            profile.report(name)
    return ends


def _thresholds(objective: Objective, best: Point, optimum: Optimum, level: float) -> Any:
    """How many standard errors that is for a linear model, and how far the deviance may rise."""
    import scipy.stats  # Here, to keep `import jaxfrac` quick.

    loss, uncertainty = objective.loss, optimum.uncertainty
    quantile = normal = scipy.stats.norm.ppf((1 + level) / 2)
    if loss.is_robust or not loss.is_absolute:
        quantile = scipy.stats.t.ppf((1 + level) / 2, max(objective.total - len(best.theta), 1))
    sharpness = loss.mean_curvature(best.residuals, objective.observations.present)
    rise = quantile**2 * uncertainty.variance * sharpness
    threshold = objective.deviance(best.misfit + rise) - objective.deviance(best.misfit)
    # Student's widening is for a scatter that is estimated. A prior's is not.
    sd = objective.priors.sd if objective.priors else np.inf
    of_prior = np.minimum(uncertainty.covariance.diagonal() / sd**2, 1)
    return quantile, threshold + of_prior * (normal**2 - threshold)


class _Profile:
    """To one side of one parameter."""

    def __init__(
        self, objective: Objective, best: Point, index: int, threshold: float, tangent: np.ndarray
    ) -> None:
        self.objective, self.index, self.threshold = objective, index, threshold
        self.least = objective.deviance(best.misfit, best.penalty)
        self.inside, self.tangent = np.asarray(best.theta), tangent  # where to start the next fit
        self.statistics = {float(best.theta[index]): -1.0}
        self.lowest, self.converged = 0.0, True

    def statistic(self, value: float) -> float:
        """About linear in the value: -1 at the best one, and 0 at the interval's end."""
        if value not in self.statistics:
            heading = self.inside + self.tangent * (value - self.inside[self.index])
            point = self._refit(value, heading, self.inside)
            self.statistics[value] = self._statistic_at(point)
            if self.statistics[value] < 0:
                self.tangent = (point.theta - self.inside) / (value - self.inside[self.index])
                self.inside = np.asarray(point.theta)
        return self.statistics[value]

    def _statistic_at(self, point: Point) -> float:
        rise = float(self.objective.deviance(point.misfit, point.penalty) - self.least)
        self.lowest = min(self.lowest, rise)
        return min(max(rise / self.threshold, 0) ** 0.5 - 1, 10.0)

    def _refit(self, value: float, *starts: np.ndarray) -> Point:
        """From the first start; failing that, from the next."""
        is_held = np.arange(len(self.inside)) == self.index
        bounds: Any = self.objective.low, self.objective.high
        low, high = np.where(is_held, value, bounds)
        held, found = self.objective._replace(low=low, high=high), []
        for start in starts:
            found.append(
                TrustRegion().descend(held, np.clip(start, low, high), 0, _MAX_STEPS, None)
            )
            if found[-1].converged and not found[-1].runaways(held).any():
                break
        lowest = min(found, key=lambda one: held.deviance(one.point.misfit, one.point.penalty))
        self.converged = bool(lowest.converged or lowest.steps < _MAX_STEPS)
        return lowest.point

    def end(self, direction: int, guess: float, bound: float, start: np.ndarray) -> float:
        """The profile may have kept to a plateau or a side valley. A fit from `start` tells."""
        for _ in range(_MAX_VALLEYS):
            end, converged = self._crossing(direction, guess, bound), self.converged
            if end == bound or self._statistic_at(point := self._refit(end, start)) > -_INSIDE:
                self.converged = converged
                break
            self.inside, self.tangent = np.asarray(point.theta), 0 * self.tangent
            self.statistics = {end: self._statistic_at(point)}
        return end

    def _crossing(self, direction: int, guess: float, bound: float) -> float:
        """Where the excess crosses 0, or else the bound."""
        from scipy.optimize import brentq

        inner = origin = float(self.inside[self.index])
        size = max(abs(origin), guess if guess < np.inf else 0.0) or 1.0
        distance, growth = guess if 0 < guess < np.inf else size / 2, 2.0
        while True:
            outer = origin + direction * distance
            outer = float(bound if direction * (outer - bound) > 0 else outer)
            if (statistic := self.statistic(outer)) >= 0:
                break
            if outer == bound or distance > _FARTHEST * size:
                return bound
            inner, distance = outer, distance * min(1.1 / max(1 + statistic, 1e-3), growth)
            growth = min(1.5 * growth, 10)
        end = brentq(
            self.statistic, inner, outer, xtol=_PRECISION * abs(outer - origin), disp=False
        )
        # At a wall past which the model is invalid, the excess jumps over 0.
        nearest = min((one for one in self.statistics.values() if one >= 0), default=np.inf)
        return bound if nearest == 10 and self.statistic(end) < -_INSIDE else end

    def report(self, name: str) -> None:
        if self.lowest < -0.01 * self.threshold:
            warn(
                f"The profile of {name} fits better than this fit does, so its interval cannot be "
                "trusted. Fit again with more starts."
            )
        elif not self.converged:
            warn(
                f"A fit along the profile of {name} did not converge, so its interval may be too "
                "narrow. Hold the parameters that the data hardly determine, or give them priors."
            )
