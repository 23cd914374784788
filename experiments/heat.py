"""Nonlinear diffusion, D^γ u = 0.01·u_ss + u - u³, by the method of lines; γ from three sensors."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, save


def field(order: Array, intervals: int) -> jf.Solution:
    """On the inner points of [0, 1], from a step, with u = 0 at both ends."""

    def rhs(time: Array, u: Array) -> Array:
        return 0.01 * intervals**2 * jnp.diff(u, 2, prepend=0.0, append=0.0) + u - u**3

    step = np.where(np.arange(1, intervals) < 0.4 * intervals, 0.8, -0.1)
    return jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(step), length=10, bandwidth=1))


def sensors(times: np.ndarray, order: Array, intervals: int) -> Array:
    return field(order, intervals)(times)[:, intervals * np.array([1, 2, 3]) // 4 - 1]


def main() -> float:
    args, times = options(__doc__, intervals=100, order=0.6), np.linspace(0.25, 10, 40)
    noise = 0.01 * np.random.default_rng(0).normal(size=(len(times), 3))
    observations = sensors(times, args.order, args.intervals) + noise
    known = {"intervals": args.intervals}
    result = jf.fit(
        sensors, times, observations, {"order": 0.9}, fixed=known, bounds={"order": (0.1, 1)}
    )
    print(result.summary())

    figure, (left, right) = panels(1, 2)
    fine, s = np.linspace(0, 10, 200), np.arange(1, args.intervals) / args.intervals
    image = left.pcolormesh(fine, s, field(args.order, args.intervals)(fine).T, shading="gouraud")
    figure.colorbar(image, ax=left, label="u")
    left.set(xlabel="time", ylabel="s")
    right.plot(times, result.predict(times), label=["s = 0.25", "s = 0.5", "s = 0.75"])
    right.plot(times, observations, "k.", ms=3)
    right.set(xlabel="time", ylabel="u", title=f"fitted order {result.params['order']:.3f}")
    right.legend()
    save(figure, args.out, "heat")
    return float((result.params["order"] - args.order) / result.stderr["order"])


if __name__ == "__main__":
    main()
