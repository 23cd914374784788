"""Time the non-stiff march beside the general method, and beside diffrax's Tsit5 at order 1."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support import cases
from .support.output import options, print_table
from .support.timing import duration, in_new_process, once, race
from .work_precision import robertson

X = np.linspace(3, 60, 20)
MEMBERS = 256
Work = Callable[[], Any]
Row = tuple[str, float, str, float]


def epidemic(method: jf.Adaptive) -> Callable[[Array], Array]:
    def loss(order: Array) -> Array:
        solution = jf.solve(cases.epidemic(order), method)
        total = jnp.sum(solution(X) ** 2)
        return jnp.where(solution.ok, total, jnp.nan)

    return loss


def tsit5(infection: Array) -> Array:
    import diffrax

    problem = cases.epidemic(infection=infection)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda x, y, _: problem.rhs(x, y)),
        diffrax.Tsit5(),
        *(0.0, 60.0, None, jnp.array([0.99, 0.01, 0.0])),
        saveat=diffrax.SaveAt(ts=X),
        stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-10),
    )
    return jnp.sum(solution.ys**2)


def compiled(fn: Callable[[Array], Any], inputs: Any) -> Work:
    """`fn` under `jit`, as a batch if there are several inputs. No result may be NaN."""
    run = jax.jit(jax.vmap(fn) if np.ndim(inputs) else fn)
    assert np.isfinite(jax.tree.leaves(run(inputs))).all()
    return lambda: run(inputs)


def batches() -> Iterator[Row]:
    orders, default = np.linspace(0.5, 1, MEMBERS), epidemic(jf.Adaptive())
    works = {
        "by default": compiled(default, orders),
        "`Adaptive(1e-5)`": compiled(epidemic(jf.Adaptive(1e-5)), orders),
        "its value and gradient": compiled(jax.value_and_grad(default), orders),
        "`stiff=True`": compiled(epidemic(jf.Adaptive(stiff=True)), orders),
        "Tsit5": compiled(tsit5, np.linspace(0.45, 0.55, MEMBERS)),
    }
    time = dict(zip(works, np.divide(race(*works.values()), MEMBERS), strict=True))
    for ours, theirs in [
        ("by default", "Tsit5"),
        ("`Adaptive(1e-5)`", "Tsit5"),
        ("by default", "`stiff=True`"),
        ("its value and gradient", "by default"),
    ]:
        yield f"{MEMBERS} epidemics, {ours}", time[ours], theirs, time[theirs]


def one_solve() -> Iterator[Row]:
    works = [compiled(epidemic(jf.Adaptive(stiff=stiff)), 0.8) for stiff in (False, True)]
    ours, theirs = race(*works)
    yield "one epidemic under `jit`, `stiff=False`", ours, "`stiff=True`", theirs


def _reactions(order: Any, stiff: bool | None) -> Array:
    problem = jf.NonlinearProblem(order, robertson, jf.initial([1, 0, 0]), length=1e5)
    return jf.solve(problem, jf.Adaptive(stiff=stiff))(1e5)


def _stiff_work(is_batch: bool, stiff: bool | None) -> Work:
    if not is_batch:
        return lambda: _reactions(0.8, stiff)
    run = jax.jit(jax.vmap(lambda order: _reactions(order, stiff)))
    return lambda: run(np.linspace(0.5, 1, 32))


def _first_stiff_call(is_batch: bool, stiff: bool | None) -> float:
    return once(_stiff_work(is_batch, stiff))


def stiff() -> Iterator[Row]:
    """What the attempt costs where it fails."""
    for is_batch, name in enumerate(["Robertson, a plain call", "Robertson, a batch of 32"]):
        ours, theirs = race(_stiff_work(is_batch, None), _stiff_work(is_batch, True))
        yield f"{name}, by default", ours, "`stiff=True`", theirs
        rounds = [
            [in_new_process(_first_stiff_call, is_batch, one) for one in (None, True)]
            for _ in range(2)
        ]
        ours, theirs = np.min(rounds, axis=0)
        yield "the same, first call", ours, "`stiff=True`", theirs


GROUPS = batches, one_solve, stiff


def main() -> int:
    only = options(__doc__, only=",".join(group.__name__ for group in GROUPS)).only.split(",")
    rows = [
        (work, duration(ours), peer, duration(theirs), f"{ours / theirs:.3g}")
        for group in GROUPS
        if group.__name__ in only
        for work, ours, peer, theirs in group()
    ]
    print_table(["work", "time", "against", "its time", "ratio"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
