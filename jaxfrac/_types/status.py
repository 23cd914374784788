"""How a solve can end."""

import enum

import numpy as np
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of a solve. Under `jit`, `vmap` and `grad` it stands in for exceptions.

    Examples:
        >>> def status(order):
        ...     return jf.solve(jf.LinearProblem(order, 1.0, 0.0, jf.initial(1.0))).status
        >>> jf.Status(int(jax.jit(status)(-0.5))).name
        'INVALID'
    """

    OK = 0
    """The values can be used."""
    INACCURATE = 1
    """The error estimate is above the warning threshold, or an event or a derivative is in doubt.

    Solve outside `jit` to read why.
    """
    INVALID = 2
    """The input is not a valid problem. Solve it outside `jit` to read why."""
    SINGULAR = 3
    """There is no unique solution. Check the conditions."""
    NOT_CONVERGED = 4
    """y blows up, an iteration failed, or the cells ran out. `failed_at` says where."""


def count_statuses(status: ArrayLike) -> str:
    """How many members of a batch have each status, such as '98 OK, 2 INVALID'."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(int(code)).name}" for code, n in zip(codes, counts, strict=True))


class Cause(enum.IntEnum):
    """The reason for a status, which selects its message. Exports store these values."""

    NONE = 0
    NO_CAPACITY = 1  # all of `max_cells` were used
    NOT_FINITE = 2  # rhs gave NaN or infinity part-way
    STALLED = 3  # no cell could be solved from some point on
    NO_ROOT = 4  # Newton's method failed on the whole interval
    SINGULAR = 5  # the discrete equations have no unique solution
    ROUNDING = 6  # most of the error is rounding
    BAD_DATA = 7  # a function of x alone is invalid somewhere, or rhs is at the start
    CHATTERS = 8  # y chatters across a switch, so rhs jumps in cell after cell
    UNSTABLE = 9  # an explicit rule blows up
    NO_STEP = 10  # a fixed step gave NaN or infinity, or had no root
    BAD_SYMBOL = 11  # an operator's symbol is 0, or is not finite
    NOT_REAL = 12  # an operator's symbol is not real for s > 0
    NOT_ENCLOSED = 13  # an operator's symbol has a zero or a branch cut outside the contour
    TOO_MANY_EVENTS = 14  # an event happened more often than its `max_count`
    ZENO = 15  # Zeno behaviour: the times of events accumulate at a point
    MOVING_JUMP = 16  # the derivatives would leave out the movement of a jump in rhs
    COINCIDING = 17  # the derivatives would treat coinciding discontinuities as moving together
    PASSES_THROUGH = 18  # a reset halts y on its event's surface, and y then goes through
    UNDECIDED = 19  # an event's function comes within its own error of 0, and does not cross
    POLE = 20  # most of the error is the part of a pole of rhs that no cell resolves
    MOVING_KINK = 21  # a second derivative would leave out the movement of a kink in rhs
    LOST_DELAYS = 22  # the derivatives would leave out the movement of a propagated discontinuity
    DIVERGES = 23  # fixed-point iteration diverges, even on the finest equal cells
    UNRESOLVED = 24  # the finest equal cells miss the tolerance
    HIDDEN_POLE = 25  # the derivatives of an operator's kernel have a pole outside the contour
    SINGULAR_MASS = 26
    NONLINEAR_MASS = 27
    HIGHER_INDEX = 28  # the constraints' Jacobian in the algebraic entries is singular at the start
    INCONSISTENT = 29  # no algebraic values were found that meet the constraints at the start
    KRYLOV_STALLS = 30  # the matrix-free iteration converges only on cells that are far too narrow
    ABRUPT_START = 31  # under a two-sided derivative, y changes much before the first node


class SolveError(RuntimeError):
    """A valid problem could not be solved."""


class AccuracyWarning(UserWarning):
    """A result is returned, but may have fewer digits than were asked for."""
