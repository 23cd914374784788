"""Solve Robertson's stiff reactions, sweep their order, and recover the order by a fit."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, panels, print_table, save


def reactions(x: Array, y: Array) -> Array:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def react(order: Array) -> jf.Solution:
    return jf.solve(jf.NonlinearProblem(order, reactions, jf.initial([1, 0, 0]), length=1e5))


def main() -> float:
    args, x = options(__doc__, order=0.8), np.geomspace(1e-6, 1e5, 120)
    solution = react(args.order)
    print(solution, end="\n\n")

    orders = np.linspace(0.5, 1, 6)
    study = jf.sweep(react, {"order": orders}, progress=False).values
    rows = zip(orders, study(1e5)[:, 0], study.cells, study.error_estimate, strict=True)
    print_table(
        ["order", "y[0] at the end", "cells", "estimated error"],
        [(f"{order:.1f}", f"{end:.10f}", n, f"{error:.0e}") for order, end, n, error in rows],
    )

    y = solution(x)[:, 0] + 0.01 * np.random.default_rng(0).normal(size=len(x))
    result = jf.fit(lambda x, order: react(order)(x)[:, 0], x, y, {"order": 0.6})
    print(result.summary())

    figure, (left, right) = panels(1, 2)
    left.semilogx(x, solution(x) * np.array([1, 1e4, 1]), label=["y[0]", "10⁴·y[1]", "y[2]"])
    left.set(xlabel="x", title=f"order {args.order}")
    right.semilogx(x, study(x)[..., 0].T, label=[f"{order:.1f}" for order in orders])
    right.plot(x, y, "k.", ms=3)
    right.set(xlabel="x", ylabel="y[0]", title=f"dots: fitted order {result.params['order']:.3f}")
    left.legend()
    right.legend(title="order")
    save(figure, args.out, "stiff")
    return float((result.params["order"] - args.order) / result.stderr["order"])


if __name__ == "__main__":
    main()
