"""A fit as a short table, with the remarks that a statistician would add."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.special

from ..._types.inputs import show
from ..._types.status import Status

# Past this variance inflation, the other parameters mimic one to 1 part in 300.
_COLLINEAR = 1e5
_MIN_PLACES = 10  # With fewer values of x, no correlation along it could be seen in any layout.
_UNLIKELY = 0.005  # the share of true Poisson counts that are called overdispersed
_LEVEL = 0.01  # in the deviance: two minima this close count as one
_MAX_MINIMA = 8
_DISTRUST = (
    "These numbers cannot be trusted: the solve at the optimum is INACCURATE. "
    "Call the model with result.params to read why."
)


def summarise(fit: Any) -> str:
    """The text of `Fit.summary`."""
    if fit.status == Status.INVALID:
        return "The fit is INVALID. Run it outside jit and vmap to read why."
    fit = jax.device_get(fit)
    layout, optimum = fit._layout, fit._optimum
    # The residuals of an exact fit are rounding, which is smooth and harmless.
    is_noisy = fit.rms > 1e-9 * np.abs(fit._objective.observations.y).max()
    corrects = bool(optimum.uncertainty.is_autocorrelated & is_noisy)
    errors = [layout.pack("stderr", e) for e in (fit.stderr, fit.corrected_stderr)[: 1 + corrects]]
    rows = [["parameter", "value", "std. error", *["corrected"] * corrects]]
    for label, value, *spreads in zip(
        layout.labels, np.asarray(optimum.theta), *errors, strict=True
    ):
        cells = [
            f"{spread:#.3g}".rstrip(".") if spread < np.inf else "undetermined"
            for spread in spreads
        ]
        rows.append([label, _rounded(value, spreads[0]), *cells])
    entries = zip(np.array(layout.all_labels)[list(layout.held)], fit._call.held, strict=True)
    for name, value in (*entries, *fit._call.fixed.items(), *fit._call.settings):
        rows.append([name, show(value), "fixed", *[""] * corrects])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]
    if fit.status == Status.INACCURATE:
        lines.insert(0, textwrap.fill(_DISTRUST, 80))
    outcome = "converged" if fit.converged else "NOT converged"
    lines.append(f"{fit._present.sum()} observations, RMS residual {fit.rms:.4g}, {outcome}")
    remarks = (*_on_parameters(fit), *_on_noise(fit, corrects, is_noisy))
    return "\n".join([*lines, *(textwrap.fill(one, 80) for one in remarks), *_on_starts(fit)])


def _rounded(value: float, error: float) -> str:
    """The value, to the place of its error's third digit."""
    if not (0 < error < np.inf and value):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3
    return f"{value:#.{min(max(digits, 3), 10)}g}".rstrip(".")


def _on_parameters(fit: Any) -> Iterator[str]:
    labels = np.array(fit._layout.labels)
    uncertainty = fit._optimum.uncertainty
    if not fit.converged:
        yield f"The search stopped after {fit.steps} steps: these values are not a minimum."
    for label, on_bound in zip(labels, np.asarray(fit._optimum.on_bound), strict=True):
        if on_bound:
            end = "lower" if on_bound < 0 else "upper"
            yield f"{label} sits on its {end} bound, so its error gives no confidence interval."
    if (runaways := fit._optimum.runaways).any():
        yield f"{', '.join(labels[runaways])} ran off to where the model no longer responds."
    collinear = (uncertainty.inflation > _COLLINEAR) & ~uncertainty.undetermined
    undetermined = uncertainty.undetermined & ~runaways
    if fit._present.sum() == len(labels) and undetermined.all():
        yield "There are only as many observations as parameters, so the noise is unknown."
    elif undetermined.sum() == 1:
        yield f"{labels[undetermined][0]} is not identifiable: it has no effect here."
    elif undetermined.any():
        names = ", ".join(labels[undetermined])
        yield f"The data cannot tell {names} apart: they are not identifiable. Fix one of them."
    if collinear.any():
        names = ", ".join(labels[collinear])
        yield f"The data can hardly tell {names} apart: their errors are strongly correlated."


def _on_noise(fit: Any, corrects: bool, is_noisy: bool) -> Iterator[str]:
    uncertainty, count = fit._optimum.uncertainty, fit._present.sum()
    if corrects:
        yield (
            f"The residuals are autocorrelated (lag 1: {fit.autocorrelation:.2f}), so the plain "
            "errors are too small. The corrected ones assume AR(1) noise."
        )
    if is_noisy and _MIN_PLACES <= uncertainty.places <= count / 1.5:
        yield (
            "Observations that share an x count as repeats. If they are separate experiments, the "
            "corrected errors cannot tell: pass those as a dict, or label them in a column of x."
        )
    if fit._objective.loss.takes_counts and (freedom := count - fit._layout.size) > 0:
        observations, residuals = fit._objective.observations, fit._optimum.residuals
        pearson = (fit._objective.compare(observations.y - residuals)[0] ** 2).sum()
        if scipy.special.chdtrc(freedom, pearson) < _UNLIKELY:
            ratio = pearson / freedom
            yield (
                "The counts are overdispersed: they scatter more than Poisson's law allows, with "
                f"{ratio:.3g} times its variance. The errors are {ratio**0.5:.2g}× too small."
            )


def _on_starts(fit: Any) -> Iterator[str]:
    ends = fit._optimum.ends
    if len(ends.theta) == 1:
        return
    groups: list[list[int]] = []
    for k in np.argsort(ends.deviance, kind="stable"):
        if (
            ends.converged[k]
            and groups
            and ends.deviance[k] - ends.deviance[groups[-1][0]] < _LEVEL
        ):
            groups[-1].append(k)
        elif ends.converged[k]:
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
