"""Fractional derivatives and integrals of a JAX function, by quadrature between its breaks.

With m = max(⌈γ⌉, 0) and β = m - γ, a smooth piece [a, b] adds to D^γ f(x)

    ∫ (x - t)^(β-1)/Γ(β)·f⁽ᵐ⁾(t) dt + Σ_(k<m) [f⁽ᵏ⁾(a)·K_k(x - a) - f⁽ᵏ⁾(b)·K_k(x - b)],

where K_k(d) = d^(k-γ)/Γ(k+1-γ). The sums count each jump at a break. There is none at b = x, and
Caputo's derivative leaves out the one at the start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .powers import inverse_factorial, nonzero, positive_power, reciprocal_gamma
from .quadrature import TanhSinh, below_tanh_sinh, tanh_sinh

FunctionOfX = Callable[[Array], Array]
"""From one number to an array."""


def quadrature_rule(dtype: np.dtype) -> TanhSinh:
    return tanh_sinh(48, smallest=1e-40 if dtype == np.float64 else 1e-9)


class _Piece(NamedTuple):
    low: Array
    high: Array
    is_first: Array | bool
    is_last: Array | bool

    def at(self, share: Array | np.ndarray | float) -> Array:
        """Points inside, where a break is seen from this piece's side."""
        eps = jnp.finfo(self.low.dtype).eps
        size = jnp.maximum(jnp.abs(self.high), self.high - self.low)
        top = self.high - jnp.where(self.is_last, 0.0, 2 * eps * size)
        bottom = self.low + 2 * eps * jnp.abs(self.low) + jnp.finfo(self.low.dtype).tiny ** 0.9
        point = self.low + (self.high - self.low) * share
        return point + lax.stop_gradient(jnp.clip(point, bottom, top) - point)


def fractional_derivative(
    fn: FunctionOfX, order: Array, x: Array, edges: Array, wholes: range, is_caputo: bool = True
) -> tuple[Array, Array]:
    """D^order fn at one x, and an estimate of its relative error.

    `edges` holds the start, then the sorted breaks. max(⌈order⌉, 0) must be one of `wholes`.
    """
    fns = [fn]
    for _ in range(wholes[-1]):
        fns.append(_differentiate(fns[-1]))
    value = error = jnp.zeros(())
    for m in wholes:
        is_wanted = jnp.maximum(jnp.ceil(order), 0) == m
        beta = jnp.where(is_wanted, m - order, 0.5)
        candidate, its_error = _with_whole_part(fns[: m + 1], beta, x, edges, is_wanted, is_caputo)
        value = jnp.where(is_wanted, candidate, value)
        error = jnp.where(is_wanted, its_error, error)
    return value, error


def _differentiate(fn: FunctionOfX) -> FunctionOfX:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _with_whole_part(
    fns: list[FunctionOfX], beta: Array, x: Array, edges: Array, is_wanted: Array, is_caputo: bool
) -> tuple[Array, Array]:
    """`fns` holds f and its derivatives up to the m-th."""
    start, eps = edges[0], jnp.finfo(x.dtype).eps
    is_inside = x > start
    # What is not wanted must keep off the function's singular points, or gradients would be NaN.
    end = jnp.where(is_inside, x, start + 1e-3 + 1e3 * eps * jnp.abs(start))
    rounding = 8 * eps * jnp.abs(edges)
    lows = jnp.where(
        edges <= start + rounding, start, jnp.where(edges >= end - rounding, end, edges)
    )
    highs = jnp.append(lows[1:], end)

    def add_piece(totals: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
        low, high = ends
        is_last = high == end
        is_used = (
            is_wanted & is_inside & (high - low > jnp.where(is_last, 0, 8 * eps * jnp.abs(high)))
        )
        piece = _Piece(
            jnp.where(is_used, low, (start + end) / 2),
            jnp.where(is_used, high, end),
            low == start,
            is_last | ~is_used,
        )
        parts = _piece_share(
            fns, beta, end, piece._replace(is_first=piece.is_first & is_used), is_caputo
        )
        return totals + jnp.where(is_used, parts, 0.0), None

    blank = jnp.zeros((3, *jax.eval_shape(fns[0], x).shape))
    if len(edges) == 1:
        value, error, magnitude = add_piece(blank, (lows[0], end))[0]
    else:
        value, error, magnitude = lax.scan(jax.checkpoint(add_piece), blank + 0 * x, (lows, highs))[
            0
        ]

    is_whole = is_wanted & ~is_inside & (beta == 0)
    at_start = jnp.where(is_whole, fns[-1](jnp.where(is_whole, x, end)), 0.0)
    if not is_caputo:
        lower = [lax.stop_gradient(f(lax.stop_gradient(start))) for f in fns[:-1]]
        at_start = unbounded_at_start(at_start, lower, len(lower) - beta)
    value = jnp.where(jnp.isinf(error), jnp.nan, value)
    return jnp.where(is_inside, value, at_start), lax.stop_gradient(error / nonzero(magnitude))


def unbounded_at_start(caputo: Array, derivatives: list[Array], order: Array) -> Array:
    """Riemann and Liouville's derivative there is infinite if any f⁽ᵏ⁾ with k < order is not 0."""
    for k, derivative in reversed(list(enumerate(derivatives))):
        weight = lax.stop_gradient(derivative * reciprocal_gamma(k + 1 - order))
        caputo = jnp.where((k < order) & (weight != 0), jnp.copysign(jnp.inf, weight), caputo)
    return caputo


def _sample(fn: FunctionOfX, points: Array) -> Array:
    return jax.vmap(fn, out_axes=-1)(points)


def _disagreement(terms: Array) -> Array:
    """Between the two halves of the rule."""
    return jnp.abs(terms[..., ::2].sum(axis=-1) - terms[..., 1::2].sum(axis=-1))


def _piece_share(
    fns: list[FunctionOfX], beta: Array, x: Array, piece: _Piece, is_caputo: bool
) -> Array:
    """A piece's share of the value, of its error, and of its magnitude, stacked."""
    rule, m = quadrature_rule(x.dtype), len(fns) - 1
    shares = np.exp(rule.log_nodes)
    gaps = np.exp(rule.log_gaps)
    order = m - beta
    value = error = jnp.zeros(())
    if not is_caputo and m:
        # Far from x the kernel can take all the derivatives, so f may be singular at the start.
        half = jnp.where(piece.is_first, (piece.high - piece.low) / 2, 0.0)
        early = piece._replace(high=(piece.low + piece.high) / 2, is_last=True)
        distance = (x - early.high) + (early.high - early.low) * gaps
        values = _with_pole(fns[0], early, _sample(fns[0], early.at(shares)))
        terms = half * rule.weights * values * distance ** (-order - 1)
        value, error = (
            reciprocal_gamma(-order) * one for one in (terms.sum(axis=-1), _disagreement(terms))
        )
        piece = piece._replace(low=piece.low + half, is_first=False)

    span = piece.high - piece.low
    beyond = jnp.where(piece.is_last, 0.0, x - piece.high)
    samples = [_sample(f, piece.at(np.append(shares, 1.0))) for f in fns]
    at_high = samples[-1][..., -1]
    inside = samples[-1][..., :-1] if m else _with_pole(fns[0], piece, samples[0][..., :-1])
    change = rule.weights * span * (inside - at_high[..., None])
    kernel = beta * inverse_factorial(beta) * (beyond + span * gaps) ** (beta - 1)
    constant = ((beyond + span) ** beta - positive_power(beyond, beta)) * inverse_factorial(beta)
    value += constant * at_high + change @ kernel
    lost = is_singular = jnp.zeros((), bool)
    if m:
        lost, is_singular = _mass_below_the_nodes(
            fns[-2], samples[-2][..., -1], samples[-1], change, piece
        )
        value += kernel[0] * lost
    error = jnp.abs(error) + _disagreement(
        change * (kernel - jnp.where(is_singular, kernel[0], 0.0)[..., None])
    )

    for k in range(m):
        weight = reciprocal_gamma(k + 1 - order)
        from_low = samples[k][..., 0] * (beyond + span) ** (k - order)
        value += weight * jnp.where(piece.is_first, 0.0, from_low)
        value -= weight * samples[k][..., -1] * positive_power(beyond, k - order)
        is_recovered = is_singular & (k == m - 1)
        unlisted = _unlisted_jumps(
            samples[k], samples[k + 1], span, is_recovered | _is_steep(samples[k + 1])
        )
        error += jnp.abs(weight) * unlisted * (beyond + span) ** (k - order)
    magnitude = jnp.abs(value) + constant * (jnp.abs(at_high) + jnp.abs(change).sum(axis=-1) / span)
    if m:  # Then the integral of f⁽ᵐ⁾ from the start diverges.
        is_unbounded = jnp.isinf(lax.stop_gradient(fns[-2](lax.stop_gradient(piece.low))))
        error = jnp.where(piece.is_first & (beta > 0) & is_unbounded, jnp.inf, error)
    return jnp.stack(jnp.broadcast_arrays(value, error, magnitude))


def _with_pole(fn: FunctionOfX, piece: _Piece, samples: Array) -> Array:
    """The samples at the nodes, mended where f grows like t^p towards the piece's start.

    With p near -1, much of the integral lies nearer to the start than any node, or than x can
    resolve. There the power stands in for f, on a rule that goes on far below the first node. Its
    further terms go into the first two samples, one for each half of the rule.
    """
    rule, span = quadrature_rule(samples.dtype), piece.high - piece.low
    eps = jnp.finfo(samples.dtype).eps
    nearest = jnp.clip(eps**0.5 * jnp.abs(piece.low) / span, np.exp(rule.log_nodes[0]), 1e-3)
    points = piece.at(lax.stop_gradient(nearest) * np.array([1.0, 4.0]))
    log_shares, pair = jnp.log((points - piece.low) / span), _sample(fn, points)
    ratio = lax.stop_gradient(pair[..., :1] / pair[..., 1:])
    has_pole = (ratio > 1.2) & (ratio < 4)  # p is between -0.13 and -1
    pair = jnp.where(has_pole, pair, np.array([2.0, 1.0]))
    power = jnp.log(pair[..., :1] / pair[..., 1:]) / (log_shares[0] - log_shares[1])

    def law(log_nodes: np.ndarray, log_weights: Any = 0.0) -> Array:
        return pair[..., :1] * jnp.exp(power * (log_nodes - log_shares[0]) + log_weights)

    further = law(*below_tanh_sinh(rule)).reshape(*power.shape[:-1], -1, 2).sum(axis=-2)
    mended = jnp.where(rule.log_nodes < log_shares[0], law(rule.log_nodes), samples)
    return jnp.where(has_pole, mended.at[..., :2].add(further / rule.weights[:2]), samples)


def _is_steep(derivatives: Array) -> Array:
    """Whether they grow without bound towards the piece's start."""
    typical = jnp.abs(derivatives[..., derivatives.shape[-1] // 3 :]).max(axis=-1)
    return jnp.abs(derivatives[..., 0]) > 1e3 * typical


def _mass_below_the_nodes(
    fn: FunctionOfX, at_high: Array, derivatives: Array, change: Array, piece: _Piece
) -> tuple[Array, Array]:
    """A slope like t^-0.99 has weight below every node. The fundamental theorem recovers it."""
    edge, inside = lax.stop_gradient((piece.low, piece.at(0.0)))
    is_defined = piece.is_first & ~jnp.any(jnp.isnan(lax.stop_gradient(fn(edge))))
    is_singular = _is_steep(derivatives)
    first = fn(jnp.where(is_defined, edge, inside))
    first = jnp.where(
        piece.is_first, first, fn(piece.at(np.exp(quadrature_rule(edge.dtype).log_nodes[0])))
    )
    lost = at_high - first - (piece.high - piece.low) * derivatives[..., -1] - change.sum(axis=-1)
    is_singular &= jnp.abs(lost) > 1e3 * jnp.finfo(edge.dtype).eps * (
        jnp.abs(at_high) + jnp.abs(first)
    )
    return jnp.where(is_singular, lost, 0.0), is_singular


def _unlisted_jumps(values: Array, derivatives: Array, span: Array, is_steep: Array) -> Array:
    """By how much f misses ∫f′ = f(1) - f(0), or ∫u·f′ = f(1) - ∫f, beyond rounding."""
    rule, last = quadrature_rule(values.dtype), values[..., -1]
    rises = rule.weights * span * derivatives[..., :-1]
    plain = jnp.where(is_steep, 0.0, last - values[..., 0] - rises.sum(axis=-1))
    weighted = last - values[..., :-1] @ rule.weights - rises @ np.exp(rule.log_nodes)
    size = jnp.abs(values[..., :-1]) @ rule.weights + jnp.abs(last)
    return jnp.maximum(
        jnp.abs(plain) + jnp.abs(weighted) - 100 * jnp.finfo(values.dtype).eps * size, 0
    )
