"""Reading what a user gives a `Grid`: every check, each beside its message."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._tracing.pytrees import structure_of
from .._tracing.values import array_module, is_traced, working_dtype
from .._types.faults import Fault, fault_if, fault_in_rows, is_valid, raise_first
from .._types.inputs import as_count, as_numbers, as_real, is_positive, show
from .._types.structure import State, as_state, describe
from .axis import OFFSETS, Axes

MAX_POINTS = 2**28


def as_shape(shape: object) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, list | tuple) or np.ndim(shape) else (shape,)  # type: ignore[arg-type]
    if not 1 <= len(sizes) <= 3:
        raise ValueError(
            f"shape={show(shape)} must give the points on one to three axes, such as (64, 64)."
        )
    counts = tuple(as_count("shape", size, 1) for size in sizes)
    if math.prod(counts) > MAX_POINTS:
        raise ValueError(f"shape={counts} is past the limit of {MAX_POINTS:,} points. Use fewer.")
    return counts


def as_boundaries(boundary: object, count: int) -> tuple[str, ...]:
    names = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,) * count
    if len(names) != count or not all(isinstance(one, str) and one in OFFSETS for one in names):
        raise ValueError(
            f"boundary={boundary!r} must be 'dirichlet', 'neumann' or 'periodic', or one of those "
            f"for each of the {count} axes."
        )
    return names  # type: ignore[return-value]


def per_axis(name: str, value: object, count: int) -> Array:
    """One number, or a vector with one for each axis."""
    array = as_real(name, value)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be one number, or one for each of the "
            f"grid's {count} axes. To run a batch, use jax.vmap."
        )
    return array


def faults_in_box(start: Array, length: Array) -> list[Fault]:
    is_finite, rule = abs(start) < np.inf, "length={length} must be positive and finite."
    return [
        fault_if(~is_positive(length).all(), rule, length=length),
        fault_if(~is_finite.all(), "start={start} must be finite.", start=start),
    ]


def order_fault(order: Array, most: float, hint: str = "") -> Fault:
    bounds = f"lie from 0 to {most}" if most < np.inf else "be finite, and at least 0"
    is_inside = (order >= 0) & (order <= most) & (order < np.inf)
    return fault_if(~is_inside, f"order={{order}} must {bounds}.{hint}", order=order)


def checked(fn: Callable[[Array], Array], faults: list[Fault]) -> Callable[[Array], Array]:
    """Raise for a known fault. A traced one makes the function's values NaN."""
    raise_first(faults)
    valid = is_valid(faults)
    return (lambda u: jnp.where(valid, fn(u), jnp.nan)) if is_traced(valid) else fn


def as_fields(name: str, u: object, shape: tuple[int, ...]) -> PyTree:
    """An array or a pytree of arrays, whose last axes are the grid's."""

    def check(field: Array) -> Array:
        if field.shape[-len(shape) :] == shape:
            return jnp.asarray(field)
        cure = "Put any other axes, such as time, in front."
        if field.ndim == 0:
            cure = "For a constant field, use jax.numpy.full(grid.shape, value)."
        elif field.shape[-1] == math.prod(shape):
            cure = f"Use {name}.reshape(grid.shape)."
        raise ValueError(
            f"{name} has shape {field.shape}, but must end in the grid's shape {shape}. {cure}"
        )

    return jax.tree.map(check, as_state(name, u))


def as_coefficient(name: str, value: object, field: Array) -> Array:
    """A number, or an array that broadcasts to the field."""
    if callable(value):
        raise TypeError(f"{name} must be values, and not a function. Pass {name}(*grid.points).")
    array = as_numbers(name, value)
    pairs = zip(array.shape[::-1], field.shape[::-1], strict=False)
    if array.ndim > field.ndim or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit a field of shape {field.shape}. "
            "Pass one number, or its values at grid.points."
        )
    return array


def for_each_field(name: str, value: State, fields: PyTree) -> list[State]:
    """One value for each array of `fields`, from one for all or from a pytree like it."""
    structure = structure_of(fields)
    if not isinstance(value, Mapping) and (structure == structure_of(0) or not _is_nested(value)):
        return [value] * structure.num_leaves
    # A list of numbers may stand for a tuple of fields.
    if structure_of(value) != structure and type(fields) in (list, tuple):
        value = type(fields)(value)
    try:
        return structure.flatten_up_to(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}={show(value)} must be one value, or have the form of the fields, which have "
            f"{describe(fields)}."
        ) from None


def _is_nested(value: State) -> bool:
    return structure_of(value) != structure_of(0)


def as_sensors(points: object, count: int) -> Array:
    """The coordinates along a last axis, from rows or from a tuple such as `Grid.points`."""
    is_coordinates = isinstance(points, tuple) and len(points) == count
    if is_coordinates and not any(isinstance(one, list | tuple) for one in points):  # type: ignore[attr-defined]
        coordinates = [as_real("points", one) for one in points]  # type: ignore[attr-defined]
        xp = array_module(coordinates)
        return xp.stack(xp.broadcast_arrays(*coordinates), axis=-1)
    sensors = as_real("points", points)
    if count == 1 and (sensors.ndim < 2 or sensors.shape[-1] != 1):
        return sensors[..., None]
    if sensors.shape[-1:] != (count,):
        raise ValueError(
            f"points has shape {sensors.shape}, but must have a row of {count} coordinates for "
            "each sensor, or be a tuple of coordinate arrays, as grid.points is."
        )
    return sensors


def outside_the_box(sensors: Array, axes: Axes) -> tuple[Array, Fault]:
    """Which rows lie beyond a wall or are not finite, and the fault that names the first."""

    def is_inside(x: Array, axis_number: int) -> Array:
        axis = axes[axis_number]
        if axis.boundary == "periodic":
            return abs(x) < np.inf
        rounding = 8 * np.finfo(working_dtype()).eps * (abs(axis.start) + axis.length)
        return (x >= axis.start - rounding) & (x <= axis.start + axis.length + rounding)

    flags = ~functools.reduce(lambda a, b: a & b, map(is_inside, sensors.T, range(len(axes))))
    template = "points must lie in the box, but row {row} is {value}. Drop it, or change the box."
    return flags, fault_in_rows(flags, template, sensors)
