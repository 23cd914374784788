"""Choosing the parts of the engine for a problem, and how large they may be."""

import dataclasses

import numpy as np

from ..._kernels.memory import DECAYED, RateGrid, fastest_rate
from ..._kernels.polynomials import Nodes
from ..._tracing.values import working_dtype
from ..posing.functions import check_forward_mode
from ..posing.posed import Posed
from .cell.linear_solvers import BANDED_ITERATIVE, DENSE_ITERATIVE, DIRECT
from .cell.roots import distant_root, linear_root, nearby_root, relaxed_root
from .control.controller import FixedEdges
from .control.predictive import Predictive
from .drivers.events import EVENTS
from .drivers.initial_value import MARCH
from .drivers.two_point import SWEEPS
from .drivers.whole import ONE_MATRIX
from .memory.powers import Powers
from .memory.symbols import Symbols
from .mesh import LAYER_RATIO
from .plan import Plan

# Each of these keeps the largest array of one solve under about a gigabyte.
MAX_MATRIX_ROWS = 8_400
MAX_STORED_NUMBERS = 100_000_000
MAX_DENSE_ENTRIES = 1_024
MAX_BANDED_NUMBERS = 5_000_000


def on_chosen_cells(posed: Posed, nodes: Nodes, capacity: int, memory_eps: float = 0.0) -> Plan:
    """The memory is kept to `memory_eps`, if that is above rounding."""
    rate_grid = _rate_grid(posed, eps=memory_eps)
    traits = posed.equation.traits
    find_root = (
        linear_root if traits.is_linear else relaxed_root if traits.may_be_bounded else nearby_root
    )
    kernel = Symbols(nodes) if posed.equation.symbol else Powers(nodes, rate_grid)
    driver = SWEEPS if posed.is_two_point else EVENTS if posed.events else MARCH
    return Plan(capacity, kernel, Predictive(), find_root, DIRECT, driver)


def on_fixed_cells(posed: Posed, nodes: Nodes, edges: FixedEdges) -> Plan:
    """A two-point problem takes one matrix, and so does a linear one on a single cell."""
    segments, is_linear = len(posed.breaks) - 1, posed.equation.traits.is_linear
    capacity, fastest = segments * (edges.layers + edges.cells), np.inf
    if segments == 1:  # The narrowest cell is known, and fewer rates may serve it.
        fastest = DECAYED * LAYER_RATIO**edges.layers * 2 * edges.cells / nodes.t[0]
    kernel, driver = Powers(nodes, _rate_grid(posed, fastest)), MARCH
    if posed.is_two_point or (capacity == 1 and is_linear):
        rate_grid = kernel.rate_grid if capacity > 1 else None
        kernel, driver = (
            Powers(nodes, rate_grid, with_end=bool(posed.counts.functionals)),
            ONE_MATRIX,
        )
    return Plan(capacity, kernel, edges, linear_root if is_linear else distant_root, DIRECT, driver)


def as_large_system(plan: Plan, posed: Posed) -> Plan:
    """With no matrix for a whole cell, and with floors for the far tails of a field."""
    solver = DENSE_ITERATIVE if posed.equation.traits.bandwidth is None else BANDED_ITERATIVE
    return dataclasses.replace(plan, linear_solver=solver, has_field=True)


def _rate_grid(posed: Posed, fastest: float = np.inf, eps: float = 0.0) -> RateGrid:
    eps = max(eps, float(np.finfo(working_dtype()).eps))
    return RateGrid.reaching(min(fastest, fastest_rate()), posed.counts.max_order, eps)


def numbers_per_cell(posed: Posed, nodes: int) -> int:
    """What a march stores for each cell, in its largest array."""
    counts = posed.counts
    if not posed.is_two_point:
        return nodes * counts.entries * (3 if counts.lags else 1)
    return nodes * counts.entries * (counts.terms + 2) * (counts.depth * counts.entries + 3)


def check_system(posed: Posed) -> None:
    """Raise if no mesh could serve the system."""
    check_forward_mode(posed.equation.function)
    entries, bandwidth = posed.counts.entries, posed.equation.traits.bandwidth
    if bandwidth is None and entries > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {MAX_DENSE_ENTRIES:,} for a "
            "dense system. Pass bandwidth to NonlinearProblem: how many places away from a "
            "component, in the flattened y, its equation reaches."
        )
    if bandwidth is not None and entries > (most := MAX_BANDED_NUMBERS // (3 * max(bandwidth, 16))):
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {most:,} at this bandwidth. Use "
            "a coarser grid, or order the components so that bandwidth is smaller."
        )
