"""A problem's conditions as arrays, with one row for each scalar condition.

Unless a weight is a matrix, no condition joins two components. Each component is then a block of
its own, so that a field of 10,000 points never needs a matrix of 10,000 rows.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._kernels.shapes import PerOrder, Scalar
from .._tracing.values import array_module
from .problems import Problem
from .structure import State, Structure


class Functional(NamedTuple):
    """A boundary functional that a condition weighs: D^order y at the end or at an inner point."""

    x: Scalar | None  # None for the end
    order: Scalar | np.float64


def functionals(problem: Problem) -> list[Functional]:
    """All boundary functionals: y, y′, ... at the end, then the inner points of each condition."""
    at_end = max(len(one.right) for one in problem.conditions)
    inner = [Functional(x, order) for one in problem.conditions for x, order, _ in one.inner]
    return [Functional(None, np.float64(k)) for k in range(at_end)] + inner


def depth(problem: Problem) -> int:
    """How many of y, y′, ... at the start may be unknowns, or have a weight in a condition."""
    lengths = (len(weights) for one in problem.conditions for weights in (one.left, one.right))
    return max(len(problem.conditions), *lengths)


class Rows(NamedTuple):
    """The equations Σ left·y⁽ᵏ⁾(start) + Σ far·functionals = values, in each block.

    `left` and `far` hold the weights at the start, and those on the boundary functionals. `width`
    is the number of entries of y in a block: 1, or all of them if a weight is a matrix.
    """

    left: Float[Array, "blocks rows depth width"]
    far: Float[Array, "blocks rows functionals width"]
    values: Float[Array, "blocks rows"]

    @classmethod
    def of(cls, problem: Problem, structure: Structure) -> "Rows":
        conditions, size = problem.conditions, structure.size
        is_coupled = structure.is_vector and any(
            np.ndim(weight) == 2 for one in conditions for weight in one._weights()
        )
        blocks, width = (1, size) if is_coupled else (size, 1)

        def as_blocks(weight: Any) -> Float[Array, "blocks width width"]:
            xp = array_module(weight)
            if is_coupled and np.ndim(weight) == 2:
                # A real matrix acts on the real and the imaginary parts alike.
                return xp.kron(weight, np.eye(1 + structure.is_complex))[None]
            diagonal = xp.broadcast_to(structure.per_entry(weight), (size,))
            return diagonal.reshape(blocks, width, 1) * np.eye(width)

        def weight_table(weights: list[dict[int, State]], columns: int) -> Array:
            """`left` or `far`, from a dict for each condition of its weights by their column."""
            if not columns:
                return array_module().zeros((blocks, len(weights) * width, 0, width))
            xp, zero = array_module(weights), np.zeros(())
            table = [[as_blocks(row.get(k, zero)) for k in range(columns)] for row in weights]
            return xp.concatenate([xp.stack(row, axis=2) for row in table], axis=1)

        far, column = [], max(len(one.right) for one in conditions)
        for one in conditions:
            inner = enumerate((weight for _, _, weight in one.inner), column)
            far.append(dict(enumerate(one.right)) | dict(inner))
            column += len(one.inner)
        left = weight_table([dict(enumerate(one.left)) for one in conditions], depth(problem))
        values = [structure.flatten(one.value).reshape(blocks, width) for one in conditions]
        all_values = array_module(values).concatenate(values, axis=1)
        return cls(left, weight_table(far, column), all_values)

    def in_blocks(self, per_entry: PerOrder) -> Float[Array, "blocks 1 width"]:
        """A property of y's entries, such as the order, arranged by block."""
        blocks, _, _, width = self.left.shape
        entries = array_module(per_entry).broadcast_to(per_entry, (blocks * width,))
        return entries.reshape(blocks, 1, width)

    def unknowns(self, order: PerOrder) -> Bool[Array, "blocks depth width"]:
        """Whether y⁽ᵏ⁾(start) is an unknown of the problem, which it is for k < order."""
        return self.in_blocks(order) > np.arange(self.left.shape[2])[:, None]

    def binding(self, order: PerOrder) -> Bool[Array, "blocks rows"]:
        """Whether each row constrains y.

        A row that sets an unneeded derivative to 0 does not. In a system, nor does 0 = 0, which is
        what a condition says of the components that it leaves out.
        """
        weighted = self.left != 0
        count, is_system = weighted.sum(axis=(2, 3)), weighted[:, 0, 0].size > 1
        is_single = count <= 1 if is_system else count == 1
        weighs_unknown = (weighted & self.unknowns(order)[:, None]).any(axis=(2, 3))
        return ~is_single | weighs_unknown | (self.far != 0).any(axis=(2, 3)) | (self.values != 0)
