"""Joining the results of chunks and of static settings, whose solutions may differ in size."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._types.curve import Curve
from ..._types.solution import Solution

MAX_RESULT_BYTES = 16 * 2**30


def _is_solution(node: Any) -> bool:
    return isinstance(node, Solution)


def _resized(tree: Any, cells: Callable[[Solution], int]) -> Any:
    def resize(node: Any) -> Any:
        return (
            node._replace(_curve=node._curve.resized(cells(node))) if _is_solution(node) else node
        )

    return jax.tree.map(resize, tree, is_leaf=_is_solution)


def without_spare_capacity(tree: Any) -> Any:
    """Each batch of solutions keeps only as many cells as its longest member uses."""
    return _resized(tree, lambda solution: max(int(solution.cells.max()), 1))


def _with_equal_capacity(*trees: Any) -> list[Any]:
    def widened(own: Any, *all_nodes: Any) -> Any:
        capacity = max(node._curve.capacity for node in all_nodes) if _is_solution(own) else 0
        return (
            _resized(own, lambda _: capacity)
            if capacity and own._curve.capacity < capacity
            else own
        )

    return [jax.tree.map(widened, tree, *trees, is_leaf=_is_solution) for tree in trees]


def check_size(members: int, one_member: Any) -> None:
    """Raise if that many results would not fit in memory."""
    held = members * sum(
        math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_member)
    )
    if held > MAX_RESULT_BYTES:
        raise ValueError(
            f"The results of {members:,} members take {held / 2**30:,.0f} GiB, past the limit of "
            f"{MAX_RESULT_BYTES >> 30} GiB. Return less from fn, or use fewer values in params."
        )


def min_result(shapes: Any) -> Any:
    """A member's result, if each of its solutions takes one cell."""
    return _resized(
        jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes),
        lambda _: 1,
    )


class Store:
    """Arrays for all members, filled chunk by chunk. They widen when a chunk needs more cells."""

    def __init__(self, members: int) -> None:
        self.members, self.filled = members, 0
        self.values: Any = None

    def append(self, chunk: Any, count: int) -> None:
        kept = jax.tree.map(lambda leaf: leaf[: self.filled], self.values) if self.filled else chunk
        wider, chunk = _with_equal_capacity(kept, chunk)
        if not self.filled or _form(wider) != _form(kept):
            check_size(self.members, jax.tree.map(lambda leaf: leaf[0], chunk))
            self.values = jax.tree.map(
                lambda leaf: np.empty((self.members, *leaf.shape[1:]), leaf.dtype), chunk
            )
            self._write(wider, 0)
        self._write(chunk, self.filled)
        self.filled += count

    def _write(self, rows: Any, start: int) -> None:
        for stored, leaf in zip(jax.tree.leaves(self.values), jax.tree.leaves(rows), strict=True):
            stored[start : start + len(leaf)] = leaf


def _form(tree: Any, skip: int = 0) -> Any:
    return jax.tree.structure(tree), [leaf.shape[skip:] for leaf in jax.tree.leaves(tree)]


def check_alike(settings: list[dict[str, Any]], outputs: list[Any]) -> None:
    """Raise unless the outputs of one member, under each setting, can be stacked."""

    def outline(node: Any) -> Any:
        if not _is_solution(node):
            return node
        return node._structure.tree.unflatten(
            [np.broadcast_to(0, node.status.shape + shape) for shape in node._structure.shapes]
        )

    forms = [_form(jax.tree.map(outline, output, is_leaf=_is_solution)) for output in outputs]
    for setting, form in zip(settings, forms, strict=True):
        if form != forms[0]:
            raise ValueError(
                f"fn must return the same structure and shapes for every static value, but gives "
                f"{forms[0][1]} for {settings[0]} and {form[1]} for {setting}. Return values of "
                "one shape, such as y on a fixed grid, or a fit's params."
            )


class _OneOf(Curve):
    """The curve `which` among curves of different sizes. The others are placeholders."""

    which: Array
    curves: list[Curve]

    def _select(self, evaluate: Callable[[Curve], Array]) -> Array:
        return jnp.stack([evaluate(curve) for curve in self.curves])[self.which]

    def values(self, offset: Array) -> Array:
        return self._select(lambda curve: curve.values(offset))

    def derivative(self, offset: Array, order: Array, deepest: int) -> Array:
        return self._select(lambda curve: curve.derivative(offset, order, deepest))

    def highest_derivative(self) -> Array:
        return self._select(lambda curve: jnp.asarray(curve.highest_derivative()))

    def unknowns(self) -> Array:
        size = max(curve.unknowns().size for curve in self.curves)
        return self._select(
            lambda curve: jnp.pad(curve.unknowns().ravel(), (0, size - curve.unknowns().size))
        )


def merge(parts: list[Any], groups: list[np.ndarray]) -> Any:
    """One tree over all members, from one for each group of members."""
    if len(parts) == 1:
        return parts[0]
    places = np.argsort(np.concatenate(groups))

    def join(*nodes: Any) -> Any:
        if _is_solution(nodes[0]) and len({jax.tree.structure(node) for node in nodes}) == 1:
            nodes = tuple(_with_equal_capacity(*nodes))
        if _is_solution(nodes[0]) and any(_form(node, 1) != _form(nodes[0], 1) for node in nodes):
            return join_unlike(nodes)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[places], *nodes)

    def join_unlike(solutions: tuple[Solution, ...]) -> Solution:
        bare, curves = [], []
        for index, (solution, members) in enumerate(zip(solutions, groups, strict=True)):
            rows = np.zeros(len(places), int)
            rows[members] = np.arange(len(members))
            curves.append(jax.tree.map(lambda leaf, rows=rows: leaf[rows], solution._curve))
            which = np.full(solution.status.shape, index)
            estimate = solution.error_estimate
            curve = _OneOf._of(
                order=solution._curve.order, length=solution._curve.length, which=which
            )
            if estimate is None and any(one.error_estimate is not None for one in solutions):
                estimate = np.full(solution.status.shape, np.nan)  # type: ignore[assignment]
            bare.append(solution._replace(_curve=curve, error_estimate=estimate))
        joined = join(*bare)
        return joined._replace(_curve=joined._curve._replace(curves=curves))

    return jax.tree.map(join, *parts, is_leaf=_is_solution)
