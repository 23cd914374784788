"""Breaks: the points at which y is known in advance to be singular.

Their sources are the start, the doses, the breaks that the user lists, and the inner points of
conditions. Constant lags τ_j propagate the discontinuity at a source p to

    p + Σ_j n_j·τ_j,    n_j = 0, 1, 2, ...

The generation of such a point is Σ_j n_j. Each generation passes through one more integral I^γ, so
y is smoother there by the order γ.
"""

import itertools
import math

import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.shapes import AtPoints, Scalar
from ..._tracing.values import array_module
from ..method import by_precision
from .equation import Doses

# Each propagated discontinuity costs a cell. Beyond these limits on the generations, on the points
# from one source, and on all the points, the controller finds the rest more cheaply.
MAX_GENERATIONS = 12
_MAX_PROPAGATED_PER_SOURCE = 64
_MAX_PROPAGATED = 4096


def shortest_segment() -> float:
    """The distance below which two breaks count as one, since no cell would fit between them."""
    return by_precision(1e-13, 2e-6)


def max_generations(lags: int, points: int) -> int:
    """How many generations are followed from the start and from so many further `points`.

    One source has C(lags + n, n) - 1 discontinuities in its first n generations. The first
    generation is followed whatever it costs.
    """
    budget = min(_MAX_PROPAGATED_PER_SOURCE, _MAX_PROPAGATED // (points + 1))
    generations = range(2, MAX_GENERATIONS + 1)
    return max([1, *(n for n in generations if math.comb(lags + n, n) - 1 <= budget)])


def singular_points(
    doses: Doses | None, listed: AtPoints, inner: AtPoints, lags: Float[Array, " lags"]
) -> AtPoints:
    """The doses, `listed` breaks and `inner` points; then what the constant `lags` propagate.

    The points are not sorted, and may repeat or lie beyond the end.
    """
    sources = [doses.positions if doses else np.zeros(0), listed, inner]
    points = array_module(sources).concatenate(sources)
    if not len(lags):
        return points
    generations = max_generations(len(lags), len(points))
    # A choice holds one lag's number for each generation, or 0 for none, so its counts are the n_j.
    # The first choice is all 0, which is the source itself, and is left out.
    _, *choices = itertools.combinations_with_replacement(range(len(lags) + 1), generations)
    multiples = np.array([np.bincount(choice, minlength=len(lags) + 1)[1:] for choice in choices])
    xp = array_module(points, lags)
    propagated = (multiples * lags).sum(axis=1)[:, None] + xp.append(0.0, points)
    return xp.append(points, propagated)


def segment_edges(points: AtPoints, end: Scalar) -> AtPoints:
    """0, the distinct interior points in order, and the end.

    The shape cannot depend on traced values, so each point that is dropped becomes a spare copy of
    the end.
    """
    xp = array_module(points, end)
    if len(points):
        points = xp.sort(points, stable=True)
        is_distinct = xp.diff(xp.append(0.0, points)) > shortest_segment()
        points = xp.sort(xp.where(is_distinct & (points < end - shortest_segment()), points, end))
    return xp.concatenate([np.zeros(1), points, end.reshape(1)])
