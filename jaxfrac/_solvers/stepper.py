"""`Stepper`, as users call it."""

import functools
import weakref
from collections.abc import Callable
from typing import Literal

from jax import Array
from jaxtyping import PyTree

from .._kernels.product_rules import MemorySize
from .._kernels.shapes import Scalar
from .._methods.posing.functions import check_forward_mode
from .._methods.posing.harmless import finite_or_zero
from .._methods.posing.preconditioner import trace_preconditioner
from .._methods.steps import limits, reading
from .._methods.steps.fields import field_solver, stall_advice
from .._methods.steps.march import FixedMarch
from .._methods.steps.state import StepperForm, StepperState
from .._methods.steps.stepping import StepTask, build_march, first_state, has_nan, take_step
from .._tracing.cache import PerOwner, compiled_partial
from .._tracing.deferring import in_this_trace
from .._tracing.functions import StaticParts, split_arrays
from .._tracing.pytrees import Node
from .._tracing.sharding import vary_alike
from .._tracing.values import array_module, is_traced, known_values, library_settings
from .._types.faults import is_valid, raise_first
from .._types.functions import as_function
from .._types.inputs import Real, as_count, as_scalar, show, show_call
from .._types.matrices import as_preconditioner
from .._types.operator import Operator
from .._types.status import Status
from .._types.stepping import MAX_STEPS, as_fixed_tolerance, changed_status, describe_overrun
from .._types.structure import State, as_real_state, as_state
from .._types.two_sided import TwoSided
from .reporting import warn

_steps = PerOwner()
# The weights of a traced order are computed in the trace that built the stepper. Inside the user's
# scan, reverse mode would run back through them at every step, and take over twice as long.
_builders: weakref.WeakKeyDictionary["Stepper", Callable[[StepperForm], FixedMarch]]
_builders = weakref.WeakKeyDictionary()


class Stepper(Node):
    r"""A system with its memory, one step at a time: for controllers, filters and simulators.

    $$D^\gamma y = \mathrm{rhs}(x,\ y,\ \mathrm{inputs})$$

    The steps are those of `FixedSteps`, so their error is not controlled. Each costs the same.

    Args:
        order: γ > 0: one number, or one for each component, in y's structure.
        rhs: A JAX function of one scalar x, y and any inputs. It returns y's structure. As under
            `jit`, it is traced once, so whatever changes between steps must be an input.
        step: The length of each step.
        rule: `"euler"`, `"pece"` or `"trapezoid"`, as in `FixedSteps`.
        max_steps: The number of steps for which the memory is accurate.
        memory_tol: The memory's relative error, by default near rounding. A looser one makes the
            state smaller.
        preconditioner: For `"trapezoid"` steps of a large system, as in `NonlinearProblem`.

    Examples:
        >>> plant = jf.Stepper(0.7, lambda x, y, u: u - y, step=0.1)
        >>> state = plant.init(0.0)
        >>> for _ in range(50):
        ...     state = plant.advance(state, 2 * (1 - state.y))
        >>> print(f"{state.x:.1f} {state.y:.4f} {state.ok}")
        5.0 0.6407 True
    """

    order: State
    rhs: Callable[..., State]
    step: Scalar
    rule: str
    max_steps: int
    memory_tol: float | None
    preconditioner: Callable[[State, State], State] | None = None

    _static = ("rule", "max_steps", "memory_tol")

    @library_settings()
    def __init__(
        self,
        order: State,
        rhs: Callable[..., State],
        step: Real,
        *,
        rule: Literal["euler", "pece", "trapezoid"] = "pece",
        max_steps: int = 10**6,
        memory_tol: float | None = None,
        preconditioner: Callable[[State, State], State] | None = None,
    ) -> None:
        if isinstance(order, Operator):
            raise ValueError(
                "Stepper cannot take an Operator. Use jaxfrac.solve; or for a linear system, "
                "jaxfrac.Filter, with the symbol in its transfer function."
            )
        if isinstance(order, TwoSided):
            raise ValueError(
                "Stepper cannot take a TwoSided derivative, which is one in space. Use "
                "jaxfrac.solve; or for a field in time, put a jaxfrac.Grid's derivative in rhs."
            )
        limits.check_rule(rule)
        self._set(order=as_real_state("order", order), rhs=as_function("rhs", rhs))
        self._set(step=as_scalar("step", step), rule=rule)
        self._set(max_steps=as_count("max_steps", max_steps, 1, MAX_STEPS))
        self._set(memory_tol=as_fixed_tolerance("memory_tol", memory_tol))
        limits.check_preconditioner(rule, preconditioner)
        if preconditioner is not None:
            self._set(preconditioner=as_preconditioner(preconditioner))
        limits.check_float32("max_steps", self.max_steps)
        raise_first(reading.faults_in_numbers(self.order, self.step))
        if is_traced(numbers := (self.order, self.step)):
            _builders[self] = functools.cache(
                in_this_trace(functools.partial(build_march, *numbers))
            )

    @library_settings()
    def init(self, *initial_values: State, start: Real = 0.0) -> StepperState:
        """The first state.

        Args:
            *initial_values: y, y′ and so on at the start, as in `initial`. They give y its form.
            start: Where x and the memory begin.

        Returns:
            A state of fixed shape, for `advance`. It has `x`, `y`, `status` and `ok`; and `memory`,
            a real array with a column for each entry of y. `state.replace(y=, memory=)` sets
            either. A new y is a dose: the memory runs on.

        Examples:
            >>> state = jf.Stepper(1.5, lambda x, y: -y, step=0.1).init(1.0, 0.0)
            >>> state.replace(y=2.0)
            StepperState(x=0, y=2, status=OK)
        """
        values = [as_state(f"initial_values[{k}]", one) for k, one in enumerate(initial_values)]
        start, structure = (
            as_scalar("start", start),
            reading.form_of_y(self.order, self.rhs, values),
        )
        size = MemorySize(self.max_steps, 1, len(values), self.memory_tol)
        form = StepperForm(self.rule, size, structure)
        reading.check_sizes(form, self.order)
        initial = array_module(values).stack([structure.flatten(one) for one in values])
        faults = [
            *reading.faults_in_numbers(self.order, self.step),
            *reading.faults_in_initial_values(self.order, structure, initial),
            *reading.faults_in_start(start, self.step),
        ]
        raise_first(faults)
        numbers = finite_or_zero(start), finite_or_zero(initial)
        return first_state(form, self._march(form), *numbers, is_valid(faults))

    def advance(self, state: StepperState, *inputs: PyTree) -> StepperState:
        """Take one step.

        Args:
            state: A state from this stepper's `init` or `advance`.
            *inputs: The arguments of `rhs` after y, which are held over the step. Each may be any
                pytree, such as a network or a random key.

        Returns:
            The next state. After a NaN input its status is `INVALID`, and after a step that blows
            up or has no root it is `NOT_CONVERGED`. Such a failure stays, and y is then NaN. Past
            `max_steps` the status is `INACCURATE`.

        Warns:
            AccuracyWarning: Outside `jit` and `vmap`, this step has changed the status.

        Examples:
            >>> tank = jf.Stepper(0.5, lambda x, y, inflow: inflow, step=1.0)
            >>> print(f"{tank.advance(tank.init(0.0), 1.0).y:.10f}")  # 2 / sqrt(pi)
            1.1283791671
        """
        if not isinstance(state, StepperState):
            raise TypeError(
                f"state must come from a Stepper's init or advance, but is a {type(state).__name__}"
                ". Start with state = stepper.init(y0); then advance(state, *inputs)."
            )
        (arrays, others), before = split_arrays(inputs), state._packed
        # A plain loop reuses its trace. Inside another trace rhs may close over that one's values.
        is_plain = not is_traced((before.numbers, arrays))
        key = state._form, others, *[(one.shape, one.dtype) for one in arrays]
        step = _steps.get(self, key) if is_plain else None
        if step is None:
            step = compiled_partial(take_step, self._task(state, arrays, others))
            if is_plain:
                _steps.keep(self, key, step)
        after = step(before, state._origin, state._order, arrays)
        following = state._replace(_packed=after)
        if is_traced(self.step):  # The state may come from outside the trace, and x must not.
            step_size = vary_alike(self._march(state._form).h, state._origin.scaled_step)
            following = following._replace(_origin=state._origin._replace(scaled_step=step_size))
        if status := changed_status(before.numbers, after.numbers):
            reading.check_same_numbers(state, self.order, self.step)
            warn(_describe(self, status, state, following, arrays))
        return following

    def __repr__(self) -> str:
        return show_call("Stepper", vars(self))

    def _march(self, form: StepperForm) -> FixedMarch:
        return _builders.get(self, functools.partial(build_march, self.order, self.step))(form)

    @library_settings()
    def _task(self, state: StepperState, arrays: list[Array], others: StaticParts) -> StepTask:
        """Check the state, and trace rhs for inputs that are made of these two parts."""
        form = state._form
        options = {name: getattr(self, name) for name in self._static}
        reading.check_same_form(form, self.order, options)
        reading.check_same_numbers(state, self.order, self.step)
        function = reading.trace_rhs(self.rhs, form.structure, arrays, others, (self, state))
        orders, fields = form.structure.per_entry(self.order), None
        if self.rule == "trapezoid":
            check_forward_mode(function.partial(arrays))
            given = self.preconditioner and trace_preconditioner(
                self.preconditioner, self.order, form.structure, len(orders), (self, state)
            )
            fields = field_solver(form.structure, given)
        is_in_range = (orders <= form.size.depth).all()
        valid = is_valid(reading.faults_in_numbers(self.order, self.step)) & is_in_range
        return StepTask(form, state._packing, self._march(form), function, valid, fields)


def _describe(
    stepper: Stepper, status: Status, before: StepperState, after: StepperState, inputs: list[Array]
) -> str:
    """Why a step has set this status."""
    if status == Status.INACCURATE:
        return describe_overrun(before._form.size.capacity)
    if status == Status.INVALID:
        is_nan = known_values(has_nan(inputs))
        cause = "An input is NaN" if is_nan else "The stepper's order or step is invalid"
    elif known_values(after._unpacked()[0].monitor.is_unstable):
        cause = "The explicit rule blows up. Use a shorter step, or rule='trapezoid'"
    else:
        cause = "It has no finite value: y blows up, or rhs returns NaN. Try a shorter step"
    is_implicit = status == Status.NOT_CONVERGED and stepper.rule == "trapezoid"
    advice = stall_advice(before._form.structure, stepper.preconditioner) * is_implicit
    opening = f"The step from x = {show(known_values(before.x))} failed, so y is NaN."
    return f"{opening} {cause}. {advice}".strip()
