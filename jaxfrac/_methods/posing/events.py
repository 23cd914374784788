"""A problem's events, as two functions of the real vector."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.shapes import PerEntry, Scalar
from ..._tracing.programs import Program
from ..._tracing.values import working_dtype
from ..._types.problems import Problem
from ..._types.structure import Structure
from .functions import trace_in_x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rules:
    directions: tuple[int, ...]
    stops: tuple[bool, ...]
    max_counts: tuple[int, ...]


class Events(NamedTuple):
    rules: Rules
    when: Program  # (x, y) -> one number for each
    reset: Program  # (x, y, which have fired) -> y. Those that fire together act in their order.


def pose_events(problem: Problem, structure: Structure) -> Events | None:
    if not (events := problem.events):
        return None

    def when(x: Scalar, y: PerEntry) -> Array:
        return jnp.array([one._when_at(x, structure.unflatten(y)) for one in events], y.dtype)

    def reset(x: Scalar, y: PerEntry, fired: Array) -> PerEntry:
        for k, event in enumerate(events):
            y = jnp.where(fired[k], event._reset_at(x, structure.unflatten(y), structure), y)
        return y

    y, fired = np.zeros(structure.size, working_dtype()), np.zeros(len(events), bool)
    rules = Rules(*zip(*((one.direction, one.stop, one.max_count) for one in events), strict=True))
    return Events(
        rules, trace_in_x("when", when, problem, y), trace_in_x("reset", reset, problem, y, fired)
    )
