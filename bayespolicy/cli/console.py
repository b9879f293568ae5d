"""What a command says: answers on standard output, and all else on standard error."""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from bayespolicy._errors import AnalysisWarning, WarningRecord
from bayespolicy._text import printable
from bayespolicy.data.log import shared


class Console:
    """A terminal, or the files that stand for one."""

    def __init__(self) -> None:
        self.quiet = False
        self.warned: list[str] = []
        self.about_numbers: list[WarningRecord] = []  # those of them that the files keep, without ids

    def show(self, text: object) -> None:
        """Print an answer."""
        if not self.quiet:
            _write(sys.stdout, str(text))

    def step(self, text: str) -> None:
        """Say what is being done."""
        if not self.quiet:
            self.tell(text)

    def tell(self, text: str) -> None:
        """Say what even a quiet run must."""
        _write(sys.stderr, text)

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        """Print a warning, unless it has been printed."""
        text = " ".join(str(message).split("\n"))
        if text not in self.warned:
            self.warned.append(text)
            if isinstance(message, AnalysisWarning):
                self.about_numbers.append(WarningRecord(message.code, shared(message.args[0])))
            self.tell(f"warning: {text}")

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Print Python's warnings as plain lines."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", AnalysisWarning)
            warnings.showwarning = self.warn
            yield


def _write(stream: TextIO, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:  # a closed pipe, as after `| head`: the files are still wanted
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # as Windows reports it
            raise
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
