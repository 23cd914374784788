"""What a driver is asked for, and what it returns."""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from ..._kernels.shapes import EntryFlags, Initial, OnCells, PerCell
from .error.coincidences import Coincidence
from .error.report import Report
from .mesh import Mesh


class Tolerances(NamedTuple):
    """On max |error| / max |y|."""

    tol: ArrayLike
    warning_threshold: ArrayLike
    may_loosen: ArrayLike = True  # when the room runs out; if not, the caller will make more


class EventUnknowns(NamedTuple):
    """With events, the cells and the resets are unknowns too."""

    starts: Float[Array, " cells"]
    widths: Float[Array, " cells"]
    amounts: PerCell  # by which y steps at each cell's end
    time_shifts: Float[Array, "cells events"]  # 0, with the derivatives of each time past that


class EventRecord(NamedTuple):
    """At the end of each cell."""

    fired: Bool[Array, "*cells events"]
    first: Int[Array, "*cells"]  # the event whose function sets the time
    is_sudden: Bool[Array, "*cells"]  # a jump took it across, so it keeps to the cell's start
    is_steep: Bool[Array, "*cells"]  # the function `first` runs steeply towards its root
    echo: Int[Array, "*cells"]  # the lag through which an event comes back there, or -1


class Unknowns(NamedTuple):
    """The part of a result that has derivatives."""

    z: OnCells
    series: OnCells
    initial: Initial
    u: Float[Array, "cells terms entries nodes"] | None = None  # if a replay linearises about it
    moved: EventUnknowns | None = None


class Result(NamedTuple):
    unknowns: Unknowns
    mesh: Mesh
    is_stiff: EntryFlags | None  # on the first cell of a fixed mesh
    report: Report
    factors: PyTree = None  # whatever a replay would otherwise have to find again
    coincidences: Coincidence | None = None  # on each cell, if any can part under differentiation
