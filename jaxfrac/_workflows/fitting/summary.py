"""A fit as a short table, with the remarks that a statistician would add."""

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from ..._types.inputs import show
from ..._types.status import Status

if TYPE_CHECKING:
    from .result import Fit

# Above this variance inflation factor, the other parameters can reproduce a parameter's column of
# the Jacobian to 1 part in 300.
_COLLINEAR = 1e5
# With fewer distinct x than this, no autocorrelation could be seen however the experiments were
# passed, so the summary does not remark on repeated x.
_MIN_PLACES = 10
# The significance level of Pearson's χ² test for overdispersed counts.
_OVERDISPERSION_LEVEL = 0.005
# Two minima whose deviances are this close count as one.
_SAME_MINIMUM = 0.01
_MAX_MINIMA = 8
_DISTRUST = (
    "These numbers cannot be trusted: the solve at the optimum is INACCURATE. "
    "Call the model with result.params to read why."
)


def summarise(fit: "Fit") -> str:
    """The text of `Fit.summary`, for a fit whose arrays are NumPy's."""
    if fit.status == Status.INVALID:
        return "The fit is INVALID. Run it outside jit and vmap to read why."
    # The residuals of an exact fit are rounding, which is smooth and harmless.
    is_noisy = bool(fit.rms > 1e-9 * np.abs(fit._objective.data.y).max())
    corrects = is_noisy and bool(fit._optimum.uncertainty.is_autocorrelated)
    heading = [textwrap.fill(_DISTRUST, 80)] if fit.status == Status.INACCURATE else []
    outcome = "converged" if fit.converged else "NOT converged"
    count = int(fit._objective.data.present.sum())
    total = f"{count} observations, RMS residual {fit.rms:.4g}, {outcome}"
    remarks = (*_on_parameters(fit, count), *_on_noise(fit, count, corrects, is_noisy))
    filled = (textwrap.fill(one, 80) for one in remarks)
    return "\n".join([*heading, *_table(fit, corrects), total, *filled, *_on_starts(fit)])


def _table(fit: "Fit", corrects: bool) -> Iterator[str]:
    """A line for each entry, with the fixed ones last. `corrects` adds the corrected errors."""
    layout, theta = fit._layout, fit._optimum.theta
    errors = [layout.pack("stderr", e) for e in (fit.stderr, fit.corrected_stderr)[: 1 + corrects]]
    rows = [["parameter", "value", "std. error", *["corrected"] * corrects]]
    for label, value, *spreads in zip(layout.labels, theta, *errors, strict=True):
        cells = [f"{one:#.3g}".rstrip(".") if one < np.inf else "undetermined" for one in spreads]
        rows.append([label, _rounded(value, spreads[0]), *cells])
    entries = zip(layout.all_labels[list(layout.held)], fit._call.held, strict=True)
    for name, value in (*entries, *fit._call.fixed.items()):
        rows.append([name, show(value), "fixed", *[""] * corrects])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()


def _rounded(value: float, error: float) -> str:
    """The value, to the place of its error's third digit."""
    if not (0 < error < np.inf and value):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3
    return f"{value:#.{min(max(digits, 3), 10)}g}".rstrip(".")


def _on_parameters(fit: "Fit", count: int) -> Iterator[str]:
    labels, uncertainty = np.array(fit._layout.labels), fit._optimum.uncertainty
    if not fit.converged:
        yield f"The search stopped after {fit.steps} steps: these values are not a minimum."
    for k in np.flatnonzero(fit._optimum.on_bound):
        end = "lower" if fit._optimum.on_bound[k] < 0 else "upper"
        yield f"{labels[k]} sits on its {end} bound, so its error gives no confidence interval."
    if (runaways := fit._optimum.runaways).any():
        yield f"{', '.join(labels[runaways])} diverged to where the model no longer responds."
    collinear = (uncertainty.inflation > _COLLINEAR) & ~uncertainty.undetermined
    undetermined = uncertainty.undetermined & ~runaways
    if count == len(labels) and undetermined.all():
        yield "There are only as many observations as parameters, so the noise is unknown."
    elif undetermined.sum() == 1:
        yield f"{labels[undetermined][0]} is not identifiable: it has no effect here."
    elif undetermined.any():
        names = ", ".join(labels[undetermined])
        yield f"The data cannot tell {names} apart: they are not identifiable. Fix one of them."
    if collinear.any():
        names = ", ".join(labels[collinear])
        yield f"The data can hardly tell {names} apart: their errors are strongly correlated."


def _on_noise(fit: "Fit", count: int, corrects: bool, is_noisy: bool) -> Iterator[str]:
    objective = fit._objective
    if corrects:
        yield (
            f"The residuals are autocorrelated (lag 1: {fit.autocorrelation:.2f}), so the plain "
            "errors are too small. The corrected ones assume AR(1) noise."
        )
    if is_noisy and _MIN_PLACES <= fit._optimum.uncertainty.places <= count / 1.5:
        yield (
            "Observations that share an x count as repeats. If they are separate experiments, the "
            "corrected errors cannot tell: pass those as a dict, or label them in a column of x."
        )
    if objective.loss.takes_counts and (freedom := count - fit._layout.size) > 0:
        pearson = (objective.compare(objective.data.y - fit._optimum.residuals)[0] ** 2).sum()
        if scipy.special.chdtrc(freedom, pearson) < _OVERDISPERSION_LEVEL:
            ratio = pearson / freedom
            yield (
                "The counts are overdispersed: they scatter more than Poisson's law allows, with "
                f"{ratio:.3g} times its variance. The errors are {ratio**0.5:.2g}× too small."
            )


def _on_starts(fit: "Fit") -> Iterator[str]:
    """Group the starts by the minimum that they reached, lowest first."""
    ends = fit._optimum.ends
    if len(ends.theta) == 1:
        return
    groups: list[list[int]] = []
    for k in (k for k in np.argsort(ends.deviance, kind="stable") if ends.converged[k]):
        if groups and ends.deviance[k] - ends.deviance[groups[-1][0]] < _SAME_MINIMUM:
            groups[-1].append(k)
        else:
            groups.append([k])
    best = len(groups.pop(0)) if fit.converged and groups else 0
    line = f"{best} of {len(ends.theta)} starts reached the best minimum."
    failed = (~ends.converged).sum()
    yield line + f" {failed} did not converge." * bool(failed) + " Other minima:" * bool(groups)
    for group in groups[:_MAX_MINIMA]:
        place = fit._layout.show(ends.theta[group[0]])
        line = f"RMS {ends.rms[group[0]]:.4g}, from {len(group)}: {place}"
        yield textwrap.fill(line, 80, initial_indent="  ", subsequent_indent="    ")
    if len(groups) > _MAX_MINIMA:
        yield f"  and {len(groups) - _MAX_MINIMA} higher ones"
