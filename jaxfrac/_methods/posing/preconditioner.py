"""The user's preconditioner, as a function of the real vector.

With W the diagonal matrix of the weights, and M the user's own `mass`, `preconditioner(weight, r)`
approximates (M - W·J)⁻¹·r. The methods take it in the form

    (W⁻¹·M - J)⁻¹·r = preconditioner(weight, W·r),

in which the weight of an algebraic entry, whose row of M is 0, does not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._kernels.powers import nonzero
from ..._kernels.shapes import PerEntry, PerOrder
from ..._tracing.calls import callback_call
from ..._tracing.programs import Program
from ..._tracing.pytrees import structure_of
from ..._tracing.values import frozen, working_dtype
from ..._types.functions import call, trace
from ..._types.matrices import as_linear_image
from ..._types.structure import State, Structure

MAX_DENSE_ENTRIES = 1_024  # A larger system is solved with no matrix, unless it has a bandwidth.


class Resolvent(NamedTuple):
    """An approximate `Inverse` of W⁻¹·M - J, in the user's units."""

    function: Program
    weight: PerOrder  # It is 0 for an algebraic entry.

    def solve(self, r: PerEntry) -> PerEntry:
        return self.function(self.weight, r)

    def solve_transposed(self, r: PerEntry) -> PerEntry:
        # JAX cannot transpose these. Any preconditioner is allowed, so it stands for its transpose.
        if self.function.uses(callback_call, "while"):
            return self.solve(r)
        return jax.vjp(self.solve, r)[1](r)[0]


def trace_preconditioner(
    fn: Callable[..., State], order: State, structure: Structure, orders: int, beside: PyTree
) -> Program:
    """The function of a `Resolvent`, whose weight has this length. It has no derivatives."""

    def flat(weights: PerOrder, r: PerEntry) -> PerEntry:
        weight = _in_form_of(order, weights, structure)
        rows = structure.unflatten(structure.per_entry(weight) * r)
        value = call("preconditioner(weight, r)", fn, weight, rows)
        return as_linear_image("preconditioner", value, structure)

    examples = (np.zeros(size, working_dtype()) for size in (orders, structure.size))
    return frozen(trace("preconditioner", flat, *examples, beside=beside))


def _in_form_of(order: State, weights: PerOrder, structure: Structure) -> State:
    """One positive weight for each number in `order`: the largest of the entries that share it."""

    def shared(shape: tuple[int, ...], field: Array) -> Array:
        axes = [k for k in range(field.ndim) if not shape or shape[k] == 1]
        return nonzero(field.max(axes).reshape(shape))

    if structure_of(order) != structure.tree or len(weights) == 1:
        return jax.tree.map(lambda leaf: jnp.full(np.shape(leaf), shared((), weights)), order)
    fields = structure.unflatten(weights)
    return jax.tree.map(lambda leaf, field: shared(np.shape(leaf), field.real), order, fields)
