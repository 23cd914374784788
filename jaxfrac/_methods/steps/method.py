"""`FixedSteps`: its arguments, its limits on size, and its advice after a failure."""

from typing import Literal

import numpy as np

from ..._kernels.product_rules import skeleton_rates
from ..._kernels.shapes import Flag
from ..._tracing.values import working_dtype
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
from .noise import noise_faults, pose_noise
from .rules import RULES

MAX_STEPS = 100_000_000
MAX_FLOAT32_STEPS = 2_000_000  # With more, rounding in x is about as large as a step.
MAX_STORED_NUMBERS = 500_000_000
MAX_IMPLICIT_ENTRIES = 1_024


class FixedSteps(Method):
    r"""Product integration on equal steps: for noise, large networks and long records.

    It solves initial-value problems, in time linear in the number of steps, and ignores `breaks`.
    The error is not controlled, and is estimated only if `tol` is given.

    Args:
        steps: The number of steps. It may be a float that is whole but for rounding, as 0.7 / 0.1.
        rule: `"euler"`, the explicit rectangle rule; `"pece"`, the predictor and corrector of
            Diethelm, Ford and Freed; or `"trapezoid"`, which is implicit, for small stiff systems.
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
    _takes = frozenset({Option.NONLINEAR, Option.BREAKS, Option.NOISE})
    _static = ("steps", "rule", "keep")

    def __init__(
        self,
        steps: int,
        *,
        rule: Literal["euler", "pece", "trapezoid"] = "pece",
        keep: int | None = None,
        tol: Real | None = None,
    ) -> None:
        if not isinstance(rule, str) or rule not in RULES:
            raise ValueError(f"rule={rule!r} must be 'euler', 'pece' or 'trapezoid'.")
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
        if self.steps > MAX_FLOAT32_STEPS and working_dtype() != np.float64:
            raise ValueError(
                f"steps={self.steps} is past the limit of {MAX_FLOAT32_STEPS:,} in float32. Use "
                'fewer, or set jax.config.update("jax_enable_x64", True).'
            )
        stored = (1 + (self.keep or self.steps)) * entries
        self._check_storage(stored, "the steps that it keeps", "Pass a smaller keep")
        # Each entry has its modes and running sums, and with mixed orders its own weights too.
        is_mixed = np.size(problem._structure().per_entry(problem.order)) > 1
        rates = skeleton_rates(self.steps)
        memory = len(rates.chosen) + 3 * depth(problem) + is_mixed * rates.rate_grid.count
        self._check_storage(memory * entries, "its memory", "Use a smaller system")
        if noise is not None and noise.key is not None and noise._hurst is not None:
            path = 8 * self.steps * (noise.channels or entries)  # It is drawn whole, by FFTs.
            what = "noise with a hurst other than 1/2"
            self._check_storage(path, what, "Use fewer steps or channels")
        if self.rule == "trapezoid" and entries > MAX_IMPLICIT_ENTRIES:
            raise ValueError(
                f"y has {entries:,} components, past the limit of {MAX_IMPLICIT_ENTRIES:,} for "
                "rule='trapezoid'. Use rule='pece', or the default method with a bandwidth."
            )

    def _check_storage(self, count: int, what: str, cure: str) -> None:
        if count > MAX_STORED_NUMBERS:
            raise ValueError(
                f"{self} needs {count:,} numbers for {what}, past the limit of "
                f"{MAX_STORED_NUMBERS:,}. {cure}."
            )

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
        if self.rule == "trapezoid":
            return f"If y only changes fast there, use more steps{default}."
        if solution._cause == Cause.UNSTABLE:
            return f"The problem is too stiff for steps of this length: use {cure}"
        return f"If the problem is stiff, the explicit rule is to blame: use {cure}"
