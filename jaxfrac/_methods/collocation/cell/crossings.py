"""Where the events' functions cross 0, on a solved cell's own polynomial.

A cell is cut and solved again until it ends just short of a crossing, so that none of its nodes
sees a switch of rhs from the far side. y is then nudged across, by far less than the tolerance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Scalar
from ...._tracing.implicit import call_with_finite_slopes, finite
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import where
from ...._tracing.sharding import vary_alike
from ...posing.events import Events
from ..mesh import is_narrowest, least_width
from .step import Step

PerEvent = Float[Array, "*points events"]
EventFlags = Bool[Array, " events"]

_PROBES = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2  # ten to a turn of what the nodes resolve
_NEWTON_STEPS = 3  # from a probe to the extremum beside it
_NEAR_END = 0.01  # of t; so far can the end move by Newton's method
_NUDGE = 3  # in slacks: a cell ends up to 2 short of the crossing


class Trace(NamedTuple):
    """The events' functions along one cell."""

    events: Events
    step: Step
    y: AtNodes

    @property
    def q(self) -> Scalar:
        return jnp.where(self.step.cell.is_mapped, self.step.kernel.q, 1.0)

    def position(self, t: Scalar) -> Scalar:
        return self.step.cell.start + self.step.cell.width * jnp.abs(t) ** self.q

    def x(self, position: Scalar) -> Scalar:
        return self.step.equation.start + self.step.equation.unit * position

    def y_at(self, t: Scalar | float) -> PerEntry:
        return self.y @ self.step.kernel.nodes.lagrange(t)

    def __call__(self, t: Array) -> PerEvent:
        def at(t: Scalar) -> PerEvent:
            return self.events.when(self.x(self.position(t)), self.y_at(t))

        return jnp.vectorize(at, signature="()->(e)")(t)


class Edge(NamedTuple):
    """The events' functions at a cell's end."""

    values: PerEvent
    rates: PerEvent  # per unit of position
    gradients: Float[Array, "events entries"]
    y_rate: PerEntry
    slack: PerEntry  # how far y may be off the crossing
    margins: PerEvent  # what that slack makes of each function
    blur: PerEvent  # and what the rounding of x does

    @classmethod
    def of(cls, trace: Trace, y_error: PerEntry) -> "Edge":
        cell, equation, nodes = trace.step.cell, trace.step.equation, trace.step.kernel.nodes
        end, y = cell.start + cell.width, trace.y[:, -1]
        y_rate = (trace.y - y[:, None]) @ nodes.euler()[-1] / (trace.q * cell.width)
        y_rate = jnp.where(is_narrowest(equation, cell), 0.0, y_rate)
        when = functools.partial(call_with_finite_slopes, trace.events.when)
        in_x, gradients = jax.jacrev(when, (0, 1))(trace.x(end), y)
        # rhs is called at an x a little inside the cell, where y is still that of its end.
        slack = y_error + jnp.abs(y_rate) * equation.resolution(end) * 2
        rates = equation.unit * in_x + gradients @ y_rate
        blur = jnp.abs(equation.unit * in_x) * equation.resolution(end)
        values = trace.events.when(trace.x(end), y)
        return cls(values, rates, gradients, y_rate, slack, jnp.abs(gradients) @ slack, blur)

    @property
    def dead_zone(self) -> PerEvent:
        """Nearer to 0 than this, a function is on neither side."""
        return (_NUDGE + 1) * self.margins + 2 * self.blur

    def nudge(self, fired: EventFlags, sides: PerEvent) -> PerEntry:
        """The change in y that takes these events from their sides to just across."""
        return -_NUDGE * self.slack * jnp.sign((fired * sides) @ jnp.sign(self.gradients))


class Crossing(NamedTuple):
    cut: Scalar  # where the cell should end instead, or infinity
    fired: EventFlags  # at its end
    first: Index  # the one whose function sets the time
    is_sudden: Flag  # a jump took it across, so it happens at the start of this narrowest cell
    sides: PerEvent  # just before the end: 1, -1, or 0 while that is not known
    sizes: PerEvent  # the largest of each function
    tails: PerEvent  # its top modes, which tell if the probes can follow it


def find_crossing(trace: Trace, edge: Edge, sides: PerEvent) -> Crossing:
    """The first on this cell, given the side that each function was on at its start."""
    cell = trace.step.cell
    equation = trace.step.equation
    directions = np.array(trace.events.rules.directions)
    nodes, t = trace.step.kernel.nodes, _with_extrema(trace)
    values, at_nodes = jnp.split(trace(jnp.append(t, nodes.t)), [len(t)])
    signs = jnp.concatenate(
        [sides[None], jnp.where(jnp.abs(values) > edge.dead_zone, jnp.sign(values), 0)]
    )
    latest = lax.cummax(jnp.where(signs != 0, np.arange(len(signs))[:, None], 0))
    all_sides = jnp.take_along_axis(signs, latest, axis=0)
    crosses = (all_sides[1:] * all_sides[:-1] < 0) & (directions * all_sides[1:] >= 0)
    probe, has_crossing = jnp.argmax(crosses.any(axis=1)), crosses.any()

    def has_arrived(t: Scalar) -> Flag:
        return jnp.any(crosses[probe] & (all_sides[probe] * trace(t) <= edge.margins))

    low = t[jnp.maximum(jnp.min(jnp.where(crosses[probe], latest[probe], probe)) - 1, 0)]
    inside = trace.position(_bisect(has_arrived, jnp.where(has_crossing, low, t[probe]), t[probe]))
    inside = jnp.maximum(inside, cell.start + least_width(equation, cell.start))
    is_sudden = has_crossing & is_narrowest(equation, cell)

    # With no crossing inside, one may be at the end, or a step of Newton's method away from it.
    sides = jnp.where(is_sudden, all_sides[probe], all_sides[-1])
    speeds, short = -sides * edge.rates, sides * edge.values - edge.margins
    approaches = (speeds > 0) & (directions * sides <= 0)
    arrived = approaches & (jnp.abs(short) <= 0.9 * edge.margins + edge.blur / 4)
    gaps = jnp.where(approaches, short / nonzero(speeds), jnp.inf)
    first, share = jnp.argmin(gaps), jnp.min(gaps) / (trace.q * cell.width)
    # Moving on, it stays short by the error of that step.
    moved = cell.start + cell.width + gaps[first] * (1 - 10 * jnp.maximum(share, 0))
    moved = jnp.where((jnp.abs(share) < _NEAR_END) & ~arrived[first], moved, jnp.inf)
    return Crossing(
        cut=jnp.where(is_sudden, jnp.inf, jnp.where(has_crossing, inside, moved)),
        fired=jnp.where(is_sudden, crosses[probe], arrived & arrived[first] & ~has_crossing),
        first=first,
        is_sudden=is_sudden,
        sides=sides,
        sizes=largest(values, axis=0),
        tails=largest(at_nodes.T @ nodes.tail(), axis=1),
    )


def _with_extrema(trace: Trace) -> Float[Array, " probes"]:
    """The probes, each moved to any extremum near it, where a function may cross and return."""
    half = np.gradient(_PROBES)[1:-1] / 2
    spread, inner = half / 16, _PROBES[1:-1]

    def improve(_: Index, t: Array) -> Array:
        before, here, after = trace(t + np.array([[-1], [0], [1]]) * spread)
        bends = before + after - 2 * here
        # Of several functions, the one whose extremum could be nearest to 0.
        nearest = jnp.argmax(jnp.abs(bends) / nonzero(jnp.abs(here)), axis=1, keepdims=True)
        shifts = jnp.take_along_axis(finite((before - after) / (2 * bends)), nearest, axis=1)[:, 0]
        return jnp.clip(t + spread * shifts, inner - half, inner + half)

    t = lax.fori_loop(0, _NEWTON_STEPS, improve, vary_alike(jnp.asarray(inner), trace.y))
    t = jnp.where(jnp.abs(t - inner) < 0.999 * half, t, inner)
    return jnp.concatenate([np.zeros(1), t, np.ones(1)])


def _bisect(has_arrived: Callable[[Scalar], Flag], low: Scalar, high: Scalar) -> Scalar:
    def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (bracket[0] + bracket[1]) / 2
        return where(has_arrived(middle), (bracket[0], middle), (middle, bracket[1]))

    eps = jnp.finfo(low.dtype).eps
    return while_loop(lambda bracket: bracket[1] - bracket[0] > eps, halve, (low, high))[0]
