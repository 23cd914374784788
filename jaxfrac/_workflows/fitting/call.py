"""Calling a user's model, and reading what it returns."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._tracing.pytrees import Node, Same
from ..._tracing.values import working_dtype
from ..._types.functions import call
from ..._types.response import Response
from ..._types.solution import Solution
from .columns import ONLY, Data, as_column, label
from .model import Flat
from .observations import Form
from .parameters import Layout
from .points import ColumnSet, as_given, as_points, fill_gaps, find_gaps, for_each


class Call(Node):
    """The model, with all of its arguments but x and θ."""

    model: Same
    layout: Layout
    held: Array  # the entries of arrays that are fixed
    fixed: dict[str, Array]
    settings: tuple[tuple[str, Any], ...]  # what is fixed at a Python value

    def _static(self) -> tuple[str, ...]:
        return ("model", "layout", "settings")

    def fitted(self, theta: Any) -> dict[str, Any]:
        return self.layout.unpack(theta, held=self.held)

    def __call__(self, x: Any, theta: Array) -> tuple[dict[Any, Any], list[Array]]:
        fixed = jax.tree.map(jnp.asarray, self.fixed) | dict(self.settings)
        return _call_model(self.model.value, x, self.fitted(theta) | fixed)

    def probe(self, x: Data) -> list[Hashable]:
        """The keys of the model's result, from a trace alone, for x from `mark_columns`."""
        points = for_each(
            lambda _, one: fill_gaps(one, find_gaps(one)) if one.shape else one, as_points(x)
        )
        theta = np.zeros(self.layout.size, working_dtype())
        names: list[Hashable] = []  # A result of `eval_shape` would need keys that can be sorted.
        jax.eval_shape(lambda theta: names.extend(self(points, theta)[0]), theta)
        return names

    def flat(self, x: Any, form: Form) -> Flat:
        def flat_model(theta: Array) -> tuple[Array, list[Array]]:
            values, statuses = self(x, theta)
            return _as_prediction(values, form), statuses

        return flat_model


def _call_model(
    model: Callable[..., Any], x: Any, params: dict[str, Any]
) -> tuple[dict[Any, Any], list[Array]]:
    """The model's values at x, by experiment, and the statuses of the solutions it returned."""
    statuses = []

    def values_of(output: Any, x: Any) -> Any:
        if isinstance(output, Solution | Response):
            statuses.append(output.status)
            if isinstance(output, Response):
                return output.values
            if isinstance(next(iter(x.values())) if isinstance(x, dict) else x, ColumnSet):
                raise TypeError(
                    "model returns a Solution, but x has several columns. Evaluate it at the right "
                    "one, and return both, as in (solution(x[0]), solution)."
                )
            return (
                {key: output(one) for key, one in x.items()} if isinstance(x, dict) else output(x)
            )
        if (
            type(output) is tuple
            and len(output) > 1
            and isinstance(output[-1], Solution | Response)
        ):
            statuses.extend(one.status for one in output[1:])
            return values_of(output[0], x)
        if isinstance(output, Mapping):
            return {
                key: values_of(one, x[key] if isinstance(x, dict) and key in x else x)
                for key, one in output.items()
            }
        return output

    values = values_of(_call_at(model, x, params), x)
    values = values if isinstance(values, Mapping) else {ONLY: values}
    if nested := [key for key, one in values.items() if isinstance(one, Mapping)]:
        raise TypeError(
            f"model returns a dict within a dict, at the key {nested[0]!r}. Stack each "
            "experiment's components as columns, in the order of y's; or give each its own key."
        )
    return {
        key: as_column(label("the value of model", key), one) for key, one in values.items()
    }, statuses


def _call_at(model: Callable[..., Any], x: Data, params: dict[str, Any]) -> Any:
    """x is NumPy's, whose values stay known under a trace. For `x.at` it has to be JAX's."""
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


def _as_prediction(values: dict[Any, Any], form: Form) -> Array:
    """A model's values as the vector of observations. A column never broadcasts against a row."""
    for name, shape, is_complex in form.experiments:
        if name not in values:
            returns = "no dict" if ONLY in values else f"the keys {list(values)}"
            wanted = "is not a dict" if name is ONLY else f"has the key {name!r}"
            raise ValueError(f"model returns {returns}, but y {wanted}. Return what y has.")
        if 0 in shape:  # An empty y need not say whether it has columns, or is complex.
            values[name] = np.zeros(shape)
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
