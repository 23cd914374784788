"""Reading what a user gives a `Stepper`: every check, each beside its message."""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._kernels.shapes import Initial, Scalar
from ..._tracing.functions import StaticParts
from ..._tracing.programs import Program
from ..._tracing.pytrees import all_finite
from ..._tracing.values import has_complex, known_values, working_dtype
from ..._types.checks import MAX_CONDITIONS
from ..._types.faults import PRECISION_ADVICE, Fault, fault_if
from ..._types.functions import call, trace
from ..._types.inputs import is_positive, show
from ..._types.problems import as_value_of_rhs
from ..._types.status import Status
from ..._types.stepping import step_fault
from ..._types.structure import State, Structure, describe
from . import limits
from .state import StepperForm, StepperState


def form_of_y(order: State, rhs: Callable[..., State], values: list[State]) -> Structure:
    """y is complex if an initial value is, or if rhs needs no inputs and is complex."""
    if not 0 < len(values) <= MAX_CONDITIONS:
        raise ValueError(
            f"init got {len(values)} initial values, but takes 1 to {MAX_CONDITIONS}: y, and each "
            "derivative below the order, as in init(y0, dy0)."
        )
    if (real := Structure.shared_by([order, *values])) is None:
        forms = sorted({describe(one) for one in [order, *values]} - {"shape ()"})
        raise ValueError(
            "order and the initial values must agree on one shape of y, but they have "
            f"{' and '.join(forms)}. To run a batch, use jax.vmap."
        )
    return Structure(real.tree, real.shapes, has_complex(values) or _gives_complex(rhs, real))


def _gives_complex(rhs: Callable[..., State], structure: Structure) -> bool:
    """Any error counts as no. If it is not for want of inputs, `advance` will report it."""
    try:
        inspect.signature(getattr(rhs, "__wrapped__", rhs)).bind("x", "y")
        y = jax.ShapeDtypeStruct((structure.size,), working_dtype())
        return has_complex(jax.eval_shape(lambda x, y: rhs(x, structure.unflatten(y)), 0.0, y))
    except Exception:
        return False


def check_sizes(form: StepperForm, order: State) -> None:
    structure = form.structure
    is_mixed = structure.per_entry(order).size > 1
    numbers = (1 + (form.rule == "pece")) * form.size.numbers(structure.size, is_mixed)
    limits.check_storage("Stepper", numbers, "its memory", "Loosen memory_tol, or shrink y")


def faults_in_numbers(order: State, step: Scalar) -> list[Fault]:
    template, orders = "order={order} must be positive and finite.", jax.tree.leaves(order)
    faults = [fault_if(~is_positive(one).all(), template, order=order) for one in orders]
    return [*faults, step_fault(step)]


def faults_in_initial_values(order: State, structure: Structure, initial: Initial) -> list[Fault]:
    orders, depth = structure.per_entry(order), len(initial)
    too_few = (
        f"order={{order}} needs more initial values than the {depth} given. Give y and each "
        "derivative below the order, as in init(y0, dy0)."
    )
    surplus = (
        "initial_values set a derivative that order={order} does not need. Leave it out, or set it "
        "to exactly 0."
    )
    is_surplus = (np.arange(depth)[:, None] >= orders) & (initial != 0)
    return [
        fault_if(~all_finite(initial), "initial_values must be finite. Remove the NaN."),
        fault_if((orders > depth).any(), too_few, order=order),
        fault_if(is_surplus.any(), surplus, order=order),
    ]


def faults_in_start(start: Scalar, step: Scalar) -> list[Fault]:
    coarse = f"In {working_dtype()}, x is too coarse near start={{start}} for step={{step}}. "
    is_coarse = np.finfo(working_dtype()).eps * abs(start) > step
    return [
        fault_if(~all_finite(start), "start={start} must be finite.", start=start),
        fault_if(is_coarse, coarse + PRECISION_ADVICE, start=start, step=step),
    ]


def trace_rhs(
    rhs: Callable[..., State],
    structure: Structure,
    arrays: list[Array],
    others: StaticParts,
    beside: PyTree,
) -> Program:
    """rhs as a function of the inputs' arrays, x, and y as the one row of a real matrix."""

    def flat_rhs(arrays: list[Array], x: Scalar, y: Array) -> Array:
        inputs = others.join(arrays)
        name = f"rhs(x, y{', input' * len(inputs)})"
        value = call(name, rhs, x, structure.unflatten(y[0]), *inputs)
        value = as_value_of_rhs(value, structure, "initial values")
        if has_complex(value) and not structure.is_complex:
            raise TypeError(
                "rhs returns a complex value, but y is real. Start from a complex y, as in "
                "init(1.0 + 0j)."
            )
        return jnp.asarray(structure.flatten(value), working_dtype())

    x, y = np.zeros((), working_dtype()), np.zeros((1, structure.size), working_dtype())
    return trace("rhs", flat_rhs, arrays, x, y, beside=beside)


def check_same_form(form: StepperForm, order: State, options: dict[str, object]) -> None:
    """Raise if a state of this form cannot come from a stepper with this order and options."""
    theirs = {"rule": form.rule, "max_steps": form.size.capacity, "memory_tol": form.size.tol}
    for name, value in theirs.items():
        if value != options[name]:
            raise _foreign(name, repr(value), options[name])
    if not form.structure.fits(order):
        raise _foreign("order", f"one for a y of {form.structure}", order)


def check_same_numbers(state: StepperState, order: State, step: Scalar) -> None:
    """Raise if the state is known to have been made with another order or another step."""
    ours = state._form.structure.per_entry(order), step
    known = known_values((state._packed.numbers, ours, (state._order, state._origin.scaled_step)))
    # An invalid state holds harmless numbers in place of its stepper's.
    if known is None or known[0].ndim > 1 or np.asarray(known[0])[0] == Status.INVALID:
        return
    for name, mine, theirs in zip(("order", "step"), *known[1:], strict=True):
        if np.any(np.asarray(mine, theirs.dtype) != np.asarray(theirs)):
            raise _foreign(name, show(np.squeeze(theirs)), np.squeeze(mine))


def _foreign(name: str, theirs: str, ours: object) -> ValueError:
    return ValueError(
        f"state comes from another stepper, whose {name} is {theirs} and not {show(ours)}. A "
        "memory serves only the stepper that made it: start from this one's init."
    )
