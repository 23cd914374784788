"""The local matrix and the history term on the meshes of `meshes.py`, from constant tables.

The kernel is a sum of exponentials, x^(γ-1)/Γ(γ) ≈ Σ_j w_j·exp(-r_j·x), as `_kernels/memory.py`
derives it. In units of the equal width, the cells and the rates r_j are the same on every mesh. So
on a cell of width h, in

    H(x_n + h·t_i) = Taylor terms + Σ_j w_j·m_j·exp(-r_j·h·t_i),
    m_j ← exp(-r_j·h)·m_j + Σ_i z_i·h·∫₀¹ exp(-r_j·h·(1 - u))·ℓ_i(u) du,

every exponential is a constant, and the order enters only the weights w_j and the local matrix. On
the mapped cell ℓ_i(u^(1/q)) stands for ℓ_i(u), so there the integral is taken by a tanh-sinh rule.

The slowest rates add up to a polynomial Σ_k c_k·x^k/k!. That is replaced by a few more exponentials
with the same derivatives at 0, so that the whole recurrence is diagonal.

The sum's relative error is periodic in log x, with the period η = log(r_(j+1)/r_j). Halving the
cells shifts it by log 2. With a whole number and a half of rates in each octave, that reverses its
sign, so the difference between two passes shows the error of the memory too.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...._kernels.memory import Exponentials, RateGrid
from ...._kernels.polynomials import Nodes
from ...._kernels.powers import inverse_factorial
from ...._kernels.quadrature import TanhSinh, tabulated, tanh_sinh
from ...._kernels.shapes import AtNodes, Index, Initial, PerOrder, Scalar
from ...._tracing.implicit import forward_in_scalar
from ...._tracing.loops import either
from ...._tracing.pytrees import row
from ...posing.equation import Equation, Points
from ..mesh import Cell
from .meshes import Meshes

Modes = Float[Array, "*columns entries rates"]

# On the mapped cell x^γ becomes t², or a higher power. The general t⁴ would need more nodes.
_MAPPED_POWER, _MIN_EXPONENT = 2, 2
# The exponentials that replace the polynomial have rates within ± this many times r_0. Matching
# derivatives is well conditioned only if they reach well beyond the rates that they stand for.
_SLOW_RADIUS = 4


class _Tables(NamedTuple):
    """The constants. A first axis runs over `Meshes.widths`."""

    decay: Float[np.ndarray, "widths rates nodes"]  # exp(-r·h·t)
    change: Float[np.ndarray, "widths rates"]  # exp(-r·h) - 1
    moments: Float[np.ndarray, "widths nodes rates"]
    on_rule: Float[np.ndarray, "points rates"]  # h·weight·exp(-r·h·(1 - u)) on the mapped cell
    to_slow: Float[np.ndarray, "powers powers"]  # from the c_k to the weights that replace them


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TabulatedPowers:
    """The static part of the kernel."""

    nodes: Nodes
    rate_grid: RateGrid
    meshes: Meshes

    @classmethod
    def of(cls, nodes: Nodes, per_octave: float, depth: int, meshes: Meshes) -> "TabulatedPowers":
        """With `per_octave` rates from r to 2r, for any order up to `depth`."""
        step, slowest = math.log(2) / per_octave, depth / 8
        log_accuracy, radius = math.pi**2 / step, _SLOW_RADIUS * slowest
        # A faster mode has decayed by the first node of the narrowest cell.
        fastest = log_accuracy * 2 ** (meshes.finest + meshes.layers) / nodes.t[0]
        powers = 1
        while 2 * (radius / 2) ** powers / math.factorial(powers) > math.exp(-log_accuracy):
            powers += 1
        count = math.ceil(math.log(fastest / slowest) / step)
        return cls(nodes, RateGrid(math.log(slowest), step, count, powers + depth - 1), meshes)

    @property
    def rule(self) -> TanhSinh:
        """The rule for the integrals that depend on the order."""
        return tanh_sinh(self.nodes.count // 2, smallest=self.rate_grid.error)

    @tabulated
    def tables(self) -> _Tables:
        grid, nodes = self.rate_grid, self.nodes
        radius = _SLOW_RADIUS * math.exp(grid.log_slowest)
        slow = np.polynomial.chebyshev.chebpts1(grid.powers)
        rates = np.append(np.exp(grid.log_rate(np.arange(grid.count))), radius * slow)
        # Σ_m W_m·(-r_m)^k = c_k is solved by the coefficients of the Lagrange polynomials in -r.
        to_slow = np.empty((grid.powers, grid.powers))
        for m, rate in enumerate(slow):
            others = np.delete(slow, m)
            to_slow[:, m] = np.poly(-others)[::-1] / np.prod(others - rate)
        to_slow /= radius ** np.arange(grid.powers)[:, None]

        # The rates' unit of length is the finest mesh's interval.
        widths = self.meshes.widths[:, None, None] / 2**self.meshes.finest

        def on_rule(rule: TanhSinh) -> np.ndarray:
            ages = widths * np.exp(rule.log_gaps)[:, None]
            return widths * rule.weights[:, None] * np.exp(-ages * rates)

        fine = tanh_sinh(24)
        return _Tables(
            decay=np.exp(-widths * rates[:, None] * nodes.t),
            change=np.expm1(-widths[:, 0] * rates),
            moments=nodes.lagrange(fine.nodes).T @ on_rule(fine),
            on_rule=on_rule(self.rule)[0],
            to_slow=to_slow,
        )

    def __call__(self, order: PerOrder) -> "TabulatedKernel":
        if len(order) > 1:
            return _kernel(order, self)
        # Reverse mode through the tables' formulas would compile more kernels.
        return forward_in_scalar(lambda one, static: _kernel(one[None], static), order[0], self)

    def _of_order(self, order: PerOrder) -> "TabulatedKernel":
        nodes = self.nodes
        q = jnp.maximum(_MAPPED_POWER / jnp.min(order), _MIN_EXPONENT)
        exponents, rule = jnp.stack([jnp.ones_like(q), q]), self.rule
        logs = exponents[:, None] * np.log(nodes.t)
        # These are the weights W of `_kernels/polynomials.py`, integrated in u = τ^q.
        basis = nodes.lagrange(jnp.exp(rule.log_nodes / exponents[:, None]))
        alpha, at_end = order[:, None], nodes.at(1.0)
        kernel = alpha * rule.weights * jnp.exp((alpha - 1) * rule.log_gaps)
        means = (at_end + kernel @ (basis - at_end)) * inverse_factorial(alpha)
        sums = Exponentials.of(self.rate_grid, order)
        weights = [sums.weights(), sums.coefficients() @ self.tables().to_slow]
        return TabulatedKernel(
            self,
            order,
            q,
            fractions=jnp.exp(logs),
            powers=jnp.exp(order[:, None] * logs[:, None]),
            matrices=jnp.tensordot(means, nodes.dilations().mT, 1),
            weights=jnp.concatenate(weights, axis=-1),
            to_rule=basis[1],
        )


_kernel = jax.jit(lambda order, static: static._of_order(order))


def times(z: AtNodes, matrix: Float[Array, "orders nodes nodes"]) -> AtNodes:
    """z @ matrix, for each entry with the matrix of its order."""
    return z @ matrix[0] if len(matrix) == 1 else jnp.einsum("...cj,cji->...ci", z, matrix)


class CellTerms(NamedTuple):
    """y = history + factors·(z @ matrix), at the points of one cell."""

    points: Points
    history: AtNodes
    factors: Float[Array, "orders nodes"]  # offset^γ
    matrix: Float[Array, "orders nodes nodes"]

    def mean(self, z: AtNodes) -> AtNodes:
        """I^γ z over offset^γ, which is a weighted mean of z."""
        return times(z, self.matrix)

    def y(self, mean: AtNodes) -> AtNodes:
        return self.history + self.factors * mean

    def residual(self, equation: Equation, z: AtNodes) -> AtNodes:
        return equation.residual(self.points, z, self.y(self.mean(z))[None])

    def series_values(self, cell: Cell, mean: AtNodes) -> AtNodes:
        """What the solution's series interpolates: y, but on the first cell as in `curve.py`."""
        # The last node is the cell's end, so its factor is width^γ.
        return jnp.where(cell.is_mapped, self.factors[:, -1:] * mean, self.y(mean))


class TabulatedKernel(NamedTuple):
    """The kernel of one problem. A first axis of two is for an ordinary and for a mapped cell."""

    static: TabulatedPowers
    order: PerOrder
    q: Scalar
    fractions: Float[Array, "2 nodes"]  # t^q, the offset over the width
    powers: Float[Array, "2 orders nodes"]  # fractions^γ
    matrices: Float[Array, "2 orders nodes nodes"]  # as `CellTerms` has them
    weights: Float[Array, "orders rates"]
    to_rule: Float[Array, "points nodes"]  # ℓ_i(u^(1/q)), at the points u of the rule

    def begin(self, initial: Initial) -> Modes:
        return jnp.zeros((*initial[..., 0, :].shape, self.weights.shape[-1]), initial.dtype)

    def terms(
        self,
        equation: Equation,
        initial: Initial,
        modes: Modes,
        cell: Cell,
        h: Scalar,
        width_row: Index,
    ) -> CellTerms:
        """The terms on a cell, in the mesh whose equal cells have the width h."""

        def chosen(pair: Array) -> Array:
            ordinary, mapped = pair
            return jnp.where(width_row == 0, mapped, ordinary)

        offsets = cell.width * chosen(self.fractions)
        taylor = initial[..., 0, :, None]
        for k in range(1, initial.shape[-2]):
            derivative = jnp.where(k < self.order, initial[..., k, :], 0.0)
            taylor += derivative[..., None] * (cell.start + offsets) ** k / math.factorial(k)
        weights = self.weights * (h * 2**self.static.meshes.finest) ** self.order[:, None]
        decay = row(self.static.tables().decay, width_row)
        return CellTerms(
            cell.points(equation, offsets),
            history=taylor + (weights * modes) @ decay,
            factors=cell.width ** self.order[:, None] * chosen(self.powers),
            matrix=chosen(self.matrices),
        )

    def absorb(self, modes: Modes, width_row: Index, z: AtNodes) -> Modes:
        """The modes at the cell's end. They change by increments, so no rounding bias adds up."""
        tables = self.static.tables()
        taken_in = either(
            width_row == 0,
            lambda: z @ self.to_rule.T @ tables.on_rule,
            lambda: z @ row(tables.moments, width_row),
        )
        return modes + (row(tables.change, width_row) * modes + taken_in)
