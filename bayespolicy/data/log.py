"""The record of what a reader inferred and dropped.

Results, reports and the commands' files get passed on. So a note is written in parts, and has a second form
that never held the parts which may be a respondent's own: an id, or a cell that somebody typed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from bayespolicy._errors import InputError, WarningRecord, warn_all

LISTED_IDS = "ids_in_where:"  # starts the key, among a study's counts, of a column whose ids `where` lists
NONE_LEVELS = "tasks_where_none_has:"  # starts the key of each level of a fixed status quo, as in "fee = 10"
FILLED_IN = "respondents_without:"  # starts the key of a status quo's covariate that some were never given
_WARNING = "Warning: "  # starts a warning among a study's notes


@dataclass(frozen=True)
class Private:
    """A part of a note that stays with the study, and what stands in its place elsewhere."""

    text: str
    shared: str = ""


class Note(WarningRecord):
    """Something that a reader says. It is a warning if it has a `code`."""

    shared: str

    def __new__(cls, code: str, *parts: str | Private) -> "Note":
        note = str.__new__(cls, "".join(part.text if isinstance(part, Private) else part for part in parts))
        note.code = code
        note.shared = "".join(part.shared if isinstance(part, Private) else part for part in parts)
        return note

    def __reduce__(self) -> tuple[type, Any]:
        return Note, (self.code, Private(str(self), self.shared))

    def after(self, prefix: str) -> "Note":
        return Note(self.code, prefix, Private(str(self), self.shared))


@dataclass
class Log:
    """Notes for the printed study, of which some are also raised as warnings."""

    notes: list[Note] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[Note]:
        """The notes that are warnings."""
        return [note for note in self.notes if note.code]

    def note(self, *parts: str | Private) -> None:
        """Record something benign."""
        self._add(Note("", *parts))

    def warn(self, code: str, *parts: str | Private) -> None:
        """Record something that may change a number without the user expecting it."""
        self._add(Note(code, *parts))

    def note_or_warn(self, code: str, *parts: str | Private, warn: bool) -> None:
        """Record something that is benign, unless `warn`."""
        self._add(Note(code if warn else "", *parts))

    def extend(self, other: "Log") -> None:
        """Take over another record."""
        for note in other.notes:
            self._add(note)
        self.counts |= other.counts

    @classmethod
    @contextmanager
    def about(cls, argument: str) -> Iterator["Log"]:
        """A log for the table in some argument, which its errors and warnings name."""
        log = cls()
        try:
            yield log
        except InputError as error:
            raise InputError(" ".join([f"In `{argument}`: {error}", *log.notes])) from None
        warn_all(warning.after(f"In `{argument}`: ") for warning in log.warnings)

    def raise_warnings(self) -> None:
        """Warn, once reading has succeeded."""
        warn_all(self.warnings)

    def record(self) -> tuple[str, ...]:
        """The notes as a study keeps them, with the warnings marked."""
        return tuple(note.after(_WARNING) if note.code else note for note in self.notes)

    def _add(self, note: Note) -> None:
        if note not in self.notes:
            self.notes.append(note)


def warnings_in(notes: Iterable[str]) -> list[WarningRecord]:
    """The warnings among a study's notes, as they were raised."""
    marked = (note for note in notes if isinstance(note, Note) and note.code)
    return [WarningRecord(note.code, note.removeprefix(_WARNING)) for note in marked]


def shared(note: str) -> str:
    """The form of a note, or of any warning, that may be passed on."""
    return Note(note.code, note.shared) if isinstance(note, Note) else note


def notes_to_json(notes: Sequence[str]) -> dict[str, Any]:
    """The entries that a saved study has for its notes."""
    forms = [[note.code, note.shared] if isinstance(note, Note) else ["", note] for note in notes]
    return {"notes": list(notes), "shared_notes": forms}


def notes_from_json(study: Mapping[str, Any]) -> tuple[str, ...]:
    """The inverse of `notes_to_json`."""
    forms = zip(study["notes"], study["shared_notes"], strict=True)
    return tuple(Note(code, Private(text, passed_on)) for text, (code, passed_on) in forms)


def counted(number: int, noun: str) -> str:
    """As in "1 task" and "1,200 tasks"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
