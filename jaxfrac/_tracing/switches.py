"""Switching functions: functions g(x, θ) that vanish where a traced function is not smooth in x.

For `x > t` the switching function is x - t, and for `floor(x / T)` it is the signed distance of x/T
from the nearest integer. A discontinuity at a root of g moves with a parameter θ at the rate

    dx/dθ = -(∂g/∂θ) / (∂g/∂x).

No table of operations is complete. An operation in neither table here is not taken to be smooth, so
a caller must also allow for a jump that no switching function explains.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal
from jax.extend.core.primitives import cond_p
from jax.typing import ArrayLike
from jaxtyping import Float

from .calls import bodies, called_body, equations_within, is_tagged
from .jaxprs import Atom, JaxprLike, evaluate_equation, opened
from .programs import Program
from .values import is_inexact


def _from_nearest_integer(a: Array) -> Array:
    return a - jnp.round(a)


# The switching function of each primitive, in terms of the primitive's operands.
_SWITCHING: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min"], jnp.subtract),
    **dict.fromkeys(["sign", "abs", "bitcast_convert_type", "sqrt", "rsqrt", "cbrt"], lambda a: a),
    # These are smooth, but may be so steep that they act as a step.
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
_ALWAYS_SMOOTH = {
    *("add", "add_any", "sub", "mul", "neg", "square", "exp", "expm1", "sin", "cos", "sinh"),
    *("cosh", "dot_general", "reduce_sum", "cumsum", "fft", "complex", "real", "imag", "conj"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "concatenate"),
    *("split", "stack", "unstack", "dynamic_slice", "dynamic_update_slice", "gather", "scatter"),
    *("scatter-add", "iota", "copy", "select_n", "pvary"),
}


class _KnownValue(NamedTuple):
    array: ArrayLike
    depends_on_x: bool


def switching_functions(program: Program, x: Array) -> Float[Array, " switches"]:
    """The switching functions that depend on the program's first argument alone, at its value x."""
    known = [*(_KnownValue(one, False) for one in program.constants), _KnownValue(x, True)]
    found: list[Array] = []
    _evaluate(program.code.jaxpr, known, found)
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(one).astype(x.dtype) for one in found)])


def _evaluate(
    traced: JaxprLike, inputs: Sequence[_KnownValue | None], found: list[Array]
) -> list[_KnownValue | None]:
    """Evaluate a jaxpr as far as its known inputs allow, and return its outputs.

    The switching functions are added to `found`. An unknown value is None, as is each input beyond
    the end of `inputs`.
    """
    jaxpr, constants = opened(traced)
    inputs = [*(_KnownValue(one, False) for one in constants), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=False))

    def read(atom: Atom) -> _KnownValue | None:
        return _KnownValue(atom.val, False) if isinstance(atom, Literal) else values.get(atom)

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        known = [one for one in operands if one is not None]
        depends_on_x = any(one.depends_on_x for one in known)
        if depends_on_x and not is_tagged(equation) and (body := called_body(equation)):
            values.update(zip(equation.outvars, _evaluate(body, operands, found), strict=True))
            continue
        if equation.primitive is cond_p and depends_on_x:
            for branch in bodies(equation):
                _evaluate(branch, operands[1:], found)
        if len(known) < len(operands) or equation.effects:
            continue
        results = evaluate_equation(jaxpr, equation, [one.array for one in known])
        for variable, result in zip(equation.outvars, results, strict=True):
            values[variable] = _KnownValue(result, depends_on_x)
        if depends_on_x:
            found.extend(_switches_of(equation.primitive.name, known, results))
    return list(map(read, jaxpr.outvars))


def _switches_of(
    name: str, operands: Sequence[_KnownValue], results: Sequence[Array]
) -> list[Array]:
    """The switching functions of one operation that depends on x."""
    reals = [one for one in operands if jnp.issubdtype(jax.typeof(one.array).dtype, jnp.floating)]
    if name in _SWITCHING:
        is_real = len(reals) == len(operands)
        return [_SWITCHING[name](*(one.array for one in reals))] if is_real else []
    if not any(jnp.issubdtype(one.dtype, jnp.integer) for one in results):
        return []
    if name == "convert_element_type":
        return [_from_nearest_integer(jnp.asarray(one.array)) for one in reals]
    # Any other operation that makes an integer from a table and a point is taken to be a search,
    # like `searchsorted`, whose result jumps where the point passes an entry of the table.
    tables = [one.array for one in reals if not one.depends_on_x and np.ndim(one.array) == 1]
    points = [jnp.ravel(one.array) for one in reals if one.depends_on_x]
    return [
        _from_nearest_entries(jnp.asarray(table), point) for table in tables for point in points
    ]


def _from_nearest_entries(table: Array, points: Array) -> Array:
    """Each point minus its neighbours in the table: two on each side, since an entry may repeat."""
    nearest = jnp.searchsorted(table, points)[:, None] + np.arange(-2, 2)
    return points[:, None] - table[jnp.clip(nearest, 0, len(table) - 1)]


def is_smooth(*programs: Program | None) -> bool:
    """Whether every operation in the programs is known to be smooth, whatever its operands."""
    jaxprs = (program.code.jaxpr for program in programs if program)
    return all(_is_smooth(equation) for jaxpr in jaxprs for equation in equations_within(jaxpr))


def _is_smooth(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] >= 0
    if name == "convert_element_type":
        return not is_inexact(equation.invars[0].aval) or is_inexact(equation.outvars[0].aval)
    # A call is as smooth as its body, whose equations `is_smooth` also visits.
    return name in _ALWAYS_SMOOTH or called_body(equation) is not None
