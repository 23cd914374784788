"""Sampled signals: every check on them, each beside its message."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._tracing.values import array_module, is_traced, working_dtype
from .checks import PRECISION_ADVICE
from .faults import Fault
from .inputs import as_real, show

MAX_SAMPLES = 10_000_000


def read_samples(x: Any, name: str, values: Any) -> tuple[Any, Any]:
    """The times, and values with a row for each. Wrong shapes and sizes raise even under `jit`."""
    x, values = as_real("x", x), as_real(name, values)
    if x.ndim != 1 or values.ndim == 0:
        raise ValueError(
            f"x has shape {x.shape} and {name} has shape {values.shape}, but x must be a vector of "
            f"times, and {name} must have a row for each. For several sets of times, use jax.vmap."
        )
    if len(x) != len(values):
        raise ValueError(
            f"x has length {len(x)}, but {name} has length {len(values)}: row "
            f"{min(len(x), len(values))} is in only one of them. Give one row of {name} for each x."
        )
    if len(x) < 2 or not values.size:
        raise ValueError(f"x and {name} have {values.size and len(x)} sample, but need 2 at least.")
    check_size(name, values.size)
    return x, values


def check_size(name: str, size: int) -> None:
    if size > MAX_SAMPLES:
        raise ValueError(
            f"{name} has {size:,} numbers, past the limit of {MAX_SAMPLES:,}. Thin the samples, "
            "or take the signals in turn."
        )


def in_rows(is_bad: Any, message: str, values: Any, shift: int = 0) -> Fault:
    """A fault in some rows. `message` is a format for the first such `row` and its `value`."""

    def describe() -> str:
        row = int(np.argmax(np.reshape(is_bad, (len(is_bad), -1)).any(axis=1))) + shift
        return message.format(row=row, value=show(values[row]))

    return Fault(is_bad.any(), describe)


def faults_in_samples(x: Any, name: str, values: Any, shortest: float) -> Iterator[Fault]:
    """`shortest` is the least step allowed, as a share of the span; 0 allows a repeated x."""
    for label, array in (("x", x), (name, values)):
        yield in_rows(
            ~array_module(array).isfinite(array),
            f"{label} is not finite in row {{row}}: it is {{value}}. "
            f"Drop that row from x and {name}.",
            array,
        )
    steps = x[1:] - x[:-1]
    yield in_rows(
        steps < 0,
        f"x goes backward in row {{row}}, to {{value}}. Sort x and {name} together by time.",
        x,
        shift=1,
    )
    yield Fault(x[-1] == x[0], lambda: f"x is {show(x[0])} in every row, but must span some time.")
    if shortest:
        yield in_rows(
            steps <= shortest * (x[-1] - x[0]),
            f"x repeats in row {{row}}, at {{value}}. Drop the repeat, or average {name} over it.",
            x,
            shift=1,
        )
    if not is_traced(x):
        yield indistinct_times(x)


def indistinct_times(x: np.ndarray) -> Fault:
    """Sorted times that differ, but would not once they are rounded to the working precision."""
    is_merged = (np.diff(x) > 0) & (np.diff(x.astype(working_dtype())) == 0)
    return in_rows(
        is_merged,
        f"In {working_dtype()}, x = {{value}} in row {{row}} cannot be told from the time before "
        f"it. {PRECISION_ADVICE}",
        x,
        shift=1,
    )
