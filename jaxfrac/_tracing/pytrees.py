"""An immutable pytree whose constructor may check its arguments, and operations on trees."""

import functools
from collections.abc import Hashable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import GetAttrKey, PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .values import Tree, array_module, is_traced

Layout = tuple[tuple[str, ...], tuple[tuple[str, Hashable], ...]]
"""The names of a node's children, and its static attributes."""


class Node:
    """An immutable pytree, in which every attribute is a child unless `_static` names it.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips `__init__`.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    @property
    def _static(self) -> tuple[str, ...]:
        return ()

    def _set(self, **fields: PyTree) -> None:
        vars(self).update(fields)

    @classmethod
    def _of(cls, **fields: PyTree) -> Self:
        """An instance with these attributes, unchecked."""
        node = object.__new__(cls)
        node._set(**fields)
        return node

    def _replace(self, **fields: PyTree) -> Self:
        return self._of(**{**vars(self), **fields})

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, PyTree]], Layout]:
        fields, static = vars(self), self._static
        names = tuple(name for name in fields if name not in static)
        children = [(GetAttrKey(name), fields[name]) for name in names]
        return children, (names, tuple((name, fields[name]) for name in static))

    @classmethod
    def _unflatten(cls, layout: Layout, children: Iterable[PyTree]) -> Self:
        names, static = layout
        return cls._of(**dict(zip(names, children, strict=True)), **dict(static))

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self).__name__
        raise AttributeError(f"{kind} is immutable: build a new {kind} to change {name}.")


class Same:
    """An object as static data. It is compared by `==` if it is hashable, and else by identity."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        try:
            self._hash, self._by_value = hash(value), True
        except TypeError:
            self._hash, self._by_value = id(value), False

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Same) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or (self._by_value and (self.value == other.value) is True)


def structure_of(tree: PyTree) -> PyTreeDef:
    """`jax.tree.structure`, with a result type on which mypy allows methods."""
    return jax.tree.structure(tree)


def where(condition: ArrayLike, tree: Tree, other: PyTree = None) -> Tree:
    """`where` on each leaf; `other` is zero by default. NumPy's arrays stay NumPy's."""
    is_known = isinstance(condition, np.ndarray | np.bool_ | bool) and not is_traced((tree, other))
    xp = np if is_known else jnp
    other = jax.tree.map(xp.zeros_like, tree) if other is None else other
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), tree, other)


def take(tree: Tree, index: object) -> Tree:
    """`leaf[index]`, for each leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def row(array: Array | np.ndarray, index: Array, axis: int = 0) -> Array:
    """`array[index]` for index ≥ 0, without the arithmetic that wraps a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def store(arrays: Tree, slot: Array, values: Tree, is_wanted: Array | None = None) -> Tree:
    """The arrays, with `values` at entry `slot` of each. A slot past the end stores nothing.

    Given `is_wanted`, that decides instead, and the slot must exist. A batch can then share a slot.
    """

    # This compiles to a third of the code of a scatter, `array.at[slot].set(value)`.
    def put(array: Array, value: Array) -> Array:
        is_stored = slot < len(array) if is_wanted is None else is_wanted
        new = jnp.where(is_stored, value, row(array, slot))
        return lax.dynamic_update_index_in_dim(array, new, slot, 0, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)


def zeros_like(shapes: PyTree, leading: tuple[int, ...] = ()) -> PyTree:
    """Zeros like a tree of arrays or of their types, with `leading` axes in front."""
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)


def all_finite(tree: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    flags = [array_module(leaf).isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(lambda a, b: a & b, flags)
