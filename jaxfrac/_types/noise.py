"""The random forcing of an equation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernels.shapes import Scalar
from .._tracing.pytrees import Node, structure_of, take
from .._tracing.values import array_module, has_complex
from .functions import as_function, call
from .inputs import Real, as_count, as_scalar, show
from .structure import State, Structure, as_real_state, as_state, describe

MAX_CHANNELS = 1_000_000


class Noise(Node):
    r"""A term scale·dW/dx in a `NonlinearProblem`. It needs `FixedSteps`.

    $$y = y(0) + \dots + I^\gamma\,\mathrm{rhs} + \frac{1}{\Gamma(\gamma)}
    \int (x - t)^{\gamma-1}\,\mathrm{scale}(t, y)\,dW(t)$$

    The integral is Itô's for white noise, and pathwise for fractional noise. One solve is one
    path, and its derivatives are that path's. For many, `jax.vmap` over keys.

    Args:
        scale: A JAX function of x and y, or a constant: one number, or y's form. Each component
            has its own real W.
        key: A JAX random key, of any kind.
        increments: In place of a key, the changes in W over each step: y's form, or `channels`
            numbers, with the steps along a first axis. W is then linear on each step, and `hurst`
            serves only to check the problem.
        hurst: W is fractional Brownian motion of this index, between 0 and 1. A noisy component
            needs order + hurst > 1. Unless `hurst` is 1/2, a noisy component that `scale` depends
            on needs order + 2·hurst > 2.
        channels: If given, all components share this many independent W, and each leaf of `scale`
            has their weights along a last axis.

    Examples:
        >>> noise = jf.Noise(0.5, increments=[1.0, -3.0])
        >>> walk = jf.NonlinearProblem(1.0, lambda x, y: 0 * y, jf.initial(0.0), noise=noise)
        >>> print(f"{jf.solve(walk, jf.FixedSteps(2))(1.0):.3f}")
        -1.000
    """

    scale: State
    key: Array | None
    increments: State
    _hurst: Scalar | None  # None marks white noise, since a leaf of 1/2 would be traced by `jit`.
    channels: int | None

    _static = ("channels",)

    def __init__(
        self,
        scale: Callable[[Array, State], State] | State,
        key: Array | None = None,
        *,
        increments: State | None = None,
        hurst: Real = 0.5,
        channels: int | None = None,
    ) -> None:
        if (key is None) == (increments is None):
            raise ValueError(
                f"Noise has {'neither key nor' if key is None else 'both key and'} increments. "
                "Give one: key=jax.random.key(0) to draw a path, or the increments of your own."
            )
        self._set(
            scale=as_function("scale", scale) if callable(scale) else as_state("scale", scale),
            key=None if key is None else _as_key(key),
            increments=None if increments is None else as_real_state("increments", increments),
            _hurst=None if isinstance(hurst, float) and hurst == 0.5 else as_scalar("hurst", hurst),
            channels=None if channels is None else as_count("channels", channels, 1, MAX_CHANNELS),
        )

    @property
    def hurst(self) -> Real:
        """The Hurst index, which is 1/2 for white noise."""
        return np.float64(0.5) if self._hurst is None else self._hurst

    def __repr__(self) -> str:
        source = "key" if self.increments is None else f"increments of {describe(self.increments)}"
        options = f"hurst={show(self.hurst)}, channels={self.channels}"
        return f"Noise({show(self.scale)}, {source}, {options})"

    def _scale_at(self, x: Scalar, y: State, structure: Structure) -> Array:
        """The scale, of shape (entries,), or (entries, channels) if there are channels."""
        scale = self.scale
        if callable(scale):
            scale = as_state("the value of scale", call("scale(x, y)", scale, x, y))
        if not structure.is_complex and has_complex(scale):
            raise TypeError("scale is complex, but y is real. Give y a complex initial value.")
        if self.channels is None and structure.fits(scale):
            return jnp.asarray(structure.flatten(scale))
        has_channels = all(
            np.shape(leaf)[-1:] == (self.channels,) for leaf in jax.tree.leaves(scale)
        )
        if has_channels and structure.fits(take(scale, (..., 0))):
            return jax.vmap(structure.flatten, -1, -1)(scale)
        with_channels = f"y's form with a last axis of channels={self.channels}"
        wanted = with_channels if self.channels else "one number, or y's form"
        raise ValueError(f"scale has {describe(scale)}, but y has {structure}. Give {wanted}.")

    def _flat_increments(self, steps: int, structure: Structure) -> Array:
        """The given increments as one array, of shape (steps, channels) or (steps, components)."""
        form = Structure(structure_of(0), ((self.channels,),)) if self.channels else structure
        wanted = Structure(form.tree, tuple((steps, *shape) for shape in form.shapes))
        if not wanted.matches(self.increments):
            raise ValueError(
                f"increments has {describe(self.increments)}, but must have {wanted}: "
                f"the {steps} steps first, and then {'the channels' if self.channels else 'y'}."
            )
        columns = [leaf.reshape(steps, -1) for leaf in jax.tree.leaves(self.increments)]
        return array_module(columns).concatenate(columns, axis=1)


def _as_key(key: Array) -> Array:
    """Check for one key: a typed scalar, or the vector of uint32 that `PRNGKey` returns."""
    dtype = getattr(key, "dtype", None)
    is_typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not is_typed and (dtype != np.uint32 or not np.ndim(key)):
        raise TypeError(f"key={show(key)} must be a JAX random key, such as jax.random.key(0).")
    if np.ndim(key) != (not is_typed):
        raise ValueError(
            f"key has shape {np.shape(key)}, but one solve is one path. For many paths, use "
            "jax.vmap over jax.random.split(key, paths)."
        )
    return key
