"""The compiled work of `respond` and `inverse_laplace`, with time scaled to [0, 1].

Both take the Bromwich integral along a contour of `_kernels/contours.py`. With the span T of the
times, and t = x/T,

    inverse_laplace:    f(x) = 1/(2πi) ∫ exp(st)·F(s) ds,     F(s) = transform(s/T)/T,
    respond:            y(x) = ∫ f(t - delay/T - τ) du(τ),    F(s) = transfer(s/T)/s.

In both, f is the inverse transform of F, which for `respond` is the step response. The output y has
three parts, which `_kernels/responses.py` derives:

    y = the contour's modes + ramp_response·u′ + feedthrough·(any jump of u at that very time).

The modes are summed by a convolution on evenly spaced times, and otherwise by a recurrence.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._kernels.contours import Trial, choose_contour, perturbed
from .._kernels.powers import largest, nonzero
from .._kernels.responses import System, even_response, feedthrough, uneven_response
from .._tracing.cache import compiled
from .._tracing.implicit import differentiable_if, moving_part
from .._tracing.programs import Program
from .._tracing.sharding import vary_alike
from .._tracing.values import array_module
from .._types.response import Response
from .._types.status import Status
from .method import by_precision


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sampling:
    """The choices that are fixed when `respond_to` is compiled."""

    hold: bool  # Each sample is held until the next. Otherwise they are joined by lines.
    is_even: bool | None  # None if the times are traced


class Signal(NamedTuple):
    """The checked samples u of an input at the times x. `offsets` holds x - x[0]."""

    x: Array
    offsets: Array
    u: Array
    delay: Array | None  # None if it is known to be 0
    valid: Array


def is_evenly_spaced(x: Array | np.ndarray) -> Array:
    """Whether x is evenly spaced to within its own rounding, and a thousandth of a step."""
    xp = array_module(x)
    even = x[0] + (x[-1] - x[0]) * (np.arange(len(x)) / (len(x) - 1))
    rounding = 4 * np.finfo(x.dtype).eps * largest(x)
    return largest(x - even) <= xp.minimum(rounding, 1e-3 * (even[1] - x[0]))


@jax.custom_jvp
def _has_no_tangent(x: Array) -> Array:
    """1, or 0 if x is being differentiated.

    The convolution assumes equal steps, so it cannot give the derivative in one sample's time.
    """
    return jnp.ones(())


@functools.partial(_has_no_tangent.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array], tangents: tuple[Array | SymbolicZero]) -> tuple[Array, Array]:
    return jnp.full((), float(isinstance(tangents[0], SymbolicZero))), jnp.zeros(())


def _system(fn: Program, span: Array, shortest: Array, is_transfer: bool) -> tuple[System, Trial]:
    """F(s) on a contour that serves the times from `shortest` to 1, and that contour's check."""

    def scaled(fn: Program, span: Array, s: Array) -> Array:
        return jax.vmap(fn)(s / span) / (s if is_transfer else span)

    shortest = lax.stop_gradient(vary_alike(shortest, fn))
    length = lax.stop_gradient(span)
    frozen = functools.partial(scaled, lax.stop_gradient(fn), length)
    nearby = functools.partial(scaled, perturbed(fn), length)

    def checked(s: Array) -> Array:
        """F, with the singularities of its derivatives too."""
        value, other = frozen(s), nearby(s)
        return jnp.where(jnp.isfinite(other), (value + other) / 2, value)

    trial = choose_contour(checked, shortest)
    fn = differentiable_if(trial.is_defined & trial.is_real, fn)
    return System(functools.partial(scaled, fn, span), nearby, trial.contour, shortest), trial


def _response(x: Array, values: Array, input_size: Array, trial: Trial, valid: Array) -> Response:
    """The result, with its status and its relative error, which is that of the worst signal.

    `input_size` is max |u| for each signal. The values of one signal lie along the axes of x.
    """
    size = lax.stop_gradient(largest(values, axis=tuple(range(x.ndim))))
    errors = jnp.where(size > 0, trial.error * input_size / nonzero(size), 0.0)
    # A pole outside the contour may add a term that grows without bound, so any clear mismatch in
    # Cauchy's formula makes the error infinite.
    is_enclosed = (trial.mismatch < by_precision(1e-9, 1e-4)) & jnp.isfinite(values).all()
    error = lax.stop_gradient(jnp.where(is_enclosed, jnp.max(errors), jnp.inf))
    valid = valid & trial.is_defined & trial.is_real
    status = jnp.where(error <= by_precision(1e-6, 1e-3), Status.OK, Status.INACCURATE)
    return Response._of(
        values=jnp.where(valid, values, jnp.nan),
        status=jnp.where(valid, status, Status.INVALID).astype(jnp.int32),
        error_estimate=jnp.where(valid, error, jnp.inf),
        _x=x,
    )


@compiled
def invert_transform(transform: Program, x: Array, valid: Array) -> tuple[Response, Trial]:
    """f at the times x, of any shape, and the check of the contour that gave it."""
    times = jnp.where(valid, x.reshape(-1), 1.0)
    span = lax.stop_gradient(jnp.max(times))
    system, trial = _system(transform, span, jnp.min(times) / span, is_transfer=False)
    values = system.inverse(times / span).reshape(x.shape)
    return _response(x, values, jnp.ones(()), trial, valid), trial


@compiled
def respond_to(transfer: Program, signal: Signal, sampling: Sampling) -> tuple[Response, Trial]:
    """y at the signal's times, and the check of the contour that gave it."""
    x, offsets, u, delay, valid = vary_alike(signal, transfer)
    offsets = jnp.where(valid, offsets, np.arange(len(x)))
    span = lax.stop_gradient(offsets[-1])
    u = jnp.where(valid, u, 0.0)
    delay = None if delay is None else jnp.where(valid, delay, 0.0) / span
    arguments = (transfer, span, offsets / span, u.reshape(len(u), -1), delay, sampling.hold)
    on_even = functools.partial(_on_even_times, *arguments)
    on_uneven = functools.partial(_on_uneven_times, *arguments)
    if sampling.is_even is None:
        is_even = is_evenly_spaced(lax.stop_gradient(x)) & (_has_no_tangent(x) == 1)
        values, trial = lax.cond(is_even, on_even, on_uneven)
    else:
        values, trial = on_even() if sampling.is_even else on_uneven()
    input_size = lax.stop_gradient(largest(u, axis=0))
    return _response(x, values.reshape(u.shape), input_size, trial, valid), trial


def _previous(rows: Array) -> Array:
    """Each row's predecessor, with zeros before the first."""
    return jnp.pad(rows[:-1], ((1, 0), (0, 0)))


def _snapped(value: Array, target: Array) -> Array:
    """`value`, moved onto `target` if they differ only by rounding, but with its own derivative."""
    is_near = jnp.abs(value - target) < by_precision(1e-13, 1e-6)
    return jnp.where(is_near, lax.stop_gradient(target) + moving_part(value), value)


def _on_even_times(
    transfer: Program, span: Array, t: Array, u: Array, delay: Array | None, hold: bool
) -> tuple[Array, Trial]:
    """The output on evenly spaced times, with a column for each signal.

    The delay is split so that t_j - delay = t_(j-shift-1) + offset, with 0 < offset ≤ step.
    """
    step = t[-1] / (len(t) - 1)
    offset, shift = step, jnp.zeros(())
    if delay is not None:
        whole = jnp.round(delay / step)
        delay = _snapped(delay, whole * step)
        shift = lax.stop_gradient(jnp.where(delay < whole * step, whole - 1, whole))
        offset = step - (delay - shift * step)
    system, trial = _system(transfer, span, offset, is_transfer=True)
    values = jnp.pad(even_response(system, step, offset, u, hold), ((1, 0), (0, 0)))
    changes = jnp.diff(u, axis=0, prepend=0.0)
    is_first = (np.arange(len(u)) == 0)[:, None]
    if not hold:
        values += jnp.where(is_first, 0.0, changes) * (system.ramp_response() / step)
    jump_gain = feedthrough(system.transform, system.nearby)
    values += jnp.where((is_first | hold) & (offset == step), changes, 0.0) * jump_gain
    if delay is None:
        return values, trial
    rows = jnp.arange(len(u)) - jnp.minimum(shift, len(u)).astype(int)
    return jnp.where(rows[:, None] >= 0, values[rows.clip(0)], 0.0), trial


def _on_uneven_times(
    transfer: Program, span: Array, t: Array, u: Array, delay: Array | None, hold: bool
) -> tuple[Array, Trial]:
    """The output on any times, with a column for each signal.

    With a delay, the times t - delay are merged into the samples, and `outputs` holds their rows.
    `slopes` holds u′ on the step that ends at each time, and `levels` holds u at each output.
    """
    steps = jnp.diff(t, prepend=t[0])
    is_ramp = (steps > 0)[:, None] & (not hold)
    slopes = jnp.where(is_ramp, jnp.diff(u, axis=0, prepend=0.0) / nonzero(steps)[:, None], 0.0)
    outputs, levels = jnp.arange(len(t)), u
    if delay is not None:
        t, u, slopes, outputs, levels = _with_delayed_times(t, u, slopes, t - delay)
        steps = jnp.diff(t, prepend=t[0])
    is_step = steps > by_precision(1e-15, 1e-7)
    shortest = jnp.min(jnp.where(is_step, steps, 1.0))
    system, trial = _system(transfer, span, shortest, is_transfer=True)

    # `arriving` is the input just before each time. A jump at that time enters with the next step.
    arriving = _previous(u) if hold else u.at[0].set(0.0)
    jumps, ramps = _previous(u - arriving), arriving - _previous(u)
    values = uneven_response(system, steps, jumps, ramps) + slopes * system.ramp_response()
    # Rows at one time share the modes of the first such row, and differ only by the feedthrough.
    first = lax.cummax(jnp.where(is_step, jnp.arange(len(t)), 0))[outputs]
    jump_gain = feedthrough(system.transform, system.nearby)
    return values[first] + (levels - arriving[first]) * jump_gain, trial


def _with_delayed_times(t: Array, u: Array, slopes: Array, wanted: Array) -> tuple[Array, ...]:
    """Merge the `wanted` times into the samples.

    Returns the merged t, u and `slopes`; the row of each wanted time; and u just after each one.
    """
    after = jnp.searchsorted(t, wanted).clip(1, len(t) - 1)
    wanted = _snapped(_snapped(wanted, t[after]), t[after - 1])
    # A wanted time is sorted before a sample at the same time, so its derivative is from the left.
    following = jnp.searchsorted(t, wanted)
    latest = jnp.searchsorted(t, wanted, side="right") - 1
    has_started, before = (following > 0)[:, None], (following - 1).clip(0)

    def on_line(times: Array) -> Array:
        """The input's limit from the left, on the step that holds each wanted time."""
        rise = slopes[following] * (times - t[before])[:, None]
        return jnp.where(has_started, u[before] + rise, 0.0)

    # Where a wanted time is a sample's time, the input just after it includes any jump there.
    reached, jump = on_line(wanted), u[latest] - on_line(t[following])
    levels = reached + jnp.where((latest >= following)[:, None], jump, 0.0)
    wanted = jnp.where(has_started[:, 0], wanted, t[0])
    ranking = jnp.argsort(jnp.concatenate([wanted, t]), stable=True)
    pairs = ((wanted, t), (reached, u), (slopes[following], slopes))
    merged = (jnp.concatenate(pair)[ranking] for pair in pairs)
    return *merged, jnp.arange(len(t)) + following, levels
