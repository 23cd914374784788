"""Time against error on a mild, a stiff and a long problem: jaxfrac, pycaputo and SciPy."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfrac as jf

from .support.output import options, panels, print_table, save
from .support.timing import duration, once, race


class Benchmark(NamedTuple):
    name: str
    order: float
    rhs: Callable[..., list[Any]]  # for NumPy and for JAX
    jacobian: Callable[..., list[Any]]
    start: list[float]
    length: float
    end: Any
    grading: float  # of pycaputo's mesh: the best of the values tested
    is_stiff: bool = False
    max_cells: int | None = None  # for stiff=False


def robertson(x: Any, y: Any) -> list[Any]:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def robertson_jacobian(x: Any, y: Any) -> list[Any]:
    slow, fast = np.array([0.04, -1e4 * y[2], -1e4 * y[1]]), np.array([0, 6e7 * y[1], 0])
    return [-slow, slow - fast, fast]


def benchmarks(order: float) -> Iterator[Benchmark]:
    end = float(jf.mittag_leffler(-1.0, order))
    name = f"mild: relaxation, γ = {order}"
    yield Benchmark(name, order, lambda x, y: [-y[0]], lambda x, y: [[-1.0]], [1], 1, [end], 1.5)
    end = [0.1841849596381, 9.000939030388e-7, 0.815814140268]
    name = "stiff: Robertson, γ = 0.8"
    yield Benchmark(name, 0.8, robertson, robertson_jacobian, [1, 0, 0], 1e5, end, 4, is_stiff=True)
    yield Benchmark(
        "long: van der Pol, γ = 0.9",
        0.9,
        lambda x, y: [y[1], 4 * (1 - y[0] ** 2) * y[1] - y[0]],
        lambda x, y: [[0, 1], [-8 * y[0] * y[1] - 1, 4 * (1 - y[0] ** 2)]],
        [2, 0],
        30,
        [0.611573490323, -1.447648097343],
        1,
        max_cells=4200,
    )


Solver = tuple[Callable[[Any], Any], list[Any]]
"""From a setting to y at the end, and the settings from loose to tight."""


def ours(b: Benchmark, tolerances: list[float], **options: Any) -> Solver:
    """`Adaptive` under `jit`. Each tol is a plain number, which may choose the nodes."""

    @functools.partial(jax.jit, static_argnums=1)
    def solve(order: float, tol: float) -> Any:
        problem = jf.NonlinearProblem(order, b.rhs, jf.initial(b.start, 0), length=b.length)
        return jf.solve(problem, jf.Adaptive(tol, **options))(b.length)

    for tol in tolerances:
        solve(b.order, tol)
    return functools.partial(solve, b.order), tolerances


def others(b: Benchmark) -> dict[str, Solver]:
    from .support import peers

    rhs, jacobian = (lambda x, y, f=f: np.array(f(x, y)) for f in (b.rhs, b.jacobian))
    start = (b.start, np.zeros(len(b.start)))[: int(np.ceil(b.order))]

    def fixed(steps: int) -> Any:
        if b.is_stiff:
            return peers.trapezoidal(b.order, rhs, jacobian, start, b.length, steps, b.grading)[1][
                -1
            ]
        return peers.pece(b.order, rhs, start, b.length, steps, b.grading, corrections=2)[1][-1]

    def adaptive(chi: float) -> Any:
        implicit = jacobian if b.is_stiff else None
        return peers.adaptive(b.order, rhs, implicit, start, b.length, chi)[1][-1]

    radau = functools.partial(peers.radau, b.order, rhs, jacobian, start, b.length)
    return {
        "pycaputo, fixed steps": (fixed, [500 * 2**k for k in range(6)]),
        "pycaputo, adaptive steps": (adaptive, [0.1 / 3**k for k in range(7)]),
        "SciPy's Radau": (radau, [1e-3, 1e-5, 1e-7, 1e-9, 1e-11] if b.order < 1 else []),
    }


def measure(b: Benchmark, solver: Solver, patience: float) -> Iterator[tuple[float, float]]:
    """The error at the end and the time, for each setting until one takes `patience` seconds."""
    solve, settings = solver
    for setting in settings:
        ends: list[Any] = []
        try:
            time = once(lambda setting=setting, ends=ends: ends.append(np.asarray(solve(setting))))
        except AssertionError:  # how pycaputo says that an implicit step found no root
            print(f"{b.name}: pycaputo gave up at the setting {setting:.3g}.")
            continue
        time = time if time > 0.3 else race(functools.partial(solve, setting), rounds=2)[0]
        yield max(np.abs(ends[0] - b.end).max() / np.abs(b.end).max(), 1e-15), time
        if time > patience:
            return


def main() -> float:
    args, rows, errors = options(__doc__, order=0.7, patience=3.0), [], []
    figure, axes = panels(1, 3, sharey=True)
    for ax, b in zip(axes, benchmarks(args.order), strict=True):
        has_peers = all(map(importlib.util.find_spec, ["pycaputo", "QuantLib"]))
        tolerances = [1e-3, 1e-6, 1e-8, 1e-10][: None if args.patience else 1]
        solvers = {"jaxfrac": ours(b, tolerances)} | (others(b) if has_peers else {})
        if not b.is_stiff:
            solvers["jaxfrac, stiff=False"] = ours(
                b, tolerances, stiff=False, max_cells=b.max_cells
            )
        for name, solver in solvers.items():
            if points := list(measure(b, solver, args.patience)):
                ax.loglog(*np.transpose(points), "o-", label=name)
                error, time = min(points)
                rows.append([b.name, name, f"{error:.0e}", duration(time)])
                errors += [error] * name.startswith("jaxfrac")
        ax.set(xlabel="error at the end", title=b.name)
        ax.invert_xaxis()
        ax.grid(alpha=0.3)
    print_table(["problem", "solver", "least error", "its time"], rows)
    axes[0].set_ylabel("seconds, once compiled")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, args.out, "work_precision")
    return max(errors)


if __name__ == "__main__":
    main()
