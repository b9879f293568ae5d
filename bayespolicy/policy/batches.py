"""Running a function of one row over many: vmapped, in batches of one shape, across all devices."""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayespolicy._compile import jit

_LARGEST = 50  # larger batches fall out of the cache, and wait longer for their slowest row
_BUDGET = 2**24  # numbers held by one batch


def batch_size(footprint: int, largest: int = _LARGEST) -> int:
    """How many rows to take at a time, if each holds `footprint` numbers."""
    return max(1, min(largest, _BUDGET // max(footprint, 1)))


def map_rows(
    function: Callable[..., Any], static: Hashable, shared: Any, rows: Any, batch: int, light: bool = False
) -> Any:
    """``function(static, shared, row)`` for each row of some NumPy arrays.

    Each device gets `batch` rows at a time however many devices there are, so answers do not depend
    on their number. Control returns to Python between batches, which lets Ctrl-C through.
    """
    size, devices = len(jax.tree.leaves(rows)[0]), tuple(jax.devices())
    kernel, sharding = _compiled(function, devices, light)
    width, wide = batch * len(devices), jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(first: int) -> Any:
        index = np.minimum(np.arange(first, first + width), size - 1)
        with jax.enable_x64(wide):  # the setting belongs to a thread
            return jax.device_get(
                kernel(static, shared, jax.tree.map(lambda x: _placed(x[index], sharding), rows))
            )

    results, rest = [run(0)], range(width, size, width)  # the first batch compiles
    # One batch is too small for XLA to spread over a CPU's cores, so several run at once.
    workers = min(len(rest), _cores()) if sharding is None and devices[0].platform == "cpu" else 1
    if workers > 1:
        with ThreadPoolExecutor(workers) as pool:
            results += pool.map(run, rest)  # which cancels the batches not begun, if it is interrupted
    else:
        results += map(run, rest)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)


def repeated(row: Any, count: int) -> Any:
    """One row as many, without copying it."""
    return jax.tree.map(lambda values: np.broadcast_to(values, (count, *np.shape(values))), row)


def take(rows: Any, index: Any) -> Any:
    """Some of the rows."""
    return jax.tree.map(lambda values: values[index], rows)


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


def _placed(values: np.ndarray, sharding: NamedSharding | None) -> Any:
    return (
        values
        if sharding is None
        else jax.make_array_from_callback(values.shape, sharding, values.__getitem__)
    )


@lru_cache(maxsize=16)
def _compiled(
    function: Callable[..., Any], devices: tuple[Any, ...], light: bool
) -> tuple[Any, NamedSharding | None]:
    def batched(static: Hashable, shared: Any, rows: Any) -> Any:
        return jax.vmap(partial(function, static, shared))(rows)

    batched.__name__ = function.__name__  # the name in JAX's logs and compilation cache
    if len(devices) == 1:
        return jit(batched, light, static_argnums=0), None
    mesh, whole, split = Mesh(np.array(devices), ("row",)), PartitionSpec(), PartitionSpec("row")

    def sharded(static: Hashable, shared: Any, rows: Any) -> Any:
        # Each device runs its own loops, and so waits only for its own slowest row.
        local = partial(batched, static)
        return jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(
            shared, rows
        )

    return jit(sharded, light, static_argnums=0, out_shardings=NamedSharding(mesh, whole)), NamedSharding(
        mesh, split
    )
