"""What the readers of all kinds of file take and return."""

from collections.abc import Callable, Collection, Iterable, Mapping
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.labels import fold
from bayespolicy.data.log import Log
from bayespolicy.readers.column import Column


class FileRequest(NamedTuple):
    """What is asked of a file."""

    wanted: Collection[str]  # the names of some columns, by which the table and its header are found
    encoding: str | None
    log: Log

    def matches(self, names: Iterable[object]) -> int:
        """How many of the wanted names are among some others."""
        return len({fold(name) for name in self.wanted} & {fold(str(name)) for name in names})

    def refuse_encoding(self, kind: str) -> None:
        """For a kind of file that is always Unicode."""
        if self.encoding is not None and not self.encoding.startswith("utf-8"):
            raise InputError(f"{kind} is always Unicode, so it has no other `encoding`. Leave that out.")


class Opened(NamedTuple):
    """A file's table."""

    frame: pd.DataFrame
    is_text: bool = False  # its categorical types only store text
    # By a column's position: what adds the file's value labels or number formats to it.
    details: Mapping[int, Callable[[Column], Column]] = MappingProxyType({})


def optional_package(module: str) -> Any:
    """Import what only some kinds of file need."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This kind of file needs the package {module.partition('.')[0]}. Install it with "
            '`python -m pip install "bayespolicy[files]"`, or save the table as CSV.'
        ) from None


def enforce_size(size: int) -> None:
    """Refuse a file that is too large."""
    remedy = "Save only the rows and columns that the study needs, or pass a DataFrame."
    limits.enforce("Bytes in the file, once decompressed", size, limits.FILE_BYTES, remedy)


def best_table(scores: dict[str, int], what: str, log: Log) -> str:
    """The sheet or data frame that has most of the columns asked for."""
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if not best or (len(best) > 1 and scores[best[0]]):
        raise InputError(
            f"The file must have one {what} with the columns named, but has {listing(best)}. Save the right "
            "one alone, or pass it as a DataFrame."
        )
    if len(scores) > 1:
        log.note(f"Read the {what} {best[0]!r}.")
    return best[0]
