"""What only a process of our own may change: how Ctrl-C ends it, and how often Python collects garbage."""

import gc
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED = 130
WRITING = threading.Lock()
"""Held while a file is written, so that Ctrl-C leaves no part of one behind."""


@contextmanager
def whole_process() -> Iterator[None]:
    """Make Ctrl-C end the process at once, and keep the collector from rescanning the libraries.

    The second saves a quarter of the time of a short command, such as `effects`.
    """
    thresholds = gc.get_threshold()
    gc.freeze()  # it resets the collector's counts, which puts off the first pass over older objects
    gc.set_threshold(100_000)
    try:
        with _prompt_interrupts():
            yield
    finally:
        gc.freeze()  # or Python walks through every object once more on its way out
        gc.set_threshold(*thresholds)


@contextmanager
def _prompt_interrupts() -> Iterator[None]:
    """Python handles a signal only once compiled code returns, so a thread listens for it instead."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    ear, mouth = socket.socketpair()
    mouth.setblocking(False)
    threading.Thread(target=_exit_on_interrupt, args=(ear,), daemon=True).start()
    earlier = signal.set_wakeup_fd(mouth.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        mouth.close()


def _exit_on_interrupt(ear: socket.socket) -> None:
    with ear:
        while numbers := ear.recv(16):
            if signal.SIGINT in numbers:
                WRITING.acquire(timeout=5)
                try:
                    os.write(2, b"\nInterrupted.\n")
                finally:
                    os._exit(INTERRUPTED)
