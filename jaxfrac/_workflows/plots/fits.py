"""A fit, drawn."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._types.drawing import new_axes, require, spans_decades
from ..fitting.columns import ONLY
from ..fitting.points import ColumnSet, as_given, as_table, part_of
from ..fitting.series import along, count_distinct

_MAX_COLUMNS = 4  # of panels. More experiments than this share one.
_MAX_COLOURS = 10  # in matplotlib's cycle
_MAX_IN_LEGEND = 40
_LEGEND_ROWS = 20


class _Dataset(NamedTuple):
    """Every array has a row for each point, and a column for each component."""

    name: Any
    x: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    grid: np.ndarray
    curves: list[np.ndarray]  # the fit on the grid, and the two edges of its band
    x_label: str
    y_labels: tuple[str, ...]
    residual_label: str


def draw_fit(fit: Any, axes: Any) -> Any:
    """The work of `Fit.plot`."""
    experiments = _gather(fit)
    rows, count = 4 if any(np.iscomplexobj(one.y) for one in experiments) else 2, len(experiments)
    if axes is None and count > _MAX_COLUMNS:
        panels = _new_panels(rows, 1)
        panels[0].figure.set_figwidth(panels[0].figure.get_figwidth() + 2)
        axes = np.repeat(panels[:, None], count, axis=1)
    axes = _new_panels(rows, count) if axes is None else axes
    columns = np.reshape(axes, (len(axes), -1)).T
    sharing: dict[Any, list[_Dataset]] = {}
    for k, experiment in enumerate(experiments):
        sharing.setdefault(tuple(columns[k % len(columns)]), []).append(experiment)
    for panels, together in sharing.items():
        _draw_together(together, panels)
    return axes


def _draw_together(experiments: list[_Dataset], panels: Any) -> None:
    """On the same panels."""
    first, is_alone = experiments[0], len(experiments) == 1
    colours = iter(_colours(sum(one.y.shape[1] for one in experiments)))
    for one in experiments:
        draw = _draw_spectrum if np.iscomplexobj(one.y) else _draw_curves
        draw(one, panels, colours, is_alone)
    if is_alone and first.name is not ONLY:
        panels[0].set_title(str(first.name))
    x = np.concatenate([one.x for one in experiments])
    y = np.concatenate([one.y.ravel() for one in experiments])
    (_finish_spectra if np.iscomplexobj(y) else _finish_curves)(first, x, y, panels)
    handles, names = panels[0].get_legend_handles_labels()
    if len(names) <= _MAX_COLUMNS + 1:
        panels[0].legend()
        return
    every = math.ceil(len(names) / _MAX_IN_LEGEND)
    style = {"fontsize": "small", "ncols": math.ceil(len(names) / every / _LEGEND_ROWS)}
    figure = panels[0].figure
    place = "outside right upper" if figure.get_constrained_layout() else "upper right"
    figure.legend(handles[::every], names[::every], loc=place, markerscale=2, **style)


def _colours(count: int) -> list[Any]:
    if count <= _MAX_COLOURS:
        return [f"C{k}" for k in range(count)]
    return list(require("matplotlib", "plots").colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def _new_panels(rows: int, columns: int) -> Any:
    if rows == 2:
        return new_axes(
            2, columns, sharex="col", height_ratios=(3, 1), figsize=(2.4 + 4 * columns, 4.8)
        )
    if columns == 1:
        return new_axes(2, 2, figsize=(9, 6)).ravel()[[0, 1, 3, 2]]
    return new_axes(4, columns, figsize=(1 + 4 * columns, 10))


def _gather(fit: Any) -> list[_Dataset]:
    names, labels = [one.name for one in fit._form.experiments], fit._labels
    observations, found = fit._objective.observations, np.asarray(fit._optimum.residuals)
    if observations.cholesky is None:
        sigma = fit._objective.loss.weighing(observations, observations.y - found).sigma
    else:
        sigma = np.linalg.norm(observations.cholesky, axis=1)
    y, residuals = (
        fit._form.by_name(np.where(observations.present, one, np.nan))
        for one in (observations.y, found / np.asarray(sigma))
    )
    grids, curves = _curves(fit, names)

    def experiments(k: int, name: Any) -> Iterator[_Dataset]:
        x, count = part_of(fit._x, name), len(y[name])
        table, grid = np.asarray(as_table(x)), np.asarray(as_table(part_of(grids, name)))
        whole = _Dataset(
            name,
            table[:, 0],
            y=np.reshape(y[name], (count, -1)),
            residuals=np.reshape(residuals[name], (count, -1)),
            grid=grid[:, 0],
            curves=[np.reshape(part_of(one, name), (len(grid), -1)) for one in curves],
            x_label=labels.x[k],
            y_labels=labels.y[k],
            residual_label="residual / sigma" if labels.is_weighted else "residual",
        )
        for one in [whole] if _is_one_column(x) else _split(whole, x, table):
            ranking = np.argsort(one.grid, kind="stable")
            yield one._replace(grid=one.grid[ranking], curves=[c[ranking] for c in one.curves])

    return [one for k, name in enumerate(names) if y[name].size for one in experiments(k, name)]


def _is_one_column(x: Any) -> bool:
    return not isinstance(x, ColumnSet) and x.ndim == 1


def _split(whole: _Dataset, x: Any, table: np.ndarray) -> Iterator[_Dataset]:
    """Along the column that varies most, with a curve for each setting of those that label."""
    keys = [f"x[{k}]" for k in range(table.shape[1])]
    if isinstance(as_given(x), dict) and len(x.given) == len(keys):
        keys = list(map(str, x.given))
    changes = (np.diff(table, axis=0) != 0).sum(axis=0)
    axis = int(np.argmax(changes * count_distinct(table) ** 0.25))
    number, position = map(np.asarray, along(table, axis))
    for series in np.unique(number):
        rows = number == series
        settings = [
            f"{key} = {column[0]:.4g}"
            for k, (key, column) in enumerate(zip(keys, table[rows].T, strict=True))
            if k != axis and not np.ptp(column)
        ]
        yield whole._replace(
            name=", ".join([str(whole.name)] * (whole.name is not ONLY) + settings) or ONLY,
            x=position[rows],
            y=whole.y[rows],
            residuals=whole.residuals[rows],
            grid=position[rows],
            curves=[curve[rows] for curve in whole.curves],
            x_label=keys[axis],
        )


def _curves(fit: Any, names: list[Any]) -> tuple[Any, Any]:
    """On a fine grid; or at the data's x, if a sampled input or a second column ties it to them."""
    x = fit._x
    if all(_is_one_column(part_of(x, name)) for name in names):
        grids = {name: _fine_grid(x[name]) for name in x} if isinstance(x, dict) else _fine_grid(x)
        try:
            curves = fit.predict(grids, band=True)
            if all(len(part_of(curves[0], name)) == len(part_of(grids, name)) for name in names):
                return grids, curves
        except (TypeError, ValueError):
            pass
    return x, fit.predict(as_given(x), band=True)


def _fine_grid(x: np.ndarray) -> np.ndarray:
    """Quantiles follow the data where they crowd, as near the start. Its length is not x's."""
    if np.iscomplexobj(x) or not x.size:
        return x
    shares = np.linspace(0, 1, 201 if len(x) == 400 else 200)
    even = (
        np.geomspace(x.min(), x.max(), len(shares))
        if spans_decades(x)
        else x.min() + np.ptp(x) * shares
    )
    return np.sort(np.concatenate([np.quantile(x, shares), even])).clip(x.min(), x.max())


def _draw_curves(one: _Dataset, panels: Any, colours: Iterator[Any], is_alone: bool) -> None:
    top, bottom = panels[0], panels[-1]
    (curve, low, high), count = one.curves, one.y.shape[1]
    for k in range(count):
        dots = next(colours)
        line = "C1" if is_alone and count == 1 else dots
        name = " ".join(
            map(str, [*[one.name] * (not is_alone), *one.y_labels[k : k + 1] * (count > 1)])
        )
        data, fitted, band = (
            ("data", "fit", "95% band") if k == 0 and not name else (name, None, None)
        )
        top.plot(one.x, one.y[:, k], ".", color=dots, alpha=0.5, label=data)
        top.plot(one.grid, curve[:, k], color=line, label=fitted)
        top.fill_between(one.grid, low[:, k], high[:, k], color=line, alpha=0.3, lw=0, label=band)
        bottom.plot(one.x, one.residuals[:, k], ".", color=dots, alpha=0.5)


def _finish_curves(first: _Dataset, x: np.ndarray, y: np.ndarray, panels: Any) -> None:
    for unused in panels[1:-1]:
        unused.set_visible(False)
    is_named = len(first.y_labels) == 1 and len(x) == len(first.x)
    panels[0].set_ylabel(first.y_labels[0] if is_named else "y")
    if spans_decades(y):
        panels[0].set_yscale("log")
    _finish_residuals(first, x, panels[-1], [panels[0]])


def _upward(y: np.ndarray) -> int:
    """An impedance is drawn with -Im upward, and a modulus with +Im."""
    return -1 if np.nanmedian(y.imag) < 0 else 1


def _draw_spectrum(one: _Dataset, panels: Any, colours: Iterator[Any], is_alone: bool) -> None:
    """As far as the panels go: Nyquist's plot, the modulus, the phase, the residuals."""
    dots, (nyquist, *others), curve, sign = next(colours), panels, one.curves[0], _upward(one.y)
    line, data, fitted = ("C1", "data", "fit") if is_alone else (dots, str(one.name), None)
    nyquist.plot(one.y.real, sign * one.y.imag, ".", color=dots, label=data)
    nyquist.plot(curve.real, sign * curve.imag, color=line, label=fitted)
    views: list[Any] = [np.abs, lambda z: np.angle(z, deg=True)]
    for axes, view in zip(others, views, strict=False):
        axes.plot(one.x, view(one.y), ".", color=dots)
        axes.plot(one.grid, view(curve), color=line)
    if len(others) == 3:
        others[2].plot(one.x, one.residuals.real, ".", color=dots, label="Re")
        others[2].plot(one.x, one.residuals.imag, "x", color=line, ms=4, label="Im")


def _finish_spectra(first: _Dataset, x: np.ndarray, y: np.ndarray, panels: Any) -> None:
    name, (nyquist, *others) = (*first.y_labels, "y")[0], panels
    nyquist.set(xlabel=f"Re {name}", ylabel=f"{'−' * (_upward(y) < 0)}Im {name}")
    nyquist.set_aspect("equal", adjustable="datalim")
    for axes, label in zip(others, (f"|{name}|", "phase (degrees)"), strict=False):
        axes.set(xlabel=first.x_label, ylabel=label, xscale="log" if x.min() > 0 else "linear")
    if others and spans_decades(np.abs(y)):
        others[0].set_yscale("log")
    if len(others) == 3:
        others[2].legend(handles=others[2].lines[:2])
        _finish_residuals(first, x, others[2], [])


def _finish_residuals(first: _Dataset, x: np.ndarray, axes: Any, above: list[Any]) -> None:
    axes.axhline(0, color="black", lw=0.8)
    axes.set(xlabel=first.x_label, ylabel=first.residual_label)
    if spans_decades(x):
        for each in (axes, *above):
            each.set_xscale("log")
