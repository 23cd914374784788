"""The collocation equations on one set of nodes, and their solution by Newton's method.

    F(v) = scale·(D y - length^α·rhs(x, u)) - ν·H v = 0    at each node.

The terms u are y and, if the equation has lower terms, dy/dt. They are affine in v. The scale is
(x·w)^α/(x^a·w^b), which makes every row of the Jacobian ∂F/∂v of one size, right up to the ends.

ν·H v is a spectral viscosity, with a high-pass filter H that a resolved v does not pass. Advection
and the odd part of D do not damp the wave v_j = (-1)^j, which would otherwise carry an error from
the last nodes across the whole interval. With the advection c = ∂F/∂(dv/ds) of each entry,

    ν = 3·(|odd|·(ds/dt)^α + |c|),

which derivatives hold constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..._kernels.linalg import LU
from ..._kernels.newton import NEWTON_SHARE, Iterate, Root, damped_newton
from ..._kernels.powers import largest, nonzero
from ..._kernels.shapes import AtNodes, AtPoints, Flag, PerEntry, Terms
from ..._tracing.implicit import finite
from ..._tracing.loops import while_loop
from ..._tracing.pytrees import all_finite
from .derivative import Quadrature
from .nodes import GHOSTS, Level, Position
from .posing import PosedTwoSided
from .series import EndBehaviour, apply_stencil, high_pass_stencil, slope_stencil, stencil_matrix

_NODES = slice(GHOSTS, -GHOSTS)
# The factor in ν. A factor of 1 lets the errors of the last nodes reach the middle, and one of 10
# loses more accuracy on resolved problems.
_VISCOSITY = 3.0
# Newton's method measures an entry against at least this share of its size with no cancellation.
# Otherwise an entry that is 0 but for rounding would never settle.
_LEAST_SHARE = 1e-3

Jacobian = Float[Array, "entries terms entries nodes"]
"""The derivative of the scaled rhs in u."""


class Pointwise(NamedTuple):
    """The parts of F that read y at one point alone, for any points."""

    posed: PosedTwoSided
    ends: EndBehaviour
    at: Position

    def log_scale(self) -> Float[Array, "orders points"]:
        log_xw = self.at.log_x + self.at.log_w
        return self.posed.symbol.order[:, None] * log_xw - self.ends.log_weight(self.at)

    def terms(self, v: AtNodes, dv_dt: AtNodes) -> Terms:
        y, has_slope = self.ends.y(self.at, v), len(self.posed.is_slope) > 0
        return jnp.stack([y, self.ends.dy_dt(self.at, v, dv_dt)]) if has_slope else y[None]

    def rhs(self, u: Terms) -> AtNodes:
        """scale·length^α·rhs."""
        posed, dt_dx = self.posed, np.exp(-self.at.log_x - self.at.log_w)
        slope = u[-1] * dt_dx / posed.length
        values = jax.vmap(posed.rhs_at, (0, 1, 1), 1)(posed.x_at(self.at), u[0], slope)
        log_unit = posed.symbol.order[:, None] * jnp.log(posed.length)
        return jnp.exp(self.log_scale() + log_unit) * values

    def rhs_and_jacobian(self, u: Terms) -> tuple[AtNodes, Jacobian]:
        """A point's rhs reads only that point's terms, so one tangent serves all the points."""

        def moved(change: Float[Array, "terms entries"]) -> tuple[AtNodes, AtNodes]:
            rhs = self.rhs(u + change[..., None])
            return rhs, rhs

        jacobian, rhs = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(u[..., 0]))
        return rhs, jnp.moveaxis(finite(jacobian), 1, -1)


class Linearised(NamedTuple):
    """The equations near one iterate."""

    inverse: LU  # of ∂F/∂v
    jacobian: Jacobian
    viscosity: AtNodes  # ν
    diagonal: AtNodes  # the size of the diagonal of ∂F/∂v, if none of its terms cancelled
    is_finite: Bool[Array, " nodes"]  # whether rhs is finite at each node


class SincEquations(NamedTuple):
    """F, for one problem on one level."""

    level: Level
    nodes: Pointwise
    rule: Quadrature

    @classmethod
    def of(cls, posed: PosedTwoSided, level: Level) -> "SincEquations":
        nodes, points = Pointwise(posed, posed.ends(level), level.nodes()), level.with_ghosts()
        density = level.transformation.density(points)
        rule = Quadrature.of(posed.symbol, points, density, _NODES, nodes.log_scale())
        return cls(level, nodes, rule)

    @property
    def density(self) -> AtPoints:
        """ds/dt at the nodes."""
        return self.level.transformation.density(self.nodes.at)

    def terms(self, v: AtNodes) -> Terms:
        return self.nodes.terms(v, self.density * apply_stencil(slope_stencil(), v))

    def left_side(self, v: AtNodes, viscosity: AtNodes) -> AtNodes:
        damping = viscosity * apply_stencil(high_pass_stencil(), v)
        return self.rule.apply(self.nodes.ends, _with_ghosts(v)) - damping

    def residual(self, v: AtNodes, viscosity: AtNodes) -> AtNodes:
        return self.left_side(v, viscosity) - self.nodes.rhs(self.terms(v))

    def linearise(self, u: Terms) -> Linearised:
        """The factors of ∂F/∂v, with the rows and the columns ordered by entry and then by node."""
        (posed, ends, at), (terms, entries, count) = self.nodes, u.shape
        rhs, jacobian = self.nodes.rhs_and_jacobian(u)
        same_entry, weight = jnp.eye(entries)[:, :, None], ends.weight(at)
        # These have the axes: the entry of F, the entry of v, and the node.
        reaction, advection = jacobian[:, 0] * weight, jnp.zeros(())
        if terms > 1:
            reaction += jacobian[:, 1] * weight * ends.log_weight_slope(at)
            advection = jacobian[:, 1] * weight * self.density
        order, _, odd = (one[:, None] for one in posed.symbol)
        speed = jnp.abs(odd) * self.density**order + jnp.abs(
            jnp.sum(same_entry * advection, axis=1)
        )

        # `blocks` has one more axis, for the node or ghost node of v, which is k places further on.
        rows = lax.optimization_barrier(jnp.arange(count))[:, None]
        k = jnp.arange(-GHOSTS, count + GHOSTS) - rows
        of_rule, viscosity = self.rule.diagonal() * weight, _VISCOSITY * speed
        blocks = same_entry[..., None] * self.rule.weights * ends.weight(self.rule.points)[:, None]
        blocks += (same_entry * of_rule - reaction)[..., None] * (k == 0)
        blocks -= (same_entry * viscosity)[..., None] * stencil_matrix(high_pass_stencil(), k)
        if terms > 1:
            blocks -= advection[..., None] * stencil_matrix(slope_stencil(), k)
        matrix = _without_ghosts(blocks).swapaxes(1, 2).reshape(entries * count, -1)

        # In a system, the rows are scaled so that the entries' units do not choose the pivots.
        sizes = jnp.repeat(nonzero(largest(u[0], axis=1)), count) if entries > 1 else None
        return Linearised(
            inverse=LU.of(matrix, sizes),
            jacobian=jacobian,
            viscosity=viscosity,
            diagonal=jnp.abs(of_rule) + jnp.abs(jnp.sum(same_entry * reaction, axis=1)) + speed,
            is_finite=jnp.isfinite(rhs).all(axis=0),
        )

    def uncancelled_sizes(self, linearised: Linearised, y: AtNodes) -> PerEntry:
        """max |y| for each entry of a system, if the terms of rhs in y did not cancel."""
        posed, ends, at = self.nodes
        if len(y) == 1:
            return jnp.zeros(1)
        terms = jnp.sum(jnp.abs(linearised.jacobian[:, 0] * y), axis=1)
        return posed.pooled(largest(linearised.inverse.solve(terms) * ends.weight(at), axis=1))

    def full_step(self, linearised: Linearised, here: Iterate) -> Iterate:
        """Newton's step. At a guess, u is not yet that of v, and rhs is extrapolated to it."""
        v, u, _ = here
        rhs = self.nodes.rhs(u) + jnp.sum(linearised.jacobian * (self.terms(v) - u), axis=(1, 2))
        v = v - linearised.inverse.solve(self.left_side(v, linearised.viscosity) - rhs)
        return Iterate(v, self.terms(v))

    def solve_linear(self, guess: Terms) -> Root:
        """Two steps with one matrix. The second removes the rounding errors of its factors."""
        linearised = self.linearise(guess)

        def step(root: Root) -> Root:
            following = self.full_step(linearised, root.iterate)
            return Root(following, None, all_finite(following.u), root.steps + 1)

        start = Root(Iterate(jnp.zeros_like(guess[0]), guess), None, jnp.bool(False), jnp.int32(0))
        root = while_loop(lambda root: root.steps < 2, step, start, linearised)
        return root._replace(linearisation=linearised)

    def solve_nonlinear(self, guess: Terms, tol: ArrayLike) -> Root:
        def linearise(here: Iterate) -> tuple[Linearised, PerEntry]:
            linearised = self.linearise(here.u)
            return linearised, _LEAST_SHARE * finite(self.uncancelled_sizes(linearised, here.u[0]))

        def step(
            linearised: Linearised, here: Iterate, _: Flag | bool
        ) -> tuple[Linearised, Iterate, Iterate]:
            return linearised, here, self.full_step(linearised, here)

        start = Iterate(jnp.zeros_like(guess[0]), guess)
        return damped_newton(
            linearise, step, start, NEWTON_SHARE * jnp.asarray(tol), self.nodes.posed.valid
        )


def _with_ghosts(v: AtNodes) -> AtNodes:
    return v[:, np.clip(np.arange(-GHOSTS, v.shape[1] + GHOSTS), 0, v.shape[1] - 1)]


def _without_ghosts(matrix: Array) -> Array:
    """The matrix of v ↦ matrix·`_with_ghosts`(v)."""
    first, last = matrix[..., : GHOSTS + 1], matrix[..., -GHOSTS - 1 :]
    inner = matrix[..., GHOSTS + 1 : -GHOSTS - 1]
    return jnp.concatenate([first.sum(-1, keepdims=True), inner, last.sum(-1, keepdims=True)], -1)
