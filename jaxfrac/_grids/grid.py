"""`Grid`, as users call it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._tracing.pytrees import Node, structure_of
from .._tracing.values import array_module, is_traced, library_settings
from .._types.faults import Fault, raise_first
from .._types.inputs import Numbers, Real, as_count, as_scalar, show_call
from .._types.structure import State, as_state
from . import differences, drawing, reading, spectral
from .axis import Axes, Axis
from .interpolation import interpolate

if TYPE_CHECKING:
    import matplotlib.axes

Boundary = Literal["dirichlet", "neumann", "periodic"]


class Grid(Node):
    """Equispaced points in a box of one to three dimensions, with operators for a field's `rhs`.

    A field u is an array whose last axes have the grid's shape, or a pytree of such arrays. Its
    leading axes, such as time, are kept. Each argument is one value, or one for each axis.

    Args:
        shape: The number n of points. One number makes a line.
        length: The side L of the box.
        start: Its lowest corner.
        boundary: `"dirichlet"` is 0 on the walls, with the inner points jL/(n + 1). `"neumann"`
            has no flux, with the centres of n cells. `"periodic"` has the points jL/n.

    Examples:
        >>> jf.Grid(3).points
        (Array([0.25, 0.5 , 0.75], dtype=float64),)
    """

    shape: tuple[int, ...]
    length: Array
    start: Array
    boundary: tuple[str, ...]

    _static = ("shape", "boundary")

    def __init__(
        self,
        shape: int | Sequence[int],
        length: Numbers = 1.0,
        *,
        start: Numbers = 0.0,
        boundary: Boundary | Sequence[Boundary] = "dirichlet",
    ) -> None:
        self._set(shape=reading.as_shape(shape))
        count = len(self.shape)
        self._set(length=reading.per_axis("length", length, count))
        self._set(start=reading.per_axis("start", start, count))
        self._set(boundary=reading.as_boundaries(boundary, count))
        raise_first(reading.faults_in_box(self.start, self.length))

    def __repr__(self) -> str:
        return show_call("Grid", {"shape": self.shape, **vars(self)})

    @property
    @library_settings()
    def points(self) -> tuple[Array, ...]:
        """The coordinates, as one array of the grid's shape for each axis."""
        return tuple(jnp.broadcast_to(axis.along(axis.points), self.shape) for axis in self._axes)

    @library_settings()
    def laplacian(
        self, u: State, order: Real = 2.0, kind: Literal["spectral", "integral"] = "spectral"
    ) -> Any:
        r"""The Laplacian, or its fractional power $-(-\Delta)^{\mathrm{order}/2}\,u$.

        Args:
            u: The field.
            order: At least 0. Order 4 gives -Δ²u.
            kind: `"spectral"` is exact on the box's sines, cosines or Fourier modes. `"integral"`
                is Riesz's derivative of a u that is 0 outside the box, by fractional centred
                differences. It needs Dirichlet walls, and an order up to 2.

        Returns:
            A field like u.

        Examples:
            >>> grid = jf.Grid(3, length=jnp.pi)
            >>> print(grid.laplacian(jnp.sin(2 * grid.points[0]), order=1.0)[0].round(12))
            -2.0
        """
        order, axes = as_scalar("order", order), self._axes
        if kind == "spectral":
            return self._map(
                lambda u: -spectral.multiply_modes(u, axes, lambda λ: spectral.power(λ, order / 2)),
                u,
                reading.order_fault(order, np.inf),
            )
        if kind != "integral":
            raise ValueError(f"kind={kind!r} must be 'spectral' or 'integral'.")
        if set(self.boundary) != {"dirichlet"}:
            raise ValueError(
                f"kind='integral' takes u as 0 outside the box, but boundary={self.boundary}. Use "
                "boundary='dirichlet', or kind='spectral'."
            )
        # With one length for all axes the ratios are known, so their tables are not compiled.
        sides = self.length if self.length.ndim else 1.0
        spacings = sides / np.array([axis.intervals for axis in axes])
        return self._map(
            lambda u: differences.integral_laplacian(u, axes, spacings / spacings[0], order),
            u,
            reading.order_fault(order, 2, " Above 2, use kind='spectral'."),
        )

    @library_settings()
    def derivative(
        self, u: State, order: Real = 1.0, axis: int = 0, left: Numbers = 1.0, right: Numbers = 0.0
    ) -> Any:
        """left·D₊u + right·D₋u along one axis, in Riemann and Liouville's sense.

        D₊ looks back along the axis, and D₋ forward. At order 1 they are ∂ and -∂. They are exact
        on a periodic axis. On any other, u is taken to be 0 outside, with Neumann walls too.

        Args:
            u: The field.
            order: From 0 to 2.
            axis: One of the grid's axes, counted from 0.
            left: The weight of D₊: a number, or its values at the points.
            right: The weight of D₋, likewise.

        Returns:
            A field like u.

        Examples:
            >>> grid = jf.Grid(8, length=2 * jnp.pi, boundary="periodic")
            >>> half = grid.derivative(jnp.sin(grid.points[0]), 0.5)  # sin(x + pi/4)
            >>> print(f"{half[0]:.6f}")
            0.707107
        """
        order, count = as_scalar("order", order), len(self.shape)
        along = self._axes[as_count("axis", axis, -count, count - 1, "Pass a Python int.")]
        is_periodic = along.boundary == "periodic"
        one_side = spectral.periodic_derivative if is_periodic else differences.one_sided_derivative

        def both_sides(u: Array) -> Array:
            total = jnp.zeros_like(u)
            for name, given, side in (("left", left, 1), ("right", right, -1)):
                weight = reading.as_coefficient(name, given, u)
                if is_traced(weight) or np.any(weight):
                    total += weight * one_side(u, along, order, side)
            return total

        return self._map(both_sides, u, reading.order_fault(order, 2))

    @library_settings()
    def diffusion(self, u: State, diffusivity: State) -> Any:
        """∇·(diffusivity·∇u), by centred differences in conservative form.

        Args:
            u: The field.
            diffusivity: A number, or its values at the points, which may depend on u. For a dict
                of fields it may be a dict too.

        Returns:
            A field like u.

        Examples:
            >>> grid = jf.Grid(3)
            >>> (x,) = grid.points
            >>> print(grid.diffusion(x * (1 - x), diffusivity=1 + x))  # -1 - 4x
            [-2. -3. -4.]
        """
        fields = reading.as_fields("u", u, self.shape)

        def diffuse(u: Array, given: State) -> Array:
            a = reading.as_coefficient("diffusivity", given, u)
            a = jnp.broadcast_to(a, jnp.broadcast_shapes(a.shape, self.shape))
            parts = (differences.flux_divergence(u, axis, a) for axis in self._axes)
            return functools.reduce(jnp.add, parts)

        diffusivities = reading.for_each_field("diffusivity", diffusivity, fields)
        results = map(diffuse, jax.tree.leaves(fields), diffusivities)
        return self._map(lambda u: u, structure_of(fields).unflatten(results))

    def preconditioner(
        self, diffusivity: State, order: State = 2.0
    ) -> Callable[[State, State], Any]:
        """The `preconditioner` for an rhs whose stiff part is near diffusivity·laplacian(u, order).

        Args:
            diffusivity: A real or complex number, or its values at the points. For a dict of
                fields it may be a dict too, with 0 for a field that does not diffuse.
            order: That of the Laplacian, such as 4 for Cahn and Hilliard's equation; or a dict.

        Returns:
            The function of (weight, r) that solves v - weight·diffusivity·laplacian(v, order) = r.
            If the diffusivity varies, it takes a typical value.

        Examples:
            >>> grid = jf.Grid(3, length=jnp.pi)
            >>> print(grid.preconditioner(3.0)(1.0, jnp.sin(grid.points[0]))[1].round(12))
            0.25
        """
        if callable(diffusivity):
            raise TypeError("diffusivity must be values. Pass diffusivity(*grid.points).")
        jax.tree.map(functools.partial(as_state, "diffusivity"), diffusivity)
        orders = jax.tree.map(functools.partial(as_scalar, "order"), order)
        raise_first(reading.order_fault(one, np.inf) for one in jax.tree.leaves(orders))
        return Partial(Grid._precondition, self, diffusivity, orders)

    @library_settings()
    def _precondition(self, diffusivity: State, order: State, weight: State, r: State) -> Any:
        fields = reading.as_fields("r", r, self.shape)

        def solve(r: Array, diffusivity: State, order: Array, weight: State) -> Array:
            scale = self._typical("diffusivity", diffusivity, r)
            scale = scale * self._typical("weight", weight, r)
            return spectral.multiply_modes(
                r, self._axes, lambda λ: 1 / (1 + scale * spectral.power(λ, order / 2))
            )

        given = {"diffusivity": diffusivity, "order": order, "weight": weight}
        columns = [reading.for_each_field(name, value, fields) for name, value in given.items()]
        return structure_of(fields).unflatten(map(solve, jax.tree.leaves(fields), *columns))

    def _typical(self, name: str, given: State, field: Array) -> Array:
        """One value for the whole box: the extremes' geometric mean, with the phase of the mean."""
        values = reading.as_coefficient(name, given, field)
        xp, places = array_module(values), tuple(range(-min(values.ndim, len(self.shape)), 0))
        if all(values.shape[place] == 1 for place in places):
            return values
        most, least, mean = (
            reduce(part, axis=places, keepdims=True)
            for reduce, part in ((xp.max, abs(values)), (xp.min, abs(values)), (xp.mean, values))
        )
        # Where a diffusivity vanishes, its least value says nothing of the stiffness.
        size = xp.sqrt(most * xp.maximum(least, 1e-4 * most))
        return size * xp.sign(mean)

    @library_settings()
    def at(self, u: State, points: Numbers) -> Any:
        """u between the grid's points, by interpolation of order 8.

        Beside a wall it takes u's odd or even extension, and may have an order as low as 2.

        Args:
            u: The field.
            points: The sensors, each a row of coordinates; or a tuple of coordinate arrays, as
                `points` is. One outside the box raises, or gives NaN if it is traced.

        Returns:
            The values, with the sensors' axes in place of the grid's.

        Examples:
            >>> grid = jf.Grid((31, 31), length=jnp.pi)
            >>> x, y = grid.points
            >>> print(grid.at(jnp.sin(x) * jnp.sin(y), [[jnp.pi / 6, jnp.pi / 2]]).round(9))
            [0.5]
        """
        sensors = reading.as_sensors(points, len(self.shape))
        rows = sensors.reshape(-1, len(self.shape))
        is_outside, fault = reading.outside_the_box(rows, self._axes)
        raise_first([fault])
        rows = jnp.where(is_outside[:, None], self.start, rows)

        def sample(u: Array) -> Array:
            values = jnp.where(is_outside, jnp.nan, interpolate(u, self._axes, rows))
            return values.reshape(values.shape[:-1] + sensors.shape[:-1])

        return self._map(sample, u)

    @library_settings()
    def integrate(self, u: State) -> Any:
        """The integral over the box, by the trapezoidal rule; between Neumann walls, by midpoints.

        Args:
            u: The field.

        Returns:
            Its integral, with u's leading axes.

        Examples:
            >>> print(jf.Grid((4, 4), (2.0, 3.0), boundary="neumann").integrate(jnp.ones((4, 4))))
            6.0
        """
        volume = math.prod(axis.spacing for axis in self._axes)
        return self._map(lambda u: volume * u.sum([axis.place for axis in self._axes]), u)

    def plot(
        self, u: Numbers, axes: "matplotlib.axes.Axes | np.ndarray | None" = None
    ) -> "matplotlib.axes.Axes | np.ndarray":
        """Draw a line, an image, or a slice through the middle of the last axis. Not under `jit`.

        Args:
            u: One array. Leading axes give several lines or panels. A complex image shows |u|.
            axes: Where to draw: one Matplotlib `Axes` for the lines, or one for each image.

        Returns:
            The axes; for several images, an array of them.

        Examples:
            >>> grid = jf.Grid((32, 32))
            >>> grid.plot(grid.points[0]).get_xlabel()
            'x'
        """
        field = reading.as_fields("u", u, self.shape)
        if is_traced((field, self)) or structure_of(field) != structure_of(0):
            raise TypeError("u must be one array with known values. Plot each field, outside jit.")
        if len(self.shape) == 1:
            return drawing.draw_profiles(np.asarray(field), self._axes, axes)  # type: ignore[arg-type]
        return drawing.draw_images(np.asarray(field), self._axes, axes)

    @property
    def _axes(self) -> Axes:
        count = len(self.shape)
        starts, lengths = (
            list(one) if np.ndim(one) else [one] * count for one in (self.start, self.length)
        )
        return tuple(map(Axis, self.shape, self.boundary, starts, lengths, range(-count, 0)))

    def _map(self, operator: Callable[[Array], Array], u: State, *faults: Fault) -> Any:
        """The operator on each array of u, once u and the numbers are checked."""
        fields = reading.as_fields("u", u, self.shape)
        all_faults = [*reading.faults_in_box(self.start, self.length), *faults]
        return jax.tree.map(reading.checked(operator, all_faults), fields)
