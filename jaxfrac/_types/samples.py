"""Sampled signals: every check on them, each beside its message."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from .._tracing.values import array_module, is_traced, working_dtype
from .faults import PRECISION_ADVICE, Fault, fault_in_rows
from .inputs import Numbers, as_real, show

MAX_SAMPLES = 10_000_000


def read_samples(x: Numbers, name: str, values: Numbers) -> tuple[Array, Array]:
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


def faults_in_samples(x: Array, name: str, values: Array, min_step: float) -> Iterator[Fault]:
    """The faults in times and values. `min_step` is a fraction of the span; 0 allows a repeat."""
    cure = f"Drop that row from x and {name}."
    for label, array in (("x", x), (name, values)):
        message = f"{label} is not finite in row {{row}}: it is {{value}}. {cure}"
        yield fault_in_rows(~array_module(array).isfinite(array), message, array)
    steps = x[1:] - x[:-1]
    message = f"x goes backward in row {{row}}, to {{value}}. Sort x and {name} together by time."
    yield fault_in_rows(steps < 0, message, x)
    yield Fault(x[-1] == x[0], lambda: f"x is {show(x[0])} in every row, but must span some time.")
    if min_step:
        message = f"x repeats in row {{row}}, at {{value}}. Drop a row, or average {name} there."
        yield fault_in_rows(steps <= min_step * (x[-1] - x[0]), message, x)
    if not is_traced(x):
        yield indistinct_times(x)


def indistinct_times(x: Array | np.ndarray) -> Fault:
    """The fault of known, sorted times that differ, but are equal in the working precision."""
    return fault_in_rows(
        (np.diff(x) > 0) & (np.diff(x.astype(working_dtype())) == 0),
        f"In {working_dtype()}, x = {{value}} in row {{row}} cannot be told from the time before "
        f"it. {PRECISION_ADVICE}",
        x,
    )
