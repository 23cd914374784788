"""What `respond` and `inverse_laplace` return."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from .._tracing.pytrees import Node
from .drawing import draw_lines, spans_decades
from .solution import describe_unless_single, require_one
from .status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Response(Node):
    """The output of a linear system, or an inverse Laplace transform, at the x that were given.

    A batch of responses puts its batch axes in front.

    Attributes:
        values: In the shape of the input u, or of x. NaN if the status is `INVALID`.
        status: An integer array that compares with `Status`.
        error_estimate: The estimated max |error| / max |values| of the worst signal.

    Examples:
        >>> decay = jf.inverse_laplace(lambda s: 1 / (s + 1), [1.0, 2.0])
        >>> print(f"{decay.values[0]:.10f} {decay.ok}")
        0.3678794412 True
    """

    values: Array
    status: Array
    error_estimate: Array
    _x: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the values against x, with a line for each signal. It runs outside `jit`.

        Args:
            axes: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes that were drawn on.

        Examples:
            >>> len(jf.inverse_laplace(lambda s: 1 / (s + 1), [1.0, 2.0]).plot().lines)
            1
        """
        require_one("plot", "response", self)
        x, shape = np.ravel(self._x), np.shape(self.values)[np.ndim(self._x) :]
        ranking = np.argsort(x, kind="stable")
        labels = [f"y{list(k) or ''}" for k in np.ndindex(shape)]
        axes = draw_lines(axes, x[ranking], np.reshape(self.values, (len(x), -1))[ranking], labels)
        if spans_decades(x):
            axes.set_xscale("log")
        return axes

    def __repr__(self) -> str:
        return describe_unless_single(self) or (
            f"Response(status={Status(int(self.status)).name}, shape={np.shape(self.values)}, "
            f"error_estimate={self.error_estimate:.1e})"
        )
