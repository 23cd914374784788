"""Contours for inverting a Laplace transform F over a range of times, with time scaled to ≤ 1.

For a real f, the Bromwich integral is

    f(t) = 1/(2πi) ∫ exp(st)·F(s) ds ≈ Re Σ_k w_k·F(s_k)·exp(s_k·t),    w_k = h·s′(v_k)/(πi),

by the midpoint rule of step h in v > 0, along

    s(v) = μ·(1 + exp(-W)·sin(iv - δ) + iv·[W > 0]).

With W = 0 that is the hyperbola of Weideman and Trefethen, Math. Comp. 76 (2007), which opens to
the left at the angle δ from the vertical. With W > 0 it first runs straight up, to a height of
about μW, so as to enclose poles near the imaginary axis.

A singularity that the contour leaves outside would be a silent error. So each contour is first
checked against Cauchy's integral formula, where the answer is known.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._tracing.loops import while_loop
from .._tracing.programs import Program
from .._tracing.pytrees import take, where
from .._tracing.values import is_inexact, working_dtype
from .powers import largest, nonzero

Transform = Callable[[Array], Array]
"""A function from a vector of complex s to the values F(s)."""

# The number of nodes is traced, so they are summed in a loop, this many at a time.
BLOCK = 32
MAX_NODES = 256 * BLOCK
# The contour ends where Re s·t = -_DECAYED for the shortest time t, and exp(st) is below rounding.
_DECAYED = 38
# The number of poles of each test function φ in `check_contour`.
_TEST_POLES = 6

# δ, W and μ of each contour, in the order in which they are checked.
_CANDIDATES = (
    # The cheapest contour serves singularities near the negative axis.
    (np.pi / 4, 0, 2),
    # These serve oscillations, with ever more periods or ever less damping.
    (np.pi / 4, 12, 2),
    (np.pi / 12, 0, 2),
    (np.pi / 4, 50, 2),
    (np.pi / 36, 0, 2),
    (np.pi / 4, 250, 2),
    (np.pi / 80, 0, 2),
    (np.pi / 4, 1000, 2),
    (np.pi / 160, 0, 2),
    # These lie further to the right, and serve an f that grows.
    (np.pi / 4, 20, 7),
    (np.pi / 4, 20, 14),
    (np.pi / 4, 20, 24),
    (np.pi / 4, 300, 8),
)


class Contour(NamedTuple):
    """The curve s(v), and the midpoint rule along it."""

    tilt: Array  # δ
    height: Array  # W
    crossing: Array  # μ, which sets where the curve crosses the real axis

    @property
    def step(self) -> Array:
        """The h at which the rule's error, about exp(μ - 2πδ/h), is near rounding.

        That estimate holds if F is analytic wherever the contour is turned by δ either way.
        """
        digits = -np.log(jnp.finfo(self.tilt.dtype).eps)
        return 2 * np.pi * 0.9 * self.tilt / (digits - 2 + self.crossing)

    def nodes(self, block: Array) -> tuple[Array, Array]:
        """The nodes s_k and the weights w_k of one block."""
        v = self.step * (block * BLOCK + np.arange(BLOCK) + 0.5)
        # cosh v and sinh v have exp(-W) inside their exponentials, which would otherwise overflow.
        rising = jnp.exp(v - self.height) / 2
        falling = jnp.exp(-v - self.height) / 2
        cosh = rising + falling
        sinh = rising - falling
        is_raised = self.height > 0
        sine, cosine = jnp.sin(self.tilt), jnp.cos(self.tilt)
        s = lax.complex(1 - sine * cosh, cosine * sinh + is_raised * v)
        ds_over_i = lax.complex(cosine * cosh + is_raised, sine * sinh)
        return self.crossing * s, self.crossing * self.step / np.pi * ds_over_i

    def blocks_until(self, decay_rate: Array) -> Array:
        """How many blocks reach Re s = -`decay_rate`."""
        v = self.height + jnp.log(2 * (1 + decay_rate / self.crossing) / jnp.sin(self.tilt))
        return jnp.ceil(v / (self.step * BLOCK)).astype(int)

    def blocks_for(self, shortest: Array) -> Array:
        """How many blocks serve the times from `shortest` to 1."""
        return self.blocks_until(_DECAYED / shortest)


class Trial(NamedTuple):
    """A contour, and what `check_contour` found out about it and about F."""

    contour: Contour
    mismatch: Array  # the error in Cauchy's formula, relative to the terms of the sum
    error: Array  # an estimate of the absolute error in f
    is_defined: Array  # F is finite at three or more of the first four test points, which are real.
    is_real: Array  # F is real at half or more of the test points where it is not 0.
    overflows_right: Array | bool = False  # F overflows for a large real s, as sinh √s does.
    overflows_left: Array | bool = False  # F overflows on the contour, as a dead time e^(-sτ) does.


def perturbation() -> float:
    """The largest relative change that `perturbed` makes."""
    return 1e-5 if working_dtype() == np.float64 else 1e-3


def perturbed(function: Program, varied: Collection[int] = ()) -> Program:
    """The function without derivatives, and with each differentiated number slightly changed.

    A pole may have a residue of 0 at the given parameters, as when its gain is 0 or a zero cancels
    it. The derivative has that pole all the same, and so does this function.

    Inside a derivative rule no tangent shows which constants are differentiated, so `varied` does.
    """
    # Numbers that are equal must change by different amounts.
    size, shares = perturbation(), np.random.default_rng(0)
    numbers: list[Any] = list(function.constants)
    for k, one in enumerate(numbers):
        if is_inexact(one):
            change = _perturb if k in varied else _perturb_if_moving
            numbers[k] = change(one, size * shares.uniform(0.2, 1, np.shape(one)))
    return lax.stop_gradient(function._replace(constants=numbers))


def _perturb(number: Array, share: Array | np.ndarray) -> Array:
    """The number shrinks by `share`, or rises from 0."""
    return number + (share * jnp.where(number == 0, 1, -number)).astype(number.dtype)


@jax.custom_jvp
def _perturb_if_moving(number: Array, share: Array | np.ndarray) -> Array:
    """The number itself, unless it is differentiated."""
    return number


@functools.partial(_perturb_if_moving.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    number = _perturb_if_moving(*primals)
    if not isinstance(tangents[0], SymbolicZero):
        number = _perturb(number, primals[1])
    return number, jnp.zeros_like(number)


def choose_contour(transform: Transform, shortest: Array) -> Trial:
    """The first contour that passes the check for times from `shortest` to 1, or else the best.

    The inputs must carry no derivatives.
    """
    candidates = Contour(*jnp.asarray(np.transpose(_CANDIDATES), shortest.dtype))
    tol = float(jnp.finfo(shortest.dtype).eps) ** 0.8

    def check_next(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
        index, best = state
        trial = check_contour(take(candidates, index), transform, shortest)
        # Rounding grows like exp(μ), so a later contour must be clearly better.
        return index + 1, where((index == 0) | (trial.mismatch < best.mismatch / 4), trial, best)

    def is_running(state: tuple[Array, Trial]) -> Array:
        index, best = state
        return (index < len(_CANDIDATES)) & (best.mismatch > tol) & best.is_defined & best.is_real

    true, inf = jnp.ones((), bool), jnp.full_like(shortest, jnp.inf)
    unchecked = Trial(take(candidates, 0), mismatch=inf, error=inf, is_defined=true, is_real=true)
    return while_loop(is_running, check_next, (jnp.zeros((), int), unchecked), shortest)[1]


def check_real_axis(on_axis: Array) -> tuple[Array, Array]:
    """A `Trial`'s `is_defined` and `is_real`, from F at rising points of the positive real axis.

    Some points may fail, since for a growing f the transform F has a pole or a cut on that axis.
    """
    is_complex = jnp.abs(on_axis.imag) > 1e-5 * jnp.abs(on_axis)
    is_real = 2 * jnp.sum(is_complex) <= jnp.sum(jnp.abs(on_axis) > 0)
    return jnp.sum(~jnp.isfinite(on_axis[:4])) < 2, is_real


def check_contour(contour: Contour, transform: Transform, shortest: Array) -> Trial:
    """Check the rule on Cauchy's formula, with test functions φ(s) = Π_i a_i/(a_i - s).

    The poles a_i are six real points to the right of the contour, in ratios of 2. If F is analytic
    on that side, then

        1/(2πi) ∫ F(s)·φ(s) ds = Σ_i a_i·F(a_i)·Π_(j≠i) a_j/(a_j - a_i).

    φ is like exp(st) for t ≈ 2/a_0, so each window of six points tests one scale of time. The
    windows run far past 1/shortest, since a pole of high frequency may oscillate for a long time.
    """
    is_double = shortest.dtype == np.float64
    points = 4 * contour.crossing * 2.0 ** np.arange(80 if is_double else 36)
    on_axis = transform(points + 0j)
    is_defined, is_real = check_real_axis(on_axis)

    ratios = 2.0 ** np.arange(_TEST_POLES)
    products = np.array([math.prod(b / (b - a) for b in ratios if b != a) for a in ratios])
    windows = np.arange(0, len(points) - _TEST_POLES + 1, 2)[:, None] + np.arange(_TEST_POLES)
    exact = jnp.where(jnp.isfinite(on_axis), points * on_axis.real, 0.0)[windows] @ products
    # A window counts only if its lowest pole a_0 is at most `farthest`.
    farthest = jnp.minimum((1e8 if is_double else 1e2) / shortest, points[windows[-1, 0]])

    def add_block(block: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        """Update Σ w·F·φ, Σ |w·F·φ|, Σ max_t |w·F·exp(st)|, and the least |s| where F overflows."""
        total, magnitude, bound_on_f, overflow = sums
        s, weights = contour.nodes(block)
        values = transform(s)
        terms = jnp.where(jnp.isfinite(values), weights * values, 0.0)
        tested = terms * jnp.prod(1 / (1 - s / points[:, None])[windows], axis=1)
        total += tested.real.sum(axis=1)
        magnitude += jnp.abs(tested).sum(axis=1)
        bound_on_f += jnp.sum(jnp.abs(terms) * jnp.exp(jnp.maximum(s.real, s.real * shortest)))
        nearest = jnp.min(jnp.where(jnp.isfinite(values), jnp.inf, jnp.abs(s)))
        return total, magnitude, bound_on_f, jnp.minimum(overflow, nearest)

    zero = jnp.zeros_like(exact)
    blocks = contour.blocks_until(1e4 * farthest * jnp.sin(contour.tilt))
    start = (zero, zero, zero[0], jnp.inf + zero[0])
    total, magnitude, bound_on_f, overflow = lax.fori_loop(0, blocks, add_block, start)

    # A window that an overflow spoils is ignored, unless the times asked for need its scale.
    lowest = points[windows[:, 0]]
    is_needed = lowest * shortest < 100 * contour.crossing
    counts = (lowest <= jnp.maximum(farthest, lowest[0])) & (is_needed | (1e4 * lowest < overflow))
    errors = jnp.where(counts, jnp.abs(total - exact) / nonzero(magnitude), 0.0)
    fits = contour.blocks_for(shortest) * BLOCK <= MAX_NODES
    mismatch = largest(jnp.where(fits & (errors < jnp.inf), errors, jnp.inf))
    return Trial(
        contour=contour,
        mismatch=mismatch,
        error=(mismatch + 30 * jnp.finfo(zero.dtype).eps) * bound_on_f,
        is_defined=is_defined,
        is_real=is_real,
        overflows_right=~jnp.isfinite(on_axis[: len(points) // 3]).all(),
        overflows_left=overflow < jnp.inf,
    )
