"""Finding a constant index past the end of an array, which JAX would clamp or drop in silence."""

from typing import Any

import numpy as np
from jax import lax

from .jaxprs import is_jaxpr, is_library_call, is_literal, without_constants
from .values import is_traced

# What JAX does to an index before it uses it.
_INDEX_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda value, **_: value,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "broadcast_in_dim": lambda value, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(value, tuple(k for k in range(len(shape)) if k not in broadcast_dimensions)),
        shape,
    ),
}


def find_bad_index(jaxpr: Any, inputs: list[Any]) -> tuple[int, int] | None:
    """The first such index, and the length of its axis. An unknown input is None."""
    jaxpr, constants = without_constants(jaxpr)
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=False)
    known = {name: value for name, value in pairs if _is_integer(name) and not is_traced(value)}
    for equation in jaxpr.eqns:
        values = [atom.val if is_literal(atom) else known.get(atom) for atom in equation.invars]
        name = equation.primitive.name
        if name in _INDEX_ARITHMETIC and all(
            map(_is_integer, [*equation.invars, *equation.outvars])
        ):
            if all(value is not None for value in values):
                known[equation.outvars[0]] = _INDEX_ARITHMETIC[name](*values, **_options(equation))
        elif found := _out_of_range(equation, values) or _within(equation, values):
            return found
    return None


def _is_integer(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") in ("i", "u", "b")


def _options(equation: Any) -> dict[str, Any]:
    is_arithmetic = isinstance(_INDEX_ARITHMETIC[equation.primitive.name], np.ufunc)
    return {} if is_arithmetic else equation.params


def _within(equation: Any, values: list[Any]) -> tuple[int, int] | None:
    """Look into calls, branches and loops. Only a call is sure to get the values as they are."""
    if is_library_call(equation):
        return None
    parameters = [*equation.params.values(), *equation.params.get("branches", ())]
    inputs = values if equation.primitive.name == "jit" else []
    found = (find_bad_index(inner, inputs) for inner in parameters if is_jaxpr(inner))
    return next(filter(None, found), None)


def _out_of_range(equation: Any, values: list[Any]) -> tuple[int, int] | None:
    name = equation.primitive.name
    parameters = equation.params
    modes = lax.GatherScatterMode
    if name == "dynamic_slice":
        sizes = parameters["slice_sizes"]
        starts = {axis: start for axis, start in enumerate(values[1:]) if sizes[axis] == 1}
    elif name == "gather" and parameters["mode"] == modes.PROMISE_IN_BOUNDS:
        starts = _by_axis(values[1], parameters["dimension_numbers"].start_index_map)
    elif name.startswith("scatter") and parameters["mode"] != modes.CLIP:
        starts = _by_axis(values[1], parameters["dimension_numbers"].scatter_dims_to_operand_dims)
    else:
        return None
    for axis, start in starts.items():
        length = equation.invars[0].aval.shape[axis]
        start = np.ravel([] if start is None else start)
        for index in start[(start < 0) | (start >= length)]:
            # A negative index has had the length added to it.
            return int(index if index >= 0 else index - length), length
    return None


def _by_axis(indices: Any, axes: tuple[int, ...]) -> dict[int, Any]:
    return {} if indices is None else {axis: indices[..., k] for k, axis in enumerate(axes)}
