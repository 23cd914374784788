"""What `sweep` returns."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._tracing.pytrees import Node
from ..._types.drawing import require
from ..._types.response import Response
from ..._types.solution import Solution
from ..._types.status import Status, count_statuses
from ..._types.stepping import SteppedState
from ..fitting.forms import entry_name
from ..fitting.result import Fit
from ..plots.studies import draw_study

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


def _has_status(node: object) -> bool:
    return isinstance(node, Solution | Response | Fit | SteppedState)


class Study(Node):
    """The results of `sweep`, as NumPy arrays.

    Attributes:
        values: What `fn` returned, with one leading axis per name, or one in all when zipped.
        names: The names of the axes, in the order of `params`.
        params: The values along each axis, by name.
        status: For each member, the worst status of the solutions, responses and fits in its
            values. If `fn` returns none, a member that holds a NaN is `INVALID`, one whose solve
            was inaccurate is `INACCURATE`, and any other is `OK`.

    Examples:
        >>> study = jf.sweep(lambda a, b: a * b, {"a": [1, 2, 3], "b": [10, 20]})
        >>> print(study, study.values[2, 1])
        Study(a: 3, b: 2; 6 OK) 60
    """

    values: Any
    names: tuple[str, ...]
    params: dict[str, np.ndarray]
    status: np.ndarray

    _static = ("names",)

    def _named_values(self) -> dict[str, np.ndarray]:
        """The arrays of the values by name. A name that is taken gets the suffix `_value`."""
        named: dict[str, np.ndarray] = {}
        for name, values in _columns(self.values):
            while name in named or name in self.names or name == "status":
                name += "_value"
            named[name] = np.asarray(values)
        return named

    def _coordinates(self, name: str) -> np.ndarray:
        """The values along an axis. PRNG keys are numbered."""
        values = self.params[name]
        is_plain = isinstance(values, np.ndarray) and values.ndim == 1
        return values if is_plain else np.arange(len(values))

    def _entries(self) -> dict[str, np.ndarray]:
        """One number for each member, by name, with an array's entries apart."""
        rank, entries = self.status.ndim, {}
        for name, values in self._named_values().items():
            for index in np.ndindex(values.shape[rank:]):
                entries[entry_name(name, index)] = values[(..., *index)]
        return entries

    def to_pandas(self) -> "pandas.DataFrame":
        """The study as a tidy table.

        A value's column is named by its key, and an array has a column for each entry. A solution
        gives its residual and error estimate; a fit its parameters, their errors and its RMS.

        Returns:
            A row for each member, with its parameters, its values and its status.

        Examples:
            >>> print(*jf.sweep(lambda a: {"square": a**2}, {"a": [1, 2]}).to_pandas())
            a square status
        """
        pandas, rank = require("pandas", "pandas"), self.status.ndim
        at = np.indices(self.status.shape).reshape(rank, -1)
        table = {name: self._coordinates(name)[at[k % rank]] for k, name in enumerate(self.names)}
        table |= {name: values.ravel() for name, values in self._entries().items()}
        status = pandas.Categorical.from_codes(self.status.ravel(), [code.name for code in Status])
        return pandas.DataFrame({**table, "status": status})

    def to_xarray(self) -> "xarray.Dataset":
        """The study with labelled axes. Zipped axes become one, named `member`.

        Returns:
            A variable for each value, and `status` as integers.

        Examples:
            >>> study = jf.sweep(lambda a, b: {"area": a * b}, {"a": [1, 2], "b": [10, 20]})
            >>> print(study.to_xarray().area.sel(a=2, b=10).item())
            20
        """
        rank = self.status.ndim
        axes = self.names if rank == len(self.names) else ("member",)
        data: dict[str, tuple] = {}
        for name, values in self._named_values().items():
            data[name] = (*axes, *(f"{name}_dim_{k}" for k in range(values.ndim - rank))), values
        meanings = " ".join(code.name for code in Status)
        codes = {"flag_values": [code.value for code in Status], "flag_meanings": meanings}
        data["status"] = axes, self.status, codes
        # xarray refuses a parameter named "status" here. Set later, it would replace the statuses.
        labels = {
            name: (axes[k % rank], self._coordinates(name)) for k, name in enumerate(self.names)
        }
        return require("xarray", "xarray").Dataset(data, labels)

    def plot(self, axes: "Axes | None" = None, *, value: str | None = None) -> "Axes":
        """Draw one value against the parameters, as lines or a heat map, and mark failed members.

        Args:
            axes: The matplotlib axes to draw on; by default those of a new figure.
            value: Which to draw, by its column in `to_pandas`; by default the first.

        Returns:
            The axes.

        Examples:
            >>> jf.sweep(lambda a: {"square": a**2}, {"a": [1, 2, 3]}).plot().get_ylabel()
            'square'
        """
        entries = self._entries()
        name = next(iter(entries), "") if value is None else value
        if name not in entries or np.iscomplexobj(entries[name]):
            raise ValueError(
                f"value={value!r} must name a real column of the study: {list(entries)[:20]}."
            )
        return draw_study(self, name, entries[name], axes)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(self.params[name])}" for name in self.names)
        return f"Study({axes}; {count_statuses(self.status)})"


def worst_status(values: Any, is_inaccurate: np.ndarray) -> np.ndarray:
    """`Study.status`, from the values and whether each member had an inaccurate solve."""
    nodes = jax.tree.leaves(values, is_leaf=_has_status)
    statuses = [node.status for node in nodes if _has_status(node)]
    if not statuses:
        statuses = [np.isnan(leaf) * Status.INVALID for leaf in nodes]
        statuses.append(is_inaccurate * Status.INACCURATE)
    worst = [one.reshape(*is_inaccurate.shape, -1).max(axis=-1, initial=0) for one in statuses]
    return np.max(worst, axis=0).astype(np.int32)


def _columns(values: Any) -> Iterator[tuple[str, ArrayLike]]:
    """Each array of the values with its name. A pair `(values, solution)` adds no prefix."""
    is_pair = isinstance(values, tuple) and len(values) == 2
    is_pair = is_pair and isinstance(values[1], Solution | Response | SteppedState)
    for tree in values if is_pair else [values]:
        # A stepper's state stands for its y, and a filter's has nothing to show.
        tree = jax.tree.map(_without_state, tree, is_leaf=_has_status)
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=_has_status):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not _has_status(node):
                yield name if name[:1].isalpha() else f"value_{name}".rstrip("_"), node
                continue
            for key, field in _fields(node).items():
                if field is not None:
                    yield f"{name}.{key}".lstrip("."), field


def _without_state(node: object) -> object:
    return {"y": getattr(node, "y", None)} if isinstance(node, SteppedState) else node


def _fields(node: Solution | Response | Fit) -> Mapping[str, ArrayLike | None]:
    """The numbers that stand for a result in a table."""
    if isinstance(node, Solution):
        return {"residual": node.residual, "error_estimate": node.error_estimate}
    if isinstance(node, Response):
        return {"values": node.values, "error_estimate": node.error_estimate}
    errors = {f"{key}_stderr": error for key, error in node.stderr.items()}
    return {key: node.params[key] for key in node.names} | errors | {"rms": node.rms}
