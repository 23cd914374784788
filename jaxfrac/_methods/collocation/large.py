"""The choices for a large system, whose cells are solved by iteration (`cell/iterative.py`)."""

import dataclasses
import math

import numpy as np

from ..._kernels.newton import NEWTON_SHARE
from ..posing.posed import Posed
from ..posing.preconditioner import MAX_DENSE_ENTRIES
from .cell.iterative import Iterative
from .cell.jacobians import BandMatrix, FullMatrix
from .control.predictive import Predictive
from .plan import Plan
from .planning import storable_cells

MAX_DIRECT_ENTRIES = 32  # Past this an iteration is quicker than factors of the whole cell.
_MAX_FIELD_UNKNOWNS = 11_000_000  # on one cell; such a solve takes about 12 GiB
# Two nodes for each digit take the least time, within this range.
_MIN_NODES, _MAX_NODES = 8, 20
_STORED_NODES = 12  # the least with a stored Jacobian
_FEW_BREAKS = 16  # With more, the breaks set the number of cells, and further nodes are wasted.
_MIN_NEWTON_TOL, _MAX_NEWTON_TOL = 1e-4, 0.03
# An iteration on a cell that is far too wide fails slowly, so the first attempt has this width.
_FIRST_WIDTH = 0.004


def as_matrix_free(posed: Posed) -> Posed:
    """The problem as one to solve with no matrix, if it has a preconditioner or is too large."""
    equation = posed.equation
    has_matrix = posed.is_two_point or equation.traits.bandwidth is not None
    if not equation.preconditioner and (has_matrix or posed.counts.entries <= MAX_DENSE_ENTRIES):
        return posed
    traits = dataclasses.replace(equation.traits, fields=posed.structure, bandwidth=None)
    return posed._replace(equation=equation._replace(traits=traits))


def is_large(posed: Posed) -> bool:
    is_matrix_free = posed.equation.traits.fields is not None
    return is_matrix_free or posed.counts.entries > MAX_DIRECT_ENTRIES and not posed.is_two_point


def node_count(posed: Posed, tol: float, capacity: int) -> int:
    """The nodes of each cell. With a stored Jacobian, they must leave room for the `capacity`."""
    nodes, entries = (
        round(np.clip(-2 * math.log10(tol), _MIN_NODES, _MAX_NODES)),
        posed.counts.entries,
    )
    if not posed.equation.traits.fields:
        has_few_edges = len(posed.breaks) <= _FEW_BREAKS and not posed.events
        has_room = capacity <= storable_cells(posed, nodes)
        return max(nodes, _STORED_NODES) if has_few_edges and has_room else _STORED_NODES
    if entries > (most := _MAX_FIELD_UNKNOWNS // nodes):
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {most:,} at this tol. "
            f"Adaptive(1e-4) takes {_MAX_FIELD_UNKNOWNS // _MIN_NODES:,}. Past that, "
            "use a coarser grid, or a Stepper, which stores no solution."
        )
    return nodes


def with_iterative_solver(plan: Plan, posed: Posed, tol: float = 0.0) -> Plan:
    """The plan with an iterative linear solver, and an absolute tolerance within a field."""
    traits = posed.equation.traits
    kind = None if traits.fields else FullMatrix if traits.bandwidth is None else BandMatrix
    # Newton's method then takes about four steps, and wastes few digits of any.
    newton_tol = float(np.clip((NEWTON_SHARE * tol) ** 0.25, _MIN_NEWTON_TOL, _MAX_NEWTON_TOL))
    solver = Iterative(kind, newton_tol, tol=NEWTON_SHARE * tol)
    controller = Predictive(_FIRST_WIDTH) if plan.controller == Predictive() else plan.controller
    return dataclasses.replace(plan, controller=controller, linear_solver=solver, has_atol=True)
