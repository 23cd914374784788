"""Newton's method, plain and damped.

Both carry u, where the equation is linearised, beside the unknowns. So they can start from a guess
of y without that guess's fractional derivative: the first full step closes the gap.

`linearise(iterate)` gives a linearisation, and the least size of each entry of y.
`full_step(linearisation, iterate, is_first)` gives the first two back, since it may move them to
another mesh, and then the solution of the linearised equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .._tracing.loops import while_loop
from .._tracing.pytrees import all_finite, where, zeros_like
from .._tracing.sharding import vary_alike
from .powers import largest, nonzero
from .shapes import Flag, Index, PerEntry, Scalar, Terms

NEWTON_SHARE = 1e-2  # of a cell's tolerance, so that the iteration's error is not seen beside it
# With this many steps left, a change above 0.1 is given up: a narrower cell is the cheaper cure.
_LAST_STEPS = 6
_MAX_DAMPED_STEPS = 50  # Each takes a new matrix, so a search that wanders must end.
_MIN_DAMPING = 2.0**-12  # Fifty steps that short would hardly leave the guess.
# A matrix is kept for the next step while each correction is this much shorter than the last.
_FAST_CONTRACTION = 0.03
# A correction below eps to this power that no longer shrinks is rounding, magnified.
_ROUNDING_POWER = 0.4


class Iterate(NamedTuple):
    unknowns: Array
    u: Terms
    extra: PyTree = None  # whatever else a step finds out


Linearise = Callable[[Iterate], tuple[PyTree, PerEntry]]
FullStep = Callable[[PyTree, Iterate, Flag | bool], tuple[PyTree, Iterate, Iterate]]


class Root(NamedTuple):
    iterate: Iterate
    linearisation: PyTree  # the last one
    converged: Flag
    steps: Index

    @classmethod
    def at(cls, start: Iterate, linearise: Linearise) -> "Root":
        """Before any step."""
        blank = zeros_like(jax.eval_shape(linearise, start)[0])
        return cls(start, blank, jnp.zeros((), bool), jnp.int32(0))


def plain_newton(
    linearise: Linearise,
    full_step: FullStep,
    start: Iterate,
    accuracy: Scalar,
    max_steps: Index,
) -> Root:
    """For a cell that can be narrowed if this fails. It stops at a relative error of `accuracy`."""
    linearise, start = jax.jit(linearise), vary_alike(start, accuracy)
    eps = jnp.finfo(start.u.dtype).eps

    def step(state: tuple[Root, Scalar]) -> tuple[Root, Scalar]:
        root, last_change = state
        linearisation, min_sizes = linearise(root.iterate)
        _, here, following = full_step(linearisation, root.iterate, True)
        scale = min_sizes[:, None] + jnp.abs(following.u[0]) + jnp.finfo(eps.dtype).tiny
        changes = jnp.abs(following.u[0] - here.u[0]) / scale
        change = jnp.max(jnp.where(changes < jnp.inf, changes, jnp.inf))
        # The next change would be about change²/last_change, unless rounding has taken over.
        is_rounding = (change <= eps**0.5) & (change > last_change / 2) & (root.steps > 0)
        converged = (change**2 <= accuracy * last_change) | is_rounding
        is_abandoned = (root.steps >= max_steps - _LAST_STEPS) & (change > 0.1)
        root = Root(following, linearisation, converged, root.steps + 1)
        return root, jnp.where(is_abandoned, jnp.inf, change)

    def is_running(state: tuple[Root, Scalar]) -> Array:
        return ~state[0].converged & (state[0].steps < max_steps) & jnp.isfinite(state[1])

    return while_loop(is_running, step, (Root.at(start, linearise), accuracy))[0]


class _LineSearch(NamedTuple):
    """Along the line from `base` to the full step, `target`, with one linearisation."""

    linearisation: PyTree
    base: Iterate
    target: Iterate
    damping: Scalar
    scale: Float[Array, "terms entries"]  # It only grows, so that the tries can be compared
    is_first: Flag
    converged: Flag
    accepted: Flag

    def trial(self) -> Iterate:
        def between(base: Array, target: Array) -> Array:
            return target + (1 - self.damping) * (base - target)

        unknowns = between(self.base.unknowns, self.target.unknowns)
        return Iterate(unknowns, between(self.base.u, self.target.u), self.target.extra)


def damped_newton(
    linearise: Linearise, full_step: FullStep, start: Iterate, accuracy: Scalar, is_active: Flag
) -> Root:
    """For a fixed cell, or a whole interval. Each step is halved until it helps."""
    linearise, start, no = jax.jit(linearise), vary_alike(start, is_active), jnp.zeros((), bool)

    def step(state: tuple[Root, Flag]) -> tuple[Root, Flag]:
        root = state[0]
        linearisation, min_sizes = linearise(root.iterate)
        scale = jnp.broadcast_to(min_sizes, root.iterate.u.shape[-3:-1])
        search = while_loop(
            lambda search: ~search.accepted & (search.damping >= _MIN_DAMPING),
            lambda search: _damped_step(full_step, search, accuracy),
            _LineSearch(
                linearisation, root.iterate, root.iterate, jnp.ones(()), scale, ~no, no, no
            ),
        )
        steps = root.steps + (search.damping > 0)
        root = Root(search.trial(), search.linearisation, search.converged, steps)
        return root, search.accepted & ~search.converged & (root.steps < _MAX_DAMPED_STEPS)

    return while_loop(lambda state: state[1], step, (Root.at(start, linearise), is_active))[0]


def _damped_step(full_step: FullStep, search: _LineSearch, accuracy: Scalar) -> _LineSearch:
    """Deuflhard's test: a step is good if the next one, with the same matrix, is shorter.

    See his Newton Methods for Nonlinear Problems (2004), section 3.3.
    """
    is_first, damping = search.is_first, search.damping
    eps = jnp.finfo(search.scale.dtype).eps
    linearisation, here, following = full_step(search.linearisation, search.trial(), is_first)
    is_finite = all_finite(following.u)
    parts = jnp.stack([following.u - here.u, search.target.u - search.base.u, search.target.u])
    sizes = largest(parts, (*range(1, parts.ndim - 3), parts.ndim - 1))
    scale = jnp.where(is_finite, jnp.maximum(search.scale, jnp.max(sizes, axis=0)), search.scale)
    change, last_change = largest(sizes[:2] / nonzero(scale + scale[0]), axis=(1, 2))

    is_test = is_finite & ~is_first
    is_exact = (change**2 <= accuracy) & (change**2 <= accuracy * last_change)
    is_rounding = (jnp.maximum(change, last_change) <= eps**_ROUNDING_POWER) & (
        2 * change >= last_change
    )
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
