"""What `fit` returns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..._tracing.pytrees import Node
from ..._tracing.values import array_module, is_traced, library_settings
from ..._types.drawing import require
from ..._types.inputs import Numbers
from ..._types.solution import require_one
from ..._types.status import count_statuses
from ..plots.fits import AxisLabels, draw_fit
from .call import Call
from .columns import Data
from .forms import Form, as_y, on_device
from .intervals import find_intervals
from .labels import Names
from .objective import Objective
from .optimum import Optimum
from .parameters import Layout
from .prediction import predict_curves
from .summary import summarise
from .uncertainty import safe_sqrt

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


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
    _x: Data
    _tables: tuple[tuple[Hashable, Names], ...]  # the columns of each table in x
    _form: Form
    _labels: tuple[AxisLabels, ...]

    _static = ("_tables", "_form", "_labels")

    @property
    def _layout(self) -> Layout:
        return self._call.layout

    @property
    def _found(self) -> Optimum:
        """The optimum, in NumPy if it is known, so that looking at a result compiles nothing."""
        return self._optimum if is_traced(self._optimum) else jax.device_get(self._optimum)

    @library_settings()
    def _if_valid(self, values: Array) -> Array:
        """The values, with NaN for each invalid fit of the batch."""
        valid = self._found.valid
        valid = valid.reshape(valid.shape + (1,) * (values.ndim - valid.ndim))
        return array_module(valid, values).where(valid, values, np.nan)

    @library_settings()
    def _errors(self, covariance: Array) -> dict[str, Array]:
        """The standard errors by name: 0 for a held entry, and ∞ for an undetermined one."""
        errors = safe_sqrt(covariance.diagonal(axis1=-2, axis2=-1))
        errors = array_module(errors).where(self._found.uncertainty.undetermined, np.inf, errors)
        return on_device(self._layout.unpack(self._if_valid(errors)))

    def _covariance(self) -> Array:
        """The covariance of all entries: 0 for a held one, and ∞ between undetermined ones."""
        errors, widen = self._found.uncertainty, self._layout.widen
        both = errors.undetermined[..., None] & errors.undetermined[..., None, :]
        matrix = self._if_valid(array_module(both).where(both, np.inf, errors.covariance))
        return widen(widen(matrix).mT).mT

    @property
    def names(self) -> tuple[str, ...]:
        """The fitted parameters, in the order of `init`."""
        return self._layout.names

    @property
    def params(self) -> dict[str, Any]:
        """The parameters by name, the fixed ones included, as `model` takes them."""
        return on_device(self._call.fitted(self._if_valid(self._found.theta))) | self._call.fixed

    @property
    def stderr(self) -> dict[str, Array]:
        """The plain standard error of each fitted parameter, which assumes independent noise."""
        return self._errors(self._found.uncertainty.covariance)

    @property
    def corrected_stderr(self) -> dict[str, Array]:
        """The standard errors for AR(1) noise along x, and never below the plain ones."""
        errors = self._found.uncertainty
        return self._errors(array_module(errors).maximum(errors.corrected, errors.covariance))

    @property
    def covariance_matrix(self) -> Array:
        """The plain covariance, in the order of `names`, with array parameters flattened."""
        return jax.device_put(self._covariance())

    @property
    def covariance(self) -> dict[str, dict[str, Array]]:
        """The plain covariance by name: `covariance[p][q]` has shape `p.shape + q.shape`."""
        matrix, layout = self._covariance(), self._layout
        return {p: on_device(layout.split(matrix[..., at, :])) for p, at in layout.places.items()}

    @property
    @library_settings()
    def residuals(self) -> Any:
        """y − model, in y's form and in the order of x's rows; NaN where y is missing."""
        residuals, present = self._found.residuals, self._objective.data.present
        residuals = array_module(residuals, present).where(present, residuals, np.nan)
        return as_y(self._form.by_name(self._if_valid(residuals)))

    @property
    @library_settings()
    def rms(self) -> Array:
        """The root mean square of the residuals, unweighted."""
        mean_square = (self._found.residuals**2).sum(axis=-1) / self._objective.count
        return jax.device_put(self._if_valid(safe_sqrt(mean_square)))

    @property
    def aic(self) -> Array:
        """Akaike's criterion, n·ln(χ²/n) + 2k for n observations and k parameters. Lower is better.

        With `absolute_sigma` it is χ² + 2k, and for counts the deviance + 2k. A robust loss takes
        the place of χ², and priors are left out. Only its differences on the same data mean
        anything.
        """
        return jax.device_put(self._if_valid(self._found.deviance + 2 * self._layout.size))

    @property
    @library_settings()
    def bic(self) -> Array:
        """The Bayesian criterion: `aic` with k·ln n in place of 2k, to favour simpler models."""
        penalty = self._layout.size * array_module(self._objective.data).log(self._objective.count)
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
        """`INVALID` or `NOT_CONVERGED` if the fit is; otherwise the worst status of its solves."""
        return self._optimum.status

    @library_settings()
    def intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Confidence intervals by profile likelihood. It runs outside `jit`.

        They hold where value ± 2·stderr does not: with few observations, small counts or a bound
        nearby. Like `stderr`, they assume independent noise.

        Args:
            level: How often such an interval holds the true value.

        Returns:
            `(low, high)` for each fitted parameter. An end that the data do not set is the
            parameter's bound, or infinite.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1})
            >>> print("{:.2f} to {:.2f}".format(*line.intervals()["a"]))
            1.73 to 2.70
        """
        require_one("intervals", "fit", self)
        low, high = (on_device(self._call.fitted(one)) for one in find_intervals(self, level))
        return {name: (low[name], high[name]) for name in self.names}

    @library_settings()
    def predict(self, x: Numbers | Mapping[str, Any], band: bool = False) -> Any:
        """The fitted model at x.

        Args:
            x: The points, in a form that `fit` takes. Keys and named columns may come in any order.
            band: Whether to add the curve's pointwise 95% confidence interval. It uses the
                corrected errors when the residuals are autocorrelated.

        Returns:
            The values, as an array or as a dict if the model returns one. With `band`, the tuple
            `(values, low, high)`.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 6], {"a": 1})
            >>> print(f"{line.predict(10.0):.6f}")
            20.000000
        """
        if self.status.ndim:
            return jax.vmap(lambda one: one.predict(x, band))(self)
        return predict_curves(self, x, band)

    def summary(self) -> str:
        """Describe the fit. It runs outside `jit`.

        Returns:
            A table of the parameters and their errors, followed by what to beware of.

        Examples:
            >>> print(jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1}).summary())
            parameter  value  std. error
            a          2.214       0.113
            3 observations, RMS residual 0.345, converged
        """
        require_one("summary", "fit", self)
        return summarise(jax.device_get(self))

    def to_pandas(self) -> "pandas.DataFrame":
        """The parameters as a table. It runs outside `jit`.

        Returns:
            A row for each fitted number, with the columns `value`, `stderr` and `corrected_stderr`.

        Examples:
            >>> line = jf.fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], {"a": 1})
            >>> print(f"{line.to_pandas().loc['a', 'stderr']:.3f}")
            0.113
        """
        require_one("to_pandas", "fit", self)
        pandas = require("pandas", "pandas")
        columns = {"value": self.params, "stderr": self.stderr}
        columns["corrected_stderr"] = self.corrected_stderr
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
