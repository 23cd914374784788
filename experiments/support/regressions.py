"""Regressions that are known to be hard, each with its usual starts.

`residual_problems` are those of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981). `curve_problems`
have the models, parameters and starts of NIST's Statistical Reference Datasets, on simulated
observations. A model takes NumPy or `jax.numpy`, then x and the vector of parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Model = Callable[[Any, Any, Any], Any]


class Regression(NamedTuple):
    name: str
    model: Model
    x: np.ndarray
    y: np.ndarray
    starts: list[np.ndarray]


def _decays(xp: Any, x: Any, b: Any) -> Any:
    return xp.exp(-x[:, None] * b[1::2]) @ b[::2]


def _peaks(xp: Any, x: Any, b: Any) -> Any:
    return _decays(xp, x, b[:2]) + xp.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2)) @ b[2::3]


def _rational(xp: Any, x: Any, b: Any) -> Any:
    powers = x[:, None] ** np.arange(len(b) // 2 + 1)
    return powers @ b[: powers.shape[1]] / (1 + powers[:, 1:] @ b[powers.shape[1] :])


def _kowalik(xp: Any, x: Any, b: Any) -> Any:
    return b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3])


def _meyer(xp: Any, x: Any, b: Any) -> Any:
    return b[0] * xp.exp(b[1] / (x + b[2]))


def _osborne(xp: Any, x: Any, b: Any) -> Any:
    return b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4])


def _saturation(xp: Any, x: Any, b: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def _curve(name: str, model: Model, x: np.ndarray, noise: float, rows: str) -> Regression:
    """`rows` are the true parameters, and then the starts."""
    truth, *starts = map(_numbers, rows.split(";"))
    y = model(np, x, truth) + noise * np.random.default_rng(0).normal(size=len(x))
    return Regression(name, model, x, y, starts)


def curve_problems() -> Iterator[Regression]:
    grid = np.linspace
    rows = "238.9 5.5e-4; 500 1e-4; 250 5e-4"
    yield _curve("Misra1a", _saturation, grid(77, 760, 14), 0.1, rows)
    yield _curve("BoxBOD", _saturation, _numbers("1 2 3 5 7 10"), 17, "213.8 0.547; 1 1; 100 0.75")
    yield _curve(
        "Chwirut",
        lambda xp, x, b: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
        grid(0.5, 6, 54),
        3,
        "0.167 5.17e-3 0.0122; 0.1 0.01 0.02; 0.15 0.008 0.01",
    )
    rows = "0.0951 1 0.8607 3 1.5576 5; 1.2 0.3 5.6 5.5 6.5 7.6; 0.5 0.7 3.6 4.2 4 6.3"
    yield _curve("Lanczos", _decays, grid(0, 1.15, 24), 1e-6, rows)
    yield _curve("near rates", _decays, grid(0, 5, 60), 1e-6, "1 1 2 1.15; 1 0.3 1 3; 5 0.1 0.2 9")
    rows = "98.9 0.0109 100.7 111.6 23.3 73.7 147.8 19.7; 94.9 0.009 90.1 113 20 73.8 140 20"
    yield _curve("Gauss", _peaks, grid(1, 250, 250), 2.3, rows)
    rows = "1.67 -0.139 2.6e-3 -1.72e-3 2.17e-5; 2 -0.1 3e-3 -1e-3 1e-5"
    yield _curve("Kirby", _rational, grid(10, 370, 151), 0.16, rows)
    rows = "1.078 -0.1227 4.086e-3 -1.426e-6 -5.761e-3 2.405e-4 -1.231e-7; "
    rows += "10 -1 0.05 -1e-5 -0.05 1e-3 -1e-6; 1 -0.1 5e-3 -1e-6 -5e-3 1e-4 -1e-7"
    yield _curve("Hahn", _rational, grid(14, 850, 236), 0.08, rows)
    rows = "1288 1491 583.2 75.42 0.9663 0.398 0.04973; "
    rows += "1000 1000 400 40 0.7 0.3 0.03; 1300 1500 500 75 1 0.4 0.05"
    yield _curve("Thurber", _rational, grid(-3, 2.2, 37), 13, rows)
    rows = "0.1928 0.1913 0.1231 0.1361; 25 39 41.5 39; 0.25 0.39 0.415 0.39"
    yield _curve("MGH09", _kowalik, np.geomspace(0.0625, 4, 11), 0.003, rows)
    rows = "5.61e-3 6181 345.2; 2 4e5 2.5e4; 0.02 4000 250"
    yield _curve("MGH10", _meyer, grid(50, 125, 16), 2.6, rows)
    rows = "0.3754 1.936 -1.465 0.01287 0.02212; 50 150 -100 1 2; 0.5 1.5 -1 0.01 0.02"
    yield _curve("MGH17", _osborne, grid(0, 320, 33), 1.4e-3, rows)
    yield _curve(
        "Eckerle",
        lambda xp, x, b: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        grid(400, 500, 35),
        7e-3,
        "1.554 4.089 451.5; 1 10 500; 1.5 5 450",
    )
    yield _curve(
        "Rat42",
        lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
        grid(9, 79, 9),
        1.2,
        "72.46 2.618 0.0674; 100 1 0.1; 75 2.5 0.07",
    )
    yield _curve(
        "Rat43",
        lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
        grid(1, 15, 15),
        28,
        "699.6 5.277 0.7596 1.279; 100 10 1 1; 700 5 0.75 1.3",
    )
    yield _curve(
        "Bennett",
        lambda xp, x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
        grid(7.4, 12.3, 154),
        1.9e-3,
        "-2523.5 46.74 0.9322; -2000 50 0.8; -1500 45 0.85",
    )


def _residuals(
    name: str, model: Model, start: str, x: Sequence[float] | np.ndarray, y: Any = 0.0
) -> Regression:
    """A regression from the standard start, and from 10 and 100 times that start."""
    starts = [factor * _numbers(start) for factor in (1, 10, 100)]
    return Regression(name, model, np.array(x, float), y + np.zeros(len(x)), starts)


def _listed(name: str, terms: Callable[..., list[Any]], start: str) -> Regression:
    def model(xp: Any, x: Any, b: Any) -> Any:
        return xp.stack(terms(xp, *b))

    return _residuals(name, model, start, np.arange(len(terms(np, *_numbers(start)))))


def residual_problems() -> Iterator[Regression]:
    yield _listed("Rosenbrock", lambda xp, a, b: [10 * (b - a**2), 1 - a], "-1.2 1")
    yield _listed(
        "Freudenstein and Roth",
        lambda xp, a, b: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b],
        "0.5 -2",
    )
    yield _listed(
        "Powell, badly scaled",
        lambda xp, a, b: [1e4 * a * b - 1, xp.exp(-a) + xp.exp(-b) - 1.0001],
        "0 1",
    )
    yield _listed("Brown, badly scaled", lambda xp, a, b: [a - 1e6, b - 2e-6, a * b - 2], "1 1")
    yield _listed(
        "Beale",
        lambda xp, a, b: [1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3)],
        "1 1",
    )
    yield _listed(
        "Powell, singular",
        lambda xp, a, b, c, d: [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 3 * (a - d) ** 2],
        "3 -1 0 1",
    )
    yield _listed(
        "Wood",
        lambda xp, a, b, c, d: (
            [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
            + [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
        ),
        "-3 -1 -3 -1",
    )
    k = np.arange(1, 21)
    yield _residuals(
        "Jennrich and Sampson",
        lambda xp, x, b: xp.exp(x * b[0]) + xp.exp(x * b[1]),
        "0.3 0.4",
        k[:10],
        2 + 2 * k[:10],
    )
    yield _residuals(
        "Bard",
        lambda xp, x, b: b[0] + x / ((16 - x) * b[1] + xp.minimum(x, 16 - x) * b[2]),
        "1 1 1",
        k[:15],
        _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439") / 100,
    )
    observations = (
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307"
    )
    yield _residuals(
        "Meyer", _meyer, "0.02 4000 250", 45 + 5 * k[:16], _numbers(observations + " 2872")
    )
    yield _residuals(
        "Box",
        lambda xp, x, b: (
            xp.exp(-x * b[0]) - xp.exp(-x * b[1]) - b[2] * (xp.exp(-x) - xp.exp(-10 * x))
        ),
        "0 10 20",
        k[:10] / 10,
    )
    yield _residuals(
        "Kowalik and Osborne",
        _kowalik,
        "0.25 0.39 0.415 0.39",
        _numbers("4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625"),
        _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246") / 1e4,
    )
    yield _residuals(
        "Brown and Dennis",
        lambda xp, x, b: (
            (b[0] + x * b[1] - xp.exp(x)) ** 2 + (b[2] + b[3] * xp.sin(x) - xp.cos(x)) ** 2
        ),
        "25 5 -5 -1",
        k / 5,
    )
    x = k[:13] / 10
    yield _residuals("Biggs", _decays, "1 1 -1 2 1 1", x, _decays(np, x, _numbers("1 1 -5 10 3 4")))


def shifted_moduli() -> Regression:
    """A modulus at 14 temperatures, each with a free shift of log frequency but the seventh.

    The coldest lie on the plateau, and have no finite best shift.
    """

    def model(xp: Any, x: Any, b: Any) -> Any:
        shifts = xp.concatenate([b[3:9], xp.zeros(1), b[9:]]).repeat(12)
        return b[0] + (b[1] - b[0]) / (1 + 10 ** (-b[2] * (x + shifts)))

    x, shifts = np.tile(np.linspace(-1, 2, 12), 14), np.delete(np.linspace(12, -14, 14), 6)
    y = model(np, x, np.array([6, 9.3, 0.3, *shifts * np.where(shifts > 0, 1, 0.35)]))
    y += 0.01 * np.random.default_rng(0).normal(size=len(x)) + 0.02 * (np.arange(len(x)) < 24)
    return Regression("shifts", model, x, y, [np.array([5, 9, 0.5, *0 * shifts])])


def regressions() -> list[Regression]:
    return [*curve_problems(), *residual_problems(), shifted_moduli()]
