"""Saying what a long step is doing, on one line of standard error.

tqdm draws the line, but from a thread of ours, since a bar of its own stands still while a step compiles.
Steps may nest: the line shows the innermost, and is cleared when the outermost ends. Quick work shows none.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial

from tqdm import tqdm

_LIVE = (1.0, 0.2)  # in a terminal or a notebook: the seconds before the first update, and between updates
_LOG = (4.0, 20.0)  # in a file or a pipe, where each update is a line of its own


@dataclass(eq=False)
class Step:
    """A step under way."""

    label: str
    total: int | None
    unit: str
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def update(self, count: int = 1) -> None:
        """Count some more units as done."""
        self.done += count

    def __str__(self) -> str:
        elapsed = time.monotonic() - self.began
        if not self.done:
            return f"{self.label} [{tqdm.format_interval(elapsed)}]"
        width = shutil.get_terminal_size().columns - 1
        plain = "utf" not in (getattr(sys.stderr, "encoding", None) or "").lower()
        return tqdm.format_meter(self.done, self.total, elapsed, width, self.label, plain, f" {self.unit}")


_steps: ContextVar[list[Step] | None] = ContextVar("steps", default=None)


@contextmanager
def progress_bar(label: str, total: int | None, show: bool, unit: str = "draws") -> Iterator[Step]:
    """A step that counts its work."""
    step = Step(label, total, unit)
    if not show:
        yield step
        return
    with _line() as steps:
        steps.append(step)
        try:
            yield step
        finally:
            steps.remove(step)


def stage(label: str, show: bool) -> AbstractContextManager[Step]:
    """A step that has nothing to count."""
    return progress_bar(label, None, show)


@contextmanager
def _line() -> Iterator[list[Step]]:
    """The steps that share the line. The first to ask starts its thread."""
    if (steps := _steps.get()) is not None:
        yield steps
        return
    steps = []
    ended = threading.Event()
    # A notebook knows from the context which cell the output belongs to.
    writer = threading.Thread(target=copy_context().run, args=(_write, steps, ended), daemon=True)
    writer.start()
    token = _steps.set(steps)
    try:
        yield steps
    finally:
        _steps.reset(token)
        ended.set()
        writer.join()


def _write(steps: list[Step], ended: threading.Event) -> None:
    with suppress(AttributeError, OSError, ValueError):  # there is no standard error, or it has been closed
        is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
        delay, pace = _LIVE if is_live else _LOG
        if ended.wait(delay):
            return
        show = tqdm.status_printer(sys.stderr) if is_live else partial(print, file=sys.stderr, flush=True)
        while not ended.is_set():
            show("".join(map(str, steps[-1:])))
            ended.wait(pace)
        if is_live:
            show("")
            print(end="\r", file=sys.stderr, flush=True)
