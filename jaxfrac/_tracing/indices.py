"""Finding a constant index that is out of bounds, which JAX would clamp or drop in silence.

Integer constants are propagated through the jaxpr with NumPy. The result of any operation that is
not in the table below is unknown, and an unknown index is never reported.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.extend.core.primitives import jit_p
from jax.typing import ArrayLike

from .calls import bodies, is_tagged
from .jaxprs import Atom, JaxprLike, opened
from .values import is_traced

KnownValues = Sequence[ArrayLike | None]
"""The values of some operands, with None for each unknown one."""

# The primitives that JAX applies to an index before it uses it.
_INDEX_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b, **_: np.add(a, b),
    "sub": lambda a, b, **_: np.subtract(a, b),
    "mul": lambda a, b, **_: np.multiply(a, b),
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


def find_bad_index(traced: JaxprLike, inputs: KnownValues) -> tuple[int, int] | None:
    """The first index that is out of bounds, and the length of its axis.

    `inputs` holds the values of the jaxpr's first inputs.
    """
    jaxpr, constants = opened(traced)
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=False)
    known = {name: value for name, value in pairs if _is_integer(name) and not is_traced(value)}
    for equation in jaxpr.eqns:
        values = [a.val if isinstance(a, Literal) else known.get(a) for a in equation.invars]
        arithmetic = _INDEX_ARITHMETIC.get(equation.primitive.name)
        if arithmetic and all(map(_is_integer, [*equation.invars, *equation.outvars])):
            if all(value is not None for value in values):
                known[equation.outvars[0]] = arithmetic(*values, **equation.params)
        elif found := _out_of_bounds(equation, values) or _in_bodies(equation, values):
            return found
    return None


def _is_integer(atom: Atom) -> bool:
    """Whether the operand holds integers or booleans."""
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") in ("i", "u", "b")


def _in_bodies(equation: JaxprEqn, values: KnownValues) -> tuple[int, int] | None:
    """Search a user's calls, branches and loops. Known operands are passed only into a `jit`."""
    if is_tagged(equation):
        return None
    inputs = values if equation.primitive is jit_p else []
    return next(filter(None, (find_bad_index(body, inputs) for body in bodies(equation))), None)


def _out_of_bounds(equation: JaxprEqn, values: KnownValues) -> tuple[int, int] | None:
    """Check one indexing operation, unless its mode shows that the user expects such an index."""
    name, parameters, modes = equation.primitive.name, equation.params, lax.GatherScatterMode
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
        length = getattr(equation.invars[0].aval, "shape", ())[axis]
        start = np.ravel([] if start is None else start)
        for index in start[(start < 0) | (start >= length)]:
            # JAX has already added the length to a negative index.
            return int(index if index >= 0 else index - length), length
    return None


def _by_axis(indices: ArrayLike | None, axes: tuple[int, ...]) -> dict[int, ArrayLike | None]:
    """The indices into each of the `axes`, which a gather or scatter stacks along its last axis."""
    return {} if indices is None else {axis: np.take(indices, k, -1) for k, axis in enumerate(axes)}
