"""`respond`, `inverse_laplace` and `differintegral`."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._kernels.contours import Trial
from .._kernels.interpolants import differintegrate, shortest_step
from .._methods.signals import Sampling, Signal, invert_transform, is_evenly_spaced, respond_to
from .._tracing.cache import compiled
from .._tracing.programs import Program
from .._tracing.statuses import Note, leave_note
from .._tracing.values import is_traced, known_values, library_settings, runs_at_once, working_dtype
from .._types.faults import Fault, fault_if, fault_in_rows, first_message, is_valid, raise_first
from .._types.functions import as_function, coefficient_at, trace
from .._types.inputs import Numbers, Real, as_count, as_real, as_scalar, is_caputo, is_positive
from .._types.response import Response
from .._types.samples import check_size, faults_in_samples, read_samples
from .._types.status import Status
from .reporting import warn

_MAX_INTEGRAL_ORDER = 4

_Inversion = Callable[..., tuple[Response, Trial]]
"""The compiled part of `respond` or `inverse_laplace`. The `Trial` is the check of its contour."""


@library_settings()
def respond(
    transfer: Callable[[Array], ArrayLike],
    x: Numbers,
    u: Numbers,
    *,
    hold: bool = False,
    delay: Real = 0.0,
) -> Response:
    r"""The output of a linear system, at rest before `x[0]` and driven by the samples u.

    $$Y(s) = e^{-s\,\mathrm{delay}}\,\mathrm{transfer}(s)\,U(s)$$

    Args:
        transfer: A JAX function of one complex s that is real for real s, such as
            `lambda s: 1 / (1 + s**0.7)`. It may close over parameters.
        x: The times, in order. They may be uneven, and a repeated time is a jump in u.
        u: The input at those times. Any further axes are separate signals.
        hold: Whether each sample is held until the next. By default they are joined by lines.
        delay: A dead time, at least 0. Give it here, and not as a factor inside `transfer`.

    Returns:
        A `Response` whose `values` are the output at each x, in u's shape.

    Warns:
        AccuracyWarning: No contour encloses the poles, as for a system that is very unstable.

    Examples:
        >>> x = jnp.linspace(0.0, 1.0, 11)
        >>> step = jf.respond(lambda s: 1 / (1 + s**0.5), x, jnp.ones(11))
        >>> print(f"{step.values[-1]:.10f}")  # 1 - E(-√x)
        0.5724164238
    """
    x, u = read_samples(x, "u", u)
    delay = as_scalar("delay", delay)
    is_lag = (delay >= 0) & (delay < np.inf)
    faults = [
        *faults_in_samples(x, "u", u, min_step=0),
        fault_if(~is_lag, "delay={delay} must be finite, and at least 0.", delay=delay),
    ]
    dead_time = delay if is_traced(delay) or delay else None
    signal = Signal(x=x, offsets=x - x[0], u=u, delay=dead_time, valid=is_valid(faults))
    sampling = Sampling(bool(hold), None if is_traced(x) else bool(is_evenly_spaced(x)))
    return _run("transfer", transfer, faults, respond_to, signal, sampling)


@library_settings()
def inverse_laplace(transform: Callable[[Array], ArrayLike], x: Numbers) -> Response:
    r"""The function with a given Laplace transform.

    $$f(x) = \frac{1}{2\pi i} \int e^{sx}\,\mathrm{transform}(s)\,ds$$

    Args:
        transform: A JAX function of one complex s that is real for real s.
        x: Positive times, in an array of any shape. They may span many decades.

    Returns:
        A `Response` whose `values` are f(x), in x's shape.

    Warns:
        AccuracyWarning: No contour encloses the poles, or f has decayed into rounding.

    Examples:
        >>> relaxation = jf.inverse_laplace(lambda s: s**-0.5 / (s**0.5 + 1), 1.0)
        >>> print(f"{relaxation.values:.10f}")
        0.4275835762
    """
    x = as_real("x", x)
    if not x.size:
        raise ValueError("x is empty. Give one time at least.")
    check_size("x", x.size)
    times = x.reshape(-1)
    message = (
        "x must be positive and finite, but row {row} is {value}. Drop it, or use a tiny x for 0."
    )
    faults = [fault_in_rows(~is_positive(times), message, times)]
    return _run("transform", transform, faults, invert_transform, x, is_valid(faults))


def trace_in_s(name: str, fn: object, beside: PyTree) -> Program:
    """Trace the user's function of one complex s. Messages call it `name`."""
    function, dtype = as_function(name, fn), np.result_type(working_dtype(), np.complex64)

    def value_at(s: Array) -> Array:
        return jnp.asarray(coefficient_at(name, function, s, variable="s"), dtype)

    return trace(name, value_at, np.zeros((), dtype), beside=beside)


def _run(name: str, fn: object, faults: list[Fault], work: _Inversion, *data: PyTree) -> Response:
    """Trace the user's function of s, call `work(program, *data)`, and report a known failure."""
    program = trace_in_s(name, fn, beside=data)
    is_plain = runs_at_once((program, data))
    if is_plain:
        raise_first(faults)
    response, trial = work(program, *data)
    leave_note(Note(response.status))
    known = known_values((response.status, response.error_estimate, trial))
    if known is None or known[0] == Status.OK:
        return response
    status, error, trial = known
    if status == Status.INACCURATE:
        warn(_describe_inaccurate(name, error, trial))
    elif is_plain:
        raise ValueError(describe_invalid(name, faults, trial.is_defined, trial.is_real))
    else:
        message = describe_invalid(name, faults, trial.is_defined, trial.is_real)
        warn(f"{message} The values are returned as NaN, and their derivatives as 0.")
    return response


def describe_invalid(name: str, faults: list[Fault], is_defined: Array, is_real: Array) -> str:
    if not is_defined:
        return (
            f"{name} returns NaN or infinity for real s > 0. Look for a parameter that is NaN, "
            "a division by zero, or a root or logarithm of a negative number."
        )
    if not is_real:
        return (
            f"{name} is not real for real s, so no real signal has it. Write it in s, not in iω; "
            "and look for a negative number raised to a fractional power."
        )
    return first_message(faults) or "The input is invalid."


def _describe_inaccurate(name: str, error: Array, trial: Trial) -> str:
    if error < np.inf:
        return (
            f"The estimated error is {error:.1e} of the largest value: the result is small beside "
            "what is summed to get it. Include earlier times, where it is larger, or use float64."
        )
    if trial.overflows_right:
        return (
            f"The values cannot be checked, since {name} overflows at large s. Write it so that no "
            "part grows: tanh(r) for sinh(r) / cosh(r), or each of them in terms of exp(-r)."
        )
    opening = f"The values cannot be trusted: no contour encloses the singularities of {name}."
    if trial.overflows_left:
        outside = "pass delay=lag to respond" if name == "transfer" else "subtract lag from x"
        return (
            f"{opening} It overflows to the left, as a dead time does. If exp(-s * lag) multiplies "
            f"the whole, take it out, and {outside}. If it is inside a feedback loop, write the "
            "loop as a differential equation, and use jaxfrac.solve with delays=[lag]."
        )
    return (
        f"{opening} It may be unstable, or oscillate for hundreds of periods: use a shorter x, or "
        "jaxfrac.solve. A root of a polynomial in s has a branch cut that crosses every contour: "
        "take the root of each factor, as in sqrt(s + 1j) * sqrt(s - 1j) for sqrt(s**2 + 1). If "
        "it uses abs, real or where on s, it is not analytic."
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Interpolation:
    degree: int
    is_caputo: bool


@library_settings()
def differintegral(
    x: Numbers,
    y: Numbers,
    order: Real,
    *,
    kind: Literal["caputo", "riemann-liouville"] = "caputo",
    degree: int = 3,
) -> Array:
    """The fractional derivative or integral of samples, from `x[0]`, at each x.

    It is exact for the interpolant, so it magnifies noise as any derivative does.

    Args:
        x: The times, increasing. They may be uneven.
        y: The values at those times. Any further axes are separate signals.
        order: The order of the derivative, up to 3, or up to 2 with `degree=1`. A negative order,
            down to -4, is an integral. A traced order out of range gives NaN.
        kind: `"caputo"`, or `"riemann-liouville"`, which is infinite at `x[0]` unless y is 0 there.
        degree: 3 for the not-a-knot cubic spline, or 1 for lines between the samples.

    Returns:
        An array of y's shape. Where the interpolant has a kink, it holds the limit from the left.

    Examples:
        >>> x = jnp.linspace(0.0, 1.0, 11)
        >>> print(f"{jf.differintegral(x, x, 0.5)[-1]:.10f}")  # 2 / sqrt(pi)
        1.1283791671
    """
    (x, y), order = read_samples(x, "y", y), as_scalar("order", order)
    if as_count("degree", degree, 1) not in (1, 3):
        raise ValueError(f"degree={degree} must be 3, for a cubic spline, or 1, for lines.")
    highest = min(degree + 1, 3)
    is_in_range = (order >= -_MAX_INTEGRAL_ORDER) & (order <= highest)
    rule = f"order={{order}} must be from -{_MAX_INTEGRAL_ORDER} to {highest} with degree={degree}."
    faults = [
        fault_if(~is_in_range, rule, order=order),
        *faults_in_samples(x, "y", y, shortest_step(working_dtype())),
    ]
    raise_first(faults)
    interpolation = _Interpolation(int(degree), is_caputo(kind))
    return _differintegral(x - x[0], x[1:] - x[:-1], y, order, is_valid(faults), interpolation)


@compiled
def _differintegral(
    offsets: Array, steps: Array, y: Array, order: Array, valid: Array, how: _Interpolation
) -> Array:
    """Differentiate on [0, 1], and scale back by span^-order. Invalid input is replaced first."""
    offsets = jnp.where(valid, offsets, np.arange(len(y)))
    steps = jnp.where(valid, steps, 1.0)
    span = jax.lax.stop_gradient(offsets[-1])
    order = jnp.where(valid, order, 0.5)
    columns = jnp.where(valid, y, 0.0).reshape(len(y), -1)
    values = differintegrate(
        offsets / span, steps / span, columns, order, how.degree, how.is_caputo
    )
    # An infinite first value is kept out of the division, whose derivative it would make NaN.
    is_infinite = jnp.isinf(values)
    scaled = jnp.where(is_infinite, values, jnp.where(is_infinite, 0.0, values) / span**order)
    return jnp.where(valid, scaled, jnp.nan).reshape(y.shape)
