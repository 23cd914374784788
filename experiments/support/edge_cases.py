"""Random edge cases: points that coincide, hard events, and poles.

Each kind returns its solution, some values of it, and their closed forms. Positions lie on a coarse
lattice, and under differentiation each moves at its own speed.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gamma

import jaxfrac as jf

POINTS = (np.arange(40) + 0.37) / 40  # off the lattice, where y has a derivative in each position


class EdgeDraw(NamedTuple):
    """The numbers of one problem."""

    order: Any
    rate: Any
    places: Any  # six multiples of 1/8, with many repeats
    speeds: Any
    heights: Any
    lags: Any
    free: Any  # four numbers from 0 to 1

    def moved(self, change: Array) -> "EdgeDraw":
        """The draw after change[0] in the order, and change[1] in all positions and levels."""
        return self._replace(
            order=self.order + change[0],
            places=self.places + change[1] * self.speeds,
            lags=self.lags + change[1] * self.speeds[:2] ** 2,
            free=self.free + change[1] * self.speeds[:4] / 10,
        )

    def decay(self, x: Array) -> Array:
        """The response to a dose at 0."""
        after = jnp.where(x > 0, x, 1.0)
        return jnp.where(x > 0, jf.mittag_leffler(-self.rate * after**self.order, self.order), 0.0)

    def forcing(self, x: Array) -> Array:
        return self.rate * self.heights[:3] @ (x > self.places[:3])

    def response(self, x: Array) -> Array:
        """The response to steps in the forcing at the first three places, and doses at the rest."""
        since = jnp.asarray(x)[..., None] - self.places
        decay = self.decay(since)
        return jnp.where(np.arange(6) < 3, (since > 0) - decay, decay) @ self.heights

    def doses(self, *chosen: int) -> list[tuple[Array, Array]]:
        return [(self.places[k], self.heights[k]) for k in chosen]


class Outcome(NamedTuple):
    result: jf.Solution | jf.Response
    values: Array
    exact: Array
    is_well_posed: Array | bool = True


def draw(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    favourite = rng.integers(1, 7, (count, 1))
    eighths = np.where(rng.random((count, 6)) < 0.5, favourite, rng.integers(0, 8, (count, 6)))
    return EdgeDraw(
        order=rng.integers(2, 20, count) / 10,
        rate=rng.choice([0.5, 1, 2, 10, 100], count),
        places=eighths / 8,
        speeds=rng.choice([0, 1, -1, 0.5, 2], (count, 6)),
        heights=rng.choice([1, -1, 0.5, 2], (count, 6)),
        lags=rng.integers(2, 5, (count, 2)) / 8,
        free=rng.random((count, 4)),
    )._asdict()


def coinciding(p: EdgeDraw) -> Outcome:
    options: Any = {"breaks": p.places[:3], "jumps": p.doses(3, 4, 5)}
    solution = jf.solve(jf.LinearProblem(p.order, p.rate, p.forcing, jf.initial(1, 0), **options))
    return Outcome(solution, solution(POINTS), p.decay(POINTS) + p.response(POINTS))


def coinciding_inner(p: EdgeDraw) -> Outcome:
    """Two inner points, which may lie on each other and on the breaks. Doses lie between."""
    inner = p.places[4:] + (p.places[4:] == 0)
    places = jnp.concatenate([p.places[:3], p.places[3:4] + 1 / 16, inner])
    p = p._replace(order=0.1 + 0.45 * p.order, places=places, heights=p.heights.at[4:].set(0))
    condition = jf.Condition(1.0, (1,), inner=[(inner[0], 0, 0.5), (inner[1], 0, 0.25)])
    options: Any = {"breaks": p.places[:3], "jumps": p.doses(3)}
    solution = jf.solve(jf.LinearProblem(p.order, p.rate, p.forcing, condition, **options))
    weights = np.array([0.5, 0.25])
    first = (1 - p.response(inner) @ weights) / (1 + p.decay(inner) @ weights)
    return Outcome(solution, solution(POINTS), first * p.decay(POINTS) + p.response(POINTS))


def _power(x: Array, exponent: Array) -> Array:
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** exponent / gamma(exponent + 1), 0.0)


def _through_lags(p: EdgeDraw, x: Array, exponent: Array | float) -> Array:
    """The response to a power at 0, of D^γ y = -y(x - a) + y(x - b)/2, by the method of steps."""
    pairs = [pair for pair in itertools.product(range(5), repeat=2) if sum(pair) < 5]
    weights = np.array([math.comb(n + m, n) * (-1) ** n / 2**m for n, m in pairs])
    counts = np.array(pairs)
    return _power(x[..., None] - counts @ p.lags, exponent + counts.sum(1) * p.order) @ weights


def coinciding_lags(p: EdgeDraw) -> Outcome:
    def rhs(x: Array, y: Array, first: Array, second: Array) -> Array:
        return p.heights[0] * (x > p.places[0]) - first + second / 2

    options: Any = {"breaks": p.places[:1], "jumps": p.doses(1), "delays": list(p.lags)}
    solution = jf.solve(jf.NonlinearProblem(p.order, rhs, jf.initial(1, 0), history=0, **options))
    exact = _through_lags(p, POINTS, 0.0) + p.heights[1] * _through_lags(p, POINTS - p.places[1], 0)
    exact += p.heights[0] * _through_lags(p, POINTS - p.places[0], p.order)
    return Outcome(solution, solution(POINTS), exact)


def _with_times(solution: jf.Solution, values: Array) -> Array:
    return jnp.concatenate([values, *solution.event_times])


def _timed_doses(p: EdgeDraw) -> list[jf.Event]:
    """Doses at the last two places: one by x, and one by a second component, which is x."""
    whens = (lambda x, y: x - p.places[4], lambda x, y: y[1] - p.places[5])
    return [
        jf.Event(when, reset=lambda x, y, k=k: y.at[0].add(p.heights[k]), max_count=1)
        for k, when in zip((4, 5), whens, strict=True)
    ]


def _off_the_start(p: EdgeDraw) -> EdgeDraw:
    """Move the events off x = 0, since an event does not fire at the start."""
    return p._replace(places=p.places.at[4:].add((p.places[4:] == 0) / 2))


def coinciding_events(p: EdgeDraw) -> Outcome:
    p = _off_the_start(p)
    problem = jf.NonlinearProblem(
        [p.order, 1],
        lambda x, y: [p.forcing(x) - p.rate * y[0], 1],
        jf.initial([1, 0], 0),
        breaks=p.places[:3],
        jumps=[(p.places[3], [p.heights[3], 0])],
        events=_timed_doses(p),
    )
    solution, exact = jf.solve(problem), p.decay(POINTS) + p.response(POINTS)
    values = _with_times(solution, solution(POINTS)[:, 0])
    return Outcome(solution, values, jnp.append(exact, p.places[4:]))


def coinciding_lag_events(p: EdgeDraw) -> Outcome:
    p = _off_the_start(p)
    problem = jf.NonlinearProblem(
        [p.order, 1],
        lambda x, y, first, second: [second[0] / 2 - first[0], 1],
        jf.initial([1, 0], 0),
        delays=list(p.lags),
        history=0,
        events=_timed_doses(p),
    )
    solution, exact = jf.solve(problem), _through_lags(p, POINTS, 0.0)
    exact += _through_lags(p, POINTS[:, None] - p.places[4:], 0.0) @ p.heights[4:]
    values = _with_times(solution, solution(POINTS)[:, 0])
    return Outcome(solution, values, jnp.append(exact, p.places[4:]))


def _by_shape(p: EdgeDraw, *values: Array) -> Array:
    return jnp.stack(values)[(len(values) * p.free[3]).astype(int)]


def _rising(p: EdgeDraw, when: Any, count: int) -> jf.Solution:
    """y = x^γ, and a second component that each event raises by 1."""
    event = jf.Event(lambda x, y: when(y[0]), reset=lambda x, y: y.at[1].add(1), max_count=count)

    def rhs(x: Array, y: Array) -> list[Array]:
        return [gamma(p.order + 1), -p.rate * y[1]]

    return jf.solve(jf.NonlinearProblem(p.order, rhs, jf.initial([0, 0], 0), events=[event]))


def _read_rising(p: EdgeDraw, solution: jf.Solution, times: Array) -> Outcome:
    exact = p.decay(POINTS[:, None] - times).sum(axis=1)
    values = _with_times(solution, solution(POINTS)[:, 1])
    return Outcome(solution, values, jnp.append(exact, times))


def narrow(p: EdgeDraw) -> Outcome:
    """A kink or a pair of roots, down to 1e-6 wide; or a bump or a box, down to 1/512."""
    least = _by_shape(p, *jnp.array([1e-6, 1e-6, 1.001 / 512, 1.001 / 512]))
    times = 0.1 + 0.8 * p.free[0] + least * (0.02 / least) ** (p.free[1] ** 2) * np.array([0, 1])
    low, high = times**p.order

    def when(y: Array) -> Array:
        share = (2 * y - low - high) / (high - low)
        kink, box = jnp.abs(share) - 1, jnp.clip(10 * (jnp.abs(share) - 1), -1, 1)
        return _by_shape(p, kink, (y - low) * (y - high), 0.5 ** (share**2) - 0.5, box)

    return _read_rising(p, _rising(p, when, 2), times)


def flat(p: EdgeDraw) -> Outcome:
    """A function with a triple root, or one that is all but constant on either side."""
    time = 0.1 + 0.8 * p.free[:1]

    def when(y: Array) -> Array:
        gap = y - time[0] ** p.order
        return _by_shape(p, gap**3, jnp.tanh(1e4 ** p.free[1] * gap), gap**3 + 1e-6 * gap)

    return _read_rising(p, _rising(p, when, 1), time)


def tiny_level(p: EdgeDraw) -> Outcome:
    """An exponential decay, stopped at a level down to 1e-14."""
    depth, rate = 32 * p.free[0] + 0.1, 33 * (1 + p.rate)
    event = jf.Event(lambda x, y: y - jnp.exp(-depth), stop=True)
    solution = jf.solve(jf.LinearProblem(1.0, rate, 0.0, jf.initial(1.0), events=[event]))
    return Outcome(solution, solution.end[None], depth[None] / rate)


def steep(p: EdgeDraw) -> Outcome:
    """An exponential neuron with a peak of up to 28. Each spike doses a second component."""
    peak, low, gain = 5 + 23 * p.free[0], -p.free[1], 2 + 2 * p.free[2]
    event = jf.Event(lambda x, y: y[0] - peak, reset=lambda x, y: [low, y[1] + 1], max_count=6)

    def rhs(x: Array, y: Array) -> list[Array]:
        return [gain * (1 + jnp.exp(y[0])), -p.rate * y[1]]

    solution = jf.solve(
        jf.NonlinearProblem([1, p.order], rhs, jf.initial([0, 0], 0), events=[event])
    )
    first, period = ((jnp.logaddexp(0, -v) - jnp.logaddexp(0, -peak)) / gain for v in (0, low))
    times = first + period * np.arange(6)
    values = jnp.append(solution(POINTS)[:, 1], solution.event_times[0][:2])
    exact = jnp.append(p.decay(POINTS[:, None] - times).sum(axis=1), times[:2])
    return Outcome(solution, values, exact)


def chaotic(p: EdgeDraw) -> Outcome:
    """Each event's level is the logistic map of the last, for up to about 80 events.

    It counts as well posed while the map magnifies an error less than 10,000 times: from the
    default tolerance to the warning threshold.
    """
    growth, first, pace = 3.5 + p.free[0] / 2, 0.1 + 0.8 * p.free[1], 4 + 76 * p.free[2]

    def mapped(c: Array) -> Array:
        return growth * c * (1 - c)

    event = jf.Event(lambda x, y: y[0] - y[1] - 0.5, reset=lambda x, y: [0, mapped(y[0] - 0.5)])
    start = jf.initial([0, first])
    solution = jf.solve(jf.NonlinearProblem(1.0, lambda x, y: [pace, 0], start, events=[event]))
    levels = lax.scan(lambda c, _: (mapped(c), c), first, length=100)[1]
    ends = jnp.cumsum(levels + 0.5) / pace
    log_growth = jnp.cumsum(jnp.log(jnp.abs(growth * (1 - 2 * levels))))
    # The error made at any one event counts, and so does the growth from there on.
    log_growth = jnp.where(ends < 1, log_growth - jnp.minimum(lax.cummin(log_growth), 0), 0.0)
    exact = jnp.where(ends < 1, ends, 1.0)
    return Outcome(
        solution, jnp.fmin(solution.event_times[0], 1), exact, log_growth.max() < np.log(1e4)
    )


def pole(p: EdgeDraw) -> Outcome:
    """Forcing like x^-s, for s from 0.3 to 0.9. y is unbounded if the order is below s."""
    order, strength = 0.1 + 0.45 * p.order, 0.3 + 0.6 * p.free[0]

    def exact(x: Array) -> Array:
        return 1 + p.heights[0] * _power(x, order - strength) + _power(x, order + 1)

    def rhs(x: Array, y: Array) -> Array:
        return p.heights[0] * _power(x, -strength) + x + p.rate / 10 * (exact(x) - y)

    solution = jf.solve(jf.NonlinearProblem(order, rhs, jf.initial(1.0)))
    return Outcome(solution, solution(POINTS), exact(POINTS))


def inner_pole(p: EdgeDraw) -> Outcome:
    """Forcing like (x - break)^-s, for s up to 0.9. Floats resolve the pole up to about s = 0.4."""
    order, strength, at = 0.1 + 0.45 * p.order, 0.9 * p.free[0], lax.stop_gradient(p.places[0])

    def g(x: Array) -> Array:
        return _power(x - at, -strength) + jnp.ones_like(x)

    solution = jf.solve(jf.LinearProblem(order, 0.0, g, jf.initial(1.0), breaks=[at]))
    exact = 1 + _power(POINTS - at, order - strength) + _power(POINTS, order)
    return Outcome(solution, solution(POINTS), exact, strength < 0.4)


KINDS = (
    *(coinciding, coinciding_inner, coinciding_lags, coinciding_events, coinciding_lag_events),
    *(narrow, flat, tiny_level, steep, chaotic, pole, inner_pole),
)
