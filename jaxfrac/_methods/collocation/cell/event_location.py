"""Ending a cell on an event.

The cell is cut and solved again until it ends just short of the root, so that none of its nodes
sees a switch of rhs from the far side. y is then moved across, by far less than the tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import nonzero
from ...._kernels.shapes import AtNodes, Flag, Index, PerEntry, Scalar
from ...._tracing.implicit import finite
from ...._tracing.pytrees import take
from ...posing.breaks import shortest_segment
from ..mesh import is_narrowest, min_width
from .crossings import Crossing, EventFlags, Path, PerEvent, Sample, Sides
from .step import Step

_NEAR_END = 0.01  # of t
_FAR_OUTSIDE = 1e3  # bands


def rate_at_end(step: Step, y: AtNodes, z: AtNodes) -> PerEntry:
    """dy/dx. At order 1 that is z, which has more digits than the slope of a polynomial."""
    cell, kernel = step.cell, step.kernel
    q = jnp.where(cell.is_mapped, kernel.q, 1.0)
    rate = (y - y[:, -1:]) @ kernel.nodes.euler()[-1] / (q * cell.width)
    rate = jnp.where(is_narrowest(step.equation, cell), 0.0, rate)
    return rate if step.equation.symbol else jnp.where(kernel.order == 1, z[:, -1], rate)


class EventLocation(NamedTuple):
    """What the events make of a cell's end."""

    cut: Scalar  # the width that the cell should have instead, or infinity
    fired: EventFlags
    first: Index  # the one whose function sets the time, or that is nearest to its root
    is_sudden: Flag  # it crossed at the cell's very start, as when a dose takes it across
    start: Sample
    end: Sample
    sides: Sides  # there, before any event fires
    rates: PerEvent  # of the functions, per unit of position
    y_rate: PerEntry
    pushes: Float[Array, "events entries"]  # the change in y that takes each across


def locate_event(
    path: Path,
    crossing: Crossing,
    y_rate: PerEntry,
    targeted: EventFlags,
    is_thin: Flag | bool,
    is_fixed: Flag,
    cuts: Index,
) -> EventLocation:
    """Whether any event fires at the cell's end, and otherwise which width to try.

    `targeted` marks the roots that the cell was cut for, and `cuts` counts its slight cuts so far.
    Its end `is_fixed` if it is a break, or a discontinuity that a lag has carried there.
    """
    cell, equation, signs = path.step.cell, path.step.equation, crossing.sides.signs
    samples = jax.vmap(path.sample)(jnp.array([0.0, 1 - _NEAR_END, 1.0]))
    start, earlier, end = (take(samples, k) for k in range(3))
    rates = end.in_x + end.gradients @ y_rate
    speeds, distances = -signs * rates, signs * end.values
    # rhs is called at an x a little inside the cell, with the y of its end. A function of both
    # must stay short by that much too, unless y hardly counts in it.
    in_y = jnp.abs(end.gradients) @ jnp.abs(y_rate) * equation.resolution(cell.start + cell.width)
    margins = end.margins + 2 * jnp.minimum(end.x_rounding, 30 * in_y)

    # A function that only sinks into its own error has no root to land on.
    clearance, last_speeds = signs * earlier.values, crossing.sides.speeds
    keeps_speed = (last_speeds > 0) & (speeds > last_speeds / 10)
    is_transversal = (speeds > 0) & (clearance > 4 * earlier.bands) | keeps_speed
    approaches = (is_transversal | targeted) & (path.directions * signs <= 0)
    gaps = jnp.where(approaches, (distances - margins) / nonzero(speeds), jnp.inf)
    first, narrowest = jnp.argmin(gaps), min_width(equation, cell.start)
    is_near = approaches & (jnp.abs(distances) <= end.bands + margins + speeds * shortest_segment())
    # A function of x alone lands on the very float, unless its own rounding keeps it from there.
    has_landed = jnp.abs(distances - margins) <= 0.9 * margins + end.x_rounding * 2.0**cuts / 32
    fires = (has_landed & approaches)[first] | is_fixed & is_near.any()

    has_crossing, inside = crossing.crosses.any(), jnp.maximum(path.offset(crossing.t), narrowest)
    is_sudden = (has_crossing | targeted.any() & ~fires) & (is_narrowest(equation, cell) | is_thin)
    # A root that all but coincides with a break is put on it.
    fires &= ~has_crossing | is_fixed & (cell.width - inside < shortest_segment())
    # A step of Newton's method forward stays short by more than its own error.
    share = gaps[first] / cell.width
    moved = cell.width + gaps[first] * jnp.where(share > 0, 1 - jnp.clip(10 * share, 0.003, 0.5), 1)
    is_in_reach = (share < 1) & (share > -_NEAR_END * path.q)
    cut = jnp.where(has_crossing, inside, jnp.where(is_in_reach, moved, jnp.inf))
    sudden = jnp.where(has_crossing, crossing.crosses, targeted)
    fired = jnp.where(is_sudden, sudden, fires & is_near)

    # y is put two margins past the root, unless the function is all but one of x alone.
    pushes = finite(jnp.maximum(distances + 2 * margins, 0) / end.margins)
    pushes = jnp.where(fired & ~is_sudden & (in_y + end.margins > end.x_rounding / 15), pushes, 0)
    is_far = clearance > _FAR_OUTSIDE * earlier.bands
    return EventLocation(
        cut=jnp.where(is_sudden | fires, jnp.inf, cut),
        fired=fired,
        first=jnp.where(fired.any(), jnp.argmax(fired), first).astype(np.int32),
        is_sudden=is_sudden,
        start=start,
        end=end._replace(margins=margins, bands=end.bands + 4 * (margins - end.margins)),
        sides=crossing.sides._replace(speeds=jnp.where(is_far, speeds, last_speeds)),
        rates=rates,
        y_rate=y_rate,
        pushes=-(signs * pushes)[:, None] * jnp.sign(end.gradients) * path.tolerance,
    )
