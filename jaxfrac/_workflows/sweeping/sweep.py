"""`sweep`: trace the function for each static setting, run the members, and join the results."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._tracing.deferring import tracing_a_member
from ..._tracing.programs import Program
from ..._tracing.statuses import with_notes
from ..._tracing.values import library_settings, runs_at_once
from ..._types.functions import as_function, call, trace
from ..._types.inputs import Numbers, as_count
from ..._types.status import Status
from ..progress import progress_bar
from .axes import SweepAxes
from .merging import check_alike, check_size, collect, merge, smallest_result
from .running import run
from .study import Study, worst_status


@contextlib.contextmanager
def _without_callers_mesh() -> Iterator[None]:
    """A sweep has a mesh of its own, which `shard_map` refuses while another one is set."""
    is_set = not jax.sharding.get_abstract_mesh().empty and runs_at_once(())
    no_mesh = Mesh(np.empty((), object), ())  # `set_mesh` in JAX 0.8 does not take None.
    with jax.set_mesh(no_mesh) if is_set else contextlib.nullcontext():
        yield


@library_settings()
@_without_callers_mesh()
def sweep(
    fn: Callable[..., Any],
    params: Mapping[str, Numbers | Sequence[object]],
    *,
    static: Sequence[str] = (),
    grid: bool = True,
    chunk: int | None = None,
    devices: int | Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run `fn(**point)` over a grid, in chunks, on all devices. It runs outside `jit`.

    `fn` is compiled once for each setting of the static names. Under `jax.distributed`, call it
    on every host, and each gets the whole result.

    Args:
        fn: A JAX function that returns arrays, or a dict or tuple of them. Put the solution or the
            fit among them, as in `(values, solution)`, for its status to reach the study.
        params: The values of each argument of `fn`: a 1-D array of numbers, or of PRNG keys.
        static: The names that reach `fn` as Python values, such as sizes and strings.
        grid: Run every combination; if False, zip the arrays.
        chunk: How many members one compiled call runs, rounded up to a multiple of the devices. By
            default it is set from their memory. A single CPU device may run a chunk on each core.
        devices: A list of devices, or a count; by default all.
        progress: Whether to show a bar on stderr; by default, once the work takes two seconds.

    Returns:
        A `Study`, with the values and a status for each member.

    Examples:
        >>> def relax(order, rate):
        ...     return jf.solve(jf.LinearProblem(order, rate, 0.0, jf.initial(1.0)))
        >>> study = jf.sweep(relax, {"order": [0.5, 0.8, -1.0], "rate": [1.0, 2.0]})
        >>> study
        Study(order: 3, rate: 2; 4 OK, 2 INVALID)
        >>> print(f"{study.values(1.0)[0, 0]:.10f}")
        0.4275835762
    """
    as_function("fn", fn)
    axes, mesh = SweepAxes(params, static, grid), _mesh(devices)
    chunk = None if chunk is None else as_count("chunk", chunk, 1)
    settings, groups = zip(*axes.groups(), strict=True)
    programs = [_trace(fn, axes, setting) for setting in settings]
    outputs = [program.result_shapes() for program in programs]
    check_alike(settings, outputs)
    for output in outputs:
        check_size(axes.size, smallest_result(output))
    with progress_bar("sweep", progress, total=axes.size, unit="member") as bar:
        parts = []
        for program, members in zip(programs, groups, strict=True):
            # If `collect` raises, closing the chunks waits for the threads that are under way.
            with contextlib.closing(run(program, axes, members, chunk, mesh)) as chunks:
                parts.append(collect(chunks, len(members), bar.update))
    flat = merge(parts, groups)
    values, inaccurate = jax.tree.map(lambda leaf: leaf.reshape(axes.shape + leaf.shape[1:]), flat)
    status = worst_status(values, inaccurate)
    return Study._of(values=values, params=axes.values, status=status, names=tuple(axes.values))


def _mesh(devices: int | Sequence[jax.Device] | None) -> Mesh:
    if devices is None or isinstance(devices, int):
        count = None if devices is None else as_count("devices", devices, 1, jax.device_count())
        devices = jax.devices()[:count]
    flat = np.ravel(devices)
    if not flat.size or not all(isinstance(device, jax.Device) for device in flat):
        raise ValueError(f"devices={flat} must be a count, or a list from jax.devices().")
    return Mesh(flat, ("members",))


def _trace(fn: Callable[..., Any], axes: SweepAxes, setting: dict[str, object]) -> Program:
    """The program from one member's values, to its result and whether a solve was inaccurate."""
    example = {name: values[0] for name, values in axes.traced(np.zeros(1, int)).items()}
    try:
        with tracing_a_member(True):
            program = trace(
                "fn", lambda at: call("fn", fn, **axes.with_keys(at), **setting), example
            )
    except TypeError as error:
        if "cannot trace" not in str(error):
            raise
        hint = "A parameter that must be a Python value belongs in static."
        raise TypeError(f"{error} {hint}") from error.__cause__
    if not runs_at_once(program):
        raise ValueError("sweep runs outside jit, vmap and grad. Inside them, use jax.vmap.")

    def with_accuracy(point: dict[str, jax.Array]) -> tuple[Any, jax.Array]:
        values, notes = with_notes(program)(point)
        flags = [jnp.any(note.status == Status.INACCURATE) for note in notes]
        return values, jnp.any(jnp.array(flags))

    return Program.trace(with_accuracy, example)
