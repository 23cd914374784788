"""`fit` beside SciPy's `least_squares`, on hard regressions from near, far and random starts."""

import collections
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxfrac as jf

from .support.output import options, print_table
from .support.regressions import Regression, regressions


class Outcome(NamedTuple):
    cost: float
    has_warned: bool = False
    params: Any = None


def by_fit(problem: Regression, start: np.ndarray) -> Outcome:
    model = functools.partial(problem.model, jnp)
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            result = jf.fit(model, problem.x, problem.y, {"b": start}, progress=False)
        except ValueError:  # The model overflows at the start.
            return Outcome(np.inf, True)
    return Outcome(float(np.sum(result.residuals**2)), bool(said), np.array(result.params["b"]))


def by_scipy(problem: Regression, start: np.ndarray, method: str) -> Outcome:
    def residuals(b: np.ndarray) -> np.ndarray:
        return problem.model(np, problem.x, b) - problem.y

    with warnings.catch_warnings(action="ignore"):
        try:
            return Outcome(2 * least_squares(residuals, start, method=method).cost)
        except ValueError:
            return Outcome(np.inf)


def comparisons(problem: Regression, starts: list[np.ndarray]) -> Iterator[dict[str, bool]]:
    """A start is solved if it reaches the lowest cost that any solver finds from any start."""
    ours = [by_fit(problem, start) for start in starts]
    peers = [[by_scipy(problem, start, one).cost for one in ("lm", "trf")] for start in starts]
    limit = 1.0001 * np.nanmin([*np.ravel(peers), *(one.cost for one in ours)]) + 1e-14
    for one, (lm, trf) in zip(ours, peers, strict=True):
        is_silent = one.cost > limit and not one.has_warned
        yield {
            "fit": one.cost <= limit,
            "lm": lm <= limit,
            "trf": trf <= limit,
            "either of those": lm <= limit or trf <= limit,
            "by SciPy alone": one.cost > limit and (lm <= limit or trf <= limit),
            "another minimum": is_silent,
            "no minimum, with no warning": is_silent
            and by_scipy(problem, one.params, "trf").cost < 0.999 * one.cost,
        }


def main() -> dict[str, collections.Counter]:
    args, rng = options(__doc__, random_starts=10), np.random.default_rng(7)
    counts = {"the usual": collections.Counter(), "random": collections.Counter()}
    for problem in regressions():
        usual = problem.starts
        factors = np.exp(0.7 * rng.normal(size=(args.random_starts, len(usual[0]))))
        for k, comparison in enumerate(comparisons(problem, [*usual, *factors * usual[0]])):
            kind = "random" if k >= len(usual) else "the usual"
            counts[kind].update(
                {name: int(one) for name, one in ({"in all": 1} | comparison).items()}
            )
            if comparison["by SciPy alone"] or comparison["no minimum, with no warning"]:
                print(f"missed: {problem.name}, from start {k}")
    names = list(counts["the usual"])
    rows = [[kind, *(int(count[name]) for name in names)] for kind, count in counts.items()]
    print_table(["starts", *names], rows)
    return counts


if __name__ == "__main__":
    main()
