"""Find the orders in time and in space, and the diffusivity, from five sensors in a square."""

import numpy as np
from jax import Array
from scipy.fft import dstn

import jaxfrac as jf

from .support.output import options, panels, print_table, save

TRUTH = {"in_time": 0.7, "in_space": 1.4, "diffusivity": 0.2}
SENSORS = np.array([[0.4, 0.45], [0.5, 0.6], [0.25, 0.3], [0.7, 0.5], [0.6, 0.2]])
TIMES = np.geomspace(0.01, 1, 30)


def spill(x: Array, y: Array) -> Array:
    return np.exp(-((x - 0.45) ** 2 + (y - 0.5) ** 2) / 0.012)


def by_series(in_time: float, in_space: float, diffusivity: float) -> np.ndarray:
    """The sensors' values with no solver: each sine decays by a Mittag-Leffler function."""
    k, x = np.pi * np.arange(1, 48), np.arange(1, 48) / 48
    amplitudes = dstn(spill(x[:, None], x), type=1) / 48**2
    rates = diffusivity * np.add.outer(k**2, k**2) ** (in_space / 2)
    decay = jf.mittag_leffler(-rates * TIMES[:, None, None] ** in_time, in_time)
    along_x, along_y = np.sin(SENSORS.T[..., None] * k)
    return np.einsum("tij,si,sj->ts", amplitudes * np.asarray(decay), along_x, along_y)


def main() -> float:
    args = options(__doc__, side=31, noise=1e-4)
    grid = jf.Grid((args.side, args.side))
    start = spill(*np.array(grid.points))

    def spread(in_time: Array, in_space: Array, diffusivity: Array) -> jf.Solution:
        problem = jf.NonlinearProblem(
            in_time,
            lambda _, u: diffusivity * grid.laplacian(u, in_space),
            jf.initial(start),
            preconditioner=grid.preconditioner(diffusivity, in_space),
        )
        return jf.solve(problem, jf.Adaptive(1e-6))

    def model(times: Array, **numbers: Array) -> Array:
        return grid.at(spread(**numbers)(times), SENSORS)

    exact = by_series(**TRUTH)
    measured = exact + args.noise * np.random.default_rng(0).normal(size=exact.shape)
    init = {"in_time": 0.9, "in_space": 1.9, "diffusivity": 0.05}
    bounds = {"in_time": (0.1, 1), "in_space": (0.2, 2), "diffusivity": (0, 10)}
    result = jf.fit(model, TIMES, measured, init, bounds=bounds)
    rows = [
        [name, true, f"{result.params[name]:.6f}", f"{result.stderr[name]:.1e}"]
        for name, true in TRUTH.items()
    ]
    print_table(["", "true", "found", "std. error"], rows)

    figure, (left, right) = panels(1, 2)
    grid.plot(spread(**result.params)(0.1), left).set_title("the fitted field at time 0.1")
    for sensor, values, curve in zip(SENSORS, measured.T, result.predict(TIMES).T, strict=True):
        (line,) = right.semilogx(TIMES, curve)
        right.plot(TIMES, values, ".", color=line.get_color())
        left.plot(*sensor, "o", color=line.get_color(), markeredgecolor="white")
    right.set(xlabel="time", ylabel="u", title="the sensors, and the fit")
    save(figure, args.out, "two_orders")
    return max(abs(result.params[name] - TRUTH[name]) / result.stderr[name] for name in TRUTH)


if __name__ == "__main__":
    main()
