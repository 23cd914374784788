"""The compiled work of a `Filter`: its modes, its state and its step.

The transfer function, with time in units of one step, is fitted by a sum of poles
(`_kernels/rational.py`). Each pole is then a mode that advances exactly, as in `respond`
(`_kernels/responses.py`).
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Float, PyTree

from .._kernels.contours import Transform, check_real_axis, perturbed
from .._kernels.fit_errors import DERIVATIVE_ALLOWANCE, Family
from .._kernels.memory import DECAYED
from .._kernels.poles import CLUSTER, PoleGrid, Poles, Samples
from .._kernels.powers import uneven
from .._kernels.product_rules import Accumulator
from .._kernels.resonances import PoleSearch, find_resonances
from .._kernels.responses import Modes, feedthrough, sample_rational
from .._kernels.shapes import Flag, Scalar
from .._tracing.cache import compiled, compiled_solve
from .._tracing.implicit import differentiable_if, finite, leaves_at, moving_leaves, with_leaves
from .._tracing.programs import Program
from .._tracing.pytrees import all_finite
from .._tracing.sharding import vary_alike
from .._tracing.values import has_complex, library_settings, working_dtype
from .._types.inputs import is_positive
from .._types.status import Status
from .._types.stepping import SteppedState, check_single, has_failed, next_status
from .._types.structure import State, Structure, describe
from .method import by_precision

# The error of an output has been up to this many times the fit's largest relative residual.
ERROR_FACTOR = 10
_MIN_STEPS = 100  # A shorter run is fitted as one of this length.
_SHORT_RUN_ERROR = 1e-3  # The first thousand outputs of a long run must keep three digits.
_MAX_PARAMETERS = 32  # The derivatives in more numbers than this are checked in groups.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FilterPlan:
    """The static choices of a filter."""

    hold: bool
    max_steps: int
    tol: float | None
    resonances: int

    @property
    def tolerance(self) -> float:
        return by_precision(1e-9, 1e-4) if self.tol is None else min(self.tol, 0.1)

    @property
    def grid(self) -> PoleGrid:
        accuracy = max(self.tolerance / ERROR_FACTOR, by_precision(1e-12, 1e-5))
        return PoleGrid(max(self.max_steps, _MIN_STEPS), accuracy, self.resonances, self.hold)

    @property
    def threshold(self) -> float:
        """The estimated error above which the filter is `INACCURATE`."""
        return by_precision(1e-6, 1e-3) if self.tol is None else self.tol

    @property
    def rounding(self) -> float:
        """A slow mode gathers the rounding of many steps; in float32 their sum is compensated."""
        return 10 * float(np.finfo(working_dtype()).eps) * by_precision(self.grid.steps**0.5, 1)

    def may_lack_resonances(self, error: float) -> bool:
        """Whether more of them might cure this error. They help only a fit that falls short."""
        return (
            max(self.threshold, ERROR_FACTOR * self.grid.accuracy + self.rounding) < error < np.inf
        )


class Diagnosis(NamedTuple):
    """What was found out about a transfer function, for messages."""

    is_defined: Flag
    is_real: Flag
    unstable_pole: Array  # in the user's units; 0 if none was found
    early_error: Scalar  # that of a short run, if it has lost its digits; else 0
    derivative_error: Scalar  # 0 unless it is too large


class Design(NamedTuple):
    """A filter's numbers."""

    modes: Modes
    status: Array
    error: Scalar
    # The step, two values of the transfer function, and a sum over the poles. A state holds a copy,
    # by which a filter knows its own.
    fingerprint: Float[Array, "4"]
    diagnosis: Diagnosis


Transfer = tuple[Program, Scalar]
"""The user's function, and the step."""


def _in_steps(transfer: Transfer, s: Samples) -> Samples:
    """H, with time in units of one step."""
    function, step = transfer
    return jax.vmap(function)(vary_alike(s / step, function))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _search(grid: PoleGrid, varied: tuple[int, ...], order: int, transfer: Transfer) -> PoleSearch:
    """The search for poles, checked on the derivatives of this `order` in the `varied` leaves."""
    transfer = lax.stop_gradient(transfer)
    leaves = leaves_at(transfer, varied)
    ends = [0, *itertools.accumulate(np.size(leaf) for leaf in leaves.values())]
    groups, signs = np.arange(ends[-1]) % _MAX_PARAMETERS, uneven(ends[-1])

    def family(theta: Array, s: Samples) -> Samples:
        changes = jnp.split(theta[groups] * signs, ends[1:-1])
        moved = {
            k: leaf + change.reshape(leaf.shape) * (1 + 1j if jnp.iscomplexobj(leaf) else 1)
            for (k, leaf), change in zip(leaves.items(), changes, strict=False)
        }
        return _in_steps(with_leaves(transfer, moved), s)

    theta = vary_alike(jnp.zeros(min(ends[-1], _MAX_PARAMETERS)), transfer)
    is_zero = jnp.concatenate([np.zeros(0), *(leaf.ravel() == 0 for leaf in leaves.values())])
    in_group = is_zero @ (groups[:, None] == np.arange(len(theta))) > 0
    return find_resonances(grid, Family(family, theta, in_group, order > 1))


@functools.partial(_search.defjvp, symbolic_zeros=True)
@library_settings()
def _(
    grid: PoleGrid, varied: tuple[int, ...], order: int, primals: PyTree, tangents: PyTree
) -> PyTree:
    """The result has no derivatives. The rule only learns which are being taken."""
    varied = tuple(sorted({*varied, *moving_leaves(primals[0], tangents[0])}))
    search = _search(grid, varied, order + 1, *primals)
    return search, zero_from_primal(search, symbolic_zeros=True)


@compiled_solve
def design_filter(plan: FilterPlan, function: Program, step: Scalar, valid: Flag) -> Design:
    """The modes and their error. A failure goes in the status."""
    grid, transfer = plan.grid, (function, jnp.where(valid, step, 1.0))
    frozen = functools.partial(_in_steps, lax.stop_gradient(transfer))
    # The points are not round numbers, so they meet no pole or zero that a user would write.
    on_axis = frozen(jnp.asarray(grid.abscissa * np.geomspace(3.7, 37 * grid.steps, 24) + 0j))
    is_defined, is_real = check_real_axis(on_axis)
    valid &= is_defined & is_real
    search = lax.stop_gradient(_search(grid, (), 0, transfer))

    moving = functools.partial(_in_steps, differentiable_if(valid, transfer))
    system = search.system.fit(grid, moving)
    is_kept = np.append(
        grid.fixed_poles().real > -DECAYED, np.full(CLUSTER * grid.resonances, True)
    )
    nearby = functools.partial(_in_steps, (perturbed(function), lax.stop_gradient(transfer[1])))
    jump_gain = feedthrough(lambda s: moving(s) / s, lambda s: nearby(s) / s) if plan.hold else None
    modes = sample_rational(system, is_kept, jump_gain)

    error = ERROR_FACTOR * search.errors.value + plan.rounding
    error = jnp.where(all_finite(modes), error, jnp.inf)
    early_error, derivative_error = _unacceptable_errors(plan, search)
    is_accurate = (error <= plan.threshold) & (early_error == 0) & (derivative_error == 0)
    pole = _unstable_pole(grid, search.zeros, frozen) / transfer[1]
    pole = jnp.where(error <= plan.threshold, 0, pole)
    valid &= pole == 0

    status = jnp.where(is_accurate, Status.OK.value, Status.INACCURATE.value)
    samples = finite(on_axis.real[np.array([0, -1])])
    # The small power lets the slowest poles count beside the fastest.
    fingerprint = jnp.stack([step, *samples, jnp.sum(abs(system.poles[is_kept]) ** 0.1)])
    diagnosis = Diagnosis(is_defined, is_real, pole, early_error, derivative_error)
    return Design(
        modes=differentiable_if(valid, jax.tree.map(finite, modes)),
        status=jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32),
        error=jnp.where(valid, error, jnp.inf),
        fingerprint=lax.stop_gradient(fingerprint),
        diagnosis=lax.stop_gradient(diagnosis),
    )


def _unacceptable_errors(plan: FilterPlan, search: PoleSearch) -> tuple[Scalar, Scalar]:
    """The errors of a short run and of the derivatives, or 0 for each that is acceptable."""
    _, derivative, early_value, early_derivative = (ERROR_FACTOR * one for one in search.errors)
    limit = max(plan.threshold, DERIVATIVE_ALLOWANCE * plan.tolerance)

    def above(error: Scalar, limit: float) -> Scalar:
        return jnp.where(error <= limit, 0.0, error)

    # A derivative's early error is made of rounding, and its estimate can be ten times too low.
    early_derivative = above(early_derivative, max(limit, _SHORT_RUN_ERROR / 10))
    early_value = above(early_value, max(plan.threshold, _SHORT_RUN_ERROR))
    return early_value, jnp.maximum(above(derivative, limit), early_derivative)


def _unstable_pole(grid: PoleGrid, candidates: Poles, transfer: Transform) -> Array:
    """A candidate in the right half-plane, beside which the gain is 30 times smaller; or 0."""
    at, beside = abs(transfer(candidates)), abs(transfer(candidates + candidates.real / 10))
    is_peak = ~(at < 30 * beside) & is_positive(beside)
    is_pole = is_peak & (candidates.real > grid.abscissa / 100)
    return jnp.where(is_pole.any(), candidates[jnp.argmax(is_pole)], 0)


class FilterState(SteppedState):
    """The state of a `Filter` after some samples."""

    _counts: Array  # the status, and the number of samples
    _modes: Accumulator  # the real parts and then the imaginary parts, with a column for each entry
    _fingerprint: Float[Array, "4"]
    _plan: FilterPlan
    _structure: Structure

    _static = ("_plan", "_structure")

    @property
    def status(self) -> Array:
        return self._counts[..., 0]

    def __repr__(self) -> str:
        return self._describe(self._counts)


@compiled
def state_at_rest(
    plan: FilterPlan, structure: Structure, design: Design, like: State
) -> FilterState:
    """Inside `shard_map`, the state varies across devices if `like` does."""
    zeros = jnp.zeros((2, len(design.modes.change), structure.size))
    modes = Accumulator(zeros, None if working_dtype() == np.float64 else zeros)
    parts = {"_counts": jnp.stack([design.status, jnp.int32(0)]), "_modes": modes}
    state = FilterState._of(
        **parts, _fingerprint=design.fingerprint, _plan=plan, _structure=structure
    )
    return vary_alike(state, like)


def is_same_filter(fingerprint: Array, theirs: Array, n: Array) -> Flag:
    """Whether two builds agree but for rounding. A state at rest suits any poles."""
    is_close = abs(fingerprint - theirs) <= by_precision(1e-11, 1e-5) * abs(fingerprint)
    return is_close[0] & is_close[1] & is_close[2] & (is_close[3] | (n == 0))


class FilterTask(NamedTuple):
    """What all steps of a run share."""

    plan: FilterPlan
    structure: Structure
    modes: Modes
    fingerprint: Float[Array, "4"]


def _check_sample(sample: State, structure: Structure) -> None:
    if not structure.matches(sample):
        raise ValueError(
            f"sample has {describe(sample)}, but the state is for samples of {structure}. Start "
            "from init(like=sample)."
        )
    if has_complex(sample) and not structure.is_complex:
        raise TypeError("sample is complex, but the state is real. Start from init(like=sample).")


def filter_sample(
    task: FilterTask, counts: Array, modes: Accumulator, theirs: Array, sample: State
) -> tuple[Array, Accumulator, State]:
    """The new counts and modes of a state whose fingerprint is `theirs`, and the output."""
    check_single(counts.shape[:-1])
    (plan, structure, (gain, change, inflow), fingerprint), (status, n) = task, counts
    _check_sample(sample, structure)
    u = jnp.asarray(structure.flatten(sample), working_dtype())
    real, imaginary = modes.value
    output = gain * finite(u) + jnp.ones(len(real)) @ real
    is_valid = all_finite((u, output)) & is_same_filter(fingerprint, theirs, n)
    status = next_status(status, is_valid, n, plan.max_steps)
    # This is m ← m + change·m + inflow·u. XLA does not vectorise complex arithmetic, so each
    # product is written in its two parts.
    factors = jnp.stack([change, 1j * change, inflow])[..., None]
    of_real, of_imaginary, of_input = jnp.stack([factors.real, factors.imag], axis=1)
    modes = modes.plus(of_real * real + of_imaginary * imaginary + of_input * finite(u))
    output = structure.unflatten(jnp.where(has_failed(status), jnp.nan, output))
    return vary_alike((jnp.stack([status, n + 1]), modes, output), counts)
