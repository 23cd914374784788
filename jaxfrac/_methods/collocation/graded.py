"""`Graded`: the engine on a fixed mesh."""

import dataclasses
from typing import Literal

import numpy as np
from jax import Array

from ..._kernels.polynomials import Nodes
from ..._kernels.shapes import Flag
from ..._tracing.values import working_dtype
from ..._types.inputs import Real, as_count
from ..._types.options import Option
from ..._types.problems import LinearProblem, Problem
from ..._types.solution import Solution
from ..._types.status import Status
from ..method import Method, Tolerances, as_policy, as_tolerance, by_precision
from ..posing.posed import Posed, pose
from . import large, planning
from .control.controller import FixedEdges
from .engine import assemble_by_collocation, solve_by_collocation
from .plan import Plan
from .planning import MAX_MATRIX_ROWS, MAX_STORED_NUMBERS, numbers_per_cell

MAX_NODES = 128
MAX_LAYERS = 200
MAX_CELLS = 2_000_000
# A nonlinear march gets this many cells, since Newton's method starts from the cell before.
_MARCHING_CELLS = 32
# If a cell's matrix has more rows than this, a banded iteration is quicker than its factors.
_MAX_BANDED_ROWS = 1000


def max_layers() -> int:
    return int(by_precision(MAX_LAYERS, 36))


def max_nodes_per_segment(posed: Posed) -> int:
    """The limit on nodes × (layers + cells) for this problem."""
    limit = MAX_STORED_NUMBERS // numbers_per_cell(posed, 1)
    if posed.is_two_point:
        limit = MAX_MATRIX_ROWS // posed.counts.entries
    return limit // (len(posed.breaks) - 1)


class Graded(Method):
    r"""Collocation on a fixed mesh, graded towards the start: the method for the fastest batches.

    It solves for $z = D^\gamma y$, a polynomial on each cell. Every solution carries an error
    estimate, and `adapt` chooses the sizes that meet a tolerance.

    Args:
        nodes: Gauss nodes in each cell, from 2 to 128.
        layers: How many times the first cell after the start, and after each break, is split by
            1/4. Stiff problems need them.
        cells: Equal cells between breaks. Long and oscillating problems need them. By default 1,
            or 32 for a nonlinear initial-value problem.
        tol: The estimated error above which a solution is `INACCURATE`: by default 1e-6, or 1e-3
            in float32. It only sets the warning threshold, and does not change the mesh.
        on_inaccurate: `"keep"` keeps the values of such a solution; `"nan"` blanks them.

    Examples:
        >>> stiff = jf.LinearProblem(0.4, f=1e4, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(stiff, jf.Graded(nodes=20, layers=18))(1.0):.7e}")
        6.7148319e-05
    """

    nodes: int
    layers: int
    cells: int | None
    on_inaccurate: str
    _takes = frozenset(Option) - {
        Option.TWO_SIDED,
        Option.NOISE,
        Option.OPERATOR,
        Option.EVENTS,
        Option.MASS,
        Option.ALGEBRAIC,
        Option.PRECONDITIONER,
    }
    _static = ("nodes", "layers", "cells", "on_inaccurate")

    def __init__(
        self,
        *,
        nodes: int = 32,
        layers: int = 0,
        cells: int | None = None,
        tol: Real | None = None,
        on_inaccurate: Literal["keep", "nan"] = "keep",
    ) -> None:
        self._set(
            nodes=as_count("nodes", nodes, 2, MAX_NODES),
            layers=as_count("layers", layers, 0, MAX_LAYERS),
            cells=None if cells is None else as_count("cells", cells, 1, MAX_CELLS),
            tol=as_tolerance(tol),
            on_inaccurate=as_policy(on_inaccurate),
        )

    def __repr__(self) -> str:
        return self._describe("nodes", "layers")

    def _pose(self, problem: Problem, valid: Flag) -> tuple[Plan, Posed]:
        posed = pose(problem, valid)
        return self._plan(posed), posed

    def _solve(self, posed: tuple[Plan, Posed]) -> Solution:
        return solve_by_collocation(*posed, Tolerances(np.inf, self._warning_threshold()))

    def _assemble(self, problem: LinearProblem, valid: Flag) -> tuple[Array, Array]:
        posed = pose(problem, valid, as_two_point=True)
        nodes, edges = self._plan(posed).nodes, FixedEdges(self.layers, self.cells or 1)
        return assemble_by_collocation(planning.one_matrix(posed, nodes, edges), posed)

    def _plan(self, posed: Posed) -> Plan:
        planning.check_system(posed)
        traits = posed.equation.traits
        cells = self.cells or (1 if posed.is_two_point or traits.is_linear else _MARCHING_CELLS)
        edges = FixedEdges(self.layers, cells)
        plan = planning.on_fixed_cells(posed, Nodes(self.nodes, is_radau=False), edges)
        capacity = plan.capacity
        rows = self.nodes * posed.counts.entries
        is_whole = planning.takes_one_matrix(posed, capacity)
        size = (capacity * numbers_per_cell(posed, self.nodes), MAX_STORED_NUMBERS, "unknowns")
        if is_whole:
            size = (capacity * rows, MAX_MATRIX_ROWS, "unknowns in one matrix")
        needs = [(self.layers, max_layers(), f"layers in {working_dtype()}"), size]
        for count, limit, what in needs:
            if count > limit:
                raise ValueError(
                    f"{self} is past the limit on this problem: it needs {count:,} {what}, and at "
                    f"most {limit:,} are allowed. Use fewer nodes, layers or cells, or the default "
                    "method."
                )
        max_rows = MAX_MATRIX_ROWS if traits.bandwidth is None else _MAX_BANDED_ROWS
        if not is_whole and rows > max_rows:
            plan = large.with_iterative_solver(plan, posed)
        return dataclasses.replace(plan, blanks_inaccurate=self.on_inaccurate == "nan")

    def _advice(self, problem: Problem, solution: Solution) -> str:
        if solution.status == Status.INACCURATE:
            return (
                "Solve with the default method, which picks its own cells, or with "
                "method=jaxfrac.adapt(problem). If the data jump, list those points in breaks."
            )
        return "If the cells are too wide, use more of them, jaxfrac.adapt, or the default method."
