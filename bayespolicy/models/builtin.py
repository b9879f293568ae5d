"""What the built-in programs offer beyond the contract: defaults, labelled effects and a saved form."""

import copy
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Self

import numpyro.distributions as dist

from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Array, Tasks

WEAK = 2.5  # the prior sd of an effect that is not shrunk


class Effect(NamedTuple):
    """Readable quantities that are linear in one site: ``scale * matrix @ site.ravel()``."""

    site: str
    labels: list[str]
    matrix: Any  # dense or sparse
    scale: str | None = None  # the site that multiplies a non-centred one
    derive: Callable[[Mapping[str, Any]], Any] | None = None  # in place of `matrix`, if they are not linear


@dataclass(frozen=True)
class Builtin:
    """The base of the built-in programs. A user's program needs none."""

    _method: ClassVar[str] = "nuts"  # what `method="auto"` means
    _class_sites: ClassVar[tuple[str, ...]] = ()  # those whose last axis runs over latent classes

    def __call__(self, tasks: Tasks, outcome: Array = None) -> None:
        """The NumPyro program."""
        raise NotImplementedError

    def _bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        """Check that the model suits a study, and fix what it takes from it. Binding twice is harmless."""
        return self, data

    def _effects(self, tasks: Tasks) -> dict[str, Effect]:
        """What summaries show in place of sites that are coded in contrasts."""
        return {}

    def _with(self, **settings: Any) -> Self:
        """A copy with some fields set, those that the constructor does not take included."""
        model = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(model, name, value)
        return model

    def _to_json(self) -> str:
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        return json.dumps({"name": type(self).__name__, "settings": settings})

    @staticmethod
    def _from_json(text: str) -> "Builtin":
        saved, models = json.loads(text), import_module("bayespolicy.models")
        if saved["name"] not in models.__all__:
            raise InputError(f"The file holds the unknown model {saved['name']!r}. Upgrade bayespolicy.")
        kind = getattr(models, saved["name"])
        settings = {
            f: _tuples(saved["settings"][f.name]) for f in fields(kind) if f.name in saved["settings"]
        }
        model = kind(**{f.name: value for f, value in settings.items() if f.init})
        return model._with(**{f.name: value for f, value in settings.items() if not f.init})


def choice_distribution(utility: Array) -> dist.Distribution:
    """The logit distribution of the outcome, given ``[task, alternative]`` utilities."""
    if utility.shape[-1] == 1:
        return dist.Bernoulli(logits=utility[..., 0])
    if utility.shape[-1] == 2:
        return dist.Bernoulli(logits=utility[..., 0] - utility[..., 1])
    return dist.Categorical(logits=utility)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
