"""Time fields: in evaluations of rhs, beside the L1 scheme, with a gradient, and as they grow."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfrac as jf

from .support.output import options, print_table
from .support.timing import duration, in_new_process, once, peak_memory, race

ORDER, DIFFUSIVITY, LENGTH = 0.7, 0.0025, 10.0
LOOSE = jf.Adaptive(1e-4)

Rows = Iterator[list[str]]


def allen_cahn(
    shape: tuple[int, ...], order: float = ORDER, diffusivity: float = DIFFUSIVITY
) -> jf.NonlinearProblem:
    grid = jf.Grid(shape, 2 * np.pi, boundary="periodic")
    x, y, *z = grid.points
    start = 0.3 * jnp.sin(2 * x) * jnp.sin(3 * y) + 0.2 * jnp.cos(x + 2 * y + sum(z)) + 0.05
    return jf.NonlinearProblem(
        order,
        lambda _, u: diffusivity * grid.laplacian(u) + u - u**3,
        jf.initial(start),
        length=LENGTH,
        preconditioner=grid.preconditioner(diffusivity),
    )


def subdiffusion(shape: tuple[int, ...]) -> jf.NonlinearProblem:
    """From u = 1 between walls at 0, so that every mode is there, the stiffest too."""
    grid = jf.Grid(shape)
    return jf.NonlinearProblem(
        0.5,
        lambda _, u: grid.laplacian(u),
        jf.initial(np.ones(shape)),
        preconditioner=grid.preconditioner(1.0),
    )


def five_point(side: int) -> jf.NonlinearProblem:
    grid = jf.Grid((side, side))
    start = jf.initial(np.ones(grid.shape))
    return jf.NonlinearProblem(0.5, lambda _, u: grid.diffusion(u, 1.0), start, bandwidth=side)


def dense(size: int) -> jf.NonlinearProblem:
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = basis * np.geomspace(1, 1e4, size) @ basis.T
    return jf.NonlinearProblem(0.6, lambda _, y: -matrix @ y, jf.initial(rng.normal(size=size)))


def end_of(problem: jf.NonlinearProblem, method: jf.Adaptive | None = LOOSE) -> Callable[[], Array]:
    """A plain solve, which raises or warns unless it is OK."""
    return lambda: jf.solve(problem, method)(problem.length)


def hundred_evaluations(problem: jf.NonlinearProblem) -> Callable[[], Array]:
    """rhs in a compiled loop, so that the cost of a call from Python does not count."""

    @jax.jit
    def run(u: Array) -> Array:
        return lax.fori_loop(0, 100, lambda _, u: u + 1e-12 * problem.rhs(0.0, u), u)

    start = jnp.asarray(problem.conditions[0].value)
    return lambda: run(start)


def l1_scheme(start: Array, steps: int) -> Array:
    """Allen–Cahn's u at the end, by the L1 scheme on the mesh that is graded for its order, 2 - γ.

    Diffusion is implicit, and the reaction is extrapolated from the last two steps. The history is
    a sum of exponentials, good to 1e-6 (Jiang, Zhang, Zhang and Zhang, Commun. Comput. Phys. 21).
    """
    widths = np.diff(LENGTH * np.linspace(0, 1, steps + 1) ** ((2 - ORDER) / ORDER))
    s = np.arange(-3.25, math.log(15 * LENGTH / widths[0]), 0.65)
    rates = np.exp(s - np.exp(-s)) / LENGTH
    weights = 0.65 * np.sin(np.pi * ORDER) / np.pi * rates**ORDER * (1 + np.exp(-s))
    k = np.fft.fftfreq(len(start), 1 / len(start)) ** 2
    stiffness = DIFFUSIVITY * np.add.outer(k, k[: len(start) // 2 + 1])

    def step(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (u, change, modes), (width, growth) = state, inputs
        local, decay = width**-ORDER / math.gamma(2 - ORDER), jnp.exp(-rates * width)
        ahead, history = u + growth * change, jnp.tensordot(weights * decay, modes, 1)
        known = jnp.fft.rfft2(local * u - history + ahead - ahead**3)
        change = jnp.fft.irfft2(known / (local + stiffness)) - u
        taken_in = -jnp.expm1(-rates * width) / (rates * width)
        modes = decay[:, None, None] * modes + taken_in[:, None, None] * change
        return (u + change, change, modes), None

    first = start, 0 * start, jnp.zeros((len(rates), *start.shape))
    return lax.scan(step, first, (widths, widths / np.roll(widths, 1)))[0][0]


def evaluations(side: int) -> Rows:
    problem = allen_cahn((side, side))
    first = once(end_of(problem))
    rhs, u = jax.jit(problem.rhs), jnp.asarray(problem.conditions[0].value)
    solve, called, looped = race(
        end_of(problem),
        lambda: [rhs(0.0, u).block_until_ready() for _ in range(100)],
        hundred_evaluations(problem),
    )
    label = f"Allen–Cahn, {side}², at 1e-4 (first call {duration(first)})"
    counts = f"{100 * solve / called:,.0f} calls of `rhs`, or {100 * solve / looped:,.0f} in a loop"
    yield [label, duration(solve), counts]


def l1(side: int, error: float = 1e-5) -> Rows:
    """Each takes the least work that leaves this error at the end, to within a factor of √2."""
    problem, steps = allen_cahn((side, side)), 1000
    exact, start = end_of(problem, jf.Adaptive(1e-8))(), jnp.asarray(problem.conditions[0].value)
    ours = next(
        work
        for work in (end_of(problem, jf.Adaptive(10.0**-digits)) for digits in range(4, 8))
        if jnp.abs(work() - exact).max() <= error
    )
    scheme = jax.jit(l1_scheme, static_argnums=1)
    while jnp.abs(scheme(start, steps) - exact).max() > error:
        steps = round(steps * 2**0.5)
    solve, peer = race(ours, lambda: scheme(start, steps), rounds=1)
    label = f"the same to an error of {error:g}, beside {steps:,} steps of L1"
    yield [label, duration(solve), f"{peer / solve:.1f}× its speed"]


def gradient(side: int) -> Rows:
    def mean_square(numbers: Array) -> Array:
        solution = jf.solve(allen_cahn((side, side), *numbers), LOOSE)
        return jnp.where(solution.ok, jnp.mean(solution(LENGTH) ** 2), jnp.nan)

    point = jnp.array([ORDER, DIFFUSIVITY])
    value, both = jax.jit(mean_square), jax.jit(jax.value_and_grad(mean_square))
    alone, with_gradient = race(lambda: value(point), lambda: both(point), rounds=3)
    assert np.isfinite(both(point)[0])
    label = "its value and gradient in the order and the diffusivity"
    yield [label, duration(with_gradient), f"{with_gradient / alone:.2f}× the value"]


def scaling(side: int) -> Rows:
    small, large = race(*(end_of(allen_cahn((n, n))) for n in (side, 2 * side)), rounds=3)
    yield [f"Allen–Cahn, {2 * side}²", duration(large), f"{large / small:.2f}× {side}²"]


def _first_call(build: Callable[..., jf.NonlinearProblem], shape: tuple) -> tuple[float, float]:
    return once(end_of(build(shape))), peak_memory()


def memory(side: int) -> Rows:
    for name, build in (("Allen–Cahn", allen_cahn), ("subdiffusion from a step", subdiffusion)):
        for shape in ((4 * side,) * 2, (side // 2,) * 3):
            seconds, peak = in_new_process(_first_call, build, shape)
            label = f"{name}, {' × '.join(map(str, shape))}, at 1e-4, first call"
            yield [label, duration(seconds), f"{peak:.2f} GiB"]


def stored_matrices(side: int) -> Rows:
    cases = {
        f"five-point Laplacian, {side // 4}², with `bandwidth`": five_point(side // 4),
        f"dense linear system of {side * 25 // 8}": dense(side * 25 // 8),
    }
    for name, problem in cases.items():
        solve, rhs = race(end_of(problem, None), hundred_evaluations(problem), rounds=1)
        yield [f"{name}, at 1e-10", duration(solve), f"{100 * solve / rhs:,.0f} evaluations"]


STUDIES = evaluations, l1, gradient, scaling, memory, stored_matrices


def main() -> int:
    args = options(__doc__, side=128, only=",".join(study.__name__ for study in STUDIES))
    chosen = [study for study in STUDIES if study.__name__ in args.only.split(",")]
    rows = [row for study in chosen for row in study(args.side)]
    print_table(["work", "time", "measure"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
