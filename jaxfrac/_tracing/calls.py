"""Recognising the calls in a jaxpr: this package's by a tag, and JAX's by an example.

No call is recognised by the text of a name. A user may give a function any name, and JAX is
replacing the primitives of `checkpoint`, `custom_jvp` and `custom_vjp`: in 0.12 the options
`jax_remat3`, `jax_custom_jvp3` and `jax_custom_vjp3` select the new ones. An operation that is not
recognised is never rebuilt or taken to be smooth, and its body is never evaluated in its place.
"""

import functools
from collections.abc import Callable, Iterator

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, primitives

from .jaxprs import JaxprLike


class Tag(str):
    """The `__name__` of one of this package's jitted functions. Only its class has a meaning.

    JAX 0.8 to 0.12 pass this very object on, as the `name` of the call, through `jvp`, `vmap`,
    partial evaluation and transposition. So a tag adds no operation to a program, and it marks both
    halves of a call that reverse mode splits in two, which a marker in the body would not.
    """


class SolveTag(Tag):
    """Marks a solve, which is slow to compile, so that `stages.py` compiles it on its own."""


class SpeculativeTag(SolveTag):
    """Marks the smaller program that replaces a solve in a speculative trace (`speculation.py`)."""


class NoteTag(Tag):
    """Marks the call that records a solve's status (`statuses.py`)."""


def is_tagged(equation: JaxprEqn, tag: type[Tag] = Tag) -> bool:
    """Whether the equation calls one of this package's functions, with this class of tag."""
    return isinstance(equation.params.get("name"), tag)


Example = Callable[[Array], object]
"""A function of one number, which stands for the last operation in its trace.

An example is traced on first use. It builds its call only then, since JAX may choose the primitive
when the call is built.
"""


def checkpoint_call(x: Array) -> Array:
    return jax.checkpoint(lax.neg)(x)


def custom_jvp_call(x: Array) -> Array:
    negate = jax.custom_jvp(lax.neg)
    negate.defjvps(lambda tangent, *_: -tangent)
    return negate(x)


def custom_vjp_call(x: Array) -> Array:
    negate = jax.custom_vjp(lax.neg)
    negate.defvjp(lambda x: (-x, None), lambda _, cotangent: (-cotangent,))
    return negate(x)


def custom_vjp_tangent(x: Array) -> Array:
    """The example of a forward derivative of a `custom_vjp`, which JAX traces but cannot run."""
    return jax.jvp(custom_vjp_call, (x,), (x,))[1]


def callback_call(x: Array) -> Array:
    return jax.pure_callback(abs, jax.ShapeDtypeStruct((), x.dtype), x)


def is_like(equation: JaxprEqn, *examples: Example) -> bool:
    """Whether the equation applies the same operation as one of the examples."""
    return _operation(equation) in map(_operation_of_example, examples)


@functools.cache
def _operation_of_example(example: Example) -> object:
    return _operation(jax.make_jaxpr(example)(0.0).eqns[-1])


def _operation(equation: JaxprEqn) -> object:
    # JAX's new operations share one primitive, and differ in the class of its parameter `_prim`.
    return equation.primitive, type(equation.params.get("_prim"))


def bodies(equation: JaxprEqn) -> list[JaxprLike]:
    """The jaxprs among an equation's parameters, such as the branches of a `cond`."""
    parameters = jax.tree.leaves(getattr(equation.params.get("_prim"), "params", equation.params))
    parameters = [one.jaxpr if isinstance(one, jax.stages.Traced) else one for one in parameters]
    return [one for one in parameters if isinstance(one, JaxprLike)]


def called_body(equation: JaxprEqn) -> JaxprLike | None:
    """The jaxpr that the equation evaluates once, on its own operands. None if it is no such call.

    The structure alone would not tell: a `scan` may also have one body with the same inputs.
    """
    nested = bodies(equation)
    if len(nested) != 1 or len(nested[0].in_avals) != len(equation.invars):
        return None
    is_call = equation.primitive in (primitives.jit_p, primitives.closed_call_p)
    is_call = is_call or is_like(equation, custom_jvp_call, custom_vjp_call, checkpoint_call)
    return nested[0] if is_call else None


def equations_within(jaxpr: JaxprLike, skips_library: bool = False) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, at every depth; with `skips_library`, none inside a tagged call."""
    for equation in jaxpr.eqns:
        yield equation
        if not (skips_library and is_tagged(equation)):
            for body in bodies(equation):
                yield from equations_within(body, skips_library)
