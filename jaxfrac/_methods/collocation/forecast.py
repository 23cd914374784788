"""Predicting the sizes of a graded mesh from an adaptive solution, in NumPy, for `adapt`.

With z and y known everywhere, they can be sampled at the n nodes of any other cell, of width h. Let
tail(·) be the part of such a polynomial in its top Legendre modes. The integral I^γ damps those
modes, so the error that `Graded` would estimate on that cell is about

    e = |tail(z)|·(q·h/n^1.5)^γ,

with q = 1 unless the cell is mapped. This is a heuristic model of `error/local_error.py`, so
`adapt` checks each prediction by a solve.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from ..._kernels.polynomials import Nodes
from ..._tracing.pytrees import take
from .curve import CellCurve
from .mesh import LAYER_RATIO

# The candidates. The numbers of cells grow by a factor of 2^(1/3), up to 2^17.
_NODE_COUNTS = (8, 12, 16, 20, 24, 32, 48)
MAX_FORECAST_NODES = _NODE_COUNTS[-1]
_CELL_COUNTS = np.unique(np.round(2 ** np.arange(0, 17.1, 1 / 3)).astype(int))
# The most cells that are checked for being narrow, and the most that are checked at even spacing.
# The solve that follows checks them all.
_MAX_CHECKED = 100


class GradedSizes(NamedTuple):
    """The arguments of `Graded`."""

    nodes: int
    layers: int
    cells: int

    @property
    def cost(self) -> int:
        """The number of nodes in one segment."""
        return self.nodes * (self.layers + self.cells)


class Forecast:
    """The errors that graded meshes would have on one problem, predicted from its solution."""

    def __init__(self, curve: CellCurve, max_layers: int) -> None:
        curve = jax.device_get(curve)
        count, self.max_layers = int(curve.mesh.count), max_layers
        self.cells = jax.tree.map(lambda leaf: leaf[:count], curve.mesh.cells)
        self.q = float(curve.q)
        self.order = curve.order
        self.edges = np.unique(curve.mesh.breaks)
        self.z = curve.z[:count] @ curve.nodes.to_chebyshev()
        self.series, self.initial = curve.series[:count], curve.initial
        # Errors are relative to the largest |y| of each entry, from ten samples on each cell.
        shares = np.log(np.linspace(0.1, 1, 10))
        _, y = self._sample(self.cells.start, self.cells.width, shares)
        sizes = np.maximum(np.abs(y).max(axis=(0, 2)), np.abs(self.initial[0]))
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _sample(
        self, starts: np.ndarray, widths: np.ndarray, log_shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """z and y at start + width·share on each cell. Their shape is (cells, entries, shares)."""
        log_offsets = np.log(widths)[:, None] + log_shares
        positions = starts[:, None] + np.exp(log_offsets)
        past_start = np.maximum(positions, np.nextafter(starts, 1)[:, None])
        index = np.maximum(np.searchsorted(self.cells.start, past_start) - 1, 0)
        start, width, is_mapped, _ = take(self.cells, index)
        # The offsets of a mapped cell may underflow, so they are kept as logarithms.
        log_offsets = np.where(start == starts[:, None], log_offsets, np.log(positions - start))
        log_t = np.minimum(log_offsets - np.log(width), 0) / np.where(is_mapped, self.q, 1)
        t = np.exp(log_t)[..., None]
        basis = np.polynomial.chebyshev.chebvander(2 * t - 1, self.z.shape[-1] - 1)
        z, y = (np.sum(part[index] * basis, axis=-1) for part in (self.z, self.series))
        # On the first cell, y = Taylor terms + t^(qγ)·series(t), as in `curve.py`.
        k = np.arange(len(self.initial))
        initial = self.initial * (k[:, None] < self.order)
        taylor = (positions[..., None] ** k / np.cumprod(k.clip(1))) @ initial
        y = np.where(index[..., None] == 0, taylor + t ** (self.q * self.order) * y, y)
        return z.swapaxes(1, 2), y.swapaxes(1, 2)

    def _errors(self, nodes: Nodes, starts: np.ndarray, widths: np.ndarray, q: float) -> np.ndarray:
        """The relative e of an array of cells, for the worst segment along its first axis."""
        starts, widths = np.broadcast_arrays(starts, widths)
        z, y = self._sample(starts.ravel(), widths.ravel(), q * np.log(nodes.t))
        of_z, of_y = (np.abs(part @ nodes.tail()).max(axis=-1) for part in (z, y))
        of_z *= (q * widths.reshape(-1, 1) / nodes.count**1.5) ** self.order
        # A stiff equation damps z's top modes, so e is held within 1 to 30 times y's own tail. That
        # tail does not apply to the first cell, which has y in its exact form.
        errors = np.where(starts.reshape(-1, 1) == 0, of_z, np.clip(of_z, of_y, 30 * of_y))
        return (errors / self.sizes).max(axis=1).reshape(starts.shape).max(axis=0)

    def layers_needed(self, nodes: int, cells: int, tol: float) -> int | None:
        """The fewest layers with which these `nodes` and `cells` would meet `tol`, or None."""
        rule, starts = Nodes(nodes, is_radau=False), self.edges[:-1, None]
        width = np.diff(self.edges)[:, None] / cells
        # First check the equal cells. Those that hold the narrowest adaptive cells are the
        # likeliest to fail.
        narrowest = self.cells.start[np.argsort(self.cells.width)[:_MAX_CHECKED]]
        spread = np.linspace(1, cells - 1, _MAX_CHECKED) // 1
        chosen = np.unique(np.append((narrowest - starts) // width, spread))
        chosen = chosen[(chosen >= 1) & (chosen < cells)]
        if len(chosen) and self._errors(rule, starts + width * chosen, width, 1.0).max() > tol:
            return None
        # Then try up to 12 layers beyond the narrowest adaptive cell. A number of layers suffices
        # if each of them passes, and so does the mapped cell that is left inside them.
        depth = np.log(width.max() / self.cells.width.min()) / np.log(LAYER_RATIO)
        max_layers = int(np.clip(depth + 12, 0, self.max_layers))
        widths = width * float(LAYER_RATIO) ** -np.arange(max_layers + 1)
        layers_pass = self._errors(rule, starts + widths, (LAYER_RATIO - 1) * widths, 1.0) <= tol
        layers_pass[0] = True  # With no layers, there is only the mapped cell.
        mapped_passes = self._errors(rule, starts, widths, self.q) <= tol
        suffices = np.logical_and.accumulate(layers_pass) & mapped_passes
        return int(np.argmax(suffices)) if suffices.any() else None


def smallest_sizes(
    forecasts: list[Forecast], tol: float, min_nodes: float, max_cost: int
) -> GradedSizes | None:
    """The cheapest sizes that are predicted to meet `tol` on every problem, or None."""
    best = None
    for cells, nodes in itertools.product(map(int, _CELL_COUNTS), _NODE_COUNTS):
        if nodes < min_nodes or nodes * cells > max_cost:
            continue
        layers = 0
        for forecast in forecasts:
            if (needed := forecast.layers_needed(nodes, cells, tol)) is None:
                break
            layers = max(layers, needed)
        else:
            if (sizes := GradedSizes(nodes, layers, cells)).cost <= max_cost:
                best, max_cost = sizes, sizes.cost - 1
    return best
