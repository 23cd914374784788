"""Putting off a computation until its result is used, within one trace.

XLA writes every element of an array that leaves a loop. For a batch of solutions, whose capacity is
mostly unused, that takes longer than a non-stiff solve. It can be avoided only if each member's
solution is evaluated inside the loop over the members. But the points are not known until the
solution is called, so the solve waits for that call.
"""

from collections.abc import Callable
from typing import TypeVarTuple

import jax
import jax.extend.core
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .sharding import is_sharded
from .values import Tree, is_staged, library_settings, working_dtype

Args = TypeVarTuple("Args")

# JAX 0.8 has the functions for the current trace in `jax.core`.
_traces = jax.extend.core if hasattr(jax.extend.core, "set_current_trace") else jax.core


def is_compiled_batch(tree: PyTree) -> bool:
    """Whether this runs under `jit`, and a `vmap` inside that `jit` maps over part of the tree."""
    if not is_staged() or is_sharded():
        return False
    batches: list[int] = []
    probe = jax.custom_batching.custom_vmap(lambda _: ())

    @probe.def_vmap
    def _(size: int, *_: object) -> tuple[tuple[()], tuple[()]]:
        batches.append(size)
        return (), ()

    probe(
        lax.stop_gradient(
            [one for one in jax.tree.leaves(tree) if isinstance(one, jax.core.Tracer)]
        )
    )
    return bool(batches)


def in_this_trace(fn: Callable[[*Args], Tree]) -> Callable[[*Args], Tree]:
    """`fn`, to be called later, perhaps from an inner trace. It runs as if it were called now."""
    with _traces.take_current_trace() as trace:
        is_double = working_dtype() == np.float64

    def call(*args: *Args) -> Tree:
        with _traces.set_current_trace(trace), jax.enable_x64(is_double), library_settings():
            return fn(*args)

    return call
