"""`Filter`: its arguments, their checks, and its messages."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._kernels.reduction import reduce_modes
from .._kernels.shapes import Scalar
from .._methods.filtering import (
    ERROR_FACTOR,
    Design,
    Diagnosis,
    FilterPlan,
    FilterState,
    FilterTask,
    design_filter,
    filter_sample,
    is_same_filter,
    state_at_rest,
)
from .._methods.steps.limits import check_storage
from .._tracing.cache import PerOwner, compiled_partial
from .._tracing.pytrees import Node
from .._tracing.sharding import vary_alike
from .._tracing.statuses import Note, leave_note
from .._tracing.values import has_complex, is_traced, known_values, library_settings, runs_at_once
from .._types.faults import Fault, is_valid, raise_first
from .._types.inputs import Real, as_count, as_scalar, show, show_call
from .._types.status import Status
from .._types.stepping import (
    MAX_STEPS,
    as_fixed_tolerance,
    changed_status,
    describe_overrun,
    step_fault,
)
from .._types.structure import State, Structure, as_state, describe
from .reporting import warn
from .signals import describe_invalid, trace_in_s

if TYPE_CHECKING:
    import scipy.signal

# The numbers of resonances that are tried in turn by default; under a trace, only the first.
_RESONANCES = (4, 16, 48)
_MAX_RESONANCES = 100

_steps = PerOwner()


class Filter(Node):
    r"""`respond`, one sample at a time: a fractional PID, an impedance or a material law.

    $$Y(s) = \mathrm{transfer}(s)\,U(s)$$

    Args:
        transfer: A JAX function of one complex s that is real for real s, as for `respond`. It may
            be improper, and may close over parameters. It must not be unstable.
        step: The time between two samples.
        hold: Whether each sample is held until the next. By default they are joined by lines, and
            the input rises from 0 over the step before the first sample.
        max_steps: The number of samples for which the filter is accurate.
        tol: The relative error. By default it is 1e-9, or 1e-4 in float32, and the filter is
            `INACCURATE` only above 1e-6, or 1e-3. A looser one makes the state smaller.
        resonances: The most pairs of complex poles that `transfer` may have. By default it is 4,
            and outside `jit` and `vmap` as many more as are needed, up to 48.

    Attributes:
        status: An integer array that compares with `Status`.
        error_estimate: The estimated relative error of the gain, at the worst frequency that
            `max_steps` samples can hold.

    Raises:
        ValueError: The input is invalid, or `transfer` is unstable.

    Warns:
        AccuracyWarning: The error estimate is above the warning threshold.

    Examples:
        >>> half_integral = jf.Filter(lambda s: s**-0.5, step=0.01)
        >>> ramp = 0.01 * jnp.arange(1, 101)
        >>> state, outputs = jax.lax.scan(half_integral.advance, half_integral.init(), ramp)
        >>> print(f"{outputs[-1]:.8f}")  # 4 / (3 * sqrt(pi))
        0.75225278
    """

    step: Scalar
    _plan: FilterPlan
    _design: Design

    _static = ("_plan",)

    @library_settings()
    def __init__(
        self,
        transfer: Callable[[Array], ArrayLike],
        step: Real,
        *,
        hold: bool = False,
        max_steps: int = 10**6,
        tol: float | None = None,
        resonances: int | None = None,
    ) -> None:
        step, tol = as_scalar("step", step), as_fixed_tolerance("tol", tol)
        max_steps, faults = as_count("max_steps", max_steps, 1, MAX_STEPS), [step_fault(step)]
        raise_first(faults)
        counts: tuple[int, ...] = _RESONANCES
        if resonances is not None:
            counts = (as_count("resonances", resonances, 1, _MAX_RESONANCES),)
        program = trace_in_s("transfer", transfer, beside=step)
        for count in counts:
            plan = FilterPlan(bool(hold), max_steps, tol, count)
            design = design_filter(plan, program, step, is_valid(faults))
            known = known_values((design.status, design.error, design.diagnosis))
            if known is None or not plan.may_lack_resonances(float(known[1])):
                break
        self._set(step=step, _plan=plan, _design=design)
        leave_note(Note(design.status))
        if known is None:
            return
        status, error, diagnosis = known
        if status == Status.INACCURATE:
            warn(_describe_inaccurate(float(error), diagnosis, plan))
        elif status == Status.INVALID:
            message = _describe_invalid(faults, diagnosis)
            if runs_at_once((program, step)):
                raise ValueError(message)
            warn(f"{message} The outputs are NaN, with derivatives of 0.")

    @property
    def status(self) -> Array:
        return self._design.status

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK

    @property
    def error_estimate(self) -> Scalar:
        return self._design.error

    @property
    def gain(self) -> Scalar:
        """∂output/∂sample, for the newest sample: a material law's tangent modulus."""
        return jnp.where(self.status == Status.INVALID, jnp.nan, self._design.modes.gain)

    @library_settings()
    def init(self, like: State = 0.0) -> FilterState:
        """The state at rest.

        Args:
            like: A value in the form of each sample: a number, an array or a pytree, real or
                complex. Each of its numbers is a separate signal.

        Returns:
            A state of fixed shape, for `advance`. It has `status` and `ok`.

        Examples:
            >>> jf.Filter(lambda s: s**-0.5, step=0.01).init(jnp.zeros(3))
            FilterState(status=OK)
        """
        if np.ndim(self.status):
            raise ValueError(f"Filter is a batch of shape {np.shape(self.status)}. Use jax.vmap.")
        like = as_state("like", like)
        if (real := Structure.shared_by([like])) is None:
            raise ValueError(
                f"like has {describe(like)}, which is empty. Give one signal at least."
            )
        structure = Structure(real.tree, real.shapes, has_complex(like))
        numbers = 2 * len(self._design.modes.change) * structure.size
        check_storage("Filter", numbers, "its state", "Loosen tol, or take the signals in turn")
        return state_at_rest(self._plan, structure, self._design, like)

    def advance(self, state: FilterState, sample: State) -> tuple[FilterState, Any]:
        """Take in one sample.

        Args:
            state: A state from this filter's `init` or `advance`.
            sample: The input, in the form that `init` was given.

        Returns:
            The next state and the output, as `lax.scan` wants them. After a sample that is not
            finite the state is `INVALID`. That stays, and the outputs are then NaN. Past
            `max_steps` it is `INACCURATE`.

        Warns:
            AccuracyWarning: Outside `jit` and `vmap`, this sample has changed the status.

        Examples:
            >>> lag = jf.Filter(lambda s: 1 / (s + 1), step=1.0, hold=True)
            >>> state, _ = lag.advance(lag.init(), 1.0)
            >>> print(f"{lag.advance(state, 1.0)[1]:.8f}")  # 1 - exp(-1)
            0.63212056
        """
        if not isinstance(state, FilterState):
            raise TypeError(
                f"state must come from a Filter's init or advance, but is a {type(state).__name__}."
                " advance returns a pair, as in state, output = filter.advance(state, sample)."
            )
        structure = state._structure
        if not isinstance(sample, jax.Array):  # The general reader takes as long as a step.
            sample = np.asarray(sample) if isinstance(sample, float) else as_state("sample", sample)
        if (step := _steps.get(self, (state._plan, structure))) is None:
            self._check_state(state)
            task = FilterTask(self._plan, structure, self._design.modes, self._design.fingerprint)
            step = compiled_partial(filter_sample, task)
            _steps.keep(self, (state._plan, structure), step)
        counts, modes, output = step(state._counts, state._modes, state._fingerprint, sample)
        if (status := changed_status(state._counts, counts)) == Status.INACCURATE:
            warn(describe_overrun(self._plan.max_steps))
        elif status:
            self._check_state(state)
            warn("A sample is not finite, or the output has overflowed. The outputs are now NaN.")
        fingerprint = vary_alike(self._design.fingerprint, counts)
        return state._replace(_counts=counts, _modes=modes, _fingerprint=fingerprint), output

    def state_space(self) -> "scipy.signal.StateSpace":
        """The filter as a stable discrete system, with as few states as `tol` allows.

        It runs outside `jit`. For python-control, write `control.ss(A, B, C, D, dt)`.

        Returns:
            A `scipy.signal.StateSpace`, with x ← A·x + B·u and the output C·x + D·u. It starts from
            x = 0. A is upper triangular, but for a 2 × 2 block at each pair of complex poles.

        Examples:
            >>> system = jf.Filter(lambda s: 1 / (s + 1), step=1.0).state_space()
            >>> print(f"{system.A.shape} {system.A[0, 0]:.8f}")  # exp(-1)
            (1, 1) 0.36787944
        """
        import scipy.signal  # It takes half a second to import.

        if is_traced(self) or np.ndim(self.status):
            raise ValueError("state_space takes one filter, and runs outside jit, vmap and grad.")
        if self.status == Status.INVALID:
            raise ValueError("The filter is INVALID. Build it outside jit to read why.")
        plan, modes = self._plan, jax.device_get(self._design.modes)
        matrices, error = reduce_modes(
            modes, plan.grid, max(plan.tolerance, self.error_estimate.item())
        )
        if not error <= plan.threshold:
            warn(
                f"The stable system has an estimated error of {error:.1e}, above the warning "
                f"threshold of {show(plan.threshold)}. Raise tol, or lower max_steps."
            )
        return scipy.signal.StateSpace(*matrices, dt=float(self.step))

    def __repr__(self) -> str:
        shown = {"step": self.step, "hold": self._plan.hold, "max_steps": self._plan.max_steps}
        return show_call("Filter", shown | {"error_estimate": self.error_estimate})

    def _check_state(self, state: FilterState) -> None:
        """Raise if the state is known to come from another filter."""
        mine, theirs = vars(self._plan), vars(state._plan)
        names = [name for name in mine if mine[name] != theirs[name]]
        known = known_values((self._design.fingerprint, state._fingerprint, state._counts))
        if known is not None and known[2].ndim == 1:
            ours, recorded, (status, n) = jax.device_get(known)
            if status != Status.INVALID and not is_same_filter(ours, recorded, n):
                names.append("transfer or step")
        if names:
            raise ValueError(
                f"state comes from another filter, which differs in {names[0]}. A memory serves "
                "only the filter that made it: start from this one's init."
            )


def _describe_invalid(faults: list[Fault], diagnosis: Diagnosis) -> str:
    is_defined, is_real, pole, *_ = diagnosis
    if not (is_defined and is_real and pole):
        return describe_invalid("transfer", faults, is_defined, is_real)
    return (
        f"transfer is unstable: it has a pole near s = {complex(pole):.3g}. Check its signs. To "
        "control an unstable plant, write the plant as a jaxfrac.Stepper."
    )


def _describe_inaccurate(error: float, diagnosis: Diagnosis, plan: FilterPlan) -> str:
    if error <= plan.threshold and diagnosis.early_error:
        return (
            f"The response grows so much over max_steps={plan.max_steps} that the first thousand "
            f"outputs have an error of {diagnosis.early_error:.0e}. Lower max_steps."
        )
    if error <= plan.threshold:
        return (
            f"The values are right, but their derivatives have an error of up to "
            f"{diagnosis.derivative_error:.0e}. Lower max_steps or tol, or raise resonances."
        )
    if error == np.inf:
        return (
            "transfer overflows, or is NaN, at frequencies that the samples hold. Write it so that "
            "no part grows: tanh(r) for sinh(r) / cosh(r), or each of them in terms of exp(-r)."
        )
    opening = (
        f"The filter's estimated error is {error:.1e}, above the warning threshold of "
        f"{show(plan.threshold)}."
    )
    if error < 1e3 * ERROR_FACTOR * plan.grid.accuracy:
        return f"{opening} Raise tol, lower max_steps, or use float64."
    return (
        f"{opening} transfer may be unstable, or have more than {plan.resonances} resonances: "
        "raise resonances, or lower max_steps. If it has a dead time, take exp(-s * lag) out, and "
        "delay the samples yourself. If it uses abs, real or where on s, it is not analytic."
    )
