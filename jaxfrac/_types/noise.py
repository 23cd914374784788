"""The random forcing of an equation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing.pytrees import Node, take
from .._tracing.values import array_module
from .functions import as_function, call
from .inputs import Real, as_count, as_real, as_scalar, show
from .structure import State, Structure, as_state, describe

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
            numbers, with the steps along a first axis. Lines join them, and `hurst` then serves
            only to check the problem.
        hurst: W is fractional Brownian motion of this index, between 0 and 1. A noisy component
            needs order + hurst > 1. Unless it is 1/2, one that `scale` depends on needs
            order + 2·hurst > 2.
        channels: If given, all components share this many W, and each leaf of `scale` has them
            along a last axis.

    Examples:
        >>> noise = jf.Noise(0.5, increments=[1.0, -3.0])
        >>> walk = jf.NonlinearProblem(1.0, lambda x, y: 0 * y, jf.initial(0.0), noise=noise)
        >>> print(f"{jf.solve(walk, jf.FixedSteps(2))(1.0):.3f}")
        -1.000
    """

    scale: State
    key: Array | None
    increments: State
    _hurst: Array | None  # None for white noise, which is then known under any transformation
    channels: int | None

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
            increments=None if increments is None else as_state("increments", increments, as_real),
            _hurst=None if isinstance(hurst, float) and hurst == 0.5 else as_scalar("hurst", hurst),
            channels=None if channels is None else as_count("channels", channels, 1, MAX_CHANNELS),
        )

    def _static(self) -> tuple[str, ...]:
        return ("channels",)

    @property
    def hurst(self) -> Real:
        return np.float64(0.5) if self._hurst is None else self._hurst

    def __repr__(self) -> str:
        source = "key" if self.increments is None else f"increments of {describe(self.increments)}"
        options = f"hurst={show(self.hurst)}, channels={self.channels}"
        return f"Noise({show(self.scale)}, {source}, {options})"

    def _scale_at(self, x: Array, y: State, structure: Structure) -> Array:
        """For each entry of the real vector: one number, or one for each channel."""
        scale = self.scale
        if callable(scale):
            scale = as_state("the value of scale", call("scale(x, y)", scale, x, y))
        if not structure.is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves(scale))):
            raise TypeError("scale is complex, but y is real. Give y a complex initial value.")
        if self.channels is None and structure.fits(scale):
            return jnp.asarray(structure.flatten(scale))
        has_channels = all(
            np.shape(leaf)[-1:] == (self.channels,) for leaf in jax.tree.leaves(scale)
        )
        if has_channels and structure.fits(take(scale, (..., 0))):
            return jax.vmap(structure.flatten, -1, -1)(scale)
        wanted = (
            "one number, or y's form"
            if self.channels is None
            else f"y's form with a last axis of channels={self.channels}"
        )
        raise ValueError(f"scale has {describe(scale)}, but y has {structure}. Give {wanted}.")

    def _flat_increments(self, steps: int, structure: Structure) -> Array:
        """(steps, channels or components)."""
        leaves, tree = jax.tree.flatten(self.increments)
        form = (
            structure if self.channels is None else Structure.shared_by([np.zeros(self.channels)])
        )
        assert form is not None
        shapes = [(steps, *shape) for shape in form.shapes]
        if tree != form.tree or list(map(np.shape, leaves)) != shapes:
            wanted = form.tree.unflatten([np.broadcast_to(0, shape) for shape in shapes])
            raise ValueError(
                f"increments has {describe(self.increments)}, but must have {describe(wanted)}: "
                f"the {steps} steps first, and then {'the channels' if self.channels else 'y'}."
            )
        return array_module(leaves).concatenate([leaf.reshape(steps, -1) for leaf in leaves], 1)


def _as_key(key: Array) -> Array:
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
