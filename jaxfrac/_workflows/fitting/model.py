"""A traced model as a function of one vector θ, with its slopes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._kernels.powers import nonzero
from ..._tracing.jaxprs import equations_within, is_library_call
from ..._tracing.loops import in_blocks
from ..._tracing.programs import Code, Program
from ..._tracing.sharding import vary_alike
from ..._tracing.speculation import SPECULATIVE_SUFFIX, speculating
from ..._tracing.stages import in_stages
from ..._tracing.statuses import with_notes
from ..._tracing.values import array_module, runs_at_once, working_dtype
from ..._types.functions import trace
from ..._types.status import Status

_BLOCK_NUMBERS = 2**24  # in the largest array, while a block of slopes is computed
_MAX_STAGED = 8


Flat = Callable[[Array], tuple[Array, list[Array]]]
"""From θ to the vector of observations, and the statuses of the solutions that were returned."""


class LinearisedModel(NamedTuple):
    """The model at one θ."""

    values: Array
    jacobian: Array  # (observations, parameters)
    status: Array  # the worst of its solves
    intervals: Array  # (solves, 2): where each begins and ends


class Model(NamedTuple):
    """θ -> (values, statuses), traced."""

    program: Program

    @classmethod
    def trace(cls, fn: Flat, size: int, beside: Any) -> "Model":
        return cls(trace("model", fn, np.zeros(size, working_dtype()), beside=beside))

    def _evaluate(self, theta: Array) -> tuple[Array, tuple[Array, Array]]:
        """A solve counts even if the model returns only its values."""
        (values, statuses), notes = with_notes(self.program)(theta)
        statuses = [
            jnp.max(one) for one in (Status.OK.value, *statuses, *(note.status for note in notes))
        ]
        intervals = [
            (jnp.min(note.start), jnp.max(note.end)) for note in notes if note.start is not None
        ]
        return values, (
            jnp.max(jnp.array(statuses, jnp.int32)),
            jnp.array(intervals).reshape(-1, 2),
        )

    def by_chain_rule(self, theta: Array) -> LinearisedModel:
        """Forward derivatives, for a block of parameters at a time."""

        def along(direction: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            return jax.jvp(self._evaluate, (theta,), (direction,), has_aux=True)

        of_block = jax.vmap(along, out_axes=(None, 0, None))
        units = vary_alike(jnp.asarray(np.eye(len(theta), dtype=theta.dtype)), theta)
        size = max(_BLOCK_NUMBERS // max(self.program.largest_array(), 1), 1)
        if len(theta) <= size:
            values, jacobian, rest = of_block(units)
            return LinearisedModel(values, jacobian.T, *rest)
        size = max(divisor for divisor in range(1, size + 1) if len(theta) % divisor == 0)
        jacobian = lax.map(lambda block: of_block(block)[1], in_blocks(units, size))
        values, rest = self._evaluate(theta)
        return LinearisedModel(values, jacobian.reshape(len(theta), -1).T, *rest)

    def linearise(self, theta: Array) -> LinearisedModel:
        linear = self.by_chain_rule(theta)
        if not self._takes_powers():
            return linear

        def repair_column(k: Array, jacobian: Array) -> Array:
            def repaired() -> Array:
                return _by_differences(
                    jax.vmap(lambda at: self._evaluate(at)[0]), theta, k, linear.values, jacobian[k]
                )

            return jacobian.at[k].set(
                lax.cond(_needs_repair(jacobian[k], linear.values), repaired, lambda: jacobian[k])
            )

        return linear._replace(
            jacobian=lax.fori_loop(0, len(theta), repair_column, linear.jacobian.T).T
        )

    def has_branches(self) -> bool:
        """Whether `linearise` holds a `cond`, its own or the user's, that `vmap` could batch."""
        equations = equations_within(self.program.code.jaxpr, skips_library=True)
        has_cond = any(one.primitive.name == "cond" for one in equations)
        # A callback need not have a rule for `vmap`.
        return self._takes_powers() or has_cond and not self.program.uses("pure_callback")

    def _takes_powers(self) -> bool:
        """Whether the user's own code takes a power or a root of an array."""
        return any(
            one.primitive.name in ("pow", "sqrt") and getattr(one.outvars[0].aval, "size", 0) > 1
            for one in equations_within(self.program.code.jaxpr, skips_library=True)
        )


class PlainModel:
    """A `Model` for NumPy's arrays, outside `jit`. Only the model itself is compiled."""

    def __init__(self, model: Model, size: int, final: Callable[[], Model] | None = None) -> None:
        """If the model is a draft, `final` traces it in full, once the draft has fallen short."""
        self._run, self._final = _runner(model, size), final
        self._last: tuple[bytes, LinearisedModel] | None = None
        self.intervals: Any = ()  # of the solves, when the model was last finite

    def linearise(self, theta: Array) -> LinearisedModel:
        if self._last is None or self._last[0] != theta.tobytes():
            self._last = theta.tobytes(), self._linearise(theta)
        return self._last[1]

    def _linearise(self, theta: Array) -> LinearisedModel:
        def run(theta: Array) -> LinearisedModel:
            return jax.device_get(self._run(np.asarray(theta, working_dtype())))

        linear = run(theta)
        is_invalid = linear.status == Status.INVALID and not np.isfinite(linear.values).all()
        if self._final and linear.status != Status.OK and not is_invalid:
            self._run, self._final = _runner(self._final(), len(theta)), None
            linear = run(theta)
        if np.isfinite(linear.values).any():
            self.intervals = linear.intervals

        def values_at(pair: Array) -> Any:
            return np.stack([run(at).values for at in pair])

        jacobian = linear.jacobian.astype(float)
        for k in np.flatnonzero(~np.isfinite(jacobian).all(axis=0)):
            if _needs_repair(jacobian[:, k], linear.values):
                jacobian[:, k] = _by_differences(values_at, theta, k, linear.values, jacobian[:, k])
        return linear._replace(values=linear.values.astype(float), jacobian=jacobian)


def prepare_model(fn: Flat, size: int, beside: Any) -> Model | PlainModel:
    """A `PlainModel`, unless something is traced: `beside`, or what `fn` closes over."""
    final = functools.partial(Model.trace, fn, size, beside)
    if not runs_at_once(beside):
        return final()
    with speculating(True):
        model = final()
    jaxpr = model.program.code.jaxpr
    speculative, in_view = (
        sum(map(_is_speculative, some)) for some in (equations_within(jaxpr), jaxpr.eqns)
    )
    if not runs_at_once(model):
        return final() if speculative else model
    if speculative > in_view:  # The status of a solve inside a loop or a `jit` would go unseen.
        return PlainModel(final(), size)
    return PlainModel(model, size, final if speculative else None)


def _is_speculative(equation: Any) -> bool:
    return is_library_call(equation) and equation.params["name"].endswith(SPECULATIVE_SUFFIX)


def _runner(model: Model, size: int) -> Callable[..., LinearisedModel]:
    constants = jax.device_put(model.program.constants)
    staged = _staged(model.program.code, tuple(map(jax.typeof, constants)), size)
    return functools.partial(staged, constants)


@functools.lru_cache(_MAX_STAGED)
def _staged(code: Code, types: tuple[Any, ...], size: int) -> Callable[..., LinearisedModel]:
    """Tracing a solve's derivative takes as long as a small fit, so the next fit reuses it."""

    def linearise(constants: list[Array], theta: Array) -> LinearisedModel:
        return Model(Program._of(constants=constants, code=code)).by_chain_rule(theta)

    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types]
    return in_stages(Program.trace(linearise, shapes, np.zeros(size, working_dtype())))


def _needs_repair(column: Array, values: Array) -> Array:
    xp = array_module(column, values)
    return (~xp.isfinite(column) & xp.isfinite(values)).any()


def _by_differences(
    values_at: Callable[[Array], Array], theta: Array, k: Any, values: Array, column: Array
) -> Array:
    """Where the chain rule gives 0 · ∞, as for (x/τ)^γ at x = 0, from the finite sides."""
    xp = array_module(theta, values)
    size = nonzero(abs(theta[k] if xp is np else lax.stop_gradient(theta[k])))
    steps = np.finfo(working_dtype()).eps ** (1 / 3) * size * np.array([[1.0], [-1.0]])
    one_sided = (values_at(theta + steps * (np.arange(len(theta)) == k)) - values) / steps
    mean = xp.where(xp.isfinite(one_sided), one_sided, one_sided[::-1]).mean(axis=0)
    return xp.where(xp.isfinite(column), column, mean)
