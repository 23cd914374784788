"""A study, drawn."""

from typing import Any

import numpy as np

from ..._types.drawing import new_axes, spans_decades
from ..._types.status import Status

_MAX_LINES = 8


def draw_study(study: Any, name: str, values: np.ndarray, axes: Any) -> Any:
    """The work of `Study.plot`. `values` has one number for each member."""
    status = np.asarray(study.status)
    along = [k for k in range(status.ndim) if status.shape[k] > 1] or [0]
    if len(along) > 2:
        raise ValueError(
            f"plot() draws up to two axes, but the study has {[study.names[k] for k in along]}. "
            "Select from study.to_xarray(), and plot that."
        )
    along.sort(key=lambda k: -status.shape[k] * _is_numeric(study.params[study.names[k]]))
    shape = (status.shape[along[0]], -1)
    values, status = (np.moveaxis(one, along[0], 0).reshape(shape) for one in (values, status))
    (x_name, x), *other = ((study.names[k], study.params[study.names[k]]) for k in along)
    axes = new_axes() if axes is None else axes
    x = _positions(x, axes.xaxis, axes.set_xscale)
    if values.shape[1] > _MAX_LINES:
        _draw_map(axes, name, x, *other[0], values, status)
    else:
        labels = [f"{other[0][0]} = {_tick(one)}" for one in other[0][1]] if other else [None]
        _draw_lines(axes, name, x, labels, values, status)
    axes.set_xlabel(x_name)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return axes


def _is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf"


def _tick(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _positions(values: np.ndarray, axis: Any, set_scale: Any) -> np.ndarray:
    if not _is_numeric(values):
        axis.set_ticks(range(len(values)), list(map(_tick, values)))
        return np.arange(len(values))
    if spans_decades(values):
        set_scale("log")
    return values


def _draw_lines(
    axes: Any, name: str, x: np.ndarray, labels: list[Any], values: np.ndarray, status: np.ndarray
) -> None:
    ranking = np.argsort(x, kind="stable")
    for column, label in zip(values.T, labels, strict=True):
        axes.plot(x[ranking], column[ranking], ".-", label=label)
    axes.set(ylabel=name, yscale="log" if spans_decades(values) else "linear")
    rows, columns = np.nonzero(status == Status.INACCURATE)
    if len(rows):
        axes.plot(
            x[rows], values[rows, columns], "o", color="red", fillstyle="none", label="inaccurate"
        )
    if len(rows := np.nonzero(status > Status.INACCURATE)[0]):
        axes.plot(
            x[rows],
            np.full(len(rows), 0.03),
            "rx",
            transform=axes.get_xaxis_transform(),
            label="failed",
        )


def _draw_map(
    axes: Any,
    name: str,
    x: np.ndarray,
    y_name: str,
    y: np.ndarray,
    values: np.ndarray,
    status: np.ndarray,
) -> None:
    y = _positions(y, axes.yaxis, axes.set_yscale)
    across, up = np.argsort(x), np.argsort(y)
    norm = "log" if spans_decades(values) else "linear"
    image = axes.pcolormesh(x[across], y[up], values[across][:, up].T, norm=norm, shading="nearest")
    axes.figure.colorbar(image, ax=axes, label=name)
    axes.set_ylabel(y_name)
    for label, chosen, mark in (
        ("inaccurate", status == Status.INACCURATE, "r."),
        ("failed", status > Status.INACCURATE, "rx"),
    ):
        rows, columns = np.nonzero(chosen)
        if len(rows):
            axes.plot(x[rows], y[columns], mark, ms=4, label=label)
