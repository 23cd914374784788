"""Separate two phases by Cahn and Hilliard's equation, with memory and without."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save

WIDTH = 0.1  # of an interface
TIMES = np.array([0.0, 0.05, 0.5, 5.0])


def mixture(grid: jf.Grid) -> np.ndarray:
    """Random long waves, the same on every grid."""
    rng, (x, y) = np.random.default_rng(0), grid.points
    waves = rng.integers(-6, 7, (2, 40, 1, 1))
    return 0.04 * np.cos(waves[0] * x + waves[1] * y + rng.uniform(0, 7, (40, 1, 1))).sum(axis=0)


def energy(grid: jf.Grid, u: Array) -> Array:
    return grid.integrate((u**2 - 1) ** 2 / 4 - WIDTH**2 / 2 * u * grid.laplacian(u))


def main() -> float:
    args = options(__doc__, side=96, length=float(TIMES[-1]))
    grid = jf.Grid((args.side, args.side), 2 * np.pi, boundary="periodic")
    times, start = TIMES * args.length / TIMES[-1], mixture(grid)

    def rhs(_: Array, u: Array) -> Array:
        return grid.laplacian(u**3 - u) + WIDTH**2 * grid.laplacian(u, order=4)

    (figure, axes), rows, drift = panels(2, len(times)), [], 0.0
    for order, row in zip((0.5, 0.9), axes, strict=True):
        preconditioner = grid.preconditioner(WIDTH**2, order=4)
        problem = jf.NonlinearProblem(
            order, rhs, jf.initial(start), length=args.length, preconditioner=preconditioner
        )
        solution = jf.solve(problem, jf.Adaptive(1e-3))
        u = solution(times)
        for panel, time in zip(grid.plot(u, row), times, strict=True):
            panel.set(title=f"order {order}, time {time:g}", xlabel="", ylabel="")
        drift = max(drift, float(jnp.abs(u.mean(axis=(1, 2)) - start.mean()).max()))
        rows.append([order, int(solution.cells), *(f"{one:.3f}" for one in energy(grid, u))])
    print_table(["order", "cells", *(f"energy at {time:g}" for time in times)], rows)
    print(f"The mean of u drifts by {drift:.0e}.")
    figure.set_size_inches(11, 5.6)
    save(figure, args.out, "phase_field")
    return drift


if __name__ == "__main__":
    main()
