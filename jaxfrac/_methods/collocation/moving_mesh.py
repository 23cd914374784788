"""The derivatives of a mesh's edges, in the positions of its singular points.

An edge moves with its break, or with the earlier edge that a lag carries there. One at a jump that
is not listed stays where it is. The cells between two such edges stretch evenly.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._kernels.shapes import AtPoints
from ..._tracing.implicit import already_computed, finite, moving_part
from ..._tracing.sharding import vary_alike
from ..posing.breaks import MAX_GENERATIONS, shortest_segment
from ..posing.equation import Equation
from ..posing.motion import minus_lags
from .mesh import Mesh

CellFlags = Bool[Array, " cells"]
CellNumbers = Int[Array, " cells"]

# A cell that is this narrow, over its distance from the singular edges on both sides, resolves a
# feature of its own. It may hold a jump, which must not be dragged along with those edges.
_ISOLATED_RATIO = 1e-3


class Carried(NamedTuple):
    """For each cell: the lag that carries an earlier edge to its start, or -1; and that edge."""

    equation: Equation
    lags: CellNumbers
    sources: CellNumbers


def singular_edges(mesh: Mesh, is_thin: CellFlags | None) -> tuple[CellNumbers, CellNumbers]:
    """For each cell, the numbers of the singular edges on its left and on its right.

    `mesh.capacity` stands for the end. The end of a thin cell is not singular, nor is a jump that all
    but lies on the edge before it: they move with that edge.
    """
    (start, width, is_mapped, segment), numbers = mesh.cells, jnp.arange(mesh.capacity)
    is_used, end = numbers < mesh.count, (start + width)[mesh.count - 1]
    is_singular = is_mapped & is_used
    before = jnp.append(-1.0, lax.cummax(jnp.where(is_singular, start, 0.0))[:-1])
    after = lax.cummin(jnp.where(is_singular, start, end), reverse=True)
    is_apart = start - before > shortest_segment()
    if is_thin is not None:
        is_apart &= ~jnp.append(False, is_thin[:-1])
    is_singular &= is_apart | (start == mesh.breaks[segment])
    is_singular |= is_used & (width < _ISOLATED_RATIO * jnp.minimum(start - before, after - start))
    later = jnp.append(jnp.where(is_singular, numbers, mesh.capacity)[1:], mesh.capacity)
    return lax.cummax(jnp.where(is_singular, numbers, 0)), lax.cummin(later, reverse=True)


def following(
    mesh: Mesh, breaks: AtPoints, is_thin: CellFlags | None = None, carried: Carried | None = None
) -> Mesh:
    """The same mesh, with edges that carry the derivatives of `breaks`.

    It compiles to nothing unless it is differentiated.
    """
    if len(breaks) == 2 and carried is None:
        return mesh
    start, width = already_computed(_moved_cells, mesh.cells[:2], (mesh, breaks, is_thin, carried))
    return mesh._replace(cells=mesh.cells._replace(start=start, width=width))


def _moved_cells(
    arguments: tuple[Mesh, AtPoints, CellFlags | None, Carried | None],
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    mesh, breaks, is_thin, carried = arguments
    start, width, _, segment = mesh.cells
    shifts = jnp.where(start == mesh.breaks[segment], moving_part(breaks[segment]), 0.0)
    shifts = _carried_forward(carried, mesh, shifts) if carried else shifts
    edges, shifts = jnp.append(start, mesh.breaks[-1]), jnp.append(shifts, 0.0)
    low, high = singular_edges(mesh, is_thin)
    span = edges[high] - edges[low]
    dilation = (shifts[high] - shifts[low]) / jnp.where(span > 0, span, 1.0)
    return start + shifts[low] + (start - edges[low]) * dilation, width + width * dilation


def _carried_forward(carried: Carried, mesh: Mesh, shifts: AtPoints) -> AtPoints:
    """Steps of Newton's method on x - lag(x) = source. Each settles one more link of a chain."""
    is_carried = (carried.lags >= 0) & (jnp.arange(mesh.capacity) < mesh.count)
    at = jnp.where(is_carried, mesh.cells.start, mesh.breaks[-1] / 2)

    def delayed(equation: Equation, positions: AtPoints) -> AtPoints:
        all_lags = jax.vmap(functools.partial(minus_lags, equation))(positions)
        return jnp.take_along_axis(all_lags, jnp.maximum(carried.lags, 0)[:, None], axis=1)[:, 0]

    frozen = functools.partial(delayed, lax.stop_gradient(carried.equation))
    inverse = finite(1 / jax.jvp(frozen, (at,), (jnp.ones_like(at),))[1])

    def newton_step(shifts: AtPoints, _: None) -> tuple[AtPoints, None]:
        residual = moving_part(delayed(carried.equation, at + shifts)) - shifts[carried.sources]
        return jnp.where(is_carried, shifts - inverse * residual, shifts), None

    return lax.scan(newton_step, vary_alike(shifts, carried), length=MAX_GENERATIONS + 2)[0]
