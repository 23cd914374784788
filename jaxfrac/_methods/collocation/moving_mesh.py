"""The derivatives of a mesh's edges, from those of its singular points.

An edge on a break moves with that break. An edge x to which a lag propagates an earlier edge p
moves so that x - lag(x) = p still holds. An edge at a detected discontinuity stays. The cells
between two such singular edges a and b dilate evenly, so an edge x between them moves by

    δx = δa + (δb - δa)·(x - a)/(b - a).

Each shift δ is 0 in value, and only carries derivatives.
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

# A cell that is narrower than this, relative to its distance from the singular edges on both sides,
# resolves some feature of the data. That may be a jump, which must not be dragged along with those
# edges. So the cell's start counts as singular too.
_ISOLATED_RATIO = 1e-3


class Carried(NamedTuple):
    """The edges that are propagated discontinuities, by the cell that starts on each."""

    equation: Equation
    lags: CellNumbers  # the lag that propagates an earlier edge to this cell's start, or -1
    sources: CellNumbers  # the cell that starts on that earlier edge


def singular_edges(mesh: Mesh, is_thin: CellFlags | None) -> tuple[CellNumbers, CellNumbers]:
    """For each cell, the indices of the singular edges a and b on its left and on its right.

    An edge has the index of the cell that starts on it, and `mesh.capacity` stands for the end. The
    end of a thin cell does not count as singular, nor does a detected discontinuity that all but
    lies on the singular edge before it. Both move with that earlier edge.
    """
    (start, width, is_mapped, segment), numbers = mesh.cells, jnp.arange(mesh.capacity)
    is_used, end = mesh.is_used, (start + width)[mesh.count - 1]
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


def with_moving_edges(
    mesh: Mesh, breaks: AtPoints, is_thin: CellFlags | None = None, carried: Carried | None = None
) -> Mesh:
    """The same mesh, with edges that have the derivatives of `breaks` and of the `carried` edges.

    It compiles to nothing unless it is differentiated.
    """
    if len(breaks) == 2 and carried is None:
        return mesh
    start, width = already_computed(_moved_cells, mesh.cells[:2], (mesh, breaks, is_thin, carried))
    return mesh._replace(cells=mesh.cells._replace(start=start, width=width))


def _moved_cells(
    arguments: tuple[Mesh, AtPoints, CellFlags | None, Carried | None],
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """The starts and the widths of the cells, with δx added to each edge."""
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
    """Add the shifts of the propagated edges, by Newton's method on x - lag(x) = p.

    The source p may be a propagated edge itself. Each step settles one more generation.
    """
    is_carried = (carried.lags >= 0) & mesh.is_used
    # The other cells' results are discarded, so they call the lags at a harmless position.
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
