"""The three rules as Diethelm, Ford and Freed write them, with a sum over the past at each step."""

import math

import numpy as np
from scipy.optimize import fsolve
from scipy.special import gamma


def solve(rule, order, rhs, initial, steps, length=1.0, start=0.0, forcing=None):
    """y at every step. `forcing(n, x, y)` is a further forcing, which takes the rectangle rule."""
    a, h, initial = np.asarray(order), length / steps, np.array(initial)
    y, f, forced = [initial[0]], [], []
    for n in range(1, steps + 1):
        x, k = start + n * h, np.arange(n, 0, -1.0)[:, None]
        f.append(rhs(x - h, y[-1]))
        forced.append(forcing(n - 1, x - h, y[-1]) if forcing else 0 * y[0])
        boxes = (k**a - (k - 1) ** a) * h**a / gamma(a + 1)
        hats = (k + 1) ** (a + 1) - 2 * k ** (a + 1) + (k - 1) ** (a + 1)
        hats[0] = (n - 1) ** (a + 1) - n**a * (n - a - 1)
        known = sum(
            (j < a) * one * (n * h) ** j / math.factorial(j) for j, one in enumerate(initial)
        )
        known = known + np.sum(boxes * forced, axis=0)

        def corrected(y, x=x, history=known + h**a / gamma(a + 2) * np.sum(hats * f, axis=0)):  # noqa: B008
            return history + h**a / gamma(a + 2) * rhs(x, y)

        new = known + np.sum(boxes * f, axis=0)
        if rule == "trapezoid":
            new = fsolve(lambda y, c=corrected: c(y) - y, y[-1], xtol=1e-14, full_output=True)[0]
        y.append(corrected(new) if rule == "pece" else new)
    return np.array(y)


def close_loop(rule, order, rhs, initial, steps, h, control, start=0.0, doses=None):
    """y at every step, with u = control(n, y) held over each. `doses` maps an n to its amount.

    rhs is a line on each step, from its value after the step's start to that before its end.
    """
    a, initial = np.asarray(order), np.array(initial)
    y, after, before, dosed = [initial[0]], [], [], 0
    for n in range(1, steps + 1):
        x, k = start + n * h, np.arange(n, 0, -1.0)[:, None]
        dose = (doses or {}).get(n - 1, 0)
        u, dosed = control(n - 1, y[-1] + dose), dosed + dose
        after.append(rhs(x - h, y[-1] + dose, u))
        boxes = (k**a - (k - 1) ** a) * h**a / gamma(a + 1)
        ends = (k ** (a + 1) - (k - 1) ** a * (k + a)) * h**a / gamma(a + 2)
        powers = ((j < a) * one * (n * h) ** j / math.factorial(j) for j, one in enumerate(initial))
        known = dosed + sum(powers)
        history = known + np.sum((boxes - ends) * after + ends * [*before, 0 * y[0]], axis=0)

        def corrected(y, x=x, u=u, history=history, weight=ends[-1]):
            return history + weight * rhs(x, y, u)

        new = known + np.sum(boxes * after, axis=0)
        if rule == "trapezoid":
            new = fsolve(lambda y, c=corrected: c(y) - y, y[-1], xtol=1e-14, full_output=True)[0]
        y.append(corrected(new) if rule == "pece" else new)
        before.append(rhs(x, y[-1], u))
    return np.array(y)
