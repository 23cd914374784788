"""Initial, two-point, terminal and inner conditions."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from .._kernels.shapes import Scalar
from .._tracing.pytrees import Node
from .inputs import Real, as_scalar, as_tuples, show
from .structure import State, as_real_state, as_state


class Condition(Node):
    r"""One linear condition on y and its derivatives, at the two ends and between them.

    $$\sum_k \mathrm{left}_k\,y^{(k)}(\mathrm{start})
    + \sum_k \mathrm{right}_k\,y^{(k)}(\mathrm{end})
    + \sum_j w_j\,D^{a_j} y(x_j) = \mathrm{value}$$

    Args:
        value: The right-hand side. For a system it has y's shape or structure.
        left: The weights of y, y′, ... at the start. For a system each weight is a number, has one
            entry per component, or is a matrix.
        right: The weights at the end, in the same form.
        inner: Triples `(x, order, weight)`, for any x of the interval. A negative order is an
            integral from the start, so `(end, -1, 1)` is the area under y.

    Examples:
        >>> jf.Condition(0.0, left=(1,), right=(-1,))  # periodic: y(0) = y(L)
        Condition(0, left=(1,), right=(-1,))
        >>> jf.Condition(0.0, right=(1,), inner=[(0.4, 0, -0.5)])  # y(L) = y(0.4)/2
        Condition(0, right=(1,), inner=((0.4, 0, -0.5),))
    """

    value: Any
    left: tuple[Any, ...]
    right: tuple[Any, ...]
    inner: tuple[tuple[Scalar, Scalar, Any], ...]

    def __init__(
        self,
        value: State,
        left: Sequence[State] | State = (),
        right: Sequence[State] | State = (),
        inner: Sequence[tuple[Real, Real, State]] = (),
    ) -> None:
        readers = {"x": as_scalar, "order": as_scalar, "weight": as_real_state}
        self._set(
            value=as_state("value", value),
            left=as_states("left", left),
            right=as_states("right", right),
            inner=as_tuples("inner", inner, "inner=[(0.4, 0, 1.0)] for y(0.4)", **readers),
        )

    def _weights(self) -> list[Any]:
        return [*self.left, *self.right, *(weight for _, _, weight in self.inner)]

    def __repr__(self) -> str:
        groups = {"left": self.left, "right": self.right, "inner": self.inner}
        weights = "".join(f", {name}={show(row)}" for name, row in groups.items() if row)
        return f"Condition({show(self.value)}{weights})"


Conditions: TypeAlias = Condition | Sequence["Conditions"]


def as_states(name: str, values: Any) -> tuple[Any, ...]:
    """A tuple of real states, from a sequence, from the rows of an array, or from one state."""
    if type(values) not in (list, tuple):
        one = as_real_state(name, values)
        values = list(one) if getattr(one, "ndim", 0) else [one]
    return tuple(as_real_state(f"{name}[{k}]", value) for k, value in enumerate(values))


def initial(y0: State, *derivatives: State) -> tuple[Condition, ...]:
    """The conditions y = `y0`, y′ = `derivatives[0]`, and so on, at the start.

    Args:
        y0: The initial value of y. It gives y its form: a number, an array or a pytree.
        *derivatives: y′, y″, ... at the start, for each whole order below the problem's. A zero
            that is not needed has no effect, so `initial(1.0, 0.0)` serves every order in (0, 2].

    Returns:
        One `Condition` for each value, to pass as a problem's `conditions`.

    Examples:
        >>> jf.initial(1.0, 0.0)
        (Condition(1, left=(1,)), Condition(0, left=(0, 1)))
    """
    values = (y0, *derivatives)
    return tuple(Condition(value, left=(0,) * k + (1,)) for k, value in enumerate(values))


def dirichlet(left: State, right: State) -> tuple[Condition, ...]:
    """The conditions that give y at both ends, for an order in (1, 2].

    Args:
        left: y at the start.
        right: y at the end.

    Returns:
        The two conditions, to pass as a problem's `conditions`.

    Examples:
        >>> jf.dirichlet(1.0, 0.4)
        (Condition(1, left=(1,)), Condition(0.4, right=(1,)))
    """
    return Condition(left, left=(1,)), Condition(right, right=(1,))


def as_conditions(conditions: Conditions) -> tuple[Condition, ...]:
    """A flat tuple from one condition, or from lists and tuples of them."""
    if isinstance(conditions, Condition):
        return (conditions,)
    if isinstance(conditions, list | tuple):
        return tuple(one for group in conditions for one in as_conditions(group))
    raise TypeError(
        f"conditions must be made of Condition objects, but holds {show(conditions)}. "
        "Use jaxfrac.initial(y0, ...), jaxfrac.dirichlet(left, right) or jaxfrac.Condition."
    )
