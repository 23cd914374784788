"""The compiled work of `respond` and `inverse_laplace`, with time scaled to [0, 1]."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._kernels.contours import Trial, choose_contour
from .._kernels.powers import largest, nonzero
from .._kernels.responses import System, even_response, uneven_response
from .._tracing.cache import compiled
from .._tracing.implicit import differentiable_if
from .._tracing.programs import Program
from .._tracing.sharding import vary_alike
from .._tracing.values import array_module
from .._types.response import Response
from .._types.status import Status
from .method import by_precision


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sampling:
    hold: bool
    is_even: bool | None  # None if the times are traced


class Signal(NamedTuple):
    """A checked input. `offsets` count from the first time."""

    x: Array
    offsets: Array
    u: Array
    delay: Any  # None for none
    valid: Array


def is_evenly_spaced(x: Any) -> Any:
    """To within the rounding of x."""
    xp = array_module(x)
    even = x[0] + (x[-1] - x[0]) * (np.arange(len(x)) / (len(x) - 1))
    return largest(x - even) <= xp.minimum(
        4 * np.finfo(x.dtype).eps * largest(x), 1e-3 * (even[1] - x[0])
    )


@jax.custom_jvp
def _has_no_tangent(x: Array) -> Array:
    """1, or 0 if x is being differentiated, which a convolution could not follow."""
    return jnp.ones(())


@functools.partial(_has_no_tangent.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array], tangents: tuple[Any]) -> tuple[Array, Array]:
    return jnp.full((), float(isinstance(tangents[0], SymbolicZero))), jnp.zeros(())


def _system(
    function: Program, span: Array, shortest: Array, is_transfer: bool
) -> tuple[System, Trial]:
    """The function in scaled time, on a contour that serves it."""

    def scaled(function: Program, span: Array, s: Array) -> Array:
        return jax.vmap(function)(s / span) / (s if is_transfer else span)

    shortest = lax.stop_gradient(vary_alike(shortest, function))
    trial = choose_contour(
        functools.partial(scaled, *lax.stop_gradient((function, span))), shortest
    )
    function = differentiable_if(trial.is_defined & trial.is_real, function)
    return System(functools.partial(scaled, function, span), trial.contour, shortest), trial


def _response(
    x: Array, values: Array, shape: tuple[int, ...], input_size: Array, trial: Trial, valid: Array
) -> Response:
    """`values` has a column for each signal, and `input_size` is the size of each signal's input."""
    size = lax.stop_gradient(largest(values, axis=0))
    errors = jnp.where(size > 0, trial.error * input_size / nonzero(size), 0.0)
    # A pole that was left outside may grow, so any clear mismatch rings the alarm.
    is_enclosed = (trial.mismatch < by_precision(1e-9, 1e-4)) & jnp.isfinite(values).all()
    error = lax.stop_gradient(jnp.where(is_enclosed, jnp.max(errors), jnp.inf))
    valid = valid & trial.is_defined & trial.is_real
    status = jnp.where(
        valid,
        jnp.where(error <= by_precision(1e-6, 1e-3), Status.OK, Status.INACCURATE),
        Status.INVALID,
    )
    return Response._of(
        values=jnp.where(valid, values, jnp.nan).reshape(shape),
        status=status.astype(jnp.int32),
        error_estimate=jnp.where(valid, error, jnp.inf),
        _x=x,
    )


@compiled
def invert_transform(transform: Program, x: Array, valid: Array) -> tuple[Response, Trial]:
    times = jnp.where(valid, x.reshape(-1), 1.0)
    span = lax.stop_gradient(jnp.max(times))
    system, trial = _system(transform, span, jnp.min(times) / span, is_transfer=False)
    return _response(
        x, system.inverse(times / span)[:, None], x.shape, jnp.ones(1), trial, valid
    ), trial


@compiled
def respond_to(transfer: Program, signal: Signal, sampling: Sampling) -> tuple[Response, Trial]:
    x, offsets, u, delay, valid = vary_alike(signal, transfer)
    offsets = jnp.where(valid, offsets, np.arange(len(x)))
    span = lax.stop_gradient(offsets[-1])
    columns = jnp.where(valid, u, 0.0).reshape(len(u), -1)
    arguments = (
        transfer,
        span,
        offsets / span,
        columns,
        None if delay is None else jnp.where(valid, delay, 0.0) / span,
    )
    even, uneven = (
        functools.partial(fn, *arguments, sampling.hold)
        for fn in (_on_even_times, _on_uneven_times)
    )
    if sampling.is_even is None:
        values, trial = lax.cond(
            is_evenly_spaced(lax.stop_gradient(x)) & (_has_no_tangent(x) == 1), even, uneven
        )
    else:
        values, trial = even() if sampling.is_even else uneven()
    return _response(
        x, values, u.shape, lax.stop_gradient(largest(columns, axis=0)), trial, valid
    ), trial


def _snapped(value: Array, target: Array) -> Array:
    """`target` if the two differ by rounding, with `value`'s derivatives still."""
    is_near = jnp.abs(value - target) < by_precision(1e-13, 1e-6)
    return jnp.where(is_near, lax.stop_gradient(target) + (value - lax.stop_gradient(value)), value)


def _on_even_times(
    transfer: Program, span: Array, t: Array, u: Array, delay: Any, hold: bool
) -> tuple[Array, Trial]:
    """Each output lies `offset` past a sample, and `shift` + 1 samples back."""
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
    values += jnp.where((is_first | hold) & (offset == step), changes, 0.0) * system.feedthrough()
    if delay is None:
        return values, trial
    rows = jnp.arange(len(u)) - jnp.minimum(shift, len(u)).astype(int)
    return jnp.where(rows[:, None] >= 0, values[rows.clip(0)], 0.0), trial


def _on_uneven_times(
    transfer: Program, span: Array, t: Array, u: Array, delay: Any, hold: bool
) -> tuple[Array, Trial]:
    """With a delay, the times at which the output is wanted join the samples."""
    steps = jnp.diff(t, prepend=t[0])
    is_ramp = (steps > 0)[:, None] & (not hold)
    slopes = jnp.where(is_ramp, jnp.diff(u, axis=0, prepend=0.0) / nonzero(steps)[:, None], 0.0)
    outputs, levels = jnp.arange(len(t)), u
    if delay is not None:
        t, u, slopes, outputs, levels = _with_delayed_times(t, u, slopes, t - delay)
        steps = jnp.diff(t, prepend=t[0])
    is_step = steps > by_precision(1e-15, 1e-7)
    system, trial = _system(
        transfer, span, jnp.min(jnp.where(is_step, steps, 1.0)), is_transfer=True
    )

    # `arriving` is the input just before each time, and a jump counts from the step after it.
    arriving = jnp.pad(u[:-1], ((1, 0), (0, 0))) if hold else u.at[0].set(0.0)
    jumps = jnp.pad((u - arriving)[:-1], ((1, 0), (0, 0)))
    ramps = arriving - jnp.pad(u[:-1], ((1, 0), (0, 0)))
    values = uneven_response(system, steps, jumps, ramps) + slopes * system.ramp_response()
    # Rows at one time share the modes of the first, and differ by what passes straight through.
    first = lax.cummax(jnp.where(is_step, jnp.arange(len(t)), 0))[outputs]
    return values[first] + (levels - arriving[first]) * system.feedthrough(), trial


def _with_delayed_times(t: Array, u: Array, slopes: Array, wanted: Array) -> tuple[Array, ...]:
    """The samples with the `wanted` times merged in, their rows, and the input just after each."""
    after = jnp.searchsorted(t, wanted).clip(1, len(t) - 1)
    wanted = _snapped(_snapped(wanted, t[after]), t[after - 1])
    # A wanted time comes before a sample at the same time, so it has a derivative from the left.
    following = jnp.searchsorted(t, wanted)
    latest = jnp.searchsorted(t, wanted, side="right") - 1
    is_late, before = (following > 0)[:, None], (following - 1).clip(0)
    reached = jnp.where(is_late, u[before] + slopes[following] * (wanted - t[before])[:, None], 0.0)
    at_sample = jnp.where(
        is_late, u[before] + slopes[following] * (t[following] - t[before])[:, None], 0.0
    )
    levels = reached + jnp.where((latest >= following)[:, None], u[latest] - at_sample, 0.0)
    wanted = jnp.where(is_late[:, 0], wanted, t[0])
    ranking = jnp.argsort(jnp.concatenate([wanted, t]), stable=True)
    merged = (
        jnp.concatenate(pair)[ranking]
        for pair in ((wanted, t), (reached, u), (slopes[following], slopes))
    )
    return *merged, jnp.arange(len(t)) + following, levels
