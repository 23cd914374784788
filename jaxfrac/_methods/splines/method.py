"""`CardinalSplines`: its options, its checks and its compiled core.

The method is that of Pellegrino, Pezza and Pitolli, *Quasi-Interpolant Operators and the Solution
of Fractional Differential Problems*, section 5. For D^γ y + f·y = g on [0, L], it takes

    y(x) = Σ_ℓ Y_ℓ·B_n(x/h - ℓ),    ℓ = -n, ..., L/h - 1,

with the cardinal B-spline B_n, of a degree n > γ. The equation at the points r·δ, and the ⌈γ⌉
conditions, are linear in Y. There must be at least as many of those rows as the L/h + n unknowns,
and they are solved by least squares.
"""

from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.cache import compiled, compiled_solve
from ..._tracing.sharding import vary_alike
from ..._tracing.values import array_module, is_traced, working_dtype
from ..._types.curve import Outcome
from ..._types.faults import Fault
from ..._types.inputs import Real, as_count, as_scalar, show
from ..._types.options import Option
from ..._types.problems import LinearProblem, Problem
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..._types.structure import Structure
from ..method import Method, as_tolerance
from .assembly import SplineSystem
from .basis import MAX_CELLS, MAX_DEGREE
from .curve import SplineCurve
from .grid import SplineGrid
from .least_squares import SplineOptions, minimise
from .posing import SampledProblem, pose

MAX_ENTRIES = 150_000_000
# A size that is within this relative distance of a whole number counts as that number.
_ROUNDING = 1e-9


class CardinalSplines(Method):
    r"""B-spline collocation for a `LinearProblem`, by least squares. It needs float64.

    $$y(x) \approx \sum_{\ell=-n}^{L/h-1} Y_\ell\,B_n(x/h - \ell)$$

    The method is of first order or less where y behaves like $x^\gamma$ at the start.

    Args:
        degree: n, above the problem's order and at most 20.
        cells: L/h, at most 8,192.
        points_per_cell: h/δ, the collocation points in each cell.
        solver: `"lstsq"` calls `jax.numpy.linalg.lstsq`; `"qr"` is faster.
        include_end: Whether x = L is a collocation point.
        max_degree: Pad to this degree, so that `degree` may be traced.
        max_cells: Pad to this many cells, so that `cells` may be traced.
        tol: If set, the error is estimated, against a solve by the default method, and a solution
            above this is `INACCURATE`. By default there is no estimate, and a coarse mesh is `OK`.

    Examples:
        >>> problem = jf.LinearProblem(1.5, f=1.0, g=0.0, conditions=jf.dirichlet(1.0, 0.4))
        >>> print(f"{jf.solve(problem, jf.CardinalSplines(degree=5, cells=32))(0.5):.2f}")
        0.76
    """

    degree: Real
    cells: Real | None  # Exactly one of `cells` and `step` is None.
    step: Real | None
    points_per_cell: int
    solver: str
    include_end: bool
    max_degree: int | None
    max_cells: int | None
    _takes = frozenset({Option.TWO_POINT, Option.LOWER_TERMS})

    def __init__(
        self,
        degree: Real,
        cells: Real,
        *,
        points_per_cell: int = 2,
        solver: Literal["lstsq", "qr"] = "lstsq",
        include_end: bool = True,
        max_degree: int | None = None,
        max_cells: int | None = None,
        tol: Real | None = None,
    ) -> None:
        if solver not in ("lstsq", "qr"):
            raise ValueError(f"solver={solver!r} must be 'lstsq' or 'qr'.")
        if not is_traced(cells) and 0 < as_scalar("cells", cells) < 1:
            raise ValueError(
                f"cells={cells} looks like a step, but must be the number of cells. "
                f"Use CardinalSplines.from_step(degree, step={cells})."
            )
        degree, max_degree = _paddable("degree", degree, max_degree, MAX_DEGREE)
        cells, max_cells = _paddable("cells", cells, max_cells, MAX_CELLS)
        self._set(
            degree=degree,
            cells=cells,
            step=None,
            points_per_cell=as_count("points_per_cell", points_per_cell, 1),
            solver=solver,
            include_end=bool(include_end),
            max_degree=max_degree,
            max_cells=max_cells,
            tol=as_tolerance(tol),
        )

    @classmethod
    def from_step(cls, degree: Real, step: Real, **options: Any) -> Self:
        """The method of step h, which must divide the problem's length.

        Args:
            degree: n, as for the class.
            step: h. If it or the problem's length is traced, give `max_cells` too.
            **options: The class's keyword arguments.

        Returns:
            The method, which takes its number of cells from each problem's length.

        Examples:
            >>> jf.CardinalSplines.from_step(degree=4, step=0.125)
            CardinalSplines.from_step(degree=4, step=0.125)
        """
        step = as_scalar("step", step)
        if not is_traced(step):
            step = float(step)
            if not 0 < step < np.inf:
                raise ValueError(f"step={step} must be positive and finite.")
        method = cls(degree, 1, **options)
        if is_traced(step) and method.max_cells is None:
            raise ValueError("step is traced, so the number of cells is unknown. Give max_cells.")
        return method._replace(cells=None, step=step)

    @property
    def _static(self) -> tuple[str, ...]:
        options = ("points_per_cell", "solver", "include_end", "max_degree", "max_cells")
        degree = ("degree",) if self.max_degree is None else ()
        return options + degree + (("cells", "step") if self.max_cells is None else ())

    def __repr__(self) -> str:
        if self.step is None:
            return self._describe("degree", "cells")
        return self._describe("degree", "step").replace("(", ".from_step(", 1)

    def _faults(self, problem: Problem) -> list[Fault]:
        if working_dtype() != np.float64:
            raise ValueError(
                "CardinalSplines is too ill-conditioned for float32. Start your program with "
                'jax.config.update("jax_enable_x64", True), or use the default method.'
            )
        grid, is_whole = self._grid(problem)
        order, unknowns = problem.order, grid.cells + grid.degree
        points = grid.count_points(grid.cells)

        def not_whole() -> str:
            return f"{self} needs a whole degree and cells, from 1 to max_degree and max_cells."

        def degree_too_low() -> str:
            return (
                f"degree={show(self.degree)} is too low for order={show(order)}. "
                "Use a degree above the order."
            )

        def too_few_rows() -> str:
            return (
                f"{self} gives fewer equations than unknowns. "
                "Use more cells or points_per_cell, or a lower degree."
            )

        # A matrix that is wider than it is tall could not be factorised, so that raises at once.
        is_wide = not is_traced(unknowns) and points + len(problem.conditions) < unknowns
        if is_wide or not len(grid.steps):
            raise ValueError(too_few_rows())
        return [
            Fault(~is_whole, not_whole),
            Fault(order >= grid.degree, degree_too_low),
            Fault(points + array_module(order).ceil(order) < unknowns, too_few_rows),
        ]

    def _pose(
        self, problem: Problem, valid: Array
    ) -> tuple[SplineGrid, SampledProblem, SplineOptions]:
        assert isinstance(problem, LinearProblem)
        grid = self._grid(problem)[0]
        options = SplineOptions(self.solver == "lstsq", not problem._is_initial_value())
        return grid, pose(problem, grid.points, valid), options

    def _solve(self, posed: tuple[SplineGrid, SampledProblem, SplineOptions]) -> Solution:
        return solve_by_splines(*posed)

    def _assemble(self, problem: LinearProblem, valid: Array) -> tuple[Array, Array]:
        return _assemble(*self._pose(problem, valid)[:2])

    def _advice(self, problem: Problem, solution: Solution) -> str:
        if solution._cause == Cause.ROUNDING:
            return (
                f"{self} is so ill-conditioned here that rounding may leave too few digits, in y "
                "or its derivatives. Use a lower degree, fewer cells, or the default method."
            )
        return (
            "Use more cells, or the default method: the splines converge slowly where y behaves "
            "like a power of x at the start."
        )

    def _grid(self, problem: Problem) -> tuple[SplineGrid, Array | np.bool_]:
        """The grid, and whether any traced sizes are whole and within their maxima."""
        cells = self._count_cells(problem)
        traced_degree, degree_fits = _as_whole(self.degree, self.max_degree)
        traced_cells, cells_fit = _as_whole(cells, self.max_cells)
        grid = SplineGrid._of(
            traced_degree=traced_degree,
            traced_cells=traced_cells,
            max_degree=self.max_degree or self.degree,
            max_cells=self.max_cells or cells,
            points_per_cell=self.points_per_cell,
            include_end=self.include_end,
        )
        points = grid.count_points(grid.max_cells)
        splines = grid.max_cells + grid.max_degree
        if (points + (splines if grid.is_padded else 0)) * splines > MAX_ENTRIES:
            raise ValueError(
                f"{self} is past the limit of {MAX_ENTRIES:,} matrix entries. "
                "Use fewer cells or points_per_cell, or the default method."
            )
        return grid, degree_fits & cells_fit

    def _count_cells(self, problem: Problem) -> Real:
        """`cells`, or length/step. Only a traced result may fail to be whole."""
        if self.step is None:
            assert self.cells is not None
            return self.cells
        cells = problem.length / self.step
        if is_traced(cells):
            if self.max_cells is None:
                raise ValueError(
                    "length is traced, so the step does not fix the number of cells. "
                    "Give max_cells, or use CardinalSplines(degree, cells)."
                )
            return cells
        if not 0 < cells < np.inf:
            return self.degree + 1  # The length is at fault, and is reported as such.
        if abs(cells - np.round(cells)) > _ROUNDING * cells:
            raise ValueError(
                f"step={show(self.step)} does not divide length={show(problem.length)}. "
                f"Use step=length/{int(np.ceil(cells))}, or give cells."
            )
        return as_count("cells = length/step", int(np.round(cells)), 1, self.max_cells or MAX_CELLS)


def _paddable(name: str, value: Real, maximum: int | None, limit: int) -> tuple[Real, int | None]:
    """A size and its maximum, checked. The size may be traced only if it has a maximum."""
    if maximum is None:
        return as_count(name, value, 1, limit, hint=f"Give max_{name} to allow it."), None
    maximum = as_count(f"max_{name}", maximum, 1, limit)
    if is_traced(value):
        return as_scalar(name, value), maximum
    if as_count(name, value, 1) > maximum:
        raise ValueError(f"{name}={value} is above max_{name}={maximum}. Raise max_{name}.")
    return int(value), maximum


def _as_whole(value: Real, maximum: int | None) -> tuple[Array | None, Array | np.bool_]:
    """A size as an integer from 1 to `maximum`, or None if not padded; and whether it was one."""
    if maximum is None:
        return None, np.True_
    xp = array_module(value)
    rounded = xp.round(value)
    fits = (abs(value - rounded) <= _ROUNDING * rounded) & (rounded >= 1) & (rounded <= maximum)
    return xp.where(fits, rounded, maximum).astype(int), fits


@compiled
def _assemble(grid: SplineGrid, posed: SampledProblem) -> tuple[Array, Array]:
    posed = posed.scaled()
    system = SplineSystem.of(grid, posed)
    return system.matrix(), jnp.where(posed.valid, system.b, jnp.nan)


@compiled_solve
def solve_by_splines(grid: SplineGrid, posed: SampledProblem, options: SplineOptions) -> Solution:
    """The least-squares spline. The solution's `error_estimate` covers rounding alone."""
    grid, posed = vary_alike((grid, posed))
    posed = posed.scaled()
    # The data after g are the coefficients of the lower terms.
    size = jnp.linalg.norm(jnp.where(grid.is_point, sum(map(jnp.abs, posed.data[1:])), 0.0))
    minimum = minimise(SplineSystem.of(grid, posed), size, posed.valid, options)
    is_rounded = minimum.rounding > 1e-6
    status = jnp.select(
        [~posed.valid, minimum.singular, is_rounded],
        [Status.INVALID, Status.SINGULAR, Status.INACCURATE],
        Status.OK,
    )
    curve = SplineCurve._of(
        grid=grid, order=posed.order[None], length=posed.length, coefficients=minimum.x
    )
    outcome = Outcome(
        status=status,
        residual=minimum.residual,
        error=minimum.rounding,
        cells=grid.cells,
        reliable_until=jnp.where(status == Status.OK, posed.length, 0.0),
        cause=jnp.where(is_rounded, Cause.ROUNDING, Cause.NONE),
    )
    return Solution._build(curve, outcome, Structure(jax.tree.structure(0), ((),)), posed.start)
