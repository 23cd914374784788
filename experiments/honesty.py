"""Compare values, derivatives and the error estimate with the truth, on random problems."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support import edge_cases, manufactured, non_stiff, two_sided
from .support.cases import Case
from .support.edge_cases import EdgeDraw, Outcome
from .support.manufactured import Draw, draw
from .support.output import options, panels, print_table, save

TOL, LOOSE_TOL = 1e-6, 1e-4
POINTS = np.concatenate([[0], np.geomspace(1e-60, 1e-3, 300), np.linspace(1e-3, 1, 700)])
RESPONSE_TIMES = np.linspace(0, 1, 50) ** 3

Kind = Callable[[Draw], Case]


class Record(NamedTuple):
    """The summary of one study. The worst errors are over the problems that are OK."""

    share_ok: float  # of the well-posed problems
    worst_error: float
    worst_derivative_error: float


def _solved(method: Any, kind: Kind, p: Draw) -> Outcome:
    problem, exact = kind(p)
    solution, points = jf.solve(problem, method), jnp.asarray(POINTS)
    return Outcome(solution, solution(points), exact(points))


def _responded(p: Draw) -> Outcome:
    x = RESPONSE_TIMES
    response = jf.respond(lambda s: p.rate / (s**p.order + p.rate), x, np.ones_like(x))
    return Outcome(response, response.values, 1 - p.decay(x))


def _worst(errors: Array) -> Array:
    """The largest |error|, with NaN as infinity, since XLA's maximum may pass over a NaN."""
    return jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, jnp.abs(errors)))


def trial(solved: Callable[[Any], Outcome], p: Draw | EdgeDraw) -> dict[str, Any]:
    """The true errors, the estimate and the status of one problem.

    The derivatives are along the two directions of `p.moved`. A derivative may be 0, so its error
    is relative to the larger of its own size and y's. A component of y that is 0 is measured
    against the largest component, and so is each point of a field.
    """

    def moved(change: Array) -> tuple[tuple[Array, Array], Outcome]:
        outcome = solved(p.moved(change))
        return (outcome.values, outcome.exact), outcome

    (derivatives, true_derivatives), outcome = jax.jacfwd(moved, has_aux=True)(jnp.zeros(2))
    result, values, exact, is_well_posed = outcome
    sizes = jnp.abs(exact).max(axis=0 if exact.ndim < 3 else None)
    sizes = jnp.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max())
    scales = jnp.maximum(sizes[..., None], jnp.abs(true_derivatives).max(axis=0))
    return {
        "error": _worst((values - exact) / sizes),
        "derivative_error": _worst((derivatives - true_derivatives) / scales),
        "estimate": result.error_estimate,
        "status": result.status,
        "is_well_posed": is_well_posed,
    }


def _sweep(solved: Any, count: int, at_edges: bool = False) -> dict[str, np.ndarray]:
    kind, draws = (EdgeDraw, edge_cases.draw(count)) if at_edges else (Draw, draw(count))

    def one(index: Array) -> dict[str, Any]:
        return trial(solved, kind(**{name: jnp.asarray(draws[name])[index] for name in draws}))

    return jf.sweep(one, {"index": np.arange(count)}, progress=False).values


def run(method: Any, count: int, kind: Kind = manufactured.linear) -> dict[str, np.ndarray]:
    """`trial` on `count` problems."""
    return _sweep(functools.partial(_solved, method, kind), count)


def _in_float32(kind: Kind, count: int, method: Any = None) -> dict[str, np.ndarray]:
    with jax.enable_x64(False):
        return run(method, count, kind)


def _with_many_breaks(p: Draw) -> Case:
    breaks = np.linspace(0, 1, 300)[1:-1]
    return Case(jf.LinearProblem(p.order, p.rate, p.g, p.at_start(), breaks=breaks), p.y)


STUDIES: dict[str, Callable[[int], dict[str, np.ndarray]]] = {
    **{kind.__name__: functools.partial(run, None, kind=kind) for kind in manufactured.KINDS},
    **{kind.__name__: functools.partial(_sweep, kind, at_edges=True) for kind in edge_cases.KINDS},
    **{kind.__name__: functools.partial(run, None, kind=kind) for kind in two_sided.KINDS},
    "respond": functools.partial(_sweep, _responded),
    "loose": functools.partial(run, jf.Adaptive(LOOSE_TOL)),
    "loose_nonlinear": functools.partial(run, jf.Adaptive(LOOSE_TOL), kind=manufactured.nonlinear),
    "loose_field": functools.partial(run, jf.Adaptive(LOOSE_TOL), kind=manufactured.field),
    "loose_with_breaks": functools.partial(run, jf.Adaptive(LOOSE_TOL), kind=_with_many_breaks),
    **{
        f"{prefix}_{kind.__name__}": functools.partial(
            run, jf.Adaptive(tol, stiff=False), kind=kind
        )
        for prefix, tol in [("non_stiff", None), ("loose_non_stiff", LOOSE_TOL)]
        for kind in non_stiff.KINDS
    },
    "float32_non_stiff_mild": functools.partial(
        _in_float32, non_stiff.mild, method=jf.Adaptive(stiff=False)
    ),
    "graded": functools.partial(run, jf.Graded()),
    "float32_linear": functools.partial(_in_float32, manufactured.linear),
    "float32_symmetric": functools.partial(_in_float32, manufactured.symmetric),
    "float32_skewed": functools.partial(_in_float32, two_sided.skewed),
}


def main() -> dict[str, Record]:
    args = options(__doc__, count=1500, only=",".join(STUDIES))
    (figure, axes), rows, records = panels(1, 3, sharey=True), [], {}
    for name in args.only.split(","):
        result = STUDIES[name](args.count)
        ok, inaccurate = (
            result["status"] == status for status in (jf.Status.OK, jf.Status.INACCURATE)
        )
        error, derivative_error = result["error"], result["derivative_error"]
        is_well_posed = result["is_well_posed"]
        worst_errors = (one[ok].max(initial=0) for one in (error, derivative_error))
        records[name] = Record(ok[is_well_posed].mean(), *worst_errors)
        wrong = 10 * (1e-3 if "float32" in name else LOOSE_TOL if "loose" in name else TOL)
        counts = [
            ok,
            ok & ~(error <= wrong),
            ok & ~(derivative_error <= wrong),
            inaccurate,
            ~ok & ~inaccurate,
        ]
        worst = [f"{one:.1e}" for one in records[name][1:]]
        share = f"{records[name].share_ok:.1%}"
        rows.append([name, *(f"{flags.sum():,}" for flags in counts), share, *worst])
        ax = axes[2 if "float32" in name else int(name == "graded")]
        ax.loglog(error.clip(1e-17), result["estimate"].clip(1e-17), ".", ms=1)
    for ax, title in zip(
        axes, ("by default", "on the mesh of Graded()", "in float32"), strict=True
    ):
        ax.plot([1e-16, 1e2], [1e-16, 1e2], "k", lw=0.8)
        ax.set(title=title, xlabel="true error", xlim=(1e-17, 1e3), ylim=(1e-17, 1e3))
    axes[0].set_ylabel("estimate")
    header = ["kind", "OK", "of those, wrong", "with a wrong derivative", "INACCURATE", "failed"]
    print_table([*header, "OK, of the well posed", "worst OK error", "in a derivative"], rows)
    save(figure, args.out, "honesty")
    return records


if __name__ == "__main__":
    main()
