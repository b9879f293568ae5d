"""The bases of the built-in models: the settings that a user holds, and the program that they make."""

import copy
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, quoted
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.protocol import OutcomeModel, UserProgram

WEAK = 2.5  # the prior sd of an effect that is not shrunk

_SAVEABLE: dict[str, type["Builtin"]] = {}


@dataclass(frozen=True, eq=False)
class Builtin:
    """A built-in model as its user holds it. Its fields are its settings, which it checks."""

    _program_class: ClassVar[type["BuiltinProgram"]]
    _bound: "BuiltinProgram | None" = field(default=None, init=False, repr=False)  # on `fit.model`

    def __init_subclass__(cls) -> None:
        if "_program_class" in vars(cls):
            _SAVEABLE[cls.__name__] = cls

    def __post_init__(self) -> None:
        """A setting whose default is an empty tuple lists columns."""
        for name in (setting.name for setting in fields(_own_class(type(self))) if setting.default == ()):
            object.__setattr__(self, name, checked_names(name, getattr(self, name)))

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        """The NumPyro program."""
        program_of(self)(tasks, outcome)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and program_of(other) == program_of(self)

    def __hash__(self) -> int:
        return hash(program_of(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    def _arguments(self) -> list[str]:
        """The settings as a call would give them, less those keywords that have their defaults."""
        values = {setting: getattr(self, setting.name) for setting in fields(_own_class(type(self)))}
        return [f"{s.name}={x!r}" for s, x in values.items() if s.init and not (s.kw_only and x == s.default)]

    def __str__(self) -> str:
        """The model with its priors."""
        return "\n  ".join([repr(self), *(program_of(self).priors() or ())])


@dataclass(frozen=True, repr=False)
class BuiltinProgram(OutcomeModel):
    """The program of a `Builtin`. Its fields are that one's settings, and what it has taken from a study."""

    source: Builtin = field(default_factory=Builtin, compare=False, kw_only=True)

    keeps_contract = True
    has_one_form = True
    scale_suffix = "_scale"

    @property
    def given(self) -> Builtin:
        model = copy.copy(self.source)
        vars(model).update({name: getattr(self, name) for name in _settings(type(model))}, _bound=self)
        return model

    @property
    def is_overridden(self) -> bool:
        """Whether a user's subclass has made it another program, for which its shortcuts do not hold."""
        return type(self.source).__call__ is not Builtin.__call__

    def to_json(self) -> str:
        model_class = _own_class(type(self.source))
        settings = {key: getattr(self, name) for key, name in _saved_keys(model_class).items()}
        return json.dumps({"name": model_class.__name__, "settings": settings})

    def __repr__(self) -> str:
        return repr(self.given)


@dataclass(frozen=True, eq=False)
class _Overridden(UserProgram):
    """A user's subclass of a built-in model. It takes from a study what that model does."""

    function: Builtin

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        program, data = program_of(self.function).bind(data)
        return replace(self, function=program.given), data


def as_outcome_model(model: object) -> OutcomeModel:
    """What a user passed as a model, behind the protocol."""
    if not callable(model) or isinstance(model, type):
        raise InputError(
            "`model` must be a NumPyro program, model(tasks, outcome=None), or a built-in one with its "
            f"parentheses, such as `models.Logit()`, not {quoted(model)}."
        )
    if isinstance(model, Builtin):
        program = program_of(model)
        return _Overridden(model) if program.is_overridden else program
    return model if isinstance(model, OutcomeModel) else UserProgram(model)


def program_of(model: Builtin) -> BuiltinProgram:
    """The program that a model's settings make."""
    settings = {name: getattr(model, name) for name in _settings(type(model))}
    return model._bound or model._program_class(**settings, source=model)


def program_from_json(text: str) -> BuiltinProgram:
    """Read what `BuiltinProgram.to_json` wrote."""
    saved = json.loads(text)
    if saved["name"] not in _SAVEABLE:
        raise InputError(f"The file holds the unknown model {saved['name']!r}. Upgrade bayespolicy.")
    model_class = _SAVEABLE[saved["name"]]
    keys = _saved_keys(model_class)
    if unknown := sorted(saved["settings"].keys() - keys):
        raise InputError(f"The file's model has the unknown setting {unknown[0]!r}. Upgrade bayespolicy.")
    values = {keys[key]: _tuples(value) for key, value in saved["settings"].items()}
    settings = {name: values.pop(name) for name in _settings(model_class) if name in values}
    return replace(program_of(model_class(**settings)), **values)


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


def _own_class(model_class: type[Builtin]) -> type[Builtin]:
    """The package's own class, which a user may have subclassed."""
    return next(base for base in model_class.__mro__ if base.__module__.startswith("bayespolicy."))


def _settings(model_class: type[Builtin]) -> list[str]:
    return [setting.name for setting in fields(_own_class(model_class)) if setting.init]


def _saved_keys(model_class: type[Builtin]) -> dict[str, str]:
    """A program's fields by their saved names, in which an underscore marks what was taken from the study."""
    names = [f.name for f in fields(model_class._program_class) if f.name != "source"]
    return {name if name in _settings(model_class) else f"_{name}": name for name in names}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
