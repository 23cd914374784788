"""Quadrature rules on [0, 1]. All are NumPy constants."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._tracing.values import working_dtype

Table = TypeVar("Table")


def tabulated(fn: Callable[..., Table]) -> Callable[..., Table]:
    """Cache a NumPy table for each precision: JAX remembers the type it first gave an array."""
    cached = functools.cache(lambda _, *args, **options: fn(*args, **options))

    @functools.wraps(fn)
    def table(*args: Any, **options: Any) -> Table:
        return cached(working_dtype(), *args, **options)

    return table


@tabulated
def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the Gauss–Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


@tabulated
def radau(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the Radau IIA rule, whose last node is 1.

    The others are the zeros of the Jacobi polynomial P^(1,0), by Golub and Welsch's eigenvalues.
    """
    k = np.arange(points - 1)
    diagonal = -1 / ((2 * k + 1) * (2 * k + 3))
    beside = np.sqrt(k[1:] * (k[1:] + 1)) / (2 * k[1:] + 1)
    nodes = np.append(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1)), 1.0)
    legendre = np.polynomial.legendre.legval(nodes, np.eye(points)[-1])
    return (nodes + 1) / 2, (1 + nodes) / (2 * (points * legendre) ** 2)


class TanhSinh(NamedTuple):
    """A rule for integrands with singular ends. Logarithms keep nodes apart from 0 and 1."""

    log_nodes: np.ndarray
    log_gaps: np.ndarray  # log(1 - node)
    weights: np.ndarray
    steps: np.ndarray  # the evenly spaced variable, at each node


@tabulated
def tanh_sinh(density: int, smallest: float = 1e-17) -> TanhSinh:
    """The rule of step 1 / `density`, with nodes from `smallest` to 1 - 1e-17."""
    low, high = (int(density * np.arcsinh(-np.log(end) / np.pi)) + 1 for end in (smallest, 1e-17))
    t = np.arange(-low, high + 1) / density
    log_nodes = -np.logaddexp(0, -np.pi * np.sinh(t))
    log_gaps = -np.logaddexp(0, np.pi * np.sinh(t))
    return TanhSinh(
        log_nodes, log_gaps, np.pi * np.cosh(t) * np.exp(log_nodes + log_gaps) / density, t
    )


def below_tanh_sinh(rule: TanhSinh) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the nodes and weights that would come before the first, an even number.

    They reach so far down that x^p is integrated for p + 1 as small as 0.001.
    """
    step = rule.steps[1] - rule.steps[0]
    t = rule.steps[0] - step * np.arange(2 * round(4 / step), 0, -1)
    return np.pi * np.sinh(t), np.pi * np.sinh(t) + np.log(np.pi * np.cosh(t) * step)
