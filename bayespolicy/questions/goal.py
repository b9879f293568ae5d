"""What a lone policy is for, and what binds it: a user's arguments, their question and their saved form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.amounts import Budget, Margin, require_amounts, root_mean_square
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.declared import listed_rules
from bayespolicy.data.design import Design
from bayespolicy.data.products import checked_products
from bayespolicy.data.restrictions import (
    Forbidden,
    joint_factors,
    policy_reference,
    policy_rules,
    regrouped,
)
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fit import Fit
from bayespolicy.questions.question import Question, against_opponent

Opponent: TypeAlias = Distribution | pd.DataFrame
"""A distribution over profiles, or a table of products."""


@dataclass(frozen=True, eq=False)
class Goal:
    """The arguments of `optimize` that say what is asked."""

    opponent: Opponent | None = None
    allow: Mapping[str, Any] | None = None
    among: Mapping[str, Any] | None = None
    with_none: bool | None = None
    margin: Margin | None = None
    budget: Budget | None = None
    forbid: Forbidden | None = ()
    reference: Distribution | None = None

    def __post_init__(self) -> None:
        require_amounts(self.margin, self.budget)
        object.__setattr__(self, "forbid", listed_rules(self.forbid))

    @property
    def given(self) -> list[str]:
        """The names of the arguments that were given."""
        named = {**vars(self), "forbid": self.forbid or None}
        return [name for name, value in named.items() if value is not None]

    def scale(self, design: Design) -> float:
        """The root mean square of any margin under the reference, which multiplies a default strength."""
        if self.margin is None:
            return 1.0
        own = self._own_design(design)
        scale = root_mean_square(self.margin, own, self._reference(own))
        if not scale:
            raise InputError("`margin` is 0 for every profile that is allowed. Give it amounts, or a `base`.")
        return scale

    def question(self, fit: Fit) -> tuple[Question, list[WarningRecord]]:
        """The question for one fit, and any warnings about it."""
        own = self._own_design(fit.data.design)
        design = regrouped(own, joint_factors(self.opponent))
        opponent: Any = self.opponent
        warnings: list[WarningRecord] = []
        if isinstance(opponent, pd.DataFrame):
            opponent, warnings = checked_products(fit.data.tasks, opponent, "opponent")
        question = against_opponent(
            fit,
            self._reference(design),
            opponent,
            self.among,
            with_none=self.with_none,
            margin=self.margin,
            budget=self.budget,
            design=design,
        )
        return replace(question, own_designs=(own,)), warnings + question.warnings

    def saved(self, data: Conjoint) -> dict[str, Any]:
        """As a result's settings. A table of rivals becomes a list of its rows, and one of their names."""
        settings = {**vars(self), "forbid": policy_rules(data.design, self.forbid) or None}
        settings |= {name: asdict(settings[name]) for name in ("margin", "budget") if settings[name]}
        if isinstance(self.opponent, pd.DataFrame):
            rivals, _ = checked_products(data.tasks, self.opponent, "opponent")
            settings["opponent"] = rivals.table(data.design).to_dict("records")
            index = self.opponent.index
            names = index + 1 if index.equals(pd.RangeIndex(len(index))) else index
            settings["opponent_names"] = [str(name) for name in names]
            if self.with_none is None and data.tasks.offers_none:
                settings["with_none"] = True
        return settings

    @classmethod
    def from_saved(cls, design: Design, settings: Mapping[str, Any]) -> "Goal":
        """The inverse of `saved`. Earlier releases saved only `opponent`, `allow` and `among`."""
        opponent = settings["opponent"]
        return cls(
            pd.DataFrame(opponent) if isinstance(opponent, list) else saved_distribution(design, opponent),
            settings["allow"],
            settings["among"],
            settings.get("with_none"),
            Margin(**settings["margin"]) if settings.get("margin") else None,
            Budget(**settings["budget"]) if settings.get("budget") else None,
            settings.get("forbid", ()),
            saved_distribution(design, settings.get("reference")),
        )

    def _own_design(self, design: Design) -> Design:
        """The design with the blocks across which the policy is independent."""
        return regrouped(design, [*policy_rules(design, self.forbid), *joint_factors(self.reference)])

    def _reference(self, design: Design) -> np.ndarray:
        return policy_reference(design, self.allow, policy_rules(design, self.forbid), self.reference)


def saved_distribution(design: Design, saved: Mapping[str, Any] | None) -> dict[Any, Any] | None:
    """A distribution from a result's settings, where the tuples that key a joint table were joined."""
    tables: dict[Any, Any] = {}
    for key, table in (saved or {}).items():
        if key in design.factors:
            tables[key] = table
            continue
        factors = next(_splits(key, [design.factors] * len(design.factors)), (key,))
        labels = [design.levels.get(factor, ()) for factor in factors]
        if isinstance(table, dict):
            whole = {k: (s for s in _splits(k, labels) if len(s) == len(factors)) for k in table}
            tables[factors] = {next(whole[k], tuple(k.split(" & "))): p for k, p in table.items()}
        else:
            tables[factors] = tuple(table)
    return None if saved is None else tables


def _splits(text: str, options: Sequence[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    """The ways to read a text as names joined by " & ", one from each of the first few lists."""
    for name in options[0] if options else ():
        if text == name:
            yield (name,)
        elif text.startswith(f"{name} & "):
            yield from ((name, *rest) for rest in _splits(text.removeprefix(f"{name} & "), options[1:]))
