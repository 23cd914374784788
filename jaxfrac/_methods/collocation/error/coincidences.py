"""Discontinuities that coincide on one edge of the mesh, but move at different speeds.

The edge moves with one of them. If another makes rhs jump by A, and is displaced from the edge by
Δ, then z keeps its old value for Δ longer. So to first order z gains the impulse

    -Σ_k A_k·Δ_k·δ(x - edge).

The A_k are stored as those of resets, switches of rhs, doses, and what each lag carries forward.
They take effect one by one: first the resets and whatever stays, and then whatever moves. That
gives the derivative from one side. The impulse is spread over one thin cell. Its response is
singular, so graded cells follow.

Whether any does move off the edge is found under one typical change in the numbers that are being
differentiated. `edges.py` finds the A_k during the march; `drivers/impulses.py` forms the impulse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ...._kernels.shapes import AtPoints, Flag, Index, Scalar
from ...._tracing.implicit import sparse_jvp
from ...posing.equation import Equation
from ...posing.motion import breaks_from_causes, breaks_move, edges_move, leaf_numbers, switches_at
from ...posing.posed import Posed
from .sensitivity import Change, sized_change

_MAX_DOSES = 16  # that can coincide
_MAX_SWITCHES = 4  # likewise, where those that move together count as one


def dose_count(equation: Equation) -> int:
    """How many consecutive doses are looked at on one edge."""
    return min(len(equation.doses.positions), _MAX_DOSES) if equation.doses else 0


def switch_count(equation: Equation) -> int:
    return min(len(jax.eval_shape(switches_at, equation, equation.start)), _MAX_SWITCHES)


def may_separate(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Whether an edge can hold a discontinuity that does not move with it."""
    equation, events = posed.equation, len(posed.events.rules.stops) if posed.events else 0
    has_others = events > 1 or equation.doses or equation.lags
    return edges_move(posed, varied) and bool(has_others or switch_count(equation))


class Motion(NamedTuple):
    """A typical change in the numbers that are being differentiated, and the speeds it gives."""

    change: Change
    breaks: AtPoints
    doses: AtPoints

    @classmethod
    def of(cls, posed: Posed, varied: tuple[int, ...]) -> "Motion | None":
        if not may_separate(posed, varied):
            return None
        numbered = leaf_numbers(posed)
        equation, when = numbered.equation, numbered.events and numbered.events.when
        causes = (equation.function, equation.start, equation.doses, equation.lags, when)
        change = sized_change(posed, varied, causes, numbered.listed, numbered.inner)
        # A number changes alike wherever it stands, so an event stays on the switch that it marks.
        in_when, in_rhs = jax.tree.leaves(when), jax.tree.leaves(equation.function)
        for place, same in posed.events.rules.shared if posed.events else ():
            if in_rhs[same] in change:
                change[in_when[place]] = change[in_rhs[same]]

        def positions(posed: Posed) -> tuple[AtPoints, AtPoints]:
            breaks = breaks_from_causes(posed) if breaks_move(posed, varied) else posed.breaks
            return breaks, posed.equation.doses.positions if posed.equation.doses else breaks[:0]

        return cls(change, *sparse_jvp(positions, posed, change)[1])


class Resets(NamedTuple):
    """The events that ended the cell before."""

    fired: Bool[Array, " events"]
    amounts: Float[Array, "events entries"]
    speeds: Float[Array, " events"]
    leads: Flag  # an event sets the edge's position, and a break does not
    speed: Scalar  # that of the edge, if so
    lag: Index  # the one that carries an earlier event to this edge, or -1

    @classmethod
    def none(cls, events: int, entries: int) -> "Resets":
        speeds, no = jnp.zeros(events), jnp.zeros((), bool)
        amounts, fired = jnp.zeros((events, entries)), jnp.zeros(events, bool)
        return cls(fired, amounts, speeds, leads=no, speed=jnp.zeros(()), lag=jnp.int32(-1))


class Coincidence(NamedTuple):
    """What lies on a cell's first edge."""

    singular_cell: Index  # this cell, or the last one to start on a singular edge
    is_thin: Flag  # its discontinuities separate, so this cell carries their impulse
    speed: Scalar  # of the edge
    jumps: Float[Array, "causes entries"]  # the A_k
    steps: Float[Array, "steps entries"]  # of y, by each reset and then by each dose
    doses: Int[Array, " doses"]  # the number of each
    switches: Int[Array, " switches"]  # that of each one's switching function
    sources: Int[Array, " lags"]  # the cell that each lag looks back on
    lag: Index  # the one whose source the edge follows, or -1

    @classmethod
    def blank(cls, posed: Posed) -> "Coincidence":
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
