"""Solve the delay equation D^0.7 y = -y - 2·y(x - lag), and recover its lag by a fit."""

import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, save

# At a lag of 0.8.
REFERENCE = {0.8: -0.65925293000168, 2.0: 0.46422192205689, 4.0: 0.25224066083495}


def model(x: np.ndarray, lag: Array) -> jf.Solution:
    def rhs(x: Array, y: Array, delayed: Array) -> Array:
        return -y - 2 * delayed

    return jf.solve(jf.NonlinearProblem(0.7, rhs, jf.initial(1.0), length=8, delays=[lag]))


def main() -> float:
    args, x = options(__doc__), np.linspace(0.1, 8, 80)
    solution = model(x, 0.8)
    error = float(np.abs(solution(list(REFERENCE)) - np.array(list(REFERENCE.values()))).max())
    print(f"largest gap from the reference: {error:.0e}\n")

    y = solution(x) + 0.03 * np.random.default_rng(0).normal(size=len(x))
    result = jf.fit(model, x, y, {"lag": 0.7})
    print(result.summary())

    figure, axes = panels(2, sharex=True, height_ratios=(3, 1))
    result.plot(axes)[0].set_title(f"lag = {result.params['lag']:.3f}")
    save(figure, args.out, "delay")
    return error


if __name__ == "__main__":
    main()
