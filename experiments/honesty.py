"""Compare values, slopes and the error estimate with the truth, on random problems."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support import manufactured
from .support.cases import Case
from .support.manufactured import Draw, draw
from .support.output import options, panels, print_table, save

TOL, LOOSE_TOL = 1e-6, 1e-4
POINTS = np.concatenate([[0], np.geomspace(1e-60, 1e-3, 300), np.linspace(1e-3, 1, 700)])
RESPONSE_TIMES = np.linspace(0, 1, 50) ** 3

Kind = Callable[[Draw], Case]


class Record(NamedTuple):
    """Of one study. The errors are those of the problems that are OK."""

    share_ok: float
    worst_error: float
    worst_slope_error: float


def _solved(method: Any, kind: Kind, p: Draw) -> tuple[Any, Array, Array]:
    problem, exact = kind(p)
    solution, points = jf.solve(problem, method), jnp.asarray(POINTS)
    return solution, solution(points), exact(points)


def _responded(p: Draw) -> tuple[Any, Array, Array]:
    x = RESPONSE_TIMES
    response = jf.respond(lambda s: p.rate / (s**p.order + p.rate), x, np.ones_like(x))
    return response, response.values, 1 - p.decay(x)


def _worst(errors: Array) -> Array:
    """XLA's maximum may pass over a NaN."""
    return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)))


def trial(solved: Callable[[Draw], tuple[Any, Array, Array]], **numbers: Array) -> dict[str, Any]:
    """The true errors, the estimate and the status of one problem.

    The slopes are in the order and in the logarithm of the rate. Their scale is the larger of
    themselves and y, since they may be 0. A component that is 0 has the scale of the largest.
    """

    def moved(change: Array) -> tuple[Any, Any]:
        p = Draw(**numbers)
        p = p._replace(order=p.order + change[0], rate=p.rate * jnp.exp(change[1]))
        result, *both = solved(p)
        return both, (both, result.error_estimate, result.status)

    (slopes, true_slopes), ((values, exact), estimate, status) = jax.jacfwd(moved, has_aux=True)(
        jnp.zeros(2)
    )
    sizes = jnp.abs(exact).max(axis=0)
    sizes = jnp.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max())
    scales = jnp.maximum(sizes[..., None], jnp.abs(true_slopes).max(axis=0))
    return {
        "error": _worst((values - exact) / sizes),
        "slope_error": _worst((slopes - true_slopes) / scales),
        "estimate": estimate,
        "status": status,
    }


def _sweep(solved: Any, count: int) -> dict[str, np.ndarray]:
    return jf.sweep(
        functools.partial(trial, solved), draw(count), grid=False, progress=False
    ).values


def run(method: Any, count: int, kind: Kind = manufactured.linear) -> dict[str, np.ndarray]:
    """`trial` on `count` problems."""
    return _sweep(functools.partial(_solved, method, kind), count)


def _in_float32(kind: Kind, count: int) -> dict[str, np.ndarray]:
    with jax.enable_x64(False):
        return run(None, count, kind)


def _with_many_breaks(p: Draw) -> Case:
    breaks = np.linspace(0, 1, 300)[1:-1]
    return Case(jf.LinearProblem(p.order, p.rate, p.g, p.at_start(), breaks=breaks), p.y)


STUDIES: dict[str, Callable[[int], dict[str, np.ndarray]]] = {
    **{kind.__name__: functools.partial(run, None, kind=kind) for kind in manufactured.KINDS},
    "respond": functools.partial(_sweep, _responded),
    "loose": functools.partial(run, jf.Adaptive(LOOSE_TOL)),
    "loose_nonlinear": functools.partial(run, jf.Adaptive(LOOSE_TOL), kind=manufactured.nonlinear),
    "loose_with_breaks": functools.partial(run, jf.Adaptive(LOOSE_TOL), kind=_with_many_breaks),
    "graded": functools.partial(run, jf.Graded()),
    "float32_linear": functools.partial(_in_float32, manufactured.linear),
    "float32_symmetric": functools.partial(_in_float32, manufactured.symmetric),
}


def main() -> dict[str, Record]:
    args = options(__doc__, count=1500, only=",".join(STUDIES))
    (figure, axes), rows, records = panels(1, 3, sharey=True), [], {}
    for name in args.only.split(","):
        result = STUDIES[name](args.count)
        ok, rung = (result["status"] == status for status in (jf.Status.OK, jf.Status.INACCURATE))
        error, slope_error = result["error"], result["slope_error"]
        records[name] = Record(ok.mean(), *(one[ok].max(initial=0) for one in (error, slope_error)))
        wrong = 10 * (1e-3 if "float32" in name else LOOSE_TOL if "loose" in name else TOL)
        counts = [ok, ok & ~(error <= wrong), ok & ~(slope_error <= wrong), rung, ~ok & ~rung]
        worst = [f"{one:.1e}" for one in records[name][1:]]
        rows.append([name, *(f"{flags.sum():,}" for flags in counts), *worst])
        ax = axes[2 if "float32" in name else int(name == "graded")]
        ax.loglog(error.clip(1e-17), result["estimate"].clip(1e-17), ".", ms=1)
    for ax, title in zip(
        axes, ("by default", "on the mesh of Graded()", "in float32"), strict=True
    ):
        ax.plot([1e-16, 1e2], [1e-16, 1e2], "k", lw=0.8)
        ax.set(title=title, xlabel="true error", xlim=(1e-17, 1e3), ylim=(1e-17, 1e3))
    axes[0].set_ylabel("estimate")
    header = ["kind", "OK", "of those, wrong", "with a wrong slope", "INACCURATE", "failed"]
    print_table([*header, "worst OK error", "in a slope"], rows)
    save(figure, args.out, "honesty")
    return records


if __name__ == "__main__":
    main()
