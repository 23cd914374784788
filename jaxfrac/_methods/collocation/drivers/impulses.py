"""The impulse -Σ A_k·Δ_k that coinciding discontinuities add to z as they part.

`error/coincidences.py` has the derivation, and finds the jumps A_k. Here each displacement Δ_k is
0, with the derivatives of that discontinuity's position less those of the edge.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...._kernels.shapes import AtNodes, Index, Scalar
from ...._tracing.implicit import differentiable_if, finite, moving_part
from ...._tracing.pytrees import take
from ...posing.equation import Equation
from ...posing.motion import beside_position, switch_shift
from ..cell.delays import Earlier
from ..cell.step import LookUp, Step
from ..error.coincidences import Coincidence, dose_count, looked_back
from ..mesh import Cell, Mesh


def with_impulse(
    step: Step,
    coincidences: Coincidence | None,
    index: Index,
    mesh: Mesh,
    look_up: LookUp | None,
    resets: tuple[Float[Array, " events"], Float[Array, "lags nodes events"]] | None = None,
) -> Step:
    """`step.with_lags`, and with the impulse if the cell is thin.

    `resets` are the displacements of the events on this edge, and on those that the lags read.
    """
    if coincidences is None:
        return step.with_lags(mesh, look_up) if look_up else step
    here, equation, start = take(coincidences, index), step.equation, step.cell.start
    events, earlier_events = resets or (jnp.zeros(0), None)
    frozen = lax.stop_gradient(equation)
    shift = functools.partial(switch_shift, equation, beside=beside_position(frozen, start))
    switches = (
        jax.vmap(shift)(here.switches) - moving_part(start) if len(here.switches) else events[:0]
    )
    displacements = [events, switches, _of_doses(equation, here.first_dose, start)]
    if equation.lags and look_up:
        # This node looks back on the source's cell, whatever the rounding of the two edges.
        node = jnp.argmax(step.kernel.offsets(step.cell) > step.cell.width / 4)
        shape = (len(here.sources), step.kernel.nodes.count)
        sources = look_up(jnp.broadcast_to(here.sources[:, None], shape))[0].start[:, node]
        position = lax.stop_gradient(start)
        slopes = jax.jvp(functools.partial(looked_back, frozen), (position,), (1 + 0 * position,))[
            1
        ]
        steps = jax.vmap(functools.partial(_of_doses, equation))(
            coincidences.first_dose[here.sources], sources
        )
        if earlier_events is not None:
            steps = jnp.concatenate([earlier_events[:, node], steps], axis=1)
        edges = moving_part(sources - looked_back(equation, start))
        in_lags = (jnp.pad(steps, ((0, 0), (0, 1))) + edges[:, None]) * finite(1 / slopes)[:, None]
        displacements.append(in_lags.ravel())
    heights = jnp.where(here.is_thin, here.jumps / lax.stop_gradient(step.cell.width), 0.0)
    impulse: AtNodes = -(jnp.concatenate(displacements) @ heights)[:, None]

    # The impulse stands for all that the data do on a thin cell, where they may be singular.
    hold = functools.partial(differentiable_if, ~here.is_thin)
    held = step._replace(equation=hold(equation), points=hold(step.points), cell=hold(step.cell))

    def held_look_up(cells: Array) -> tuple[Cell, Earlier]:
        assert look_up
        found, earlier = look_up(cells)
        return hold(found), earlier

    return held.with_lags(mesh, held_look_up)._replace(cell=step.cell, impulse=impulse)


def _of_doses(equation: Equation, first: Index, edge: Scalar) -> Float[Array, " doses"]:
    if equation.doses is None:
        return jnp.zeros(0)
    numbers = jnp.minimum(first + np.arange(dose_count(equation)), len(equation.doses.times) - 1)
    return moving_part(equation.doses.positions[numbers] - edge)
