"""Finding the discontinuities on one edge of the mesh, their speeds, and the jumps [f]_k of rhs.

`error/coincidences.py` says what these are for. Let the parameters change by s times the typical
change. A dose's speed is the derivative of its position in s. The other speeds are

    -(∂φ/∂s) / (∂φ/∂x)               at a root of the switching function φ,
    (dp/ds + ∂lag/∂s) / (1 - lag′)   where x - lag(x) is an earlier singular edge p.

The discontinuities are then applied one at a time, to the terms u just before the edge. With u_k
and x_k the terms and a position after the first k of them,

    [f]_k = rhs(x_k, u_k) - rhs(x_(k-1), u_(k-1)).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtPoints, Flag, Index, PerEntry, PerOrder, Scalar, Terms
from ...._tracing.implicit import finite, sparse_jvp
from ...._tracing.loops import cond
from ...._tracing.pytrees import take
from ...method import by_precision
from ...posing.breaks import shortest_segment
from ...posing.equation import Equation, Points
from ...posing.motion import coincidence_distance, minus_lags, switches_at, switches_near
from ...posing.posed import Posed
from ..mesh import Cell, Mesh, thin_width
from .caveats import Caveat
from .coincidences import Coincidence, Motion, Resets, dose_count, switch_count
from .jumps import min_jump
from .sensitivity import changed

TermsAtPoint = Float[Array, "terms entries"]
Steps = Float[Array, "*lags steps entries"]
Changes = Float[Array, "causes terms entries"]
"""The change in the terms as each discontinuity takes effect."""


class _Discontinuities(NamedTuple):
    """The discontinuities of one kind: doses, switches, or those that the lags propagate."""

    are_here: Bool[Array, " causes"]  # which of these candidates lie on the edge
    speeds: Float[Array, " causes"]
    numbers: Int[Array, " causes"]  # indices of doses, switching functions or source cells
    has_more: Flag | bool = False  # whether more lie on the edge than these arrays hold
    sign: Scalar | float = 1.0  # -1 if the speeds are those of the opposite change
    gaps: Float[Array, " causes"] | float = 0.0  # each lag's source less (edge - lag)

    @classmethod
    def empty(cls) -> "_Discontinuities":
        return cls(jnp.zeros(0, bool), jnp.zeros(0), jnp.zeros(0, jnp.int32))

    def separates_from(self, speed: Scalar) -> Flag:
        """Whether any that lies on the edge moves at another speed than this."""
        return jnp.any(self.are_here & _differ(self.sign * self.speeds, speed))


def _differ(speeds: Array, speed: Array) -> Array:
    """Whether the speeds differ by more than their rounding errors could explain."""
    eps = jnp.finfo(speed.dtype).eps
    return jnp.abs(speeds - speed) > eps**0.6 * (jnp.abs(speeds) + jnp.abs(speed)) + 100 * eps


class Finding(NamedTuple):
    """The result of examining one edge."""

    coincidence: Coincidence
    caveats: Index
    # The position of the last edge whose jumps in x the derivatives follow, or -infinity.
    # `error/jumps.py` must not report those jumps.
    followed_at: Scalar
    steps_separate: Flag  # whether a dose or a reset does not move with the edge


class Edge(NamedTuple):
    """The first edge of a cell, with all that is needed to examine it."""

    posed: Posed
    motion: Motion
    mesh: Mesh  # the cells that were accepted before this one
    cell: Cell
    resets: Resets
    earlier: Coincidence  # with a row for each of those cells

    def find(self, before: TermsAtPoint, u: Terms, sizes: PerEntry, order: PerOrder) -> Finding:
        """Examine the edge, if it is a break, an event or a propagated discontinuity.

        `before` holds the terms just before the edge, `u` those at the cell's nodes, and `sizes`
        the largest |y| so far.
        """
        cell, resets, mesh, no = self.cell, self.resets, self.mesh, jnp.zeros((), bool)
        last = self.earlier.singular_cell[jnp.maximum(mesh.count - 1, 0)]
        is_apart = cell.start - mesh.cells.start[last] > shortest_segment()
        nothing = Coincidence.blank(self.posed)._replace(
            singular_cell=jnp.where(cell.is_mapped & is_apart, mesh.count, last),
            speed=jnp.where(resets.leads, resets.speed, 0.0),
        )
        is_carried = self.earlier.lag[last] >= 0
        followed_at = jnp.where(is_carried, mesh.cells.start[last], mesh.breaks[cell.segment])
        is_listed = cell.start == mesh.breaks[cell.segment]
        return cond(
            cell.is_mapped & (is_listed | resets.fired.any() | (resets.lag >= 0)),
            lambda: self._examine(before, u, jnp.maximum(sizes, largest(u[0], axis=-1)), order),
            Finding(nothing, caveats=jnp.int32(0), followed_at=followed_at, steps_separate=no),
        )

    def separates(self) -> Flag:
        """Whether any dose, switch or propagated discontinuity here does not move with the edge."""
        groups = self._doses(), self._switches(), self._lags()
        return jnp.stack([one.separates_from(self._speed(groups[-1])) for one in groups]).any()

    @property
    def _bounds(self) -> tuple[Scalar, Scalar]:
        """The range of positions that lie on this edge. It ends halfway to any other break."""
        breaks, (start, _, _, segment) = self.mesh.breaks, self.cell
        radius = coincidence_distance(self.posed.equation)
        before = segment - (start <= breaks[segment])
        low = jnp.where(before < 0, -jnp.inf, (breaks[before] + start) / 2)
        high = (start + breaks[segment + 1]) / 2
        return jnp.maximum(start - radius, low), jnp.minimum(start + radius, high)

    def _partials(self, fn: Callable[[Equation, Scalar], Array], at: Scalar) -> Array:
        """∂fn/∂s at a fixed position, where the problem changes by s times the typical change."""
        return sparse_jvp(lambda posed: fn(posed.equation, at), self.posed, self.motion.change)[1]

    def _doses(self) -> _Discontinuities:
        """The doses on this edge. They are consecutive, since doses are sorted by time."""
        if (doses := self.posed.equation.doses) is None:
            return _Discontinuities.empty()
        first, last = jnp.searchsorted(doses.positions, jnp.stack(self._bounds)).astype(jnp.int32)
        numbers = first + np.arange(dose_count(self.posed.equation), dtype=np.int32)
        are_here, speeds = numbers < last, self.motion.doses[numbers]
        return _Discontinuities(are_here, speeds, numbers, has_more=last > numbers[-1] + 1)

    def _switches(self) -> _Discontinuities:
        """The switches on this edge: one for each distinct speed, in rising order.

        If no speed is positive, all are negated, so that a lone switch that moves goes right.
        """
        equation = self.posed.equation
        if not (count := switch_count(equation)):
            return _Discontinuities.empty()
        remaining, derivatives, after = switches_near(equation, self.cell.start, *self._bounds)
        partials = self._partials(switches_at, after)
        speeds = jnp.where(remaining, finite(-partials / derivatives), 0.0)
        sign, numbers, are_here = jnp.where(speeds.max() > 0, 1.0, -1.0), [], []
        speeds *= sign
        for _ in range(count):
            numbers.append(jnp.argmin(jnp.where(remaining, speeds, jnp.inf)).astype(jnp.int32))
            are_here.append(remaining.any())
            remaining &= _differ(speeds, speeds[numbers[-1]])
        chosen = jnp.stack(numbers)
        return _Discontinuities(jnp.stack(are_here), speeds[chosen], chosen, remaining.any(), sign)

    def _lags(self) -> _Discontinuities:
        """For each lag, the earlier singular edge that it may propagate to this one."""
        if self.posed.equation.lags is None:
            return _Discontinuities.empty()
        start, (low, high) = self.cell.start, self._bounds
        of_position = functools.partial(minus_lags, self.posed.equation)
        delayed, derivatives = jax.jvp(of_position, (start,), (jnp.ones_like(start),))
        partials = self._partials(minus_lags, start)
        sources = self.earlier.singular_cell[self.mesh.locate(delayed + (high - start))]
        gaps = self.mesh.cell(sources).start - delayed
        are_here = (start > 0) & (gaps > low - start) & (gaps < high - start)
        speeds = finite((self.earlier.speed[sources] - partials) / derivatives)
        return _Discontinuities(are_here, speeds, sources, gaps=gaps)

    def _speed(self, lags: _Discontinuities) -> Scalar:
        """The edge's own speed. It follows an event, or else a lag's source, or else a break."""
        resets, start, segment = self.resets, self.cell.start, self.cell.segment
        speed = jnp.where(start == self.mesh.breaks[segment], self.motion.breaks[segment], 0.0)
        if len(lags.speeds):
            speed = jnp.where(resets.lag >= 0, lags.speeds[resets.lag], speed)
        return jnp.where(resets.leads, resets.speed, speed)

    def _examine(self, before: TermsAtPoint, u: Terms, sizes: PerEntry, order: PerOrder) -> Finding:
        """Find whether the discontinuities separate, their [f]_k, and any caveats."""
        doses, switches, lags, resets = self._doses(), self._switches(), self._lags(), self.resets
        speed, terms = self._speed(lags), self.posed.counts.terms
        # Discontinuities that separate at a lag's source separate here too.
        inherits = lags.are_here & self.earlier.is_thin[lags.numbers]
        steps_separate = doses.separates_from(speed)
        steps_separate |= jnp.any(resets.fired & _differ(resets.speeds, speed))
        separates = steps_separate | switches.separates_from(speed) | lags.separates_from(speed)
        is_thin = separates | inherits.any()

        steps = resets.amounts
        if listed := self.posed.equation.doses:
            amounts = jnp.where(doses.are_here[:, None], listed.amounts[doses.numbers], 0.0)
            steps = jnp.concatenate([steps, amounts])
        # A delayed value takes the steps that separate at its source one by one, and then the rest
        # of its jump.
        delayed = jnp.where(inherits[:, None, None], self.earlier.steps[lags.numbers], 0.0)
        rest = jnp.where(lags.are_here[:, None], u[terms:, :, -1] - before[terms:], 0.0)
        delayed = jnp.concatenate([delayed, (rest - delayed.sum(axis=1))[:, None]], axis=1)
        changes = _changes(before, steps, delayed, len(resets.fired), len(switches.speeds))
        # Resets and whatever stays act first, so a lone point that moves gets its derivative from
        # the right.
        late_lags = jnp.repeat(lags.speeds != 0, delayed.shape[1])
        late_resets = jnp.zeros_like(resets.fired)
        late_switches = (switches.speeds > 0) | ~switches.are_here
        is_late = [late_resets, late_switches, doses.speeds != 0, late_lags]
        ranking = jnp.argsort(jnp.concatenate(is_late), stable=True)
        jumps, across, curvature, size = self._jumps(before, changes, ranking, switches, u[..., -1])

        # A jump of rhs in x with no switch, or of a delayed value with no source, is taken to move
        # with the user's break or the event. If the edge has another cause too, that jump's speed
        # is unknown.
        jumps_in_x = (self.cell.start > 0) & jnp.any(across > min_jump() * (size + sizes))
        is_step = jnp.abs(u[terms:, :, 0] - before[terms:]) > min_jump() * nonzero(sizes)
        is_unexplained = jumps_in_x & ~switches.are_here.any() | jnp.any(is_step.T & ~lags.are_here)
        low, high = self._bounds
        has_inner = jnp.any((self.posed.inner > low) & (self.posed.inner < high))
        has_others = doses.are_here.any() | lags.are_here.any() | has_inner
        caveats = Caveat.MOVING_JUMP.where(is_unexplained & has_others & (is_thin | (speed != 0)))
        # At a low order, y moves so far over the thin cell that rhs is not linear in that move. The
        # impulse is then wrong.
        allowed = by_precision(1e-6, 1e-3) * (largest(jumps, axis=0) + (size + sizes) / 1e3)
        is_unreliable = jnp.any(curvature > allowed) | doses.has_more | switches.has_more
        is_unreliable |= self._is_delay_too_coarse(lags, order)
        # An algebraic entry answers a jump with a jump of its own, which no impulse stands for.
        if (is_algebraic := self.posed.equation.mass.is_algebraic) is not None:
            is_unreliable |= is_algebraic.any()
        caveats |= Caveat.COINCIDING.where(is_thin & is_unreliable)
        causes = {"doses": doses.numbers, "switches": switches.numbers, "sources": lags.numbers}
        found = Coincidence(self.mesh.count, is_thin, speed, jumps, steps, lag=resets.lag, **causes)
        followed_at = jnp.where(is_unexplained & (speed == 0), -jnp.inf, self.cell.start)
        return Finding(found, caveats, followed_at, steps_separate)

    def _is_delay_too_coarse(self, lags: _Discontinuities, order: PerOrder) -> Flag:
        """Whether a lag finds its source with too large an error for a thin cell, of width w.

        The derivative of y in a discontinuity's position has an integral of about w^γ over such a
        width. If the lag is off by d, a share d/w of that is lost or counted twice.
        """
        equation = self.posed.equation
        shifts = jnp.maximum(jnp.abs(lags.gaps), equation.resolution(self.cell.start))
        errors = shifts * thin_width(equation) ** (jnp.min(order) - 1)
        return jnp.any(lags.are_here & (errors > by_precision(1e-5, 1e-2)))

    def _jumps(
        self,
        before: TermsAtPoint,
        changes: Changes,
        ranking: Int[Array, " causes"],
        switches: _Discontinuities,
        at_end: TermsAtPoint,
    ) -> tuple[Float[Array, "causes entries"], PerEntry, PerEntry, PerEntry]:
        """Apply the `changes` in the order of `ranking`, and take the differences of rhs.

        The results are the [f]_k, in their stored order; the jump of rhs across the edge in x
        alone; the second difference of rhs as the terms go on to `at_end`; and the size of rhs.

        After the last switch, rhs is taken at the thin cell's end. So a term such as (x - edge)^p
        counts as a jump of the size that it has there.
        """
        equation, start, events = self.posed.equation, self.cell.start, len(self.resets.fired)
        states = jnp.cumsum(jnp.concatenate([before[None], changes[ranking]]), axis=0)
        is_switch = (ranking >= events) & (ranking < events + len(switches.speeds))
        samples = self._sample_points(switches)
        shares, positions = take(samples, jnp.cumsum(jnp.append(False, is_switch)))

        # Four more samples: one on each side of the edge, and two on the way to `at_end`.
        offset, end = equation.resolution(jnp.ones(())), start + thin_width(equation)
        after_resets = before + changes[:events].sum(axis=0)
        more = jnp.stack([after_resets, after_resets, (states[-1] + at_end) / 2, at_end])
        positions = jnp.append(positions, jnp.stack([start - offset, start + offset, end, end]))
        all_states = jnp.concatenate([states, more])
        values = jax.vmap(self._rhs)(jnp.pad(shares, (0, len(more))), positions, all_states)
        values, (on_left, on_right, halfway, last) = jnp.split(values, [len(states)])
        across, curvature = jnp.abs(on_right - on_left), jnp.abs(values[-1] - 2 * halfway + last)
        jumps = finite(jnp.diff(values, axis=0))[jnp.argsort(ranking)]
        return jumps, across, curvature, largest(finite(values), axis=0)

    def _sample_points(self, switches: _Discontinuities) -> tuple[AtPoints, AtPoints]:
        """The shares s and the positions at which to sample rhs with 0, 1, 2, ... switches passed.

        After a share s of the typical change, switch k lies at edge + s·speed_k. For each k this
        gives an s that separates it from switch k - 1, and the position halfway between the two.
        """
        equation, start, speeds = self.posed.equation, self.cell.start, switches.speeds
        # The first sample stays inside the interval if it can, since rhs may be NaN outside.
        earlier = jnp.append(jnp.where(speeds[:1] > 0, 0.0, speeds[:1] - 1), speeds[:-1])
        shares = 2 * coincidence_distance(equation) / (speeds - earlier)
        positions = start + shares * (speeds + earlier) / 2
        shares = jnp.append(jnp.where(switches.are_here, shares * switches.sign, 0.0), 0.0)
        end = start + thin_width(equation)
        return shares, jnp.append(jnp.where(switches.are_here, positions, end), end)

    def _rhs(self, share: Scalar, position: Scalar, u: TermsAtPoint) -> PerEntry:
        """rhs at one point, after this share of the typical change."""
        equation = changed(self.posed, self.motion.change, share).equation
        return equation.rhs_at(Points(position, equation.x_at(position)), u)


def _changes(
    before: TermsAtPoint, steps: Steps, delayed: Steps, events: int, switches: int
) -> Changes:
    """Place the `steps` of y, and those of each `delayed` value, in their terms.

    The rows are in the stored order of the [f]_k. A switch changes no term, so its row is 0.
    """
    rows = jnp.eye(len(before))
    in_y = rows[0, :, None] * steps[:, None]
    in_lags = rows[len(rows) - len(delayed) :, None, :, None] * delayed[:, :, None]
    unchanged, in_lags = jnp.zeros((switches, *before.shape)), in_lags.reshape(-1, *before.shape)
    return jnp.concatenate([in_y[:events], unchanged, in_y[events:], in_lags])


def terms_before(equation: Equation, cell: Cell, position: AtPoints, u: Terms) -> TermsAtPoint:
    """The terms just before a mapped cell, on the assumption that only doses make them jump.

    They are the terms `u` at the first node, less the doses on the edge. `position` holds the
    nodes.
    """
    if equation.doses is None:
        return u[..., 0]
    around = jnp.stack([cell.start - coincidence_distance(equation), position[0]])
    return u[..., 0].at[0].add(-jnp.diff(equation.dosed(around))[:, 0])
