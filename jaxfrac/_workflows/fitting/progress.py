"""Showing a long fit's progress, and its best parameters if it is interrupted."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from ..progress import progress_bar
from .call import Call
from .descent import Descent
from .objective import Objective


@contextlib.contextmanager
def monitoring(
    objective: Objective, call: Call, starts: Array, progress: bool | None
) -> Iterator[Callable[[Descent], None]]:
    """A monitor for a `Minimiser`. The bar counts the steps of all starts together."""
    steps, lowest, best = 0, np.inf, None
    bar = progress_bar("fit", progress, bar_format="{desc}: step {n} [{elapsed}{postfix}]")

    def monitor(state: Descent) -> None:
        nonlocal steps, lowest, best
        if (deviance := objective.total_deviance(state.point)) < lowest:
            lowest, best = deviance, state.point
        text = f"RMS {objective.rms(state.point):.6g}"
        if len(starts) > 1:
            text += f", start {np.argmax((starts == state.start).all(axis=1)) + 1} of {len(starts)}"
        bar.set_postfix_str(text, refresh=False)
        bar.update(max(int(state.steps) - steps, 0))
        steps = int(state.steps)

    try:
        with bar:
            yield monitor
    except KeyboardInterrupt:
        if best is not None:
            params = {name: one.tolist() for name, one in call.fitted(best.theta).items()}
            print(
                f"The fit was interrupted. Its best parameters so far, with an RMS of "
                f"{objective.rms(best):.6g}, can be the next init:\n{params}",
                file=sys.stderr,
            )
        raise
