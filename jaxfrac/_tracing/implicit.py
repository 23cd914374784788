"""Derivative rules: for a root, by the implicit function theorem, and for singular chain rules.

If F(θ, w(θ)) = 0 for all θ, then ∂F/∂θ·dθ + ∂F/∂w·dw = 0, so

    dw = -(∂F/∂w)⁻¹ · ∂F/∂θ · dθ.

The root and the factors of ∂F/∂w are found once, under `stop_gradient`. The same factors serve
derivatives of every order, forward and reverse, through `linear_solve`.

Each rule for a tangent here is linear in the tangents, so JAX transposes it for reverse mode. A
leaf "moves" if its tangent is not a symbolic zero.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters.ad import Zero
from jaxtyping import PyTree

from .jaxprs import opened, read_other_than_as_divisors
from .programs import vary_around_programs
from .pytrees import structure_of, where
from .sharding import is_sharded
from .values import Tree, is_inexact, library_settings

TreeMap = Callable[[PyTree], PyTree]
Residual = Callable[[PyTree, PyTree], PyTree]
"""F(θ, w)."""


class Inverse(Protocol):
    """The inverse of a matrix A, as a pytree. Its methods return A⁻¹·b and A⁻ᵀ·b."""

    def solve(self, b: PyTree, /) -> PyTree: ...

    def solve_transposed(self, b: PyTree, /) -> PyTree: ...


Invert = Callable[[PyTree, PyTree], Inverse]
"""From θ and w to the inverse of ∂F/∂w."""


def linear_solve(times: TreeMap, inverse: Inverse, b: PyTree, ok: Array | None = None) -> PyTree:
    """x = A⁻¹·b, where `times(x)` is A·x. If `ok` is false, x and its derivatives are zero.

    A·x = b gives dx = A⁻¹·(db - dA·x). So JAX differentiates only `times`, and never `inverse`.
    """
    inverse, b, ok = vary_around_programs((inverse, b, ok))

    def hidden(fn: TreeMap) -> TreeMap:
        # Inside `shard_map`, `custom_linear_solve` retypes whatever its functions close over as
        # varying across devices, unless a `jit` hides it.
        return jax.jit(fn) if is_sharded() else fn

    def guarded(solve: TreeMap) -> Callable[[TreeMap, PyTree], PyTree]:
        masked = hidden(lambda b: solve(b) if ok is None else where(ok, solve(b)))
        return lambda _, b: masked(b)

    solves = guarded(inverse.solve), guarded(inverse.solve_transposed)
    return lax.custom_linear_solve(hidden(times), b, *solves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable_root(
    equations: Residual,
    invert: Invert | None,
    parameters: PyTree,
    root: PyTree,
    inverse: Inverse | None,
    ok: Array | None,
) -> PyTree:
    """`root`, with the derivatives that `equations(parameters, root) = 0` implies.

    The derivatives are zero unless `ok`. `inverse` is that of ∂F/∂w at the root. If it is None,
    `invert(parameters, root)` forms it when a derivative is taken.
    """
    return root


@functools.partial(differentiable_root.defjvp, symbolic_zeros=True)
@library_settings()
def _root_tangent(equations: Residual, invert: Invert, primals: PyTree, tangents: PyTree) -> PyTree:
    """Solve ∂F/∂w·dw = -∂F/∂θ·dθ. The tangent that `root` came with is ignored."""
    parameters, root, inverse, ok = primals
    if inverse is None:
        inverse = invert(*lax.stop_gradient((parameters, root)))
    # Both Jacobians depend on w, so a higher derivative must come back to this rule for dw.
    root = differentiable_root(equations, invert, parameters, root, inverse, ok)

    # Unlike `jvp`, `linearize` closes over only the constants that the product needs. JAX 0.10
    # cannot differentiate a transposed `custom_linear_solve` in any other constant, nor shard such
    # a constant if it does not vary across devices.
    _, times = jax.linearize(functools.partial(equations, parameters), root)
    moving = moving_leaves(parameters, tangents[0])
    _, in_parameters = sparse_jvp(lambda moved: equations(moved, root), parameters, moving)
    return root, linear_solve(times, inverse, jax.tree.map(jnp.negative, in_parameters), ok)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_computed(fn: TreeMap, value: PyTree, argument: PyTree) -> PyTree:
    """`fn(argument)`, given its `value`, so that `fn` is compiled only into derivatives."""
    return value


@functools.partial(already_computed.defjvp, symbolic_zeros=True)
@library_settings()
def _computed_tangent(fn: TreeMap, primals: PyTree, tangents: PyTree) -> PyTree:
    """The value is f(a), so its tangent is f′(a)·da, whatever tangent `value` came with."""
    _, tangent = sparse_jvp(fn, primals[1], moving_leaves(primals[1], tangents[1]))
    # The rule returns `value`, and not the result of `fn`, because under `vmap` JAX 0.8 to 0.12
    # assume that a function and its rule have their batch axes in the same place.
    return already_computed(fn, *primals), tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward_in_scalar(fn: Callable[[Array, PyTree], Tree], scalar: Array, sizes: PyTree) -> Tree:
    """`fn(scalar, sizes)`, differentiated in forward mode. `sizes` holds only integers."""
    return fn(scalar, sizes)


@forward_in_scalar.defjvp
@library_settings()
def _scalar_tangent(fn: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """For a scalar s, df = f′(s)·ds. Reverse mode then stores f′(s), and none of f's steps."""
    scalar, sizes = primals
    value, derivative = jax.jvp(lambda at: fn(at, sizes), (scalar,), (jnp.ones_like(scalar),))
    return value, jax.tree.map(lambda one: one * tangents[0], derivative)


@jax.custom_jvp
def call_at_node(fn: Callable[..., Array], x: Array, *others: PyTree) -> Array:
    """`fn(x, *others)`, for a pytree `fn`, where 0·∞ in the chain rule for x counts as 0.

    Here x is a collocation node, which moves with the order and the breaks. So `fn` is
    differentiated in x even if the user takes no derivative in x. For x < t and a < 1, the chain
    rule gives 0·∞ for the derivative of max(x - t, 0)^a, which would make the whole result NaN.
    Only that factor is dropped: the function's other terms keep their derivatives.
    """
    value = fn(x, *others)
    # Under `vmap`, JAX needs the value to be batched whenever x is, since the rule's tangent is.
    return jnp.where(x > 0, value, value)


@functools.partial(call_at_node.defjvp, symbolic_zeros=True)
@library_settings()
def _node_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """df = ∂f/∂p·dp + ∂f/∂x·dx, where p holds the leaves of `fn` and `others`.

    Only the factors of ∂f/∂x are made finite.
    """
    (fn, x, *others), (of_fn, of_x, *of_others) = primals, tangents
    moving = moving_leaves((fn, others), (of_fn, of_others))
    _, tangent = sparse_jvp(lambda rest: rest[0](x, *rest[1]), (fn, others), moving)
    if not isinstance(of_x, SymbolicZero):
        tangent += _finite_linearisation(lambda x: fn(x, *others), x)(jnp.ones_like(x)) * of_x
    return call_at_node(*primals), tangent


@jax.custom_jvp
def call_with_finite_jvp(fn: Callable[..., Array], *arguments: PyTree) -> Array:
    """`fn(*arguments)`, for a pytree `fn`, where a chain rule's non-finite factors count as 0.

    A computation that fails then has zero derivatives, and not 0·∞.
    """
    return fn(*arguments)


@functools.partial(call_with_finite_jvp.defjvp, symbolic_zeros=True)
@library_settings()
def _finite_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """df = ∂f/∂p·dp over the moving leaves p, with the factors of ∂f/∂p made finite."""

    @jax.checkpoint  # Reverse mode stores only the arguments, and computes the factors again.
    def tangent(primals: PyTree, moving: dict[int, Array]) -> Array:
        def call(moved: dict[int, Array]) -> Array:
            fn, *arguments = with_leaves(primals, moved)
            return fn(*arguments)

        return _finite_linearisation(call, leaves_at(primals, moving))(moving)

    return call_with_finite_jvp(*primals), tangent(primals, moving_leaves(primals, tangents))


def _finite_linearisation(fn: TreeMap, point: PyTree) -> TreeMap:
    """The linear map v ↦ f′(point)·v, with 0 for each factor that is not finite.

    For f = fₙ∘…∘f₁ the map is fₙ′···f₁′·v. `jax.linearize` returns it as a pytree, whose leaves
    are the numbers in those factors. Replacing these, and not the product, keeps the map linear.
    Some factors are held as divisors, as 1 + exp(x) is in the derivative of k/(1 + exp(x)) in k.
    There it is infinity that stands for a factor of 0.
    """
    linear = jax.linearize(fn, point)[1]

    def apply(v: PyTree) -> PyTree:
        jaxpr = opened(jax.make_jaxpr(lambda linear, v: linear(v))(linear, v))[0]
        non_divisors = read_other_than_as_divisors(jaxpr)
        replaced = [
            finite(one) if variable in non_divisors else _safe_divisor(one)
            for variable, one in zip(jaxpr.invars, jax.tree.leaves(linear), strict=False)
        ]
        return structure_of(linear).unflatten(replaced)(v)

    return apply


def _safe_divisor(divisor: Array) -> Array:
    """The array, with infinity in place of each entry that is 0 or is not finite."""
    is_safe = jnp.isfinite(divisor) & (divisor != 0)
    return jnp.where(is_safe, divisor, jnp.inf) if is_inexact(divisor) else divisor


def finite(factor: Array) -> Array:
    """The array, with 0 in place of each NaN or infinity."""
    return jnp.where(jnp.isfinite(factor), factor, 0) if is_inexact(factor) else factor


def moving_part(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def differentiable_if(ok: Array, tree: Tree) -> Tree:
    """The tree, with zero derivatives unless `ok`.

    `where` selects, and does not multiply. So even a NaN cotangent, which a user's function may
    make of a failed member, stays out of the gradient.
    """

    def guard(leaf: Array) -> Array:
        guarded = jnp.where(ok, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf
        # Inside `shard_map`, a leaf that all devices share must not become typed as varying.
        return leaf if is_sharded() and jax.typeof(guarded) != jax.typeof(leaf) else guarded

    return jax.tree.map(guard, tree)


def moving_leaves(primal: PyTree, tangent: PyTree) -> dict[int, Array]:
    """The tangent of each leaf that moves, by the leaf's index."""
    return {
        index: leaf
        for index, leaf in enumerate(structure_of(primal).flatten_up_to(tangent))
        if not isinstance(leaf, SymbolicZero | Zero) and leaf.dtype != jax.dtypes.float0
    }


def with_leaves(tree: Tree, replacements: Mapping[int, object]) -> Tree:
    """The tree with the leaves at some indices replaced."""
    leaves = [replacements.get(k, leaf) for k, leaf in enumerate(jax.tree.leaves(tree))]
    return structure_of(tree).unflatten(leaves)


def leaves_at(tree: PyTree, indices: Iterable[int]) -> dict[int, Array]:
    """Some leaves of the tree, by their indices."""
    leaves = jax.tree.leaves(tree)
    return {index: leaves[index] for index in indices}


def sparse_jvp(fn: TreeMap, primal: PyTree, moving: dict[int, Array]) -> PyTree:
    """`jax.jvp` in the `moving` leaves alone.

    The other leaves get no tangent at all, since a zero one times an infinite derivative is NaN.
    """
    point = leaves_at(primal, moving)
    return jax.jvp(lambda moved: fn(with_leaves(primal, moved)), (point,), (moving,))
