"""Solving the collocation system, and telling when its problem has no unique solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._kernels.linalg import solve_by_svd, solve_normal, solve_triangular, triangularise
from ..._kernels.powers import largest, nonzero
from ..._tracing.batching import serial_on_cpu
from ..._tracing.implicit import differentiable_root
from ..._tracing.pytrees import all_finite, where
from ..._tracing.sharding import vary_alike
from .assembly import SplineSystem
from .basis import spline_values
from .grid import Grid

Pair = tuple[Array, Array]


def _passes(grid: Grid) -> int:
    """RᵀR squares A's condition, which grows with the degree. Refinement wins those digits back."""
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
    """r = b - Ax and Aᵀr = 0."""
    r, x = root
    product, transposed = jax.vjp(system.times, x)
    return r + product - system.b, transposed(r)[0]


class Minimum(NamedTuple):
    """The outcome of `minimise`."""

    x: Array
    residual: Array
    singular: Array
    rounding: Array  # how far it may have moved y or its derivatives, relative to their size


def minimise(
    system: SplineSystem, size: Array, *, valid: Array, by_svd: bool, two_point: bool
) -> Minimum:
    """min ‖Ax - b‖. `size` is the norm of the equation's lower terms on a spline of height 1."""
    solve = serial_on_cpu(functools.partial(_solve_frozen, by_svd=by_svd, two_point=two_point))
    frozen = lax.stop_gradient(system)
    minimum, r, triangle = solve(frozen, lax.stop_gradient(size))
    ok = valid & ~minimum.singular
    _, x = differentiable_root(
        _optimality,
        None,
        system,
        where(ok, (r, minimum.x)),
        _AugmentedInverse(frozen, triangle),
        ok,
    )
    return minimum._replace(x=x)


def _values(grid: Grid, reversed_coefficients: Array) -> Array:
    s = grid.points * grid.cells
    heights = spline_values(grid.local_pieces(), reversed_coefficients[::-1], grid.cells, s)
    return jnp.where(grid.is_point, heights, 0.0)


def _near_null_vector(grid: Grid, triangle: Array) -> Array:
    """The smooth spline of height 1 that comes closest to Av = 0, by a step of inverse iteration.

    Its height is that of its values: an edge function may have a huge coefficient and no effect.
    """

    values = functools.partial(_values, grid)
    (start,) = jax.vjp(values, triangle[0])[1](vary_alike(jnp.exp(grid.points), triangle))
    mode = solve_normal(triangle, start)
    return mode * jnp.sqrt(grid.count_points(grid.cells)) / jnp.linalg.norm(values(mode))


def _solve_frozen(
    system: SplineSystem, size: Array, by_svd: bool, two_point: bool
) -> tuple[Minimum, Array, Array]:
    # Reversed, each column ends in a run of zeros, which LAPACK skips.
    matrix, b = system.matrix()[::-1, ::-1], system.b[::-1]
    triangle, rotated = triangularise(matrix, b)
    x = solve_by_svd(triangle, rotated) if by_svd else solve_triangular(triangle, rotated)

    mode = _near_null_vector(system.grid, triangle)
    distance, eps = jnp.linalg.norm(matrix @ mode), jnp.finfo(x.dtype).eps
    magnitude = jnp.abs(matrix) @ jnp.stack([jnp.abs(mode), jnp.abs(x)], axis=1)
    rounding = eps * jnp.linalg.norm(magnitude, axis=0)
    singular = ~(distance > 4 * rounding[0]) | ~all_finite(x)
    # A high degree has weak modes of its own, which huge edge coefficients give away.
    is_edge_mode = largest(mode) > 1e3
    if two_point:
        # At resonance v meets the conditions, and misses the equation by the mesh's error alone.
        share = jnp.linalg.norm(system.conditions @ mode[::-1]) / distance
        is_weak = (distance < 0.05 * size) & (share < 0.01) | (distance < 0.01 * size) & (
            share < 0.15
        )
        singular |= is_weak & ~is_edge_mode
    # This bound is up to 100 times the effect of rounding. An edge mode spoils derivatives sooner.
    heights = jnp.array([1, largest(_values(system.grid, x))])
    effect = jnp.max(rounding / nonzero(distance * heights)) / jnp.where(is_edge_mode, 3, 100)

    r = b - matrix @ x
    residual = largest(r / nonzero(magnitude[:, 1] + jnp.abs(b) + largest(x)))
    # Derivatives magnify by A's condition squared whatever part of r rounding left in A's range.
    for _ in range(_passes(system.grid) - 1):
        r -= matrix @ solve_normal(triangle, r @ matrix)
    return Minimum(x[::-1], residual, singular, effect), r[::-1], triangle
