"""What the states of a `Stepper` and of a `Filter` share: a status that stays."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.shapes import Flag, Index
from .._tracing.pytrees import Node
from .._tracing.values import is_traced
from .faults import Fault, fault_if
from .inputs import Real, as_scalar, is_positive, show
from .status import Status

MAX_STEPS = 1_000_000_000  # The steps are counted in 32 bits.


class SteppedState(Node):
    """A state of fixed shape, which is a carry for `lax.scan`."""

    status: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK

    def _describe_status(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or is_traced(self.status):
            return "<traced>"
        return str(self.status) if self.status.ndim else Status(int(self.status)).name


def has_failed(status: Array) -> Flag:
    """Whether the values are NaN. An `INACCURATE` state still has values."""
    return status > Status.INACCURATE


def next_status(status: Array, is_valid: Flag, n: Index, max_steps: int) -> Array:
    """The status after a step from the index n, if the step itself succeeds. A failure stays."""
    found = jnp.where(is_valid, (n >= max_steps) * Status.INACCURATE.value, Status.INVALID.value)
    return jnp.where(has_failed(status), status, jnp.maximum(status, found)).astype(status.dtype)


def new_trouble(before: Array, after: Array) -> Status | None:
    """The status that a step has just set, if that is known. So a loop warns only once."""
    if is_traced(after) or not (status := int(after)):
        return None
    return Status(status) if status != int(before) else None


def as_fixed_tolerance(name: str, tol: object) -> float | None:
    """A tolerance that sets the size of a state, and so cannot be traced."""
    if is_traced(tol):
        raise ValueError(
            f"{name} sets the size of the state, so it cannot be traced. Pass a Python float; in "
            "jaxfrac.sweep, list it in static."
        )
    if tol is not None and not is_positive(tol := as_scalar(name, tol)):
        raise ValueError(f"{name}={show(tol)} must be positive, such as 1e-6.")
    return None if tol is None else float(tol)


def step_fault(step: Real) -> Fault:
    template = "step={step} must be positive and finite. It is the time between two steps."
    return fault_if(~is_positive(step), template, step=step)


def describe_overrun(max_steps: int) -> str:
    return (
        f"The state is past max_steps={max_steps}, for which its memory was sized, so it may lose "
        "digits from here on. Raise max_steps: ten times as many cost about a sixth more."
    )
