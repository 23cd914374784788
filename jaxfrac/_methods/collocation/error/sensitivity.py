"""The sensitivity of y to a typical change in the parameters θ that are being differentiated.

A mesh that resolves y need not resolve its derivatives: at an equilibrium, y is constant and they
are not. So under differentiation the error test also covers one sensitivity s = (∂y/∂θ)·δθ, which
solves the linearised equation

    D^γ s = (∂rhs/∂u)·(the terms of s) + (∂rhs/∂θ)·δθ,    s⁽ᵏ⁾(0) = (∂y⁽ᵏ⁾(0)/∂θ)·δθ.

The typical change δθ moves each parameter by about its own size, with fixed pseudo-random signs and
factors, so that no symmetry cancels it. `attempt.py`, `sweep.py` and `whole.py` in `drivers/` solve
for s. It serves error control only, and the derivatives that the user gets come from the replay.

The right side may hold a narrow pulse that y's does not, as with q·pulse(x) at q = 0, or pulse(x)·y
at y = 0. So it is probed between the nodes too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.powers import largest
from ...._kernels.shapes import AtNodes, Index, PerEntry, Scalar, Terms
from ...._tracing.implicit import finite, moving_part, sparse_jvp, with_leaves
from ...posing.changes import Change, leaf_numbers, sized_change
from ...posing.equation import Points
from ...posing.posed import Posed
from ..cell.delays import with_initial_function
from .local_error import PROBE_BLOCK, LocalError, Residual

# The sensitivity has a tolerance this many times y's, so that it seldom costs a cell.
TOL_FACTOR = 30
# The sensitivity's forcing is a difference of terms that are each rounded, so the error test allows
# it this many times its estimated rounding error.
NOISE_MARGIN = 10
# A residual of the sensitivity below this many times y's comes from y's own interpolation error.
_RESIDUAL_MARGIN = 30


def typical_change(posed: Posed, varied: tuple[int, ...]) -> Change:
    """δθ in each `varied` leaf that enters the equation, the initial values or the conditions."""
    numbered = leaf_numbers(posed)
    equation = numbered.equation
    start = equation.start if equation.traits.reads_x else None
    history = equation.initial_function and (equation.initial_function, equation.lags)
    functions = equation.function, equation.mass.function
    in_equation = (functions, start, history, equation.doses and equation.doses.amounts)
    return sized_change(posed, varied, in_equation, numbered.initial, numbered.conditions.values)


def changed(posed: Posed, change: Change, share: Scalar) -> Posed:
    """The problem at θ + share·δθ."""
    leaves = jax.tree.leaves(posed)
    moved = {k: leaves[k] + (share * one).astype(one.dtype) for k, one in change.items()}
    return with_leaves(posed, moved)


def response(fn: Callable[[Posed], Array], posed: Posed, change: Change, like: Array) -> Array:
    """(∂fn/∂θ)·δθ, along a new first axis of length 1.

    If nothing changes, that axis is empty, and the other axes are those of `like`.
    """
    return sparse_jvp(fn, posed, change)[1][None] if change else like[None][:0]


def probed(
    estimator: LocalError,
    change: Change,
    terms: Float[Array, "2 terms entries nodes"],
    blocks: Index | int,
    residual: Residual,
    *at_nodes: Array,
    size: int = PROBE_BLOCK,
) -> tuple[AtNodes | float, AtNodes | None]:
    """`LocalError.probed`; and the part of the sensitivity's right side that the nodes miss.

    One loop finds both, since most of its cost is the interpolation. `terms` holds those of y and
    then those of s. If `residual` has columns, the first must be y's.
    """
    posed, cell = estimator.posed, estimator.cell
    if not change or not posed.equation.traits.reads_x:
        return estimator.probed(blocks, residual, *at_nodes, size=size), None

    def right_side(points: Points, terms: Array) -> AtNodes:
        def rhs(moved: tuple[Posed, Terms]) -> AtNodes:
            equation, u = moved[0].equation, moved[1]
            if equation.doses:
                u = u.at[0].add(moving_part(equation.dosed(points.position)))
            return equation.rhs(points, with_initial_function(equation, points, u))

        moving = change | {len(jax.tree.leaves(posed)): terms[1]}
        return finite(sparse_jvp(rhs, (posed, terms[0]), moving)[1])

    def residuals(
        points: Points, left_sides: tuple[AtNodes, AtNodes], terms: Array, *others: Array
    ) -> tuple[AtNodes, AtNodes]:
        z, interpolated = left_sides
        return residual(points, z, *others), right_side(points, terms) - interpolated

    z, *others = at_nodes
    left_sides = z, right_side(cell.points(posed.equation, estimator.kernel.offsets(cell)), terms)
    sampled, missed = estimator.probed(blocks, residuals, left_sides, terms, *others, size=size)
    of_y = sampled.reshape(-1, *missed.shape)[0]
    counts = largest(missed, axis=-1) > _RESIDUAL_MARGIN * largest(of_y, axis=-1)
    return sampled, jnp.where(counts[:, None], missed, 0.0)


def allowed_error(tol: Scalar, sizes: PerEntry) -> PerEntry:
    """The error allowed in a sensitivity of these `sizes`.

    There is no bound on one that is about to overflow, as in chaos, since no mesh would meet it.
    """
    return jnp.where(jnp.isfinite((1e6 * sizes) ** 2), TOL_FACTOR * tol * sizes, jnp.inf)
