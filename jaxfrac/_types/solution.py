"""What `solve` returns, whatever the method."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.doses import doses_until, integrated_doses
from .._tracing.cache import compiled
from .._tracing.loops import map_in_blocks
from .._tracing.pytrees import Node
from .._tracing.values import is_traced
from .curve import Curve, Outcome
from .drawing import draw_lines
from .inputs import Numbers, Real, as_real, as_scalar, show
from .status import Status, count_statuses
from .structure import State, Structure, as_state, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_INTEGRAL = 12
MAX_TRACED_INTEGRAL = 4
_BLOCK_POINTS = 8192  # so that what is computed for them stays in the cache


class Solution(Node):
    """A solved problem: call it for y(x). `solve` builds it.

    A batch of solutions, from `vmap` or `sweep`, puts its batch axes in front of every result.

    Attributes:
        status: An integer array that compares with `Status`.
        residual: The largest relative residual of the discrete equations.
        error_estimate: The estimated max |error| / max |y| of the worst component; infinite if
            the solve failed. `None` for `CardinalSplines` and `FixedSteps` with no `tol`.
        cells: How many cells or steps the mesh has.
        reliable_until: The x up to which the estimate stays under the alarm. It is the end of the
            interval, unless the run is chaotic or fails.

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
    _start: Array
    _dose_times: Array | None  # sorted
    _dose_amounts: Array | None  # (doses, entries)
    _has_values: Array
    _stopped_at: Array
    _cause: Array
    _structure: Structure
    _event_times: tuple[Array, ...] = ()  # padded with infinity; set only if there are events

    @classmethod
    def _build(
        cls,
        curve: Curve,
        outcome: Outcome,
        structure: Structure,
        start: Array,
        doses: tuple[Array, Array] | None = None,
        blank_inaccurate: bool = False,
    ) -> "Solution":
        # No leaf is NaN, so that a valid problem passes under jax_debug_nans.
        status, dtype = outcome.status, curve.length.dtype
        solved = status <= Status.INACCURATE
        return cls._of(
            status=status.astype(jnp.int32),
            residual=jnp.where(solved, outcome.residual, jnp.inf),
            error_estimate=jax.tree.map(lambda e: jnp.where(solved, e, jnp.inf), outcome.error),
            cells=jnp.asarray(outcome.cells, jnp.int32),
            reliable_until=jax.lax.stop_gradient(start + outcome.reliable_until),
            _curve=curve,
            _start=start,
            _dose_times=None if doses is None else doses[0],
            _dose_amounts=None if doses is None else doses[1],
            _has_values=status == Status.OK if blank_inaccurate else solved,
            _stopped_at=jax.lax.stop_gradient(jnp.asarray(outcome.stopped_at, dtype)),
            _cause=jnp.asarray(outcome.cause, jnp.int32),
            _structure=structure,
        )

    def _static(self) -> tuple[str, ...]:
        return ("_structure",)

    def __call__(self, x: Numbers) -> Any:
        """y(x), with x's shape in front of y's. NaN outside the interval, or if the solve failed.

        Args:
            x: A point, or an array of them.
        """
        return _values(self, as_real("x", x))

    def derivative(self, x: Numbers, order: State = 1) -> Any:
        """The Caputo derivative of y at x. The steps of doses do not count in it.

        Args:
            x: A point, or an array of them.
            order: 1, or any from 0 to the problem's order; for a system, one number or one for
                each component. A traced order out of range gives NaN.

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> print(f"{sine.derivative(1.0):.10f}")
            0.5403023059
        """
        given = as_state("order", order, as_real)
        if not self._structure.fits(given):
            raise ValueError(
                f"order has {describe(given)}, but must be one number, or have {self._structure} "
                "as y does. For several orders, use jax.vmap."
            )
        orders = self._structure.per_entry(given)
        if not is_traced((orders, self._curve.order, self.status)) and np.ndim(self.status) == 0:
            highest = np.asarray(self._curve.highest_derivative())
            if self._has_values and not np.all(
                _has_derivative(orders.astype(highest.dtype), highest)
            ):
                raise ValueError(
                    f"order={show(given)} is out of range: a solution has the derivative of order "
                    f"1, and those from 0 to {show(highest.squeeze())}. That is its problem's "
                    "order, or at most 1 for FixedSteps, or 0 for an Operator. For a negative "
                    "order, use integral."
                )
        return _derivative(self, as_real("x", x), orders, _MaxIntegralOrder(0))

    def integral(self, x: Numbers, order: Real = 1) -> Any:
        r"""The Riemann–Liouville integral of y, from the start to x.

        $$I^a y(x) = \frac{1}{\Gamma(a)} \int_\mathrm{start}^x (x - t)^{a-1}\,y(t)\,dt$$

        Args:
            x: A point, or an array of them.
            order: a, from 0 to 12. A traced one may be up to 4, and gives NaN beyond.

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

        Examples:
            >>> sine = jf.solve(jf.LinearProblem(2.0, 1.0, 0.0, jf.initial(0.0, 1.0)))
            >>> sine.plot().get_xlabel()
            'x'
        """
        require_one("plot", "solution", self)
        landmarks = np.unique(self._curve.landmarks())
        points = np.linspace(0, len(landmarks) - 1, min(24 * len(landmarks), 100_000))
        offsets = np.interp(points, np.arange(len(landmarks)), landmarks)
        x = np.asarray(self._start) + np.union1d(offsets, np.linspace(0, landmarks[-1], 400))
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
        """For each `Event`, its `max_count` times, padded with NaN."""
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
        """The B-spline coefficients Y for `CardinalSplines`. For others the layout may change."""
        return _coefficients(self)

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | np.generic | Array) or is_traced(self):
            return "Solution(<traced>)"
        if np.ndim(self.status):
            return f"Solution(batch={np.shape(self.status)}, {count_statuses(self.status)})"
        estimate, shapes = self.error_estimate, self._structure.shapes
        return (
            f"Solution(status={Status(int(self.status)).name}, length={show(self._curve.length)}, "
            f"shape={self._structure.tree.unflatten(shapes)}, cells={self.cells}, "
            f"residual={self.residual:.1e}"
            + ("" if estimate is None else f", error_estimate={estimate:.1e}")
            + ")"
        )


def require_one(action: str, kind: str, result: Any) -> None:
    """Raise unless `result` is a single one, with known values."""
    if is_traced(result) or np.ndim(result.status):
        raise ValueError(
            f"{action}() needs one {kind}, outside jit. Return it from jit first, and take "
            f"member i of a batch with jax.tree.map(lambda leaf: leaf[i], batch)."
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _MaxIntegralOrder:
    """The highest order of an integral; 0 for a derivative."""

    order: int


def _has_derivative(order: Any, highest: Any) -> Any:
    return (order == 1) | (order >= 0) & (order <= highest)


def _for_each_member(solution: Solution, fn: Callable[[Solution], Any]) -> Any:
    for _ in range(solution.status.ndim):
        fn = jax.vmap(fn)
    return fn(solution)


def _on_interval(solution: Solution, x: Array, evaluate: Callable[[Array, Array], Array]) -> Any:
    """`evaluate(x, offset)` gives real vectors, and is called with points inside alone."""
    length, start = solution._curve.length, solution._start
    points = x.reshape(-1).astype(length.dtype)
    offset = points - start
    rounding = jnp.finfo(length.dtype).eps * (8 * length + jnp.abs(start))
    usable = (offset >= -rounding) & (offset <= length + rounding) & solution._has_values
    offset = jnp.where(usable, offset, length)
    # Move a rounded end point inside without losing its derivative in x.
    offset += jax.lax.stop_gradient(jnp.clip(offset, 0, length) - offset)
    values = jnp.where(usable[:, None], evaluate(jnp.where(usable, points, start), offset), jnp.nan)
    return solution._structure.unflatten(values.reshape(x.shape + values.shape[1:]))


@compiled
def _values(batch: Solution, x: Array) -> Any:
    def of_one(solution: Solution) -> Any:
        def evaluate(points: Array, offset: Array) -> Array:
            values = map_in_blocks(solution._curve.values, offset, _BLOCK_POINTS)
            times = solution._dose_times
            amounts = solution._dose_amounts
            if times is None or amounts is None:
                return values
            return values + doses_until(times, amounts, points)

        return _on_interval(solution, x, evaluate)

    return _for_each_member(batch, of_one)


@compiled
def _derivative(batch: Solution, x: Array, order: Array, max_integral: _MaxIntegralOrder) -> Any:
    def of_one(solution: Solution) -> Any:
        curve = solution._curve
        times = solution._dose_times
        amounts = solution._dose_amounts
        is_integral = (order <= 0) & (order >= -max_integral.order)
        is_derivative = _has_derivative(order, curve.highest_derivative())
        available = is_integral if max_integral.order else is_derivative
        safe = jnp.where(available, order, 0.0)

        def evaluate(points: Array, offset: Array) -> Array:
            values = curve.derivative(offset, safe, max_integral.order)
            if times is not None and amounts is not None and max_integral.order:
                steps = functools.partial(integrated_doses, times, amounts, alpha=-safe[0])
                values += map_in_blocks(jax.vmap(steps), points, 256)
            elif times is not None and amounts is not None:
                values += jnp.where(safe == 0, doses_until(times, amounts, points), 0.0)
            return jnp.where(available, values, jnp.nan)

        return _on_interval(solution, x, evaluate)

    return _for_each_member(batch, of_one)


@compiled
def _coefficients(batch: Solution) -> Array:
    return _for_each_member(
        batch, lambda one: jnp.where(one._has_values, one._curve.unknowns(), jnp.nan)
    )
