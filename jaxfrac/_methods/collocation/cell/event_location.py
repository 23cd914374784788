"""Event location: ending a cell on the root of an event's function g.

The cell is cut and solved again until it ends just short of the root, so that none of its nodes
sees a switch of rhs from the far side. The target is one margin short, where the margin is |∇g|
times a tolerance on y. A root inside the cell comes from `cell/crossings.py`. Near the end, the
next width comes from a step of Newton's method,

    width + (distance - margin)/speed,

where the distance is |g| at the cell's end, negative beyond the root, and the speed is the rate at
which that falls. When the event fires, y is pushed across the root, by far less than the solve's
tolerance.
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
from .crossings import Crossing, EventFlags, EventPath, EventSample, PerEvent, Sides
from .step import Step

# g is also sampled this far before the end in t, to see whether it is approaching 0.
_NEAR_END = 0.01
_FAR_OUTSIDE = 1e3  # A function's speed is remembered if it is more than this many bands from 0.


def rate_at_end(step: Step, y: AtNodes, z: AtNodes) -> PerEntry:
    """dy/dx at the cell's end. At order 1 that is z, which has more digits than y's derivative."""
    cell, kernel = step.cell, step.kernel
    q = cell.exponent(kernel.q)
    rate = (y - y[:, -1:]) @ kernel.nodes.euler()[-1] / (q * cell.width)
    # On a narrowest cell, the derivative of the polynomial cannot be trusted.
    rate = jnp.where(is_narrowest(step.equation, cell), 0.0, rate)
    return rate if step.equation.symbol else jnp.where(kernel.order == 1, z[:, -1], rate)


class EventLocation(NamedTuple):
    """Which events fire at a cell's end, or how the cell must be cut."""

    cut: Scalar  # the width that the cell should have instead, or infinity
    fired: EventFlags
    first: Index  # the event that sets the time, or that is nearest to its root
    is_sudden: Flag  # whether its g crossed 0 at the cell's very start, as it may at a dose
    start: EventSample
    end: EventSample
    sides: Sides  # at the end, before any event fires
    rates: PerEvent  # dg/dx at the end, per unit of position
    y_rate: PerEntry  # dy/dx there
    pushes: Float[Array, "events entries"]  # the change in y that takes each g across its root


def locate_event(
    path: EventPath,
    crossing: Crossing,
    y_rate: PerEntry,
    targeted: EventFlags,
    is_thin: Flag | bool,
    is_fixed: Flag,
    cuts: Index,
) -> EventLocation:
    """Decide whether any event fires at the cell's end, and otherwise which width to attempt.

    `targeted` marks the roots that the cell was cut for, and `cuts` counts its very small cuts so
    far. The cell's end `is_fixed` if it is a break or a propagated discontinuity.
    """
    cell, equation, signs = path.step.cell, path.step.equation, crossing.sides.signs
    samples = jax.vmap(path.sample)(jnp.array([0.0, 1 - _NEAR_END, 1.0]))
    start, earlier, end = (take(samples, k) for k in range(3))
    rates = end.in_x + end.gradients @ y_rate
    speeds, distances = -signs * rates, signs * end.values
    # rhs is called at an x a little inside the cell, with the y of its end. So a g that depends on
    # both x and y needs a wider margin, unless it hardly depends on y.
    in_y = jnp.abs(end.gradients) @ jnp.abs(y_rate) * equation.resolution(cell.start + cell.width)
    margins = end.margins + 2 * jnp.minimum(end.x_rounding, 30 * in_y)

    # A function that only decays into its band has no root to end on. It must approach 0 from well
    # outside the band, or at no less than a tenth of its earlier speed.
    clearance, last_speeds = signs * earlier.values, crossing.sides.speeds
    keeps_speed = (last_speeds > 0) & (speeds > last_speeds / 10)
    is_transversal = (speeds > 0) & (clearance > 4 * earlier.bands) | keeps_speed
    approaches = (is_transversal | targeted) & (path.directions * signs <= 0)
    # Each gap is Newton's step: the distance in x from the cell's end to the target.
    gaps = jnp.where(approaches, (distances - margins) / nonzero(speeds), jnp.inf)
    first, narrowest = jnp.argmin(gaps), min_width(equation, cell.start)
    is_near = approaches & (jnp.abs(distances) <= end.bands + margins + speeds * shortest_segment())
    # The end must be within 0.9 margins of the target. A function of x alone has no margin, and is
    # located to the nearest float, unless its own rounding prevents that. So its allowance doubles
    # with each very small cut.
    has_landed = jnp.abs(distances - margins) <= 0.9 * margins + end.x_rounding * 2.0**cuts / 32
    fires = (has_landed & approaches)[first] | is_fixed & is_near.any()

    has_crossing, inside = crossing.crosses.any(), jnp.maximum(path.offset(crossing.t), narrowest)
    # A root in a cell that cannot be narrowed lies on the cell's start.
    is_sudden = (has_crossing | targeted.any() & ~fires) & (is_narrowest(equation, cell) | is_thin)
    # A root inside the cell forces a cut, unless it all but coincides with a fixed end.
    fires &= ~has_crossing | is_fixed & (cell.width - inside < shortest_segment())
    # A forward step is shortened by more than its own error, so that it stays short of the root.
    # Newton's step is used only within a range: forward it must less than double the width, and
    # backward it must not pass the sample near the end.
    share = gaps[first] / cell.width
    moved = cell.width + gaps[first] * jnp.where(share > 0, 1 - jnp.clip(10 * share, 0.003, 0.5), 1)
    is_in_reach = (share < 1) & (share > -_NEAR_END * path.q)
    cut = jnp.where(has_crossing, inside, jnp.where(is_in_reach, moved, jnp.inf))
    sudden = jnp.where(has_crossing, crossing.crosses, targeted)
    fired = jnp.where(is_sudden, sudden, fires & is_near)

    # y is pushed two margins beyond the root, unless g is all but a function of x alone.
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
