"""A study, drawn as lines or as a heat map, with its inaccurate and failed members marked."""

from typing import TYPE_CHECKING

import numpy as np

from ..._types.drawing import new_axes, spans_decades
from ..._types.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sweeping.study import Study

# A second axis with more values than this is drawn as a heat map.
_MAX_LINES = 8


def draw_study(study: "Study", name: str, values: np.ndarray, axes: "Axes | None") -> "Axes":
    """The work of `Study.plot`. `values` has one number for each member."""
    status, names = np.asarray(study.status), study.names
    along = [k for k in range(status.ndim) if status.shape[k] > 1] or [0]
    if len(along) > 2:
        raise ValueError(
            f"plot() draws up to two axes, but the study has {[names[k] for k in along]}. "
            "Select from study.to_xarray(), and plot that."
        )
    # The longest numeric axis is horizontal.
    along.sort(key=lambda k: -status.shape[k] * _is_numeric(study._coordinates(names[k])))
    shape = (status.shape[along[0]], -1)
    values, status = (np.moveaxis(one, along[0], 0).reshape(shape) for one in (values, status))
    x_name, y_name = names[along[0]], names[along[-1]]
    axes = new_axes() if axes is None else axes
    x, y = _positions(axes, "x", study._coordinates(x_name)), study._coordinates(y_name)
    if values.shape[1] > _MAX_LINES:
        _draw_map(axes, name, x, _positions(axes, "y", y), values, status)
        axes.set(xlabel=x_name, ylabel=y_name)
    else:
        labels = [f"{y_name} = {_tick(one)}" for one in y] if len(along) > 1 else [""]
        _draw_lines(axes, x, labels, values, status)
        axes.set(xlabel=x_name, ylabel=name, yscale="log" if spans_decades(values) else "linear")
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return axes


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf"


def _tick(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _positions(axes: "Axes", axis: str, values: np.ndarray) -> np.ndarray:
    """Set up the axis "x" or "y" for these values, and return where they lie along it."""
    if not _is_numeric(values):
        getattr(axes, f"set_{axis}ticks")(range(len(values)), list(map(_tick, values)))
        return np.arange(len(values))
    if spans_decades(values):
        axes.set(**{f"{axis}scale": "log"})
    return values


def _draw_lines(
    axes: "Axes", x: np.ndarray, labels: list[str], values: np.ndarray, status: np.ndarray
) -> None:
    ranking = np.argsort(x, kind="stable")
    for column, label in zip(values.T, labels, strict=True):
        axes.plot(x[ranking], column[ranking], ".-", label=label)
    rows, columns = np.nonzero(status == Status.INACCURATE)
    if len(rows):
        axes.plot(x[rows], values[rows, columns], "ro", fillstyle="none", label="inaccurate")
    if len(rows := np.nonzero(status > Status.INACCURATE)[0]):
        # A failed member has no value, so its mark sits just above the bottom edge.
        heights = np.full(len(rows), 0.03)
        axes.plot(x[rows], heights, "rx", transform=axes.get_xaxis_transform(), label="failed")


def _draw_map(
    axes: "Axes", name: str, x: np.ndarray, y: np.ndarray, values: np.ndarray, status: np.ndarray
) -> None:
    across, up = np.argsort(x), np.argsort(y)
    norm = "log" if spans_decades(values) else "linear"
    image = axes.pcolormesh(x[across], y[up], values[across][:, up].T, norm=norm, shading="nearest")
    axes.figure.colorbar(image, ax=axes, label=name)
    is_inaccurate, has_failed = status == Status.INACCURATE, status > Status.INACCURATE
    for label, chosen, mark in (("inaccurate", is_inaccurate, "r."), ("failed", has_failed, "rx")):
        rows, columns = np.nonzero(chosen)
        if len(rows):
            axes.plot(x[rows], y[columns], mark, ms=4, label=label)
