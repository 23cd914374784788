"""Public measurements, from the folder that JAXFRAC_DATA names. ../README.md has their sources.

Where a file is missing, its function says so and returns simulated data of the same kind.
"""

import csv
import os
import pathlib

import numpy as np

import jaxfrac as jf

Columns = tuple[np.ndarray, ...]


def _lines(name: str) -> list[str] | None:
    path = pathlib.Path(os.environ.get("JAXFRAC_DATA", "data"), name)
    if path.exists():
        return path.read_text(encoding="utf-8").splitlines()
    print(f"{name} is not in JAXFRAC_DATA, so these data are simulated.")
    return None


def _noise(size: float, count: int, seed: int = 0) -> np.ndarray:
    return size * np.random.default_rng(seed).normal(size=count)


def _relaxing(x: np.ndarray, order: float, tau: float, ends: tuple[float, float]) -> Columns:
    share = np.asarray(jf.mittag_leffler(-((x / tau) ** order), order))
    return x, ends[1] + (ends[0] - ends[1]) * share + _noise(0.01 * max(ends), len(x))


def diazepam() -> Columns:
    """Time and plasma level, of 12 subjects (Kaikousidis and Dokoumetzidis)."""
    if (lines := _lines("DZNMDAT.csv")) is None:
        return _relaxing(np.geomspace(0.05, 70, 179), 0.63, 0.015, (9, 0))
    rows = [row for row in csv.DictReader(lines) if row["EVID"] == row["MDV"] == "0"]
    return tuple(np.array([(row["TIME"], row["DV"]) for row in rows], float).T)


def relaxation() -> Columns:
    """Time and stress, at a fixed strain (Kaplan, Bonfanti and Kabla)."""
    if (lines := _lines("Epi_relax.csv")) is None:
        return _relaxing(0.15 * np.arange(936), 0.59, 2.0, (780, 80))
    return tuple(np.loadtxt(lines[4:940], delimiter=",", usecols=(0, 1)).T)


def creep() -> Columns:
    """Seconds and strain in %, as a rheometer oscillates after a step in stress (Perego, 3M)."""
    if (lines := _lines("creep_experiment.txt")) is None:
        return _relaxing(np.linspace(0.001, 0.25, 123), 1.86, 0.0085, (0, 6.3))
    minutes, strain = np.loadtxt(lines[123:246], delimiter="\t", usecols=(2, 13)).T
    return 60 * minutes, strain


def _simulated_cell(s: complex) -> complex:
    return 20.7 + 7.5 / (1 + (0.002 * s) ** 0.69) + 2.65 / s**0.53


def battery_spectrum() -> Columns:
    """Hertz and complex milliohms, of a lithium-ion cell at half charge (Kollmeyer)."""
    if (lines := _lines("panasonic_impedance.csv")) is None:
        s = 2j * np.pi * (hertz := np.geomspace(1.4e-3, 6e3, 54))
        return hertz, _simulated_cell(s) + 2.5e-4 * s + _noise(0.2, 54) + 1j * _noise(0.2, 54, 1)
    number, _, _, hertz, real, imaginary = np.loadtxt(lines[1:], delimiter=",").T
    return hertz[number == 7], (real + 1j * imaginary)[number == 7]


def battery_pulses() -> Columns:
    """Seconds, amperes and volts, of the same cell under five pulses of current (Kollmeyer)."""
    if (lines := _lines("panasonic_pulses.csv")) is None:
        seconds = 0.5 * np.arange(9800)
        pulse, age = np.divmod(seconds, 1200)
        current = -1.45 * 2**pulse * (abs(age - 15) < 5)
        drop = np.asarray(jf.respond(_simulated_cell, seconds, current).values)
        return seconds, current, 3.663 + drop / 1000 + _noise(0.002, len(seconds))
    return tuple(np.loadtxt(lines[1:], delimiter=",").T)


def drive_cycle() -> Columns:
    """Seconds, amperes, and volts above the open-circuit voltage, under US06 (Kollmeyer)."""
    if (lines := _lines("us06.csv")) is None:
        seconds, current = 0.1 * np.arange(6000), np.repeat(_noise(3, 150) - 2, 40)
        drop = np.asarray(jf.respond(_simulated_cell, seconds, current).values)
        return seconds, current, drop / 1000 + _noise(0.002, len(seconds), 1)
    return tuple(np.loadtxt(lines[1:], delimiter=",").T)
