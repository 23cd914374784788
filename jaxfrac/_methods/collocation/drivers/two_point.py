"""Two-point problems on cells that the solver chooses, by quasilinearisation.

Each damped Newton step solves the linear two-point problem

    M·z = f(x, u₀) + J·(u - u₀),    with the problem's conditions,

about the last iterate u₀, by a sweep of stabilised shooting (`sweep.py`). Each new J chooses a new
mesh. The sweeps that then test the step stay on that mesh, and also carry the responses to the
step's defects, which are its global error. So a linear problem takes two sweeps.

A sensitivity's forcing depends on y, which may have been far off when the mesh was chosen. If the
last sweep finds it unresolved, Newton's method starts once more, from the root.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._kernels.newton import NEWTON_SHARE, Iterate, Root, damped_newton
from ...._kernels.powers import largest
from ...._kernels.shapes import Flag, Index, PerEntry, Scalar
from ...._tracing.loops import while_loop
from ...._tracing.pytrees import where, zeros_like
from ...._types.status import Cause
from ...method import Tolerances
from ...posing.posed import Posed
from ..cell.system import cancelling_share
from ..error.report import Errors, Report, SolvedMesh, is_noise, is_singular, peaks_unresolved
from ..error.scales import driven_sizes
from ..memory.kernel import Kernel
from ..mesh import graded_mesh, may_hold_pole, unresolved_share
from ..plan import Plan
from ..results import Result, Unknowns
from .guess import guess_at, polynomial_values
from .replay import replay_two_point
from .setup import Setup
from .sweep import LinearisationPoint, Sweep, SweepResult

_GUESS_GRADING = (8, 24)  # These layers and cells resolve any guess that a user would write down.
# Continuation gives up once a step would lengthen the interval by less than this factor, as happens
# at a fold.
_MIN_LENGTHENING = 1.15
_MIN_SCALE = 1e-3  # Continuation starts from no less than this share of the length.
_ROUGH_TOL = 1e-4  # for a solution that is only the next one's guess
# Newton's change in an entry is measured against at least this share of the largest entry.
_MIN_SHARE = 1e-6


@dataclasses.dataclass(frozen=True)
class Shooting:
    """The `Driver` of a two-point problem on adaptive cells."""

    is_uniform: ClassVar[bool] = False
    replay = staticmethod(replay_two_point)

    def solve(self, plan: Plan, posed: Posed, tolerances: Tolerances) -> Result:
        kernel = plan.kernel(posed)
        has_default_guess = posed.guess is None and not posed.equation.traits.is_linear
        method = _continued if has_default_guess else _newton
        one_pass = functools.partial(method, plan, posed, kernel)
        guess = _first_guess(plan, posed, kernel)
        return plan.controller.run(one_pass, guess, tolerances, posed.valid)

    def save(self, posed: Posed, result: Result) -> Array | None:
        """The u to linearise about. A linear problem has none."""
        return result.unknowns.u


def _first_guess(plan: Plan, posed: Posed, kernel: Kernel) -> Result:
    """The guess on a mesh of its own, with the sizes that it suggests."""
    blank = plan.blank_result(posed)
    if posed.equation.traits.is_linear:
        sizes = largest(polynomial_values(posed), axis=0)
        return blank._replace(report=blank.report._replace(sizes=sizes))
    grading = _GUESS_GRADING if plan.capacity >= sum(_GUESS_GRADING) else (0, 1)
    mesh = graded_mesh(*grading, posed.breaks[np.array([0, -1])], posed.end)
    points = jax.vmap(lambda cell: cell.points(posed.equation, kernel.offsets(cell)))(mesh.cells)
    u = jax.vmap(functools.partial(guess_at, posed))(points)
    return blank._replace(
        unknowns=blank.unknowns._replace(u=zeros_like(u[0], (plan.capacity,)).at[: len(u)].set(u)),
        mesh=mesh.padded(plan.capacity)._replace(breaks=posed.breaks),
        report=blank.report._replace(sizes=largest(u[:, 0], (0, 2))),
    )


class _Continuation(NamedTuple):
    result: Result
    scale: Scalar  # of the length, for the next solve
    reached: Scalar  # the largest scale that has been solved, or 0
    failed: Scalar  # the least that has failed since then, or infinity
    is_running: Flag


def _continued(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    """`_newton`, and if that fails from the default guess, continuation in the length.

    That guess solves the problem on a vanishing interval. To shorten the interval, only the
    derivatives are rescaled, so f sees the same x, and the conditions stay as they are.
    """
    equation, lower = posed.equation, posed.lower[: posed.counts.terms]
    is_first_pass = earlier.report.error == 0

    def solve(state: _Continuation) -> _Continuation:
        scale = state.scale
        factor, units = equation.factor * scale**posed.order, equation.units * scale**lower
        shorter = posed._replace(equation=equation._replace(factor=factor, units=units))
        result = _newton(plan, shorter, kernel, jnp.where(scale < 1, _ROUGH_TOL, tol), state.result)
        is_solved, cause = result.report.is_solved, result.report.cause
        reached = jnp.where(is_solved, scale, state.reached)
        failed = jnp.where(is_solved, jnp.inf, scale)
        between = jnp.where(reached > 0, jnp.sqrt(reached * failed), failed / 8)
        following = jnp.where(is_solved, scale * jnp.where(state.failed < jnp.inf, 1.5, 2), between)
        may_retry = is_first_pass & ((cause == Cause.NO_ROOT) | (scale < 1))
        may_retry &= (following > _MIN_LENGTHENING * reached) & (following > _MIN_SCALE)
        cause = jnp.where(scale < 1, Cause.NO_ROOT, cause)
        result = result._replace(report=result.report._replace(cause=cause))
        is_running = jnp.where(is_solved, scale < 1, may_retry)
        return _Continuation(result, jnp.minimum(following, 1), reached, failed, is_running)

    one = jnp.ones_like(tol)
    start = _Continuation(earlier, one, 0 * one, jnp.inf * one, jnp.ones((), bool))
    return while_loop(lambda state: state.is_running, solve, start, posed).result


def _newton(plan: Plan, posed: Posed, kernel: Kernel, tol: Scalar, earlier: Result) -> Result:
    """Damped Newton steps from an `earlier` result. A failure returns that one's u and mesh."""
    (z, _, initial, u, *_), zero = earlier.unknowns, jnp.zeros(())
    u = jnp.zeros((len(z), posed.counts.terms, *z.shape[1:])) if u is None else u
    setup = Setup.of(plan, posed, kernel, tol)
    nothing = SweepResult(
        earlier.mesh,
        initial,
        values=z,
        defect=jnp.zeros_like(z),
        errors=Errors(*jnp.zeros((2, *z.shape[:2]))),
        residual=zero,
        caveats=jnp.int32(0),
        cause=jnp.int32(Cause.NONE),
        stopped_at=zero - 1,
        coincidences=earlier.coincidences,
        misses_sensitivity=jnp.zeros((), bool) if setup.change else None,
    )

    def linearise(iterate: Iterate) -> tuple[LinearisationPoint, PerEntry]:
        sizes = posed.equation.pooled(largest(iterate.u[:, 0], (0, 2)))
        sizes = jnp.where(sizes > 0, sizes, earlier.report.sizes)
        if len(sizes) > 1:
            driven = driven_sizes(posed, plan.linear_solver, sizes)
            sizes = jnp.maximum(sizes, cancelling_share() * driven)
        return LinearisationPoint(iterate.u, sizes), jnp.maximum(sizes, _MIN_SHARE * jnp.max(sizes))

    start = Iterate(z, u, nothing)
    accuracy = jnp.maximum(NEWTON_SHARE * tol, jnp.finfo(z.dtype).eps)

    def newton(start: Iterate, is_from_root: Flag | bool = False) -> Root:
        def full_step(
            linear: LinearisationPoint, trial: Iterate, refines: Flag | bool
        ) -> tuple[LinearisationPoint, Iterate, Iterate]:
            return Sweep(setup, linear, trial, refines, is_from_root).run()

        root = damped_newton(linearise, full_step, start, accuracy, posed.valid)
        return root._replace(linearisation=None)

    root = _resolving_sensitivity(newton, start, posed) if setup.change else newton(start)
    z, u, found = where(root.converged, root.iterate, start)
    report = _report(posed, kernel, root)
    report = report._replace(sizes=jnp.where(root.converged, report.sizes, earlier.report.sizes))
    series = found.values @ plan.nodes.to_chebyshev()
    unknowns = Unknowns(z, series, found.initial, None if earlier.unknowns.u is None else u)
    return Result(unknowns, found.mesh, report, coincidences=found.coincidences)


def _resolving_sensitivity(newton: Callable[..., Root], start: Iterate, posed: Posed) -> Root:
    """`newton`, and again from its root if need be. As a loop, it is compiled only once."""

    def is_running(state: tuple[Root, Index]) -> Flag:
        root, runs = state
        return (runs == 0) | (runs == 1) & root.converged & root.iterate.extra.misses_sensitivity

    def run(state: tuple[Root, Index]) -> tuple[Root, Index]:
        root, runs = state
        return newton(root.iterate, runs > 0), runs + 1

    first = Root(start, None, jnp.zeros((), bool), jnp.int32(0)), jnp.int32(0)
    return while_loop(is_running, run, first, posed)[0]


def _report(posed: Posed, kernel: Kernel, root: Root) -> Report:
    """The global error of Newton's last iterate, and the cause of any failure."""
    (_, u, found), is_linear = root.iterate, posed.equation.traits.is_linear
    sizes = posed.equation.pooled(jnp.maximum(largest(u[:, 0], (0, 2)), jnp.abs(found.initial[0])))
    # The error test has bounded any gap in y between two cells, so none is counted here.
    y_before = found.values @ kernel.nodes.at(0.0)
    solved = SolvedMesh(found.mesh.cells, found.values, y_before, sizes, sizes)
    has_no_inverse = jnp.where(root.converged, is_singular(found.errors.rounding, sizes), is_linear)
    cause = jnp.where(root.converged, Cause.NONE, Cause.NO_ROOT)
    cause = jnp.where(has_no_inverse, Cause.SINGULAR, cause)
    is_data = (found.cause == Cause.NOT_FINITE) & (is_linear | (found.mesh.count == 0))
    is_full = found.cause == Cause.NO_CAPACITY
    has_stopped = is_full | (found.cause != Cause.NONE) & is_linear | is_data
    cause = jnp.where(has_stopped, jnp.where(is_data, Cause.BAD_DATA, found.cause), cause)
    report = solved.report(posed, kernel, found.errors)
    if posed.equation.traits.may_have_pole:
        report = _near_poles(posed, report, root)
    report = report._replace(caveats=found.caveats)
    return report.ending(found.residual, cause, jnp.where(has_stopped, found.stopped_at, -1.0))


def _near_poles(posed: Posed, report: Report, root: Root) -> Report:
    """`Report.near_poles`, with each integral taken as a sum of width × maximum over the cells."""
    z, u, found = root.iterate
    cells, y = found.mesh.cells, largest(u[:, 0], axis=-1)
    widths = jnp.where(found.mesh.is_used, cells.width, 0.0)
    hidden = unresolved_share(posed.equation, cells)
    is_narrow = may_hold_pole(posed.equation, cells)
    has_pole = peaks_unresolved(largest(is_narrow[:, None] * y, axis=0), report.sizes)
    # The sweeps hold every cell to the rounding of the largest y.
    rounding = widths @ found.errors.rounding + jnp.finfo(y.dtype).eps * report.sizes
    errors = Errors(widths @ found.errors.truncation, rounding)
    unresolved, is_zero = (hidden * widths) @ largest(z, axis=-1), is_noise(report.sizes, rounding)
    return report.near_poles(posed, errors, unresolved, widths @ y, has_pole, is_zero)
