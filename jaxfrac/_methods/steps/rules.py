"""The three rules of product integration, which give y at the end of a step.

With T the Taylor polynomial of the initial values, f_k = rhs(x_k, y_k), and the weights b and a of
`_kernels/product_rules.py`, the history terms of the rectangle rule and the trapezoidal rule are

    R_n = T(x_n) + Σ_(k<n) b_(n-k)·f_k,    H_n = T(x_n) + Σ_(k<n) (a_(n-k)·f_k - c_(n-k)·J_k).

J_k is the jump of rhs at x_k, so J_0 = f_0; and f_k is the limit from the right.
With a_0 = h^γ/Γ(γ + 2), the rules are

    euler        y_n = R_n
    pece         y_n = H_n + a_0·rhs(x_n, R_n)
    trapezoid    y_n = H_n + a_0·rhs(x_n, y_n),    solved by Newton's method from y_(n-1).

The second is the predictor and corrector of Diethelm, Ford and Freed, Nonlinear Dynam. 29 (2002).
For the others, see Garrappa, Mathematics 6 (2018).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._kernels.linalg import LU, Reciprocal
from ..._kernels.newton import backtracking_newton
from ..._kernels.powers import nonzero
from ..._kernels.product_rules import RECTANGLE, TRAPEZOID
from ..._kernels.shapes import PerEntry, PerOrder, Scalar
from ..._tracing.implicit import call_with_finite_jvp, differentiable_root, finite
from ..._tracing.programs import Program
from .fields import FieldSolver, StepInverse

# This fraction of the largest entry is added to the size of each, so that an entry near 0 is not
# held to a relative accuracy that rounding in the others forbids.
_MIN_RELATIVE_SIZE = 1e-6


class StepEquation(NamedTuple):
    """The trapezoidal rule's equation at the end of a step: y = history + weight·rhs(x, y)."""

    function: Program  # rhs
    x: Scalar
    weight: PerOrder  # a_0
    history: PerEntry  # H_n
    fields: FieldSolver | None = None

    def rhs(self, y: PerEntry) -> PerEntry:
        return call_with_finite_jvp(self.function, self.x, y[None])

    def corrected(self, y: PerEntry) -> PerEntry:
        """history + weight·rhs(x, y). A NaN in rhs reaches the result, but not its derivatives."""
        rhs = self.rhs(y)
        return self.history + self.weight * finite(rhs) + lax.stop_gradient(0 * rhs)

    def residual(self, y: PerEntry) -> PerEntry:
        return y - self.corrected(y)

    def relative_residual(self, y: PerEntry, rhs: PerEntry) -> Scalar:
        """The largest |residual|/size among the entries where it is finite, given rhs at y."""
        residual = y - self.history - self.weight * rhs
        return jnp.max(finite(jnp.abs(residual) / nonzero(self.sizes(y))))

    def invert(self, y: PerEntry, is_inexact: bool = False) -> LU | Reciprocal | StepInverse:
        """The inverse of I - weight·∂rhs/∂y.

        An infinite derivative, as of √y at 0, counts as 0, which turns Newton's step into Picard's.
        """
        if self.fields:
            parts = {"function": self.function, "x": self.x, "y": y, "weight": self.weight}
            sizes, given = nonzero(self.sizes(y)), self.fields.preconditioner
            return StepInverse._of(
                **parts, sizes=sizes, preconditioner=given, is_inexact=is_inexact
            )
        jacobian = finite(jax.jacfwd(lambda y: self.function(self.x, y[None]))(y))
        matrix = jnp.eye(len(y)) - self.weight[:, None] * jacobian
        return Reciprocal(1 / matrix[0]) if len(y) == 1 else LU.of(matrix, nonzero(self.sizes(y)))

    def sizes(self, y: PerEntry) -> PerEntry:
        """The size of each entry, against which its residual and its change are measured."""
        sizes = jnp.abs(y) + jnp.abs(self.history)
        sizes = self.fields.structure.field_maxima(sizes) if self.fields else sizes
        return sizes + _MIN_RELATIVE_SIZE * jnp.max(sizes)

    def solve(self, guess: PerEntry) -> PerEntry:
        """The root, with derivatives by the implicit function theorem; NaN if none is found."""
        frozen, guess = lax.stop_gradient((self, guess))
        invert = functools.partial(frozen.invert, is_inexact=True)
        root, found = backtracking_newton(frozen.residual, invert, frozen.sizes, guess)
        y = differentiable_root(StepEquation.residual, StepEquation.invert, self, root, None, found)
        return jnp.where(found, y, jnp.nan)


def without_drift(gap: PerEntry, bound: PerEntry) -> PerEntry:
    """The predictor's `gap` = R_(n+1) - H_(n+1) - a_0·f_n, less any part that has built up.

    The gap is the rectangle rule's error on the earlier steps: -Σ c_(n-k)·(rhs's rise over step k).
    For a continuous rhs the rises cancel, and summation by parts bounds the gap by

        bound = (γ + 1)²·(n + 1)^max(γ - 1, 0)·a_0·max |rhs|.

    But if jumps keep undoing the rises, as a controller's or a neuron's do, the gap grows without
    end. So it is kept as it is up to that bound, and falls along a line to 0 at twice the bound.
    """
    excess = jnp.sign(gap) * jnp.maximum(2 * bound - jnp.abs(gap), 0)
    return jnp.where(jnp.abs(gap) <= bound, gap, excess)


class Rule(NamedTuple):
    """How a step finds y_n from a guess, which is R_n if the rule is explicit, and else y_(n-1)."""

    quadratures: tuple[int, ...]  # whose history terms the rule needs: R_n, H_n, or both in turn
    from_guess: Callable[[StepEquation, PerEntry], PerEntry]  # gives y_n
    is_explicit: bool


RULES = {
    "euler": Rule((RECTANGLE,), lambda _, guess: guess, is_explicit=True),
    "pece": Rule((RECTANGLE, TRAPEZOID), StepEquation.corrected, is_explicit=True),
    "trapezoid": Rule((TRAPEZOID,), StepEquation.solve, is_explicit=False),
}
