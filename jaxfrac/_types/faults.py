"""Checks on input that work on traced values too.

A fault is a flag, which may be traced, and a message. The message is built only when it is needed,
since the values in it may be unknown, and printing arrays is slow.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from .._kernels.shapes import Flag
from .._tracing.values import array_module, is_traced
from .inputs import show

PRECISION_ADVICE = (
    'Count x from the start, or begin your program with jax.config.update("jax_enable_x64", True).'
)


class Fault(NamedTuple):
    """One way in which input can be invalid."""

    is_present: Flag | np.bool_
    message: Callable[[], str]


def fault_if(is_present: Flag | np.bool_, template: str, **values: object) -> Fault:
    """A fault whose message is `template`, with each of `values` shown in its place."""
    return Fault(is_present, lambda: _fill_in(template, **values))


def fault_in_rows(
    is_bad: Array | np.ndarray, template: str, array: Array | np.ndarray, **values: object
) -> Fault:
    """`fault_if` for the rows of `array`. The first bad one fills in `{row}` and `{value}`.

    `is_bad` covers the last rows, so a flag on each difference of rows names the later of the two.
    """

    def message() -> str:
        row = len(array) - len(is_bad) + int(np.nonzero(is_bad)[0][0])
        return _fill_in(template, row=row, value=array[row], **values)

    return Fault(is_bad.any(), message)


def _fill_in(template: str, **values: object) -> str:
    return template.format(**{name: show(value) for name, value in values.items()})


def is_valid(faults: Iterable[Fault]) -> Flag:
    """Whether no fault is present. Known flags are combined first, so they stay out of a trace."""
    valid = array_module().True_
    for fault in sorted(faults, key=lambda fault: is_traced(fault.is_present)):
        valid = valid & ~fault.is_present
    return valid


def first_message(faults: Iterable[Fault]) -> str | None:
    """The message of the first fault that is known to be present. Traced flags are passed over."""
    return next((message() for flag, message in faults if not is_traced(flag) and flag), None)


def raise_first(faults: Iterable[Fault]) -> None:
    """Raise `ValueError` for the first fault that is known to be present."""
    if message := first_message(faults):
        raise ValueError(message)
