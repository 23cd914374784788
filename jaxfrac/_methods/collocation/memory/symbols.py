"""The kernel of an `Operator`: y = y(0) + k ∗ z, where k has the Laplace transform K = 1/symbol.

For the history term, k(x) = Re Σ_j W_j·exp(s_j·x), with the rates s_j on a hyperbola, after
Schädle, López-Fernández and Lubich. The local term uses k₁, the integral of k, which stays bounded
where k is singular or holds an impulse. `_kernels/symbols.py` derives both.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from ...._kernels.contours import perturbed
from ...._kernels.memory import DECAYED, fastest_rate, lumping_error
from ...._kernels.polynomials import Nodes
from ...._kernels.powers import damped_exp, nonzero, one_minus_power
from ...._kernels.shapes import (
    AtNodes,
    CellMatrix,
    EntryFlags,
    Flag,
    Index,
    Initial,
    PerOrder,
    Scalar,
)
from ...._kernels.symbols import StepResponse, first_node, memory_rule, mismatch, order_near_start
from ...._tracing.implicit import call_with_finite_jvp, finite
from ...._tracing.programs import Program
from ...._tracing.pytrees import all_finite
from ...._types.status import Cause
from ...method import by_precision
from ...posing.changes import leaf_numbers
from ...posing.equation import Equation
from ...posing.posed import Posed
from ..mesh import Cell, min_first_width
from .kernel import MAPPED_POWER, HistoryTerm, Memory

_MAX_EXPONENT = 400  # This caps q. Below an order of 0.01, the first cell shrinks instead.
_LOCAL_DENSITY = 16  # of the tanh-sinh rule, as for Caputo's kernel
_MEMORY_DENSITY = 24  # A complex exponential oscillates as it decays, and needs a denser rule.


def _inverse_symbol(
    equation: Equation, s: Complex[Array, " points"]
) -> Complex[Array, "points orders"]:
    """K in the posed units. Where a symbol overflows, far beyond the memory's rates, K is 0."""
    values = call_with_finite_jvp(
        jax.tree_util.Partial(_reciprocal), equation.symbol, equation.unit, s
    )
    return jnp.where(jnp.abs(s)[:, None] > fastest_rate(), finite(values), values)


def _reciprocal(symbol: Program, unit: Scalar, s: Array) -> Array:
    """1/symbol, with a zero derivative where the symbol nearly overflows.

    In JAX 0.12, the derivative of a complex quotient is NaN there.
    """
    values = unit * jax.vmap(symbol)(s / unit)
    is_regular = (jnp.abs(values) < float(jnp.finfo(s.dtype).max) ** 0.9) & (values != 0)
    regular = jnp.where(is_regular, values, 1)
    return jnp.where(is_regular, 1 / regular, 1 / lax.stop_gradient(values))


def _is_enclosed(equation: Equation) -> Flag:
    """Whether the contour encloses the poles and the cuts of K."""
    if equation.traits.has_variable_order:  # Its singularities are known to be on the axis.
        return jnp.ones((), bool)
    return mismatch(functools.partial(_inverse_symbol, equation)) < by_precision(1e-11, 1e-4)


def has_hidden_pole(posed: Posed, varied: tuple[int, ...]) -> Flag | bool:
    """Whether the contour misses a pole of K's derivatives in the leaves `varied`.

    K itself passes the check if that pole's residue is 0.
    """
    symbol, numbers = posed.equation.symbol, leaf_numbers(posed).equation.symbol
    moving = [k for k, leaf in enumerate(jax.tree.leaves(numbers)) if leaf in varied]
    if symbol is None or not moving:
        return False
    return ~_is_enclosed(posed.equation._replace(symbol=perturbed(symbol, moving)))


def _all_rates() -> tuple[np.ndarray, np.ndarray]:
    """The contour's nodes and weights, as far out as the rates can slide near the start."""
    return memory_rule(fastest_rate() * lumping_error() / min_first_width())


def _window(values: Array, first: Index) -> Array:
    """The values for the rates that are in use, from the index `first` on."""
    return lax.dynamic_slice_in_dim(values, first, len(memory_rule(fastest_rate())[0]), axis=-1)


@dataclasses.dataclass(frozen=True)
class Symbols:
    """The static part of the kernel."""

    nodes: Nodes

    def exponent(self, posed: Posed) -> Scalar:
        """The q of the mapped cells. It is frozen, since it makes no power exactly smooth."""
        transform = functools.partial(_inverse_symbol, lax.stop_gradient(posed.equation))
        _, power = order_near_start(transform)
        return MAPPED_POWER / jnp.clip(jnp.min(power), MAPPED_POWER / _MAX_EXPONENT, 1)

    def fault(self, posed: Posed) -> Index:
        """Why the symbol cannot be used, or `Cause.NONE`."""
        transform = functools.partial(_inverse_symbol, lax.stop_gradient(posed.equation))
        s = memory_rule(fastest_rate())[0]
        on_contour, on_axis = jnp.split(transform(jnp.asarray(np.append(s, np.abs(s)))), 2)
        is_real = jnp.all(jnp.abs(on_axis.imag) <= by_precision(1e-10, 1e-4) * jnp.abs(on_axis))
        is_enclosed = all_finite(on_contour) & _is_enclosed(lax.stop_gradient(posed.equation))
        cause = jnp.where(is_enclosed, Cause.NONE, Cause.NOT_ENCLOSED)
        cause = jnp.where(is_real, cause, Cause.NOT_REAL)
        return jnp.where(all_finite(on_axis) & jnp.all(on_axis[0] != 0), cause, Cause.BAD_SYMBOL)

    def __call__(self, posed: Posed) -> "SymbolKernel":
        def transform(s: Array) -> Array:
            return finite(_inverse_symbol(posed.equation, s))

        s, quadrature = _all_rates()
        order = lax.stop_gradient(order_near_start(transform)[0])
        weights = transform(jnp.asarray(s)).T * quadrature
        slower, q = jnp.cumsum(weights, axis=1) - weights, self.exponent(posed)
        response = StepResponse.of(transform)
        is_variable = posed.equation.traits.has_variable_order
        error = _memory_error(*lax.stop_gradient((weights, response))) if is_variable else 0.0
        return SymbolKernel(self.nodes, order, q, weights, slower, response, error)


def _memory_error(weights: Complex[Array, "orders rates"], response: StepResponse) -> Scalar:
    """The relative error of the sum of exponentials, or 0 if that is near rounding.

    It is measured against the table of k₁. A variable order's symbol has an essential singularity,
    which costs digits if the order changes much.
    """
    s, x = memory_rule(fastest_rate())[0], np.geomspace(1, 1e-6, 24)
    rises = np.diff(np.exp(s[:, None] * x) / s[:, None], axis=1)
    missed = (weights[:, : len(s)] @ rises).real - jnp.diff(response(jnp.log(x)), axis=0).T
    sizes = jnp.abs(response(jnp.log(x[:-1]))).T
    error = jnp.max(jnp.abs(missed) / nonzero(sizes))
    return jnp.where(error > by_precision(1e-11, 1e-4), error, 0.0)


class SymbolKernel(NamedTuple):
    """A `Kernel`. Its modes are complex, and are stored as real parts and then imaginary parts."""

    nodes: Nodes
    order: PerOrder  # near the start
    q: Scalar
    weights: Complex[Array, "orders rates"]
    slower: Complex[Array, "orders rates"]  # for each rate, the total weight of the slower ones
    step_response: StepResponse
    error: Scalar | float

    def offsets(self, cell: Cell) -> Float[Array, " targets"]:
        return cell.width * self.nodes.t ** cell.exponent(self.q)

    def _log_offsets(self, cell: Cell) -> Float[Array, " targets"]:
        return jnp.log(cell.width) + cell.exponent(self.q) * np.log(self.nodes.t)

    def local_matrix(self, cell: Cell) -> CellMatrix:
        """By parts, (k ∗ z)(δ) = k₁(δ)·z(t) + ∫₀¹ (k₁(δ - δτ^q) - k₁(δ))·d z(tτ), at δ = h·t^q."""
        log_tau, derivative_weights = self.nodes.rule_for_derivatives(_LOCAL_DENSITY)
        log_gaps = jnp.log(one_minus_power(log_tau, cell.exponent(self.q)))
        response = self.step_response(self._log_offsets(cell)[:, None] + jnp.append(0.0, log_gaps))
        whole, response = response[:, 0].T, response[:, 1:] - response[:, :1]
        varying = jnp.einsum(
            "ipo,pm,mij->oij", response, derivative_weights, self.nodes.dilations()
        )
        return (whole[..., None] * np.eye(self.nodes.count) + varying)[None]

    def begin(self, initial: Initial) -> Memory:
        y = initial[..., 0, :]
        modes = jnp.zeros((*y.shape, 2 * len(memory_rule(fastest_rate())[0])))
        return Memory(modes, y[..., None, :, None], jnp.zeros_like(y), initial)

    def recall(self, memory: Memory, cell: Cell) -> HistoryTerm:
        """H(start + δ) = y(0) + Re Σ_j W_j·exp(s_j·δ)·modes_j."""
        first, offsets = first_node(lax.stop_gradient(cell.start)), self.offsets(cell)
        s, weights = _window(jnp.asarray(_all_rates()[0]), first), _window(self.weights, first)
        lumped = weights.at[:, 0].add(self.slower[:, first])
        real, imaginary = damped_exp(s.real[:, None] * offsets, s.imag[:, None] * offsets)
        decay = jnp.concatenate([real, -imaginary])
        weighed = _parts(lumped * _whole(memory.modes))
        # At the first nodes of a mapped cell, rates beyond the last have not yet decayed. Their
        # modes have seen only the last value of z, so they add -last_z·Σ (W_j/s_j)·exp(s_j·δ). Over
        # all rates that sum is k₁(δ) plus a constant, so their part is k₁ less that of the rates
        # that are kept.
        log_offsets, log_decayed = self._log_offsets(cell), jnp.log(DECAYED / -s.real[-1])
        # k₁ and the kept part are both measured from the offset by which the last rate has decayed,
        # so that the constant and the slow rates cancel.
        at_decayed = jnp.exp(s * jnp.exp(log_decayed))
        resolved = _parts(weights / s) @ (decay - _parts(at_decayed.conj())[:, None])
        exact = self.step_response(jnp.append(log_offsets, log_decayed)).T
        missing = resolved - (exact[:, :-1] - exact[:, -1:])
        missing = jnp.where(-s.real[-1] * offsets < DECAYED, missing, 0.0)
        fast = weighed @ decay + missing * memory.last_z[..., None]
        magnitude = jnp.abs(weighed).sum(axis=-1)[..., None, :] + jnp.abs(memory.slow[..., 0])
        return HistoryTerm(fast[..., None, :, :] + memory.slow, magnitude)

    def absorb(self, memory: Memory, cell: Cell, z: AtNodes, next_start: Scalar) -> Memory:
        """modes_j(x + h) = exp(s_j·h)·modes_j(x) + ∫ exp(s_j(h - δ)) z(x + δ) dδ, over the cell."""
        first, q, last_z = first_node(next_start), cell.exponent(self.q), z @ self.nodes.at(1.0)
        s = _window(jnp.asarray(_all_rates()[0]), first)
        # A new, slower rate starts as a copy of the slowest.
        places = np.arange(len(s)) + (first - first_node(lax.stop_gradient(cell.start)))
        modes = jnp.take(_whole(memory.modes), places, axis=-1, mode="clip")
        density = int(by_precision(_MEMORY_DENSITY, _MEMORY_DENSITY / 2))
        log_tau, change = self.nodes.singular_rule(density)
        distances = cell.width * one_minus_power(log_tau, q)[:, None]
        at_points = cell.width * (z @ change.T) * q * jnp.exp((q - 1) * log_tau)
        real, imaginary = damped_exp(distances * s.real, distances * s.imag)
        varying = jnp.concatenate([at_points @ real, at_points @ imaginary], axis=-1)
        # Once an exponential has decayed, its phase may have no correct digits, so it is cut off.
        exponent = cell.width * s
        loss = jnp.expm1(jnp.where(exponent.real > -DECAYED, exponent, -DECAYED))
        steady = _parts(loss * (modes + last_z[..., None] / s))
        return memory._replace(modes=_parts(modes) + (steady + varying), last_z=last_z)

    def may_jump(self, cell: Cell) -> Flag:
        return cell.is_mapped

    def first_factor(self) -> ArrayLike:
        return 1.0

    def series_values(self, cell: Cell, z: AtNodes, y: AtNodes) -> AtNodes:
        return y

    def find_stiff(self, cell: Cell, z: AtNodes) -> EntryFlags:
        return jnp.zeros(z.shape[:-1], bool)

    def with_stiff(self, is_stiff: EntryFlags | None) -> "SymbolKernel":
        return self


def _parts(numbers: Complex[Array, "*rows rates"]) -> Float[Array, "*rows twice_rates"]:
    return jnp.concatenate([numbers.real, numbers.imag], axis=-1)


def _whole(parts: Float[Array, "*rows twice_rates"]) -> Complex[Array, "*rows rates"]:
    return lax.complex(*jnp.split(parts, 2, axis=-1))
