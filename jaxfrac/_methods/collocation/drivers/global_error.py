"""The global error of an initial-value march, and the error test of each step attempt.

The global error e solves the linearised equation, driven by the defects of all cells so far. So the
march carries it as two more columns beside y, for truncation and for rounding. On a cell,

    (M - J·A)·ζ = d + J·H_e,    e = H_e + A·ζ,

where ζ is the error in z, and H_e is the column's own history term. The local error is the part of
e that this cell's d causes, A·(M - J·A)⁻¹·d. The error test bounds that part alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.newton import Root
from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.loops import cond
from ...posing.equation import Equation, Points
from ..cell.delays import with_initial_function
from ..cell.step import Step
from ..control.controller import AHEAD_SHARE, ErrorTest
from ..error import sensitivity
from ..error.inexact import ONE_DIGIT, Inexact
from ..error.local_error import CellSolution, LocalError
from ..error.report import Errors, Report, is_noise, peaks_unresolved, with_margin
from ..memory.kernel import HistoryTerm, integrate, integrate_y
from ..mesh import Mesh, may_hold_pole, unresolved_share
from .setup import Setup

# After a pole of y, its size counts as at most this many times its value on the cell, or its mean.
_POLE_MARGIN = 30

Stacked = Float[Array, "maxima entries"]
"""The fields of `Maxima` in one array, so that XLA updates them all in one kernel."""


class Maxima(NamedTuple):
    """The largest absolute values on one cell, or on all so far."""

    y: PerEntry
    truncation: PerEntry  # the global error from truncation
    rounding: PerEntry  # the global error from rounding
    noise: PerEntry  # the local error from rounding
    residual: PerEntry  # of the collocation equations, relative to their terms
    sensitivity: PerEntry
    peak: PerEntry  # y on a cell so narrow that it may hold a pole
    unresolved: PerEntry  # the part of a pole of f there that no narrower cell could resolve

    def is_noise(self, equation: Equation) -> EntryFlags:
        return is_noise(equation.pooled(self.y), self.noise)


class RunningMaxima(NamedTuple):
    """The `Maxima` of a march so far."""

    accepted: Stacked
    attempted: Stacked  # on cells that were solved, even if they were then rejected
    integrals: Stacked | None  # over the accepted cells, if f may have a pole

    def if_accepted(self, width: Scalar, here: Stacked) -> "RunningMaxima":
        integrals = None if self.integrals is None else self.integrals + width * here
        return self._replace(accepted=jnp.maximum(self.accepted, here), integrals=integrals)

    def if_rejected(self, is_solved: Flag, here: Stacked) -> "RunningMaxima":
        attempted = jnp.where(is_solved, jnp.maximum(self.attempted, here), self.attempted)
        return self._replace(attempted=attempted)

    def bounded(self, here: Array) -> tuple[Stacked, Stacked]:
        """The accepted and the attempted maxima, capped after a pole of y.

        Beside an unbounded y, any error would look small. So the cap is a multiple of the values
        `here`, or of their integrals so far if those are larger.
        """
        if self.integrals is None:
            return self.accepted, self.attempted
        so_far, bound = Maxima(*self.accepted), _POLE_MARGIN * jnp.maximum(here, self.integrals)
        bound = jnp.where(peaks_unresolved(so_far.peak, so_far.y), bound, jnp.inf)
        return jnp.minimum(self.accepted, bound), jnp.minimum(self.attempted, bound)

    def scales(self, equation: Equation, here: Stacked, final_sizes: PerEntry) -> Maxima:
        """What errors are measured against: the size so far, or a share of that yet to come."""
        accepted, attempted = self.bounded(here)
        coming = Maxima(*equation.sizes(attempted, atol_share=1.0))
        coming = coming._replace(y=jnp.minimum(coming.y, final_sizes))
        pairs = zip(accepted, coming, strict=True)
        return Maxima(*(equation.sizes(jnp.maximum(a, AHEAD_SHARE * b)) for a, b in pairs))

    def report(self, setup: Setup, mesh: Mesh, by_cell: Array) -> Report:
        """The report at the end of the march, whose errors on each cell were `by_cell`."""
        posed, worst = setup.posed, Maxima(*self.accepted)
        sizes, ignored = posed.equation.sizes(worst.y), worst.is_noise(posed.equation)
        report = Report.of(Errors(worst.truncation, worst.rounding), by_cell, sizes, ignored)
        if self.integrals is None:
            return report
        means = Maxima(*self.integrals)
        # An event may stop the march early, and the means are over what was solved.
        if posed.events:
            last = mesh.cell(mesh.count - 1)
            extent = last.start + last.width
            means = Maxima(*self.integrals / extent)
            means = means._replace(unresolved=means.unresolved * extent**setup.kernel.order)
        errors = Errors(means.truncation, means.rounding)
        has_pole = peaks_unresolved(worst.peak, worst.y)
        return report.near_poles(posed, errors, means.unresolved, means.y, has_pole, ignored)


class CellErrors(NamedTuple):
    """A solved cell, with its local and global errors."""

    z: AtNodes  # of each column
    y: AtNodes  # of each column, less the doses
    values: AtNodes  # that the solution's series interpolates
    local: PerEntry
    between: PerEntry  # the part of the local error that lies between the nodes
    maxima: Stacked
    is_rough: Flag  # z jumps inside the cell
    missed: PerEntry | float  # the local error of a sensitivity that only the probes show


def find_errors(
    setup: Setup,
    estimator: LocalError,
    step: Step,
    root: Root,
    y_before: PerEntry,
    so_far: Maxima,
    sensitivities: AtNodes,
) -> CellErrors:
    """Estimate the local error of a solved cell, and carry the global errors across it.

    `y_before` is each column's y at the end of the cell before. `sensitivities` holds the z of the
    sensitivity columns on this cell.
    """
    (z, u, _), equation, history = root.iterate, step.equation, setup.columns(step.history.terms)
    residual, unresolved = _residual_and_unresolved(step, z, u)
    # A fixed mesh narrows no cell for a pulse, so all of its cells are probed.
    blocks = estimator.probe_blocks(min_blocks=0 if setup.plan.controller.is_adaptive else 1)
    probed, missed = _probed(setup, estimator, step, root, sensitivities, blocks)
    sampled = probed + residual
    solution = CellSolution(
        z,
        u,
        HistoryTerm(history.solution, setup.columns(step.history.magnitude).solution),
        z_before=setup.columns(step.memory.last_z).solution,
        y_before=setup.columns(y_before).solution,
    )
    earlier, inexact = jnp.stack([history.truncation, history.rounding]), None
    if setup.plan.has_atol:
        sizes = equation.sizes(jnp.maximum(so_far.y, largest(u[0], axis=-1)))
        inexact = Inexact(setup.tol * sizes, residual, earlier[:, 0], bool(equation.traits.fields))
    forcings = list(root.linearisation.jacobian.times(earlier))
    local = estimator.estimate(solution, step.local, root.linearisation, sampled, forcings, inexact)
    weight = estimator.global_weight(local.error, local.y, z)[:, None]
    # ζ is the response to this cell's defects, plus the response to the earlier errors, J·H_e.
    errors = weight * local.responses[:2] + local.responses[2:]
    limit = jnp.finfo(z.dtype).max ** 0.5  # In chaos the errors would overflow.
    responses = jnp.clip(jnp.concatenate([errors, sensitivities]), -limit, limit)
    all_z = jnp.concatenate([z[None], responses])
    all_y = step.y(all_z)

    y = setup.columns(all_y)
    truncation, noise = jnp.abs(y.truncation), jnp.maximum(local.noise, so_far.noise[:, None])
    noise = jnp.maximum(noise, inexact.accuracy[:, None]) if inexact else noise
    rounding = with_margin(jnp.abs(y.rounding), noise)
    if inexact:  # The iteration's error falls with the tolerance, as that of truncation does.
        falling = jnp.where(inexact.outweighs(step.local, local.defect.rounding), rounding, 0.0)
        truncation, rounding = truncation + falling, rounding - falling
    is_at_pole = equation.traits.may_have_pole and may_hold_pole(equation, step.cell)
    at_nodes = Maxima(
        y=u[0],
        truncation=truncation + weight * local.between,
        rounding=rounding + local.summation,
        noise=local.noise,
        residual=residual / nonzero(local.magnitude + equation.sizes(so_far.y)[:, None]),
        sensitivity=y.sensitivities.sum(axis=0),
        peak=jnp.where(is_at_pole, u[0], 0.0),
        unresolved=unresolved,
    )
    maxima, between = largest(jnp.stack(at_nodes), axis=-1), largest(local.between, axis=-1)
    return CellErrors(
        all_z, all_y, local.values, local.error, between, maxima, local.defect.is_rough, missed
    )


def _probed(
    setup: Setup, estimator: LocalError, step: Step, root: Root, varied: AtNodes, blocks: Index
) -> tuple[AtNodes | float, PerEntry | float]:
    """y's residual at the probes; and the error that the probes show in any sensitivity."""
    (z, u, _), equation = root.iterate, step.equation

    def residual(points: Points, z: AtNodes, u: Terms) -> AtNodes:
        return equation.residual(points, z, with_initial_function(equation, points, u))

    varied_u = setup.columns(step.history.terms).sensitivities + integrate(step.local, varied)
    terms = jnp.concatenate([u[None], varied_u])
    probed, missed = sensitivity.probed(estimator, setup.change, terms, blocks, residual, z, u)
    if missed is None:
        return probed, 0.0
    response = root.linearisation.inverse.solve(missed, ONE_DIGIT)
    return probed, largest(integrate_y(step.local, response), axis=-1)


def _residual_and_unresolved(step: Step, z: AtNodes, u: Terms) -> tuple[AtNodes, AtNodes]:
    """M·z - f; and the part of a pole of f that no narrower cell could resolve."""
    equation = step.equation
    if not equation.traits.may_have_pole:
        return equation.residual(step.points, z, u), jnp.zeros_like(z)
    # One more sample pairs an early x with the last terms, to show how f changes with x alone.
    # The very first x is so near to a pole at 0 that it would overstate the pole's integral.
    early = jnp.argmax(step.points.position > 1e-3 * step.cell.width)
    points = jax.tree.map(lambda one: jnp.append(one, one[early]), step.points)
    rhs = equation.rhs(points, jnp.concatenate([u, u[..., -1:]], axis=-1))
    unresolved = unresolved_share(equation, step.cell) * jnp.diff(rhs[:, -2:])
    return equation.mass.times(z) - rhs[:, :-1], jnp.broadcast_to(unresolved, z.shape)


def error_test(
    setup: Setup, step: Step, root: Root, errors: CellErrors, y_before: PerEntry, scales: Maxima
) -> ErrorTest:
    """The test on y, and under differentiation on the top modes of its sensitivity too."""
    x_rounding = setup.columns(setup.estimator(step, None).x_rounding(errors.y, errors.z))
    error, allowed = errors.local, setup.tol * scales.y
    noise = Maxima(*errors.maxima).noise + x_rounding.solution
    if setup.change:
        nodes, varied = setup.plan.nodes, setup.columns(errors.y).sensitivities[0]
        gap = jnp.abs(varied @ nodes.at(0.0) - setup.columns(y_before).sensitivities[0])
        gap = jnp.where(setup.kernel.may_jump(step.cell), 0, gap)
        tail = largest(varied @ nodes.tail(), axis=-1)
        error = jnp.stack([error, jnp.maximum(tail, gap) + errors.missed])
        allowed = jnp.stack([allowed, sensitivity.allowed_error(setup.tol, scales.sensitivity)])
        summed = setup.columns(step.history.magnitude).sensitivities[0, 0]
        summed += scales.sensitivity.max()
        # The sensitivity's forcing may cancel, and leave only the rounding of y.
        rounding = jnp.finfo(error.dtype).eps * summed + x_rounding.sensitivities[0]
        noise = jnp.stack([noise, noise + sensitivity.NOISE_MARGIN * rounding])
    is_finite = ~step.has_bad_lag & ((root.steps > 1) | jnp.isfinite(jnp.sum(error)))
    is_solved, has_stalled = root.converged & ~step.has_bad_lag, None
    if step.equation.traits.fields:
        # An iteration that stalls gives NaN, in a Newton step or in an estimate.
        has_nan = ~jnp.isfinite(jnp.sum(errors.z))
        has_finite_f = cond(has_nan, root.linearisation.jacobian.has_finite_f, jnp.ones((), bool))
        is_finite = ~step.has_bad_lag & ((root.steps > 1) | has_finite_f)
        has_stalled = has_nan & has_finite_f & ~step.has_bad_lag
        is_solved &= ~has_nan
    test = ErrorTest.of(is_solved, error, allowed, noise, is_finite)
    return test._replace(is_rough=errors.is_rough, has_stalled=has_stalled)
