"""Problems with known solutions. Examples 1 to 3 are those of Pellegrino, Pezza and Pitolli."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jax.scipy.special import gamma

import jaxfrac as jf


class Case(NamedTuple):
    """A problem, and its exact y(x)."""

    problem: Any
    exact: Callable[[Any], Any]


def example_1(order: Any) -> Case:
    """D^γ y + √x·y = g with y(0) + y(1) = 2, for γ in (0, 1): y = 2x."""

    def g(x: Array) -> Array:
        return 2 / gamma(2 - order) * x ** (1 - order) + 2 * x**1.5

    return Case(jf.LinearProblem(order, jnp.sqrt, g, jf.Condition(2, (1,), (1,))), lambda x: 2 * x)


def example_2(order: Any) -> Case:
    """D^γ y + y = g with y(0) = 0 and y(1) = 1, for γ in (1, 2): y = x^2.5."""

    def g(x: Array) -> Array:
        return gamma(3.5) / gamma(3.5 - order) * x ** (2.5 - order) + x**2.5

    return Case(jf.LinearProblem(order, 1, g, jf.dirichlet(0, 1)), lambda x: x**2.5)


def example_3(order: Any) -> Case:
    """D^γ y + y = 0 with y(0) = 1 and y(1) = E_γ(-1), for γ in (1, 2): y = E_γ(-x^γ)."""
    ends = jf.dirichlet(1, jf.mittag_leffler(-1, order))
    return Case(
        jf.LinearProblem(order, 1, 0, ends), lambda x: jf.mittag_leffler(-(x**order), order)
    )


def relaxation(order: Any, rate: Any, length: Any = 1.0) -> Case:
    """D^γ y = -rate·y with y(0) = 1 and y′(0) = 0: y = E_γ(-rate·x^γ)."""
    problem = jf.LinearProblem(order, rate, 0, jf.initial(1, 0), length=length)
    return Case(problem, lambda x: jf.mittag_leffler(-rate * x**order, order))


def diethelm_rhs(a: Any, gamma: Callable[[Any], Any] = gamma) -> Callable[[Any, Any], Any]:
    """The right-hand side of Diethelm's equation of order a, for JAX or for NumPy."""
    c = 40320 / gamma(9 - a), 3 * gamma(5 + a / 2) / gamma(5 - a / 2), 9 / 4 * gamma(a + 1)

    def rhs(x: Any, y: Any) -> Any:
        forcing = c[0] * x ** (8 - a) - c[1] * x ** (4 - a / 2) + c[2]
        return forcing + (1.5 * x ** (a / 2) - x**4) ** 3 - abs(y) ** 1.5

    return rhs


def diethelm(a: Any) -> Case:
    """A standard nonlinear test: y = x⁸ - 3x^(4 + a/2) + (9/4)x^a."""
    problem = jf.NonlinearProblem(a, diethelm_rhs(a), jf.initial(0, 0))
    return Case(problem, lambda x: x**8 - 3 * x ** (4 + a / 2) + 9 / 4 * x**a)


def brusselator_rhs(x: Any, y: Any, xp: Any = jnp) -> Any:
    """A chemical oscillator."""
    u, v = y
    return xp.array([1 - 5 * u + u * u * v, 4 * u - u * u * v])


def brusselator(order: Any = 0.8, length: Any = 20.0) -> jf.NonlinearProblem:
    """The Brusselator, whose reference values at order 0.8 are `BRUSSELATOR`."""
    return jf.NonlinearProblem(order, brusselator_rhs, jf.initial([0.2, 0.03]), length=length)


BRUSSELATOR = {5.0: (0.230429209567, 3.047196707247), 20.0: (0.425782146710, 4.123426676887)}


def epidemic(order: Any = 0.8, length: Any = 60.0, infection: Any = 0.5) -> jf.NonlinearProblem:
    """An SIR model, in shares of the population."""

    def rhs(x: Array, y: Array) -> Array:
        new, recovered = infection * y[0] * y[1], 0.1 * y[1]
        return jnp.array([-new, new - recovered, recovered])

    return jf.NonlinearProblem(order, rhs, jf.initial([0.99, 0.01, 0.0]), length=length)


def guglielmi_hairer(order: Any = 0.8, length: Any = 220.0) -> jf.NonlinearProblem:
    """The Brusselator of arXiv 2506.04188. With the defaults, y ends at `GUGLIELMI_HAIRER`."""

    def rhs(x: Array, y: Array) -> Array:
        u, v = y
        return jnp.array([1 - 4 * u + u * u * v, 3 * u - u * u * v])

    return jf.NonlinearProblem([1.3, order], rhs, jf.initial([1.2, 2.8], [1, 0]), length=length)


GUGLIELMI_HAIRER = (1.0097684171, 2.1581264031)


def heat_from_a_step(points: int, order: Any = 0.7, bandwidth: int | None = 1) -> Case:
    """D^γ u = u_ss on [0, 1], with zero ends. Each sine mode decays on its own."""
    k = np.arange(1, points + 1)
    step = 1.0 * (k <= points / 2)
    rates = (2 * (points + 1) * np.sin(np.pi * k / (points + 1) / 2)) ** 2

    def rhs(x: Array, u: Array) -> Array:
        return jnp.diff(u, 2, prepend=0.0, append=0.0) * (points + 1) ** 2

    def exact(x: Any) -> np.ndarray:
        decays = jf.mittag_leffler(-rates * np.asarray(x)[:, None] ** order, order)
        return scipy.fft.idst(scipy.fft.dst(step, 1) * np.asarray(decays), 1)

    return Case(jf.NonlinearProblem(order, rhs, jf.initial(step), bandwidth=bandwidth), exact)


def dense_system(size: int, order: Any = 0.7) -> Case:
    """D^γ u = A·u + u - u³ + forcing, with a full A whose rates run from 1 to 10⁴."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix, shape = -(basis * np.geomspace(1, 1e4, size)) @ basis.T, rng.uniform(0.5, 1, size)

    def exact(x: Any) -> Any:
        return shape * (1 + x**order + x**2)[..., None]

    def rhs(x: Array, u: Array) -> Array:
        known = exact(x)
        derivative = shape * (gamma(order + 1) + 2 / gamma(3 - order) * x ** (2 - order))
        return matrix @ (u - known) + (u - u**3) - (known - known**3) + derivative

    return Case(jf.NonlinearProblem(order, rhs, jf.initial(shape)), exact)


def logged_current(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and amperes, ten samples a second: levels held for 5 s, with a ripple on them."""
    rng = np.random.default_rng(0)
    levels = np.repeat(rng.uniform(-6, 6, samples // 50 + 1), 50)[:samples]
    return np.arange(samples) / 10, levels + 0.3 * rng.normal(size=samples)


def electrode(
    seconds: Any, amperes: Any, order: Any = 0.7, capacity: Any = 150.0, exchange: Any = 2.0
) -> jf.NonlinearProblem:
    """A double layer beside Butler–Volmer kinetics: Q·D^γ u = i - 2i₀·sinh(u/0.0514)."""

    def rhs(x: Array, volts: Array) -> Array:
        leak = 2 * exchange * jnp.sinh(volts / 0.0514)
        return (jnp.interp(x, seconds, amperes) - leak) / capacity

    return jf.NonlinearProblem(
        order, rhs, jf.initial(0.0), length=seconds[-1], breaks=seconds[1:-1]
    )
