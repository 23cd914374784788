"""A typical change δθ in a posed problem's numbers, along which a solve resolves a sensitivity."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._kernels.powers import largest, nonzero, uneven
from ..._tracing.pytrees import structure_of
from ..._tracing.values import Tree

Change = dict[int, Array]
"""δθ, by the index of each leaf of the posed problem that changes. It may be empty."""


def leaf_numbers(posed: Tree) -> Tree:
    """The problem with each leaf replaced by its index, to tell which leaves a part of it holds."""
    structure = structure_of(posed)
    return structure.unflatten(range(structure.num_leaves))


def sized_change(posed: PyTree, varied: tuple[int, ...], *parts: object) -> Change:
    """A change of about its own size in each `varied` leaf of the `parts`.

    The `parts` are taken from `leaf_numbers(posed)`. An element that is 0 takes the size of the
    largest in its leaf, or else 1.
    """
    leaves = jax.tree.leaves(posed)
    signs = uneven(len(leaves))

    def change(k: int) -> Array:
        sizes = jnp.abs(leaves[k])
        typical = jnp.where(sizes > 0, sizes, nonzero(largest(sizes)))
        return (signs[k] * uneven(*sizes.shape) * typical).astype(leaves[k].dtype)

    return {k: change(k) for k in sorted(set(jax.tree.leaves(parts)) & set(varied))}
