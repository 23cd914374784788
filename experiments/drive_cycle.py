"""Estimate a battery's state in the middle of a drive cycle, by a Kalman filter.

The open-circuit voltage gives the state of charge, but under load it lies behind a polarisation v
that remembers all earlier currents. The data are measured from that voltage, so its true value is
0. The model is fitted to the first half of the cycle. The filter sees only the second half, and
starts 100 mV off, with no knowledge of the memory.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jaxfrac as jf

from .support import datasets
from .support.output import options, panels, save

STEP = 1.0  # seconds
NOISE = 30.0  # mV. The model's errors last for many samples, so this is well above their size.
INIT = {"order": 0.6, "resistance": 25.0, "gain": 2.0, "rate": 0.01}


def cell(order: Array, gain: Array, rate: Array, **_: Array) -> jf.Stepper:
    """D^order v = gain·current - rate·v, in millivolts."""

    def rhs(x: Array, v: Array, current: Array) -> Array:
        return gain * current - rate * v

    return jf.Stepper(order, rhs, STEP, rule="trapezoid", max_steps=3600, memory_tol=1e-4)


def drive(stepper: jf.Stepper, currents: Array) -> tuple:
    """The last state, and v at each sample."""
    return lax.scan(
        lambda state, i: (stepper.advance(state, i), state.y), stepper.init(0.0), currents
    )


@jax.jit
def estimate(params: dict, pasts: Array, currents: Array, millivolts: Array) -> tuple[Array, ...]:
    """The open-circuit voltage, its standard error and v. `pasts` are possible earlier currents."""
    stepper = cell(**params)
    states = jax.vmap(lambda past: drive(stepper, past)[0])(pasts)
    state = jax.tree.map(lambda leaf: leaf[0], states)
    unravel = ravel_pytree((0.0, state.y, state.memory))[1]
    draws = jax.vmap(lambda one: ravel_pytree((100.0, one.y, one.memory))[0])(states)
    mean, covariance = draws.mean(axis=0), jnp.cov(draws.T).at[0, 0].set(100.0**2)
    sensor = (jnp.arange(len(mean)) < 2) * 1.0  # It reads the open-circuit voltage plus v.

    def step(carry: tuple, sample: tuple[Array, Array]) -> tuple[tuple, tuple[Array, ...]]:
        (mean, covariance), (current, measured) = carry, sample
        weights = covariance @ sensor / (sensor @ covariance @ sensor + NOISE**2)
        mean += weights * (measured - params["resistance"] * current - sensor @ mean)
        covariance -= jnp.outer(weights, sensor @ covariance)

        def predict(vector: Array) -> Array:
            at_rest, y, memory = unravel(vector)
            following = stepper.advance(state.replace(y=y, memory=memory), current)
            return ravel_pytree((at_rest, following.y, following.memory))[0]

        transition = jax.jacfwd(predict)(mean)
        outputs = mean[0], jnp.sqrt(covariance[0, 0]), mean[1]
        return (predict(mean), transition @ covariance @ transition.T), outputs

    return lax.scan(step, (mean, covariance), (currents, millivolts))[1]


def main() -> float:
    args = options(__doc__)
    times, amperes, volts = datasets.drive_cycle()
    # Means over a second hide that the logged voltage lags the current by about one sample.
    bins = (times / STEP + 0.01).astype(int)
    currents, millivolts = (
        np.bincount(bins, one) / np.bincount(bins) for one in (amperes, 1000 * volts)
    )
    seconds = STEP * np.arange(len(currents))
    half = len(seconds) // 2
    bounds = {"order": (0.1, 1), "rate": (0, 1)}

    def voltage(_: Array, order: Array, resistance: Array, gain: Array, rate: Array) -> tuple:
        state, v = drive(cell(order, gain, rate), currents[:half])
        return resistance * currents[:half] + v, state

    result = jf.fit(voltage, seconds[:half], millivolts[:half], INIT, bounds=bounds)
    print(result.summary())

    # The unknown past is any stretch of such driving, from gentle to twice as hard.
    rng = np.random.default_rng(0)
    pasts = np.stack([rng.uniform(0, 2) * np.roll(currents[:half], k) for k in range(0, half, 3)])
    at_rest, error, v = estimate(result.params, pasts, currents[half:], millivolts[half:])
    ohmic = millivolts - result.params["resistance"] * currents
    print(f"\nThe open-circuit voltage ends {at_rest[-1]:.1f} ± {error[-1]:.1f} mV from the truth.")
    print(f"Allowing for the resistance alone leaves {ohmic[half:].mean():.1f} mV on average.")

    figure, (left, right) = panels(1, 2)
    left.plot(seconds, ohmic, color="0.7", lw=0.6, label="measured, less the ohmic drop")
    left.plot(seconds[half:], v, lw=1, label="estimated")
    left.set(xlabel="time (s)", ylabel="mV", title="the polarisation")
    right.fill_between(seconds[half:], at_rest - 2 * error, at_rest + 2 * error, alpha=0.25)
    right.plot(seconds[half:], at_rest)
    right.axhline(0, color="black", lw=0.8)
    right.set(
        xlabel="time (s)", ylabel="error (mV)", ylim=(-60, 110), title="the open-circuit voltage"
    )
    left.legend()
    save(figure, args.out, "drive_cycle")
    return float(at_rest[-1])


if __name__ == "__main__":
    main()
