"""The record of what a reader inferred and dropped."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayespolicy._errors import WarningRecord, warn_all

_WARNING = "Warning: "  # starts a warning among a study's notes


class ReadingWarning(WarningRecord):
    """A warning from a reader. `example` is the part of its text that gives a task's ids."""

    example: str

    def __new__(cls, code: str, text: str, example: str = "") -> "ReadingWarning":
        record = str.__new__(cls, text)
        record.code = code
        record.example = example
        return record

    def __reduce__(self) -> tuple[type, Any]:
        return ReadingWarning, (self.code, str(self), self.example)

    def after(self, prefix: str) -> "ReadingWarning":
        return ReadingWarning(self.code, prefix + self, self.example)


@dataclass
class Log:
    """Notes for the printed study, of which some are also raised as warnings."""

    notes: list[str] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[ReadingWarning]:
        """The notes that are warnings."""
        return [note for note in self.notes if isinstance(note, ReadingWarning)]

    def note(self, text: str) -> None:
        """Record something benign."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, code: str, text: str, example: str = "") -> None:
        """Record something that may change a number without the user expecting it."""
        self.note(ReadingWarning(code, text, example))

    def note_or_warn(self, code: str, text: str, *, warn: bool) -> None:
        """Record something that is benign, unless `warn`."""
        self.note(ReadingWarning(code, text) if warn else text)

    def extend(self, other: "Log") -> None:
        """Take over another record."""
        for note in other.notes:
            self.note(note)
        self.counts |= other.counts

    def raise_warnings(self) -> None:
        """Warn, once reading has succeeded."""
        warn_all(self.warnings)

    def record(self) -> tuple[str, ...]:
        """The notes as a study keeps them, with the warnings marked."""
        return tuple(x.after(_WARNING) if isinstance(x, ReadingWarning) else x for x in self.notes)


def warnings_in(notes: Iterable[str]) -> list[ReadingWarning]:
    """The warnings among a study's notes, as they were raised."""
    marked = (note for note in notes if isinstance(note, ReadingWarning))
    return [ReadingWarning(note.code, note.removeprefix(_WARNING), note.example) for note in marked]


def without_ids(note: str) -> str:
    """A note without the task that it gives as an example. Results get passed on, and ids may name people."""
    if not isinstance(note, ReadingWarning):
        return note
    return ReadingWarning(note.code, note.replace(note.example, ""))


def notes_to_json(notes: Sequence[str]) -> dict[str, Any]:
    """The entries that a saved study has for its notes."""
    marks = [[x.code, x.example] if isinstance(x, ReadingWarning) else None for x in notes]
    return {"notes": list(notes), "note_warnings": marks}


def notes_from_json(study: Mapping[str, Any]) -> tuple[str, ...]:
    """The inverse of `notes_to_json`."""
    notes = study["notes"]
    marks = study["note_warnings"]
    return tuple(
        ReadingWarning(mark[0], note, mark[1]) if mark else note
        for note, mark in zip(notes, marks, strict=True)
    )


def counted(number: int, noun: str) -> str:
    """As in "1 task" and "1,200 tasks"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
