"""Delayed values of y, as further terms that are linear in z.

The point x - lag lies before the start, in an earlier cell, or in the cell being solved. Before the
start, y is the initial function. On a cell, y is interpolated from its nodes:

    y(x - lag) = Σ_m ℓ_m(t)·y_m + the doses up to x - lag,

where t is the point's coordinate on that cell, and the ℓ_m are the Lagrange polynomials. On an
earlier cell the y_m are known. On the cell being solved they are H + A·z, so the delayed
value gets a local matrix too. A lag may therefore be far shorter than a cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...._kernels.shapes import AtPoints, CellMatrix, Flag, Initial, Terms
from ...._tracing.implicit import call_at_node
from ...._tracing.programs import Program
from ...._tracing.pytrees import where
from ...posing.equation import Equation, Points
from ..memory.kernel import Kernel
from ..mesh import Cell, Mesh, interpolation, local_t

Earlier = Float[Array, "lags nodes *columns entries nodes"]
"""y at the nodes of the cell that each delayed value lies in."""


def _sample(function: Program | None, x: AtPoints) -> Float[Array, "values points"]:
    """A user's function of x, at each point along a last axis."""
    return jax.vmap(call_at_node, (None, 0), 1)(function, x)


def _delayed_positions(equation: Equation, points: Points) -> tuple[Array, Array]:
    """The lags in the posed unit, and the position of x - lag, for each lag and each point."""
    lags = _sample(equation.lags, points.x) / equation.unit
    return lags, points.position - lags


def _initial_function_at(equation: Equation, position: Float[Array, "lags points"]) -> Terms:
    """Its values, at the positions that are before the start."""
    x = equation.x_at(jnp.where(position <= 0, position, 0.0))
    return jax.vmap(_sample, (None, 0))(equation.initial_function, x)


def with_initial_function(equation: Equation, points: Points, u: Terms) -> Terms:
    """Interpolated terms, in which the initial function is exact, so that probes see its pulses."""
    if equation.lags is None or equation.initial_function is None:
        return u
    _, position = _delayed_positions(equation, points)
    exact, lags = _initial_function_at(equation, position), slice(-len(position), None)
    return u.at[lags].set(jnp.where(position[:, None] <= 0, exact, u[lags]))


class Lookback(NamedTuple):
    """Where the delayed values lie, for each lag and each node of a cell."""

    position: Float[Array, "lags nodes"]
    cell_index: Int[Array, "lags nodes"]  # of the earlier cell that holds it, if one does
    is_negative: Flag  # whether any lag is negative or NaN

    @classmethod
    def of(cls, equation: Equation, mesh: Mesh, points: Points) -> "Lookback":
        lags, position = _delayed_positions(equation, points)
        return cls(position, mesh.locate(position), jnp.any(~(lags >= 0)))

    def known(self, equation: Equation, initial: Initial) -> Terms:
        """The part that does not depend on z: the initial function, or after the start the doses.

        With no initial function, y before the start is its initial value.
        """
        is_history, history = self.position <= 0, initial[0][:, None]
        if equation.initial_function is not None:
            history = _initial_function_at(equation, self.position)
        return jnp.where(is_history[:, None], history, jax.vmap(equation.dosed)(self.position))

    def terms(
        self,
        kernel: Kernel,
        cell: Cell,
        local: CellMatrix,
        history: Terms,
        cells: Cell,
        earlier: Earlier,
    ) -> tuple[CellMatrix, Terms]:
        """The local matrix and the history term, each with one more term for each lag.

        `cells` are the cells at `cell_index`, and `earlier` is y on them.
        """
        is_local = self.position > cell.start
        holder = where(is_local, cell, cells)
        weights = interpolation(kernel.nodes, local_t(holder, self.position, kernel.q))
        in_cell = jnp.where(is_local[..., None], weights, 0.0)
        before = jnp.where((~is_local & (self.position > 0))[..., None], weights, 0.0)
        # The axes are l for lags, c for entries, and n, m and k for nodes.
        delayed = jnp.einsum("lnm,...cm->...lcn", in_cell, history[..., 0, :, :])
        delayed += jnp.einsum("lnm,ln...cm->...lcn", before, earlier)
        delayed_local = jnp.einsum("lnm,cmk->lcnk", in_cell, local[0])
        return jnp.concatenate([local, delayed_local]), jnp.concatenate([history, delayed], axis=-3)
