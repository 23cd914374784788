"""One try at a cell of an initial-value problem: step onto it, find its root, gauge and judge it.

Beside y, the march carries the `Columns` that make the error estimate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.newton import NEWTON_SHARE, Root
from ...._kernels.powers import largest, nonzero
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.implicit import finite
from ...posing.motion import edges_move, has_variable_lags, propagates_unlisted
from ...posing.posed import Posed
from ..cell.roots import RootSearch
from ..cell.step import Step
from ..control.controller import AHEAD_SHARE, ErrorTest, MarchContext
from ..control.eventful import Eventful
from ..error import sensitivity
from ..error.coincidences import Coincidence, Motion, Resets
from ..error.columns import Columns
from ..error.edges import Edge, Finding, terms_before
from ..error.jumps import JumpDetector, may_jump
from ..error.local_error import CellError, LocalError
from ..error.report import is_noise, peaks_unresolved, relative, with_margin
from ..memory.kernel import Kernel, Memory, integrate_y
from ..memory.powers import PowerKernel
from ..mesh import Cell, Mesh, hidden_share, may_hold_pole
from ..plan import Plan
from .march import March

_ESTIMATE_RESIDUAL = 0.05  # for an iterative solve of a column that needs one digit
_POLE_MARGIN = 30  # over y on the cell, or its mean: the most that counts as its size past a pole
_ROUGH_SHARE = 1e-3  # of the terms of z: a jump leaves more in its top modes, and a kink less


class Pass(NamedTuple):
    """What stays the same over one march."""

    plan: Plan
    posed: Posed
    kernel: Kernel
    tol: Scalar
    final_sizes: PerEntry  # of y, if an earlier pass has found them
    change: sensitivity.Change
    motion: Motion | None

    def context(self, mesh: Mesh) -> MarchContext:
        return MarchContext(
            self.posed.equation, self.kernel, mesh, edges_move(self.posed, self.plan.varied)
        )

    def eventful(self) -> Eventful:
        follows = bool(self.motion) and propagates_unlisted(self.posed)
        return Eventful(self.posed.counts.lags, follows, follows and has_variable_lags(self.posed))

    def columns(self, stacked: Array) -> Columns:
        return Columns.of(stacked, int(bool(self.change)))


class Maxima(NamedTuple):
    """The largest on one cell, or so far. They are stacked in the state, to share one kernel."""

    y: PerEntry
    truncation: PerEntry
    rounding: PerEntry
    noise: PerEntry  # the rounding of a single cell
    residual: PerEntry
    sensitivity: PerEntry
    peak: PerEntry  # y on a cell so narrow that it may hold a pole
    unresolved: PerEntry  # the change in rhs with x alone there, times the share that is hidden


class MarchState(NamedTuple):
    """At the end of the last cell."""

    memory: Memory
    last_u: Float[Array, "terms entries"]  # less the doses and the history
    last_y: PerEntry  # of each column
    seen: Float[Array, "sizes entries"]
    ahead: Float[Array, "sizes entries"]  # the same, on cells that were tried and not kept
    integrals: Float[Array, "sizes entries"] | None  # of the sizes so far, if rhs may have a pole
    is_stiff: EntryFlags | None
    caveats: Index
    last_terms: Float[Array, "terms entries"] | None  # whole and before any reset, for a `Motion`


class CellRecord(NamedTuple):
    z: AtNodes
    series: AtNodes
    error: Scalar
    y: AtNodes | None  # of each column, for lags to look back on
    coincidence: Coincidence | None


class Estimate(NamedTuple):
    """A solved cell, with the responses to its defects and to those of the past."""

    z: AtNodes  # these two are of each column
    y: AtNodes
    values: AtNodes  # of the solution's series
    error: PerEntry  # this cell's own
    between: PerEntry  # the part of that which is between the nodes
    sizes: Float[Array, "sizes entries"]
    is_rough: Array


class SolvedCell(NamedTuple):
    """A cell that has been solved and judged."""

    this: Pass
    run: March[MarchState, CellRecord]
    step: Step
    root: Root
    estimate: Estimate
    scales: Maxima
    test: ErrorTest
    state: MarchState  # if it is not kept
    grown: MarchState  # if it is, but for what `advance` finds
    record: CellRecord
    finding: Finding | None

    @property
    def is_thin(self) -> Flag | bool:
        return self.finding.coincidence.is_thin if self.finding else False

    def advance(self, next_start: Scalar, has_event: Flag | bool = False) -> MarchState:
        """The state at its end. An event at either edge accounts for any jump of rhs there."""
        this, step, (z, u, _), caveats = self.this, self.step, self.root.iterate, self.grown.caveats

        def terms_of(posed: Posed) -> Terms:
            moved = _step(this, posed, step.cell, self.run)
            return moved.system(this.columns(moved.history.terms).solution).terms(z)

        if may_jump(this.posed, this.plan.varied):
            detector = JumpDetector(
                this.posed, this.plan.varied, step, terms_of, self.scales.y, this.tol
            )
            followed_at = self.finding.followed_at if self.finding else None
            here = detector.caveats(self.estimate.is_rough, followed_at, this.plan.is_repeated)
            caveats |= jnp.where(has_event, 0, here)
        return self.grown._replace(
            caveats=caveats | self.finding.caveats if self.finding else caveats,
            last_terms=u[..., -1] if self.finding else None,
            memory=step.advance(self.estimate.z, next_start),
            last_u=(u - step.known)[..., -1],
            last_y=self.estimate.y @ this.plan.nodes.at(1.0),
        )


def solve_cell(
    this: Pass,
    cell: Cell,
    run: March[MarchState, CellRecord],
    resets: Resets,
    hint: tuple[AtNodes, Flag] | None = None,
) -> SolvedCell:
    """A `hint` is a guess of y, and whether to use it. `resets` are those at the cell's start."""
    state, nodes, equation = run.state, this.plan.nodes, this.posed.equation
    step = _step(this, this.posed, cell, run)
    root = _find_root(this, step, state, hint)
    if state.is_stiff is not None:
        assert isinstance(this.kernel, PowerKernel)
        is_stiff = this.kernel.find_stiff(cell, root.iterate.unknowns)
        state = state._replace(is_stiff=jnp.where(cell.start == 0, is_stiff, state.is_stiff))
    finding = _find_coincidence(this, step, root, run, resets)
    estimator = LocalError(
        this.posed, this.kernel, cell, finding.coincidence.is_thin if finding else False
    )
    estimate = _estimate(this, estimator, step, root, state, _varied_z(this, step, root, run))

    seen = jnp.maximum(state.seen, estimate.sizes)
    integrals = None if state.integrals is None else state.integrals + cell.width * estimate.sizes
    scales = _scales(
        this, *_bounded_near_poles(this, (seen, state.ahead), estimate.sizes, integrals)
    )
    so_far = Maxima(*seen)
    ignored = is_noise(equation.pooled(so_far.y), so_far.noise)
    local_error = jnp.where(ignored & is_noise(estimate.error, so_far.noise), 0.0, estimate.error)
    test = _error_test(this, step, root, estimate._replace(error=local_error), state, scales)
    test = test.if_thin(finding.coincidence.is_thin) if finding else test

    error = relative(jnp.where(ignored, 0.0, so_far.truncation + so_far.rounding), scales.y)
    tape = estimate.y if this.posed.counts.lags else None
    series = estimate.values @ nodes.to_chebyshev()
    record = CellRecord(root.iterate.unknowns, series, error, tape, finding and finding.coincidence)
    ahead = jnp.where(test.is_solved, jnp.maximum(state.ahead, estimate.sizes), state.ahead)
    after = state._replace(seen=seen, integrals=integrals)
    return SolvedCell(
        this,
        run,
        step,
        root,
        estimate,
        scales,
        test,
        run.state._replace(ahead=ahead),
        after,
        record,
        finding,
    )


def _find_coincidence(
    this: Pass, step: Step, root: Root, run: March[MarchState, CellRecord], resets: Resets
) -> Finding | None:
    if this.motion is None:
        return None
    assert run.records.coincidence and run.state.last_terms is not None
    cell, u = step.cell, root.iterate.u
    sizes = Maxima(*run.state.seen).y
    first = terms_before(step.equation, cell, step.points.position, u)
    edge = Edge(this.posed, this.motion, run.mesh, cell, resets, run.records.coincidence)
    before = jnp.where(cell.start == 0, first, run.state.last_terms)
    return edge.find(before, u, sizes, this.kernel.order)


def _step(this: Pass, posed: Posed, cell: Cell, run: March[MarchState, CellRecord]) -> Step:
    step = Step.onto(cell, posed.equation, this.kernel, run.state.memory)
    return step.with_lags(run.mesh, lambda at: (run.mesh.cell(at), jnp.asarray(run.records.y)[at]))


def _find_root(
    this: Pass, step: Step, state: MarchState, hint: tuple[AtNodes, Flag] | None
) -> Root:
    """From a y that stays as it was at the end of the cell before."""
    system, counts = step.system(this.columns(step.history.terms).solution), this.posed.counts
    guess = state.last_u[..., None] + step.known
    if hint:
        guess = jnp.broadcast_to(guess, system.history.shape)
        guess = guess.at[0].set(jnp.where(hint[1], hint[0], guess[0]))
    if counts.lags:  # A past value on an earlier cell is known already.
        is_settled = jnp.all(step.local == 0, axis=-1)
        guess = jnp.where(is_settled, system.history, guess.at[counts.terms :].set(guess[0]))
    accuracy = jnp.maximum(NEWTON_SHARE * this.tol, jnp.finfo(this.tol.dtype).eps)
    (seen,) = _bounded_near_poles(this, (state.seen,), jnp.abs(state.last_u[0]), state.integrals)
    start = RootSearch(guess, Maxima(*seen).y, accuracy, step.cell.start == 0, step.cell.is_mapped)
    return this.plan.find_root(system, this.plan.linear_solver, start)


def _varied_z(this: Pass, step: Step, root: Root, run: March[MarchState, CellRecord]) -> AtNodes:
    """Of the variations. Their own past drives them, and so does the change in the problem."""
    (z, u, _), (jacobian, inverse) = root.iterate, root.linearisation
    if not this.change:
        return z[None][:0]

    def rhs(posed: Posed) -> AtNodes:
        moved = _step(this, posed, step.cell, run)
        return posed.equation.rhs(moved.points, u + (moved.known - step.known))

    sides = sensitivity.response(rhs, this.posed, this.change, z)
    sides += jacobian.times(this.columns(step.history.terms).sensitivities)
    return inverse.solve(finite(sides))


def _estimate(
    this: Pass, estimator: LocalError, step: Step, root: Root, state: MarchState, varied_z: AtNodes
) -> Estimate:
    (z, u, _), (jacobian, inverse), equation = root.iterate, root.linearisation, step.equation
    history = this.columns(step.history.terms)
    eps = jnp.finfo(z.dtype).eps
    summed = this.columns(step.history.magnitude).solution[..., None] + jnp.abs(u)
    magnitude = jnp.abs(z) + jacobian.magnitude(summed)
    missed, unresolved = _residual_and_unresolved(step, z, u)
    defect = estimator.defect(z, this.columns(state.memory.last_z).solution, magnitude)
    probes = estimator.probes(this.plan.controller.min_probe_blocks)
    truncation = defect.truncation + estimator.probed(probes, equation.residual, z, u) + missed

    # One solve gives the responses to this cell's defects, and to the errors of the past.
    inheriting = jacobian.times(jnp.stack([history.truncation, history.rounding]))
    sides = jnp.stack([truncation, defect.rounding, *inheriting])
    local, inherited = jnp.split(inverse.solve(sides, _ESTIMATE_RESIDUAL), 2)
    integral, truncated, rounded = integrate_y(step.local, jnp.concatenate([z[None], local]))
    solved = history.solution[0] + integral
    values = step.series_values(z, solved, state.is_stiff)
    between = estimator.between(values, this.columns(state.last_y).solution, state.is_stiff)
    if (
        this.posed.counts.lags or this.posed.events
    ):  # They read y as a plain polynomial, on the first cell too.
        between += jnp.abs(solved @ this.plan.nodes.tail())
    error = CellError(truncated, between, defect.later).total

    weight = estimator.discount(error, solved, z)[:, None]
    limit = jnp.finfo(z.dtype).max ** 0.5  # In chaos the responses would overflow.
    responses = jnp.clip(jnp.concatenate([weight * local + inherited, varied_z]), -limit, limit)
    all_z = jnp.concatenate([z[None], responses])
    all_y, seen = step.y(all_z), Maxima(*state.seen)
    y, noise = this.columns(all_y), jnp.abs(rounded) + eps * summed[0]
    rounding = with_margin(jnp.abs(y.rounding), jnp.maximum(noise, seen.noise[:, None]))
    is_at_pole = equation.traits.may_have_pole and may_hold_pole(equation, step.cell)
    at_nodes = Maxima(
        y=u[0],
        truncation=jnp.abs(y.truncation) + weight * between,
        rounding=rounding + eps * summed[0],
        noise=noise,
        residual=missed / nonzero(magnitude + equation.sizes(seen.y)[:, None]),
        sensitivity=y.sensitivities.sum(axis=0),
        peak=jnp.where(is_at_pole, u[0], 0.0),
        unresolved=unresolved,
    )
    is_rough = jnp.any(largest(defect.truncation, -1) > _ROUGH_SHARE * largest(magnitude, -1))
    sizes = largest(jnp.stack(at_nodes), axis=-1)
    return Estimate(all_z, all_y, values, error, largest(between, axis=-1), sizes, is_rough)


def _residual_and_unresolved(step: Step, z: AtNodes, u: Terms) -> tuple[AtNodes, AtNodes]:
    """z less rhs; and the part of rhs at a pole that no narrower cell could resolve."""
    equation = step.equation
    if not equation.traits.may_have_pole:
        return equation.residual(step.points, z, u), jnp.zeros_like(z)
    # One more sample pairs an early x with the last terms, to show how rhs changes with x alone.
    # The very first x is so near to a pole at 0 that it would overstate the pole's integral.
    early = jnp.argmax(step.points.position > 1e-3 * step.cell.width)
    points = jax.tree.map(lambda one: jnp.append(one, one[early]), step.points)
    rhs = equation.rhs(points, jnp.concatenate([u, u[..., -1:]], axis=-1))
    unresolved = hidden_share(equation, step.cell) * jnp.diff(rhs[:, -2:])
    return z - rhs[:, :-1], jnp.broadcast_to(unresolved, z.shape)


def _bounded_near_poles(
    this: Pass, largest_sizes: tuple[Array, ...], here: Array, integrals: Array | None
) -> tuple[Array, ...]:
    """Beside a y that is unbounded, any error would look small. So its sizes are then local."""
    if integrals is None:
        return largest_sizes
    seen, bound = Maxima(*largest_sizes[0]), _POLE_MARGIN * jnp.maximum(here, integrals)
    bound = jnp.where(peaks_unresolved(seen.peak, seen.y), bound, jnp.inf)
    return tuple(jnp.minimum(one, bound) for one in largest_sizes)


def _scales(this: Pass, seen: Array, ahead: Array) -> Maxima:
    """What errors are measured against: the size so far, or a share of what is known to come."""
    coming = Maxima(*this.posed.equation.sizes(ahead, atol_share=1.0))
    coming = coming._replace(y=jnp.minimum(coming.y, this.final_sizes))
    pairs = zip(seen, coming, strict=True)
    return Maxima(*(this.posed.equation.sizes(jnp.maximum(a, AHEAD_SHARE * b)) for a, b in pairs))


def _error_test(
    this: Pass, step: Step, root: Root, estimate: Estimate, state: MarchState, scales: Maxima
) -> ErrorTest:
    nodes = this.plan.nodes
    x_rounding = this.columns(
        LocalError(this.posed, this.kernel, step.cell).x_rounding(estimate.y, estimate.z)
    )
    error, allowed = estimate.error, this.tol * scales.y
    noise = Maxima(*estimate.sizes).noise + x_rounding.solution
    if this.change:
        varied = this.columns(estimate.y).sensitivities[0]
        last = this.columns(state.last_y).sensitivities[0]
        gap = jnp.where(this.kernel.may_jump(step.cell), 0, jnp.abs(varied @ nodes.at(0.0) - last))
        error = jnp.stack([error, jnp.maximum(largest(varied @ nodes.tail(), axis=-1), gap)])
        allowed = jnp.stack([allowed, sensitivity.allowed_error(this.tol, scales.sensitivity)])
        summed = this.columns(step.history.magnitude).sensitivities[0, 0] + jnp.max(
            scales.sensitivity
        )
        # Its forcing may cancel, and leave only the rounding of y.
        rounding = jnp.finfo(error.dtype).eps * summed + x_rounding.sensitivities[0]
        noise = jnp.stack([noise, noise + sensitivity.NOISE_MARGIN * rounding])
    is_finite = ~step.has_bad_lag & ((root.steps > 1) | jnp.isfinite(jnp.sum(error)))
    test = ErrorTest.of(root.converged & ~step.has_bad_lag, error, allowed, noise, is_finite)
    return test._replace(is_rough=estimate.is_rough)
