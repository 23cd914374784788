"""First-call time, warm time and peak memory of each job, at two sizes, each in a new process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

from .support import cases
from .support.output import options, print_table
from .support.timing import duration, in_new_process, once, peak_memory, race

Work = Callable[[], Any]


def relax(order: Any, rate: Any = 1.0, method: Any = None) -> jf.Solution:
    return jf.solve(cases.relaxation(order, rate).problem, method)


def evaluation_points(size: int) -> Work:
    x = np.linspace(0, 1, size)
    return lambda: relax(0.5)(x)


def varying_data_points(size: int) -> Work:
    problem = jf.LinearProblem(1.5, jnp.cos, jnp.sin, jf.dirichlet(1.0, 0.4))
    return lambda: jf.solve(problem)(np.linspace(0, 1, size))


def nonlinear_points(size: int) -> Work:
    logistic = jf.NonlinearProblem(0.7, lambda x, y: y * (1 - y), jf.initial(0.1))
    return lambda: jf.solve(logistic)(np.linspace(0, 1, size))


def batch(size: int) -> Work:
    def member(order: Any) -> Any:
        solution = relax(order)
        return solution(1.0), solution.status

    run = jax.jit(jax.vmap(member))
    return lambda: run(np.linspace(0.2, 2, size))


def spline_cells(size: int) -> Work:
    return lambda: relax(0.5, method=jf.CardinalSplines(5, size, solver="qr"))(1.0)


def _brusselator(order: Any, cells: int) -> tuple[Any, Any]:
    solution = jf.solve(cases.brusselator(order), jf.Graded(nodes=16, cells=cells))
    return solution(20.0)[0], solution.status


def brusselator_cells(size: int) -> Work:
    run = jax.jit(lambda order: _brusselator(order, size))
    return lambda: run(0.8)


def brusselator_gradient_cells(size: int) -> Work:
    run = jax.jit(jax.value_and_grad(lambda order: _brusselator(order, size), has_aux=True))
    return lambda: run(0.8)


def fit_observations(size: int) -> Work:
    def model(x: Any, order: Any, rate: Any) -> jf.Solution:
        return relax(order, rate)

    x, noise = np.linspace(0, 1, size), np.random.default_rng(0).normal(size=size)
    y = np.exp(-2 * x) + 0.01 * noise
    return lambda: jf.fit(model, x, y, {"order": 0.7, "rate": 1.0})


def sweep_members(size: int) -> Work:
    """A sweep that stores every solution."""
    grid = {"order": np.linspace(-0.1, 2, size // 100), "rate": np.linspace(0.1, 1, 100)}
    return lambda: jf.sweep(relax, grid, progress=False)


def batch_with_gradients(size: int) -> Work:
    run = jax.jit(jax.vmap(jax.grad(lambda order: relax(order)(1.0))))
    return lambda: run(np.linspace(0.5, 1.5, size))


def _end_and_gradient(build: Callable[[Any], Any], max_cells: int | None = None) -> Work:
    """The sum of y at the end, with its gradient in the order."""

    def end(order: Any) -> Any:
        problem = build(order)
        solution = jf.solve(problem, jf.Adaptive(max_cells=max_cells))
        return solution(problem.length).sum(), solution.ok

    run = jax.jit(jax.value_and_grad(end, has_aux=True))

    def work() -> Any:
        (_, ok), gradient = run(0.8)
        if not ok:
            raise RuntimeError("The solve is not OK, so its time means nothing.")
        return gradient

    return work


def length_with_gradient(size: int) -> Work:
    return _end_and_gradient(lambda order: cases.guglielmi_hairer(order, size), max_cells=2 * size)


def capacity_with_gradient(size: int) -> Work:
    return _end_and_gradient(cases.guglielmi_hairer, max_cells=size)


def _logistic(x: Any, y: Any, *delayed: Any) -> Any:
    return y * (1 - (delayed[0] if delayed else y)) + 0.3 * jnp.sin(x)


def lags_with_gradient(size: int) -> Work:
    def build(order: Any) -> Any:
        return jf.NonlinearProblem(order, _logistic, jf.initial(0.5), length=size, delays=[1.0])

    return _end_and_gradient(build, max_cells=300 + size)


def doses_with_gradient(size: int) -> Work:
    doses = np.stack([np.arange(size) + 0.5, np.full(size, 0.3)], axis=1)
    start = jf.initial(0.5)
    return _end_and_gradient(
        lambda a: jf.NonlinearProblem(a, _logistic, start, length=size, jumps=doses)
    )


def events_with_gradient(size: int) -> Work:
    def neuron(order: Any) -> jf.NonlinearProblem:
        spike = jf.Event(
            lambda x, v: v[0] - 1, reset=lambda x, v: v * np.array([0, 1]), max_count=size
        )
        rhs, start = lambda x, v: [1.0, v[0] - v[1]], jf.initial([0.5, 0])
        return jf.NonlinearProblem([1, order], rhs, start, length=size, events=[spike])

    return _end_and_gradient(neuron)


def operator_length_with_gradient(size: int) -> Work:
    def tempered(order: Any) -> jf.NonlinearProblem:
        return jf.NonlinearProblem(
            jf.Operator.tempered(order, 0.1), _logistic, jf.initial(0.5), length=size
        )

    return _end_and_gradient(tempered, max_cells=size)


def _signal(size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = np.append(0, np.cumsum(rng.uniform(0.01, 0.1, size - 1)))
    return x, np.sin(x) + 0.1 * rng.normal(size=size)


def breaks_with_gradient(size: int) -> Work:
    times, u = _signal(size)

    def rhs(x: Any, y: Any) -> Any:
        return jnp.interp(x, times, u) - y - y**3

    start = jf.initial(0.0)
    return _end_and_gradient(
        lambda a: jf.NonlinearProblem(a, rhs, start, length=times[-1], breaks=times)
    )


def _respond_with_gradient(x: np.ndarray, u: np.ndarray) -> Work:
    def energy(order: Any, u: Any) -> Any:
        return jnp.sum(jf.respond(lambda s: 1 / (1 + s**order), x, u).values ** 2)

    run = jax.jit(jax.value_and_grad(energy))
    return lambda: run(0.7, u)


def uneven_samples_with_gradient(size: int) -> Work:
    return _respond_with_gradient(*_signal(size))


def even_samples_with_gradient(size: int) -> Work:
    return _respond_with_gradient(0.05 * np.arange(size), _signal(size)[1])


def dense_equations(size: int) -> Work:
    problem = cases.dense_system(size).problem
    return lambda: jf.solve(problem)(1.0)


def banded_equations(size: int) -> Work:
    problem = cases.heat_from_a_step(size).problem
    return lambda: jf.solve(problem, jf.Adaptive(tol=1e-6))(1.0)


def adapt_stiff_rate(size: int) -> Work:
    return lambda: jf.adapt(cases.relaxation(0.4, size).problem)


JOBS = {
    evaluation_points: 100_000,
    varying_data_points: 100,
    nonlinear_points: 100,
    batch: 2048,
    spline_cells: 200,
    brusselator_cells: 400,
    brusselator_gradient_cells: 400,
    fit_observations: 10_000,
    sweep_members: 10_000,
    batch_with_gradients: 2048,
    length_with_gradient: 220,
    capacity_with_gradient: 512,
    lags_with_gradient: 100,
    doses_with_gradient: 100,
    events_with_gradient: 100,
    operator_length_with_gradient: 100,
    breaks_with_gradient: 500,
    uneven_samples_with_gradient: 10_000,
    even_samples_with_gradient: 100_000,
    dense_equations: 10,
    banded_equations: 1000,
    adapt_stiff_rate: 1000,
}


def measure(job: Callable[[int], Work], size: int) -> tuple[float, float, float]:
    """The first and the warm time in seconds, and the process's peak memory in GiB."""
    work = job(size)
    first, (warm,) = once(work), race(work, rounds=1)
    return first, warm, peak_memory()


def main() -> int:
    only = options(__doc__, only=",".join(job.__name__ for job in JOBS)).only.split(",")
    rows = []
    for job, size in JOBS.items():
        if job.__name__ in only:
            sizes = size, (16 if job is capacity_with_gradient else 10) * size
            small, large = (in_new_process(measure, job, n) for n in sizes)
            name = f"{job.__name__.replace('_', ' ')}: {sizes[0]:,} → {sizes[1]:,}"
            times = f"{duration(small[1])} → {duration(large[1])}"
            memory = f"{small[2]:.2f} → {large[2]:.2f}"
            rows.append([name, duration(small[0]), times, f"{large[1] / small[1]:.1f}×", memory])
    print_table(["job", "first call", "warm time", "growth", "peak GiB"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
