"""The impulse that coinciding discontinuities add to z as they move apart.

`error/coincidences.py` derives it. On a thin cell of width w, the replay adds the forcing

    -Σ_k [f]_k·Δ_k·p(t)/w

to rhs, where p/w stands for δ(x - edge). The jumps [f]_k are frozen. Each displacement Δ_k is 0 in
value, and has the derivatives of that discontinuity's position less those of the edge's.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ...._kernels.shapes import Index, Scalar
from ...._tracing.implicit import differentiable_if, finite, moving_part
from ...._tracing.pytrees import take
from ...posing.equation import Equation
from ...posing.motion import just_after, minus_lags, switch_shift
from ..cell.delays import Earlier
from ..cell.step import LookUp, Step
from ..error.coincidences import Coincidence
from ..memory.kernel import Kernel
from ..mesh import Cell, Mesh

DelayedShifts = Float[Array, "lags nodes events"]
"""The displacements of the events at the start of the cell that each delayed value lies in."""


def with_impulse(
    step: Step,
    coincidences: Coincidence | None,
    index: Index,
    mesh: Mesh,
    look_up: LookUp | None,
    time_shifts: tuple[Float[Array, " events"], DelayedShifts | None] | None = None,
) -> Step:
    """`step.with_lags` for the cell at `index`, with the impulse added if that cell is thin.

    `time_shifts` holds the Δ of the events on this edge, and those at the sources of its lags.
    """
    if coincidences is None:
        return step.with_lags(mesh, look_up) if look_up else step
    here, equation, start = take(coincidences, index), step.equation, step.cell.start
    events, earlier_events = time_shifts or (jnp.zeros(0), None)
    # The order is that of the [f]_k: resets, switches, doses and lags.
    displacements = [events, _of_switches(equation, here.switches, start)]
    displacements.append(_of_doses(equation, here.doses, start))
    if equation.lags and look_up:
        displacements.append(_of_lags(step, coincidences, here, look_up, earlier_events))
    heights = jnp.where(here.is_thin, here.jumps / lax.stop_gradient(step.cell.width), 0.0)
    impulse = -(jnp.concatenate(displacements) @ heights)[:, None] * _profile(step.kernel)

    # The impulse stands for the whole effect of the data on a thin cell, where their own
    # derivatives may be singular. So the equation and the cell's position are frozen there.
    hold = functools.partial(differentiable_if, ~here.is_thin)
    held = step._replace(equation=hold(equation), points=hold(step.points), cell=hold(step.cell))

    def held_look_up(cells: Array) -> tuple[Cell, Earlier]:
        assert look_up
        found, earlier = look_up(cells)
        return hold(found), earlier

    return held.with_lags(mesh, held_look_up)._replace(cell=step.cell, impulse=impulse)


def _profile(kernel: Kernel) -> Float[Array, " nodes"]:
    """p(t) = (q + 1)·(2 - (2 + 1/q)·t), at the nodes.

    Over a mapped cell its mean is 1, and its first moment about the edge is 0. So the impulse acts
    from the edge, with an error of second order in the cell's width.
    """
    q = lax.stop_gradient(kernel.q)
    return (q + 1) * (2 - (2 + 1 / q) * kernel.nodes.t)


def _of_switches(equation: Equation, numbers: Int[Array, " switches"], edge: Scalar) -> Array:
    """The Δ of the roots of the switching functions with these `numbers`."""
    if not len(numbers):
        return jnp.zeros(0)
    shift = functools.partial(switch_shift, equation, after=just_after(equation, edge))
    return jax.vmap(shift)(numbers) - moving_part(edge)


def _of_doses(equation: Equation, numbers: Int[Array, "*lags doses"], edge: Array) -> Array:
    """The Δ of the doses with these `numbers`. A number beyond the last dose has no jump [f]_k."""
    if equation.doses is None:
        return jnp.zeros(numbers.shape)
    return moving_part(equation.doses.positions.at[numbers].get(mode="clip") - edge)


def _of_lags(
    step: Step, found: Coincidence, here: Coincidence, look_up: LookUp, events: DelayedShifts | None
) -> Float[Array, " causes"]:
    """The Δ of the discontinuities that the lags propagate to this edge.

    For each lag they are the resets at its source, the doses there, and the source's edge itself. A
    displacement d at the source arrives as d/(1 - lag′(x)). `found` has a row for every cell.
    """
    equation, cell = step.equation, step.cell
    # The delayed value at this node lies in the source's cell, however the two edges were rounded.
    node = jnp.argmax(step.kernel.offsets(cell) > cell.width / 4)
    cells, _ = look_up(jnp.tile(here.sources[:, None], step.kernel.nodes.count))
    steps = _of_doses(equation, found.doses[here.sources], cells.start[:, node, None])
    if events is not None:
        steps = jnp.concatenate([events[:, node], steps], axis=1)
    edges = moving_part(cells.start[:, node] - minus_lags(equation, cell.start))
    frozen, start = lax.stop_gradient((equation, cell.start))
    delayed = functools.partial(minus_lags, frozen)
    _, derivatives = jax.jvp(delayed, (start,), (jnp.ones_like(start),))
    at_sources = jnp.pad(steps, ((0, 0), (0, 1))) + edges[:, None]
    return (at_sources * finite(1 / derivatives)[:, None]).ravel()
