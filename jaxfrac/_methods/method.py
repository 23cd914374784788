"""What `solve` asks of a method."""

from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._kernels.shapes import AtPoints, Flag, Scalar, Values
from .._tracing.pytrees import Node
from .._tracing.values import is_traced, working_dtype
from .._types.faults import Fault
from .._types.inputs import Real, as_scalar, show, show_call
from .._types.options import Option
from .._types.problems import LinearProblem, Problem
from .._types.solution import Solution


class Tolerances(NamedTuple):
    """Bounds on max |error| / max |y|."""

    tol: ArrayLike
    warning_threshold: ArrayLike  # above this, a solution is `INACCURATE`
    may_loosen: ArrayLike = True  # whether `tol` gives way when the capacity runs out


class Method(Node):
    """A discretisation. Methods compare by value, so they also serve as static arguments."""

    tol: float | Scalar | None
    _takes: ClassVar[frozenset[Option]]  # `solve` refuses a problem that has any other option.

    def _faults(self, problem: Problem) -> list[Fault]:
        """The faults of an otherwise valid problem under this method.

        Sizes are known even under a trace, so one that is past a limit raises at once.
        """
        return []

    def _pose(self, problem: Problem, valid: Flag) -> PyTree:
        """The problem as the method's compiled code takes it: a pytree with no user's function.

        `valid` says whether the problem is free of faults. If not, the status must be `INVALID`.
        """
        raise NotImplementedError

    def _solve(self, posed: PyTree) -> Solution:
        """Solve without raising on values: a failure goes in the status."""
        raise NotImplementedError

    def _can_evaluate(self, posed: PyTree) -> bool:
        """Whether `_solve_at` is quicker for a batch than `_solve` and an evaluation."""
        return False

    def _solve_at(self, posed: PyTree, x: AtPoints) -> tuple[Solution, Values]:
        """`_solve`, and the values of its curve at x."""
        raise NotImplementedError

    def _assemble(self, problem: LinearProblem, valid: Flag) -> tuple[Array, Array]:
        """The matrix and the right-hand side of the linear system that `_solve` solves."""
        raise TypeError(
            f"method must make one matrix on a fixed mesh, but {type(self).__name__} goes step "
            "by step. Pass jaxfrac.Graded() or jaxfrac.CardinalSplines(degree, cells)."
        )

    def _advice(self, problem: Problem, solution: Solution) -> str:
        """What to change in this method, after a solve that was inaccurate or did not converge."""
        raise NotImplementedError

    def _warning_threshold(self) -> float | Scalar:
        """The estimated error above which a solution is `INACCURATE`."""
        return by_precision(1e-6, 1e-3) if self.tol is None else self.tol

    def _known_tol(self) -> float:
        """The tolerance that sets the sizes. A traced one may be as tight as the default."""
        return self.tol if isinstance(self.tol, float) else by_precision(1e-10, 1e-5)

    def _tolerances(self) -> Tolerances:
        tol = as_scalar("tol", self._known_tol() if self.tol is None else self.tol)
        return Tolerances(tol, as_scalar("tol", self._warning_threshold()), np.True_)

    def _describe(self, *always: str) -> str:
        """The call that builds this method, with these arguments and any that are not default."""
        defaults = type(self).__init__.__kwdefaults__ or {}
        changed = (name for name in defaults if show(getattr(self, name)) != show(defaults[name]))
        arguments = {name: getattr(self, name) for name in (*always, *changed)}
        return show_call(type(self).__name__, arguments)

    def _key(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(tuple(np.ravel(leaf).tolist()) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def by_precision(in_float64: float, in_float32: float) -> float:
    """Whichever of the two values is meant for the working precision."""
    return in_float64 if working_dtype() == np.float64 else in_float32


def as_tolerance(tol: Real | None) -> float | Scalar | None:
    """The argument `tol`, checked to be None or positive. A traced one cannot be checked."""
    if tol is None:
        return None
    tol = as_scalar("tol", tol)
    if not is_traced(tol) and not tol > 0:
        raise ValueError(f"tol={show(tol)} must be positive, such as 1e-8.")
    return tol if is_traced(tol) else float(tol)


def as_policy(on_inaccurate: str) -> str:
    """The argument `on_inaccurate`, checked to be 'keep' or 'nan'."""
    if on_inaccurate not in ("keep", "nan"):
        raise ValueError(f"on_inaccurate={on_inaccurate!r} must be 'keep' or 'nan'.")
    return on_inaccurate
