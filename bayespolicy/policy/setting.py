"""What penalties and solvers share: they are records, and they print as the call that makes them."""

import copy
from dataclasses import dataclass, fields
from typing import Any, Self

from bayespolicy._records import Record


@dataclass(frozen=True, repr=False)
class Setting(Record):
    """A choice whose settings are its dataclass fields."""

    def __repr__(self) -> str:
        return described(self)

    def _arguments(self) -> dict[str, str]:
        """How each field is written."""
        return {field.name: f"{field.name}={getattr(self, field.name)!r}" for field in fields(self)}

    def _with(self, **settings: Any) -> Self:
        """A copy with some fields set, whatever a subclass's constructor takes."""
        changed = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(changed, name, value)
        return changed


def described(setting: Setting) -> str:
    """The call that makes it, whatever a subclass prints."""
    return f"{type(setting).__name__}({', '.join(setting._arguments().values())})"
