"""Named parameters as one vector θ, with its bounds, its priors and its starting points."""

import contextlib
import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._tracing.values import array_module, is_traced
from ..._types.inputs import as_count, as_real, as_scalar, show
from .forms import entry_name, split_vector

MAX_PARAMETERS = 2000
MAX_STARTS = 10_000
_MAX_SHOWN = 12

Value = TypeVar("Value")
ByName = Mapping[str, object]
"""What the user gave for each parameter, before it is checked."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each parameter lies in θ.

    An entry is one number of a parameter, and its place is its index when all are laid end to end.
    θ holds the entries that are not `held`.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    held: tuple[int, ...] = ()  # the places of the entries that `fixed` names, as in 'rate[0]'

    @property
    def all_labels(self) -> np.ndarray:
        """The name of each entry, such as 'rate[0]'."""
        pairs = zip(self.names, self.shapes, strict=True)
        return np.array([entry_name(name, at) for name, shape in pairs for at in np.ndindex(shape)])

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes)) - len(self.held)

    @property
    def places(self) -> dict[str, Array]:
        """The place of each entry, by name and in the parameter's shape."""
        return self.split(array_module().arange(self.size + len(self.held)))

    @property
    def free(self) -> np.ndarray:
        """The places of θ's entries."""
        return np.delete(np.arange(self.size + len(self.held)), self.held)

    @property
    def labels(self) -> list[str]:
        return self.all_labels[self.free].tolist()

    def split(self, vector: Array) -> dict[str, Array]:
        """A vector of all entries, by name."""
        return dict(zip(self.names, split_vector(vector, self.shapes), strict=True))

    def place_of(self, what: str, entry: str) -> int | None:
        """The place that a name such as 'rate[0]' refers to; None if it names no single entry."""
        name, index = _split_entry(entry)
        if entry in self.names or name not in self.names:
            return None
        places = self.places[name]
        with contextlib.suppress(IndexError):
            if len(index) == places.ndim:
                return int(places[index])
        raise ValueError(
            f"{what} names {entry!r}, but init gives {name} the shape {places.shape}. Name one "
            "entry, with an index for each axis, counted from 0."
        )

    def pack(self, what: str, values: ByName, default: float | None = None) -> Array:
        """θ from values by name, where 'rate[0]' overrides 'rate'. Known values stay NumPy's.

        `what` is the argument's name, for messages.
        """
        xp, parts = array_module(dict(values)), []
        for name, shape in zip(self.names, self.shapes, strict=True):
            value = as_real(f"{what}[{name!r}]", values.get(name, default))
            if value.shape not in ((), shape):
                raise ValueError(
                    f"{what}[{name!r}] has shape {value.shape}, but init gives it shape {shape}."
                )
            parts.append(xp.broadcast_to(value, shape).reshape(-1))
        vector = xp.concatenate(parts)
        for entry, given in values.items():
            if (place := self.place_of(what, entry)) is not None:
                value = as_scalar(f"{what}[{entry!r}]", given)
                vector = xp.where(np.arange(len(vector)) == place, value, vector)
        return vector[self.free] if self.held else vector

    def widen(self, vector: Array, held: ArrayLike = 0.0) -> Array:
        """θ with the `held` values inserted at their places, along the last axis."""
        if not self.held:
            return vector
        xp = array_module(vector, held)
        others = xp.broadcast_to(held, (*vector.shape[:-1], len(self.held))).astype(vector.dtype)
        return xp.concatenate([vector, others], axis=-1)[..., np.argsort([*self.free, *self.held])]

    def unpack(self, vector: Array, held: ArrayLike = 0.0) -> dict[str, Array]:
        """θ by name. Each parameter's shape replaces the last axis."""
        return self.split(self.widen(vector, held))

    def show(self, theta: Array, chosen: Array | slice = slice(None)) -> str:
        """The first few of the chosen entries, for a message."""
        pairs = list(zip(np.array(self.labels)[chosen], theta[chosen], strict=True))
        more = f", and {len(pairs) - _MAX_SHOWN} more" * (len(pairs) > _MAX_SHOWN)
        return ", ".join(f"{name}={value:.6g}" for name, value in pairs[:_MAX_SHOWN]) + more


class Priors(NamedTuple):
    """An independent Gaussian prior for each entry of θ."""

    mean: Array
    sd: Array  # infinite for an entry with no prior

    def residuals(self, theta: Array) -> Array:
        return (self.mean - theta) / self.sd


def _split_entry(entry: str) -> tuple[str, tuple[int, ...]]:
    """'rate[0, 1]' as ('rate', (0, 1)). Any other name has no index."""
    found = re.fullmatch(r"(.+)\[( *-?\d+ *(?:, *-?\d+ *)*)\]", str(entry))
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (entry, ())


def as_dict(what: str, values: Mapping[str, Value] | None) -> dict[str, Value]:
    """A dict by parameter name; None is an empty one."""
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"{what}={show(values)} must be a dict by name, such as {{'order': ...}}.")
    return dict(values or {})


def find_layout(init: ByName, fixed: ByName) -> tuple[Layout, Array, ByName]:
    """The layout, the values of its held entries, and the parameters that are fixed whole."""
    names = tuple(name for name in init if name not in fixed)
    layout = Layout(names, tuple(as_real(f"init[{name!r}]", init[name]).shape for name in names))
    held, whole = {}, {}
    for name, value in fixed.items():
        if (place := layout.place_of("fixed", name)) is None:
            whole[name] = value
        else:
            held[place] = as_scalar(f"fixed[{name!r}]", value)
    layout = dataclasses.replace(layout, held=tuple(held))
    if not 0 < layout.size <= MAX_PARAMETERS:
        raise ValueError(
            f"init leaves {layout.size} numbers to fit, but needs from 1 to {MAX_PARAMETERS}. "
            "For a larger model, write an optax loop."
        )
    return layout, array_module(held).array(list(held.values())), whole


def check_signature(model: Callable[..., object], params: ByName) -> None:
    """Raise unless the model can be called as model(x, **params)."""
    try:
        signature = inspect.signature(model)
    except ValueError:
        return  # Some built-in functions have no signature.
    try:
        signature.bind_partial(None, **params)  # An unknown name is reported before a missing one.
        signature.bind(None, **params)
    except TypeError as error:
        raise ValueError(
            f"init and fixed name the parameters {list(params)}, which do not match "
            f"model{signature}: {error}. It is called as model(x, **params)."
        ) from None


def _check_names(what: str, names: Iterable[str], known: Sequence[str]) -> None:
    if unknown := [name for name in names if not {name, _split_entry(name)[0]} & set(known)]:
        raise ValueError(f"{what} names the unknown parameter {unknown[0]!r}. Use {list(known)}.")


Pairs = Mapping[str, Iterable[object]]
# For each argument that takes pairs: their form, and what stands for None or for no pair.
_PAIRS = {"bounds": ("(low, high)", -np.inf, np.inf), "priors": ("(mean, sd)", np.nan, np.inf)}


def _pack_pairs(what: str, layout: Layout, pairs: Pairs, fixed: ByName) -> tuple[Array, Array]:
    """The first and the second members of the pairs, each laid out as θ."""
    _check_names(what, pairs, [*layout.names, *fixed])
    form, first_default, second_default = _PAIRS[what]
    firsts, seconds = {}, {}
    for name in (name for name in pairs if name not in fixed):
        try:
            first, second = pairs[name]
        except (TypeError, ValueError):
            raise ValueError(f"{what}[{name!r}]={pairs[name]} must be a pair {form}.") from None
        firsts[name] = first_default if first is None else first
        seconds[name] = second_default if second is None else second
    return layout.pack(what, firsts, first_default), layout.pack(what, seconds, second_default)


def find_priors(layout: Layout, priors: Pairs, fixed: ByName) -> Priors | None:
    """The mean and the standard deviation of each entry's prior; None if there are no priors."""
    if not priors:
        return None
    mean, sd = _pack_pairs("priors", layout, priors, fixed)
    mean = array_module(mean, sd).where(sd < np.inf, mean, 0.0)
    if not is_traced((mean, sd)) and not (is_good := np.isfinite(mean) & (sd > 0)).all():
        raise ValueError(
            f"priors of {layout.labels[np.argmin(is_good)]} must have a finite mean, and sd > 0. "
            "To hold a parameter at one value, use fixed."
        )
    return Priors(mean, sd)


def find_bounds(layout: Layout, bounds: Pairs, fixed: ByName) -> tuple[Array, Array]:
    """The low and the high bound of each entry."""
    low, high = _pack_pairs("bounds", layout, bounds, fixed)
    if not is_traced((low, high)) and not np.all(low < high):
        raise ValueError(
            f"bounds of {layout.labels[np.argmin(low < high)]} must have low < high. "
            "To hold a parameter at one value, use fixed."
        )
    return low, high


def find_starts(
    layout: Layout, init: ByName, starts: int | Sequence[ByName], low: Array, high: Array
) -> Array:
    """One row for each start. The first is `init`."""

    def pack(what: str, values: ByName) -> Array:
        _check_names(what, values, list(init))
        row = layout.pack(what, {**init, **values})
        if is_traced((row, low, high)):
            return row
        for i in np.flatnonzero(~((row >= low) & (row <= high) & np.isfinite(row))):
            raise ValueError(
                f"{what} starts {layout.labels[i]} at {show(row[i])}, outside its bounds "
                f"({show(low[i])}, {show(high[i])}). Start at a finite value within them."
            )
        return row

    first = pack("init", {})
    if isinstance(starts, Sequence):
        rows = [first, *(pack("starts", as_dict("starts", one)) for one in starts)]
        return array_module(rows).stack(rows)
    count = as_count("starts", starts, 1, MAX_STARTS, hint="Pass a Python int, or a list of dicts.")
    return first[None] if count == 1 else _spread(first, low, high, count)


def _spread(first: Array, low: Array, high: Array, count: int) -> Array:
    """`first`, and then quasi-random starts from a Kronecker sequence.

    In d dimensions start k has the coordinates (1/2 + k/φ^j) mod 1, for j = 1 to d, where
    φ^(d + 1) = φ + 1. The starts span the bounds. Where those are open or very wide, they span a
    factor of 10 each way from `first`, or -1 to 1 from 0. A range of one sign is spanned
    geometrically.
    """
    xp, ratio = array_module(first, low, high), 2.0
    for _ in range(50):  # This fixed-point iteration converges to φ.
        ratio = (1 + ratio) ** (1 / (len(first) + 1))
    share = (0.5 + np.arange(1, count)[:, None] / ratio ** np.arange(1, len(first) + 1)) % 1
    near = xp.where(first == 0, xp.array([[-1.0], [1.0]]), first * xp.array([[0.1], [10.0]]))
    is_closed = xp.isfinite(high - low) & (high - low < 1e3 * xp.abs(near[1]))
    a, b = xp.where(is_closed, xp.stack([low, high]), xp.clip(near, low, high))
    one_sign = a * b > 0
    geometric = a * xp.where(one_sign, b / xp.where(one_sign, a, 1.0), 1.0) ** share
    return xp.concatenate([first[None], xp.where(one_sign, geometric, a + (b - a) * share)])
