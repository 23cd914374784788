"""Keeping down the number of kernels in one step of a user's loop.

On a CPU each array of a loop's state costs a kernel and a copy in every turn, and each argument of
a jitted call costs microseconds. A loop of more than eight kernels also runs on a slower scheduler.
All that far exceeds the arithmetic of a small system's step.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .values import working_dtype

_MAX_FUSED_SUM = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """Where each leaf of a tree lies in the vector. Integers must be small enough to be exact.

    XLA computes a concatenation of up to eight arrays, and those arrays too, in one kernel.
    """

    structure: PyTreeDef
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in leaves))

    def pack(self, tree: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(one).astype(working_dtype()) for one in leaves])

    def unpack(self, vector: Array) -> Any:
        """The tree, from vectors along a last axis. The other axes go in front."""
        ends = itertools.accumulate((math.prod(one.shape) for one in self.leaves), initial=0)
        return self.structure.unflatten(
            vector[..., low:high].reshape(vector.shape[:-1] + one.shape).astype(one.dtype)
            for (low, high), one in zip(itertools.pairwise(ends), self.leaves, strict=True)
        )


def fused_sum(column: Array) -> Array:
    """The sum over the second-last axis, in pieces that XLA adds within a neighbouring kernel.

    A longer sum takes three kernels of its own.
    """
    starts = range(0, column.shape[-2], _MAX_FUSED_SUM)
    sums = (column[..., k : k + _MAX_FUSED_SUM, :].sum(axis=-2) for k in starts)
    return functools.reduce(jnp.add, sums)
