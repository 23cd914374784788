"""Telling known numbers from traced ones, and the types and settings that both are computed in."""

import contextlib
from collections.abc import Iterator
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Tree = TypeVar("Tree")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, as of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def runs_at_once(args: PyTree) -> bool:
    """Whether a jitted call on `args` would run now, as a program of its own."""
    return not is_traced(args) and not is_staged()


def is_staged() -> bool:
    """Whether this runs inside `jit`, where even a call on constants returns a tracer."""
    return is_traced(jax.device_put(0))


def known_values(tree: Tree) -> Tree | None:
    """The tree with plain arrays for leaves, or None if a leaf has no value yet.

    Under `grad` and `jacfwd` alone the values are known. Under `jit` and `vmap` they are not.
    """
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves a tree with no tracers as it is."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy while no leaf is traced, else `jax.numpy`. What NumPy computes is never compiled."""
    return jnp if is_traced(trees) else np


def is_inexact(value: object) -> bool:
    """Whether a number, an array or an array's type is real or complex floating point."""
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.inexact)


def has_complex(tree: PyTree) -> bool:
    """Whether any leaf is complex."""
    return any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def working_dtype() -> np.dtype:
    """float64 when JAX allows it, else float32. All arithmetic is done in this type."""
    return jax.dtypes.canonicalize_dtype(np.float64)


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """The settings that this package is written for, whatever the caller's. It can decorate too.

    Without the highest precision, a float32 product on a GPU keeps three digits.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        np.errstate(all="ignore"),
    ):
        yield
