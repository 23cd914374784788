"""The wait for a first answer, each in a new process with no cache, beside diffrax's."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxfrac as jf

from .support import cases
from .support.output import options, print_table
from .support.timing import duration, in_new_process, once

X = np.linspace(1, 60, 60)
NOISE = 0.002 * np.random.default_rng(0).normal(size=len(X))
Work = Callable[[], Any]


def diffrax_kvaerno5() -> Work:
    """An SIR model of order 1, with dense output."""
    import diffrax

    def work() -> Any:
        rhs = cases.epidemic().rhs
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda x, y, _: rhs(x, y)),
            diffrax.Kvaerno5(),
            *(0.0, 60.0, None, jnp.array(FIRST)),
            saveat=diffrax.SaveAt(dense=True),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
        )
        return jax.vmap(solution.evaluate)(X)

    return work


def solve_sir() -> Work:
    return lambda: jf.solve(cases.epidemic())(X)


def solve_mild_linear() -> Work:
    return lambda: jf.solve(cases.relaxation(0.5, 0.1, 60).problem)(X)


def solve_riesz() -> Work:
    problem = jf.LinearProblem(jf.TwoSided.riesz(1.5), -1.0, jnp.cos, jf.dirichlet(0, 1), length=6)
    return lambda: jf.solve(problem)(X / 10)


def solve_skewed_nonlinear() -> Work:
    def rhs(x: Array, y: Array, slope: Array) -> Array:
        return slope + y**3 - 1

    skewed = jf.TwoSided(1.5, 0.8, 0.2)
    problem = jf.NonlinearProblem(skewed, rhs, jf.dirichlet(0, 1), lower_orders=[1])
    return lambda: jf.solve(problem)(X / 60)


def _fit_linear(rows: int, scale: float = 1.0) -> Work:
    def model(x: Any, order: Any, rate: Any) -> jf.Solution:
        return jf.solve(cases.relaxation(order, rate, 60).problem)

    y = 1 / (1 + 0.1 * scale * X**0.8) + NOISE / scale
    return lambda: jf.fit(model, X[:rows], y[:rows], {"order": 0.9, "rate": 0.05 * scale})


def fit_linear() -> Work:
    return _fit_linear(60)


def fit_stiff_linear() -> Work:
    return _fit_linear(60, 1000.0)


def refit_with_a_row_less() -> Work:
    fit_linear()()
    return _fit_linear(59)


def fit_sir() -> Work:
    def model(x: Any, order: Any) -> Any:
        return jf.solve(cases.epidemic(order))(x)[:, 1]

    y = 0.3 * np.exp(-(np.log(X / 35) ** 2) / 0.5) + NOISE
    return lambda: jf.fit(model, X, y, {"order": 0.9}, bounds={"order": (0.3, 1)})


def fit_sir_under_jit() -> Work:
    return jax.jit(fit_sir())


JOBS = (
    diffrax_kvaerno5,
    solve_mild_linear,
    solve_sir,
    solve_riesz,
    solve_skewed_nonlinear,
    fit_linear,
    refit_with_a_row_less,
    fit_stiff_linear,
    fit_sir,
    fit_sir_under_jit,
)
NUMBERS = np.array([0.8, 0.5, 0.1])  # the order, and the rates of infection and recovery
FIRST = np.array([0.99, 0.01, 0.0])


def _sir(numbers: Array, y: Array) -> Array:
    new, recovered = numbers[1] * y[0] * y[1], numbers[2] * y[1]
    return jnp.array([-new, new - recovered, recovered])


def _our_loss(numbers: Array, stiff: bool | None = None) -> Array:
    problem = jf.NonlinearProblem(
        numbers[0], lambda x, y: _sir(numbers, y), jf.initial(FIRST), length=60
    )
    return jnp.sum(jf.solve(problem, jf.Adaptive(stiff=stiff))(X[::3]) ** 2)


def _non_stiff_loss(numbers: Array) -> Array:
    return _our_loss(numbers, stiff=False)


def _diffrax_loss(numbers: Array) -> Array:
    import diffrax

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda x, y, _: _sir(numbers, y)),
        diffrax.Kvaerno5(),
        *(0.0, 60.0, None, jnp.array(FIRST)),
        saveat=diffrax.SaveAt(ts=X[::3]),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    )
    return jnp.sum(solution.ys**2)


# The hessian is compared with diffrax's gradient: a second derivative there needs another adjoint.
UNDER_JIT = {
    "value": lambda loss: loss,
    "value and gradient": jax.value_and_grad,
    "the same under vmap": lambda loss: (
        lambda p: jax.vmap(jax.value_and_grad(loss))(p * X[:4, None] ** -0.1)
    ),
    "hessian, over diffrax's gradient": lambda loss: (
        jax.value_and_grad if loss is _diffrax_loss else jax.hessian
    )(loss),
}


def first_call(job: Callable[[], Work]) -> float:
    return once(job())


def first_call_under_jit(name: str, loss: Callable[[Array], Array]) -> float:
    importlib.import_module("diffrax")  # The import is not to be timed.
    return once(lambda: jax.jit(UNDER_JIT[name](loss))(NUMBERS))


def main() -> int:
    args = options(__doc__, rounds=3, only=",".join([*(job.__name__ for job in JOBS), "under_jit"]))

    def best(*call: Any) -> float:
        return min(in_new_process(*call) for _ in range(args.rounds))

    times = {
        job.__name__: best(first_call, job) for job in JOBS if job.__name__ in args.only.split(",")
    }
    rows = [
        (name.replace("_", " "), time, next(iter(times.values()))) for name, time in times.items()
    ]
    for name in UNDER_JIT if "under_jit" in args.only else ():
        losses = _our_loss, _non_stiff_loss, _diffrax_loss
        default, non_stiff, theirs = (best(first_call_under_jit, name, one) for one in losses)
        rows += [(f"under jit: {name}", default, theirs), ("with stiff=False", non_stiff, theirs)]
    table = [(name, duration(ours), f"{ours / theirs:.2f}×") for name, ours, theirs in rows]
    print_table(["first call", "time", "over diffrax"], table)
    return len(rows)


if __name__ == "__main__":
    main()
