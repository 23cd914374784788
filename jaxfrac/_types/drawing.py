"""What all plots share, and optional libraries, which are imported on first use."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, overload

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_IN_LEGEND = 12


def require(module: str, extra: str) -> ModuleType:
    """The module, or an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra jaxfrac[{extra}]. "
            f'In the jaxfrac folder, run: pip install ".[{extra}]"'
        ) from error


@overload
def new_axes() -> "Axes": ...
@overload
def new_axes(rows: int, columns: int, /, **options: object) -> np.ndarray: ...
def new_axes(*grid: int, **options: object) -> "Axes | np.ndarray":
    """The axes of a new figure: one `Axes`, or an array of them, as `pyplot.subplots` returns."""
    return require("matplotlib.pyplot", "plots").subplots(*grid, layout="constrained", **options)[1]


def spans_decades(values: np.ndarray) -> bool:
    """Whether values are positive, span two decades and are mostly small, as suits a log axis."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() <= 0:
        return False
    return bool(values.max() >= 100 * values.min() and np.median(values) < values.max() / 5)


def draw_lines(axes: "Axes | None", x: np.ndarray, ys: np.ndarray, labels: list[str]) -> "Axes":
    """Draw each column of `ys`, in two parts if complex. Many lines get shades and no legend."""
    axes = new_axes() if axes is None else axes
    if np.iscomplexobj(ys):
        ys = np.concatenate([ys.real, ys.imag], axis=1)
        labels = [f"{part} {label}" for part in ("Re", "Im") for label in labels]
    if len(labels) > _MAX_IN_LEGEND:
        shades = require("matplotlib", "plots").colormaps["viridis"]
        for k in np.unique(np.linspace(0, len(labels) - 1, 200).astype(int)):
            axes.plot(x, ys[:, k], color=shades(k / (len(labels) - 1)), lw=0.8)
    else:
        for column, label in zip(ys.T, labels, strict=True):
            axes.plot(x, column, label=label)
        if len(labels) > 1:
            axes.legend()
    axes.set(xlabel="x", ylabel="y")
    return axes
