"""The base of the built-in programs."""

import copy
import json
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from bayespolicy._errors import InputError, quoted
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.models.protocol import OutcomeModel, UserProgram

WEAK = 2.5  # the prior sd of an effect that is not shrunk

_SAVEABLE: dict[str, type["Builtin"]] = {}
_Class = TypeVar("_Class", bound=type["Builtin"])


@dataclass(frozen=True)
class Builtin(OutcomeModel):
    """A program whose settings are its fields, which are also its saved form."""

    _vetted: ClassVar[bool] = True

    def __str__(self) -> str:
        """The model with its priors."""
        return "\n  ".join([repr(self), *(self._priors() or ())])

    def _as_used(self) -> OutcomeModel:
        """A subclass that overrides any of the program loses the shortcuts, which stood for the original."""
        original = self._original()
        methods = [name for name in dir(original) if name == "__call__" or not name.startswith("__")]
        changed = any(
            callable(method := getattr(original, name)) and getattr(type(self), name) != method
            for name in methods
        )
        return UserProgram(self) if changed else self

    def _original(self) -> type:
        """The package's own class, which a user may have subclassed."""
        return next(kind for kind in type(self).__mro__ if kind.__module__.startswith("bayespolicy."))

    def _with(self, **settings: Any) -> Self:
        """A copy with some fields set, those that the constructor does not take included."""
        model = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(model, name, value)
        return model

    def _to_json(self) -> str:
        settings = {field.name: getattr(self, field.name) for field in fields(self._original())}
        return json.dumps({"name": self._original().__name__, "settings": settings})

    @staticmethod
    def _from_json(text: str) -> "Builtin":
        saved = json.loads(text)
        if saved["name"] not in _SAVEABLE:
            raise InputError(f"The file holds the unknown model {saved['name']!r}. Upgrade bayespolicy.")
        kind = _SAVEABLE[saved["name"]]
        if unknown := sorted(saved["settings"].keys() - {field.name for field in fields(kind)}):
            raise InputError(f"The file's model has the unknown setting {unknown[0]!r}. Upgrade bayespolicy.")
        settings = {
            f: _tuples(saved["settings"][f.name]) for f in fields(kind) if f.name in saved["settings"]
        }
        model = kind(**{f.name: value for f, value in settings.items() if f.init})
        return model._with(**{f.name: value for f, value in settings.items() if not f.init})


def saveable(kind: _Class) -> _Class:
    """Let a saved file name this class."""
    _SAVEABLE[kind.__name__] = kind
    return kind


def outcome_sd(data: Conjoint) -> float:
    """The unit in which a linear model states its priors."""
    return float(np.std(data.outcome)) or 1.0


def checked_names(argument: str, given: Any) -> tuple[str, ...]:
    """One column's name, or several, as a tuple."""
    try:
        names = (given,) if isinstance(given, str) else tuple(given)
    except TypeError:
        names = (given,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"`{argument}` must list columns' names, each once, not {quoted(given)}.")
    return names


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
