"""A fault is a flag, which may be traced. Its message is built only if the values are known."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._tracing.values import is_traced


class Fault(NamedTuple):
    """One way in which input can be invalid."""

    is_present: Any
    message: Callable[[], str]


def is_valid(faults: Iterable[Fault]) -> Any:
    """Whether no fault is present."""
    valid = np.True_
    for fault in sorted(faults, key=lambda fault: is_traced(fault.is_present)):
        valid = valid & ~fault.is_present
    return valid


def first_message(faults: Iterable[Fault]) -> str | None:
    """That of the first fault that is present. The flags must be known."""
    return next((fault.message() for fault in faults if fault.is_present), None)


def raise_first(faults: Iterable[Fault]) -> None:
    """Raise for the first fault that is present, likewise."""
    if message := first_message(faults):
        raise ValueError(message)
