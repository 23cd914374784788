"""y and sigma in any of the user's forms, made into checked real vectors."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._kernels.linalg import solve_triangular
from ..._tracing.values import array_module, is_traced
from ..._types.faults import raise_first
from ..._types.inputs import show
from ..._types.samples import indistinct_times
from . import labels, points
from .columns import ONLY, Data, as_array, as_column, label
from .forms import Experiment, Form
from .series import Ordering, candidates


class Observations(NamedTuple):
    """y and its uncertainty, as vectors. A missing observation is 0, and not `present`."""

    y: Array
    present: Array
    sigma: Array  # 1 if `cholesky` is given
    cholesky: Array | None  # the lower factor L of y's covariance matrix
    orderings: Sequence[Ordering]  # the orders in which the noise may be autocorrelated

    def whiten(self, residuals: Array) -> Array:
        """residuals/sigma or L⁻¹·residuals, along the first axis, with 0 for what is missing."""
        xp = array_module(self, residuals)
        scaled = (xp.where(self.present, residuals.T, 0.0) / self.sigma).T
        if self.cholesky is None:
            return scaled
        return solve_triangular(self.cholesky, scaled, lower=True)

    def is_valid(self) -> Array:
        """Repeat the checks of `read` as a flag, since traced values cannot raise."""
        sigma = self.sigma if self.cholesky is None else self.cholesky.diagonal()
        return array_module(self.y).isfinite(self.y).all() & ((sigma > 0) & (sigma < np.inf)).all()


def read(x: Data, y: Data, sigma: Data) -> tuple[Data, Form, Observations]:
    """Match the labels of x, y and sigma, and check them. x comes from `mark_columns`.

    The results are x as numbers, y's form, and the observations.
    """
    ys = dict(points.parts_of(y))
    if isinstance(y, Mapping):
        rows = {n for key, one in ys.items() for n in as_array(label("y", key), one).shape[:1]}
        sigma = labels.by_name(sigma, tuple(ys), rows)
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
        columns = points.named_columns(_name_of_x(x, key), points.part_of(x, key))
        given = points.part_of(sigma, key)
        ys[key], sigmas[key] = labels.match_observations(key, columns, ys[key], given)
        x_parts |= columns
        if isinstance(given, list | tuple) or isinstance(ys[key], list | tuple):
            in_lists[label("sigma", key)] = given  # Its columns could not be matched to y's.
        if not any(map(labels.has_row_labels, [ys[key], *columns.values()])):
            beside_arrays[label("sigma", key)] = given  # Its rows could not be matched to any.
    y_parts = {label("y", key): one for key, one in ys.items()}
    for axis in (1, 2):
        labels.warn_of_unlike_orders(x_parts | y_parts | in_lists, axis)
    if not isinstance(x, Mapping):
        labels.warn_of_unlike_orders(y_parts | beside_arrays, axis=0)
    return _read_numbers(points.as_points(x), ys, sigmas)


def read_by_name(x: Data, table: Data, sigma: Data) -> tuple[Data, Form, Observations]:
    """`read`, with each column of a DataFrame y as an experiment."""
    names = labels.table_columns(table)
    sigma = labels.by_name(sigma, names, rows=set())
    table, sigma = labels.match_observations(ONLY, points.named_columns("x", x), table, sigma)
    if not isinstance(sigma, Mapping):
        is_by_column = sigma.shape not in ((), (len(table),)) and sigma.shape[-1] == len(names)
        sigma = {name: sigma[..., k] if is_by_column else sigma for k, name in enumerate(names)}
    return _read_numbers(points.as_points(x), {name: table[name] for name in names}, sigma)


def _name_of_x(x: Data, key: Hashable) -> str:
    return label("x", key) if isinstance(x, Mapping) else "x"


def _read_numbers(x: Data, y: Data, sigma: Data) -> tuple[Data, Form, Observations]:
    """Join the experiments. y and sigma are dicts by experiment, with rows in the order of x's."""
    y = {key: as_column(label("y", key), one) for key, one in y.items()}
    form = Form.of(y)
    parts, filled, before = [], {}, 0
    for experiment in form.experiments:
        key = experiment.name
        filled[key], part = _read_experiment(experiment, x, y[key], sigma[key])
        # The series are renumbered, so that none continues from one experiment into the next.
        orderings = [one._replace(series=one.series + before) for one in part.orderings]
        parts.append(part._replace(orderings=orderings))
        before += len(part.y)
    x = points.for_each(lambda name, _: filled[name], x) if isinstance(x, dict) else filled[key]
    if len(parts) > 1 and any(part.cholesky is not None for part in parts):
        raise ValueError(
            "sigma may be a covariance matrix for one experiment only. "
            "Give one number per observation."
        )
    # An experiment with fewer orderings than another repeats its own.
    count = max(len(part.orderings) for part in parts)
    parts = [part._replace(orderings=([*part.orderings] * count)[:count]) for part in parts]
    return x, form, jax.tree.map(lambda *leaves: array_module(leaves).concatenate(leaves), *parts)


def _read_experiment(form: Experiment, x: Data, y: Array, sigma: Data) -> tuple[Data, Observations]:
    """One experiment's part of x, with its gaps filled, and its observations."""
    x_name, y_name = _name_of_x(x, form.name), label("y", form.name)
    x = points.part_of(x, form.name)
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
    gaps = points.masked_rows(x) if is_traced(y) else points.find_gaps(x)
    if is_traced(y) and gaps.any():  # A traced y cannot raise, so it is made to fail `is_valid`.
        y = xp.where((gaps & present.T).T, np.inf, y)
    elif gaps.any() and (is_lost := gaps & points.any_in_row(present)).any():
        raise ValueError(
            f"{x_name} is not finite in {_rows(is_lost)}. "
            f"Drop those rows, or set {y_name} to NaN in them."
        )
    table, x = points.as_table(x), points.fill_gaps(x, gaps)
    spread, cholesky = _read_sigma(sigma, present, form)
    if not is_traced(x) and table.shape[1] == 1:
        raise_first([indistinct_times(np.sort(points.as_table(x)[:, 0]))])
    # Multiplied by `both_parts`, a real number applies to the real and the imaginary part alike.
    both_parts, width = 1 + 1j if form.is_complex else 1, math.prod(form.real_shape[1:])
    # Each component of y, and each part of a complex one, is a series of its own.
    orderings = [
        Ordering((series[:, None] * width + np.arange(width)).reshape(-1), position.repeat(width))
        for series, position in candidates(table)
    ]
    y = form.flatten(xp.where(present, y, 0.0))
    present = form.flatten(present * both_parts) != 0
    sigma = form.flatten(spread if np.iscomplexobj(spread) else spread * both_parts)
    return x, Observations(y, present, sigma=sigma, cholesky=cholesky, orderings=orderings)


def _rows(flags: np.ndarray) -> str:
    return f"rows {show(np.flatnonzero(points.any_in_row(flags)))}"


def _stack_columns(name: str, sigma: dict[Hashable, Array], rows: int) -> Array:
    """One array, from a sigma for each column of a table."""
    xp, is_complex = array_module(*sigma.values()), any(map(np.iscomplexobj, sigma.values()))
    columns = []
    for key, one in sigma.items():
        if one.shape not in ((), (rows,)):
            raise ValueError(
                f"{label(name, key)} has shape {one.shape}, but y has {rows} rows. "
                "Give one number, or one per row."
            )
        columns.append(one * (1 + 1j) if is_complex and np.isrealobj(one) else one)
    return xp.stack([xp.broadcast_to(one, rows) for one in columns], axis=1)


def _read_sigma(sigma: Data, present: Array, form: Experiment) -> tuple[Array, Array | None]:
    """The standard deviations; or 1 and the Cholesky factor, if sigma is a covariance matrix."""
    name, shape = label("sigma", form.name), form.shape
    given = _stack_columns(name, sigma, shape[0]) if isinstance(sigma, dict) else sigma
    sigma = as_column(name, given)
    xp = array_module(sigma, present)
    if np.iscomplexobj(sigma) and not form.is_complex:
        raise TypeError(f"{name} is complex, but y is real. Pass its modulus.")
    if sigma.shape == shape * 2 and len(shape) == 1 and not form.is_complex:
        # A missing observation gets a row and a column of the identity, so it affects no other.
        matrix = xp.where(present & present[:, None], sigma, np.eye(len(sigma)))
        if xp is np and not (np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0):
            raise ValueError("sigma is a matrix, so it must be y's covariance: positive definite.")
        return xp.ones(()), xp.linalg.cholesky(matrix)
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
