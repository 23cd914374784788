"""The error estimate.

The computed y solves the equation exactly but for a defect, z - rhs, that vanishes at the nodes.
The error is the linearised equation's response to that defect. This file gauges the defect, as a
forcing at the nodes; the solvers find the response, with the factors that they already have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.polynomials import Nodes
from ..._kernels.powers import nonzero, uneven
from ..._tracing.batching import vary_alike
from ..._tracing.pytrees import all_finite
from ..._types.status import Cause
from ..method import by_precision
from .equation import Equation, Points
from .integrals import DECAYED, Integrals, fastest_rate
from .mesh import Cell, Mesh

UNIFORM_PROBES = 512
_PROBE_BLOCK = 32
_BLUR_MARGIN = 20  # above what the stepper lets pass
_NOISE_MARGIN = 100  # the roundings of many cells add up to some tens of those of one


def truncation_defect(nodes: Nodes, cell: Cell, z: Array, z_before: Array) -> tuple[Array, Array]:
    """The defect, and its mean: z's top modes, and a step in z before the first node.

    Those modes have no mean. If they do not fall off, the cell holds a jump or a kink, and the
    rule has missed a mean of about a tenth of their size.
    """
    at_start, modes = jnp.split(z @ nodes.start_and_top_modes(), [1], axis=-1)
    step = jnp.where(cell.is_mapped, 0.0, at_start - z_before[..., None])
    first_share = nodes.t[0] * np.eye(nodes.count)[0]
    before, top = (
        jnp.sum(jnp.abs(half), axis=-1, keepdims=True) for half in jnp.split(modes, 2, axis=-1)
    )
    mean = jnp.copysign(top / 30, modes[..., -1:]) * (top / nonzero(jnp.maximum(before, top))) ** 3
    return z @ nodes.tail() + step * first_share / nodes.weights[0] + mean, jnp.abs(mean)


def later_effect(order: Array, cell: Cell, mean: Array) -> Array:
    """On y, of a defect's mean over a cell. Above order 1 that grows past the cell's end."""
    return jnp.where(order[:, None] > 1, cell.width * mean, 0.0)


def probed_defect(
    defect_at: Callable[[Points, Any], Array],
    at_nodes: Any,
    equation: Equation,
    integrals: Integrals,
    cell: Cell,
    blocks: Array | int,
    block_size: int = _PROBE_BLOCK,
) -> Array:
    """The defect at evenly spaced probes, gathered onto the nearest nodes. It finds a pulse.

    `defect_at(points, values)` gets the polynomials `at_nodes`, whose first is z, at the probes.
    """
    nodes, q = integrals.nodes, jnp.where(cell.is_mapped, integrals.q, 1.0)
    spacing = 1 / jnp.maximum(blocks * block_size, 1)
    node_shares = q * nodes.weights * jnp.exp((q - 1) * np.log(nodes.t))
    borders = np.concatenate([[0], (nodes.t[1:] + nodes.t[:-1]) / 2, [2]])

    def add_block(block: Array, forcing: Array) -> Array:
        shares = spacing * (block * block_size + np.arange(1, block_size + 1))
        t = jnp.exp(jnp.log(shares) / q)
        interpolation = nodes.lagrange(t).T
        values = jax.tree.map(lambda polynomial: polynomial @ interpolation, at_nodes)
        defect = defect_at(equation.points(cell, cell.width * shares), values)
        is_nearest = (t[:, None] > borders[:-1]) & (t[:, None] <= borders[1:])
        return forcing + defect @ jnp.where(is_nearest, jnp.minimum(spacing / node_shares, 1), 0.0)

    return lax.fori_loop(0, blocks, add_block, vary_alike(jnp.zeros_like(at_nodes[0]), cell))


def probe_blocks(cell: Cell, q: Array, end: Array, least: int) -> Array:
    """How many blocks of probes a cell needs. On a narrow one the nodes are close enough."""
    share = cell.width / end
    is_wide = share * jnp.where(cell.is_mapped, q, 1.0) > 8 / UNIFORM_PROBES
    return jnp.where(is_wide, jnp.ceil(share * UNIFORM_PROBES / _PROBE_BLOCK), least).astype(int)


def rounding_defect(magnitude: Array) -> Array:
    """From the size of the terms that each equation adds up, of shape (..., entries, points)."""
    return jnp.finfo(magnitude.dtype).eps * uneven(magnitude.shape[-2], 1) * magnitude


def with_margin(rounding: Array, noise: Array) -> Array:
    """The response to rounding, raised up to 100 times once it far exceeds one cell's `noise`.

    In chaos it is then one draw of a random growth, and the true error is another.
    """
    return rounding * jnp.clip(rounding / nonzero(1e3 * noise), 1, 100)


def least_width(equation: Equation, start: Array) -> Array:
    """That of the narrowest cell that both x and the memory can resolve."""
    remembered = jnp.minimum(start / 60, 400 * DECAYED / fastest_rate())
    deepest = by_precision(1e-120, 1e-22)
    return jnp.maximum(jnp.maximum(equation.resolution(start), remembered), deepest)


def is_narrowest(equation: Equation, cell: Cell) -> Array:
    return cell.width <= 2 * least_width(equation, cell.start)


def blur(equation: Equation, cell: Cell, y: Array) -> Array:
    """How far y moves on a cell from one x to the next that can be stored.

    Just past a singular point that is far more than y's rounding, and rhs is as uncertain.
    """
    spacing = (
        8 * jnp.finfo(y.dtype).eps * cell.start * (equation.traits.reads_x or bool(equation.lags))
    )
    return jnp.abs(y[..., -1] - y[..., 0]) * spacing / cell.width


def discount(equation: Equation, order: Array, cell: Cell, error: Array, y: Array) -> Array:
    """How much of a cell's own error counts, for each entry.

    No x tells the inside of a narrowest cell from its edges, nor an error from the blur. Then only
    the effect further on counts.
    """
    effect = cell.width ** jnp.maximum(1 - order, 0)
    is_hidden = is_narrowest(equation, cell) | (error < _BLUR_MARGIN * blur(equation, cell, y))
    return jnp.where(is_hidden, effect, 1.0)


def is_noise(largest_y: Array, noise: Array) -> Array:
    """Whether an entry is 0 but for rounding, by symmetry or cancellation."""
    return largest_y < _NOISE_MARGIN * noise


def is_noise_throughout(sizes: Array, rounding: Array) -> Array:
    """The same, from the response to all rounding. That is no excuse once it has been magnified."""
    most = _NOISE_MARGIN * jnp.finfo(sizes.dtype).eps * jnp.max(sizes)
    return is_noise(sizes, jnp.minimum(rounding, most))


def relative(error: Array, sizes: Array) -> Array:
    """The worst entry's, along a last axis. Any error in an entry that is 0 is infinite."""
    ratio = jnp.where((sizes == 0) & (error > 0), jnp.inf, error / nonzero(sizes))
    return jnp.max(jnp.where(jnp.isnan(ratio), jnp.inf, ratio), axis=-1)


class Report(NamedTuple):
    """How a solve ended. The errors are relative to `sizes`, for the worst entry."""

    truncation: Array
    rounding: Array
    by_cell: Array  # both together, up to each cell
    sizes: Array
    residual: Array
    cause: Array  # of a failure, or else `Cause.NONE`
    stopped_at: Array
    is_cramped: Array  # more room would have allowed more accuracy

    @classmethod
    def of(
        cls,
        truncation: Array,
        rounding: Array,
        by_cell: Array,
        sizes: Array,
        is_noise: Array,
        residual: Array,
        cause: Any,
        stopped_at: Any = -1.0,
    ) -> "Report":
        """From absolute errors for each entry. One that is nothing but noise does not count."""
        counts = ~is_noise | jnp.all(is_noise)
        return cls(
            truncation=relative(jnp.where(counts, truncation, 0.0), sizes),
            rounding=relative(jnp.where(counts, rounding, 0.0), sizes),
            by_cell=by_cell,
            sizes=sizes,
            residual=residual,
            cause=jnp.asarray(cause, jnp.int32),
            stopped_at=jnp.asarray(stopped_at, sizes.dtype),
            is_cramped=jnp.zeros((), bool),
        )

    @property
    def error(self) -> Array:
        return self.truncation + self.rounding

    @property
    def is_solved(self) -> Array:
        return self.cause == Cause.NONE

    def reliable_until(self, mesh: Mesh, alarm: Array) -> Array:
        """The start of the first cell whose error is above the alarm."""
        errors = jnp.where(jnp.arange(mesh.room) < mesh.count, self.by_cell, 0.0)
        worst = jnp.max(errors)
        crossing = mesh.cells.start[jnp.argmax(errors >= jnp.minimum(alarm, worst))]
        before_failure = jnp.where(worst > alarm, crossing, jnp.maximum(self.stopped_at, 0))
        return jnp.where(
            self.is_solved, jnp.where(self.error <= alarm, mesh.end, crossing), before_failure
        )


def is_singular(rounding: Array, sizes: Array) -> Array:
    """Whether the response to rounding takes three quarters of the digits.

    If y is 0, the defect was that of a y of size 1.
    """
    size = nonzero(jnp.max(sizes))
    return ~(all_finite(rounding) & (jnp.max(rounding) < jnp.finfo(size.dtype).eps ** 0.25 * size))
