"""The method that `Adaptive` stands for if the problem has a two-sided derivative."""

import dataclasses

import numpy as np

from ..._kernels.shapes import Flag
from ..._tracing.speculation import speculating
from ..._tracing.values import is_staged, known_values, working_dtype
from ..._types.options import Option
from ..._types.problems import LinearProblem, Problem
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..method import Method
from .attempt import SincPlan
from .engine import solve_by_sinc, solve_speculatively
from .nodes import levels
from .posing import PosedTwoSided, pose

MAX_UNKNOWNS = 7_300  # Their matrix takes 400 MB, and a few seconds to factorise.


class SincCollocation(Method):
    """Its options are those of `Adaptive`. `max_cells` bounds the number of nodes."""

    max_cells: int | None
    on_inaccurate: str
    _static = ("max_cells", "on_inaccurate")
    _takes = frozenset({Option.TWO_SIDED, Option.NONLINEAR, Option.TWO_POINT, Option.LOWER_TERMS})

    def _pose(self, problem: Problem, valid: Flag) -> tuple[SincPlan, PosedTwoSided]:
        posed, fewest = pose(problem, valid), levels()[0].size
        entries, allowed = posed.structure.size, self.max_cells or MAX_UNKNOWNS
        if entries * fewest > MAX_UNKNOWNS:
            raise ValueError(
                f"y has {entries:,} real components, past the limit of {MAX_UNKNOWNS // fewest} "
                "for a TwoSided derivative. Use a smaller system, or a jaxfrac.Grid."
            )
        if allowed < fewest:
            raise ValueError(
                f"max_cells={allowed} is too few for a TwoSided derivative, whose coarsest solve "
                f"has {fewest} nodes. Raise max_cells, or leave it out."
            )
        usable = [one for one in levels() if one.size <= min(allowed, MAX_UNKNOWNS // entries)]
        plan = SincPlan(
            levels=tuple(usable),
            capacity=usable[-1].size,
            is_linear=isinstance(problem, LinearProblem),
            blanks_inaccurate=self.on_inaccurate == "nan",
        )
        return plan, posed

    def _solve(self, planned: tuple[SincPlan, PosedTwoSided]) -> Solution:
        (plan, posed), tolerances, result = planned, self._tolerances(), None
        if speculating.value:
            return solve_speculatively(plan, posed, tolerances)
        if is_staged() or known_values((posed, self)) is None:
            return solve_by_sinc(plan, posed, tolerances, None)[0]
        # Outside `jit`, a level is compiled only if it is needed.
        for done in range(len(plan.levels)):
            step = dataclasses.replace(plan, levels=plan.levels[: done + 1], done=done)
            solution, result = solve_by_sinc(step, posed, tolerances, result)
            if np.asarray(known_values(result.is_final)):
                break
        return solution

    def _advice(self, problem: Problem, solution: Solution) -> str:
        if solution.status != Status.INACCURATE:
            return ""
        nodes = int(solution.cells)
        if finer := next((one.size for one in levels() if one.size > nodes), None):
            if solution._structure.size * finer > MAX_UNKNOWNS:
                return (
                    f"A system of this size can have only {nodes} nodes, which do not resolve y. "
                    "Use a looser tol, a smaller system, or a jaxfrac.Grid."
                )
            if (self.max_cells or finer) < finer:
                return f"max_cells={self.max_cells} allows only {nodes} nodes. Leave it out."
        x64 = "" if working_dtype() == np.float64 else " Or set jax_enable_x64."
        if solution._cause == Cause.ABRUPT_START:
            return (
                "y leaves its value at the start so abruptly that the nodes do not come near "
                "enough to it. Either the data are too singular there, or the order is too near "
                f"its lowest value.{x64}"
            )
        return (
            f"{nodes:,} nodes do not resolve y or its derivatives. Either the data have a jump or "
            "a kink, or are too sharp; or the problem is nearly singular. Smooth the data, use a "
            f"looser tol, or discretise x with a jaxfrac.Grid, which takes any data.{x64}"
        )
