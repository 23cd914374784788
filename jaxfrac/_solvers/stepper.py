"""`Stepper`: its arguments, their checks, and its messages."""

import functools
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._kernels.product_rules import MemorySize
from .._kernels.shapes import PerOrder, Scalar
from .._methods.posing.functions import check_forward_mode
from .._methods.posing.harmless import finite_or_zero, or_else
from .._methods.steps import limits
from .._methods.steps.march import FixedMarch
from .._methods.steps.stepping import (
    StepperForm,
    StepperState,
    StepTask,
    build_march,
    first_state,
    has_nan,
    take_step,
)
from .._tracing.cache import PerOwner, compiled_partial
from .._tracing.deferring import in_this_trace
from .._tracing.functions import split_arrays
from .._tracing.programs import Program
from .._tracing.pytrees import Node, all_finite
from .._tracing.values import (
    array_module,
    has_complex,
    is_traced,
    known_values,
    library_settings,
    working_dtype,
)
from .._types.checks import MAX_CONDITIONS
from .._types.faults import PRECISION_ADVICE, Fault, fault_if, is_valid, raise_first
from .._types.functions import as_function, call, trace
from .._types.inputs import Real, as_count, as_scalar, is_positive, show, show_call
from .._types.operator import Operator
from .._types.problems import as_value_of_rhs
from .._types.status import Status
from .._types.stepping import (
    MAX_STEPS,
    as_fixed_tolerance,
    describe_overrun,
    new_trouble,
    step_fault,
)
from .._types.structure import State, Structure, as_real_state, as_state, describe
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
    ) -> None:
        if isinstance(order, Operator):
            raise ValueError(
                "Stepper cannot take an Operator. Use jaxfrac.solve; or for a linear system, "
                "jaxfrac.Filter, with the symbol in its transfer function."
            )
        limits.check_rule(rule)
        self._set(order=as_real_state("order", order), rhs=as_function("rhs", rhs))
        self._set(step=as_scalar("step", step), rule=rule)
        self._set(max_steps=as_count("max_steps", max_steps, 1, MAX_STEPS))
        self._set(memory_tol=as_fixed_tolerance("memory_tol", memory_tol))
        limits.check_float32("max_steps", self.max_steps)
        raise_first(self._faults())
        if is_traced(numbers := (self.order, self.step)):
            _builders[self] = functools.cache(in_this_trace(functools.partial(_march, *numbers)))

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
        start, structure = as_scalar("start", start), self._structure(values)
        form = StepperForm(self.rule, self._memory_size(len(values)), structure)
        self._check_sizes(form)
        initial = array_module(values).stack([structure.flatten(one) for one in values])
        faults = [*self._faults(), *self._faults_at_start(structure, initial, start)]
        raise_first(faults)
        numbers = (
            *_harmless(self.order, self.step, form),
            finite_or_zero(start),
            finite_or_zero(initial),
        )
        return first_state(form, *numbers, is_valid(faults))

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
            step = compiled_partial(take_step, self._task(state, arrays, others.join))
            if is_plain:
                _steps.keep(self, key, step)
        after = step(before, state._origin, state._order, arrays)
        following = state._replace(_packed=after)
        if status := new_trouble(before.numbers, after.numbers):
            self._check_numbers(state)
            warn(self._describe(status, state, following, arrays))
        return following

    def __repr__(self) -> str:
        return show_call("Stepper", vars(self))

    def _structure(self, values: list[State]) -> Structure:
        """The form of y. It is complex if an initial value is, or if an rhs with no inputs is."""
        if not 0 < len(values) <= MAX_CONDITIONS:
            raise ValueError(
                f"init got {len(values)} initial values, but takes 1 to {MAX_CONDITIONS}: y, and "
                "each derivative below the order, as in init(y0, dy0)."
            )
        if (real := Structure.shared_by([self.order, *values])) is None:
            forms = sorted({describe(one) for one in [self.order, *values]} - {"shape ()"})
            raise ValueError(
                "order and the initial values must agree on one shape of y, but they have "
                f"{' and '.join(forms)}. To run a batch, use jax.vmap."
            )
        return Structure(real.tree, real.shapes, has_complex(values) or self._gives_complex(real))

    def _gives_complex(self, structure: Structure) -> bool:
        """Whether rhs needs no inputs, and is complex for a real y. `advance` reports any error."""
        try:
            inspect.signature(getattr(self.rhs, "__wrapped__", self.rhs)).bind("x", "y")
            y = structure.unflatten(np.zeros(structure.size, working_dtype()))
            return has_complex(jax.eval_shape(lambda x, y: self.rhs(x, y), 0.0, y))
        except Exception:
            return False

    def _memory_size(self, depth: int) -> MemorySize:
        return MemorySize(self.max_steps, 1, depth, self.memory_tol)

    def _check_sizes(self, form: StepperForm) -> None:
        structure = form.structure
        limits.check_entries(self.rule, structure.components)
        is_mixed = structure.per_entry(self.order).size > 1
        numbers = (1 + (self.rule == "pece")) * form.size.numbers(structure.size, is_mixed)
        limits.check_storage("Stepper", numbers, "its memory", "Loosen memory_tol, or shrink y")

    def _faults(self) -> list[Fault]:
        template = "order={order} must be positive and finite."
        orders = jax.tree.leaves(self.order)
        faults = [fault_if(~is_positive(one).all(), template, order=self.order) for one in orders]
        return [*faults, step_fault(self.step)]

    def _faults_at_start(self, structure: Structure, initial: Array, start: Scalar) -> list[Fault]:
        order, depth = structure.per_entry(self.order), len(initial)
        is_unneeded = np.arange(depth)[:, None] >= order
        return [
            fault_if(~all_finite(initial), "initial_values must be finite. Remove the NaN."),
            fault_if(~all_finite(start), "start={start} must be finite.", start=start),
            fault_if(
                np.finfo(working_dtype()).eps * abs(start) > self.step,
                f"In {working_dtype()}, x is too coarse near start={{start}} for step={{step}}. "
                + PRECISION_ADVICE,
                start=start,
                step=self.step,
            ),
            fault_if(
                (order > depth).any(),
                f"order={{order}} needs more initial values than the {depth} given. Give y and "
                "each derivative below the order, as in init(y0, dy0).",
                order=self.order,
            ),
            fault_if(
                (is_unneeded & (initial != 0)).any(),
                "initial_values set a derivative that order={order} does not need. Leave it out, "
                "or set it to exactly 0.",
                order=self.order,
            ),
        ]

    @library_settings()
    def _task(
        self, state: StepperState, arrays: list[Array], join: Callable[[list[Array]], Sequence]
    ) -> StepTask:
        """Check the state, and trace rhs. `join` makes the inputs from their arrays."""
        form = state._form
        self._check_form(form)
        self._check_numbers(state)
        function = self._trace(form.structure, arrays, join, beside=state)
        if self.rule == "trapezoid":
            check_forward_mode(function.partial(arrays))
        is_in_range = (form.structure.per_entry(self.order) <= form.size.depth).all()
        build = _builders.get(self, functools.partial(_march, self.order, self.step))
        valid = is_valid(self._faults()) & is_in_range
        return StepTask(form, state._packing, build(form), function, valid)

    def _trace(
        self,
        structure: Structure,
        arrays: list[Array],
        join: Callable[[list[Array]], Sequence],
        beside: PyTree,
    ) -> Program:
        """rhs as a function of the inputs' arrays, x, and y as the one row of a real matrix."""

        def flat_rhs(arrays: list[Array], x: Scalar, y: Array) -> Array:
            inputs = join(arrays)
            name = f"rhs(x, y{', input' * len(inputs)})"
            value = call(name, self.rhs, x, structure.unflatten(y[0]), *inputs)
            value = as_value_of_rhs(value, structure, "initial values")
            if has_complex(value) and not structure.is_complex:
                raise TypeError(
                    "rhs returns a complex value, but y is real. Start from a complex y, as in "
                    "init(1.0 + 0j)."
                )
            return jnp.asarray(structure.flatten(value), working_dtype())

        x, y = np.zeros((), working_dtype()), np.zeros((1, structure.size), working_dtype())
        return trace("rhs", flat_rhs, arrays, x, y, beside=beside)

    def _check_form(self, form: StepperForm) -> None:
        size = form.size
        theirs = {"rule": form.rule, "max_steps": size.capacity, "memory_tol": size.tol}
        for name, value in theirs.items():
            if value != getattr(self, name):
                raise ValueError(self._describe_foreign(name, repr(value)))
        if not form.structure.fits(self.order):
            raise ValueError(self._describe_foreign("order", f"one for a y of {form.structure}"))

    def _check_numbers(self, state: StepperState) -> None:
        """Raise if the state is known to have been made with another order or another step."""
        ours = state._form.structure.per_entry(self.order), self.step
        known = known_values((state.status, ours, (state._order, state._origin.scaled_step)))
        if known is None or np.any(known[0] == Status.INVALID) or np.ndim(known[0]):
            return
        for name, mine, theirs in zip(("order", "step"), *known[1:], strict=True):
            if np.any(np.asarray(mine, theirs.dtype) != np.asarray(theirs)):
                raise ValueError(self._describe_foreign(name, show(np.squeeze(theirs))))

    def _describe_foreign(self, name: str, theirs: str) -> str:
        return (
            f"state comes from another stepper, whose {name} is {theirs} and not "
            f"{show(getattr(self, name))}. A memory serves only the stepper that made it: start "
            "from this one's init."
        )

    def _describe(
        self, status: Status, state: StepperState, after: StepperState, arrays: list
    ) -> str:
        if status == Status.INACCURATE:
            return describe_overrun(self.max_steps)
        if status == Status.INVALID:
            is_nan = known_values(has_nan(arrays))
            cause = "An input is NaN" if is_nan else "The stepper's order or step is invalid"
        elif known_values(after._unpacked()[0].monitor.is_unstable):
            cause = "The explicit rule blows up. Use a shorter step, or rule='trapezoid'"
        else:
            cause = (
                "The step has no finite value: y blows up, or rhs returns NaN. Try a shorter step"
            )
        return f"The step from x = {show(known_values(state.x))} failed, so y is NaN. {cause}."


def _harmless(order: State, step: Scalar, form: StepperForm) -> tuple[PerOrder, Scalar]:
    """The order and the step, each replaced if it is invalid, as in `posing/harmless.py`."""
    orders = form.structure.per_entry(order)
    orders = or_else((orders > 0) & (orders <= form.size.depth), orders, 0.5)
    return orders, or_else(is_positive(step), step, 1.0)


def _march(order: State, step: Scalar, form: StepperForm) -> FixedMarch:
    return build_march(form, *_harmless(order, step, form))
