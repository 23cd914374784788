"""Several named arrays, laid end to end as one real vector."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ..._tracing.values import array_module
from .columns import ONLY

Key = TypeVar("Key")
ByExperiment = dict[Hashable, Array]


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """The name of one entry of an array, such as 'rate[0]'. A scalar keeps its name."""
    return name + (str(list(index)) if index else "")


def split_vector(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Cut the last axis into arrays of these shapes."""
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = zip(edges, shapes, strict=True)
    return [vector[..., a:b].reshape(vector.shape[:-1] + shape) for (a, b), shape in parts]


class Experiment(NamedTuple):
    """The name, the shape and the type of one array of y."""

    name: Hashable
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def real_shape(self) -> tuple[int, ...]:
        """The shape, with the two parts of a complex number along one more axis."""
        return self.shape + (2,) * self.is_complex

    def flatten(self, values: Array) -> Array:
        xp = array_module(values)
        values = xp.broadcast_to(values, self.shape)
        return xp.ravel(xp.stack([values.real, values.imag], -1) if self.is_complex else values)


class Form(NamedTuple):
    """Where each experiment's observations lie in the vector."""

    experiments: tuple[Experiment, ...]

    @classmethod
    def of(cls, arrays: Mapping[Hashable, Array]) -> "Form":
        return cls(tuple(Experiment(key, y.shape, np.iscomplexobj(y)) for key, y in arrays.items()))

    def flatten(self, arrays: Mapping[Hashable, Array]) -> Array:
        parts = [one.flatten(arrays[one.name]) for one in self.experiments]
        return array_module(parts).concatenate(parts)

    def by_name(self, vector: Array) -> ByExperiment:
        """The inverse of `flatten`, along the last axis."""
        parts = split_vector(vector, [one.real_shape for one in self.experiments])
        return {
            one.name: part[..., 0] + 1j * part[..., 1] if one.is_complex else part
            for one, part in zip(self.experiments, parts, strict=True)
        }


def on_device(arrays: Mapping[Key, Array]) -> dict[Key, Array]:
    """The values as JAX's arrays. `device_put` of the whole dict would sort its keys."""
    return {key: jax.device_put(one) for key, one in arrays.items()}


def as_y(arrays: ByExperiment) -> Array | ByExperiment:
    """The arrays as the user gives y: a dict of experiments, or the only one."""
    return jax.device_put(arrays[ONLY]) if ONLY in arrays else on_device(arrays)
