"""Threads: our own, and keeping those of BLAS out of one another's way."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

SMALL = 2000  # rows of a matrix that one thread handles best
_MOST_WORKERS = 8

# Made on import, and not later, when another thread may be importing. Looking for BLAS holds the
# loader's lock and needs the GIL, while loading an extension does the reverse, so the two can deadlock.
_CONTROLLER = ThreadpoolController()
_LIMITING = threading.Lock()
_T = TypeVar("_T")


@contextmanager
def small_matrices(size: int = 0) -> Iterator[None]:
    """Use one BLAS thread for a while, unless matrices have more than `SMALL` rows.

    NumPy, SciPy and XLA each have a pool of threads. Between small calls the idle ones spin, and slow the
    busy one several times over. The limit is the whole process's, and only the thread that set it can lift
    it. So while one thread holds it, the others leave it alone.
    """
    with ExitStack() as held:
        if size <= SMALL and _LIMITING.acquire(blocking=False):
            held.callback(_LIMITING.release)
            held.enter_context(_CONTROLLER.limit(limits=1, user_api="blas"))
        yield


def side_by_side(function: Callable[[Any], _T], items: Sequence[Any]) -> Iterator[_T]:
    """`map`, in order, on several cores. An interruption cancels the calls that have not begun."""
    workers = min(len(items), cores(), _MOST_WORKERS)
    if workers < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(_as_in_this_thread(function), items)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_in_this_thread(function: Callable[..., _T]) -> Callable[..., _T]:
    """JAX's precision and default device are settings of each thread."""
    device = jax.default_device.value
    wide = jax.enable_x64.value
    products = jax.default_matmul_precision.value

    def call(*arguments: Any) -> _T:
        with jax.enable_x64(wide), jax.default_matmul_precision(products), jax.default_device(device):
            return function(*arguments)

    return call
