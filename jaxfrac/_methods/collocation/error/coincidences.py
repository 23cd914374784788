"""Discontinuities that coincide on one edge of the mesh, but move apart under differentiation.

The edge can move with only one of them. If another makes rhs jump by [f], and is displaced from the
edge by Δ, then z keeps its old value for Δ longer. So to first order z gains the impulse

    -Σ_k [f]_k·Δ_k·δ(x - edge).

The [f]_k are stored in this order: resets, switches, doses, and what each lag propagates. A switch
is a point in x at which rhs is not smooth, such as t in `x > t` (`posing/motion.py`). If rhs is
nonlinear, the jumps depend on the order in which the discontinuities take effect. The resets and
whatever stays in place act first, and then whatever moves, which gives a one-sided derivative.

The impulse is spread over a thin cell, of width `thin_width`, which starts on the edge. The
response to it is singular, so graded cells follow.

The speed of a point is the derivative of its position along a typical change in the parameters
(`error/sensitivity.py`). Points separate if their speeds differ. `error/edges.py` finds the speeds
and the [f]_k during the march, and `drivers/impulses.py` forms the impulse in the replay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ...._kernels.shapes import AtPoints, Flag, Index, Scalar
from ...._tracing.implicit import sparse_jvp
from ...posing.changes import Change, leaf_numbers, sized_change
from ...posing.equation import Equation
from ...posing.motion import breaks_from_causes, breaks_move, edges_move, switches_at
from ...posing.posed import Posed

# The most doses, and the most switches with distinct speeds, that are followed on one edge. More
# than that give a caveat.
_MAX_DOSES = 16
_MAX_SWITCHES = 4


def dose_count(equation: Equation) -> int:
    """How many consecutive doses are examined on one edge."""
    return min(len(equation.doses.positions), _MAX_DOSES) if equation.doses else 0


def switch_count(equation: Equation) -> int:
    """How many switches with distinct speeds are examined on one edge."""
    return min(len(jax.eval_shape(switches_at, equation, equation.start)), _MAX_SWITCHES)


def may_separate(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Whether an edge might hold a discontinuity that does not move with it. This is static."""
    equation, events = posed.equation, len(posed.events.rules.stops) if posed.events else 0
    has_others = events > 1 or equation.doses or equation.lags
    return edges_move(posed, varied) and bool(has_others or switch_count(equation))


class Motion(NamedTuple):
    """A typical change in the parameters, and the speeds that it gives the breaks and the doses."""

    change: Change
    breaks: AtPoints
    doses: AtPoints

    @classmethod
    def of(cls, posed: Posed, varied: tuple[int, ...]) -> "Motion | None":
        """The motion under a change in the `varied` leaves, or None if nothing can separate."""
        if not may_separate(posed, varied):
            return None
        numbered = leaf_numbers(posed)
        equation, when = numbered.equation, numbered.events and numbered.events.when
        causes = (equation.function, equation.start, equation.doses, equation.lags, when)
        change = sized_change(posed, varied, causes, numbered.listed, numbered.inner)
        # A number that both `when` and rhs close over is two leaves. They must change alike, so
        # that an event stays on the switch that it marks.
        in_when, in_rhs = jax.tree.leaves(when), jax.tree.leaves(equation.function)
        for place, same in posed.events.rules.shared if posed.events else ():
            if in_rhs[same] in change:
                change[in_when[place]] = change[in_rhs[same]]

        def positions(posed: Posed) -> tuple[AtPoints, AtPoints]:
            breaks = breaks_from_causes(posed) if breaks_move(posed, varied) else posed.breaks
            return breaks, posed.equation.doses.positions if posed.equation.doses else breaks[:0]

        return cls(change, *sparse_jvp(positions, posed, change)[1])


class Resets(NamedTuple):
    """The events on a cell's first edge, which ended the cell before."""

    fired: Bool[Array, " events"]
    amounts: Float[Array, "events entries"]  # the step in y of each
    speeds: Float[Array, " events"]
    leads: Flag  # whether the edge moves with an event, and not with a break
    speed: Scalar  # the edge's speed, if an event leads it
    lag: Index  # the lag that propagates an earlier discontinuity to this edge, or -1

    @classmethod
    def none(cls, events: int, entries: int) -> "Resets":
        """The record of an edge with no event."""
        speeds, no = jnp.zeros(events), jnp.zeros((), bool)
        amounts, fired = jnp.zeros((events, entries)), jnp.zeros(events, bool)
        return cls(fired, amounts, speeds, leads=no, speed=jnp.zeros(()), lag=jnp.int32(-1))


class Coincidence(NamedTuple):
    """The discontinuities on a cell's first edge."""

    # The index of the latest cell, up to this one, to start on a singular edge.
    singular_cell: Index
    is_thin: Flag  # whether they separate, so that this cell carries their impulse
    speed: Scalar  # of the edge
    jumps: Float[Array, "causes entries"]  # the [f]_k
    steps: Float[Array, "steps entries"]  # the step in y of each reset, and then of each dose
    doses: Int[Array, " doses"]  # the indices of the doses
    switches: Int[Array, " switches"]  # the indices of the switching functions
    sources: Int[Array, " lags"]  # for each lag, the cell that starts on its source
    lag: Index  # the lag whose source the edge moves with, or -1

    @classmethod
    def blank(cls, posed: Posed) -> "Coincidence":
        """The record of an edge with no discontinuity."""
        entries, lags = posed.counts.entries, posed.counts.lags
        doses, switches = dose_count(posed.equation), switch_count(posed.equation)
        steps = (len(posed.events.rules.stops) if posed.events else 0) + doses
        return cls(
            singular_cell=jnp.int32(0),
            is_thin=jnp.zeros((), bool),
            speed=jnp.zeros(()),
            jumps=jnp.zeros((switches + steps + lags * (steps + 1), entries)),
            steps=jnp.zeros((steps, entries)),
            doses=jnp.zeros(doses, jnp.int32),
            switches=jnp.zeros(switches, jnp.int32),
            sources=jnp.zeros(lags, jnp.int32),
            lag=jnp.int32(-1),
        )
