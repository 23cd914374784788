"""Putting off a computation until its result is used, within one trace.

XLA writes every element of an array that leaves a loop. For a batch of solutions, whose capacity is
mostly unused, that takes longer than a non-stiff solve. It can be avoided only if each member's
solution is evaluated inside the loop over the members. But the points are not known until the
solution is called, so the solve waits for that call.
"""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVarTuple

import jax
import jax.extend.core
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import PyTree

from .sharding import is_sharded
from .values import Tree, is_staged, is_traced, library_settings, working_dtype

Args = TypeVarTuple("Args")

# JAX 0.8 has the functions for the current trace in `jax.core`.
_traces = jax.extend.core if hasattr(jax.extend.core, "set_current_trace") else jax.core


# Set while tracing one member's function, for a caller who will batch and compile that trace.
tracing_a_member = jax.make_user_context(False)


# An operation that does nothing, but notes when `vmap` maps it. A `custom_vmap` would leave a new
# rule in each trace, so that no two traces of a model would share a compiled program.
_detector, _seen = Primitive("is_batched"), threading.local()
_detector.multiple_results = True


def _note_batch(
    _: object, arrays: Sequence[Array], axes: Sequence[int | None]
) -> tuple[list, list]:
    _seen.is_batched = any(axis is not None for axis in axes)
    return [], []


_detector.def_impl(lambda *_: [])
_detector.def_abstract_eval(lambda *_: [])
mlir.register_lowering(_detector, lambda *_: [])
batching.fancy_primitive_batchers[_detector] = _note_batch


def is_compiled_batch(tree: PyTree) -> bool:
    """Whether this runs under `jit`, and a `vmap` inside that `jit` maps over part of the tree."""
    if not is_staged() or is_sharded():
        return False
    if tracing_a_member.value:
        return True
    _seen.is_batched = False
    _detector.bind(*lax.stop_gradient(list(filter(is_traced, jax.tree.leaves(tree)))))
    return _seen.is_batched


def in_this_trace(fn: Callable[[*Args], Tree]) -> Callable[[*Args], Tree]:
    """`fn`, to be called later, perhaps from an inner trace. It runs as if it were called now."""
    with _traces.take_current_trace() as trace:
        is_double = working_dtype() == np.float64

    def call(*args: *Args) -> Tree:
        with _traces.set_current_trace(trace), jax.enable_x64(is_double), library_settings():
            return fn(*args)

    return call
