"""The user's preconditioner, as the inverse of M - J·weight at one node.

A preconditioner that takes the mass for 1, as `Grid`'s does, ignores that a constraint has none.
Its result there is too small by a factor of about the weight, which may be 1e-20. So a probe finds
the constraints that it misses. Those get the preconditioner at a weight of 1, scaled to invert the
probe.

If such a preconditioner meets a mass above 1, its result is too large. Forward substitution would
magnify that excess at every node, so a second probe finds it, and it is divided out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ...._kernels.powers import uneven
from ...._kernels.shapes import PerEntry, PerOrder
from ...._tracing.implicit import finite
from ...._tracing.pytrees import take
from ...posing.equation import Equation
from ...posing.preconditioner import Resolvent
from .jacobians import MatrixFree

# A preconditioner covers a constraint if it inverts the probe to within this factor.
_MAX_GAIN = 10


class UserInverse(NamedTuple):
    """An approximate `Inverse`, which converts between the posed units and the user's."""

    resolvent: Resolvent
    rows: PerEntry  # from the posed f to the user's rhs
    weight: PerOrder
    missed: PerEntry | None  # from `missed_constraints`

    @classmethod
    def of(
        cls, equation: Equation, weight: PerOrder, missed: PerEntry | None, excess: ArrayLike = 1.0
    ) -> "UserInverse":
        assert equation.preconditioner
        # At the start only the constraints are solved, and then the other entries have no weight.
        weight = jnp.where(weight > 0, weight, jnp.finfo(weight.dtype).eps ** 0.5)
        given, is_algebraic = weight * equation.factor, equation.mass.is_algebraic
        given = given if is_algebraic is None else jnp.where(is_algebraic, 0.0, given)
        rows = 1 / (excess * equation.mass.scaled(equation.factor))
        return cls(Resolvent(equation.preconditioner, given), rows, weight, missed)

    @property
    def at_unit_weight(self) -> Resolvent:
        return self.resolvent._replace(weight=jnp.ones_like(self.weight))

    def solve(self, b: PerEntry) -> PerEntry:
        if self.missed is None:
            return self.resolvent.solve(self.rows * b) / self.weight
        is_usual, usual = self.missed == 0, self._replace(missed=None).solve
        return jnp.where(is_usual, usual(is_usual * b), self.at_unit_weight.solve(self.missed * b))

    def solve_transposed(self, b: PerEntry) -> PerEntry:
        if self.missed is None:
            return self.rows * self.resolvent.solve_transposed(b / self.weight)
        is_usual, usual = self.missed == 0, self._replace(missed=None).solve_transposed
        others = self.missed * self.at_unit_weight.solve_transposed(~is_usual * b)
        return jnp.where(is_usual, usual(is_usual * b), others)


def excess_gain(jacobian: MatrixFree, weight: PerOrder, sizes: PerEntry) -> PerEntry:
    """The factor by which the preconditioner overstates M⁻¹ at a tiny weight; at least 1."""
    equation = jacobian.equation
    if equation.preconditioner is None:
        return jnp.ones_like(sizes)
    weight, probe = jnp.minimum(weight, jnp.finfo(weight.dtype).eps), sizes * uneven(len(sizes))
    found = UserInverse.of(equation, weight, None).solve(jacobian.mass.times_at(probe))
    gain = equation.traits.field_maxima(finite(jnp.abs(found / probe)))
    flags = jacobian.mass.is_algebraic
    return jnp.maximum(gain if flags is None else jnp.where(flags, 1.0, gain), 1)


def missed_constraints(jacobian: MatrixFree, weight: PerOrder, sizes: PerEntry) -> PerEntry | None:
    """The scale for each constraint that the preconditioner misses, and else 0.

    The probe has a tiny weight. At a larger one, the fast modes of an elliptic constraint would be
    inverted well, and would hide that the slow modes are not.
    """
    equation, flags = jacobian.equation, jacobian.mass.is_algebraic
    if flags is None or equation.preconditioner is None:
        return None
    weight = jnp.minimum(weight, jnp.finfo(weight.dtype).eps)
    rhs = functools.partial(equation.rhs_at, take(jacobian.points, -1))
    inverse, scales = UserInverse.of(equation, weight, None), sizes * uneven(len(sizes))

    def over_probe(v: PerEntry) -> PerEntry:
        return flags * finite(jax.jvp(rhs, (jacobian.u[..., -1],), (v[None],))[1]) / scales

    probe = flags * scales
    candidates = weight * inverse.solve(probe), flags * inverse.at_unit_weight.solve(probe)
    ratios = jax.vmap(over_probe)(jnp.stack(candidates))
    diagonal, (gain, most) = ratios[1], equation.traits.field_maxima(jnp.abs(ratios))
    is_missed = flags & ((gain < 1 / _MAX_GAIN) | (gain > _MAX_GAIN))
    # If the product is not nearly diagonal, then this ratio is noisy, and may be near 0.
    diagonal = jnp.copysign(jnp.maximum(jnp.abs(diagonal), most / _MAX_GAIN), diagonal)
    return jnp.where(is_missed, finite(-1 / diagonal), 0.0)
