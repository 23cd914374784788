"""One Newton step on a two-point problem: a sweep of stabilised shooting, from cell to cell."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.linalg import orthonormalising
from ..._kernels.powers import largest, nonzero, uneven
from ..._tracing.implicit import sparse_jvp
from ..._tracing.pytrees import all_finite, where
from ..._tracing.scans import scan_forward
from ..._types.status import Cause
from . import estimate, variation
from .cell import Terms
from .curve import series_error, series_values
from .equation import Points
from .integrals import Integrals, integrate
from .jacobians import invert
from .marching import Attempt, March, march
from .mesh import Cell, Mesh, interpolation
from .newton import Iterate
from .posing import Posed
from .shooting import Columns, LinearCell, as_weights, carry_back, combine
from .stepping import Verdict

_MOST_GROWTH = 2e3  # over one cell; the next change of basis cancels that many digits
_AHEAD_SHARE = 1e-3


class Linearisation(NamedTuple):
    u: Array  # where the slopes are taken, on each cell
    sizes: Array  # of the entries of y, or 0 while they are not known


class Findings(NamedTuple):
    """Of a sweep, beside z and u."""

    mesh: Mesh
    initial: Array
    values: Array  # of each cell's series
    defect: Array  # which drives the next sweep's truncation error
    errors: Array  # (cells, 2, entries): by truncation and by rounding, of the sweep before
    residual: Array  # likewise
    cause: Array
    stopped_at: Array


class Sweep(NamedTuple):
    """What stays the same over one sweep."""

    posed: Posed
    integrals: Integrals
    tol: Array
    change: dict[int, Array]  # what the variation responds to
    linearisation: Linearisation
    trial: Iterate
    refines: Array

    @property
    def particular(self) -> int:
        """The solution, its two errors, and perhaps a variation."""
        return 3 + bool(self.change)


class _State(NamedTuple):
    columns: Columns
    ahead: Array  # the largest y of each particular column, on any cell that was tried
    residual: Array


class _Record(NamedTuple):
    columns: Array  # for each: z, the defect, the series' values, then the terms u
    mixing: Array
    trial_u: Array


def take_step(this: Sweep) -> tuple[Linearisation, Iterate, Iterate]:
    """One Newton step from the trial. It also gives the trial and the linearisation on its mesh."""
    posed = this.posed
    trial = this.trial
    known_sizes = this.linearisation.sizes
    columns = Columns.at_start(posed, this.integrals, this.particular, as_weights(known_sizes))
    count, (room, terms, entries, nodes) = len(columns.last_y), trial.u.shape
    run = march(
        functools.partial(_try_cell, this),
        _State(columns, jnp.zeros((this.particular, entries)), jnp.zeros(())),
        _Record(
            jnp.zeros((room, count, 3 + terms, entries, nodes)),
            jnp.zeros((room, count, count - this.particular)),
            jnp.zeros_like(trial.u),
        ),
        trial.extra.mesh,
        ~this.refines,
        posed.equation,
        this.integrals,
        posed.valid,
    )
    columns = run.state.columns
    records = run.records
    conditions = posed.conditions

    absolute = jax.tree.map(jnp.abs, conditions)
    magnitude = absolute.weigh(jnp.abs(trial.extra.initial), known_sizes[None]) + absolute.values
    rounding = (
        jnp.finfo(magnitude.dtype).eps
        * uneven(len(magnitude))
        * (magnitude + jnp.all(known_sizes == 0))
    )
    values = (
        jnp.zeros((this.particular, len(rounding))).at[0].set(conditions.values).at[2].set(rounding)
    )
    weights = columns.weights(posed, values)
    solutions = carry_back(weights, records.mixing, records.columns, run.mesh.count, scan_forward)
    z = solutions[:, 0, 0]
    defect = solutions[:, 0, 1]
    series = solutions[:, 0, 2]
    u = solutions[:, 0, 3:]
    errors = largest(solutions[:, 1:3, 3], axis=-1)
    initial = combine(columns.memory.initial, weights)[0]
    found = Findings(
        run.mesh, initial, series, defect, errors, run.state.residual, run.cause, run.stopped_at
    )
    return (
        Linearisation(jnp.where(this.refines, records.trial_u, this.linearisation.u), known_sizes),
        Iterate(jnp.where(this.refines, z, trial.unknowns), records.trial_u, found),
        Iterate(z, jnp.where(run.cause == Cause.NONE, u, jnp.nan), found),
    )


def _linear_cell(this: Sweep, terms: Terms, index: Array) -> tuple[LinearCell, Array, Array]:
    """The linearised equation, where it is linearised, and the trial's u on this cell."""
    trial, integrals = this.trial, this.integrals
    if this.posed.equation.traits.is_linear:
        zero = jnp.zeros_like(trial.u[0])
        return (
            LinearCell.of(this.posed, terms, zero, zero),
            zero,
            jnp.where(this.refines, 0.0, trial.u[index]),
        )
    earlier, _, t = trial.extra.mesh.place(terms.points.position, integrals.q)
    moved = jnp.einsum("nm,ntcm->tcn", interpolation(integrals.nodes, t), trial.u[earlier])
    about, slopes_at = where(
        this.refines, (moved, moved), (trial.u[index], this.linearisation.u[index])
    )
    return LinearCell.of(this.posed, terms, about, slopes_at), about, about


def _try_cell(this: Sweep, cell: Cell, run: March) -> Attempt:
    posed = this.posed
    integrals = this.integrals
    equation = this.posed.equation
    state = run.state
    index = run.mesh.count
    known_sizes = this.linearisation.sizes
    weights, eps = as_weights(known_sizes), jnp.finfo(known_sizes.dtype).eps
    terms = Terms.of(equation, integrals, state.columns.memory, cell)
    linear, about, trial_u = _linear_cell(this, terms, index)
    jacobian = linear.jacobian
    inverse = invert(linear.jacobian, linear.own, weights, False)

    trial_z = this.trial.unknowns[index]
    magnitude = jnp.abs(trial_z) + jacobian.magnitude(
        jnp.abs(trial_u).at[0].add(known_sizes[:, None])
    )
    rounding = estimate.rounding_defect(magnitude + jnp.all(known_sizes == 0))
    z = inverse.solve(
        linear.sides(this.trial.extra.defect[index], rounding, *_varied_side(this, terms, about))
    )
    u = terms.past + integrate(terms.own, z)
    y, rhs_terms = u[:, 0], linear.with_doses(u)

    # Every column but the two errors must be resolved, relative to its own size.
    defect, mean = estimate.truncation_defect(integrals.nodes, cell, z, state.columns.memory.last_z)
    defect += _probed(this, cell, z, rhs_terms, about)
    summed = terms.magnitude[:, : len(linear.own), :, None] + jnp.abs(rhs_terms)
    noise = estimate.rounding_defect(jnp.abs(z) + jacobian.magnitude(summed))
    later = estimate.later_effect(posed.order, cell, jnp.maximum(mean - jnp.abs(noise), 0))
    local, noise = integrate(linear.own[:1], inverse.solve(jnp.stack([defect, noise])))[:, :, 0]
    values = series_values(integrals, cell, z, y, None)
    error = (
        jnp.abs(local) + later + series_error(integrals, cell, values, state.columns.last_y, None)
    )
    error, noise, sizes = largest(
        jnp.stack([error, jnp.abs(noise) + eps * summed[:, 0], y]), axis=-1
    )
    noise += estimate.blur(equation, cell, y)
    if this.change:  # Its forcing may cancel, and leave only the rounding of y.
        noise = noise.at[3].add(sizes[2] + eps * known_sizes)
    growths = jnp.max(sizes / weights, axis=1)
    floors = (_AHEAD_SHARE * state.ahead).at[0].max(known_sizes)
    scales = jnp.concatenate(
        [floors, jnp.broadcast_to(_AHEAD_SHARE * weights, sizes[this.particular :].shape)]
    )
    scales = jnp.maximum(scales, growths[:, None] * weights)
    looseness = np.array(
        [1, 0, 0, *[variation.LOOSENESS] * bool(this.change), *[1] * (len(z) - this.particular)]
    )
    is_finite = all_finite(z[looseness > 0])
    verdict = Verdict.of(
        is_finite,
        jnp.where(looseness[:, None] > 0, error, 0.0),
        this.tol * looseness[:, None] * scales,
        noise,
        is_finite,
    )
    growth = (jnp.max(growths[this.particular :]) / _MOST_GROWTH) ** 2
    verdict = verdict._replace(
        excess=jnp.maximum(verdict.excess, growth), is_easy=verdict.is_easy & (growth < 1e-3)
    )

    mixing = orthonormalising(*state.columns.as_vectors(y, weights))
    missed = (trial_z - linear.offset - jacobian.times(trial_u)) / nonzero(
        magnitude + known_sizes[:, None]
    )

    def advance(next_start: Array) -> _State:
        columns = state.columns.absorb(posed, integrals, run.mesh, cell, z, u, next_start)
        return _State(
            columns.mixed(mixing), state.ahead, jnp.maximum(state.residual, largest(missed))
        )

    defect *= estimate.discount(equation, posed.order, cell, error, y)[..., None]
    record = _Record(
        jnp.concatenate([jnp.stack([z, defect, values], axis=1), rhs_terms], axis=1),
        mixing,
        trial_u,
    )
    ahead = jnp.where(
        verdict.is_solved & (growth <= 1),
        jnp.maximum(state.ahead, sizes[: this.particular]),
        state.ahead,
    )
    return Attempt(verdict, state._replace(ahead=ahead), record, advance)


def _varied_side(this: Sweep, terms: Terms, about: Array) -> list[Array]:
    """The forcing of the variation's column, if there is one."""
    if not this.change:
        return []

    def rhs(posed: Posed) -> Array:
        moved = posed.equation.doses(terms.points.position) - terms.known[0]
        return posed.equation.rhs(terms.points, about.at[0].add(moved))

    _, side = sparse_jvp(rhs, this.posed, this.change)
    return [jnp.where(jnp.isfinite(side), side, 0.0)]


def _probed(this: Sweep, cell: Cell, z: Array, u: Array, about: Array) -> Array | float:
    equation, integrals = this.posed.equation, this.integrals
    if not equation.traits.reads_x:
        return 0.0
    is_solution = np.eye(len(z))[0][:, None, None]

    def linearised_defect(points: Points, at_probes: tuple[Array, Array, Array]) -> Array:
        z, u, about = at_probes
        rhs, times = jax.linearize(lambda u: equation.rhs(points, u), about)
        defects = z - is_solution * rhs - jax.vmap(times)(u - is_solution[:, None] * about)
        return defects.at[1 : this.particular].set(0.0)  # Their forcing is known at the nodes only.

    blocks = estimate.probe_blocks(cell, integrals.q, this.posed.end, least=0)
    return estimate.probed_defect(
        linearised_defect, (z, u, about), equation, integrals, cell, blocks
    )
