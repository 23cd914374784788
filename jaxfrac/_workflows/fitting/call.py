"""Calling a user's model, and interpreting what it returns."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.pytrees import Node, Same
from ..._tracing.values import working_dtype
from ..._types.functions import call
from ..._types.inputs import as_numbers
from ..._types.response import Response
from ..._types.solution import Solution
from ..._types.stepping import SteppedState
from .columns import ONLY, Data, as_column, label
from .forms import ByExperiment, Form
from .model import FlatModel
from .parameters import ByName, Layout, check_signature, find_layout
from .points import ColumnSet, as_given, fill_gaps, find_gaps, for_each, parts_of


class Call(Node):
    """The model, with all of its arguments but x and θ."""

    model: Same
    layout: Layout
    held: Array  # the values of the layout's held entries
    numbers: dict[str, Array]  # the parameters that are fixed at an array
    settings: tuple[tuple[str, int | str], ...]  # the parameters that are fixed at a Python value

    _static = ("model", "layout", "settings")

    def __init__(self, model: Callable[..., Any], init: ByName, fixed: ByName) -> None:
        layout, held, fixed = find_layout(init, fixed)
        check_signature(model, {**init, **fixed})
        # An int may set a size, so it stays a Python value.
        settings = tuple(item for item in fixed.items() if isinstance(item[1], int | str))
        names = [name for name in fixed if name not in dict(settings)]
        numbers = {name: as_numbers(f"fixed[{name!r}]", fixed[name]) for name in names}
        self._set(model=Same(model), layout=layout, held=held, numbers=numbers, settings=settings)

    @property
    def fixed(self) -> dict[str, Array | int | str]:
        return self.numbers | dict(self.settings)

    def fitted(self, theta: Array) -> dict[str, Array]:
        return self.layout.unpack(theta, held=self.held)

    def __call__(self, x: Data, theta: Array) -> tuple[ByExperiment, list[Array]]:
        """The model's values at x, and the statuses of the solutions that it returned."""
        params = self.fitted(theta) | jax.tree.map(jnp.asarray, self.numbers) | dict(self.settings)
        statuses: list[Array] = []
        output = _values_of(_call_at(self.model.value, x, params), x, statuses)
        values = output if isinstance(output, Mapping) else {ONLY: output}
        if nested := [key for key, one in values.items() if isinstance(one, Mapping)]:
            raise TypeError(
                f"model returns a dict within a dict, at the key {nested[0]!r}. Stack each "
                "experiment's components as columns, in the order of y's; or give each its own key."
            )
        name = "the value of model"
        return {key: as_column(label(name, key), one) for key, one in values.items()}, statuses

    def probe(self, x: Data) -> list[Hashable]:
        """The keys of the model's result, found by tracing it. x comes from `as_points`."""
        x = for_each(lambda _, one: fill_gaps(one, find_gaps(one)) if one.shape else one, x)
        theta = np.zeros(self.layout.size, working_dtype())
        names: list[Hashable] = []  # A result of `eval_shape` would need keys that can be sorted.
        jax.eval_shape(lambda theta: names.extend(self(x, theta)[0]), theta)
        return names

    def flat(self, x: Data, form: Form) -> FlatModel:
        """The model at x, as a function from θ to a vector in y's form."""

        def flat_model(theta: Array) -> tuple[Array, list[Array]]:
            values, statuses = self(x, theta)
            return _as_prediction(values, form), statuses

        return flat_model


def _values_of(output: Any, x: Data, statuses: list[Array]) -> Any:
    """Evaluate each solution in a model's output at x, and append its status to `statuses`."""
    if isinstance(output, Response):
        statuses.append(output.status)
        return output.values
    if isinstance(output, Solution):
        statuses.append(output.status)
        if isinstance(next(iter(parts_of(x).values())), ColumnSet):
            raise TypeError(
                "model returns a Solution, but x has several columns. Evaluate it at the right "
                "one, and return both, as in (solution(x[0]), solution)."
            )
        return for_each(lambda _, one: output(one), x)
    # A model may return (values, solution, ...), where the solutions give only their statuses.
    with_status = Solution | Response | SteppedState
    if type(output) is tuple and len(output) > 1 and isinstance(output[-1], with_status):
        statuses.extend(one.status for one in output[1:])
        return _values_of(output[0], x, statuses)
    if not isinstance(output, Mapping):
        return output
    own_x = x if isinstance(x, dict) else {}
    return {key: _values_of(one, own_x.get(key, x), statuses) for key, one in output.items()}


def _call_at(model: Callable[..., Any], x: Data, params: ByName) -> Any:
    """Call the model with x in NumPy's arrays, whose values stay known under a trace.

    Those have no `.at`. If the model asks for it, the model is called again with JAX's arrays.
    """
    try:
        return call("model", model, as_given(x), **params)
    except AttributeError as error:
        if error.name != "at":
            raise
    except (ValueError, IndexError) as error:
        parts = x.items() if isinstance(x, dict) else ()
        if empty := [label("x", key) for key, one in parts if one.shape[:1] == (0,)]:
            raise ValueError(
                f"model fails, and {empty[0]} is empty: {error}. Leave that experiment out, or "
                "let the model take an empty x, as with x.max(initial=1.0)."
            ) from error
        raise
    return call("model", model, as_given(jax.tree.map(jnp.asarray, x)), **params)


def _as_prediction(values: ByExperiment, form: Form) -> Array:
    """A model's values as one vector, if they match y. A column never broadcasts against a row."""
    for name, shape, is_complex in form.experiments:
        if name not in values:
            returns = "no dict" if ONLY in values else f"the keys {list(values)}"
            wanted = "is not a dict" if name is ONLY else f"has the key {name!r}"
            raise ValueError(f"model returns {returns}, but y {wanted}. Return what y has.")
        if 0 in shape:  # An empty y need not say whether it has columns, or is complex.
            values[name] = jnp.zeros(shape)
        if values[name].shape not in ((), shape):
            raise ValueError(
                f"{label('model', name)} returns shape {values[name].shape}, but y has shape "
                f"{shape}. Return one value for each observation."
            )
        if np.iscomplexobj(values[name]) and not is_complex:
            raise TypeError(
                f"{label('model', name)} returns complex values, but y is real. Give y as "
                "real + 1j * imaginary, or return the real part or the modulus."
            )
    return jnp.asarray(form.flatten(values), working_dtype())
