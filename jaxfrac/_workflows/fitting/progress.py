"""Showing a long fit's progress, and its best parameters if it is interrupted."""

import contextlib
import sys
from collections.abc import Iterator

import numpy as np

from ..progress import progress_bar
from .call import Call
from .descent import Descent, Monitor
from .objective import Objective, Point


class _Tracker:
    def __init__(self, objective: Objective, starts: np.ndarray) -> None:
        self.objective, self.starts = objective, starts
        self.steps, self.deviance = 0, np.inf
        self.best: Point | None = None

    def see(self, state: Descent) -> tuple[int, str]:
        """How many steps are new, and the line's text."""
        new, point = max(int(state.steps) - self.steps, 0), state.point
        self.steps = int(state.steps)
        deviance = float(self.objective.deviance(point.misfit, point.penalty))
        if deviance < self.deviance:
            self.deviance, self.best = deviance, point
        text = f"RMS {self.objective.rms(point.values):.6g}"
        if len(self.starts) > 1:
            index = np.argmax((self.starts == state.start).all(axis=1))
            text += f", start {index + 1} of {len(self.starts)}"
        return new, text


@contextlib.contextmanager
def monitoring(
    objective: Objective, call: Call, starts: np.ndarray, progress: bool | None
) -> Iterator[Monitor]:
    tracker = _Tracker(objective, starts)
    try:
        with progress_bar(
            "fit", progress, bar_format="{desc}: step {n} [{elapsed}{postfix}]"
        ) as bar:

            def monitor(state: Descent) -> None:
                new, text = tracker.see(state)
                bar.set_postfix_str(text, refresh=False)
                bar.update(new)

            yield monitor
    except KeyboardInterrupt:
        if (best := tracker.best) is not None:
            params = {name: one.tolist() for name, one in call.fitted(best.theta).items()}
            print(
                f"The fit was interrupted. Its best parameters so far, with an RMS of "
                f"{objective.rms(best.values):.6g}, can be the next init:\n{params}",
                file=sys.stderr,
            )
        raise
