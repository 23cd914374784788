"""Time each path beside its peer: float64, warm, with the status and 33 values of y included."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.linalg import lu_factor
from scipy.optimize import curve_fit
from scipy.signal import fftconvolve
from scipy.special import erfcx

import jaxfrac as jf
from jaxfrac._tracing.batching import as_on_gpu

from . import heston, neuron, real_data
from .support import cases, datasets, peers
from .support.output import options, print_table
from .support.timing import duration, in_new_process, once, race

X = np.linspace(0, 1, 33)
Row = list[str]


def relax(x: Any, order: float) -> np.ndarray:
    return np.real(mittag_leffler(-(x**order), order, 1.0))


END = float(relax(1.0, 1.5))


def row(work: str, peer: str, times: Any, errors: Any, counts: Any = (1, 1)) -> Row:
    ours, theirs = np.divide(times, counts)
    accuracy = ["" if error is None else f"{error:.0e}" for error in errors]
    ratio = f"{theirs / ours:,.{0 if theirs > 20 * ours else 2}f}×"
    return [work, duration(ours), accuracy[0], peer, duration(theirs), accuracy[1], ratio]


def example_3(method: Any) -> Callable[..., Any]:
    def solve(order: Any, end: Any) -> Any:
        solution = jf.solve(jf.LinearProblem(order, 1, 0, jf.dirichlet(1, end)), method)
        return solution(X), solution.status

    return solve


def batched(fn: Callable[..., Any], count: int) -> Callable[[], Any]:
    """`fn` at order 1.5, as a compiled batch of `count`, or as one call."""
    inputs = [jnp.full(count if count > 1 else (), value) for value in (1.5, END)]
    compiled = jax.jit(jax.vmap(fn) if count > 1 else fn)
    return lambda: compiled(*inputs)


def graded() -> Iterator[Row]:
    x, y = peers.shoot_example_3(1.5, END)
    methods = {"by default": None, "Graded()": jf.Graded(), "13 nodes": jf.Graded(nodes=13)}
    for label, count in [*((label, 2048) for label in methods), ("Graded()", 1)]:
        method = methods[label]
        work = batched(example_3(method), count)
        times = race(work, lambda: peers.shoot_example_3(1.5, END), rounds=8)
        errors = np.abs(work()[0] - relax(X, 1.5)).max(), np.abs(y - relax(x, 1.5)).max()
        name = f"Example 3, {label}, " + (f"batch of {count:,}" if count > 1 else "one solve")
        yield row(name, "pycaputo, shooting", times, errors, (count, 1))


def gpu_route() -> Iterator[Row]:
    """All members together, as a GPU takes them, but on this device."""
    inputs = jnp.linspace(1.1, 1.9, 256), jnp.full(256, END)
    usual = jax.jit(jax.vmap(example_3(None))).lower(*inputs).compile()
    with as_on_gpu():
        together = jax.jit(jax.vmap(example_3(None))).lower(*inputs).compile()
    times = race(lambda: together(*inputs), lambda: usual(*inputs))
    name = "Example 3, a GPU's route on the CPU, batch of 256"
    yield row(name, "the CPU's route", times, (None, None), (256, 256))


def splines() -> Iterator[Row]:
    system = jf.assemble(cases.example_3(1.5).problem, jf.CardinalSplines(6, 64))
    ready = [np.tile(part, (256, *[1] * part.ndim)) for part in system]
    on_device = jax.device_put(ready)
    bare = jax.jit(jax.vmap(lambda a, b: jnp.linalg.lstsq(a, b)[0]))
    basis = jf.splines.bspline(64 * X[:, None] - np.arange(-6, 64), 6)
    for solver, name, peer in [
        (
            "qr",
            "numpy.linalg.lstsq",
            lambda: [np.linalg.lstsq(*s)[0] for s in zip(*ready, strict=True)],
        ),
        ("lstsq", "jnp.linalg.lstsq", lambda: bare(*on_device)),
    ]:
        work = batched(example_3(jf.CardinalSplines(6, 64, solver=solver)), 256)
        errors = [np.abs(y - relax(X, 1.5)).max() for y in (work()[0], basis @ peer()[0])]
        yield row(f"splines, {solver}, batch of 256", name, race(work, peer), errors, (256, 256))


def gradients() -> Iterator[Row]:
    qr = jf.CardinalSplines(6, 64, solver="qr")
    exact = (relax(0.5, 1.5 + 1e-5) - relax(0.5, 1.5 - 1e-5)) / 2e-5
    end_derivative = (relax(1.0, 1.5 + 1e-5) - relax(1.0, 1.5 - 1e-5)) / 2e-5
    for name, method, count in [("splines, qr", qr, 256), ("Graded()", jf.Graded(), 2048)]:

        def value(order: Any, end: Any, method: Any = method) -> Any:
            y, status = example_3(method)(order, end + end_derivative * (order - 1.5))
            return y[16], status

        both, alone = batched(jax.value_and_grad(value, has_aux=True), count), batched(value, count)
        errors = abs(both()[1][0] - exact), abs(alone()[0][0] - relax(0.5, 1.5))
        times = race(both, alone, rounds=10)
        yield row(f"value and gradient, {name}", "the value alone", times, errors, (count, count))


def special_function() -> Iterator[Row]:
    z = -np.geomspace(1e-3, 1e3, 100_000)
    works = [lambda: jf.mittag_leffler(z, 0.5), lambda: mittag_leffler(z, 0.5, 1.0)]
    errors = [np.abs(work() - erfcx(-z)).max() for work in works]
    yield row("mittag_leffler, 100,000 points", "pymittagleffler", race(*works), errors)


def fitting() -> Iterator[Row]:
    (x, y), init = datasets.relaxation(), {"order": 0.8, "tau": 5, "first": 700, "final": 100}

    def closed_form(x: Any, order: float, tau: float, first: float, final: float) -> np.ndarray:
        return final + (first - final) * relax(x / tau, order)

    def peer(**tolerances: float) -> np.ndarray:
        return curve_fit(closed_form, x, y, list(init.values()), **tolerances)[0]

    def plain(y: Any) -> jf.Fit:
        return jf.fit(real_data.model, x, y, init, bounds=real_data.BOUNDS)

    fit = jax.jit(plain)
    best, ours = peer(ftol=1e-15, xtol=1e-15), [fit(y).params[name] for name in init]
    errors = [np.abs(np.divide(found, best) - 1).max() for found in (np.array(ours), peer())]
    *times, theirs = race(lambda: fit(y), lambda: plain(y), peer)
    for name, time in zip(("under jit", "a plain call"), times, strict=True):
        yield row(
            f"fit of 936 observations, {name}", "curve_fit, closed form", (time, theirs), errors
        )


def long_input() -> Iterator[Row]:
    """A battery's electrode, driven by 6,000 samples of a current."""
    seconds, amperes = cases.logged_current(6000)

    def volts(x: Any, ohms: Any, rest: Any, method: Any, **electrode: Any) -> Any:
        solution = jf.solve(cases.electrode(seconds, amperes, **electrode), method)
        return rest + ohms * amperes + solution(x)

    def solved_by(method: Any) -> Callable[[], Any]:
        solve = jax.jit(lambda order: volts(seconds, 0.0, 0.0, method, order=order))
        return lambda: solve(0.7)

    steps = jf.FixedSteps(24_000, rule="trapezoid")
    works = [solved_by(method) for method in (jf.Adaptive(1e-4), steps, None)]
    times, (*others, exact) = race(*works, rounds=3), [work() for work in works]
    for k, name in enumerate(["Adaptive(1e-4)", "24,000 trapezoid steps"]):
        errors = np.abs(others[k] - exact).max() / np.abs(exact).max(), None
        yield row(f"6,000 breaks, {name}", "the default", (times[k], times[-1]), errors)

    model = functools.partial(volts, method=steps)
    measured = 3.7 + 0.03 * amperes + exact + 1e-3 * np.random.default_rng(1).normal(size=6000)
    init = {"order": 0.9, "capacity": 50.0, "exchange": 5.0, "ohms": 0.01, "rest": 3.5}
    jacobian = jax.jit(jax.jacfwd(lambda params: model(seconds, **params)))
    matrix = np.random.default_rng(0).random((3000, 3000))

    def fit() -> jf.Fit:
        return jf.fit(model, seconds, measured, init, bounds={"order": (0.1, 1)}, progress=False)

    found = fit()
    ours, *theirs = race(fit, lambda: lu_factor(matrix), lambda: jacobian(init), rounds=2)
    name, errors = "a fit of five numbers on those steps", (abs(found.params["order"] - 0.7), None)
    yield row(name, "20 LU of order 3,000", (ours, 20 * theirs[0]), errors)
    count = int(found.steps) + 2
    yield row(
        f"the same, in {count - 2} steps", f"{count} Jacobians", (ours, count * theirs[1]), errors
    )


def nonlinear() -> Iterator[Row]:
    @jax.jit
    def solve(order: Any) -> Any:
        solution = jf.solve(cases.diethelm(order).problem, jf.Graded(nodes=44, cells=1))
        return solution(X), solution.status

    exact, (x, y) = cases.diethelm(0.5).exact, peers.diethelm(0.5)
    errors = np.abs(solve(0.5)[0] - exact(X)).max(), np.abs(y - exact(x)).max()
    times = race(lambda: solve(0.5), lambda: peers.diethelm(0.5), rounds=2)
    yield row("Diethelm's equation, 44 nodes", "pycaputo", times, errors)


def adaptivity() -> Iterator[Row]:
    solve, problem = jax.jit(jf.solve), cases.guglielmi_hairer()
    methods = jf.Adaptive(), jf.Graded(nodes=16, layers=14, cells=500)
    works = [lambda method=method: solve(problem, method)(220.0) for method in methods]
    errors = [np.abs(work() - np.array(cases.GUGLIELMI_HAIRER)).max() for work in works]
    yield row("Brusselator to 220, by default", "Graded, 514 cells", race(*works), errors)

    def gradients(method: Any) -> Callable[[], Any]:
        gradient = jax.grad(lambda order: jf.solve(cases.relaxation(order, 1).problem, method)(1.0))
        run = jax.jit(jax.vmap(gradient))
        return lambda: run(orders)

    orders = np.linspace(0.5, 1.5, 1000)
    works, exact = [gradients(None), gradients(jf.Graded())], jax.grad(jf.mittag_leffler, 1)
    errors = [np.abs(work() - jax.vmap(exact, (None, 0))(-1.0, orders)).max() for work in works]
    yield row("mild gradients, by default", "Graded()", race(*works), errors, (1000, 1000))


def operators() -> Iterator[Row]:
    plain, solve = cases.brusselator(), jax.jit(lambda problem: jf.solve(problem)(20.0))
    power = jf.NonlinearProblem(
        jf.Operator(lambda s: s**0.8), plain.rhs, plain.conditions, length=20
    )
    works = [lambda problem=problem: solve(problem) for problem in (power, plain)]
    errors = [np.abs(work() - np.array(cases.BRUSSELATOR[20.0])).max() for work in works]
    yield row("Brusselator to 20, by the symbol s^0.8", "the plain order", race(*works), errors)

    @jax.jit
    def relaxed(first: Any) -> Any:
        operator = jf.Operator.variable(first, 0.8, 2.0)
        return jf.solve(jf.LinearProblem(operator, 2.0, 0.0, jf.initial(1.0), length=3.0))(3.0)

    works = [lambda: relaxed(0.6), lambda: peers.variable_order(4096)]
    errors = [abs(work() - 0.05909920526316) for work in works]
    yield row("a variable order", "pycaputo, 4,096 steps", race(*works, rounds=2), errors)


def events() -> Iterator[Row]:
    spikes = jax.jit(lambda order: neuron.voltage(order, 2.0).event_times[0])
    works = [lambda: spikes(0.8), lambda: peers.spike_times(4096)]
    errors = [abs(work()[8] - 9.771678420933) for work in works]
    yield row("a neuron's ninth spike", "pycaputo, 4,096 steps", race(*works, rounds=2), errors)


def signals() -> Iterator[Row]:
    x, u = np.linspace(0, 100, 1_000_000), np.ones(1_000_000)
    works = [lambda: jf.respond(lambda s: 1 / (1 + s**0.5), x, u).values, lambda: fftconvolve(u, u)]
    errors = np.abs(works[0]() - 1 + erfcx(x**0.5)).max(), abs(works[1]().max() / len(u) - 1)
    yield row("respond, a million even samples", "one fftconvolve", race(*works), errors)

    x = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 99_999))) / 1e5
    works = [
        lambda: jf.differintegral(x, x, 0.5, degree=1),
        lambda: peers.derivative_of_lines(x, x, 0.5),
    ]
    ends, times = [], []
    for work in works:
        times.append(once(lambda work=work: ends.append(np.asarray(work()))))
    errors = [np.abs(values - 2 * np.sqrt(x / np.pi))[1:].max() for values in ends]
    yield row("differintegral, 100,000 uneven", "pycaputo", (*race(works[0]), times[1]), errors)


def rough_heston() -> Iterator[Row]:
    strikes, exact = np.transpose(list(heston.REFERENCE.items()))
    methods = {"by default": None, "44 nodes": jf.Graded(nodes=44, cells=1)}

    def priced_by(method: Any) -> Callable[[], Any]:
        prices = jax.jit(lambda order: heston.calls(strikes, heston.Market(order), method))
        return lambda: prices(0.6)

    works = [*map(priced_by, methods.values())]
    works.append(lambda: peers.rough_heston_calls(strikes, heston.Market(), 4096))
    errors, times = [np.abs(work() - exact).max() for work in works], race(*works, rounds=2)
    for k, label in enumerate(methods):
        pairs = (times[k], times[-1]), (errors[k], errors[-1])
        yield row(f"rough Heston, three strikes, {label}", "QuantLib", *pairs)


def systems() -> Iterator[Row]:
    problem, exact = cases.dense_system(120)
    matrix = np.random.default_rng(0).random((3000, 3000))
    error = np.abs(jf.solve(problem)(X) - exact(X)).max()
    times = race(lambda: jf.solve(problem)(X), lambda: lu_factor(matrix), rounds=2)
    yield row("120 dense stiff equations", "ten LU of order 3,000", times, (error, None), (1, 0.1))


def _time_a_sweep(cores: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    grid = {"order": np.linspace(0.3, 1.9, 100), "rate": np.geomspace(0.1, 100, 40)}

    def end(order: Any, rate: Any) -> Any:
        return jf.solve(cases.relaxation(order, rate).problem)(1.0)

    return race(lambda: jf.sweep(end, grid, progress=False), rounds=2)[0]


def cores() -> Iterator[Row]:
    if hasattr(os, "sched_setaffinity"):
        times = [in_new_process(_time_a_sweep, count) for count in (2, 1)]
        yield row("a sweep on two cores", "one core", times, (None, None), (4000, 4000))


GROUPS = (
    graded,
    gpu_route,
    splines,
    gradients,
    adaptivity,
    special_function,
    fitting,
    long_input,
    nonlinear,
    operators,
    events,
    signals,
    rough_heston,
    systems,
    cores,
)


def main() -> int:
    only = options(__doc__, only=",".join(group.__name__ for group in GROUPS)).only.split(",")
    rows = [one for group in GROUPS if group.__name__ in only for one in group()]
    print_table(["work", "time", "error", "against", "its time", "its error", "speed"], rows)
    return len(rows)


if __name__ == "__main__":
    main()
