"""Named parameters as one vector, with its bounds and its starting points."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._tracing.values import array_module, is_traced
from ..._types.inputs import as_count, as_real, as_scalar, show

MAX_PARAMETERS = 2000
MAX_STARTS = 10_000
_MAX_SHOWN = 12


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each free number lies in the vector θ."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    held: tuple[int, ...] = ()  # the places, among all entries, of those that `fixed` names

    @property
    def all_labels(self) -> list[str]:
        """The name of each entry, such as 'rate[0]'."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def free(self) -> np.ndarray:
        """The places of θ's entries."""
        return np.delete(np.arange(sum(map(math.prod, self.shapes))), self.held)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes)) - len(self.held)

    @property
    def labels(self) -> list[str]:
        labels = self.all_labels
        return [labels[place] for place in self.free]

    def place_of(self, what: str, entry: Any) -> int | None:
        """That of a name such as 'rate[0]', if it names an entry."""
        name, index = split_entry(entry)
        if entry in self.names or name not in self.names:
            return None
        k = self.names.index(name)
        shape = self.shapes[k]
        if len(index) != len(shape) or not all(
            -n <= i < n for i, n in zip(index, shape, strict=True)
        ):
            raise ValueError(
                f"{what} names {entry!r}, but init gives {name} the shape {shape}. Name one entry, "
                "with an index for each axis, counted from 0."
            )
        return sum(map(math.prod, self.shapes[:k])) + int(
            np.ravel_multi_index(index, shape, "wrap")
        )

    def pack(self, what: str, values: Mapping[str, Any], default: float | None = None) -> Any:
        """As θ. An entry's own value overrides its array's. It stays concrete if the values are."""
        xp = array_module(dict(values))
        parts = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = as_real(f"{what}[{name!r}]", values.get(name, default))
            if value.shape not in ((), shape):
                raise ValueError(
                    f"{what}[{name!r}] has shape {value.shape}, but init gives it shape {shape}."
                )
            parts.append(xp.broadcast_to(value, shape).reshape(-1))
        vector = xp.concatenate(parts)
        for entry, value in values.items():
            if (place := self.place_of(what, entry)) is not None:
                value = as_scalar(f"{what}[{entry!r}]", value)
                vector = xp.where(np.arange(len(vector)) == place, value, vector)
        return vector[self.free] if self.held else vector

    def widen(self, vector: Any, axis: int = -1, held: Any = 0.0) -> Any:
        """From θ's entries to all, along `axis`."""
        if not self.held:
            return vector
        xp = array_module(vector, held)
        vector = xp.moveaxis(vector, axis, -1)
        held = xp.broadcast_to(held, (*vector.shape[:-1], len(self.held)))
        both = xp.concatenate([vector, held.astype(vector.dtype)], axis=-1)
        return xp.moveaxis(both[..., np.argsort([*self.free, *self.held])], -1, axis)

    def unpack(self, vector: Any, axis: int = -1, held: Any = 0.0) -> dict[str, Any]:
        """By name. The parameter's shape replaces `axis`."""
        vector, axis = self.widen(vector, axis, held), axis % vector.ndim
        parts, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            end = start + math.prod(shape)
            part, start = vector[(slice(None),) * axis + (slice(start, end),)], end
            parts[name] = part.reshape(vector.shape[:axis] + shape + vector.shape[axis + 1 :])
        return parts

    def show(self, theta: np.ndarray, chosen: Any = slice(None)) -> str:
        """The first few of the chosen entries, for a message."""
        pairs = list(zip(np.array(self.labels)[chosen], theta[chosen], strict=True))
        more = f", and {len(pairs) - _MAX_SHOWN} more" * (len(pairs) > _MAX_SHOWN)
        return ", ".join(f"{name}={value:.6g}" for name, value in pairs[:_MAX_SHOWN]) + more


class Priors(NamedTuple):
    mean: Any
    sd: Any  # infinite where there is none

    def residuals(self, theta: Any) -> Any:
        return (self.mean - theta) / self.sd


def split_entry(entry: Any) -> tuple[Any, tuple[int, ...]]:
    """'rate[0, 1]' as ('rate', (0, 1)). Any other name has no index."""
    found = re.fullmatch(r"(.+)\[( *-?\d+ *(?:, *-?\d+ *)*)\]", str(entry))
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (entry, ())


def as_dict(what: str, values: Any) -> dict[str, Any]:
    """A dict by parameter name; None is an empty one."""
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"{what}={show(values)} must be a dict by name, such as {{'order': ...}}.")
    return dict(values or {})


def find_layout(
    model: Callable[..., Any], init: dict[str, Any], fixed: dict[str, Any]
) -> tuple[Layout, Any, dict[str, Any]]:
    """The free numbers in the order of `init`, the held entries, and the parameters fixed whole."""
    names = tuple(name for name in init if name not in fixed)
    layout = Layout(names, tuple(as_real(f"init[{name!r}]", init[name]).shape for name in names))
    places = {name: layout.place_of("fixed", name) for name in fixed}
    values = {
        place: as_scalar(f"fixed[{name!r}]", fixed[name])
        for name, place in places.items()
        if place is not None
    }
    layout = dataclasses.replace(layout, held=tuple(values))
    whole = {name: fixed[name] for name, place in places.items() if place is None}
    _check_model(model, layout, init | whole)
    return layout, array_module(values).array(list(values.values())), whole


def _check_model(model: Callable[..., Any], layout: Layout, params: dict[str, Any]) -> None:
    if not 0 < layout.size <= MAX_PARAMETERS:
        raise ValueError(
            f"init leaves {layout.size} numbers to fit, but needs from 1 to {MAX_PARAMETERS}. "
            "For a larger model, write an optax loop."
        )
    try:
        signature = inspect.signature(model)
    except ValueError:
        return
    try:
        signature.bind_partial(None, **params)
        signature.bind(None, **params)
    except TypeError as error:
        raise ValueError(
            f"init and fixed name the parameters {list(params)}, which do not match "
            f"model{signature}: {error}. It is called as model(x, **params)."
        ) from None


def _check_names(what: str, names: Any, known: Sequence[str]) -> None:
    if unknown := [name for name in names if not {name, split_entry(name)[0]} & set(known)]:
        raise ValueError(f"{what} names the unknown parameter {unknown[0]!r}. Use {list(known)}.")


def _pack_pairs(
    what: str,
    layout: Layout,
    pairs: dict[str, Any],
    fixed: dict[str, Any],
    form: str,
    defaults: Any,
) -> tuple[Any, Any]:
    """The two sides as two vectors. None, or no pair, means the default."""
    _check_names(what, pairs, [*layout.names, *fixed])
    firsts, seconds = {}, {}
    for name, pair in pairs.items():
        try:
            firsts[name], seconds[name] = (
                default if one is None else one for one, default in zip(pair, defaults, strict=True)
            )
        except (TypeError, ValueError):
            if name not in fixed:
                raise ValueError(f"{what}[{name!r}]={pair} must be a pair {form}.") from None
    return layout.pack(what, firsts, defaults[0]), layout.pack(what, seconds, defaults[1])


def find_priors(layout: Layout, priors: dict[str, Any], fixed: dict[str, Any]) -> Priors | None:
    if not priors:
        return None
    mean, sd = _pack_pairs("priors", layout, priors, fixed, "(mean, sd)", (np.nan, np.inf))
    mean = array_module(mean, sd).where(sd < np.inf, mean, 0.0)
    if not is_traced((mean, sd)) and not (is_good := np.isfinite(mean) & (sd > 0)).all():
        raise ValueError(
            f"priors of {layout.labels[np.argmin(is_good)]} must have a finite mean, and sd > 0. "
            "To hold a parameter at one value, use fixed."
        )
    return Priors(mean, sd)


def find_bounds(layout: Layout, bounds: dict[str, Any], fixed: dict[str, Any]) -> tuple[Any, Any]:
    """The low and the high bound of each entry."""
    low, high = _pack_pairs("bounds", layout, bounds, fixed, "(low, high)", (-np.inf, np.inf))
    if not is_traced((low, high)) and not np.all(low < high):
        raise ValueError(
            f"bounds of {layout.labels[np.argmin(low < high)]} must have low < high. "
            "To hold a parameter at one value, use fixed."
        )
    return low, high


def find_starts(layout: Layout, init: dict[str, Any], starts: Any, low: Any, high: Any) -> Any:
    """One row per start. The first is `init`."""
    listed = [] if not isinstance(starts, Sequence) else [as_dict("starts", one) for one in starts]
    rows = []
    for what, values in [("init", {}), *(("starts", one) for one in listed)]:
        _check_names(what, values, list(init))
        rows.append(row := layout.pack(what, init | values))
        if is_traced((row, low, high)):
            continue
        for i in np.flatnonzero(~((row >= low) & (row <= high) & np.isfinite(row))):
            raise ValueError(
                f"{what} starts {layout.labels[i]} at {show(row[i])}, outside its bounds "
                f"({show(low[i])}, {show(high[i])}). Start at a finite value within them."
            )
    if isinstance(starts, Sequence):
        return array_module(rows).stack(rows)
    count = as_count("starts", starts, 1, MAX_STARTS, hint="Pass a Python int, or a list of dicts.")
    return rows[0][None] if count == 1 else _spread(rows[0], low, high, count)


def _spread(first: Any, low: Any, high: Any, count: int) -> Any:
    """A Kronecker sequence over the bounds, or over a factor of 10 each way where they are open."""
    xp, ratio = array_module(first, low, high), 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (len(first) + 1))
    share = (0.5 + np.arange(1, count)[:, None] / ratio ** np.arange(1, len(first) + 1)) % 1
    near = xp.where(first == 0, xp.array([[-1.0], [1.0]]), first * xp.array([[0.1], [10.0]]))
    is_closed = xp.isfinite(high - low) & (high - low < 1e3 * xp.abs(near[1]))
    a, b = xp.where(is_closed, xp.stack([low, high]), xp.clip(near, low, high))
    one_sign = a * b > 0
    geometric = a * xp.where(one_sign, b / xp.where(one_sign, a, 1.0), 1.0) ** share
    return xp.concatenate([first[None], xp.where(one_sign, geometric, a + (b - a) * share)])
