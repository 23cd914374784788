"""Fit a battery's impedance spectrum, then predict its voltage under pulses with no refit."""

import numpy as np
from jax import Array

import jaxfrac as jf

from .support import datasets
from .support.output import options, panels, save


def circuit(s: Array, r0: Array, r1: Array, tau: Array, a: Array, q: Array, b: Array) -> Array:
    """In milliohms: a resistor, an arc, and a constant-phase element."""
    return r0 + r1 / (1 + (tau * s) ** a) + q / s**b


def spectrum(hertz: Array, coil: Array, **elements: Array) -> Array:
    s = 2j * np.pi * hertz
    return circuit(s, **elements) + coil * s


INIT = {"r0": 20, "coil": 1e-4, "r1": 10, "tau": 1e-3, "a": 0.8, "q": 2, "b": 0.5}


def main() -> float:
    args = options(__doc__)
    hertz, impedance = datasets.battery_spectrum()
    result = jf.fit(spectrum, hertz, impedance, INIT)
    print(result.summary())

    # The coil acts for microseconds, and the samples are a tenth of a second apart.
    elements = {name: value for name, value in result.params.items() if name != "coil"}
    seconds, amperes, volts = datasets.battery_pulses()
    drop = jf.respond(lambda s: circuit(s, **elements), seconds, amperes).values
    predicted = volts[0] + drop / 1000
    rms = 1000 * float(np.sqrt(np.mean((predicted - volts) ** 2)))
    print(f"\nThe pulses are predicted to an RMS of {rms:.2f} mV.")

    figure, (left, right) = panels(1, 2)
    result.plot([left])
    left.set(xlabel="Re Z (mΩ)", ylabel="−Im Z (mΩ)", title="the spectrum, fitted")
    near = np.abs(seconds - seconds[np.argmin(volts)] - 10) < 30
    right.plot(seconds[near], volts[near], ".", ms=3, label="data")
    right.plot(seconds[near], predicted[near], label="predicted")
    right.set(xlabel="time (s)", ylabel="voltage (V)", title="the largest pulse, with no refit")
    right.legend()
    save(figure, args.out, "battery")
    return rms


if __name__ == "__main__":
    main()
