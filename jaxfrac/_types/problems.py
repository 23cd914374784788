"""What to solve. Constructors check types and shapes; `checks.py` checks values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, PyTree

from .._kernels.shapes import Scalar
from .._tracing.pytrees import Node
from .._tracing.values import array_module, is_traced
from .conditions import Condition, Conditions, as_conditions, as_states
from .event import Event, as_events
from .functions import NumberOrFunction, as_coefficient, as_function, call, coefficient_at
from .inputs import Numbers, Real, as_count, as_numbers, as_real, as_scalar, as_tuples, show
from .matrices import as_mass, as_preconditioner
from .noise import Noise
from .operator import Operator
from .structure import State, Structure, as_real_state, as_state, describe
from .two_sided import TwoSided

Coefficient: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]
"""A number, or a JAX function of one scalar x."""


class Jumps(NamedTuple):
    """A problem's doses: y steps by each amount at its time."""

    times: Float[Array, " doses"]
    amounts: Inexact[Array, "doses components"]


class Problem(Node):
    """What all problems share: D^γ y = rhs(x, y, lower derivatives, delayed values).

    An attribute that a problem does not set takes its default from here, and is not in the pytree.
    """

    order: Any  # a state, an `Operator` or a `TwoSided`
    conditions: tuple[Condition, ...]
    length: Scalar
    breaks: Float[Array, " breaks"]
    start: Scalar
    jumps: Jumps | None
    delays: tuple[NumberOrFunction, ...] = ()
    history: Any = None  # the delay equation's initial function: a state, or a function of x
    guess: Any = None  # a state, or a function of x
    bandwidth: int | None = None
    noise: Noise | None = None
    events: tuple[Event, ...] = ()
    mass: Any = None  # a state for a diagonal one, or a linear function of y
    preconditioner: Callable[[State, State], State] | None = None
    # Inside `shard_map`, the user's functions are traced for a y that varies over the same devices
    # as these arrays do.
    _beside: PyTree = None

    def _set_common(
        self, conditions: Conditions, length: Real, breaks: Numbers, start: Real
    ) -> None:
        self._set(
            conditions=as_conditions(conditions),
            length=as_scalar("length", length),
            breaks=as_real("breaks", breaks).reshape(-1),
            start=as_scalar("start", start),
        )

    def _set_events(self, events: Sequence[Event]) -> None:
        # Without events the attribute stays unset, so the pytree matches exports of format 1.
        if listed := as_events(events):
            self._set(events=listed)

    @property
    def _order(self) -> State:
        """The order that sets how many conditions are needed. For an operator it is 1."""
        if isinstance(self.order, TwoSided):
            return np.full((), 2.0)
        return np.ones(()) if isinstance(self.order, Operator) else self.order

    def _lower_orders(self) -> tuple[State, ...]:
        """The orders of the lower derivatives that `_rhs` takes."""
        raise NotImplementedError

    def _rhs(self, x: Scalar, *arguments: Any) -> State:
        """D^γ y at one x, given y, its lower derivatives and its delayed values."""
        raise NotImplementedError

    def _functions_of_x(self) -> dict[str, NumberOrFunction]:
        """The data that are a number or a function of x alone, by the names that messages use."""
        return {f"delays[{j}]": lag for j, lag in enumerate(self.delays)}

    def _given_y_at(self, name: Literal["guess", "history"], x: Scalar) -> State:
        """The y that `guess` or `history` gives at x."""
        given = getattr(self, name)
        if not callable(given):
            return given
        return _as_value_of_y(f"{name}(x)", call(name, given, x), self._structure())

    def _structure(self) -> Structure:
        """The form of y, taken as real. Whether y is complex is found by tracing the functions."""
        states = [self._order, *self._lower_orders(), *(one.value for one in self.conditions)]
        states += self.order._numbers().values() if isinstance(self.order, TwoSided) else ()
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


def _as_order(order: object, read: Callable[[str, object], State]) -> Any:
    if isinstance(order, Operator | TwoSided):
        return order
    parts = jax.tree.leaves(order, is_leaf=lambda part: isinstance(part, TwoSided))
    if any(isinstance(part, TwoSided) for part in parts):
        raise TypeError(
            "order must be one TwoSided for the whole system. Give its numbers y's form, as in "
            "TwoSided([1.5, 1.8], left=[0.5, 1.0])."
        )
    return read("order", order)


def _as_vectors(weight: Any) -> list[State]:
    """For a matrix, a vector as long as each axis, since y must fit both. Else the weight."""
    if getattr(weight, "ndim", 0) != 2:
        return [weight]
    return [np.zeros(length) for length in weight.shape]


def _as_value_of_y(name: str, value: State, structure: Structure) -> State:
    state = as_state(name, value)
    structure.check_fits(f"{name} has", state, "Give one value for each component of y.")
    return state


def _as_jumps(jumps: Any, structure: Structure) -> Jumps | None:
    """The doses, from (x, amount) pairs or, for a scalar y, from an array with two columns."""
    if getattr(jumps, "ndim", 0) == 2 and jumps.shape[1] == 2 and structure.components == 1:
        table = as_numbers("jumps", jumps)
        return Jumps(table[:, 0].real, table[:, 1:]) if len(table) else None
    read = functools.partial(_as_value_of_y, structure=structure)
    pairs = as_tuples("jumps", jumps, "jumps=[(2.0, 1.0)]", x=as_scalar, amount=read)
    # A dose that may move goes after any fixed one at its x, so its derivative is from the right.
    doses = sorted(pairs, key=lambda pair: is_traced(pair[0]))
    columns = [x for x, _ in doses], [structure.spread(amount) for _, amount in doses]
    return Jumps(*(array_module(rows).stack(rows) for rows in columns)) if doses else None


class LinearProblem(Problem):
    r"""A linear equation for a scalar y, with D the Caputo derivative from `start`.

    $$D^\gamma y + \sum_j c_j(x)\,D^{a_j} y + f(x)\,y = g(x)$$

    Args:
        order: γ > 0; whole numbers are allowed. Or an `Operator` or a `TwoSided` derivative.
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

    f: NumberOrFunction
    g: NumberOrFunction
    terms: tuple[tuple[Scalar, NumberOrFunction], ...]

    def __init__(
        self,
        order: Real | Operator | TwoSided,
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
        self._set(order=_as_order(order, as_scalar))
        self._set_common(conditions, length, breaks, start)
        self._set(f=as_coefficient("f", f), g=as_coefficient("g", g))
        readers = {"order": as_scalar, "coefficient": as_coefficient}
        self._set(terms=as_tuples("terms", terms, "terms=[(0.5, 2.0)]", **readers))
        structure = self._structure()
        if isinstance(order, TwoSided):
            for name, number in order._numbers().items():
                as_scalar(name, number)
        if not structure.matches(0.0):
            raise ValueError(
                f"conditions describe a y with {structure}, but LinearProblem has a scalar y. "
                "Write initial(y0, dy0), not a list; for a system, use NonlinearProblem."
            )
        self._set(jumps=_as_jumps(jumps, structure))
        self._set_events(events)

    def _lower_orders(self) -> tuple[Scalar, ...]:
        return tuple(order for order, _ in self.terms)

    def _functions_of_x(self) -> dict[str, NumberOrFunction]:
        lower = {f"terms[{j}]": coefficient for j, (_, coefficient) in enumerate(self.terms)}
        return {"g": self.g, "f": self.f, **lower}

    def _rhs(self, x: Scalar, *arguments: Array) -> Array:
        g, *coefficients = (coefficient_at(*named, x) for named in self._functions_of_x().items())
        for coefficient, derivative in zip(coefficients, arguments, strict=True):
            g = g - coefficient * derivative
        return g


class NonlinearProblem(Problem):
    r"""An equation or a system, with D the Caputo derivative from `start`.

    $$\mathrm{mass}\,D^\gamma y = \mathrm{rhs}(x,\ y,\ D^{a_1} y, \dots,\ y(x - \tau_1), \dots)$$

    y may be a number, an array of any shape or a pytree such as a dict, real or complex.

    Args:
        order: γ > 0: one number, or one for each component, in y's structure. Or an `Operator` or
            a `TwoSided` derivative.
        rhs: A JAX function of one scalar x, y, each lower derivative and each delayed value. It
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
        history: The initial function of a delay equation: y before the start, as a value or a
            function of x. By default it is the initial value.
        bandwidth: For a large system: equation i involves only the components of the flattened y
            within this many places of i. A wrong value slows the solve, and does not change the
            answer.
        noise: A random forcing, added to `rhs`. It needs the method `FixedSteps`.
        events: Resets, stops and switches, each an `Event`.
        mass: Numbers in y's form, where 0 makes that equation algebraic, of index 1, and its
            initial value only a guess. Or an invertible matrix on the flattened y, dense or sparse;
            or an invertible linear function of y. It needs the default method.
        preconditioner: For a large system, a linear function `preconditioner(weight, r)` that
            approximates the v in mass·v - weight·(∂rhs/∂y)·v = r. `weight` has the order's form,
            and r has y's. No matrix is then formed. A poor one slows the solve, and does not change
            the answer. `Grid.preconditioner` gives one.

    Examples:
        >>> logistic = jf.NonlinearProblem(1.0, lambda x, y: y * (1 - y), jf.initial(0.5))
        >>> print(f"{jf.solve(logistic)(1.0):.10f}")  # 1 / (1 + exp(-1))
        0.7310585786
    """

    rhs: Callable[..., State]
    lower_orders: tuple[State, ...]

    _static = ("bandwidth",)

    def __init__(
        self,
        order: State | Operator | TwoSided,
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
        mass: State | Callable[[State], State] | None = None,
        preconditioner: Callable[[State, State], State] | None = None,
    ) -> None:
        self._set(order=_as_order(order, as_real_state))
        self._set_common(conditions, length, breaks, start)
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
            mass=None if mass is None else as_mass(mass, structure),
            preconditioner=as_preconditioner(preconditioner),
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

    def _lower_orders(self) -> tuple[State, ...]:
        return self.lower_orders

    def _rhs(self, x: Scalar, *arguments: Any) -> State:
        extras = ", lower derivative" * len(self.lower_orders) + ", y_past" * len(self.delays)
        value = call(f"rhs(x, y{extras})", self.rhs, x, *arguments)
        return as_value_of_rhs(value, self._structure(), "conditions")


def as_value_of_rhs(value: object, structure: Structure, source: str) -> State:
    """What `rhs` returned, checked to have the form that y got from the argument `source`."""
    if len(structure.shapes) == 1 and type(value) in (list, tuple):
        value = as_numbers("the value of rhs", value)
    value = as_state("the value of rhs", value)
    if not structure.matches(value):
        raise ValueError(
            f"rhs returns {describe(value)}, but y has {structure}, as its {source} say. "
            "Return one value for each component; its arguments are x first, and then y."
        )
    return value


def _as_given_y(name: str, given: object, structure: Structure) -> State | None:
    """`guess` or `history`, checked: None, a value of y, or a function of x."""
    if given is None:
        return None
    return as_function(name, given) if callable(given) else _as_value_of_y(name, given, structure)


def _as_delays(delays: object) -> tuple[NumberOrFunction, ...]:
    if not isinstance(delays, list | tuple):
        delays = [delays] if callable(delays) else list(as_real("delays", delays).reshape(-1))
    return tuple(
        as_function("delays", lag) if callable(lag) else as_scalar(f"delays[{j}]", lag)
        for j, lag in enumerate(delays)
    )
