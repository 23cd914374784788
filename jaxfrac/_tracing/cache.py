"""`jit`, with a bound on how many programs are kept.

Each compiled program holds hundreds of memory maps, and Linux allows a process 65,530. JAX keeps
a program for as long as its function lives. So each program here has a function of its own, and
the one used longest ago is dropped.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib
from jaxtyping import PyTree

from .speculation import speculating
from .values import library_settings, runs_at_once
from .waiting import waiting_for

Function = TypeVar("Function", bound=Callable[..., Any])

MAX_PROGRAMS = 48
_COMPILING = "compiling, which later calls will skip"
LIBRARY_PREFIX = "jaxfrac_"  # by which a trace tells these calls from a user's
_refused_options: set[str] = set()  # XLA's options are no stable interface, and releases drop some.


def compiled(fn: Function) -> Function:
    """`jax.jit(fn)`, for positional arguments whose static parts are in their pytree structure."""

    @functools.wraps(fn)
    def call(*args: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(args)
        types = tuple(map(jax.typeof, leaves))
        # A call that is part of another program cannot take compiler options.
        is_alone = runs_at_once(leaves)
        misses = _program.cache_info().misses
        program = _program(fn, structure, types, is_alone)
        is_new = is_alone and _program.cache_info().misses > misses
        waiting = waiting_for(_COMPILING) if is_new else contextlib.nullcontext()
        try:
            with (
                library_settings(),
                speculating(False),
                waiting,
            ):  # One trace serves drafts and all else.
                return program(*leaves)
        except jax.errors.JaxRuntimeError as error:
            # XLA names the option that it refuses, before it compiles anything.
            refused = [name for name in _quick_options() if name in str(error)]
            if not refused:
                raise
        _refused_options.update(refused)
        _program.cache_clear()
        return call(*args)

    return cast(Function, call)


@functools.lru_cache(MAX_PROGRAMS)
def _program(
    fn: Callable[..., Any], structure: Any, types: tuple[Any, ...], is_alone: bool
) -> Callable[..., Any]:
    def on_leaves(*leaves: Any) -> Any:
        return fn(*structure.unflatten(leaves))

    on_leaves.__name__ = on_leaves.__qualname__ = LIBRARY_PREFIX * (not is_alone) + fn.__name__
    is_quick = is_alone and jax.default_backend() == "cpu"
    return jax.jit(on_leaves, compiler_options=_quick_options() if is_quick else None)


def _quick_options() -> dict[str, Any]:
    """What shortens XLA's work on the CPU and barely slows the program. A user's flags win."""
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    }
    if jaxlib.__version__.startswith("0.10."):  # There they take half of a compilation.
        options["xla_cpu_use_fusion_emitters"] = False
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in options.items()
        if name not in flags and name not in _refused_options
    }
