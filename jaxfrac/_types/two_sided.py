"""Derivatives in space that look both ways: Riesz's, and its skewed relatives."""

from collections.abc import Iterator

from .._tracing.pytrees import Node, all_finite
from .faults import Fault, fault_if
from .inputs import show_call
from .structure import State, Structure, as_real_state


class TwoSided(Node):
    r"""A derivative over the whole interval, which stands where `order` does.

    $$\mathrm{left}\,D_+ y + \mathrm{right}\,D_- y, \qquad
    D_\pm y = \frac{d}{dx}\,I_\pm^{2-\mathrm{order}}\,y'$$

    Here I₊ is the fractional integral from the start, and I₋ that from the end. Where y is 0 at
    both ends, D₊ and D₋ are Riemann–Liouville derivatives. The problem takes the conditions
    `dirichlet(a, b)`, and the default method. For a system, each number may also have y's form.

    Args:
        order: Above 1, and at most 2, where the derivative is (left + right)·y″.
        left: The weight of D₊, which reads y to the left of x. It is at least 0.
        right: The weight of D₋, at least 0. One of the two weights must be positive.

    Examples:
        >>> skewed = jf.TwoSided(1.5, left=0.8, right=0.2)
        >>> problem = jf.LinearProblem(skewed, f=0.0, g=-1.0, conditions=jf.dirichlet(0.0, 0.0))
        >>> print(f"{jf.solve(problem)(0.5):.10f}")
        0.3225257178
    """

    order: State
    left: State | None  # Riesz's derivative has no weights.
    right: State | None

    def __init__(self, order: State, left: State = 0.5, right: State = 0.5) -> None:
        given = {"order": order, "left": left, "right": right}
        self._set(**{name: as_real_state(name, value) for name, value in given.items()})

    @classmethod
    def riesz(cls, order: State) -> "TwoSided":
        """Riesz's derivative -(-Δ)^(order/2), where y keeps its end values outside the interval.

        Above order 1 it is `TwoSided(order)` divided by |cos(π·order/2)|.

        Args:
            order: Above 0, and at most 2, where the derivative is y″.

        Returns:
            The derivative, to pass as a problem's `order`.

        Examples:
            >>> jf.TwoSided.riesz(0.8)
            TwoSided.riesz(order=0.8)
        """
        return cls._of(order=as_real_state("order", order), left=None, right=None)

    def _numbers(self) -> dict[str, State]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        return show_call("TwoSided.riesz" if self.left is None else "TwoSided", self._numbers())

    def _faults(self, structure: Structure, lower: tuple[State, ...], name: str) -> Iterator[Fault]:
        """The faults in its numbers, and in a problem's `lower` orders, called `name`."""
        order, *weights = map(structure.per_entry, self._numbers().values())
        lowest, cure = (1, " Up to order 1, use TwoSided.riesz.") if weights else (0, "")
        yield fault_if(
            ~((order > lowest) & (order <= 2)).all(),
            f"In {{given}}, order must be above {lowest} and at most 2.{cure}",
            given=self,
        )
        for side, weight in zip(("left", "right"), weights, strict=False):
            rule = f"In {{given}}, {side} must be finite and at least 0."
            yield fault_if(~((weight >= 0).all() & all_finite(weight)), rule, given=self)
        if weights:
            rule = "In {given}, left and right are both 0. Make one of them positive."
            yield fault_if((weights[0] + weights[1] == 0).any(), rule, given=self)
        rule = (
            f"With order={{given}}, {name}, {{lower}}, must each be 0, or 1 if the order is above "
            "1. For any other term, discretise x with a jaxfrac.Grid."
        )
        for a in map(structure.per_entry, lower):
            yield fault_if(
                ~((a == 0) | (a == 1) & (order > 1)).all(), rule, given=self, lower=lower
            )
