"""Price a smile in the rough Bergomi model by Monte Carlo, and calibrate the model by gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma
from scipy.optimize import brentq
from scipy.stats import norm

import jaxfrac as jf

from .support.output import options, panels, print_table, save

VARIANCE, MATURITY, STEPS = 0.235**2, 0.25, 312
TRUTH = {"hurst": 0.07, "eta": 1.9, "rho": -0.9}
# Implied volatilities by log strike: McCrickerd and Pakkanen, arXiv 1708.02563, table 2.
PUBLISHED = {-0.1787: 0.2961, 0.0: 0.2061, 0.1041: 0.1576}


def final_price(key: Array, hurst: Array, eta: Array, rho: Array) -> Array:
    """The price at maturity on one path, driven by √(2H)·∫ (x - t)^(H-1/2) dW, of order H + 1/2."""

    def variance(x: Array, y: dict[str, Array]) -> Array:
        return VARIANCE * jnp.exp(eta * y["driver"] - eta**2 * x ** (2 * hurst) / 2)

    def scale(x: Array, y: dict[str, Array]) -> dict[str, Array]:
        return {
            "driver": jnp.sqrt(2 * hurst) * gamma(hurst + 0.5) * np.array([1, 0]),
            "log_price": jnp.sqrt(variance(x, y)) * jnp.array([rho, jnp.sqrt(1 - rho**2)]),
        }

    problem = jf.NonlinearProblem(
        {"driver": hurst + 0.5, "log_price": 1.0},
        lambda x, y: {"driver": 0.0, "log_price": -variance(x, y) / 2},
        jf.initial({"driver": 0.0, "log_price": 0.0}),
        length=MATURITY,
        noise=jf.Noise(scale, key, channels=2),
    )
    solution = jf.solve(problem, jf.FixedSteps(STEPS, rule="euler", keep=1))
    return jnp.exp(solution(MATURITY)["log_price"])


def option_prices(log_strikes: Array, keys: Array, **model: Array) -> Array:
    """Puts below the spot of 1, and calls above. The paths are rescaled to a mean price of 1."""
    prices = jax.vmap(lambda key: final_price(key, **model))(keys)
    gains = prices[:, None] / prices.mean() - jnp.exp(log_strikes)
    return jnp.maximum(jnp.where(log_strikes < 0, -gains, gains), 0).mean(axis=0)


def volatility(log_strike: float, price: float) -> float:
    def black_scholes(deviation: float) -> float:
        d, sign = deviation / 2 - log_strike / deviation, -1 if log_strike < 0 else 1
        return sign * (norm.cdf(sign * d) - np.exp(log_strike) * norm.cdf(sign * (d - deviation)))

    return brentq(lambda deviation: black_scholes(deviation) - price, 1e-3, 1) / np.sqrt(MATURITY)


def main() -> float:
    args = options(__doc__, paths=200_000, fitting=10_000)
    strikes = np.union1d(np.linspace(-0.25, 0.12, 8), list(PUBLISHED))
    keys = jax.random.split(jax.random.key(0), args.paths + args.fitting)
    quotes = np.asarray(jax.jit(option_prices)(strikes, keys[: args.paths], **TRUTH))
    smile = dict(zip(strikes, map(volatility, strikes, quotes), strict=True))
    rows = [(k, f"{smile[k]:.4f}", published) for k, published in PUBLISHED.items()]
    print_table(["log strike", "implied volatility", "published"], rows)

    # On other paths, held fixed, the prices are a smooth function of the model.
    result = jf.fit(
        lambda x, eta, rho: option_prices(x, keys[args.paths :], hurst=0.07, eta=eta, rho=rho),
        *(strikes, quotes, {"eta": 1.0, "rho": -0.5}),
        bounds={"eta": (0, 4), "rho": (-0.999, 0)},
        sigma=np.sqrt(quotes),
    )
    print_table(
        ["", "calibrated", "true"], [(k, f"{v:.3f}", TRUTH[k]) for k, v in result.params.items()]
    )

    figure, ax = panels()
    ax.plot(strikes, list(smile.values()), "k.", label=f"{args.paths:,} paths")
    ax.plot(strikes, list(map(volatility, strikes, result.predict(strikes))), label="calibrated")
    ax.plot(list(PUBLISHED), list(PUBLISHED.values()), "C1o", mfc="none", label="published")
    ax.set(xlabel="log strike", ylabel="implied volatility")
    ax.legend()
    save(figure, args.out, "bergomi")
    return max(abs(smile[k] / published - 1) for k, published in PUBLISHED.items())


if __name__ == "__main__":
    main()
