"""Fit one relaxation under several derivatives, and rank them by Akaike's criterion."""

from collections.abc import Callable

import numpy as np
from jax import Array

import jaxfrac as jf

from .support import datasets
from .support.output import options, panels, print_table, save

# For each derivative: the function that builds it, and the starting values of its parameters.
DERIVATIVES: dict[str, tuple[Callable[..., jf.Operator], dict[str, float]]] = {
    "Caputo": (lambda order: jf.Operator(lambda s: s**order), {"order": 0.6}),
    "tempered": (jf.Operator.tempered, {"order": 0.6, "rate": 0.01}),
    "Atangana–Baleanu": (jf.Operator.atangana_baleanu, {"order": 0.6}),
    "Caputo–Fabrizio": (jf.Operator.caputo_fabrizio, {"order": 0.6}),
}
BOUNDS = {"order": (0.05, 1.0), "rate": (0.0, 10.0), "speed": (1e-3, 1e3)}


def relaxation_under(derivative: Callable[..., jf.Operator]) -> Callable[..., jf.Solution]:
    def model(x: Array, speed: Array, first: Array, final: Array, **extra: Array) -> jf.Solution:
        conditions = jf.initial(first)
        return jf.solve(
            jf.LinearProblem(derivative(**extra), speed, speed * final, conditions, length=x.max())
        )

    return model


def main() -> str:
    args, (x, y), fits = options(__doc__, only=",".join(DERIVATIVES)), datasets.relaxation(), {}
    for name in args.only.split(","):
        derivative, extra = DERIVATIVES[name]
        init = {"speed": 0.5, "first": 750, "final": 100} | extra
        bounds = {key: BOUNDS[key] for key in init if key in BOUNDS}
        fits[name] = jf.fit(relaxation_under(derivative), x, y, init, bounds=bounds)
    ranked = sorted(fits, key=lambda name: fits[name].aic)
    aic_gap = {name: float(fits[name].aic - fits[ranked[0]].aic) for name in ranked}
    rows = [(name, f"{fits[name].params['order']:.3f}", f"{aic_gap[name]:.1f}") for name in ranked]
    print_table(["derivative", "order", "AIC above the best"], rows)

    (figure, ax), times = panels(), np.geomspace(x[1], x[-1], 200)
    ax.semilogx(x[1:], y[1:], ".", color="0.7", ms=3)
    for name in ranked:
        ax.semilogx(times, fits[name].predict(times), lw=1, label=f"{name}: +{aic_gap[name]:.0f}")
    ax.set(xlabel="time", ylabel="stress")
    ax.legend(title="AIC above the best")
    save(figure, args.out, "operators")
    return ranked[-1]


if __name__ == "__main__":
    main()
