"""Timing, for comparisons within one run."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def once(work: Callable[[], Any]) -> float:
    """Seconds for one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best warm time of each work. They take turns, so that a busy machine slows them alike."""
    best = [once(work) for work in works]
    for _ in range(rounds):
        for k, work in enumerate(works):
            repeats = min(1 + int(0.1 / best[k]), 50)
            best[k] = min(best[k], *(once(work) for _ in range(repeats)))
    return best


def in_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, where nothing has been compiled or allocated."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def peak_memory() -> float:
    """The peak memory of this process, in GiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def duration(seconds: float) -> str:
    """A time as text, such as '41.2 µs'."""
    unit, name = next(
        (u, n) for u, n in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= u or u < 1e-5
    )
    return f"{seconds / unit:.3g} {name}"
