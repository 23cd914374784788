"""`fit`: check the arguments, trace the model, search for the minimum, and report on it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from ..._tracing.values import is_traced, library_settings, runs_at_once
from ..._tracing.waiting import waiting_for
from ..._types.functions import as_function
from ..._types.inputs import Numbers, Real, as_count, show
from ..plots.fits import axis_labels
from .call import Call
from .columns import ONLY, Data
from .forms import Form
from .labels import is_dataframe, table_columns
from .losses import Loss
from .model import Model, PlainModel, prepare_model
from .objective import Objective
from .observations import read, read_by_name
from .optimiser import Optimiser
from .optimum import find_optimum, traced_optimum
from .parameters import as_dict, find_bounds, find_priors, find_starts
from .points import as_points, for_each, mark_columns, parts_of, split_table, table_names
from .progress import monitoring
from .reporting import report
from .result import Fit
from .trust_region import TrustRegion

if TYPE_CHECKING:
    import optax

MAX_ENTRIES = 200_000_000  # in the Jacobian: observations times parameters


@library_settings()
def fit(
    model: Callable[..., Any],
    x: Numbers | Mapping[str, Numbers | Mapping[str, Numbers]],
    y: Numbers | Mapping[str, Numbers],
    init: Mapping[str, Numbers],
    *,
    bounds: Mapping[str, tuple[Numbers | None, Numbers | None]] | None = None,
    fixed: Mapping[str, Numbers | str] | None = None,
    sigma: Numbers | Mapping[str, Numbers] | None = None,
    absolute_sigma: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    starts: int | Sequence[Mapping[str, Numbers]] = 1,
    max_steps: int | None = None,
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "poisson"] = "linear",
    f_scale: Real = 1.0,
    priors: Mapping[str, tuple[Numbers, Numbers]] | None = None,
    progress: bool | None = None,
) -> Fit:
    r"""Fit `model(x, **params)` to `y` by least squares. It works under `jit`, `vmap` and `grad`.

    $$\min_\theta \sum_i \left(\frac{y_i - \mathrm{model}(x_i, \theta)}{\sigma_i}\right)^2$$

    Args:
        model: A JAX function of all of x, and of each parameter by name. It returns a `Solution`,
            a `Response`, values, or `(values, solution)`; for several experiments, a dict of them.
        x: One entry per point, in any order; or several columns, as a tuple, a dict or a
            DataFrame. If y is a dict too, the keys of x name the experiments, and not columns.
        y: One entry or one row per point, or a dict of them. A DataFrame's columns are matched by
            name to a dict from the model, and labelled rows to those of x. NaN or a mask means
            missing. A complex observation counts as two.
        init: The starting value of each parameter, a number or an array.
        bounds: `(low, high)` by name; `None` leaves that end open. Here, in `fixed` and in
            `priors`, a name such as `"shift[10]"` means one entry of an array.
        fixed: Parameters to hold at a value. A name here overrides the same name in `init`.
        sigma: The standard deviation of y, or its covariance matrix, as in SciPy's `curve_fit`.
            Its keys or labels, if it has any, are matched to y's.
        absolute_sigma: Take `sigma` as the true standard deviation, and do not rescale it by
            the residuals. Under a robust loss, the standard errors still come from the residuals.
        optimizer: Any optax optimiser, in place of Levenberg–Marquardt. It sees each parameter
            divided by its start, so a learning rate is relative.
        starts: How many starting points to try, `init` first; or a list of further ones.
        max_steps: The limit on the steps from each start: by default 1,000, or 10,000 with an
            `optimizer`.
        loss: For data with outliers, `"soft_l1"`, `"huber"` or `"cauchy"`, as in SciPy's
            `least_squares`. For counts, `"poisson"`: their likelihood, with the model as the mean.
        f_scale: The residual, in units of `sigma`, beyond which a robust loss discounts an
            observation.
        priors: `(mean, sd)` by name. Each adds ((value − mean)/sd)² to χ². Without
            `absolute_sigma`, the observations' variance is estimated along with the parameters.
        progress: Whether to show the step and the RMS on stderr, outside `jit`; by default, once
            the search takes two seconds.

    Returns:
        A `Fit`, with the parameters, their errors and intervals, and the model's predictions.

    Raises:
        ValueError: The input is invalid, or the model is finite at none of the starts.

    Warns:
        AccuracyWarning: The fit did not converge, a parameter diverged to where it has no effect,
            or the solve at the optimum is not `OK`; or the labels of the data are ambiguous.

    Examples:
        >>> def model(x, order, rate):
        ...     return jf.mittag_leffler(-rate * x**order, order)
        >>> x = jnp.linspace(0.1, 5, 50)
        >>> result = jf.fit(model, x, model(x, 0.6, 2.0), {"order": 0.9, "rate": 1.0})
        >>> print(f"{result.params['order']:.6f} {result.converged}")
        0.600000 True
    """
    as_function("model", model)
    init = as_dict("init", init)
    call = Call(model, init, as_dict("fixed", fixed))
    low, high = find_bounds(call.layout, as_dict("bounds", bounds), call.fixed)
    prior = find_priors(call.layout, as_dict("priors", priors), call.fixed)
    all_starts = find_starts(call.layout, init, starts, low, high)
    steps = 1000 if optimizer is None else 10_000
    steps = steps if max_steps is None else as_count("max_steps", max_steps, 0)

    with waiting_for("fitting"):
        marked = _as_model_takes(call, mark_columns(x, y))
        # A DataFrame y is one array, unless the model returns a dict.
        is_by_name = is_dataframe(y) and ONLY not in call.probe(as_points(marked))
        points, form, data = (read_by_name if is_by_name else read)(marked, y, sigma)
        cost = Loss(loss, f_scale, absolute_sigma)
        bare = Objective._of(model=None, data=data, loss=cost, priors=prior, low=low, high=high)
        _check_observations(bare, form, has_sigma=sigma is not None)
        prepare = prepare_model if optimizer is None else Model.trace
        traced = prepare(call.flat(points, form), len(low), (points, bare, all_starts))
        objective = bare._replace(model=traced)
        method = TrustRegion() if optimizer is None else Optimiser(optimizer, objective)
        plain = traced if isinstance(traced, PlainModel) else None
        if plain:
            plain.linearise(all_starts[0])  # Compile before the progress bar starts.
    # If nothing is traced, Python drives the search, so the fit can show progress, raise and warn.
    is_plain = plain or optimizer is not None and runs_at_once((objective, all_starts))
    if is_plain:
        with monitoring(objective, call, all_starts, progress) as monitor:
            method = method._replace(monitor=monitor)
            optimum = jax.device_put(find_optimum(objective, all_starts, steps, method))
    else:
        optimum = traced_optimum(objective, all_starts, np.asarray(steps), method)
    result = Fit._of(
        _optimum=optimum,
        _objective=bare._replace(data=data._replace(orderings=())),
        _call=call,
        _x=points,
        _tables=table_names(marked),
        _form=form,
        _labels=axis_labels(x, y, form, is_weighted=sigma is not None or loss == "poisson"),
    )
    if is_plain:
        report(result, all_starts[0], steps, plain)
    return result


def _as_model_takes(call: Call, x: Data) -> Data:
    """A DataFrame x is one array, unless the model asks it for a column by name."""
    names = [name for one in parts_of(x).values() for name in table_columns(one)]
    names = [name for name in names if isinstance(name, str)]
    if not names:
        return x
    try:
        call.probe(as_points(x))
    except AttributeError as error:
        if not isinstance(error.obj, np.ndarray) or error.name == "at":
            raise
        raise TypeError(
            f"model asks an array for .{error.name}, but a DataFrame x reaches it as plain "
            f"arrays. Take a column by its name, as in x[{names[0]!r}]."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        # These are NumPy's words for an index that is text, and JAX's.
        if not any(words in str(error) for words in ("only integers", "string indexing")):
            raise
        return for_each(lambda _, one: split_table(one), x)
    return x


def _check_observations(objective: Objective, form: Form, has_sigma: bool) -> None:
    """Raise if there are too many observations or too few, or if they do not suit the loss."""
    data, unknowns = objective.data, len(objective.low)
    if data.y.size * unknowns > MAX_ENTRIES:
        raise ValueError(
            f"{data.y.size:,} observations times {unknowns} parameters is past the limit of "
            f"{MAX_ENTRIES:,}. Thin the data, or write an optax loop."
        )
    # Under a trace the missing values are unknown, so only an upper bound can be checked.
    at_most = data.y.size + unknowns * bool(objective.priors and objective.loss.is_absolute)
    known = objective.count_known()
    if (at_most if is_traced(known) else known) < unknowns:
        count = data.y.size if is_traced(data.present) else data.present.sum()
        raise ValueError(
            f"y has {count} usable points, fewer than the {unknowns} parameters to fit. Add data, "
            "move parameters from init to fixed, or give priors with sigma and absolute_sigma."
        )
    if not objective.loss.takes_counts:
        return
    if has_sigma:
        raise ValueError("sigma has no place with loss='poisson', where the mean is the variance.")
    if any(one.is_complex for one in form.experiments):
        raise TypeError("y is complex, but loss='poisson' needs counts. Use another loss.")
    if not is_traced(data.y) and (data.y < 0).any():
        raise ValueError(
            f"y holds {show(data.y.min())}, but loss='poisson' needs counts, which are not "
            "negative. Give the raw counts, and put any background in the model."
        )
