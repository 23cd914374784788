"""An iterative solver for linear systems A·x = b that are too large to factorise.

This is the generalised conjugate residual method of Eisenstat, Elman and Schultz, SIAM J. Numer.
Anal. 20 (1983), on P·A·x = P·b for a preconditioner P. Each step takes the residual r for a new
direction p, and subtracts earlier directions until the images P·A·p are orthonormal. Then

    x ← x + (P·A·p, r)·p,    r ← r - (P·A·p, r)·P·A·p

minimises ‖r‖ over all those directions. The iterates are those of GMRES until the store of
directions is full, when each new direction replaces the oldest. Unlike GMRES, the method may stall
for good if P·A is indefinite.

If P is near A⁻¹, then r is about the error in x. But a wrong P may hide part of the error, or all
of it. So the true residual b - A·x is updated too, from the A·p, and must be small beside x. That
bounds the error whatever P does, provided that A shrinks no vector by much.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._tracing.loops import cond, while_loop
from .._tracing.pytrees import row, zeros_like
from .powers import largest, nonzero

LinearMap = Callable[[Array], Array]

# The store holds this many directions, as far as memory allows. The iteration may stagnate once it
# is full, so a rough P gets the larger store. So does a tight tolerance, for stiff oscillations.
_CAPACITY, _LARGE_CAPACITY = 40, 100
_MAX_STORED_NUMBERS = 50_000_000  # in each of the store's three arrays
# Tolerances this tight arise only for derivatives, which cannot try again on a narrower cell. So
# they may converge more slowly.
_TIGHT_TOL = 1e-5
_NUMBERS_PER_HALVING = 2e6  # The steps that halve ‖r‖ may pass over about so many numbers in all.
# An impatient solve's steps may pass over so many numbers in all, but it always gets a few steps.
_IMPATIENT_NUMBERS, _MIN_IMPATIENT_STEPS = 2_500_000, 15
# Clearing a store of more numbers than this takes as long as a solve with a good preconditioner. So
# such a solve starts with a store of two, and keeps to that for as long as it converges fast.
_CHEAP_NUMBERS = 1_000_000
# The true residual may be this many times above the tolerance, since it overstates stiff errors.
_RESIDUAL_MARGIN = 25
# The updates are themselves rounded, so a residual cannot fall below this many roundings.
# The true residual gets more, since ‖A‖ is underestimated from smooth directions.
_ROUNDINGS, _TRUE_ROUNDINGS = 10, 100


def full_accuracy(dtype: np.dtype) -> float:
    """The least `tol` that is worth asking for, since rounding prevents a much lower residual."""
    return float(jnp.finfo(dtype).eps) ** 0.75


class Stopping(NamedTuple):
    """When the iteration stops: at |r| ≤ tol_factor·tol·min(|P·b|, |x|) + atol.

    If it stalls before that, it is accepted at `tol`, or at √eps. For convergence is slow when b is
    mere rounding error, as in the sensitivity of a y that hardly depends on a parameter.
    """

    tol: float | None = None  # by default, full accuracy
    atol: ArrayLike = 0.0
    tol_factor: ArrayLike = 1.0  # It is traced, unlike `tol`.
    is_impatient: ArrayLike = False  # If so, a large system gets only a few steps.


class _Direction(NamedTuple):
    """p with its images. The same combination of directions gives x and the two residuals."""

    p: Array
    image: Array  # P·A·p
    product: Array | None  # A·p, if the true residual is needed

    def plus(self, factor: Array, other: "_Direction") -> "_Direction":
        return jax.tree.map(lambda a, b: a + factor * b, self, other)


class _Approximation(NamedTuple):
    total: _Direction  # x, P·(A·x - b) and A·x - b
    square: Array  # ‖r‖²
    norm: Array  # of A, estimated by the largest |A·p|/|p| so far


class _Cycle(NamedTuple):
    """A run of steps with one store of directions.

    It has a credit of `patience` steps. Each halving of ‖r‖ restores `steps_per_halving` of them,
    and the run is abandoned when none is left.
    """

    capacity: int
    steps_per_halving: float
    patience: float
    max_steps: ArrayLike = np.inf

    def run(
        self,
        with_images: Callable[[Array], _Direction],
        is_converged: Callable[[_Approximation], Array],
        start: _Approximation,
    ) -> _Approximation:
        # The updated r falls on for ever, but far below rounding it no longer improves x.
        least_square = jnp.finfo(start.square.dtype).eps ** 2.5

        def step(state: _KrylovState) -> _KrylovState:
            def orthogonalise(k: Array, new: _Direction) -> _Direction:
                earlier = jax.tree.map(lambda store: row(store, k), state.stored)
                return new.plus(-jnp.vdot(earlier.image, new.image), earlier)

            def keep(store: Array, one: Array) -> Array:
                return lax.dynamic_update_index_in_dim(store, one, state.steps % self.capacity, 0)

            total, square_before, norm = state.best
            new = with_images(total.image)
            if new.product is not None:
                norm = jnp.maximum(norm, largest(new.product) / largest(new.p))
            new = lax.fori_loop(0, jnp.minimum(state.steps, self.capacity), orthogonalise, new)
            factor = lax.rsqrt(nonzero(jnp.vdot(new.image, new.image)))
            new = jax.tree.map(lambda one: factor * one, new)
            total = total.plus(-jnp.vdot(new.image, total.image), new)
            square = jnp.vdot(total.image, total.image)
            earned = self.steps_per_halving * jnp.log2(square_before / square) / 2
            return _KrylovState(
                _Approximation(total, square, norm),
                stored=jax.tree.map(keep, state.stored, new),
                steps=state.steps + 1,
                patience=jnp.minimum(state.patience - 1 + earned, self.patience),
            )

        def is_running(state: _KrylovState) -> Array:
            # One step is always taken, since `atol` means nothing until x has shown its scale.
            is_needed = ~is_converged(state.best) | (state.steps == 0)
            has_time = (state.patience > 0) & (state.steps < self.max_steps)
            return is_needed & has_time & (state.best.square > least_square)

        store, patience = (
            zeros_like(start.total, (self.capacity,)),
            jnp.full_like(start.square, self.patience),
        )
        return while_loop(
            is_running, step, _KrylovState(start, store, jnp.zeros((), int), patience)
        ).best


class _KrylovState(NamedTuple):
    best: _Approximation
    stored: _Direction
    steps: Array
    patience: Array  # the steps that are left, unless ‖r‖ falls


_QUICK_CYCLE = _Cycle(capacity=2, steps_per_halving=1.5, patience=3)


def _full_cycle(size: int, tol: float, is_preconditioned: bool, is_rough: bool) -> _Cycle:
    """A large system must converge faster, since its steps are slow; and so must one with no P."""
    is_tight = tol <= _TIGHT_TOL
    capacity = _LARGE_CAPACITY if is_rough or is_tight else _CAPACITY
    capacity = min(capacity, _MAX_STORED_NUMBERS // size)
    steps_per_halving = np.clip(_NUMBERS_PER_HALVING / size, 8, 20) / (
        1 if is_preconditioned else 2
    )
    return _Cycle(max(capacity, 4), 30 if is_tight else steps_per_halving, patience=40)


def minimal_residual(
    times: LinearMap,
    b: Array,
    stopping: Stopping,
    precondition: LinearMap | None = None,
    scales: ArrayLike = 1.0,
    is_rough: bool = False,
) -> Array:
    """The x that meets the tolerances, or NaN if none is found. `times(x)` is A·x.

    The norm is the largest entry over its scale. The true residual is tested too, but not for a
    mere estimate, whose `tol` is 1/25 or more. At a tight `tol` rounding may keep it from falling,
    so then it is tested only if P `is_rough`, and may hide something.
    """
    tol, atol, tol_factor, is_impatient = stopping
    tol = tol or full_accuracy(b.dtype)
    eps, is_estimate = float(jnp.finfo(b.dtype).eps), _RESIDUAL_MARGIN * tol >= 1
    needs_product = precondition is not None and not is_estimate and (is_rough or tol > _TIGHT_TOL)
    apply_p = jax.jit(precondition) if precondition else lambda r: r

    def of_product(p: Array, product: Array) -> _Direction:
        return _Direction(p, apply_p(product) / scales, product / scales if needs_product else None)

    # All is scaled so that P·b has size 1, and its square neither overflows nor underflows.
    first = of_product(0 * b, -b)
    size, size_of_b = nonzero(largest(first.image)), largest(b / scales)
    first = jax.tree.map(lambda one: one / size, first)

    def meets(tol: ArrayLike, best: _Approximation) -> Array:
        x, residual, true_residual = jax.tree.map(largest, best.total)
        is_small = residual <= tol * jnp.minimum(x, 1) + atol / size + _ROUNDINGS * eps
        if true_residual is None:
            return is_small
        rounding = _TRUE_ROUNDINGS * eps * (size_of_b / size + best.norm * x)
        return is_small & (true_residual <= _RESIDUAL_MARGIN * (tol * x + atol / size) + rounding)

    with_images = jax.jit(lambda p: of_product(p, times(p * scales)))
    is_converged = functools.partial(meets, tol_factor * tol)
    best = _Approximation(first, jnp.vdot(first.image, first.image), jnp.zeros((), b.dtype))
    cycle = _full_cycle(b.size, tol, precondition is not None, is_rough and not is_estimate)
    few_steps = max(_IMPATIENT_NUMBERS // b.size, _MIN_IMPATIENT_STEPS)
    cycle = cycle._replace(max_steps=jnp.where(is_impatient, few_steps, np.inf))
    if cycle.capacity * b.size <= _CHEAP_NUMBERS:
        end = cycle.run(with_images, is_converged, best)
    else:
        best = _QUICK_CYCLE.run(with_images, is_converged, best)
        end = cond(~is_converged(best), lambda: cycle.run(with_images, is_converged, best), best)
    return jnp.where(meets(max(tol, eps**0.5), end), end.total.p * size * scales, jnp.nan)
