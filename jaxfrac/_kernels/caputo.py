"""Fractional derivatives and integrals of a JAX function, by quadrature between its breaks.

With m = max(⌈γ⌉, 0) and β = m - γ, Caputo's derivative is D^γ f = I^β f⁽ᵐ⁾, where f⁽ᵐ⁾ includes
the impulses that come from jumps. So a piece [a, b] on which f is smooth adds to D^γ f(x)

    ∫ (x - t)^(β-1)/Γ(β)·f⁽ᵐ⁾(t) dt + Σ_(k<m) [f⁽ᵏ⁾(a)·K_k(x - a) - f⁽ᵏ⁾(b)·K_k(x - b)],

where K_k(d) = d^(k-γ)/Γ(k+1-γ). There is no term at b = x. Caputo's derivative also leaves out the
terms at the start, which the Riemann–Liouville derivative includes.

The constant f⁽ᵐ⁾(b) is integrated in closed form, which takes out the kernel's singularity, and the
rest by the tanh-sinh rule of `quadrature.py`. The error estimate has two parts: the difference from
the rule of twice the step, and the size of any jumps that the breaks do not list.

Throughout, `fns` is the list f, f′, ..., f⁽ᵐ⁾, and samples of them lie along the last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._tracing.pytrees import where
from .powers import inverse_factorial, nonzero, positive_power, reciprocal_gamma
from .quadrature import TanhSinh, below_tanh_sinh, tanh_sinh

FunctionOfX = Callable[[Array], Array]
"""A function from one number to an array."""


def quadrature_rule(dtype: np.dtype) -> TanhSinh:
    """The rule that is applied to each piece."""
    return tanh_sinh(48, smallest=1e-40 if dtype == np.float64 else 1e-9)


class _Piece(NamedTuple):
    """An interval [a, b] between breaks. The first begins at the start, and the last ends at x."""

    low: Array
    high: Array
    is_first: Array | bool  # whether a is the start
    is_last: Array | bool  # whether b is x, and so is no break

    def at(self, fraction: ArrayLike) -> Array:
        """a + fraction·(b - a), kept just inside the breaks, so that f has this piece's value.

        That clipping does not change the point's derivatives.
        """
        info, span = jnp.finfo(self.low.dtype), self.high - self.low
        size = jnp.maximum(jnp.abs(self.high), span)
        top = self.high - jnp.where(self.is_last, 0.0, 2 * info.eps * size)
        bottom = self.low + 2 * info.eps * jnp.abs(self.low) + info.tiny**0.9
        point = self.low + span * fraction
        return point + lax.stop_gradient(jnp.clip(point, bottom, top) - point)


def fractional_derivative(
    fn: FunctionOfX, order: Array, x: Array, edges: Array, wholes: range, is_caputo: bool = True
) -> tuple[Array, Array]:
    """D^order fn at one x, and an estimate of its relative error.

    `edges` holds the start, and then the sorted breaks. The order may be traced, so the formula is
    evaluated for each m in `wholes`, and the one with m = max(⌈order⌉, 0) is selected.
    """
    fns = [fn]
    for _ in range(wholes[-1]):
        fns.append(_differentiate(fns[-1]))
    results = jnp.zeros(()), jnp.zeros(())
    for m in wholes:
        is_wanted = jnp.maximum(jnp.ceil(order), 0) == m
        beta = jnp.where(is_wanted, m - order, 0.5)
        candidates = _sum_of_pieces(fns[: m + 1], beta, x, edges, is_wanted, is_caputo)
        results = where(is_wanted, candidates, results)
    return results


def _differentiate(fn: FunctionOfX) -> FunctionOfX:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _sum_of_pieces(
    fns: list[FunctionOfX], beta: Array, x: Array, edges: Array, is_wanted: Array, is_caputo: bool
) -> tuple[Array, Array]:
    """D^(m-β) f(x) and its relative error, for one m."""
    start, eps = edges[0], jnp.finfo(x.dtype).eps
    is_inside = x > start
    # A result that is discarded must still avoid f's singular points, or gradients would be NaN.
    end = jnp.where(is_inside, x, start + 1e-3 + 1e3 * eps * jnp.abs(start))
    # A break outside (start, x), or within rounding of either, gives a piece of no length.
    rounding = 8 * eps * jnp.abs(edges)
    lows = jnp.where(edges >= end - rounding, end, edges)
    lows = jnp.where(edges <= start + rounding, start, lows)
    highs = jnp.append(lows[1:], end)

    def add_piece(totals: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        low, high = ends
        is_last = high == end
        has_length = high - low > jnp.where(is_last, 0, 8 * eps * jnp.abs(high))
        is_used = is_wanted & is_inside & has_length
        piece = _Piece(
            low=jnp.where(is_used, low, (start + end) / 2),
            high=jnp.where(is_used, high, end),
            is_first=(low == start) & is_used,
            is_last=is_last | ~is_used,
        )
        parts = _integrate_piece(fns, beta, end, piece, is_caputo)
        return totals + jnp.where(is_used, parts, 0.0), None

    zeros = jnp.zeros((3, *jax.eval_shape(fns[0], x).shape))
    if len(edges) == 1:
        totals, _ = add_piece(zeros, (lows[0], end))
    else:
        totals, _ = lax.scan(jax.checkpoint(add_piece), zeros + 0 * x, (lows, highs))
    value, error, magnitude = totals

    # At the start itself Caputo's derivative is f⁽ᵐ⁾ for a whole order, and 0 for any other.
    is_whole = is_wanted & ~is_inside & (beta == 0)
    at_start = jnp.where(is_whole, fns[-1](jnp.where(is_whole, x, end)), 0.0)
    if not is_caputo:
        lower = [lax.stop_gradient(f(lax.stop_gradient(start))) for f in fns[:-1]]
        at_start = unbounded_at_start(at_start, lower, len(lower) - beta)
    value = jnp.where(jnp.isinf(error), jnp.nan, value)
    return jnp.where(is_inside, value, at_start), lax.stop_gradient(error / nonzero(magnitude))


def unbounded_at_start(caputo: Array, derivatives: list[Array], order: Array) -> Array:
    """The Riemann–Liouville derivative at the start, from Caputo's and from each f⁽ᵏ⁾ there.

    The two differ by Σ_(k<γ) f⁽ᵏ⁾(0)·x^(k-γ)/Γ(k+1-γ). As x → 0, the first of these terms that is
    not zero dominates, and is infinite.
    """
    for k, derivative in reversed(list(enumerate(derivatives))):
        weight = lax.stop_gradient(derivative * reciprocal_gamma(k + 1 - order))
        caputo = jnp.where((k < order) & (weight != 0), jnp.copysign(jnp.inf, weight), caputo)
    return caputo


def _sample(fn: FunctionOfX, points: Array) -> Array:
    return jax.vmap(fn, out_axes=-1)(points)


def _rule_error(terms: Array) -> Array:
    """|Σ even terms - Σ odd terms|: the difference between the rule and one of twice its step."""
    return jnp.abs(terms[..., ::2].sum(axis=-1) - terms[..., 1::2].sum(axis=-1))


def _integrate_piece(
    fns: list[FunctionOfX], beta: Array, x: Array, piece: _Piece, is_caputo: bool
) -> Array:
    """What one piece adds to the value, to its error, and to the error's scale, stacked."""
    rule, m = quadrature_rule(x.dtype), len(fns) - 1
    order = m - beta
    value = error = jnp.zeros(())
    if not is_caputo and m:
        value, error, piece = _integrate_first_half(fns[0], order, x, piece)

    # The integral comes first. Each function is sampled at the nodes and at b. `change` holds
    # f⁽ᵐ⁾(t) - f⁽ᵐ⁾(b) times the rule's weights, and `constant` is the kernel's own integral.
    span = piece.high - piece.low
    beyond = jnp.where(piece.is_last, 0.0, x - piece.high)
    samples = [_sample(f, piece.at(np.append(rule.nodes, 1.0))) for f in fns]
    at_high = samples[-1][..., -1]
    inside = samples[-1][..., :-1] if m else _with_pole(fns[0], piece, samples[0][..., :-1])
    change = rule.weights * span * (inside - at_high[..., None])
    kernel = beta * inverse_factorial(beta) * (beyond + span * np.exp(rule.log_gaps)) ** (beta - 1)
    constant = ((beyond + span) ** beta - positive_power(beyond, beta)) * inverse_factorial(beta)
    value += constant * at_high + change @ kernel
    is_singular = jnp.zeros((), bool)
    if m:
        lost, is_singular = _mass_below_the_nodes(fns[-2], samples, change, piece)
        value += kernel[0] * lost
    # Where `lost` is added, the sum is exact for a kernel that is constant, at its value kernel[0]
    # near a. So only the rest of the kernel makes an error.
    varying = kernel - jnp.where(is_singular, kernel[0], 0.0)[..., None]
    error = jnp.abs(error) + _rule_error(change * varying)

    # Add the terms in K_k at a and b, and the error that a jump of f⁽ᵏ⁾ between them would make.
    for k in range(m):
        weight, power = reciprocal_gamma(k + 1 - order), (beyond + span) ** (k - order)
        value += weight * jnp.where(piece.is_first, 0.0, samples[k][..., 0] * power)
        value -= weight * samples[k][..., -1] * positive_power(beyond, k - order)
        is_steep = (is_singular & (k == m - 1)) | _is_steep(samples[k + 1])
        jumps = _unlisted_jumps(samples[k], samples[k + 1], span, is_steep)
        error += jnp.abs(weight) * jumps * power
    magnitude = jnp.abs(value) + constant * (jnp.abs(at_high) + jnp.abs(change).sum(axis=-1) / span)
    if m:  # If f⁽ᵐ⁻¹⁾ is infinite at the start, the integral of f⁽ᵐ⁾ diverges.
        is_unbounded = jnp.isinf(lax.stop_gradient(fns[-2](lax.stop_gradient(piece.low))))
        error = jnp.where(piece.is_first & (beta > 0) & is_unbounded, jnp.inf, error)
    return jnp.stack(jnp.broadcast_arrays(value, error, magnitude))


def _integrate_first_half(
    fn: FunctionOfX, order: Array, x: Array, piece: _Piece
) -> tuple[Array, Array, _Piece]:
    """∫ (x - t)^(-γ-1)/Γ(-γ)·f(t) dt over the first piece's first half; its error; and the rest.

    This is the Riemann–Liouville derivative with every derivative moved onto the kernel, which is
    smooth away from x. So f need only be integrable at the start. Later pieces are left whole.
    """
    rule = quadrature_rule(x.dtype)
    length = jnp.where(piece.is_first, (piece.high - piece.low) / 2, 0.0)
    half = piece._replace(high=(piece.low + piece.high) / 2, is_last=True)
    distance = (x - half.high) + (half.high - half.low) * np.exp(rule.log_gaps)
    values = _with_pole(fn, half, _sample(fn, half.at(rule.nodes)))
    terms = length * rule.weights * values * distance ** (-order - 1)
    factor, rest = reciprocal_gamma(-order), piece._replace(low=piece.low + length, is_first=False)
    return factor * terms.sum(axis=-1), factor * _rule_error(terms), rest


def _with_pole(fn: FunctionOfX, piece: _Piece, samples: Array) -> Array:
    """The samples at the nodes, corrected where f grows like (t - a)^p, with -1 < p < 0.

    With p near -1, much of the integral lies nearer to a than any node, or than floating point can
    resolve. There a power fitted to two values stands in for f, on a rule that continues far below
    the first node. Its further terms go into the first two samples, the even terms into one and the
    odd into the other, so that `_rule_error` still holds.
    """
    rule, span = quadrature_rule(samples.dtype), piece.high - piece.low
    eps = jnp.finfo(samples.dtype).eps
    # The power is fitted as near to a as leaves t - a half its digits, and four times as far away.
    nearest = jnp.clip(eps**0.5 * jnp.abs(piece.low) / span, rule.nodes[0], 1e-3)
    points = piece.at(lax.stop_gradient(nearest) * np.array([1.0, 4.0]))
    log_points, pair = jnp.log((points - piece.low) / span), _sample(fn, points)
    ratio = lax.stop_gradient(pair[..., :1] / pair[..., 1:])
    has_pole = (ratio > 1.2) & (ratio < 4)  # The ratio is 4^-p, so p is between -0.13 and -1.
    pair = jnp.where(has_pole, pair, np.array([2.0, 1.0]))
    power = jnp.log(pair[..., :1] / pair[..., 1:]) / (log_points[0] - log_points[1])

    def fitted(log_nodes: np.ndarray, log_weights: np.ndarray | float = 0.0) -> Array:
        return pair[..., :1] * jnp.exp(power * (log_nodes - log_points[0]) + log_weights)

    further = fitted(*below_tanh_sinh(rule)).reshape(*power.shape[:-1], -1, 2).sum(axis=-2)
    corrected = jnp.where(rule.log_nodes < log_points[0], fitted(rule.log_nodes), samples)
    return jnp.where(has_pole, corrected.at[..., :2].add(further / rule.weights[:2]), samples)


def _is_steep(samples: Array) -> Array:
    """Whether the first sample dwarfs the later ones, as for a function that is unbounded at a."""
    typical = jnp.abs(samples[..., samples.shape[-1] // 3 :]).max(axis=-1)
    return jnp.abs(samples[..., 0]) > 1e3 * typical


def _mass_below_the_nodes(
    fn: FunctionOfX, samples: list[Array], change: Array, piece: _Piece
) -> tuple[Array, Array]:
    """The part of ∫f⁽ᵐ⁾ that the rule misses near a, and whether there is any. `fn` is f⁽ᵐ⁻¹⁾.

    A derivative like (t - a)^-0.99 has much of its integral below every node. That part is what the
    rule's sum lacks of f⁽ᵐ⁻¹⁾(b) - f⁽ᵐ⁻¹⁾(a).
    """
    at_high, derivatives = samples[-2][..., -1], samples[-1]
    edge, inside = lax.stop_gradient((piece.low, piece.at(0.0)))
    is_defined = piece.is_first & ~jnp.any(jnp.isnan(lax.stop_gradient(fn(edge))))
    at_start = fn(jnp.where(is_defined, edge, inside))
    # After a break, the terms in K_k take f⁽ᵐ⁻¹⁾(a) at the first node, so `at_low` must do so too.
    first_node = piece.at(quadrature_rule(edge.dtype).nodes[0])
    at_low = jnp.where(piece.is_first, at_start, fn(first_node))
    lost = at_high - at_low - (piece.high - piece.low) * derivatives[..., -1] - change.sum(axis=-1)
    rounding = 1e3 * jnp.finfo(edge.dtype).eps * (jnp.abs(at_high) + jnp.abs(at_low))
    is_singular = _is_steep(derivatives) & (jnp.abs(lost) > rounding)
    return jnp.where(is_singular, lost, 0.0), is_singular


def _unlisted_jumps(values: Array, derivatives: Array, span: Array, is_steep: Array) -> Array:
    """The size of any jumps of f inside a piece, from samples of f and f′.

    On the piece mapped to 0 < u < 1, a continuous f satisfies ∫f′ = f(1) - f(0) and
    ∫u·f′ = f(1) - ∫f. The result is by how much the two fail, beyond rounding. The second sees
    jumps that cancel in the first, and is the only test where f′ is too steep at 0 for the rule.
    """
    rule, last = quadrature_rule(values.dtype), values[..., -1]
    rises = rule.weights * span * derivatives[..., :-1]
    plain = jnp.where(is_steep, 0.0, last - values[..., 0] - rises.sum(axis=-1))
    weighted = last - values[..., :-1] @ rule.weights - rises @ rule.nodes
    size = jnp.abs(values[..., :-1]) @ rule.weights + jnp.abs(last)
    rounding = 100 * jnp.finfo(values.dtype).eps * size
    return jnp.maximum(jnp.abs(plain) + jnp.abs(weighted) - rounding, 0)
