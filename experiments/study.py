"""Sweep 10,000 epidemics over their order and their rate of infection, with the default method."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support import cases
from .support.output import options, panels, print_table, save
from .support.timing import duration, once

DAYS = np.linspace(0, 60, 61)


def outbreak(order: Array, infection: Array) -> dict[str, Array]:
    solution = jf.solve(cases.epidemic(order, infection=infection))
    shares = solution(DAYS)
    return {
        "peak": shares[:, 1].max(),
        "recovered": shares[-1, 2],
        "error": jnp.where(solution.ok, solution.error_estimate, jnp.inf),
    }


def main() -> float:
    args, studies = options(__doc__, side=100), []
    grid = {"order": np.linspace(0.5, 1, args.side), "infection": np.linspace(0.1, 0.8, args.side)}
    first, warm = (once(lambda: studies.append(jf.sweep(outbreak, grid))) for _ in range(2))
    values = jax.device_get(studies[0].values)
    count, worst = args.side**2, float(values["error"].max())
    print_table(
        ["systems", "first call", "warm", "for each", "largest estimated error"],
        [(f"{count:,}", duration(first), duration(warm), duration(warm / count), f"{worst:.0e}")],
    )

    figure, axes = panels(1, 2, sharey=True)
    titles = {"peak": "the largest share infected", "recovered": "the share recovered by day 60"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        figure.colorbar(ax.pcolormesh(grid["infection"], grid["order"], values[name]))
        ax.set(xlabel="rate of infection", title=title)
    axes[0].set_ylabel("order")
    save(figure, args.out, "study")
    return worst


if __name__ == "__main__":
    main()
