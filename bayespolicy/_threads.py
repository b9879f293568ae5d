"""Keeping BLAS threads out of one another's way."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def small_matrices(size: int = 0) -> AbstractContextManager[Any]:
    """Use one BLAS thread for a while, unless matrices have more than 2,000 rows.

    NumPy, SciPy and XLA each have a pool of threads. Between small calls the idle ones spin, and
    slow the busy one several times over.
    """
    return _controller().limit(limits=1, user_api="blas") if size <= 2000 else nullcontext()
