"""What every way downhill keeps track of, and the best of several descents.

All of the search is written once, for NumPy and JAX alike. Outside `jit` it runs in NumPy, so that
it can report its progress, and there is nothing to compile but the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from ..._kernels.powers import nonzero
from ..._tracing.loops import iterate
from ..._tracing.pytrees import store, where
from ..._tracing.sharding import vary_alike
from ..._tracing.values import array_module, is_traced
from .objective import Objective, Point

# A parameter has run off if it has kept under this share of its effect, and a change of its own
# size would now move the model by under this share of the noise.
_LOST = 1e-2


class Descent(NamedTuple):
    """The state of a search. It tries `trial` next, the start included: the model has one call."""

    point: Point
    trial: Array
    start: Array
    last_invalid: (
        Array  # the last trial where the model was not finite, or the point if none was near
    )
    max_norms: Array  # the greatest effect that each parameter has had
    steps: Array
    converged: Array
    stopped: Array
    inner: Any

    @classmethod
    def begin(cls, objective: Objective, start: Array, inner: Any) -> "Descent":
        xp = array_module(start)
        no, steps = xp.zeros((), bool), xp.zeros((), int) - 1
        return cls(objective.nowhere(start), start, start, start, 0 * start, steps, no, no, inner)

    def after(self, candidate: Point, point: Point) -> "Descent":
        """One step on, at `point`. A wall counts while the search stays about as near to it."""
        distance, last = (
            abs((self.last_invalid - one.theta) * point.column_norms).sum()
            for one in (point, self.point)
        )
        last_invalid = where((distance <= 2 * last) & (last > 0), self.last_invalid, point.theta)
        return self._replace(
            point=point,
            last_invalid=where(candidate.is_finite, last_invalid, candidate.theta),
            max_norms=array_module(point).maximum(self.max_norms, point.column_norms),
            steps=self.steps + 1,
        )

    @property
    def sizes(self) -> Array:
        return array_module(self.start).maximum(abs(self.point.theta), nonzero(abs(self.start)))

    def reduction(self) -> Array:
        """That of `Point`, less what a parameter promises that has lost all its effect."""
        xp, point = array_module(self.start), self.point
        useful = xp.minimum(self.max_norms, point.cost**0.5 / self.sizes)
        return point.reduction(xp.maximum(point.column_norms, useful))

    def runaways(self, objective: Objective) -> Array:
        """The parameters that have gone to where they hardly move the model."""
        point, noise = self.point, (self.point.cost / objective.total) ** 0.5
        has_faded = point.column_norms < _LOST * self.max_norms
        is_idle = point.column_norms * self.sizes < _LOST * noise
        is_inside = (point.theta > objective.low) & (point.theta < objective.high)
        return has_faded & is_idle & is_inside & (point.misfit > objective.rounding(point))


Monitor = Callable[[Descent], None]


class Minimiser(Protocol):
    """A way downhill."""

    @property
    def variants(self) -> int:
        """How many ways it has to go about one start. It turns to the next if one fails."""

    def descend(
        self,
        objective: Objective,
        start: Array,
        variant: Any,
        max_steps: Any,
        monitor: Monitor | None,
    ) -> Descent:
        """To the end, with no `inner` left. Outside `jit`, `monitor` sees it on the way."""


class Ends(NamedTuple):
    """Where the search from each start ended."""

    theta: Array
    deviance: Array
    rms: Array
    converged: Array


class _Multistart(NamedTuple):
    start: Any
    variant: Any
    spent: Any  # steps, on this start
    best: Descent
    ends: Ends


def best_of(
    objective: Objective, starts: Array, max_steps: Any, search: Minimiser, monitor: Monitor | None
) -> tuple[Descent, Ends]:
    """The lowest of the descents from each start. They run in turn, to bound the memory."""
    xp = array_module(starts)

    def end_of(descent: Descent) -> Ends:
        point = descent.point
        deviance = objective.deviance(point.misfit + objective.rounding(point), point.penalty)
        return Ends(point.theta, deviance, objective.rms(point.values), descent.converged)

    def is_lower(new: Ends, old: Ends) -> Array:
        """Between two that are as good as level, the one that converged; else the first."""
        return new.deviance - 1e-4 * new.converged < old.deviance - 1e-4 * old.converged - 1e-8

    def descend(state: _Multistart) -> _Multistart:
        start, variant, spent, best, ends = state
        new = search.descend(objective, starts[start], variant, max_steps - spent, monitor)
        spent = spent + new.steps
        end, earlier = end_of(new), jax.tree.map(lambda leaf: leaf[start], ends)
        ends = _with_row(ends, start, where(is_lower(end, earlier), end, earlier))
        best = where(is_lower(end, end_of(best)), new._replace(steps=spent), best)
        has_failed = ~new.converged | new.runaways(objective).any()
        again = (
            has_failed & new.point.is_finite & (variant + 1 < search.variants) & (spent < max_steps)
        )
        return _Multistart(start + ~again, (variant + 1) * again, (spent + 1) * again, best, ends)

    zero, nothing = np.zeros((), int), xp.full(len(starts), np.inf, starts.dtype)
    ends = Ends(starts, nothing, nothing, nothing < 0)
    first = vary_alike(
        _Multistart(zero, zero, zero, Descent.begin(objective, starts[0], None), ends)
    )
    last = iterate(lambda state: state.start < len(starts), descend, first)
    return last.best, last.ends


def _with_row(ends: Ends, index: Any, row: Ends) -> Ends:
    if is_traced(ends):
        return store(ends, index, row)
    ends = jax.tree.map(np.array, ends)
    for column, value in zip(ends, row, strict=True):
        column[index] = value
    return ends
