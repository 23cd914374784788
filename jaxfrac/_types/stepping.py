"""What the states of a `Stepper` and of a `Filter` share: a status that stays."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.shapes import Flag, Index, Scalar
from .._tracing.pytrees import Node
from .._tracing.values import is_traced, known_values, runs_at_once
from .faults import Fault, fault_if
from .inputs import as_scalar, is_positive, show
from .status import Status, count_statuses

MAX_STEPS = 1_000_000_000  # The steps are counted in 32 bits.
_POLLS = 300  # They take about 100 µs.


class SteppedState(Node):
    """A state of fixed shape, which is a carry for `lax.scan`."""

    @property
    def status(self) -> Array:
        raise NotImplementedError

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK

    def _describe(self, leaf: object, *names: str) -> str:
        """A `repr` with these attributes, unless `leaf` shows that their values are not known."""
        if not isinstance(leaf, Array | np.ndarray) or not runs_at_once(self):
            return f"{type(self).__name__}(<traced>)"
        shown = "".join(f"{name}={show(getattr(self, name))}, " for name in names)
        status = count_statuses(self.status) if self.status.ndim else Status(int(self.status)).name
        return f"{type(self).__name__}({shown}status={status})"


def check_single(batch_shape: tuple[int, ...]) -> None:
    if batch_shape:
        raise ValueError(f"state is a batch of shape {batch_shape}. To step a batch, use jax.vmap.")


def has_failed(status: Array) -> Flag:
    """Whether the values are NaN. An `INACCURATE` state still has values."""
    return status > Status.INACCURATE


def next_status(status: Array, is_valid: Flag, n: Index, max_steps: int) -> Array:
    """The status after a step from the index n, if the step itself succeeds. A failure stays."""
    found = jnp.where(is_valid, (n >= max_steps) * Status.INACCURATE.value, Status.INVALID.value)
    return jnp.where(has_failed(status), status, jnp.maximum(status, found)).astype(status.dtype)


def changed_status(before: Array, after: Array) -> Status | None:
    """The status that a step has just set, if that is known. So a loop warns only once.

    The status is the first number of each array.
    """
    if isinstance(after, jax.core.Tracer):
        if (known := known_values((before, after))) is None:
            return None
        before, after = known
    else:
        # XLA runs all but the cheapest steps on another thread. Sleeping until it ends, and being
        # woken, takes several times as long as a small step, so the result is polled first.
        any(after.is_ready() for _ in range(_POLLS))  # type: ignore[attr-defined]
    status = int(np.asarray(after).flat[0])
    return Status(status) if status and status != np.asarray(before).flat[0] else None


def as_fixed_tolerance(name: str, tol: object) -> float | None:
    """A tolerance that sets the size of a state, and so cannot be traced."""
    if is_traced(tol):
        raise ValueError(
            f"{name} sets the size of the state, so it cannot be traced. Pass a Python float; in "
            "jaxfrac.sweep, list it in static."
        )
    if tol is None:
        return None
    if not is_positive(number := as_scalar(name, tol)):
        raise ValueError(f"{name}={show(number)} must be positive, such as 1e-6.")
    return float(number)


def step_fault(step: Scalar) -> Fault:
    template = "step={step} must be positive and finite. It is the time between two steps."
    return fault_if(~is_positive(step), template, step=step)


def describe_overrun(max_steps: int) -> str:
    return (
        f"The state is past max_steps={max_steps}, for which its memory was sized, so it may lose "
        "digits from here on. Raise max_steps: ten times as many cost about a sixth more."
    )
