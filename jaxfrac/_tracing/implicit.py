"""Derivatives of a root, from the equations that define it.

If F(w, θ) = 0, then dw = -(∂F/∂w)⁻¹ · (∂F/∂θ) · dθ. The root and the factors of ∂F/∂w are found
once, on frozen inputs. `custom_linear_solve` lets the same factors serve derivatives of every
order, forward and reverse.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.ad import Zero
from jaxtyping import PyTree

from .pytrees import Tree, structure_of, where
from .sharding import is_sharded, vary_alike
from .values import library_settings


class Inverse(Protocol):
    """The inverse of ∂F/∂w, as a pytree."""

    def solve(self, b: PyTree) -> PyTree: ...

    def solve_transposed(self, b: PyTree) -> PyTree: ...


def linear_solve(
    times: Callable[[PyTree], PyTree], inverse: Inverse, b: PyTree, ok: Array | None = None
) -> PyTree:
    """A differentiable, transposable `inverse.solve(b)`; zero unless `ok`."""
    inverse, b, ok = vary_alike((inverse, b, ok))
    # JAX retypes whatever these close over as varying, unless `jit` keeps it out of sight.
    hide: Any = jax.jit if is_sharded() else lambda fn: fn

    def guarded(solve: Callable[[PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
        masked = hide(lambda b: solve(b) if ok is None else where(ok, solve(b)))
        return lambda _, b: masked(b)

    solves = guarded(inverse.solve), guarded(inverse.solve_transposed)
    return lax.custom_linear_solve(hide(times), b, *solves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable_root(
    equations: Callable[[PyTree, PyTree], PyTree],
    invert: Callable[[PyTree, PyTree], Inverse] | None,
    parameters: PyTree,
    root: PyTree,
    inverse: Inverse | None,
    ok: Array | None,
) -> PyTree:
    """`root`, with the derivatives that `equations(parameters, root) = 0` implies where `ok`.

    If no `inverse` is at hand, `invert(parameters, root)` forms one when a derivative needs it.
    """
    return root


@functools.partial(differentiable_root.defjvp, symbolic_zeros=True)
@library_settings()
def _root_tangent(
    equations: Callable[[PyTree, PyTree], PyTree],
    invert: Callable[[PyTree, PyTree], Inverse],
    primals: PyTree,
    tangents: PyTree,
) -> PyTree:
    parameters, root, inverse, ok = primals
    if inverse is None:
        inverse = invert(*lax.stop_gradient((parameters, root)))
    root = differentiable_root(equations, invert, parameters, root, inverse, ok)

    # Unlike `jvp`, this closes over only what the product needs. JAX 0.10 cannot differentiate a
    # transposed `custom_linear_solve` in any other constant, nor shard one that does not vary.
    _, times = jax.linearize(functools.partial(equations, parameters), root)
    moving = moving_leaves(parameters, tangents[0])
    _, in_parameters = sparse_jvp(lambda moved: equations(moved, root), parameters, moving)
    return root, linear_solve(times, inverse, jax.tree.map(jnp.negative, in_parameters), ok)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_computed(fn: Callable[[PyTree], PyTree], value: PyTree, argument: PyTree) -> PyTree:
    """`fn(argument)`, whose `value` is at hand: `fn` is compiled only into derivatives."""
    return value


@functools.partial(already_computed.defjvp, symbolic_zeros=True)
@library_settings()
def _computed_tangent(fn: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    _, tangent = sparse_jvp(fn, primals[1], moving_leaves(primals[1], tangents[1]))
    # Not fn's own result: under `vmap` JAX assumes that both have their batch axis in one place.
    return already_computed(fn, *primals), tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward_in_scalar(fn: Callable[[Array, Any], Array], scalar: Array, sizes: Any) -> Array:
    """`fn(scalar, sizes)`, for whole `sizes`. Reverse mode then stores one slope, and no steps."""
    return fn(scalar, sizes)


@forward_in_scalar.defjvp
@library_settings()
def _scalar_tangent(
    fn: Callable[[Array, Any], Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    scalar, sizes = primals
    value, derivative = jax.jvp(lambda at: fn(at, sizes), (scalar,), (jnp.ones_like(scalar),))
    return value, derivative * tangents[0]


@jax.custom_jvp
def call_at_node(fn: Any, x: Array, *others: PyTree) -> Array:
    """`fn(x, *others)`, for a pytree `fn`, where 0·∞ in the chain rule for x counts as 0.

    The nodes move with the order and the breaks. Before t, the slope of max(x - t, 0)^a is 0·∞,
    which would spoil a derivative that the user never took in x. Only that factor is dropped: the
    function's other terms keep their slopes.
    """
    value = fn(x, *others)
    return jnp.where(x > 0, value, value)  # Under `vmap` it must vary with x, as its rule does.


@functools.partial(call_at_node.defjvp, symbolic_zeros=True)
@library_settings()
def _node_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (fn, x, *others), (of_fn, of_x, *of_others) = primals, tangents
    moving = moving_leaves((fn, others), (of_fn, of_others))
    _, tangent = sparse_jvp(lambda rest: rest[0](x, *rest[1]), (fn, others), moving)
    if not isinstance(of_x, SymbolicZero):
        # The leaves of a linearised function are the factors of its chain rule.
        chain = jax.linearize(lambda x: fn(x, *others), x)[1]
        tangent += jax.tree.map(finite, chain)(jnp.ones_like(x)) * of_x
    return call_at_node(*primals), tangent


@jax.custom_jvp
def call_with_finite_jvp(fn: PyTree, *arguments: PyTree) -> Array:
    """`fn(*arguments)`, where any factor of the chain rule that is not finite counts as 0.

    So a run that fails has zero derivatives, and not 0·∞. Reverse mode stores the arguments alone.
    """
    return fn(*arguments)


@functools.partial(call_with_finite_jvp.defjvp, symbolic_zeros=True)
@library_settings()
def _finite_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    @jax.checkpoint
    def tangent(primals: PyTree, moving: dict[int, Array]) -> Array:
        def call(moved: dict[int, Array]) -> Array:
            fn, *arguments = with_leaves(primals, moved)
            return fn(*arguments)

        leaves = jax.tree.leaves(primals)
        return jax.tree.map(finite, jax.linearize(call, {k: leaves[k] for k in moving})[1])(moving)

    return call_with_finite_jvp(*primals), tangent(primals, moving_leaves(primals, tangents))


def finite(factor: Array) -> Array:
    """With 0 for each NaN or infinity."""
    if not jnp.issubdtype(jax.typeof(factor).dtype, jnp.inexact):
        return factor
    return jnp.where(jnp.isfinite(factor), factor, 0)


def moving_part(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def differentiable_if(ok: Array, tree: Tree) -> Tree:
    """Keep out of the gradient whatever a user's function makes of a failed member."""

    def guard(leaf: Array) -> Array:
        if not jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact):
            return leaf
        guarded = jnp.where(ok, leaf, lax.stop_gradient(leaf))
        # What all devices share must keep that type.
        return leaf if is_sharded() and jax.typeof(guarded) != jax.typeof(leaf) else guarded

    return jax.tree.map(guard, tree)


def moving_leaves(primal: PyTree, tangent: PyTree) -> dict[int, Array]:
    """The change in each leaf that moves, by the leaf's number."""
    return {
        index: tangent
        for index, tangent in enumerate(structure_of(primal).flatten_up_to(tangent))
        if not isinstance(tangent, SymbolicZero | Zero) and tangent.dtype != jax.dtypes.float0
    }


def with_leaves(tree: Tree, replacements: dict[int, Any]) -> Tree:
    """The tree with some leaves replaced, by their numbers."""
    leaves = [replacements.get(k, leaf) for k, leaf in enumerate(jax.tree.leaves(tree))]
    return structure_of(tree).unflatten(leaves)


def sparse_jvp(fn: Callable[[PyTree], PyTree], primal: PyTree, moving: dict[int, Array]) -> PyTree:
    """`jax.jvp` in the `moving` leaves alone: 0 · ∞ from a singular point would be NaN."""
    leaves = jax.tree.leaves(primal)
    point = {index: leaves[index] for index in moving}
    return jax.jvp(lambda moved: fn(with_leaves(primal, moved)), (point,), (moving,))
