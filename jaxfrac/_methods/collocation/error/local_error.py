"""The local error estimator.

The collocation solution satisfies M·z = f(x, y) + d, with a defect d that vanishes at the nodes. To
first order, the error e in y solves the linear Volterra equation

    e = I^γ ζ,    M·ζ = J·e + d,    J = ∂f/∂y,

where ζ is the error in z. On one cell, with no earlier error, that is (M - J·A)·ζ = d and e = A·ζ,
which the factors of Newton's method solve. The defect is represented by a forcing at the nodes, and
has two parts:

- truncation: the top Legendre modes of z, any step in z at the cell's start, and the residual at
  evenly spaced points, the probes, which find a pulse that falls between the nodes;
- rounding: eps times the size of the terms that the equation adds up.

The error of y's own series between the nodes is added to e.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from ...._kernels.powers import largest, nonzero, uneven
from ...._kernels.shapes import AtNodes, CellMatrix, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.sharding import vary_alike
from ...posing.posed import Posed
from ..cell.system import Linearisation
from ..memory.kernel import HistoryTerm, Kernel, integrate_y
from ..mesh import Cell, is_narrowest, may_hold_pole
from .inexact import ONE_DIGIT, Inexact

# The interval gets this many probes. More would find narrower pulses, but slow every solve.
UNIFORM_PROBES = 512
# A block has about as many probes as a cell has nodes, so that a narrow cell pays little.
PROBE_BLOCK = 32
# If a cell's share of the probes is less than this, its nodes are close enough without them.
MIN_PROBES = 8
# At a jump or a kink, the nodes' quadrature misses a mean of about this share of z's top modes.
_MEAN_SHARE = 1 / 30
# A jump leaves more than this share of the terms of z in its top modes, and a kink leaves less.
_ROUGH_SHARE = 1e-3
# An error below this many times `x_rounding` is put down to it. The error test allows 10.
_X_ROUNDING_MARGIN = 20


Residual = Callable[..., PyTree]


class Defect(NamedTuple):
    """d, as a forcing at the nodes."""

    truncation: AtNodes
    rounding: AtNodes
    later: AtNodes  # the effect of d's mean on y after the cell, where it grows if γ > 1
    is_rough: Flag  # z jumps inside the cell


class CellSolution(NamedTuple):
    """A solution on one cell, or several that are stacked."""

    z: AtNodes
    u: Terms
    history: HistoryTerm
    z_before: PerEntry  # at the end of the cell before
    y_before: PerEntry


class Estimate(NamedTuple):
    """The local error of a `CellSolution`, and what was found on the way to it."""

    error: PerEntry  # the largest on the cell, from truncation
    between: AtNodes  # the part of `error` that lies between the nodes
    noise: AtNodes  # the local error from rounding
    summation: AtNodes  # the part of `noise` that comes from adding up y
    defect: Defect
    responses: Float[Array, "defects *columns entries nodes"]  # ζ for each defect, then the others
    magnitude: AtNodes  # the size of the terms that the equation adds up
    y: AtNodes  # less the doses
    values: AtNodes  # that the cell's series interpolates


class LocalError(NamedTuple):
    """The estimator on one cell."""

    posed: Posed
    kernel: Kernel
    cell: Cell
    is_thin: Flag | bool = False  # the cell only holds coinciding discontinuities

    def estimate(
        self,
        solution: CellSolution,
        local: CellMatrix,
        linearisation: Linearisation,
        sampled: AtNodes | float,
        others: Sequence[AtNodes] = (),
        inexact: Inexact | None = None,
    ) -> Estimate:
        """Estimate the defect, and solve for the error that it causes on this cell.

        `sampled` is as for `defect`. The `others` are further right-hand sides for the same matrix.
        """
        (z, u, history, z_before, y_before), (jacobian, inverse) = solution, linearisation
        summed = history.magnitude[..., : u.shape[-3], :, None] + jnp.abs(u)
        magnitude = jnp.abs(jacobian.mass.times(z)) + jacobian.magnitude(summed)
        defect = self.defect(z, z_before, magnitude, sampled)
        forcings = jnp.stack([defect.truncation, defect.rounding, *others])
        if inexact is None:
            responses = inverse.solve(forcings, ONE_DIGIT)
        else:
            responses = inexact.responses(inverse, local, forcings)
        integral, truncated, rounded = integrate_y(local, jnp.concatenate([z[None], responses[:2]]))
        y = history.terms[..., 0, :, :] + integral
        values = self.kernel.series_values(self.cell, z, y)
        between = self.between(values, y_before)
        if self.posed.counts.lags or self.posed.events:
            # Lags and events interpolate y as a plain polynomial, on the first cell too.
            between += jnp.abs(y @ self.kernel.nodes.tail())
        error = largest(jnp.abs(truncated) + between + defect.later, axis=-1)
        summation = jnp.finfo(z.dtype).eps * summed[..., 0, :, :]
        noise = jnp.abs(rounded) + summation
        return Estimate(error, between, noise, summation, defect, responses, magnitude, y, values)

    def defect(
        self, z: AtNodes, z_before: PerEntry, magnitude: AtNodes, sampled: AtNodes | float
    ) -> Defect:
        """d, from z, the `magnitude` of the equation's terms, and the `sampled` residual.

        The top modes of z have no mean. But if they do not fall off, the cell holds a jump or a
        kink, and the quadrature has missed a mean, which is added.
        """
        nodes, cell = self.kernel.nodes, self.cell
        at_start, modes = jnp.split(z @ nodes.start_and_top_modes(), [1], axis=-1)
        step = jnp.where(cell.is_mapped, 0.0, at_start - z_before[..., None])
        if (is_algebraic := self.posed.equation.mass.is_algebraic) is not None:
            step = jnp.where(is_algebraic[:, None], 0.0, step)  # The memory keeps no z for those.
        # A step in z may lie anywhere before the first node, so the integral may be off by
        # step·t_0. A forcing at that node has the same integral.
        first_share = nodes.t[0] * np.eye(nodes.count)[0] / nodes.weights[0]
        halves = jnp.split(jnp.abs(modes), 2, axis=-1)
        before, top = (jnp.sum(half, axis=-1, keepdims=True) for half in halves)
        # The cube makes the mean negligible where the top modes fall off, as they do if z is
        # smooth.
        mean = _MEAN_SHARE * top * (top / nonzero(jnp.maximum(before, top))) ** 3
        truncation = z @ nodes.tail() + step * first_share + jnp.copysign(mean, modes[..., -1:])
        mass, eps = self.posed.equation.mass, jnp.finfo(z.dtype).eps
        if self.posed.equation.traits.fields:
            # The memory's error is as smooth in space as z, so stiffness does not magnify it.
            rounding = rounding_defect(magnitude + jnp.abs(mass.times(z)) * self.kernel.error / eps)
        else:
            rounding = rounding_defect(magnitude, self.kernel.error)
        above_rounding = cell.width * jnp.maximum(mean - jnp.abs(rounding), 0)
        later = jnp.where(self.kernel.order[:, None] > 1, above_rounding, 0.0)
        is_rough = jnp.any(largest(truncation, -1) > _ROUGH_SHARE * largest(magnitude, -1))
        return Defect(mass.times(truncation) + sampled, rounding, later, is_rough)

    def probe_blocks(self, min_blocks: int) -> Index:
        """The cell's share of the probes, in blocks; or `min_blocks` if its nodes are close enough.

        A mapped cell's last nodes are q times as far apart as an ordinary cell's.
        """
        due = UNIFORM_PROBES * self.cell.width / self.posed.end
        is_wide = due * self.cell.exponent(self.kernel.q) > MIN_PROBES
        return jnp.where(is_wide, jnp.ceil(due / PROBE_BLOCK), min_blocks).astype(int)

    def probed(
        self, blocks: Index | int, residual: Residual, *at_nodes: PyTree, size: int = PROBE_BLOCK
    ) -> PyTree:
        """The residual at the probes, as a forcing of the same integral at the nearest nodes.

        `at_nodes` holds polynomials, of which the first is z, or any pytree like the residual.
        `residual(points, *values)` gets their values at the probes. Those are evenly spaced, in so
        many `blocks` of this `size`.
        """
        nodes, cell, equation = self.kernel.nodes, self.cell, self.posed.equation
        if not equation.traits.reads_x:
            return 0.0
        q = cell.exponent(self.kernel.q)
        spacing = 1 / jnp.maximum(blocks * size, 1)
        node_shares = q * nodes.weights * jnp.exp((q - 1) * np.log(nodes.t))
        borders = np.concatenate([[0], (nodes.t[1:] + nodes.t[:-1]) / 2, [2]])

        def add_block(block: Index, forcing: PyTree) -> PyTree:
            shares = spacing * (block * size + np.arange(1, size + 1))
            t = jnp.exp(jnp.log(shares) / q)
            interpolation = nodes.lagrange(t).T
            values = jax.tree.map(lambda polynomial: polynomial @ interpolation, at_nodes)
            points = cell.points(equation, cell.width * shares)
            is_nearest = (t[:, None] > borders[:-1]) & (t[:, None] <= borders[1:])
            weights = jnp.where(is_nearest, jnp.minimum(spacing / node_shares, 1), 0.0)
            return jax.tree.map(lambda a, b: a + b @ weights, forcing, residual(points, *values))

        zero = vary_alike(jax.tree.map(jnp.zeros_like, at_nodes[0]), cell)
        return lax.fori_loop(0, blocks, add_block, zero)

    def between(self, values: AtNodes, y_before: PerEntry) -> AtNodes:
        """The error between the nodes: the series' top modes, or its gap from the cell before."""
        nodes, is_first = self.kernel.nodes, self.cell.start == 0
        tail = jnp.abs(values @ nodes.tail()) * jnp.where(is_first, self.kernel.first_factor(), 1.0)
        gap = jnp.abs(values @ nodes.at(0.0) - y_before)
        gap = jnp.where(is_first | self.kernel.may_jump(self.cell), 0.0, gap)
        return jnp.maximum(tail, gap[..., None])

    def x_rounding(self, y: AtNodes, z: AtNodes | None = None) -> PerEntry:
        """The error that the rounding of x causes: how far y moves from one float x to the next.

        Just after a singular point that is far more than y's own rounding, and f is as uncertain.
        After a pole as strong as the order, y is level while z falls. So the change in z counts
        too, if z is given.
        """
        equation, cell = self.posed.equation, self.cell
        if not (equation.traits.reads_x or equation.lags):
            return jnp.zeros_like(y[..., 0])
        change = jnp.abs(y[..., -1] - y[..., 0])
        if z is not None and equation.traits.may_have_pole:
            weight = jnp.where(may_hold_pole(equation, cell), cell.width**self.kernel.order, 0.0)
            change = jnp.maximum(change, weight * jnp.abs(z[..., -1] - z[..., 0]))
        return change * cell.spacing / cell.width

    def global_weight(self, error: PerEntry, y: AtNodes, z: AtNodes | None = None) -> PerEntry:
        """The share of the local error that counts in the global error. Usually that is 1.

        No float x lies inside a narrowest cell, and no float x can show an error below
        `x_rounding`. In those cases, and on a thin cell, only the effect on later cells counts.
        Below order 1 that is smaller by the factor width^(1 - γ).
        """
        is_x_rounding = error < _X_ROUNDING_MARGIN * self.x_rounding(y, z)
        effect = self.cell.width ** jnp.maximum(1 - self.kernel.order, 0)
        if (is_algebraic := self.posed.equation.mass.is_algebraic) is not None:
            # The first cell gives an algebraic entry its value at the start, however narrow it is.
            # A singularity there has slowly falling modes, and all those that are missing add up.
            missing = 2 * self.kernel.nodes.count
            effect = jnp.where(is_algebraic & (self.cell.start == 0), missing, effect)
        has_no_inside = is_narrowest(self.posed.equation, self.cell) | self.is_thin
        return jnp.where(has_no_inside | is_x_rounding, effect, 1.0)


def rounding_defect(magnitude: AtNodes, memory_error: Scalar | float = 0.0) -> AtNodes:
    """A typical rounding error of equations whose terms have this magnitude."""
    eps = jnp.maximum(jnp.finfo(magnitude.dtype).eps, memory_error)
    return eps * uneven(magnitude.shape[-2], 1) * magnitude
