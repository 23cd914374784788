"""The members of a study: every combination of its axes, or the axes zipped."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import dtypes

from ..._tracing.values import is_traced
from ..._types.inputs import as_numbers

MAX_MEMBERS = 100_000_000


class SweepAxes:
    """Checked axes. A member is known by its flat index into `shape`."""

    def __init__(self, params: Mapping[str, object], static: Sequence[str], grid: bool) -> None:
        params = dict(params) if isinstance(params, Mapping) or hasattr(params, "columns") else {}
        if not params:
            raise ValueError("params must be a dict of 1-D arrays, such as {'order': [0.5, 0.7]}.")
        self.static = (static,) if isinstance(static, str) else tuple(static)
        if unknown := [name for name in self.static if name not in params]:
            raise ValueError(f"static names {unknown[0]!r}, which is not in params {list(params)}.")
        self.values = {name: _axis(name, one, name in self.static) for name, one in params.items()}
        # NumPy cannot hold typed PRNG keys, so they travel as their raw data.
        self._plain = {
            name: np.asarray(jax.random.key_data(axis)) if _is_typed_key(axis) else axis
            for name, axis in self.values.items()
            if name not in self.static
        }
        lengths = {name: len(axis) for name, axis in self.values.items()}
        if not grid and len(set(lengths.values())) > 1:
            raise ValueError(f"With grid=False, params must have equal lengths, but has {lengths}.")
        self.grid = grid
        self.shape = tuple(lengths.values())[: None if grid else 1]
        self.size = math.prod(self.shape)
        if self.size > MAX_MEMBERS:
            raise ValueError(
                f"params makes a grid of {self.size:,} members, past the limit of {MAX_MEMBERS:,}. "
                "Use fewer values, or grid=False to zip them."
            )

    def positions(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """Where these members lie along each axis."""
        at = np.unravel_index(members, self.shape) if self.grid else [members] * len(self.values)
        return dict(zip(self.values, at, strict=True))

    def traced(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """The values of these members, on the axes that are not static."""
        at = self.positions(members)
        return {name: self._plain[name][at[name]] for name in self._plain}

    def with_keys(self, point: dict[str, jax.Array]) -> dict[str, jax.Array]:
        """One member's `traced` values, with the raw data of PRNG keys wrapped as keys again."""
        point = dict(point)
        for name in point:
            if _is_typed_key(axis := self.values[name]):
                point[name] = jax.random.wrap_key_data(point[name], impl=jax.random.key_impl(axis))
        return point

    def groups(self) -> Iterator[tuple[dict[str, object], np.ndarray]]:
        """Each distinct setting of the static axes, with its members."""
        at = self.positions(np.arange(self.size)) if self.static else {}
        firsts = [_first_equal(self.values[name])[at[name]] for name in self.static]
        ranking = np.lexsort(firsts) if firsts else np.arange(self.size)
        changes = np.flatnonzero(sum(np.diff(first[ranking]) != 0 for first in firsts)) + 1
        for members in np.split(ranking, changes):
            setting = {name: self.values[name].item(at[name][members[0]]) for name in self.static}
            yield setting, members


def _axis(name: str, values: Any, is_static: bool) -> np.ndarray:
    """Check the user's values for one name. Integers and PRNG keys keep their types."""
    if is_traced(values):
        raise ValueError(f"sweep runs outside jit, but params[{name!r}] is traced. Use jax.vmap.")
    if isinstance(values, list | tuple) and values and all(map(_is_typed_key, values)):
        values = jax.numpy.stack(values)
    if is_static and isinstance(values, list | tuple):
        items = [item.item() if isinstance(item, np.generic) else item for item in values]
        is_plain = len(set(map(type, items))) == 1 and isinstance(items[0], int | float | str)
        axis = np.array(items) if is_plain else np.fromiter(items, object, len(items))
    else:
        axis = values if _is_typed_key(values) else np.asarray(values)
    is_old_keys = axis.dtype == np.uint32 and axis.shape[1:] == (2,)  # from jax.random.PRNGKey
    if (axis.ndim != 1 and not is_old_keys) or not axis.size:
        raise ValueError(
            f"params[{name!r}] must be 1-D and not empty, but has shape {axis.shape}. "
            "Bind a constant in fn itself."
        )
    if is_static or _is_typed_key(axis):
        return axis
    if axis.dtype.kind in "biu":
        held = dtypes.canonicalize_dtype(axis.dtype)
        if np.any(wraps := axis.astype(held) != axis):
            raise ValueError(
                f"params[{name!r}] holds {axis[wraps][0]}, which does not fit in {held}. Begin "
                'your program with jax.config.update("jax_enable_x64", True), or list the name in '
                "static."
            )
        return axis
    try:
        return np.asarray(as_numbers(f"params[{name!r}]", axis))
    except TypeError as error:
        raise TypeError(f"{error} Or list {name!r} in static.") from None


def _is_typed_key(values: object) -> bool:
    return isinstance(values, jax.Array) and dtypes.issubdtype(values.dtype, dtypes.prng_key)


def _first_equal(axis: np.ndarray) -> np.ndarray:
    """For each entry, the index of the first that equals it."""
    seen: dict[tuple[type, object], int] = {}

    def first(index: int, item: object) -> int:
        try:
            return seen.setdefault((type(item), item), index)
        except TypeError:  # An item that cannot be hashed equals no other.
            return index

    return np.array([first(index, item) for index, item in enumerate(axis.tolist())])
