"""Fields as lines and as images."""

from typing import TYPE_CHECKING

import numpy as np

from .._types.drawing import draw_lines, new_axes
from .axis import Axes

if TYPE_CHECKING:
    import matplotlib.axes

_MAX_PANELS, _MAX_COLUMNS = 24, 4


def draw_profiles(
    u: np.ndarray, grid: Axes, axes: "matplotlib.axes.Axes | None"
) -> "matplotlib.axes.Axes":
    """A line for each field of one dimension."""
    lines = u.reshape(-1, grid[0].size)
    axes = draw_lines(axes, np.asarray(grid[0].points), lines.T, _labels(u.shape[:-1]))
    axes.set_ylabel("u")
    return axes


def draw_images(
    u: np.ndarray, grid: Axes, axes: "matplotlib.axes.Axes | np.ndarray | None"
) -> "matplotlib.axes.Axes | np.ndarray":
    """A panel for each field, on one colour scale. A box is cut halfway along its last axis."""
    labels, name = _labels(u.shape[: -len(grid)]), "|u|" if np.iscomplexobj(u) else "u"
    if len(labels) > _MAX_PANELS:
        raise ValueError(
            f"u holds {len(labels)} fields, past the limit of {_MAX_PANELS} for one figure. Plot "
            f"some of them, as in grid.plot(u[::{len(labels) // 8}])."
        )
    if len(grid) == 3:
        middle = grid[2].size // 2
        u, name = u[..., middle], f"{name} at z = {float(grid[2].points[middle]):.3g}"
    images = (np.abs(u) if np.iscomplexobj(u) else u).reshape(-1, *u.shape[-2:])
    panels = _new_panels(len(images)) if axes is None else np.ravel(axes)  # type: ignore[arg-type]
    if len(panels) != len(images):
        raise ValueError(f"axes has {len(panels)} panels, but u holds {len(images)} fields.")

    finite = images[np.isfinite(images)]
    limits = {"vmin": finite.min(), "vmax": finite.max()} if finite.size else {}
    edges = [
        float(axis.points[k] + (k + 0.5) * -axis.spacing) for axis in grid[:2] for k in (0, -1)
    ]
    for panel, image, label in zip(panels, images, labels, strict=True):
        shown = panel.imshow(image.T, origin="lower", extent=edges, **limits)
        panel.set(xlabel="x", ylabel="y", title=label if len(images) > 1 else "")
    panels[0].figure.colorbar(shown, ax=list(panels), label=name)
    return panels if len(panels) > 1 else panels[0]


def _new_panels(count: int) -> np.ndarray:
    columns = count if count <= _MAX_COLUMNS + 1 else _MAX_COLUMNS
    rows = -(-count // columns)
    size = (2.6 * columns + 1, 2.6 * rows) if count > 1 else None
    panels = np.ravel(new_axes(rows, columns, figsize=size))
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def _labels(leading: tuple[int, ...]) -> list[str]:
    return [f"u{list(index)}" if index else "u" for index in np.ndindex(leading)]
