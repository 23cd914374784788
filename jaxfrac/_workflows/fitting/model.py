"""A traced model as a function of one vector θ, with its Jacobian.

The Jacobian is found in forward mode, a column for each parameter. Where the chain rule gives
0·∞, as for (x/τ)^γ at x = 0, the entry is replaced by the central difference

    (f(θ + h·eₖ) - f(θ - h·eₖ))/2h,    h = ε^(1/3)·|θₖ|,

or by a one-sided difference if f is finite on one side only.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core.primitives import cond_p
from jax.typing import ArrayLike
from jaxtyping import PyTree

from ..._kernels.powers import nonzero
from ..._tracing.calls import SpeculativeTag, callback_call, equations_within, is_tagged
from ..._tracing.loops import in_blocks
from ..._tracing.programs import Code, Program
from ..._tracing.sharding import vary_alike
from ..._tracing.speculation import speculating
from ..._tracing.stages import in_stages
from ..._tracing.statuses import with_notes
from ..._tracing.values import array_module, frozen, runs_at_once, working_dtype
from ..._types.functions import trace
from ..._types.status import Status
from .backends import update_rows

# A block of the Jacobian's columns is sized so that its largest array holds this many numbers.
_BLOCK_NUMBERS = 2**24
_MAX_CACHED_MODELS = 8

FlatModel = Callable[[Array], tuple[Array, list[Array]]]
"""From θ to a value for each observation, and the statuses of the solutions that were returned."""


def epsilon() -> float:
    """ε, the machine epsilon of the model's arithmetic."""
    return float(np.finfo(working_dtype()).eps)


class LinearisedModel(NamedTuple):
    """The model at one θ."""

    values: Array
    jacobian: Array  # (observations, parameters)
    status: Array  # the worst status of the model's solves
    intervals: Array  # (solves, 2): where each solve begins and ends

    def repaired(self, theta: Array, values_at: Callable[[Array], ArrayLike]) -> Self:
        """Fill the Jacobian's non-finite entries by differences. `values_at` takes rows of θ."""
        xp = array_module(theta, self)

        def by_differences(k: Array | int, column: Array) -> Array:
            size = nonzero(abs(frozen(theta[k])))
            steps = epsilon() ** (1 / 3) * size * np.array([[1.0], [-1.0]])
            shifted = values_at(theta + steps * (np.arange(len(theta)) == k))
            one_sided = (shifted - self.values) / steps
            mean = xp.where(xp.isfinite(one_sided), one_sided, one_sided[::-1]).mean(axis=0)
            return xp.where(xp.isfinite(column), column, mean)

        is_broken = (~xp.isfinite(self.jacobian.T) & xp.isfinite(self.values)).any(axis=1)
        return self._replace(jacobian=update_rows(self.jacobian.T, is_broken, by_differences).T)


class Model(NamedTuple):
    """A traced `FlatModel`, for use inside a compiled fit."""

    program: Program

    @classmethod
    def trace(cls, fn: FlatModel, size: int, beside: PyTree) -> "Model":
        """Trace `fn`. Inside `shard_map`, θ varies over the same devices as `beside` does."""
        return cls(trace("model", fn, np.zeros(size, working_dtype()), beside=beside))

    def _evaluate(self, theta: Array) -> tuple[Array, tuple[Array, Array]]:
        """The values, with the status and intervals of every solve, whether returned or not."""
        (values, statuses), notes = with_notes(self.program)(theta)
        statuses = [Status.OK.value, *statuses, *(note.status for note in notes)]
        status = jnp.max(jnp.array([jnp.max(one) for one in statuses], jnp.int32))
        ends = [(jnp.min(a), jnp.max(b)) for _, a, b in notes if a is not None and b is not None]
        return values, (status, jnp.array(ends).reshape(-1, 2))

    def by_chain_rule(self, theta: Array) -> LinearisedModel:
        """Differentiate in forward mode, a block of parameters at a time to bound the memory."""

        @functools.partial(jax.vmap, out_axes=(None, 0, None))
        def along(direction: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            return jax.jvp(self._evaluate, (theta,), (direction,), has_aux=True)

        units = vary_alike(jnp.asarray(np.eye(len(theta), dtype=theta.dtype)), theta)
        size = max(_BLOCK_NUMBERS // max(self.program.largest_array(), 1), 1)
        if len(theta) <= size:
            values, columns, solves = along(units)
        else:
            size = max(divisor for divisor in range(1, size + 1) if len(theta) % divisor == 0)
            blocks = lax.map(lambda block: along(block)[1], in_blocks(units, size))
            (values, solves), columns = self._evaluate(theta), blocks.reshape(len(theta), -1)
        return LinearisedModel(values, columns.T, *solves)

    def linearise(self, theta: Array) -> LinearisedModel:
        """The values and the Jacobian.

        The repair by differences compiles a second copy of the model. So it is included only if
        the model takes a power or a root, which is where 0·∞ usually arises.
        """
        linear = self.by_chain_rule(theta)
        if not self._takes_powers():
            return linear
        return linear.repaired(jnp.asarray(theta), jax.vmap(lambda at: self._evaluate(at)[0]))

    def has_branches(self) -> bool:
        """Whether `linearise` has a `cond` that `vmap` could batch: the repair's or the user's."""
        equations = equations_within(self.program.code.jaxpr, skips_library=True)
        has_cond = any(one.primitive is cond_p for one in equations)
        # A callback need not have a rule for `vmap`.
        return self._takes_powers() or has_cond and not self.program.uses(callback_call)

    def _takes_powers(self) -> bool:
        """Whether the user's own code takes a power or a root of an array."""
        return any(
            one.primitive.name in ("pow", "sqrt") and getattr(one.outvars[0].aval, "size", 0) > 1
            for one in equations_within(self.program.code.jaxpr, skips_library=True)
        )


class PlainModel:
    """A `Model` for NumPy's arrays, outside `jit`. Only the model itself is compiled."""

    def __init__(self, model: Model, size: int, final: Callable[[], Model] | None = None) -> None:
        """If `model` is a speculative trace, `final` traces it in full once a solve is not OK."""
        self._run, self._final = _runner(model, size), final
        self._last: tuple[bytes, LinearisedModel] | None = None
        # Where each solve began and ended, at the last θ for which the model had a finite value.
        self.intervals: Sequence[Array] | Array = ()

    def linearise(self, theta: Array) -> LinearisedModel:
        """The model with its Jacobian. The last result is reused if θ is the same."""
        if self._last and self._last[0] == theta.tobytes():
            return self._last[1]
        linear = self._run(theta)
        # An invalid problem would be invalid in the full trace too, so it is not worth compiling.
        is_invalid = linear.status == Status.INVALID and not np.isfinite(linear.values).all()
        if self._final and linear.status != Status.OK and not is_invalid:
            self._run, self._final = _runner(self._final(), len(theta)), None
            linear = self._run(theta)
        if np.isfinite(linear.values).any():
            self.intervals = linear.intervals
        linear = linear._replace(jacobian=linear.jacobian.astype(float))
        linear = linear.repaired(theta, lambda at: np.stack([self._run(one).values for one in at]))
        self._last = theta.tobytes(), linear._replace(values=linear.values.astype(float))
        return self._last[1]


def prepare_model(fn: FlatModel, size: int, beside: PyTree) -> Model | PlainModel:
    """A `PlainModel`, unless `beside` or something that `fn` closes over is traced.

    A plain model is first traced speculatively, which lets its solves use smaller programs.
    """
    final = functools.partial(Model.trace, fn, size, beside)
    if not runs_at_once(beside):
        return final()
    with speculating(True):
        model = final()
    jaxpr = model.program.code.jaxpr
    speculative = sum(is_tagged(one, SpeculativeTag) for one in equations_within(jaxpr))
    in_view = sum(is_tagged(one, SpeculativeTag) for one in jaxpr.eqns)
    if not runs_at_once(model):
        return final() if speculative else model
    if speculative > in_view:  # The status of a solve inside a loop or a `jit` would go unseen.
        return PlainModel(final(), size)
    return PlainModel(model, size, final if speculative else None)


def _runner(model: Model, size: int) -> Callable[[Array], LinearisedModel]:
    """The compiled `by_chain_rule`, from NumPy's arrays to NumPy's."""
    constants = jax.device_put(model.program.constants)
    staged = _staged(model.program.code, tuple(map(jax.typeof, constants)), size)
    return lambda theta: jax.device_get(staged(constants, np.asarray(theta, working_dtype())))


@functools.lru_cache(_MAX_CACHED_MODELS)
def _staged(code: Code, types: Sequence[ShapedArray], size: int) -> Callable[..., LinearisedModel]:
    """`by_chain_rule`, cached, since tracing a solve's derivative takes as long as a small fit."""

    def linearise(constants: list[Array], theta: Array) -> LinearisedModel:
        return Model(Program._of(constants=constants, code=code)).by_chain_rule(theta)

    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types]
    return in_stages(Program.trace(linearise, shapes, np.zeros(size, working_dtype())))
