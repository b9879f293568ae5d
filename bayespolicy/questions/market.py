"""The market: what a profile meets, and what it earns."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy._records import Record
from bayespolicy.data.amounts import Margin, require_amounts
from bayespolicy.data.products import Products, checked_products, includes_none
from bayespolicy.data.space import Distribution
from bayespolicy.inference.fitted import Fitted

Opponent: TypeAlias = Distribution | pd.DataFrame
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
        names = table.index + 1 if table.index.equals(pd.RangeIndex(len(table))) else table.index
        return cls([str(name) for name in names], list(table.columns), table.to_numpy(object).tolist())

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

    @property
    def size(self) -> int:
        """The number of products in the task, the profile included."""
        return 1 + (self.opponents if self.rivals is None else len(self.rivals.levels))


@dataclass(frozen=True, eq=False)
class Market(Record):
    """A distribution of opponents, or given rivals; whether "none" competes too; and any margin."""

    opponent: Any = None  # an `Opponent`, whose table is kept as `Rivals`
    with_none: bool | None = None
    margin: Margin | None = None

    def __post_init__(self) -> None:
        require_amounts(self.margin)
        if isinstance(self.opponent, pd.DataFrame):
            object.__setattr__(self, "opponent", Rivals.of(self.opponent))

    @property
    def rivals(self) -> Rivals | None:
        """The given products, if there are any."""
        return self.opponent if isinstance(self.opponent, Rivals) else None

    @property
    def distribution(self) -> Distribution | None:
        """That of any random opponents, if it is not the design."""
        return None if self.rivals else self.opponent

    def competitors(self, fit: Fitted) -> Competitors:
        """Unless the user says otherwise, they are those of the study's usual task."""
        program = fit.program
        none = includes_none(program.offers_none, self.with_none)
        if self.rivals:
            products, warnings = checked_products(fit.data.tasks, self.rivals.table, "opponent")
            found = Competitors(0, products, none, warnings)
        else:
            none = True in program.layout if self.with_none is None else none
            found = Competitors(program.layout.count(False) - 1, None, none, [])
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
        return found
