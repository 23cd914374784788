"""What every minimiser keeps track of, and the best of the descents from several starts.

The search is written once, for NumPy and JAX alike. Outside `jit` it runs in NumPy, so that it can
report its progress, and there is nothing to compile but the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._kernels.powers import nonzero
from ..._tracing.loops import iterate
from ..._tracing.pytrees import Node, where
from ..._tracing.sharding import vary_alike
from ..._tracing.values import array_module
from .objective import Objective, Point

# A runaway is a parameter that has diverged to where it has no effect: its column of the Jacobian
# has fallen below this share of its largest norm, and a change of its own size would move the model
# by less than this share of the noise.
_RUNAWAY = 1e-2

Count = Array | np.ndarray | int


class Descent(NamedTuple):
    """The state of a search from one start.

    Each step evaluates `trial`, which at first is the start, so the model is compiled only once.
    """

    point: Point  # the last accepted point
    trial: Array
    start: Array
    last_invalid: Array  # a nearby trial where the model was not finite; θ itself if there is none
    max_norms: Array  # the largest norm that each column of the Jacobian has had
    steps: Array
    converged: Array
    stopped: Array
    inner: PyTree  # the minimiser's own state

    @classmethod
    def begin(cls, objective: Objective, start: Array, inner: PyTree) -> "Descent":
        xp = array_module(start)
        return cls(
            point=objective.placeholder(start),
            trial=start,
            start=start,
            last_invalid=start,
            max_norms=0 * start,
            steps=xp.zeros((), int) - 1,  # Evaluating the start is no step.
            converged=xp.zeros((), bool),
            stopped=xp.zeros((), bool),
            inner=inner,
        )

    def after(self, candidate: Point, point: Point) -> "Descent":
        """The state once the trial has given `candidate`, and `point` is the accepted point.

        An invalid trial is forgotten when a step more than doubles the distance to it.
        """
        distance = abs((self.last_invalid - point.theta) * point.column_norms).sum()
        before = abs((self.last_invalid - self.point.theta) * point.column_norms).sum()
        near = where((distance <= 2 * before) & (before > 0), self.last_invalid, point.theta)
        last = where(candidate.is_finite, near, candidate.theta)
        norms = array_module(point).maximum(self.max_norms, point.column_norms)
        return self._replace(point=point, last_invalid=last, max_norms=norms, steps=self.steps + 1)

    @property
    def sizes(self) -> Array:
        """A typical magnitude of each parameter."""
        return array_module(self.start).maximum(abs(self.point.theta), nonzero(abs(self.start)))

    def reduction(self) -> Array:
        """The predicted reduction, without the parameters whose columns have all but vanished.

        Divided by its own norm, such a column would look as well resolved as any other. So it is
        divided by at least the norm at which the parameter would matter to the cost, or by the
        largest norm that it has had if that is less.
        """
        xp, point = array_module(self.start), self.point
        useful = xp.minimum(self.max_norms, point.cost**0.5 / self.sizes)
        return point.system.reduction(xp.maximum(point.column_norms, useful))

    def runaways(self, objective: Objective) -> Array:
        """Which parameters are runaways. None is on a bound, and an exact fit has none."""
        point, noise = self.point, (self.point.cost / objective.count) ** 0.5
        has_faded = point.column_norms < _RUNAWAY * self.max_norms
        is_idle = point.column_norms * self.sizes < _RUNAWAY * noise
        is_inside = (point.theta > objective.low) & (point.theta < objective.high)
        return has_faded & is_idle & is_inside & (point.misfit > objective.absolute_tol(point))


class Minimiser(Node):
    """A local method of minimisation."""

    variants = 1  # If one variant of the method fails on a start, the next is run.
    # The monitor is shown the state on the way. A fit outside `jit` sets one, to report progress.
    monitor: Callable[[Descent], None] = staticmethod(lambda state: None)

    def descend(self, objective: Objective, start: Array, variant: Count, limit: Count) -> Descent:
        """Search until it stops, or for `limit` steps."""
        raise NotImplementedError


class Ends(NamedTuple):
    """Where the search from each start ended."""

    theta: Array
    deviance: Array
    rms: Array
    converged: Array

    @classmethod
    def of(cls, objective: Objective, descent: Descent) -> "Ends":
        """One descent's end. Its misfit includes the absolute tolerance, so that exact fits tie."""
        point = descent.point
        deviance = objective.deviance(point.misfit + objective.absolute_tol(point), point.penalty)
        return cls(point.theta, deviance, objective.rms(point), descent.converged)

    def beats(self, old: "Ends") -> Array:
        """Whether this end is lower. A near tie goes to one that converged, and else to `old`."""
        return self.deviance - 1e-4 * self.converged < old.deviance - 1e-4 * old.converged - 1e-8


class _Multistart(NamedTuple):
    start: Array  # the index of the current start
    variant: Array
    spent: Array  # the steps that earlier variants took on this start
    best: Descent
    ends: Ends


def best_of(
    objective: Objective, starts: Array, limit: Count, method: Minimiser
) -> tuple[Descent, Ends]:
    """The lowest of the descents from each start. They run in turn, to bound the memory."""
    xp, count = array_module(starts), len(starts)

    def descend(state: _Multistart) -> _Multistart:
        index, variant, spent, best, ends = state
        new = method.descend(objective, starts[index], variant, limit - spent)
        end, spent = Ends.of(objective, new), spent + new.steps
        is_set = (np.arange(count) == index) & end.beats(ends)
        ends = jax.tree.map(lambda row, old: xp.where(is_set, row[..., None], old.T).T, end, ends)
        new = new._replace(steps=spent, inner=None)
        best = where(end.beats(Ends.of(objective, best)), new, best)
        # A search that failed, or ended with a runaway, is repeated by the method's next variant.
        can_retry = new.point.is_finite & (variant + 1 < method.variants) & (spent < limit)
        again = can_retry & (~new.converged | new.runaways(objective).any())
        variant, spent = (variant + 1) * again, (spent + 1) * again
        return _Multistart(index + ~again, variant=variant, spent=spent, best=best, ends=ends)

    zero, infinite = xp.zeros((), int), xp.full(count, np.inf, starts.dtype)
    ends = Ends(starts, deviance=infinite, rms=infinite, converged=xp.zeros(count, bool))
    best = Descent.begin(objective, starts[0], inner=None)
    first = vary_alike(_Multistart(start=zero, variant=zero, spent=zero, best=best, ends=ends))
    last = iterate(lambda state: state.start < count, descend, first)
    return last.best, last.ends
