"""The switching functions of a traced function: numbers that are 0 where it is not smooth in x.

For `x > t` that is x - t, and for `floor(x / T)` the distance of x/T from a whole number. Their
derivatives tell how fast each discontinuity moves with a parameter. No table of operations is
complete, so a caller must also allow for a jump that no switching function explains.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Float

from .jaxprs import (
    equations_within,
    is_jaxpr,
    is_library_call,
    rebuild,
    without_constants,
)
from .programs import Program


def _from_nearest_integer(a: Array) -> Array:
    return a - jnp.round(a)


_SWITCHING: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min"], jnp.subtract),
    **dict.fromkeys(["sign", "abs", "bitcast_convert_type", "sqrt", "rsqrt", "cbrt"], lambda a: a),
    # These are smooth, but may be steep enough to stand for a step.
    **dict.fromkeys(("tanh", "logistic", "erf", "atan"), lambda a: a),
    "pow": lambda a, _: a,
    "atan2": lambda a, b: jnp.stack(jnp.broadcast_arrays(a, b)),
    **dict.fromkeys(("floor", "ceil"), _from_nearest_integer),
    "round": lambda a: _from_nearest_integer(a + 0.5),
    "rem": lambda a, b: _from_nearest_integer(a / b),
    "div": lambda _, b: b,
    "tan": jnp.cos,
    "clamp": lambda low, a, high: (a - low) * (a - high),
    "argmin": lambda a: a - a.ravel()[a.argmin()],
    "argmax": lambda a: a - a.ravel()[a.argmax()],
}
# These call their one jaxpr once, on their own operands.
_CALLS = ("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")
_ALWAYS_SMOOTH = {
    *("add", "add_any", "sub", "mul", "neg", "square", "exp", "expm1", "sin", "cos", "sinh"),
    *("cosh", "dot_general", "reduce_sum", "cumsum", "fft", "complex", "real", "imag", "conj"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "concatenate"),
    *("split", "stack", "unstack", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("scatter-add", "iota", "copy", "select_n", "pvary"),
}


class _KnownValue(NamedTuple):
    array: Array
    depends_on_x: bool


def switching_functions(program: Program, x: Array) -> Float[Array, " switches"]:
    """Those that depend on the program's first argument, x, and on none of its others."""
    jaxpr = program.code.jaxpr
    known = [*(_KnownValue(one, False) for one in program.constants), _KnownValue(x, True)]
    found: list[Array] = []
    _evaluate(jaxpr, [*known, *[None] * (len(jaxpr.invars) - len(known))], found)
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(one).astype(x.dtype) for one in found)])


def _evaluate(
    closed: Jaxpr, inputs: Sequence[_KnownValue | None], found: list[Array]
) -> list[_KnownValue | None]:
    """The outputs, with None for what is unknown. It adds each switching function to `found`."""
    jaxpr, constants = without_constants(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {
        var: _KnownValue(one, False) for var, one in zip(jaxpr.constvars, constants, strict=True)
    }

    def read(atoms: Sequence[Var | Literal]) -> list[_KnownValue | None]:
        return [
            _KnownValue(one.val, False) if isinstance(one, Literal) else values.get(one)
            for one in atoms
        ]

    for equation in jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        known = [one for one in operands if one is not None]
        depends_on_x = any(one.depends_on_x for one in known)
        bodies = list(filter(is_jaxpr, jax.tree.leaves(equation.params)))
        if name in _CALLS and depends_on_x and not is_library_call(equation):
            values.update(zip(equation.outvars, _evaluate(bodies[0], operands, found), strict=True))
            continue
        if name == "cond" and depends_on_x:
            for branch in bodies:
                _evaluate(branch, operands[1:], found)
        if len(known) < len(operands) or equation.effects:
            continue
        fresh = [Var(atom.aval) for atom in equation.invars]
        alone = rebuild(jaxpr, fresh, [equation.replace(invars=fresh)], equation.outvars)
        results = jax.core.eval_jaxpr(alone, [], *(one.array for one in known))
        values |= {
            var: _KnownValue(one, depends_on_x)
            for var, one in zip(equation.outvars, results, strict=True)
        }
        if depends_on_x:
            found.extend(_switches_of(name, known, results))
    return read(jaxpr.outvars)


def _switches_of(
    name: str, operands: Sequence[_KnownValue], results: Sequence[Array]
) -> list[Array]:
    """Of one operation that depends on x."""
    reals = [one for one in operands if jnp.issubdtype(jax.typeof(one.array).dtype, jnp.floating)]
    if name in _SWITCHING:
        is_real = len(reals) == len(operands)
        return [_SWITCHING[name](*(one.array for one in reals))] if is_real else []
    if not any(jnp.issubdtype(one.dtype, jnp.integer) for one in results):
        return []
    if name == "convert_element_type":
        return [_from_nearest_integer(one.array) for one in reals]
    # Whatever else makes a whole number of a table and a point is taken for a search.
    tables = [one.array for one in reals if not one.depends_on_x and np.ndim(one.array) == 1]
    points = [jnp.ravel(one.array) for one in reals if one.depends_on_x]
    return [
        _from_nearest_entries(jnp.asarray(table), point) for table in tables for point in points
    ]


def _from_nearest_entries(table: Array, points: Array) -> Array:
    """From each point to two entries on either side, since an entry may be repeated."""
    nearest = jnp.searchsorted(table, points)[:, None] + np.arange(-2, 2)
    return points[:, None] - table[jnp.clip(nearest, 0, len(table) - 1)]


def is_smooth(*programs: Program | None) -> bool:
    """Whether all of their operations are known to be smooth, whatever their operands."""
    jaxprs = (program.code.jaxpr for program in programs if program)
    return all(_is_smooth(equation) for jaxpr in jaxprs for equation in equations_within(jaxpr))


def _is_smooth(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    if name == "convert_element_type":
        types = (jnp.result_type(equation.invars[0].aval), equation.params["new_dtype"])
        return not jnp.issubdtype(types[0], jnp.inexact) or jnp.issubdtype(types[1], jnp.inexact)
    return name in _ALWAYS_SMOOTH or name in _CALLS
