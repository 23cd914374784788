"""The mass matrix M of the posed equation M·z = f.

The user's equation is mass·D^γ y = rhs. With F the diagonal matrix of unit^γ, the posed z is F·D^γ
y. Each row is also scaled, by a diagonal R, so that the units of `mass` do not matter. So

    M = R·F·mass·F⁻¹,    f = R·F·rhs.

Where a diagonal mass is 0, the row is a constraint 0 = f, and that entry of y is algebraic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._kernels.banded import bands_of
from ..._kernels.shapes import AtNodes, PerEntry, PerOrder
from ..._tracing.programs import Program
from ..._tracing.values import array_module, working_dtype
from ..._types.functions import call, trace
from ..._types.matrices import as_linear_image
from ..._types.options import may_be_algebraic
from ..._types.problems import Problem
from ..._types.structure import Structure
from .harmless import or_else


class Mass(NamedTuple):
    """M. Each residual and Newton matrix takes it from here. By default it is the identity."""

    function: Program | None = None  # v -> mass·v
    factor: PerOrder | None = None  # F
    is_algebraic: Bool[Array, " orders"] | None = None  # None if no entry can be
    rows: PerEntry | None = None  # R, which the method chooses

    def scaled(self, f: PerEntry) -> PerEntry:
        """R·f."""
        return f if self.rows is None else self.rows * f

    def times_at(self, z: PerEntry) -> PerEntry:
        """M·z, at one point."""
        if self.function is None or self.factor is None:
            return z
        return self.scaled(self.factor * self.function(z / self.factor))

    def times(self, z: AtNodes) -> AtNodes:
        if self.function is None:
            return z
        return jax.vmap(self.times)(z) if z.ndim > 2 else jax.vmap(self.times_at, 1, 1)(z)

    def matrix(self, entries: int) -> Float[Array, "entries entries"]:
        return self.times(np.eye(entries))  # type: ignore[arg-type]

    def bands(self, count: int, entries: int) -> Float[Array, "bands #entries"]:
        """M as `count` diagonals, with the main one in the middle."""
        if self.function is None:
            return np.eye(count)[count // 2][:, None]
        return bands_of(self.times_at, entries, count // 2)


def pose_mass(problem: Problem, structure: Structure, factor: PerOrder) -> Mass:
    if (mass := problem.mass) is None:
        return Mass()
    is_algebraic = None
    if callable(mass):

        def times(v: PerEntry) -> PerEntry:
            value = call("mass(y)", mass, structure.unflatten(v))
            return as_linear_image("mass", value, structure)

    else:
        numbers = jax.tree.map(lambda one: or_else(array_module(one).isfinite(one), one, 1.0), mass)
        diagonal = structure.per_entry(numbers)[:: 1 + structure.is_complex]
        # A zero changes the kind of equation, so y has no derivative in it.
        diagonal = or_else(diagonal != 0, diagonal, 0.0)
        if may_be_algebraic(problem):
            is_algebraic = structure.per_entry(numbers) == 0

        def times(v: PerEntry) -> PerEntry:
            return structure.as_real(diagonal * structure.as_components(v))

    v = np.zeros(structure.size, working_dtype())
    function = trace("mass", lambda v: jnp.asarray(times(v), v.dtype), v, beside=problem._beside)
    return Mass(function, factor, is_algebraic)
