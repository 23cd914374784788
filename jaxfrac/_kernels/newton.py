"""Newton's method for systems: plain, damped, and with backtracking.

`plain_newton` and `damped_newton` solve F(z, u) = 0 with u = U(z), for an affine map U. In
collocation z is D^γ y at the nodes, and u is y with its lower derivatives. A full step solves

    (∂F/∂z + ∂F/∂u·U′)·δ = -F(z, u) - ∂F/∂u·(U(z) - u),    z ← z + δ,    u ← U(z + δ).

Both carry u beside z, so they can start from a guess of y without that guess's fractional
derivative: the first full step makes u = U(z). The caller supplies the equations as two functions:

- `linearise(iterate)` returns a linearisation of F, in any form that `full_step` can use, and the
  least size against which a change in each entry of y is measured.
- `full_step(linearisation, iterate, is_first)` returns its first two arguments, which it may have
  moved to another mesh, and then the iterate after a full step. `is_first` says that the
  linearisation has not been used before.

`damped_newton` takes λ times the full step Δ, for the first λ of 1, 1/2, 1/4, ... that passes the
monotonicity test of Deuflhard, Newton Methods for Nonlinear Problems (2004), section 3.3:

    ‖Δ̄‖ ≤ (1 - λ/4)·‖Δ‖,    where Δ̄ is the next full step, with the same matrix.

`backtracking_newton` solves F(y) = 0 by y ← y - λ·F′(y)⁻¹·F(y), for the first such λ that reduces
‖F‖. It runs at every step of an implicit march, so it is one loop with one matrix in each pass.
The nested loops of `damped_newton` compile to more kernels, and give up after fewer steps than a
distant guess on an exponential needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .._tracing.implicit import Inverse, finite
from .._tracing.loops import while_loop
from .._tracing.pytrees import all_finite, where, zeros_like
from .._tracing.sharding import is_sharded, vary_alike
from .powers import largest, nonzero
from .shapes import Flag, Index, PerEntry, Scalar, Terms

# The iteration's error may be this fraction of a cell's tolerance, so that it is not seen beside
# the error of the discretisation.
NEWTON_SHARE = 1e-2
_INEXACT_MARGIN = 3  # An inexact step usually leaves this many times less than it may.
# Once only this many steps are left, the plain method gives up if y changes by more than a tenth,
# since a narrower cell is the cheaper cure.
_LAST_STEPS = 6
_MAX_DAMPED_STEPS = 50  # Each step takes a new matrix, so a search that wanders must end.
_MIN_DAMPING = 2.0**-12  # Fifty steps this short would hardly leave the guess.
# The damped method reuses its matrix while each step is at most this fraction of the last.
_FAST_CONTRACTION = 0.03
# A step that is below eps**_ROUNDING_POWER and no longer shrinks is taken to be rounding error,
# magnified by the matrix.
_ROUNDING_POWER = 0.4
# From far off, Newton's method descends an exponential by only one unit in each step.
_MAX_BACKTRACKING_STEPS = 200
# Convergence is quadratic, so after a step of eps**_LAST_CHANGE_POWER the next is below rounding.
_LAST_CHANGE_POWER = 0.6


class Iterate(NamedTuple):
    """One approximation to the root."""

    unknowns: Array  # z
    u: Terms  # u[0] is y
    extra: PyTree = None  # whatever else the caller's `full_step` computes


Linearise = Callable[..., tuple[PyTree, PerEntry]]
FullStep = Callable[[PyTree, Iterate, Flag | bool], tuple[PyTree, Iterate, Iterate]]


class Root(NamedTuple):
    """The last iterate, with the last linearisation that was formed."""

    iterate: Iterate
    linearisation: PyTree
    converged: Flag
    steps: Index

    @classmethod
    def at(cls, start: Iterate, linearise: Linearise) -> "Root":
        """The state before any step, with zeros for a linearisation."""
        if is_sharded():  # Each leaf must keep the axes across which it varies.
            blank = jax.tree.map(jnp.zeros_like, linearise(start)[0])
        else:
            blank = zeros_like(jax.eval_shape(linearise, start)[0])
        return cls(start, blank, jnp.zeros((), bool), jnp.int32(0))


def plain_newton(
    linearise: Linearise,
    full_step: FullStep,
    start: Iterate,
    accuracy: Scalar,
    max_steps: Index,
    reuses: bool = False,
    step_error: float | None = None,
) -> Root:
    """Full steps, each with a new matrix, until the relative error in y is about `accuracy`.

    It gives up early, so it suits a cell that can be narrowed after a failure. If it `reuses`, then
    `linearise` also gets the linearisation of the step before, which at first is all 0. An inexact
    step leaves a relative error of at most `step_error`.
    """
    linearise, start = jax.jit(linearise), vary_alike(start, accuracy)
    eps = jnp.finfo(start.u.dtype).eps

    def step(state: tuple[Root, Scalar]) -> tuple[Root, Scalar]:
        root, last_change = state
        linearisation, min_sizes = linearise(root.iterate, *[root.linearisation] * reuses)
        _, here, following = full_step(linearisation, root.iterate, True)
        scale = min_sizes[:, None] + jnp.abs(following.u[0]) + jnp.finfo(eps.dtype).tiny
        changes = jnp.abs(following.u[0] - here.u[0]) / scale
        change = jnp.max(jnp.where(changes < jnp.inf, changes, jnp.inf))
        # The next change would be about change²/last_change, unless rounding has taken over.
        is_rounding = (change <= eps**0.5) & (change > last_change / 2) & (root.steps > 0)
        converged = (change**2 <= accuracy * last_change) | is_rounding
        if step_error:  # A step that was exact by luck says nothing of the next one.
            converged &= (step_error * change <= _INEXACT_MARGIN * accuracy) | is_rounding
        is_abandoned = (root.steps >= max_steps - _LAST_STEPS) & (change > 0.1)
        root = Root(following, linearisation, converged, root.steps + 1)
        return root, jnp.where(is_abandoned, jnp.inf, change)

    def is_running(state: tuple[Root, Scalar]) -> Array:
        return ~state[0].converged & (state[0].steps < max_steps) & jnp.isfinite(state[1])

    # With `accuracy` for the first last_change, a single step converges if change ≤ accuracy.
    return while_loop(is_running, step, (Root.at(start, linearise), accuracy))[0]


class _LineSearch(NamedTuple):
    """The search for λ along the full step from `base` to `target`, with one linearisation."""

    linearisation: PyTree
    base: Iterate
    target: Iterate
    damping: Scalar  # λ; 0 if the first full step is not finite
    # The sizes against which steps are measured. They only grow, so that trials can be compared.
    scale: Float[Array, "terms entries"]
    is_first: Flag  # whether the full step is yet to be found
    converged: Flag
    accepted: Flag

    def trial(self) -> Iterate:
        """base + λ·(target - base), which is exactly `target` at λ = 1."""

        def between(base: Array, target: Array) -> Array:
            return target + (1 - self.damping) * (base - target)

        unknowns = between(self.base.unknowns, self.target.unknowns)
        return Iterate(unknowns, between(self.base.u, self.target.u), self.target.extra)


def damped_newton(
    linearise: Linearise, full_step: FullStep, start: Iterate, accuracy: Scalar, is_active: Flag
) -> Root:
    """Damped steps until the relative error is about `accuracy`. None is taken unless `is_active`.

    It converges from further off than `plain_newton`, so it suits a fixed cell or a whole interval.
    """
    linearise, start, no = jax.jit(linearise), vary_alike(start, is_active), jnp.zeros((), bool)

    def step(state: tuple[Root, Flag]) -> tuple[Root, Flag]:
        root = state[0]
        linearisation, min_sizes = linearise(root.iterate)
        search = _LineSearch(
            linearisation=linearisation,
            base=root.iterate,
            target=root.iterate,
            scale=jnp.broadcast_to(min_sizes, root.iterate.u.shape[-3:-1]),
            damping=jnp.ones(()),
            is_first=~no,
            converged=no,
            accepted=no,
        )
        search = while_loop(
            lambda search: ~search.accepted & (search.damping >= _MIN_DAMPING),
            lambda search: _damped_step(full_step, search, accuracy),
            search,
        )
        steps = root.steps + (search.damping > 0)
        root = Root(search.trial(), search.linearisation, search.converged, steps)
        return root, search.accepted & ~search.converged & (root.steps < _MAX_DAMPED_STEPS)

    return while_loop(lambda state: state[1], step, (Root.at(start, linearise), is_active))[0]


def _damped_step(full_step: FullStep, search: _LineSearch, accuracy: Scalar) -> _LineSearch:
    """Take a full step from the trial point, and apply the monotonicity test to it.

    The first such step defines the line. A later one halves λ if it fails the test. If it passes,
    the trial is accepted; but if it contracts fast, it defines a new line for the same matrix.
    """
    is_first, damping = search.is_first, search.damping
    eps = jnp.finfo(search.scale.dtype).eps
    linearisation, here, following = full_step(search.linearisation, search.trial(), is_first)
    is_finite = all_finite(following.u)
    # `change` is ‖Δ̄‖ and `last_change` is ‖Δ‖. In that norm each term of u is divided by its own
    # scale plus that of y.
    parts = jnp.stack([following.u - here.u, search.target.u - search.base.u, search.target.u])
    sizes = largest(parts, (*range(1, parts.ndim - 3), parts.ndim - 1))
    scale = jnp.where(is_finite, jnp.maximum(search.scale, jnp.max(sizes, axis=0)), search.scale)
    change, last_change = largest(sizes[:2] / nonzero(scale + scale[0]), axis=(1, 2))

    is_test = is_finite & ~is_first
    is_exact = (change**2 <= accuracy) & (change**2 <= accuracy * last_change)
    is_tiny = jnp.maximum(change, last_change) <= eps**_ROUNDING_POWER
    is_rounding = is_tiny & (2 * change >= last_change)
    converged = is_test & (damping == 1) & (is_exact | is_rounding)
    is_fast = is_test & (damping == 1) & (change <= _FAST_CONTRACTION * last_change)
    is_shorter = is_test & (change <= (1 - damping / 4) * last_change)
    moves_on = is_first | is_fast | converged
    damping = jnp.where(moves_on | is_shorter, damping, damping / 2)
    return _LineSearch(
        linearisation,
        *where(moves_on, (here, following), (search.base, search.target)),
        damping=jnp.where(is_first & ~is_finite, 0.0, damping),
        scale=scale,
        is_first=jnp.zeros_like(is_first),
        converged=converged,
        accepted=converged | is_shorter & ~is_fast,
    )


class _Backtrack(NamedTuple):
    """A trial y = the last accepted point + `change`. `norm` is ‖F‖ at that accepted point."""

    y: PerEntry
    change: PerEntry
    norm: Scalar


def backtracking_newton(
    residual: Callable[[PerEntry], PerEntry],
    invert: Callable[[PerEntry], Inverse],
    sizes: Callable[[PerEntry], PerEntry],
    guess: PerEntry,
) -> tuple[PerEntry, Flag]:
    """A root of `residual`, to near rounding, and whether it was found. The result is finite.

    `invert(y)` is the inverse of the Jacobian, and `sizes(y)` the scale of each entry of y and of
    the residual. Inside `shard_map`, `guess` must vary across devices if those functions do.
    """
    eps, scale = jnp.finfo(guess.dtype).eps, nonzero(sizes(guess))

    def step(state: tuple[_Backtrack, Index, Flag]) -> tuple[_Backtrack, Index, Flag]:
        (y, last_change, last_norm), steps, _ = state
        value = residual(y)
        change, norm = -invert(y).solve(value), jnp.sum(jnp.abs(value) / scale)
        converged = jnp.all(jnp.abs(change) <= eps**_LAST_CHANGE_POWER * sizes(y))
        onward = _Backtrack(y + change, change, norm)
        back = _Backtrack(y - last_change / 2, last_change / 2, last_norm)
        return where(converged | (norm < last_norm), onward, back), steps + 1, converged

    def is_running(state: tuple[_Backtrack, Index, Flag]) -> Flag:
        trial, steps, converged = state
        # If the residual is not finite at the guess, there is no point to go back to.
        can_backtrack = (steps == 0) | (trial.norm < jnp.inf)
        return ~converged & can_backtrack & (steps < _MAX_BACKTRACKING_STEPS)

    start = _Backtrack(guess, jnp.zeros_like(guess), jnp.full((), jnp.inf, guess.dtype))
    end, _, converged = while_loop(is_running, step, (start, jnp.int32(0), jnp.zeros((), bool)))
    return finite(end.y), converged
