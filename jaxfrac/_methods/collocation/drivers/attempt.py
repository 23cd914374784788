"""One step attempt of an initial-value march: solve a cell, estimate its errors, and test them.

Under differentiation the march also carries one sensitivity s of y, to a typical change δθ in the
problem (`error/sensitivity.py`). It solves the linearised equation, as the errors do
(`global_error.py`):

    (M - J·A)·z_s = ∂f/∂θ·δθ + J·H_s,    s = H_s + A·z_s,

where z_s = D^γ s, and H_s is the history term of s.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...._kernels.newton import NEWTON_SHARE, Root
from ...._kernels.shapes import AtNodes, EntryFlags, Flag, Index, PerEntry, Scalar, Terms
from ...._tracing.implicit import finite
from ...posing.posed import Posed
from ..cell.roots import RootSearch
from ..cell.step import Step
from ..control.controller import ErrorTest, Proposal
from ..error import sensitivity
from ..error.coincidences import Coincidence, Resets
from ..error.edges import Finding
from ..error.report import is_noise, relative
from ..memory.kernel import Memory
from ..mesh import Cell, is_narrowest
from .global_error import CellErrors, Maxima, RunningMaxima, error_test, find_errors
from .march import March
from .setup import Setup


class MarchState(NamedTuple):
    """What is known at the end of the last accepted cell."""

    memory: Memory
    last_u: Float[Array, "terms entries"]  # less the doses and the initial function
    last_y: PerEntry  # of each column
    maxima: RunningMaxima
    is_stiff: EntryFlags | None  # on the first cell of a fixed mesh
    caveats: Index
    last_terms: Float[Array, "terms entries"] | None  # all of u before any reset, if edges move


class CellRecord(NamedTuple):
    """What is stored of an accepted cell."""

    z: AtNodes
    series: AtNodes
    error: Scalar  # the global error up to its end, relative to y
    y: AtNodes | None  # of each column, for lags to look back on
    coincidence: Coincidence | None


class SolvedCell(NamedTuple):
    """A step attempt, before the controller has decided on it."""

    setup: Setup
    run: March[MarchState, CellRecord]
    step: Step
    root: Root
    finding: Finding | None
    errors: CellErrors
    scales: Maxima
    test: ErrorTest
    state: MarchState  # with the maxima and the stiffness that hold if the cell is accepted
    record: CellRecord

    @property
    def is_thin(self) -> Flag | bool:
        return self.finding.coincidence.is_thin if self.finding else False

    def if_rejected(self) -> MarchState:
        maxima = self.run.state.maxima.if_rejected(self.test.is_solved, self.errors.maxima)
        return self.run.state._replace(maxima=maxima)

    def advance(self, next_start: Scalar, has_event: Flag | bool = False) -> MarchState:
        """The state at the cell's end. An event at either edge accounts for any jump of f there."""
        setup, step, errors, (z, u, _) = self.setup, self.step, self.errors, self.root.iterate

        def terms_of(posed: Posed) -> Terms:
            moved = _step(setup, posed, step.cell, self.run)
            return moved.system(setup.columns(moved.history.terms).solution).terms(z)

        caveats = setup.caveats(
            step, terms_of, self.scales.y, self.finding, errors.is_rough, has_event
        )
        return self.state._replace(
            caveats=self.state.caveats | caveats,
            last_terms=u[..., -1] if self.finding else None,
            memory=step.advance(errors.z, next_start),
            last_u=(u - step.known)[..., -1],
            last_y=errors.y @ setup.plan.nodes.at(1.0),
        )


def solve_cell(
    setup: Setup,
    proposal: Proposal,
    run: March[MarchState, CellRecord],
    final_sizes: PerEntry,
    resets: Resets,
    hint: tuple[AtNodes, Flag] | None = None,
) -> SolvedCell:
    """Attempt the cell that follows the march so far.

    `final_sizes` are those of y in the pass before, or infinite. `resets` are those at the cell's
    start. A `hint` is a guess of y, and whether to use it.
    """
    cell, state, equation = proposal.cell, run.state, setup.posed.equation
    resets = resets._replace(lag=jnp.int32(proposal.lag_at_start))
    step = _step(setup, setup.posed, cell, run)
    root = _find_root(setup, step, state, hint, proposal.is_impatient)
    z, u, _ = root.iterate
    if state.is_stiff is not None:
        is_stiff = jnp.where(cell.start == 0, setup.kernel.find_stiff(cell, z), state.is_stiff)
        state = state._replace(is_stiff=is_stiff)
        step = step._replace(kernel=setup.kernel.with_stiff(is_stiff))
    before, earlier = Maxima(*state.maxima.accepted), run.records.coincidence
    finding = setup.examine_edge(step, u, before.y, run.mesh, earlier, resets, state.last_terms)
    estimator = setup.estimator(step, finding)
    sensitivities = _sensitivities(setup, step, root, run)
    errors = find_errors(setup, estimator, step, root, state.last_y, before, sensitivities)

    state = state._replace(maxima=state.maxima.if_accepted(cell.width, errors.maxima))
    scales = state.maxima.scales(equation, errors.maxima, final_sizes)
    after = Maxima(*state.maxima.accepted)
    ignored = after.is_noise(equation)
    # An entry that is 0 but for rounding is not tested, while its error is mere rounding too.
    local = jnp.where(ignored & is_noise(errors.local, after.noise), 0.0, errors.local)
    test = error_test(setup, step, root, errors._replace(local=local), state.last_y, scales)
    test = test.if_thin(finding.coincidence.is_thin) if finding else test
    record = CellRecord(
        z,
        series=errors.values @ setup.plan.nodes.to_chebyshev(),
        error=relative(jnp.where(ignored, 0.0, after.truncation + after.rounding), scales.y),
        y=errors.y if setup.posed.counts.lags else None,
        coincidence=finding and finding.coincidence,
    )
    return SolvedCell(setup, run, step, root, finding, errors, scales, test, state, record)


def _step(setup: Setup, posed: Posed, cell: Cell, run: March[MarchState, CellRecord]) -> Step:
    step = Step.onto(cell, posed.equation, setup.kernel, run.state.memory)
    return step.with_lags(run.mesh, lambda at: (run.mesh.cell(at), jnp.asarray(run.records.y)[at]))


def _find_root(
    setup: Setup,
    step: Step,
    state: MarchState,
    hint: tuple[AtNodes, Flag] | None,
    is_impatient: Flag | bool,
) -> Root:
    """Solve for z, from the guess that y stays as it was at the end of the cell before."""
    system, counts = step.system(setup.columns(step.history.terms).solution), setup.posed.counts
    guess = state.last_u[..., None] + step.known
    if hint:
        guess = jnp.broadcast_to(guess, system.history.shape)
        guess = guess.at[0].set(jnp.where(hint[1], hint[0], guess[0]))
    if counts.lags:  # A delayed value that lies on an earlier cell is known already.
        is_settled = jnp.all(step.local == 0, axis=-1)
        guess = jnp.where(is_settled, system.history, guess.at[counts.terms :].set(guess[0]))
    accuracy = jnp.maximum(NEWTON_SHARE * setup.tol, jnp.finfo(setup.tol.dtype).eps)
    sizes = Maxima(*state.maxima.bounded(jnp.abs(state.last_u[0]))[0]).y
    cell, is_narrow = step.cell, is_narrowest(step.equation, step.cell)
    search = RootSearch(
        guess, sizes, accuracy, cell.start == 0, cell.is_mapped, is_narrow, is_impatient
    )
    return setup.plan.find_root(system, setup.plan.linear_solver, search)


def _sensitivities(
    setup: Setup, step: Step, root: Root, run: March[MarchState, CellRecord]
) -> AtNodes:
    """z_s, along a first axis that is empty unless the solve is being differentiated."""
    (z, u, _), (jacobian, inverse) = root.iterate, root.linearisation
    if not setup.change:
        return z[None][:0]

    def defect(posed: Posed) -> AtNodes:
        moved = _step(setup, posed, step.cell, run)
        return -posed.equation.residual(moved.points, z, u + (moved.known - step.known))

    forcing = sensitivity.response(defect, setup.posed, setup.change, z)
    forcing += jacobian.times(setup.columns(step.history.terms).sensitivities)
    return inverse.solve(finite(forcing))
