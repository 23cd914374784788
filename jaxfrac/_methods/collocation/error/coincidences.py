"""Discontinuities that coincide on one edge of the mesh, but move at different speeds.

The edge moves with one of them. If another makes rhs jump by A, and is displaced from the edge by
Δ, then z keeps its old value for Δ longer. So to first order z gains the impulse

    -Σ_k A_k·Δ_k·δ(x - edge).

The sum is over resets, switches of rhs, doses, and what each lag carries forward, in that order.
Each A_k is taken with the earlier ones in effect, which gives the derivative from one side. The
impulse is spread over one thin cell. Its response is singular, so graded cells follow.

Speeds are compared under one typical change in the numbers that are being differentiated. This
module finds the A_k during the march; `drivers/impulses.py` forms the impulse.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtPoints, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.implicit import call_at_node, finite, sparse_jvp
from ...._tracing.loops import cond
from ...method import by_precision
from ...posing.equation import Equation, Points
from ...posing.motion import (
    breaks_from_causes,
    breaks_move,
    coincidence_distance,
    count_switches,
    edges_move,
    leaf_numbers,
    switches_at,
    switches_near,
)
from ...posing.posed import Posed
from ..mesh import Cell, Mesh, thin_width
from .jumps import least_jump
from .variation import Change, changed, sized_change

AtPoint = Float[Array, "terms entries"]

_MOST_DOSES = 16  # that can coincide
_MOST_SWITCHES = 4  # likewise, not counting those that move together


class Motion(NamedTuple):
    """A typical change in the numbers that are being differentiated, and the breaks' speeds."""

    change: Change
    speeds: AtPoints

    @classmethod
    def of(cls, posed: Posed, varied: tuple[int, ...]) -> "Motion | None":
        if not may_part(posed, varied):
            return None
        numbered = leaf_numbers(posed)
        equation = numbered.equation
        causes = (equation.function, equation.start, equation.doses, equation.lags)
        others = (numbered.listed, numbered.inner, numbered.events and numbered.events.when)
        change = sized_change(posed, set(jax.tree.leaves((causes, others))) & set(varied))
        for own, in_rhs in posed.events.rules.shared if posed.events else ():
            assert numbered.events
            if (k := equation.function.constants[in_rhs]) in change:
                change[numbered.events.when.constants[own]] = change[k]
        if not breaks_move(posed, varied):
            return cls(change, jnp.zeros_like(posed.breaks))
        return cls(change, sparse_jvp(breaks_from_causes, posed, change)[1])


def may_part(posed: Posed, varied: tuple[int, ...]) -> bool:
    """Whether an edge can hold a discontinuity that does not move with it."""
    equation, has_events = posed.equation, bool(posed.events and posed.events.rules.stops[1:])
    return edges_move(posed, varied) and bool(
        has_events or equation.doses or equation.lags or count_switches(equation)
    )


def differ(speeds: Array, speed: Array) -> Array:
    """By more than rounding."""
    eps = jnp.finfo(speed.dtype).eps
    return jnp.abs(speeds - speed) > eps**0.6 * (jnp.abs(speeds) + jnp.abs(speed)) + 100 * eps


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
        amounts = jnp.zeros((events, entries))
        return cls(jnp.zeros(events, bool), amounts, speeds, no, jnp.zeros(()), jnp.int32(-1))


class Coincidence(NamedTuple):
    """What lies on a cell's first edge."""

    is_thin: Flag  # its discontinuities part, so this cell carries their impulse
    speed: Scalar  # of the edge
    jumps: Float[Array, "causes entries"]  # the A_k
    steps: Float[Array, "steps entries"]  # of y, by each reset and then by each dose
    switches: Int[Array, " switches"]  # the number of each one's switching function
    first_dose: Index
    sources: Int[Array, " lags"]  # the cell that each lag looks back on

    @classmethod
    def blank(cls, posed: Posed) -> "Coincidence":
        equation, (entries, lags) = posed.equation, (posed.counts.entries, posed.counts.lags)
        switches = min(count_switches(equation), _MOST_SWITCHES)
        steps = (len(posed.events.rules.stops) if posed.events else 0) + dose_count(equation)
        return cls(
            is_thin=jnp.zeros((), bool),
            speed=jnp.zeros(()),
            jumps=jnp.zeros((switches + steps + lags * (steps + 1), entries)),
            steps=jnp.zeros((steps, entries)),
            switches=jnp.zeros(switches, jnp.int32),
            first_dose=jnp.int32(0),
            sources=jnp.zeros(lags, jnp.int32),
        )


def dose_count(equation: Equation) -> int:
    """How many consecutive doses are looked at on one edge."""
    return min(len(equation.doses.positions), _MOST_DOSES) if equation.doses else 0


class _Group(NamedTuple):
    """Discontinuities of one kind."""

    are_here: Bool[Array, " causes"]
    speeds: Float[Array, " causes"]
    has_more: Flag | bool = False  # than are listed here

    def parts_from(self, speed: Scalar) -> Flag:
        return jnp.any(self.are_here & differ(self.speeds, speed))


class Edge(NamedTuple):
    """The first edge of a cell, where y is singular."""

    posed: Posed
    motion: Motion
    mesh: Mesh  # of the cells before it
    cell: Cell
    resets: Resets
    earlier: Coincidence  # of each of those cells

    @property
    def bounds(self) -> tuple[Scalar, Scalar]:
        """Of what lies on this edge, and not on the break before or after it."""
        breaks, (start, _, _, segment) = self.mesh.breaks, self.cell
        reach = coincidence_distance(self.posed.equation)
        before = segment - (start == breaks[segment])
        low = jnp.where(before < 0, -jnp.inf, (breaks[before] + start) / 2)
        high = (start + breaks[segment + 1]) / 2
        return jnp.maximum(start - reach, low), jnp.minimum(start + reach, high)

    def _doses(self) -> tuple[_Group, Index, Float[Array, "doses entries"]]:
        """With the number of the first, and the amounts."""
        doses, (low, high) = self.posed.equation.doses, self.bounds
        if doses is None:
            nothing = jnp.zeros((0, self.posed.counts.entries))
            return _Group(jnp.zeros(0, bool), jnp.zeros(0)), jnp.int32(0), nothing
        first, last = jnp.searchsorted(doses.positions, jnp.stack([low, high])).astype(jnp.int32)
        numbers = first + np.arange(dose_count(self.posed.equation))
        leaf = leaf_numbers(self.posed).equation.doses.positions  # type: ignore[union-attr]
        speeds = self.motion.change.get(leaf, jnp.zeros_like(doses.positions))[numbers]
        group = _Group(numbers < last, speeds, last > numbers[-1] + 1)
        return group, first, jnp.where(group.are_here[:, None], doses.amounts[numbers], 0.0)

    def _switches(self) -> tuple[_Group, Int[Array, " switches"]]:
        """One for each distinct speed, from the slowest; with the numbers of their functions."""
        equation = self.posed.equation
        count = min(count_switches(equation), _MOST_SWITCHES)
        if not count:
            return _Group(jnp.zeros(0, bool), jnp.zeros(0)), jnp.zeros(0, jnp.int32)
        remaining, beside = switches_near(equation, self.cell.start, *self.bounds)
        slopes = jax.jvp(functools.partial(switches_at, equation), (beside,), (1 + 0 * beside,))[1]
        drifts = sparse_jvp(
            lambda posed: switches_at(posed.equation, beside), self.posed, self.motion.change
        )[1]
        speeds, numbers, are_here = finite(-drifts / slopes), [], []
        for _ in range(count):
            numbers.append(jnp.argmin(jnp.where(remaining, speeds, jnp.inf)).astype(jnp.int32))
            are_here.append(remaining.any())
            remaining &= differ(speeds, speeds[numbers[-1]])
        chosen = jnp.stack(numbers)
        return _Group(jnp.stack(are_here), speeds[chosen], remaining.any()), chosen

    def _lags(self) -> tuple[_Group, Int[Array, " lags"]]:
        """Those that look back on an earlier singular edge; with the cell that starts there."""
        if self.posed.equation.lags is None:
            return _Group(jnp.zeros(0, bool), jnp.zeros(0)), jnp.zeros(0, jnp.int32)
        start, (low, high) = self.cell.start, self.bounds
        of_position = functools.partial(looked_back, self.posed.equation)
        back, slopes = jax.jvp(of_position, (start,), (jnp.ones_like(start),))
        drifts = sparse_jvp(
            lambda posed: looked_back(posed.equation, start), self.posed, self.motion.change
        )[1]
        sources = self.mesh.locate(back + (high - start))
        cells = self.mesh.cell(sources)
        gaps = cells.start - back
        are_here = (start > 0) & cells.is_mapped & (gaps > low - start) & (gaps < high - start)
        return _Group(are_here, finite((self.earlier.speed[sources] - drifts) / slopes)), sources

    def _speed(self, lags: _Group) -> Scalar:
        resets, start, segment = self.resets, self.cell.start, self.cell.segment
        speed = jnp.where(start == self.mesh.breaks[segment], self.motion.speeds[segment], 0.0)
        if len(lags.speeds):
            speed = jnp.where(resets.lag >= 0, lags.speeds[resets.lag], speed)
        return jnp.where(resets.leads, resets.speed, speed)

    def parts(self) -> Flag:
        """Whether any dose, switch or lag here does not move with the edge."""
        groups = self._doses()[0], self._switches()[0], self._lags()[0]
        return jnp.stack([one.parts_from(self._speed(groups[-1])) for one in groups]).any()

    def examine(self, before: AtPoint, u: Terms) -> "Finding":
        """From the terms just `before` the edge, and those at the cell's nodes."""
        (doses, first_dose, amounts), (lags, sources) = self._doses(), self._lags()
        (switches, numbers), resets, speed = self._switches(), self.resets, self._speed(lags)
        inherits = lags.are_here & self.earlier.is_thin[sources]
        steps_part = _Group(resets.fired, resets.speeds).parts_from(speed) | doses.parts_from(speed)
        is_thin = steps_part | switches.parts_from(speed) | lags.parts_from(speed) | inherits.any()

        steps = jnp.concatenate([resets.amounts, amounts])
        delayed = jnp.where(inherits[:, None, None], self.earlier.steps[sources], 0.0)
        jumps, checks = self._jumps(before, u, steps, delayed, switches, lags.are_here)
        # A jump that no switching function explains is taken to follow a break that the user has
        # listed for it, or an event. Beside anything else its speed is unknown.
        is_unexplained = checks.in_history | checks.in_x & ~switches.are_here.any()
        low, high = self.bounds
        has_inner = jnp.any((self.posed.inner > low) & (self.posed.inner < high))
        has_others = doses.are_here.any() | lags.are_here.any() | has_inner
        return Finding(
            Coincidence(is_thin, speed, jumps, steps, numbers, first_dose, sources),
            has_moving_jump=is_unexplained & has_others & (is_thin | (speed != 0)),
            is_in_doubt=is_thin & (checks.is_curved | doses.has_more | switches.has_more),
            is_explained=~is_unexplained | (speed != 0),
            steps_part=steps_part,
        )

    def _jumps(
        self,
        before: AtPoint,
        u: Terms,
        steps: Float[Array, "steps entries"],
        delayed: Float[Array, "lags steps entries"],
        switches: _Group,
        lags_here: Bool[Array, " lags"],
    ) -> tuple[Float[Array, "causes entries"], "_Checks"]:
        """The A_k, if the cell is thin. A power that starts on the edge counts up to its end."""
        equation, terms, start = self.posed.equation, self.posed.counts.terms, self.cell.start
        events, count, rows = len(self.resets.fired), len(switches.speeds), np.eye(len(before))
        rises = u[terms:, :, -1] - before[terms:] - delayed.sum(axis=1)
        in_lags = jnp.concatenate([delayed, jnp.where(lags_here[:, None], rises, 0)[:, None]], 1)
        in_y = rows[0, :, None] * steps[:, None]
        in_lags = rows[terms:, None, :, None] * in_lags[:, :, None]
        changes = [in_y[:events], jnp.zeros((count, *before.shape)), in_y[events:]]
        changes = [0 * before[None], *changes, in_lags.reshape(-1, *before.shape)]
        states = before + jnp.cumsum(jnp.concatenate(changes), axis=0)

        # The typical change pulls the switches apart, so that rhs can be sampled between them.
        left, end = start - equation.resolution(jnp.ones(())), start + thin_width(equation)
        has_next = switches.are_here[1:]
        shares = 2 * coincidence_distance(equation) / jnp.diff(switches.speeds)
        between = start + shares * (switches.speeds[1:] + switches.speeds[:-1]) / 2
        later = len(states) - 1 - events - len(between)
        positions = [jnp.full(1 + events, left), jnp.where(has_next, between, end)]
        positions.append(jnp.full(later, end))
        if not count:  # Then nothing steps from one side of the edge to the other.
            positions[0] = jnp.full(1 + events, end)
        shares = jnp.pad(jnp.where(has_next, shares, 0.0), (1 + events, later))

        # Further samples: either side of the edge, and along y's own rise over the cell.
        halfway = (states[-1] + u[..., -1]) / 2
        extra = jnp.stack([states[events], states[events], halfway, u[..., -1]])
        positions.append(jnp.stack([left, 2 * start - left, end, end]))
        values = jax.vmap(self._rhs)(
            jnp.pad(shares, (0, 4)), jnp.concatenate(positions), jnp.concatenate([states, extra])
        )
        values, (on_left, on_right, middle, last) = values[:-4], values[-4:]
        jumps, size = finite(jnp.diff(values, axis=0)), largest(finite(values), axis=0)
        if count:
            is_switch = (np.arange(len(jumps)) >= events) & (np.arange(len(jumps)) < events + count)
            jumps = jnp.where(is_switch[:, None] & ~switches.are_here.any(), 0.0, jumps)
        curvature = jnp.abs(values[-1] - 2 * middle + last)
        gaps, sizes = jnp.abs(u[terms:, :, 0] - before[terms:]), largest(u[terms:], axis=-1)
        checks = _Checks(
            in_x=(start > 0) & jnp.any(jnp.abs(on_right - on_left) > least_jump() * size),
            in_history=jnp.any(~lags_here[:, None] & (gaps > least_jump() * nonzero(sizes))),
            is_curved=jnp.any(
                curvature > by_precision(1e-6, 1e-3) * (largest(jumps, axis=0) + size / 1e3)
            ),
        )
        return jumps, checks

    def _rhs(self, share: Scalar, position: Scalar, u: AtPoint) -> PerEntry:
        equation = changed(self.posed, self.motion.change, share).equation
        return equation.rhs_at(Points(position, equation.start + equation.unit * position), u)


class _Checks(NamedTuple):
    in_x: Flag  # rhs jumps on the edge, for fixed terms
    in_history: Flag  # a past value does, where no earlier edge lies
    is_curved: Flag  # y moves so far over the thin cell that the impulse's response is not linear


class Finding(NamedTuple):
    coincidence: Coincidence
    has_moving_jump: Flag  # whose speed is unknown
    is_in_doubt: Flag  # the impulse does not stand for all that happens here
    is_explained: Flag  # any jump in x here is accounted for
    steps_part: Flag  # a dose or a reset does not move with the edge


def find_coincidence(edge: Edge, before: AtPoint, u: Terms) -> Finding:
    """`edge.examine`, if a break, an event or a lag has put the edge there."""
    cell, resets, no = edge.cell, edge.resets, jnp.zeros((), bool)
    is_listed = cell.start == edge.mesh.breaks[cell.segment]
    blank = Coincidence.blank(edge.posed)._replace(speed=jnp.where(resets.leads, resets.speed, 0.0))
    return cond(
        cell.is_mapped & (is_listed | resets.fired.any() | (resets.lag >= 0)),
        lambda: edge.examine(before, u),
        Finding(blank, has_moving_jump=no, is_in_doubt=no, is_explained=~no, steps_part=no),
    )


def terms_before(equation: Equation, cell: Cell, points: Points, u: Terms) -> AtPoint:
    """Just before a mapped cell, if only doses make the terms jump there."""
    sides = jnp.stack([cell.start - coincidence_distance(equation), points.position[0]])
    return (
        u[..., 0].at[0].add(-jnp.diff(equation.dosed(sides))[:, 0]) if equation.doses else u[..., 0]
    )


def looked_back(equation: Equation, position: Scalar) -> Float[Array, " lags"]:
    """The position that each lag reads."""
    x = equation.start + equation.unit * position
    return position - call_at_node(equation.lags, x) / equation.unit
