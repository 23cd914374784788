"""The impulse -Σ A_k·Δ_k that coinciding discontinuities add to z as they move apart.

`error/coincidences.py` has the derivation. The jumps A_k are frozen, and each displacement Δ_k is
0, with the derivatives of that discontinuity's position less those of the edge.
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
    """`step.with_lags`, and with the impulse if the cell is thin."""
    if coincidences is None:
        return step.with_lags(mesh, look_up) if look_up else step
    here, equation, start = take(coincidences, index), step.equation, step.cell.start
    events, earlier_events = time_shifts or (jnp.zeros(0), None)
    displacements = [events, _of_switches(equation, here.switches, start)]
    displacements.append(_of_doses(equation, here.doses, start))
    if equation.lags and look_up:
        displacements.append(_of_lags(step, coincidences, here, look_up, earlier_events))
    heights = jnp.where(here.is_thin, here.jumps / lax.stop_gradient(step.cell.width), 0.0)
    impulse = -(jnp.concatenate(displacements) @ heights)[:, None] * _profile(step.kernel)

    # The impulse stands for all that the data do on a thin cell, where they may be singular.
    hold = functools.partial(differentiable_if, ~here.is_thin)
    held = step._replace(equation=hold(equation), points=hold(step.points), cell=hold(step.cell))

    def held_look_up(cells: Array) -> tuple[Cell, Earlier]:
        assert look_up
        found, earlier = look_up(cells)
        return hold(found), earlier

    return held.with_lags(mesh, held_look_up)._replace(cell=step.cell, impulse=impulse)


def _profile(kernel: Kernel) -> Float[Array, " nodes"]:
    """The line in t whose mean over a mapped cell is 1, and whose first moment about its edge is 0.

    So the impulse acts from the edge, and its error is of second order in the cell's width.
    """
    q = lax.stop_gradient(kernel.q)
    return (q + 1) * (2 - (2 + 1 / q) * kernel.nodes.t)


def _of_switches(equation: Equation, numbers: Int[Array, " switches"], edge: Scalar) -> Array:
    if not len(numbers):
        return jnp.zeros(0)
    shift = functools.partial(switch_shift, equation, after=just_after(equation, edge))
    return jax.vmap(shift)(numbers) - moving_part(edge)


def _of_doses(equation: Equation, numbers: Int[Array, "*lags doses"], edge: Array) -> Array:
    if equation.doses is None:
        return jnp.zeros(numbers.shape)
    return moving_part(equation.doses.positions.at[numbers].get(mode="clip") - edge)


def _of_lags(
    step: Step, found: Coincidence, here: Coincidence, look_up: LookUp, events: DelayedShifts | None
) -> Float[Array, " causes"]:
    """Δ of what the lags propagate to this edge."""
    equation, cell = step.equation, step.cell
    # This node looks back on the source's cell, however the two edges were rounded.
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
