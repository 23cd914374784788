"""`FixedSteps`: its arguments, its limits on size, and its advice after a failure."""

from typing import Literal

import numpy as np

from ..._kernels.product_rules import MemorySize
from ..._kernels.shapes import Flag
from ..._types.faults import Fault
from ..._types.inputs import Real, as_count, as_scalar
from ..._types.options import Option
from ..._types.problems import Problem
from ..._types.rows import depth
from ..._types.solution import Solution
from ..._types.status import Cause, Status
from ..method import Method, as_tolerance
from ..posing.functions import check_forward_mode, trace_equation
from ..posing.posed import pose
from .engine import FixedStepsTask, StepPlan, solve_by_steps
from .fields import stall_advice
from .limits import check_float32, check_preconditioner, check_rule, check_storage
from .noise import noise_faults, pose_noise
from .rules import RULES

MAX_STEPS = 100_000_000


class FixedSteps(Method):
    r"""Product integration on equal steps: for noise, large networks and long records.

    It solves initial-value problems, in time linear in the number of steps, and ignores `breaks`.
    The error is not controlled, and is estimated only if `tol` is given.

    Args:
        steps: The number of steps. It may be a float that is whole but for rounding, as 0.7 / 0.1.
        rule: `"euler"`, the explicit rectangle rule; `"pece"`, the predictor and corrector of
            Diethelm, Ford and Freed; or `"trapezoid"`, which is implicit, for stiff systems.
        keep: By default y is stored at every step, and lines join those points. Given a divisor of
            `steps`, y is stored only at the ends of that many equal intervals, and is NaN between.
        tol: The error above which a solution is `INACCURATE`, as estimated from a second run on
            half the steps.

    Examples:
        >>> problem = jf.LinearProblem(0.8, f=1.0, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(problem, jf.FixedSteps(10))(1.0):.10f}")
        0.3878118409
    """

    steps: int
    rule: str
    keep: int | None
    _takes = frozenset({Option.NONLINEAR, Option.BREAKS, Option.NOISE, Option.PRECONDITIONER})
    _static = ("steps", "rule", "keep")

    def __init__(
        self,
        steps: int,
        *,
        rule: Literal["euler", "pece", "trapezoid"] = "pece",
        keep: int | None = None,
        tol: Real | None = None,
    ) -> None:
        check_rule(rule)
        steps = as_count("steps", steps, 1 if tol is None else 2, MAX_STEPS)
        keep = None if keep is None else as_count("keep", keep, 1)
        if keep and steps % keep:
            raise ValueError(
                f"keep={keep} must divide steps={steps}, so that each kept point ends a step. Use "
                f"steps={keep * -(-steps // keep)}."
            )
        self._set(steps=steps, rule=rule, keep=keep, tol=as_tolerance(tol))

    def __repr__(self) -> str:
        return self._describe("steps")

    def _faults(self, problem: Problem) -> list[Fault]:
        check_preconditioner(self.rule, problem.preconditioner)
        self._check_sizes(problem)
        if (noise := problem.noise) is None:
            return []
        spacing = self.steps // (self.keep or 1)
        if self.tol is not None and (spacing if spacing > 1 else self.steps) % 2:
            raise ValueError(
                f"{self} cannot follow the same noise on half the steps, as tol needs. Use an even "
                "number of steps, between kept points too."
            )
        return noise_faults(problem, noise, trace_equation(problem)[0], self.steps)

    def _check_sizes(self, problem: Problem) -> None:
        entries, noise = problem._structure().components, problem.noise
        check_float32("steps", self.steps)
        stored = (1 + (self.keep or self.steps)) * entries
        check_storage(self, stored, "the steps that it keeps", "Pass a smaller keep")
        is_mixed = np.size(problem._structure().per_entry(problem.order)) > 1
        memory = MemorySize(self.steps, 1, depth(problem)).numbers(entries, is_mixed)
        check_storage(self, memory, "its memory", "Use a smaller system")
        if noise is not None and noise.key is not None and noise._hurst is not None:
            path = 8 * self.steps * (noise.channels or entries)  # It is drawn whole, by FFTs.
            what = "noise with a hurst other than 1/2"
            check_storage(self, path, what, "Use fewer steps or channels")

    def _pose(self, problem: Problem, valid: Flag) -> FixedStepsTask:
        # The steps ignore breaks, so a different number of them must not compile a new program.
        posed, rule = pose(problem._replace(breaks=np.zeros(0)), valid), RULES[self.rule]
        if not rule.is_explicit:
            check_forward_mode(posed.equation.function)
        given = problem.noise
        noise = pose_noise(problem, given, posed.structure, self.steps) if given else None
        plan = StepPlan(self.steps, self.keep or self.steps, rule, is_joined=self.keep is None)
        tol = None if self.tol is None else as_scalar("tol", self.tol)
        return FixedStepsTask(plan, posed, noise, tol)

    def _solve(self, posed: FixedStepsTask) -> Solution:
        return solve_by_steps(posed)

    def _advice(self, problem: Problem, solution: Solution) -> str:
        default = " or the default method" * (problem.noise is None)
        cure = f'more steps, rule="trapezoid"{default}.'
        if solution.status == Status.INACCURATE:
            if np.isinf(np.asarray(solution.error_estimate)):
                return f"The run on half the steps failed. Use {cure}"
            return f"Use more steps{default}."
        order = problem._structure().per_entry(problem.order)
        if problem.noise and np.any(order + problem.noise.hurst <= 1):
            return (
                "A component with order + hurst ≤ 1 also fails once its scale is not 0, since its "
                "variance is infinite: raise either. Otherwise use more steps."
            )
        if self.rule == "trapezoid" and (
            advice := stall_advice(problem._structure(), problem.preconditioner)
        ):
            return advice
        if self.rule == "trapezoid":
            return f"If y only changes fast there, use more steps{default}."
        if solution._cause == Cause.UNSTABLE:
            return f"The problem is too stiff for steps of this length: use {cure}"
        return f"If the problem is stiff, the explicit rule is to blame: use {cure}"
