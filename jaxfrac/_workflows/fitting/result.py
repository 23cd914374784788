"""What `fit` returns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._kernels.powers import nonzero
from ..._solvers.reporting import warn
from ..._tracing.pytrees import Node
from ..._tracing.values import array_module, is_traced, library_settings
from ..._tracing.waiting import waiting_for
from ..._types.drawing import require
from ..._types.inputs import Numbers, as_scalar, show
from ..._types.solution import require_one
from ..._types.status import Status, count_statuses
from ..plots.fits import draw_fit
from .call import Call
from .columns import ONLY
from .intervals import find_intervals
from .labels import Names
from .model import LinearisedModel, Model, prepare_model
from .objective import Objective
from .observations import Form
from .optimum import Optimum
from .parameters import Layout
from .points import ColumnSet, any_in_row, as_points_like, fill_gaps, for_each, masked_rows, part_of
from .summary import summarise

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_NORMAL_95 = 1.959963984540054


class AxisLabels(NamedTuple):
    """For a plot: one entry for each experiment."""

    x: tuple[str, ...]
    y: tuple[tuple[str, ...], ...]  # the name of each column, if they have names
    is_weighted: bool


def column_names(x: Any, y: Any, form: Form, is_weighted: bool) -> AxisLabels:
    """From the names of pandas columns."""

    def names(values: Any) -> tuple[str, ...]:
        found = getattr(values, "columns", [getattr(values, "name", None)])
        return tuple(name for name in found if isinstance(name, str))

    def part(values: Any, key: Any) -> Any:
        return (
            values[key] if key is not ONLY and key in getattr(values, "keys", tuple)() else values
        )

    keys = [one.name for one in form.experiments]
    x_names = tuple((*names(part(x, key)), "x")[0] for key in keys)
    return AxisLabels(x_names, tuple(names(part(y, key)) for key in keys), is_weighted)


def _root(squares: Any) -> Any:
    """With a finite derivative at 0."""
    return (squares > 0) * nonzero(squares) ** 0.5


class Fit(Node):
    """A fitted model. `fit` builds it; a batch of fits puts its batch axes in front.

    A parameter that the data do not determine has an infinite error. Under `jit`, invalid input
    gives the status `INVALID` and NaN parameters.

    Examples:
        >>> line = jf.fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 3, 4, 7], {"a": 0, "b": 1})
        >>> print(f"{line.params['b']:.2f} ± {line.stderr['b']:.2f}")
        1.90 ± 0.26
    """

    _optimum: Optimum
    _objective: Objective  # with no model
    _call: Call
    _x: Any
    _tables: tuple[tuple[Hashable, Names], ...]  # the columns of each table in x
    _form: Form
    _labels: AxisLabels

    def _static(self) -> tuple[str, ...]:
        return ("_tables", "_form", "_labels")

    @property
    def _layout(self) -> Layout:
        return self._call.layout

    @property
    def _present(self) -> Array:
        return self._objective.observations.present

    @property
    def _found(self) -> Optimum:
        """In NumPy if it is known, so that reading a result compiles nothing."""
        return self._optimum if is_traced(self._optimum) else jax.device_get(self._optimum)

    @library_settings()
    def _if_valid(self, values: Any) -> Any:
        valid = self._found.valid
        valid = valid.reshape(valid.shape + (1,) * (values.ndim - valid.ndim))
        return array_module(valid, values).where(valid, values, np.nan)

    @library_settings()
    def _errors(self, covariance: Array) -> dict[str, Array]:
        errors = _root(covariance.diagonal(axis1=-2, axis2=-1))
        errors = array_module(errors).where(self._found.uncertainty.undetermined, np.inf, errors)
        return _in_order(self._layout.unpack(self._if_valid(errors)))

    @property
    def names(self) -> tuple[str, ...]:
        """The fitted parameters, in the order of `init`."""
        return self._layout.names

    @property
    def params(self) -> dict[str, Any]:
        """The parameters by name, the fixed ones included, as `model` takes them."""
        fitted = self._call.fitted(self._if_valid(self._found.theta))
        return _in_order(fitted) | self._call.fixed | dict(self._call.settings)

    @property
    def stderr(self) -> dict[str, Array]:
        """The plain standard error of each fitted parameter, which assumes independent noise."""
        return self._errors(self._found.uncertainty.covariance)

    @property
    def corrected_stderr(self) -> dict[str, Array]:
        """The standard errors for AR(1) noise along x, and never below the plain ones."""
        plain, corrected, *_ = self._found.uncertainty
        return self._errors(array_module(plain).maximum(corrected, plain))

    def _covariance(self) -> Any:
        covariance, _, undetermined, *_ = self._found.uncertainty
        both = undetermined[..., None] & undetermined[..., None, :]
        return self._if_valid(array_module(both).where(both, np.inf, covariance))

    @property
    def covariance_matrix(self) -> Array:
        """The plain covariance, in the order of `names`, with array parameters flattened."""
        return jax.device_put(self._layout.widen(self._layout.widen(self._covariance()), axis=-2))

    @property
    def covariance(self) -> dict[str, dict[str, Array]]:
        """The same by name: `covariance[p][q]` has shape `p.shape + q.shape`."""
        rows = self._layout.unpack(self._covariance(), axis=-2)
        return {name: _in_order(self._layout.unpack(row)) for name, row in rows.items()}

    @property
    @library_settings()
    def residuals(self) -> Any:
        """y − model, in y's form and in the order of x's rows; NaN where y is missing."""
        residuals = self._found.residuals
        residuals = array_module(residuals, self._present).where(self._present, residuals, np.nan)
        return _in_order(self._form.unflatten(self._if_valid(residuals)))

    @property
    @library_settings()
    def rms(self) -> Array:
        """The root mean square of the residuals, unweighted."""
        return jax.device_put(
            self._if_valid(_root((self._found.residuals**2).sum(axis=-1) / self._count()))
        )

    def _count(self) -> Any:
        return array_module(self._present).sum(self._present, axis=-1).clip(1)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, n·ln(χ²/n) + 2k for n observations and k parameters. Lower is better.

        With `absolute_sigma` it is χ² + 2k, and for counts the deviance + 2k. Priors are left out.
        Only its differences on the same data mean anything.
        """
        return jax.device_put(self._if_valid(self._found.deviance + 2 * self._layout.size))

    @property
    @library_settings()
    def bic(self) -> Array:
        """The Bayesian criterion: `aic` with k·ln n in place of 2k, to favour simpler models."""
        penalty = self._layout.size * array_module(self._present).log(self._count())
        return jax.device_put(self._if_valid(self._found.deviance + penalty))

    @property
    def autocorrelation(self) -> Array:
        """The lag-1 autocorrelation of the weighted residuals, in the order of x."""
        return jax.device_put(self._if_valid(self._found.uncertainty.autocorrelation))

    @property
    def converged(self) -> Array:
        """Whether the parameters are at a minimum."""
        return self._optimum.converged

    @property
    def steps(self) -> Array:
        """How many steps the best start took."""
        return self._optimum.steps

    @property
    def status(self) -> Array:
        """`INVALID` or `NOT_CONVERGED` if the fit is; otherwise the status of the model's solve."""
        return self._optimum.status

    @library_settings()
    def intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """`(low, high)` for each fitted parameter, by profile likelihood. It runs outside `jit`.

        They hold where value ± 2·stderr does not: with few observations, small counts or a bound near.
        An end that the data do not set is the parameter's bound, or infinite. Like `stderr`, they
        assume independent noise.

        Args:
            level: How often such an interval holds the true value.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1})
            >>> print("{:.2f} to {:.2f}".format(*line.intervals()["a"]))
            1.73 to 2.70
        """
        require_one("intervals", "fit", self)
        if not 0 < as_scalar("level", level) < 1:
            raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
        objective, optimum = jax.device_get((self._objective, self._optimum))
        ends = np.full((2, self._layout.size), np.nan)
        if optimum.valid:
            model = prepare_model(self._call.flat(self._x, self._form), self._layout.size, None)
            optimum = optimum._replace(theta=optimum.theta.astype(float))
            with waiting_for("profiling the likelihood"):
                ends = find_intervals(
                    objective._replace(model=model), optimum, float(level), self._layout.labels
                )
        low, high = (_in_order(self._call.fitted(one)) for one in ends)
        return {name: (low[name], high[name]) for name in self.names}

    @library_settings()
    def predict(self, x: Numbers | Mapping[str, Any], band: bool = False) -> Any:
        """The fitted model at x; with `band`, `(values, low, high)`.

        Args:
            x: The points, in a form that `fit` takes. Keys and named columns may come in any order.
            band: Whether to add the curve's pointwise 95% confidence interval. It uses the
                corrected errors when the residuals are autocorrelated.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 6], {"a": 1})
            >>> print(f"{line.predict(10.0):.6f}")
            20.000000
        """
        if self.status.ndim:
            return jax.vmap(lambda one: one.predict(x, band))(self)
        points = as_points_like(x, self._x, dict(self._tables))
        rows = jax.tree.map(lambda one: one if one.ndim else one.reshape(1), points)
        gaps = for_each(lambda _, one: masked_rows(one), rows)
        form, linear = self._linearise_at(
            for_each(lambda key, one: fill_gaps(one, part_of(gaps, key)), rows)
        )
        curves = [linear.values]
        if band:
            plain, corrected, _, _, is_autocorrelated, *_ = self._found.uncertainty
            covariance = array_module(plain).where(is_autocorrelated, corrected, plain)
            half_width = _NORMAL_95 * _root(
                (linear.jacobian @ covariance * linear.jacobian).sum(axis=-1)
            )
            curves += [linear.values - half_width, linear.values + half_width]

        def as_given(vector: Any) -> Any:
            arrays = form.by_name(self._if_valid(vector))
            for key, one in arrays.items():
                if part_of(gaps, key).any():
                    one = array_module(one).where(part_of(gaps, key), np.nan, one.T).T
                arrays[key] = one if part_of(points, key).shape else one[0]
            return _in_order(arrays.get(ONLY, arrays))

        return tuple(map(as_given, curves)) if band else as_given(curves[0])

    def _linearise_at(self, x: Any) -> tuple[Form, LinearisedModel]:
        forms, theta = [], self._found.theta

        def flat_model(theta: Array) -> tuple[Array, list[Array]]:
            values, statuses = self._call(x, theta)
            for key, one in values.items():
                values[key] = array_module(one).broadcast_to(
                    one, one.shape or part_of(x, key).shape[:1]
                )
            forms.append(Form.of(values))
            return jax.numpy.asarray(forms[-1].flatten(values)), statuses

        model = prepare_model(flat_model, len(theta), beside=(theta, x))
        if isinstance(model, Model):
            return forms[-1], model.linearise(jax.numpy.asarray(theta))
        linear = model.linearise(theta)
        if self._found.valid:
            _warn_of_prediction(x, forms[-1], linear)
        return forms[-1], linear

    def summary(self) -> str:
        """A table of the parameters, and what to beware of. It runs outside `jit`.

        Examples:
            >>> print(jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1}).summary())
            parameter  value  std. error
            a          2.214       0.113
            3 observations, RMS residual 0.345, converged
        """
        require_one("summary", "fit", self)
        return summarise(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """A table with a row for each fitted number: `value`, `stderr` and `corrected_stderr`.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1})
            >>> print(f"{line.to_pandas().loc['a', 'stderr']:.3f}")
            0.113
        """
        require_one("to_pandas", "fit", self)
        pandas = require("pandas", "pandas")
        columns = {
            "value": self.params,
            "stderr": self.stderr,
            "corrected_stderr": self.corrected_stderr,
        }
        table = {name: self._layout.pack(name, column) for name, column in columns.items()}
        return pandas.DataFrame(table, index=pandas.Index(self._layout.labels, name="parameter"))

    def plot(self, axes: "Sequence[Axes] | np.ndarray | None" = None) -> Any:
        """Draw the data, the curve and its band above the residuals. It runs outside `jit`.

        Complex observations are drawn as a Nyquist plot, two Bode plots and the residuals. Each
        experiment gets a column of its own; more than four share one, by colour.

        Args:
            axes: matplotlib axes to draw on, two for each experiment or four for a spectrum; by
                default those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> top, bottom = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1}).plot()
            >>> bottom.get_ylabel()
            'residual'
        """
        require_one("plot", "fit", self)
        return draw_fit(self, axes)

    def __repr__(self) -> str:
        if not isinstance(self.status, np.ndarray | np.generic | Array) or is_traced(self):
            return "Fit(<traced>)"
        if self.status.ndim:
            return f"Fit(batch={self.status.shape}, {count_statuses(self.status)})"
        return self.summary()


def _in_order(arrays: Any) -> Any:
    """As JAX's arrays. A dict keeps the order of its keys, which a pytree would sort."""
    if isinstance(arrays, dict):
        return {key: jax.device_put(one) for key, one in arrays.items()}
    return jax.device_put(arrays)


def _warn_of_prediction(x: Any, form: Form, linear: LinearisedModel) -> None:
    if linear.status != Status.OK:
        warn(
            f"The solve for this prediction is {Status(int(linear.status)).name}. "
            "Call the model with this x and result.params to read why."
        )
        return
    for name, values in form.by_name(linear.values).items():
        points = part_of(x, name)
        if isinstance(points, ColumnSet) or not len(linear.intervals):
            continue
        if values.shape[:1] != points.shape:
            continue
        if (is_outside := any_in_row(np.isnan(values)) & ~np.isnan(points)).any():
            low, high = linear.intervals[:, 0].min(), linear.intervals[:, 1].max()
            warn(
                f"predict gives NaN at x = {show(points[is_outside])}: the model solves only from "
                f"{show(low)} to {show(high)}. Let its length follow x, as in length=x.max()."
            )
