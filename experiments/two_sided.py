"""Riesz's derivative: the default method beside fractional centred differences."""

import functools

import jax
import numpy as np
from jax import Array
from scipy.linalg import solve_toeplitz
from scipy.special import gamma

import jaxfrac as jf

from .support.output import options, print_table
from .support.timing import duration, race
from .support.two_sided import Jacobi

COEFFICIENTS = {0: 1.0, 1: 0.5, 4: 0.25}


def by_differences(order: float, g: np.ndarray) -> np.ndarray:
    """The y of riesz(y) - y = g on equal steps, by Ortigueira's weights and Levinson's solver."""
    k = np.arange(len(g) - 1)
    ratios = np.append(1.0, (k - order / 2) / (k + 1 + order / 2))
    column = (
        gamma(order + 1) / gamma(order / 2 + 1) ** 2 * np.cumprod(ratios) * (len(g) + 1) ** order
    )
    column[0] += 1
    return solve_toeplitz(column, -g)


def forcing(order: Array, x: Array) -> Array:
    known = Jacobi.riesz(order, 0.0, COEFFICIENTS)
    return known.derivative(x) - (known.y(x) - 0.5)


@jax.jit
def by_default(order: Array, x: Array) -> Array:
    g = functools.partial(forcing, order)
    return jf.solve(jf.LinearProblem(jf.TwoSided.riesz(order), -1.0, g, jf.dirichlet(0, 0)))(x)


def main() -> int:
    args = options(__doc__, points=4096, orders="0.5,0.9,1.5,1.9")
    x, rows = np.arange(1, args.points + 1) / (args.points + 1), []
    for order in map(float, args.orders.split(",")):
        exact = np.asarray(Jacobi.riesz(order, 0.0, COEFFICIENTS).y(x)) - 0.5
        works = (
            functools.partial(by_default, order, x),
            functools.partial(by_differences, order, np.asarray(forcing(order, x))),
        )
        errors = [np.abs(work() - exact).max() / np.abs(exact).max() for work in works]
        times = race(*works)
        ratios = f"{times[1] / times[0]:.1f}×", f"{errors[0] / errors[1]:.0e}"
        rows.append([order, *map(duration, times), *(f"{one:.0e}" for one in errors), *ratios])
    header = ["order", "time", "of the differences", "error", "of the differences"]
    print_table([*header, "speed", "ratio of errors"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
