"""The solve on one level: its guess, its root, its error and its status."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._kernels.newton import Root
from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import AtNodes, Flag, Index, Scalar, Terms
from ..._tracing.implicit import finite
from ..._tracing.pytrees import where
from ..._tracing.values import working_dtype
from ..._types.status import Cause, Status
from ..method import Tolerances
from .curve import SincCurve
from .equations import Pointwise, SincEquations
from .estimate import (
    estimate_errors,
    find_defects,
    sizes_of,
    spectral_radius,
)
from .nodes import Level, Transformation, nearest_covered
from .posing import PosedTwoSided
from .sensitivity import check_derivatives

# The equations are singular if a relative change of eps**_SINGULAR_POWER in ∂rhs/∂y makes them so.
# In float64 that is 1e-9, which catches an eigenvalue that is given to ten digits.
_SINGULAR_POWER = 0.575
# Where ∂rhs/∂y only damps, the spectral radius is below 1. Among the eigenvalues it is above this.
_RESONANT_RADIUS = 1.5
_USABLE_GUESS = 0.1  # A solution with an error below this is the next level's guess.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SincPlan:
    """The static choices of a solve."""

    levels: tuple[Level, ...]
    capacity: int  # the length to which v is padded
    is_linear: bool
    blanks_inaccurate: bool
    done: int = 0  # how many of the levels an earlier call has solved
    varied: tuple[int, ...] = ()  # the leaves of the problem that are being differentiated

    def padded(self, v: AtNodes) -> AtNodes:
        return jnp.pad(v, [(0, 0), (0, self.capacity - v.shape[1])])


class SincResult(NamedTuple):
    """The solution so far."""

    curve: SincCurve
    status: Index
    error: Scalar  # infinite if there are no values
    residual: Scalar
    stopped_at: Scalar
    cause: Index
    wants_finer: Flag  # whether a finer level is needed, whatever the error of y
    is_final: Flag  # whether a finer level is of no use


def attempt(
    plan: SincPlan,
    level: Level,
    posed: PosedTwoSided,
    tolerances: Tolerances,
    coarser: SincResult | None,
) -> SincResult:
    """Solve on one level, estimate the error, and decide whether to go on."""
    equations = SincEquations.of(posed, level)
    if plan.is_linear:
        root = equations.solve_linear(_guess(equations.nodes, None))
    else:
        root = equations.solve_nonlinear(_guess(equations.nodes, coarser), tolerances.tol)
        if plan.varied:  # A sensitivity needs the Jacobian at the root, and not at an iterate.
            root = root._replace(linearisation=equations.linearise(root.iterate.u))
    v, linearised = finite(root.iterate.unknowns), root.linearisation

    defects = find_defects(posed, level, v)
    sizes = nonzero(sizes_of(equations, linearised, defects.y))
    error, continuation = estimate_errors(equations, linearised, defects, sizes)
    derivatives = check_derivatives(equations, linearised, v, defects, plan.varied, tolerances)
    error = jnp.maximum(error, derivatives.error)
    residual = largest(defects.mean) / nonzero(jnp.maximum(largest(defects.rhs), largest(v)))
    # Where Newton's method has not reached a root, a singular Jacobian says nothing of the problem.
    sqrt_eps = np.finfo(v.dtype).eps ** 0.5
    is_root = plan.is_linear | root.converged | (residual < sqrt_eps)
    radius = spectral_radius(linearised, equations.nodes.ends, equations.nodes.at)
    status = _status(posed, root, is_root, radius, error <= tolerances.warning_threshold)
    # Any nodes resolve a constant y, but only finer ones may show that it is at a high eigenvalue.
    is_constant = (largest(v, axis=1) <= sqrt_eps * sizes).all()
    wants_finer = derivatives.wants_finer | is_constant & (radius > _RESONANT_RADIUS)
    # Nearer to the start than the estimate covers, y is known only if its continuation is accurate.
    is_unknown_near_start = (status == Status.OK) & (continuation > tolerances.warning_threshold)
    is_abrupt = 2 * continuation > error  # This only chooses the advice.
    first_bad = jnp.asarray(equations.nodes.at.x)[jnp.argmin(linearised.is_finite)]
    is_done = (status == Status.OK) & (error <= tolerances.tol) & ~wants_finer
    result = SincResult(
        curve=_curve(plan, equations, v, is_unknown_near_start),
        status=status,
        error=jnp.where(status <= Status.INACCURATE, error, jnp.inf),
        residual=finite(residual),
        stopped_at=jnp.where(status == Status.INVALID, posed.length * first_bad, -1.0),
        cause=jnp.where(is_abrupt, Cause.ABRUPT_START, Cause.NONE).astype(jnp.int32),
        wants_finer=wants_finer,
        is_final=is_done | (status == Status.INVALID) | (status == Status.SINGULAR),
    )
    return result if coarser is None else _compared(coarser, result)


def _status(
    posed: PosedTwoSided, root: Root, is_root: Flag, radius: Scalar, is_accurate: Flag
) -> Index:
    is_invalid = ~posed.valid | ~root.converged & ~root.linearisation.is_finite.all()
    is_singular = ~(radius < np.finfo(working_dtype()).eps ** -_SINGULAR_POWER)
    return jnp.select(
        [is_invalid, is_singular & is_root, ~root.converged, ~is_accurate],
        [Status.INVALID, Status.SINGULAR, Status.NOT_CONVERGED, Status.INACCURATE],
        Status.OK,
    ).astype(jnp.int32)


def _compared(coarser: SincResult, finer: SincResult) -> SincResult:
    """The result to keep, which is final if refining has ceased to help."""
    are_both_ok = (coarser.status == Status.OK) & (finer.status == Status.OK)
    has_stalled = are_both_ok & (finer.error > coarser.error / 2) & ~finer.wants_finer
    fails_again = (finer.status == Status.NOT_CONVERGED) & (coarser.status == finer.status)
    finer = finer._replace(is_final=finer.is_final | has_stalled | fails_again)
    # Finer nodes have more rounding, and come so near to the ends that rhs may overflow there.
    is_worse = has_stalled & (finer.error > coarser.error) & ~coarser.wants_finer
    has_failed = (finer.error == jnp.inf) & (finer.status != Status.SINGULAR)
    overflows = (finer.status == Status.INVALID) & (coarser.error < jnp.inf)
    is_kept = is_worse | overflows | has_failed & (coarser.status == Status.OK)
    return where(is_kept, coarser._replace(is_final=is_kept), finer)


def _guess(nodes: Pointwise, coarser: SincResult | None) -> Terms:
    """The terms of a coarser solution; or else of the user's guess; or else of v = 0."""
    posed, _, at = nodes
    if posed.guess is None:
        zero = jnp.zeros((len(posed.first), len(at.t)))
        u = nodes.terms(zero, zero)
    else:
        u = jax.vmap(posed.guess, out_axes=2)(posed.x_at(at))
        u = u.at[1:].multiply(posed.length * at.x * at.w)
    if coarser is None:
        return u
    at = jax.tree.map(lax.optimization_barrier, at)
    refined = jnp.stack([coarser.curve.y(at), coarser.curve.dy_dt(at)][: len(u)])
    return jnp.where(coarser.error < _USABLE_GUESS, refined, u)


def _curve(
    plan: SincPlan, equations: SincEquations, v: AtNodes, is_unknown_near_start: Flag
) -> SincCurve:
    (posed, ends, _), level = equations.nodes, equations.level
    return SincCurve._of(
        order=posed.symbol.order,
        length=posed.length,
        v=plan.padded(v),
        count=jnp.int32(level.size),
        ends=ends,
        transformation=Transformation(*(jnp.asarray(one, v.dtype) for one in level.transformation)),
        # At an end itself advection no longer counts, so these are not the exponents of `ends`.
        has_finite_slope=jnp.stack(posed.symbol.exponents()) >= 1 - 8 * jnp.finfo(v.dtype).eps,
        lowest=jnp.where(is_unknown_near_start, np.log(nearest_covered()), -np.inf).astype(v.dtype),
    )
