"""Finding the first root of the events' functions g(x, y(x)) on a solved cell's polynomial.

The search samples g on a window of the cell, at a spacing Δt. Between two samples g may deviate
from its chord by about as much as its tangents at those samples do:

    deviation = max |Δt·dg/dt - (g_(i+1) - g_i)|,    over both ends.

Where a few times the deviation could take g across 0, the window shrinks to that interval. So
neither a kink nor a pair of close roots is missed. Once a sign change is found, the same windows
close in on it.

g is known only to within the errors of y and x. Its band is the range around 0 in which its sign is
therefore unknown, and a crossing counts only once g has left the band on the other side. The
event's surface is the set g = 0. `cell/event_location.py` then ends the cell on the root.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...._kernels.powers import largest
from ...._kernels.shapes import AtNodes, AtPoints, Flag, Index, PerEntry, Scalar
from ...._tracing.implicit import call_with_finite_jvp, finite
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import all_finite, take, where
from ...posing.equation import Equation
from ...posing.events import Events
from .step import Step

PerEvent = Float[Array, "*points events"]
EventFlags = Bool[Array, "*points events"]

_INTERVALS = 32  # between the samples of one window
# The fewest samples over the whole interval. It is above 512, so that any excursion of g that is
# longer than length/512 holds a sample. It is not a round number, so that no round frequency is
# aliased.
_MIN_SAMPLES = 523.7
_SAFETY_FACTOR = 4  # on the deviation; a kink needs 1, and a cusp more
_WINDOW_GROWTH = 8  # after a window with no root
_MAX_WINDOWS = 2000  # on one cell; beyond that the attempt fails, and the cell is narrowed
# Each side of a band includes this many margins (`EventSample.margins`). A cell ends up to 2
# margins short of a root, and y is then put 2 margins beyond it.
_BAND_MARGINS = 4


class EventSample(NamedTuple):
    """The events' functions at some points."""

    values: PerEvent
    gradients: Float[Array, "*points events entries"]  # ∇g, in y
    in_x: PerEvent  # the partial derivative in the position
    margins: PerEvent  # |∇g|·tolerance: how far from 0 each may be at a root
    x_rounding: PerEvent  # |∂g/∂x| times the resolution of x
    bands: PerEvent  # the half-widths of the bands
    is_homogeneous: EventFlags  # g = ∇g·y, as for a g that is linear in y with no constant


def _linearised(events: Events, x: Scalar, y: PerEntry) -> tuple[PerEvent, PerEvent, Array]:
    """g, ∂g/∂x and ∇g. A derivative that is not finite counts as 0."""
    when = functools.partial(call_with_finite_jvp, events.when)
    in_x, gradients = jax.jacrev(when, (0, 1))(x, y)
    return events.when(x, y), finite(in_x), finite(gradients)


class EventPath(NamedTuple):
    """The events' functions along one cell."""

    events: Events
    step: Step
    y: AtNodes
    tolerance: PerEntry  # how far y may be from a root when its event fires
    error: PerEntry  # the estimated error of y on this cell
    length: Scalar  # of the whole interval

    @property
    def q(self) -> Scalar:
        """The exponent of this cell's map, which is 1 unless it is mapped."""
        return self.step.cell.exponent(self.step.kernel.q)

    @property
    def directions(self) -> np.ndarray:
        """For each event: 1 if only a rising g fires it, -1 if only a falling one, or else 0."""
        return np.array(self.events.rules.directions)

    def offset(self, t: AtPoints) -> AtPoints:
        """The distance from the cell's start at t."""
        return self.step.cell.width * t**self.q

    @property
    def x_at_end(self) -> Scalar:
        return self.step.equation.x_at(self.step.cell.start + self.step.cell.width)

    def y_at(self, t: Scalar | float) -> PerEntry:
        return self.y @ self.step.kernel.nodes.lagrange(t)

    def sample(self, t: Scalar) -> EventSample:
        """The functions, their derivatives and their bands at t."""
        position, y = self.step.cell.start + self.offset(t), self.y_at(t)
        equation = self.step.equation
        values, in_x, gradients = _linearised(self.events, equation.x_at(position), y)
        in_x, sizes = equation.unit * in_x, jnp.abs(gradients)
        margins, x_rounding = sizes @ self.tolerance, jnp.abs(in_x) * equation.resolution(position)
        bands = _BAND_MARGINS * margins + 2 * x_rounding + sizes @ self.error
        remainder = jnp.abs(values - gradients @ y)
        is_homogeneous = remainder <= 10 * jnp.finfo(y.dtype).eps * (sizes @ jnp.abs(y))
        return EventSample(values, gradients, in_x, margins, x_rounding, bands, is_homogeneous)


class Sides(NamedTuple):
    """The side of 0 that each function is on, and its record since its event last fired.

    In the comments below, "it" is the function g of one event.
    """

    signs: PerEvent  # of its last value outside the band; 0 if it has not yet left its surface
    seen_at: PerEvent  # the position of that value, or -infinity if there was none
    first_bands: PerEvent  # a widening of its band after it fires, until it first leaves that
    must_return: PerEvent  # the sign that it came from, if a reset halted it on its surface; or 0
    is_touching: EventFlags  # it is in its band, and came from a side on which it can fire
    has_touched: EventFlags  # it was touching and went back, so whether it crossed is unknown
    has_passed: EventFlags  # it was halted, and yet went on to the other side
    sizes: PerEvent  # the largest |g| since it last fired
    speeds: PerEvent  # its speed towards 0, when a cell last ended far outside its band

    @classmethod
    def at_start(cls, events: Events, equation: Equation, y: PerEntry) -> "Sides":
        """The sides at the start. A function that is 0 but for rounding is on its surface."""
        values, in_x, gradients = _linearised(events, equation.start, y)
        sizes = jnp.abs(in_x * equation.start) + jnp.abs(gradients) @ jnp.abs(y)
        signs = jnp.where(jnp.abs(values) > 4 * jnp.finfo(y.dtype).eps * sizes, jnp.sign(values), 0)
        zero, no = jnp.zeros_like(values), jnp.zeros(len(values), bool)
        return cls(
            signs,
            seen_at=zero - jnp.inf,
            first_bands=zero,
            must_return=zero,
            is_touching=no,
            has_touched=no,
            has_passed=no,
            sizes=zero,
            speeds=zero,
        )


class Crossing(NamedTuple):
    """The state of the search for the first root, and in the end its result."""

    t: Scalar  # the window's start; in the end it is just short of the root, if there is one
    span: Scalar  # the window's width in t
    sides: Sides  # at t, or at the cell's end once all of it has been searched
    clear_t: PerEvent  # the last t at which each function was outside its band
    crosses: EventFlags  # the functions that change sign first; the search then closes in on them
    windows: Index  # how many have been sampled
    is_finite: Flag  # whether g was finite at the samples that were passed
    is_running: Flag  # if it still is at the end, the search gave up


def find_crossing(path: EventPath, sides: Sides, is_active: Flag) -> Crossing:
    """Search a cell for the first root of any function, given the `sides` at its start."""

    def continues(search: Crossing) -> Flag:
        return search.is_running & search.is_finite & (search.windows < _MAX_WINDOWS)

    clear_t, crosses = jnp.zeros_like(sides.sizes), jnp.zeros(len(sides.signs), bool)
    # The first window is the whole cell: t = 0 and span = 1, with `is_finite` true.
    t, span, windows, is_finite = clear_t[0], 1 + clear_t[0], jnp.int32(0), ~crosses[0]
    start = Crossing(t, span, sides, clear_t, crosses, windows, is_finite, is_running=is_active)
    return while_loop(continues, functools.partial(_search_window, path), start, path.y)


def _search_window(path: EventPath, search: Crossing) -> Crossing:
    """Sample one window, move on over the samples that are clear, and choose the next window."""
    low, is_locating = search.t, search.crosses.any()
    eps, steps = jnp.finfo(low.dtype).eps, np.linspace(0, 1, _INTERVALS + 1)
    high = jnp.minimum(low + search.span, 1)
    # Until a root is found, the samples must be no further apart than length/_MIN_SAMPLES in x.
    # They are furthest apart at the window's end.
    steepest = path.q * path.offset(high) / high
    widest = low + _INTERVALS * path.length / (_MIN_SAMPLES * steepest)
    high = jnp.where(is_locating, high, jnp.minimum(high, widest))
    t = low * (1 - steps) + high * steps
    samples, spacing = jax.vmap(path.sample)(t), (high - low) / _INTERVALS
    values = samples.values

    # Inside its band a function keeps the side that it was last seen on. It crosses where that side
    # changes, in a direction that its event accepts.
    bands = jnp.where(search.sides.seen_at == -jnp.inf, search.sides.first_bands, 0) + samples.bands
    signs = jnp.where(jnp.abs(values) > bands, jnp.sign(values), 0)
    latest = lax.cummax(jnp.where(signs != 0, np.arange(len(t))[:, None], -1))
    sides = jnp.where(latest < 0, search.sides.signs, jnp.take_along_axis(signs, latest, axis=0))
    before = jnp.concatenate([search.sides.signs[None], sides[:-1]])
    crosses = (sides * before < 0) & (path.directions * sides >= 0)

    # Compare dg/dt = ∇g·dy/dt + (∂g/∂x)·dx/dt with the chords. An interval may hide a root if g is
    # near enough to 0, unless the deviation is within the band or t cannot be divided further.
    nodes, cell = path.step.kernel.nodes, path.step.cell
    dy_dt = nodes.lagrange(t) @ ((path.y - path.y[:, -1:]) @ nodes.euler().T / nodes.t).T
    tangents = jnp.einsum("pen,pn->pe", samples.gradients, dy_dt)
    tangents += samples.in_x * (path.q * cell.width * t ** (path.q - 1))[:, None]
    chords = jnp.diff(values, axis=0)
    deviations = largest(spacing * jnp.stack([tangents[1:], tangents[:-1]]) - chords, axis=0)
    nearest = jnp.minimum(jnp.abs(values[1:]), jnp.abs(values[:-1]))
    may_hide = (nearest < _SAFETY_FACTOR * deviations) & (deviations > bands[1:]) & (spacing > eps)
    may_hide = jnp.append(False, may_hide.any(axis=1))  # for the interval before each sample
    # The scan stops at the first sample after a crossing or a possible one. When closing in, it
    # stops at the first sample at which a crossing function is within its margin of 0, or beyond.
    arrives = (search.crosses & (search.sides.signs * values <= samples.margins)).any(axis=1)
    stops = jnp.where(is_locating, arrives.at[-1].set(True), may_hide | crosses.any(axis=1))
    stop = jnp.argmax(jnp.append(stops, True))

    is_taken = ((jnp.arange(len(t)) < stop) & ~is_locating)[:, None]
    positions = path.step.cell.start + path.offset(t)
    following = _sides_after(path, search.sides, samples, is_taken, signs, before, positions)
    clear_t = jnp.max(jnp.where(is_taken & (signs != 0), t[:, None], search.clear_t), axis=0)
    # The next window follows this one if that was clear. If a root was just found, it runs from the
    # last sample outside the band to the stop. Otherwise it is the interval before the stop.
    is_clear = stop == len(t)
    is_found = ~is_locating & ~is_clear & ~may_hide[stop]
    found = jnp.where(is_found, crosses[stop], search.crosses)
    last_clear = jnp.min(jnp.where(found, clear_t, 1.0))
    low = jnp.where(is_found, last_clear, t[jnp.maximum(stop - 1, 0)])
    span = jnp.where(is_clear, _WINDOW_GROWTH * (high - search.t), t[stop] - low)
    return Crossing(
        t=low,
        span=span,
        sides=following,
        clear_t=clear_t,
        crosses=found,
        windows=search.windows + 1,
        is_finite=all_finite(jnp.where(is_taken, values, 0.0)),
        is_running=jnp.where(found.any(), span > eps * low + eps**2, ~is_clear | (high < 1)),
    )


def _sides_after(
    path: EventPath,
    sides: Sides,
    samples: EventSample,
    is_taken: EventFlags,
    signs: PerEvent,
    before: PerEvent,
    positions: AtPoints,
) -> Sides:
    """The sides after the samples that `is_taken` marks.

    `signs` is each sample's sign, or 0 inside the band, and `before` is the side that it comes
    from.
    """
    is_clear = is_taken & (signs != 0)
    seen_at = lax.cummax(jnp.where(is_clear, positions[:, None], sides.seen_at))
    # A y that decays to 0, on a surface through 0, is taken to stay on its side, with no warning.
    touches = is_taken & (signs == 0) & (seen_at > -jnp.inf) & ~samples.is_homogeneous
    touches &= path.directions * before <= 0
    was_touching = jnp.concatenate([sides.is_touching[None], touches[:-1]])
    last = jnp.max(jnp.where(is_clear, np.arange(len(signs))[:, None], -1), axis=0)
    last_taken = jnp.sum(is_taken) - 1
    leaves = is_clear & (before == 0)
    return sides._replace(
        signs=jnp.where(last < 0, sides.signs, jnp.take_along_axis(signs, last[None], axis=0)[0]),
        seen_at=seen_at[-1],
        is_touching=where(last_taken < 0, sides.is_touching, take(touches, last_taken)),
        has_touched=sides.has_touched | jnp.any(is_clear & was_touching & (signs == before), 0),
        has_passed=sides.has_passed | jnp.any(leaves & (signs * sides.must_return < 0), axis=0),
        sizes=jnp.maximum(sides.sizes, largest(jnp.where(is_taken, samples.values, 0.0), axis=0)),
    )
