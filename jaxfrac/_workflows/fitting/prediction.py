"""The fitted model at new points, with its confidence band.

The band is that of the delta method. With g = ∂f/∂θ at a point, it is f ± 1.96·√(g·covariance·gᵀ).
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._solvers.reporting import warn
from ..._tracing.pytrees import where
from ..._tracing.values import array_module
from ..._types.inputs import show
from ..._types.status import Status
from .columns import Data
from .forms import ByExperiment, Form, as_y
from .model import LinearisedModel, PlainModel, prepare_model
from .points import ColumnSet, any_in_row, as_points_like, fill_gaps, for_each, masked_rows, part_of
from .uncertainty import safe_sqrt

if TYPE_CHECKING:
    from .result import Fit

_NORMAL_95 = 1.959963984540054  # the standard normal distribution's quantile at 0.975


def predict_curves(fit: "Fit", x: Data, band: bool) -> Any:
    """The result of `Fit.predict`, for a single fit."""
    points = as_points_like(x, fit._x, dict(fit._tables))
    rows = jax.tree.map(lambda one: one if one.ndim else one.reshape(1), points)
    gaps = for_each(lambda _, one: masked_rows(one), rows)
    rows = for_each(lambda key, one: fill_gaps(one, part_of(gaps, key)), rows)
    form, values, jacobian = _linearise(fit, rows)

    def in_form_of_x(vector: Array) -> Array | ByExperiment:
        """NaN where x is masked, and with no axis of points if x is one number."""
        arrays = form.by_name(fit._if_valid(vector))
        for key, one in arrays.items():
            if part_of(gaps, key).any():
                one = array_module(one).where(part_of(gaps, key), np.nan, one.T).T
            arrays[key] = one if part_of(points, key).shape else one[0]
        return as_y(arrays)

    if not band:
        return in_form_of_x(values)
    errors = fit._found.uncertainty
    covariance = where(errors.is_autocorrelated, errors.corrected, errors.covariance)
    margin = _NORMAL_95 * safe_sqrt((jacobian @ covariance * jacobian).sum(axis=-1))
    return in_form_of_x(values), in_form_of_x(values - margin), in_form_of_x(values + margin)


def _linearise(fit: "Fit", x: Data) -> tuple[Form, Array, Array]:
    """The form of the model's values at x, and the values with their Jacobian.

    There is no y to take the form from, so it is recorded while the model is traced.
    """
    forms, theta = [], fit._found.theta

    def flat_model(theta: Array) -> tuple[Array, list[Array]]:
        values, statuses = fit._call(x, theta)
        for key, one in values.items():
            shape = one.shape or part_of(x, key).shape[:1]
            values[key] = array_module(one).broadcast_to(one, shape)
        forms.append(Form.of(values))
        return jnp.asarray(forms[-1].flatten(values)), statuses

    model = prepare_model(flat_model, len(theta), beside=(theta, x))
    linear = model.linearise(theta)
    if isinstance(model, PlainModel) and fit._found.valid:
        _warn_of_failure(x, forms[-1], linear)
    return forms[-1], linear.values, linear.jacobian


def _warn_of_failure(x: Data, form: Form, linear: LinearisedModel) -> None:
    """Warn if a solve failed, or if points lie outside the intervals of the solves."""
    if linear.status != Status.OK:
        warn(
            f"The solve for this prediction is {Status(int(linear.status)).name}. "
            "Call the model with this x and result.params to read why."
        )
        return
    for name, values in form.by_name(linear.values).items():
        at = part_of(x, name)
        if isinstance(at, ColumnSet) or not len(linear.intervals) or values.shape[:1] != at.shape:
            continue
        if (is_outside := any_in_row(np.isnan(values)) & ~np.isnan(at)).any():
            low, high = linear.intervals[:, 0].min(), linear.intervals[:, 1].max()
            warn(
                f"predict gives NaN at x = {show(at[is_outside])}: the model solves only from "
                f"{show(low)} to {show(high)}. Let its length follow x, as in length=x.max()."
            )
