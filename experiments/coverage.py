"""How often a 95% interval holds the true order, from a dozen observations or small counts."""

import warnings
from typing import Any

import numpy as np
from jax import Array

import jaxfrac as jf

from .support.output import options, print_table

X = np.geomspace(0.2, 20, 12)
TRUTH = {"order": 0.7, "rate": 0.5}
BOUNDS = {"order": (0.05, 1.5), "rate": (0, None), "first": (0, None)}


def decay(x: Array, order: Array, rate: Array, first: Array) -> Array:
    return first * jf.mittag_leffler(-rate * x**order, order)


def observations(rng: np.random.Generator) -> jf.Fit:
    y = decay(X, **TRUTH, first=1.0) + 0.04 * rng.normal(size=len(X))
    return jf.fit(decay, X, y, {"order": 0.9, "rate": 0.3, "first": 1.2}, bounds=BOUNDS)


def counts(rng: np.random.Generator) -> jf.Fit:
    """A fit to Poisson counts whose means fall from 15 to under 2."""
    x = np.linspace(0.5, 20, 40)
    y = rng.poisson(decay(x, **TRUTH, first=20.0))
    init = {"order": 0.9, "rate": 0.3, "first": 15.0}
    return jf.fit(decay, x, y, init, bounds=BOUNDS, loss="poisson")


def holds(result: jf.Fit) -> tuple[Any, Any]:
    """Whether the true order is in the profile-likelihood interval, and within 1.96·stderr."""
    low, high = result.intervals()["order"]
    miss = abs(result.params["order"] - TRUTH["order"])
    return low <= TRUTH["order"] <= high, miss <= 1.96 * result.stderr["order"]


def main() -> int:
    args, rng, rows = options(__doc__, trials=1000), np.random.default_rng(0), []
    for name, experiment in {"12 observations": observations, "40 small counts": counts}.items():
        with warnings.catch_warnings(record=True, action="always") as said:
            shares = np.mean([holds(experiment(rng)) for _ in range(args.trials)], axis=0)
        rows.append([name, *(f"{share:.1%}" for share in shares), len(said)])
    print_table(["data", "intervals()", "± 1.96·stderr", "warnings"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
