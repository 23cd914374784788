"""What one member of a batch computes, and the same for its derivatives. See `members.py`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jaxtyping import PyTree

from .implicit import with_leaves
from .pytrees import structure_of
from .scans import Scan, scan_any, scan_forward, scan_reverse
from .sharding import vary_alike

Reversals = tuple[bool, ...]
"""Of the derivatives being taken of a function, innermost first: whether each is reverse."""

FlatResult = tuple[list[Array], Array | bool]
"""With whether they are final."""

FlatFunction = Callable[[Reversals, list[Array]], FlatResult]


class Work(NamedTuple):
    """What each member does with its argument."""

    general: Callable[[PyTree, Scan], PyTree]  # by way of the scan that it is given
    # The same result, less any trailing zeros, and whether it got there. A batch tries it first.
    shortcut: Callable[[PyTree], tuple[PyTree, Array]] | None = None
    is_uniform: bool = False  # All take much the same steps, so a CPU takes them in blocks.


def is_inexact(array: Array | ShapedArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def with_shape(kind: ShapedArray, shape: tuple[int, ...]) -> ShapedArray:
    """An array's type, with another shape."""
    sharding = kind.sharding.update(spec=jax.sharding.PartitionSpec())
    return kind.update(shape=shape, weak_type=False, sharding=sharding)


def _scan_for(reversals: Reversals) -> Scan:
    if not any(reversals):
        return scan_forward
    return scan_any if any(reversals[1:]) else scan_reverse


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MemberTask:
    general: FlatFunction
    shortcut: FlatFunction | None
    is_uniform: bool
    outputs: Sequence[ShapedArray]
    # For a tangent: the task that it derives from, and which of that task's inputs move.
    source: tuple["MemberTask", list[int]] | None = None

    @classmethod
    def of(cls, work: Work, argument: PyTree, outputs: Sequence[ShapedArray]) -> "MemberTask":
        structure = structure_of(argument)

        def general(reversals: Reversals, inputs: list[Array]) -> FlatResult:
            result = work.general(structure.unflatten(inputs), _scan_for(reversals))
            return vary_alike(jax.tree.leaves(result), inputs), True

        def shortcut(_: Reversals, inputs: list[Array]) -> FlatResult:
            assert work.shortcut
            result, is_final = work.shortcut(structure.unflatten(inputs))
            return jax.tree.leaves(result), is_final

        return cls(general, shortcut if work.shortcut else None, work.is_uniform, outputs)

    def run(self, inputs: list[Array]) -> list[Array]:
        return self.general((), inputs)[0]

    def _transformed(
        self, rule: Callable[..., FlatResult], outputs: Sequence[ShapedArray]
    ) -> "MemberTask":
        """`rule(fn, reversals, inputs)` stands in for each `fn`."""
        shortcut = functools.partial(rule, self.shortcut) if self.shortcut else None
        return MemberTask(functools.partial(rule, self.general), shortcut, self.is_uniform, outputs)

    def tangent(self, moving: list[int]) -> "MemberTask":
        """It takes the inputs, then the changes of those that move. Whole outputs have none."""

        def rule(fn: FlatFunction, reversals: Reversals, inputs: list[Array]) -> FlatResult:
            values, input_tangents = inputs[: -len(moving)], inputs[-len(moving) :]
            of_moved = functools.partial(_of_some, fn, (False, *reversals), values, moving)
            return jax.jvp(
                of_moved, ([values[k] for k in moving],), (input_tangents,), has_aux=True
            )[1:]

        task = self._transformed(rule, list(filter(is_inexact, self.outputs)))
        return dataclasses.replace(task, source=(self, moving))

    def reverse(
        self, wanted: list[int], with_cotangent: list[int], types: list[ShapedArray]
    ) -> "MemberTask":
        """From the inputs, then weights on some outputs, to those on the `wanted` inputs."""

        def rule(fn: FlatFunction, reversals: Reversals, inputs: list[Array]) -> FlatResult:
            values, cotangents = inputs[: -len(with_cotangent)], inputs[-len(with_cotangent) :]

            def of_moved(moved: list[Array]) -> FlatResult:
                outputs, is_final = _of_some(fn, (True, *reversals), values, wanted, moved)
                return [outputs[k] for k in with_cotangent], is_final

            outputs, pull_back, is_final = jax.vjp(
                of_moved, [values[k] for k in wanted], has_aux=True
            )
            cotangents = jax.tree.map(
                lambda w, one: w[tuple(map(slice, one.shape))], cotangents, outputs
            )
            return pull_back(cotangents)[0], is_final

        return self._transformed(rule, types)

    def vectorised(self, has_axis: list[bool], size: int) -> "MemberTask":
        """Over a first axis of some inputs, on which no step's length depends."""

        def rule(fn: FlatFunction, reversals: Reversals, inputs: list[Array]) -> FlatResult:
            axes = ([0 if has else None for has in has_axis],)
            return jax.vmap(functools.partial(fn, reversals), axes, (0, None))(inputs)

        outputs = [with_shape(one, (size, *one.shape)) for one in self.outputs]
        return self._transformed(rule, outputs)


def _of_some(
    fn: FlatFunction,
    reversals: Reversals,
    values: list[Array],
    places: list[int],
    moved: list[Array],
) -> FlatResult:
    """`fn`'s inexact outputs, with the inputs at these places replaced."""
    outputs, is_final = fn(reversals, with_leaves(values, dict(zip(places, moved, strict=True))))
    return list(filter(is_inexact, outputs)), is_final
