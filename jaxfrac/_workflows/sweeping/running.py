"""Running the members of a study in chunks, on every device and core."""

import collections
import concurrent.futures
import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._kernels.linalg import BATCHES_HANG
from ..._tracing.cache import compiled
from ..._tracing.jaxprs import equations_within
from ..._tracing.programs import Program
from ..._tracing.values import working_dtype
from .axes import SweepAxes
from .merging import Store, without_spare_capacity

_CHUNK_NUMBERS = 2**21  # of the largest array in a chunk, on each device
_CHUNK_MEMBERS = 4096
_LAPACK = {"lu", "cholesky", "qr", "geqrf", "svd", "eig", "eigh", "schur", "triangular_solve"}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Devices:
    mesh: Mesh


@compiled
def _evaluate(devices: _Devices, program: Program, members: Any, points: dict[str, Any]) -> Any:
    split, whole = PartitionSpec("members"), PartitionSpec()

    def on_device(program: Program, members: Any, points: dict[str, Any]) -> Any:
        return jax.vmap(program, axis_size=len(members))(points)

    specs: Any = {"in_specs": (whole, split, split), "out_specs": split}
    values = jax.shard_map(on_device, mesh=devices.mesh, check_vma=False, **specs)(
        program, members, points
    )
    return jax.lax.with_sharding_constraint(values, NamedSharding(devices.mesh, whole))


def _count_threads(program: Program, mesh: Mesh) -> int:
    """One CPU device runs a chunk on about one core, so the chunks themselves run side by side."""
    if mesh.size > 1 or mesh.devices.flat[0].platform != "cpu" or jax.process_count() > 1:
        return 1
    names = {one.primitive.name for one in equations_within(program.code.jaxpr, skips_library=True)}
    if BATCHES_HANG and names & _LAPACK or program.code.jaxpr.effects or "pure_callback" in names:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunk_size(
    program: Program, members: int, chunk: int | None, devices: int, threads: int
) -> int:
    """A multiple of the device count. By default the chunks are even, so that little is padded."""
    if chunk is None:
        most = devices * int(
            np.clip(_CHUNK_NUMBERS // max(program.largest_array(), 1), 1, _CHUNK_MEMBERS)
        )
        chunk = math.ceil(members / (threads * math.ceil(members / (threads * most))))
    return devices * math.ceil(min(chunk, members) / devices)


def run(
    program: Program,
    axes: SweepAxes,
    members: np.ndarray,
    chunk: int | None,
    mesh: Mesh,
    advance: Callable[[int], Any],
) -> Any:
    """The stacked results of these members. The last chunk is padded with its last member."""
    threads = _count_threads(program, mesh)
    is_double = working_dtype() == np.float64
    size = _chunk_size(program, len(members), chunk, mesh.size, threads)
    split = NamedSharding(mesh, PartitionSpec("members"))
    program = jax.device_put(program, NamedSharding(mesh, PartitionSpec()))

    def run_chunk(start: int) -> tuple[int, Any]:
        count = min(size, len(members) - start)
        padded = members[start + np.arange(size).clip(0, count - 1)]
        with jax.enable_x64(is_double):  # A new thread would take the global setting.
            inputs = jax.tree.map(
                lambda array: jax.make_array_from_callback(array.shape, split, array.__getitem__),
                (padded, axes.traced(padded)),
            )
            values = _evaluate(_Devices(mesh), program, *inputs)
        return count, without_spare_capacity(
            jax.tree.map(lambda leaf: np.asarray(leaf)[:count], values)
        )

    store = Store(len(members))
    for count, values in _in_order(run_chunk, range(0, len(members), size), threads):
        store.append(values, count)
        advance(count)
    return store.values


def _in_order(fn: Callable[[int], Any], items: range, threads: int) -> Iterator[Any]:
    """`map`, with a few items under way at once. The first runs alone, since it compiles."""
    yield from map(fn, items[: 1 if threads > 1 else None])
    if threads == 1:
        return
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        pending: collections.deque[concurrent.futures.Future[Any]] = collections.deque()
        for item in items[1:]:
            pending.append(pool.submit(fn, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
