"""Derivatives of a march: those of the discrete equations, on the cells that it chose.

The search for cells and roots runs on frozen inputs. Each function here replays the march as a
smooth function of the problem, for JAX to differentiate. Only its derivatives are ever used.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._kernels.linalg import smoothly_orthonormalising
from ..._tracing.implicit import differentiable_root, linear_solve
from ..._tracing.scans import Scan
from .cell import CellEquations, Terms, linearise_cell, residual
from .curve import series_values
from .delays import Lookback
from .integrals import Memory, integrate
from .jacobians import invert
from .mesh import Mesh
from .plan import Plan
from .posing import Posed
from .results import Unknowns
from .shooting import Columns, LinearCell, as_weights, carry_back, combine


def _invert_cell(is_iterative: bool, z: Array, cell: CellEquations) -> Any:
    return linearise_cell(cell, cell.terms(z), jnp.zeros(len(z)), is_iterative)[0].inverse


def replay_initial_value(
    plan: Plan, posed: Posed, mesh: Mesh, is_stiff: Array | None, roots: Array | None, scan: Scan
) -> Unknowns:
    """On each cell, z is the root of z - rhs(x, past + own·z), and the past is linear in z.

    A linear problem finds its `roots` again, so that they need not be stored.
    """
    equation = posed.equation
    integrals = plan.integrals(posed)
    nodes = plan.nodes
    invert_cell = functools.partial(_invert_cell, plan.is_iterative)

    def step(memory: Memory, index: Array, root: Any, earlier: Any = None) -> tuple[Memory, Any]:
        cell = mesh.cell(index)
        terms = Terms.of(equation, integrals, memory, cell, mesh, lambda _: earlier)
        equations = CellEquations(equation, terms.points, terms.own, terms.past + terms.known)
        inverse = None
        if roots is None:
            zero = jnp.zeros(terms.past.shape[1:])
            frozen = lax.stop_gradient(equations)
            inverse = invert_cell(zero, frozen)
            root = -inverse.solve(residual(zero, frozen))
        z = differentiable_root(
            residual, invert_cell, lax.stop_gradient(root), inverse, None, equations
        )
        y = terms.past[0] + integrate(terms.own[:1], z)[0]
        series = series_values(integrals, cell, z, y, is_stiff) @ nodes.to_chebyshev()
        return integrals.absorb(memory, cell, z, mesh.start_after(index)), (y, z, series)

    def reads(index: Array) -> Array:
        cell = mesh.cell(index)
        points = equation.points(cell, integrals.offsets(cell))
        return Lookback.of(equation, mesh, points).cell_index

    tape = jax.ShapeDtypeStruct((posed.counts.entries, nodes.count), posed.end.dtype)
    looking_back: Any = {"reads": reads, "tape": tape} if posed.counts.lags else {}
    items = mesh.cells.segment if roots is None else roots
    _, (_, z, series) = scan(
        step, integrals.begin(posed.initial), mesh.count, items, **looking_back
    )
    return Unknowns(z, series, posed.initial)


def replay_two_point(
    plan: Plan, posed: Posed, mesh: Mesh, sizes: Array, solved: Array | None, scan: Scan
) -> Unknowns:
    """One Newton step from the `solved` u. At a root, that has the derivatives of the root.

    Any changes of basis give the same solution. But frozen ones would let the derivatives of the
    columns grow as in plain shooting, so these move with the problem.
    """
    integrals, counts = plan.integrals(posed), posed.counts
    sizes = as_weights(sizes)

    def step(columns: Columns, index: Array, about: Array) -> tuple[Columns, Any]:
        cell = mesh.cell(index)
        terms = Terms.of(posed.equation, integrals, columns.memory, cell)
        if solved is None:
            about = jnp.zeros((counts.terms, *terms.past.shape[2:]))
        linear = LinearCell.of(posed, terms, about, about)
        inverse = invert(*lax.stop_gradient((linear.jacobian, linear.own)), sizes, False)

        def times(z: Array) -> Array:
            return z - linear.jacobian.times(integrate(linear.own, z))

        z = linear_solve(times, inverse, linear.sides())
        u = terms.past + integrate(terms.own, z)
        mixing = smoothly_orthonormalising(*columns.as_vectors(u[:, 0], sizes))
        values = series_values(integrals, cell, z, u[:, 0], None)
        columns = columns.absorb(posed, integrals, mesh, cell, z, u, mesh.start_after(index))
        parts = jnp.concatenate([jnp.stack([z, values], axis=1), linear.with_doses(u)], axis=1)
        return columns.mixed(mixing), (mixing, parts)

    items = mesh.cells.segment if solved is None else solved
    columns, (mixings, parts) = scan(
        step, Columns.at_start(posed, integrals, 1, sizes), mesh.count, items
    )
    weights = columns.weights(posed, posed.conditions.values[None], ok=mesh.count > 0)
    solution = carry_back(weights, mixings, parts, mesh.count, scan)[:, 0]
    return Unknowns(
        solution[:, 0],
        solution[:, 1] @ plan.nodes.to_chebyshev(),
        combine(columns.memory.initial, weights)[0],
        None if solved is None else solution[:, 2:],
    )
