"""Measurements as people have them, made into one clean real vector."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._kernels.linalg import solve_triangular
from ..._tracing.values import array_module, is_traced
from ..._types.faults import raise_first
from ..._types.inputs import show
from ..._types.samples import indistinct_times
from .columns import ONLY, Data, as_array, as_column, label
from .labels import (
    by_name,
    has_row_labels,
    match_observations,
    table_columns,
    warn_of_unlike_orders,
)
from .points import (
    any_in_row,
    as_points,
    as_table,
    fill_gaps,
    find_gaps,
    for_each,
    masked_rows,
    named_columns,
    part_of,
)
from .series import candidates


class Experiment(NamedTuple):
    name: Any
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def flatten(self, values: Any) -> Any:
        """Row after row, with the two parts of a complex number side by side."""
        xp = array_module(values)
        values = xp.broadcast_to(values, self.shape)
        return (
            xp.stack([values.real, values.imag], axis=-1) if self.is_complex else values
        ).reshape(-1)


@dataclasses.dataclass(frozen=True)
class Form:
    """Where each experiment's observations lie in the vector."""

    experiments: tuple[Experiment, ...]

    @classmethod
    def of(cls, arrays: dict[Any, Any]) -> "Form":
        return cls(
            tuple(Experiment(name, one.shape, np.iscomplexobj(one)) for name, one in arrays.items())
        )

    def flatten(self, arrays: dict[Any, Any]) -> Any:
        parts = [one.flatten(arrays[one.name]) for one in self.experiments]
        return array_module(parts).concatenate(parts)

    def by_name(self, vector: Any) -> dict[Any, Any]:
        """From vectors along a last axis."""
        edges = itertools.pairwise([0, *itertools.accumulate(one.size for one in self.experiments)])
        arrays = {}
        for one, (low, high) in zip(self.experiments, edges, strict=True):
            part = vector[..., low:high]
            part = part[..., 0::2] + 1j * part[..., 1::2] if one.is_complex else part
            arrays[one.name] = part.reshape(vector.shape[:-1] + one.shape)
        return arrays

    def unflatten(self, vector: Any) -> Any:
        """In the form that the user gave: a dict, or an array."""
        arrays = self.by_name(vector)
        return arrays.get(ONLY, arrays)


class Observations(NamedTuple):
    """y and its uncertainty, as vectors. A missing observation is 0, and not `present`."""

    y: Array
    present: Array
    sigma: Array  # 1 if `cholesky` is given
    cholesky: Array | None  # of y's covariance matrix
    series: Any  # a `Series` for each way to put the observations in order

    def whiten(self, residuals: Array) -> Array:
        """Residuals along a first axis, made independent and alike."""
        xp = array_module(self, residuals)
        scaled = (xp.where(self.present, residuals.T, 0.0) / self.sigma).T
        if self.cholesky is None:
            return scaled
        return solve_triangular(self.cholesky, scaled, lower=True)

    def is_valid(self) -> Array:
        """The checks of `read`, for traced values."""
        sigma = self.sigma if self.cholesky is None else self.cholesky.diagonal()
        return array_module(self.y).isfinite(self.y).all() & ((sigma > 0) & (sigma < np.inf)).all()


def read(x: Data, y: Data, sigma: Data) -> tuple[Data, Form, Observations]:
    """The points, y's form, and the observations, for x from `mark_columns`. All is checked."""
    ys = dict(y) if isinstance(y, Mapping) else {ONLY: y}
    if isinstance(y, Mapping):
        rows = {
            size for key, one in ys.items() for size in as_array(label("y", key), one).shape[:1]
        }
        sigma = by_name(sigma, tuple(ys), rows)
    else:
        sigma = {ONLY: sigma}
    for name, given in (("x", x), ("sigma", sigma)):
        if not ys or isinstance(given, Mapping) and set(given) != set(ys):
            raise ValueError(
                f"y has the keys {list(ys)}, but {name} has the keys {list(given) if ys else []}. "
                "For several experiments, give x and y as dicts with the same keys."
            )
    x_parts: dict[str, Data] = {}
    sigmas, in_lists, beside_arrays = {}, {}, {}
    for key in ys:
        columns, given = named_columns(_name_of_x(x, key), part_of(x, key)), part_of(sigma, key)
        ys[key], sigmas[key] = match_observations(key, columns, ys[key], given)
        x_parts |= columns
        if isinstance(given, list | tuple) or isinstance(ys[key], list | tuple):
            in_lists[label("sigma", key)] = given  # Its columns could not be matched to y's.
        if not any(map(has_row_labels, [ys[key], *columns.values()])):
            beside_arrays[label("sigma", key)] = given  # Nor could its rows.
    y_parts = {label("y", key): one for key, one in ys.items()}
    for axis in (1, 2):
        warn_of_unlike_orders(x_parts | y_parts | in_lists, axis)
    if not isinstance(x, Mapping):
        warn_of_unlike_orders(y_parts | beside_arrays, axis=0)
    return _read_numbers(as_points(x), ys, sigmas)


def read_by_name(x: Data, table: Data, sigma: Data) -> tuple[Data, Form, Observations]:
    """`read`, with each column of a DataFrame as an experiment."""
    names = table_columns(table)
    sigma = by_name(sigma, names, rows=set())
    table, sigma = match_observations(ONLY, named_columns("x", x), table, sigma)
    if not isinstance(sigma, Mapping):
        shape = np.shape(sigma)
        is_by_column = shape not in ((), (len(table),)) and shape[-1] == len(names)
        sigma = {name: sigma[..., k] if is_by_column else sigma for k, name in enumerate(names)}
    return _read_numbers(as_points(x), {name: table[name] for name in names}, sigma)


def _name_of_x(x: Data, key: Hashable) -> str:
    return label("x", key) if isinstance(x, Mapping) else "x"


def _read_numbers(
    x: Data, y: dict[Hashable, Data], sigma: dict[Hashable, Data]
) -> tuple[Data, Form, Observations]:
    """From here on all goes by position."""
    y = {key: as_column(label("y", key), one) for key, one in y.items()}
    form = Form.of(y)
    parts, filled, before = [], {}, 0
    for experiment in form.experiments:
        key = experiment.name
        filled[key], observations = _read_experiment(
            experiment, _name_of_x(x, key), part_of(x, key), y[key], sigma[key]
        )
        series = [one._replace(number=one.number + before) for one in observations.series]
        parts.append(observations._replace(series=series))
        before += experiment.size
    x = for_each(lambda key, _: filled[key], x) if isinstance(x, dict) else filled[key]
    if len(parts) > 1 and any(part.cholesky is not None for part in parts):
        raise ValueError(
            "sigma may be a covariance matrix for one experiment only. Give one number per observation."
        )
    ways = max(len(part.series) for part in parts)
    parts = [part._replace(series=(part.series * ways)[:ways]) for part in parts]
    return x, form, jax.tree.map(lambda *leaves: array_module(leaves).concatenate(leaves), *parts)


def _read_experiment(
    experiment: Experiment, x_name: str, x: Data, y: Data, sigma: Data
) -> tuple[Data, Observations]:
    y_name = label("y", experiment.name)
    if not x.shape or not y.shape:
        raise ValueError(
            f"{x_name} has shape {x.shape} and {y_name} {y.shape}, "
            "but each must have one row per point."
        )
    if x.shape[0] != len(y):
        raise ValueError(
            f"{x_name} has length {x.shape[0]}, but {y_name} has length {len(y)}. "
            "Give one row of y for each x, and several columns of x as a tuple."
        )
    xp = array_module(y)
    present = ~xp.isnan(y)
    if not is_traced(y) and np.isinf(y).any():
        raise ValueError(
            f"{y_name} is infinite in {_rows(np.isinf(y))}. Mark a missing observation with NaN."
        )
    gaps = masked_rows(x) if is_traced(y) else find_gaps(x)
    if is_traced(y) and gaps.any():  # This cannot raise, so it fails `Observations.is_valid`.
        y = xp.where((gaps & present.T).T, np.inf, y)
    elif gaps.any() and (is_lost := gaps & any_in_row(present)).any():
        raise ValueError(
            f"{x_name} is not finite in {_rows(is_lost)}. "
            f"Drop those rows, or set {y_name} to NaN in them."
        )
    table, x = as_table(x), fill_gaps(x, gaps)
    (spread, cholesky) = _read_sigma(sigma, present, experiment)
    if not is_traced(x) and table.shape[1] == 1:
        raise_first([indistinct_times(np.sort(as_table(x)[:, 0]))])
    both_parts = 1 + 1j if experiment.is_complex else 1
    columns = experiment.size // max(len(y), 1)
    series = [
        one._replace(
            number=(one.number[:, None] * columns + np.arange(columns)).reshape(-1),
            position=one.position.repeat(columns),
        )
        for one in candidates(table)
    ]
    return x, Observations(
        experiment.flatten(xp.where(present, y, 0.0)),
        experiment.flatten(present * both_parts) != 0,
        experiment.flatten(spread if np.iscomplexobj(spread) else spread * both_parts),
        cholesky,
        series,
    )


def _rows(flags: np.ndarray) -> str:
    return f"rows {show(np.flatnonzero(any_in_row(flags)))}"


def _stack_columns(name: str, sigma: dict[Hashable, Data], rows: int) -> Data:
    """From a sigma for each column of a table, in their order."""
    xp, is_complex = array_module(*sigma.values()), any(map(np.iscomplexobj, sigma.values()))
    for key, one in sigma.items():
        if one.shape not in ((), (rows,)):
            raise ValueError(
                f"{label(name, key)} has shape {one.shape}, but y has {rows} rows. "
                "Give one number, or one per row."
            )
    columns = [
        one * (1 + 1j) if is_complex and np.isrealobj(one) else one for one in sigma.values()
    ]
    return xp.stack([xp.broadcast_to(one, rows) for one in columns], axis=1)


def _read_sigma(given: Any, present: Any, experiment: Experiment) -> tuple[Any, Any]:
    """One number for each observation, and the Cholesky factor if it is a covariance matrix."""
    name, shape = label("sigma", experiment.name), experiment.shape
    sigma = as_column(
        name, _stack_columns(name, given, shape[0]) if isinstance(given, dict) else given
    )
    xp = array_module(sigma, present)
    if np.iscomplexobj(sigma) and not experiment.is_complex:
        raise TypeError(f"{name} is complex, but y is real. Pass its modulus.")
    if sigma.shape == shape * 2 and len(shape) == 1 and not experiment.is_complex:
        matrix = xp.where(present & present[:, None], sigma, np.eye(len(sigma)))
        if xp is np and not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0):
            raise ValueError("sigma is a matrix, so it must be y's covariance: positive definite.")
        return np.ones(()), xp.linalg.cholesky(matrix)
    if sigma.shape == shape[:1]:
        sigma = sigma.reshape(-1, *[1] * (len(shape) - 1))
    elif sigma.shape not in ((), shape, shape[1:]):
        raise ValueError(
            f"{name} has shape {sigma.shape}, but y has shape {shape}. "
            "Give one number, one per point, one per component or one per observation."
        )
    if not is_traced(sigma):
        least = np.minimum(sigma.real, sigma.imag) if np.iscomplexobj(sigma) else sigma
        bad = ~((least > 0) & np.isfinite(sigma)) & (present if xp is np else ~np.isnan(sigma))
        if bad.any():
            value = np.broadcast_to(sigma, bad.shape)[bad][0]
            raise ValueError(f"{name} must be positive and finite, but holds {show(value)}.")
    return xp.where(present, sigma, 1 + 1j if np.iscomplexobj(sigma) else 1.0), None
