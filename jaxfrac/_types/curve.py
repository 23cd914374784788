"""What a method hands to `Solution`: its representation of y, and how the solve ended."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._kernels.shapes import AtPoints, Index, PerOrder, Scalar, Values
from .._tracing.pytrees import Node
from .status import Cause


class Curve(Node):
    """y minus the steps of its doses, as a real vector and a function of the offset x - start.

    Its leaves are finite even if the solve failed.
    """

    order: PerOrder
    length: Scalar

    def coordinates(self, offset: AtPoints, to_end: AtPoints) -> Array:
        """The `offset` that the methods below take, for points at these distances from the ends.

        A curve that is singular at the end keeps both, since an offset rounds to the length.
        """
        return offset

    def values(self, offset: AtPoints) -> Values:
        """y at a vector of offsets inside the interval."""
        raise NotImplementedError

    def derivative(self, offset: AtPoints, order: PerOrder, max_integral: int) -> Values:
        """D^order y at a vector of offsets. A negative order is an integral.

        The order is 1, or lies between -`max_integral` and `highest_derivative()`.
        """
        raise NotImplementedError

    def highest_derivative(self) -> PerOrder:
        """The highest order that `derivative` takes, apart from 1. A curve with none raises."""
        return self.order

    def unknowns(self) -> Array:
        """The solution of the discrete equations."""
        raise NotImplementedError

    def plot_offsets(self) -> np.ndarray:
        """Offsets between which y is simple enough to draw with a few points."""
        return np.array([0.0, self.length])

    @property
    def capacity(self) -> int:
        """How many cells its arrays can hold, or 0 if they are never padded."""
        return 0

    def resized(self, cells: int) -> "Curve":
        """The same curve, or batch of curves, in NumPy arrays with a capacity of `cells`."""
        return self


class Outcome(NamedTuple):
    """How a solve ended. `Solution` explains most fields. Positions are offsets from the start."""

    status: Index
    residual: Scalar
    error: Scalar | None  # None if the method makes no estimate
    cells: Index | int
    reliable_until: Scalar
    stopped_at: Scalar | float = -1.0  # negative unless the solve failed at a known point
    cause: Index | Cause = Cause.NONE
