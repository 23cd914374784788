"""Whether the sums Σ scale(y)·ΔW of fractional noise fail to converge as the steps shrink.

The noise is scale(x, y)·dW/dx, and each independent W is a source. If y contains the integral
I^e (dW/dx), the mean of Σ y·ΔW over steps h has a term in h^(e + 2·hurst - 2), unless the noise is
white. That term does not tend to 0, and the entry of y is called rough in the source W, if

    e + 2·hurst ≤ 2.

The scale of a source must not depend on an entry that is rough in that source. Here e is the
entry's order, if its own scale contains the source or depends on a rough entry. If the source
reaches the entry through rhs, e is its order plus that of a noisy entry.

From a hurst of 1/2 up, the integral of a function of another, independent W always exists. Below
1/2 it need not, so there all sources count as one.

Dependence is found by moving entries and comparing values. A trace would not show it, since a
product with a matrix depends there on every entry, whatever zeros the matrix has.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._kernels.powers import nonzero, uneven
from ..._kernels.shapes import EntryFlags, Flag, Index, PerEntry, PerOrder, Scalar
from ..._tracing.cache import compiled
from ..._tracing.loops import while_loop
from ..._tracing.programs import Program
from ..._tracing.values import frozen, is_traced, working_dtype
from ..._types.noise import Noise
from ..._types.problems import Problem
from ..posing.posed import pose

# The probes lie at these offsets from the initial y, in units of its size. Entries move from each
# probe to the next, so that a scale that is flat or undefined in places still shows its dependence.
_OFFSETS = np.array([-1e3, -30, -3, -0.3, 0.01, 0.3, 3, 30, 1e3])
# A small system is probed finely too, since its scale may depend on y only within a band.
_FINE_OFFSETS = np.outer([-1, 1], np.geomspace(1e-6, 1e6, 250)).ravel()
_MAX_FINE_ENTRIES = 64
_POSITIONS = np.array([0.01, 0.37, 0.63, 0.99])  # the probed x, in units of the length
_MAX_POSITIONS = 256
# Each source is searched as a group of its own, up to this number. Further sources share groups,
# which can refuse a valid problem but never pass an invalid one. The number is prime, so that it
# seldom divides the size of a spatial grid.
_MAX_GROUPS = 31


def probe_positions(scale: Program, steps: int) -> np.ndarray:
    """The x at which a scale is sampled, in units of the length.

    A scale that depends on x is sampled densely, since it may be 0 outside a short window.
    """
    if not scale.reads_argument(0):
        return _POSITIONS
    return np.linspace(0, 1, min(steps, _MAX_POSITIONS), endpoint=False)


def has_rough_feedback(
    problem: Problem, noise: Noise, order: PerOrder, hurst: Scalar, positions: np.ndarray
) -> Flag | np.bool_:
    """Whether the scale of some source depends on an entry that is rough in it.

    `order` has one value for each entry. Nothing is compiled if all are known to be high enough.
    """
    is_at_risk = _is_rough(order, hurst).any()
    if not is_traced(is_at_risk) and not is_at_risk:
        return np.False_
    posed = pose(problem, cast(Flag, np.True_))
    structure, initial = posed.structure, posed.initial[0]
    x = posed.equation.start + posed.end * posed.equation.unit * positions

    def scale_and_rhs(x: Scalar, y: PerEntry) -> Float[Array, "entries columns"]:
        state = structure.unflatten(y)
        rhs = structure.flatten(problem._rhs(x, state))
        return jnp.column_stack([noise._scale_at(x, state, structure), rhs])

    # Find the source of each number in the scale. The two parts of a complex number share theirs.
    entry_sources = np.arange(structure.size)[:, None] // (1 + structure.is_complex)
    sources = np.arange(noise.channels)[None] if noise.channels else entry_sources
    inputs = frozen((x, initial, posed.order, hurst))
    example = np.zeros((), working_dtype()), np.zeros(structure.size, working_dtype())
    program = Program.trace_beside(inputs, scale_and_rhs, *example)
    return _search(frozen(program), sources % _MAX_GROUPS, *inputs)


def _is_rough(order: PerOrder, hurst: Scalar) -> Bool[Array, " orders"]:
    return (order + 2 * hurst <= 2) & (hurst != 0.5)


class _FeedbackSearch(NamedTuple):
    group: Index  # the group of sources that is being searched
    rough: EntryFlags  # the entries so far known to be rough in that group
    is_found: Flag  # whether the group's scale depends on one of them


@compiled
def _search(
    scale_and_rhs: Program,
    groups: Int[Array | np.ndarray, "#entries #channels"],
    x: Float[Array, " positions"],
    initial: PerEntry,
    order: PerOrder,
    hurst: Scalar,
) -> Flag:
    """For each group of sources in turn, grow the set of rough entries until it is complete.

    `scale_and_rhs` gives the scale in its first columns, and rhs in its last.
    """
    offsets = np.append(_OFFSETS, _FINE_OFFSETS if len(initial) <= _MAX_FINE_ENTRIES else [])
    probes = initial + offsets[:, None] * nonzero(jnp.abs(initial)) * np.abs(uneven(len(initial)))
    evaluate = jax.vmap(jax.vmap(scale_and_rhs, (None, 0)), (None, 0))
    tolerance = jnp.finfo(probes.dtype).eps ** 0.5

    def step(search: _FeedbackSearch) -> _FeedbackSearch:
        def compare(x: Scalar) -> Bool[Array, "2 entries columns"]:
            """Which numbers are not 0, and which change when the rough entries move."""
            moved = jnp.where(search.rough, probes[1:], probes[:-1])
            before, after = evaluate(x, jnp.stack([probes[:-1], moved]))
            # A NaN, as from the root of a negative probe, fails both tests and so says nothing.
            size, change = jnp.abs(before), jnp.abs(after - before)
            return jnp.stack([size > 0, change > tolerance * size]).any(axis=1)

        is_nonzero, reads = lax.map(compare, x).any(axis=0)
        in_group = (groups == search.group) | (hurst < 0.5)
        is_noisy = jnp.any(in_group & is_nonzero[:, :-1], axis=1)
        by_scale = (is_noisy | reads[:, :-1].any(axis=1)) & _is_rough(order, hurst)
        min_order = jnp.min(jnp.where(is_noisy, order, jnp.inf))
        by_rhs = reads[:, -1] & _is_rough(order + min_order, hurst)
        rough = search.rough | by_scale | by_rhs
        is_complete = jnp.all(rough == search.rough)
        is_found = jnp.any(in_group & reads[:, :-1])
        return _FeedbackSearch(search.group + is_complete, rough & ~is_complete, is_found)

    def is_running(search: _FeedbackSearch) -> Flag:
        return _is_rough(order, hurst).any() & (search.group <= groups.max()) & ~search.is_found

    start = _FeedbackSearch(jnp.int32(0), jnp.zeros(len(initial), bool), jnp.zeros((), bool))
    return while_loop(is_running, step, start, scale_and_rhs, x, initial, order, hurst).is_found
