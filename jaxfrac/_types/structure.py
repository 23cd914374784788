"""The form of y: a number, an array or a pytree, real or complex. Methods see one real vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTreeDef

from .._tracing.pytrees import structure_of
from .._tracing.values import array_module
from .inputs import Numbers, as_numbers, as_real

State: TypeAlias = Numbers | Mapping[str, "State"] | Sequence["State"] | Any
"""A value of y: a number, an array, a list of numbers, or a pytree of arrays such as a dict."""

_LEAF = structure_of(0)
MIN_FIELD_AXIS = 8


def _is_array(node: Any) -> bool:
    """Whether this is a list or tuple of numbers, perhaps nested. One of arrays is a pytree."""
    return type(node) in (list, tuple) and all(_is_array(item) or _is_scalar(item) for item in node)


def _is_scalar(node: Any) -> bool:
    return structure_of(node) == _LEAF and np.ndim(node) == 0


def as_state(name: str, value: object, read: Callable[[str, object], Array] = as_numbers) -> Any:
    """An array or a pytree of arrays, with each leaf of `value` converted by `read`."""
    if isinstance(value, Mapping):
        value = dict(value) if structure_of(value) == _LEAF else value

    def is_leaf(node: object) -> bool:
        return node is None or _is_array(node)

    return jax.tree.map(lambda leaf: read(name, leaf), value, is_leaf=is_leaf)


def as_real_state(name: str, value: object) -> Any:
    """`as_state`, for an argument that must not be complex."""
    return as_state(name, value, as_real)


def describe(state: Any) -> str:
    """A state's form, for messages: 'shape (3,)', or "the structure {'u': (3,), 'v': ()}"."""
    if structure_of(state) == _LEAF:
        return f"shape {np.shape(state)}"
    return f"the structure {jax.tree.map(np.shape, state)}"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The map between y and the real vector.

    A component is one number of y, real or complex. An entry is one number of the vector. The
    leaves follow each other there, and a complex component takes two adjacent entries.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: bool = False

    @classmethod
    def shared_by(cls, states: list[State]) -> "Structure | None":
        """The one structure that all the states fit, if there is one. A number fits any."""
        trees = {structure_of(state) for state in states} - {_LEAF} or {_LEAF}
        tree = trees.pop()
        alike = [jax.tree.leaves(state) for state in states if structure_of(state) == tree]
        shapes = [max(map(np.shape, column), key=_extent) for column in zip(*alike, strict=True)]
        structure = cls(tree, tuple(shapes))
        fits = not trees and all(map(structure.fits, states)) and structure.components > 0
        return structure if fits else None

    @property
    def components(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        """The length of the real vector."""
        return self.components * (1 + self.is_complex)

    @property
    def is_vector(self) -> bool:
        return self.tree == _LEAF and len(self.shapes[0]) == 1

    def __str__(self) -> str:
        return describe(self.tree.unflatten([np.broadcast_to(0, shape) for shape in self.shapes]))

    def fits(self, state: State) -> bool:
        """Whether this is one number, or has y's structure with leaves that broadcast to y's."""
        if structure_of(state) != self.tree:
            return _is_scalar(state)
        pairs = zip(map(np.shape, jax.tree.leaves(state)), self.shapes, strict=True)
        return all(_broadcasts(shape, full) for shape, full in pairs)

    def check_fits(self, subject: str, state: State, cure: str) -> None:
        """Raise unless the state `fits`. `subject` opens the message, as in 'reset returns'."""
        if not self.fits(state):
            raise ValueError(f"{subject} {describe(state)}, but y has {self}. {cure}")

    def matches(self, state: State) -> bool:
        """Whether this has exactly y's structure and shapes."""
        leaves, tree = jax.tree.flatten(state)
        return tree == self.tree and tuple(map(np.shape, leaves)) == self.shapes

    def spread(self, state: State) -> Array:
        """A vector with one number for each component, from a state that `fits`."""
        xp = array_module(state)
        if _is_scalar(state):
            return xp.broadcast_to(state, (self.components,))
        pairs = zip(jax.tree.leaves(state), self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(leaf, shape).reshape(-1) for leaf, shape in pairs])

    def per_entry(self, state: Any) -> Array:
        """A real property of the components, such as the order, for each entry of the vector.

        One number gives a vector of length 1, which broadcasts.
        """
        if _is_scalar(state):
            return state.reshape(1)
        return array_module(state).repeat(self.spread(state), 1 + self.is_complex)

    def as_real(self, components: Array) -> Array:
        """The real vector, from components along a last axis."""
        if not self.is_complex:
            return components
        parts = array_module(components).stack([components.real, components.imag], axis=-1)
        return parts.reshape(*components.shape[:-1], self.size)

    def flatten(self, state: State) -> Array:
        """The real vector of a state that `fits`."""
        return self.as_real(self.spread(state))

    def as_components(self, vector: Array) -> Array:
        """The inverse of `as_real`."""
        return jax.lax.complex(vector[..., 0::2], vector[..., 1::2]) if self.is_complex else vector

    def unflatten(self, vector: Array) -> Any:
        """y, from real vectors along a last axis. The other axes go in front."""
        vector = self.as_components(vector)
        edges = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        leaves = [
            vector[..., low:high].reshape(vector.shape[:-1] + shape)
            for (low, high), shape in zip(edges, self.shapes, strict=True)
        ]
        return self.tree.unflatten(leaves)

    def field_maxima(self, sizes: Array) -> Array:
        """For each entry along a last axis, the largest of the sizes in its field.

        A field is one array of y. A short axis tells fields apart, as it may hold several species.
        """
        batch, width = sizes.shape[:-1], 1 + self.is_complex
        edges = list(itertools.accumulate(width * math.prod(shape) for shape in self.shapes))
        maxima = []
        for shape, part in zip(self.shapes, jnp.split(sizes, edges[:-1], axis=-1), strict=True):
            field = part.reshape(*batch, *shape, width)
            axes = [len(batch) + k for k, length in enumerate(shape) if length >= MIN_FIELD_AXIS]
            most = jnp.broadcast_to(field.max([*axes, -1], keepdims=True), field.shape)
            maxima.append(most.reshape(part.shape))
        return jnp.concatenate(maxima, axis=-1)

    def labels(self) -> list[str]:
        """The name of each component, such as 'y[0]' or 'u[2, 1]'."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
        names = [name if name[:1].isalpha() else f"y[{name}]" if name else "y" for name in names]
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def pooled(sizes: Array, is_complex: bool) -> Array:
    """Sizes of entries along a last axis, where both parts of a complex number take the larger."""
    if not is_complex:
        return sizes
    return jnp.repeat(sizes.reshape(*sizes.shape[:-1], -1, 2).max(axis=-1), 2, axis=-1)


def _extent(shape: tuple[int, ...]) -> tuple[int, int]:
    return len(shape), math.prod(shape)


def _broadcasts(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    """Stricter than NumPy: no axis is added but to a scalar, and a vector's length must match."""
    if len(shape) != len(full) or len(full) == 1:
        return shape in ((), full)
    return all(length in (1, whole) for length, whole in zip(shape, full, strict=True))
