"""Choosing the parts of the engine for a problem, and how large they may be."""

import dataclasses
from collections.abc import Collection

import numpy as np

from ..._kernels.memory import DECAYED, RateGrid, fastest_rate
from ..._kernels.polynomials import Nodes
from ..._tracing.values import working_dtype
from ..posing.functions import check_forward_mode
from ..posing.motion import has_variable_lags, propagates_unlisted
from ..posing.posed import Posed
from ..posing.preconditioner import MAX_DENSE_ENTRIES
from .cell.constraints import constrained_root
from .cell.linear_solvers import Direct
from .cell.roots import RootFinder, distant_root, linear_root, nearby_root, relaxed_root
from .control.controller import FixedEdges
from .control.eventful import Eventful
from .control.predictive import Predictive
from .drivers.events import MarchWithEvents
from .drivers.initial_value import InitialValueMarch
from .drivers.two_point import Shooting
from .drivers.whole import OneMatrix
from .error.coincidences import may_separate
from .memory.algebraic import WithAlgebraic
from .memory.powers import Powers
from .memory.symbols import Symbols
from .mesh import LAYER_RATIO
from .plan import Plan

# Each of these keeps the largest array of one solve under about a gigabyte.
MAX_MATRIX_ROWS = 8_400
MAX_STORED_NUMBERS = 100_000_000
MAX_BANDED_NUMBERS = 5_000_000
_MAX_FIELD_NUMBERS = 300_000_000  # A field of 512 × 512 points can then have a hundred cells.


def on_chosen_cells(posed: Posed, nodes: Nodes, capacity: int, memory_eps: float = 0.0) -> Plan:
    """The plan of an adaptive solve. Its memory is accurate to `memory_eps`, or to rounding."""
    traits, rate_grid = posed.equation.traits, _rate_grid(posed, eps=memory_eps)
    has_algebraic = posed.equation.mass.is_algebraic is not None
    find_root: RootFinder = relaxed_root if traits.may_be_bounded else nearby_root
    find_root = constrained_root if has_algebraic else find_root
    driver = MarchWithEvents() if posed.events else InitialValueMarch()
    kernel = Symbols(nodes) if posed.equation.symbol else Powers(nodes, rate_grid)
    return Plan(
        capacity,
        kernel=WithAlgebraic(kernel) if has_algebraic else kernel,
        controller=Eventful(posed.counts.lags) if posed.events else Predictive(),
        find_root=linear_root if traits.is_linear else find_root,
        linear_solver=Direct(),
        driver=Shooting() if posed.is_two_point else driver,
    )


def on_fixed_cells(posed: Posed, nodes: Nodes, edges: FixedEdges) -> Plan:
    """The plan of a solve on a graded mesh."""
    capacity = edges.count(posed.breaks)
    find_root = linear_root if posed.equation.traits.is_linear else distant_root
    if not takes_one_matrix(posed, capacity):
        kernel = Powers(nodes, _fixed_rate_grid(posed, nodes, edges))
        return Plan(capacity, kernel, edges, find_root, Direct(), InitialValueMarch())
    driver = one_matrix(posed, nodes, edges)
    return Plan(capacity, driver.kernel, edges, find_root, Direct(), driver)


def one_matrix(posed: Posed, nodes: Nodes, edges: FixedEdges) -> OneMatrix:
    rate_grid = _fixed_rate_grid(posed, nodes, edges) if edges.count(posed.breaks) > 1 else None
    return OneMatrix(edges, Powers(nodes, rate_grid, with_end=bool(posed.counts.functionals)))


def _fixed_rate_grid(posed: Posed, nodes: Nodes, edges: FixedEdges) -> RateGrid:
    """With no inner breaks the narrowest cell is known, and fewer rates may serve it."""
    fastest = DECAYED * LAYER_RATIO**edges.layers * 2 * edges.cells / nodes.t[0]
    return _rate_grid(posed, fastest if len(posed.breaks) == 2 else np.inf)


def takes_one_matrix(posed: Posed, cells: int) -> bool:
    """Whether a fixed mesh is solved as a whole, and not cell by cell."""
    return posed.is_two_point or (cells == 1 and posed.equation.traits.is_linear)


def with_sensitivities(plan: Plan, posed: Posed, moving: Collection[int]) -> Plan:
    """The plan whose cells also resolve the derivatives in these leaves of the posed problem."""
    controller = plan.controller
    has_error_test = controller.is_adaptive or plan.is_shortcut
    varied = tuple(sorted({*plan.varied, *moving})) if has_error_test else ()
    if may_separate(posed, varied) and propagates_unlisted(posed):
        # Each discontinuity that a lag propagates then moves, and needs an edge that moves with it.
        controller = Eventful(posed.counts.lags, True, has_variable_lags(posed))
    is_repeated = bool(plan.varied)
    return dataclasses.replace(plan, controller=controller, varied=varied, is_repeated=is_repeated)


def _rate_grid(posed: Posed, fastest: float = np.inf, eps: float = 0.0) -> RateGrid:
    eps = max(eps, float(np.finfo(working_dtype()).eps))
    return RateGrid.reaching(min(fastest, fastest_rate()), posed.counts.max_order, eps)


def numbers_per_cell(posed: Posed, nodes: int) -> int:
    """About how many numbers a march stores for each cell, in its largest array."""
    counts = posed.counts
    if not posed.is_two_point:
        return nodes * counts.entries * (3 if counts.lags else 1)
    return nodes * counts.entries * (counts.terms + 2) * (counts.depth * counts.entries + 3)


def storable_cells(posed: Posed, nodes: int) -> int:
    numbers = _MAX_FIELD_NUMBERS if posed.equation.traits.fields else MAX_STORED_NUMBERS
    return numbers // numbers_per_cell(posed, nodes)


def check_system(posed: Posed) -> None:
    """Raise if no mesh could serve the system."""
    check_forward_mode(posed.equation.function)
    entries, bandwidth = posed.counts.entries, posed.equation.traits.bandwidth
    if posed.equation.traits.fields or posed.is_two_point:  # The size of the mesh is the limit.
        return
    if bandwidth is None and entries > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {MAX_DENSE_ENTRIES:,} for a "
            "dense system. Pass bandwidth to NonlinearProblem: how many places away from a "
            "component, in the flattened y, its equation reaches. Or use the default method, "
            "which needs no matrix, with a preconditioner if the problem is stiff."
        )
    if bandwidth is not None and entries > (most := MAX_BANDED_NUMBERS // (3 * max(bandwidth, 16))):
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {most:,} at this bandwidth. "
            "Pass a preconditioner in its place, such as grid.preconditioner(diffusivity), or "
            "order the components so that bandwidth is smaller."
        )
