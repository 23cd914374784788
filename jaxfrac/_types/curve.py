"""What a method hands to `Solution`: its form of y, and how the solve ended."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._tracing.pytrees import Node
from .status import Cause


class Curve(Node):
    """A method's form of y less its doses, as a real vector, against the offset from the start.

    Its leaves are finite even if the solve failed.
    """

    order: Array
    length: Array

    def values(self, offset: Array) -> Array:
        """y at a vector of points inside the interval, of shape (points, entries)."""
        raise NotImplementedError

    def derivative(self, offset: Array, order: Array, deepest: int) -> Array:
        """D^order y, likewise: for the order 1, and for any from -`deepest` to the problem's."""
        raise NotImplementedError

    def highest_derivative(self) -> Array:
        """The order up to which `derivative` has a meaning, beside 1. It raises if none has."""
        return self.order

    def unknowns(self) -> Array:
        """The solution of the discrete equations."""
        raise NotImplementedError

    def landmarks(self) -> np.ndarray:
        """Offsets between which y is simple enough to draw with a few points."""
        return np.array([0.0, self.length])

    @property
    def capacity(self) -> int:
        """For how many cells it keeps arrays, if that may be more than it uses; else 0."""
        return 0

    def resized(self, cells: int) -> "Curve":
        """The same curve, or batch of them, in NumPy's arrays with room for this many cells."""
        return self


class Outcome(NamedTuple):
    """How a solve ended. Positions are offsets from the start."""

    status: Any
    residual: Any
    error: Any
    cells: Any
    reliable_until: Any
    stopped_at: Any = -1.0
    cause: Any = Cause.NONE
