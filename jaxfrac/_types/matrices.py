"""Reading a problem's `mass` and `preconditioner`, which are linear maps of y."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from .._kernels.shapes import PerEntry
from .._tracing.values import has_complex, working_dtype
from .functions import as_function
from .inputs import as_numbers
from .structure import State, Structure, as_state, describe

PRECONDITIONER_ADVICE = (
    "Pass a preconditioner, such as preconditioner=grid.preconditioner(diffusivity), or correct "
    "the one that is given. It must be linear in r, and approximate the v in mass·v - "
    "weight·(∂rhs/∂y)·v = r for all that is stiff in rhs."
)


def as_mass(mass: Any, structure: Structure) -> State | Callable[[State], State]:
    """A state that holds the diagonal, or a function of y. A matrix becomes such a function."""
    if callable(mass):
        return as_function("mass", mass)
    square = (structure.components,) * 2
    is_sparse = hasattr(mass, "tocoo") or hasattr(mass, "nse")  # SciPy's formats, and JAX's
    mass = mass if is_sparse else as_state("mass", mass)
    if not is_sparse and structure.fits(mass):
        return mass
    if getattr(mass, "shape", None) != square:
        raise ValueError(
            f"mass has {f'shape {mass.shape}' if is_sparse else describe(mass)}, but y has "
            f"{structure}. Pass numbers in y's form, a matrix of shape {square}, or a linear "
            "function of y."
        )
    if not hasattr(mass, "tocoo"):
        return Partial(_matrix_product, mass)
    listed = mass.tocoo()
    return Partial(_sparse_product, listed.row, listed.col, as_numbers("mass", listed.data))


def _matrix_product(matrix: Any, y: State) -> State:
    return _in_form_of(y, matrix @ ravel_pytree(y)[0])


def _sparse_product(rows: Array, columns: Array, values: Array, y: State) -> State:
    flat = ravel_pytree(y)[0]
    return _in_form_of(y, jax.ops.segment_sum(values * flat[columns], rows, len(flat)))


def _in_form_of(y: State, flat: Array) -> State:
    return ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(flat.dtype), y))[1](flat)


def as_preconditioner(fn: object) -> Callable[[State, State], State] | None:
    if fn is not None and not callable(fn):
        raise TypeError(
            f"preconditioner must be a function of (weight, r), but is a {type(fn).__name__}. "
            "For a field, pass grid.preconditioner(diffusivity)."
        )
    return None if fn is None else as_function("preconditioner", fn)


def as_linear_image(name: str, value: object, structure: Structure) -> PerEntry:
    """The real vector of what the function `name` returned, checked to have y's form."""
    state = as_state(f"the value of {name}", value)
    if not structure.matches(state):
        raise ValueError(
            f"{name} returns {describe(state)}, but y has {structure}. It must return y's form."
        )
    if has_complex(state) and not structure.is_complex:
        raise TypeError(
            f"{name} returns a complex value, but y is real. Return its real part, or start from a "
            "complex y, as in y0 + 0j."
        )
    return jnp.asarray(structure.flatten(state), working_dtype())
