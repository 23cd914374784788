"""`mittag_leffler` and `caputo`: the kernels, with their arguments checked."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._kernels import mittag_leffler as kernel
from .._kernels.caputo import fractional_derivative, quadrature_rule
from .._kernels.complex_mittag_leffler import evaluate_complex
from .._methods.method import by_precision
from .._tracing.cache import compiled
from .._tracing.loops import map_in_blocks
from .._tracing.programs import Program
from .._tracing.sharding import vary_alike
from .._tracing.values import is_traced, known_values, library_settings, working_dtype
from .._types.functions import as_function, call, trace
from .._types.inputs import Numbers, Real, as_count, as_numbers, as_real, as_scalar, is_caputo, show
from .reporting import warn

MAX_ORDER = 12
MAX_PIECES = 100_000_000
_BLOCK_NUMBERS = 2**17  # `caputo` takes x in blocks whose largest array has about this size.


@library_settings()
def mittag_leffler(z: Numbers, alpha: Numbers, beta: Numbers = 1.0) -> Array:
    r"""The Mittag-Leffler function. The arguments broadcast, and all differentiate.

    $$E_{\alpha,\beta}(z) = \sum_{k \ge 0} \frac{z^k}{\Gamma(\alpha k + \beta)}$$

    In float64 the error is below 1e-13·(1 + |E|) for a real z and 1e-12·(1 + |E|) for a complex
    one, wherever the rounding of z allows it. So a value as small as $E_1(-50)$ has no digits.

    Args:
        z: Any real or complex array.
        alpha: 0 < α ≤ 2.
        beta: 0 < β ≤ 5. Outside these ranges it raises `ValueError`, or gives NaN when traced.

    Returns:
        The values, in the shape to which the arguments broadcast. They are complex if z is.

    Examples:
        >>> print(f"{jf.mittag_leffler(-30.0, 0.5):.13f}")
        0.0187958888614
    """
    points = as_numbers("z", z)
    alphas = as_real("alpha", alpha)
    betas = as_real("beta", beta)
    try:
        np.broadcast_shapes(points.shape, alphas.shape, betas.shape)
    except ValueError:
        raise ValueError(
            f"z, alpha and beta must broadcast, but have shapes {points.shape}, {alphas.shape} and "
            f"{betas.shape}. For every combination, add an axis, as in z[:, None]."
        ) from None
    for name, value, limit in (("alpha", alphas, 2), ("beta", betas, kernel.MAX_BETA)):
        if not is_traced(value) and not np.all((value > 0) & (value <= limit)):
            raise ValueError(f"{name}={show(value)} is out of range: use 0 < {name} ≤ {limit}.")
    return _mittag_leffler(points, alphas, betas)


@compiled
def _mittag_leffler(z: Array, alpha: Array, beta: Array) -> Array:
    evaluate = evaluate_complex if jnp.iscomplexobj(z) else kernel.evaluate
    return evaluate(z, *jnp.broadcast_arrays(alpha, beta))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _DerivativeKind:
    whole_orders: range  # the values that max(⌈order⌉, 0) may take
    is_caputo: bool


@library_settings()
def caputo(
    fn: Callable[[Array], ArrayLike],
    order: Real,
    x: Numbers,
    *,
    max_order: int = 2,
    start: Real = 0.0,
    breaks: Numbers = (),
    kind: Literal["caputo", "riemann-liouville"] = "caputo",
) -> Array:
    r"""The fractional derivative or integral of a JAX function. For samples, see `differintegral`.

    $$D^\gamma f(x) = \frac{1}{\Gamma(m - \gamma)} \int_\mathrm{start}^x \frac{f^{(m)}(\xi)\,d\xi}
    {(x - \xi)^{\gamma - m + 1}}, \qquad m = \max(\lceil\gamma\rceil, 0)$$

    Args:
        fn: A function of one scalar, smooth between breaks. It may behave like a power at each.
        order: γ, from -12 to 12. A negative order is the Riemann–Liouville integral.
        x: Any array; NaN before `start`. At `start` a fractional Caputo derivative is 0.
        max_order: The bound on a traced order, above which the result is NaN. A concrete order
            ignores it.
        start: Where the memory begins.
        breaks: The points where fn jumps or has a kink. A jump contributes to the derivative.
        kind: `"caputo"`, or `"riemann-liouville"`, which also counts fn's jump from 0 at `start`.

    Returns:
        An array of shape `x.shape + fn(x).shape`.

    Warns:
        AccuracyWarning: fn has a jump or a kink that `breaks` lacks, or oscillates too fast for
            the rule. When traced, such points are NaN instead.

    Examples:
        >>> print(f"{jf.caputo(lambda x: x, 0.9, 0.6):.12f}")
        0.998790610785
        >>> print(f"{jf.caputo(lambda x: 1.0 * (x > 1), 0.5, 2.0, breaks=[1.0]):.12f}")
        0.564189583548
    """
    function = as_function("fn", fn)
    gamma = as_scalar("order", order)
    points = as_real("x", x)
    origin = as_scalar("start", start)
    edges = as_real("breaks", breaks).reshape(-1)
    whole_orders = range(as_count("max_order", max_order, 1, MAX_ORDER) + 1)
    if not is_traced(gamma):
        if not abs(gamma) <= MAX_ORDER:
            raise ValueError(f"order={show(gamma)} must be from -{MAX_ORDER} to {MAX_ORDER}.")
        whole_orders = range(whole := max(math.ceil(gamma), 0), whole + 1)
    for name, value in (("start", origin), ("breaks", edges)):
        if not is_traced(value) and not np.isfinite(value).all():
            raise ValueError(f"{name}={show(value)} must be finite.")
    if points.size * (len(edges) + 1) > MAX_PIECES:
        raise ValueError(
            f"{points.size:,} points in x times {len(edges) + 1:,} pieces between breaks is past "
            f"the limit of {MAX_PIECES:,}. For samples, use jaxfrac.differintegral."
        )

    def value_at(point: Array) -> Array:
        return jnp.asarray(as_real("fn(x)", call("fn", function, point)), working_dtype())

    numbers = (gamma, points, origin, edges)
    program = trace("fn", value_at, np.zeros((), working_dtype()), beside=numbers)
    values, errors = _caputo(program, *numbers, _DerivativeKind(whole_orders, is_caputo(kind)))
    threshold, known_errors = by_precision(1e-6, 1e-3), known_values(errors)
    if known_errors is not None and np.any(np.isinf(known_errors)):
        warn(
            "Caputo's derivative diverges, and is returned as NaN: at start, fn or one of its "
            'derivatives below the order is infinite. Pass kind="riemann-liouville", which needs '
            "only that fn can be integrated."
        )
    elif known_errors is not None and np.any(np.asarray(known_errors) > threshold):
        warn(
            f"caputo's estimated error is {np.max(known_errors):.1e}. fn must be smooth between "
            "its breaks, with at most about 25 oscillations in each piece. List each jump or kink "
            "in breaks; for samples, use jaxfrac.differintegral. If fn grows like 1/x or faster at "
            "start or a break, the integral diverges."
        )
    return jnp.where(errors > threshold, jnp.nan, values) if is_traced(values) else values


@compiled
def _caputo(
    fn: Program, order: Array, x: Array, start: Array, breaks: Array, kind: _DerivativeKind
) -> tuple[Array, Array]:
    """The values and their estimated errors. Invalid input gives NaN, and error 0."""
    edges = jnp.append(start, jnp.sort(breaks))
    order, points, edges = vary_alike((order, x.reshape(-1), edges), fn)
    fits = (order >= -MAX_ORDER) & (order <= kind.whole_orders[-1]) & jnp.isfinite(edges).all()
    order = jnp.where(fits, order, kind.whole_orders[-1])
    edges = jnp.where(fits, edges, 0.0)

    def at(point: Array) -> tuple[Array, Array]:
        is_usable = fits & (point >= edges[0]) & (point < jnp.inf)
        point = jnp.where(is_usable, point, edges[0])
        value, error = fractional_derivative(
            fn, order, point, edges, kind.whole_orders, kind.is_caputo
        )
        return jnp.where(is_usable, value, jnp.nan), jnp.where(is_usable, error, 0.0)

    shape = fn.result_shapes().shape
    per_point = len(quadrature_rule(x.dtype).weights) * max(fn.largest_array(), 1)
    results = map_in_blocks(jax.vmap(at), points, max(_BLOCK_NUMBERS // per_point, 1))
    return tuple(result.reshape(x.shape + shape) for result in results)
