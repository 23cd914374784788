"""Truth from outside the package: mpmath, closed forms and finite differences."""

import math

import mpmath as mp
import numpy as np
from jax.scipy.special import gamma

UNIT = np.concatenate([[0, 1e-12, 1e-9, 1e-6, 1e-4], np.linspace(1e-3, 1, 28)])


def mittag_leffler(z, alpha, beta=1):
    """The series with enough digits to survive its cancellation, or else the asymptotic one."""
    z, alpha, beta = map(mp.mpmathify, (z, alpha, beta))
    with mp.workdps(40):
        radius = abs(z) ** (1 / alpha)
        if radius >= 80:
            terms = range(1, min(int(70 / alpha), 2000))
            total = -sum(z**-k * mp.rgamma(beta - alpha * k) for k in terms)
            if z > 0 or alpha > 1:
                pole = radius * (1 if z > 0 else mp.expjpi(1 / alpha))
                total += (1 + (z < 0)) * mp.re(pole ** (1 - beta) * mp.exp(pole)) / alpha
            return total
    with mp.workdps(35 + int(radius)):
        total, k, term = 0, 0, 1
        while alpha * k < radius + 5 or abs(term) > 1e-30:
            term = z**k * mp.rgamma(alpha * k + beta)
            total, k = total + term, k + 1
        return total


def relaxation(x, order, rate):
    """E_order(-rate·x^order)."""
    return np.array([float(mittag_leffler(-rate * point**order, order)) for point in np.ravel(x)])


def power_derivative(power, order, x):
    """The Caputo derivative of x^power, for a power above ⌈order⌉ - 1."""
    return gamma(power + 1) / gamma(power + 1 - order) * x ** (power - order)


def lorenz_of_order_one(start, length):
    """x and y at steps of 1/32, by Taylor series in 32 digits."""
    with mp.workdps(32):
        path = [[mp.mpf(value) for value in start]]
        for _ in range(32 * length):
            u, v, w = ([value] for value in path[-1])
            for k in range(28):
                uw, uv = mp.fdot(u, w[::-1]), mp.fdot(u, v[::-1])
                derivatives = 10 * (v[k] - u[k]), 28 * u[k] - uw - v[k], uv - 8 / 3 * w[k]
                for series, derivative in zip((u, v, w), derivatives, strict=True):
                    series.append(derivative / (k + 1))
            path.append([mp.fdot(one, 32.0 ** -np.arange(29)) for one in (u, v, w)])
    return np.arange(len(path)) / 32, np.array(path, float)


def differences(fn, point, step=2e-3):
    """The Jacobian by central differences, extrapolated once, along a new last axis."""
    point = np.asarray(point, float)

    def central(shift):
        return (np.asarray(fn(point + shift)) - np.asarray(fn(point - shift))) / (2 * shift.sum())

    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    columns = [(4 * central(shift / 2) - central(shift)) / 3 for shift in shifts]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + point.shape)


def error(values, exact):
    """max |error| / max |y|, for the worst component."""
    values, exact = np.asarray(values), np.asarray(exact)
    assert values.shape == exact.shape
    return np.max(np.abs(values - exact).max(axis=0) / np.abs(exact).max(axis=0))


def sampled_current():
    """Times and samples of the input to which the reference responses belong."""
    k = np.arange(601.0)
    return k, np.round(2 * np.sin(0.05 * k) + np.sin(1.7 * k**1.1), 3)


def boundary_layer(order, rate, x):
    """y(x) of D^order y = rate·y with y(1) = 0.4, and y(0) = 1 above order 1; in mpmath's digits.

    The growing mode cancels, so the series need as many digits as it has.
    """

    def series(x, beta):
        z, total, k, term = rate * x**order, 0, 0, 1
        while order * k < 3 * radius or abs(term) > mp.eps:
            term = z**k * mp.rgamma(order * k + beta)
            total, k = total + term, k + 1
        return total

    radius, x = rate ** (1 / order), mp.mpf(x)
    if order <= 1:
        return 0.4 * series(x, 1) / series(1, 1)
    return series(x, 1) + (0.4 - series(1, 1)) * x * series(x, 2) / series(1, 2)


def exact_derivatives(fn, point, digits):
    """The gradient and the Hessian of a function of two numbers, by mpmath."""
    with mp.workdps(digits + 40):
        step, (a, b) = mp.mpf(10) ** -12, map(mp.mpf, point)
        f = {(i, j): fn(a + i * step, b + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)}
        mixed = (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / 4
        first = [(f[1, 0] - f[-1, 0]) / (2 * step), (f[0, 1] - f[0, -1]) / (2 * step)]
        second = [
            [f[1, 0] - 2 * f[0, 0] + f[-1, 0], mixed],
            [mixed, f[0, 1] - 2 * f[0, 0] + f[0, -1]],
        ]
        return np.array(first, float), np.array(mp.matrix(second) / step**2, float).reshape(2, 2)


def periodic_field(order, symbol, reaction, start, length, steps=300):
    """u(length) of D^order u = L·u + reaction(u), where L has this symbol on the last two axes.

    It takes the implicit product trapezoidal rule on a graded mesh, and extrapolates once.
    """

    def run(steps):
        x = length * np.linspace(0, 1, steps + 1) ** 2
        first = u = np.fft.fft2(start)
        slopes = np.zeros((steps + 1, *u.shape), complex)
        slopes[0] = symbol * u + reaction(u)
        for n in range(1, steps + 1):
            ages = x[n] - x[: n + 1]
            means = -np.diff(ages ** (order + 1)) / np.diff(x[: n + 1]) / math.gamma(order + 2)
            weights = -np.diff(means, prepend=x[n] ** order / math.gamma(order + 1), append=0)
            known, change = first + np.tensordot(weights[:-1], slopes[:n], 1), np.inf
            while change > 1e-10:
                before, u = u, (known + weights[-1] * reaction(u)) / (1 - weights[-1] * symbol)
                change = np.abs(u - before).max()
            slopes[n] = symbol * u + reaction(u)
        return np.fft.ifft2(u)

    return (4 * run(2 * steps) - run(steps)) / 3
