"""Operators that multiply each mode of the box by a number, their symbol.

A mode with the wavenumbers k₁, k₂, ... is an eigenfunction of -Δ, with the eigenvalue λ = Σ kᵢ². So

    -(-Δ)^(β/2)                   has the symbol   -λ^(β/2),
    (I + c·(-Δ)^(β/2))⁻¹          has the symbol   1/(1 + c·λ^(β/2)),
    D₊^α and D₋^α, if periodic,   have the symbols (ik)^α and (-ik)^α.

JAX has no sine transform. So a short axis with walls takes a product with the matrix of its modes,
and a long one takes the FFT of the continued field.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.shapes import Scalar
from .._tracing.values import array_module, has_complex
from .axis import OFFSETS, Axes, Axis

# Up to this many points, the matrix product is quicker than the FFT. In one dimension it has only
# one column, and so is slower.
_MAX_MATRIX_SIZE, _MAX_MATRIX_SIZE_ALONE = 512, 128


def multiply_modes(u: Array, axes: Axes, symbol: Callable[[Array], Array]) -> Array:
    """The field whose modes are those of u, each times `symbol(λ)`."""
    most = _MAX_MATRIX_SIZE if len(axes) > 1 else _MAX_MATRIX_SIZE_ALONE
    short = [axis for axis in axes if axis.boundary != "periodic" and axis.size <= most]
    long = [axis for axis in axes if axis.boundary == "periodic" or axis.size > most]
    is_real = not has_complex((u, symbol(np.ones(()))))  # type: ignore[arg-type]

    squares = []
    for axis in short:
        u = _transform(u, axis, _modes(axis.size, axis.boundary))
        squares.append(
            axis.along(_mode_numbers(axis.size, axis.boundary) * np.pi / axis.length) ** 2
        )
    for axis in long:
        u = axis.continued(u)
        squares.append(axis.along(_wavenumbers(axis, is_real and axis is long[-1])) ** 2)
    factors = symbol(functools.reduce(lambda a, b: a + b, squares))
    u = convolve(u, long, factors, is_real) if long else factors * u
    for axis in long:
        u = axis.part(u, 0, axis.size)
    for axis in short:
        u = _transform(u, axis, _modes(axis.size, axis.boundary).T)
    return u


def convolve(u: Array, axes: list[Axis], factors: Array, is_real: bool) -> Array:
    """The periodic convolution with this spectrum. If real, it has half of the last axis."""
    places = [axis.place for axis in axes]
    if not is_real:
        return jnp.fft.ifftn(factors * jnp.fft.fftn(u, axes=places), axes=places)
    sizes = [u.shape[place] for place in places]
    return jnp.fft.irfftn(factors * jnp.fft.rfftn(u, axes=places), sizes, axes=places)


def power(eigenvalues: Array, exponent: Scalar) -> Array:
    """λ^exponent, with finite derivatives at λ = 0."""
    xp, is_positive = array_module(eigenvalues, exponent), eigenvalues > 0
    powers = xp.exp(exponent * xp.log(xp.where(is_positive, eigenvalues, 1.0)))
    return xp.where(is_positive, powers, exponent == 0)


def periodic_derivative(u: Array, axis: Axis, order: Scalar, side: int) -> Array:
    """D₊u if `side` is 1, and D₋u if it is -1."""
    is_real = not has_complex(u)
    k, numbers = (
        _wavenumbers(axis, is_real),
        np.arange(axis.size // 2 + 1 if is_real else axis.size),
    )
    xp, direction = array_module(k, order), side * np.sign(axis.size - 2 * numbers) * (numbers > 0)
    # The highest mode of an even count is a cosine alone, and its sine is 0 at every point.
    angle = np.pi / 2 * order * (numbers > 0)
    factors = power(abs(k), order) * (xp.cos(angle) + 1j * direction * xp.sin(angle))
    return convolve(u, [axis], axis.along(factors), is_real)


def _wavenumbers(axis: Axis, is_half: bool) -> Array:
    """Those of the continued field, in the order of the FFT or of the real FFT."""
    frequencies = np.fft.rfftfreq if is_half else np.fft.fftfreq
    return 2 * np.pi * frequencies(axis.period) / axis.spacing  # type: ignore[return-value]


def _mode_numbers(size: int, boundary: str) -> np.ndarray:
    return np.arange(size) + (boundary == "dirichlet")


@functools.lru_cache(8)
def _modes(size: int, boundary: str) -> np.ndarray:
    """The orthogonal matrix whose rows are the sines or the cosines, at the points."""
    intervals = size + (boundary == "dirichlet")
    # Whole turns are removed exactly, or their rounding would grow with the size.
    turns = np.outer(_mode_numbers(size, boundary), np.arange(size) + OFFSETS[boundary])
    wave = np.sin if boundary == "dirichlet" else np.cos
    rows = wave(np.pi * (turns % (2 * intervals)) / intervals)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _transform(u: Array, axis: Axis, matrix: np.ndarray) -> Array:
    """matrix·u along the axis."""
    if has_complex(u):  # A complex product would take twice the work.
        return _transform(u.real, axis, matrix) + 1j * _transform(u.imag, axis, matrix)
    return jnp.moveaxis(jnp.moveaxis(u, axis.place, -1) @ matrix.T, -1, axis.place)
