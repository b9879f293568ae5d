"""Giving freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, which comes to over half a gigabyte after much compiling.

    That memory cannot serve large arrays. Releasing it takes some milliseconds, and changes no setting.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
