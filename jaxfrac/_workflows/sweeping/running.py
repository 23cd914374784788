"""Running the members of a study in chunks, on every device and core."""

import collections
import dataclasses
import math
import os
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._kernels.linalg import BATCHES_HANG
from ..._tracing.cache import compiled
from ..._tracing.calls import callback_call, equations_within, is_like
from ..._tracing.programs import Program
from ..._tracing.values import working_dtype
from .axes import SweepAxes
from .merging import without_spare_capacity

T = TypeVar("T")
Points = dict[str, jax.Array]

# By default a chunk's largest array holds at most this many numbers on each device.
_CHUNK_NUMBERS = 2**21
# By default a chunk has at most this many members on each device, however small they are.
_CHUNK_MEMBERS = 4096
_LAPACK = {"lu", "cholesky", "qr", "geqrf", "svd", "eig", "eigh", "schur", "triangular_solve"}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Devices:
    """A mesh as a static argument."""

    mesh: Mesh


@compiled
def _evaluate(devices: _Devices, program: Program, members: jax.Array, points: Points) -> Any:
    """One chunk, split among the devices. `members` gives its size even if every axis is static."""
    mesh, split, whole = devices.mesh, PartitionSpec("members"), PartitionSpec()

    def on_device(program: Program, members: jax.Array, points: Points) -> Any:
        return jax.vmap(program, axis_size=len(members))(points)

    specs = (whole, split, split)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    values = sharded(program, members, points)
    return jax.lax.with_sharding_constraint(values, NamedSharding(mesh, whole))


def _count_threads(program: Program, mesh: Mesh) -> int:
    """How many chunks to run at once. A single CPU device gives each chunk only about one core."""
    if mesh.size > 1 or mesh.devices.flat[0].platform != "cpu" or jax.process_count() > 1:
        return 1
    equations = list(equations_within(program.code.jaxpr, skips_library=True))
    may_hang = BATCHES_HANG and any(one.primitive.name in _LAPACK for one in equations)
    # Batched LAPACK calls can deadlock each other, and effects and callbacks must stay in order.
    if may_hang or program.code.jaxpr.effects or any(is_like(e, callback_call) for e in equations):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunk_size(program: Program, members: int, devices: int, threads: int) -> int:
    """The default size, which bounds the memory. The chunks are even, so that little is padded."""
    per_device = np.clip(_CHUNK_NUMBERS // max(program.largest_array(), 1), 1, _CHUNK_MEMBERS)
    rounds = math.ceil(members / (threads * devices * per_device))
    return math.ceil(members / (threads * rounds))


def run(
    program: Program, axes: SweepAxes, members: np.ndarray, chunk: int | None, mesh: Mesh
) -> Generator[tuple[int, Any]]:
    """For each chunk of these members in turn, how many it has, and their stacked results."""
    threads, is_double = _count_threads(program, mesh), working_dtype() == np.float64
    chunk = chunk or _chunk_size(program, len(members), mesh.size, threads)
    size = mesh.size * math.ceil(min(chunk, len(members)) / mesh.size)
    split = NamedSharding(mesh, PartitionSpec("members"))
    program = jax.device_put(program, NamedSharding(mesh, PartitionSpec()))

    def distribute(array: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(array.shape, split, array.__getitem__)

    def run_chunk(start: int) -> tuple[int, Any]:
        count = min(size, len(members) - start)
        padded = members[start + np.arange(size).clip(0, count - 1)]  # The last member repeats.
        with jax.enable_x64(is_double):  # A new thread would take the global setting.
            inputs = jax.tree.map(distribute, (padded, axes.traced(padded)))
            values = _evaluate(_Devices(mesh), program, *inputs)
        values = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], values)
        return count, without_spare_capacity(values)

    return _in_order(run_chunk, range(0, len(members), size), threads)


def _in_order(fn: Callable[[int], T], items: range, threads: int) -> Generator[T]:
    """`map`, with a few items under way at once. The first runs alone, since it compiles."""
    alone = 1 if threads > 1 else len(items)
    yield from map(fn, items[:alone])
    with ThreadPoolExecutor(threads) as pool:
        pending: collections.deque[Future[T]] = collections.deque()
        for item in items[alone:]:
            pending.append(pool.submit(fn, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
