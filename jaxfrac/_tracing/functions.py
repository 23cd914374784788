"""A user's callable as a pytree, so that a problem that holds one can pass through `jit`."""

import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import GetAttrKey, PyTreeDef

from .pytrees import Layout, Node, Same

# Attributes are followed only this deep: an object may refer to anything, even a whole figure.
_MAX_DEPTH = 8


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)


def _contents(value: object, seen: set[int], depth: int = 0) -> Hashable:
    """A key for what an object holds now. As in `jit` itself, a function's globals are ignored.

    `seen` holds the ids of the objects already visited, so that a cycle ends.
    """
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, hashlib.sha1(value.tobytes()).digest()
    parts = _parts(value)
    if parts is None or depth == _MAX_DEPTH:
        return Same(value)
    if id(value) in seen:
        return None
    seen.add(id(value))
    return Same(type(value)), *((Same(key), _contents(one, seen, depth + 1)) for key, one in parts)


def _all_contents(others: tuple[Same | None, ...]) -> Hashable:
    return tuple(_contents(other.value, set()) for other in others if other)


def _parts(value: object) -> list[tuple[object, object]] | None:
    """The named parts of a container or an instance; None for what is compared whole."""
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(enumerate(value))
    if isinstance(value, types.MethodType):
        return [("function", value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        return [("function", value.func), ("args", value.args), ("keywords", value.keywords)]
    library = type(value).__module__.partition(".")[0]
    if isinstance(value, type) or library in ("builtins", "jax", "jaxlib", "logging"):
        return None
    members = (member for kind in type(value).__mro__ for member in vars(kind).items())
    slots = [name for name, member in members if isinstance(member, types.MemberDescriptorType)]
    fields = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return list((fields | getattr(value, "__dict__", {})).items()) or None


class CallableNode(Node):
    """A callable whose arrays are leaves. The rest, such as a network's activations, is static."""

    arrays: list[object]
    others: tuple[Same | None, ...]
    structure: PyTreeDef

    _static = ("others", "structure", "contents")

    def __init__(self, fn: Callable[..., Any]) -> None:
        leaves, structure = jax.tree.flatten(fn)
        others = tuple(None if _is_numeric(leaf) else Same(leaf) for leaf in leaves)
        self._set(arrays=list(filter(_is_numeric, leaves)), others=others, structure=structure)

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, object]], Layout]:
        """An object's fields may have changed since `jit` last saw it, so they are in the key."""
        return Node._flatten(self._replace(contents=_all_contents(self.others)))

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if other is None else other.value for other in self.others]
        return self.structure.unflatten(leaves)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __repr__(self) -> str:
        fn = self.__wrapped__
        return f"<function {getattr(fn, '__name__', type(fn).__name__)}>"


class StaticParts(NamedTuple):
    """A pytree without its arrays. It is hashable."""

    structure: PyTreeDef
    others: tuple[Same | None, ...]  # None stands for an array.
    contents: Hashable  # The fields of those objects, which may change between two calls.

    def join(self, arrays: list[Any]) -> Any:
        """The pytree again."""
        rest = iter(arrays)
        return self.structure.unflatten(
            next(rest) if one is None else one.value for one in self.others
        )


def split_arrays(tree: object) -> tuple[list[Any], StaticParts]:
    """A pytree's numbers as arrays, and all else. A Python number's type is then not weak."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [
        np.asarray(leaf) if isinstance(leaf, int | float | complex) else leaf for leaf in leaves
    ]
    others = tuple(None if _is_numeric(leaf) else Same(leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, StaticParts(structure, others, _all_contents(others))


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` as a pytree of numbers. One that already is, such as a `Solution`, is not wrapped."""
    is_numeric = all(_is_numeric(leaf) or isinstance(leaf, int) for leaf in jax.tree.leaves(fn))
    return fn if is_numeric else CallableNode(fn)
