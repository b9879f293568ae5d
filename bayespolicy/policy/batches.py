"""Running a function of one row over many: vmapped, in batches of one shape, across all devices."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayespolicy._arrays import MEMORY, Array, in_batches, n_numbers, n_rows, take
from bayespolicy._compile import devices, jit, on_cpu
from bayespolicy._threads import side_by_side

_WIDER = 8  # a GPU's batches. It takes as long over a CPU's batch as over several


def map_rows(function: Callable[..., Any], static: Hashable, shared: Any, rows: Any, batch: int) -> Any:
    """``function(static, shared, row)`` for each row of some NumPy arrays.

    Each device gets `batch` rows at a time however many devices there are, so answers do not depend
    on their number. Control returns to Python between batches, which lets Ctrl-C through.
    """
    available = devices()
    if not on_cpu() and batch > 1:  # a row that comes alone may fill the memory
        batch *= _WIDER
    kernel, sharding = _compiled(function, available)

    def placed(values: np.ndarray) -> Array:
        if sharding is None:
            return values
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def run(some: Any) -> Any:
        return kernel(static, shared, jax.tree.map(placed, some))

    # XLA spreads a batch over a CPU's cores only if it reads huge arrays. Otherwise several run at once.
    small = sharding is None and on_cpu() and n_numbers(shared) <= MEMORY
    each: Any = side_by_side if small else map
    return in_batches(run, rows, batch * len(available), each)


@lru_cache(maxsize=16)
def _compiled(function: Callable[..., Any], available: tuple[Any, ...]) -> tuple[Any, NamedSharding | None]:
    def batched(static: Hashable, shared: Any, rows: Any) -> Any:
        if n_rows(rows) == 1:  # `vmap` would only slow its look-ups and loops
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(static, shared, take(rows, 0)))
        return jax.vmap(partial(function, static, shared))(rows)

    batched.__name__ = function.__name__  # the name in JAX's logs and compilation cache
    if len(available) == 1:
        return jit(batched, static_argnums=0), None
    mesh = Mesh(np.array(available), ("row",))
    whole, split = PartitionSpec(), PartitionSpec("row")

    def sharded(static: Hashable, shared: Any, rows: Any) -> Any:
        # Each device runs its own loops, and so waits only for its own slowest row.
        local = partial(batched, static)
        spread = jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
        return spread(shared, rows)

    kernel = jit(sharded, static_argnums=0, out_shardings=NamedSharding(mesh, whole))
    return kernel, NamedSharding(mesh, split)
