"""Which problems the non-stiff march takes, and its sizes for a tolerance."""

import math

import numpy as np

from ...._kernels.polynomials import Nodes
from ...._tracing.values import working_dtype
from ...._types.options import Option
from ...method import by_precision
from ...posing.posed import Posed
from ..cell.linear_solvers import Direct
from ..cell.roots import nearby_root
from ..control.predictive import Predictive
from ..memory.powers import Powers
from ..plan import Plan
from .driver import NonStiffMarch
from .memory import TabulatedPowers
from .meshes import Meshes

TAKES = frozenset({Option.NONLINEAR})

# From each tolerance on: the nodes of a cell, and the memory's rates per octave. The memory's error
# is then at least 300 times below the tolerance. `memory.py` says why each count ends in a half.
_ACCURACIES = (
    (1e-5, 8, 1.5),
    (1e-8, 12, 2.5),
    (0.0, 16, 2.5),
)
# Every pass pays for each layer. With fewer, mixed orders and forcing take more passes.
_LAYERS = 5
# The first pass that can be accepted has 8 equal cells, and so 512 probes.
_COARSEST = 2
MIN_CELLS = _LAYERS + 2 ** (_COARSEST + 1)
# As a shortcut, the march gives way past 2^this equal cells. Two more passes would cost as much as
# the general method, and a batch would pay that for all the members of a block.
_FINEST_AS_SHORTCUT = 7
_FINEST_BY_DEFAULT = 10
# A large system gets fewer cells by default, so as to stay under 500 MB.
_DEFAULT_NUMBERS = 60_000_000
MAX_STORED_NUMBERS = 500_000_000


def on_equal_cells(posed: Posed, tol: float, max_cells: int | None, growth: int) -> Plan:
    """The plan of `Adaptive(stiff=False)`. `growth` multiplies the default capacity."""
    nodes, entries = _accuracy(tol)[0], posed.counts.entries
    per_cell = 2 * nodes.count * entries
    equal_cells = np.clip(_DEFAULT_NUMBERS // per_cell, 2 ** (_COARSEST + 2), 2**_FINEST_BY_DEFAULT)
    capacity = max_cells or _LAYERS + growth * int(equal_cells)
    if MIN_CELLS * per_cell > MAX_STORED_NUMBERS:
        most = MAX_STORED_NUMBERS // (MIN_CELLS * 2 * nodes.count)
        raise ValueError(
            f"y has {entries:,} real components, past the limit of {most:,} for stiff=False at "
            f"this tol in {working_dtype()}. Use a smaller system, or FixedSteps with keep."
        )
    if max_cells and not MIN_CELLS <= max_cells <= MAX_STORED_NUMBERS // per_cell:
        raise ValueError(
            f"max_cells={max_cells} must be from {MIN_CELLS} to "
            f"{MAX_STORED_NUMBERS // per_cell:,} with stiff=False, for a problem of this size."
        )
    return _plan(posed, tol, min(capacity, MAX_STORED_NUMBERS // per_cell), nodes, gives_way=False)


def as_shortcut(posed: Posed, tol: float, general: Plan) -> Plan | None:
    """The plan whose results fit in those of the `general` one, if that has the capacity."""
    capacity = min(general.capacity, _LAYERS + 2**_FINEST_AS_SHORTCUT)
    if capacity < MIN_CELLS:
        return None
    return _plan(posed, tol, capacity, general.nodes, gives_way=True)


def _accuracy(tol: float, most_nodes: float = math.inf) -> tuple[Nodes, float]:
    """The nodes and the rates per octave. float32 could not use more than the loosest."""
    tol = by_precision(tol, math.inf)
    count, per_octave = next(sizes for least, *sizes in _ACCURACIES if tol >= least)
    return Nodes(int(min(count, most_nodes)), is_radau=True), per_octave


def _plan(posed: Posed, tol: float, capacity: int, stored: Nodes, gives_way: bool) -> Plan:
    nodes, per_octave = _accuracy(tol, stored.count)
    meshes = Meshes(_LAYERS, _COARSEST, finest=(capacity - _LAYERS).bit_length() - 1)
    kernel = TabulatedPowers.of(nodes, per_octave, posed.counts.depth, meshes)
    driver = NonStiffMarch(kernel, gives_way)
    return Plan(meshes.capacity, Powers(stored, None), Predictive(), nearby_root, Direct(), driver)
