"""Find the order and the skew of a Lévy flight from the time that it takes to leave an interval."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import levy_stable

import jaxfrac as jf

from .support.output import options, panels, print_table, save

TRUTH = {"order": 1.5, "skew": 0.6}
STARTS = np.linspace(-0.9, 0.9, 10)
STEP = 2e-4  # A flight may leave and return within a step, which lengthens its time slightly.


def exit_times(start: float, flights: int, rng: np.random.Generator) -> np.ndarray:
    """When each of so many simulated flights is first outside [-1, 1]."""
    x, times, inside = np.full(flights, start), np.zeros(flights), np.arange(flights)
    order, skew = TRUTH.values()
    while len(inside):
        jumps = levy_stable.rvs(order, skew, size=(len(inside), 250), random_state=rng)
        paths = x[inside, None] + STEP ** (1 / order) * jumps.cumsum(axis=1)
        has_left = np.logical_or.accumulate(np.abs(paths) >= 1, axis=1)
        times[inside] += STEP * (~has_left).sum(axis=1)
        x[inside] = paths[:, -1]
        inside = inside[~has_left[:, -1]]
    return times


def mean_exit_time(x: Array, order: Array, skew: Array) -> jf.Solution:
    """The flight's generator maps it to -1. Jumps to the right read it to the right, as D₋ does."""
    rate = -0.5 / jnp.cos(jnp.pi * order / 2)
    generator = jf.TwoSided(order, left=rate * (1 - skew), right=rate * (1 + skew))
    return jf.solve(jf.LinearProblem(generator, 0.0, -1.0, jf.dirichlet(0, 0), start=-1, length=2))


def main() -> float:
    args, rng = options(__doc__, flights=1000), np.random.default_rng(0)
    times = np.array([exit_times(start, args.flights, rng) for start in STARTS])
    means, errors = times.mean(axis=1), times.std(axis=1) / np.sqrt(args.flights)
    result = jf.fit(
        mean_exit_time,
        STARTS,
        means,
        init={"order": 1.8, "skew": 0.0},
        bounds={"order": (1.05, 2), "skew": (-1, 1)},
        sigma=errors,
        absolute_sigma=True,
    )
    rows = [
        [name, true, f"{result.params[name]:.3f}", f"{result.stderr[name]:.3f}"]
        for name, true in TRUTH.items()
    ]
    print_table(["", "true", "found", "std. error"], rows)

    figure, axes = panels()
    x = -np.cos(np.linspace(0, np.pi, 200))
    axes.errorbar(STARTS, means, errors, fmt=".", color="k", label="simulated flights")
    axes.plot(x, result.predict(x), label="the fit")
    axes.plot(x, mean_exit_time(x, 2.0, 0.0)(x), "--", label="Brownian motion")
    axes.set(xlabel="starting point", ylabel="mean exit time")
    axes.legend()
    save(figure, args.out, "levy_flight")
    return max(abs(result.params[name] - TRUTH[name]) / result.stderr[name] for name in TRUTH)


if __name__ == "__main__":
    main()
