"""Caputo's kernel, a power of x. With z = D^γ y, each term of order a is

    D^a y = its Taylor terms + I^α z,    α = γ - a,    I^α z = z ∗ x^(α-1)/Γ(α).

The local matrix of a cell of width h is h^α times that of a cell of width 1. For the history term,
the kernel is Σ_j w_j·exp(-r_j·x) + Σ_k c_k·x^k/k!, as `_kernels/memory.py` derives it after Beylkin
and Monzón.

On the first cell, y = Taylor terms + t^power·series(t). With power = qγ, that form holds I^γ of the
polynomial z exactly. A fixed mesh may have a stiff first cell, where z far exceeds its integral,
and the exact form would magnify z's error between the nodes. There power = 1, so that the series
interpolates y.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ...._kernels.memory import (
    DECAYED,
    Exponentials,
    RateGrid,
    decayed_sum,
    fastest_rate,
    lumping_error,
)
from ...._kernels.polynomials import Nodes, integration_matrix
from ...._kernels.powers import inverse_factorial, largest, one_minus_power
from ...._kernels.shapes import AtNodes, CellMatrix, EntryFlags, Initial, PerOrder, PerTerm, Scalar
from ...._tracing.pytrees import take
from ...._tracing.values import working_dtype
from ...._types.status import Cause
from ...posing.posed import Posed
from ..mesh import Cell
from .kernel import MAPPED_POWER, HistoryTerm, Memory, integrate, integrate_y
from .taylor import Basis, combine_taylor, taylor_basis

# An entry is stiff if h^γ·max|z|/Γ(γ + 1) exceeds max|I^γ z| by this factor. For a z of one sign,
# the factor is usually between 1 and 3.
_STIFF_RATIO = 8
# These densities of the tanh-sinh rule integrate every rate's exponential to rounding, and to eight
# digits.
_RULE_DENSITY, _COARSE_RULE_DENSITY = 16, 6
_SAMPLED_RATES = 4  # A large system's rounding is estimated from one mode in so many.


def first_power(q: Scalar, alpha: PerOrder, is_stiff: EntryFlags | None) -> PerOrder:
    """The power of t in front of the first cell's series."""
    exact = q * alpha
    return exact if is_stiff is None else jnp.where(is_stiff, jnp.minimum(exact, 1), exact)


def _is_large(entries: int, nodes: int) -> bool:
    """Whether to multiply the small factors of a product first, and pass over the modes once."""
    return entries > 2 * nodes


class _LocalTables(NamedTuple):
    """The local term's constants, for a cell of width 1."""

    fractions: Float[Array, " targets"]  # t^q, the offset over the width
    log_fractions: Float[Array, " targets"]
    # fractions^α. It is formed from the logarithms, since the fractions may underflow.
    powers: Float[Array, "terms orders targets"]
    matrix: CellMatrix  # as `integration_matrix` gives it

    @classmethod
    def of(
        cls, nodes: Nodes, alpha: PerTerm, q: Scalar, with_end: bool, has_negative: bool
    ) -> "_LocalTables":
        targets = nodes.targets if with_end else nodes.t
        matrix = integration_matrix(nodes, alpha, q, has_negative)[..., : len(targets), :]
        logs = q * np.log(targets)
        return cls(targets**q, logs, jnp.exp(alpha[..., None] * logs), matrix)


class _MomentTables(NamedTuple):
    """The constants that carry z into and out of the memory, for a cell of width 1."""

    monomials: Float[Array, "powers targets"]  # fractions^k/k!
    distances: Float[Array, " points"]  # 1 - τ^q, at the points of the singular rule
    to_rule: Float[Array, "nodes points"]  # ∫ φ·(z - z(1)) = z @ to_rule @ φ(distances)
    to_moments: Float[Array, "nodes powers"]  # ∫ distance^k/k!·z

    @classmethod
    def of(
        cls, nodes: Nodes, rate_grid: RateGrid, q: Scalar, local: _LocalTables
    ) -> "_MomentTables":
        is_coarse = rate_grid.error > np.finfo(working_dtype()).eps
        log_tau, change = nodes.singular_rule(_COARSE_RULE_DENSITY if is_coarse else _RULE_DENSITY)
        distances, k = one_minus_power(log_tau, q), np.arange(rate_grid.powers)
        to_rule = change.T * q * jnp.exp((q - 1) * log_tau)
        varying = to_rule @ jnp.exp(jnp.log(distances)[:, None] * k)
        to_moments = (nodes.at(1.0)[:, None] / (k + 1) + varying) / rate_grid.factorials
        monomials = jnp.exp(k[:, None] * local.log_fractions) / rate_grid.factorials[:, None]
        return cls(monomials, distances, to_rule, to_moments)


@dataclasses.dataclass(frozen=True)
class Powers:
    """The static part of the kernel. With no `rate_grid`, there is one cell and no memory."""

    nodes: Nodes
    rate_grid: RateGrid | None
    with_end: bool = False  # whether the cell's end is a target, beside the nodes

    def exponent(self, posed: Posed) -> Scalar:
        """The q of the mapped cells.

        It turns x^γ into t⁴ or a higher power, and x^(γ-a) too if that takes a q of at most 8.
        """
        gap = jnp.min(posed.order - posed.lower[: posed.counts.terms])
        return jnp.maximum(MAPPED_POWER / jnp.min(posed.order), jnp.clip(MAPPED_POWER / gap, 3, 8))

    def fault(self, posed: Posed) -> int:
        """Unlike an operator's symbol, a power never makes a problem invalid."""
        return Cause.NONE

    def __call__(self, posed: Posed) -> "PowerKernel":
        """The kernel of the terms and of the boundary functionals, whose α may be negative."""
        has_functionals = len(posed.lower) > posed.counts.terms
        return self.of(posed.order, posed.lower, self.exponent(posed), has_functionals)

    def of(self, order: PerOrder, lower: PerTerm, q: Scalar, has_negative: bool) -> "PowerKernel":
        """The kernel for the `lower` orders a. `has_negative` allows an α = γ - a below 0."""
        nodes, rate_grid, alpha = self.nodes, self.rate_grid, order - lower
        if rate_grid is None:
            local = _LocalTables.of(nodes, alpha, q, self.with_end, has_negative)
            return PowerKernel(nodes, order, lower, q, local)

        def tables(q: Scalar) -> tuple[_LocalTables, _MomentTables]:
            local = _LocalTables.of(nodes, alpha, q, self.with_end, has_negative)
            return local, _MomentTables.of(nodes, rate_grid, q, local)

        local, moments = jax.vmap(tables)(jnp.stack([jnp.ones_like(q), q]))
        sums, k = Exponentials.of(rate_grid, alpha), np.arange(rate_grid.powers)
        hankel = jnp.pad(sums.coefficients(), ((0, 0), (0, 0), (0, len(k))))[..., k[:, None] + k]
        return PowerKernel(nodes, order, lower, q, local, _HistoryKernel(sums, hankel, moments))


class _HistoryKernel(NamedTuple):
    """The kernel as it acts on later cells."""

    sums: Exponentials
    hankel: Float[Array, "terms orders powers powers"]  # c_(k+l)
    tables: _MomentTables

    @property
    def slides(self) -> bool:
        """Whether the rates move up the grid very near the start, where faster ones are needed."""
        rate_grid = self.sums.rate_grid
        return bool(rate_grid.log_rate(rate_grid.count) >= math.log(fastest_rate()))

    def first_rate(self, position: Scalar) -> Scalar | int:
        """The index on the grid of the slowest rate that is in use at this position."""
        if not self.slides:
            return 0
        log_position = jnp.log(lax.stop_gradient(jnp.where(position > 0, position, 1.0)))
        height = math.log(lumping_error()) - log_position - self.sums.rate_grid.log_slowest
        return jnp.maximum(jnp.floor(height / self.sums.rate_grid.step), 0)


class PowerKernel(NamedTuple):
    """A `Kernel`. With a memory, its tables hold an ordinary cell, and then a mapped one."""

    nodes: Nodes
    order: PerOrder
    lower: PerTerm
    q: Scalar
    tables: _LocalTables
    history: _HistoryKernel | None = None
    is_stiff: EntryFlags | None = None  # on the first cell of a fixed mesh

    @property
    def alpha(self) -> PerTerm:
        return self.order - self.lower

    @property
    def error(self) -> float:
        return self.history.sums.rate_grid.error if self.history else 0.0

    def _local(self, cell: Cell) -> _LocalTables:
        return take(self.tables, cell.is_mapped.astype(int)) if self.history else self.tables

    def offsets(self, cell: Cell) -> Float[Array, " targets"]:
        return cell.width * self._local(cell).fractions

    def powers(self, cell: Cell) -> Float[Array, "terms orders targets"]:
        """offset^α."""
        return (cell.width**self.alpha)[..., None] * self._local(cell).powers

    def local_matrix(self, cell: Cell) -> CellMatrix:
        return self.powers(cell)[..., None] * self._local(cell).matrix

    def taylor_basis(self, cell: Cell, depth: int) -> Basis:
        is_first = cell.start == 0
        log_x = jnp.log(cell.width) + self._local(cell).log_fractions
        if self.history:
            later = jnp.log(jnp.where(is_first, 1.0, cell.start + self.offsets(cell)))
            log_x = jnp.where(is_first, log_x, later)
        return taylor_basis(log_x, self.order, self.lower, depth)

    def find_stiff(self, cell: Cell, z: AtNodes) -> EntryFlags:
        bound = largest(z, -1) * cell.width ** self.alpha[0] * inverse_factorial(self.alpha[0])
        return bound > _STIFF_RATIO * largest(integrate_y(self.local_matrix(cell), z), -1)

    def may_jump(self, cell: Cell) -> bool:
        return False

    def with_stiff(self, is_stiff: EntryFlags | None) -> "PowerKernel":
        return self._replace(is_stiff=is_stiff)

    def first_factor(self) -> ArrayLike:
        exact, stiff = self.nodes.t**MAPPED_POWER, self.nodes.t**0.5
        return exact if self.is_stiff is None else jnp.where(self.is_stiff[:, None], stiff, exact)

    def series_values(self, cell: Cell, z: AtNodes, y: AtNodes) -> AtNodes:
        # The first cell is mapped. Its series is I^α z over t^power, with the power cancelled
        # analytically, since it may underflow.
        mapped = self.tables.matrix[1] if self.history else self.tables.matrix
        exact = (cell.width**self.alpha)[0, :, None] * integrate_y(mapped[..., : z.shape[-1], :], z)
        if self.is_stiff is not None:
            spare = self.q * self.alpha[0] - first_power(self.q, self.alpha[0], self.is_stiff)
            exact *= self.nodes.t ** spare[:, None]
        return jnp.where(cell.start == 0, exact, y)

    def begin(self, initial: Initial) -> Memory:
        """y's Taylor terms join the slow part. Kept apart, the two would grow and then cancel."""
        assert self.history
        (*columns, depth, entries), rate_grid = initial.shape, self.history.sums.rate_grid
        slow = jnp.zeros((*columns, len(self.lower), entries, rate_grid.powers))
        taylor = jnp.where(np.arange(depth) < self.order[:, None], initial.mT, 0.0)
        modes = jnp.zeros((*columns, entries, rate_grid.count))
        return Memory(modes, slow.at[..., 0, :, :depth].set(taylor), modes[..., 0], initial)

    def recall(self, memory: Memory, cell: Cell) -> HistoryTerm:
        """H(start + δ) = Σ_j w_j·exp(-r_j·δ)·modes_j + Σ_k slow_k·δ^k/k! + Taylor terms."""
        assert self.history
        sums = self.history.sums
        first = self.history.first_rate(cell.start)
        offsets = self.offsets(cell)
        rates, weights = sums.rate_grid.rates(first), sums.weights(first)
        decay = jnp.exp(-rates[:, None] * offsets)
        modes = memory.modes[..., None, :, :]
        if _is_large(modes.shape[-2], len(offsets)) and len(self.order) == 1:
            # The modes vary slowly with their rate, so a sample of them gives the magnitude.
            sample = np.s_[..., ::_SAMPLED_RATES]
            magnitude = _SAMPLED_RATES * jnp.abs(modes[sample]) @ jnp.abs(weights[sample].mT)
            fast = modes @ (weights.mT * decay)
        else:
            weighted = weights * modes
            fast, magnitude = weighted @ decay, jnp.sum(jnp.abs(weighted), axis=-1, keepdims=True)
        slow = memory.slow * cell.width ** np.arange(sums.rate_grid.powers)
        terms = fast + slow @ self.history.tables.monomials[cell.is_mapped.astype(int)]

        # A mapped cell has nodes so near its start that rates beyond the fastest have not yet
        # decayed there. Their modes have seen only the last value of z, so they add
        # last_z·Σ (w_j/r_j)·exp(-r_j·δ). That sum is found from the kernel's exact integral: over
        # all rates, Σ (w_j/r_j)·(1 - exp(-r_j·δ)) = δ^α/Γ(α + 1).
        resolved = sums.beyond(first) + (weights / rates) @ (1 - decay)
        resolved += self.history.hankel[..., 0, :1] * offsets
        missing = resolved - self.powers(cell) * inverse_factorial(self.alpha)[..., None]
        missing = jnp.where(rates[-1] * offsets < DECAYED, missing, 0.0)
        terms += missing * memory.last_z[..., None, :, None]
        if len(self.lower) > 1:  # y's own Taylor terms are in the slow part already.
            basis = self.taylor_basis(cell, memory.initial.shape[-2]).at[0].set(0.0)
            terms += combine_taylor(basis, memory.initial)
        return HistoryTerm(terms, magnitude[..., 0] + jnp.abs(memory.slow[..., 0]))

    def absorb(self, memory: Memory, cell: Cell, z: AtNodes, next_start: Scalar) -> Memory:
        """modes_j(x + h) = exp(-r_j·h)·modes_j(x) + ∫ exp(-r_j(h - δ))·z(x + δ) dδ, over the cell.

        The modes and the slow part are updated by increments, so that no rounding bias adds up.
        """
        assert self.history
        rate_grid, width, modes = self.history.sums.rate_grid, cell.width, memory.modes
        tables = take(self.history.tables, cell.is_mapped.astype(int))
        first = self.history.first_rate(next_start)
        if self.history.slides:  # A new, slower rate starts as a copy of the slowest.
            shift = jnp.astype(first - self.history.first_rate(cell.start), int)
            modes = jnp.take(modes, np.arange(rate_grid.count) + shift, axis=-1, mode="clip")
        rates, last_z = rate_grid.rates(first), z @ self.nodes.at(1.0)
        ages = width * tables.distances
        if _is_large(*z.shape[-2:]):
            varying = z @ (width * decayed_sum(tables.to_rule, ages, rates))
        else:
            varying = width * decayed_sum(z @ tables.to_rule, ages, rates)
        modes += jnp.expm1(-width * rates) * (modes - last_z[..., None] / rates) + varying

        k = np.arange(rate_grid.powers)
        # slow_k gains Σ_(l>0) slow_(k+l)·h^l/l!, which re-expands the polynomial about the cell's
        # end, and Σ_l c_(k+l)·∫ (h - δ)^l/l!·z dδ from the cell itself.
        powers, lag = width**k, k[:, None] - k
        shift = jnp.where(lag > 0, (powers / rate_grid.factorials)[lag.clip(0)], 0.0)
        moments = width * powers * (z @ tables.to_moments)
        slow = memory.slow + (memory.slow @ shift + integrate(self.history.hankel, moments))
        return Memory(modes, slow, last_z, memory.initial)
