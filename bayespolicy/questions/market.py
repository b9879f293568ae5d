"""The market: what a profile meets, and what it earns."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing
from bayespolicy._records import Record
from bayespolicy.data.amounts import Margin, require_amounts
from bayespolicy.data.blocks import ByLabel
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import (
    Products,
    ProductTable,
    WithNone,
    checked_products,
    common_status_quo,
    includes_none,
    unshown_warnings,
)
from bayespolicy.data.space import Distribution
from bayespolicy.data.status_quos import filled_in
from bayespolicy.data.tasks import STATUS_QUO, status_quo
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import LineUps
from bayespolicy.questions.lineups import Offered, lineups_for
from bayespolicy.questions.people import Electorate
from bayespolicy.readers.products import opened

Opponent: TypeAlias = Distribution | ProductTable
"""A distribution over profiles, or a table of products."""


@dataclass(frozen=True, eq=False)
class Rivals(Record):
    """A user's table of products, as plain data."""

    names: list[str]
    columns: list[Any]
    rows: list[list[Any]]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Rivals":
        """Rows that have no names of their own are numbered from 1."""
        names = range(1, len(table) + 1) if table.index.equals(pd.RangeIndex(len(table))) else table.index
        rows = np.where(table.isna(), np.array(None), table.to_numpy(object)).tolist()
        return cls([str(name) for name in names], list(table.columns), rows)

    @property
    def table(self) -> pd.DataFrame:
        """The table again."""
        return pd.DataFrame(self.rows, self.names, self.columns, dtype=object)


class Competitors(NamedTuple):
    """What a profile meets in one task."""

    opponents: int  # how many are drawn at random
    rivals: Products | None
    none: bool
    warnings: list[WarningRecord]
    status_quo: tuple[tuple[str, float], ...] = ()  # as in `Program`

    @property
    def size(self) -> int:
        """The number of products in the task, the profile included."""
        return 1 + (self.opponents if self.rivals is None else len(self.rivals.levels))


class Opponents(NamedTuple):
    """Where random opponents come from."""

    distribution: ByLabel
    lineups: LineUps | None  # in a labelled study
    warnings: list[WarningRecord]

    @property
    def cells(self) -> np.ndarray:
        """``[label, cell]``, or one row if there are no line-ups."""
        return self.distribution.pooled[None] if self.lineups is None else self.distribution.cells


@dataclass(frozen=True, eq=False)
class Market(Record):
    """A distribution of opponents, or given rivals; whether "none" competes too; and any margin."""

    opponent: Any = None  # an `Opponent`, whose table is kept as `Rivals`
    with_none: WithNone = None
    margin: Margin | None = None

    def __post_init__(self) -> None:
        require_amounts(self.margin)
        if isinstance(self.opponent, pd.DataFrame):
            object.__setattr__(self, "opponent", Rivals.of(self.opponent))

    @classmethod
    def of(
        cls, design: Design, opponent: Opponent | None, with_none: WithNone, margin: Margin | None
    ) -> "Market":
        """From a user's arguments, whose rivals may be in a file."""
        return cls(opened(opponent, design, "opponent"), with_none, margin)

    @property
    def rivals(self) -> Rivals | None:
        """The given products, if there are any."""
        return self.opponent if isinstance(self.opponent, Rivals) else None

    @property
    def distribution(self) -> Distribution | None:
        """That of any random opponents, if it is not the design."""
        return None if self.rivals else self.opponent

    def opponents(
        self, fit: Fitted, people: Electorate, design: Design, count: int, used: np.ndarray
    ) -> Opponents:
        """The `count` random ones, for profiles whose levels have the ``[level]`` shares `used`."""
        space = space_of(design)
        distribution = space.by_label(self.distribution, what="opponent")
        if space.label is None or not count:
            return Opponents(distribution, None, unshown_warnings(fit.data.tasks, design, distribution))
        own = used[design.offsets[space.label] : design.offsets[space.label + 1]] > 0
        lineups = lineups_for(
            fit, people.weights, distribution.shares, own, count, not fit.structure.symmetric
        )
        met = np.isin(np.arange(len(own)), lineups.members)
        unshown = unshown_warnings(fit.data.tasks, design, distribution._replace(shares=met))
        return Opponents(distribution, lineups, unshown)

    def competitors(self, fit: Fitted, people: Electorate) -> Competitors:
        """Unless the user says otherwise, they are those of the study's usual task."""
        program = fit.program
        none = includes_none(program.offers_none, self.with_none)
        if self.rivals:
            products, warnings = checked_products(fit.data.tasks, self.rivals.table, "opponent")
            found = Competitors(0, products, none, warnings)
        else:
            none = True in program.layout if self.with_none is None else none
            size = program.layout.count(False)
            if fit.data.design.labelled_by is not None:
                size = Offered.to(fit, people.weights).size(size)
            found = Competitors(size - 1, None, none, [])
        compares = program.study_outcome.compares
        if self.opponent is not None and not (compares and found.size > 1):
            raise InputError(
                "Each task of this study shows one profile, so there is no opponent. Leave `opponent` out."
            )
        if compares and found.size == 1 and not none:
            raise InputError(
                "Without 'none', nothing competes with this study's one profile, so it would have nothing to "
                "beat. Leave `with_none` out, or give `opponent` a table of rivals."
            )
        common, beyond = status_quo_for(fit, people, none, self.with_none)
        return found._replace(warnings=found.warnings + beyond, status_quo=common)


def status_quo_for(
    fit: Fitted, people: Electorate, none: bool, with_none: WithNone
) -> tuple[tuple[tuple[str, float], ...], list[WarningRecord]]:
    """The `common_status_quo`. If "none" competes, each of the people must have its other levels."""
    tasks = fit.data.tasks
    common, warnings = common_status_quo(tasks, with_none)
    given = {*dict(common), *fit.frame.stated}
    unknown = filled_in(fit.data, (x for x in map(STATUS_QUO.format, status_quo(tasks)) if x not in given))
    if none and unknown:
        weights = people.weights
        if fit.frame.stated:
            weights = fit.frame.carried_to(fit.original.frame, weights)
        holders = tasks.respondent[(tasks.is_none & tasks.available).any(axis=1)]
        if weights[~np.isin(tasks.respondent, holders)].any():
            raise InputError(
                f"Some of these people never saw a status quo, so they have no {listing(unknown)}. Ask only "
                "about the others, with `population` or `among`. In a market, with_none={factor: level} "
                "gives everybody one, and with_none=False leaves it out."
            )
    return common, warnings
