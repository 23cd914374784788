"""What one member of a batch computes, as a function of flat lists, and its derivatives.

`members.py` holds these tasks in a primitive, and decides how a batch of them runs.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
from jax import Array
from jax.core import ShapedArray
from jaxtyping import PyTree

from .implicit import leaves_at, with_leaves
from .pytrees import structure_of
from .scans import Scan, scan_any, scan_forward, scan_reverse
from .sharding import vary_alike
from .values import is_inexact

TaskResult = tuple[list[Array], Array | bool]
"""The outputs of a task, and whether they are final. Only a shortcut's may not be."""


class Work(NamedTuple):
    """What each member does with its argument."""

    # The computation. Any loop that will be differentiated must use the scan that it is given.
    general: Callable[[PyTree, Scan], PyTree]
    # A cheaper computation that a batch attempts first. It returns the same result, perhaps without
    # trailing zeros, and whether that result is final.
    shortcut: Callable[[PyTree, Scan], tuple[PyTree, Array]] | None = None
    # Whether all members take much the same steps, so that a CPU may take them in blocks.
    is_uniform: bool = False


def with_shape(kind: ShapedArray, shape: tuple[int, ...]) -> ShapedArray:
    """An array's type, with another shape."""
    sharding = kind.sharding.update(spec=jax.sharding.PartitionSpec())
    return kind.update(shape=shape, weak_type=False, sharding=sharding)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MemberTask:
    """One member's `work`, or a derivative of it."""

    work: Work
    # `evaluate(is_shortcut, scan, inputs)` runs the shortcut or the general computation.
    evaluate: Callable[[bool, Scan, list[Array]], TaskResult]
    outputs: Sequence[ShapedArray]
    arguments: int  # how many of the first inputs are the leaves of the work's argument
    # For a tangent: the task that it differentiates, and the indices of the inputs that move.
    source: tuple[Self, list[int]] | None = None

    @classmethod
    def of(cls, work: Work, argument: PyTree, outputs: Sequence[ShapedArray]) -> Self:
        """The task that takes the leaves of a pytree like `argument`."""
        structure = structure_of(argument)

        def evaluate(is_shortcut: bool, scan: Scan, inputs: list[Array]) -> TaskResult:
            if not is_shortcut:
                result = work.general(structure.unflatten(inputs), scan)
                return vary_alike(jax.tree.leaves(result), inputs), True
            assert work.shortcut
            result, is_final = work.shortcut(structure.unflatten(inputs), scan)
            return vary_alike((jax.tree.leaves(result), is_final), inputs)

        return cls(work, evaluate, outputs, structure.num_leaves)

    def run(self, inputs: list[Array]) -> list[Array]:
        return self.evaluate(False, scan_forward, inputs)[0]

    def run_shortcut(self, inputs: list[Array]) -> TaskResult:
        return self.evaluate(True, scan_forward, inputs)

    def has_shortcut(self, batched: Sequence[bool]) -> bool:
        """Whether the shortcut is attempted: only by a batch of arguments, and not of tangents."""
        return self.work.shortcut is not None and any(batched[: self.arguments])

    def tangent(self, moving: list[int]) -> Self:
        """The task (x, ẋ) ↦ J(x)·ẋ, where J is this task's Jacobian in the `moving` inputs.

        Integer outputs have no tangent, and are left out.
        """

        def evaluate(is_shortcut: bool, scan: Scan, inputs: list[Array]) -> TaskResult:
            values = inputs[: -len(moving)]
            tangents = dict(zip(moving, inputs[-len(moving) :], strict=True))
            inner = _inner_scan(scan, scan_forward)
            fn = functools.partial(self._of_moved, is_shortcut, inner, values)
            return jax.jvp(fn, (leaves_at(values, moving),), (tangents,), has_aux=True)[1:]

        outputs = list(filter(is_inexact, self.outputs))
        return type(self)(self.work, evaluate, outputs, self.arguments, source=(self, moving))

    def reverse(self, wanted: list[int], seeded: list[int], types: list[ShapedArray]) -> Self:
        """The task (x, ȳ) ↦ J(x)ᵀ·ȳ, for the `seeded` inexact outputs and the `wanted` inputs."""

        def evaluate(is_shortcut: bool, scan: Scan, inputs: list[Array]) -> TaskResult:
            values, seeds = inputs[: -len(seeded)], inputs[-len(seeded) :]

            def fn(moved: dict[int, Array]) -> TaskResult:
                inner = _inner_scan(scan, scan_reverse)
                outputs, is_final = self._of_moved(is_shortcut, inner, values, moved)
                return [outputs[k] for k in seeded], is_final

            y, pull_back, is_final = jax.vjp(fn, leaves_at(values, wanted), has_aux=True)
            # A shortcut's outputs lack their trailing zeros, so the cotangents are cut to fit.
            seeds = jax.tree.map(lambda seed, one: seed[tuple(map(slice, one.shape))], seeds, y)
            return jax.tree.leaves(pull_back(seeds)), is_final

        return type(self)(self.work, evaluate, types, self.arguments)

    def vectorised(self, has_axis: list[bool], size: int) -> Self:
        """This task, mapped over a first axis of some inputs, on which no loop's length depends."""

        def evaluate(is_shortcut: bool, scan: Scan, inputs: list[Array]) -> TaskResult:
            axes = ([0 if has else None for has in has_axis],)
            return jax.vmap(functools.partial(self.evaluate, is_shortcut, scan), axes, (0, None))(
                inputs
            )

        outputs = [with_shape(one, (size, *one.shape)) for one in self.outputs]
        return type(self)(self.work, evaluate, outputs, self.arguments)

    def _of_moved(
        self, is_shortcut: bool, scan: Scan, values: list[Array], moved: dict[int, Array]
    ) -> TaskResult:
        """The inexact outputs, with the inputs at the indices of `moved` replaced."""
        outputs, is_final = self.evaluate(is_shortcut, scan, with_leaves(values, moved))
        return list(filter(is_inexact, outputs)), is_final


def _inner_scan(outer: Scan, alone: Scan) -> Scan:
    """The scan for a function that is differentiated once more, inside the `outer` derivatives.

    `alone` is the scan for that derivative by itself, which also allows forward derivatives of it.
    A reverse derivative of any derivative needs `scan_any`.
    """
    return alone if outer is scan_forward else scan_any
