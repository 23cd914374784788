"""Past values of y, as further terms that are linear in z.

y(x - lag) lies in the history, in an earlier cell, or in the cell being solved. In that last case
it is an interpolation of the unknown y, so a lag may be far shorter than a cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._tracing.implicit import call_at_node
from ..._tracing.programs import Program
from .equation import Equation, Points
from .integrals import Integrals
from .mesh import Cell, Mesh, interpolation, local_t


def _sample(function: Program, x: Array) -> Array:
    return jax.vmap(call_at_node, (None, 0), 1)(function, x)


class Lookback(NamedTuple):
    """Where each past value lies. All have the shape (lags, nodes)."""

    position: Array
    cell_index: Array  # of the earlier cell, if it is in one
    is_negative: Array

    @classmethod
    def of(cls, equation: Equation, mesh: Mesh, points: Points) -> "Lookback":
        lags = _sample(equation.lags, points.x) / equation.unit
        position = points.position - lags
        return cls(position, mesh.locate(position), jnp.any(~(lags >= 0)))

    def known(self, equation: Equation, initial: Array) -> Array:
        """The history before the start, and the doses after it: (lags, entries, nodes)."""
        is_history, history = self.position <= 0, initial[0][:, None]
        if equation.history is not None:
            x = equation.start + equation.unit * jnp.where(is_history, self.position, 0.0)
            history = jax.vmap(_sample, (None, 0))(equation.history, x)
        return jnp.where(is_history[:, None], history, jax.vmap(equation.doses)(self.position))

    def terms(
        self, integrals: Integrals, mesh: Mesh, cell: Cell, own: Array, past: Array, earlier: Array
    ) -> tuple[Array, Array]:
        """`own` and `past`, with a term added for each lag.

        `earlier` is y on the cells `cell_index`, of shape (lags, nodes, ..., entries, nodes).
        """
        nodes, q = integrals.nodes, integrals.q
        is_own = self.position > cell.start
        t = jnp.where(
            is_own,
            local_t(cell, self.position, q),
            local_t(mesh.cell(self.cell_index), self.position, q),
        )
        weights = interpolation(nodes, t)
        in_cell = jnp.where(is_own[..., None], weights, 0.0)
        before = jnp.where((~is_own & (self.position > 0))[..., None], weights, 0.0)
        delayed = jnp.einsum("lnm,...cm->...lcn", in_cell, past[..., 0, :, :])
        delayed += jnp.einsum("lnm,ln...cm->...lcn", before, earlier)
        delayed_own = jnp.einsum("lnm,cmk->lcnk", in_cell, own[0])
        return jnp.concatenate([own, delayed_own]), jnp.concatenate([past, delayed], axis=-3)
