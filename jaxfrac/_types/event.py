"""What happens where a function of x and y crosses 0."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._kernels.shapes import PerEntry, Scalar
from .._tracing.pytrees import Node
from .functions import as_function, call
from .inputs import as_count, as_real, one_number, show, show_call
from .structure import State, Structure, as_state

MAX_COUNT = 100_000


class Event(Node):
    """A reset, a stop or a switch, in an initial-value problem under the default method.

    The event's times are in `Solution.event_times`. They are differentiable, as is y after them.

    Args:
        when: A continuous JAX function of x and y, which gives one number. The event happens where
            that crosses 0, or where a dose or another event's reset takes it across.
        reset: A JAX function of x and y, which gives the new y. The memory runs on, as after a
            dose. With neither this nor `stop`, the event marks a switch in `rhs`.
        direction: 1 for upward crossings alone, -1 for downward ones, and 0 for both.
        stop: Whether the solve ends there, at `Solution.end`.
        max_count: How many times the event may happen. If it happens more often, the solve fails.

    Examples:
        >>> half = jf.Event(lambda x, y: y - 0.5, stop=True)
        >>> decay = jf.LinearProblem(1.0, f=1.0, g=0.0, conditions=jf.initial(1.0), events=[half])
        >>> print(f"{jf.solve(decay).end:.10f}")  # log 2
        0.6931471806
    """

    when: Callable[[Array, State], ArrayLike]
    reset: Callable[[Array, State], State] | None
    direction: int
    stop: bool
    max_count: int

    _static = ("direction", "stop", "max_count")

    def __init__(
        self,
        when: Callable[[Array, State], ArrayLike],
        *,
        reset: Callable[[Array, State], State] | None = None,
        direction: int = 0,
        stop: bool = False,
        max_count: int = 100,
    ) -> None:
        if not isinstance(direction, int | float | np.number) or direction not in (-1, 0, 1):
            raise ValueError(f"direction={show(direction)} must be 1 for upward, -1 or 0.")
        if not isinstance(stop, bool | np.bool_):
            raise TypeError(f"stop={show(stop)} must be True or False.")
        self._set(
            when=as_function("when", when),
            reset=None if reset is None else as_function("reset", reset),
            direction=int(direction),
            stop=bool(stop),
            max_count=as_count("max_count", max_count, 1, MAX_COUNT),
        )

    def __repr__(self) -> str:
        return show_call("Event", vars(self))

    def _when_at(self, x: Scalar, y: State) -> Scalar:
        """The value of `when`, checked to be one real number."""
        value = call("when(x, y)", self.when, x, y)
        if jnp.asarray(value).dtype == bool:
            raise TypeError(
                "when(x, y) is true or false, but must be a number that crosses 0. Write y - 1 for "
                "y > 1, with direction=1."
            )
        cure = "Give each component an Event of its own."
        return one_number("when(x, y)", as_real("when(x, y)", value), cure)

    def _reset_at(self, x: Scalar, y: State, structure: Structure) -> PerEntry:
        """y just after the event, as the real vector."""
        if self.reset is not None:
            y = as_state("the value of reset", call("reset(x, y)", self.reset, x, y))
        structure.check_fits("reset returns", y, "Return the new y.")
        if jnp.iscomplexobj(flat := structure.flatten(y)):
            raise TypeError("reset is complex, but y is real. Give y a complex initial value.")
        return flat


def as_events(events: Sequence[Event] | Event) -> tuple[Event, ...]:
    listed = [events] if isinstance(events, Event) else events
    if not isinstance(listed, Sequence) or not all(isinstance(one, Event) for one in listed):
        raise TypeError(
            f"events={show(events)} must be a list of Event, such as "
            "[jaxfrac.Event(lambda x, y: y - 1, stop=True)]."
        )
    return tuple(listed)
