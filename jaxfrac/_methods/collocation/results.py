"""What a driver is asked for, and what it returns."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._kernels.linalg import LU
from ..._kernels.shapes import EntryFlags, Flag, Initial, OnCells, PerCell, Scalar, Values
from .error.coincidences import Coincidence
from .error.report import Report
from .mesh import Mesh


class EventUnknowns(NamedTuple):
    """With events, the cells and the resets are unknowns too."""

    starts: Float[Array, " cells"]
    widths: Float[Array, " cells"]
    amounts: PerCell  # the step in y at each cell's end
    # These are 0 in value. Their derivatives are those of each event's time, less those of the
    # cell's end.
    time_shifts: Float[Array, "cells events"]


class EventRecord(NamedTuple):
    """What lies at the end of a cell, or of each cell."""

    fired: Bool[Array, "*cells events"]
    first: Int[Array, "*cells"]  # the event whose function sets the time
    is_sudden: Bool[Array, "*cells"]  # a jump at the cell's start took that function across 0
    is_steep: Bool[Array, "*cells"]  # that function runs steeply towards its root
    lag: Int[Array, "*cells"]  # the lag that propagates a discontinuity to this end, or -1


class Unknowns(NamedTuple):
    """The part of a result that has derivatives."""

    z: OnCells
    series: OnCells  # the Chebyshev coefficients of y (`curve.py`)
    initial: Initial
    u: Float[Array, "cells terms entries nodes"] | None = None  # if a replay linearises about it
    moved: EventUnknowns | None = None
    # The exponent of the mapped cells, and the mesh's last edge. They differ between the members of
    # a batch if some are solved by the plan's shortcut. A driver may leave them to the engine.
    q: Scalar | None = None
    end: Scalar | None = None
    values: Values | None = None  # of the curve, at `Posed.requested`


class Result(NamedTuple):
    unknowns: Unknowns
    mesh: Mesh
    report: Report
    is_stiff: EntryFlags | None = None  # on the first cell of a fixed mesh
    factorised: tuple[Array, LU] | None = None  # `OneMatrix`'s root, and its LU factors
    events: EventRecord | None = None
    coincidences: Coincidence | None = None  # on each cell, if any can move apart
    by_shortcut: Flag | np.bool_ = np.False_  # whether the plan's shortcut found it
