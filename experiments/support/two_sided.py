"""Random problems with a two-sided derivative on [0, 1], each built around a known solution.

With w = 1 - x, the derivative maps x^a·w^b·P_n^(b,a) to a multiple of P_n^(a,b), for the Jacobi
polynomials in 2x - 1 (Ervin, Heuer and Roop, Math. Comp. 87, 2018).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gamma

import jaxfrac as jf

from .cases import Case
from .manufactured import Draw


def power(x: Array, p: Array) -> Array:
    """x^p, and 0 with zero derivatives for x ≤ 0."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** p, 0.0)


def jacobi(n: int, a: Array, b: Array, x: Array) -> Array:
    """P_n^(a,b)(2x - 1), by its recurrence."""
    z = 2 * x - 1
    before, value = 1 + 0 * z, (a - b + (a + b + 2) * z) / 2
    for k in range(2, n + 1):
        c = 2 * k + a + b
        rest = 2 * (k + a - 1) * (k + b - 1) * c * before
        following = (c - 1) * (c * (c - 2) * z + a**2 - b**2) * value - rest
        before, value = value, following / (2 * k * (k + a + b) * (c - 2))
    return value if n else before


class Jacobi(NamedTuple):
    """y = 1/2 + rise·x² + x^a·w^b·Σ c_n·P_n, for left·D₊ + right·D₋."""

    order: Any
    left: Any
    right: Any
    rise: Any
    coefficients: dict[int, Any]

    @classmethod
    def riesz(cls, order: Any, rise: Any, coefficients: dict[int, Any]) -> "Jacobi":
        weight = -0.5 / jnp.cos(jnp.pi * order / 2)
        return cls(order, weight, weight, rise, coefficients)

    def exponents(self) -> tuple[Array, Array]:
        skew = (
            (self.left - self.right) / (self.left + self.right) * jnp.tan(jnp.pi * self.order / 2)
        )
        a = self.order / 2 + jnp.arctan(skew) / jnp.pi
        return a, self.order - a

    def y(self, x: Array) -> Array:
        a, b = self.exponents()
        series = sum(c * jacobi(n, b, a, x) for n, c in self.coefficients.items())
        return 0.5 + self.rise * x**2 + power(x, a) * power(1 - x, b) * series

    def derivative(self, x: Array) -> Array:
        (order, left, right, rise, coefficients), (a, b) = self, self.exponents()
        size = jnp.sqrt(left**2 + right**2 + 2 * left * right * jnp.cos(jnp.pi * order))
        series = sum(
            c * gamma(n + 1 + order) / gamma(n + 1.0) * jacobi(n, a, b, x)
            for n, c in coefficients.items()
        )
        w = 1 - x
        of_square = left * x ** (2 - order) + right * (w - 2 + order) * w ** (1 - order)
        return 2 * rise * of_square / gamma(3 - order) - size * series

    def conditions(self) -> tuple[jf.Condition, ...]:
        return jf.dirichlet(0.5, 0.5 + self.rise)


def _coefficients(p: Draw) -> dict[int, Any]:
    return {0: p.relaxing, 3: jnp.log(p.rate) / 20, 16: p.wavy}


def _riesz(p: Draw) -> tuple[jf.TwoSided, Jacobi]:
    # The data hold y, which behaves like w^(order/2). Below order 0.3, rounding x spoils that.
    order = 0.3 + (p.order - 0.1) * 1.7 / 1.9
    return jf.TwoSided.riesz(order), Jacobi.riesz(order, p.singular, _coefficients(p))


def _above_one(p: Draw) -> Array:
    return 1.05 + (p.order - 0.1) / 2


def _skewed(p: Draw) -> tuple[jf.TwoSided, Jacobi]:
    """A fifth of these are one-sided. Both weights move with the rate."""
    share = jnp.clip(1.2 * p.place - 0.1, 0, 1)
    numbers = _above_one(p), share * p.rate**0.1, (1 - share) * p.rate**-0.1
    return jf.TwoSided(*numbers), Jacobi(*numbers, p.singular, _coefficients(p))


def _linear(p: Draw, derivative: jf.TwoSided, known: Jacobi) -> Case:
    def f(x: Array) -> Array:
        return -(p.rate**0.5) * (1 + 0.5 * jnp.cos(p.frequency * x))

    def g(x: Array) -> Array:
        return known.derivative(x) + f(x) * known.y(x)

    return Case(jf.LinearProblem(derivative, f, g, known.conditions()), known.y)


def riesz(p: Draw) -> Case:
    return _linear(p, *_riesz(p))


def skewed(p: Draw) -> Case:
    return _linear(p, *_skewed(p))


def riesz_nonlinear(p: Draw) -> Case:
    derivative, known = _riesz(p)

    def rhs(x: Array, y: Array) -> Array:
        return known.derivative(x) + p.rate**0.25 * (y**3 - known.y(x) ** 3)

    return Case(jf.NonlinearProblem(derivative, rhs, known.conditions()), known.y)


def skewed_system(p: Draw) -> Case:
    """Two components with their own orders and weights, in units that differ by 1,000."""
    derivatives, known = zip(_skewed(p), _skewed(p._replace(order=2.1 - p.order)), strict=True)
    units = jnp.array([1.0, 1e3])

    def y(x: Array) -> Array:
        return units * jnp.stack([one.y(x) for one in known], axis=-1)

    def rhs(x: Array, state: Array) -> Array:
        u, v = (state - y(x)) / units
        coupling = p.rate**0.25 * jnp.array([jnp.sinh(u) + v, v + v**3 - u])
        return units * (jnp.stack([one.derivative(x) for one in known]) + coupling)

    numbers = ([getattr(one, name) for one in derivatives] for name in ("order", "left", "right"))
    conditions = jf.dirichlet(y(jnp.zeros(())), y(jnp.ones(())))
    return Case(jf.NonlinearProblem(jf.TwoSided(*numbers), rhs, conditions), y)


def dispersion(p: Draw) -> Case:
    """D₊y - c·y′ = -1, or its mirror image, with the flow either way. y is Mittag-Leffler's."""
    order, is_mirrored = _above_one(p), p.two_point
    speed = jnp.where(p.place < 0.5, -(p.rate**0.5), (p.rate / 4000) ** (order - 1))

    def rising(x: Array, beta: Array) -> Array:
        return power(x, beta - 1) * jf.mittag_leffler(speed * power(x, order - 1), order - 1, beta)

    def y(x: Array) -> Array:
        x, one = jnp.where(is_mirrored, 1 - x, x), jnp.ones(())
        share = rising(x, order) / rising(one, order)
        return (p.singular + rising(one, order + 1)) * share - rising(x, order + 1)

    ends = p.singular * is_mirrored, p.singular * ~is_mirrored
    derivative = jf.TwoSided(order, 1.0 * ~is_mirrored, 1.0 * is_mirrored)
    terms = [(1.0, jnp.where(is_mirrored, speed, -speed))]
    return Case(jf.LinearProblem(derivative, 0.0, -1.0, jf.dirichlet(*ends), terms=terms), y)


def rough(p: Draw) -> Case:
    """D₊y = a jump in g, g′ or g″, of any size, at a point that moves with the rate."""
    order, at, degree = _above_one(p), p.step_at * p.rate**-0.001, jnp.floor(3 * p.place)

    def y(x: Array) -> Array:
        response = gamma(degree + 1) / gamma(degree + 1 + order) * power(x - at, degree + order)
        return power(x, order - 1) + p.relaxing * response

    def g(x: Array) -> Array:
        return p.relaxing * power(x - at, degree)

    return Case(jf.LinearProblem(jf.TwoSided(order, 1, 0), 0.0, g, jf.dirichlet(0.0, y(1.0))), y)


KINDS = (riesz, skewed, dispersion, riesz_nonlinear, skewed_system, rough)
