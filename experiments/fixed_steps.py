"""`FixedSteps` beside pycaputo, plain scans of order 1, a hybrid scheme in NumPy, and diffrax."""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.signal import fftconvolve
from scipy.special import gamma

import jaxfrac as jf

from .support.output import options, print_table
from .support.timing import duration, in_new_process, once, race

Row = tuple[str, str, str, str, str]


def row(work: str, peer: str, ours: float, theirs: float) -> Row:
    ratio = f"1/{theirs / ours:,.0f}" if theirs > 20 * ours else f"{ours / theirs:.2f}"
    return work, duration(ours), peer, duration(theirs), ratio


def forced(xp: Any, x: Any, y: Any) -> Any:
    return xp.cos(3 * x) - y - y**3


def solve_forced(steps: int, rule: str, order: Any) -> Array:
    problem = jf.NonlinearProblem(order, functools.partial(forced, jnp), jf.initial(1.0))
    return jf.solve(problem, jf.FixedSteps(steps, rule=rule))(1.0)


def rules() -> Iterator[Row]:
    from .support import peers

    for rule in ("euler", "pece", "trapezoid"):
        ours, paths = jax.jit(functools.partial(solve_forced, 10_000, rule)), []
        rhs, jacobian = functools.partial(forced, np), lambda x, y: -1 - 3 * y**2
        run = functools.partial(peers.on_equal_steps, rule, 0.8, rhs, jacobian, (1.0,), 10_000)
        theirs = once(lambda run=run, paths=paths: paths.append(run()))
        work = f"{rule}, 10,000 steps; {abs(ours(0.8) - paths[0][1][-1]):.0e} apart"
        yield row(work, "pycaputo", *race(functools.partial(ours, 0.8)), theirs)


def network() -> Iterator[Row]:
    rng = np.random.default_rng(0)

    def fractional(weights: Array, order: Array, y: Array) -> Array:
        problem = jf.NonlinearProblem(order, lambda x, y: jnp.tanh(y @ weights) - y, jf.initial(y))
        return jnp.mean(jf.solve(problem, jf.FixedSteps(40, rule="euler", keep=1))(1.0) ** 2)

    def ordinary(weights: Array, order: Array, y: Array) -> Array:
        end, _ = lax.scan(lambda y, _: (y + (jnp.tanh(y @ weights) - y) / 40, None), y, length=40)
        return jnp.mean(end**2)

    with jax.enable_x64(False):
        inputs = jax.device_put((rng.normal(size=(64, 64)) / 8, 0.7, rng.normal(size=(4096, 64))))
        gradient = functools.partial(jax.value_and_grad, argnums=(0, 1))
        for name, transform in (("value", lambda fn: fn), ("value and gradient", gradient)):
            both = [
                jax.jit(transform(fn)).lower(*inputs).compile() for fn in (fractional, ordinary)
            ]
            held = [one.memory_analysis().temp_size_in_bytes // inputs[2].nbytes for one in both]
            times = race(*(functools.partial(one, *inputs) for one in both))
            work = f"262,144 float32 states, 40 steps: {name}, holding {held[0]} states"
            yield row(work, f"Euler's method, holding {held[1]}", *times)


def length() -> Iterator[Row]:
    solves = (functools.partial(solve_forced, steps, "pece") for steps in (1_000_000, 100_000))
    works = [functools.partial(jax.jit(jax.value_and_grad(solve)), 0.8) for solve in solves]
    yield row("a million steps, value and gradient", "100,000 steps", *race(*works, rounds=2))


def hybrid_in_numpy(order: float, count: int, steps: int) -> np.ndarray:
    """I^order dW at every step. With no feedback, one FFT does each path."""
    draws, step = np.random.default_rng(0).normal(size=(2, count, steps)), 1 / steps
    weights = np.diff(np.arange(steps + 1) ** order)
    far = fftconvolve(draws[0], weights[None], axes=1)[:, :steps]
    return (
        step ** (order - 0.5)
        / gamma(order + 1)
        * (far + (1 - order) / np.sqrt(2 * order - 1) * draws[1])
    )


def paths() -> Iterator[Row]:
    def fractional(key: Array) -> Array:
        problem = jf.NonlinearProblem(
            0.75, lambda x, y: -y, jf.initial(1.0), noise=jf.Noise(1.0, key)
        )
        return jf.solve(problem, jf.FixedSteps(320, rule="euler", keep=1))(1.0)

    def ordinary(key: Array) -> Array:
        def step(y: Array, n: Array) -> tuple[Array, None]:
            draws = jax.random.normal(jax.random.fold_in(key, n), (2,))
            return y - y / 320 + draws.sum() / np.sqrt(640), None

        return lax.scan(step, jnp.ones(()), jnp.arange(320))[0]

    keys = jax.random.split(jax.random.key(0), 20_000)
    works = [functools.partial(jax.jit(jax.vmap(fn)), keys) for fn in (fractional, ordinary)]
    ours, scan, hybrid = race(*works, lambda: hybrid_in_numpy(0.75, len(keys), 320), rounds=2)
    yield row("20,000 paths of 320 steps", "Euler–Maruyama, with the same draws", ours, scan)
    yield row("the same", "a hybrid scheme in NumPy, with no drift", ours, hybrid)


def by_diffrax(rate: Array) -> Array:
    import diffrax

    term = diffrax.ODETerm(lambda x, y, _: rate * forced(jnp, x, y))
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.01, 1.0).ys[0]


def first_call(fn: Callable[[Array], Array], is_gradient: bool) -> float:
    importlib.import_module("diffrax")  # The import is not to be timed.
    return once(lambda: jax.jit(jax.value_and_grad(fn) if is_gradient else fn)(0.8))


def first_calls() -> Iterator[Row]:
    for name in ("value", "gradient"):
        both = functools.partial(solve_forced, 100, "euler"), by_diffrax
        times = [
            min(in_new_process(first_call, fn, name == "gradient") for _ in range(2)) for fn in both
        ]
        yield row(f"the first {name}, under jit", "diffrax's Euler", *times)


GROUPS = (rules, network, length, paths, first_calls)


def main() -> int:
    only = options(__doc__, only=",".join(group.__name__ for group in GROUPS)).only.split(",")
    rows = [one for group in GROUPS if group.__name__ in only for one in group()]
    print_table(["work", "time", "against", "its time", "ratio"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
