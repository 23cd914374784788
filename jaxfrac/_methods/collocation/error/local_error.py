"""Gauging one cell: its defect as a forcing at the nodes, and its error between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, PerEntry, Scalar
from ...._tracing.sharding import vary_alike
from ...posing.posed import Posed
from ..memory.kernel import Kernel
from ..mesh import Cell, is_narrowest, may_hold_pole

UNIFORM_PROBES = 512  # over the interval: a narrower pulse may be missed, and more slow every solve
_PROBE_BLOCK = 32  # about as many as the nodes, so that a narrow cell pays little
MIN_PROBES = 8  # on a cell that is due fewer, the nodes are close enough
_MEAN_SHARE = 1 / 30  # of z's top modes: the mean that the rule misses at a jump or a kink
_X_ROUNDING_MARGIN = 20  # above what the controller lets pass


class Probes(NamedTuple):
    """How many evenly spaced points of a cell are probed."""

    blocks: Index | int
    block_size: int = _PROBE_BLOCK


class Defect(NamedTuple):
    truncation: AtNodes
    rounding: AtNodes
    later: AtNodes  # the effect on y of the defect's mean, which above order 1 grows past the cell


class CellError(NamedTuple):
    """In y, from this cell alone."""

    at_nodes: AtNodes  # the response to its own truncation defect
    between: AtNodes  # the tail of y's series
    later: AtNodes  # what the memory carries into later cells

    @property
    def total(self) -> PerEntry:
        return largest(jnp.abs(self.at_nodes) + self.between + self.later, axis=-1)


class LocalError(NamedTuple):
    posed: Posed
    kernel: Kernel
    cell: Cell
    is_thin: Flag | bool = False

    def defect(self, z: AtNodes, z_before: PerEntry, magnitude: AtNodes) -> Defect:
        """z's top modes, a step in z before the first node, and the rounding of that `magnitude`.

        Those modes have no mean. If they do not fall off, the cell holds a jump or a kink, and the
        rule has missed one.
        """
        nodes, cell = self.kernel.nodes, self.cell
        at_start, modes = jnp.split(z @ nodes.start_and_top_modes(), [1], axis=-1)
        step = jnp.where(cell.is_mapped, 0.0, at_start - z_before[..., None])
        first_share = nodes.t[0] * np.eye(nodes.count)[0] / nodes.weights[0]
        halves = jnp.split(jnp.abs(modes), 2, axis=-1)
        before, top = (jnp.sum(half, axis=-1, keepdims=True) for half in halves)
        mean = _MEAN_SHARE * top * (top / nonzero(jnp.maximum(before, top))) ** 3
        truncation = z @ nodes.tail() + step * first_share + jnp.copysign(mean, modes[..., -1:])
        rounding = rounding_defect(magnitude, self.kernel.error)
        above_rounding = cell.width * jnp.maximum(mean - jnp.abs(rounding), 0)
        later = jnp.where(self.kernel.order[:, None] > 1, above_rounding, 0.0)
        return Defect(truncation, rounding, later)

    def probes(self, min_blocks: int) -> Probes:
        """The cell's share of them. A mapped cell's nodes are q times as far apart at its end."""
        due = UNIFORM_PROBES * self.cell.width / self.posed.end
        is_wide = due * jnp.where(self.cell.is_mapped, self.kernel.q, 1.0) > MIN_PROBES
        return Probes(jnp.where(is_wide, jnp.ceil(due / _PROBE_BLOCK), min_blocks).astype(int))

    def probed(
        self, probes: Probes, residual: Callable[..., AtNodes], *at_nodes: PyTree
    ) -> AtNodes | float:
        """The defect at the probes, gathered onto the nearest nodes. It finds a pulse.

        `residual(points, *values)` gets the polynomials `at_nodes` at the probes. The first is z.
        """
        nodes, cell, equation = self.kernel.nodes, self.cell, self.posed.equation
        if not equation.traits.reads_x:
            return 0.0
        q = jnp.where(cell.is_mapped, self.kernel.q, 1.0)
        spacing = 1 / jnp.maximum(probes.blocks * probes.block_size, 1)
        node_shares = q * nodes.weights * jnp.exp((q - 1) * np.log(nodes.t))
        borders = np.concatenate([[0], (nodes.t[1:] + nodes.t[:-1]) / 2, [2]])

        def add_block(block: Index, forcing: AtNodes) -> AtNodes:
            shares = spacing * (block * probes.block_size + np.arange(1, probes.block_size + 1))
            t = jnp.exp(jnp.log(shares) / q)
            interpolation = nodes.lagrange(t).T
            values = jax.tree.map(lambda polynomial: polynomial @ interpolation, at_nodes)
            points = cell.points(equation, cell.width * shares)
            is_nearest = (t[:, None] > borders[:-1]) & (t[:, None] <= borders[1:])
            weights = jnp.where(is_nearest, jnp.minimum(spacing / node_shares, 1), 0.0)
            return forcing + residual(points, *values) @ weights

        zero = vary_alike(jnp.zeros_like(at_nodes[0]), cell)
        return lax.fori_loop(0, probes.blocks, add_block, zero)

    def between(self, values: AtNodes, y_before: PerEntry, is_stiff: EntryFlags | None) -> AtNodes:
        """The top modes of the series through these values, or its gap from the cell before."""
        nodes, is_first = self.kernel.nodes, self.cell.start == 0
        weight = self.kernel.first_factor(is_stiff)
        tail = jnp.abs(values @ nodes.tail()) * jnp.where(is_first, weight, 1.0)
        gap = jnp.where(
            is_first | self.kernel.may_jump(self.cell),
            0.0,
            jnp.abs(values @ nodes.at(0.0) - y_before),
        )
        return jnp.maximum(tail, gap[..., None])

    def x_rounding(self, y: AtNodes, z: AtNodes | None = None) -> PerEntry:
        """How far y moves on the cell from one x to the next that can be stored.

        Just past a singular point that is far more than y's rounding, and rhs is as uncertain.
        Past a pole as strong as the order, y is level while z falls, so the change in z counts too.
        """
        equation, cell = self.posed.equation, self.cell
        if not (equation.traits.reads_x or equation.lags):
            return jnp.zeros_like(y[..., 0])
        change = jnp.abs(y[..., -1] - y[..., 0])
        if z is not None and equation.traits.may_have_pole:
            reach = jnp.where(may_hold_pole(equation, cell), cell.width**self.kernel.order, 0.0)
            change = jnp.maximum(change, reach * jnp.abs(z[..., -1] - z[..., 0]))
        return change * cell.spacing / cell.width

    def discount(self, error: PerEntry, y: AtNodes, z: AtNodes | None = None) -> PerEntry:
        """How much of the cell's own error counts.

        No x tells the inside of a narrowest cell from its edges, nor an error from the blur. Then
        only the effect further on counts.
        """
        is_x_rounding = error < _X_ROUNDING_MARGIN * self.x_rounding(y, z)
        effect = self.cell.width ** jnp.maximum(1 - self.kernel.order, 0)
        is_least = is_narrowest(self.posed.equation, self.cell) | self.is_thin
        return jnp.where(is_least | is_x_rounding, effect, 1.0)


def rounding_defect(magnitude: AtNodes, memory_error: Scalar | float = 0.0) -> AtNodes:
    """From the size of the terms that each equation adds up."""
    eps = jnp.maximum(jnp.finfo(magnitude.dtype).eps, memory_error)
    return eps * uneven(magnitude.shape[-2], 1) * magnitude
