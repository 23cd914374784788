"""`jit`, with a bound on the number of compiled programs that are cached.

Each compiled program holds hundreds of memory maps, and Linux allows a process 65,530. JAX keeps
a program for as long as its function lives. So each program here has a function of its own, and
the least recently used one is dropped.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVarTuple

import jax
import jaxlib
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .calls import SolveTag, Tag
from .speculation import speculating
from .values import Tree, is_traced, library_settings, runs_at_once
from .waiting import waiting_for

Args = TypeVarTuple("Args")

MAX_PROGRAMS = 48
_COMPILING = "compiling, which later calls will skip"
# XLA's options are not a stable interface. An option that it refuses once is not passed again.
_refused_options: set[str] = set()


def compiled(fn: Callable[[*Args], Tree], tag: type[Tag] = Tag) -> Callable[[*Args], Tree]:
    """`jax.jit(fn)`, for positional arguments whose static parts are in their pytree structure.

    Inside another trace, the call is marked by a `tag`.
    """

    @functools.wraps(fn)
    def call(*args: *Args) -> Tree:
        leaves, structure = jax.tree.flatten(args)
        is_alone = runs_at_once(leaves)
        misses = _program.cache_info().misses
        program = _program(fn, tag, structure, tuple(map(jax.typeof, leaves)), is_alone)
        is_new = is_alone and _program.cache_info().misses > misses
        waiting = waiting_for(_COMPILING) if is_new else contextlib.nullcontext()
        try:
            # With `speculating` fixed, one trace of `fn` serves callers that speculate or not.
            with library_settings(), speculating(False), waiting:
                return program(*leaves)
        except jax.errors.JaxRuntimeError as error:
            # XLA names the option that it refuses, before it compiles anything.
            refused = [name for name in _quick_options() if name in str(error)]
            if not refused:
                raise
        _refused_options.update(refused)
        _program.cache_clear()
        return call(*args)

    return call


def compiled_solve(fn: Callable[[*Args], Tree]) -> Callable[[*Args], Tree]:
    """`compiled`, for a solve: `stages.py` compiles it apart from the code around it."""
    return compiled(fn, SolveTag)


def compiled_partial(fn: Callable[..., Tree], first: PyTree) -> functools.partial[Tree]:
    """`partial(jax.jit(fn), first)`, for a call so short that Python's own work would show.

    `first` is flattened once, and moved to the device once.
    """
    leaves, structure = jax.tree.flatten(first)
    leaves = jax.device_put(leaves) if runs_at_once(leaves) else leaves
    return functools.partial(_partial_program(fn, structure), leaves)


class PerOwner:
    """Results of `compiled_partial`, kept for as long as the object that they serve.

    They are kept apart from it, so it stays a plain pytree that can be copied and pickled.
    """

    def __init__(self) -> None:
        self._kept: weakref.WeakKeyDictionary[object, dict] = weakref.WeakKeyDictionary()

    def get(self, owner: object, key: Hashable) -> Callable[..., Any] | None:
        return self._kept.get(owner, {}).get(key)

    def keep(self, owner: object, key: Hashable, call: functools.partial) -> None:
        """A call that holds tracers is not kept, since it would outlive their trace."""
        if not is_traced(call.args):
            calls = self._kept.setdefault(owner, {})
            calls[key] = call
            if len(calls) > MAX_PROGRAMS:
                del calls[next(iter(calls))]


@functools.lru_cache(MAX_PROGRAMS)
def _partial_program(fn: Callable[..., Tree], structure: PyTreeDef) -> Callable[..., Tree]:
    @library_settings()
    def on_leaves(leaves: list[PyTree], *args: PyTree) -> Tree:
        return fn(structure.unflatten(leaves), *args)

    on_leaves.__name__ = on_leaves.__qualname__ = Tag(fn.__name__)
    return jax.jit(on_leaves)


@functools.lru_cache(MAX_PROGRAMS)
def _program(
    fn: Callable[..., Tree], tag: type[Tag], structure: PyTreeDef, types: Hashable, is_alone: bool
) -> Callable[..., Tree]:
    """A new jitted function. `types` is only a key, so that each function has one program."""

    def on_leaves(*leaves: PyTree) -> Tree:
        return fn(*structure.unflatten(leaves))

    on_leaves.__name__ = on_leaves.__qualname__ = tag(fn.__name__)
    # JAX refuses compiler options on a call that is part of another program.
    is_quick = is_alone and jax.default_backend() == "cpu"
    return jax.jit(on_leaves, compiler_options=_quick_options() if is_quick else None)


def _quick_options() -> dict[str, int]:
    """Options that shorten XLA's work on the CPU and barely slow the program. `XLA_FLAGS` wins."""
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    if jaxlib.__version__.startswith("0.10."):  # There these emitters take half of a compilation.
        options["xla_cpu_use_fusion_emitters"] = False
    excluded = " ".join([os.environ.get("XLA_FLAGS", ""), *_refused_options])
    return {name: value for name, value in options.items() if name not in excluded}
