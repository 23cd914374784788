"""Initial-value problems: one Newton solve on each cell in turn.

Beside y, the march carries the linearised equation's responses to the truncation and rounding
defects, which are the error estimate, and under differentiation a typical variation. These are
the *columns*, along the first axis of the memory.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._kernels.powers import largest, nonzero
from ..._tracing.implicit import sparse_jvp
from ..._types.status import Cause
from . import estimate, variation
from .cell import CellEquations, Terms, solve_cell
from .curve import find_stiff, series_error, series_values
from .estimate import Report
from .integrals import Integrals, Memory, integrate
from .jacobians import solve_roughly
from .marching import Attempt, March, march
from .mesh import Cell
from .newton import Root, damped_newton, plain_newton
from .plan import Plan
from .posing import Posed
from .results import Result, Unknowns
from .stepping import Verdict

_ESTIMATE_RESIDUAL = 0.05  # for an iterative solve of a column that needs one digit
_AHEAD_SHARE = 1e-3
_ROUGH_SHARE = 1e-3  # of the terms of z: a jump leaves more in its top modes, and a kink less
_Y, _TRUNCATION, _ROUNDING, _VARIATION = range(4)


class _Pass(NamedTuple):
    """What stays the same over one march."""

    plan: Plan
    posed: Posed
    integrals: Integrals
    tol: Array
    final_sizes: Array  # of the entries of y, if an earlier pass has found them
    change: dict[int, Array]  # what the variation responds to


class _Sizes(NamedTuple):
    """For each entry of y: the largest on one cell, or so far."""

    y: Array
    truncation: Array
    rounding: Array
    noise: Array  # the rounding of a single cell
    residual: Array
    variation: Array


class _State(NamedTuple):
    """At the end of the last cell."""

    memory: Memory
    last_u: Array  # (terms, entries), less the doses and the history
    last_y: Array  # (columns, entries)
    seen: Array  # `_Sizes`, stacked
    ahead: Array  # the same, on cells that were tried and not kept
    is_stiff: Array | None


class _Record(NamedTuple):
    z: Array
    series: Array
    error: Array
    y: Any  # (columns, entries, nodes), for lags to look back on


def solve_initial_value(
    plan: Plan, posed: Posed, integrals: Integrals, tol: Array, earlier: Result
) -> Result:
    """One march. It reuses the arrays of an `earlier` one, and follows its mesh if fixed."""
    counts = posed.counts
    change = variation.typical_change(posed, plan.varied)
    columns = [posed.initial, *[jnp.zeros_like(posed.initial)] * 2]
    if change:
        columns.append(sparse_jvp(lambda posed: posed.initial, posed, change)[1])
    initial = jnp.stack(columns)
    blank = jnp.zeros((len(_Sizes._fields), counts.entries))
    last_u = np.eye(counts.terms + counts.lags, 1) * posed.initial[0]
    at_start = blank.at[0].set(jnp.abs(posed.initial[0]))
    start = _State(
        integrals.begin(initial), last_u, initial[:, 0], at_start, blank, earlier.is_stiff
    )
    z, series = earlier.unknowns[:2]
    tape = jnp.zeros((len(z), len(columns), *z.shape[1:])) if counts.lags else None
    run = march(
        functools.partial(
            _try_cell, _Pass(plan, posed, integrals, tol, earlier.report.sizes, change)
        ),
        start,
        _Record(z, series, earlier.report.by_cell, tape),
        earlier.mesh,
        plan.grading is not None,
        posed.equation,
        integrals,
        posed.valid,
    )
    seen = _Sizes(*run.state.seen)
    sizes = posed.equation.sizes(seen.y)
    # Short of overflow, only its data can make a linear equation fail.
    is_data = (run.mesh.count == 0) | posed.equation.traits.is_linear & jnp.isfinite(
        jnp.max(sizes) ** 1.5
    )
    cause = jnp.where((run.cause == Cause.NOT_FINITE) & is_data, Cause.BAD_DATA, run.cause)
    report = Report.of(
        seen.truncation,
        seen.rounding,
        run.records.error,
        sizes,
        estimate.is_noise(posed.equation.pooled(seen.y), seen.noise),
        jnp.max(seen.residual),
        cause,
        run.stopped_at,
    )
    return Result(
        Unknowns(run.records.z, run.records.series, posed.initial),
        run.mesh,
        run.state.is_stiff,
        report,
    )


def _try_cell(this: _Pass, cell: Cell, run: March) -> Attempt:
    plan, posed, integrals, tol, *_ = this
    equation = posed.equation
    state = run.state
    eps = jnp.finfo(tol.dtype).eps
    terms = _terms(this, posed, cell, run)
    root = _find_root(this, cell, terms, state)
    z, u, _ = root.iterate

    # The responses to this cell's defects, and to those of the past.
    missed = z - equation.rhs(terms.points, u)
    summed = jnp.pad(terms.magnitude[_Y], ((0, posed.counts.lags), (0, 0)))[..., None] + jnp.abs(u)
    magnitude = jnp.abs(z) + root.linearisation.jacobian.magnitude(summed)
    truncation, mean = estimate.truncation_defect(plan.nodes, cell, z, state.memory.last_z[_Y])
    later = estimate.later_effect(posed.order, cell, jnp.maximum(mean - eps * magnitude, 0))
    defects = [truncation + _probed(this, cell, z, u) + missed, estimate.rounding_defect(magnitude)]
    sides = jnp.concatenate(
        [jnp.stack(defects), root.linearisation.jacobian.times(terms.past[1:3])]
    )
    own, inherited = jnp.split(
        solve_roughly(root.linearisation.inverse, sides, _ESTIMATE_RESIDUAL), 2
    )
    integral, *local = integrate(terms.own[:1], jnp.concatenate([z[None], own]))[:, 0]
    solved = terms.past[_Y, 0] + integral
    is_stiff = state.is_stiff
    if is_stiff is not None:
        is_stiff = jnp.where(cell.start == 0, find_stiff(integrals, cell, z), is_stiff)
    values = series_values(integrals, cell, z, solved, is_stiff)
    between = series_error(integrals, cell, values, state.last_y[_Y], is_stiff)
    if posed.counts.lags:  # They read y as a plain polynomial, on the first cell too.
        between += jnp.abs(solved @ plan.nodes.tail())
    error = largest(jnp.abs(local[0]) + between + later, axis=-1)

    weight = estimate.discount(equation, posed.order, cell, error, solved)[:, None]
    responses = [weight * own + inherited, *_variation(this, cell, run, terms, root)]
    limit = jnp.finfo(z.dtype).max ** 0.5  # In chaos they would overflow.
    all_z = jnp.concatenate([z[None], *(jnp.clip(one, -limit, limit) for one in responses)])
    y = terms.past[:, 0] + integrate(terms.own[:1], all_z)[:, 0]
    noise = jnp.abs(local[1]) + eps * summed[0]
    most_noise = jnp.maximum(noise, _Sizes(*state.seen).noise[:, None])
    size = equation.sizes(state.seen[0])
    at_nodes = _Sizes(
        y=u[0],
        truncation=jnp.abs(y[_TRUNCATION]) + weight * between,
        rounding=estimate.with_margin(jnp.abs(y[_ROUNDING]), most_noise) + eps * summed[0],
        noise=noise,
        residual=missed / nonzero(magnitude + size[:, None]),
        variation=y[-1],
    )
    here = largest(jnp.stack(at_nodes), axis=-1)
    seen = jnp.maximum(state.seen, here)
    scales = _scales(this, seen, state.ahead)
    so_far = _Sizes(*seen)
    is_noise = estimate.is_noise(equation.pooled(so_far.y), so_far.noise)
    error = jnp.where(is_noise & estimate.is_noise(error, so_far.noise), 0.0, error)
    verdict = _judge(this, cell, terms, root, y, state, error, _Sizes(*here).noise, scales)

    def advance(next_start: Array) -> _State:
        memory = integrals.absorb(state.memory, cell, all_z, next_start)
        return _State(
            memory, (u - terms.known)[..., -1], y @ plan.nodes.at(1.0), seen, state.ahead, is_stiff
        )

    error = jnp.where(is_noise, 0.0, so_far.truncation + so_far.rounding)
    tape = y if posed.counts.lags else None
    record = _Record(
        z, values @ plan.nodes.to_chebyshev(), estimate.relative(error, scales.y), tape
    )
    ahead = jnp.where(verdict.is_solved, jnp.maximum(state.ahead, here), state.ahead)
    is_rough = jnp.any(largest(truncation, axis=-1) > _ROUGH_SHARE * largest(magnitude, axis=-1))
    return Attempt(verdict, state._replace(ahead=ahead), record, advance, is_rough)


def _terms(this: _Pass, posed: Posed, cell: Cell, run: March) -> Terms:
    return Terms.of(
        posed.equation,
        this.integrals,
        run.state.memory,
        cell,
        run.mesh,
        lambda index: run.records.y[index],
    )


def _find_root(this: _Pass, cell: Cell, terms: Terms, state: _State) -> Root:
    """From a y that stays as it was at the end of the cell before."""
    equations = CellEquations(
        this.posed.equation, terms.points, terms.own, terms.past[_Y] + terms.known
    )
    accuracy = jnp.maximum(1e-2 * this.tol, jnp.finfo(this.tol.dtype).eps)
    if this.plan.grading is None:
        # At the start, a chain of entries that are 0 takes a step for each link.
        newton = functools.partial(
            plain_newton, accuracy=accuracy, most_steps=jnp.where(cell.start == 0, 20, 9)
        )
    else:
        newton = functools.partial(damped_newton, accuracy=accuracy, wanted=jnp.ones((), bool))
    guess = state.last_u[..., None] + terms.known
    if this.posed.counts.lags:  # A past value on an earlier cell is known already.
        is_settled = jnp.all(terms.own == 0, axis=-1)
        guess = jnp.where(
            is_settled, equations.past, guess.at[this.posed.counts.terms :].set(guess[0])
        )
    return solve_cell(equations, guess, state.seen[0], this.plan.is_iterative, newton)


def _probed(this: _Pass, cell: Cell, z: Array, u: Array) -> Array | float:
    equation = this.posed.equation
    if not equation.traits.reads_x:
        return 0.0
    blocks = estimate.probe_blocks(
        cell, this.integrals.q, this.posed.end, least=int(this.plan.grading is not None)
    )
    return estimate.probed_defect(
        lambda points, at: at[0] - equation.rhs(points, at[1]),
        (z, u),
        equation,
        this.integrals,
        cell,
        blocks,
    )


def _variation(this: _Pass, cell: Cell, run: March, terms: Terms, root: Root) -> list[Array]:
    """z of the variation's column, if there is one."""
    if not this.change:
        return []

    def rhs(arguments: tuple[Array, Posed]) -> Array:
        past, posed = arguments
        known = _terms(this, posed, cell, run).known
        return posed.equation.rhs(terms.points, root.iterate.u + past + (known - terms.known))

    moving = {0: terms.past[_VARIATION]} | {1 + k: one for k, one in this.change.items()}
    _, side = sparse_jvp(rhs, (jnp.zeros_like(root.iterate.u), this.posed), moving)
    return [
        solve_roughly(root.linearisation.inverse, jnp.where(jnp.isfinite(side), side, 0.0), 1e-10)[
            None
        ]
    ]


def _scales(this: _Pass, seen: Array, ahead: Array) -> _Sizes:
    """What errors are measured against: the size so far, or a share of what is known to come.

    Without the second, a y that starts like x⁸ would never be accurate relative to itself.
    """
    ahead = this.posed.equation.sizes(ahead, tail_share=1.0)
    scales = jnp.maximum(seen, _AHEAD_SHARE * ahead.at[0].min(this.final_sizes))
    return _Sizes(*this.posed.equation.sizes(scales))


def _judge(
    this: _Pass,
    cell: Cell,
    terms: Terms,
    root: Root,
    y: Array,
    state: _State,
    error: Array,
    noise: Array,
    scales: _Sizes,
) -> Verdict:
    allowed, nodes = this.tol * scales.y, this.plan.nodes
    blur = estimate.blur(this.posed.equation, cell, y)
    noise += blur[_Y]
    if this.change:
        varied, eps = y[_VARIATION], jnp.finfo(y.dtype).eps
        missed = jnp.abs(varied @ nodes.at(0.0) - state.last_y[_VARIATION])
        error = jnp.stack([error, jnp.maximum(largest(varied @ nodes.tail(), axis=-1), missed)])
        is_in_range = jnp.isfinite((1e6 * scales.variation) ** 2)
        allowed = jnp.stack(
            [
                allowed,
                jnp.where(is_in_range, variation.LOOSENESS * this.tol * scales.variation, jnp.inf),
            ]
        )
        # Its forcing may cancel, and leave only the rounding of y.
        rounding = 10 * eps * (terms.magnitude[_VARIATION, 0] + jnp.max(scales.variation))
        noise = jnp.stack([noise, noise + rounding + 10 * blur[_VARIATION]])
    is_finite = ~terms.has_bad_lag & ((root.steps > 1) | jnp.isfinite(jnp.sum(error)))
    return Verdict.of(root.converged & ~terms.has_bad_lag, error, allowed, noise, is_finite)
