"""The error in an event's time, and its effect on the global error of y.

If the true solution is y + e, the true root of the event's function g lies later by

    Δ = -(g + ∇g·e) / (dg/dx),

where g is taken at the cell's end. The reset then acts on y + e + y′·Δ, and z keeps its old value
for Δ longer. Both changes are added to the error columns, so an error that resets magnify, as in a
chaotic map, grows there too.

Where y is steep, just before an event or just after it, a tiny Δ is a large error in y. There the
error counts by the shift in time that it amounts to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import nonzero, uneven
from ...._kernels.shapes import Flag, PerEntry, Scalar
from ...._tracing.implicit import finite
from ..cell.constraints import solve_mass
from ..cell.crossings import EventPath
from ..cell.event_location import EventLocation
from ..memory.kernel import integrate_y, stepped
from .attempt import MarchState, SolvedCell
from .global_error import Maxima

_STEEP = 100  # y counts as steep at this many times its mean rate between two events.
# An error in time is relative to the time since the start, or to this share of the interval if that
# is more.
_EARLIEST = 1e-3


class EventErrors(NamedTuple):
    in_time: Scalar  # the largest relative error of an event's time so far
    # The global errors from truncation and rounding, with those on steep cells discounted. They
    # replace the march's own if the present steep approach ends in an event.
    in_y: Float[Array, "2 entries"]
    last_at: Scalar  # the position of the last event, or 0
    longest: Scalar  # the longest time between two events
    is_settling: Flag  # y has been steep ever since the last one

    @classmethod
    def none(cls, entries: int) -> "EventErrors":
        zero, no = jnp.zeros(()), jnp.zeros((), bool)
        return cls(zero, jnp.zeros((2, entries)), zero, zero, no)


def steepness(location: EventLocation, elapsed: Scalar) -> Scalar:
    """The rate of the nearest event's function towards its root, over `_STEEP` times its mean."""
    k, sides = location.first, location.sides
    speed = -sides.signs[k] * location.rates[k]
    return jnp.where(location.is_sudden, 0.0, speed * elapsed / nonzero(_STEEP * sides.sizes[k]))


def after_event(
    solved: SolvedCell,
    path: EventPath,
    location: EventLocation,
    amount: PerEntry,
    errors: EventErrors,
    next_start: Scalar,
    is_explained: Flag,
) -> tuple[MarchState, EventErrors, PerEntry]:
    """The state after the cell and any reset by `amount`, the new `errors`, and the jump in z."""
    step, cell_errors, fires = solved.step, solved.errors, location.fired.any()
    following = step.cell._replace(start=next_start).points(step.equation, jnp.zeros(1))
    u_after = solved.root.iterate.u[..., -1:].at[0, :, 0].add(amount)
    z_after = solve_mass(solved.setup.plan.linear_solver, step.equation, following, u_after)
    z_jump = finite(z_after[:, 0] - solved.root.iterate.unknowns[:, -1])
    time_shifts, steps = _responses_to_reset(solved, path, location, amount)

    # z keeps its old value for Δ longer, which is an impulse of -Δ·z_jump. It is spread over the
    # cell.
    impulses = -jnp.outer(time_shifts, z_jump)[..., None]
    spread = jnp.broadcast_to(impulses / step.cell.width, cell_errors.z.shape)
    y = cell_errors.y + integrate_y(step.local, spread)
    cell_errors = cell_errors._replace(z=cell_errors.z + spread, y=y)
    plain = solved._replace(errors=cell_errors).advance(next_start, is_explained)

    position = step.cell.start + step.cell.width
    seen, here = Maxima(*plain.maxima.accepted), Maxima(*cell_errors.maxima)
    # `steep` exceeds 1 on a steep approach to an event, and `fading` exceeds 1 while y is still
    # steep after one. The errors there are divided by the larger of the two.
    steep = steepness(location, position - errors.last_at)
    fading = jnp.max(jnp.abs(path.y[:, -1] - path.y[:, 0]) / nonzero(solved.scales.y))
    fading *= errors.is_settling * errors.longest / (_STEEP * step.cell.width)
    discounted = jnp.stack([here.truncation, here.rounding]) / jnp.maximum(steep, fading)
    in_y = jnp.stack([seen.truncation, seen.rounding])
    in_y = jnp.where((steep > 1) | (fading > 1), jnp.maximum(errors.in_y, discounted), in_y)
    settled = jnp.stack(seen._replace(truncation=in_y[0], rounding=in_y[1]))

    # A function that lingered in its band may have crossed at any time since it entered.
    seen_at = location.sides.seen_at
    entered = jnp.min(jnp.where(location.fired & (seen_at >= 0), seen_at, position))
    columns = solved.setup.columns(jnp.abs(time_shifts))
    shift = columns.truncation + columns.rounding
    in_time = jnp.where(location.is_sudden, position - entered, shift)
    in_time /= jnp.maximum(position, _EARLIEST * solved.setup.posed.end)
    accepted = jnp.where(fires | (fading > 1), settled, plain.maxima.accepted)
    plain = plain._replace(
        memory=stepped(plain.memory, steps),
        last_u=plain.last_u.at[0].add(amount),
        last_y=plain.last_y + steps,
        maxima=plain.maxima._replace(accepted=accepted),
    )
    following_errors = EventErrors(
        in_time=jnp.maximum(errors.in_time, in_time),
        in_y=in_y,
        last_at=jnp.where(fires, position, errors.last_at),
        longest=jnp.maximum(errors.longest, fires * (position - errors.last_at)),
        is_settling=fires | (fading > 1),
    )
    return plain, following_errors, z_jump


def _responses_to_reset(
    solved: SolvedCell, path: EventPath, location: EventLocation, amount: PerEntry
) -> tuple[Float[Array, " columns"], PerEntry]:
    """For each column, the shift Δ and the step in y. Those of the solution are 0 and `amount`."""
    step, k, fires = solved.step, location.first, location.fired.any()
    errors, y = solved.errors.y[..., -1], path.y[:, -1]
    x, eps = path.x_at_end, jnp.finfo(y.dtype).eps
    is_column = solved.setup.columns(jnp.eye(len(errors))[..., None])
    is_solution, is_truncation = is_column.solution > 0, is_column.truncation

    missed = errors @ location.end.gradients[k] + is_truncation[:, 0] * location.end.values[k]
    is_shifted = fires & ~location.is_sudden & ~is_solution[:, 0]
    time_shifts = jnp.where(is_shifted, finite(-missed / location.rates[k]), 0.0)
    # The reset acted on a y that had been pushed across the root, and that push is an error.
    pushed = is_truncation * location.pushes.sum(axis=0)

    def change_in_amount(shift: Scalar, error: PerEntry) -> PerEntry:
        moved = (step.equation.unit * shift, error + location.y_rate * shift)
        _, change = jax.jvp(lambda x, y: path.events.amounts(x, y, location.fired), (x, y), moved)
        return change.sum(axis=0)

    changes = finite(jax.vmap(change_in_amount)(time_shifts, errors - pushed)) - pushed
    rounded = jnp.where(amount == 0, 0.0, eps * uneven(len(y)) * (jnp.abs(y) + jnp.abs(amount)))
    changes += is_column.rounding * rounded
    return time_shifts, jnp.where(is_solution, amount, jnp.where(fires, changes, 0.0))
