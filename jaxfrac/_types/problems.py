"""What to solve. Constructors check types and shapes; `checks.py` checks values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._tracing.pytrees import Node
from .._tracing.values import array_module, is_traced
from .conditions import Condition, Conditions, as_conditions, as_states
from .event import Event, as_events
from .functions import as_coefficient, as_function, call, coefficient_at
from .inputs import Numbers, Real, as_count, as_numbers, as_real, as_scalar, show
from .noise import Noise
from .operator import Operator
from .structure import State, Structure, as_state, describe

Coefficient: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]
"""A number, or a JAX function of one scalar x."""


class Jumps(NamedTuple):
    """Doses, stacked."""

    times: Any  # (jumps,)
    amounts: Any  # (jumps, components)


class Problem(Node):
    """What all problems share: D^γ y = rhs(x, y, lower derivatives, past values)."""

    order: Any
    conditions: tuple[Condition, ...]
    length: Any
    breaks: Any
    start: Any
    jumps: Jumps | None
    delays: tuple[Any, ...] = ()
    history: Any = None
    guess: Any = None
    bandwidth: int | None = None
    noise: Noise | None = None
    events: tuple[Event, ...] = ()
    _beside: Any = None  # inside `shard_map`, all that y will derive from

    def _set_common(
        self, order: Any, conditions: Any, length: Any, breaks: Any, start: Any
    ) -> None:
        self._set(
            order=order,
            conditions=as_conditions(conditions),
            length=as_scalar("length", length),
            breaks=as_real("breaks", breaks).reshape(-1),
            start=as_scalar("start", start),
        )

    def _set_events(self, events: Sequence[Event]) -> None:
        if listed := as_events(events):  # With none, a problem has the layout of format 1.
            self._set(events=listed)

    @property
    def _order(self) -> State:
        """As far as the conditions go, an operator is of order 1."""
        return np.ones(()) if isinstance(self.order, Operator) else self.order

    def _lower_orders(self) -> tuple[Any, ...]:
        raise NotImplementedError

    def _rhs(self, x: Array, *arguments: Any) -> Any:
        """D^γ y at one x, given y, its lower derivatives and its past values."""
        raise NotImplementedError

    def _functions_of_x(self) -> dict[str, Any]:
        """The data that are a number or a function of x alone, by the names that messages use."""
        raise NotImplementedError

    def _structure(self) -> Structure:
        """The form of y, as if it were real. Only its functions can tell whether it is."""
        states = [self._order, *self._lower_orders(), *(one.value for one in self.conditions)]
        weights = [weight for one in self.conditions for weight in one._weights()]
        structure = Structure.shared_by(states)
        if structure is not None and (structure.is_vector or structure.shapes == ((),)):
            # For a vector y, a weight with two axes is a matrix.
            weights = [row for weight in weights for row in _as_vectors(weight)]
        if structure is None or (structure := Structure.shared_by(states + weights)) is None:
            forms = sorted({describe(state) for state in states + weights} - {"shape ()"})
            raise ValueError(
                "order, lower_orders and conditions must agree on one shape of y, but they have "
                f"{' and '.join(forms)}. To run a batch, use jax.vmap."
            )
        return structure

    def _is_initial_value(self) -> bool:
        """Whether the conditions are known to weigh y at the start alone."""
        weights = [one._weights()[len(one.left) :] for one in self.conditions]
        return not is_traced(weights) and not any(map(np.any, jax.tree.leaves(weights)))

    def __repr__(self) -> str:
        texts = {name: show(value) for name, value in vars(self).items()}
        lines = [
            f"    {name}={text},\n"
            for name, text in texts.items()
            if text not in ("None", "()", "[]") and (name, text) != ("start", "0")
        ]
        return f"{type(self).__name__}(\n{''.join(lines)})"


def _as_vectors(weight: Any) -> list[Any]:
    if getattr(weight, "ndim", 0) != 2:
        return [weight]
    return [np.zeros(length) for length in weight.shape]


def _check_fits(name: str, state: Any, structure: Structure) -> Any:
    if not structure.fits(state):
        raise ValueError(
            f"{name} has {describe(state)}, but y has {structure}, as its conditions say. "
            "Give one value for each component of y."
        )
    return state


def _as_jumps(jumps: Any, structure: Structure) -> Jumps | None:
    if getattr(jumps, "ndim", 0) == 2 and jumps.shape[1] == 2 and structure.components == 1:
        table = as_numbers("jumps", jumps)
        return Jumps(table[:, 0].real, table[:, 1:]) if len(table) else None
    try:
        pairs = [(x, amount) for x, amount in jumps]
    except (TypeError, ValueError):
        raise ValueError(
            f"jumps={show(jumps)} must be a list of (x, amount) pairs, such as jumps=[(2.0, 1.0)]."
        ) from None
    times, amounts = [], []
    for j, (x, amount) in enumerate(pairs):
        name = f"the amount of jumps[{j}]"
        times.append(as_scalar(f"the x of jumps[{j}]", x))
        amounts.append(structure.spread(_check_fits(name, as_state(name, amount), structure)))
    # A dose that may move goes after any fixed one at its x, so its derivative is from the right.
    ranking = sorted(range(len(pairs)), key=lambda j: is_traced(times[j]))
    columns = ([rows[j] for j in ranking] for rows in (times, amounts))
    return Jumps(*(array_module(rows).stack(rows) for rows in columns)) if pairs else None


class LinearProblem(Problem):
    r"""A linear equation for a scalar y, with D the Caputo derivative from `start`.

    $$D^\gamma y + \sum_j c_j(x)\,D^{a_j} y + f(x)\,y = g(x)$$

    Args:
        order: γ > 0; whole numbers are allowed. Or an `Operator`, for another derivative.
        f: The coefficient of y, such as a rate of decay: a number, or a JAX function of one x.
        g: The forcing: a number, or a JAX function of one x.
        conditions: ⌈γ⌉ independent conditions, such as `initial(y0)`.
        length: The length of the interval, which is [`start`, `start` + `length`].
        terms: Lower derivatives, as pairs `(a, c)` with 0 ≤ a < γ, and c a number or a function.
        breaks: The points where f, g or a c jumps or has a kink, such as the times of samples.
        start: Where the interval and the memory begin.
        jumps: Doses, as pairs `(x, amount)`: y steps by `amount` at x, and its memory runs on.
        events: Resets, stops and switches, each an `Event`.

    Examples:
        >>> problem = jf.LinearProblem(order=0.5, f=1.0, g=0.0, conditions=jf.initial(1.0))
        >>> print(f"{jf.solve(problem)(1.0):.10f}")
        0.4275835762
    """

    f: Any
    g: Any
    terms: tuple[tuple[Any, Any], ...]

    def __init__(
        self,
        order: Real | Operator,
        f: Coefficient,
        g: Coefficient,
        conditions: Conditions,
        *,
        length: Real = 1.0,
        terms: Sequence[tuple[Real, Coefficient]] = (),
        breaks: Numbers = (),
        start: Real = 0.0,
        jumps: Sequence[tuple[Real, ArrayLike]] = (),
        events: Sequence[Event] = (),
    ) -> None:
        order = order if isinstance(order, Operator) else as_scalar("order", order)
        self._set_common(order, conditions, length, breaks, start)
        self._set(f=as_coefficient("f", f), g=as_coefficient("g", g), terms=_as_terms(terms))
        structure = self._structure()
        if not structure.matches(0.0):
            raise ValueError(
                f"conditions describe a y with {structure}, but LinearProblem has a scalar y. "
                "Write initial(y0, dy0), not a list; for a system, use NonlinearProblem."
            )
        self._set(jumps=_as_jumps(jumps, structure))
        self._set_events(events)

    def _lower_orders(self) -> tuple[Any, ...]:
        return tuple(order for order, _ in self.terms)

    def _functions_of_x(self) -> dict[str, Any]:
        lower = {f"terms[{j}]": coefficient for j, (_, coefficient) in enumerate(self.terms)}
        return {"g": self.g, "f": self.f, **lower}

    def _rhs(self, x: Array, *arguments: Any) -> Any:
        g, *coefficients = (coefficient_at(*named, x) for named in self._functions_of_x().items())
        for coefficient, derivative in zip(coefficients, arguments, strict=True):
            g = g - coefficient * derivative
        return g


def _as_terms(terms: Any) -> tuple[tuple[Any, Any], ...]:
    try:
        pairs = [(order, coefficient) for order, coefficient in terms]
    except (TypeError, ValueError):
        raise ValueError(
            f"terms={show(terms)} must be a list of (order, coefficient) pairs, "
            "such as terms=[(0.5, 2.0)]."
        ) from None
    return tuple(
        (as_scalar(f"the order of terms[{j}]", order), as_coefficient(f"terms[{j}]", coefficient))
        for j, (order, coefficient) in enumerate(pairs)
    )


class NonlinearProblem(Problem):
    r"""An equation or a system, with D the Caputo derivative from `start`.

    $$D^\gamma y = \mathrm{rhs}(x,\ y,\ D^{a_1} y, \dots,\ y(x - \tau_1), \dots)$$

    y may be a number, an array of any shape or a pytree such as a dict, real or complex.

    Args:
        order: γ > 0: one number, or one for each component, in y's structure. Or an `Operator`.
        rhs: A JAX function of one scalar x, y, each lower derivative and each past value. It
            returns y's structure.
        conditions: ⌈γ⌉ independent conditions on each component. Their values give y its form.
        length: The length of the interval, which is [`start`, `start` + `length`].
        lower_orders: The orders a, each a number or one for each component, with 0 ≤ a < γ.
        breaks: The points x where `rhs` jumps or has a kink, such as the times of samples.
        guess: A value of y, a function of x or a solution, from which Newton's method starts on a
            two-point problem. An initial-value problem needs none.
        start: Where the interval and the memory begin.
        jumps: Doses, as pairs `(x, amount)`: y steps by `amount` at x, and its memory runs on.
        delays: The lags τ ≥ 0, each a number or a function of x. They need initial conditions.
        history: y before the start, as a value or a function of x; by default the initial value.
        bandwidth: For a large system: component i of the flattened y depends only on those within
            this many places of i. A wrong claim slows the solve, and does not change the answer.
        noise: A random forcing, added to `rhs`. It needs the method `FixedSteps`.
        events: Resets, stops and switches, each an `Event`.

    Examples:
        >>> logistic = jf.NonlinearProblem(1.0, lambda x, y: y * (1 - y), jf.initial(0.5))
        >>> print(f"{jf.solve(logistic)(1.0):.10f}")  # 1 / (1 + exp(-1))
        0.7310585786
    """

    rhs: Callable[..., Any]
    lower_orders: tuple[Any, ...]

    def __init__(
        self,
        order: State | Operator,
        rhs: Callable[..., State],
        conditions: Conditions,
        *,
        length: Real = 1.0,
        lower_orders: Sequence[State] | State = (),
        breaks: Numbers = (),
        guess: State | Callable[[Array], State] | None = None,
        start: Real = 0.0,
        jumps: Sequence[tuple[Real, State]] = (),
        delays: Sequence[Coefficient] | Coefficient = (),
        history: State | Callable[[Array], State] | None = None,
        bandwidth: int | None = None,
        noise: Noise | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        order = order if isinstance(order, Operator) else as_state("order", order, as_real)
        self._set_common(order, conditions, length, breaks, start)
        self._set_events(events)
        self._set(rhs=as_function("rhs", rhs), lower_orders=as_states("lower_orders", lower_orders))
        structure = self._structure()
        self._set(
            guess=_as_given_y("guess", guess, structure),
            jumps=_as_jumps(jumps, structure),
            delays=_as_delays(delays),
            history=_as_given_y("history", history, structure),
            bandwidth=None if bandwidth is None else as_count("bandwidth", bandwidth, 0),
            noise=noise,
        )
        if not isinstance(noise, Noise | None):
            raise TypeError(
                f"noise={show(noise)} must be a Noise, such as jaxfrac.Noise(scale, key)."
            )
        if self.history is not None and not self.delays:
            raise ValueError(
                "history is given, but delays is empty, so nothing reads it. Add delays=[lag]. "
                "The fractional derivative's own memory begins at start, and takes no history."
            )

    def _static(self) -> tuple[str, ...]:
        return ("bandwidth",)

    def _lower_orders(self) -> tuple[Any, ...]:
        return self.lower_orders

    def _functions_of_x(self) -> dict[str, Any]:
        return {f"delays[{j}]": lag for j, lag in enumerate(self.delays)}

    def _rhs(self, x: Array, *arguments: Any) -> Any:
        extras = ", lower derivative" * len(self.lower_orders) + ", y_past" * len(self.delays)
        value = call(f"rhs(x, y{extras})", self.rhs, x, *arguments)
        structure = self._structure()
        if len(structure.shapes) == 1 and type(value) in (list, tuple):
            value = as_numbers("the value of rhs", value)
        value = as_state("the value of rhs", value)
        if not structure.matches(value):
            raise ValueError(
                f"rhs returns {describe(value)}, but y has {structure}, as its conditions say. "
                "Return one value for each component; its arguments are x first, and then y."
            )
        return value

    def _path_at(self, name: str, x: Array) -> Any:
        """The value of `guess` or `history`."""
        given = getattr(self, name)
        if not callable(given):
            return given
        return _check_fits(f"{name}(x)", as_state(name, call(name, given, x)), self._structure())


def _as_given_y(name: str, given: Any, structure: Structure) -> Any:
    """None, a value of y, or a function of x."""
    if given is None or callable(given):
        return None if given is None else as_function(name, given)
    return _check_fits(name, as_state(name, given), structure)


def _as_delays(delays: Any) -> tuple[Any, ...]:
    if type(delays) not in (list, tuple):
        delays = [delays] if callable(delays) else list(as_real("delays", delays).reshape(-1))
    return tuple(
        as_function("delays", lag) if callable(lag) else as_scalar(f"delays[{j}]", lag)
        for j, lag in enumerate(delays)
    )
