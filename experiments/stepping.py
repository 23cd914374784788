"""`Stepper` and `Filter` beside `FixedSteps`, diffrax, `respond` and Oustaloup's approximation."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import rgamma

import jaxfrac as jf

from .fixed_steps import by_diffrax, first_call, forced, row, solve_forced
from .support.output import options, print_table
from .support.timing import in_new_process, once, race

Row = tuple[str, str, str, str, str]
STEP, MILLION = 0.01, 10**6


def scan_forced(steps: int, rule: str, order: Array) -> Array:
    """y after every step, as `FixedSteps` stores it."""
    stepper = jf.Stepper(order, functools.partial(forced, jnp), 1 / steps, rule=rule)

    def step(state: Any, _: None) -> tuple[Any, Array]:
        return stepper.advance(state), state.y

    return lax.scan(step, stepper.init(1.0), length=steps)[1]


def last_forced(steps: int, rule: str, order: Array) -> Array:
    return scan_forced(steps, rule, order)[-1]


def scans() -> Iterator[Row]:
    for rule in ("euler", "pece", "trapezoid"):
        both = (jax.jit(functools.partial(fn, 100_000, rule)) for fn in (scan_forced, solve_forced))
        times = race(*(functools.partial(fn, 0.8) for fn in both))
        yield row(f"a scan of 100,000 steps, `{rule}`", "`FixedSteps`", *times)
    both = (jax.grad(functools.partial(fn, 100_000, "pece")) for fn in (last_forced, solve_forced))
    times = race(*(functools.partial(jax.jit(fn), 0.8) for fn in both), rounds=2)
    yield row("its gradient in the order, `pece`", "`FixedSteps`", *times)
    both = (jax.jit(functools.partial(scan_forced, n, "pece")) for n in (MILLION, MILLION // 10))
    times = race(*(functools.partial(fn, 0.8) for fn in both), rounds=2)
    yield row("a million steps", "100,000 steps", *times)


def plain_loops() -> Iterator[Row]:
    stepper = jf.Stepper(0.7, lambda x, y, u: u - y, STEP)
    implicit = jf.Stepper(0.7, lambda x, y, u: u - y, STEP, rule="trapezoid")
    system, u = jf.Filter(cole_cole, STEP), jnp.ones(())
    steps = {
        "`Stepper`": (stepper.init(0.0), lambda state: stepper.advance(state, u)),
        "`trapezoid` stepper": (implicit.init(0.0), lambda state: implicit.advance(state, u)),
        "`Filter`": (system.init(), lambda state: system.advance(state, u)[0]),
    }

    def loop(state: Any, step: Callable[[Any], Any]) -> Any:
        return functools.reduce(lambda state, _: step(state), range(1000), state)

    for name, (state, step) in steps.items():
        times = race(*(functools.partial(loop, state, fn) for fn in (step, jax.jit(lambda s: s))))
        yield row(f"a step of a {name} in Python", "an empty jitted call", *np.divide(times, 1000))


def scan_filter(order: Array) -> Array:
    system = jf.Filter(lambda s: 1 / (1 + s**order), STEP)
    return lax.scan(system.advance, system.init(), jnp.ones(100))[1][-1]


def first_filter() -> float:
    """The time includes building the filter."""
    return once(lambda: scan_filter(0.8))


def scan_at_rate(rate: Array) -> Array:
    """The loop that diffrax runs, but of order 0.8."""
    stepper = jf.Stepper(0.8, lambda x, y: rate * forced(jnp, x, y), STEP)
    return lax.scan(lambda s, _: (stepper.advance(s), None), stepper.init(1.0), length=100)[0].y


def first_calls() -> Iterator[Row]:
    works = {
        "`Stepper`": scan_at_rate,
        "`Stepper`, with a traced order": functools.partial(last_forced, 100, "pece"),
        "`Filter`, with a traced order": scan_filter,
    }
    calls = [(first_call, fn, False) for fn in [*works.values(), by_diffrax]]
    rounds = [[in_new_process(*call) for call in [*calls, (first_filter,)]] for _ in range(3)]
    *ours, theirs, outside = np.min(rounds, axis=0)
    for name, seconds in zip(
        [*works, "`Filter`, built outside `jit`"], [*ours, outside], strict=True
    ):
        yield row(f"the first call of a scanned {name}", "diffrax's Euler", seconds, theirs)


def cole_cole(s: Array) -> Array:
    return 1 / (1 + (2 * s) ** 0.6)


def accuracy() -> Iterator[Row]:
    x = STEP * np.arange(MILLION + 1)
    u = np.append(0, np.random.default_rng(0).normal(size=MILLION)) + np.sqrt(x) * np.sin(x / 99)
    transfers = {
        "Cole–Cole": cole_cole,
        "PID": lambda s: 2 + 0.5 * s**-0.8 + 0.3 * s**1.15,
        "resonance": lambda s: 1 / (s**1.8 + 1),
    }
    run = jax.jit(lambda system: lax.scan(system.advance, system.init(), u[1:])[1])
    for name, transfer in transfers.items():
        exact = jf.respond(transfer, x, u).values[1:]
        for tol in (None, 1e-6):
            system = jf.Filter(transfer, STEP, tol=tol)
            gap, estimate = abs(run(system) - exact).max() / abs(exact).max(), system.error_estimate
            work = f"{name}, a million samples, tol={tol}: gap from `respond`"
            yield work, f"{gap:.0e}", "its estimate", f"{estimate:.0e}", f"{gap / estimate:.2f}"


def step_response(system: Any) -> np.ndarray:
    """A discrete system's output for samples that are all 1."""

    def step(x: Array, _: None) -> tuple[Array, Array]:
        return system.A @ x + system.B[:, 0], system.C[0] @ x + system.D[0, 0]

    return np.asarray(lax.scan(step, np.zeros(len(system.A)), length=MILLION)[1])


def oustaloup(states: int, low: float, high: float, x: np.ndarray) -> np.ndarray:
    """The step response of Oustaloup's approximation of s^-0.5, on the band from low to high."""
    poles, zeros = (low * (high / low) ** ((np.arange(states) + k) / states) for k in (0.25, 0.75))
    gaps = poles - poles[:, None] + np.eye(states)
    residues = np.prod((zeros - poles[:, None]) / gaps, axis=1)
    return high**-0.5 * (1 - np.expm1(-x[:, None] * poles) @ (residues / poles))


def states() -> Iterator[Row]:
    k = np.unique(np.geomspace(1, MILLION - 1, 2000).astype(int))
    x = STEP * k
    system = jf.Filter(cole_cole, STEP, hold=True, tol=1e-6).state_space()
    error = abs(step_response(system)[k] - 1 + jf.mittag_leffler(-((x / 2) ** 0.6), 0.6)).max()
    yield (
        f"Cole–Cole, {len(system.A)} states: error",
        f"{error:.0e}",
        "`tol`",
        "1e-06",
        f"{error / 1e-6:.2f}",
    )
    exact = x**0.5 * rgamma(1.5)
    for tol in (1e-3, 1e-6):
        system = jf.Filter(lambda s: s**-0.5, STEP, hold=True, tol=tol).state_space()
        ours, count = abs(step_response(system)[k] / exact - 1).max(), len(system.A)
        # Oustaloup's band is chosen to suit this very measure.
        margins = 10 ** np.arange(0, 6, 0.25)
        bands = ((1 / (a * x[-1]), b / STEP) for a in margins for b in margins)
        theirs = min(abs(oustaloup(count, *band, x) / exact - 1).max() for band in bands)
        work = f"s^−0.5, {count} states: relative error"
        yield (
            work,
            f"{ours:.0e}",
            "Oustaloup's best band",
            f"{theirs:.0e}",
            f"1/{theirs / ours:,.0f}",
        )


GROUPS = (scans, plain_loops, first_calls, accuracy, states)


def main() -> int:
    only = options(__doc__, only=",".join(group.__name__ for group in GROUPS)).only.split(",")
    rows = [one for group in GROUPS if group.__name__ in only for one in group()]
    print_table(["work", "jaxfrac", "against", "the other", "ratio"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
