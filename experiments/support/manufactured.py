"""Random problems of every kind, each built around a known solution.

y = 1/2 + a relaxation + a power of x + a wave + the response to a step that `breaks` does not list.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma

import jaxfrac as jf

from .cases import Case


class Draw(NamedTuple):
    """The numbers of one problem."""

    order: Any
    rate: Any
    two_point: Any
    relaxing: Any
    singular: Any
    power: Any
    wavy: Any
    frequency: Any
    step: Any
    step_at: Any
    place: Any  # a lag, the time of a dose, or an inner point

    def moved(self, change: Array) -> "Draw":
        """The draw after change[0] in the order, and change[1] in the logarithm of the rate."""
        return self._replace(order=self.order + change[0], rate=self.rate * jnp.exp(change[1]))

    def decay(self, x: Array) -> Array:
        return jf.mittag_leffler(-self.rate * jnp.maximum(x, 0) ** self.order, self.order)

    def smooth(self, x: Array) -> Array:
        return 0.5 + self.singular * x**self.power + self.wavy * jnp.cos(self.frequency * x)

    def y(self, x: Array) -> Array:
        stepped = 1 - self.decay(x - self.step_at)
        return self.smooth(x) + self.relaxing * self.decay(x) + self.step * stepped

    def g(self, x: Array) -> Array:
        """D^γ y + rate·y."""
        s, w, order = self.power, self.frequency, self.order
        singular = gamma(s + 1) / gamma(s + 1 - order) * x ** (s - order)
        wavy = -(w**2) * x ** (2 - order) * jf.mittag_leffler(-((w * x) ** 2), 2, 3 - order)
        level = self.smooth(x) + self.step * (x > self.step_at)
        return self.singular * singular + self.wavy * wavy + self.rate * level

    def at_start(self) -> tuple[jf.Condition, ...]:
        return jf.initial(self.y(0.0), 0)

    def conditions(self) -> tuple[jf.Condition, ...]:
        """If `two_point`: y(0) and y(1) above order 1, and y(0) + y(1)/2 below it."""
        mixed = 0.5 * (self.two_point & (self.order <= 1))
        far = 1.0 * (self.two_point & (self.order > 1))
        return (
            jf.Condition(self.y(0.0) + mixed * self.y(1.0), left=(1,), right=(mixed,)),
            jf.Condition(far * self.y(1.0), left=(0, 1 - far), right=(far,)),
        )


def draw(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Each part of the solution is absent, or of any size from 1e-7 to 1."""
    rng = np.random.default_rng(seed)

    def amplitude(chance: float) -> np.ndarray:
        return (rng.random(count) < chance) * 10 ** rng.uniform(-7, 0, count)

    order = rng.uniform(0.1, 2, count)
    return Draw(
        order=order,
        rate=10 ** rng.uniform(-1, np.log10(3e4), count),
        two_point=rng.random(count) < 0.5,
        relaxing=np.where(rng.random(count) < 0.5, 1.0, amplitude(0.7)),
        singular=amplitude(0.5),
        power=rng.uniform(np.maximum(order - 0.5, np.ceil(order) - 0.95), order + 1.5),
        wavy=amplitude(0.5),
        frequency=10 ** rng.uniform(0, 2, count),
        step=amplitude(0.15),
        step_at=rng.uniform(0.01, 0.99, count),
        place=rng.uniform(0.02, 0.98, count),
    )._asdict()


def linear(p: Draw) -> Case:
    return Case(jf.LinearProblem(p.order, p.rate, p.g, p.conditions()), p.y)


def _cubic(p: Draw) -> Callable[[Array, Array], Array]:
    return lambda x, y: p.g(x) - p.rate * y + 0.1 * (p.y(x) ** 3 - y**3)


def nonlinear(p: Draw) -> Case:
    return Case(jf.NonlinearProblem(p.order, _cubic(p), p.at_start()), p.y)


def nonlinear_two_point(p: Draw) -> Case:
    p = p._replace(two_point=True)
    return Case(jf.NonlinearProblem(p.order, _cubic(p), p.conditions()), p.y)


def inner(p: Draw) -> Case:
    weight, far = 0.5 * (p.order <= 1), 1.0 * (p.order > 1)
    conditions = (
        jf.Condition(p.y(0.0) + weight * p.y(p.place), (1,), inner=[(p.place, 0, weight)]),
        jf.Condition(far * p.y(p.place), (0, 1 - far), inner=[(p.place, 0, far)]),
    )
    return Case(jf.LinearProblem(p.order, p.rate, p.g, conditions), p.y)


def dose(p: Draw) -> Case:
    problem = jf.LinearProblem(p.order, p.rate, p.g, p.at_start(), jumps=[(p.place, 0.7)])
    return Case(problem, lambda x: p.y(x) + 0.7 * (x >= p.place) * p.decay(x - p.place))


def delay(p: Draw) -> Case:
    def rhs(x: Array, y: Array, delayed: Array) -> Array:
        return p.g(x) - p.rate * y + p.y(jnp.maximum(x - p.place, 0)) - delayed

    return Case(jf.NonlinearProblem(p.order, rhs, p.at_start(), delays=[p.place]), p.y)


def complex_rate(p: Draw) -> Case:
    stable_angle = np.pi * (1 - p.order / 2)
    p = p._replace(rate=p.rate * jnp.exp(0.9j * stable_angle * p.place))
    return Case(jf.LinearProblem(p.order, p.rate, p.g, p.at_start()), p.y)


def system(p: Draw) -> Case:
    other = p._replace(order=0.1 + 0.9 * p.place, rate=p.rate**0.5, singular=0.0, power=2.0)

    def exact(x: Array) -> Array:
        return jnp.stack([p.y(x), other.y(x)], axis=-1)

    def rhs(x: Array, y: Array) -> Array:
        uncoupled = jnp.array([p.g(x) - p.rate * y[0], other.g(x) - other.rate * y[1]])
        return uncoupled + np.array([1, -1]) * jnp.sin(y - exact(x))[::-1]

    return Case(jf.NonlinearProblem([p.order, other.order], rhs, jf.initial(exact(0.0), 0)), exact)


def _with_growing_mode(p: Draw) -> tuple[Draw, Callable[[Array], Array], tuple[jf.Condition, ...]]:
    """A negative rate, with a mode that grows by up to exp(290), and y with its boundary layer."""
    rate = p.rate ** (0.55 * p.order)
    rest = p._replace(rate=-rate, relaxing=0.0, step=0.0)

    def exact(x: Array) -> Array:
        return rest.smooth(x) + p.relaxing * rest.decay(x) / rest.decay(1.0)

    at_end = jf.Condition(exact(1.0), right=(1,))
    above = 1.0 * (p.order > 1)
    return rest, exact, (at_end, jf.Condition(above * exact(0.0), left=(above, 1 - above)))


def growing(p: Draw) -> Case:
    rest, exact, conditions = _with_growing_mode(p)
    return Case(jf.LinearProblem(p.order, rest.rate, rest.g, conditions), exact)


def nonlinear_growing(p: Draw) -> Case:
    rest, exact, conditions = _with_growing_mode(p)

    def rhs(x: Array, y: Array) -> Array:
        return rest.g(x) - rest.rate * (y + 0.3 * jnp.sin(y - exact(x)))

    return Case(jf.NonlinearProblem(p.order, rhs, conditions), exact)


def several_lags(p: Draw) -> Case:
    lags = jnp.array([p.place, 0.37 * p.place + 0.1])

    def rhs(x: Array, y: Array, *delayed: Array) -> Array:
        missed = p.y(jnp.maximum(x - lags, 0)) - jnp.array(delayed)
        return p.g(x) - p.rate * y + missed[0] - 0.5 * jnp.sin(missed[1])

    return Case(jf.NonlinearProblem(p.order, rhs, p.at_start(), delays=list(lags)), p.y)


def _shaped(p: Draw, shape: np.ndarray, pull: Callable[..., Array], **options: Any) -> Case:
    """y·shape, where `pull(x, y·shape)` must be -rate·y·shape."""
    start = jf.initial(p.y(0.0) * shape, 0)
    problem = jf.NonlinearProblem(
        p.order, lambda x, u: p.g(x) * shape + pull(x, u), start, **options
    )
    return Case(problem, lambda x: p.y(x)[:, None] * shape)


def dense(p: Draw) -> Case:
    shape, weights = np.linspace(1, 2, 40), np.random.default_rng(0).normal(size=(40, 40)) / 10
    return _shaped(p, shape, lambda x, u: jnp.tanh(u - p.y(x) * shape) @ weights - p.rate * u)


def _field(p: Draw, points: int, waves: int, **options: Any) -> Case:
    angle = waves * np.pi / (points + 1)

    def pull(_: Array, u: Array) -> Array:
        diffusion = jnp.diff(u, 2, prepend=0.0, append=0.0) / (2 - 2 * np.cos(angle))
        return p.rate * (0.1 * diffusion - 0.9 * u)

    return _shaped(p, np.sin(angle * np.arange(1, points + 1)), pull, **options)


def banded(p: Draw) -> Case:
    return _field(p, 50, 3, bandwidth=1)


def symmetric(p: Draw) -> Case:
    """A field whose middle component is 0 by symmetry."""
    return _field(p, 7, 2)


def field(p: Draw) -> Case:
    """One mode of a square, under a fractional Laplacian and a reaction that couples the modes."""
    grid, in_space = jf.Grid((8, 8), np.pi), 2 * p.place
    shape = np.outer(*np.sin(np.outer([1, 2], np.pi * np.arange(1, 9) / 9)))
    diffusivity = p.rate / 5 ** (in_space / 2)

    def pull(x: Array, u: Array) -> Array:
        return diffusivity * grid.laplacian(u, in_space) + 0.1 * ((p.y(x) * shape) ** 3 - u**3)

    problem, _ = _shaped(p, shape, pull, preconditioner=grid.preconditioner(diffusivity, in_space))
    return Case(problem, lambda x: p.y(x)[:, None, None] * shape)


def mass(p: Draw) -> Case:
    """Two equations, mixed by a matrix that is not symmetric and whose rows differ in scale."""
    matrix = jnp.array([[1.0, p.place], [-1 / p.rate, 2 / p.rate]])
    shape = np.array([1.0, -0.5])

    def rhs(x: Array, u: Array) -> Array:
        coupling = 0.1 * jnp.sin(u - p.y(x) * shape)[::-1]
        return matrix @ (p.g(x) * shape - p.rate * u + coupling)

    problem = jf.NonlinearProblem(p.order, rhs, jf.initial(p.y(0.0) * shape, 0), mass=matrix)
    return Case(problem, lambda x: p.y(x)[:, None] * shape)


def algebraic(p: Draw) -> Case:
    """A constraint makes z = sinh(y) plus an unlisted step, from a wrong guess of z."""

    def step(x: Array) -> Array:
        return p.step * (x > p.step_at)

    def rhs(x: Array, u: Array) -> Array:
        y = jnp.arcsinh(u[1] - step(x))
        return jnp.stack([p.g(x) - p.rate * y, p.frequency * (y - u[0])])

    guess = jf.initial(jnp.stack([p.y(0.0), p.place]), 0)
    problem = jf.NonlinearProblem(p.order, rhs, guess, mass=[1.0, 0.0])
    return Case(problem, lambda x: jnp.stack([p.y(x), jnp.sinh(p.y(x)) + step(x)], axis=1))


def power_symbol(p: Draw) -> Case:
    return Case(
        jf.NonlinearProblem(jf.Operator(lambda s: s**p.order), _cubic(p), p.at_start()), p.y
    )


def tempered(p: Draw) -> Case:
    order, fading, power = p.order / 2 + 0.05, p.frequency / 3, p.power / 2 + 0.3

    def exact(x: Array) -> Array:
        return 0.5 + jnp.exp(-fading * x) * x**power

    def rhs(x: Array, y: Array) -> Array:
        shape = x ** (power - order) * (power + 1 - order - fading * x) * jnp.exp(-fading * x)
        return gamma(power + 1) / gamma(power + 2 - order) * shape + p.rate * jnp.sinh(exact(x) - y)

    return Case(
        jf.NonlinearProblem(jf.Operator.tempered(order, fading), rhs, jf.initial(0.5)), exact
    )


def bounded(p: Draw) -> Case:
    """Atangana and Baleanu's relaxation, with a dose."""
    order = 0.1 + 0.45 * p.order
    share = 1 / (1 + p.rate * (1 - order))
    slower = p._replace(order=order, rate=p.rate * order * share)

    def exact(x: Array) -> Array:
        later = share * (slower.decay(x) + 0.7 * (x > p.place) * slower.decay(x - p.place))
        return jnp.where(x == 0, 1.0, later)

    operator = jf.Operator.atangana_baleanu(order)
    return Case(
        jf.LinearProblem(operator, p.rate, 0.0, jf.initial(1.0), jumps=[(p.place, 0.7)]), exact
    )


def _crossing(p: Draw) -> tuple[Array, Callable[[Array, Array], Array]]:
    """A time that moves with the order, and a function of x and y that crosses 0 there alone."""
    at = p.place * (0.9 + 0.05 * p.order)
    return at, lambda x, y: x - at + 0.5 * (y - p.y(x))


def reset(p: Draw) -> Case:
    p = p._replace(order=0.05 + p.order / 2.11)  # Above order 1, y would swing back across.
    at, when = _crossing(p)
    events = [jf.Event(when, reset=lambda x, y: y + 0.7, max_count=1)]
    problem = jf.LinearProblem(p.order, p.rate, p.g, p.at_start(), events=events)
    return Case(problem, lambda x: p.y(x) + 0.7 * (x >= at) * _decay_from(p, at, x))


def switch(p: Draw) -> Case:
    at, when = _crossing(p)

    def rhs(x: Array, y: Array) -> Array:
        return p.g(x) + p.rate * (0.7 * (when(x, y) > 0) - y)

    problem = jf.NonlinearProblem(p.order, rhs, p.at_start(), events=[jf.Event(when, max_count=1)])
    return Case(problem, lambda x: p.y(x) + 0.7 * (1 - _decay_from(p, at, x)))


def _decay_from(p: Draw, at: Array, x: Array) -> Array:
    """The decay from x = `at` on. Before that it is 1, and its derivative in `at` is 0."""
    return jnp.where(x > at, p.decay(jnp.where(x > at, x - at, 1.0)), 1.0)


KINDS = (
    *(linear, nonlinear, nonlinear_two_point, inner, dose, delay, complex_rate, system),
    *(growing, nonlinear_growing, several_lags, dense, banded, symmetric),
    *(field, mass, algebraic),
    *(power_symbol, tempered, bounded, reset, switch),
)
