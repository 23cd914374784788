"""Quadrature rules ∫₀¹ f ≈ Σ weights·f(nodes). All are NumPy constants.

With n nodes, the Gauss–Legendre rule is exact up to degree 2n - 1, and the Radau IIA rule, whose
last node is 1, up to degree 2n - 2.

The tanh-sinh rule (Takahasi and Mori, Publ. RIMS 9, 1974) is the trapezoidal rule in t, after

    u = 1/(1 + exp(-π·sinh t)),    du = π·cosh t·u·(1 - u) dt.

The integrand then decays doubly exponentially in t, even if f is like a power at 0 or at 1.
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np

from .._tracing.values import working_dtype

Table = TypeVar("Table")


def tabulated(fn: Callable[..., Table]) -> Callable[..., Table]:
    """Cache a function that returns NumPy arrays, with separate arrays for each precision.

    JAX (0.10.2 and 0.12.1 at least) remembers the dtype to which it first converted a NumPy array.
    A program that then uses the same array in the other precision fails to compile.
    """
    cached = functools.cache(lambda _, *args, **options: fn(*args, **options))

    @functools.wraps(fn)
    def table(*args: Hashable, **options: Hashable) -> Table:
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

    On [-1, 1] the others are the zeros of the Jacobi polynomial P^(1,0), found as the eigenvalues
    of its recurrence matrix (Golub and Welsch, Math. Comp. 23, 1969). The weight at the node x is
    (1 + x)/(n·P_(n-1)(x))², with Legendre's P.
    """
    k = np.arange(points - 1)
    diagonal = -1 / ((2 * k + 1) * (2 * k + 3))
    beside = np.sqrt(k[1:] * (k[1:] + 1)) / (2 * k[1:] + 1)
    nodes = np.append(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1)), 1.0)
    legendre = np.polynomial.legendre.legval(nodes, np.eye(points)[-1])
    return (nodes + 1) / 2, (1 + nodes) / (2 * (points * legendre) ** 2)


class TanhSinh(NamedTuple):
    """A rule for integrands with singular ends. As logarithms, no nodes round to 0 or to 1."""

    nodes: np.ndarray
    log_nodes: np.ndarray
    log_gaps: np.ndarray  # log(1 - node)
    weights: np.ndarray
    steps: np.ndarray  # the evenly spaced t of each node


@tabulated
def tanh_sinh(density: int, smallest: float = 1e-17) -> TanhSinh:
    """The rule of step 1 / `density`, with nodes from `smallest` to 1 - 1e-17."""
    low, high = (int(density * np.arcsinh(-np.log(end) / np.pi)) + 1 for end in (smallest, 1e-17))
    t = np.arange(-low, high + 1) / density
    log_nodes = -np.logaddexp(0, -np.pi * np.sinh(t))
    log_gaps = -np.logaddexp(0, np.pi * np.sinh(t))
    weights = np.pi * np.cosh(t) * np.exp(log_nodes + log_gaps) / density
    return TanhSinh(np.exp(log_nodes), log_nodes, log_gaps, weights, steps=t)


def below_tanh_sinh(rule: TanhSinh) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of further nodes and weights, which continue the rule below its first node.

    Their number is even, and they reach so far down that u^p is integrated for p + 1 as small as
    0.001. There log u = π·sinh t, to rounding.
    """
    step = rule.steps[1] - rule.steps[0]
    t = rule.steps[0] - step * np.arange(2 * round(4 / step), 0, -1)
    return np.pi * np.sinh(t), np.pi * np.sinh(t) + np.log(np.pi * np.cosh(t) * step)
