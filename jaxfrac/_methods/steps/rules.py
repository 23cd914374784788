"""The three rules. Each finds y at the end of a step from its sums over the past."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._kernels.linalg import LU, Reciprocal
from ..._kernels.powers import nonzero
from ..._kernels.product_rules import RECTANGLE, TRAPEZOID
from ..._kernels.shapes import Flag, Index, PerEntry, PerOrder, Scalar
from ..._tracing.implicit import call_with_finite_jvp, differentiable_root, finite
from ..._tracing.loops import while_loop
from ..._tracing.programs import Program

_MAX_ITERATIONS = 200  # From far off, Newton's method descends an exponential by one unit a step.
# Newton's method stops after a change of eps to this power, since the next would be rounding.
_LAST_CHANGE = 0.6
_MIN_RELATIVE_SIZE = 1e-6  # of the largest entry: changes in a smaller one count against this


class StepEquation(NamedTuple):
    """The equation at a step's end."""

    function: Program
    x: Scalar
    weight: PerOrder  # of rhs there, in the trapezoidal rule
    history: PerEntry  # y, if rhs were 0 there

    def corrected(self, y: PerEntry) -> PerEntry:
        """The rule's y, with rhs taken at this one. A NaN reaches it, but not its derivatives."""
        rhs = call_with_finite_jvp(self.function, self.x, y[None])
        return self.history + self.weight * finite(rhs) + lax.stop_gradient(0 * rhs)

    def residual(self, y: PerEntry) -> PerEntry:
        return y - self.corrected(y)

    def invert(self, y: PerEntry) -> LU | Reciprocal:
        """Where a slope is infinite, as for √y at 0, Newton's step becomes Picard's."""
        jacobian = finite(jax.jacfwd(lambda y: self.function(self.x, y[None]))(y))
        matrix = jnp.eye(len(y)) - self.weight[:, None] * jacobian
        return Reciprocal(1 / matrix[0]) if len(y) == 1 else LU.of(matrix, nonzero(self.sizes(y)))

    def sizes(self, y: PerEntry) -> PerEntry:
        sizes = jnp.abs(y) + jnp.abs(self.history)
        return sizes + _MIN_RELATIVE_SIZE * jnp.max(sizes)


def _rectangle(
    equation: StepEquation, history_terms: Float[Array, "1 entries"], _: PerEntry
) -> PerEntry:
    return equation.history


def _predict_and_correct(
    equation: StepEquation, history_terms: Float[Array, "2 entries"], _: PerEntry
) -> PerEntry:
    """Diethelm, Ford and Freed, Nonlinear Dynam. 29 (2002)."""
    return equation.corrected(history_terms[0])


def _implicit(
    equation: StepEquation, history_terms: Float[Array, "1 entries"], last_y: PerEntry
) -> PerEntry:
    """NaN if there is no root."""
    root, converged = _newton(*lax.stop_gradient((equation, last_y)))
    y = differentiable_root(
        StepEquation.residual, StepEquation.invert, equation, root, None, converged
    )
    return jnp.where(converged, y, jnp.nan)


class _Backtracking(NamedTuple):
    y: PerEntry
    change: PerEntry  # which led to y
    residual_norm: Scalar  # the size of the residual before that change
    iterations: Index
    converged: Flag


def _newton(equation: StepEquation, guess: PerEntry) -> tuple[PerEntry, Flag]:
    """A change that makes the residual larger is halved."""
    eps, scale = jnp.finfo(guess.dtype).eps, nonzero(equation.sizes(guess))

    def step(search: _Backtracking) -> _Backtracking:
        residual = equation.residual(search.y)
        change, residual_norm = (
            -equation.invert(search.y).solve(residual),
            jnp.sum(jnp.abs(residual) / scale),
        )
        converged = jnp.all(jnp.abs(change) <= eps**_LAST_CHANGE * equation.sizes(search.y))
        is_accepted = converged | (residual_norm < search.residual_norm)
        y = search.y + jnp.where(is_accepted, change, -search.change / 2)
        change = jnp.where(is_accepted, change, search.change / 2)
        return _Backtracking(
            y,
            change,
            jnp.where(is_accepted, residual_norm, search.residual_norm),
            search.iterations + 1,
            converged,
        )

    def is_running(search: _Backtracking) -> Flag:
        has_hope = (search.iterations == 0) | (search.residual_norm < jnp.inf)
        return ~search.converged & has_hope & (search.iterations < _MAX_ITERATIONS)

    start = _Backtracking(
        guess,
        jnp.zeros_like(guess),
        jnp.full((), jnp.inf, guess.dtype),
        jnp.int32(0),
        jnp.zeros((), bool),
    )
    end = while_loop(is_running, step, start, equation)
    return finite(end.y), end.converged


class Rule(NamedTuple):
    sums: tuple[int, ...]  # those over the past that it takes; the last is its own
    finish: Callable[[StepEquation, Array, PerEntry], PerEntry]  # from those, and from the last y
    is_explicit: bool


RULES = {
    "euler": Rule((RECTANGLE,), _rectangle, True),
    "pece": Rule((RECTANGLE, TRAPEZOID), _predict_and_correct, True),
    "trapezoid": Rule((TRAPEZOID,), _implicit, False),
}
