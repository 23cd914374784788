"""Fit the order and the current of an integrate-and-fire neuron to the times of its spikes."""

import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, save

SPIKES = 8


def voltage(order: Array, current: Array) -> jf.Solution:
    spike = jf.Event(lambda x, v: v - 1, reset=lambda x, v: 0.0)
    return jf.solve(
        jf.LinearProblem(order, 1.0, current, jf.initial(0.0), length=12.0, events=[spike])
    )


def main() -> float:
    args, numbers = options(__doc__, order=0.8), np.arange(1, SPIKES + 1)
    times = voltage(args.order, 2.0).event_times[0][:SPIKES]
    times += 0.01 * np.random.default_rng(0).normal(size=SPIKES)
    result = jf.fit(
        lambda x, order, current: voltage(order, current).event_times[0][x.astype(int) - 1],
        *(numbers, times, {"order": 0.95, "current": 2.5}),
        bounds={"order": (0.3, 1), "current": (1, 5)},
    )
    print(result.summary())

    figure, ax = panels()
    voltage(**result.params).plot(ax)
    ax.plot(times, np.ones(SPIKES), "kv", label="recorded spikes")
    ax.set(ylabel="v", ylim=(-0.05, 1.25), title=f"fitted order {result.params['order']:.3f}")
    ax.legend(loc="upper right")
    save(figure, args.out, "neuron")
    return float((result.params["order"] - args.order) / result.stderr["order"])


if __name__ == "__main__":
    main()
