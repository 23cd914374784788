"""A problem's events, as two functions of the real vector.

Event k fires where g_k(x, y) crosses 0, and then adds the step reset_k(x, y) - y to y. Events that
fire together act in the order of the user's list.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._kernels.shapes import PerEntry, Scalar
from ..._tracing.programs import Program
from ..._tracing.values import is_traced, working_dtype
from ..._types.functions import trace
from ..._types.problems import Problem
from ..._types.structure import Structure
from .functions import trace_in_x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class EventRules:
    """The static options of the events, with one item for each event."""

    directions: tuple[int, ...]
    stops: tuple[bool, ...]
    max_counts: tuple[int, ...]
    resets: tuple[bool, ...]  # whether the event has a reset
    # For each traced number that both `when` and rhs close over: its index among the constants of
    # `when`, and among those of rhs. The two leaves are one parameter, and must change alike.
    shared: tuple[tuple[int, int], ...]


class Events(NamedTuple):
    """The traced functions of all the events."""

    rules: EventRules
    when: Program  # (x, y) -> g, with one number for each event
    resets: Program  # (x, y, fired) -> the steps in y; all four have a row for each event

    def amounts(self, x: Scalar, y: PerEntry, fired: Array) -> Float[Array, "events entries"]:
        """The step in y of each event, when those that have `fired` do so at the same x and y."""
        return self.resets(jnp.full(len(fired), x), jnp.tile(y, (len(fired), 1)), fired)


def pose_events(problem: Problem, structure: Structure, rhs: Program) -> Events | None:
    """Trace the problem's events, if it has any."""
    if not (events := problem.events):
        return None

    def when(x: Scalar, y: PerEntry) -> Array:
        return jnp.array([one._when_at(x, structure.unflatten(y)) for one in events], y.dtype)

    def resets(x: Array, y: Array, fired: Array) -> Array:
        """The steps in y. Each reset acts on the y that the earlier ones have left."""
        amounts, total = [], jnp.zeros_like(y[0])
        for k, event in enumerate(events):
            before = y[k] + total
            after = event._reset_at(x[k], structure.unflatten(before), structure)
            amounts.append(jnp.where(fired[k], after - before, 0.0))
            total += amounts[-1]
        return jnp.stack(amounts)

    ys = np.zeros((len(events), structure.size), working_dtype())
    fired = np.zeros(len(events), bool)
    functions = trace_in_x("when", when, problem, ys[0])
    in_rhs = {id(one): k for k, one in enumerate(rhs.constants) if is_traced(one)}
    in_when = map(id, functions.constants)
    shared = tuple((k, in_rhs[key]) for k, key in enumerate(in_when) if key in in_rhs)
    options = [(one.direction, one.stop, one.max_count, one.reset is not None) for one in events]
    directions, stops, max_counts, has_resets = zip(*options, strict=True)
    rules = EventRules(directions, stops, max_counts, resets=has_resets, shared=shared)
    steps = trace("reset", resets, ys[:, 0], ys, fired, beside=problem._beside)
    return Events(rules, functions, steps)
