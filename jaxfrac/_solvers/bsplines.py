"""The parts of the B-spline method, as users call them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._methods.splines.basis import (
    MAX_CELLS,
    MAX_DEGREE,
    monomials,
    piece_integrals,
    pieces,
    spline_values,
    split_order,
)
from .._tracing.values import is_traced, library_settings
from .._types.functions import as_function, sample
from .._types.inputs import Numbers, Real, as_count, as_real, as_scalar, is_positive, show


@library_settings()
def bspline(x: Numbers, degree: int, derivative: int = 0) -> Array:
    r"""The cardinal B-spline $B_n(x) = \Delta^{n+1} x_+^n / n!$, with support [0, n + 1].

    Args:
        x: Any array.
        degree: n, from 0 to 20.
        derivative: How many times to differentiate, up to n. A jump takes its right-hand value.

    Returns:
        The values, in x's shape. They are 0 outside the support.

    Examples:
        >>> print(jf.splines.bspline([0.5, 1.5, 4.0], degree=2))
        [0.125 0.75  0.   ]
    """
    degree = as_count("degree", degree, 0, MAX_DEGREE)
    return _bspline(as_real("x", x), degree, as_count("derivative", derivative, 0, degree))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bspline(x: Array, degree: int, derivative: int) -> Array:
    """Sum the Taylor series of the polynomial piece on which each x lies."""
    outside = (x < 0) | (x >= degree + 1)
    x = jnp.where(outside, 0.0, x)
    piece = jnp.floor(x)
    taylor = pieces(degree, degree, derivative)[0, piece.astype(int)]
    values = jnp.sum(taylor * monomials(x - piece, degree + 1), axis=-1)
    return jnp.where(outside, 0.0, jnp.where(jnp.isnan(x), x, values))


@library_settings()
def caputo_bspline(x: Numbers, degree: int, order: Real, shift: Numbers = 0) -> Array:
    r"""The Caputo derivative from 0 of $B_n(x - \ell)$, edge functions ($\ell < 0$) included.

    Args:
        x: Any array; NaN where x < 0.
        degree: n, from 1 to 20.
        order: γ, with 0 ≤ γ < n. Out of range it is an error, or NaN when traced.
        shift: ℓ, a whole number. It broadcasts against x.

    Returns:
        The derivative, in the shape to which `x` and `shift` broadcast.

    Examples:
        >>> print(f"{jf.splines.caputo_bspline(1.0, degree=1, order=0.5):.10f}")  # 2 / sqrt(pi)
        1.1283791671
    """
    degree = as_count("degree", degree, 1, MAX_DEGREE)
    gamma, shifts = as_scalar("order", order), as_real("shift", shift)
    if not is_traced(gamma) and not 0 <= gamma < degree:
        raise ValueError(f"order={show(gamma)} must be at least 0 and below degree={degree}.")
    if not is_traced(shifts) and np.any(shifts != np.round(shifts)):
        raise ValueError(f"shift={show(shifts)} must be a whole number of cells.")
    return _caputo_bspline(as_real("x", x), degree, gamma, shifts)


@functools.partial(jax.jit, static_argnums=1)
def _caputo_bspline(x: Array, degree: int, order: Array, shift: Array) -> Array:
    """D^γ B = I^β B⁽ᵐ⁾, with m = ⌈γ⌉ and β = m - γ, summed over the pieces of B right of 0."""
    order_fits = (order >= 0) & (order < degree)
    valid = order_fits & (x >= 0) & (shift == jnp.round(shift))
    whole, beta = split_order(jnp.where(order_fits, order, 0.0))
    ends = pieces(degree, degree, whole)
    starts = shift[..., None] + jnp.arange(degree + 1)
    parts = piece_integrals(ends, beta, jnp.where(valid, x, 0.0)[..., None] - starts)
    # At x = 0 the integral vanishes, unless the order is whole: the derivative is then B⁽ᵐ⁾ itself.
    at_origin = jnp.sum(jnp.where((starts == 0) & (beta == 0), ends[0, :, 0], 0.0), axis=-1)
    values = jnp.where(x == 0, at_origin, jnp.sum(jnp.where(starts >= 0, parts, 0.0), axis=-1))
    return jnp.where(valid, values, jnp.nan)


@library_settings()
def schoenberg(
    fn: Callable[[Array], ArrayLike], degree: int, cells: int, length: Real = 1.0
) -> Callable[[Numbers], Array]:
    r"""The Schoenberg–Bernstein quasi-interpolant $\sum_\ell f(\theta_\ell) B_n(x/h - \ell)$.

    The nodes $\theta_\ell = h(\ell + (n + 1)/2)$ of edge functions lie outside [0, `length`].
    There `fn` is continued by a chord, so lines are reproduced and `fn` is only called inside.

    Args:
        fn: A JAX function of one scalar x.
        degree: n, from 1 to 20.
        cells: `length`/h, at most 8,192.
        length: The end of the interval.

    Returns:
        A function of x, which is NaN outside [0, `length`].

    Examples:
        >>> line = jf.splines.schoenberg(lambda x: 3 * x + 1, degree=3, cells=8)
        >>> print(f"{line(0.05):.10f}")
        1.1500000000
    """
    degree = as_count("degree", degree, 1, MAX_DEGREE)
    cells = as_count("cells", cells, 1, MAX_CELLS)
    length = as_scalar("length", length)
    if not is_traced(length) and not is_positive(length):
        raise ValueError(f"length={show(length)} must be positive and finite.")
    # The nodes are in units of h. Outside the interval, fn follows its chord over the end cell.
    nodes = np.arange(-degree, cells) + (degree + 1) / 2
    inside = np.clip(nodes, 0, cells)
    neighbour = inside - np.sign(nodes - inside)
    points = jnp.asarray(np.concatenate([inside, neighbour]) / cells * length)
    values, at_neighbour = jnp.split(sample("fn", as_function("fn", fn), points), 2)
    coefficients = values + np.abs(nodes - inside) * (values - at_neighbour)
    return jax.tree_util.Partial(_quasi_interpolant(degree), coefficients, length)


@functools.cache
def _quasi_interpolant(degree: int) -> Callable[..., Array]:
    """One function for each degree, so that splines of one degree share a pytree structure."""

    @library_settings()
    def quasi_interpolant(coefficients: Array, length: Array, x: Numbers) -> Array:
        cells, fraction = len(coefficients) - degree, as_real("x", x) / length
        rounding = 8 * jnp.finfo(coefficients.dtype).eps
        inside = (jnp.abs(fraction - 0.5) <= 0.5 + rounding) & (length > 0)
        s = jnp.where(inside, fraction, 0.0) * cells
        values = spline_values(pieces(degree, degree)[:, ::-1], coefficients, cells, s)
        return jnp.where(inside, values, jnp.nan)

    return quasi_interpolant
