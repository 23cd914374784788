"""The points where y is singular: listed breaks, doses, inner points, and their echoes."""

import itertools
import math

import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.shapes import AtPoints, Scalar
from ..._tracing.values import array_module
from ..method import by_precision
from .equation import Doses

# Each bounce smooths a kink by one order, and each echo costs a cell. Past these, the controller
# finds what is left more cheaply.
MAX_GENERATIONS = 12
_MAX_PROPAGATED_PER_SOURCE = 64
_MAX_PROPAGATED = 4096


def shortest_segment() -> float:
    """Breaks closer together than this count as one: a cell between them would have no width."""
    return by_precision(1e-13, 2e-6)


def max_generations(lags: int, points: int) -> int:
    """How many times the echoes of the start, and of so many more points, are followed."""
    budget = min(_MAX_PROPAGATED_PER_SOURCE, _MAX_PROPAGATED // (points + 1))
    generations = range(2, MAX_GENERATIONS + 1)
    return max([1, *(n for n in generations if math.comb(lags + n, n) - 1 <= budget)])


def singular_points(
    doses: Doses | None, listed: AtPoints, inner: AtPoints, lags: Float[Array, " lags"]
) -> AtPoints:
    """These points, and then each of them and the start plus any sum of the constant lags."""
    sources = [doses.positions if doses else np.zeros(0), listed, inner]
    points = array_module(sources).concatenate(sources)
    if not len(lags):
        return points
    generations = max_generations(len(lags), len(points))
    # Each generation chooses a lag, or 0 for none. The first choice is all 0, and is left out.
    _, *choices = itertools.combinations_with_replacement(range(len(lags) + 1), generations)
    multiples = np.array([np.bincount(choice, minlength=len(lags) + 1)[1:] for choice in choices])
    xp = array_module(points, lags)
    propagated = (multiples * lags).sum(axis=1)[:, None] + xp.append(0.0, points)
    return xp.append(points, propagated)


def segment_edges(points: AtPoints, end: Scalar) -> AtPoints:
    """0, the distinct points inside in order, then the end, as often as it takes."""
    xp = array_module(points, end)
    if len(points):
        points = xp.sort(points, stable=True)
        is_distinct = xp.diff(xp.append(0.0, points)) > shortest_segment()
        points = xp.sort(xp.where(is_distinct & (points < end - shortest_segment()), points, end))
    return xp.concatenate([np.zeros(1), points, end.reshape(1)])
