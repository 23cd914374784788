"""A fit, drawn: the data, the curve and its band, and the residuals."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from ..._types.drawing import new_axes, require, spans_decades
from ..fitting.columns import ONLY, Data
from ..fitting.forms import Form
from ..fitting.points import ColumnSet, Points, as_given, as_table, for_each, part_of
from ..fitting.series import along, count_distinct

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

    from ..fitting.result import Fit

Panels: TypeAlias = "Sequence[Axes] | np.ndarray"
Rows: TypeAlias = np.ndarray | slice
LegendPlace: TypeAlias = Literal["outside right upper", "upper right"]
Colours: TypeAlias = "Iterator[ColorType]"

# Each experiment has its own column of panels, up to this many. More share one column.
_MAX_COLUMNS = 4
_MAX_COLOURS = 10  # in matplotlib's cycle
_MAX_IN_LEGEND = 40
_LEGEND_ROWS = 20


class AxisLabels(NamedTuple):
    """The labels of one experiment's plot."""

    x: str
    y: tuple[str, ...]  # the name of each column, if they have names
    residual: str


def axis_labels(x: Data, y: Data, form: Form, is_weighted: bool) -> tuple[AxisLabels, ...]:
    """The labels for each experiment, from the names of pandas' columns."""

    def names(values: Data, key: Hashable) -> tuple[str, ...]:
        if key is not ONLY and key in getattr(values, "keys", tuple)():
            values = values[key]
        found = getattr(values, "columns", [getattr(values, "name", None)])
        return tuple(name for name in found if isinstance(name, str))

    residual = "residual / sigma" if is_weighted else "residual"
    keys = [one.name for one in form.experiments]
    return tuple(AxisLabels((*names(x, key), "x")[0], names(y, key), residual) for key in keys)


class _Dataset(NamedTuple):
    """What is drawn for one experiment. y and the residuals have a column for each component."""

    name: Hashable
    x: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    grid: np.ndarray
    curves: np.ndarray  # (3, grid, components): the fit, and the two edges of its band
    labels: AxisLabels


def draw_fit(fit: "Fit", axes: "Panels | None") -> Panels:
    """The work of `Fit.plot`."""
    datasets = list(_gather(fit))
    rows, count = 4 if any(np.iscomplexobj(one.y) for one in datasets) else 2, len(datasets)
    if axes is None and count > _MAX_COLUMNS:
        panels = _new_panels(rows, 1)
        panels[0].figure.set_figwidth(panels[0].figure.get_figwidth() + 2)
        axes = np.repeat(panels[:, None], count, axis=1)
    axes = _new_panels(rows, count) if axes is None else axes
    columns = np.asarray(axes).reshape(len(axes), -1).T
    sharing: dict[tuple[Axes, ...], list[_Dataset]] = {}
    for k, dataset in enumerate(datasets):
        sharing.setdefault(tuple(columns[k % len(columns)]), []).append(dataset)
    for column, together in sharing.items():
        _draw_together(together, column)
    return axes


def _draw_together(datasets: list[_Dataset], panels: Panels) -> None:
    """Draw these datasets on one column of panels, and label it."""
    first, is_alone = datasets[0], len(datasets) == 1
    colours = _colours(sum(one.y.shape[1] for one in datasets))
    for one in datasets:
        draw = _draw_spectrum if np.iscomplexobj(one.y) else _draw_curves
        draw(one, panels, colours, is_alone)
    if is_alone and first.name is not ONLY:
        panels[0].set_title(str(first.name))
    x = np.concatenate([one.x for one in datasets])
    y = np.concatenate([one.y.ravel() for one in datasets])
    (_finish_spectra if np.iscomplexobj(y) else _finish_curves)(first, x, y, panels)
    handles, names = panels[0].get_legend_handles_labels()
    if len(names) <= _MAX_COLUMNS + 1:
        panels[0].legend()
        return
    figure, every = panels[0].figure, math.ceil(len(names) / _MAX_IN_LEGEND)
    handles, names = handles[::every], names[::every]
    place: LegendPlace = "outside right upper" if figure.get_constrained_layout() else "upper right"
    count = math.ceil(len(names) / _LEGEND_ROWS)
    figure.legend(handles, names, loc=place, markerscale=2, fontsize="small", ncols=count)


def _colours(count: int) -> Colours:
    if count <= _MAX_COLOURS:
        return (f"C{k}" for k in range(count))
    return iter(require("matplotlib", "plots").colormaps["turbo"](np.linspace(0.03, 0.97, count)))


def _new_panels(rows: int, columns: int) -> np.ndarray:
    if rows == 2:
        size = (2.4 + 4 * columns, 4.8)
        return new_axes(2, columns, sharex="col", height_ratios=(3, 1), figsize=size)
    if columns == 1:
        # This order puts the two Bode plots on the right, and the residuals under Nyquist's plot.
        return new_axes(2, 2, figsize=(9, 6)).ravel()[[0, 1, 3, 2]]
    return new_axes(4, columns, figsize=(1 + 4 * columns, 10))


def _gather(fit: "Fit") -> Iterator[_Dataset]:
    """A dataset for each experiment that is not empty, or for each series of a table."""
    data, raw = fit._objective.data, fit._found.residuals
    if data.cholesky is None:
        sigma = np.asarray(fit._objective.loss.weighted(data, data.y - raw).sigma)
    else:
        sigma = np.linalg.norm(data.cholesky, axis=1)
    y_vector, r_vector = np.where(data.present, [data.y, raw / sigma], np.nan)
    ys, residuals = fit._form.by_name(y_vector), fit._form.by_name(r_vector)
    grids, curves = _curves(fit, list(ys))
    for (name, y), labels in zip(ys.items(), fit._labels, strict=True):
        if not y.size:
            continue
        x = part_of(fit._x, name)
        table, grid = np.asarray(as_table(x)), np.asarray(as_table(part_of(grids, name)))
        on_grid = np.reshape([part_of(one, name) for one in curves], (3, len(grid), -1))
        for title, x_label, axis, rows in _series(name, x, labels.x):
            ranking = np.argsort(grid[rows, axis], kind="stable")
            yield _Dataset(
                name=title,
                x=table[rows, axis],
                y=np.reshape(y, (len(y), -1))[rows],
                residuals=np.reshape(residuals[name], (len(y), -1))[rows],
                grid=grid[rows, axis][ranking],
                curves=on_grid[:, rows][:, ranking],
                labels=labels._replace(x=x_label),
            )


def _is_one_column(x: Points) -> bool:
    return not isinstance(x, ColumnSet) and x.ndim == 1


def _series(name: Hashable, x: Data, label: str) -> Iterator[tuple[Hashable, str, int, Rows]]:
    """For each curve of an experiment: its name, the label and the column of x, and its rows.

    An x of several columns is drawn along the one that varies most, with a curve for each setting
    of those that take few values.
    """
    if _is_one_column(x):
        yield name, label, 0, slice(None)
        return
    table = as_table(x)
    has_names = isinstance(as_given(x), dict) and len(x.given) == table.shape[1]
    keys = list(map(str, x.given)) if has_names else [f"x[{k}]" for k in range(table.shape[1])]
    # A column varies most if it changes most often from row to row, and has most distinct values.
    changes = (np.diff(table, axis=0) != 0).sum(axis=0)
    axis = int(np.argmax(changes * count_distinct(table) ** 0.25))
    series = np.asarray(along(table, axis).series)
    for rows in (series == number for number in np.unique(series)):
        constant = (k for k in range(len(keys)) if k != axis and not np.ptp(table[rows, k]))
        settings = [f"{keys[k]} = {table[rows, k][0]:.4g}" for k in constant]
        yield ", ".join([str(name)] * (name is not ONLY) + settings) or ONLY, keys[axis], axis, rows


def _curves(fit: "Fit", names: list[Hashable]) -> tuple[Data, Sequence[Data]]:
    """The points at which to draw, and the fit with its band there.

    The points are a fine grid. They are the data's own if x has several columns, or if the model
    works only there, as one with a sampled input does.
    """
    if all(_is_one_column(part_of(fit._x, name)) for name in names):
        grids = for_each(lambda _, one: _fine_grid(one), fit._x)
        with contextlib.suppress(TypeError, ValueError):
            curves = fit.predict(grids, band=True)
            if all(len(part_of(curves[0], name)) == len(part_of(grids, name)) for name in names):
                return grids, curves
    return fit._x, fit.predict(as_given(fit._x), band=True)


def _fine_grid(x: np.ndarray) -> np.ndarray:
    """Even points, and the quantiles of x, which follow the data where they crowd.

    The grid's length differs from x's, so that a model which ignores its x is noticed.
    """
    if np.iscomplexobj(x) or not x.size:
        return x
    count = 201 if len(x) == 400 else 200
    even = (np.geomspace if spans_decades(x) else np.linspace)(x.min(), x.max(), count)
    return np.sort([*np.quantile(x, np.linspace(0, 1, count)), *even]).clip(x.min(), x.max())


def _draw_curves(one: _Dataset, panels: Panels, colours: Colours, is_alone: bool) -> None:
    top, bottom = panels[0], panels[-1]
    (curve, low, high), count = one.curves, one.y.shape[1]
    for k in range(count):
        dots = next(colours)
        line = "C1" if is_alone and count == 1 else dots
        name = " ".join([str(one.name)] * (not is_alone) + [*one.labels.y[k : k + 1]] * (count > 1))
        data, fitted, band = (name, None, None) if k or name else ("data", "fit", "95% band")
        top.plot(one.x, one.y[:, k], ".", color=dots, alpha=0.5, label=data)
        top.plot(one.grid, curve[:, k], color=line, label=fitted)
        top.fill_between(one.grid, low[:, k], high[:, k], color=line, alpha=0.3, lw=0, label=band)
        bottom.plot(one.x, one.residuals[:, k], ".", color=dots, alpha=0.5)


def _finish_curves(first: _Dataset, x: np.ndarray, y: np.ndarray, panels: Panels) -> None:
    for unused in panels[1:-1]:
        unused.set_visible(False)
    is_named = len(first.labels.y) == 1 and len(x) == len(first.x)
    panels[0].set_ylabel(first.labels.y[0] if is_named else "y")
    if spans_decades(y):
        panels[0].set_yscale("log")
    if spans_decades(x):
        panels[0].set_xscale("log")
    _finish_residuals(first, x, panels[-1])


def _upward(y: np.ndarray) -> int:
    """The sign of Im on the upward axis: -1 for an impedance, and +1 for a modulus."""
    return -1 if np.nanmedian(y.imag) < 0 else 1


def _draw_spectrum(one: _Dataset, panels: Panels, colours: Colours, is_alone: bool) -> None:
    """Draw Nyquist's plot, the modulus, the phase and the residuals, as far as the panels go."""
    dots, (nyquist, *others), curve, sign = next(colours), panels, one.curves[0], _upward(one.y)
    line, data, fitted = ("C1", "data", "fit") if is_alone else (dots, str(one.name), None)
    nyquist.plot(one.y.real, sign * one.y.imag, ".", color=dots, label=data)
    nyquist.plot(curve.real, sign * curve.imag, color=line, label=fitted)
    for axes, points, values in zip(others, _bode(one.y), _bode(curve), strict=False):
        axes.plot(one.x, points, ".", color=dots)
        axes.plot(one.grid, values, color=line)
    if len(others) == 3:
        others[2].plot(one.x, one.residuals.real, ".", color=dots, label="Re")
        others[2].plot(one.x, one.residuals.imag, "x", color=line, ms=4, label="Im")


def _bode(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.abs(z), np.angle(z, deg=True)


def _finish_spectra(first: _Dataset, x: np.ndarray, y: np.ndarray, panels: Panels) -> None:
    name, (nyquist, *others) = (*first.labels.y, "y")[0], panels
    nyquist.set(xlabel=f"Re {name}", ylabel=f"{'−' * (_upward(y) < 0)}Im {name}")
    nyquist.set_aspect("equal", adjustable="datalim")
    for axes, label in zip(others, (f"|{name}|", "phase (degrees)"), strict=False):
        axes.set(xlabel=first.labels.x, ylabel=label, xscale="log" if x.min() > 0 else "linear")
    if others and spans_decades(np.abs(y)):
        others[0].set_yscale("log")
    if len(others) == 3:
        others[2].legend(handles=others[2].lines[:2])
        _finish_residuals(first, x, others[2])


def _finish_residuals(first: _Dataset, x: np.ndarray, axes: "Axes") -> None:
    axes.axhline(0, color="black", lw=0.8)
    axes.set(xlabel=first.labels.x, ylabel=first.labels.residual)
    if spans_decades(x):
        axes.set_xscale("log")
