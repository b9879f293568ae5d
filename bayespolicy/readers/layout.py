"""The two forms of a study on its way: a row for each profile, and those rows arranged as tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.labels import find
from bayespolicy.data.log import Log, Private, counted
from bayespolicy.data.outcomes import OutcomeKind, kind_coded
from bayespolicy.readers.coding import (
    OutcomeCoding,
)
from bayespolicy.readers.column import Column
from bayespolicy.readers.table import Table
from bayespolicy.readers.thresholds import SOME

IDS = "Check that `respondent` and `task` together tell the tasks apart, and that no row is there twice."


@dataclass(frozen=True)
class Rows:
    """A study with one row for each profile, which is what every reader makes of its source."""

    table: Table  # for the columns that describe tasks and respondents
    outcome: Column
    coding: OutcomeCoding
    respondent: Column | None
    task: Column | None
    profile: Column | None
    is_none: np.ndarray
    factors: Sequence[Column] = ()  # none while they are still to be inferred
    responses: Sequence[Column] = ()
    label: Column | None = None  # if the user has said what names the alternatives
    available: Column | None = None
    second: Column | None = None  # the answers of `dual_response`

    @property
    def offered(self) -> np.ndarray:
        """The rows that `available` does not rule out."""
        if self.available is None:
            return np.ones(len(self.is_none), dtype=bool)
        return _ones(self.available, "available") | (self.is_none & (self.available.codes < 0))

    @property
    def is_blank(self) -> np.ndarray:
        """The profiles that are empty in every factor, unless no factor applies to their label."""
        empty = np.logical_and.reduce([column.codes < 0 for column in self.factors]) & ~self.is_none
        if self.label is not None:
            empty &= np.isin(self.label.codes, [-1, *np.unique(self.label.codes[~empty])])
        return empty & bool(self.factors)


def _ones(column: Column, what: str) -> np.ndarray:
    """The cells that have 1, TRUE or Yes. Any that is not empty must have that or the opposite."""
    column = column.used()
    if odd := [label for label in column.labels if not find(label, ["0", "1"])]:
        raise InputError(f"`{what}` needs 1 or 0, but {column.name!r} holds {listing(odd, 3)}. Recode it.")
    return column.spread([bool(find(label, ["1"])) for label in column.labels], False)


@dataclass(frozen=True)
class Layout:
    """The tasks of a table, in canonical order. A ranking is still one task."""

    rows: np.ndarray  # [task, alternative]; an alternative without a row has one of its task's
    outcome: np.ndarray  # [task, alternative]: ratings, ranks, or 1 for the winner
    available: np.ndarray  # [task, alternative]
    is_none: np.ndarray  # [task, alternative]
    respondent: Column  # [task]
    task: Column  # [task]
    shown: np.ndarray  # [task]: equal for profiles that were rated side by side
    coding: str  # as `kind_coded` takes it

    @property
    def kind(self) -> OutcomeKind:
        """The kind of outcome."""
        return kind_coded(self.coding, self.outcome)

    @property
    def real(self) -> np.ndarray:
        """``[task, alternative]``: the profiles, without "none" and the padding."""
        return self.available & ~self.is_none

    @property
    def odd_sizes(self) -> tuple[int, np.ndarray]:
        """The commonest number of alternatives, and by how many each task exceeds it."""
        sizes = self.available.sum(axis=1)
        usual = int(np.bincount(sizes).argmax())
        return usual, sizes - usual

    def take(self, kept: np.ndarray) -> "Layout":
        """Some of the tasks, no wider than the largest of them."""
        used = self.available[kept].any(axis=0)
        grids = (x[kept][:, used] for x in (self.rows, self.outcome, self.available, self.is_none))
        rows, outcome, available, is_none = map(np.ascontiguousarray, grids)
        who = self.respondent.take(kept)
        which = self.task.take(kept)
        return Layout(rows, outcome, available, is_none, who, which, self.shown[kept], self.coding)

    def of_profiles(self, column: Column) -> Column:
        """A table's column by ``[task, alternative]``, empty for "none" and the padding."""
        return column.take(self.rows).blanked(~self.real)

    def of_tasks(self, column: Column, log: Log | None = None) -> Column:
        """A column that describes tasks or respondents. It is enough that one row of a task has the value."""
        column = column.take(self.rows).used()
        column = column.merged(log) if log is not None and column.label_numbers() is None else column
        value = column.codes.max(axis=1)
        clash = ((column.codes != value[:, None]) & (column.codes >= 0)).any(axis=1)
        if clash.any():
            task = int(clash.argmax())
            raise InputError(
                f"{column.name!r} differs between the profiles of {self.name(task)}: "
                f"{listing(column.label((task, j)) for j in np.flatnonzero(self.available[task]))}. Give it "
                "one value for each task, on any of its rows. Put what describes a profile in `factors`."
            )
        return replace(column, codes=value)

    def marked(self, column: Column, what: str) -> np.ndarray:
        """The tasks for which a column has 1, TRUE or Yes. It must have that or the opposite for all."""
        column = self.of_tasks(column)
        yes = _ones(column, what)
        if (column.codes < 0).any() or not yes.any():
            task = int(column.codes.argmin())
            raise InputError(
                f"`{what}` needs 1 or 0 for every task, and 1 for some, but {column.name!r} is "
                f"{column.label(task)!r} in {self.name(task)}."
            )
        return yes

    def name(self, index: int) -> str:
        """A task, for a message."""
        task = f"task {self.task.label(index)!r}"
        return f"{task} of respondent {self.respondent.label(index)!r}" if self.respondent.name else task

    def drop(self, bad: np.ndarray, reason: str, why: str, log: Log, remedy: str = "") -> "Layout":
        """Leave tasks out, counting them under ``dropped_<reason>``."""
        if not bad.any():
            return self
        code = f"dropped_{reason}"
        example = f", such as {self.name(int(bad.argmax()))}"
        if bad.all():
            before = "".join(f" {warning}" for warning in log.warnings if warning.code.startswith("dropped"))
            raise InputError(f"No task is left: {len(bad):,} with {why}{example}. {remedy}".strip() + before)
        log.counts[code] = log.counts.get(code, 0) + int(bad.sum())
        advice = f" {remedy}" if remedy and bad.mean() > SOME else ""
        log.warn(
            code, f"Dropped {counted(int(bad.sum()), 'task')} with {why}", Private(example), f".{advice}"
        )
        return self.take(~bad)
