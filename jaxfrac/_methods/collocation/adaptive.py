"""`Adaptive`: the engine on cells that it chooses, and the capacity that it reserves for them."""

import dataclasses
from typing import Literal

import jax
import numpy as np

from ..._kernels.polynomials import Nodes
from ..._kernels.shapes import AtPoints, Flag, Values
from ..._tracing.programs import has_effects
from ..._tracing.speculation import speculating
from ..._tracing.values import is_staged, known_values, working_dtype
from ..._types.faults import Fault
from ..._types.inputs import Real, as_count
from ..._types.operator import Operator
from ..._types.options import Option, options_of
from ..._types.problems import Problem
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..method import Method, Tolerances, as_policy, as_tolerance, by_precision
from ..posing.functions import check_forward_mode
from ..posing.posed import Posed, pose
from . import large, planning
from .engine import solve_and_evaluate, solve_by_collocation, solve_by_shortcut, solve_speculatively
from .nonstiff import planning as nonstiff
from .plan import Plan
from .planning import MAX_MATRIX_ROWS, numbers_per_cell, storable_cells
from .shortcuts import for_a_batch, for_a_fit, with_shortcut

MAX_CELLS = 1_000_000
# This is enough for a layer down to 1e-120, and for some hundreds of oscillations after it.
_DEFAULT_CELLS = 448
_CELLS_PER_BREAK = 4
# y is singular just after an event, and resolving that takes about ten cells.
_CELLS_PER_EVENT = 10
# A lag propagates each event's discontinuity, which takes about three times as many again.
_DELAY_CELL_FACTOR = 3
_DEFAULT_NUMBERS = 30_000_000  # A large system gets fewer cells, so as to stay under 250 MB.
# Clearing a field's unused cells takes a visible share of its solve, so it gets fewer still. But it
# always gets enough for the layer that follows a step in its initial values.
_FIELD_NUMBERS, _MIN_FIELD_CELLS = 10_000_000, 64
# The capacity grows by this factor. It is large because each new capacity compiles again.
_GROWTH = 8
_MAX_GROWN = 250_000  # The capacity grows by at most this many cells, which take about a minute.
_LOOSE = 1e-5  # From this tol on, a cell has fewer nodes.
_LOOSE_NODES = 16  # With fewer, a low order or a step in the input takes ten times the cells.
_LOOSE_CAPACITY = 3  # Fewer nodes take more cells, so the capacity is this many times larger.
# With so many breaks, they set the number of cells, and a memory with fewer rates costs no cells.
_MANY_BREAKS = 256
_COARSE_MEMORY = 1e-8  # the relative error of that memory
_COARSEST_MEMORY = 1e-5  # A field's memory follows its tolerance, between those two errors.
# Under `stiff=False` a plain call grows once, by this factor, since a stiff problem must fail soon.
_NON_STIFF_GROWTH = 16


class Adaptive(Method):
    r"""The default method: collocation on cells that it chooses itself, inside `jit`.

    It controls the global error, max |error| / max |y| over the whole interval. If its estimate of
    that exceeds the tolerance, it solves again with narrower cells. Each member of a batch gets the
    cells that it needs. With a `TwoSided` derivative it refines a set of nodes instead, and
    `max_cells` bounds their number.

    Args:
        tol: The tolerance, above which a solution is `INACCURATE`. By default the tolerance is
            1e-10 and the solver warns only above 1e-6; in float32 these are 1e-5 and 1e-3. A plain
            number of 1e-5 or more also makes each cell cheaper, above all with many breaks.
        max_cells: The capacity for cells. By default it is about 450, plus what the breaks, jumps
            and lags need, and outside `jit` it grows as needed. When the capacity runs out, the
            solver loosens its tolerance before it gives up. Under `stiff=False` it does not, and
            the capacity is rounded down to 5 more than a power of 2: by default 1,029.
        stiff: Whether to skip the march for non-stiff problems, which iterates with no Jacobian on
            equal cells, and is several times as fast. By default that march is attempted first in
            plain calls, fits and batches, and any problem that it does not solve goes on to the
            general method. `True` skips it. `False` uses it alone, so the program is small and y
            may be large; it takes plain initial-value problems, and a hard one is `NOT_CONVERGED`.
        on_inaccurate: `"keep"` keeps the values of an `INACCURATE` solution; `"nan"` blanks them.

    Examples:
        >>> stiff = jf.LinearProblem(0.4, f=1e4, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(stiff, jf.Adaptive(tol=1e-12))(1.0):.7e}")
        6.7148319e-05
    """

    max_cells: int | None
    on_inaccurate: str
    # The default stays unset, so that the pytree matches exports of formats 1 and 2.
    stiff: bool | None = None
    _takes = frozenset(Option) - {Option.NOISE}

    def __init__(
        self,
        tol: Real | None = None,
        *,
        max_cells: int | None = None,
        on_inaccurate: Literal["keep", "nan"] = "keep",
        stiff: bool | None = None,
    ) -> None:
        self._set(
            tol=as_tolerance(tol),
            max_cells=None if max_cells is None else as_count("max_cells", max_cells, 1, MAX_CELLS),
            on_inaccurate=as_policy(on_inaccurate),
        )
        if not isinstance(stiff, bool | np.bool_ | None):
            raise TypeError(f"stiff={stiff!r} must be None, True or False, and cannot be traced.")
        if stiff is not None:
            self._set(stiff=bool(stiff))

    @property
    def _static(self) -> tuple[str, ...]:
        return "max_cells", "on_inaccurate", *["stiff"] * (self.stiff is not None)

    def __repr__(self) -> str:
        return self._describe(*["tol"] * (self.tol is not None))

    def _is_loose(self, posed: Posed) -> bool:
        """Whether tol allows fewer nodes, and the capacity allows their extra cells."""
        ample = _LOOSE_CAPACITY * (_DEFAULT_CELLS + _CELLS_PER_BREAK * len(posed.breaks))
        has_capacity = self.max_cells is None or self.max_cells >= ample
        return isinstance(self.tol, float) and self.tol >= _LOOSE and has_capacity

    def _memory_eps(self, posed: Posed) -> float:
        """The relative error that the memory may have, or 0 for that of rounding."""
        if posed.is_two_point or posed.equation.symbol:
            return 0.0
        if posed.equation.traits.fields and (eps := self._known_tol() / 100) >= _COARSE_MEMORY:
            return min(eps, _COARSEST_MEMORY)
        return _COARSE_MEMORY * (self._is_loose(posed) and len(posed.breaks) > _MANY_BREAKS)

    def _faults(self, problem: Problem) -> list[Fault]:
        lacking = [one for one in options_of(problem) if one not in nonstiff.TAKES]
        if self.stiff is False and lacking:
            raise ValueError(f"Adaptive(stiff=False) cannot take {lacking[0]}. Drop stiff=False.")
        return []

    def _pose(self, problem: Problem, valid: Flag) -> tuple[Plan, Posed]:
        posed = pose(problem, valid)
        if self.stiff is False:
            return self._non_stiff_plan(posed), posed
        posed = large.as_matrix_free(posed)
        return self._general_plan(posed), posed

    def _non_stiff_plan(self, posed: Posed, growth: int = 1) -> Plan:
        check_forward_mode(posed.equation.function)
        return nonstiff.on_equal_cells(posed, self._known_tol(), self.max_cells, growth)

    def _general_plan(self, posed: Posed) -> Plan:
        planning.check_system(posed)
        entries, tol, is_large = posed.counts.entries, self._known_tol(), large.is_large(posed)
        # A cell's factors cost the cube of nodes × entries.
        nodes = full_nodes = int(by_precision(24 if entries <= 8 else 16, 12))
        if is_large:
            nodes = full_nodes = large.node_count(posed, tol, self.max_cells or _DEFAULT_CELLS)
        elif self._is_loose(posed):
            nodes = min(nodes, _LOOSE_NODES)
        if posed.is_two_point and nodes * entries > MAX_MATRIX_ROWS:
            raise ValueError(
                f"y has {entries:,} real components, past the limit of {MAX_MATRIX_ROWS // nodes} "
                "for a two-point problem. Use a smaller system, or initial conditions."
            )
        if (self.max_cells or 1) > (most := storable_cells(posed, nodes)):
            raise ValueError(
                f"max_cells={self.max_cells} is past the limit of {most:,} for a problem of this "
                "size. Use less."
            )
        factor = _LOOSE_CAPACITY if nodes < full_nodes else 1
        capacity = self.max_cells or min(_default_capacity(posed, nodes, factor), most)
        radau = Nodes(nodes, is_radau=True)
        plan = planning.on_chosen_cells(posed, radau, capacity, self._memory_eps(posed))
        plan = dataclasses.replace(plan, blanks_inaccurate=self.on_inaccurate == "nan")
        plan = large.with_iterative_solver(plan, posed, tol) if is_large else plan
        return with_shortcut(plan, posed, tol, may_iterate=self.stiff is None)

    def _solve(self, planned: tuple[Plan, Posed]) -> Solution:
        (plan, posed), tolerances = planned, self._tolerances()
        if plan.shortcut and speculating.value:
            return solve_speculatively(for_a_fit(plan, posed), posed, tolerances)
        if is_staged() or known_values((posed, self)) is None:
            return solve_by_collocation(for_a_batch(plan, posed), posed, tolerances)
        if plan.shortcut:
            solution = solve_by_shortcut(plan, posed, tolerances)
            if _known_status(solution) == Status.OK:
                return solution
        if self.max_cells is not None:
            return solve_by_collocation(plan, posed, tolerances)
        if self.stiff is False:
            larger = self._non_stiff_plan(posed, _NON_STIFF_GROWTH)
            return _solve_by_either(plan, larger, posed, tolerances)
        return _solve_with_growing_capacity(plan, posed, tolerances)

    def _can_evaluate(self, planned: tuple[Plan, Posed]) -> bool:
        posed = planned[1]
        is_rewritten = posed.equation.doses and posed.equation.mass.is_algebraic is not None
        # An event may end the interval, and effects must happen even if the solution is never used.
        return not (posed.events or is_rewritten or has_effects(planned) or speculating.value)

    def _solve_at(self, planned: tuple[Plan, Posed], x: AtPoints) -> tuple[Solution, Values]:
        plan, posed = for_a_batch(*planned), planned[1]
        return solve_and_evaluate(plan, posed._replace(requested=x), self._tolerances())

    def _advice(self, problem: Problem, solution: Solution) -> str:
        if solution._cause == Cause.NO_CAPACITY:
            return self._capacity_advice(problem, solution._curve.capacity)
        if solution.status != Status.INACCURATE:
            fold = "A constraint in mass may also lose its root there, or cease to have index 1."
            return fold * (Option.ALGEBRAIC in options_of(problem))
        posed = large.as_matrix_free(pose(problem, jax.device_put(True)))
        is_coarse = self._memory_eps(posed) and working_dtype() == np.float64
        if posed.equation.traits.fields and (is_coarse or solution._cause != Cause.ROUNDING):
            return (
                "The equation magnifies small errors. "
                + "The default tol leaves smaller ones in the memory. " * bool(is_coarse)
                + "But with no matrix, rounding reaches every point of a field; so if a front "
                "invades an unstable state, pass bandwidth and no preconditioner. Otherwise use "
                "the values up to solution.reliable_until."
            )
        if is_coarse:
            return (
                f"With so many breaks, a tol of {_LOOSE:g} or more keeps fewer digits of the "
                "memory, and this equation magnifies the loss. Use the default tol."
            )
        if solution._cause == Cause.POLE:
            return (
                "rhs has a pole so strong that much of its integral lies nearer to it than any "
                "cell can reach. Subtract the pole's own response from y, and solve for the rest."
            )
        is_variable = isinstance(problem.order, Operator) and problem.order._is_variable()
        if solution._cause == Cause.ROUNDING and is_variable and working_dtype() == np.float64:
            return (
                "The order changes so much, over so long a time, that its memory keeps fewer "
                "digits. Bring first and last closer together, or use a looser tol."
            )
        if solution._cause == Cause.ROUNDING:
            cure = ', or set jax.config.update("jax_enable_x64", True)'
            x64 = "" if working_dtype() == np.float64 else cure
            return (
                f"That is the rounding of {working_dtype()}, which no mesh can lessen. Use "
                f"jaxfrac.Adaptive(tol={2 * float(solution.error_estimate):.0e}) or looser{x64}."  # type: ignore[arg-type]
            )
        return (
            "Narrower cells do not help: the equation magnifies every small error, as a chaotic "
            "or unstable one does, or its data are noisy or singular. Use the values up to "
            "solution.reliable_until, or a shorter length."
        )

    def _capacity_advice(self, problem: Problem, capacity: int) -> str:
        plan, posed = self._pose(problem, jax.device_put(True))
        more = min(_GROWTH * capacity, MAX_CELLS, storable_cells(posed, plan.nodes.count))
        cure = f"jaxfrac.Adaptive(max_cells={more})" if more > capacity else "a looser tol"
        return (
            f"It ran out of cells at max_cells={capacity}. Solve with {cure}, or on a shorter "
            "length. If the data jump or have kinks, list those points in breaks."
        )


def _default_capacity(posed: Posed, nodes: int, factor: int) -> int:
    per_cell = numbers_per_cell(posed, nodes)
    affordable = _DEFAULT_NUMBERS // per_cell
    if posed.equation.traits.fields:
        affordable = max(_FIELD_NUMBERS // per_cell, _MIN_FIELD_CELLS)
    capacity = min(factor * _DEFAULT_CELLS, max(affordable, 1))
    capacity += factor * _CELLS_PER_BREAK * (len(posed.breaks) - 2)
    if posed.events:
        cells = factor * _CELLS_PER_EVENT * (1 + _DELAY_CELL_FACTOR * bool(posed.counts.lags))
        capacity += min(cells * sum(posed.events.rules.max_counts), affordable)
    return capacity


def _known_status(solution: Solution) -> Status:
    """The status of a solution that was found outside `jit` and `vmap`, if perhaps under `grad`."""
    return Status(int(np.asarray(known_values(solution.status))))


def _solve_by_either(plan: Plan, larger: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    solution = solve_by_collocation(plan, posed, tolerances)
    if _known_status(solution) != Status.NOT_CONVERGED or larger == plan:
        return solution
    del solution  # It may take hundreds of megabytes.
    return solve_by_collocation(larger, posed, tolerances)


def _solve_with_growing_capacity(plan: Plan, posed: Posed, tolerances: Tolerances) -> Solution:
    """Outside `jit`, compile again with more capacity for as long as that is likely to help."""
    most = min(plan.capacity + _MAX_GROWN, storable_cells(posed, plan.nodes.count))
    stopped_before = np.inf
    while plan.capacity < most:
        solution = solve_by_collocation(plan, posed, tolerances._replace(may_loosen=np.False_))
        known = known_values((solution._cause, solution._stopped_at, solution._curve.length))
        assert known is not None
        cause, stopped_at, length = map(np.asarray, known)
        if cause != Cause.NO_CAPACITY:
            return solution
        if abs(stopped_at - stopped_before) < 1e-5 * stopped_at:
            # All the new cells were spent on one point: y chatters across a switch of rhs.
            return solution._replace(_cause=jax.device_put(np.int32(Cause.STALLED)))
        stopped_before = float(stopped_at)
        # Give up if, at this pace, the interval would take 20 times the largest capacity. The first
        # capacity may be spent on a layer at the start, and so says little of the pace.
        has_grown = plan.capacity > _GROWTH * _DEFAULT_CELLS / 2
        if has_grown and plan.capacity * length > 20 * most * stopped_at:
            break
        plan = dataclasses.replace(plan, capacity=min(_GROWTH * plan.capacity, most))
    return solve_by_collocation(plan, posed, tolerances)
