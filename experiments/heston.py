"""Price a smile in the rough Heston model, and recover the order from the prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy.optimize import brentq

import jaxfrac as jf

from .support.output import options, panels, save


class Market(NamedTuple):
    order: float = 0.6
    kappa: float = 0.3
    theta: float = 0.04
    variance: float = 0.04
    sigma: float = 0.4
    rho: float = -0.7
    spot: float = 100.0
    rate: float = 0.03
    maturity: float = 1.0


# For `Market()`, by collocation in powers of time.
REFERENCE = {75.0: 28.3941027220, 100.0: 8.3366361293, 130.0: 0.2022947987}


def characteristic(z: Array, m: Market, method: jf.Adaptive | jf.Graded | None) -> Array:
    """E[exp(z·log(S/F))], from the fractional Riccati equation for a complex h."""

    def rhs(time: Array, h: Array) -> Array:
        return (z * z - z) / 2 + (m.rho * m.sigma * z - m.kappa) * h + (m.sigma * h) ** 2 / 2

    h = jf.solve(jf.NonlinearProblem(m.order, rhs, jf.initial(0j), length=m.maturity), method)
    whole, fractional = h.integral(m.maturity), h.integral(m.maturity, 1 - m.order)
    return jnp.exp(m.kappa * m.theta * whole + m.variance * fractional)


def black_scholes(strikes: Array, deviation: Array, m: Market) -> Array:
    discounted = strikes * jnp.exp(-m.rate * m.maturity)
    d = jnp.log(m.spot / discounted) / deviation + deviation / 2
    return m.spot * norm.cdf(d) - discounted * norm.cdf(d - deviation)


def calls(strikes: Array, m: Market, method: jf.Adaptive | jf.Graded | None = None) -> Array:
    """Lewis's formula, less Black and Scholes's, which takes the poles out of the integrand."""
    deviation, step = jnp.sqrt(m.variance * m.maturity), 0.05
    v = step * (np.arange(56) + 0.5)
    u, du = 4 / deviation * np.sinh(v), 4 / deviation * np.cosh(v) * step
    rough = jax.vmap(lambda z: characteristic(z, m, method))(0.5 + 1j * u)
    difference = (rough - jnp.exp(-(deviation**2) * (u**2 + 0.25) / 2)) / (u**2 + 0.25)
    discounted = strikes * jnp.exp(-m.rate * m.maturity)
    integral = (jnp.exp(1j * jnp.outer(jnp.log(m.spot / discounted), u)) @ (difference * du)).real
    return black_scholes(strikes, deviation, m) - jnp.sqrt(m.spot * discounted) / np.pi * integral


def volatility(strike: float, price: float) -> float:
    return brentq(lambda deviation: black_scholes(strike, deviation, Market()) - price, 0.01, 1)


def main() -> float:
    args, strikes = options(__doc__), np.arange(70.0, 141, 5)
    prices = np.asarray(calls(strikes, Market()))
    error = float(
        np.abs(prices[np.isin(strikes, list(REFERENCE))] - list(REFERENCE.values())).max()
    )
    print(f"largest gap from the reference: {error:.0e}\n")

    quotes = prices + 0.002 * np.random.default_rng(0).normal(size=len(strikes))
    result = jf.fit(lambda x, order: calls(x, Market(order)), strikes, quotes, {"order": 0.8})
    print(result.summary())

    figure, ax = panels()
    ax.plot(strikes, list(map(volatility, strikes, quotes)), "k.", label="quotes")
    for order in (float(result.params["order"]), 1.0):
        smile = list(map(volatility, strikes, calls(strikes, Market(order))))
        ax.plot(strikes, smile, label=f"order {order:.3f}")
    ax.set(xlabel="strike", ylabel="implied volatility")
    ax.legend()
    save(figure, args.out, "heston")
    return error


if __name__ == "__main__":
    main()
