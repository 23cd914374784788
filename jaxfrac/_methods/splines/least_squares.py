"""Solving the collocation system, and telling when its problem has no unique solution.

The system has at least as many rows as unknowns, so the coefficients x minimise ‖A·x - b‖
(Pellegrino, Pezza and Pitolli, section 5). With A = Q·R, that is R·x = Qᵀb. Derivatives of x come
from the optimality conditions

    r + A·x = b,    Aᵀr = 0,

whose matrix [[I, A], [Aᵀ, 0]] is inverted with R alone, by the seminormal equations AᵀA = RᵀR and
iterative refinement (Björck, Linear Algebra Appl. 88/89, 1987).

The height of a spline is the root mean square of its values at the collocation points. The problem
is singular if a spline v of height 1 has A·v ≈ 0. Otherwise rounding may move the solution by about
eps·‖|A|·|x|‖/‖A·v‖, for the v that makes ‖A·v‖ least.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._kernels.linalg import solve_by_svd, solve_normal, solve_triangular, triangularise
from ..._kernels.powers import largest, nonzero
from ..._tracing.batching import serial_on_cpu
from ..._tracing.implicit import differentiable_root
from ..._tracing.loops import true_after
from ..._tracing.pytrees import all_finite, where
from ..._tracing.sharding import vary_alike
from .assembly import SplineSystem
from .basis import spline_values
from .grid import SplineGrid

Pair = tuple[Array, Array]
"""A vector with an entry for each row of A, such as r, and one for its columns, such as x."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SplineOptions:
    """The choices that are fixed when the solve is compiled."""

    by_svd: bool
    is_two_point: bool  # Only a two-point problem can be at resonance.


def _passes(grid: SplineGrid) -> int:
    """How many passes of refinement to take. RᵀR squares A's condition, which grows with n."""
    return 2 if grid.max_degree < 10 else 5


class _AugmentedInverse(NamedTuple):
    """The inverse of [[I, A], [Aᵀ, 0]], which is symmetric, by the seminormal equations."""

    system: SplineSystem
    triangle: Array  # R, of A with its columns reversed

    def solve(self, b: Pair) -> Pair:
        r, columns = b
        x = jnp.zeros_like(columns)
        transposed = jax.vjp(self.system.times, columns)[1]
        for _ in range(_passes(self.system.grid)):
            change = solve_normal(self.triangle, (transposed(r)[0] - columns)[::-1])[::-1]
            r, x = r - self.system.times(change), x + change
        return r, x

    def solve_transposed(self, b: Pair) -> Pair:
        return self.solve(b)


def _optimality(system: SplineSystem, root: Pair) -> Pair:
    """The residuals of r + A·x = b and Aᵀr = 0."""
    r, x = root
    product, transposed = jax.vjp(system.times, x)
    return r + product - system.b, transposed(r)[0]


class Minimum(NamedTuple):
    """The outcome of `minimise`."""

    x: Array
    residual: Array  # the largest entry of r, relative to the terms of its row
    singular: Array
    rounding: Array  # how far rounding may have moved y or its derivatives, relative to their size


def minimise(system: SplineSystem, size: Array, valid: Array, options: SplineOptions) -> Minimum:
    """The x that minimises ‖A·x - b‖. Its derivatives are zero unless it is `valid` and unique.

    `size` is the norm of |f| + Σ|c_i| over the collocation points. It stands for the size of the
    equation's lower terms on a spline of height 1.
    """
    frozen = lax.stop_gradient(system)
    minimum, r, triangle = serial_on_cpu(_solve_frozen)(frozen, lax.stop_gradient(size), options)
    ok, inverse = valid & ~minimum.singular, _AugmentedInverse(frozen, triangle)
    root = where(ok, (r, minimum.x))
    attach = functools.partial(differentiable_root, _optimality, None, system, root, inverse, ok)
    _, x = lax.cond(true_after(root), attach, lambda: root)
    return minimum._replace(x=x)


def _values(grid: SplineGrid, reversed_coefficients: Array) -> Array:
    """The spline at the collocation points."""
    s = grid.points * grid.cells
    heights = spline_values(grid.local_pieces(), reversed_coefficients[::-1], grid.cells, s)
    return jnp.where(grid.is_point, heights, 0.0)


def _near_null_vector(grid: SplineGrid, triangle: Array) -> Array:
    """The smooth spline v of height 1 that comes closest to A·v = 0, with its columns reversed.

    It is one step of inverse iteration, from the function exp(x). v is scaled by its values and not
    by its coefficients, since an edge function, a B-spline that lies mostly outside the interval,
    may have a huge coefficient and no effect.
    """
    values = functools.partial(_values, grid)
    # `values` is linear, so `vjp` gives its transpose, and triangle[0] only supplies a shape.
    (start,) = jax.vjp(values, triangle[0])[1](vary_alike(jnp.exp(grid.points), triangle))
    mode = solve_normal(triangle, start)
    return mode * jnp.sqrt(grid.count_points(grid.cells)) / jnp.linalg.norm(values(mode))


def _solve_frozen(
    system: SplineSystem, size: Array, options: SplineOptions
) -> tuple[Minimum, Array, Array]:
    """The minimum, its residual r, and the triangle R, from inputs that carry no derivatives."""
    # With rows and columns reversed, each column ends in a run of zeros, which LAPACK skips.
    matrix, b = system.matrix()[::-1, ::-1], system.b[::-1]
    triangle, rotated = triangularise(matrix, b)
    x = solve_by_svd(triangle, rotated) if options.by_svd else solve_triangular(triangle, rotated)

    # The system is singular if ‖A·v‖ is as small as its own rounding.
    v = _near_null_vector(system.grid, triangle)
    distance, eps = jnp.linalg.norm(matrix @ v), jnp.finfo(x.dtype).eps
    magnitude = jnp.abs(matrix) @ jnp.stack([jnp.abs(v), jnp.abs(x)], axis=1)
    rounding = eps * jnp.linalg.norm(magnitude, axis=0)
    singular = ~(distance > 4 * rounding[0]) | ~all_finite(x)
    # At a high degree the basis itself makes some A·v small, whatever the problem. Such an edge
    # mode shows by the huge coefficients of its edge functions.
    is_edge_mode = largest(v) > 1e3
    if options.is_two_point:
        # At resonance v meets the homogeneous conditions, and misses the homogeneous equation by
        # the mesh's error alone. `share` is the conditions' part of ‖A·v‖. The better v meets one
        # of the two, the less is asked of it in the other.
        share = jnp.linalg.norm(system.conditions @ v[::-1]) / distance
        meets_conditions = (distance < 0.05 * size) & (share < 0.01)
        meets_equation = (distance < 0.01 * size) & (share < 0.15)
        singular |= (meets_conditions | meets_equation) & ~is_edge_mode
    # The bound eps·‖|A|·|x|‖/‖A·v‖ is up to 100 times the true effect of rounding, so it is divided
    # by 100. An edge mode spoils the derivatives of y sooner, so then it is divided only by 3.
    heights = jnp.array([1, largest(_values(system.grid, x))])
    effect = jnp.max(rounding / nonzero(distance * heights)) / jnp.where(is_edge_mode, 3, 100)

    r = b - matrix @ x
    residual = largest(r / nonzero(magnitude[:, 1] + jnp.abs(b) + largest(x)))
    # Rounding leaves part of r in A's range. Derivatives would magnify that part by the square of
    # A's condition, so it is projected out.
    for _ in range(_passes(system.grid) - 1):
        r -= matrix @ solve_normal(triangle, r @ matrix)
    return Minimum(x[::-1], residual, singular, rounding=effect), r[::-1], triangle
