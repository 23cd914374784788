"""The same problems, solved by pycaputo, SciPy and QuantLib. This needs the bench extra."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
from pycaputo.controller import (
    make_fixed_controller,
    make_graded_controller,
    make_jannelli_controller,
)
from pycaputo.derivatives import CaputoDerivative, VariableExponentialCaputoDerivative
from pycaputo.differentiation import caputo, diff
from pycaputo.events import StepAccepted
from pycaputo.fode.caputo import PECE, ForwardEuler, Trapezoidal
from pycaputo.fode.variable_caputo import VariableExponentialBackwardEuler
from pycaputo.grid import Points
from pycaputo.integrate_fire import lif
from pycaputo.stepping import evolve
from scipy.integrate import solve_ivp

from . import cases

Path = tuple[np.ndarray, np.ndarray]
Function = Callable[..., Any]


def _run(kind: Any, order: float, rhs: Function, start: Any, control: Any, **options: Any) -> Path:
    """x and y of a pycaputo run. `start` is y(0), y′(0), …"""
    start = tuple(np.atleast_1d(np.asarray(value, float)) for value in start)
    orders = tuple(CaputoDerivative(order) for _ in start[0])
    method = kind(ds=orders, control=control, source=rhs, y0=start, **options)
    events = evolve(method, dtinit=getattr(control, "dtmin", None) or control.timesteps[0])
    x, y = zip(*((e.t, e.y) for e in events if isinstance(e, StepAccepted)), strict=True)
    return np.array(x, float), np.squeeze(y)


def pece(
    order: float,
    rhs: Function,
    start: Any,
    length: float,
    steps: int,
    r: float,
    corrections: int = 1,
) -> Path:
    """The predictor–corrector, on a mesh of grading r."""
    control = make_graded_controller(0.0, length, steps, r=r)
    return _run(PECE, order, rhs, start, control, corrector_iterations=corrections)


def trapezoidal(
    order: float, rhs: Function, jacobian: Function, start: Any, length: float, steps: int, r: float
) -> Path:
    """The implicit rule, for a stiff problem."""
    control = make_graded_controller(0.0, length, steps, r=r)
    return _run(Trapezoidal, order, rhs, start, control, source_jac=jacobian)


def on_equal_steps(
    rule: str, order: float, rhs: Function, jacobian: Function, start: Any, steps: int
) -> Path:
    """x and y up to x = 1, by the rule that `FixedSteps` has under this name."""
    if rule == "euler":
        return _run(ForwardEuler, order, rhs, start, make_graded_controller(0.0, 1.0, steps, r=1))
    if rule == "pece":
        return pece(order, rhs, start, 1.0, steps, 1)
    return trapezoidal(order, rhs, jacobian, start, 1.0, steps, 1)


def adaptive(
    order: float, rhs: Function, jacobian: Function | None, start: Any, length: float, chi: float
) -> Path:
    """Jannelli's steps, with the change in each held between chi/2 and chi."""
    control = make_jannelli_controller(
        0.0, length, dtmin=1e-8, chimin=chi / 2, chimax=chi, abstol=1
    )
    if jacobian is None:
        return _run(PECE, order, rhs, start, control, corrector_iterations=2)
    return _run(Trapezoidal, order, rhs, start, control, source_jac=jacobian)


def radau(
    order: float, rhs: Function, jacobian: Function, start: Any, length: float, tol: float
) -> np.ndarray:
    """y(length) by SciPy's Radau, below order 1, with the memory as ordinary equations.

    y = y(0) + Σ w_j·m_j and m_j′ = rhs - r_j·m_j, from the trapezoidal rule in log r.
    """
    step, first = np.pi**2 / -np.log(tol), np.asarray(start[0], float)
    slowest, fastest = tol ** (1 / (2 - order)) / length, tol ** (-1 / order) * 1e3 / length
    rates = np.exp(np.arange(np.log(slowest), np.log(fastest), step))
    weights = step * np.sin(np.pi * order) / np.pi * rates ** (1 - order)
    weights[0] /= -np.expm1(-step * (1 - order))  # The slower rates are lumped onto the first.

    def y(modes: np.ndarray) -> np.ndarray:
        return first + modes.reshape(len(first), -1) @ weights

    def derivative(x: float, modes: np.ndarray) -> np.ndarray:
        return (rhs(x, y(modes))[:, None] - rates * modes.reshape(len(first), -1)).ravel()

    def matrix(x: float, modes: np.ndarray) -> np.ndarray:
        coupling = np.kron(jacobian(x, y(modes)), np.tile(weights, (len(rates), 1)))
        return coupling - np.diag(np.tile(rates, len(first)))

    blank, atol = np.zeros(len(first) * len(rates)), np.tile(tol / weights, len(first))
    return y(
        solve_ivp(derivative, (0, length), blank, "Radau", jac=matrix, rtol=tol, atol=atol).y[:, -1]
    )


def shoot_example_3(order: float, end: float, steps: int = 430, r: float = 1.25) -> Path:
    """Two runs, combined to meet y(1) = end. The defaults give 1e-8 at order 1.5."""
    x, first = pece(order, lambda x, y: -y, (1, 0), 1.0, steps, r)
    _, second = pece(order, lambda x, y: -y, (0, 1), 1.0, steps, r)
    return x, first + (end - first[-1]) / second[-1] * second


def diethelm(order: float, steps: int = 10_400) -> Path:
    """Diethelm's equation. The default gives 1e-8 at order 0.5."""
    start = (0,) * math.ceil(order)
    return pece(order, cases.diethelm_rhs(order, math.gamma), start, 1.0, steps, 1.0, corrections=2)


def brusselator(steps: int) -> Path:
    """The Brusselator of order 0.8, up to x = 20."""
    rhs = functools.partial(cases.brusselator_rhs, xp=np)
    return pece(0.8, rhs, ([0.2, 0.03],), 20.0, steps, 1.0, corrections=2)


def variable_order(steps: int) -> float:
    """y(3) of (operator) y = -2y, for Scarpi's order from 0.6 to 0.8 at the rate 2."""
    control = make_fixed_controller(3 / steps, 0.0, 3.0)
    orders = (VariableExponentialCaputoDerivative((0.6, 0.8), 2.0),)
    method = VariableExponentialBackwardEuler(
        orders, control, lambda x, y: -2 * y, (np.ones(1),), lambda x, y: np.full((1, 1), -2.0)
    )
    return [one.y for one in evolve(method) if isinstance(one, StepAccepted)][-1].item()


def spike_times(steps: int) -> np.ndarray:
    """The spike times up to x = 10, of D^0.8 v = 2 - v with a reset from 1 to 0."""
    model = lif.LIFModel(lif.LIF(lif.LIFReference(0.8, 1.0, 1.0, 1.0), 2.0, 0.0, 1.0, 0.0))
    control = make_fixed_controller(10 / steps, 0.0, 10.0)
    method = lif.CaputoLeakyIntegrateFireL1Method(
        (CaputoDerivative(0.8),), control, model, (np.zeros(1),)
    )
    return np.unique([one.t for one in evolve(method) if getattr(one, "spiked", False)])


def derivative_of_lines(x: np.ndarray, y: np.ndarray, order: float) -> np.ndarray:
    """The Caputo derivative by the L1 rule, which is exact for lines between the samples."""
    return diff(caputo.L1(order), y, Points(x[0], x[-1], x))


def rough_heston_calls(strikes: Any, market: Any, time_steps: int) -> np.ndarray:
    """Prices by QuantLib's Adams scheme. All strikes share one engine, and so its work."""
    today, days = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (market.rate, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    numbers = market.variance, market.kappa, market.theta, market.sigma, market.rho
    model = ql.RoughHestonModel(
        ql.HestonProcess(rate, dividend, spot, *numbers), market.order - 0.5
    )
    engine = ql.AnalyticRoughHestonEngine(model, 128, time_steps)

    def price(strike: float) -> float:
        expiry = ql.EuropeanExercise(today + round(365 * market.maturity))
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), expiry)
        option.setPricingEngine(engine)
        return option.NPV()

    return np.array([price(float(strike)) for strike in strikes])
