"""Which problems the non-stiff march takes, and its sizes for a tolerance."""

import dataclasses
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
from ..large import MAX_DIRECT_ENTRIES
from ..memory.powers import Powers
from ..plan import Plan
from .driver import NonStiffMarch
from .memory import TabulatedPowers
from .meshes import COARSEST, Meshes

TAKES = frozenset({Option.NONLINEAR})

# From each tolerance on: the nodes of a cell, and the memory's rates per octave. The memory's error
# is then 300 times below that tolerance, or rounding. `memory.py` explains the halves.
_ACCURACIES = (
    (1e-5, 8, 1.5),
    (1e-8, 12, 2.5),
    (0.0, 16, 2.5),
)
# Every pass pays for each layer. With fewer, mixed orders and forcing take more passes.
_LAYERS = 5
_MIN_CELLS = _LAYERS + 2 ** (COARSEST + 1)
# As a shortcut, the march gives way past 2^this equal cells. Two more passes would cost as much as
# the general method, and a batch would pay that for all the members of a block.
_FINEST_AS_SHORTCUT = 7
_FINEST_BY_DEFAULT = 10
# A large system gets fewer cells by default, so as to store about 500 MB; but at least 16.
_DEFAULT_NUMBERS = 60_000_000
_MAX_NUMBERS = 500_000_000  # as for `FixedSteps`


def on_equal_cells(posed: Posed, tol: float, max_cells: int | None, growth: int) -> Plan:
    """The plan of `Adaptive(stiff=False)`. `growth` multiplies the default capacity."""
    nodes, entries = _accuracy(tol)[0], posed.counts.entries
    per_cell = 2 * nodes.count * entries
    equal_cells = np.clip(_DEFAULT_NUMBERS // per_cell, 16, growth * 2**_FINEST_BY_DEFAULT)
    if _MIN_CELLS * per_cell > _MAX_NUMBERS:
        raise ValueError(
            f"y has {entries:,} real components, past the limit of "
            f"{_MAX_NUMBERS // (_MIN_CELLS * 2 * nodes.count):,} for stiff=False at this tol in "
            f"{working_dtype()}. Use a smaller system, or FixedSteps with keep."
        )
    if max_cells and not _MIN_CELLS <= max_cells <= _MAX_NUMBERS // per_cell:
        raise ValueError(
            f"max_cells={max_cells} must be from {_MIN_CELLS} to "
            f"{_MAX_NUMBERS // per_cell:,} with stiff=False, for a problem of this size."
        )
    capacity = max_cells or min(_LAYERS + int(equal_cells), _MAX_NUMBERS // per_cell)
    # It would take a Jacobian to tell which entries of a large system are in a field.
    return _plan(posed, tol, capacity, nodes, is_one_field=entries > MAX_DIRECT_ENTRIES)


def as_shortcut(posed: Posed, tol: float, general: Plan) -> Plan | None:
    """The plan whose results fit in those of the `general` one, if that has the capacity."""
    capacity = min(general.capacity, _LAYERS + 2**_FINEST_AS_SHORTCUT)
    if capacity < _MIN_CELLS:
        return None
    plan = _plan(posed, tol, capacity, general.nodes, is_one_field=False)
    # The general plan's Jacobian tells which entries are in a field.
    return dataclasses.replace(plan, has_atol=general.has_atol, linear_solver=general.linear_solver)


def _accuracy(tol: float, most_nodes: float = math.inf) -> tuple[Nodes, float]:
    """The nodes and the rates per octave. float32 could not use more than the loosest."""
    tol = by_precision(tol, math.inf)
    count, per_octave = next(sizes for least, *sizes in _ACCURACIES if tol >= least)
    return Nodes(int(min(count, most_nodes)), is_radau=True), per_octave


def _plan(posed: Posed, tol: float, capacity: int, stored: Nodes, is_one_field: bool) -> Plan:
    nodes, per_octave = _accuracy(tol, stored.count)
    meshes = Meshes(_LAYERS, finest=(capacity - _LAYERS).bit_length() - 1)
    kernel = TabulatedPowers.of(nodes, per_octave, posed.counts.depth, meshes)
    return Plan(
        meshes.capacity,
        kernel=Powers(stored, None),  # It only says at which nodes the solution holds z.
        controller=Predictive(),  # With an adaptive one, the engine asks for a sensitivity.
        find_root=nearby_root,
        linear_solver=Direct(),
        driver=NonStiffMarch(kernel, is_one_field),
    )
