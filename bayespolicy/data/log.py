"""The record of what a reader inferred and dropped."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from bayespolicy._errors import warn

_WARNING = "Warning: "


@dataclass
class Log:
    """Notes for the printed study. A doubt is a note that is also raised as a warning."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)

    def note(self, text: str) -> None:
        """Record something benign."""
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        """Record something that may change a number without the user expecting it."""
        if text not in self.notes:
            self.doubts.append(text)
        self.note(text)

    def raise_doubts(self) -> None:
        """Warn, once reading has succeeded."""
        for text in self.doubts:
            warn(text)

    def record(self) -> tuple[str, ...]:
        """The notes as a study keeps them, and so its saved fits and results: the doubts are marked."""
        return tuple(_WARNING * (text in self.doubts) + text for text in self.notes)


def doubts_in(record: Iterable[str]) -> list[str]:
    """The doubts among a study's notes."""
    return [text.removeprefix(_WARNING) for text in record if text.startswith(_WARNING)]


def without_ids(text: str) -> str:
    """A note without the task that it gives as an example. Results get passed on, and ids may name people."""
    return re.sub(r""", such as task (['"]).*?\1(?: of respondent (['"]).*?\2)?(?=\.(?: |$))""", "", text)


def counted(number: int, noun: str) -> str:
    """As in "1 task" and "1,200 tasks"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
