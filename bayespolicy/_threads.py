"""Threads: our own, and keeping those of BLAS out of one another's way."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

SMALL = 2000  # rows of a matrix that one thread handles best

# Made on import, before the command line starts a thread that imports more. Looking for BLAS holds the
# loader's lock and needs the GIL, while loading an extension does the reverse, so the two can deadlock.
_CONTROLLER = ThreadpoolController()
_T = TypeVar("_T")


class _OneThread:
    """BLAS has one setting for a whole process, so the first to enter changes it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.inside = 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.inside:
                self.limit = _CONTROLLER.limit(limits=1, user_api="blas")
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def small_matrices(size: int = 0) -> AbstractContextManager[Any]:
    """Use one BLAS thread for a while, unless matrices have more than `SMALL` rows.

    NumPy, SciPy and XLA each have a pool of threads. Between small calls the idle ones spin, and
    slow the busy one several times over.
    """
    return _ONE_THREAD if size <= SMALL else nullcontext()


def side_by_side(function: Callable[[Any], _T], items: Sequence[Any]) -> Iterator[_T]:
    """`map`, in order, on up to eight cores. An interruption cancels the calls that have not begun."""
    workers = min(len(items), cores(), 8)
    if workers < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(_in_this_precision(function), items)


@contextmanager
def meanwhile(preparation: Callable[[], object]) -> Iterator[None]:
    """Run some work on another core, if there is one, during the block.

    The work must only fill a cache, since it may not be done. Any error is left to the call that needs it.
    """

    def attempt() -> None:
        with suppress(Exception):
            preparation()

    if cores() < 2:
        yield
        return
    thread = threading.Thread(target=_in_this_precision(attempt))
    thread.start()
    yield
    thread.join()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_this_precision(function: Callable[..., _T]) -> Callable[..., _T]:
    """JAX's precision is a setting of each thread."""
    wide = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def call(*arguments: Any) -> _T:
        with jax.enable_x64(wide):
            return function(*arguments)

    return call
