"""What one member of a batch computes, and the same for its derivatives. See `members.py`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .batching import vary_alike
from .implicit import with_leaves
from .pytrees import structure_of
from .scans import Scan, scan_any, scan_forward, scan_reverse

Flat = Callable[[list[Array], tuple[bool, ...]], tuple[list[Array], Any]]
"""From inputs to outputs, and whether they are final.

It is also told of the derivatives being taken of it, innermost first: whether each is reverse.
"""


class Work(NamedTuple):
    """What each member does with its argument."""

    general: Callable[[PyTree, Scan], PyTree]  # by way of the scan that it is given
    # The same result, and whether it got there. A batch first tries this on all members at once.
    shortcut: Callable[[PyTree], tuple[PyTree, Array]] | None = None
    is_uniform: bool = False  # All take much the same steps, so a CPU takes them in blocks.


def is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def with_shape(kind: Any, shape: tuple[int, ...]) -> Any:
    """An array's type, with another shape."""
    sharding = kind.sharding.update(spec=jax.sharding.PartitionSpec())
    return kind.update(shape=shape, weak_type=False, sharding=sharding)


def _scan_for(reversals: tuple[bool, ...]) -> Scan:
    if not any(reversals):
        return scan_forward
    return scan_any if any(reversals[1:]) else scan_reverse


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    general: Flat
    shortcut: Flat | None
    is_uniform: bool
    outputs: Sequence[Any]  # their types
    # For a tangent: the task that it derives from, and which of that task's inputs move.
    source: tuple["Task", list[int]] | None = None

    @classmethod
    def of(cls, work: Work, argument: PyTree, outputs: Sequence[Any]) -> "Task":
        structure, (general, shortcut, is_uniform) = structure_of(argument), work

        def flat_general(
            inputs: list[Array], reversals: tuple[bool, ...]
        ) -> tuple[list[Array], Any]:
            result = general(structure.unflatten(inputs), _scan_for(reversals))
            return vary_alike(jax.tree.leaves(result), inputs), True

        def flat_shortcut(inputs: list[Array], _: tuple[bool, ...]) -> tuple[list[Array], Any]:
            assert shortcut
            result, is_final = shortcut(structure.unflatten(inputs))
            return jax.tree.leaves(result), is_final

        return cls(flat_general, shortcut and flat_shortcut, is_uniform, outputs)

    def run(self, inputs: list[Array]) -> list[Array]:
        return self.general(inputs, ())[0]

    def try_shortcut(self, inputs: list[Array]) -> tuple[list[Array], Array]:
        assert self.shortcut is not None
        return self.shortcut(inputs, ())

    def _transformed(self, rule: Callable[[Flat], Flat], outputs: Sequence[Any]) -> "Task":
        shortcut = self.shortcut and rule(self.shortcut)
        return Task(rule(self.general), shortcut, self.is_uniform, outputs)

    def tangent(self, moving: list[int]) -> "Task":
        """It takes the inputs, then the changes of those that move. Whole outputs have none."""

        def rule(fn: Flat) -> Flat:
            def tangent(
                inputs: list[Array], reversals: tuple[bool, ...]
            ) -> tuple[list[Array], Any]:
                values, changes = inputs[: -len(moving)], inputs[-len(moving) :]
                of_moved = _of_some(fn, values, moving, (False, *reversals))
                return jax.jvp(of_moved, ([values[k] for k in moving],), (changes,), has_aux=True)[
                    1:
                ]

            return tangent

        task = self._transformed(rule, list(filter(is_inexact, self.outputs)))
        return dataclasses.replace(task, source=(self, moving))

    def reverse(self, wanted: list[int], weighed: list[int], types: Sequence[Any]) -> "Task":
        """From the inputs, then weights on some outputs, to those on the `wanted` inputs."""

        def rule(fn: Flat) -> Flat:
            def reverse(
                inputs: list[Array], reversals: tuple[bool, ...]
            ) -> tuple[list[Array], Any]:
                values, weights = inputs[: -len(weighed)], inputs[-len(weighed) :]

                def weighed_outputs(moved: list[Array]) -> tuple[list[Array], Any]:
                    outputs, is_final = _of_some(fn, values, wanted, (True, *reversals))(moved)
                    return [outputs[k] for k in weighed], is_final

                _, pull_back, is_final = jax.vjp(
                    weighed_outputs, [values[k] for k in wanted], has_aux=True
                )
                return pull_back(weights)[0], is_final

            return reverse

        return self._transformed(rule, types)

    def vectorised(self, has_axis: list[bool], size: int) -> "Task":
        """Over a first axis of some inputs, on which no step's length depends."""
        axes = ([0 if has else None for has in has_axis],)

        def rule(fn: Flat) -> Flat:
            return lambda inputs, reversals: jax.vmap(
                lambda one: fn(one, reversals), axes, (0, None)
            )(inputs)

        return self._transformed(
            rule, [with_shape(one, (size, *one.shape)) for one in self.outputs]
        )


def _of_some(
    fn: Flat, values: list[Array], places: list[int], reversals: tuple[bool, ...]
) -> Callable[..., Any]:
    """`fn`'s inexact outputs, as a function of the inputs at these places."""

    def of_moved(moved: list[Array]) -> tuple[list[Array], Any]:
        outputs, is_final = fn(
            with_leaves(values, dict(zip(places, moved, strict=True))), reversals
        )
        return list(filter(is_inexact, outputs)), is_final

    return of_moved
