"""Working inside `shard_map`, where an array's type names the axes across which it varies.

A loop's state, and the results of a `cond`'s branches, must agree in that type too. Outside
`shard_map`, nothing here adds an operation to a trace.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .values import Tree


def any_device(value: Array) -> Array:
    """Inside `shard_map`, the largest count or flag of any device.

    The gradient in a number that the devices share is a sum over them, so all must take each step.
    """
    axes = tuple(varying_axes(value))
    return lax.pmax(value.astype(jnp.int32), axes).astype(value.dtype) if axes else value


def varying_axes(array: Array) -> frozenset[str]:
    """The axes of a `shard_map` across which an array is typed as varying."""
    kind = jax.typeof(array)
    # JAX 0.8 has the attribute `vma`, which is gone by 0.10.
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def is_sharded() -> bool:
    """Whether this runs inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_alike(tree: Tree, *others: PyTree) -> Tree:
    """Inside `shard_map`, type each leaf as varying across devices if any one of them is.

    The leaves of `others` count too. The values do not change. A loop that starts from a constant
    needs this, since its state must keep one type.
    """
    if not is_sharded():
        return tree
    # An operation's result varies wherever an operand does, so `true` collects every leaf's axes.
    true = jnp.ones((), bool)
    for leaf in jax.tree.leaves((tree, others)):
        if not jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.extended):
            true &= jnp.ones_like(leaf, bool, shape=())

    def vary(leaf: Array) -> Array:
        if not jnp.size(leaf):  # On an empty array, `where` returns an unvarying constant.
            return jnp.broadcast_to(true.astype(leaf.dtype), leaf.shape)
        return jnp.where(true, leaf, leaf)

    return jax.tree.map(vary, tree)
