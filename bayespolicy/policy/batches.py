"""Running a function of one row over many: vmapped, in batches of one shape, across all devices."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayespolicy._compile import jit
from bayespolicy._threads import side_by_side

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
    width = batch * len(devices)

    def run(first: int) -> Any:
        index = np.minimum(np.arange(first, first + width), size - 1)
        return jax.device_get(
            kernel(static, shared, jax.tree.map(lambda x: _placed(x[index], sharding), rows))
        )

    # One batch is too small for XLA to spread over a CPU's cores, so several run at once.
    each: Any = side_by_side if sharding is None and devices[0].platform == "cpu" else map
    results = [run(0), *each(run, range(width, size, width))]  # the first batch compiles
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *results)


def repeated(row: Any, count: int) -> Any:
    """One row as many, without copying it."""
    return jax.tree.map(lambda values: np.broadcast_to(values, (count, *np.shape(values))), row)


def take(rows: Any, index: Any) -> Any:
    """Some of the rows."""
    return jax.tree.map(lambda values: values[index], rows)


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
