"""What `solve` returns, whatever the method."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jaxtyping import Float, PyTree

from .._kernels.doses import doses_until, integrated_doses
from .._kernels.shapes import AtPoints, Flag, Index, PerOrder, Scalar, Values
from .._tracing.cache import compiled
from .._tracing.implicit import moving_part
from .._tracing.loops import map_in_blocks
from .._tracing.pytrees import Layout, Node
from .._tracing.values import is_traced
from .curve import Curve, Outcome
from .drawing import draw_lines
from .inputs import Numbers, Real, as_real, as_scalar, show
from .status import Status, count_statuses
from .structure import State, Structure, as_real_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_INTEGRAL = 12
MAX_TRACED_INTEGRAL = 4
# y is evaluated on this many points at a time, so that the work arrays fit the processor's cache.
_BLOCK_POINTS = 8192


class Solution(Node):
    """A solved problem: call it for y(x). `solve` builds it.

    A batch of solutions, from `vmap` or `sweep`, puts its batch axes in front of every result.

    Attributes:
        status: An integer array that compares with `Status`.
        residual: The largest relative residual of the discrete equations.
        error_estimate: The estimated max |error| / max |y| of the worst component; infinite if
            the solve failed. Unless they have a `tol`, `CardinalSplines` and `FixedSteps` give
            `None`.
        cells: How many cells, steps or nodes the mesh has.
        reliable_until: The x up to which the estimate stays under the warning threshold. It is the
            end of the interval, unless the solve is inaccurate, as a chaotic one is, or fails.

    Examples:
        >>> sol = jf.solve(jf.LinearProblem(2.0, f=1.0, g=0.0, conditions=jf.initial(0.0, 1.0)))
        >>> print(f"{sol(1.0):.10f} {sol.ok} {sol.reliable_until}")  # sin x
        0.8414709848 True 1.0
    """

    status: Array
    residual: Array
    error_estimate: Array | None
    cells: Array
    reliable_until: Array
    _curve: Curve
    _start: Scalar
    _dose_times: Float[Array, " doses"] | None  # in increasing order
    _dose_amounts: Float[Array, "doses entries"] | None
    _has_values: Flag  # If it is false, y is NaN everywhere.
    _stopped_at: Scalar  # an offset from the start, as in `Outcome`
    _cause: Index  # a `Cause`
    _structure: Structure
    # Each event's times are padded with infinity. Without events the attribute stays unset, so the
    # pytree matches exports of format 1 (`_solvers/exporting.py`).
    _event_times: tuple[Array, ...] = ()

    _static = ("_structure",)

    @classmethod
    def _build(
        cls,
        curve: Curve,
        outcome: Outcome,
        structure: Structure,
        start: Scalar,
        doses: tuple[Array, Array] | None = None,
        blank_inaccurate: bool = False,
    ) -> "Solution":
        """The solution of a method's curve. With `blank_inaccurate`, an inaccurate y is NaN.

        No leaf is NaN, so that a valid problem passes under `jax_debug_nans`.
        """
        status, dtype = outcome.status, curve.length.dtype
        solved = status <= Status.INACCURATE
        dose_times, dose_amounts = doses or (None, None)
        return cls._of(
            status=status.astype(jnp.int32),
            residual=jnp.where(solved, outcome.residual, jnp.inf),
            error_estimate=jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), outcome.error),
            cells=jnp.asarray(outcome.cells, jnp.int32),
            reliable_until=jax.lax.stop_gradient(start + outcome.reliable_until),
            _curve=curve,
            _start=start,
            _dose_times=dose_times,
            _dose_amounts=dose_amounts,
            _has_values=status == Status.OK if blank_inaccurate else solved,
            _stopped_at=jax.lax.stop_gradient(jnp.asarray(outcome.stopped_at, dtype)),
            _cause=jnp.asarray(outcome.cause, jnp.int32),
            _structure=structure,
        )

    @classmethod
    def _deferred(cls, solve: "_DeferredSolve") -> "Solution":
        """A solution that is solved on its first use. `_tracing/deferring.py` says why."""
        return cls._of(_solve=solve)

    def _finish(self, x: AtPoints | None = None) -> Values | None:
        """Run the solve if it was deferred. Given x, that solve also returns its curve there."""
        if (solve := vars(self).get("_solve")) is None:
            return None
        solution, values = solve(x)
        vars(self).clear()
        self._set(**vars(solution))
        return values

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, PyTree]], Layout]:
        self._finish()
        return super()._flatten()

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> object:
            self._finish()
            return object.__getattribute__(self, name)

    def __call__(self, x: Numbers) -> Any:
        """The value y(x).

        Args:
            x: A point, or an array of them.

        Returns:
            y, with x's shape in front of each leaf's. NaN outside the interval or after a failure.

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> sine([0.25, 0.5, 1.0]).shape
            (3,)
        """
        x = as_real("x", x)
        # A traced x may vary over a batch of its own, and each of its members would solve again.
        is_requested = not is_traced(x) and 0 < x.size <= _BLOCK_POINTS
        on_curve = self._finish(x.ravel() if is_requested else None)
        return _values(self, x, on_curve)

    def derivative(self, x: Numbers, order: State = 1) -> Any:
        """The Caputo derivative of y at x. The steps of doses do not count in it.

        Args:
            x: A point, or an array of them.
            order: 1, or any from 0 to the problem's order; for a system, one number or one for
                each component. Under `FixedSteps` it is at most 1, and under an `Operator` or a
                `TwoSided` it is 0 or 1. A traced order out of range gives NaN.

        Returns:
            D^order y, shaped like y(x), with NaN outside the interval or after a failure.

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> print(f"{sine.derivative(1.0):.10f}")
            0.5403023059
        """
        given = as_real_state("order", order)
        cure = "Give one number, or one for each component. For several orders, use jax.vmap."
        self._structure.check_fits("order has", given, cure)
        orders = self._structure.per_entry(given)
        if not is_traced((orders, self._curve.order, self.status)) and np.ndim(self.status) == 0:
            highest = np.asarray(self._curve.highest_derivative())
            is_in_range = _has_derivative(orders.astype(highest.dtype), highest)
            if self._has_values and not np.all(is_in_range):
                raise ValueError(
                    f"order={show(given)} is out of range: a solution has the derivative of order "
                    f"1, and those from 0 to {show(highest.squeeze())}. That is its problem's "
                    "order, or at most 1 for FixedSteps, or 0 for an Operator, a TwoSided and an "
                    "algebraic component. For a negative order, use integral."
                )
        return _derivative(self, as_real("x", x), orders, _MaxIntegralOrder(0))

    def integral(self, x: Numbers, order: Real = 1) -> Any:
        r"""The Riemann–Liouville integral of y, from the start to x.

        $$I^a y(x) = \frac{1}{\Gamma(a)} \int_\mathrm{start}^x (x - t)^{a-1}\,y(t)\,dt$$

        Args:
            x: A point, or an array of them.
            order: a, from 0 to 12. A traced one may be up to 4, and gives NaN beyond.

        Returns:
            I^order y, shaped like y(x), with NaN outside the interval or after a failure.

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> print(f"{sine.integral(1.0):.10f}")  # 1 - cos 1
            0.4596976941
        """
        alpha = as_scalar("order", order)
        if not is_traced(alpha) and not 0 <= alpha <= MAX_INTEGRAL:
            raise ValueError(
                f"order={show(alpha)} must be from 0 to {MAX_INTEGRAL}. "
                "For a negative order, use derivative."
            )
        max_integral = MAX_TRACED_INTEGRAL if is_traced(alpha) else max(1, math.ceil(alpha))
        return _derivative(
            self, as_real("x", x), -alpha.reshape(1), _MaxIntegralOrder(max_integral)
        )

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw y against x, with a legend for a system. It runs outside `jit`.

        Args:
            axes: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> sine.plot().get_xlabel()
            'x'
        """
        require_one("plot", "solution", self)
        plot_offsets = np.unique(self._curve.plot_offsets())
        points = np.linspace(0, len(plot_offsets) - 1, min(24 * len(plot_offsets), 100_000))
        offsets = np.interp(points, np.arange(len(plot_offsets)), plot_offsets)
        x = np.asarray(self._start) + np.union1d(offsets, np.linspace(0, plot_offsets[-1], 400))
        columns = [np.reshape(leaf, (len(x), -1)) for leaf in jax.tree.leaves(self(x))]
        axes = draw_lines(axes, x, np.concatenate(columns, axis=1), self._structure.labels())
        if self.status == Status.INACCURATE:
            axes.axvspan(float(self.reliable_until), x[-1], color="0.9", zorder=0)
            axes.set_title("shaded: past reliable_until", loc="right", fontsize="small")
        return axes

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK

    @property
    def event_times(self) -> tuple[Array, ...]:
        """For each `Event`, the times at which it happened, padded with NaN to `max_count`."""
        return tuple(jnp.where(times < jnp.inf, times, jnp.nan) for times in self._event_times)

    @property
    def end(self) -> Array:
        """Where an `Event` stopped the solve, or else the end of the interval."""
        return self._start + self._curve.length

    @property
    def failed_at(self) -> Array:
        """The x where a failed solve stopped, otherwise NaN."""
        has_stopped = (self._stopped_at >= 0) & (self.status == Status.NOT_CONVERGED)
        return jnp.where(has_stopped, self._start + self._stopped_at, jnp.nan)

    @property
    def coefficients(self) -> Array:
        """The B-spline coefficients Y for `CardinalSplines`. Other methods' layouts may change."""
        return _coefficients(self)

    def __repr__(self) -> str:
        if text := describe_unless_single(self):
            return text
        estimate, shapes = self.error_estimate, self._structure.shapes
        error = "" if estimate is None else f", error_estimate={estimate:.1e}"
        return (
            f"Solution(status={Status(int(self.status)).name}, length={show(self._curve.length)}, "
            f"shape={self._structure.tree.unflatten(shapes)}, cells={self.cells}, "
            f"residual={self.residual:.1e}{error})"
        )


_DeferredSolve = Callable[[AtPoints | None], tuple[Solution, Values | None]]


class HasStatus(Protocol):
    """A solution, a response or a fit. A batch of them has a status for each member."""

    @property
    def status(self) -> Array: ...


def describe_unless_single(result: HasStatus) -> str | None:
    """The `repr` of a traced result or of a batch; None for a single result with known values."""
    # JAX also rebuilds pytrees with leaves that are not arrays, such as shapes.
    if not isinstance(result.status, np.ndarray | np.generic | Array) or is_traced(result):
        return f"{type(result).__name__}(<traced>)"
    if batch := np.shape(result.status):
        return f"{type(result).__name__}(batch={batch}, {count_statuses(result.status)})"
    return None


def require_one(action: str, kind: str, result: HasStatus) -> None:
    """Raise if `result` is traced or is a batch, since the method `action` takes neither."""
    if is_traced(result) or np.ndim(result.status):
        raise ValueError(
            f"{action}() needs one {kind}, outside jit. Return it from jit first, and take "
            f"member i of a batch with jax.tree.map(lambda leaf: leaf[i], batch)."
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _MaxIntegralOrder:
    """A static bound on the order of an integral, which sizes its arrays; 0 for a derivative."""

    order: int


def _has_derivative(order: PerOrder, highest: PerOrder | np.ndarray) -> Array:
    return (order == 1) | (order >= 0) & (order <= highest)


def _compiled_for_batches(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `fn(solution, *shared)`, mapped over any batch axes that the solution has."""

    @functools.wraps(fn)
    def over_batch(batch: Solution, *shared: object) -> object:
        mapped = fn
        for _ in range(batch.status.ndim):
            mapped = jax.vmap(mapped, (0, *[None] * len(shared)))
        return mapped(batch, *shared)

    return compiled(over_batch)


def _on_interval(solution: Solution, x: Array, evaluate: Callable[[Array, Array], Values]) -> State:
    """`evaluate(points, offsets)` in y's form, and NaN wherever the solution has no value.

    Points outside the interval are replaced before the call, so that they spoil no derivative.
    """
    length, start = solution._curve.length, solution._start
    points = x.reshape(-1).astype(length.dtype)
    offset = points - start
    rounding = jnp.finfo(length.dtype).eps * (8 * length + jnp.abs(start))
    usable = (offset >= -rounding) & (offset <= length + rounding) & solution._has_values
    offset = jnp.where(usable, offset, length)
    # Move a rounded end point inside without losing its derivative in x.
    offset += jax.lax.stop_gradient(jnp.clip(offset, 0, length) - offset)
    # Unless the start is 0, the end is a rounded sum, and a point within that rounding is the end.
    to_end = jnp.where(usable, start + length - points, 0.0)
    is_end = to_end <= (start != 0) * jnp.finfo(length.dtype).eps * (length + jnp.abs(start))
    offset = solution._curve.coordinates(offset, jnp.where(is_end, moving_part(to_end), to_end))
    values = jnp.where(usable[:, None], evaluate(jnp.where(usable, points, start), offset), jnp.nan)
    return solution._structure.unflatten(values.reshape(x.shape + values.shape[1:]))


@_compiled_for_batches
def _values(solution: Solution, x: Array, on_curve: Values | None) -> State:
    """y(x): the curve, whose values may be known already, plus the doses given up to x."""
    times, amounts = solution._dose_times, solution._dose_amounts

    def evaluate(points: AtPoints, offset: AtPoints) -> Values:
        values = on_curve
        if values is None:
            values = map_in_blocks(solution._curve.values, offset, _BLOCK_POINTS)
        if times is None or amounts is None:
            return values
        return values + doses_until(times, amounts, points)

    return _on_interval(solution, x, evaluate)


@_compiled_for_batches
def _derivative(solution: Solution, x: Array, order: PerOrder, bound: _MaxIntegralOrder) -> State:
    """D^order y(x), or NaN for an order out of range. Doses count only for orders up to 0."""
    curve, times, amounts = solution._curve, solution._dose_times, solution._dose_amounts
    is_integral = (order <= 0) & (order >= -bound.order)
    is_derivative = _has_derivative(order, curve.highest_derivative())
    available = is_integral if bound.order else is_derivative
    safe = jnp.where(available, order, 0.0)

    def evaluate(points: AtPoints, offset: AtPoints) -> Values:
        values = curve.derivative(offset, safe, bound.order)
        if times is not None and amounts is not None:
            if bound.order:
                steps = functools.partial(integrated_doses, times, amounts, alpha=-safe[0])
                values += map_in_blocks(jax.vmap(steps), points, 256)
            else:
                values += jnp.where(safe == 0, doses_until(times, amounts, points), 0.0)
        return jnp.where(available, values, jnp.nan)

    return _on_interval(solution, x, evaluate)


@_compiled_for_batches
def _coefficients(solution: Solution) -> Array:
    return jnp.where(solution._has_values, solution._curve.unknowns(), jnp.nan)
