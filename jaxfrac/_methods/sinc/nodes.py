"""The change of variable, and the sets of nodes that a solve goes through.

With t = log(x/w), the nodes lie at the whole values of

    s = uniform·x + near·asinh(t/τ) + far·t + shift.

The first term resolves the data. The second resolves boundary layers, which are about 1 wide in t
however thin they are in x. The third covers the rest of the way to each end, where y is a sum of
powers of x or w. The nodes are NumPy constants. They keep w apart from x, which rounds to 1.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._kernels.quadrature import tabulated
from ..._kernels.shapes import AtPoints
from ..._tracing.values import array_module
from ..method import by_precision

# Beyond each end of the nodes lie this many ghost nodes, where v keeps its last value.
GHOSTS = 32
_TAU = 8.0


class Position(NamedTuple):
    """Points of (0, 1), as logarithms, which neither underflow nor round to an end."""

    log_x: AtPoints
    log_w: AtPoints

    @classmethod
    def of(cls, t: ArrayLike) -> "Position":
        xp = array_module(t)
        return cls(-xp.logaddexp(0, xp.negative(t)), -xp.logaddexp(0, t))

    @property
    def t(self) -> AtPoints:
        return self.log_x - self.log_w

    @property
    def x(self) -> AtPoints:
        return array_module(self).exp(self.log_x)

    @property
    def w(self) -> AtPoints:
        return array_module(self).exp(self.log_w)

    def part(self, index: slice | np.ndarray) -> "Position":
        return Position(self.log_x[index], self.log_w[index])


class Transformation(NamedTuple):
    """The coefficients of s(x). The first node has s = 0."""

    uniform: float | Array
    near: float | Array
    far: float | Array
    shift: float | Array = 0.0

    def s(self, at: Position) -> AtPoints:
        layers = array_module(at).arcsinh(at.t / _TAU)
        return self.uniform * at.x + self.near * layers + self.far * at.t + self.shift

    def density(self, at: Position) -> AtPoints:
        """ds/dt."""
        return self.uniform * at.x * at.w + self.near / (_TAU**2 + at.t**2) ** 0.5 + self.far


class Level(NamedTuple):
    """One set of nodes."""

    size: int
    transformation: Transformation

    @classmethod
    def between(cls, first: float, last: float, transformation: Transformation) -> "Level":
        """The nodes from t = `first` to about t = `last`."""
        low, high = map(float, transformation.s(Position.of(np.array([first, last]))))
        return cls(round(high - low) + 1, transformation._replace(shift=-low))

    def nodes(self) -> Position:
        return self.with_ghosts().part(slice(GHOSTS, -GHOSTS))

    def with_ghosts(self) -> Position:
        return self.oversampled(2).part(slice(1, None, 2))

    def oversampled(self, factor: int) -> Position:
        """`factor` points for each node and ghost node, from half a step before the first."""
        return Position.of(_solve_for_t(self, factor))


def levels() -> tuple[Level, ...]:
    """The sets of nodes for the working precision, from the coarsest to the finest.

    Each passes the last float before x = 1. Floats come far nearer to x = 0, and so do the finer
    levels, which a small exponent a needs. They stop where the square of 1/x is still finite.
    """
    if by_precision(True, False):
        return (
            Level.between(-44, 44, Transformation(uniform=24, near=20, far=1.1)),
            Level.between(-120, 56, Transformation(uniform=100, near=48, far=1.2)),
            Level.between(-260, 64, Transformation(uniform=800, near=80, far=1.4)),
        )
    return (
        Level.between(-22, 22, Transformation(uniform=16, near=10, far=0.7)),
        Level.between(-40, 24, Transformation(uniform=80, near=20, far=0.8)),
        Level.between(-42, 26, Transformation(uniform=400, near=32, far=0.9)),
    )


def nearest_covered() -> float:
    """The least x down to which the error must meet the tolerance. The finest level passes it."""
    return by_precision(1e-100, 1e-12)


@tabulated
def _solve_for_t(level: Level, factor: int) -> np.ndarray:
    """t at the points of `Level.oversampled`, by Newton's method from an interpolated table.

    The rounding of s would jitter the nodes, which costs two digits at order 2. So the last step
    is in extended precision, where the processor has it.
    """
    s = np.arange(factor * (level.size + 2 * GHOSTS)) / factor - GHOSTS - 0.5
    transformation, table = level.transformation, np.sinh(np.linspace(-7, 7, 2001))
    t = np.interp(s, transformation.s(Position.of(table)), table)
    for dtype in (float, float, np.longdouble):
        at = Position.of(t.astype(dtype))
        t = np.asarray(at.t - (transformation.s(at) - s) / transformation.density(at))
    return t.astype(float)
