"""Past values of y, as further terms that are linear in z.

y(x - lag) lies in the history, in an earlier cell, or in the cell being solved. In that last case
it is an interpolation of the unknown y, so a lag may be far shorter than a cell.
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
"""y on the cell that each past value lies in."""


def _sample(function: Program | None, x: AtPoints) -> Float[Array, "values points"]:
    return jax.vmap(call_at_node, (None, 0), 1)(function, x)


class Lookback(NamedTuple):
    """Where each past value lies."""

    position: Float[Array, "lags nodes"]
    cell_index: Int[Array, "lags nodes"]  # of the earlier cell, if it is in one
    is_negative: Flag

    @classmethod
    def of(cls, equation: Equation, mesh: Mesh, points: Points) -> "Lookback":
        lags = _sample(equation.lags, points.x) / equation.unit
        position = points.position - lags
        return cls(position, mesh.locate(position), jnp.any(~(lags >= 0)))

    def known(self, equation: Equation, initial: Initial) -> Terms:
        """The history before the start, and the doses after it."""
        is_history, history = self.position <= 0, initial[0][:, None]
        if equation.initial_function is not None:
            x = equation.start + equation.unit * jnp.where(is_history, self.position, 0.0)
            history = jax.vmap(_sample, (None, 0))(equation.initial_function, x)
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
        """`local` and `history`, with a term added for each lag."""
        is_local = self.position > cell.start
        holder = where(is_local, cell, cells)
        weights = interpolation(kernel.nodes, local_t(holder, self.position, kernel.q))
        in_cell = jnp.where(is_local[..., None], weights, 0.0)
        before = jnp.where((~is_local & (self.position > 0))[..., None], weights, 0.0)
        delayed = jnp.einsum("lnm,...cm->...lcn", in_cell, history[..., 0, :, :])
        delayed += jnp.einsum("lnm,ln...cm->...lcn", before, earlier)
        delayed_local = jnp.einsum("lnm,cmk->lcnk", in_cell, local[0])
        return jnp.concatenate([local, delayed_local]), jnp.concatenate([history, delayed], axis=-3)
