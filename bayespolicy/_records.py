"""Records: frozen dataclasses that check themselves, and that are saved and loaded as JSON.

A record is saved as the name of its class and its fields. Loading runs no code from the text: it looks the
name up among the records that have been defined. What JSON lacks is saved under a tag, so nothing is lost.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, fields
from typing import Any, TypeVar

import numpy as np

from bayespolicy._errors import InputError

RECORD = "__record__"
_TUPLE = "__tuple__"
_ITEMS = "__items__"  # a mapping whose keys are not all plain text
_TAGS = (RECORD, _TUPLE, _ITEMS)
_Subclass = TypeVar("_Subclass")


class Record:
    """The base of all records. A subclass is a frozen dataclass, and checks its fields in `__post_init__`."""

    def __post_init__(self) -> None:
        pass


def to_json(value: Any) -> str:
    """Records, and the plain data that they hold, as text."""
    return json.dumps(_encoded(value), ensure_ascii=False)


def from_json(text: str) -> Any:
    """The inverse of `to_json`."""
    return json.loads(text, object_hook=_decoded)


def arguments_of(record: Any) -> dict[str, Any]:
    """A record's fields, by name."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def as_subclass(record: Any, subclass: type[_Subclass], **changes: Any) -> _Subclass:
    """`dataclasses.replace`, which also changes the class."""
    return subclass(**arguments_of(record) | changes)


def _encoded(value: Any) -> Any:
    if isinstance(value, Record):
        return {RECORD: type(value).__name__, **_encoded(arguments_of(value))}
    if hasattr(value, "items"):
        if all(isinstance(key, str) and key not in _TAGS for key, _ in value.items()):
            return {key: _encoded(item) for key, item in value.items()}
        return {_ITEMS: [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {_TUPLE: _encoded(list(value))}
    if isinstance(value, np.generic):
        return _encoded(value.item())
    if isinstance(value, str | int | float | None):
        return value
    return [_encoded(item) for item in value] if isinstance(value, Iterable) else str(value)


def _decoded(saved: dict[str, Any]) -> Any:
    if _TUPLE in saved:
        return tuple(saved[_TUPLE])
    if _ITEMS in saved:
        return dict(saved[_ITEMS])
    if RECORD not in saved:
        return saved
    record: Any = object.__new__(_class_named(saved[RECORD]))  # whatever a subclass's constructor takes
    for field in fields(record):
        if field.name in saved:  # one that was added later keeps its default
            object.__setattr__(record, field.name, saved[field.name])
        elif field.default_factory is not MISSING:
            object.__setattr__(record, field.name, field.default_factory())
    record.__post_init__()
    return record


def _class_named(name: str) -> type[Record]:
    """The package's own class of that name, or else the one that was defined last."""
    named = [each for each in _subclasses(Record) if each.__name__ == name]
    if not named:
        raise InputError(f"The result was made with the class {name!r}. Define or import that class first.")
    return next((each for each in named if each.__module__.startswith("bayespolicy.")), named[-1])


def _subclasses(base: type[Record]) -> Iterator[type[Record]]:
    for subclass in base.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
