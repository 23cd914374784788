"""Joining the results of chunks and of static settings, whose solutions may differ in size."""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._tracing.pytrees import take
from ..._types.curve import Curve
from ..._types.solution import Solution

MAX_RESULT_BYTES = 16 * 2**30


def _is_solution(node: object) -> bool:
    return isinstance(node, Solution)


def _map_solutions(fn: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """`fn` of the trees' matching solutions. Every other leaf is that of the first tree."""

    def apply(node: PyTree, *others: PyTree) -> PyTree:
        return fn(node, *others) if _is_solution(node) else node

    return jax.tree.map(apply, *trees, is_leaf=_is_solution)


def _resized(solution: Solution, capacity: int) -> Solution:
    return solution._replace(_curve=solution._curve.resized(capacity))


def without_spare_capacity(tree: PyTree) -> PyTree:
    """Each batch of solutions keeps only as many cells as its longest member uses."""
    return _map_solutions(lambda one: _resized(one, max(int(one.cells.max()), 1)), tree)


def _with_equal_capacity(*trees: PyTree) -> list[PyTree]:
    """The trees, with each solution widened to the largest capacity that it has in any of them."""

    def widen(one: Solution, *peers: Solution) -> Solution:
        capacity = max(peer._curve.capacity for peer in peers)
        return _resized(one, capacity) if one._curve.capacity < capacity else one

    return [_map_solutions(widen, tree, *trees) for tree in trees]


def check_size(members: int, one_member: PyTree) -> None:
    """Raise if that many results would not fit in memory."""
    held = members * sum(leaf.nbytes for leaf in jax.tree.leaves(one_member))
    if held > MAX_RESULT_BYTES:
        raise ValueError(
            f"The results of {members:,} members take {held / 2**30:,.0f} GiB, past the limit of "
            f"{MAX_RESULT_BYTES >> 30} GiB. Return less from fn, or use fewer values in params."
        )


def smallest_result(shapes: PyTree) -> PyTree:
    """A stand-in for one member's result, in which each solution has a single cell."""
    zeros = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes)
    return _map_solutions(lambda one: _resized(one, 1), zeros)


def collect(
    chunks: Iterable[tuple[int, PyTree]], members: int, advance: Callable[[int], object]
) -> PyTree:
    """Fill arrays for all members, chunk by chunk. They widen when a chunk needs more cells.

    `advance` is told the number of members in each chunk, for the progress bar.
    """
    values, filled = None, 0

    def write(rows: PyTree, start: int) -> None:
        for stored, leaf in zip(jax.tree.leaves(values), jax.tree.leaves(rows), strict=True):
            stored[start : start + len(leaf)] = leaf

    for count, chunk in chunks:
        so_far = take(values, slice(filled)) if filled else chunk
        wider, chunk = _with_equal_capacity(so_far, chunk)
        if not filled or _form(wider) != _form(so_far):
            check_size(members, take(chunk, 0))
            values = jax.tree.map(lambda one: np.empty((members, *one.shape[1:]), one.dtype), chunk)
            write(wider, 0)
        write(chunk, filled)
        filled += count
        advance(count)
    return values


def _form(tree: PyTree, skip: int = 0) -> tuple[object, list[tuple[int, ...]]]:
    """The tree's structure, and its leaves' shapes without the first `skip` axes."""
    return jax.tree.structure(tree), [leaf.shape[skip:] for leaf in jax.tree.leaves(tree)]


def check_alike(settings: Sequence[dict[str, object]], outputs: list[PyTree]) -> None:
    """Raise unless the outputs of one member, under each setting, can be stacked."""

    def outline(solution: Solution) -> PyTree:
        """Zeros in the form of the solution's y, since solutions need agree only in that."""
        shapes = [solution.status.shape + shape for shape in solution._structure.shapes]
        return solution._structure.tree.unflatten([np.broadcast_to(0, shape) for shape in shapes])

    forms = [_form(_map_solutions(outline, output)) for output in outputs]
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

    def coordinates(self, offset: Array, to_end: Array) -> Array:
        return jnp.stack([offset, to_end], axis=1)

    def values(self, offset: Array) -> Array:
        return self._select(lambda curve: curve.values(curve.coordinates(*offset.T)))

    def derivative(self, offset: Array, order: Array, max_integral: int) -> Array:
        return self._select(
            lambda curve: curve.derivative(curve.coordinates(*offset.T), order, max_integral)
        )

    def highest_derivative(self) -> Array:
        return self._select(lambda curve: jnp.asarray(curve.highest_derivative()))

    def unknowns(self) -> Array:
        flat = [curve.unknowns().ravel() for curve in self.curves]
        size = max(map(len, flat))
        return jnp.stack([jnp.pad(one, (0, size - len(one))) for one in flat])[self.which]


def merge(parts: list[PyTree], groups: Sequence[np.ndarray]) -> PyTree:
    """One tree over all members, from one for each group of members."""
    if len(parts) == 1:
        return parts[0]
    places = np.argsort(np.concatenate(groups))

    def join(*nodes: PyTree) -> PyTree:
        if _is_solution(nodes[0]) and len({jax.tree.structure(node) for node in nodes}) == 1:
            nodes = tuple(_with_equal_capacity(*nodes))
        if _is_solution(nodes[0]) and any(_form(node, 1) != _form(nodes[0], 1) for node in nodes):
            return join_unlike(nodes)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[places], *nodes)

    def join_unlike(solutions: tuple[Solution, ...]) -> Solution:
        """Curves of different methods cannot be stacked, so each member selects its own."""
        bare, curves = [], []
        has_estimate = any(one.error_estimate is not None for one in solutions)
        for index, (solution, members) in enumerate(zip(solutions, groups, strict=True)):
            rows = np.zeros(len(places), int)
            rows[members] = np.arange(len(members))
            curves.append(take(solution._curve, rows))
            which, original = np.full(solution.status.shape, index), solution._curve
            curve = _OneOf._of(order=original.order, length=original.length, which=which)
            if has_estimate and solution.error_estimate is None:
                solution = solution._replace(error_estimate=np.full(which.shape, np.nan))
            bare.append(solution._replace(_curve=curve))
        joined = join(*bare)
        return joined._replace(_curve=joined._curve._replace(curves=curves))

    return jax.tree.map(join, *parts, is_leaf=_is_solution)
